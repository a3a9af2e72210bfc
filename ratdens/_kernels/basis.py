"""Recurrences in the orthonormal rational basis of a set of poles; `ratdens._basis` defines it."""

import math

import numpy as np

from ratdens._jit import kernel
from ratdens._types import ComplexArray, FloatArray


@kernel
def reciprocal(z: complex) -> complex:
    """1 / z without the guards of complex division, which raises at zero and is slow."""
    size = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * size, -z.imag * size)


@kernel
def pair_up(poles: ComplexArray, zeros: ComplexArray) -> ComplexArray:
    """The poles reordered so that each zero faces a near one, and the spare poles come last."""
    paired = poles.copy()
    for k, zero in enumerate(zeros):
        best, least = k, np.inf
        for j in range(k, paired.size):
            gap = paired[j] - zero
            distance = (gap.real**2 + gap.imag**2) / -paired[j].real
            if distance < least:
                best, least = j, distance
        paired[k], paired[best] = paired[best], paired[k]
    return paired


@kernel
def log_weights(poles: ComplexArray, zeros: ComplexArray) -> FloatArray:
    """The log of the factor's squared coordinate on each pole's own basis function."""
    logs = np.empty(poles.size)
    for i, pole in enumerate(poles):
        total, product = math.log(-pole.real), 1.0
        for k in range(poles.size):
            gap = pole.conjugate() + poles[k]
            product /= gap.real**2 + gap.imag**2
            if k < zeros.size:
                gap = pole.conjugate() + zeros[k]
                product *= gap.real**2 + gap.imag**2
            if not 1e-50 < product < 1e50:
                total, product = total + np.log(product), 1.0
        logs[i] = total + np.log(product)
    return logs


@kernel
def unit_coordinates(basis: ComplexArray, poles: ComplexArray, zeros: ComplexArray) -> ComplexArray:
    """The coordinates of prod (s - zeros) / prod (s - poles), scaled to unit length.

    A zero that is NaN is left out.
    """
    gains = np.empty(basis.size)
    row = np.empty(basis.size, np.complex128)
    for i in range(basis.size):
        row[i] = gains[i] = math.sqrt(-2 * basis[i].real)
    for k in range(poles.size - 1, -1, -1):
        carry, squares = 0j, 0.0
        has_zero = k < zeros.size and not math.isnan(zeros[k].real)
        for i in range(basis.size):
            value = (row[i] - gains[i] * carry) * reciprocal(-basis[i].conjugate() - poles[k])
            carry += gains[i] * value
            row[i] = row[i] + (poles[k] - zeros[k]) * value if has_zero else value
            squares += row[i].real ** 2 + row[i].imag ** 2
        shrink = 1 / math.sqrt(squares)
        for i in range(basis.size):
            row[i] *= shrink
    return row
