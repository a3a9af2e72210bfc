"""Checked data, and the grid of time steps between them.

Each interval is cut into the fewest equal steps that are no longer than `dt`. A row of NaN adds no
information, so the path between measurements and the forecasts after them are both had by adding
such rows: a filter needs to know nothing of either.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ratdens._types import FloatArray, IntArray
from ssfilters.diffusion._equations import name_of, read_number
from ssfilters.diffusion.model import DiffusionModel

MAX_STEPS = 10**9
MAX_PATH_STEPS = 10**7


@dataclass(frozen=True, eq=False)
class Observations:
    """What a filter runs on. The arrays are C-contiguous copies.

    Attributes:
        times: The times, in order; they may repeat.
        values: One row of measurements for each time, with NaN for what is missing.
        inputs: One row for each time, which holds until the next time.
        steps: The number of steps from each time to the next; 0 for a repeated time.
        step_sizes: The length of those steps.
        dt: The longest step allowed.
        names: The names of the measurement's components.
    """

    times: FloatArray
    values: FloatArray
    inputs: FloatArray
    steps: IntArray
    step_sizes: FloatArray
    dt: float
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.times)

    def refined(self) -> tuple[Observations, IntArray]:
        """The same data with a row for every step, and where the original rows are in it."""
        counts = np.maximum(self.steps, 1)
        if counts.sum() > MAX_PATH_STEPS:
            raise ValueError(
                f"the path would have {counts.sum():,} steps, past the limit of "
                f"{MAX_PATH_STEPS:,}; raise dt or do without the path"
            )
        rows = np.concatenate([[0], np.cumsum(counts)])
        source = np.repeat(np.arange(len(self)), np.append(counts, 1))
        within = np.arange(len(source)) - rows[source]
        times = self.times[source] + within * np.append(self.step_sizes, 0.0)[source]
        values = np.full((len(source), self.values.shape[1]), np.nan)
        values[rows] = self.values
        steps, sizes = np.minimum(self.steps, 1)[source[:-1]], self.step_sizes[source[:-1]]
        fine = Observations(times, values, self.inputs[source], steps, sizes, self.dt, self.names)
        return fine, rows


def _floats(what: str, given: Any) -> FloatArray:
    if hasattr(given, "to_numpy") and np.asarray(given).dtype == object:
        given = given.astype(object).where(given.notna(), np.nan)  # pandas' own missing value
    try:
        array = np.asarray(given)
        if array.dtype.kind in "mM" or any(hasattr(x, "toordinal") for x in array.flat[:1]):
            raise TypeError(
                "dates have no unit; convert them to the model's, as in "
                "(dates - dates[0]) / pandas.Timedelta(days=365.25)"
            )
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        floats = np.array(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be an array of real numbers: {error}") from None
    if np.ma.isMaskedArray(given):
        floats[np.ma.getmaskarray(given)] = np.nan
    return floats


def _table(what: str, given: Any, rows: int, columns: int) -> FloatArray:
    table = _floats(what, given)
    if table.shape == (rows,) and columns == 1:
        return table.reshape(rows, 1)
    if table.shape != (rows, columns):
        raise ValueError(
            f"{what} must have shape ({rows}, {columns}), one row for each time, got {table.shape}"
        )
    return table


def read_times(times: ArrayLike) -> FloatArray:
    """Finite times in order."""
    read = _floats("times", times)
    if read.ndim != 1 or not read.size:
        raise ValueError(f"times must be one-dimensional and not empty, got shape {read.shape}")
    if not np.isfinite(read).all():
        raise ValueError(f"times must be finite; row {np.argmin(np.isfinite(read))} is not")
    if (backwards := np.flatnonzero(np.diff(read) < 0)).size:
        row = backwards[0] + 1
        raise ValueError(
            f"times must be sorted, but {read[row]} in row {row} follows {read[row - 1]}"
        )
    return read


def read_inputs(model: DiffusionModel, inputs: Any, rows: int) -> FloatArray:
    """The inputs as a table, from an array or from a mapping or data frame by name."""
    names = [name_of(symbol) for symbol in model.inputs]
    if inputs is None:
        if names:
            raise ValueError(f"the model has inputs ({', '.join(names)}): pass their values")
        return np.empty((rows, 0))
    if not names and np.size(inputs):
        raise ValueError("inputs were given, but the model declares none")
    if hasattr(inputs, "keys") and getattr(inputs, "ndim", 2) == 2:
        by_name = {name_of(key): column for key, column in inputs.items()}
        if absent := [name for name in names if name not in by_name]:
            raise ValueError(f"inputs lacks {', '.join(absent)}")
        inputs = np.hstack([_table(f"input {name}", by_name[name], rows, 1) for name in names])
    table = _table("inputs", inputs, rows, len(names))
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise ValueError(f"inputs must be finite; row {np.argmin(finite)} is not")
    return table


def _grid(
    times: FloatArray, dt: float | None, discrete: bool
) -> tuple[IntArray, FloatArray, float]:
    gaps = np.diff(times)
    if discrete:
        if dt not in (None, 1):
            raise ValueError(f"a discrete-time model steps by 1; leave out dt, got {dt}")
        if (np.abs(gaps - np.round(gaps)) > 1e-9).any():
            raise ValueError("the times of a discrete-time model must be whole steps apart")
        gaps, dt = np.round(gaps), 1.0
    if dt is None:
        raise ValueError("dt, the longest time step between measurements, is required")
    if (dt := read_number("dt", dt)) <= 0:
        raise ValueError(f"dt must be positive, got {dt}")
    # An interval that is a multiple of dt but for the rounding of its ends gets no extra step.
    slack = 1e-9 * gaps + 4 * np.spacing(np.maximum(np.abs(times[1:]), np.abs(times[:-1])))
    steps = np.where(gaps > 0, np.maximum(np.ceil((gaps - slack) / dt), 1), 0)
    if steps.sum() > MAX_STEPS:
        raise ValueError(
            f"dt = {dt:g} makes {steps.sum():.3g} steps, past the limit of {MAX_STEPS:,}; "
            "are the times and dt in the same unit?"
        )
    return steps.astype(np.int64), gaps / np.maximum(steps, 1), dt


def read_observations(
    model: DiffusionModel, times: ArrayLike, z: Any, *, dt: float | None, inputs: Any = None
) -> Observations:
    """Check the data against the model and lay out the steps. `z=None` is all missing."""
    grid, columns = read_times(times), model.n_measurements
    values = np.full((len(grid), columns), np.nan)
    if z is not None:
        values = _table("z", z, len(grid), columns)
    if (infinite := np.isinf(values).any(axis=1)).any():
        raise ValueError(f"z is infinite in row {np.argmax(infinite)}; NaN marks what is missing")
    names = [f"z{j}" for j in range(columns)]
    if len(set(map(str, getattr(z, "columns", ())))) == columns:
        names = [str(column) for column in z.columns]
    held = read_inputs(model, inputs, len(grid))
    return Observations(grid, values, held, *_grid(grid, dt, model.discrete), tuple(names))
