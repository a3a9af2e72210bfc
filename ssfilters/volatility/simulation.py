"""Draws from the volatility model."""

from typing import NamedTuple

import numpy as np

from ratdens._types import FloatArray, Seed
from ssfilters._autoregression import simulate_states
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
    generator = np.random.default_rng(rng)
    x = simulate_states(spec.a, spec.state_noise, spec.initial, n, generator)
    volatility = spec.volatility(x)
    return Simulation(mean + volatility * spec.noise.rvs(n, rng=generator), x, volatility)
