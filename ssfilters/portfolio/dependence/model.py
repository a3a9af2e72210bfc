"""The joint law of a row of scores, given the earlier rows.

The t scores z of the assets are `lagged mean + spread * e`. The correlation matrix R of e mixes a
long-run matrix with a fast and a slow moving average: Engle's (2002) DCC with two memories. With v
the first eigenvector of the long-run matrix, the market `v'e / sqrt(v'Rv)` is a skewed t. What it
leaves is a multivariate t, whose variance grows with the market's move. Each of the two has a log
variance that follows its own score, as in Creal, Koopman and Lucas (2013), and the market's falls.

A margin sees one asset alone, so it credits that asset's own news, and its own errors, to every
part of the return. With d the excess of its log volatility over the others', the asset's share in
the market is therefore scaled by `exp(-market_pooling d)`, and the rest by
`exp(-residual_pooling d)`. Otherwise its beta would move in step with its volatility, and an
optimizer would hedge with betas that are not there.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratdens.internals import FloatArray
from ssfilters.estimation.domains import Domain
from ssfilters.estimation.parameter import Parameter
from ssfilters.portfolio.dependence import kernels
from ssfilters.portfolio.dependence.kernels import Coefficients
from ssfilters.portfolio.dependence.long_run import market_weights
from ssfilters.portfolio.scores import TScores, squeezed

# The memory of an asset's usual log volatility, and the bound on its excess. On the benchmark's
# main and development baskets, decays from 0.99 to 0.998 and looser bounds scored about alike.
_USUAL_DECAY, _MOST_EXCESS = 0.995, 0.5
_MOST_SURPRISE = 4.0  # of a score: what is beyond it is taken for the asset's own news
_SHARE, _TAILS = Domain(0, 1), Domain(4, 200)
# Each prior is centred near the median estimate over the benchmark's main and development baskets.
PARAMETERS = {
    one.name: one
    for one in (
        Parameter("fast_weight", 0.5, 1.0, domain=_SHARE),
        Parameter("fast_decay", 0.98, 0.7, domain=_SHARE),
        Parameter("slow_weight", 0.5, 1.0, domain=_SHARE),
        Parameter("df", 18.0, 0.6, domain=_TAILS),
        Parameter("market_pooling", 0.4, 0.3),
        Parameter("residual_pooling", 0.2, 0.2),
        Parameter("market_df", 16.0, 0.6, domain=_TAILS),
        Parameter("market_skew", -0.05, 0.2, domain=Domain(-1, 1)),
        Parameter("market_level", -0.01, 0.07),
        Parameter("market_persistence", 0.87, 0.7, domain=_SHARE),
        Parameter("market_reaction", 0.012, 0.02),
        Parameter("market_leverage", 0.04, 0.05),
        Parameter("market_spillover", 0.015, 0.02),
        Parameter("residual_level", -0.015, 0.07),
        Parameter("residual_persistence", 0.75, 0.7, domain=_SHARE),
        Parameter("residual_reaction", 0.07, 0.04),
        Parameter("residual_leverage", -0.015, 0.03),
        Parameter("residual_spillover", 0.018, 0.02),
        Parameter("slow_reaction", 0.004, 0.004),
        Parameter("tail_coupling", 0.03, 1.2, domain=Domain(0, 0.9)),
        Parameter("tail_asymmetry", 0.02, 0.04),
    )
}


class Usual(NamedTuple):
    """A moving average of each asset's log volatility, as its sum and the sum of its weights."""

    total: FloatArray
    weight: float

    def take(self, levels: FloatArray) -> tuple[FloatArray, Usual]:
        """The excess d of one row's log volatilities, as (asset, path), and the next average."""
        after = Usual(_USUAL_DECAY * self.total + levels, _USUAL_DECAY * self.weight + 1)
        return _excess(levels - after.total / after.weight), after

    def through(self, levels: FloatArray) -> tuple[FloatArray, Usual]:
        """The same for many rows of one path, as (row, asset)."""
        totals = np.column_stack([levels, np.ones(len(levels))])
        kernels.accumulate(_USUAL_DECAY, np.append(self.total, self.weight), totals)
        after = Usual(totals[-1, :-1, None].copy(), float(totals[-1, -1]))
        return _excess((levels - totals[:, :-1] / totals[:, -1:]).T).T, after


def _excess(rises: FloatArray) -> FloatArray:
    relative = rises - rises.mean(axis=0)
    return np.asarray(relative / np.sqrt(1 + (relative / _MOST_EXCESS) ** 2))


class Memory(NamedTuple):
    """All that the rows so far tell of the next. The kernels describe the first three.

    Attributes:
        last: What the lagged mean follows.
    """

    averages: FloatArray
    starts: FloatArray
    log_variances: FloatArray
    last: FloatArray
    usual: Usual

    @classmethod
    def empty(cls, size: int) -> Memory:
        usual = Usual(np.zeros((size, 1)), 0.0)
        return cls(np.zeros((2, size, size)), np.ones(2), np.zeros(4), np.zeros(size), usual)


@dataclass(frozen=True, eq=False)
class Dependence:
    """The parameters, with what was estimated by moments.

    Attributes:
        long_run: The second moments to which those of the squeezed scores return.
        leaders: With `followers`, the lagged mean, as `lead_and_lag` gives them.
        spread: The share of each score's standard deviation that the lagged mean leaves.
        moving_average: Whether that mean follows the last row's surprises, as it does where
            markets close at different hours, and not its scores.
    """

    params: Mapping[str, float]
    long_run: FloatArray
    leaders: FloatArray
    followers: FloatArray
    spread: FloatArray
    moving_average: bool = False

    def __post_init__(self) -> None:
        for name, one in PARAMETERS.items():
            if (value := self.params[name]) not in one.domain:
                span = f"between {one.domain.lower} and {one.domain.upper}"
                raise ValueError(f"{name} must lie strictly {span}, got {value!r}")

    @cached_property
    def c(self) -> Coefficients:
        return Coefficients(**{name: float(self.params[name]) for name in PARAMETERS})

    @cached_property
    def market(self) -> FloatArray:
        return market_weights(self.long_run)

    @cached_property
    def _precision(self) -> FloatArray:
        return np.asarray(np.linalg.inv(self.long_run * np.outer(self.spread, self.spread)))

    def lagged_mean(self, last: FloatArray) -> FloatArray:
        """From what the row before left, with the assets on the first axis."""
        return np.asarray(self.followers @ (self.leaders.T @ last))

    def left_by(self, scores: FloatArray, mean: FloatArray) -> FloatArray:
        """What normal scores with this lagged mean leave for the next one to follow."""
        if self.moving_average:
            return np.asarray((scores - mean).clip(-_MOST_SURPRISE, _MOST_SURPRISE))
        return squeezed(scores)

    def feed(self, scores: FloatArray, mean: FloatArray, spread: FloatArray) -> FloatArray:
        """What they add to the moving averages of the correlations."""
        if self.moving_average:
            return squeezed((scores - mean) / spread)
        return np.asarray((squeezed(scores) - mean) / spread)

    def lagged_means(self, scores: FloatArray, last: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those of rows of normal scores, and what the last of them leaves."""
        if not self.moving_average:
            left = np.vstack([last, np.nan_to_num(squeezed(scores))])
            return self.lagged_mean(left[:-1].T).T, left[-1]
        means, missing = np.empty_like(scores), np.isnan(scores)
        for t, count in enumerate(missing.sum(axis=1).tolist()):
            means[t] = self.lagged_mean(last)
            last = self.left_by(scores[t], means[t])
            if count:  # a missing surprise is expected from the others
                pulls = self._precision[absent := missing[t]]
                last[absent] = -np.linalg.solve(pulls[:, absent], pulls @ np.nan_to_num(last))
        return means, last

    def pooling(self, excess: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The factor on each asset's e, and what that on its share in the market adds to 1."""
        market, residual = self.c.market_pooling, self.c.residual_pooling
        return np.exp(-residual * excess), np.expm1((residual - market) * excess)

    def surprises(self, scores: FloatArray, mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For rows of normal scores: their standardized t scores, and each row's log Jacobian."""
        z, log_slopes = TScores(self.c.df).from_normal(scores)
        return (z - mean) / self.spread, np.nansum(log_slopes - np.log(self.spread), axis=1)

    def unpooled(self, surprises: FloatArray, excess: FloatArray) -> tuple[FloatArray, FloatArray]:
        """e, and each row's log Jacobian: the inverse of `factor (e + extra v v'e)`.

        In a ragged row, v is that of the assets which it has, at length 1.
        """
        (factor, extra), seen = self.pooling(excess), ~np.isnan(surprises)
        scaled, market = surprises / factor, self.market * seen
        market /= np.sqrt(np.maximum(np.einsum("ij,ij->i", market, market), 1e-300))[:, None]
        extra *= market
        stretch = 1 + np.einsum("ij,ij->i", extra, market)
        common = np.einsum("ij,ij->i", np.where(seen, scaled, 0.0), market) / stretch
        log_slopes = self.c.residual_pooling * (excess * seen).sum(axis=1) - np.log(stretch)
        return np.ascontiguousarray(scaled - extra * common[:, None]), log_slopes

    def correlate(
        self, feed: FloatArray, e: FloatArray, memory: Memory, long_run: FloatArray
    ) -> FloatArray:
        """The rows of `kernels.correlate`. The memory moves on."""
        out, c = np.empty((len(e), 4)), self.c
        weights = c.fast_weight, c.fast_decay, c.slow_weight
        feed = np.ascontiguousarray(feed)
        kernels.correlate(feed, e, np.array(long_run), self.market, *weights, *memory[:2], out)
        return out

    def advance(
        self, memory: Memory, scores: FloatArray, levels: FloatArray
    ) -> tuple[FloatArray, Memory]:
        """For each row, the log density of its normal scores and the two log variances.

        `levels` are the margins' log volatilities at those rows.
        """
        out = np.empty((len(scores), 3))
        if len(scores):
            mean, last = self.lagged_means(scores, memory.last)
            excess, usual = memory.usual.through(levels)
            averages, starts, log_variances = (one.copy() for one in memory[:3])
            memory = Memory(averages, starts, log_variances, last, usual)
            surprises, log_slopes = self.surprises(scores, mean)
            e, more = self.unpooled(surprises, excess)
            rows = self.correlate(self.feed(scores, mean, self.spread), e, memory, self.long_run)
            kernels.weigh(self.c, rows, memory.log_variances, out)
            out[:, 0] += log_slopes + more
        return out, memory

    def memories(
        self, scores: FloatArray, levels: FloatArray, rows: range | list[int]
    ) -> Iterator[Memory]:
        """The memory before each of these rising rows; the last may be one past the end."""
        memory, done = Memory.empty(len(self.spread)), 0
        for row in rows:
            memory, done = self.advance(memory, scores[done:row], levels[done:row])[1], row
            yield memory

    def products(self, averages: FloatArray, starts: FloatArray) -> FloatArray:
        """The matrix of which R is the correlation."""
        c = self.c
        shares = np.array([c.fast_weight, (1 - c.fast_weight) * c.slow_weight])
        lower = np.tril(shares[0] * averages[0] + shares[1] * averages[1])
        return np.asarray(
            lower + np.tril(lower, -1).T + (1 - shares @ (1 - starts)) * self.long_run
        )

    def variances(self, log_variances: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those of the market and of the residuals."""
        market, residual, slow_market, slow_residual = log_variances
        return (
            np.exp(self.c.market_level + market + slow_market),
            np.exp(self.c.residual_level + residual + slow_residual),
        )
