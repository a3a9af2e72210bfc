"""From the last return to a `Forecast`.

With no observed scale, each later return is the filter's prediction through missing ones. With
one, only the next return is, since the later scales depend on the returns between. Whatever is
left, and every total of several returns, comes from simulated paths.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ratdens.internals import FloatArray, Seed
from ssfilters._core.checks import check_count, check_probability
from ssfilters._core.notes import Note
from ssfilters._core.series import labelled, warn_of_data
from ssfilters.smc.weights import fixed_seed
from ssfilters.volatility.filters.doubts import beyond_approximation, doubts
from ssfilters.volatility.filters.prediction import RISK_TOL, PredictiveLaws, check_risk
from ssfilters.volatility.filters.quadrature.chain import Chain
from ssfilters.volatility.filters.quadrature.densities import GridDensity, VolatilityQuantiles
from ssfilters.volatility.filters.quadrature.filter import BAND_TOL
from ssfilters.volatility.filters.quadrature.returns import LowerTail
from ssfilters.volatility.parts import Parts
from ssfilters.volatility.paths import Forecast
from ssfilters.volatility.risk.memory import check_paths_fit
from ssfilters.volatility.risk.scenarios import Scenarios, Today
from ssfilters.volatility.rows import Rows
from ssfilters.volatility.terms.echo import QuarterlyEcho
from ssfilters.volatility.terms.regressor import Regressor

MAX_HORIZON = 100_000
MAX_PATHS = 2**22
_WORKING_FLOATS = 90  # measured on a model with ranges
_STEPS_BEFORE_DRIFT = 20  # up to here, most real series' forecasts hardly show it
_SPREADS = ("volatility", "lower", "upper", "abs_return")


def today(run: PredictiveLaws) -> Today:
    """Where paths start, from a run that goes at least one step past its rows."""
    chain, first = run.grids.fine, len(run.rows)
    masses = chain.predicted(slice(first, first + 1))[0]
    return Today(run.parts, run.tracker, GridDensity(chain.grid, masses))


def rows_ahead(
    parts: Parts, rows: Rows, horizon: int, times: Any = None, calendar: str | None = None
) -> tuple[Rows, list[Note]]:
    """The rows to come, and what had to be assumed of them."""
    ahead, notes = rows.ahead(horizon, times, calendar), []
    if "times" in parts.scale.needs and ahead.times is None:
        raise ValueError("the model needs the times ahead, and one timestamp gives no calendar")
    for term in parts.scale.terms:
        if isinstance(term, Regressor) and (text := _assumed(term, ahead.regressors[term.name])):
            notes.append(Note("regressor_ahead", f"The regressor {term.name!r} {text}."))
    law = parts.scale.range_law
    if law and not law.coefficients and horizon > _STEPS_BEFORE_DRIFT:
        text = (
            "This model was saved by an earlier release, whose simulated ranges drift: beyond "
            f"{_STEPS_BEFORE_DRIFT} steps its risk may be far too high. Fit it again."
        )
        notes.append(Note("drifting-ranges", text))
    return ahead, notes


def _assumed(term: Regressor, column: FloatArray) -> str | None:
    """What the reader must know of a regressor whose values ahead are these."""
    if not np.isnan(column[:-1] if term.lagged else column).any() or (term.lagged and term.law):
        return None
    if term.form == "event":
        return f"is not given for every step ahead; {term.centre:g} stood in"
    if term.law:
        return (
            "is not given for every step ahead; its latest value stood in for the first, and its "
            "fitted law for any later ones"
        )
    return (
        "is not given for every step ahead; its latest value stood in, so the risk of distant "
        "steps may be far off. A new fit gives it a law of its own"
    )


def floats_per_path(parts: Parts, horizon: int) -> int:
    """About how many numbers each simulated path holds at once."""
    memories = [term.memory for term in parts.scale.terms if isinstance(term, QuarterlyEcho)]
    return _WORKING_FLOATS + sum(min(horizon, rows) for rows in memories)


def _by_quadrature(
    run: PredictiveLaws, ahead: Rows, level: float, risks: Sequence[float], short: bool
) -> tuple[FloatArray, FloatArray]:
    """The `_SPREADS` by step, and the two losses as (risk, loss, step), as far as the run goes."""
    parts, first = run.parts, len(run.rows)

    def compute(chain: Chain) -> FloatArray:
        quantiles = VolatilityQuantiles(chain.grid, parts.spec.volatility)
        band = np.hstack([quantiles.band(chain.predicted(t), level) for t in chain.blocks(first)])
        tails = [LowerTail(chain, risk, short) for risk in risks]
        return np.vstack([band, *([tail.quantiles(first), tail.means(first)] for tail in tails)])

    tols = np.array([BAND_TOL] * 2 + [RISK_TOL] * 2 * len(risks))[:, None]
    scale, tracker = run.tracker.enter(ahead[:1])
    figures = scale * run.grids.confirm("the forecast", compute, tols)
    volatility = scale * run.grids.fine.expected_volatility[first:]
    spreads = np.vstack([volatility, figures[:2], volatility * parts.spec.mean_abs_noise])
    return spreads, ((1 if short else -1) * parts.entered_mean(tracker) - figures[2:]).reshape(
        len(risks), 2, -1
    )


def _totals(scenarios: Scenarios, losses: FloatArray, which: int, exact_first: bool) -> FloatArray:
    totals = np.zeros((4, losses.shape[-1]))
    if len(scenarios.ahead) > 1 or not exact_first:
        totals[:] = scenarios.totals[which]
    totals[:2, 0] = losses[which, :, 0]
    totals[2:, 0] = 0.0 if exact_first else scenarios.singles[which, 2:, 0]
    # A simulated mean is finite even where the model's is not.
    totals[1::2, np.cumsum(np.isinf(losses[which, 1])) > 0] = np.inf
    return totals


def forecast(
    parts: Parts,
    rows: Rows,
    horizon: int,
    *,
    level: float,
    risk: float | Sequence[float],
    paths: int | None,
    rng: Seed,
    short: bool = False,
    times: Any = None,
    calendar: str | None = None,
    draws: Sequence[Parts] = (),
) -> Forecast:
    """The forecast of one model, or of the mixture of `draws` of its parameters."""
    check_probability("level", level)
    risks = list(dict.fromkeys(np.atleast_1d(risk).tolist()))
    if not risks:
        raise ValueError("the list of risks is empty")
    for one in risks:
        check_risk(one)
    if paths is not None:
        check_count("paths", paths, 1, MAX_PATHS)
        check_paths_fit(paths, floats_per_path(parts, horizon))
    ahead, notes = rows_ahead(parts, rows, horizon, times, calendar)
    exact_steps = 1 if parts.scale.terms else horizon
    run = PredictiveLaws(parts, rows, exact_steps)
    spreads, losses = _by_quadrature(run, ahead, level, risks, short)

    kept = 0 if draws else exact_steps
    starts = [today(PredictiveLaws(draw, rows, 1, BAND_TOL)) for draw in draws] or [today(run)]
    simulated_level = level if kept < horizon else None
    scenarios = Scenarios(starts, ahead, risks, simulated_level, paths, fixed_seed(rng), short)
    if kept < horizon:
        spreads = np.hstack([spreads[:, :kept], scenarios.spreads[:, kept:]])
        losses = np.dstack([losses[..., :kept], scenarios.singles[:, :2, kept:]])
    spreads[1:3] = parts.scale.band(spreads[1:3], level)

    history = run.scale * run.grids.fine.volatility[: len(rows)]
    steps, dates = step_labels(rows, ahead)
    shared = {name: labelled(one, steps, name) for name, one in zip(_SPREADS, spreads, strict=True)}
    first, *others = (
        Forecast(
            level=level,
            risk=one,
            short=short,
            history=rows.labelled(history, "volatility"),
            value_at_risk=labelled(losses[k, 0], steps, "value_at_risk"),
            expected_shortfall=labelled(losses[k, 1], steps, "expected_shortfall"),
            totals=partial(_totals, scenarios, losses, k, not draws),
            dates=dates,
            **shared,
        )
        for k, one in enumerate(risks)
    )
    notes += doubts(parts, rows, run.scale, history)
    notes += beyond_approximation(parts, rows, history, run.loglik_steps)
    for note in notes:
        warn_of_data(note)
    return replace(first, other_risks=tuple(others), notes=tuple(notes))


def step_labels(rows: Rows, ahead: Rows) -> tuple[Any, Any]:
    """The index of the steps and their dates, where the returns had an index and dates."""
    if rows.index is None:
        return None, None
    import pandas as pd

    steps = pd.RangeIndex(1, len(ahead) + 1, name="horizon")
    return steps, None if ahead.index is None else ahead.index.rename("date")
