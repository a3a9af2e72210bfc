"""Time steps of a Gaussian law's mean and covariance.

The schemes are called by address. Each takes `count` steps from `start`, and returns how it ended
and when. Unless it is empty, `flow` is multiplied by each step's regression of the
new state on the old, which the smoother needs.
"""

import math
from typing import NamedTuple

from ratdens._types import FloatArray
from ssfilters.diffusion._kernels.calls import evaluate, inner_kernel, short_loops
from ssfilters.diffusion._kernels.expectations import (
    ADDRESS,
    DIFFUSION_COV,
    DRIFT,
    FINE,
    FIRST_TERM,
    INDEFINITE,
    NOT_FINITE,
    TERM_END,
    Rule,
    deviate,
    drift_variance,
    expect,
    prepare,
    regress,
)
from ssfilters.diffusion._kernels.linalg import cholesky

# The share by which a Runge-Kutta step's variances may be raised to make it semidefinite.
_LARGEST_REPAIR = 0.1

# The matrices in `Stepper.squares`.
_SLOPES, _STAGE, _NEAREST, _RATE, _TOTAL, _FLOW_STAGE, _FLOW_RATE, _FLOW_TOTAL = range(8)
SQUARES = 8


class Stepper(NamedTuple):
    """How to step, and the room to do it in.

    Attributes:
        keep: 1 for a differential equation, and 0 for a model in discrete time.
        vectors: Room for three states.
        noise: Room for a flattened covariance.
        squares: Room for `SQUARES` matrices.
    """

    keep: float
    vectors: FloatArray
    noise: FloatArray
    squares: FloatArray


@inner_kernel
def _multiply(left: FloatArray, right: FloatArray, out: FloatArray) -> None:
    short_loops()
    for i in range(len(out)):
        for j in range(len(out)):
            total = 0.0
            for k in range(len(out)):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@inner_kernel
def _combine(base: FloatArray, scale: float, rate: FloatArray, out: FloatArray) -> None:
    short_loops()
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = base[i, j] + scale * rate[i, j]


@inner_kernel
def _make_semidefinite(matrix: FloatArray, out: FloatArray, root: FloatArray) -> float:
    """Copy the matrix with its diagonal raised by about the least share that will do."""
    short_loops()
    _combine(matrix, 0.0, matrix, out)
    share, n = 0.0, len(out)
    while cholesky(out, root, n) > 1e-13 and share < 1e30:
        share = max(4 * share, 1e-12)
        for i in range(n):
            scale = abs(matrix[i, i])
            if scale == 0:
                for j in range(n):
                    scale += abs(matrix[i, j])
            out[i, i] = matrix[i, i] + share * scale
    return share


def euler(
    rule: Rule,
    stepper: Stepper,
    mean: FloatArray,
    cov: FloatArray,
    start: float,
    dt: float,
    count: int,
    inputs: FloatArray,
    flow: FloatArray,
) -> tuple[int, float]:
    """Singer's update (12), Var[y + f dt] + E[g g'] dt, which stays semidefinite."""
    short_loops()
    n, drift, noise = len(mean), stepper.vectors[0], stepper.noise
    for step in range(count):
        t = start + step * dt
        if prepare(rule, mean, cov):
            return INDEFINITE, t
        expect(rule, DIFFUSION_COV, mean, t, inputs, noise)
        expect(rule, DRIFT, mean, t, inputs, drift)
        deviate(rule, DRIFT, drift, stepper.keep, dt)
        if len(flow):
            regress(rule, cov, stepper.squares[_SLOPES])
            _combine(flow, 0.0, flow, stepper.squares[_FLOW_STAGE])
            _multiply(stepper.squares[_SLOPES], stepper.squares[_FLOW_STAGE], flow)
        drift_variance(rule, stepper.keep, dt, cov)
        size = 0.0
        for i in range(n):
            mean[i] = stepper.keep * mean[i] + dt * drift[i]
            for j in range(i + 1):
                cov[i, j] = cov[j, i] = cov[i, j] + dt * noise[i * n + j]
            size += abs(mean[i]) + abs(cov[i, i])
        if not size < math.inf:
            return NOT_FINITE, t + dt
    return FINE, 0.0


def linear_euler(
    rule: Rule,
    stepper: Stepper,
    mean: FloatArray,
    cov: FloatArray,
    start: float,
    dt: float,
    count: int,
    inputs: FloatArray,
    flow: FloatArray,
) -> tuple[int, float]:
    """`euler` for a first-order series and no `flow`: A cov A' + g g' dt, with a sparse A."""
    short_loops()
    drift, spread = rule.functions[DRIFT], rule.functions[DIFFUSION_COV]
    n, keep, noise, values, half = len(mean), stepper.keep, stepper.noise, rule.values, rule.table
    terms = rule.terms[drift[FIRST_TERM] : drift[TERM_END]]
    for step in range(count):
        t = start + step * dt
        evaluate(spread[ADDRESS], 1, mean, t, rule.params, inputs, noise)
        evaluate(drift[ADDRESS], 1, mean, t, rule.params, inputs, values)
        for i in range(n):
            for j in range(n):
                half[i, j] = keep * cov[i, j]
        for term in range(len(terms)):
            i, k, slope = terms[term, 0], terms[term, 1], dt * values[n + term]
            for j in range(n):
                half[i, j] += slope * cov[k, j]
        for i in range(n):
            for j in range(i + 1):
                cov[i, j] = keep * half[j, i] + dt * noise[i * n + j]
        for term in range(len(terms)):
            i, k, slope = terms[term, 0], terms[term, 1], dt * values[n + term]
            for j in range(i + 1):
                cov[i, j] += slope * half[j, k]
        size = 0.0
        for i in range(n):
            mean[i] = keep * mean[i] + dt * values[i]
            for j in range(i):
                cov[j, i] = cov[i, j]
            size += abs(mean[i]) + abs(cov[i, i])
        if not size < math.inf:
            return NOT_FINITE, t + dt
    return FINE, 0.0


def runge_kutta(
    rule: Rule,
    stepper: Stepper,
    mean: FloatArray,
    cov: FloatArray,
    start: float,
    dt: float,
    count: int,
    inputs: FloatArray,
    flow: FloatArray,
) -> tuple[int, float]:
    """The classical scheme on mean' = E[f], cov' = A cov + cov A' + E[g g'], A = Cov[f, y] cov^-.

    Near a singular covariance the stages are indefinite. The expectations are then taken under
    a semidefinite neighbour, which changes nothing for a linear model.
    """
    short_loops()
    n, squares, noise = len(mean), stepper.squares, stepper.noise
    drift, stage_mean, total_mean = stepper.vectors[0], stepper.vectors[1], stepper.vectors[2]
    slopes, stage, nearest = squares[_SLOPES], squares[_STAGE], squares[_NEAREST]
    rate, total, flow_rate = squares[_RATE], squares[_TOTAL], squares[_FLOW_RATE]
    for step in range(count):
        t = start + step * dt
        for i in range(n):
            total_mean[i], drift[i] = mean[i], 0.0
            for j in range(n):
                total[i, j], rate[i, j], flow_rate[i, j] = cov[i, j], 0.0, 0.0
                squares[_FLOW_TOTAL, i, j] = flow[i, j] if len(flow) else 0.0
        for k in range(4):
            reach, weight = dt * ((k + 1) // 2) / 2, dt / 3 if 0 < k < 3 else dt / 6
            for i in range(n):
                stage_mean[i] = mean[i] + reach * drift[i]
            _combine(cov, reach, rate, stage)
            _make_semidefinite(stage, nearest, rule.root)
            if prepare(rule, stage_mean, nearest):
                return NOT_FINITE, t + dt
            expect(rule, DIFFUSION_COV, stage_mean, t + reach, inputs, noise)
            expect(rule, DRIFT, stage_mean, t + reach, inputs, drift)
            deviate(rule, DRIFT, drift, 0.0, 1.0)
            regress(rule, nearest, slopes)
            _multiply(slopes, stage, rate)
            for i in range(n):
                total_mean[i] += weight * drift[i]
                for j in range(i + 1):
                    rate[i, j] = rate[j, i] = rate[i, j] + rate[j, i] + noise[i * n + j]
            _combine(total, weight, rate, total)
            if len(flow):
                _combine(flow, reach, flow_rate, squares[_FLOW_STAGE])
                _multiply(slopes, squares[_FLOW_STAGE], flow_rate)
                _combine(squares[_FLOW_TOTAL], weight, flow_rate, squares[_FLOW_TOTAL])
        _combine(squares[_FLOW_TOTAL], 0.0, flow_rate, flow)
        size = 0.0
        for i in range(n):
            mean[i] = total_mean[i]
            size += abs(mean[i]) + abs(total[i, i])
        if not size < math.inf:
            return NOT_FINITE, t + dt
        if _make_semidefinite(total, cov, rule.root) > _LARGEST_REPAIR:
            return INDEFINITE, t + dt
    return FINE, 0.0
