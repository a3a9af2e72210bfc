"""The course of a command on returns: read, report on one series or on many, and write."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click
import pandas as pd

from ssfilters._core.notes import Note, codes
from ssfilters._core.storage import read_record
from ssfilters.cli.reports import check_folder, csv_bytes, deliver_files, json_text, safe_name
from ssfilters.cli.reports.overview import overview_row, overview_text
from ssfilters.cli.reports.saved import about, read_on_saved_clock
from ssfilters.cli.reports.series import FITTING, Report, Request, data_warnings, reading_warnings
from ssfilters.cli.reports.text import remarks_on, wrapped
from ssfilters.cli.terminal import INTERRUPTED, progress_bar, say
from ssfilters.parallel import Failure, parallel_map
from ssfilters.reading import (
    ReadError,
    Reading,
    ReadOptions,
    read_all_returns,
    read_returns,
    weekly_yen,
)
from ssfilters.reading.options import SeveralSeriesError
from ssfilters.volatility import RationalSV, ScaledSV, load_model

SOME_SERIES_FAILED = 3

Asked = TypeVar("Asked", bound=Request)

_CREDIT = "Data: derived from the euro reference rates of the European Central Bank."
_LONG_SERIES = 30_000


def request_of(kind: type[Asked], file: Path | None, flags: dict[str, Any], **more: Any) -> Asked:
    """A request whose fields are the flags of the same names, and `more`."""
    named = {one.name: flags[one.name] for one in fields(kind) if one.name in flags}
    percent = not (flags["returns"] or flags["differences"])
    return kind(**named | more, percent=percent, credit="" if file else _CREDIT)


def saved_model(flags: dict[str, Any]) -> RationalSV | ScaledSV | None:
    """The model of `--model`. The flags gain its `about`, and any need for price differences."""
    if flags["saved"] is None:
        return None
    model, origin = load_model(flags["saved"]), read_record(flags["saved"]).get("about")
    if not isinstance(model, RationalSV | ScaledSV):
        raise ValueError(f"{flags['saved']} holds a {type(model).__name__}, not a volatility model")
    flags["about"] = origin if isinstance(origin, dict) else {}
    differences = flags["about"].get("differences")
    if flags["differences"] and differences is False:
        raise click.UsageError("--differences contradicts --model, which is of log returns")
    flags["differences"] |= differences is True and not flags["returns"]
    return model


def run_series(
    file: Path | None,
    options: ReadOptions,
    flags: dict[str, Any],
    report: Callable[..., Report],
    *,
    regressors: Sequence[str] = (),
    warm_up: Callable[[], object],
) -> None:
    """Carry out a command whose `report` takes a reading and, for one series, a `Stage`."""
    check_folder(flags["out"])
    if flags.get("save"):
        check_folder(flags["save"].parent)
    # Only commands with a --no-ranges use the highs and lows.
    report = partial(_with_doubts, report, not (flags.get("no_ranges", True) or flags.get("plain")))
    how: dict[str, Any] = {
        "holds": "returns" if flags["returns"] else "prices" if flags["prices"] else None,
        "differences": flags["differences"],
        "regressors": regressors,
    }
    if file is None:
        reading = weekly_yen(start=options.get("start"), end=options.get("end"))
        _one_series(reading, "weekly_yen", report, flags)
    elif flags["all_columns"]:
        readings = read_all_returns(file, **how, **options)
        if flags["cluster"] is None:
            warm_up()  # compiles once and aloud, and not in silence in every worker
        _many_series(readings, safe_name(file.stem), report, flags)
    else:
        try:
            reading, doubts = read_on_saved_clock(
                lambda given: read_returns(file, **how, **given), options, flags.get("about", {})
            )
        except SeveralSeriesError as error:
            error.message += ", or take them all with --all-columns"
            raise
        if _learnt_in_utc(flags) and "local-time" in codes(reading.notes):
            reading = read_returns(file, **how, **options | {"timezone": "UTC"})
        column = f"_{safe_name(reading.column)}" if "column" in options else ""
        report = partial(report, more=doubts)
        _one_series(reading, safe_name(file.stem) + column, report, flags, options.get("timezone"))


def _learnt_in_utc(flags: dict[str, Any]) -> bool:
    """Whether the model is from a release that turned a file's offsets into UTC."""
    return "source" in flags.get("about", ()) and "timezone" not in flags["about"]


def _with_doubts(
    make: Callable[..., Report],
    ranges: bool,
    reading: Reading,
    *stage: Any,
    more: Sequence[Note] = (),
) -> Report:
    """The report, with the reader's doubts and any `DataWarning` among its warnings."""
    with data_warnings() as raised:
        report = make(reading, *stage)
    found = reading_warnings(reading, ranges=ranges and report.record.get("uses_ranges", True))
    doubts = [one for one in (*raised, *found, *more) if one not in report.record["warnings"]]
    return replace(
        report,
        record=report.record | {"warnings": [*report.record["warnings"], *doubts]},
        text="\n\n".join([report.text, *(wrapped(f"Warning: {one}") for one in doubts)]),
    )


@contextmanager
def shown_stage(
    name: str, steps: int | None, *, quiet: bool
) -> Iterator[Callable[..., object] | None]:
    """A `Stage` on the terminal."""
    if steps is not None or name == FITTING:
        unit = " likelihoods" if name == FITTING else "step"
        with progress_bar(name, steps, quiet=quiet, unit=unit) as advance:
            yield advance
        return
    if not quiet:
        say(f"{name}...")
    yield None


def _one_series(
    reading: Reading,
    stem: str,
    make: Callable[..., Report],
    flags: dict[str, Any],
    timezone: str | None = None,
) -> None:
    # Said first, so that a wrong column is seen before the wait and not after it.
    click.echo(reading.describe(warnings=False), err=flags["as_json"])
    exact = flags.get("method", "quadrature") != "quadrature"
    if reading.count > _LONG_SERIES and exact and not flags["quiet"]:
        say("On so long a series, --method quadrature gives the same figures much sooner.")
    report = make(reading, partial(shown_stage, quiet=flags["quiet"]))
    paths = deliver_files(flags["out"], {f"{stem}_{end}": one for end, one in report.files.items()})
    if flags.get("save") and report.model:
        flags["save"].parent.mkdir(parents=True, exist_ok=True)
        # A model that is only saved again still belongs to its first file.
        origin = flags["about"] if flags.get("saved") else about(reading, flags, timezone)
        report.model._save(flags["save"], **origin)
        paths.append(flags["save"])
    announce(report.record, report.text, paths, as_json=flags["as_json"])


def announce(record: dict[str, Any], text: str, paths: list[Path], *, as_json: bool) -> None:
    """Print a result and the files that were written, and exit as Ctrl-C asks if it cut the run."""
    if as_json:
        for remark in remarks_on(record):
            say(remark)
        click.echo(json_text(record | {"files": paths}))
    else:
        click.echo(f"\n{text}\n\nWrote " + "\n      ".join(map(str, paths)))
    if record.get("interrupted"):
        raise click.exceptions.Exit(INTERRUPTED)


def _many_series(
    readings: dict[str, Reading | ReadError],
    stem: str,
    make: Callable[..., Report],
    flags: dict[str, Any],
) -> None:
    readable = {name: one for name, one in readings.items() if isinstance(one, Reading)}
    errors = {name: one.message for name, one in readings.items() if isinstance(one, ReadError)}
    with progress_bar("Series", len(readable), quiet=flags["quiet"], unit="series") as advance:
        outcomes = parallel_map(
            make, readable.values(), jobs=flags["jobs"], cluster=flags["cluster"], progress=advance
        )

    out: Path = flags["out"]
    reports, records, files, taken = {}, {}, dict[str, bytes](), list[str]()
    for name, report in zip(readable, outcomes, strict=True):
        taken.append(safe_name(name, taken))
        if isinstance(report, Failure):
            errors[name] = str(report)
            continue
        own = {f"{stem}_{taken[-1]}_{end}": content for end, content in report.files.items()}
        reports[name], records[name] = report, report.record | {"files": [out / one for one in own]}
        files |= own
    if not reports:
        raise click.ClickException(f"every series failed\n{overview_text(reports, errors)}")

    rows = [{"series": name, **overview_row(report)} for name, report in reports.items()]
    rows += [{"series": name, "error": message} for name, message in errors.items()]
    overview = pd.DataFrame(rows, dtype=object)
    if not errors:
        overview["error"] = ""
    overview = overview.join(pd.DataFrame([one.appended for one in reports.values()], dtype=object))
    summary = f"{stem}_summary.csv"
    deliver_files(out, files | {summary: csv_bytes(overview, index=False)})
    if flags["as_json"]:
        click.echo(json_text({"series": records, "errors": errors, "summary": out / summary}))
    else:
        wrote = f"Wrote {out / summary} and {len(files)} more files beside it"
        click.echo(f"{overview_text(reports, errors)}\n\n{wrote}")
    if errors:
        say(f"{len(errors)} of {len(readings)} series failed: {', '.join(errors)}")
        raise click.exceptions.Exit(SOME_SERIES_FAILED)
