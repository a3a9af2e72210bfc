"""Rational functions of s, composed by substitution rather than by Kronecker products."""

from __future__ import annotations

from typing import Any

import sympy

from ratdens.polynomials import variable_of
from ratdens.statespace import Realization
from ratdens.symbolic._numbers import exactly


def _expression(function: Any, s: Any) -> Any:
    """A realization, or an expression in any one symbol, as an exact expression in `s`."""
    if isinstance(function, Realization):
        return function.to_sympy(s)
    expression = exactly(function.xreplace({variable_of(function, None, "s"): s}))
    entries = expression if expression.is_Matrix else [expression]
    if not all(entry.is_rational_function(s) for entry in entries):
        raise ValueError(f"{function} is not a ratio of polynomials")
    return expression


def compose(outer: Any, inner: Any, s: Any = None) -> Any:
    """`outer(inner(s))` in exact arithmetic: the counterpart of `Realization.compose`.

    Args:
        outer: A `Realization`, whose entries count as the fractions they are, or a rational SymPy
            expression in one symbol. It may be matrix-valued.
        inner: The same, but scalar.
        s: The result's variable, by default `Symbol("s")`.

    Returns:
        A SymPy expression, or a matrix of them. It is left unexpanded; `sympy.cancel` gives its
        lowest terms.
    """
    for function in (outer, inner):
        if not isinstance(function, Realization | sympy.Expr | sympy.MatrixBase):
            raise ValueError(
                f"expected a Realization or a SymPy expression, got {type(function).__name__}"
            )
    s = sympy.Symbol("s") if s is None else s
    argument = _expression(inner, s)
    if argument.is_Matrix:
        raise ValueError(
            f"the inner function must be scalar-valued, but has shape {argument.shape}"
        )
    result = _expression(outer, s).xreplace({s: argument})
    if result.has(sympy.zoo, sympy.nan):
        raise ValueError(f"the inner function is the constant {argument}, a pole of the outer one")
    return result
