"""A density's value from its roots. Products only, so it is right in relative terms."""

import math

import numpy as np

from ratdens._jit import kernel
from ratdens._types import ComplexArray, FloatArray

_ROOTS_PER_LOGARITHM = 12
_SAFE = 1e280


@kernel
def _squared_distances(x: FloatArray, roots: ComplexArray, product: FloatArray) -> None:
    for j in range(x.size):
        product[j] = 1.0
    for root in roots:
        position, width = root.imag, root.real * root.real
        for j in range(x.size):
            product[j] *= (x[j] - position) * (x[j] - position) + width


@kernel
def _log_squared_distances(x: float, roots: ComplexArray) -> float:
    total = 0.0
    for root in roots:
        total += 2 * np.log(math.hypot(x - root.imag, root.real))
    return total


@kernel
def extent(poles: ComplexArray, zeros: ComplexArray) -> tuple[float, float, float]:
    """The narrowest pole's width, the largest root's size, and a pole's most widths off centre."""
    width, largest, offset = np.inf, 0.0, 0.0
    for pole in poles:
        width, largest = min(width, -pole.real), max(largest, abs(pole))
        offset = max(offset, abs(pole.imag / pole.real))
    for zero in zeros:
        largest = max(largest, abs(zero))
    return width, largest, offset


@kernel
def log_shape(x: FloatArray, poles: ComplexArray, zeros: ComplexArray) -> FloatArray:
    """The logarithm of prod |ix - zeros|^2 / prod |ix - poles|^2."""
    total, above, below = np.zeros(x.size), np.empty(x.size), np.empty(x.size)
    for start in range(0, max(poles.size, zeros.size), _ROOTS_PER_LOGARITHM):
        some_poles = poles[start : start + _ROOTS_PER_LOGARITHM]
        some_zeros = zeros[start : start + _ROOTS_PER_LOGARITHM]
        _squared_distances(x, some_zeros, above)
        _squared_distances(x, some_poles, below)
        for j in range(x.size):
            ratio = above[j] / below[j]
            if above[j] > 1 / _SAFE and below[j] > 1 / _SAFE and 1 / _SAFE < ratio < _SAFE:
                total[j] += np.log(ratio)
            else:
                total[j] += _log_squared_distances(x[j], some_zeros)
                total[j] -= _log_squared_distances(x[j], some_poles)
    return total
