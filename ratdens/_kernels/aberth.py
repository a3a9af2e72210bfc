"""One sweep of Aberth's iteration for the zeros of a spectral density with known poles."""

import numpy as np

from ratdens._jit import vector_kernel
from ratdens._kernels.basis import reciprocal
from ratdens._types import ComplexArray, IntArray


@vector_kernel
def mirrored_sums(points: ComplexArray, roots: ComplexArray) -> ComplexArray:
    """At each point s, the sum of 1 / (s - r) + 1 / (s + conj r), without a term where s = r."""
    x, y = np.empty(roots.size), np.empty(roots.size)
    for k in range(roots.size):
        x[k], y[k] = roots[k].real, roots[k].imag
    sums = np.empty(points.size, np.complex128)
    for j in range(points.size):
        across, along = points[j].real, points[j].imag
        real = imag = 0.0
        for k in range(roots.size):
            near, far, height = across - x[k], across + x[k], along - y[k]
            square = near * near + height * height
            first = 1 / square if square > 0 else 0.0
            second = 1 / (far * far + height * height)
            real += near * first + far * second
            imag -= height * (first + second)
        sums[j] = complex(real, imag)
    return sums


@vector_kernel
def sweep(
    zeros: ComplexArray,
    live: IntArray,
    log_slopes: ComplexArray,
    poles: ComplexArray,
    settled: float,
) -> IntArray:
    """Move the `live` zeros in place, and return those that moved more than `settled` widths."""
    points = np.empty(live.size, np.complex128)
    for j in range(live.size):
        points[j] = zeros[live[j]]
    from_poles, from_zeros = mirrored_sums(points, poles), mirrored_sums(points, zeros)
    still_live, count = np.empty(live.size, np.int64), 0
    for j in range(live.size):
        step = reciprocal(log_slopes[j] + from_poles[j] - from_zeros[j])
        size = abs(step.real) + abs(step.imag)
        if size < np.inf:  # otherwise the point is exactly a zero or a pole, and stays
            moved = points[j] - step
            zeros[live[j]] = complex(-abs(moved.real), moved.imag)
            if size > settled * abs(moved.real):
                still_live[count] = live[j]
                count += 1
    return still_live[:count]
