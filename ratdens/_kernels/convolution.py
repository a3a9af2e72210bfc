"""The convolution of two densities as a sum of squares, at many points at once.

The points are taken `LANES` at a time. Each quantity is a run of `LANES` reals inside one array,
at an offset known to the compiler, which is what lets it use vector instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from ratdens._jit import kernel, vector_kernel
from ratdens._kernels.basis import reciprocal
from ratdens._types import ComplexArray, FloatArray, IntArray

LANES = 32
# A coordinate and its derivative; the same four offsets hold the running sum of the recurrence.
_RE, _IM, _SLOPE_RE, _SLOPE_IM = 0, LANES, 2 * LANES, 3 * LANES
_SHIFT_RE, _SHIFT_IM, _GAIN = 4 * LANES, 5 * LANES, 6 * LANES


class Projection(NamedTuple):
    """F(s) G(s - direction * point) projected on F's basis: F by coordinates, G by roots."""

    basis: ComplexArray
    coordinates: ComplexArray
    poles: ComplexArray
    zeros: ComplexArray
    log_gain: float
    direction: float


@vector_kernel
def _apply_root(
    rows: FloatArray, lanes: FloatArray, used: int, part: Projection, index: int
) -> None:
    """Multiply by one of G's factors, (s - zero) / (s - pole) or gain / (s - pole), and project.

    Each row is a coordinate divided by its basis function's input gain.
    """
    pole, has_zero = part.poles[index], index < part.zeros.size
    gap = pole - part.zeros[index] if has_zero else 0j
    for j in range(4 * LANES):
        lanes[j] = 0.0
    for i in range(part.basis.size):
        row, weight = rows[i], -2 * part.basis[i].real
        across, along = -part.basis[i].real - pole.real, part.basis[i].imag - pole.imag
        for j in range(used):
            x, y = across - lanes[_SHIFT_RE + j], lanes[_SHIFT_IM + j] - along
            size = 1 / (x * x + y * y)
            x, y = x * size, y * size
            u, v = row[_RE + j] - lanes[_RE + j], row[_IM + j] - lanes[_IM + j]
            re, im = u * x - v * y, u * y + v * x
            u = row[_SLOPE_RE + j] - lanes[_SLOPE_RE + j] + re
            v = row[_SLOPE_IM + j] - lanes[_SLOPE_IM + j] + im
            slope_re, slope_im = u * x - v * y, u * y + v * x
            lanes[_RE + j] += weight * re
            lanes[_IM + j] += weight * im
            lanes[_SLOPE_RE + j] += weight * slope_re
            lanes[_SLOPE_IM + j] += weight * slope_im
            if has_zero:
                row[_RE + j] += gap.real * re - gap.imag * im
                row[_IM + j] += gap.real * im + gap.imag * re
                row[_SLOPE_RE + j] += gap.real * slope_re - gap.imag * slope_im
                row[_SLOPE_IM + j] += gap.real * slope_im + gap.imag * slope_re
            else:
                gain = lanes[_GAIN + j]
                row[_RE + j], row[_IM + j] = gain * re, gain * im
                row[_SLOPE_RE + j], row[_SLOPE_IM + j] = gain * slope_re, gain * slope_im


@vector_kernel
def _add_squares(
    sums: ComplexArray, points: ComplexArray, part: Projection, width: float, excess: int, twin: int
) -> None:
    """Add one projection's squared norm, and its derivative, for one batch of points."""
    rows, lanes = np.zeros((part.basis.size, 4 * LANES)), np.zeros(7 * LANES)
    used = (points.size * (1 + twin) + 3) // 4 * 4
    spare = part.poles.size - part.zeros.size
    gain = math.exp(part.log_gain / spare)
    for j in range(used):
        point = part.direction * points[min(j >> twin, points.size - 1)]
        lanes[_SHIFT_RE + j] = -point.real if j & twin else point.real
        lanes[_SHIFT_IM + j] = point.imag
        lanes[_GAIN + j] = gain * (1 + abs(point.imag) / width)
    for i in range(part.basis.size):
        start = part.coordinates[i] * (1 / math.sqrt(-2 * part.basis[i].real))
        for j in range(LANES):
            rows[i, _RE + j], rows[i, _IM + j] = start.real, start.imag
    for count in range(part.poles.size):
        if count == excess:
            for j in range(LANES):
                lanes[_GAIN + j] = gain
        _apply_root(rows, lanes, used, part, part.poles.size - 1 - count)
    for j in range(points.size):
        own, other = j << twin, (j << twin) + twin
        value = slope = 0j
        for i in range(part.basis.size):
            row, weight = rows[i], -2 * part.basis[i].real
            here = complex(weight * row[_RE + own], weight * row[_IM + own])
            slope_here = complex(weight * row[_SLOPE_RE + own], weight * row[_SLOPE_IM + own])
            there = complex(row[_RE + other], -row[_IM + other])
            slope_there = complex(row[_SLOPE_RE + other], -row[_SLOPE_IM + other])
            value += here * there
            slope += slope_here * there - here * slope_there
        sums[j, 0] += value
        sums[j, 1] += part.direction * slope


@vector_kernel
def convolution_at(
    points: ComplexArray,
    first: Projection,
    second: Projection,
    width: float,
    excess: int,
    twin: int,
) -> ComplexArray:
    """The log of the spectral density at imaginary points, or with `twin` = 1 its derivative.

    Off the axis the squared norm continues analytically, which takes a twin lane for the point's
    mirror image. To stay in range, values are held times (1 + |x| / width) ** (2 excess).
    """
    sums, logs = np.zeros((points.size, 2), np.complex128), np.empty(points.size, np.complex128)
    batch = LANES >> twin
    for start in range(0, points.size, batch):
        stop = start + batch
        _add_squares(sums[start:stop], points[start:stop], first, width, excess, twin)
        _add_squares(sums[start:stop], points[start:stop], second, width, excess, twin)
    for j in range(points.size):
        if twin:
            logs[j] = sums[j, 1] * reciprocal(sums[j, 0])
        else:
            logs[j] = np.log(sums[j, 0].real) - 2 * excess * math.log1p(abs(points[j].imag) / width)
    return logs


@kernel
def _tally(roots: ComplexArray) -> IntArray:
    """Each root's multiplicity where it first appears, and 0 elsewhere."""
    counts = np.zeros(roots.size, np.int64)
    for root in roots:
        first = 0
        while roots[first] != root:
            first += 1
        counts[first] += 1
    return counts


@kernel
def summed_poles(
    first: ComplexArray, second: ComplexArray, most: int
) -> tuple[ComplexArray, IntArray, FloatArray]:
    """Poles p and q of multiplicities m and n give p + q, m + n - 1 times.

    Returns the distinct sums, their multiplicities, and how far from each a zero may be expected.
    Equal sums are no longer merged once there are `most`.
    """
    left, right, size = _tally(first), _tally(second), 0
    sums = np.empty(first.size * second.size, np.complex128)
    counts, spreads = np.zeros(sums.size, np.int64), np.empty(sums.size)
    for i, p in enumerate(first):
        for j, q in enumerate(second):
            if left[i] and right[j]:
                sums[size], at = p + q, 0 if size < most else size
                while sums[at] != sums[size]:
                    at += 1
                size = max(size, at + 1)
                if left[i] + right[j] - 1 > counts[at]:
                    counts[at] = left[i] + right[j] - 1
                    spreads[at] = min(-0.3 * (p + q).real, -2 * max(p.real, q.real))
    return sums[:size], counts[:size], spreads[:size]
