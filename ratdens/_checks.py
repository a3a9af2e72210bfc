"""Checks that the pole-zero, state-space and symbolic routes share."""

import math
from numbers import Real


def finite_real(name: str, value: float) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite real number, got {value!r}")
    return float(value)


def check_integrable(decay: int) -> None:
    if decay < 2:
        raise ValueError(
            "the function is not integrable: its denominator's degree must exceed its "
            f"numerator's by 2 or more, not by {decay}"
        )


def check_least_order(order: int, least: int) -> None:
    if order < least:
        raise ValueError(
            f"order {order} is below {least}, half the co-degree plus the number of points where "
            "the density is zero; truncation keeps the tails and those points"
        )
