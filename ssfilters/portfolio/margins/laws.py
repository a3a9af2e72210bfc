"""One asset's predictive law at each row, as a normal score and as a table of quantiles."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ratdens.internals import FloatArray
from ssfilters.portfolio.scores import EDGE, KNOTS, edge_slopes, normal_logpdf
from ssfilters.volatility.filters.prediction import PredictiveLaws
from ssfilters.volatility.filters.quadrature.chain import Chain
from ssfilters.volatility.filters.quadrature.densities import interpolate_rows
from ssfilters.volatility.parts.scale import Tracker
from ssfilters.volatility.rows import Rows

# Returns are tabulated evenly in the inverse hyperbolic sine, out to 30,000 times the usual one.
_RUNG, _REACH, _KNEE = 0.125, 104, 0.15
_NOISE_RUNG, _NOISE_REACH = 0.05, 400


class Ladder:
    """The distribution function of a standardized return, for any masses on a chain's grid."""

    def __init__(self, chain: Chain) -> None:
        noise, self._unit = chain.spec.noise, _KNEE * float(chain.spec.volatility(0.0))
        rungs = np.arange(-_REACH, _REACH + 1.0)
        # Each half holds its own tail, so that neither is lost in rounding next to 1.
        self._signs = np.where(rungs > 0, -1.0, 1.0)
        points = np.sinh(_NOISE_RUNG * np.arange(-_NOISE_REACH, _NOISE_REACH + 1))
        places = np.arcsinh(self._at(rungs) / chain.scales[:, None]) / _NOISE_RUNG + _NOISE_REACH
        halves = []
        for tail, half in ((noise.cdf, places[:, rungs <= 0]), (noise.sf, places[:, rungs > 0])):
            logs = np.log(np.maximum(tail(points), 1e-300))[None]
            halves.append(np.exp(interpolate_rows(logs, half.reshape(1, -1))).reshape(half.shape))
        self._tails = np.hstack(halves)

    def _at(self, rungs: FloatArray) -> FloatArray:
        return np.asarray(self._unit * np.sinh(_RUNG * rungs))

    def scores(self, masses: FloatArray) -> FloatArray:
        """The normal score of each rung, as (row, rung)."""
        tails = (masses @ self._tails).clip(1e-30, 1 - 1e-15)
        return np.maximum.accumulate(self._signs * special.ndtri(tails), axis=1)

    def quantiles(self, table: FloatArray) -> FloatArray:
        """The returns at the `KNOTS`, from a table of `scores`."""
        apart = 32.0 * np.arange(len(table))[:, None]  # so that one search serves every row
        rungs = np.tile(np.arange(table.shape[1], dtype=float), len(table))
        places = np.interp(KNOTS + apart, (table + apart).ravel(), rungs)
        cells = places.astype(int).clip(0, table.shape[1] - 2)
        rises = np.maximum(np.take_along_axis(np.diff(table), cells, 1), 1e-9)
        places += ((KNOTS - interpolate_rows(table, places)) / rises).clip(-0.5, 0.5)
        return self._at(places - _REACH)

    def score(
        self, table: FloatArray, y: FloatArray, log_density: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The normal score of each row's y, and the logarithm of its derivative by y."""
        places = np.arcsinh(np.nan_to_num(y) / self._unit) / _RUNG + _REACH
        scores = np.where(np.isnan(y), np.nan, interpolate_rows(table, places[:, None])[:, 0])
        log_slopes = log_density - normal_logpdf(scores)
        if (far := np.flatnonzero(np.abs(scores) > EDGE)).size:
            quantiles, above = self.quantiles(table[far]), scores[far] > 0
            slopes = np.where(above, *edge_slopes(quantiles).T[::-1])
            ends = np.where(above, quantiles[:, -1], quantiles[:, 0])
            scores[far] = EDGE * np.sign(scores[far]) + (y[far] - ends) / slopes
            log_slopes[far] = -np.log(slopes)
        return scores, log_slopes


def calendar_effects(tracker: Tracker, rows: Rows) -> FloatArray:
    """The part of the log volatility of the rows after a tracker's that their times foretell."""
    scale = tracker.scale
    dated = [bool({"times", "dates"} & {*one.needs}) for one in scale.terms for _ in one.parameters]
    if not any(dated):
        return np.zeros(len(rows))
    return np.asarray(tracker.through(rows)[0] @ (np.array(scale.coefficients) * dated))


class Margin(NamedTuple):
    """What the joint model needs of one asset, for each row and given the earlier ones.

    Attributes:
        scores: The return's normal score; NaN where it is missing.
        log_slopes: The logarithm of that score's derivative by the return.
        levels: The expected log volatility, less its `calendar_effects`.
        mean: The return's mean,
        volatility: its expected volatility,
        quantiles: and its quantiles at the `KNOTS`, less the mean, if they were asked for.
    """

    scores: FloatArray
    log_slopes: FloatArray
    levels: FloatArray
    mean: FloatArray
    volatility: FloatArray
    quantiles: Any

    @classmethod
    def of(cls, laws: PredictiveLaws, first: int | None) -> Margin:
        """With the quantiles of the rows from `first` on."""
        chain, size = laws.grids.fine, len(laws.rows)
        ladder, scores, quantiles = Ladder(chain), [], [np.empty((0, len(KNOTS)))]
        for rows in chain.blocks():
            table = ladder.scores(masses := chain.predicted(rows))
            score = ladder.score(table, chain.y[rows], np.log(chain.likelihoods[rows]))
            scores.append([*score, masses @ np.log(chain.scales)])
            if first is not None and min(rows.stop, size) > max(first, rows.start):
                wanted = slice(max(first - rows.start, 0), size - rows.start)
                quantiles.append(ladder.quantiles(table[wanted]) * laws.scale[rows][wanted, None])
        (score_of_row, log_slope, level), logs = np.hstack(scores)[:, :size], np.log(laws.scale)
        level += logs - calendar_effects(Tracker(laws.parts.scale), laws.rows)
        volatility = laws.scale * chain.expected_volatility[:size]
        compact = np.vstack(quantiles).astype(np.float32)
        return cls(score_of_row, log_slope - logs, level, laws.mean, volatility, compact)
