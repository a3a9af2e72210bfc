"""A series as a level, a slope, seasons and a regression, through outliers and shifts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ratdens.internals import FloatArray, Seed
from ssfilters._core.checks import check_count
from ssfilters._core.notes import Note
from ssfilters._core.storage import write_record
from ssfilters.vector import fitting, inference, rows
from ssfilters.vector.gaussian_sum.noises import NoiseLaw
from ssfilters.vector.gaussian_sum.passes import run_loglik
from ssfilters.vector.gaussian_sum.system import FEW_STATES, Effort
from ssfilters.vector.inference import MAX_HORIZON, Problem
from ssfilters.vector.model import (
    FORMAT,
    WILD,
    VectorSimulation,
    blank,
    known_params,
    simulate_problem,
)
from ssfilters.vector.online import Arrival, OnlineVector
from ssfilters.vector.results import VectorForecast
from ssfilters.vector.structural.components import Composition, Season, as_seasons
from ssfilters.vector.structural.regressors import Regressors
from ssfilters.vector.structural.results import StructuralFit, StructuralResult

# The priors were chosen on the tuning series of benchmarks/vector/forecasts.py.
# log(df - 1) is normal, with these median degrees of freedom and this deviation.
_USUAL_DF, _DF_SPREAD = {"noise_df": 6.0, "level_df": 2.5}, 1.4
# A small scale s has the prior s ** this, which keeps it from 0 (Chung and others, 2013).
_SCALE_POWER = 0.3
_TIED_SHARE = 0.5
_WILD_END = 7.0  # a log density this far below the usual one is about a row in a thousand
_WILD_CHANGE = 8.0  # times the typical one; it is left out of the first guess of the coefficients


@dataclass(frozen=True, eq=False, repr=False)
class Structural:
    """The model that `fit_structural` estimates. Immutable.

        y[t] = level[t] + season[t] + regressors[t] @ coefficients + noise
        level[t+1] = level[t] + slope[t] + shock

    The noise and the level's shock are Student's t. The slope and the seasons drift by Gaussian
    shocks. The methods are those of `VectorLinear`, with `regressors` for `inputs`: pandas rows
    are matched to y's by label, and others by position. They default to those of the fit.
    """

    _structure: Composition
    _params: dict[str, float]
    _components: int | None = None  # if the fit found that it needs more than is usual

    def __post_init__(self) -> None:
        self._laws(self._params)

    @property
    def params(self) -> dict[str, float]:
        """The scale of the noise and of each shock, and the two degrees of freedom."""
        return dict(self._params)

    def with_params(self, params: Mapping[str, float], /) -> Structural:
        """The same model with other values of some of `params`."""
        return replace(self, _params=self._params | known_params(params, self._params))

    def _laws(self, params: Mapping[str, float]) -> tuple[NoiseLaw, ...]:
        return tuple(
            NoiseLaw(0.0, params[f"{name}_scale"], params.get(f"{name}_df", math.inf))
            for name in (*self._structure.shocks, "noise")
        )

    def _size(self, components: int | None) -> int | None:
        return self._components if components is None else components

    def _problem(self, y: Any, regressors: Any, ahead: int = 0) -> Problem:
        table, structure = _one_series(y), self._structure
        steps = rows.step_numbers(table.index, len(table.values))
        values = rows.spread_out(table.values, steps, math.nan, ahead)
        columns = structure.regressors.at_steps(regressors, table, steps, ahead)
        laws = self._laws(self._params)
        # To count, a value must be wild for its own law, and not small beside the other's.
        level, noise = laws[0].deviation, laws[-1].deviation
        events = [("", math.inf)] * len(laws)
        events[0] = "shift_probability", max(WILD * level, noise)
        events[-1] = "outlier_probability", max(WILD * noise, level)
        system, known = structure.system(laws, columns), np.zeros_like(values)
        return Problem(system, table, steps, values, known, None, structure.outputs, tuple(events))

    def filter(
        self,
        y: ArrayLike,
        *,
        regressors: ArrayLike | None = None,
        components: int | None = None,
        level: float = 0.9,
        check: bool = True,
    ) -> StructuralResult:
        """Each component at each row, given the rows up to it."""
        problem, components = self._problem(y, regressors), self._size(components)
        return inference.estimate(problem, StructuralResult, components, level, check, smooth=False)

    def smooth(
        self,
        y: ArrayLike,
        *,
        regressors: ArrayLike | None = None,
        components: int | None = None,
        level: float = 0.9,
        check: bool = True,
    ) -> StructuralResult:
        """Each component given all the rows, and the probabilities of outliers and shifts."""
        problem, components = self._problem(y, regressors), self._size(components)
        return inference.estimate(problem, StructuralResult, components, level, check, smooth=True)

    def forecast(
        self,
        y: ArrayLike,
        horizon: int = 1,
        *,
        regressors: ArrayLike | None = None,
        components: int | None = None,
        level: float = 0.9,
        check: bool = True,
    ) -> VectorForecast:
        """The next `horizon` observations. The regressors must go on for as many rows past y."""
        problem = self._problem(y, regressors, check_count("horizon", horizon, most=MAX_HORIZON))
        return inference.predict(problem, self._size(components), level, check)

    def simulate(
        self, n: int, rng: Seed = None, *, regressors: ArrayLike | None = None
    ) -> VectorSimulation:
        """Draw n rows, from states that all start at 0. So regressors have no effect."""
        if regressors is None and self._structure.regressors.names:
            regressors = np.zeros((n, len(self._structure.regressors.names)))
        problem = self._problem(blank(n, 1), regressors)
        system = replace(problem.system, cov=0 * problem.system.cov)
        return simulate_problem(replace(problem, system=system), rng)

    def _arrive(self, t: int, regressors: Any) -> Arrival:
        design, _ = self._structure.readings(self._structure.regressors.one_row(regressors))
        return Arrival(design[0])

    def online(self, *, components: int | None = None, check: bool = True) -> OnlineVector:
        """A filter that takes one row at a time, by `update(y)` or `update(y, regressors)`."""
        structure = self._structure
        system = structure.system(self._laws(self._params), structure.regressors.origin[None])
        return OnlineVector(system, self._arrive, self._size(components), check)

    def fit(self, y: ArrayLike, *, regressors: ArrayLike | None = None) -> StructuralFit:
        """`fit_structural` with this model's components."""
        table, structure = _one_series(y), self._structure
        if regressors is None and structure.regressors.names:
            regressors = structure.regressors.for_series(table)
        return _fit(y, structure.slope, structure.seasons, regressors)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model, with the regressors of its fit, as JSON that `load_model` reads."""
        record = self._structure.to_record() | {
            "params": self._params,
            "components": self._components,
        }
        write_record(path, FORMAT, "Structural", record)

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Structural:
        params = {str(name): float(value) for name, value in record["params"].items()}
        return cls(Composition.from_record(record), params, record["components"])

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.5g}" for name, value in self._params.items())
        return f"<Structural: {self._structure.describe()}; {values}>"


def _one_series(y: Any) -> rows.LabelledRows:
    table = rows.as_table(y, "observation")
    if table.values.shape[1] != 1:
        raise ValueError(f"y must be one series, got shape {table.values.shape}")
    return table


def fit_structural(
    y: ArrayLike,
    *,
    slope: bool = False,
    season: Any = None,
    regressors: ArrayLike | None = None,
) -> StructuralFit:
    """Split a series into a level and other components, and find its outliers and shifts.

    It estimates the scales and the tails of a `Structural` model, under weak priors that keep the
    scales from 0 and the degrees of freedom finite. The series' units do not matter.

    Args:
        y: The series; NaN is a missing value, as is a date that a pandas index skips.
        slope: Whether the level has a slope, which drifts.
        season: A period in rows, or several. The shortest, if whole and at most 60, has an effect
            for each of its rows. Any other is a sum of up to 6 harmonics; a mapping such as
            `{365.25: 3}` gives their number.
        regressors: A column for each, with no constant. Rows past y's serve later forecasts.

    Raises:
        ValueError: The series is too short for its components, the regressors are collinear with
            each other or with those, or the dates are uneven.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=60)
        >>> y[15] += 12
        >>> y[40:] += 8
        >>> fit_structural(y).events["kind"].to_dict()
        {15: 'outlier', 40: 'shift'}
    """
    if not isinstance(slope, bool | np.bool_):
        raise ValueError(f"slope must be True or False, got {slope!r}")
    return _fit(y, bool(slope), as_seasons(season), regressors)


def _fit(y: Any, slope: bool, seasons: tuple[Season, ...], regressors: Any) -> StructuralFit:
    table = _one_series(y)
    steps = rows.step_numbers(table.index, len(table.values))
    values = rows.spread_out(table.values[:, 0], steps, math.nan)
    present = ~np.isnan(values)
    if (count := int(present.sum())) < 2:
        raise ValueError(f"the series has {count} observations, too few to fit")
    held = Regressors.of(regressors, table)
    # A wild value must not widen the first states' priors until they cost the filter its digits.
    widest = 10 * float(np.ptp(np.nanquantile(values, [0.1, 0.9]))) or math.inf
    structure = Composition(slope, seasons, held, min(float(np.nanstd(values)), widest))
    columns = held.at_steps(regressors, table, steps, 0)
    structure.check_identified(columns, present)

    unit = _typical_noise(structure, values, columns)
    shares = {"noise": 0.6, "level": 0.2, "slope": 0.01}
    start = {}
    for name in dict.fromkeys(("noise", *structure.shocks)):
        start[f"{name}_scale"] = unit * (shares.get(name) or 0.05 / structure.shocks.count(name))
        if name in ("noise", "level"):
            start[f"{name}_df"] = 4.0
    starts = [start, start | {"noise_scale": 0.2 * unit, "level_scale": 0.6 * unit}]
    starts.append(start | {"level_scale": 0.02 * unit, "level_df": 1.5})

    def prior(name: str, value: float) -> float:
        if name.endswith("_df"):
            return -((math.log((value - 1) / (_USUAL_DF[name] - 1)) / _DF_SPREAD) ** 2) / 2
        # The second term stops a scale that ties in the data would drive to 0.
        small = start[name] * 0.5
        return _SCALE_POWER * math.log(value / (value + small)) - (1e-3 * small / value) ** 2

    model = Structural(structure, start)
    # Four components move the estimates by less than half a standard error. Ten halve that, where
    # they are cheap.
    cheap = structure.states <= (30 if len(values) < 600 else FEW_STATES)
    problem = model._problem(y, regressors)
    effort = Effort.of(10 if cheap else 4, problem.system)
    found = fitting.search(problem, model._laws, starts, effort, prior)
    model = model.with_params(found.params)
    problem = model._problem(y, regressors)
    if size := _components_needed(problem):
        found = fitting.refine(problem, model._laws, found, Effort.of(size, problem.system), prior)
        model = Structural(structure, found.params, size)
        problem = model._problem(y, regressors)
    filtered = inference.estimate(
        problem, StructuralResult, model._components, 0.9, False, smooth=False, quiet=True
    )
    found = replace(found, notes=(*found.notes, *_data_notes(problem, filtered)))
    return fitting.conclude(
        StructuralFit,
        found,
        filtered,
        model=model,
        n=count,
        method="penalized maximum likelihood",
        _smooth=partial(
            inference.estimate, problem, StructuralResult, model._components, 0.9, True, smooth=True
        ),
        _description=structure.describe(),
        _coefficients=structure.coefficients(filtered.mean[-1], filtered.cov[-1]),
    )


def _data_notes(problem: Problem, filtered: StructuralResult) -> list[Note]:
    """What the observations leave in doubt, whatever the estimates."""
    notes, seen = [], np.flatnonzero(~np.isnan(problem.table.values[:, 0]))
    if (tied := float(np.mean(np.diff(problem.table.values[seen, 0]) == 0))) > _TIED_SHARE:
        text = (
            f"{tied:.0%} of the observations repeat the one before. The model takes them as "
            "continuous, so its scales shrink and every change looks wild."
        )
        notes.append(Note("tied-values", text))
    logliks = np.asarray(filtered.loglik_steps)[seen]
    if logliks[-1] < np.median(logliks[len(seen) // 2 :]) - _WILD_END:
        where = problem.where(int(problem.steps[seen[-1]]))
        text = (
            f"The last observation, at {where}, is wild. Only later rows can tell an outlier from "
            "a shift, so the last level and the forecasts rest on a guess."
        )
        notes.append(Note("wild-last-row", text))
    return notes


def _components_needed(problem: Problem) -> int | None:
    """The size of a far larger mixture, if it is affordable and finds what the usual one missed."""
    system = problem.system
    usual = inference.choose_effort(system, None)
    larger = usual.larger(system, len(problem.values))
    if larger.components <= 2 * usual.components:
        return None
    before, after = (run_loglik(system, one, problem.values, None) for one in (usual, larger))
    missed = abs(after - before) > inference.loglik_tolerance(len(problem.steps))
    return larger.components if missed else None


def _typical_noise(structure: Composition, values: FloatArray, columns: FloatArray) -> float:
    """The size of a change from row to row that the season and the regressors do not explain."""
    lag, rest = round(structure.seasons[0].period) if structure.seasons else 0, values
    if columns.shape[1]:
        changes = np.diff(np.column_stack([values, columns / structure.regressors.scales]), axis=0)
        changes = changes[np.isfinite(changes).all(axis=1)]
        sizes = np.abs(changes[:, 0] - np.median(changes[:, 0]))
        changes = changes[sizes <= _WILD_CHANGE * (fitting.typical_change(values) or math.inf)]
        effects = np.linalg.lstsq(changes[:, 1:], changes[:, 0])[0]
        rest = values - columns / structure.regressors.scales @ effects
    units = [fitting.typical_change(rest)]
    if lag:
        units.append(fitting.typical_change(rest[lag:] - rest[:-lag]) / math.sqrt(2))
    if not min(units) > 1e-12 * np.nanmax(np.abs(values)):
        raise ValueError(
            "the series has no noise: it is constant, a straight line, or exactly its season and "
            "regressors, so no scale can be fitted"
        )
    return min(units)
