"""The fit of the joint law to the assets' normal scores, by penalized likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ratdens.internals import FloatArray
from ssfilters.estimation.maximizer import NOT_CONVERGED, Maximum, climb
from ssfilters.estimation.surface import Surface
from ssfilters.portfolio.dependence import kernels, long_run
from ssfilters.portfolio.dependence.kernels import Coefficients
from ssfilters.portfolio.dependence.model import PARAMETERS, Dependence, Memory
from ssfilters.portfolio.scores import squeezed

# A pass factors a matrix at each row. With hundreds of assets each row says so much that the
# latest ones suffice: this is the most rows times assets cubed, and the fewest rows.
_WORK, _LEAST_ROWS = 1e10, 400
_GAIN = 0.02  # in log-likelihood: a fifth of a standard error
# Beyond this many assets the gain grows as their square. At 500 it is still only 0.01 for each
# asset and 1,000 rows, and a stricter one spends minutes along a flat ridge.
_MANY = 50
_STEP, _ROUNDS = 1e-6, 8
_MATRIX_PARAMETERS = Coefficients._fields[:6]
# The prior on `_feedback` is about flat up to here, and then normal with this spread. Near 1 the
# likelihood has narrow false peaks, from which the variances run away on later rows.
_SAFE_FEEDBACK, _FEEDBACK_SPREAD = 0.25, 0.07


def _feedback(c: Coefficients, size: int) -> FloatArray:
    """The shares of a lasting error in the two log variances that their own scores add to it.

    They are eigenvalues, without and with the slow parts. They are negative where the scores
    correct the error, and from 1 on the variances never forget their start.
    """
    laws = (1, c.market_df), (size - 1, c.df)
    slopes = np.array([math.sqrt(n * df / (2 * (df + n + 2))) for n, df in laws])
    fast = np.array(
        [[c.market_reaction, c.market_spillover], [c.residual_spillover, c.residual_reaction]]
    ) / [[1 - c.market_persistence], [1 - c.residual_persistence]]
    both = fast + np.eye(2) * c.slow_reaction / (1 - kernels.SLOW_PERSISTENCE)
    return np.sort(np.linalg.eigvals(-np.array([fast, both]) * slopes).real).ravel()


class _JointLikelihood:
    """Each fold of rows is judged by the long-run matrix of the other folds."""

    def __init__(
        self, start: Dependence, scores: FloatArray, levels: FloatArray, matrices: FloatArray
    ) -> None:
        count = max(_LEAST_ROWS, int(_WORK / scores.shape[1] ** 3))
        self._start, self._matrices, blank = start, matrices, Memory.empty(scores.shape[1])
        self._scores, self._folds = scores[-count:], long_run.fold_of_rows(len(scores))[-count:]
        self._mean = start.lagged_means(self._scores, blank.last)[0]
        self._feed = start.feed(self._scores, self._mean, start.spread)
        self._excess = np.ascontiguousarray(blank.usual.through(levels)[0][-count:])
        self._surprises = lru_cache(maxsize=4)(self._standardize)
        self._matrix_pass = lru_cache(maxsize=64)(self._correlate)

    def _with(self, **params: float) -> Dependence:
        changed = replace(self._start, params={**self._start.params, **params})
        vars(changed)["market"] = self._start.market  # spares an eigenvalue problem
        return changed

    def _standardize(self, df: float) -> tuple[FloatArray, FloatArray]:
        return self._with(df=df).surprises(self._scores, self._mean)

    def _correlate(self, *values: float) -> FloatArray:
        dependence = self._with(**dict(zip(_MATRIX_PARAMETERS, values, strict=True)))
        surprises, log_slopes = self._surprises(dependence.c.df)
        e, more = dependence.unpooled(surprises, self._excess)
        memory, feed, folds = Memory.empty(e.shape[1]), self._feed, self._folds
        rows = np.vstack(
            [
                dependence.correlate(feed[folds == k], e[folds == k], memory, self._matrices[k])
                for k in np.unique(folds)
            ]
        )
        rows[:, 1] -= log_slopes + more
        return rows

    def steps(self, params: dict[str, float]) -> FloatArray:
        c, out = Coefficients(**params), np.empty((len(self._scores), 3))
        kernels.weigh(c, self._matrix_pass(*c[: len(_MATRIX_PARAMETERS)]), np.zeros(4), out)
        return out[:, 0]

    def instability(self, params: dict[str, float]) -> FloatArray:
        """How far the `_feedback` is beyond what is safe, in the spreads of its prior."""
        feedback = _feedback(Coefficients(**params), self._scores.shape[1])
        return np.logaddexp(0.0, (feedback - _SAFE_FEEDBACK) / _FEEDBACK_SPREAD)

    def penalized(self, params: dict[str, float], held: dict[str, float] | None = None) -> float:
        params = (held or {}) | params
        priors = (PARAMETERS[name].log_prior(value)[0] for name, value in params.items())
        unstable = float(np.sum(self.instability(params) ** 2)) / 2
        return float(self.steps(params).sum()) + math.fsum(priors) - unstable


class _OneSidedSurface(Surface):
    """Forward differences, which halve the matrix passes of a climb. Threads share those passes."""

    threads = 1

    def shifted(self, function: Callable[[FloatArray], Any], point: FloatArray) -> FloatArray:
        """The function at a small step along each axis."""
        points = point + _STEP * np.eye(len(point))
        if self.threads == 1:
            return np.array([function(one) for one in points])
        with ThreadPoolExecutor(self.threads) as pool:
            return np.array(list(pool.map(function, points)))

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        if (value := self.value(point)) == -math.inf:
            return value, np.zeros(len(point))
        return value, np.nan_to_num((self.shifted(self.value, point) - value) / _STEP, neginf=0.0)


def _with_lags(scores: FloatArray) -> Dependence:
    """The usual parameters and any lagged mean, in the form that leaves the smaller surprises."""
    bounded, size = squeezed(scores), scores.shape[1]
    usual = {name: one.start for name, one in PARAMETERS.items()}
    lags = long_run.lead_and_lag(bounded)
    plain = Dependence(usual, long_run.second_moments(bounded), *lags, np.ones(size))
    if not plain.leaders.size:
        return plain
    leaders, followers = long_run.as_moving_average(bounded, *lags)
    other = replace(plain, leaders=leaders, followers=followers, moving_average=True)

    def log_volume(one: Dependence) -> float:
        left = squeezed(scores - one.lagged_means(scores, np.zeros(size))[0])
        return float(np.linalg.slogdet(long_run.second_moments(left))[1])

    best = min(plain, other, key=log_volume)
    explained = np.mean(best.lagged_means(scores, np.zeros(size))[0] ** 2, axis=0)
    shares = explained / np.nanmean(best.left_by(scores, np.zeros(size)) ** 2, axis=0)
    return replace(best, spread=np.sqrt(np.maximum(1 - shares, 0.1)))


def _by_moments(scores: FloatArray) -> tuple[Dependence, FloatArray]:
    """The model at the usual parameters, and the long-run matrix for each fold."""
    start = _with_lags(scores)
    mean = start.lagged_means(scores, np.zeros(scores.shape[1]))[0]
    matrix, by_fold = long_run.long_run_matrices(start.feed(scores, mean, start.spread))
    return replace(start, long_run=matrix), by_fold


def _covariance(
    likelihood: _JointLikelihood, surface: _OneSidedSurface, point: FloatArray
) -> FloatArray:
    """Of the free values. The outer product of the rows' slopes is the information (BHHH)."""

    def terms(one: FloatArray) -> FloatArray:
        params = surface.params(one)
        return np.append(likelihood.steps(params), likelihood.instability(params))

    here = terms(point)
    slopes = surface.shifted(terms, point) - here
    priors = np.diag([PARAMETERS[name].spread ** -2 for name in surface.domains])
    return np.linalg.inv(slopes @ slopes.T / _STEP**2 + priors).astype(float)


def _of_one_asset() -> tuple[Dependence, Maximum]:
    """The law that leaves a margin as it is. A second fit would only count its priors twice."""
    kept = ("fast_weight", "fast_decay", "slow_weight", "df", "tail_coupling", "_persistence")
    params = {name: one.start if name.endswith(kept) else 0.0 for name, one in PARAMETERS.items()}
    params["market_df"], no_lags = params["df"], np.zeros((1, 0))
    found = Maximum(params, 0.0, np.full((len(params), len(params)), np.nan), True, (), ())
    return Dependence(params, np.eye(1), no_lags, no_lags, np.ones(1)), found


def fit_dependence(
    scores: FloatArray, levels: FloatArray, threads: int = 1
) -> tuple[Dependence, Maximum]:
    """The standard errors take the margins and the long-run matrix as known."""
    if scores.shape[1] == 1:
        return _of_one_asset()
    kept = ~np.isnan(scores).all(axis=1)
    scores, levels = scores[kept], levels[kept]
    start, matrices = _by_moments(scores)
    likelihood, params = _JointLikelihood(start, scores, levels, matrices), dict(start.params)
    if (stride := scores.shape[1] // (2 * _MANY)) > 1:
        # The usual values suit small baskets. A sample of the assets finds a near start cheaply.
        recent = slice(-3 * _LEAST_ROWS, None)
        sample = np.flatnonzero(np.isnan(scores[recent]).mean(axis=0) < 0.5)[::stride]
        if len(sample) > 1:
            found = fit_dependence(scores[recent, sample], levels[recent, sample], threads)[1]
            params = dict(found.params)
    domains = {name: one.domain for name, one in PARAMETERS.items()}
    surface, cheap = _OneSidedSurface(likelihood.penalized, domains), len(_MATRIX_PARAMETERS)
    surface.threads = threads if scores.shape[1] > _MANY else 1
    point, gain = surface.to_free(params), _GAIN * max(1.0, scores.shape[1] / _MANY) ** 2
    covariance = _covariance(likelihood, surface, point)
    for _round in range(_ROUNDS):
        # First the parameters that need no matrix pass, which may have far to go.
        rest = _OneSidedSurface(
            partial(likelihood.penalized, held=surface.params(point)),
            dict(list(domains.items())[cheap:]),
        )
        guess = np.linalg.inv(np.linalg.inv(covariance)[cheap:, cheap:]).astype(float)
        point[cheap:] = climb(rest, point[cheap:], guess, gain=gain, max_iterations=40).point
        covariance = _covariance(likelihood, surface, point)
        point, value, *_ = climb(surface, point, covariance, gain=gain, max_iterations=6)
        covariance = _covariance(likelihood, surface, point)
        slope = surface.evaluate(point)[1]
        if converged := bool(value > -math.inf and slope @ covariance @ slope / 2 < 5 * gain):
            break
    params, slopes = surface.params(point), surface.slopes(point)
    notes = () if converged else (NOT_CONVERGED,)
    found = Maximum(params, value, covariance * np.outer(slopes, slopes), converged, (), notes)
    return replace(start, params=params), found
