"""The next row's law, given that some assets move by stated amounts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ratdens.internals import FloatArray, Seed
from ssfilters._core.notes import Note
from ssfilters.portfolio.basket import BasketRun
from ssfilters.portfolio.caveats import forecast_notes
from ssfilters.portfolio.dependence import kernels
from ssfilters.portfolio.risk.moments import moments
from ssfilters.portfolio.risk.step import StepLaw, coupling

_MARKET_NODES, _MIXING_NODES = 4001, 161
_ENTRIES = 2**21  # assets times pairs of draws


@dataclass(frozen=True, kw_only=True, eq=False)
class StressTest:
    """The next step, given that some assets move by stated amounts. A loss is positive.

    Attributes:
        loss: The portfolio's expected loss.
        lower: The lower end of an equal-tailed band of that loss,
        upper: and the upper end.
        level: The probability inside the band.
        direct_loss: The loss if the other assets do not move.
        linear_loss: That if they move by their regressions on these, under today's covariance.
        assets: For each asset, its expected `move`, and its part of the `loss`.
        notes: Each reason to doubt the figures.
    """

    loss: float
    lower: float
    upper: float
    level: float
    direct_loss: float
    linear_loss: float
    assets: pd.DataFrame
    notes: tuple[Note, ...]

    def __repr__(self) -> str:
        band = f"{self.level:.0%} band {self.lower:.4g} to {self.upper:.4g}"
        others = f"direct {self.direct_loss:.4g}, linear {self.linear_loss:.4g}"
        return f"Expected loss {self.loss:.4g} ({band}); {others}\n{self.assets.round(4)}"


def _latent_posterior(
    law: StepLaw, residual: FloatArray, named: list[int], given: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A grid of the market's move and the residuals' standard deviation, with its masses."""
    c, exposures = law.dependence.c, law.exposures[named]
    reach = np.arcsinh(30 + 3 * np.abs(given).max())
    market = np.sinh(steps := np.linspace(-reach, reach, _MARKET_NODES)[:, None])
    shift, stretch, _ = kernels.skewed_t_constants(c.market_df, c.market_skew)
    z = stretch * market + shift
    z = z / np.where(z < 0, 1 - c.market_skew, 1 + c.market_skew)
    logs = np.log(np.cosh(steps)) - (c.market_df + 1) / 2 * np.log1p(z * z / (c.market_df - 2))

    mixed = np.geomspace(0.05, 30 + 10 * float(given @ given), _MIXING_NODES)
    logs = logs - c.df / 2 * np.log(mixed) - (c.df - 2) / (2 * mixed)
    variances, moves = (
        law.variances[1] * coupling(c, market) * mixed,
        market * law.variances[0] ** 0.5,
    )
    gaps = given - moves * exposures
    squares = np.einsum("ij,ji->i", gaps, np.linalg.solve(residual[np.ix_(named, named)], gaps.T))
    logs = logs - len(named) / 2 * np.log(variances) - squares[:, None] / (2 * variances)
    masses = np.exp(logs - logs.max()).ravel()
    return np.repeat(moves, len(mixed)), np.sqrt(variances).ravel(), masses / masses.sum()


def stressed_returns(
    law: StepLaw, moves: Mapping[int, float], count: int, rng: np.random.Generator
) -> FloatArray:
    """Equally likely returns, as (asset, draw), of which those in `moves` are as given."""
    named, size = sorted(moves), len(law.mean)
    e = np.zeros((size, count))
    if others := [i for i in range(size) if i not in moves]:
        given = np.array([law.innovation(i, moves[i]) for i in named])
        exposures = law.exposures[:, None]
        residual = law.matrix - np.outer(law.loadings, law.loadings) + 1e-9 * np.eye(size)
        markets, spreads, masses = _latent_posterior(law, residual, named, given)
        chosen = np.searchsorted(np.cumsum(masses), (np.arange(count // 2) + 0.5) / (count // 2))
        market, spread = np.tile(markets[chosen], 2), np.tile(spreads[chosen], 2)
        order, cut = named + others, len(named)
        root = np.linalg.cholesky(residual[np.ix_(order, order)])
        known = np.linalg.solve(root[:cut, :cut], given[:, None] - exposures[named] * market)
        white = rng.standard_normal((len(others), count // 2))
        free = spread * np.hstack([white, -white])
        e[order] = exposures[order] * market + root @ np.vstack([known, free])
    returns = law.returns(e)
    returns[named] = [[moves[i]] for i in named]
    return returns


def stress_test(
    run: BasketRun, moves: Mapping[int, float], weights: FloatArray, level: float, rng: Seed
) -> StressTest:
    """From a run that starts paths after its last row; `moves` are by the risky assets' places."""
    basket, table, named = run.basket, run.table, list(moves)
    law = run.law_at(0, next(run.memories([len(table)])))
    count = 2 * min(_ENTRIES // len(basket.risky), 2**15)
    draws = stressed_returns(law, moves, count, np.random.default_rng(rng))
    draws = basket.spread_over(table.names, draws, cash=1)
    lower, upper = np.quantile(-weights @ draws, [(1 - level) / 2, (1 + level) / 2]).tolist()
    means, given = draws.mean(axis=1), np.array(list(moves.values()))
    (mean, covariance), (held, interest) = moments(law), basket.split(table.names, weights)
    slopes = np.linalg.solve(covariance[named][:, named], covariance[named])
    return StressTest(
        loss=float(-weights @ means),
        lower=lower,
        upper=upper,
        level=level,
        direct_loss=float(-held[named] @ given - interest),
        linear_loss=float(-held @ (mean + (given - mean[named]) @ slopes) - interest),
        assets=pd.DataFrame({"move": means, "loss": 0.0 - weights * means}, table.columns),
        notes=tuple(dict.fromkeys(forecast_notes(run, run.origins[0][0].ahead))),
    )
