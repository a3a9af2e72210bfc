"""The density of an observation, as a rational function of the state."""

import math
from collections import Counter

import numpy as np
from numpy.polynomial import Polynomial

from ratdens import RationalDensity
from ratdens._factor import Factor, into_left_half_plane
from ratdens._lapack import eigenvalues
from ratdens._types import ComplexArray

_NO_ROOTS = np.zeros(0, dtype=complex)


def _constant(log_value: float, y: float) -> Factor:
    if log_value == -math.inf:
        raise ValueError(f"the model gives the value {y} a density of zero")
    return Factor(_NO_ROOTS, _NO_ROOTS, log_value)


def linear_likelihood(y: float, c: float, noise: RationalDensity) -> Factor:
    """p(y | x) for y = c x + noise."""
    if c == 0:
        return _constant(float(noise.logpdf(y)), y)
    state = noise._factor.reflected().shifted(y).scaled(1 / c)
    return Factor(state.poles, state.zeros, state.log_lead - math.log(abs(c)), state.centre)


class ScaleLikelihood:
    """p(y | x) = p_U(y / V(x)) / V(x), for y = V(x) U with a positive polynomial V.

    Each root r of U's density becomes the roots of V(x) = y / r, and what is left over is a
    power of V. The composition therefore needs no polynomial of higher degree than V.
    """

    def __init__(self, scale: Polynomial, noise: RationalDensity) -> None:
        scale = scale.trim()
        self._noise = noise
        self._coefficients = scale.coef
        self._degree = scale.degree()
        self._offset, self._slope = scale.mapparms()
        self._log_leading = math.log(scale.coef[-1]) + self._degree * math.log(abs(self._slope))
        self._poles, self._zeros = (
            Counter((-1j * roots).tolist()) for roots in (noise.poles, noise.zeros)
        )
        if self._degree:
            self._companion = np.eye(self._degree, k=-1)
            self._companion[0] = -scale.coef[-2::-1] / scale.coef[-1]
            roots = self._solve(0.0)
            self._own_roots = roots[np.argsort(roots.real)[: self._degree // 2]]

    def _solve(self, value: complex) -> ComplexArray:
        """i times each x at which V(x) equals the value."""
        companion = self._companion.astype(type(value))
        companion[0, -1] += value / self._coefficients[-1]
        found = (
            eigenvalues(companion) if isinstance(value, complex) else np.linalg.eigvals(companion)
        )
        roots: ComplexArray = (found - self._offset) * (1j / self._slope)
        return roots

    def _compose(self, y: float, roots: Counter[complex]) -> tuple[ComplexArray, float]:
        """The roots and the log of the leading coefficient of prod |y - r V(x)|^2."""
        if not roots:
            return _NO_ROOTS, 0.0
        log_lead = 2 * roots[0] * math.log(abs(y))
        found = [_NO_ROOTS]
        for root, count in roots.items():
            if root:
                # A real equation is solved as such, so that real roots stay exactly real.
                found.append(self._solve(y / root if root.imag else y / root.real).repeat(count))
                log_lead += 2 * count * (math.log(abs(root)) + self._log_leading)
        return into_left_half_plane(np.concatenate(found)), log_lead

    def __call__(self, y: float) -> Factor:
        if not self._degree:
            scale = self._coefficients[0]
            return _constant(float(self._noise.logpdf(y / scale)) - math.log(scale), y)
        if y == 0:
            log_peak = _constant(float(self._noise.logpdf(0.0)), y).log_lead
            return Factor(self._own_roots, _NO_ROOTS, log_peak - self._log_leading)
        (poles, below), (zeros, above) = (
            self._compose(y, self._poles),
            self._compose(y, self._zeros),
        )
        power = self._noise.codegree - 1
        log_lead = 2 * self._noise.log_gain + power * self._log_leading + above - below
        return Factor(poles, np.concatenate([zeros, np.repeat(self._own_roots, power)]), log_lead)
