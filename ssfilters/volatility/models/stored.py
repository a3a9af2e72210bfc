"""The stored format of the volatility models."""

from ssfilters.volatility.models.rational_sv import RationalSV
from ssfilters.volatility.models.scaled_sv import ScaledSV

# Version 2 added the crashes, the terms of the mean and the laws of the regressors; version 3,
# the coefficients of the ranges' law.
VERSION = 3
KINDS = {"RationalSV": RationalSV, "ScaledSV": ScaledSV}
