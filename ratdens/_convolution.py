"""The density of a sum of independent variables, as a function whose zeros can be sought.

With K the factor of X and R that of -W, the density of X + W at x is 2 pi times the squared norm
of K(s) R(s - ix). That norm splits into the projections on K's basis and on R's, each a short
recurrence, and being a sum of squares it keeps its relative accuracy in the tails.
"""

import numpy as np

from ratdens._basis import faintest_first
from ratdens._factor import MAX_ORDER, Factor, check_order
from ratdens._factorization import Target
from ratdens._kernels.basis import pair_up, unit_coordinates
from ratdens._kernels.convolution import Projection, convolution_at, summed_poles
from ratdens._types import ComplexArray, FloatArray


def _reversed_coordinates(
    basis: ComplexArray, poles: ComplexArray, zeros: ComplexArray
) -> ComplexArray:
    """The same coordinates from the factors in reverse order, so with other rounding errors."""
    paired, spare = poles[: len(zeros)], poles[len(zeros) :]
    return unit_coordinates(basis, np.concatenate([paired[::-1], spare[::-1]]), zeros[::-1].copy())


class Convolution(Target):
    """The convolution of two normalized densities, measured from the sum of their centres."""

    def __init__(self, first: Factor, second: Factor) -> None:
        poles, counts, spreads = summed_poles(first.poles, second.poles, 4 * MAX_ORDER)
        check_order(int(counts.sum()))
        self.poles, self.spreads = poles.repeat(counts), spreads.repeat(counts)
        self.excess = min(first.excess, second.excess)
        leads = [factor.log_lead for factor in (first, second) if factor.excess == self.excess]
        self.log_lead = float(np.logaddexp.reduce(leads))
        self._factors = first, second
        self._width = first.width + second.width
        self._parts, self._checking_parts = [], []
        factors = first, second.reflected()
        paired = [pair_up(factor.poles, factor.zeros) for factor in factors]
        # The part on R's basis is the same expression with the roles swapped and zeros mirrored.
        for own, other, direction in ((0, 1, 1.0), (1, 0, -1.0)):
            zeros = [factor.zeros if own == 0 else -factor.zeros.conj() for factor in factors]
            basis = faintest_first(factors[own])
            multiplier = paired[other], zeros[other], factors[other].log_lead / 2, direction
            coordinates = unit_coordinates(basis, paired[own], zeros[own])
            self._parts.append(Projection(basis, coordinates, *multiplier))
            # A check that used the same coordinates would share any fault of theirs.
            coordinates = _reversed_coordinates(basis, paired[own], zeros[own])
            self._checking_parts.append(Projection(basis, coordinates, *multiplier))

    def log_slopes(self, s: ComplexArray) -> ComplexArray:
        first, second = self._parts
        return convolution_at(s, first, second, self._width, self.excess, 1)

    def log_values(self, x: FloatArray) -> FloatArray:
        first, second = self._checking_parts
        s = 1j * x.astype(complex)
        return convolution_at(s, first, second, self._width, self.excess, 0).real

    def careful_log_values(self, x: FloatArray) -> FloatArray:
        return np.array([self._integral(at) for at in x])

    def _integral(self, x: float) -> float:
        """The defining integral, split halfway so that each peak is seen from close by."""
        first, second = self._factors if x >= 0 else (f.reflected() for f in self._factors)
        halves = []
        for near, far in ((first, second), (second, first)):
            poles = np.concatenate([near.poles, far.poles.conj() + 1j * abs(x)])
            zeros = np.concatenate([near.zeros, far.zeros.conj() + 1j * abs(x)])
            halves.append(Factor(poles, zeros).panels(stop=abs(x) / 2).log_mass)
        return float(np.logaddexp.reduce(halves)) + first.log_lead + second.log_lead
