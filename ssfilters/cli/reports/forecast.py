"""All that `ssfilters forecast` computes for one series, as a record, a summary and files."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from ssfilters._core.notes import Note, codes
from ssfilters._core.text import figure
from ssfilters.cli.reports import series, text
from ssfilters.cli.reports.ahead import steps_ahead
from ssfilters.cli.reports.formats import csv_bytes
from ssfilters.cli.reports.saved import RUN_IN, mismatches
from ssfilters.cli.reports.series import FITTING, Report, Request, Stage, unwatched
from ssfilters.errors import DataWarning
from ssfilters.many import fit_quietly
from ssfilters.reading import Reading
from ssfilters.volatility import ScaledSV, VolatilityFit, fit_volatility
from ssfilters.volatility.models.base import VolatilityModel
from ssfilters.volatility.paths import Forecast
from ssfilters.volatility.plots import plot_outlook
from ssfilters.volatility.terms.regressor import Regressor

_ADVICE = {
    "look_ahead": "--regressor, in place of --scheduled, takes each value from the row before.",
    "zeros": series.ZEROS_ADVICE,
}


@dataclass(frozen=True, kw_only=True)
class CompanionRequest(Request):
    """A request that may take more columns than the price."""

    no_ranges: bool
    regressor: Sequence[str]

    def companions(self, reading: Reading) -> dict[str, Any]:
        """The ranges and regressors, as keyword arguments."""
        given: dict[str, Any] = {"regressors": reading.regressors}
        given |= {} if self.no_ranges else {"high_low": reading.high_low}
        return {name: one for name, one in given.items() if one is not None}

    def lagged(self, reading: Reading) -> list[str]:
        """The file's names for the columns of `--regressor`, which were read first."""
        names = [] if reading.regressors is None else list(map(str, reading.regressors))
        return names[: len(self.regressor)]


@dataclass(frozen=True, kw_only=True)
class ForecastRequest(CompanionRequest):
    """With no `model`, the recommended one is fitted; `about` is what its file says of it."""

    model: VolatilityModel | None
    method: str
    tol: float | Literal["default"] | None
    level: float
    horizon: int
    risk: Sequence[float]
    paths: int | None
    parameter_uncertainty: bool
    short: bool
    timezone: str | None
    about: Mapping[str, Any] = field(default_factory=dict)


def compile_kernels() -> None:
    """Do a tiny job of the same kind, so that Numba compiles or loads what the real one needs."""
    y = ScaledSV(0.98, 0.1, 1.0).simulate(100, rng=0).y
    fit_quietly(fit_volatility, y).forecast()


def _needed(model: VolatilityModel, reading: Reading, request: ForecastRequest) -> dict[str, Any]:
    inputs = {} if reading.regressors is None else {"regressors": reading.regressors}
    if "high_low" not in model.parts.scale.needs:
        return inputs
    if "realized" in model.parts.scale.needs:
        raise ValueError(
            "this --model was fitted in Python to realized variances, which only Python can give "
            "it; fit another with --daily"
        )
    if reading.high_low is None and request.about.get("daily"):
        raise ValueError(
            "this --model was fitted with --daily, so give it intraday bars and --daily"
        )
    if reading.high_low is None:
        raise ValueError(
            f"the model was fitted with highs and lows, and {reading.source} has none for the "
            f"column {reading.column!r}; fit another with --no-ranges"
        )
    return inputs | {"high_low": reading.high_low}


def _look_ahead(
    model: VolatilityModel,
    fit: VolatilityFit[Any] | None,
    y: pd.Series[float],
    reading: Reading,
    request: ForecastRequest,
) -> Forecast:
    terms = [term for term in model.parts.scale.terms if isinstance(term, Regressor)]
    steps = steps_ahead(reading, request.horizon, [term.name for term in terms if not term.lagged])
    asked = {name: getattr(request, name) for name in ("level", "risk", "paths", "short")}
    asked["times"], inputs = steps.dates, _needed(model, reading, request)
    try:
        if fit and request.parameter_uncertainty:
            asked |= {"parameter_uncertainty": True, "regressors_ahead": steps.scheduled or None}
            ahead = fit.forecast(request.horizon, **asked)
        else:
            if steps.scheduled:
                inputs["regressors"] = {
                    name: np.append(column, steps.scheduled.get(name, []))
                    for name, column in inputs["regressors"].items()
                }
            ahead = model.forecast(y, request.horizon, **asked, **inputs)
        ahead.total_value_at_risk  # noqa: B018 (simulates now, under this stage's name)
    except MemoryError:
        if request.paths is None:
            raise
        raise ValueError(f"--paths {request.paths} needs more memory than there is") from None
    except ValueError as error:
        if str(error).startswith("paths"):
            raise ValueError(f"--{error}") from None
        raise
    return replace(ahead, notes=(*ahead.notes, *steps.notes))


def _saved_model_doubts(
    model: VolatilityModel, reading: Reading, request: ForecastRequest
) -> list[Note]:
    notes = mismatches(request.about, model.parts.scale.needs, reading, request.timezone)
    if (count := len(reading.values)) < RUN_IN:
        words = (
            f"The model starts afresh on these {count} returns, and remembers about {RUN_IN}: "
            "give it the earlier ones too."
        )
        notes.append(Note("short-run-in", words))
    return notes


def report_forecast(
    reading: Reading, stage: Stage = unwatched, *, request: ForecastRequest
) -> Report:
    """Fit if need be, filter, and look ahead."""
    (y, advice), fit, model = series.returns_of(reading, request), None, request.model
    if model is None:
        with stage(FITTING, None) as advance:
            options = request.companions(reading) | {"lagged": request.lagged(reading)}
            fit = fit_quietly(fit_volatility, y, progress=advance, **options)
        model = fit.model
        advice += [one for code, one in _ADVICE.items() if code in codes(fit.notes)]
    inputs = _needed(model, reading, request)
    advice += reading.high_low_notes if "high_low" in inputs else ()
    history = series.filtered(
        model, y, request.method, stage, tol=request.tol, level=request.level, **inputs
    )
    with stage("Forecasting", None), warnings.catch_warnings(action="ignore", category=DataWarning):
        ahead = _look_ahead(model, fit, y, reading, request)
        limits = model.value_at_risk(y, ahead.risk, short=request.short, **inputs)

    record = series.filter_record(reading, model, fit, history)
    record["warnings"] += ahead.notes
    if not fit:
        doubts = _saved_model_doubts(model, reading, request)
        record["warnings"] += [one for one in doubts if not codes([one]) & codes(ahead.notes)]
    record |= {
        "model": type(model).__name__,
        "uses_ranges": "high_low" in inputs,
        "description": fit.describe() if fit else [],
        "risks": list(request.risk),
        "short": request.short,
        **series.forecast_record(ahead),
        "advice": advice,
    }
    for step, date in zip(record["forecast"], record["forecast_dates"] or (), strict=False):
        step["date"] = date
    if y.count() > 1:
        record["coverage"] = series.coverage_record(-y if request.short else y, limits, ahead.risk)
    tables = {
        "forecast": ahead.to_frame(dates=True),
        "history": history.to_frame().assign(value_at_risk=limits),
    }
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    caption = f"{model._title()}{', using highs and lows' * record['uses_ranges']}."
    figures = {"forecast": partial(plot_outlook, history, ahead)}
    files |= series.pictures(figures, caption, record, request, stage)
    last = record["forecast"][-1]
    row = {"latest_volatility": record["latest"]["volatility"]}
    row |= series.next_step_columns(record)
    row |= {name: last[name] for name in ("total_value_at_risk", "total_expected_shortfall")}
    headings = ("vol. now", "next vol.", "VaR", "ES", "total VaR", "total ES")
    even = all("times" not in term.needs for term in model.parts.scale.terms)
    return Report(
        record=record,
        text=_summary(record, reading, y, fit, ahead, request, even),
        files=files,
        row=row | {"uses_ranges": record["uses_ranges"]},
        line=dict(zip(headings, map(figure, row.values()), strict=True)),
        model=model,
    )


def _summary(
    record: text.Record,
    reading: Reading,
    y: pd.Series[float],
    fit: VolatilityFit[Any] | None,
    ahead: Forecast,
    request: ForecastRequest,
    even: bool,
) -> str:
    """What matters most comes last, where it is not scrolled away.

    Only where the rows are `even`, with no calendar in the model, does one stand for a year.
    """
    if fit:
        paragraphs = [
            replace(fit, notes=()).summary(),
            "\n".join(map(text.wrapped, record["description"])),
        ]
    else:
        uses = ", with highs and lows" * record["uses_ranges"]
        paragraphs = [f"The saved {record['model']}, on {record['n']:,} returns{uses}"]
    paragraphs.append(text.filter_text(record))
    paragraphs += [text.coverage_text(record)] if "coverage" in record else []
    per_year = series.returns_per_year(y) if request.percent and even else None
    paragraphs.append(text.volatility_text(record, request.percent, per_year))
    paragraphs.append(text.forecast_text(record, ahead.risk))
    paragraphs += [
        text.forecast_text(record, one.risk, f"_{one.risk:g}") for one in ahead.other_risks
    ]
    paragraphs[-1] += f"\n{text.losses_legend(record)}"
    if reading.last_price is not None:
        paragraphs.append(_price_text(reading.last_price, ahead, request.percent))
    return "\n\n".join([*paragraphs, *map(text.wrapped, text.remarks_on(record))])


def _price_text(price: float, ahead: Forecast, percent: bool) -> str:
    """The last total value at risk as a price, and as a share of today's."""
    move = float(np.asarray(ahead.total_value_at_risk)[-1]) * (1 if ahead.short else -1)
    with np.errstate(over="ignore"):
        limit = price * np.exp(move / 100) if percent else price + move
    when = "the next step" if len(ahead) == 1 else f"{len(ahead)} steps"
    sentence = (
        f"From {price:,.6g}, the price has a {100 * ahead.risk:g}% chance of being "
        f"{'above' if ahead.short else 'below'} {limit:,.5g} after {when}."
    )
    if not percent:
        return sentence
    change = f"{'rise' if move > 0 else 'fall'} of {figure(100 * abs(limit / price - 1))}%"
    return f"{sentence}\nThat is a {change}; the figures above are log returns, in percent."
