"""One asset's margin beyond its rows: on many paths at once, or exactly and row by row."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ratdens.internals import FloatArray
from ssfilters.portfolio.margins.laws import Ladder, calendar_effects
from ssfilters.portfolio.scores import KNOTS
from ssfilters.volatility.filters.prediction import PredictiveLaws
from ssfilters.volatility.filters.quadrature.chain import Chain, verify
from ssfilters.volatility.models.simulation import finish_row
from ssfilters.volatility.parts import Parts
from ssfilters.volatility.parts.scale import Tracker
from ssfilters.volatility.rows import Rows

_KNOT_MASSES = np.exp(-(KNOTS**2) / 2) / np.exp(-(KNOTS**2) / 2).sum()


def _likelihoods(chain: Chain, y: Any) -> FloatArray:
    return np.asarray(chain.spec.noise.pdf(np.divide.outer(y, chain.scales)) / chain.scales)


@dataclass(frozen=True)
class MarginOrigin:
    """A margin between two rows, from which paths start.

    A path cannot draw the hidden state, since states drawn apart would weaken the correlations.
    It moves the filter instead. The next return's law is exact. Later ones keep its shape, at a
    level that responds to each return as the filter would, and that has the state's exact mean
    and variance.

    Attributes:
        shape: The next standardized return's quantiles at the `KNOTS`.
        volatility: Its expected volatility.
        response: How each of them would move the level, with mean 0 and variance 1.
        drifts: The mean of the log level at each step,
        gains: and the size of the response after it.
        offsets: At each step, a `Margin`'s level less the logarithm of the ratio to the shape.
        state: The state's mean, and its slope against the log level.
        uncertainty: The standard deviation of the next log volatility.
    """

    parts: Parts
    tracker: Tracker
    ahead: Rows
    shape: FloatArray
    volatility: float
    response: FloatArray
    drifts: FloatArray
    gains: FloatArray
    offsets: FloatArray
    state: tuple[float, float]
    uncertainty: float

    def next_step(self) -> tuple[float, FloatArray]:
        """The next return's mean, and its quantiles less that."""
        observed = self.parts.observed(self.ahead[:1], self.tracker)
        return float(observed.mean[0]), observed.scale[0] * self.shape

    @cached_property
    def _next_scale(self) -> float:
        return float(self.tracker.enter(self.ahead[:1])[0][0])

    def next_volatility(self) -> float:
        """The next row's expected volatility."""
        return self._next_scale * self.volatility

    def next_level(self) -> float:
        """Its level, as a `Margin` has it."""
        return math.log(self._next_scale) + float(self.offsets[0])

    def enter(self, k: int, tracker: Tracker, level: FloatArray) -> tuple[FloatArray, Tracker]:
        """The ratio of step k's returns to values of the shape, and the tracker for `step`."""
        scale, tracker = tracker.enter(self.ahead[k : k + 1])
        return scale * np.exp(self.drifts[k] + level), tracker

    def step(
        self,
        k: int,
        tracker: Tracker,
        level: FloatArray,
        ratio: FloatArray,
        y: FloatArray,
        rng: np.random.Generator,
    ) -> tuple[FloatArray, Tracker]:
        """From values `y` of the shape: the returns, and the next tracker."""
        logs = self.drifts[k] + level
        size = np.exp(logs) / self.parts.spec.volatility(self.state[0] + self.state[1] * logs)
        returns, _, tracker = finish_row(self.parts, tracker, ratio / size, size * y, rng)
        return returns, tracker


def origins(
    laws: PredictiveLaws, rows: Sequence[int], ahead: Sequence[Rows]
) -> Iterator[MarginOrigin]:
    """The margin before each of these rising rows, with the rows that then lie `ahead`."""
    parts, chain, tracker, done = laws.parts, laws.grids.fine, Tracker(laws.parts.scale), 0
    ladder, logs, nodes = Ladder(chain), np.log(chain.scales), chain.grid.nodes
    for row, coming in zip(rows, ahead, strict=True):
        if row > done:
            tracker, done = parts.observed(laws.rows[done:row], tracker).tracker, row
        masses = [chain.predicted(slice(row, row + 1))[0]]
        for _ in range(len(coming)):
            masses.append(masses[-1] @ chain.transition)
        means = np.array(masses) @ logs
        variances = np.array(masses) @ logs**2 - means**2
        spread, gains = 0.0, []
        for wanted in variances[1:] - variances[0]:
            gains.append(math.sqrt(max(wanted - parts.spec.a**2 * spread, 0.0)))
            spread = parts.spec.a**2 * spread + gains[-1] ** 2
        shape = ladder.quantiles(ladder.scores(masses[0][None]))[0]
        after = masses[0] * _likelihoods(chain, shape)
        response = after @ logs / after.sum(axis=1)
        response -= _KNOT_MASSES @ response
        centre, variance = masses[0] @ nodes, max(float(variances[0]), 1e-12)
        yield MarginOrigin(
            parts,
            tracker,
            coming,
            shape,
            float(masses[0] @ chain.scales),
            response / max(math.sqrt(_KNOT_MASSES @ response**2), 1e-12),
            means - means[0],
            np.array(gains),
            means[0] - calendar_effects(tracker, coming),
            (centre, masses[0] @ ((nodes - centre) * (logs - means[0])) / variance),
            math.hypot(math.sqrt(variance), parts.scale.error),
        )


class StateFilter:
    """The exact filter of the hidden state, one standardized return at a time, on one grid."""

    def __init__(self, parts: Parts) -> None:
        # The grid is verified on a calm spell and a storm that are beyond any market's.
        sizes = np.exp(2.5 * np.sin(np.linspace(0, 2 * np.pi, 400))) * parts.spec.volatility(0.0)
        trial = sizes * np.random.default_rng(0).standard_t(4, len(sizes))
        self._chain = verify(parts.spec, trial, 1e-6).fine
        self._ladder, self._masses = Ladder(self._chain), self._chain.start

    def shape(self) -> FloatArray:
        """The next return's quantiles at the `KNOTS`."""
        return np.asarray(self._ladder.quantiles(self._ladder.scores(self._masses[None]))[0])

    def state(self) -> float:
        """The next state's mean."""
        return float(self._masses @ self._chain.grid.nodes)

    def level(self) -> float:
        """The mean logarithm of the next standardized return's volatility."""
        return float(self._masses @ np.log(self._chain.scales))

    def score(self, y: float) -> tuple[float, float]:
        """The normal score of y, and the logarithm of its derivative."""
        if math.isnan(y):
            return math.nan, math.nan
        log_density = np.log(self._masses @ _likelihoods(self._chain, y))
        table = self._ladder.scores(self._masses[None])
        score, log_slope = self._ladder.score(table, np.array([y]), np.array([log_density]))
        return float(score[0]), float(log_slope[0])

    def update(self, y: float) -> None:
        """Take y, which may be NaN."""
        masses = self._masses if math.isnan(y) else self._masses * _likelihoods(self._chain, y)
        self._masses = masses / masses.sum() @ self._chain.transition
