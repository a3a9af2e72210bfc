"""Observations as a table with one row for each step, with any skipped dates put back."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ratdens.internals import FloatArray, IntArray
from ssfilters._core.notes import Note
from ssfilters._core.series import as_pandas, as_series

_LARGEST = 1e60  # the smoother takes fourth powers
_MOST_STEPS_A_ROW = 20


class LabelledRows(NamedTuple):
    """Numbers as (row, column), with their pandas index and column names, or None."""

    values: FloatArray
    index: Any
    names: tuple[str, ...] | None


def as_table(data: Any, noun: str) -> LabelledRows:
    """Check a series or a table. `noun` is what the messages call one of its values."""
    data = as_pandas(data)
    names: tuple[str, ...] | None = None
    if hasattr(data, "columns"):
        names = tuple(map(str, data.columns))
        columns = [data.iloc[:, k] for k in range(len(names))]
    else:
        try:
            shape = np.shape(data)
        except ValueError:
            raise ValueError(f"the rows of {noun}s differ in length") from None
        if len(shape) > 2:
            raise ValueError(f"the {noun}s must be a series or a table, got shape {shape}")
        columns = list(np.asanyarray(data).T) if len(shape) == 2 else [data]
        names = (str(data.name),) if getattr(data, "name", None) else None
    if not columns:
        raise ValueError(f"the table of {noun}s has no columns")
    checked = [as_series(column, noun) for column in columns]
    values = np.column_stack([column for column, _ in checked])
    if (huge := np.argwhere(np.abs(values) > _LARGEST)).size:
        raise ValueError(
            f"the {noun} at position {huge[0, 0]} is beyond the limit of {_LARGEST:g}; "
            "use NaN for a missing value"
        )
    return LabelledRows(values, checked[0][1], names)


def label(value: Any) -> str:
    """A row's label as a reader would write it."""
    return f"{value:.6g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _ticks(index: Any) -> Any:
    """Whole numbers in the calendar unit that the dates keep to: months, weekdays or instants."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    local = index.tz_localize(None)
    instants = np.asarray(local, dtype="datetime64[us]")
    days, months = instants.astype("datetime64[D]"), instants.astype("datetime64[M]")
    if (np.diff(days).astype(int) == 0).any():
        # Hours are even in universal time, and shifts of several hours on the local clock.
        clocks = index.as_unit("us").asi8, instants.astype(np.int64)
        return max(clocks, key=lambda ticks: np.unique_counts(np.diff(ticks)).counts.max())
    gaps = np.diff(days).astype(int)
    if gaps.min() >= 26 and (np.diff(months).astype(int) > 0).all() and (gaps != 28).mean() > 0.5:
        return months.astype(np.int64)
    if np.is_busday(days).all() and gaps.min() < 7:
        return np.busday_count(days[0], days)
    return days.astype(np.int64)


def is_dated(index: Any) -> bool:
    """Whether this is a pandas index of dates or periods."""
    return index is not None and (index.dtype.kind == "M" or hasattr(index, "to_timestamp"))


def _parsed(index: Any) -> Any:
    """Python's dates, and the ISO text that `read_csv` leaves, as pandas' dates."""
    pandas, kind = sys.modules["pandas"], index.inferred_type
    if kind == "date":
        return pandas.DatetimeIndex(index)
    if kind == "string" and index.str.match(r"\d{4}-\d\d").all():
        with contextlib.suppress(ValueError):
            return pandas.to_datetime(index, format="ISO8601")
    return index


def step_numbers(index: Any, size: int) -> IntArray:
    """The step at which each row falls, from 0. Labels that are no clock count as successive.

    Raises:
        ValueError: The dates repeat, are out of order, or keep to no even spacing.
    """
    successive = np.arange(size)
    if index is None or size < 2:
        return successive
    index = _parsed(index)
    dated = is_dated(index)
    ordered = index.is_monotonic_increasing and index.is_unique
    if not dated and not (index.dtype.kind in "iufm" and ordered):
        return successive
    remedy = "or pass y.to_numpy() to take the rows as successive steps"
    if not ordered:
        at = int(np.argmin(np.asarray(index[1:] > index[:-1]))) + 1
        raise ValueError(
            f"the dates must increase, but {label(index[at])} at position {at} follows "
            f"{label(index[at - 1])}; sort them and drop repeats, {remedy}"
        )
    if index.dtype.kind == "M" and index.freq is not None:
        return successive
    gaps = np.diff(_ticks(index) if dated else index.to_numpy()).astype(float)
    lengths, counts = np.unique(gaps, return_counts=True)
    ratios = gaps / (lengths[np.argmax(counts)] if index.dtype.kind != "f" else np.median(gaps))
    steps = np.round(ratios)
    uneven = (np.abs(ratios - steps) > 0.2) | (steps < 1)
    if uneven.any() or steps.sum() > _MOST_STEPS_A_ROW * size:
        if not dated:
            return successive
        at = int(np.argmax(uneven if uneven.any() else steps))
        raise ValueError(
            f"the dates are not evenly spaced: see the gap from {label(index[at])} to "
            f"{label(index[at + 1])}; resample them, {remedy}"
        )
    return np.append(0, np.cumsum(steps)).astype(np.int64)


def check_following(index: Any, later: Sequence[str], noun: str) -> None:
    """Refuse rows for a forecast whose labels, as text, are not the next steps after y's dates."""
    if not later or index is None or len(index) < 2 or not is_dated(index := _parsed(index)):
        return
    try:
        dates = sys.modules["pandas"].Index(later, dtype=object).astype(index.dtype)
    except (TypeError, ValueError):
        return  # they are no dates, and go by position
    try:
        steps = step_numbers(index.append(dates), len(index) + len(later))
        skips = np.diff(steps[len(index) - 1 :]) != 1
    except ValueError:
        skips = np.ones(1, dtype=bool)
    if skips.any():
        raise ValueError(
            f"the {noun} past the end of y skip a step or are uneven, from {later[skips.argmax()]} "
            "on; give a row for each step ahead, or an array to match by position"
        )


def spread_out(values: FloatArray, steps: IntArray, fill: float, ahead: int = 0) -> FloatArray:
    """The rows at their steps, with `fill` between them and in `ahead` more rows."""
    whole = np.full((steps[-1] + 1 + ahead, *values.shape[1:]), fill)
    whole[steps] = values
    return whole


def gap_notes(index: Any, steps: IntArray) -> tuple[Note, ...]:
    """Says that skipped steps were taken as missing, if any were."""
    if not (skipped := int(steps[-1]) + 1 - len(steps)):
        return ()
    first = label(index[int(np.argmax(np.diff(steps) > 1))])
    text = f"The index skips {skipped:,} steps, the first after {first}. They count as missing."
    return (Note("skipped-dates", text),)
