"""The convolution of two densities as a sum of squares, at many points at once.

The points are taken `LANES` at a time. Each quantity is a run of `LANES` reals inside one array,
at an offset known to the compiler, which is what lets it use vector instructions.
"""

import math

import numpy as np

from ratdens._jit import vector_kernel
from ratdens._types import ComplexArray, FloatArray

LANES = 16
# A coordinate and its derivative; the same four offsets hold the running sum of the recurrence.
_RE, _IM, _SLOPE_RE, _SLOPE_IM = 0, LANES, 2 * LANES, 3 * LANES
_SHIFT_RE, _SHIFT_IM, _BOOST = 4 * LANES, 5 * LANES, 6 * LANES


@vector_kernel
def _apply_root(
    rows: FloatArray,
    lanes: FloatArray,
    basis: ComplexArray,
    gains: FloatArray,
    pole: complex,
    keep: float,
    weight: complex,
) -> None:
    """Multiply by (keep + weight / (s - shift - pole)) and by the boost; project on the basis."""
    for j in range(4 * LANES):
        lanes[j] = 0.0
    for i in range(basis.size):
        row, gain = rows[i], gains[i]
        gap_re, gap_im = -basis[i].real - pole.real, basis[i].imag - pole.imag
        for j in range(LANES):
            x, y = gap_re - lanes[_SHIFT_RE + j], gap_im - lanes[_SHIFT_IM + j]
            size = 1 / (x * x + y * y)
            x, y = x * size, -y * size
            u, v = row[_RE + j] - gain * lanes[_RE + j], row[_IM + j] - gain * lanes[_IM + j]
            re, im = u * x - v * y, u * y + v * x
            u = row[_SLOPE_RE + j] - gain * lanes[_SLOPE_RE + j] + re
            v = row[_SLOPE_IM + j] - gain * lanes[_SLOPE_IM + j] + im
            slope_re, slope_im = u * x - v * y, u * y + v * x
            lanes[_RE + j] += gain * re
            lanes[_IM + j] += gain * im
            lanes[_SLOPE_RE + j] += gain * slope_re
            lanes[_SLOPE_IM + j] += gain * slope_im
            x, y = weight.real * lanes[_BOOST + j], weight.imag * lanes[_BOOST + j]
            row[_RE + j] = keep * row[_RE + j] + x * re - y * im
            row[_IM + j] = keep * row[_IM + j] + x * im + y * re
            row[_SLOPE_RE + j] = keep * row[_SLOPE_RE + j] + x * slope_re - y * slope_im
            row[_SLOPE_IM + j] = keep * row[_SLOPE_IM + j] + x * slope_im + y * slope_re


@vector_kernel
def projected_squares(
    points: ComplexArray,
    boosts: FloatArray,
    boosted: int,
    basis: ComplexArray,
    coordinates: ComplexArray,
    poles: ComplexArray,
    zeros: ComplexArray,
    log_gain: float,
    on_axis: bool,
) -> ComplexArray:
    """The squared norm of F(s) G(s - point), projected on F's basis, and its derivative.

    F has the given coordinates, and G the given roots and gain. Off the imaginary axis this is
    the analytic continuation, which takes a second lane for the point's mirror image. The result
    is multiplied by boosts^(2 boosted), to stay in range; the derivative treats that as constant.
    """
    result = np.zeros((2, points.size), np.complex128)
    rows, lanes = np.empty((basis.size, 4 * LANES)), np.empty(7 * LANES)
    gains = np.empty(basis.size)
    for i in range(basis.size):
        gains[i] = math.sqrt(-2 * basis[i].real)
    share = complex(math.exp(log_gain / (poles.size - zeros.size)))
    batch = LANES if on_axis else LANES // 2
    for start in range(0, points.size, batch):
        for j in range(LANES):
            point = points[min(start + j % batch, points.size - 1)]
            lanes[_SHIFT_RE + j] = point.real if j < batch else -point.real
            lanes[_SHIFT_IM + j] = point.imag
        for i in range(basis.size):
            for j in range(LANES):
                rows[i, _RE + j], rows[i, _IM + j] = coordinates[i].real, coordinates[i].imag
                rows[i, _SLOPE_RE + j] = rows[i, _SLOPE_IM + j] = 0.0
        for k in range(poles.size - 1, -1, -1):
            if k == poles.size - 1 or k == poles.size - 1 - boosted:
                for j in range(LANES):
                    boost = boosts[min(start + j % batch, points.size - 1)]
                    lanes[_BOOST + j] = boost if k == poles.size - 1 else 1.0
            keep, weight = (1.0, poles[k] - zeros[k]) if k < zeros.size else (0.0, share)
            _apply_root(rows, lanes, basis, gains, poles[k], keep, weight)
        for j in range(min(batch, points.size - start)):
            mirror = j + LANES - batch
            for i in range(basis.size):
                here = complex(rows[i, _RE + j], rows[i, _IM + j])
                there = complex(rows[i, _RE + mirror], -rows[i, _IM + mirror])
                slope_here = complex(rows[i, _SLOPE_RE + j], rows[i, _SLOPE_IM + j])
                slope_there = complex(rows[i, _SLOPE_RE + mirror], -rows[i, _SLOPE_IM + mirror])
                result[0, start + j] += here * there
                result[1, start + j] += slope_here * there - here * slope_there
    return result
