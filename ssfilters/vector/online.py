"""The filter for rows that arrive one at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ratdens.internals import FloatArray
from ssfilters._core.notes import Note, codes
from ssfilters.vector import inference
from ssfilters.vector.gaussian_sum.passes import filtered_law, is_unknown
from ssfilters.vector.gaussian_sum.recursion import SumFilter
from ssfilters.vector.gaussian_sum.system import LinearSystem
from ssfilters.vector.rows import as_table


class Arrival(NamedTuple):
    """What a row's known inputs do: to its design, its measurements, and the next row's states."""

    design: FloatArray
    known: FloatArray | float = 0.0
    drift: FloatArray | None = None


class VectorStep(NamedTuple):
    """The states after one row, and that row's log density. `std` is infinite while diffuse."""

    mean: FloatArray
    std: FloatArray
    cov: FloatArray
    loglik: float


class OnlineVector:
    """Gives what `filter` gives, a row at a time, in constant memory.

    Attributes:
        loglik: The log-likelihood of the rows so far.
        notes: Each reason for doubt that has arisen so far.
    """

    def __init__(
        self,
        system: LinearSystem,
        arrive: Callable[[int, Any], Arrival],
        components: int | None,
        check: bool,
    ) -> None:
        effort, self._arrive = inference.choose_effort(system, components), arrive
        self._filters = [SumFilter(system, effort)]
        if check and not inference.is_gaussian(system):
            self._filters.append(SumFilter(system, effort.larger(system)))
        self._drift: FloatArray | None = None
        self._runs, self._disagreement = np.zeros(system.design.shape[1]), 0.0
        self.loglik, self._far_rows = 0.0, 0
        self.notes: tuple[Note, ...] = ()

    def update(self, y: Any, inputs: Any = None) -> VectorStep:
        """Take in one row: a number for each sensor, with NaN for a missing one.

        `inputs` is the row's known inputs, or its regressors. An error leaves the filter as it was.
        """
        system, t = self._filters[0].system, self._filters[0].row
        values = as_table(np.atleast_1d(math.nan if y is None else y), "observation").values.ravel()
        if len(values) != len(self._runs):
            raise ValueError(f"the model has {len(self._runs)} sensors, got {len(values)} values")
        design, known, drift = self._arrive(t, inputs)
        starting = not t or self._filters[0].unknown.size  # later rows add no doubt of the start
        filters = [one.fork() for one in self._filters]
        rows = [one.step(values - known, self._drift, design) for one in filters]
        self._filters, self._drift, self.loglik = filters, drift, self.loglik + rows[0].loglik

        states = np.eye(len(system.mean))
        mean, cov, _ = filtered_law(rows[0].mixture, states[:0])
        std = np.where(is_unknown(states, rows[0].unknown), np.inf, np.abs(np.diag(cov)) ** 0.5)
        side = inference.sides(system, residuals := values - known - design @ mean)
        longer = np.where(side * self._runs > 0, self._runs + side, side)
        self._runs = np.where(np.isnan(side), self._runs, longer)
        doubts = inference.start_notes(filters[0]) if starting else []
        if np.abs(self._runs).max() >= inference.LOST_ROWS:
            doubts.append(inference.lost_note(f"about row {t + 1 - inference.LOST_ROWS}"))
        self._far_rows += bool(inference.beyond_reach(system, residuals).any())
        if self._far_rows > 1:
            doubts.append(inference.reach_note(f"row {t} or before"))
        if len(rows) > 1:
            other, wide, _ = filtered_law(rows[1].mixture, states[:0])
            unit = np.maximum(std, np.abs(np.diag(wide)) ** 0.5) + 1e-9 * np.abs(mean)
            self._disagreement += rows[1].loglik - rows[0].loglik
            larger = filters[1].effort.components
            if (np.abs(other - mean) > inference.mean_tolerance(system) * unit).any():
                doubts.append(inference.moved_note(f"a state at row {t}", larger))
            elif abs(self._disagreement) > inference.loglik_tolerance(t + 1):
                doubts.append(inference.moved_note("the log-likelihood", larger))
        fresh = [note for note in doubts if note.code not in codes(self.notes)]
        self.notes += tuple(fresh)
        inference.warn(fresh, stacklevel=3)
        return VectorStep(mean, std, cov, rows[0].loglik)
