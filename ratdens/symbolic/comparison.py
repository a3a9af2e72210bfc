"""How far a numerical result is from an exact one.

The exact side is evaluated with as many digits as its cancellations need, so a reported error
belongs to the numerical side alone.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import mpmath
import numpy as np
import sympy
from numpy.typing import ArrayLike

from ratdens._types import ComplexArray, FloatArray
from ratdens.density import RationalDensity
from ratdens.errors import AccuracyError
from ratdens.polynomials import variable_of
from ratdens.statespace import Realization
from ratdens.symbolic._fractions import as_sum
from ratdens.symbolic._numbers import complex_number, exactly
from ratdens.symbolic.density import ExactDensity

_DIGITS = 25
_MOST_DIGITS = 4000  # a value that still cancels with so many is zero
_MOST_MOMENTS = 8
_MOST_POLES = 12
_TINY = 1e-290

# Offsets from a pole in its widths. None is round, so that none is likely to be a zero.
_NEAR = np.array([-2.83, -0.71, 0.13, 1.09])
_FAR = np.array([-1e6, -1e3, -31.0, -7.3, 7.3, 31.0, 1e3, 1e6])


@dataclass(frozen=True, repr=False)
class Discrepancy:
    """The largest relative error of each quantity that was compared.

    Attributes:
        errors: By the quantity's name. An error is infinite where one side is infinite or NaN,
            unless the other is the same.
        where: The point, the moment's order or the array's index at which each was found.
    """

    errors: Mapping[str, float]
    where: Mapping[str, Any]

    @property
    def largest(self) -> float:
        """The largest of the errors."""
        return max(self.errors.values())

    def require(self, tol: float) -> Discrepancy:
        """This report, if no error exceeds `tol`.

        Raises:
            AccuracyError: Otherwise.
        """
        if not self.largest <= tol:
            raise AccuracyError(f"the result is not within {tol:g} of the exact one:\n{self}")
        return self

    def __repr__(self) -> str:
        lines = []
        for name, error in self.errors.items():
            place = self.where[name]
            text = f"{place:.6g}" if isinstance(place, float | complex) else str(place)
            text = f"entry {list(place)}" if isinstance(place, tuple) else text
            label = f"{name:<9}" if len(self.errors) > 1 else ""
            lines.append(f"{label}relative error {error:.1e}" + f" at {text}" * (place != ()))
        return "\n".join(lines)


def _report(found: Mapping[str, Mapping[Any, float]]) -> Discrepancy:
    where = {name: max(errors, key=errors.__getitem__) for name, errors in found.items() if errors}
    errors = {name: found[name][place] for name, place in where.items()}
    return Discrepancy(MappingProxyType(errors), MappingProxyType(where))


def _value(expression: Any, at: Mapping[Any, Any] | None = None) -> Any:
    """An expression's value as an mpmath number, whose exponent cannot underflow."""
    value = expression.evalf(_DIGITS, subs=at, maxn=_MOST_DIGITS)
    if not value.is_number:
        names = ", ".join(sorted(map(str, value.free_symbols)))
        raise ValueError(f"the exact result must be a number; substitute numbers for {names}")
    if not value.is_finite:
        return {sympy.oo: mpmath.inf, -sympy.oo: -mpmath.inf}.get(value, mpmath.nan)
    # SymPy gives a part that cancelled entirely as a float with no significant digit.
    real, imaginary = (part if part.is_comparable else 0 for part in value.as_real_imag())
    return mpmath.mpc(real, imaginary)


def _error(found: Any, wanted: Any, size: Any = None) -> float:
    if not (mpmath.isfinite(found) and mpmath.isfinite(wanted)):
        alike = found == wanted or (mpmath.isnan(found) and mpmath.isnan(wanted))
        return 0.0 if alike else math.inf
    gap, size = abs(found - wanted), abs(wanted) if size is None else size
    return float(gap / size if size else gap)


def _probes(poles: ComplexArray) -> FloatArray:
    """Points about the poles `location + 1j * width`, and far into both tails."""
    poles = np.unique(poles)
    if not len(poles):
        poles = np.array([1j])
    widths = np.where(poles.imag == 0, np.abs(poles).max() or 1.0, np.abs(poles.imag))
    centre = float(np.median(poles.real))
    span = np.hypot(poles.real - centre, widths).max()
    narrowest = np.argsort(widths)[:_MOST_POLES]
    near = poles.real[narrowest, None] + widths[narrowest, None] * _NEAR
    return np.unique(np.r_[near.ravel(), centre + span * _FAR])


def _moment_errors(density: RationalDensity, exact: ExactDensity, width: float) -> dict[int, float]:
    highest = min(max(density.codegree, exact.codegree) - 2, _MOST_MOMENTS)
    moments = [_value(exact.moment(k)) for k in range(highest + 1)]
    errors = {}
    for k in range(1, highest + 1):
        # An odd moment may vanish, so it is measured against a lower bound on E|X|^k as well.
        floor = width if k == 1 else abs(moments[k - 1]) ** (k / (k - 1)) if k % 2 else 0
        errors[k] = _error(density.moment(k), moments[k], max(abs(moments[k]), floor))
    return errors


def _compare_densities(density: RationalDensity, exact: ExactDensity, points: Any) -> Discrepancy:
    poles = np.array([complex(pole) for pole, _ in exact._function.upper])
    if points is None:
        # A spurious peak of the numerical density is at one of its own poles.
        narrowest = density.poles[density.poles.real.argmax()]
        points = np.r_[_probes(poles), narrowest.imag + narrowest.real * _NEAR[2]]
    elif np.iscomplexobj(points):
        raise ValueError("a density is compared at real points")
    x = sympy.Dummy("x", real=True)
    pdf, cdf, sf = as_sum(exact._function, x) / sympy.pi, exact.cdf(x), exact.sf(x)
    found: dict[str, dict[Any, float]] = {"pdf": {}, "cdf": {}, "sf": {}}
    for point in np.asarray(points, dtype=float).tolist():
        at = {x: sympy.Rational(point)}
        found["pdf"][point] = _error(mpmath.exp(density.logpdf(point)), _value(pdf, at))
        below = _value(cdf, at)
        above = 1 - below if below.real < 0.9 else _value(sf, at)
        for name, wanted in (("cdf", below), ("sf", above)):
            size = max(abs(wanted), _TINY)
            found[name][point] = _error(getattr(density, name)(point), wanted, size)
    found["moments"] = _moment_errors(density, exact, float(poles.imag.min()))
    if exact.codegree > 2:
        found["variance"] = {(): _error(density.var(), _value(exact.var()))}
    return _report(found)


def _entry_errors(found: Any, wanted: Any, at: Mapping[Any, Any] | None = None) -> dict[Any, float]:
    """Each entry's error, relative to the largest exact entry."""
    numbers, exact = np.squeeze(np.asarray(found, dtype=complex)), np.squeeze(np.array(wanted, "O"))
    if numbers.shape != exact.shape or not exact.size:
        raise ValueError(f"cannot compare results of shapes {numbers.shape} and {exact.shape}")
    values = [_value(exactly(sympy.sympify(entry, strict=True)), at) for entry in exact.flat]
    size = max((abs(value) for value in values if mpmath.isfinite(value)), default=0)
    return {
        index: _error(complex(numbers[index]), value, size)
        for index, value in zip(np.ndindex(exact.shape), values, strict=True)
    }


def _compare_functions(function: Realization, exact: Any, points: Any) -> Discrepancy:
    s = variable_of(exact, None, "s")
    if points is None:
        points = 1j * _probes(-1j * function.poles())
    errors = {
        point: max(_entry_errors(function(point), exact, {s: complex_number(point)}).values())
        for point in np.asarray(points, dtype=complex).tolist()
    }
    return _report({"value": errors})


def compare(numerical: Any, exact: Any, *, points: ArrayLike | None = None) -> Discrepancy:
    """Measure a numerical result against an exact one.

    | `numerical` | `exact` | compared |
    |---|---|---|
    | `RationalDensity` | `ExactDensity` | pdf, cdf, sf, the variance, moments up to the eighth |
    | `Realization` | a SymPy expression or matrix in one symbol | values on the imaginary axis |
    | a number or an array | SymPy numbers in the same shape | the entries |

    The error of a matrix or an array is relative to its largest exact entry. Where the exact value
    is zero, the error is absolute.

    Args:
        numerical: The result under test.
        exact: What it should be.
        points: Where to compare densities or functions. By default, about the twelve narrowest
            poles and out to a million times their spread.
    """
    if points is not None:
        points = np.ravel(points)
        if not (points.size and np.isfinite(points).all()):
            raise ValueError("points must be finite, and there must be at least one")
    has_density = any(isinstance(one, RationalDensity | ExactDensity) for one in (numerical, exact))
    if has_density and not (
        isinstance(numerical, RationalDensity) and isinstance(exact, ExactDensity)
    ):
        raise TypeError(
            "a RationalDensity is compared with an ExactDensity, in that order; got "
            f"{type(numerical).__name__} and {type(exact).__name__}"
        )
    with mpmath.workdps(_DIGITS):
        if isinstance(numerical, RationalDensity):
            return _compare_densities(numerical, exact, points)
        if isinstance(numerical, Realization):
            return _compare_functions(numerical, exact, points)
        if points is not None:
            raise ValueError("points have no meaning in a comparison of numbers")
        return _report({"value": _entry_errors(numerical, exact)})
