"""The state-space calculus of rational densities, after Hanzon and Scherrer.

A density p has three rational functions of s = ix: its spectral density, equal to p on the
imaginary axis; a stable summand Z with Z + Z* = p; and a stable factor K with K K* = p. Products
are simplest on factors, sums of variables and moments on summands, and changes of variable on the
spectral density. This package holds each as a `Realization` and converts among them.
"""

from ratdens.statespace.balancing import BalancedSummand, balance_summand, truncate_summand
from ratdens.statespace.conversions import (
    factor_to_spectral_density,
    factor_to_summand,
    spectral_density_to_factor,
    spectral_density_to_summand,
    summand_to_factor,
    summand_to_spectral_density,
)
from ratdens.statespace.positive_real import PositiveRealSolution, positive_real_lemma
from ratdens.statespace.realization import Realization
from ratdens.statespace.summands import (
    convolve_summands,
    scale_summand,
    summand_integral,
    summand_moment,
)

__all__ = [
    "BalancedSummand",
    "PositiveRealSolution",
    "Realization",
    "balance_summand",
    "convolve_summands",
    "factor_to_spectral_density",
    "factor_to_summand",
    "positive_real_lemma",
    "scale_summand",
    "spectral_density_to_factor",
    "spectral_density_to_summand",
    "summand_integral",
    "summand_moment",
    "summand_to_factor",
    "summand_to_spectral_density",
    "truncate_summand",
]
