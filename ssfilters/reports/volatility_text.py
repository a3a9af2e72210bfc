"""The summaries that `ssfilters volatility` prints, made from the records that `--json` prints."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

Record = Mapping[str, Any]

_FORECAST_STEPS_SHOWN = (1, 2, 3, 5, 10, 20)


def summary_text(
    record: Record, fit_summary: str | None, *, percent: bool, per_year: float | None
) -> str:
    """The fit, the filter, the volatility, and any forecast and coverage test, as paragraphs."""
    given = ", ".join(f"{name} = {value:g}" for name, value in record["params"].items())
    paragraphs = [
        fit_summary or f"Given parameters {given}; {record['n']:,} returns",
        _filter_text(record),
        _volatility_text(record, percent, per_year),
    ]
    if "forecast" in record:
        paragraphs.append(_forecast_text(record))
    if "coverage" in record:
        paragraphs.append(_coverage_text(record))
    paragraphs += [textwrap.fill(f"Warning: {warning}", 88) for warning in record["warnings"]]
    return "\n\n".join(paragraphs)


def _table(rows: Sequence[Sequence[str]]) -> str:
    """Rows in columns: the first aligned left, the others right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "   ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows
    )


def _figure(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:#.4g}".rstrip(".")


def _band(entry: Record) -> str:
    return f"{_figure(entry['lower'])} to {_figure(entry['upper'])}"


def _filter_text(record: Record) -> str:
    text = f"Filtered by the {record['method']} method: log-likelihood {record['loglik']:.3f}"
    if truncation := record.get("truncation"):
        text += (
            f"\nMedian order {truncation['median_order']:g}; "
            f"largest relative error of a truncation {truncation['max_error']:.2g}"
        )
    return text


def _volatility_text(record: Record, percent: bool, per_year: float | None) -> str:
    def row(label: str, volatility: float, band: str) -> list[str]:
        yearly = [f"{_figure(volatility * math.sqrt(per_year))}"] if per_year else []
        return [label, _figure(volatility), band, *yearly]

    title = "Volatility, in percent" if percent else "Volatility, in the returns' unit"
    rows = [
        [title, "per step", f"{100 * record['level']:g}% band", *(["per year"] * bool(per_year))]
    ]
    for name in ("latest", "peak"):
        entry = record[name]
        label = f"  {name:<6}  {entry['date'] or ''}"
        rows.append(row(label, entry["volatility"], _band(entry)))
    return _table([*rows, row("  median", record["median_volatility"], "")])


def _forecast_text(record: Record) -> str:
    band, risk = f"{100 * record['level']:g}% band", f"{100 * record['risk']:g}%"
    rows = [["Steps ahead", "volatility", band, f"{risk} value at risk", "expected shortfall"]]
    for step, entry in enumerate(record["forecast"], 1):
        if step in (*_FORECAST_STEPS_SHOWN, len(record["forecast"])):
            losses = map(_figure, (entry["value_at_risk"], entry["expected_shortfall"]))
            rows.append([f"  {step}", _figure(entry["volatility"]), _band(entry), *losses])
    return _table(rows)


def _coverage_text(record: Record) -> str:
    test = record["coverage"]
    return (
        f"Losses beyond the {100 * record['risk']:g}% value at risk, in sample: "
        f"{test['exceedances']}, against {test['expected']:.1f} expected\n"
        f"p-values: {test['p_value']:.2g} for their number, "
        f"{test['independence_p_value']:.2g} for their independence, "
        f"{test['conditional_p_value']:.2g} for both"
    )


def overview_row(record: Record) -> dict[str, Any]:
    """One series' line in the table of many."""
    errors = record.get("std_errors", {})
    return {
        "n": record["n"],
        "first": record["input"]["first"],
        "last": record["input"]["last"],
        **record["params"],
        **{f"{name}_std_error": error for name, error in errors.items()},
        "noise_df": record["model"]["noise_df"],
        "loglik": record["loglik"],
        "latest_volatility": record["latest"]["volatility"],
        "warnings": " ".join(record["warnings"]),
    }


def overview_text(records: Mapping[str, Record], errors: Mapping[str, str]) -> str:
    """A line for each series, then what was noted of any, then why the others failed."""
    rows = [
        ["", "returns", "from", "to", "a", "sigma", "psi", "log-lik.", "latest vol.", "skipped"]
    ]
    notes: dict[str, list[str]] = {}
    for name, record in records.items():
        read = record["input"]
        rows.append(
            [
                name,
                f"{record['n']:,}",
                *((read[end] or "-")[:10] for end in ("first", "last")),
                *(_figure(record["params"][key]) for key in ("a", "sigma", "psi")),
                f"{record['loglik']:.2f}",
                _figure(record["latest"]["volatility"]),
                f"{sum(read['skipped'].values()):,}",
            ]
        )
        for note in read["notes"]:
            notes.setdefault(f"Note{{}}: {note}", []).append(name)
        for warning in record["warnings"]:
            notes.setdefault(f"Warning{{}}: {warning}", []).append(name)
    remarks = [
        text.replace("{}", "" if len(names) == len(records) else f" ({', '.join(names)})", 1)
        for text, names in sorted(notes.items())
    ]
    failures = [f"Failed ({name}): {message}" for name, message in errors.items()]
    paragraphs = [_table(rows) if records else "", "\n".join(remarks), "\n".join(failures)]
    return "\n\n".join(filter(None, paragraphs))
