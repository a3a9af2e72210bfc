"""What a saved model remembers of its file, and the doubts when it meets another."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ssfilters._core.notes import Note
from ssfilters.reading import ReadError, Reading, ReadOptions
from ssfilters.reading.timeline import time_text

RUN_IN = 250  # about the rows that a model remembers, and so needs before its forecast
_REMEMBERED = 20


def _dated_returns(reading: Reading, rows: slice) -> dict[str, float]:
    seen = reading.values.dropna().iloc[rows]
    return (
        dict(zip(map(time_text, seen.index), seen.tolist(), strict=True)) if reading.first else {}
    )


def about(reading: Reading, flags: Mapping[str, Any], timezone: str | None) -> dict[str, Any]:
    """The `about` of a saved model."""
    return {key: getattr(reading, key) for key in ("source", "column", "first", "last")} | {
        "differences": None if flags["returns"] else flags["differences"],
        "daily": reading.realized,
        "timezone": timezone,
        "last_returns": _dated_returns(reading, slice(-_REMEMBERED, None)),
    }


def saved_zone(saved: Mapping[str, Any]) -> str | None:
    """The `--timezone` with which the model was fitted."""
    return zone if isinstance(zone := saved.get("timezone"), str) else None


def read_on_saved_clock(
    read: Callable[[ReadOptions], Reading], options: ReadOptions, saved: Mapping[str, Any]
) -> tuple[Reading, list[Note]]:
    """The file, in the model's zone unless the options name one, with any doubt of that.

    Today's file may be local although the model's was in UTC. The returns that the model remembers
    tell which, as long as the file holds them.
    """
    if "timezone" in options or (zone := saved_zone(saved)) is None:
        return read(options), []
    remembered = saved.get("last_returns")
    try:
        converted = read(options | {"timezone": zone})
    except ReadError:  # it has no times, or they name a zone; any other fault comes again
        converted = None
    if converted is not None and _same_returns(remembered, converted):
        return converted, []
    if _same_returns(remembered, plain := read(options)):
        return plain, []
    if converted is None:
        text = f"The model was fitted with --timezone {zone}, which cannot apply to this file."
        return plain, [Note("other-clock", f"{text} Check that the hours are on the same clock.")]
    if plain.values.index.equals(converted.values.index):
        return plain, []
    text = (
        f"The model was fitted with --timezone {zone}, so this file was read with it too. If its "
        "times are local and have no offsets, give --timezone UTC, which leaves them as they are."
    )
    return converted, [Note("other-clock", text)]


def mismatches(
    saved: Mapping[str, Any],
    needs: frozenset[str] | set[str],
    reading: Reading,
    timezone: str | None,
) -> list[Note]:
    """How this reading differs from the one that the model, which `needs` these, was fitted to."""
    notes = []
    if "high_low" in needs and "source" in saved and bool(saved.get("daily")) != reading.realized:
        kinds = "each row's high and low", "realized ranges from --daily"
        then, now = kinds if reading.realized else kinds[::-1]
        text = (
            f"The model was fitted with {then}, and now has {now}, which differ in size. Refit it."
        )
        notes.append(Note("other-ranges", text))
    if "times" in needs and "source" in saved and saved.get("timezone") != timezone:
        then, now = (
            f"--timezone {one}" if one else "no --timezone"
            for one in (saved.get("timezone"), timezone)
        )
        text = (
            f"The model learnt the time of day with {then}, and this run has {now}. Check that "
            "the hours are on the same clock."
        )
        notes.append(Note("other-clock", text))
    if _same_returns(saved.get("last_returns"), reading) is False:
        text = (
            f"The model was fitted to {saved.get('column')!r} of {saved.get('source')}, whose "
            "returns on the same dates are not these. Its risk may not hold for another series: "
            "leave out --model to fit this one."
        )
        notes.append(Note("other-series", text))
    return notes


def _same_returns(remembered: Any, reading: Reading) -> bool | None:
    """But for a revision, a dividend or a vendor's rounding. None if they share too few dates."""
    if not (isinstance(remembered, dict) and remembered):
        return None
    now = _dated_returns(reading, slice(None))
    pairs = [(one, now[date]) for date, one in remembered.items() if date in now]
    if len(pairs) < _REMEMBERED / 2:
        return None
    old, new = np.array(pairs, dtype=float).T
    return bool(np.median(np.abs(new - old)) <= 0.25 * np.mean(np.abs(old)))
