"""Rational probability densities and the operations under which they are closed.

A density that is a ratio of polynomials is |K(ix)|^2 for a stable rational function K, its
spectral factor. `RationalDensity` keeps K's poles and zeros and never expands them to
coefficients, so its values are right in relative terms on the whole line.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ratdens._distribution import Distribution
from ratdens._factor import Factor, check_order, into_left_half_plane
from ratdens._types import ComplexArray


def _finite(name: str, value: float) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite real number, got {value!r}")
    return float(value)


def _roots(name: str, values: ArrayLike) -> ComplexArray:
    roots = np.array(values, dtype=complex, ndmin=1)
    if roots.ndim != 1:
        raise ValueError(f"{name} must be a flat list, got shape {roots.shape}")
    if not np.isfinite(roots).all():
        raise ValueError(f"{name} must be finite, with no NaN")
    return into_left_half_plane(roots)


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class RationalDensity(Distribution):
    """A probability density on the real line that is a ratio of polynomials. Immutable."""

    _factor: Factor
    error_bound: float = 0.0

    @classmethod
    def from_poles_zeros(cls, poles: ArrayLike, zeros: ArrayLike = ()) -> RationalDensity:
        """The density proportional to `prod |ix - zeros|^2 / prod |ix - poles|^2`.

        The roots are those of a spectral factor, in the s-plane: `-scale + 1j * loc` is the pole
        of a Cauchy density. A root and its mirror image in the imaginary axis mean the same.
        """
        factor = Factor(_roots("poles", poles), _roots("zeros", zeros)).cancelled()
        check_order(len(factor.poles))
        if (on_axis := factor.poles[factor.poles.real == 0]).size:
            raise ValueError(f"the function has a real pole, at x = {on_axis[0].imag:g}")
        if factor.excess < 1:
            raise ValueError("the function is not integrable: it needs more poles than zeros")
        return cls(factor.centred().normalized()[0])

    @property
    def poles(self) -> ComplexArray:
        """The poles of the spectral factor, in the open left half plane."""
        return self._factor.about(0.0).poles

    @property
    def zeros(self) -> ComplexArray:
        """The zeros of the minimum-phase factor, in the closed left half plane."""
        return self._factor.about(0.0).zeros

    @property
    def log_gain(self) -> float:
        """The log of g in the factor `g prod (s - zeros) / prod (s - poles)`."""
        return self._factor.log_lead / 2

    @property
    def order(self) -> int:
        """The number of poles of the factor: half the degree of the density's denominator."""
        return len(self._factor.poles)

    def scale(self, a: float) -> RationalDensity:
        """The density of `a * X`; `a` may be negative."""
        if _finite("a", a) == 0:
            raise ValueError("cannot scale by zero: a constant has no density")
        factor = self._factor.scaled(float(a))
        factor.check_range()
        return RationalDensity(factor, self.error_bound)

    def shift(self, b: float) -> RationalDensity:
        """The density of `X + b`."""
        return RationalDensity(self._factor.shifted(_finite("b", b)), self.error_bound)

    def multiply(self, other: RationalDensity) -> RationalDensity:
        """The product of two densities, normalized: Bayes' rule."""
        return RationalDensity(self._factor.times(other._factor).normalized()[0])
