"""Filtering, smoothing and forecasting of any model's problem, each with a second opinion."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ratdens.internals import FloatArray, IntArray, one_blas_thread
from ssfilters._core.checks import check_count, check_probability
from ssfilters._core.notes import Note, codes
from ssfilters.errors import ConvergenceWarning, FilterError
from ssfilters.vector.gaussian_sum.passes import (
    Estimates,
    Flags,
    ScalarSums,
    run_filter,
)
from ssfilters.vector.gaussian_sum.recursion import SumFilter
from ssfilters.vector.gaussian_sum.smoother import run_smoother
from ssfilters.vector.gaussian_sum.system import FEW_STATES, Effort, LinearSystem, variances_along
from ssfilters.vector.results import VectorForecast, VectorResult
from ssfilters.vector.rows import LabelledRows, gap_notes, label

Kind = TypeVar("Kind", bound=VectorResult)

MAX_HORIZON = 10_000
LOST_ROWS = 10  # successive measurements, all far to one side of the estimate
# What a larger mixture may change in silence: the log-likelihood for each row, and a mean in units
# of its standard deviation.
_LOGLIK_TOLERANCE, _MEAN_TOLERANCE = 0.005, 0.25
_VISIBLE = 0.05  # a move of a signal, in deviations of its sensor's noise
_LADDER_TOLERANCE = 0.1
_NEAR_ROWS = 50  # on each side of an unsettled row; four times the states, if that is more
_WIDEST_START = 1e13  # times the variance that a row adds
_VAST, _REPEATS = 100.0, 3  # deviations of a sensor's noise, and how many such residuals
_MOST_COMPARED = 100
_BEYOND_REACH = 1e6  # deviations of a sensor's noise
_FAR_START = 1e4  # deviations; the first rows' variances lose its square in digits
_MOST_AMPLIFICATION = 1e5  # its square is the share of a covariance's digits that are lost


@dataclass(frozen=True)
class Problem:
    """A model, laid out over the steps of a series.

    Attributes:
        table: The observations as given.
        steps: The step at which each of its rows falls.
        values: The measurements at every step, less `known`.
        known: What known inputs add to the measurements.
        drifts: What they add to the states on the way into each step, or None.
        names: Those of the system's outputs. The last are the sensors' signals.
        events: For each noise, the name of the probability that it is beyond its limit, and that.
    """

    system: LinearSystem
    table: LabelledRows
    steps: IntArray
    values: FloatArray
    known: FloatArray
    drifts: FloatArray | None
    names: tuple[str, ...]
    events: tuple[tuple[str, float], ...]

    def where(self, step: int) -> str:
        """The row at or after this step, by its label."""
        row = min(int(np.searchsorted(self.steps, step)), len(self.steps) - 1)
        return f"row {row}" if self.table.index is None else label(self.table.index[row])


def choose_effort(system: LinearSystem, components: int | None) -> Effort:
    """By default, fewer components as they grow dearer."""
    if components is None:
        n = len(system.mean)
        components = 24 if n <= FEW_STATES else 10 if n <= 30 else 6
    return Effort.of(check_count("components", components, most=1000), system)


def loglik_tolerance(rows: int) -> float:
    """The change in the log-likelihood of so many rows that is no cause for doubt."""
    return _LOGLIK_TOLERANCE * max(rows, 200)


def mean_tolerance(system: LinearSystem) -> float:
    """The same for a mean. Many states, a season's above all, are known closely but move more."""
    return _MEAN_TOLERANCE * (1 if len(system.mean) <= FEW_STATES else 2)


def is_gaussian(system: LinearSystem) -> bool:
    """Whether the Kalman filter is exact."""
    return all(law.gaussian for law in system.laws)


def warn(notes: Iterable[str], stacklevel: int = 5) -> None:
    """Issue the notes that cast doubt on the numbers, as one warning."""
    if doubts := [note for note in notes if "skipped-dates" not in codes([note])]:
        warnings.warn(" ".join(doubts), ConvergenceWarning, stacklevel=stacklevel)


def moved_note(what: str, components: int) -> Note:
    """Says what a mixture of so many components changed."""
    return Note(
        "mixture-too-small",
        f"The answer has not settled: a mixture of {components} components moves {what}. "
        "Raise `components`.",
    )


def lost_note(where: str) -> Note:
    """Says that the estimate has stayed far from the measurements."""
    return Note(
        "lost-track",
        f"From {where}, {LOST_ROWS} or more measurements in a row count as outliers on one side. "
        "If the state has jumped, its shocks need heavier tails.",
    )


def sides(system: LinearSystem, residuals: FloatArray, deviations: float = 5) -> FloatArray:
    """1 or -1 where a residual is far out in its sensor's tail, NaN if missing, and else 0."""
    laws = system.laws[system.shocks :]
    centres, far = np.transpose([(law.loc, deviations * law.deviation or math.inf) for law in laws])
    return np.asarray(np.sign(residuals - centres) * (np.abs(residuals - centres) > far))


def beyond_reach(system: LinearSystem, residuals: FloatArray) -> Flags:
    """Which residuals no shift, and no outlier in the first rows, could explain in our digits."""
    return np.asarray(np.abs(sides(system, residuals, _BEYOND_REACH)) == 1)


def reach_note(where: str) -> Note:
    """Says that several measurements are absurdly far from the estimate."""
    return Note(
        "beyond-reach",
        f"From {where}, several measurements lie over a million deviations from the estimate. A "
        "shift of that size, or such an outlier in the first rows, cannot be followed. Make any "
        "placeholder NaN.",
    )


def _start_too_wide(system: LinearSystem) -> bool:
    design, transition = system.design[0], system.transition[0]
    first = system.cov + transition @ system.cov @ transition.T
    noises = np.hstack([design @ system.selection[0], np.eye(len(design))])
    added = noises**2 @ system.usual_variances
    return bool(((variances_along(design, first) > _WIDEST_START * added) & (added > 0)).any())


def start_notes(end: SumFilter) -> list[Note]:
    """The doubts that do not depend on the measurements' values."""
    notes = []
    if end.amplification > _MOST_AMPLIFICATION:
        text = (
            "The first rows barely tell the states apart, so the diffuse start has lost most of "
            "its digits. Centre the columns of the design, or give a wide `initial_cov`."
        )
        notes.append(Note("ill-conditioned-start", text))
    if _start_too_wide(end.system):
        text = (
            "`initial_cov` is so wide beside the noises that the filter has lost most of its "
            "digits. Infinity on its diagonal gives an exact diffuse start."
        )
        notes.append(Note("ill-conditioned-start", text))
    error = max(law.ladder_error(end.effort.tol) for law in end.system.laws)
    if error > max(_LADDER_TOLERANCE, 3 * end.effort.tol):
        text = f"A sum of Gaussians matches one noise's density only to {error:.0%}."
        notes.append(Note("rough-noise", text))
    return notes


def _repeated_outlier(problem: Problem, residuals: FloatArray) -> int | None:
    """The first of several vast residuals of one size, as a season that was lost would leave."""
    system = problem.system
    for own, law in zip(residuals.T, system.laws[system.shocks :], strict=True):
        far = np.flatnonzero(np.abs(own) > _VAST * (law.deviation or math.inf))
        for row in far[: 0 if law.gaussian else _MOST_COMPARED]:
            gaps = np.abs(own[far] / own[row] - 1)
            # Among many vast values, some are alike by chance.
            if (gaps < 0.01).sum() >= max(_REPEATS, (gaps < 0.5).sum() / 2):
                return int(row)
    return None


def _doubts(problem: Problem, found: Estimates, unknown: Flags) -> list[Note]:
    notes = [*gap_notes(problem.table.index, problem.steps), *start_notes(found.end)]
    if unknown.any():
        names = ", ".join(np.array(problem.names)[unknown])
        text = (
            f"The data do not identify {names}: the diffuse start leaves a band without ends. "
            "Give an initial law, or drop a state."
        )
        notes.append(Note("unidentified-state", text))
    residuals = problem.values - found.moments[0][:, -problem.values.shape[1] :]
    far = np.flatnonzero(beyond_reach(problem.system, residuals).any(axis=1))
    if len(far) > 1:
        notes.append(reach_note(problem.where(far[0])))
    for side in sides(problem.system, residuals).T:
        present = np.flatnonzero(~np.isnan(side))
        totals = np.cumsum(np.append(0, side[present]))
        if (lost := np.abs(totals[LOST_ROWS:] - totals[:-LOST_ROWS]) == LOST_ROWS).any():
            return [*notes, lost_note(problem.where(present[np.argmax(lost)]))]
    if (step := _repeated_outlier(problem, residuals)) is not None:
        text = (
            f"From {problem.where(step)}, several vast outliers have the same size. If they are "
            "placeholders, make them NaN. If not, the filter has taken earlier wild values for "
            "the states: make those NaN."
        )
        notes.append(Note("repeated-outliers", text))
    return notes


def _moves(small: Estimates, large: Estimates) -> FloatArray:
    """How far a larger mixture moves each output at each row, in standard deviations."""
    (before, narrow), (after, wide) = small.moments, large.moments
    unit = np.maximum(narrow, wide) + 1e-9 * np.abs(after) + 1e-300
    return np.asarray(np.abs(after - before) / unit)


def _loglik_change(problem: Problem, small: Estimates, large: Estimates) -> str | None:
    gap = abs(math.fsum(large.logliks - small.logliks))
    moved = gap > loglik_tolerance(len(problem.steps))
    return f"the log-likelihood by {gap:.2g}" if moved else None


def _change(problem: Problem, small: Estimates, large: Estimates) -> str | None:
    """What the larger mixture moves by more than is allowed, if anything."""
    if change := _loglik_change(problem, small, large):
        return change
    moves = _moves(small, large)
    step, output = np.unravel_index(np.argmax(moves), moves.shape)
    if moves[step, output] <= mean_tolerance(problem.system):
        return None
    return (
        f"{problem.names[output]} at {problem.where(int(step))} by {moves[step, output]:.2g} "
        "of its standard deviation"
    )


def _filtered(problem: Problem, effort: Effort, check: bool) -> tuple[Estimates, list[Note]]:
    data = problem.values, problem.drifts
    found = run_filter(problem.system, effort, *data)
    notes = _doubts(problem, found, found.unknown[-1])
    if check and not is_gaussian(problem.system):
        larger = effort.larger(problem.system, len(problem.values))
        if change := _change(problem, found, run_filter(problem.system, larger, *data)):
            notes.append(moved_note(change, larger.components))
    return found, notes


def _unsettled(problem: Problem, first: Estimates, second: Estimates) -> Flags:
    """The rows that deserve a third pass. Few states can afford it for any visible move."""
    system = problem.system
    rows = (_moves(first, second) > mean_tolerance(system)).any(axis=1)
    if len(system.mean) <= FEW_STATES:
        signals = (second.moments[0] - first.moments[0])[:, -problem.values.shape[1] :]
        noises = np.array([law.deviation or math.inf for law in system.laws[system.shocks :]])
        rows |= ((np.abs(signals) > _VISIBLE * noises) & ~np.isnan(problem.values)).any(axis=1)
    return np.asarray(rows)


def _third_opinion(problem: Problem, first: Estimates, second: Estimates) -> Effort | None:
    """A yet larger mixture around the rows that have not settled, and the first one elsewhere.

    A long series nearly always has a few such rows, and they should not set the price of all.
    None if every row has settled.
    """
    system, effort = problem.system, second.end.effort
    if _loglik_change(problem, first, second):
        return effort.larger(system, len(problem.values))
    if not (unsettled := _unsettled(problem, first, second)).any():
        return None
    from scipy.ndimage import maximum_filter1d

    near = maximum_filter1d(unsettled, 2 * max(_NEAR_ROWS, 4 * len(system.mean)) + 1)
    if near.all():
        return effort.larger(system, len(near))
    larger = effort.larger(system, int(near.sum()))
    return larger._replace(by_row=np.where(near, larger.components, first.end.effort.components))


def _smoothed(problem: Problem, effort: Effort, check: bool) -> tuple[Estimates, list[Note]]:
    """Each larger pass merges with the hindsight of the one before, until the answer settles."""
    system, change = problem.system, None
    data = problem.values, problem.drifts, [limit for _, limit in problem.events]
    found = first = run_smoother(system, effort, *data)
    # A diffuse start may have any mean, and one far from the data costs the first bands' digits.
    move = system.unknown @ (system.unknown.T @ (first.laws[0].mean - system.mean))
    if (move**2 > _FAR_START**2 * np.abs(np.diag(first.laws[-1].cov))).any():
        system = replace(system, mean=system.mean + move)
        found = first = replace(run_smoother(system, effort, *data), logliks=first.logliks)
    if check and not is_gaussian(system):
        found = second = run_smoother(system, effort.larger(system, len(data[0])), *data, first)
        if third := _third_opinion(problem, first, second):
            found = run_smoother(system, third, *data, second)
            change = _change(problem, second, found) or _loglik_change(problem, first, found)
    notes = _doubts(problem, found, np.asarray(found.unknown.any(axis=0)))
    if change:
        notes.append(moved_note(change, found.end.effort.components))
    # Only the first pass's log densities are blind to later rows.
    return replace(found, logliks=first.logliks, hindsight=None), notes


@one_blas_thread()
def estimate(
    problem: Problem,
    kind: type[Kind],
    components: int | None,
    level: float,
    check: bool,
    *,
    smooth: bool,
    quiet: bool = False,
) -> Kind:
    """A result of this kind, from the smoother or the filter."""
    check_probability("level", level)
    effort = choose_effort(problem.system, components)
    found, notes = (_smoothed if smooth else _filtered)(problem, effort, check)
    if not np.isfinite(found.moments[0]).all():
        raise FilterError("the state has overflowed: is the transition explosive?")
    events = {}
    if found.noises is not None:
        starts = np.append(0, problem.steps[:-1] + 1)  # a shock in a gap counts at the next row
        calm = np.multiply.reduceat(1 - np.clip(found.noises.exceeded, 0, 1), starts)
        noises = zip(problem.events, problem.system.laws, calm.T, strict=True)
        events = {name: 1 - one for (name, _), law, one in noises if name and not law.gaussian}
    if not quiet:
        warn(notes)
    return kind.of(
        problem.table, problem.steps, problem.names, problem.known, found, events, level, notes
    )


@one_blas_thread()
def predict(problem: Problem, components: int | None, level: float, check: bool) -> VectorForecast:
    """The measurements at the steps after the table's last."""
    check_probability("level", level)
    effort, first = choose_effort(problem.system, components), int(problem.steps[-1]) + 1
    found, notes = _filtered(problem, effort, check)
    sensors = problem.values.shape[1]
    if found.unknown[first:, -sensors:].any():
        raise ValueError(
            "the data do not identify the states that the forecast depends on: give more rows, or "
            "an initial law"
        )
    laws: list[Sequence[ScalarSums]] = []
    for sensor in range(-sensors, 0):
        logw, shift, extra, _ = found.end.ladders[sensor][:, found.end.ladders[sensor][0] > -25]
        laws.append(
            [
                ScalarSums(
                    np.outer(weights, np.exp(logw)).ravel(),
                    (means[:, sensor, None] + shift + known[sensor]).reshape(-1, 1),
                    (variances[:, sensor, None] + extra).reshape(-1, 1),
                )
                for (_, _, (weights, means, variances)), known in zip(
                    found.laws[first:], problem.known[first:], strict=True
                )
            ]
        )
    states = np.array([law.mean for law in found.laws[first:]])
    warn(notes)
    return VectorForecast.of(problem.table, laws, states, level, notes)
