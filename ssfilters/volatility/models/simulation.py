"""Draws from a volatility model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ratdens.internals import FloatArray, Seed
from ssfilters.exact.autoregression import simulate_states
from ssfilters.volatility.models.spec import VolatilitySpec
from ssfilters.volatility.parts import Parts
from ssfilters.volatility.parts.scale import Tracker
from ssfilters.volatility.rows import Rows
from ssfilters.volatility.terms.base import Draw


class _Draws(NamedTuple):
    y: FloatArray
    x: FloatArray
    volatility: FloatArray


class VolatilitySimulation(_Draws):
    """Simulated returns. It unpacks as `y, x, volatility`.

    Attributes:
        y: The returns.
        x: The states.
        volatility: The scale of each return.
        high_low: Their ranges, from a model that has them.
        realized: Their realized variances, from a model that has those instead.
    """

    high_low: FloatArray | None = None
    realized: FloatArray | None = None


def draw_states(
    spec: VolatilitySpec,
    shape: tuple[int, int],
    draw_first: Callable[[int], FloatArray],
    generator: np.random.Generator,
) -> FloatArray:
    """Paths of the state, as (time, path); `draw_first` takes the number of paths."""
    x: FloatArray = spec.state_noise.rvs(shape, rng=generator)
    x[0] = draw_first(shape[1])
    for t in range(1, len(x)):
        x[t] += spec.a * x[t - 1]
    return x


def finish_row(
    parts: Parts,
    tracker: Tracker,
    volatility: FloatArray,
    noise: FloatArray,
    generator: np.random.Generator,
) -> tuple[FloatArray, FloatArray, Tracker]:
    """The return, the range and the next tracker, for a row that `tracker` has entered."""
    y, law = parts.entered_mean(tracker) + volatility * noise, parts.scale.range_law
    level = volatility if tracker.range_level is None else tracker.range_level
    high_low = level * law.draw(noise, generator) if law else np.full(len(y), np.nan)
    return y, high_low, tracker.observe(y, high_low, Draw(noise, generator))


def draw_row(
    parts: Parts,
    tracker: Tracker,
    row: Rows,
    x: FloatArray,
    noise: FloatArray,
    generator: np.random.Generator,
) -> tuple[FloatArray, FloatArray, FloatArray, Tracker]:
    """One row on every path: the return, its volatility, its range, and the next tracker."""
    scale, tracker = tracker.enter(row)
    volatility = scale * parts.spec.volatility(x)
    y, high_low, tracker = finish_row(parts, tracker, volatility, noise, generator)
    return y, volatility, high_low, tracker


def run_paths(
    parts: Parts,
    tracker: Tracker,
    rows: Rows,
    x: FloatArray,
    noise: FloatArray,
    generator: np.random.Generator,
) -> VolatilitySimulation:
    """The paths with these states and noises, all as (time, path)."""
    if not parts.scale.terms:
        volatility = parts.spec.volatility(x)
        return VolatilitySimulation(parts.mean.value + volatility * noise, x, volatility)
    y, volatility, high_low = np.empty((3, *x.shape))
    for t in range(len(x)):
        y[t], volatility[t], high_low[t], tracker = draw_row(
            parts, tracker, rows[t : t + 1], x[t], noise[t], generator
        )
    paths = VolatilitySimulation(y, x, volatility)
    if "realized" in parts.scale.needs:
        paths.realized = high_low**2
    elif parts.scale.range_law:
        paths.high_low = high_low
    return paths


def simulate(parts: Parts, rows: Rows, rng: Seed) -> VolatilitySimulation:
    """One path through rows of which only the times and the regressors count."""
    generator, spec = np.random.default_rng(rng), parts.spec
    x = simulate_states(spec.a, spec.state_noise, spec.initial, len(rows), generator)
    noise = spec.noise.rvs(len(rows), rng=generator)
    paths = run_paths(parts, Tracker(parts.scale), rows, x[:, None], noise[:, None], generator)
    path = VolatilitySimulation(*(column[:, 0] for column in paths))
    vars(path).update({name: column[:, 0] for name, column in vars(paths).items()})
    return path
