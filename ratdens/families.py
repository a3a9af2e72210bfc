"""The named rational densities."""

import math
from numbers import Real

import numpy as np

from ratdens._factor import check_order
from ratdens.density import RationalDensity


def student_t(df: int, loc: float = 0.0, scale: float = 1.0) -> RationalDensity:
    """Student's t with an odd number of degrees of freedom; the parameters are SciPy's."""
    if not (isinstance(df, Real) and df > 0 and df % 2 == 1):
        raise ValueError(
            f"df must be a positive odd integer, got {df!r}: with even or fractional degrees of "
            "freedom Student's t is not a rational function"
        )
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be positive and finite, got {scale!r}")
    if not math.isfinite(loc):
        raise ValueError(f"loc must be finite, got {loc!r}")
    order = (int(df) + 1) // 2
    check_order(order)
    return RationalDensity.from_poles_zeros(np.full(order, complex(-scale * math.sqrt(df), loc)))


def cauchy(loc: float = 0.0, scale: float = 1.0) -> RationalDensity:
    """The Cauchy density; the parameters are SciPy's."""
    return student_t(1, loc, scale)
