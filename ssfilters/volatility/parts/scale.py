"""The observed scale S: a function of the earlier rows, and of what is known of this one.

Its logarithm is a sum of features, each times a coefficient. No feature depends on a parameter, so
a fit computes them once.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from statistics import NormalDist
from typing import Any

import numpy as np

from ratdens.internals import FloatArray
from ssfilters.estimation.parameter import Parameter
from ssfilters.volatility.parts.drift import Drift, DriftMemory
from ssfilters.volatility.parts.mean import Mean
from ssfilters.volatility.parts.range_law import RangeLaw
from ssfilters.volatility.parts.slopes import Slopes
from ssfilters.volatility.rows import Rows
from ssfilters.volatility.terms import Known, Past, Term
from ssfilters.volatility.terms.base import Draw
from ssfilters.volatility.terms.ranges import Ranges
from ssfilters.volatility.timestamps import DAY, Timetable, schedule

_RECENT_DECAY = 0.99
_OUTLIER = 10.0
_LARGEST_SHOCK = 4.0
_STD_PER_SIZE = 1.25
_LEAST_HEADROOM = math.log(8)  # about the S&P 500's peak of 2008 over its median


@dataclass(frozen=True)
class ObservedScale:
    """With no terms, S is 1.

    Attributes:
        terms: What it is made of.
        coefficients: One for each of their parameters, in order.
        centre: The terms see the returns less this,
        unit: and over this, which is their typical size in the fitted sample.
        range_law: For a model with ranges, how they are simulated.
        error: The standard deviation of the true log volatility about the model's, beyond what
            the state accounts for. It widens the bands; the noise already holds its risk.
        drift: What the mean follows, if it is not constant. The terms see the returns less that.
        interval: The usual hours between the fitted rows, if they had dates.
        ceiling: On paths, large returns raise S, which draws larger ones, and a few paths would
            explode. So the logarithm of the part of S that returns and ranges feed stops here,
            or at twice where the paths began. None is no limit.
    """

    terms: tuple[Term, ...] = ()
    coefficients: tuple[float, ...] = ()
    centre: float = 0.0
    unit: float = 1.0
    range_law: RangeLaw | None = None
    error: float = 0.0
    drift: Drift | None = None
    interval: float | None = None
    ceiling: float | None = None

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(one for term in self.terms for one in term.parameters)

    @property
    def params(self) -> dict[str, float]:
        """The coefficients, by name."""
        return dict(zip((one.name for one in self.parameters), self.coefficients, strict=True))

    @property
    def needs(self) -> set[str]:
        """What the terms and the mean read beside the returns."""
        needs = {need for term in self.terms for need in term.needs}
        return needs | {"times"} if self.drift and "accrual" in self.drift.names else needs

    @property
    def measure(self) -> tuple[str, ...]:
        """The argument that gives the ranges, `"high_low"` or `"realized"`, if it needs one."""
        return tuple(name for name in ("realized", "high_low") if name in self.needs)[:1]

    @cached_property
    def _feeds_back(self) -> list[bool]:
        own = {"high_low", "realized"}
        return [set(term.needs) <= own for term in self.terms for _ in term.parameters]

    def with_ceiling(self, features: FloatArray) -> ObservedScale:
        """With the ceiling at the highest level among these features, and well above the usual."""
        logs = features @ (np.array(self.coefficients) * self._feeds_back)
        return replace(self, ceiling=float(max(logs.max(), np.median(logs) + _LEAST_HEADROOM)))

    def with_range_law(
        self, ranges: FloatArray, noise: FloatArray, features: FloatArray
    ) -> ObservedScale:
        """With the law of these ranges, from rows where nothing is missing."""
        spreads = np.array([one.spread * one.domain.scale for one in self.parameters])
        own = np.array([isinstance(term, Ranges) for term in self.terms for _ in term.parameters])
        prior = np.array(self.coefficients), spreads
        return replace(self, range_law=RangeLaw.fit(ranges, noise, features, prior, 1.0 * own))

    def with_params(self, params: Mapping[str, float]) -> ObservedScale:
        """The same terms with those coefficients that `params` names."""
        values = tuple(float(params.get(name, value)) for name, value in self.params.items())
        return replace(self, coefficients=values)

    def features(self, rows: Rows) -> FloatArray:
        """The features, as (time, coefficient)."""
        return Tracker(self).through(rows)[0]

    def check(self, regressors: Sequence[str]) -> None:
        """Raise `ValueError` unless the terms give finite features on a few made-up rows."""
        ones, times = np.ones(3), np.datetime64("2001-01-01", "us") + DAY * np.arange(3)
        rows = Rows(
            self.unit * ones, None, times, self.unit * ones, dict.fromkeys(regressors, ones)
        )
        if not self.unit > 0 or not np.isfinite(self.of(self.features(rows))).all():
            raise ValueError("its terms give no finite scale")
        if self.drift and not self.terms:
            raise ValueError("its mean has terms, but its scale has none")
        if self.interval is not None and not self.interval > 0:
            raise ValueError("its interval between rows must be positive")
        if ("high_low" in self.needs) != bool(self.range_law):
            raise ValueError("it must have both a term and a law of the ranges, or neither")
        if self.range_law and len(self.range_law.coefficients) not in (0, len(self.parameters)):
            raise ValueError(
                "its law of the ranges must have a coefficient for each of the scale's"
            )

    def of(self, features: FloatArray) -> FloatArray:
        """S itself."""
        return np.asarray(np.exp(features @ np.array(self.coefficients)))

    def band(self, ends: FloatArray, level: float) -> FloatArray:
        """The band of the volatility, from the one that the state alone gives, as (end, time)."""
        if not self.error:
            return ends
        logs, own = np.log(ends), NormalDist().inv_cdf((1 + level) / 2) * self.error
        reach = np.hypot((logs[1] - logs[0]) / 2, own)
        return np.asarray(np.exp(logs.mean(axis=0) - self.error**2 / 2 + np.array([-reach, reach])))

    def gradient(self, slopes: Slopes) -> dict[str, float]:
        if not self.terms:
            return {}
        by_log_scale = np.nan_to_num(-1 - slopes.chain.y * slopes.by.returns)
        return dict(zip(self.params, (by_log_scale @ slopes.features).tolist(), strict=True))


def _columns(rows: Rows) -> dict[str, FloatArray]:
    return {name: one[: len(rows), None] for name, one in rows.regressors.items()}


def _nothing() -> FloatArray:
    return np.full((1, 1), np.nan)


@dataclass(frozen=True)
class Tracker:
    """The observed scale and the mean between two rows. Immutable: a step returns the next one.

    Attributes:
        mean_features: Those of the rows that it last went through or entered, as (time, path).
        range_level: For the row that it last entered, if the ranges have a level of their own.
    """

    scale: ObservedScale
    past: Past = field(default_factory=Past)
    change: FloatArray = field(default_factory=_nothing)
    high_low: FloatArray = field(default_factory=_nothing)
    time: np.datetime64 | None = None
    when: Timetable = field(default_factory=lambda: Timetable(_nothing(), _nothing()))
    factor: FloatArray | float = 1.0
    drift: DriftMemory = field(default_factory=lambda: DriftMemory(_nothing(), Past()))
    mean_features: Sequence[FloatArray] = ()
    draw: Draw | None = None
    limit: Any = math.inf
    range_level: FloatArray | None = None

    def through(self, rows: Rows) -> tuple[FloatArray, Tracker]:
        """The features of a whole history, as (time, coefficient)."""
        if not self.scale.terms:
            return np.empty((len(rows), 0)), self
        seen = self._seeing(rows)
        pairs = (self.change, seen.change), (self.high_low, seen.high_low)
        change, high_low = (np.vstack([last, column[:-1]]) for last, column in pairs)
        features, after = seen._features(change, high_low, rows)
        drift = seen.drift._replace(excess=seen.drift.excess[-1:])
        last = seen.change[-1:], seen.high_low[-1:]
        return np.hstack(features), replace(after, change=last[0], high_low=last[1], drift=drift)

    def enter(self, row: Rows) -> tuple[FloatArray, Tracker]:
        """S on each path, for one row whose return is yet to be seen; then call `observe`."""
        if not self.scale.terms:
            return np.ones(1), self
        entered = self._at(row)._expecting(self.drift.excess)
        features, after = entered._features(self.change, self.high_low, row)
        scale = self.scale
        logs = [one * feature[0] for one, feature in zip(scale.coefficients, features, strict=True)]
        limit, cut, level = self.limit, 0.0, None
        if scale.ceiling is not None:
            fed = sum(compress(logs, scale._feeds_back))
            limit = limit if self.draw else np.maximum(scale.ceiling, fed + math.log(2))
            cut = np.maximum(fed - limit, 0)
        if scale.range_law and scale.range_law.coefficients:
            pairs = zip(scale.range_law.coefficients, features, strict=True)
            level = np.exp(sum(one * feature[0] for one, feature in pairs) - cut)
        return np.exp(sum(logs) - cut), replace(after, limit=limit, range_level=level)

    def observe(self, y: FloatArray, high_low: FloatArray, draw: Draw | None = None) -> Tracker:
        """Take that row's return and range on each path. With a `draw`, regressors move too."""
        return replace(self._observing(y[None, :], high_low[None, :]), draw=draw)

    def adjusted(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """The returns and ranges as the terms see them."""
        seen = self._seeing(rows)
        return seen.change, seen.high_low

    def _at(self, rows: Rows) -> Tracker:
        """With what the clock and the regressors say of these rows."""
        if rows.times is None:
            when = Timetable(*np.full((2, len(rows), 1), np.nan))
        else:
            when = Timetable(*(column[:, None] for column in schedule(rows.times, self.time)))
        columns, factor = _columns(rows), 1.0
        for term in self.scale.terms:
            factor = factor * term.foreseen_factor(columns)
        time = None if rows.times is None else rows.times[-1]
        return replace(self, when=when, time=time, factor=factor)

    def _expecting(self, previous: FloatArray) -> Tracker:
        """With the mean's features, from the excess return of the row before each."""
        if not self.scale.drift:
            return self
        past = self.drift.past.continued()
        features = self.scale.drift.features(previous, self.when.gap, past)
        return replace(self, drift=self.drift._replace(past=past), mean_features=features)

    def _observing(self, y: FloatArray, high_low: FloatArray) -> Tracker:
        scale, memory, y = self.scale, self.drift, y - self.scale.centre
        if scale.drift:
            memory = memory._replace(excess=scale.drift.excess(y, self.when.gap))
            y = y - Mean(0.0, scale.drift, scale.drift.estimates).of(self.mean_features)
        y, high_low = y / (scale.unit * self.factor), high_low / (scale.unit * self.factor)
        for term in scale.terms:
            y, high_low = term.adjust(self.when, y, high_low)
        return replace(self, change=y, high_low=high_low, drift=memory)

    def _seeing(self, rows: Rows) -> Tracker:
        """With the returns and ranges of all these rows, as a column each."""
        tracker, y = replace(self._at(rows), draw=None), rows.y[:, None]
        if drift := self.scale.drift:
            excess = drift.excess(y - self.scale.centre, tracker.when.gap)
            tracker = tracker._expecting(np.vstack([self.drift.excess, excess[:-1]]))
        ranges = np.full(len(rows), np.nan) if rows.high_low is None else rows.high_low
        return tracker._observing(y, ranges[:, None])

    def _features(
        self, change: FloatArray, high_low: FloatArray, rows: Rows
    ) -> tuple[list[FloatArray], Tracker]:
        past, size = self.past.continued(), np.abs(change)
        recent = past.average(size, _RECENT_DECAY, 1.0, cap=_OUTLIER, earlier=True)
        score = np.clip(change / (_STD_PER_SIZE * recent), -1e3, 1e3)
        known = Known(
            change=change,
            size=np.minimum(size, _OUTLIER * recent),
            shock=score / np.sqrt(1 + (score / _LARGEST_SHOCK) ** 2),
            high_low=high_low,
            regressors=_columns(rows),
            schedule=self.when,
            draw=self.draw,
        )
        features = [one for term in self.scale.terms for one in term.features(known, past)]
        return features, replace(self, past=past)
