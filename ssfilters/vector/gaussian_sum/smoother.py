"""Each row's law given all rows: the filter's adjoint, corrected by a Kalman smoother.

The adjoint's errors are a share of the *filtered* deviations, so they swamp a state of which later
rows tell far more, as a steady season. It judges each noise well, though. So each heavy-tailed
noise gets a Gaussian stand-in that pulls on the states as that noise does, and the Kalman smoother
of the stand-ins gives the means. It also gives the variances where the adjoint's fail.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratdens.internals import FloatArray
from ssfilters.vector.gaussian_sum.backward import BackwardPass
from ssfilters.vector.gaussian_sum.diffuse import Adjoint, DiffuseUpdate, clean_product
from ssfilters.vector.gaussian_sum.passes import (
    NEGLIGIBLE,
    Estimates,
    Flags,
    RowLaw,
    ScalarSums,
    SmoothedNoises,
    is_unknown,
)
from ssfilters.vector.gaussian_sum.recursion import FilteredRow, SumFilter
from ssfilters.vector.gaussian_sum.system import (
    FEW_STATES,
    Effort,
    LinearSystem,
    at,
    variances_along,
)

# Times the usual variance. The smoother's relative error is their square times the rounding's.
_VAST_NOISE, _VAST_START = 1e5, 1e6
_SPOILT_MEANS = 1e10  # from such a start the means lose more by rounding than by its limit
_WILD_NOISE = 25.0  # beyond it the adjoint's first pulls did harm, on simulated trends
# The adjoint's variance fails below this share of the stand-ins', and where theirs is below the
# second share of its filtered value. Both come from a Gibbs sampler's variances, with 13 states.
_TOO_NARROW, _MOSTLY_HINDSIGHT = 0.9, 0.25
_MOST_WIDENING = 2.0  # of a variance in the first rows; against that sampler it halves the error


def _smoothed_law(row: FilteredRow, adjoint: Adjoint, outputs: FloatArray) -> RowLaw:
    (_, means, covs), (weights, first, second) = row.mixture, adjoint
    gain = covs
    if first.shape[1] > means.shape[1]:
        gain = np.concatenate([covs, 0 * covs + row.unknown @ row.unknown.T], axis=2)
    # Each component's weight times its move, and times its second moment about its old mean.
    moves = (gain @ first[:, :, None])[:, :, 0]
    squares = weights[:, None, None] * covs + gain @ second @ gain.transpose(0, 2, 1)
    gaps = means - (mean := (weights @ means + moves.sum(axis=0)) / weights.sum())
    cross = gaps.T @ (moves + gaps * weights[:, None] / 2)
    used = weights > NEGLIGIBLE
    shifts = moves[used] @ outputs.T / weights[used, None]
    variances = variances_along(outputs, squares[used]) / weights[used, None] - shifts**2
    marginal = ScalarSums(weights[used], means[used] @ outputs.T + shifts, variances)
    return RowLaw(mean, squares.sum(axis=0) + cross + cross.T, marginal)


def _never_known(end: SumFilter, outputs: FloatArray) -> Flags:
    unknown, factor = [], end.unresolved
    for t in range(end.row):
        if t and factor.size:
            factor = clean_product(at(end.system.transition, t - 1), factor)
        unknown.append(is_unknown(at(outputs, t), factor))
    return np.array(unknown)


def _smoothed_noise(
    ladder: FloatArray, by_rung: FloatArray, loc: float, limit: float, screened: bool
) -> tuple[float, float, float, float]:
    """One entry of each of the arrays of `SmoothedNoises`, from the adjoint of the rungs."""
    from scipy.special import ndtr

    ladder, used = ladder[:, : by_rung.shape[1]], by_rung[0] > NEGLIGIBLE
    (weight, first, second), (_, mean, variance, _) = by_rung[:, used], ladder[:, used]
    move, shares = variance * first / weight, weight / weight.sum()
    spread = np.sqrt(np.maximum(variance + variance**2 * second / weight - move**2, 1e-300))
    centre, typical = mean + move - loc, math.exp(shares @ np.log(variance))
    beyond = ndtr((centre - limit) / spread) + ndtr((-centre - limit) / spread)
    if screened:  # there the moments are noisy, and a wide rung is kept only for a wild value
        beyond[variance > 2 * limit**2] = 1
    matched = by_rung[0] @ ladder[1] + by_rung[1] @ (ladder[2] - typical)
    return float(shares @ beyond), float(shares @ mean), typical, float(matched)


class _KalmanRun(NamedTuple):
    """The smoothed laws under Gaussian noises, the filtered variances of `_probes`, and the rows
    at which a state was still diffuse."""

    laws: list[RowLaw]
    filtered: FloatArray
    unknown: Flags


def _probes(system: LinearSystem, t: int) -> FloatArray:
    """The outputs, and then the states."""
    return np.concatenate([at(system.outputs, t), np.eye(len(system.mean))])


def _kalman(
    system: LinearSystem, effort: Effort, values: FloatArray, drifts: FloatArray | None
) -> _KalmanRun:
    run, rows = BackwardPass(system, effort, values, drifts), []
    for t, row, adjoint in run.walk(lambda *_: None, smoothing=True):
        law, probes = _smoothed_law(row, adjoint, at(system.outputs, t)), _probes(system, t)
        rows.append((law, variances_along(probes, row.mixture.cov[0]), row.unknown.any()))
    laws, filtered, unknown = zip(*reversed(rows), strict=True)
    return _KalmanRun(list(laws), np.array(filtered), np.array(unknown))


def _diffuse_limit(system: LinearSystem, last: RowLaw) -> LinearSystem | None:
    """A vast first variance cancels the smoother's digits. Its limit, a diffuse start, does not."""
    first, final = np.diag(system.cov), np.diag(last.cov)
    if not (wide := (first > _VAST_START * final) & (final > 0)).any():
        return None
    unknown = np.hstack([system.unknown, np.eye(len(first))[:, wide]])
    return replace(system, cov=system.cov * np.outer(~wide, ~wide), unknown=unknown)


def _forgets_start(system: LinearSystem, limit: Estimates) -> bool:
    """Whether the data tell so much more than the wide variances that their limit may stand in."""
    first, wide = np.diag(system.cov), np.diag(system.cov != limit.end.system.cov)
    forgotten = (np.diag(limit.laws[0].cov) < 1e-4 * first)[wide].all()
    return bool(forgotten and not limit.end.unresolved.size)


def _mend_gaussian(laws: list[RowLaw], limit: list[RowLaw], system: LinearSystem) -> None:
    """Replace only what a very wide start has spoilt, since the rest is exact."""
    if (np.diag(system.cov) > _SPOILT_MEANS * np.diag(limit[0].cov)).any():
        laws[:] = limit
    for t, (own, (_, cov, marginal)) in enumerate(zip(laws, limit, strict=True)):
        ours, theirs = (variances_along(_probes(system, t), one) for one in (own.cov, cov))
        if not np.allclose(ours, theirs, rtol=1e-3, atol=0):
            means = (at(system.outputs, t) @ own.mean)[None]
            laws[t] = RowLaw(own.mean, cov, marginal._replace(means=means))


def _deviations(cov: FloatArray) -> FloatArray:
    return np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))


def _widened(own: RowLaw, kalman: RowLaw, outputs: FloatArray) -> RowLaw:
    """The stand-ins' law, made as wide as the adjoint's in each direction, within a limit."""
    deviations = _deviations(kalman.cov)
    sizes, axes = np.linalg.eigh(kalman.cov / np.outer(deviations, deviations))
    roots, axes = np.sqrt(sizes[sizes > 1e-10]), axes[:, sizes > 1e-10]
    whiten = axes / roots / deviations[:, None]
    ratios, turn = np.linalg.eigh(whiten.T @ own.cov @ whiten)
    directions = (deviations[:, None] * axes * roots) @ turn
    cov = kalman.cov + (directions * (np.clip(ratios, 1, _MOST_WIDENING) - 1)) @ directions.T
    marginal = kalman.marginal._replace(variances=variances_along(outputs, cov)[None])
    return RowLaw(kalman.mean, cov, marginal)


def _blend(own: RowLaw, kalman: RowLaw, outputs: FloatArray, sound: Flags) -> RowLaw:
    """The stand-ins' law, with the adjoint's spread in the outputs and states that are sound."""
    (weights, means, variances), cov = own.marginal, own.cov
    columns, states = sound[: len(outputs)], np.flatnonzero(sound[len(outputs) :])
    if not sound.all():
        # Doubt of the noises' sizes only adds to a covariance, so what subtracts is dropped.
        block, cov = np.ix_(states, states), kalman.cov.copy()
        deviations = _deviations(own.cov)[states]
        units = np.outer(deviations, deviations)
        sizes, axes = np.linalg.eigh((own.cov - cov)[block] / units)
        cov[block] += (axes * np.maximum(sizes, 0)) @ axes.T * units
    means = kalman.marginal.means + columns * (means - outputs @ own.mean)
    variances = np.where(columns, variances, kalman.marginal.variances)
    return RowLaw(kalman.mean, cov, ScalarSums(weights, means, variances))


def _shock_variances(system: LinearSystem, cov: FloatArray) -> FloatArray:
    """For each shock, its own and that of the states along it; infinity for each sensor."""
    directions = system.selection[0].T
    along = variances_along(directions, cov) / np.maximum((directions**2).sum(axis=1) ** 2, 1e-300)
    own = system.usual_variances[: system.shocks]
    return np.append(own + np.abs(along), np.full(system.design.shape[1], np.inf))


def _mend_mixture(
    laws: list[RowLaw],
    noises: SmoothedNoises,
    fixing: Flags,
    system: LinearSystem,
    effort: Effort,
    values: FloatArray,
    drifts: FloatArray | None,
) -> None:
    """Take the stand-ins' means, and their variances where the adjoint's fail.

    Those are second derivatives, and fail most in the first rows of several states, where
    components that are wide in different directions were merged. With many states, or an outlier
    among those rows, so do the scores. `fixing` marks each row that fixed a diffuse state.
    """
    n = len(system.mean)
    early = np.cumsum(~np.isnan(values).all(axis=1)) <= (2 * n if n > 1 else -1)
    usual = system.usual_variances[system.shocks :]
    sizes = (early | fixing)[:, None] * noises.variances[:, system.shocks :]
    unmatched = early & (n > FEW_STATES or (sizes[early] > _WILD_NOISE * usual).any())
    centres = np.where(unmatched[:, None], noises.centres, noises.matched)
    system = replace(system, stand_ins=np.stack([centres, noises.variances], axis=2))
    # A vast outlier there would cancel the digits too. Its limit is a missing value.
    spoilt = (vast := sizes > _VAST_NOISE * usual).any()
    data = effort, np.where(vast, np.nan, values), drifts
    run = _kalman(system, *data)
    # So would a vast shock, but the covariances are the same once it is merely large.
    limits = _VAST_NOISE * _shock_variances(system, laws[-1].cov)
    if (noises.variances[early] > limits).any():
        capped = np.where(early[:, None], np.minimum(noises.variances, limits), noises.variances)
        other = _kalman(replace(system, stand_ins=np.stack([centres, capped], axis=2)), *data)
        for t, ((mean, _, marginal), law) in enumerate(zip(run.laws, other.laws, strict=True)):
            run.laws[t] = RowLaw(mean, law.cov, law.marginal._replace(means=marginal.means))
    heavy = [not law.gaussian for law in system.laws[: system.shocks]]
    for t, (own, kalman) in enumerate(zip(laws, run.laws, strict=True)):
        if vast[t].any() or (spoilt and run.unknown[t]):
            laws[t] = kalman
            continue
        if early[t]:
            laws[t] = _widened(own, kalman, at(system.outputs, t))
            continue
        probes = _probes(system, t)
        variances = variances_along(probes, kalman.cov)
        # What a heavy-tailed shock moves may have two peaks, which only the adjoint can show.
        jumps = (probes @ at(system.selection, max(t - 1, 0)))[:, heavy].any(axis=1)
        sound = jumps | (variances >= _MOSTLY_HINDSIGHT * run.filtered[t])
        sound &= variances_along(probes, own.cov) >= _TOO_NARROW * variances
        laws[t] = _blend(own, kalman, at(system.outputs, t), sound)


def run_smoother(
    system: LinearSystem,
    effort: Effort,
    values: FloatArray,
    drifts: FloatArray | None,
    limits: Sequence[float],
    earlier: Estimates | None = None,
) -> Estimates:
    """Each row's law given all rows, and whether each heavy-tailed noise passed its limit.

    An `earlier` pass guides the merging. Its findings stand where `effort.by_row` keeps fewer
    components than it did, and then so do its log densities.
    """
    hindsight = earlier.hindsight if earlier else None
    run = BackwardPass(system, effort, values, drifts, hindsight, blind=earlier is None)
    tables = np.zeros((4, len(values), len(system.laws)))
    kept, fixing = np.zeros((2, len(values)), dtype=bool)
    laws: list[RowLaw] = []
    if earlier and effort.by_row is not None:
        kept = effort.by_row < earlier.end.effort.components
        tables[:, kept] = np.array(earlier.noises)[:, kept]
        run.logliks = earlier.logliks

    def on_noise(t: int, noise: int, by_rung: FloatArray) -> None:
        if not (kept[t] or (law := system.laws[noise]).gaussian):
            ladder = run.end.ladders[noise]
            screened = (t, noise) in run.end.screened
            tables[:, t, noise] = _smoothed_noise(ladder, by_rung, law.loc, limits[noise], screened)

    for t, row, adjoint in run.walk(on_noise, smoothing=True):
        outputs = at(system.outputs, t)
        fixing[t] = any(isinstance(step, DiffuseUpdate) for step in row.steps)
        laws.append(
            earlier.laws[t] if earlier and kept[t] else _smoothed_law(row, adjoint, outputs)
        )
    laws, noises = laws[::-1], SmoothedNoises(*tables)
    gaussian = all(law.gaussian for law in system.laws)
    if limit := _diffuse_limit(system, laws[-1]):
        found = run_smoother(limit, effort, values, drifts, limits, earlier)
        if _forgets_start(system, found):
            if not gaussian:
                return replace(found, logliks=run.logliks, end=run.end)
            _mend_gaussian(laws, found.laws, system)
    if not gaussian:
        _mend_mixture(laws, noises, fixing, system, effort, values, drifts)
    states = np.eye(len(system.mean))[None]
    flags = _never_known(run.end, system.outputs), _never_known(run.end, states)
    return Estimates(run.logliks, laws, *flags, noises, run.end, run.hindsight)
