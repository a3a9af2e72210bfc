"""Draws from the volatility model."""

from itertools import accumulate
from numbers import Integral
from typing import NamedTuple

import numpy as np

from ratdens._types import FloatArray, Seed
from ssfilters.volatility.spec import VolatilitySpec


class Simulation(NamedTuple):
    """One simulated path.

    Attributes:
        y: The returns.
        x: The states.
        volatility: The scale of each return.
    """

    y: FloatArray
    x: FloatArray
    volatility: FloatArray


def simulate(spec: VolatilitySpec, n: int, mean: float, rng: Seed) -> Simulation:
    """A path of n steps."""
    if not (isinstance(n, Integral) and n > 0):
        raise ValueError(f"n must be a positive integer, got {n!r}")
    generator = np.random.default_rng(rng)
    first, shocks = spec.initial.rvs(rng=generator), spec.state_noise.rvs(n - 1, rng=generator)
    steps = accumulate(shocks.tolist(), lambda x, w: spec.a * x + w, initial=float(first))
    x = np.fromiter(steps, float, n)
    volatility = spec.volatility(x)
    return Simulation(mean + volatility * spec.noise.rvs(n, rng=generator), x, volatility)
