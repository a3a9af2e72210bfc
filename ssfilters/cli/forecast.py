"""`ssfilters forecast`: its flags, and their meaning."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import click

from ssfilters.cli import series_options as shared
from ssfilters.cli.options import Command, option, take_reading_options
from ssfilters.cli.terminal import running

_MOST_PATH_STEPS = 10**10  # hours of work


@click.command(cls=Command, short_help="The volatility now and the risk ahead, from prices.")
@shared.input_options
@shared.companion_options
@shared.short_option
@shared.ahead_options(shared.HORIZON)
@option(
    shared.AHEAD,
    "--parameter-uncertainty",
    is_flag=True,
    help="Simulate from the posterior of the parameters, which takes longer.",
)
@option(
    shared.AHEAD,
    "--paths",
    type=click.IntRange(1, 2**22),
    metavar="N",
    help="How many paths to simulate. [default: for an error of 0.4%; fewer beyond 32 steps]",
)
@option(
    shared.MODEL,
    "--method",
    type=click.Choice(["quadrature", "rational"]),
    default="quadrature",
    metavar="NAME",
    help="quadrature (the default), or rational for the exact densities.",
)
@shared.saving_options
@shared.accuracy_options
@shared.closing_options
def forecast(file: Path | None, **flags: Any) -> None:
    """Fit the recommended model to the prices in FILE, and forecast their volatility and risk.

    Highs, lows and timestamps are used where the file has them. Without FILE, the command uses
    weekly yen per dollar from the European Central Bank's reference rates.

    \b
      ssfilters forecast prices.csv
      ssfilters forecast prices.csv --risk 0.01,0.025 --save model.json
      ssfilters forecast prices.csv --model model.json
    """
    reading = take_reading_options(flags)
    shared.refuse_idle_flags(file, flags, list(reading))
    if not flags["all_columns"]:
        shared.refuse(["jobs", "cluster"], "needs --all-columns")
    if flags["saved"]:
        shared.refuse(["parameter_uncertainty"], "belongs to a fit, and --model skips the fit")
    if (flags["paths"] or 0) * flags["horizon"] > _MOST_PATH_STEPS:
        most = _MOST_PATH_STEPS // flags["horizon"]
        shared.refuse(["paths"], f"can be at most {most:,} at this horizon, for memory and time")
    with running(quiet=flags["quiet"]):
        from ssfilters.cli.reports.forecast import ForecastRequest, compile_kernels, report_forecast
        from ssfilters.cli.reports.saved import saved_zone
        from ssfilters.cli.series_run import request_of, run_series, saved_model

        model = saved_model(flags)
        timezone = reading.get("timezone", saved_zone(flags.get("about", {})))
        request = request_of(ForecastRequest, file, flags, model=model, timezone=timezone)
        names = model.regressor_names if model else [*flags["regressor"], *flags["scheduled"]]
        report = partial(report_forecast, request=request)
        run_series(file, reading, flags, report, regressors=names, warm_up=compile_kernels)
