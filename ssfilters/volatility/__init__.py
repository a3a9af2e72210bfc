"""Stochastic volatility with rational disturbances, after Hanzon and Scherrer."""

from ssfilters.volatility.fitting.fit import VolatilityFit
from ssfilters.volatility.model import RationalSV
from ssfilters.volatility.moments import absolute_moments
from ssfilters.volatility.result import VolatilityResult

__all__ = ["RationalSV", "VolatilityFit", "VolatilityResult", "absolute_moments"]
