"""Stochastic volatility with rational disturbances, after Hanzon and Scherrer."""

from ssfilters.volatility.model import RationalSV
from ssfilters.volatility.result import VolatilityResult

__all__ = ["RationalSV", "VolatilityResult"]
