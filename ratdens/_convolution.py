"""The density of a sum of independent variables, as a function whose zeros can be sought.

With K the factor of X and R that of -W, the density of X + W at x is 2 pi times the squared norm
of K(s) R(s - ix). That norm splits into the projections on K's basis and on R's, each a short
recurrence, and being a sum of squares it keeps its relative accuracy in the tails.
"""

from collections import Counter

import numpy as np

from ratdens._basis import faintest_first
from ratdens._factor import Factor, check_order
from ratdens._factorization import Target
from ratdens._kernels.basis import pair_up, unit_coordinates
from ratdens._kernels.convolution import projected_squares
from ratdens._types import ComplexArray, FloatArray


def _summed_poles(first: ComplexArray, second: ComplexArray) -> tuple[ComplexArray, FloatArray]:
    """Poles p and q of multiplicities m and n give p + q, m + n - 1 times; and their spreads."""
    found: dict[complex, tuple[int, float]] = {}
    others = Counter(second.tolist()).items()
    for p, m in Counter(first.tolist()).items():
        for q, n in others:
            spread = min(-0.3 * (p + q).real, -2 * max(p.real, q.real))
            found[p + q] = max(found.get(p + q, (0, 0.0)), (m + n - 1, spread))
    counts, spreads = zip(*found.values(), strict=True)
    check_order(sum(counts))
    return np.repeat(list(found), counts), np.repeat(spreads, counts)


class _Operand:
    """One density's roots and coordinates, in the arrangement that the kernel takes."""

    def __init__(self, factor: Factor) -> None:
        self.log_gain = factor.log_lead / 2
        self.basis = faintest_first(factor)
        self.poles = pair_up(factor.poles, factor.zeros)
        self.zeros = (factor.zeros, -factor.zeros.conj())

    def coordinates(self, phase: int, reverse: bool) -> ComplexArray:
        poles, zeros = self.poles, self.zeros[phase]
        if reverse:
            zeros = zeros[::-1].copy()
            poles = np.concatenate([poles[: len(zeros)][::-1], poles[len(zeros) :][::-1]])
        return unit_coordinates(self.basis, poles, zeros)


class Convolution(Target):
    """The convolution of two normalized densities, measured from the sum of their centres."""

    def __init__(self, first: Factor, second: Factor) -> None:
        self.poles, self.spreads = _summed_poles(first.poles, second.poles)
        self.excess = min(first.excess, second.excess)
        leads = [factor.log_lead for factor in (first, second) if factor.excess == self.excess]
        self.log_lead = float(np.logaddexp.reduce(leads))
        self._factors = first, second
        self._width = first.width + second.width
        self._operands = _Operand(first), _Operand(second.reflected())
        self._coordinates = self._both_coordinates(reverse=False)

    def _both_coordinates(self, reverse: bool) -> list[ComplexArray]:
        return [operand.coordinates(phase, reverse) for phase, operand in enumerate(self._operands)]

    def _squares(
        self, s: ComplexArray, coordinates: list[ComplexArray], on_axis: bool
    ) -> tuple[ComplexArray, ComplexArray, FloatArray]:
        """The spectral density and its derivative, both times boosts^codegree; and the boosts."""
        boosts = 1 + np.abs(s) / self._width
        parts = []
        # The part on R's basis is the same expression with the roles swapped and zeros mirrored.
        for phase, points in enumerate((s, -s)):
            own, other = self._operands[phase], self._operands[1 - phase]
            operands = own.basis, coordinates[phase], other.poles, other.zeros[phase]
            parts.append(
                projected_squares(points, boosts, self.excess, *operands, other.log_gain, on_axis)
            )
        return parts[0][0] + parts[1][0], parts[0][1] - parts[1][1], boosts

    def log_slopes(self, s: ComplexArray) -> ComplexArray:
        values, slopes, _ = self._squares(s, self._coordinates, on_axis=False)
        return slopes / values

    def log_values(self, x: FloatArray) -> FloatArray:
        s = 1j * x.astype(complex)
        # Coordinates with other rounding errors, or the check would share a fault of theirs.
        values, _, boosts = self._squares(s, self._both_coordinates(reverse=True), on_axis=True)
        logs: FloatArray = np.log(values.real) - 2 * self.excess * np.log(boosts)
        return logs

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
