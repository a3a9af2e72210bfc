"""Pictures of a posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np

from ratdens._types import FloatArray

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_POINTS = 4000


def _panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure, grid = plt.subplots(
        rows, columns, figsize=(11, height * rows), layout="constrained", squeeze=False, **options
    )
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def plot_trace(arviz: Any, draws: Mapping[str, FloatArray]) -> Figure:
    figure, grid = _panels(len(draws), 2, 2.0, width_ratios=[1, 2])
    thinned = {name: np.array(x[:, :: 1 + x.shape[1] // _MOST_POINTS]) for name, x in draws.items()}
    arviz.plot_trace(thinned, axes=grid, compact=False, trace_kwargs={"linewidth": 0.6})
    grid[-1, 1].set_xlabel("draw")
    return figure


def plot_states(table: pd.DataFrame, names: Sequence[str], times: Any, title: str) -> Figure:
    figure, grid = _panels(len(names), 1, 2.8, sharex=True)
    for axes, name in zip(grid.flat, names, strict=True):
        axes.fill_between(times, table[f"{name}_lower"], table[f"{name}_upper"], alpha=0.25, lw=0)
        axes.plot(times, table[name], lw=0.9, marker="." if len(table) < 30 else "")
        axes.set_ylabel(name)
        axes.margins(x=0)
    grid[0, 0].set_title(title, loc="left")
    return figure
