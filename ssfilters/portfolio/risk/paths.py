"""Joint paths from one origin, most of which lean toward a portfolio's loss and are weighted back.

Each path has correlations of its own. Their matrix is one that all paths share, plus the products
of the path's latest scores, so a draw from it needs no factor for each path.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ratdens.internals import FloatArray
from ssfilters._core.checks import check_count
from ssfilters.portfolio.dependence import kernels
from ssfilters.portfolio.dependence.model import Dependence, Memory
from ssfilters.portfolio.margins.ahead import MarginOrigin
from ssfilters.portfolio.risk.losses import BATCHES
from ssfilters.portfolio.risk.step import compose, look_up, toward_loss, typical_sizes, unit
from ssfilters.portfolio.scores import TScores

_OWN_ROWS = 16  # older scores are pooled over the paths
_LEANING = np.array([2, 3, 1, 2])  # of eight paths: plain, leaning throughout, early, at one step
_WORK, _ENTRIES = 2**24, 2**21  # by default: assets times paths, with and without times steps
_MOST_BYTES = 3e9


def count_paths(paths: int | None, assets: int, horizon: int) -> int:
    """The number asked for or a default, in whole batches; refused if they would not fit."""
    if paths is None:
        paths = int(np.clip(min(_WORK // horizon, _ENTRIES) // assets, 2**11, 2**17))
    elif 8 * check_count("paths", paths) * assets * (30 + min(horizon, 80)) > _MOST_BYTES:
        raise ValueError(f"{paths:,} paths of {assets} assets need too much memory; ask for fewer")
    whole = BATCHES * int(_LEANING.sum())
    return whole * math.ceil(paths / whole)


class JointStep(NamedTuple):
    """Every path at one step, with weights whose mean is about 1.

    Attributes:
        returns: As (asset, path).
        weight: The weight of the path so far,
        before: and before this step.
        probe: A second return of the portfolio, drawn to measure this step's own risk.
        volatility: The portfolio's before this step, as if returns were linear in their scores.
    """

    returns: FloatArray
    weight: FloatArray
    before: FloatArray
    probe: FloatArray
    probe_weight: FloatArray
    volatility: FloatArray


class _Correlations:
    """The moving averages of the products, on every path."""

    def __init__(self, dependence: Dependence, memory: Memory) -> None:
        self._dependence, c = dependence, dependence.c
        self._averages, self._starts = memory.averages.copy(), memory.starts.copy()
        self._decays = np.array([c.fast_decay, kernels.SLOW_DECAY])
        self._shares = np.array([c.fast_weight, (1 - c.fast_weight) * c.slow_weight])
        self._latest: list[FloatArray] = []

    def shared(self) -> FloatArray:
        """The part that is the same on every path."""
        return self._dependence.products(self._averages, self._starts)

    def own(self) -> Iterator[FloatArray]:
        """The vectors, as (asset, path), whose products make up the rest."""
        for age, feed in enumerate(self._latest):
            yield math.sqrt(self._shares @ ((1 - self._decays) * self._decays**age)) * feed

    def take(self, feed: FloatArray, weights: FloatArray) -> None:
        self._latest.insert(0, feed)
        self._averages *= self._decays[:, None, None]
        self._starts *= self._decays
        if len(self._latest) > _OWN_ROWS:
            oldest, shares = self._latest.pop(), (1 - self._decays) * self._decays**_OWN_ROWS
            self._averages += np.multiply.outer(shares, oldest * weights @ oldest.T / weights.sum())


class _Leaning:
    """The draws along the direction of loss, and the weights that undo their shifts."""

    def __init__(self, count: int, horizon: int, risk: float, rng: np.random.Generator) -> None:
        shift, self._horizon = float(special.ndtri(risk)), horizon
        self._kind = np.resize(np.repeat(np.arange(len(_LEANING)), _LEANING), count)
        self._spans = np.array([horizon, math.ceil(horizon / 3)])
        self._leans, self._jump = shift / np.sqrt(self._spans), 1.15 * shift
        self._jump_at = np.where(self._kind == 3, rng.integers(horizon, size=count), -1)
        self._log_ratios, self._jump_ratio = np.zeros((2, count)), np.ones(count)
        self.weight = np.ones(count)

    def move(self, step: int, plain: FloatArray) -> FloatArray:
        lean = np.where(step < self._spans, self._leans, 0.0)
        scores = plain + np.pad(lean, 1)[self._kind] + self._jump * (self._jump_at == step)
        self._log_ratios += lean[:, None] * (scores - lean[:, None] / 2)
        self._jump_ratio += np.expm1(self._jump * (scores - self._jump / 2)) / self._horizon
        ratios = _LEANING[0] + _LEANING[1:3] @ np.exp(self._log_ratios)
        self.weight = _LEANING.sum() / (ratios + _LEANING[3] * self._jump_ratio)
        return np.asarray(scores)


def walk(
    dependence: Dependence,
    memory: Memory,
    margins: Sequence[MarginOrigin],
    weights: FloatArray,
    count: int,
    risk: float,
    rng: np.random.Generator,
) -> Iterator[JointStep]:
    """Each step of the margins' rows ahead. At a `risk` of 0.5 the paths are equally likely."""
    c, size, horizon = dependence.c, len(margins), len(margins[0].ahead)
    scale, market, spread = TScores(c.df), dependence.market[:, None], dependence.spread[:, None]
    shapes = np.array([one.shape for one in margins])
    tables, sizes = shapes @ scale.basis, typical_sizes(shapes)[:, None]
    responses = np.array([one.response for one in margins]) @ scale.basis
    responses[:, [0, -1]] = responses[:, [1, -2]]
    persistence = np.array([[one.parts.spec.a] for one in margins])
    exposure = weights * typical_sizes(np.array([one.next_step()[1] for one in margins]))
    exposure += dependence.leaders @ (dependence.followers.T @ exposure)

    correlations, leaning = _Correlations(dependence, memory), _Leaning(count, horizon, risk, rng)
    log_variances, last, usual = memory.log_variances, memory.last[:, None], memory.usual
    trackers, levels = [one.tracker for one in margins], np.zeros((size, count))
    probes, probe_weights = toward_loss((rng.permutation(count) + 0.5) / count, risk)
    for k in range(horizon):
        ratios = np.empty((size, count))
        for i, margin in enumerate(margins):
            ratios[i], trackers[i] = margin.enter(k, trackers[i], levels[i])
        excess, usual = usual.take(np.log(ratios) + [[one.offsets[k]] for one in margins])
        widths, extra = dependence.pooling(excess)
        widths *= spread
        extra *= market

        shared, before = correlations.shared(), leaning.weight
        root, spreads = np.linalg.cholesky(shared), np.sqrt(np.diag(shared))
        slopes = exposure * widths.mean(axis=1)
        slopes += market[:, 0] * (slopes @ extra.mean(axis=1))
        loss = unit(root.T @ (slopes / spreads))
        white = rng.standard_normal((size, count))
        drawn = leaning.move(k, plain := loss @ white)
        white += np.outer(loss, drawn - plain)

        normal, diagonal = root @ white, spreads[:, None] ** 2
        for own in correlations.own():
            normal += own * rng.standard_normal(count)
            diagonal = diagonal + own * own
        inverse = 1 / np.sqrt(diagonal)
        loadings = shared @ (scaled := market * inverse)
        for own in correlations.own():
            loadings += own * np.einsum("ij,ij->j", own, scaled)
        length = np.sqrt(np.einsum("ij,ij->j", scaled, loadings))
        loadings *= inverse / length
        normal *= inverse
        exposures = loadings + extra * length

        variances, mixing = dependence.variances(log_variances), rng.standard_normal(count)
        mean, common = dependence.lagged_mean(last), market[:, 0] @ normal / length
        e, move, mixed = compose(c, normal, loadings, exposures, common, mixing, variances)
        z = mean + widths * e
        normal += (root @ loss)[:, None] * inverse * (probes - drawn)
        common = market[:, 0] @ normal / length
        e = compose(c, normal, loadings, exposures, common, mixing, variances)[0]
        values, other = (
            look_up(tables, scale.first, scale.step, x) for x in (z, mean + widths * e)
        )

        returns = np.empty((size, count))
        for i, margin in enumerate(margins):
            returns[i], trackers[i] = margin.step(
                k, trackers[i], levels[i], ratios[i], values[i], rng
            )
        probe = weights @ (returns + ratios * (other - values))
        held = ratios * (weights[:, None] * sizes) * widths
        along, exposed = ((held * one).sum(axis=0) ** 2 for one in (loadings, exposures))
        held *= inverse
        total = np.einsum("ij,ij->j", held, shared @ held)
        total += sum(np.einsum("ij,ij->j", own, held) ** 2 for own in correlations.own())
        volatility = np.sqrt(variances[0] * exposed + variances[1] * np.maximum(total - along, 0))
        yield JointStep(returns, leaning.weight, before, probe, before * probe_weights, volatility)

        # The residuals' square is that of the shared part's draws, which differs very little.
        axis = unit(root.T @ (market[:, 0] / spreads))
        square = mixed * np.maximum(np.einsum("ij,ij->j", white, white) - (axis @ white) ** 2, 0)
        respond = kernels.respond.py_func  # type: ignore[attr-defined]
        log_variances = np.array(respond(c, log_variances, move, square, size - 1))
        scores = look_up(scale.normal, scale.first, scale.step, z)
        last = dependence.left_by(scores, mean)
        correlations.take(dependence.feed(scores, mean, spread), leaning.weight)
        gains = np.array([[one.gains[k]] for one in margins])
        levels = persistence * levels + gains * look_up(responses, scale.first, scale.step, z)
