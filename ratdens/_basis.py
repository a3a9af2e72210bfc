"""The orthonormal rational (Takenaka-Malmquist) basis of a set of stable poles.

With b = sqrt(-2 Re poles) and A = diag(poles) - tril(b b', -1), the entries of (sI - A)^-1 b are
orthonormal on the imaginary axis and span the strictly proper functions with these poles.
Repeated poles need no care, and a solve with A is one pass over the poles.
"""

import numpy as np

from ratdens._factor import Factor
from ratdens._kernels.basis import log_weights, pair_up, unit_coordinates
from ratdens._sections import padded, steady_order
from ratdens._types import ComplexArray, FloatArray


def input_gains(poles: ComplexArray) -> FloatArray:
    return np.sqrt(-2 * poles.real)


def state_matrix(poles: ComplexArray) -> ComplexArray:
    gains = input_gains(poles)
    return np.diag(poles) - np.tril(np.outer(gains, gains), -1)


def basis_values(poles: ComplexArray, x: FloatArray) -> ComplexArray:
    """Each basis function (a column) at each point ix (a row)."""
    s = 1j * x[:, None]
    values: ComplexArray = input_gains(poles) / (s - poles)
    values[:, 1:] *= np.cumprod((s + poles.conj()) / (s - poles), axis=1)[:, :-1]
    return values


def faintest_first(factor: Factor) -> ComplexArray:
    """The poles, from the one that carries least of the function to the one that carries most.

    A coordinate takes rounding errors only from those before it, so in this order the small
    coordinates, which describe the far tails, keep their relative accuracy.
    """
    return factor.poles[np.argsort(log_weights(factor.poles, factor.zeros), kind="stable")]


def coordinates(factor: Factor) -> tuple[ComplexArray, ComplexArray]:
    """An order of the poles, and the factor's coordinates of unit length in their basis."""
    basis = faintest_first(factor)
    poles, zeros = pair_up(factor.poles, factor.zeros), padded(factor.zeros, len(basis))
    order = steady_order(poles, zeros)
    return basis, unit_coordinates(basis, poles[order], zeros[order])
