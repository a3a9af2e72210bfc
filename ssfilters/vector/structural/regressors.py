"""The regressors of a structural model, matched to the rows of a series."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ratdens.internals import FloatArray, IntArray
from ssfilters.vector.rows import LabelledRows, as_table, check_following, label, spread_out

_OPENING = 5


def _labels(index: Any) -> list[str] | None:
    return None if index is None else [repr(v) if isinstance(v, float) else label(v) for v in index]


def _numbers(values: FloatArray) -> list[Any]:
    return list(np.where(np.isnan(values), None, values).tolist())  # type: ignore[call-overload]


def _matched(count: int, labels: list[str] | None, y: LabelledRows) -> IntArray:
    """Of so many rows, those that go with y's, and then those that follow its last."""
    size, wanted = len(y.values), _labels(y.index)
    if labels is None or wanted is None or labels[:size] == wanted:
        if count < size:
            raise ValueError(
                f"the regressors have {count:,} rows, but y has {size:,}; give regressors "
                "for them all"
            )
        return np.arange(count)
    places = {name: k for k, name in enumerate(labels)}
    if len(places) < len(labels):
        raise ValueError("the regressors' index has repeats, so its rows cannot be matched to y's")
    if absent := [name for name in wanted if name not in places]:
        raise ValueError(
            f"the regressors have no row for {absent[0]}; give regressors for each of y's labels, "
            "or an array to match by position"
        )
    chosen = [places[name] for name in wanted]
    moves, later = np.diff(chosen), np.arange(0)  # in a shuffled table no row follows
    if (moves > 0).all():
        later = np.arange(chosen[-1] + 1, count)
    elif (moves < 0).all():
        later = np.arange(chosen[-1])[::-1]
    return np.append(chosen, later)


@dataclass(frozen=True, eq=False)
class Regressors:
    """Those of a fit, which serve again when none are given.

    Attributes:
        origin: The first value of each that goes with an observation.
        scales: Their standard deviations.
        values: Their rows, from y's first on.
        labels: The rows' labels, as text, as far as they are known.
        opening: The first values of the series that was fitted, by which it is known again.
    """

    names: tuple[str, ...]
    origin: FloatArray
    scales: FloatArray
    values: FloatArray
    labels: list[str] | None
    opening: FloatArray

    @classmethod
    def of(cls, given: Any, y: LabelledRows) -> Regressors:
        """From what a user gave, which may be None."""
        if given is None:
            return cls((), np.empty(0), np.empty(0), np.empty((0, 0)), None, np.empty(0))
        table = as_table(given, "regressor")
        names = table.names or tuple(f"x{k}" for k in range(table.values.shape[1]))
        if len(set(names)) < len(names):
            raise ValueError(f"the regressors' names must differ, got {', '.join(names)}")
        own, size = _labels(table.index), len(y.values)
        chosen, labels = _matched(len(table.values), own, y), _labels(y.index)
        used = np.nan_to_num(table.values[chosen[:size]][~np.isnan(y.values[:, 0])])
        opening = y.values[:_OPENING, 0]
        if labels and own:
            if (np.diff(chosen) > 0).all() and chosen[-1] - chosen[0] >= len(chosen):
                # The rows that y skips may serve another series, but then only by label.
                chosen, opening = np.arange(chosen[0], chosen[-1] + 1), opening[:0]
            labels = [own[k] for k in chosen]
        scales = np.where(np.ptp(used, axis=0) > 0, used.std(axis=0), 1.0)
        return cls(names, used[0], scales, table.values[chosen], labels, opening)

    def for_series(self, y: LabelledRows) -> FloatArray:
        """The fit's own rows for this series, if it is clear which those are."""
        return self.values[self._own_rows(y)]

    def _own_rows(self, y: LabelledRows) -> IntArray:
        wanted, labels = _labels(y.index), self.labels
        if wanted and labels and wanted[: len(labels)] != labels[: len(wanted)]:
            return _matched(len(labels), labels, y)
        count = min(len(y.values), len(self.opening))
        given, opening = y.values[:count, 0], self.opening[:count]
        same = ((given == opening) | np.isnan(given)).sum() > count / 2
        if not (same or (wanted and labels)):
            raise ValueError("this is not the series that was fitted, so give its regressors")
        return _matched(len(self.values), None, y)

    def _columns(self, table: LabelledRows) -> FloatArray:
        if table.names and set(self.names) <= set(table.names):
            return table.values[:, [table.names.index(name) for name in self.names]]
        unnamed = self.names == tuple(f"x{k}" for k in range(len(self.names)))
        if table.values.shape[1] != len(self.names) or (table.names and not unnamed):
            got = ", ".join(table.names) if table.names else f"{table.values.shape[1]} columns"
            raise ValueError(f"the model's regressors are {', '.join(self.names)}; got {got}")
        return table.values

    def at_steps(self, given: Any, y: LabelledRows, steps: IntArray, ahead: int) -> FloatArray:
        """A row for each step of y, and for `ahead` more. It may be NaN only where y is missing."""
        if not self.names:
            if given is not None:
                raise ValueError("the model was fitted with no regressors")
            return np.empty((steps[-1] + 1 + ahead, 0))
        if given is None:
            values, labels, chosen = self.values, self.labels, self._own_rows(y)
        else:
            table = as_table(given, "regressor")
            values, labels = self._columns(table), _labels(table.index)
            chosen = _matched(len(values), labels, y)
        values, size = values[chosen], len(steps)
        later = [labels[k] for k in chosen[size : size + ahead] if labels and k < len(labels)]
        check_following(y.index, later, "regressors")
        if len(values) < size + ahead:
            raise ValueError(
                f"the forecast needs regressors for {ahead} rows past the end of y, got "
                f"{len(values) - size}; give them for y's rows and those together"
            )
        needed = np.append(~np.isnan(y.values), np.ones(ahead, dtype=bool))
        if (holes := np.argwhere(np.isnan(values[: size + ahead]) & needed[:, None])).size:
            raise ValueError(
                f"the regressor {self.names[holes[0, 1]]!r} is missing at position {holes[0, 0]}; "
                "fill it, or make y missing there too"
            )
        return np.vstack([spread_out(values[:size], steps, math.nan), values[size : size + ahead]])

    def one_row(self, given: Any) -> FloatArray:
        """The regressors of a row that has just arrived."""
        if hasattr(given, "keys") and set(self.names) <= set(map(str, given.keys())):
            by_name = {str(name): value for name, value in given.items()}
            given = [by_name[name] for name in self.names]
        row = np.empty(0) if given is None else as_table(np.ravel(given), "regressor").values[:, 0]
        if len(row) != len(self.names) or np.isnan(row).any():
            raise ValueError(f"each row needs {len(self.names)} regressors, got {given!r}")
        return row[None]

    def to_record(self) -> dict[str, Any]:
        """As JSON holds it."""
        arrays = {name: _numbers(getattr(self, name)) for name in _ARRAYS}
        return {"names": list(self.names), "labels": self.labels, **arrays}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Regressors:
        """The inverse of `to_record`."""
        arrays = {name: np.array(record[name], dtype=float) for name in _ARRAYS}
        held = cls(tuple(record["names"]), labels=record["labels"], **arrays)
        shapes = {held.origin.shape, held.scales.shape, held.values.shape[1:] or (0,)}
        if shapes != {(len(held.names),)} or not (held.scales > 0).all():
            raise ValueError("its regressors disagree with their names")
        return held


_ARRAYS = "origin", "scales", "values", "opening"
