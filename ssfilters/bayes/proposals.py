"""Proposals for the parameters that tune themselves. A chain stops tuning them after burn-in."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from ratdens._types import FloatArray
from ssfilters.bayes.straightening import Straightening

_TAIL = 6  # degrees of freedom of the fitted proposal


class Dial:
    """A step size, or an array of them, steered towards an acceptance rate (Robbins-Monro)."""

    def __init__(self, size: Any, rate: float, largest: float = 1e6) -> None:
        self.size, self._rate, self._largest, self._turns = size, rate, largest, 0

    def turn(self, accepted: Any) -> None:
        """Lengthen the step if more was accepted than the aim, and shorten it if less."""
        self._turns += 1
        change = np.exp((accepted - self._rate) * 2 / (3 + self._turns) ** 0.6)
        self.size = np.minimum(self.size * change, self._largest)


class RandomWalk:
    """Gaussian steps, shaped by the curvature of the log density where the chain stands."""

    def __init__(self, spread: FloatArray) -> None:
        self._widest, self._widths = spread, spread / 8
        self._shape = np.diag(self._widths)
        self.dial = self._new_dial()

    def _new_dial(self) -> Dial:
        return Dial(2.4 / math.sqrt(len(self._widths)), 0.23 + 0.2 / len(self._widths))

    def reshape(self, log_density: Callable[[FloatArray], float], position: FloatArray) -> None:
        """Take the covariance from second differences, each over about one standard deviation."""
        centre, size = log_density(position), len(position)

        def drop(step: FloatArray) -> float:
            return 2 * centre - log_density(position + step) - log_density(position - step)

        widths, curvature = self._widths.copy(), np.eye(size)
        for i, axis in enumerate(np.eye(size)):
            for _ in range(30):
                curvature[i, i] = fall = drop(widths[i] * axis)
                if 0.3 < abs(fall) < 3 or (abs(fall) < 3 and widths[i] == self._widest[i]):
                    break
                # Between the bounds of a flat prior this hunts about; any width there will do.
                change = np.clip((abs(fall) + 1e-9) ** -0.5, 0.1, 4) if math.isfinite(fall) else 0.3
                widths[i] = min(widths[i] * change, self._widest[i])
            else:
                curvature[i, i] = math.nan
        steps = np.diag(widths)
        for i, j in combinations(range(size), 2):
            cross = (drop(steps[i] + steps[j]) - drop(steps[i] - steps[j])) / 4
            curvature[i, j] = curvature[j, i] = cross
        lost = ~np.isfinite(curvature)
        values, vectors = np.linalg.eigh(np.where(lost, np.eye(size), curvature))
        precision = (vectors * np.abs(values)) @ vectors.T + np.diag((widths / self._widest) ** 2)
        self._shape = steps @ np.linalg.inv(np.linalg.cholesky(precision + 1e-9 * np.eye(size))).T
        self._widths, self.dial = widths, self._new_dial()

    def propose(
        self, position: FloatArray, generator: np.random.Generator
    ) -> tuple[FloatArray, float]:
        """A proposal, and the log of the proposal densities' ratio."""
        step = self._shape @ generator.standard_normal(len(position))
        return position + self.dial.size * step, 0.0


class FittedJump:
    """Steps that leave invariant a Student t, fitted to earlier draws in straightened coordinates.

    At its longest step this is an independence sampler, and at a short one a random walk.
    """

    def __init__(self, draws: FloatArray, logged: np.ndarray) -> None:
        self._map = Straightening(draws.T, logged)
        straight = self._map.straighten(draws.T)
        self._centre = straight.mean(axis=1, keepdims=True)
        self._root = np.linalg.cholesky(np.atleast_2d(np.cov(straight)))
        self._inverse = np.linalg.inv(self._root)
        self.dial = Dial(1.0, 0.25, largest=2.0)

    def propose(
        self, position: FloatArray, share: float, generator: np.random.Generator
    ) -> tuple[FloatArray, float]:
        """A proposal at a share of the tuned step, and the log of the proposal densities' ratio."""
        point, step = position[:, None], share * min(self.dial.size, 1.0)
        power = (_TAIL + len(position)) / 2
        old = self._inverse @ (self._map.straighten(point) - self._centre)
        distance = _TAIL + np.sum(old**2)
        spread = np.sqrt(distance / (2 * generator.gamma(power)))
        new = math.sqrt(1 - step**2) * old + step * spread * generator.standard_normal(old.shape)
        proposal = self._map.bend(self._centre + self._root @ new)
        before, after = self._map.log_volume(np.hstack([point, proposal]))
        ratio = power * np.log((_TAIL + np.sum(new**2)) / distance) + after - before
        return proposal[:, 0], float(ratio)
