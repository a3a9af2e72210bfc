"""From prices to returns, with a check that each is what it is said to be."""

from __future__ import annotations

from dataclasses import replace
from importlib import resources
from os import PathLike
from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np

from ssfilters.reading.columns import Column, every_series
from ssfilters.reading.options import ReadError, ReadOptions, counted, shown
from ssfilters.reading.record import Reading
from ssfilters.reading.series import ParsedFile
from ssfilters.reading.words import Field

if TYPE_CHECKING:
    from ratdens._types import FloatArray

Holds = Literal["prices", "returns"] | None

# Fewer values than this say too little about their own persistence.
_ENOUGH_TO_JUDGE = 30
# Just under a two-for-one split, in log units.
_SUSPECT_MOVE = 0.6
_MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)


def read_returns(
    path: str | PathLike[str], *, holds: Holds = None, **options: Unpack[ReadOptions]
) -> Reading:
    """Read prices and give their returns: 100 times the log difference of consecutive quotes.

    Args:
        path: The file, as for `read_series`.
        holds: `"returns"` takes the values as they stand, in any unit, with NaN where one is
            missing. `"prices"` takes them as prices even if they look like returns.
        **options: What the file leaves open; see `ReadOptions`.

    Returns:
        The returns, each dated by the later of its two prices, and the account of the file.

    Raises:
        ReadError: As for `read_series`; and for a price that is not positive, a constant series,
            or prices that look like returns and the reverse.
    """
    file = ParsedFile(path, options)
    return _returns(file, file.choose(returns=_are_returns(holds)), holds)


def read_all_returns(
    path: str | PathLike[str], *, holds: Holds = None, **options: Unpack[ReadOptions]
) -> dict[str, Reading | ReadError]:
    """Read every series of a file as `read_returns` reads one.

    Returns:
        For each series' name, its reading or the error that it alone caused.

    Raises:
        ReadError: If the file as a whole cannot be read.
    """
    if options.get("column") is not None:
        raise ReadError("--column and --all-columns exclude each other", "column")
    file = ParsedFile(path, options)
    readings: dict[str, Reading | ReadError] = {}
    for column in every_series(file.columns, returns=_are_returns(holds)):
        try:
            readings[column.name] = _returns(file, column, holds)
        except ReadError as error:
            readings[column.name] = error
    if not readings:
        raise ReadError("no column of numbers was found")
    return readings


def weekly_yen(*, start: str | None = None, end: str | None = None) -> Reading:
    """The bundled series: weekly returns of the yen per dollar, in percent, from 1999 to 2025.

    The rates are the ratio of two euro reference rates of the European Central Bank, on Wednesdays
    or the next day quoted. The bank publishes them free of charge at https://www.ecb.europa.eu.

    Args:
        start: The first date to keep, as `2020`, `2020-03` or `2020-03-16`.
        end: The last.
    """
    with resources.as_file(resources.files("ssfilters") / "data" / "weekly_yen.csv") as path:
        reading = read_returns(path, start=start, end=end)
    credit = "derived from the euro reference rates of the European Central Bank"
    return replace(reading, source="the bundled weekly series", skipped={}, notes=(credit,))


def _are_returns(holds: Holds) -> bool:
    if holds not in ("prices", "returns", None):
        raise ValueError(f"holds must be 'prices', 'returns' or None; got {holds!r}")
    return holds == "returns"


def _returns(file: ParsedFile, column: Column, holds: Holds) -> Reading:
    import pandas as pd

    reading, lines = file.read(
        column, keep_missing=holds == "returns", any_scale=holds != "returns"
    )
    values = np.asarray(reading.values, dtype=np.float64)
    subject = f"the column {shown(column.name)}"
    if reading.count < 2:
        raise ReadError(f"{subject} has only one value: too few observations")
    if np.nanmin(values) == np.nanmax(values):
        raise ReadError(f"{subject} is constant at {values[0]:g}, so it has no volatility")
    if holds == "returns":
        _check_returns(values, lines, subject)
        return reading

    if holds is None:
        _check_not_returns(values, column, subject)
    if (bad := np.flatnonzero(values <= 0)).size:
        raise ReadError(
            f"{subject} has {counted(bad.size, 'non-positive price')}, first {values[bad[0]]:g} on "
            f"line {lines[bad[0]]}; a log return needs positive prices. If it means that there is "
            f"no value, give --missing={values[bad[0]]:g}; if these are returns, give --returns",
            "missing",
        )
    moves = np.diff(np.log(values))
    notes = reading.notes
    if abs(moves[at := int(np.abs(moves).argmax())]) > _SUSPECT_MOVE:
        notes += (
            f"the price goes from {values[at]:g} to {values[at + 1]:g} on line {lines[at + 1]}; "
            "check for a split or a slip",
        )
    returns = pd.Series(100 * moves, index=reading.values.index[1:], name=column.name)
    return replace(reading, values=returns, notes=notes)


def _persistence(values: FloatArray) -> float:
    """The lag-one correlation of the ranks: near 1 for prices, near 0 for returns."""
    ranks = np.searchsorted(np.sort(values), values).astype(float)
    ranks -= ranks.mean()
    return float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))


def _check_not_returns(values: FloatArray, column: Column, subject: str) -> None:
    erratic = len(values) >= _ENOUGH_TO_JUDGE and _persistence(values) < 0.4
    if np.mean(values < 0) > 0.1:
        raise ReadError(
            f"{subject} looks like returns, not prices: {np.mean(values < 0):.0%} of its values "
            "are negative; if they are returns, give --returns",
            "holds",
        )
    if erratic and abs(np.median(values) - 1) < 0.05:
        raise ReadError(
            f"{subject} looks like gross returns, scattered about 1; subtract 1 and give "
            "--returns, or give --prices if they are prices",
            "holds",
        )
    if column.field == Field.RETURN and (erratic or not column.owner):
        reason = "its name says so"
    elif erratic and values.min() > 0 and np.median(np.abs(np.diff(np.log(values)))) > 0.25:
        reason = "each value is unrelated to the one before"
    else:
        return
    raise ReadError(
        f"{subject} looks like returns, not prices: {reason}; say which with --returns or --prices",
        "holds",
    )


def _check_returns(values: FloatArray, lines: list[int], subject: str) -> None:
    quoted = values[~np.isnan(values)]
    if len(quoted) >= _ENOUGH_TO_JUDGE and quoted.min() > 0:
        if _persistence(quoted) > 0.7:
            raise ReadError(
                f"{subject} looks like prices, not returns: every value is positive and close to "
                "the one before; leave out --returns",
                "holds",
            )
        if quoted.min() > 0.5 * np.median(quoted) and abs(np.median(quoted) - 1) < 0.05:
            raise ReadError(f"{subject} looks like gross returns, scattered about 1; subtract 1")
    coded = np.flatnonzero(np.isin(values, _MISSING_CODES))
    if coded.size and np.median(np.abs(quoted[quoted != values[coded[0]]])) < 10:
        raise ReadError(
            f"line {lines[coded[0]]}: {values[coded[0]]:g} looks like a code for a missing return; "
            f"skip it with --missing={values[coded[0]]:g}",
            "missing",
        )
