"""The portfolio model one row at a time: fed with returns, or drawing its own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratdens.internals import FloatArray, Seed, one_blas_thread
from ssfilters.portfolio.basket import Basket, joint_inputs, one_step_rows
from ssfilters.portfolio.dependence.model import Memory
from ssfilters.portfolio.margins.ahead import StateFilter
from ssfilters.portfolio.margins.gaps import Gaps, find_gaps
from ssfilters.portfolio.margins.laws import calendar_effects
from ssfilters.portfolio.risk.losses import as_risks, next_step
from ssfilters.portfolio.risk.moments import moments
from ssfilters.portfolio.risk.step import StepLaw, look_up
from ssfilters.portfolio.table import about, as_table, as_weights
from ssfilters.volatility.models.simulation import finish_row
from ssfilters.volatility.parts import Observed
from ssfilters.volatility.parts.scale import Tracker
from ssfilters.volatility.rows import Rows


class PortfolioStep(NamedTuple):
    """One row: the joint log density of its returns, given the earlier rows."""

    loglik: float


class PortfolioSimulation(NamedTuple):
    """Tables of simulated returns and, for the assets whose models have them, ranges."""

    y: pd.DataFrame
    high_low: pd.DataFrame | None


def _level(state: StateFilter, tracker: Tracker, row: Rows, scale: FloatArray) -> float:
    """As a `Margin` has it, for the row that follows the tracker's and has this observed scale."""
    return state.level() + math.log(scale[0]) - float(calendar_effects(tracker, row)[0])


class OnlinePortfolio:
    """The filter, in constant memory. A model with a calendar needs each row's `time`.

    Attributes:
        loglik: The log-likelihood of the rows so far.
    """

    def __init__(self, basket: Basket) -> None:
        self._basket, self.loglik = basket, 0.0
        self._parts = [basket.margins[name].parts for name in basket.risky]
        self._states = [StateFilter(parts) for parts in self._parts]
        self._trackers = [Tracker(parts.scale) for parts in self._parts]
        self._memory = Memory.empty(len(self._parts))
        self._gaps: Gaps | None = None
        self._time: Any = None

    def _rows(self, returns: Any, high_low: Any, time: Any) -> tuple[list[Rows], Gaps, FloatArray]:
        basket, index = self._basket, None if time is None else pd.DatetimeIndex([time])

        def row(values: Any) -> Any:
            if not isinstance(values, Mapping | pd.Series):
                if np.shape(values) != (len(basket.assets),):
                    raise ValueError(f"a row needs a value for each of {len(basket.assets)} assets")
                values = dict(zip(basket.assets, values, strict=True))
            return pd.DataFrame({name: [one] for name, one in values.items()}, index)

        if index is not None and self._time is not None and index[0] <= self._time:
            raise ValueError(f"the time {time} is not after that of the last row, {self._time}")
        table = as_table(row(returns), None if high_low is None else row(high_low), basket.assets)
        gaps = find_gaps(table.values(basket.risky), self._gaps)
        widths, checked = basket.widths(gaps), []
        for name, rows in one_step_rows(table, basket.risky, gaps.usable / widths).items():
            with about(name):
                checked.append(basket.checked(name, rows))
        return checked, gaps, widths

    def _levels(self, rows: list[Rows], seen: list[Observed]) -> FloatArray:
        scales = [one.scale for one in seen]
        return np.array(list(map(_level, self._states, self._trackers, rows, scales)))

    def update(self, returns: Any, *, high_low: Any = None, time: Any = None) -> PortfolioStep:
        """Take the next row, by name or in the model's order; NaN is a missing return.

        A pandas row brings its own time. A refused row leaves the filter as it was.
        """
        if time is None and isinstance(getattr(returns, "name", None), pd.Timestamp):
            time = returns.name
        rows, gaps, widths = self._rows(returns, high_low, time)
        margins = zip(self._parts, rows, self._trackers, strict=True)
        seen = [parts.observed(row, tracker) for parts, row, tracker in margins]
        pairs = list(zip(self._states, [float(one.standardized[0]) for one in seen], strict=True))
        scores, log_slopes = np.transpose([[state.score(y) for state, y in pairs]], (2, 0, 1))
        log_slopes -= [math.log(one.scale[0]) for one in seen]
        scores, added = joint_inputs(scores, log_slopes, widths)
        levels = self._levels(rows, seen)[None]
        out, self._memory = self._basket.dependence.advance(self._memory, scores, levels)
        for state, y in pairs:
            state.update(y)
        self._trackers, self._gaps = [one.tracker for one in seen], gaps
        self._time = None if time is None else pd.Timestamp(time)
        self.loglik += (loglik := float(out[0, 0] + added[0]))
        return PortfolioStep(loglik)

    def _law(self, time: Any) -> StepLaw:
        basket = self._basket
        ranged = [name for name, one in basket.margins.items() if one.scale.range_law]
        blank = dict.fromkeys(ranged, math.nan) or None
        rows = self._rows(dict.fromkeys(basket.assets, math.nan), blank, time)[0]
        margins = zip(self._parts, rows, self._trackers, strict=True)
        seen = [parts.observed(row, tracker) for parts, row, tracker in margins]
        shapes = np.array([state.shape() for state in self._states])
        means, scales = np.array([[one.mean, one.scale] for one in seen]).transpose(1, 0, 2)
        levels = self._levels(rows, seen)
        return StepLaw(basket.dependence, self._memory, levels, means[:, 0], scales * shapes)

    def covariance(self, *, time: Any = None) -> pd.DataFrame:
        """That of the next row's returns."""
        names = list(self._basket.assets)
        return pd.DataFrame(
            self._basket.square_over(names, moments(self._law(time))[1]), names, names
        )

    def risk(
        self, risk: float = 0.01, *, weights: Any = None, time: Any = None
    ) -> dict[str, float]:
        """The next row's `value_at_risk` and `expected_shortfall`."""
        names = self._basket.assets
        held, interest = self._basket.split(names, as_weights(weights, names))
        losses = next_step(self._law(time), held, as_risks(risk), 0).losses[0, :2] - interest
        return dict(zip(("value_at_risk", "expected_shortfall"), losses.tolist(), strict=True))


@one_blas_thread()
def simulate(basket: Basket, blank: Rows, rng: Seed) -> PortfolioSimulation:
    """One path, with every filter exact, through rows of which only the times count."""
    generator, dependence, size = np.random.default_rng(rng), basket.dependence, len(basket.risky)
    parts, rows = [basket.margins[name].parts for name in basket.risky], []
    for name, one in zip(basket.risky, parts, strict=True):
        with about(name):
            unseen = blank.y if one.scale.range_law else None
            rows.append(basket.checked(name, replace(blank, high_low=unseen)))
    states, trackers = [StateFilter(one) for one in parts], [Tracker(one.scale) for one in parts]
    memory, (returns, spans) = Memory.empty(size), np.empty((2, size, len(blank)))
    for t, draws in enumerate(generator.standard_normal((len(blank), size + 1, 1))):
        row = [one[t : t + 1] for one in rows]
        scales, entered = zip(*map(Tracker.enter, trackers, row), strict=True)
        levels = np.array(list(map(_level, states, trackers, row, scales)))
        law = StepLaw(dependence, memory, levels, np.empty(0), np.empty(0))
        scores, scale = law.t_scores(law.shocks(draws[1:], draws[0])), law.scale
        normal = look_up(scale.normal, scale.first, scale.step, scores[:, 0])
        memory = dependence.advance(memory, normal[None], levels[None])[1]
        for i, (one, state) in enumerate(zip(parts, states, strict=True)):
            y = look_up(state.shape() @ scale.basis, scale.first, scale.step, scores[i])
            own = one.spec.volatility(np.array([state.state()]))
            drawn, span, trackers[i] = finish_row(
                one, entered[i], scales[i] * own, y / own, generator
            )
            returns[i, t], spans[i, t] = drawn[0], span[0]
            state.update(float(y[0]))
    ranges = {name: spans[i] for i, name in enumerate(basket.risky) if parts[i].scale.range_law}
    table = basket.spread_over(basket.assets, returns, cash=1).T
    frame = pd.DataFrame(table, blank.index, list(basket.assets))
    return PortfolioSimulation(frame, pd.DataFrame(ranges, blank.index) if ranges else None)
