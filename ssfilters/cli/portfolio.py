"""`ssfilters portfolio`: its flags, and their meaning."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from ssfilters.cli import series_options as shared
from ssfilters.cli.options import (
    INPUT_FILE,
    Command,
    FiniteRange,
    clock_options,
    option,
    output_options,
    reading_options,
    take_reading_options,
)
from ssfilters.cli.terminal import progress_bar, running, say

_HELD, _FIT = "The portfolio", "The fit"
_MANY_ASSETS = 16  # from here on, more processes repay the seconds that they take to start


@click.command(cls=Command, short_help="The risk of many assets together, and its sources.")
@click.argument("files", metavar="[FILE]...", type=INPUT_FILE, nargs=-1)
@option(
    _HELD,
    "--weights",
    metavar="LIST|FILE",
    help="Weights or amounts, as A=0.6,B=0.4 or in a table. [default: equal]",
)
@option(
    _HELD,
    "--value",
    type=FiniteRange(0, min_open=True),
    metavar="MONEY",
    help="The portfolio's value, to give the risk in money.",
)
@option(_HELD, "--short", is_flag=True, help="Reverse every weight.")
@option("Input", "--returns", is_flag=True, help="The files hold returns.")
@option(
    "Input",
    "--unit",
    type=click.Choice(["percent", "fraction"]),
    help="The unit of those returns, for the risk in money. [default: judged by their size]",
)
@option("Input", "--prices", is_flag=True, help="They hold prices, even if they look like returns.")
@option(
    "Input",
    "--differences",
    is_flag=True,
    help="Use price differences; the weights are then quantities.",
)
@option("Input", "--no-ranges", is_flag=True, help="Leave out the files' highs and lows.")
@clock_options
@shared.ahead_options(click.IntRange(1, 1000))
@option(
    shared.AHEAD,
    "--stress",
    metavar="LIST",
    help="Also give the loss if assets move so at the next step, as A=-10,B=-5 in percent.",
)
@option(
    shared.AHEAD,
    "--paths",
    type=click.IntRange(1, 2**22),
    metavar="N",
    help="How many paths to simulate. [default: fewer for many assets or steps]",
)
@shared.saving_options
@option(
    _FIT,
    "--jobs",
    type=int,
    metavar="N",
    help=f"The number of processes; -1 uses every core. [default: -1 from {_MANY_ASSETS} assets]",
)
@option(_FIT, "--cluster", metavar="ADDRESS", help="Use the Dask scheduler at this address.")
@output_options
@option("Output", "--no-pictures", is_flag=True, help="Write only the tables.")
@reading_options
def portfolio(files: tuple[Path, ...], **flags: Any) -> None:
    """Fit the assets in the files together, and give a portfolio's risk and where it comes from.

    Give one wide file, one long file, or a file for each asset. Without FILE, the command uses six
    currencies from the European Central Bank's reference rates.

    \b
      ssfilters portfolio prices.csv --weights SPY=0.6,TLT=0.4 --value 1e6
      ssfilters portfolio SPY.csv TLT.csv GLD.csv --weights holdings.csv --save model.json
      ssfilters portfolio prices.csv --model model.json --stress SPY=-10
    """
    reading = take_reading_options(flags)
    _refuse_idle_flags(files, flags, list(reading))
    with running(quiet=flags["quiet"]):
        from ssfilters.cli.reports import check_folder, deliver_files
        from ssfilters.cli.reports import portfolio as report
        from ssfilters.cli.series_run import announce

        check_folder(flags["out"])
        if flags["save"]:
            check_folder(flags["save"].parent)
        model, about = report.saved_model(flags)
        if model is None:
            held = report.read(files, flags, None, reading)
        else:
            held = report.read_for_saved(files, flags, model, about, reading)
        # Said first, so that a wrong column is seen before the wait and not after it.
        click.echo(held.describe(), err=flags["as_json"])
        moves, fit = report.stress_moves(flags, held), None
        if model is None:
            count = held.returns.shape[1]
            jobs = (-1 if count >= _MANY_ASSETS else 1) if flags["jobs"] is None else flags["jobs"]
            with progress_bar("Fitting", count, quiet=flags["quiet"], unit="asset") as advance:
                fit = report.fitted(held, jobs=jobs, cluster=flags["cluster"], progress=advance)
            model, about = fit.model, report.origin(held, flags, reading.get("timezone"))
        else:
            held = report.with_doubts_of(model, about, held, flags, reading.get("timezone"))
        if not flags["quiet"]:
            say("Forecasting...")
        record, text, contents = report.report_portfolio(files, held, model, fit, moves, flags)
        paths = deliver_files(flags["out"], contents)
        if flags["save"]:
            flags["save"].parent.mkdir(parents=True, exist_ok=True)
            model._save(flags["save"], **about)
            paths.append(flags["save"])
        announce(record, text, paths, as_json=flags["as_json"])


def _refuse_idle_flags(files: tuple[Path, ...], flags: dict[str, Any], reading: list[str]) -> None:
    if not files:
        others = [name for name in reading if name not in ("start", "end", "calendar")]
        shared.refuse([*others, "returns", "prices", "differences", "no_ranges"], "needs a FILE")
    if flags["returns"]:
        shared.refuse(["prices", "differences"], "contradicts --returns")
    else:
        shared.refuse(["unit"], "needs --returns")
    if flags["differences"]:
        shared.refuse(["value"], "contradicts --differences, whose risk is in money already")
    if flags["saved"]:
        shared.refuse(
            ["no_ranges", "jobs", "cluster"], "belongs to a fit, and --model skips the fit"
        )
    if flags["cluster"]:
        shared.refuse(["jobs"], "contradicts --cluster, whose workers do the work")
