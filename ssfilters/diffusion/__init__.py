"""Filters for stochastic differential equations that are measured at discrete times."""

from ssfilters.diffusion.facade import Diffusion
from ssfilters.diffusion.results import DiffusionResult
from ssfilters.diffusion.simulation import Simulation

__all__ = ["Diffusion", "DiffusionResult", "Simulation"]
