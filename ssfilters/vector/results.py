"""What the filter, smoother and forecast of a vector state return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ratdens.internals import FloatArray, IntArray
from ssfilters._core import plots
from ssfilters._core.notes import Note
from ssfilters._core.series import labelled
from ssfilters.results import FilterResult, Unchanging, freeze
from ssfilters.vector.gaussian_sum.passes import Estimates, Flags, ScalarSums, quantiles
from ssfilters.vector.rows import LabelledRows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6


def suffixes(table: LabelledRows) -> list[str]:
    """What tells the sensors' columns apart: nothing for one, else their names or numbers."""
    count = table.values.shape[1]
    if count == 1:
        return [""]
    distinct = table.names and len(set(table.names)) == count
    return [f"_{name}" for name in (table.names if distinct and table.names else range(count))]


def _levels(level: float) -> list[float]:
    return [(1 - level) / 2, 0.5, (1 + level) / 2]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VectorResult(FilterResult):
    """The states through time. `to_frame` labels them, and adds their bands.

    Attributes:
        mean: As (time, state). From the smoother, NaN for a state that the data do not identify.
        cov: As (time, state, state). Under a diffuse start it is the finite part alone.
        probabilities: From the smoother, for each heavy-tailed noise: that of a wild value, by row.
        pit: From the filter, as (time, sensor): the probability of a lower measurement, given the
            earlier rows and sensors. Uniform if the model is right; NaN where missing or diffuse.
        level: The probability inside each band.
        index: The pandas index of the observations, or None.
    """

    mean: FloatArray
    cov: FloatArray
    probabilities: Mapping[str, FloatArray]
    pit: FloatArray | None
    level: float
    index: Any
    _table: LabelledRows
    _names: tuple[str, ...]
    _moments: tuple[FloatArray, FloatArray]
    _marginals: Sequence[ScalarSums]
    _known: FloatArray
    _unknown: Flags
    _smoothed: bool
    _steps: IntArray

    @classmethod
    def of(
        cls,
        table: LabelledRows,
        steps: IntArray,
        names: tuple[str, ...],
        known: FloatArray,
        found: Estimates,
        probabilities: dict[str, FloatArray],
        level: float,
        notes: Sequence[Note],
    ) -> Self:
        """The result at the table's rows, from a pass over all the steps."""
        laws, smoothed = [found.laws[t] for t in steps.tolist()], found.noises is not None
        offsets = np.zeros((len(steps), len(names)))
        offsets[:, -known.shape[1] :] = known[steps]
        centres, spreads = (one[steps] for one in found.moments)
        mean = np.array([law.mean for law in laws])
        if smoothed and np.isinf(spreads).any():
            centres[np.isinf(spreads)] = np.nan
            mean[found.unknown_states[steps]] = np.nan
        result = cls(
            loglik_steps=labelled(found.logliks[steps], table.index, "loglik"),
            notes=tuple(notes),
            mean=mean,
            cov=np.array([law.cov for law in laws]),
            probabilities=probabilities,
            pit=None if found.pits is None else found.pits[steps],
            level=level,
            index=table.index,
            _table=table,
            _names=names,
            _moments=(centres + offsets, spreads),
            _marginals=[law.marginal for law in laws],
            _known=offsets,
            _unknown=found.unknown_states[steps],
            _smoothed=smoothed,
            _steps=steps,
        )
        freeze(result)
        return result

    @property
    def std(self) -> FloatArray:
        """The standard deviations, as (time, state); infinite while a state is diffuse."""
        spreads = np.sqrt(np.maximum(np.diagonal(self.cov, axis1=1, axis2=2), 0))
        return np.where(self._unknown, np.inf, spreads)

    @cached_property
    def _bands(self) -> FloatArray:
        ends = quantiles(self._marginals, _levels(self.level)[::2]) + self._known
        return np.where(np.isinf(self._moments[1]), [[[-np.inf]], [[np.inf]]], ends)

    def to_frame(self) -> pd.DataFrame:
        """The data; each state's and signal's mean, `_lower` and `_upper`; the probabilities."""
        import pandas as pd

        pairs = zip(suffixes(self._table), self._table.values.T, strict=True)
        columns = {f"y{suffix}": values for suffix, values in pairs}
        for k, name in enumerate(self._names):
            columns[name] = self._moments[0][:, k]
            columns[f"{name}_lower"], columns[f"{name}_upper"] = self._bands[:, :, k]
        columns |= {**self.probabilities, "loglik": np.asarray(self.loglik_steps)}
        return pd.DataFrame(columns, index=self.index)

    def _draw(self, axes: Axes, name: str, title: str, data: FloatArray | None = None) -> None:
        times, k = plots.time_axis(self.index, len(self)), self._names.index(name)
        lines = np.array([self._moments[0][:, k], *self._bands[:, :, k]])
        lines[:, np.isinf(self._moments[1][:, k])] = np.nan
        if data is not None:
            axes.plot(times, data, ".", color=plots.INK, ms=3, label="observation")
        plots.draw_band(axes, times, *lines, level=self.level, label="mean")
        axes.set_title(title, loc="left")
        widths = lines[2] - lines[1]
        if np.isfinite(widths).any():  # the first bands of a filter would flatten all the rest
            usual = lines[:, widths <= 5 * np.nanmedian(widths)].ravel()
            shown = usual if data is None else np.append(usual, data[~np.isnan(data)])
            if (margin := 0.06 * np.ptp(shown)) > 0:
                axes.set_ylim(shown.min() - margin, shown.max() + margin)

    def _draw_probabilities(self, axes: Axes) -> None:
        times = plots.time_axis(self.index, len(self))
        colours = [plots.RED, plots.INK, *(f"C{k}" for k in range(len(self.probabilities)))]
        for (name, values), colour in zip(self.probabilities.items(), colours, strict=False):
            text = name.replace("_probability", "").replace("_", " ")
            axes.vlines(times, 0, values, color=colour, lw=1.4, label=text)
        axes.set_ylim(0, 1.03)
        axes.set_title("The probability of a wild value", loc="left")
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 0.98), ncols=6, frameon=False, borderpad=0
        )

    def _panels(self) -> list[tuple[str, str, FloatArray | None]]:
        sensors = self._table.values.shape[1]
        signals = zip(self._names[-sensors:], self._table.values.T, strict=True)
        panels: list[tuple[str, str, FloatArray | None]] = [(s, s, y) for s, y in signals][:3]
        return (panels + [(name, name, None) for name in self._names[:-sensors]])[:_MOST_PANELS]

    def plot(self) -> Figure:
        """The data, the first few states in their bands, and the probabilities."""
        panels, extra = self._panels(), bool(self.probabilities)
        ratios = [1.6] + [1.0] * (len(panels) - 1) + [0.7] * extra
        figure, axes = plots.new_figure(
            len(ratios), 1.7 * sum(ratios) + 0.5, sharex=True, height_ratios=ratios
        )
        for one, panel in zip(axes, panels, strict=False):
            self._draw(one, *panel)
        for one in axes[1 : len(panels)]:
            one.legend().remove()
        given = "all the observations" if self._smoothed else "the observations so far"
        axes[0].set_title(f"{panels[0][1]}, given {given}", loc="left")
        if extra:
            self._draw_probabilities(axes[-1])
        return figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VectorForecast(Unchanging):
    """The observations 1, 2, ... steps past the end: a series for one sensor, else a column each.

    Attributes:
        mean: Their means. Under tails as heavy as Cauchy's, which have none, use `median`.
        median: Their medians.
        lower: The lower ends of their equal-tailed bands.
        upper: The upper ends.
        states: The states' means, as (horizon, state).
        level: The probability inside each band.
        notes: Each reason to doubt the forecast.
    """

    mean: FloatArray
    median: FloatArray
    lower: FloatArray
    upper: FloatArray
    states: FloatArray
    level: float
    notes: tuple[Note, ...]
    _table: LabelledRows

    @classmethod
    def of(
        cls,
        table: LabelledRows,
        laws: Sequence[Sequence[ScalarSums]],
        states: FloatArray,
        level: float,
        notes: Sequence[Note],
    ) -> Self:
        """From the law of each sensor at each horizon."""
        mean = np.array([[w @ m[:, 0] / w.sum() for w, m, _ in sensor] for sensor in laws]).T
        bands = np.concatenate([quantiles(sensor, _levels(level)) for sensor in laws], axis=2)
        mean, lower, median, upper = (x[:, 0] if len(laws) == 1 else x for x in (mean, *bands))
        ends = {"mean": mean, "median": median, "lower": lower, "upper": upper}
        return cls(**ends, states=states, level=level, notes=tuple(notes), _table=table)

    def __len__(self) -> int:
        return len(self.states)

    def to_frame(self) -> pd.DataFrame:
        """The mean, median and band at each `horizon`."""
        import pandas as pd

        columns = {
            name + suffix: getattr(self, name).reshape(len(self), -1)[:, k]
            for k, suffix in enumerate(suffixes(self._table))
            for name in ("mean", "median", "lower", "upper")
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(self) + 1, name="horizon"))

    def plot(self) -> Figure:
        """The last observations, and the forecast's median and band."""
        ends, frame = suffixes(self._table)[:_MOST_PANELS], self.to_frame()
        figure, axes = plots.new_figure(len(ends), 1 + 2.6 * len(ends), sharex=True)
        recent = self._table.values[-max(50, 3 * len(self)) :]
        for one, suffix, past in zip(axes, ends, recent.T, strict=False):
            one.plot(np.arange(1 - len(past), 1), past, ".", color=plots.INK, label="observation")
            band = (frame[name + suffix] for name in ("median", "lower", "upper"))
            plots.draw_band(one, frame.index, *band, level=self.level, label="median")
            one.set_title(f"The forecast of y{suffix}", loc="left")
        axes[-1].set_xlabel("steps ahead")
        return figure

    def __repr__(self) -> str:
        return self.to_frame().to_string(max_rows=20)
