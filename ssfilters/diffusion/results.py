"""The one result type of all the diffusion filters."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ratdens._types import FloatArray, IntArray
from ssfilters.diffusion.method import Method, Moments, Run
from ssfilters.diffusion.model import DiffusionModel
from ssfilters.diffusion.observations import (
    Observations,
    read_inputs,
    read_observations,
    read_times,
)
from ssfilters.errors import FilterError
from ssfilters.results import FilterResult, freeze

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def _deviations(covs: FloatArray) -> FloatArray:
    return np.sqrt(np.maximum(np.diagonal(covs, axis1=1, axis2=2), 0.0))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DiffusionResult(FilterResult):
    """A filter's run on a `Diffusion`, with one row for each time.

    Attributes:
        times: The times.
        z: The measurements, with NaN for what is missing.
        mean: The state's mean given the measurements up to and including each row. After
            `smooth`, given all the measurements.
        cov: Its covariance.
        predicted_mean: The state's mean given the rows before.
        predicted_cov: Its covariance.
        measurement_mean: The measurement's mean given the rows before.
        measurement_cov: Its covariance, noise included, which is also that of the innovations.
        details: What only this method gives, such as a mixture's weights.
        path: With `path=True`, a result like this one with a row for every time step.
        filtered: After `smooth`, the filter's own result.
        model: The model.
        method: The filter.
    """

    times: FloatArray
    z: FloatArray
    mean: FloatArray
    cov: FloatArray
    predicted_mean: FloatArray
    predicted_cov: FloatArray
    measurement_mean: FloatArray
    measurement_cov: FloatArray
    details: Mapping[str, Any]
    path: DiffusionResult | None = None
    filtered: DiffusionResult | None = None
    model: DiffusionModel
    method: Method
    _data: Observations
    _rows: IntArray

    def __post_init__(self) -> None:
        freeze(self)

    def _select(self, rows: IntArray, **changes: Any) -> DiffusionResult:
        for name in ("times", "z", "_rows", *Moments._fields):
            changes[name] = getattr(self, name)[rows]
        details = {name: array[rows] for name, array in self.details.items()}
        return replace(self, details=details, **changes)

    def _history(self, row: int, predicted: bool) -> Observations:
        """The data up to a row, on which a method can run again to recover its state there."""
        data, end = self._data, self._rows[row] + 1
        values = data.values[:end].copy()
        if predicted:
            values[-1] = np.nan
        steps: Any = {"steps": data.steps[: end - 1], "step_sizes": data.step_sizes[: end - 1]}
        return replace(
            data, times=data.times[:end], values=values, inputs=data.inputs[:end], **steps
        )

    @property
    def std(self) -> FloatArray:
        """The standard deviation of each state."""
        return _deviations(self.cov)

    @property
    def innovations(self) -> FloatArray:
        """Each measurement less its prediction; 0 where it is missing."""
        return np.where(np.isnan(self.z), 0.0, self.z - self.measurement_mean)

    def density(
        self, x: ArrayLike, row: int = -1, *, state: Any = None, predicted: bool = False
    ) -> Any:
        """The marginal density of one state, in the form that the filter assumes.

        Args:
            x: Where to evaluate it.
            row: The position of the time.
            state: The state's symbol or name. By default, the first.
            predicted: Give the density before that row's measurement, not after it.
        """
        if not -len(self) <= operator.index(row) < len(self):
            raise ValueError(f"row {row} is out of range for {len(self)} times")
        (index,) = [0] if state is None else self.model.state_indices([state])
        with self.model._calling():
            return self.method.density(self, np.asarray(x, dtype=float), row, index, predicted)[()]

    def forecast(self, times: ArrayLike, *, inputs: Any = None) -> DiffusionResult:
        """The state and the measurement at later times, given all the data.

        Args:
            times: The times, none before the last of the data.
            inputs: The inputs at those times, if the model has any.
        """
        later, past = read_times(np.atleast_1d(times)), self._data
        if later[0] < past.times[-1]:
            raise ValueError(f"a forecast cannot start before the data end, at {past.times[-1]:g}")
        data = read_observations(
            self.model,
            np.concatenate([past.times, later]),
            np.pad(past.values, ((0, len(later)), (0, 0)), constant_values=np.nan),
            dt=past.dt,
            inputs=np.vstack([past.inputs, read_inputs(self.model, inputs, len(later))]),
        )
        run = checked_run(self.model, self.method, data)
        return result_of(self.model, self.method, data, run)._select(
            np.arange(len(past), len(data))
        )

    def to_frame(self) -> pd.DataFrame:
        """Each state's mean and deviation, and each measurement with its prediction, by time."""
        import pandas as pd

        of_states = {
            "": self.mean,
            "_std": self.std,
            "_predicted": self.predicted_mean,
            "_predicted_std": _deviations(self.predicted_cov),
        }
        of_measurements = {
            "": self.z,
            "_predicted": self.measurement_mean,
            "_predicted_std": _deviations(self.measurement_cov),
            "_innovation": self.innovations,
        }
        states = self.model.state_names
        measured = [f"{name}_measured" if name in states else name for name in self._data.names]
        columns = {
            name + suffix: table[:, i]
            for names, tables in [(states, of_states), (measured, of_measurements)]
            for i, name in enumerate(names)
            for suffix, table in tables.items()
        }
        columns |= {name: rows for name, rows in self.details.items() if rows.ndim == 1}
        columns["loglik"] = self.loglik_steps
        return pd.DataFrame(columns, index=pd.Index(self.times, name="time"))

    def plot(self, *, level: float = 0.95, truth: Any = None) -> Figure:
        """One panel for each state: its mean, a band, and the measurements that observe it.

        Args:
            level: The probability of the band, were the state Gaussian.
            truth: A `Simulation` whose states are drawn for comparison.
        """
        from ssfilters.diffusion._plots import plot_result

        return plot_result(self, level, truth)


def checked_run(model: DiffusionModel, method: Method, data: Observations) -> Run:
    """Run a method, and let nothing through that is not finite."""
    if not isinstance(method, Method):
        raise ValueError(f"method must be a filter such as UKF() or EKF(), got {method!r}")
    with model._calling():
        run = method.run(model, data)
    check_finite(method, data, run)
    return run


def check_finite(method: Method, data: Observations, run: Run) -> None:
    """Raise at the first row of a run that holds NaN or infinity."""
    if not all(np.isfinite(array).all() for array in run.moments):
        finite = [np.isfinite(array).reshape(len(data), -1).all(axis=1) for array in run.moments]
        row = int(np.argmin(np.all(finite, axis=0)))
        raise FilterError(
            f"{type(method).__name__} diverged at t = {data.times[row]:g}; try a smaller dt", row
        )


def result_of(
    model: DiffusionModel,
    method: Method,
    data: Observations,
    run: Run,
    rows: IntArray | None = None,
    filtered: DiffusionResult | None = None,
) -> DiffusionResult:
    """The result of a run; or of some of its rows, with the whole as its path."""
    whole = DiffusionResult(
        times=data.times,
        z=data.values,
        **run.moments._asdict(),
        details=run.details,
        filtered=filtered if filtered is None or rows is None else filtered.path,
        model=model,
        method=method,
        _data=data,
        _rows=np.arange(len(data)),
    )
    return whole if rows is None else whole._select(rows, path=whole, filtered=filtered)
