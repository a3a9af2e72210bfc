"""The model together with what can be done to it."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ratdens._types import Seed
from ssfilters.diffusion.method import Method
from ssfilters.diffusion.model import DiffusionModel
from ssfilters.diffusion.observations import read_observations
from ssfilters.diffusion.results import DiffusionResult, assemble, checked_run
from ssfilters.diffusion.simulation import Simulation, simulate


class Diffusion(DiffusionModel):
    """A stochastic differential equation that is measured at discrete times."""

    def simulate(
        self,
        times: ArrayLike,
        *,
        dt: float | None = None,
        inputs: Any = None,
        initial_state: ArrayLike | None = None,
        path: bool = False,
        rng: Seed = None,
    ) -> Simulation:
        """Draw the states and the measurements at these times."""
        data = read_observations(self, times, None, dt=dt, inputs=inputs)
        return simulate(self, data, initial_state, path, rng)

    def filter(
        self,
        times: ArrayLike,
        z: ArrayLike,
        *,
        method: Method,
        dt: float | None = None,
        inputs: Any = None,
        path: bool = False,
    ) -> DiffusionResult:
        """Estimate the state at each time from the measurements up to it."""
        data = read_observations(self, times, z, dt=dt, inputs=inputs)
        if not path:
            return assemble(self, method, data, checked_run(self, method, data), slice(None))
        fine, rows = data.refined()
        run = checked_run(self, method, fine)
        whole = assemble(self, method, fine, run, slice(None))
        return assemble(self, method, fine, run, rows, path=whole)
