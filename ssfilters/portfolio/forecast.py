"""A portfolio's risk over the steps ahead, and where it comes from."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ratdens.internals import FloatArray
from ssfilters._core.checks import check_count
from ssfilters._core.notes import Note
from ssfilters._core.series import labelled
from ssfilters.portfolio.basket import BasketRun
from ssfilters.portfolio.caveats import forecast_notes
from ssfilters.portfolio.dependence.long_run import correlation
from ssfilters.portfolio.plots import plot_risk
from ssfilters.portfolio.risk.hindsight import TOTAL_STEPS, Hindsight
from ssfilters.portfolio.risk.losses import next_step, tail_with_errors
from ssfilters.portfolio.risk.moments import moments
from ssfilters.portfolio.risk.paths import JointStep, walk
from ssfilters.smc.quantiles import WeightedSample
from ssfilters.volatility.paths import Forecast
from ssfilters.volatility.risk.forecasting import step_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Heavy tails and uneven weights leave about one path in this many to tell of a covariance.
_PATHS_PER_DRAW = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PortfolioForecast(Forecast):
    """The forecast of `returns @ weights`, with every entry of one series' `Forecast`.

    Its `volatility` is a standard deviation. The weights are restored at every step.

    Attributes:
        weights: By asset; reversed if the forecast is `short`.
        mean: Each asset's expected next return.
        covariance: That of the next returns.
        marginal_risk: The derivative by each weight of the next step's `volatility`,
            `value_at_risk` and `expected_shortfall`.
    """

    weights: pd.Series[float]
    mean: pd.Series[float]
    covariance: pd.DataFrame
    marginal_risk: pd.DataFrame
    _total_covariance: Callable[[int], FloatArray]
    _risk_so_far: Callable[[], pd.DataFrame]

    @property
    def contributions(self) -> pd.DataFrame:
        """The marginal risks times the weights. Each column adds up to the portfolio's figure."""
        return self.marginal_risk.mul(self.weights.to_numpy(), axis=0) + 0.0

    @cached_property
    def recent_risk(self) -> pd.DataFrame:
        """The model's `risk` of these weights over the latest rows; fewer for many assets."""
        return self._risk_so_far()

    def _square(self, matrix: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(matrix, self.covariance.index, self.covariance.columns)

    @property
    def correlation(self) -> pd.DataFrame:
        """That of the next returns; NaN for cash."""
        return self._square(correlation(self.covariance.to_numpy()))

    def total_covariance(self, steps: int | None = None) -> pd.DataFrame:
        """The covariance of each asset's sum of returns: over the horizon, or its first steps."""
        steps = len(self) if steps is None else check_count("steps", steps, 1, len(self))
        return self.covariance if steps == 1 else self._square(self._total_covariance(steps))

    def total_correlation(self, steps: int | None = None) -> pd.DataFrame:
        """The same as correlations."""
        return self._square(correlation(self.total_covariance(steps).to_numpy()))

    def plot(self, *, title: str | None = None, unit: str = "") -> Figure:
        """The returns against their value at risk, the correlations and the contributions."""
        shares = self.contributions["expected_shortfall"]
        return plot_risk(self.recent_risk, self.correlation, shares, self.risk, title, unit)


class Outlook:
    """One forecast in the making, from a run that starts paths after its last row."""

    def __init__(
        self, run: BasketRun, weights: FloatArray, risks: Sequence[float], paths: int, seed: int
    ) -> None:
        self._run, self._weights, self._risks = run, weights, risks
        self._paths, self._seed, self._margins = paths, seed, run.origins[0]
        self._law = run.law_at(0, next(run.memories([len(run.table)])))
        self._held, self._interest = run.basket.split(run.table.names, weights)
        self._mean, self._covariance = moments(self._law)
        self._next = next_step(self._law, self._held, risks, seed)
        self._variances: list[tuple[float, float]] = []  # of each step and total, on the paths

    @cached_property
    def _volatility(self) -> float:
        return float(np.sqrt(self._held @ self._covariance @ self._held))

    def _walk(self, risk: float) -> Iterator[JointStep]:
        law, rng = self._law, np.random.default_rng(self._seed)
        return walk(law.dependence, law.memory, self._margins, self._held, self._paths, risk, rng)

    def total_covariance(self, steps: int) -> FloatArray:
        """From plain paths, shrunk toward the next step's correlations if assets are many."""
        total = sum(one.returns for one, _ in zip(self._walk(0.5), range(steps), strict=False))
        sample, size = np.atleast_2d(np.cov(total)), len(self._held)
        spreads, share = np.sqrt(np.diag(sample)), size / (size + self._paths / _PATHS_PER_DRAW)
        target = correlation(self._covariance) * np.outer(spreads, spreads)
        return self._run.basket.square_over(
            self._run.table.names, sample + share * (target - sample)
        )

    def _by_step(self, level: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The volatility, its band and the absolute return; each step's losses; the totals'."""
        ends, horizon = [(1 - level) / 2, (1 + level) / 2], len(self._margins[0].ahead)
        spreads = [[*[self._volatility] * 3, self._next.abs_return]]
        singles, totals, total = [self._next.losses], [self._next.losses], np.zeros(self._paths)
        for k, step in enumerate(self._walk(min(self._risks)) if horizon > 1 else ()):
            values, before = self._held @ step.returns, step.before / step.before.sum()
            total, masses = total + values, step.weight / step.weight.sum()
            own, summed = (masses @ (one - masses @ one) ** 2 for one in (values, total))
            self._variances.append((own, summed))
            if not k:
                ratio = self._volatility / max(step.volatility[0], 1e-300)
                continue
            band = WeightedSample(ratio * step.volatility, before).quantile(ends)
            size = masses @ np.abs(values - masses @ values)
            spreads.append([ratio * before @ step.volatility, *band, size])
            singles.append(
                tail_with_errors(step.probe, step.probe_weight / len(total), self._risks)
            )
            totals.append(tail_with_errors(total, step.weight / len(total), self._risks))
        return np.array(spreads).T, np.stack(singles, axis=-1), np.stack(totals, axis=-1)

    def _widened(self, band: FloatArray, level: float) -> FloatArray:
        """The band, with the doubt about today's volatilities taken to be common to them all."""
        if not self._volatility:
            return band
        sizes = np.abs(self._held) * np.sqrt(np.diag(self._covariance))
        doubt = np.average([one.uncertainty for one in self._margins], weights=sizes)
        logs, own = np.log(band), NormalDist().inv_cdf((1 + level) / 2) * doubt
        reach = np.hypot((logs[1] - logs[0]) / 2, own)
        return np.asarray(np.exp(logs.mean(axis=0) - doubt**2 / 2 + np.array([-reach, reach])))

    def _hindsight_notes(self) -> list[Note]:
        if not self._volatility:
            return []
        past, variances = Hindsight.of(self._run, self._held), self._variances[:TOTAL_STEPS]
        notes = past.volatility_notes(self._volatility)
        if variances and self._law.dependence.leaders.size:
            ratio = variances[-1][1] / sum(own for own, _ in variances)
            notes += past.total_notes(len(variances), float(np.sqrt(ratio)))
        return notes

    def _marginal_risk(self, which: int) -> pd.DataFrame:
        basket, table = self._run.basket, self._run.table
        slopes = self._covariance @ self._held / (self._volatility or 1.0)
        losses = basket.spread_over(table.names, self._next.marginal[which].T, cash=-1)
        values = np.column_stack([basket.spread_over(table.names, slopes), losses])
        columns = ["volatility", "value_at_risk", "expected_shortfall"]
        return pd.DataFrame(values, table.columns, columns)

    def forecast(
        self, level: float, short: bool, risk_so_far: Callable[[float], pd.DataFrame]
    ) -> PortfolioForecast:
        basket, table, ahead = self._run.basket, self._run.table, self._margins[0].ahead
        spreads, singles, totals = self._by_step(level)
        spreads[1:3] = self._widened(spreads[1:3], level)
        singles[:, :2] -= self._interest
        totals[:, :2] -= self._interest * np.arange(1, len(ahead) + 1)
        steps, dates = step_labels(table.rows[table.names[0]], ahead)
        names, columns = ("volatility", "lower", "upper", "abs_return"), table.columns
        shared = {
            name: labelled(one, steps, name) for name, one in zip(names, spreads, strict=True)
        }
        mean = basket.spread_over(table.names, self._mean, cash=1)
        covariance = basket.square_over(table.names, self._covariance)
        first, *others = (
            PortfolioForecast(
                level=level,
                risk=risk,
                short=short,
                history=None,
                dates=dates,
                value_at_risk=labelled(singles[k, 0], steps, "value_at_risk"),
                expected_shortfall=labelled(singles[k, 1], steps, "expected_shortfall"),
                totals=partial(np.array, totals[k]),
                weights=pd.Series(self._weights, columns, name="weight"),
                mean=pd.Series(mean, columns, name="mean"),
                covariance=pd.DataFrame(covariance, columns, columns),
                marginal_risk=self._marginal_risk(k),
                _total_covariance=self.total_covariance,
                _risk_so_far=partial(risk_so_far, risk),
                **shared,
            )
            for k, risk in enumerate(self._risks)
        )
        notes = tuple(dict.fromkeys(forecast_notes(self._run, ahead) + self._hindsight_notes()))
        return replace(first, other_risks=tuple(others), notes=notes)
