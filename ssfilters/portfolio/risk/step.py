"""The joint law of one row of returns, and importance samples of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ratdens.internals import FloatArray
from ssfilters.portfolio.dependence import kernels
from ssfilters.portfolio.dependence.kernels import Coefficients
from ssfilters.portfolio.dependence.long_run import correlation
from ssfilters.portfolio.dependence.model import Dependence, Memory
from ssfilters.portfolio.scores import KNOTS, TScores, normal_logpdf, t_quantile

NORMAL_SCORES = np.linspace(-9, 9, 1441)
_ONE_SIGMA = np.searchsorted(KNOTS, [-1, 1])
# Of the draws along the direction of loss, this share is widened, and the rest moved into the tail.
_WIDE_SHARE, _WIDE = 0.35, 1.6
# A hedged portfolio loses when the market moves either way, or the residuals are wild. Moving and
# widening those two draws so cut the error of its expected shortfall by half or more.
_SHIFTS, _WIDTHS = np.array([[0.0], [0.6]]), np.array([[1.35], [1.15]])


def look_up(tables: FloatArray, first: float, step: float, x: FloatArray) -> FloatArray:
    """Each row of x in that row's table, or all of x in one table."""
    rows, out = np.ascontiguousarray(np.atleast_2d(x)), np.empty(np.atleast_2d(x).shape)
    kernels.look_up(np.ascontiguousarray(np.atleast_2d(tables)), first, step, rows, out)
    return out.reshape(np.shape(x))


def by_normal_score(table: FloatArray, scores: FloatArray) -> FloatArray:
    """Values in a table over the `NORMAL_SCORES`."""
    return look_up(table, NORMAL_SCORES[0], NORMAL_SCORES[1] - NORMAL_SCORES[0], scores)


def typical_sizes(quantiles: FloatArray) -> FloatArray:
    """How far each return moves with its score, near the middle."""
    return np.asarray(np.diff(quantiles[:, _ONE_SIGMA])[:, 0] / 2)


@lru_cache(maxsize=8)
def market_table(df: float, skew: float) -> FloatArray:
    """The skewed t at the `NORMAL_SCORES`."""
    shift, stretch, _ = kernels.skewed_t_constants(df, skew)
    left = special.ndtr(NORMAL_SCORES) < (1 - skew) / 2
    sides, widths = np.where(left, 1.0, -1.0), np.where(left, 1 - skew, 1 + skew)
    halves = sides * widths * t_quantile(special.ndtr(sides * NORMAL_SCORES) / widths, df)
    return np.asarray((halves - shift) / stretch)


@lru_cache(maxsize=8)
def mixing_table(df: float) -> FloatArray:
    """The variance that turns normal draws into a t of variance 1, at the `NORMAL_SCORES`."""
    tails = special.ndtr(-np.abs(NORMAL_SCORES))
    low, high = special.gammaincinv(df / 2, tails), special.gammainccinv(df / 2, tails)
    return np.asarray((df - 2) / (2 * np.where(NORMAL_SCORES > 0, low, high)))


def coupling(c: Coefficients, market: FloatArray) -> FloatArray:
    """`kernels.coupling` on arrays, for which it needs no compiling."""
    return np.asarray(kernels.coupling.py_func(c, market))  # type: ignore[attr-defined]


def compose(
    c: Coefficients,
    normal: FloatArray,
    loadings: FloatArray,
    exposures: FloatArray,
    common: FloatArray,
    mixing: FloatArray,
    variances: tuple[Any, Any],
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Turn correlated normal draws, as (asset, draw), into e.

    Args:
        c: The parameters.
        normal: The draws.
        loadings: Each asset's correlation with the market.
        exposures: How far it moves with the market: the same, but for the pooling.
        common: The market's part of each draw.
        mixing: Independent normal scores, for the residuals' tails.
        variances: Those of the market and of the residuals.

    Returns:
        e, the standardized market, and the residuals' mixing variance.
    """
    market = by_normal_score(market_table(c.market_df, c.market_skew), common)
    mixed = by_normal_score(mixing_table(c.df), mixing)
    residual = np.sqrt(variances[1] * mixed * coupling(c, market))
    e = normal * residual
    e -= loadings * (residual * common)
    e += exposures * (np.sqrt(variances[0]) * market)
    return e, market, mixed


def toward_loss(uniform: FloatArray, risk: float) -> tuple[FloatArray, FloatArray]:
    """Normal scores, most of them near or below the quantile `risk`, and their weights."""
    centre, x = special.ndtri(risk) - 0.2, NORMAL_SCORES
    below = _WIDE_SHARE * special.ndtr(x / _WIDE) + (1 - _WIDE_SHARE) * special.ndtr(x - centre)
    x = np.interp(uniform, below, x)
    density = _WIDE_SHARE / _WIDE * np.exp(normal_logpdf(x / _WIDE))
    density += (1 - _WIDE_SHARE) * np.exp(normal_logpdf(x - centre))
    return x, np.exp(normal_logpdf(x)) / density


class Points(NamedTuple):
    """Quasi-random normal scores. The directions that matter most get Sobol's first dimensions."""

    leading: FloatArray
    mixing: FloatArray
    others: FloatArray
    weights: FloatArray

    @classmethod
    def sobol(cls, size: int, count: int, risk: float, seed: Any) -> Points:
        """For `size` assets; `count` must be a power of 2."""
        from scipy.stats import qmc

        uniform = qmc.Sobol(size + 3, seed=np.random.default_rng(seed)).random(count).T + 2.0**-31
        loss, weights = toward_loss(uniform[0], risk)
        normal = special.ndtri(np.ascontiguousarray(uniform[1:]))
        across, mixing = moved = _SHIFTS + _WIDTHS * normal[:2]
        weights *= np.exp((normal[:2] ** 2 - moved**2).sum(axis=0) / 2)
        return cls(np.array([loss, across]), mixing, normal[2:], weights / weights.sum())


def unit(vector: FloatArray) -> FloatArray:
    """The vector at length 1; the first axis if it has no length."""
    length = math.sqrt(vector @ vector)
    return vector / length if length > 0 else np.eye(len(vector))[0]


@dataclass(frozen=True)
class StepLaw:
    """One row, given the earlier ones.

    Attributes:
        levels: Each return's log volatility under its own margin, as a `Margin` has it.
        mean: Its mean.
        quantiles: Its quantiles at the `KNOTS`, less that mean.
    """

    dependence: Dependence
    memory: Memory
    levels: FloatArray
    mean: FloatArray
    quantiles: FloatArray

    @cached_property
    def matrix(self) -> FloatArray:
        """R."""
        return correlation(self.dependence.products(*self.memory[:2]))

    @cached_property
    def root(self) -> FloatArray:
        return np.asarray(np.linalg.cholesky(self.matrix))

    @cached_property
    def market_axis(self) -> FloatArray:
        """The market's direction among independent normal draws."""
        return unit(self.root.T @ self.dependence.market)

    @cached_property
    def loadings(self) -> FloatArray:
        """Each asset's correlation with the market."""
        market = self.dependence.market
        return np.asarray(self.matrix @ market / math.sqrt(market @ self.matrix @ market))

    @cached_property
    def _pooling(self) -> tuple[FloatArray, FloatArray]:
        return self.dependence.pooling(self.memory.usual.take(self.levels[:, None])[0][:, 0])

    @cached_property
    def exposures(self) -> FloatArray:
        """How far each e moves with the market."""
        market = self.dependence.market
        return np.asarray(self.loadings + self._pooling[1] * market * (market @ self.loadings))

    @cached_property
    def spread(self) -> FloatArray:
        """How far each t score moves with its e."""
        return np.asarray(self.dependence.spread * self._pooling[0])

    @cached_property
    def variances(self) -> tuple[FloatArray, FloatArray]:
        return self.dependence.variances(self.memory.log_variances)

    @cached_property
    def scale(self) -> TScores:
        return TScores(self.dependence.c.df)

    @cached_property
    def _tables(self) -> FloatArray:
        return np.asarray(self.mean[:, None] + self.quantiles @ self.scale.basis)

    def t_scores(self, e: FloatArray) -> FloatArray:
        """From e, as (asset, draw)."""
        mean = self.dependence.lagged_mean(self.memory.last)
        return np.asarray(mean[:, None] + self.spread[:, None] * e)

    def returns(self, e: FloatArray) -> FloatArray:
        """From e, as (asset, draw)."""
        return look_up(self._tables, self.scale.first, self.scale.step, self.t_scores(e))

    def innovation(self, asset: int, value: float) -> float:
        """The e at which an asset has this return."""
        table, scale = self._tables[asset], self.scale
        cell = int(np.clip(np.searchsorted(table, value) - 1, 0, len(table) - 2))
        place = cell + (value - table[cell]) / (table[cell + 1] - table[cell])
        mean = self.dependence.lagged_mean(self.memory.last)[asset]
        return float((scale.first + scale.step * place - mean) / self.spread[asset])

    def shocks(self, white: FloatArray, mixing: FloatArray) -> FloatArray:
        """e, from independent normal draws."""
        c, common = self.dependence.c, self.market_axis @ white
        slopes = self.loadings[:, None], self.exposures[:, None]
        return compose(c, self.root @ white, *slopes, common, mixing, self.variances)[0]

    def sample(self, weights: FloatArray, points: Points) -> FloatArray:
        """The returns at the points, turned so that their first dimension is this portfolio."""
        held = weights * typical_sizes(self.quantiles) * self.spread
        rest = self.root.T @ held - self.market_axis * (held @ self.loadings)
        market, residual = np.sqrt(self.variances)
        loss = unit(market * (held @ self.exposures) * self.market_axis + residual * rest)
        across = self.market_axis - loss * (loss @ self.market_axis)
        axes = np.array([loss, unit(across)] if across @ across > 1e-12 else [loss])
        white = axes.T @ (points.leading[: len(axes)] - axes @ points.others)
        white += points.others
        return self.returns(self.shocks(white, points.mixing))
