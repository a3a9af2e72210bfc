"""The assets through time: what `filter` and `smooth` return."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ratdens.internals import FloatArray
from ssfilters.portfolio.basket import BasketRun
from ssfilters.portfolio.dependence.long_run import correlation
from ssfilters.portfolio.plots import plot_history
from ssfilters.portfolio.risk.moments import moments
from ssfilters.portfolio.risk.step import StepLaw
from ssfilters.results import FilterResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ENTRIES = 50_000_000


def mean_correlation(law: StepLaw) -> float:
    """That of the scores, over every pair; NaN for one asset."""
    residual, size = law.matrix - np.outer(law.loadings, law.loadings), len(law.matrix)
    common = np.outer(law.exposures, law.exposures)
    matrix = correlation(law.variances[0] * common + law.variances[1] * residual)
    return float((matrix.sum() - size) / (size * (size - 1))) if size > 1 else np.nan


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PortfolioResult(FilterResult):
    """The assets at each row. All but a smoothed volatility is given the earlier rows alone.

    Attributes:
        loglik_steps: The joint log density of the returns that the row has.
        volatility: A table of each asset's expected volatility, by its own model.
        market_variance: The factor on the variance of the market; usually near 1.
        residual_variance: That on the variance of what the market leaves.
    """

    volatility: pd.DataFrame
    market_variance: Any
    residual_variance: Any
    _run: BasketRun
    _with_laws: Callable[[int], BasketRun]

    @cached_property
    def mean_correlation(self) -> pd.Series[float]:
        """The correlation of the assets' scores, averaged over every pair."""
        dependence, nothing = self._run.basket.dependence, np.empty(0)
        rows = zip(self._run.memories(range(len(self))), self._run.levels, strict=True)
        values = [mean_correlation(StepLaw(dependence, *one, nothing, nothing)) for one in rows]
        return pd.Series(values, self.volatility.index, name="mean_correlation")

    def _matrices(self, rows: list[int]) -> Iterator[FloatArray]:
        run = self._with_laws(rows[0])
        return (run.basket.square_over(run.table.names, moments(law)[1]) for law in run.laws(rows))

    def covariance_at(self, row: Any) -> pd.DataFrame:
        """The covariance of one row's returns, by its label or, failing that, its position."""
        index, columns = self.volatility.index, self._run.table.columns
        at = index.get_loc(row) if row in index else row
        if not (isinstance(at, int | np.integer) and -len(self) <= at < len(self)):
            raise ValueError(f"{row!r} names no single row of the returns")
        return pd.DataFrame(next(self._matrices([int(at) % len(self)])), columns, columns)

    @cached_property
    def _covariances(self) -> FloatArray:
        if len(self) * len(self._run.table.columns) ** 2 > _MOST_ENTRIES:
            raise ValueError("a matrix for every row needs too much memory; use covariance_at(row)")
        return np.array(list(self._matrices(list(range(len(self))))))

    def _stacked(self, matrices: FloatArray) -> pd.DataFrame:
        columns = self._run.table.columns
        index = pd.MultiIndex.from_product([self.volatility.index, columns.to_flat_index()])
        return pd.DataFrame(matrices.reshape(-1, len(columns)), index, columns, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """Each row's covariance, stacked as by pandas' `rolling().cov()`: `.loc[date]` is one."""
        return self._stacked(self._covariances)

    @property
    def correlation(self) -> pd.DataFrame:
        """The same as correlations; NaN for cash."""
        return self._stacked(correlation(self._covariances))

    def to_frame(self) -> pd.DataFrame:
        """`loglik`, `mean_correlation`, the two variances, and `volatility_NAME` for each asset."""
        columns = {
            "loglik": self.loglik_steps,
            "mean_correlation": self.mean_correlation,
            "market_variance": self.market_variance,
            "residual_variance": self.residual_variance,
        } | {f"volatility_{name}": one for name, one in self.volatility.items()}
        values = {name: np.array(one) for name, one in columns.items()}
        return pd.DataFrame(values, index=self.volatility.index)

    def plot(self) -> Figure:
        """The volatilities, and the mean correlation."""
        return plot_history(self.volatility, self.mean_correlation)
