"""Estimation that knows no model: the type of every fit, and a likelihood maximizer."""

from ssfilters.estimation.domains import Domain
from ssfilters.estimation.fit import Fit
from ssfilters.estimation.likelihood import maximize_likelihood

__all__ = ["Domain", "Fit", "maximize_likelihood"]
