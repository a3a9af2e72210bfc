"""The members that users of `scipy.stats` expect, for a density held as a `Factor`."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from ratdens._basis import coordinates, state_matrix
from ratdens._factor import Factor
from ratdens._kernels.panels import masses_below, polynomial_mean, quantiles
from ratdens._types import FloatArray, Seed


def _elementwise(function: Callable[[FloatArray], Any], values: ArrayLike) -> Any:
    """Apply a function of a flat array: the same shape out, and a scalar for a scalar."""
    if np.iscomplexobj(values):
        raise ValueError("the argument must be real; a realization takes complex arguments")
    array = np.asarray(values, dtype=float)
    return function(array.flatten()).reshape(array.shape)[()]


def _lower_partial_mean(factor: Factor, offset: float) -> tuple[float, float]:
    """P(X <= x) and E[x - X | X <= x], for x at `offset` from the centre."""
    panels = factor.panels(stop=offset)
    return math.exp(factor.log_lead + panels.log_mass), float(
        panels.shares @ (offset - panels.nodes)
    )


class Distribution:
    """Values, probabilities, moments and draws. Every method broadcasts over its argument."""

    _factor: Factor

    @property
    def codegree(self) -> int:
        """The power at which the tails fall: the density behaves like `|x| ** -codegree`."""
        return 2 * self._factor.excess

    def _is_student_t(self) -> bool:
        poles = self._factor.poles
        return not len(self._factor.zeros) and bool((poles == poles[0]).all())

    def logpdf(self, x: ArrayLike) -> Any:
        """The log of the density, finite far beyond the point where the density underflows."""
        factor = self._factor
        return _elementwise(
            lambda flat: np.where(np.isinf(flat), -np.inf, factor.log_at(flat - factor.centre)), x
        )

    def pdf(self, x: ArrayLike) -> Any:
        """The density."""
        return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x), accurate in relative terms however small it is."""
        table = self._factor.panels().table()
        return _elementwise(lambda flat: masses_below(flat - self._factor.centre, table), x)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), accurate in relative terms however small it is."""
        table = self._factor.reflected().panels().table()
        return _elementwise(lambda flat: masses_below(self._factor.centre - flat, table), x)

    def _quantile_offsets(self, below: FloatArray, above: FloatArray) -> FloatArray:
        """Each quantile is found from its nearer tail, where its probability keeps its digits."""
        found = np.select([below == 0, above == 0], [-np.inf, np.inf], np.nan)
        left, right = (below > 0) & (below <= 0.5), (above > 0) & (below > 0.5)
        if left.any():
            found[left] = quantiles(below[left], self._factor.panels().table())
        if right.any():
            found[right] = -quantiles(above[right], self._factor.reflected().panels().table())
        return found

    def ppf(self, q: ArrayLike) -> Any:
        """The inverse of `cdf`; NaN outside [0, 1], as in SciPy."""
        return self._factor.centre + _elementwise(lambda u: self._quantile_offsets(u, 1 - u), q)

    def isf(self, q: ArrayLike) -> Any:
        """The inverse of `sf`."""
        return self._factor.centre + _elementwise(lambda u: self._quantile_offsets(1 - u, u), q)

    def median(self) -> float:
        """The point with half the probability on each side."""
        return float(self.ppf(0.5))

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The ends of the interval that holds this probability and leaves equal tails."""
        level = np.asarray(confidence, dtype=float)
        if not ((level >= 0) & (level <= 1)).all():
            raise ValueError(f"confidence must lie between 0 and 1, got {confidence!r}")
        return self.ppf((1 - level) / 2), self.isf((1 - level) / 2)

    def rvs(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> Any:
        """Random draws. `rng` is a seed or a NumPy generator."""
        generator, factor = np.random.default_rng(rng), self._factor
        if not self._is_student_t():
            return self.ppf(np.maximum(generator.random(size), 2.0**-54))
        df, pole = self.codegree - 1, factor.poles[0]
        draws = generator.standard_t(df, size) * (-pole.real / math.sqrt(df))
        return factor.centre + (pole.imag + draws)

    def cf(self, t: ArrayLike) -> Any:
        """The characteristic function E[exp(itX)], accurate in absolute terms."""
        from scipy.linalg import expm

        poles, row = coordinates(self._factor)
        matrix = state_matrix(poles)
        vanished = (750 + 10 * len(poles)) / self._factor.width

        def at(t: float) -> complex:
            if not abs(t) < vanished:
                return math.nan if math.isnan(t) else 0.0
            value = row @ expm(abs(t) * matrix) @ row.conj()
            value *= np.exp(1j * abs(t) * self._factor.centre)
            return complex(value.conjugate() if t < 0 else value)

        return _elementwise(lambda flat: np.array([at(t) for t in flat], dtype=complex), t)

    def _has_moment(self, order: int) -> bool:
        return order <= self.codegree - 2

    def moment(self, order: int) -> float:
        """E[X ** order]. NaN where it does not exist, as in SciPy."""
        if operator.index(order) < 0:
            raise ValueError(f"a moment's order must not be negative, got {order}")
        if order == 0:
            return 1.0
        if not self._has_moment(order):
            return math.nan
        panels = self._factor.panels()
        x = panels.nodes + self._factor.centre
        with np.errstate(divide="ignore"):  # in logs: a far node's power alone may overflow
            terms = np.exp(panels.log_shares + order * np.log(np.abs(x)))
        return float(terms @ np.sign(x) ** order)

    def mean(self) -> float:
        """The mean; NaN for tails as heavy as Cauchy's."""
        if not self._has_moment(1):
            return math.nan
        panels = self._factor.panels()
        return self._factor.centre + float(panels.shares @ panels.nodes)

    def var(self) -> float:
        """The variance; NaN for tails as heavy as Cauchy's, which have no mean."""
        if not self._has_moment(2):
            return math.nan
        panels = self._factor.panels()
        return float(panels.shares @ (panels.nodes - panels.shares @ panels.nodes) ** 2)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def expect(self, polynomial: Polynomial | ArrayLike) -> float:
        """E[polynomial(X)], for a NumPy `Polynomial` or coefficients with the constant first.

        Where it does not exist: infinity of the leading term's sign, or NaN for an odd degree.
        """
        if not isinstance(polynomial, Polynomial):
            polynomial = Polynomial(np.asarray(polynomial, dtype=float))
        if polynomial.coef[-1] == 0:
            polynomial = polynomial.trim()
        degree = polynomial.degree()
        if not self._has_moment(degree):
            return math.nan if degree % 2 else math.copysign(math.inf, polynomial.coef[-1])
        panels, (offset, slope) = self._factor.panels(), polynomial.mapparms()
        offset, terms = offset + slope * self._factor.centre, polynomial.coef.astype(float)
        return polynomial_mean(panels.shares, panels.nodes, float(offset), float(slope), terms)

    def mean_abs(self) -> float:
        """E|X|; infinite for tails as heavy as Cauchy's."""
        if not self._has_moment(1):
            return math.inf
        # E|X| = |E X| + twice the mean overshoot of zero on the side away from the mean.
        mean = self.mean()
        factor = self._factor if mean > 0 else self._factor.reflected()
        return abs(mean) + 2 * math.prod(_lower_partial_mean(factor, -factor.centre))

    def expected_shortfall(self, level: ArrayLike) -> Any:
        """E[X | X <= ppf(level)]: the mean of the worst outcomes, with the sign of X.

        For the upper tail, use `-(-p).expected_shortfall(level)`.
        """

        def at(levels: FloatArray) -> Any:
            if not ((levels > 0) & (levels < 1)).all():
                raise ValueError(f"level must lie strictly between 0 and 1, got {level!r}")
            if not self._has_moment(1):
                return np.full(len(levels), -np.inf)
            offsets = self._quantile_offsets(levels, 1 - levels)
            return offsets - np.array([_lower_partial_mean(self._factor, x)[1] for x in offsets])

        return self._factor.centre + _elementwise(at, level)
