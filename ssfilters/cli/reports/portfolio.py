"""All that `ssfilters portfolio` computes, as a record, a summary and files."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssfilters._core.notes import Note
from ssfilters._core.storage import load_model, read_record
from ssfilters._core.text import figure, table
from ssfilters.cli.reports import saved, series, text
from ssfilters.cli.reports.ahead import steps_ahead
from ssfilters.cli.reports.folder import safe_name
from ssfilters.cli.reports.formats import csv_bytes, draw_pictures
from ssfilters.errors import ConvergenceWarning, DataWarning
from ssfilters.portfolio import PortfolioFit, PortfolioForecast, PortfolioModel, fit_portfolio
from ssfilters.portfolio.files.holdings import parse_list
from ssfilters.portfolio.files.read import PortfolioReading, read_portfolio
from ssfilters.portfolio.table import listed, named
from ssfilters.reading import Reading, ReadOptions
from ssfilters.volatility.paths import LOSSES

Flags = dict[str, Any]

_CREDIT = "Data: derived from the euro reference rates of the European Central Bank."
_SHOWN_ASSETS = 20
_UNITS = {"percent": "in percent", "fraction": "fractions", "price": "in the prices' unit"}
# A typical absolute return: few markets move less in percent, or more as a fraction.
_LEAST_PERCENT = 0.06


def saved_model(flags: Flags) -> tuple[PortfolioModel | None, dict[str, Any]]:
    """The model of `--model`, and what its file says of it."""
    if (path := flags["saved"]) is None:
        return None, {}
    model, about = load_model(path), read_record(path).get("about")
    if not isinstance(model, PortfolioModel):
        raise ValueError(f"{path} holds a {type(model).__name__}, not a portfolio's model")
    about = about if isinstance(about, dict) else {}
    if about.get("differences", flags["differences"]) != flags["differences"]:
        how = "with" if about["differences"] else "without"
        raise ValueError(f"the model was fitted {how} --differences, and must be used so")
    return model, about


def read(
    files: Sequence[Path], flags: Flags, model: PortfolioModel | None, options: ReadOptions
) -> PortfolioReading:
    """The files and the holdings; with a model, its assets and the ranges that it needs."""
    held = read_portfolio(
        files,
        flags["weights"],
        value=flags["value"],
        assets=model.assets if model else None,
        holds="returns" if flags["returns"] else "prices" if flags["prices"] else None,
        differences=flags["differences"],
        ranges=not flags["no_ranges"],
        **options,
    )
    return _with_ranges_of(model, held) if model else held


def read_for_saved(
    files: Sequence[Path],
    flags: Flags,
    model: PortfolioModel,
    about: Mapping[str, Any],
    options: ReadOptions,
) -> PortfolioReading:
    """The files on the model's clock, as its first asset shows that, and with any doubts."""
    name, tried = model.risky[0], list[PortfolioReading]()

    def first_asset(given: ReadOptions) -> Reading:
        tried.append(read(files, flags, model, given))
        return tried[-1].readings[name]

    remembered = about.get("assets", {}).get(name, {})
    chosen, doubts = saved.read_on_saved_clock(first_asset, options, remembered)
    held = next(one for one in tried if one.readings[name] is chosen)
    return replace(held, warnings=(*held.warnings, *doubts))


def origin(held: PortfolioReading, flags: Flags, timezone: str | None) -> dict[str, Any]:
    """What a saved model remembers of its files."""
    assets = {name: saved.about(one, flags, timezone) for name, one in held.readings.items()}
    return {"differences": flags["differences"], "unit": _unit(flags, held)[0], "assets": assets}


def with_doubts_of(
    model: PortfolioModel,
    about: Mapping[str, Any],
    held: PortfolioReading,
    flags: Flags,
    timezone: str | None,
) -> PortfolioReading:
    """The reading, with a warning wherever it is unlike the saved model's `origin`."""
    if (then := about.get("unit")) in _UNITS and then != (now := _unit(flags, held)[0]):
        raise ValueError(
            f"the model's returns were {_UNITS[then]}, and these are {_UNITS[now]}; fit another"
            + ", or correct that with --unit" * flags["returns"]
        )
    notes, assets = list(held.warnings), about.get("assets", {})
    for name, margin in model.margins.items():
        needs, reading = margin.parts.scale.needs, held.readings[name]
        remembered = assets.get(name, {})
        zone = timezone or saved.saved_zone(remembered)
        found = saved.mismatches(remembered, needs, reading, zone)
        notes += [named(name, one) for one in found]
    if (count := len(held.returns)) < saved.RUN_IN:
        words = f"The model starts afresh on these {count} rows: give it the earlier ones too."
        notes.append(Note("short-run-in", words))
    return replace(held, warnings=tuple(notes))


def _with_ranges_of(model: PortfolioModel, held: PortfolioReading) -> PortfolioReading:
    needed = [name for name, one in model.margins.items() if one.scale.range_law]
    given = pd.DataFrame() if held.high_low is None else held.high_low
    if absent := [name for name in needed if name not in given]:
        raise ValueError(
            f"the model was fitted with the highs and lows of {listed(absent)}, and the files have "
            "none; fit another with --no-ranges"
        )
    return replace(held, high_low=given[needed] if needed else None)


def fitted(held: PortfolioReading, **options: Any) -> PortfolioFit[PortfolioModel]:
    """A fit whose notes the report gives."""
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fit_portfolio(held.returns, high_low=held.high_low, **options)


def _unit(flags: Flags, held: PortfolioReading) -> tuple[str, list[Note]]:
    if not flags["returns"]:
        return "price" if flags["differences"] else "percent", []
    if flags["unit"]:
        return flags["unit"], []
    sizes = held.returns.abs().mean()
    small = sizes[sizes > 0] < _LEAST_PERCENT
    unit = "fraction" if small.mean() > 0.5 else "percent"
    words = f"By their size, the returns were taken to be in {unit}s; --unit says otherwise."
    needed = held.value is not None or "%" in (flags["stress"] or "")
    notes = [Note("return-unit", words.replace("percents", "percent"))] * needed
    if sizes.max() > 40 * sizes[held.returns.std() > 0].min():
        words = (
            f"The returns of {sizes.idxmax()} are over 40 times those of another asset. Check that "
            "all are in one unit."
        )
        notes.append(Note("mixed-units", words))
    return unit, notes


def stress_moves(flags: Flags, held: PortfolioReading) -> dict[str, float]:
    """The moves of `--stress`, in the returns' unit."""
    if flags["stress"] is None:
        return {}
    moves = parse_list(flags["stress"], "--stress").matched(held.aliases, "--stress")
    if moves.percent and flags["differences"]:
        raise ValueError("with --differences, --stress takes moves of the price, not percentages")
    if not (flags["returns"] or flags["differences"]) and min(moves.numbers) < -100:
        raise ValueError("--stress is in percent, and no price falls by more than 100")
    factor = 0.01 if moves.percent and _unit(flags, held)[0] == "fraction" else 1.0
    return {name: factor * move for name, move in zip(moves.names, moves.numbers, strict=True)}


def _fit_record(fit: PortfolioFit[PortfolioModel]) -> dict[str, Any]:
    names = ("loglik", "aic", "bic", "converged", "at_boundary")
    return {
        "std_errors": dict(fit.std_errors),
        "fit": {"estimator": fit.method} | {name: getattr(fit, name) for name in names},
        "description": fit.describe(),
    }


def report_portfolio(
    files: Sequence[Path],
    held: PortfolioReading,
    model: PortfolioModel,
    fit: PortfolioFit[PortfolioModel] | None,
    moves: Mapping[str, float],
    flags: Flags,
) -> tuple[dict[str, Any], str, dict[str, bytes]]:
    """The record, the summary, and each file's contents by its name."""
    held, (unit, notes) = _with_ranges_of(model, held), _unit(flags, held)
    y, first = held.returns, next(iter(held.readings.values()))
    steps = steps_ahead(replace(first, values=y.iloc[:, 0]), flags["horizon"])
    weights = -held.weights if flags["short"] else held.weights
    inputs: Flags = {"weights": weights, "high_low": held.high_low, "times": steps.dates}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        ahead = model.forecast(
            y, flags["horizon"], risk=flags["risk"], paths=flags["paths"], **inputs
        )
        history = ahead.recent_risk
        stress = model.stress(y, moves, **inputs) if moves else None
    doubts = [*held.warnings, *(fit.notes if fit else ()), *ahead.notes, *steps.notes, *notes]

    parts = ahead.contributions
    parts.insert(0, "weight", ahead.weights)
    parts["own_volatility"] = np.sqrt(np.diag(ahead.covariance))
    parts = parts.join(ahead.marginal_risk.add_prefix("marginal_")).rename_axis("asset")
    record: dict[str, Any] = {
        "assets": list(y.columns),
        "weights": ahead.weights.to_dict(),
        "value": held.value,
        "unit": unit,
        "short": flags["short"],
        "n": len(y),
        "params": dict(model.dependence.params),
        **(_fit_record(fit) if fit else {"description": []}),
        "level": ahead.level,
        "risks": flags["risk"],
        **series.forecast_record(ahead),
        "contributions": parts.to_dict("index"),
        "covariance": ahead.covariance.to_dict("index"),
        "correlation": ahead.correlation.to_dict("index"),
        "warnings": list(dict.fromkeys(doubts)),
        "advice": [],
        "input": {name: one.to_dict() for name, one in held.readings.items()},
    }
    if history["return"].count() > 1:
        limits = history["value_at_risk"]
        record["coverage"] = series.coverage_record(history["return"], limits, ahead.risk)
        record["coverage"]["rows"] = int(history["return"].count())
    if stress:
        names = ("loss", "lower", "upper", "direct_loss", "linear_loss")
        record["stress"] = {name: getattr(stress, name) for name in names}
        record["stress"] |= {"given": dict(moves), "assets": stress.assets.to_dict("index")}
    money = held.value and held.value / (100 if unit == "percent" else 1)
    if money:
        record["money"] = _in_money(ahead, money, record.get("stress"))

    tables = {"forecast": ahead.to_frame(dates=True), "contributions": parts, "history": history}
    tables |= {
        name: getattr(ahead, name).rename_axis("asset") for name in ("covariance", "correlation")
    }
    tables |= {"stress": stress.assets.rename_axis("asset")} if stress else {}
    stem = f"{safe_name(files[0].stem)}_portfolio" if len(files) == 1 else "portfolio"
    contents = {f"{stem}_{name}.csv": csv_bytes(one) for name, one in tables.items()}
    if not flags["no_pictures"]:
        drawn, failures = draw_pictures({stem: lambda: _picture(ahead, files, unit)})
        contents |= drawn
        record["warnings"] += failures
    return record, _summary(record, parts, money), contents


def _in_money(ahead: PortfolioForecast, money: float, stress: Any) -> dict[str, Any]:
    """The next step's losses, the whole horizon's totals, and each asset's part of the former."""
    frame = money * ahead.to_frame()
    losses = (name for name in map(str, frame) if name.startswith(LOSSES))
    amounts = {name: frame[name].iloc[-1 if name.startswith("total") else 0] for name in losses}
    amounts["contributions"] = (money * ahead.contributions).to_dict("index")
    return amounts | ({"stress_loss": money * stress["loss"]} if stress else {})


def _picture(ahead: PortfolioForecast, files: Sequence[Path], unit: str) -> Any:
    picture = ahead.plot(unit="%" * (unit == "percent"))
    title = listed((one.name for one in files), 4) if files else "currencies, in euros"
    picture.suptitle(f"Portfolio risk: {title[:90]}", fontweight="bold", parse_math=False)
    if not files:
        picture.supxlabel(_CREDIT, x=0.01, ha="left", fontsize=8, color="0.35")
    return picture


def _amount(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 100 or not number else figure(number)


def _sources_text(parts: pd.DataFrame, risk: float, money: float | None) -> str:
    ranked = parts.iloc[np.argsort(-parts["expected_shortfall"].abs().to_numpy(), kind="stable")]
    lines = [(str(name), row) for name, row in ranked.iloc[:_SHOWN_ASSETS].iterrows()]
    if len(rest := ranked.iloc[_SHOWN_ASSETS:]):
        lines.append(
            (
                f"{len(rest)} others",
                rest.drop(columns="own_volatility").sum().reindex(parts.columns),
            )
        )
    lines.append(
        ("portfolio", pd.Series({**parts.sum(), "own_volatility": parts["volatility"].sum()}))
    )
    whole = parts["expected_shortfall"].sum()
    headings = ["weight", "own vol.", f"{100 * risk:g}% VaR", "ES", "of the ES"]
    rows = [["The next step's risk", *headings, *["ES, money"] * bool(money)]]
    for name, row in lines:
        losses, shortfall = (
            [row["value_at_risk"], row["expected_shortfall"]],
            row["expected_shortfall"],
        )
        cells = [f"{row['weight']:.4g}", *map(figure, [row["own_volatility"], *losses])]
        cells += [f"{shortfall / whole:.0%}" if whole > 0 else "-"]
        rows.append([f"  {name}", *cells, *([_amount(money * shortfall)] if money else [])])
    return table(rows)


def _stress_text(stress: Mapping[str, Any], money: float | None, sign: str) -> str:
    def size(loss: float) -> str:
        return f"{figure(loss)}{sign}" + (f" ({_amount(money * loss)})" if money else "")

    given = ", ".join(f"{name} moves by {move:g}{sign}" for name, move in stress["given"].items())
    others = {k: one["move"] for k, one in stress["assets"].items() if k not in stress["given"]}
    largest = sorted(others, key=lambda name: -abs(others[name]))
    followers = listed((f"{name} {others[name]:+.3g}{sign}" for name in largest), 6)
    rest = (
        f" The expected moves of the rest: {followers}. If they stood still, the loss would be "
        f"{size(stress['direct_loss'])}, and if they kept to today's covariance, "
        f"{size(stress['linear_loss'])}."
    )
    return text.wrapped(
        f"Stress: if {given}, the expected loss is {size(stress['loss'])}, with a 90% band of "
        f"{figure(stress['lower'])} to {figure(stress['upper'])}{sign}." + rest * bool(others)
    )


def _money_text(record: Mapping[str, Any]) -> str:
    money, horizon = record["money"], len(record["forecast"])
    rows = [[f"In money, on {_amount(record['value'])}", "VaR", "ES"]]
    for k, risk in enumerate(record["risks"]):
        amounts = [_amount(money[name + f"_{risk:g}" * bool(k)]) for name in LOSSES]
        rows.append([f"  the next step, at {100 * risk:g}%", *amounts[:2]])
        rows += [[f"  {horizon} steps, at {100 * risk:g}%", *amounts[2:]]] * (horizon > 1)
    return table(rows)


def _summary(record: dict[str, Any], parts: pd.DataFrame, money: float | None) -> str:
    """What matters most comes last, where it is not scrolled away."""
    risks, sign = record["risks"], "%" * (record["unit"] == "percent")
    plain = record | {"short": False}  # the weights are reversed already
    paragraphs = ["\n".join(map(text.wrapped, record["description"])) or "The saved model"]
    if "coverage" in record:
        rows = f"In the last {record['coverage']['rows']:,} rows with every held asset:"
        paragraphs.append(f"{rows}\n{text.coverage_text(plain)}")
    paragraphs += [
        text.forecast_text(record, one, f"_{one:g}" * bool(k)) for k, one in enumerate(risks)
    ]
    unit = _UNITS[record["unit"]]
    paragraphs[-1] += f"\n{text.losses_legend(plain)}\n"
    paragraphs[-1] += f"The figures are {unit}. The weights are restored at every step."
    paragraphs.append(_sources_text(parts, risks[0], money))
    paragraphs += [_money_text(record)] if money else []
    paragraphs += [_stress_text(record["stress"], money, sign)] if "stress" in record else []
    return "\n\n".join([*paragraphs, *map(text.wrapped, text.remarks_on(record))])
