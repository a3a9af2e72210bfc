"""The recursion of the generalized Gauss-Hermite filter.

A *law* is a vector: the mean, the variance, an unused entry, then from position 3 on the
coefficients c[n] = E[h_n((y - mean) / sd)] of the orthonormal Hermite polynomials
h_n = He_n / sqrt(n!). Its density is the Gaussian one times H = 1 + the sum of c[n] h_n.
"""

import math
from typing import NamedTuple

from ratdens._jit import kernel
from ratdens._types import FloatArray, IntArray
from ssfilters.diffusion._kernels.calls import call_at, evaluate, inner_kernel
from ssfilters.diffusion._kernels.expectations import (
    ADDRESS,
    COLLAPSED,
    DIFFUSION_COV,
    DRIFT,
    FINE,
    IMPOSSIBLE,
    INDEFINITE,
    NOT_FINITE,
    Rule,
)
from ssfilters.diffusion._kernels.measurement_update import Joint
from ssfilters.diffusion._kernels.mixtures import Bank, mix, normalize
from ssfilters.diffusion.method import Moments

APPROXIMATE, IMPROVED, EXACT = range(3)
_MOST_SUBSTEPS = 100
_HEAVIEST_NODE = 0.95


class Expansion(NamedTuple):
    """The quadrature, the settings, and the room of the filter.

    Attributes:
        functions: As in a `Rule`.
        params: The parameters.
        nodes: The standard normal nodes, in order.
        weights: Their weights.
        basis: h_n at each node, one row for each node.
        outer: How many nodes at each end do not evaluate the model.
        keep: 1 for a differential equation, and 0 for a model in discrete time.
        floor: What is added to H in a measurement update, once it is cut off at zero.
        update: `APPROXIMATE`, `IMPROVED` or `EXACT`.
        points: Room for a state at each node.
        masses: Room for a weight at each node.
        drifts: Room for the drift at each node.
        spreads: Room for a variance at each node.
        laws: Room for four laws.
    """

    functions: IntArray
    params: FloatArray
    nodes: FloatArray
    weights: FloatArray
    basis: FloatArray
    outer: int
    keep: float
    floor: float
    update: int
    points: FloatArray
    masses: FloatArray
    drifts: FloatArray
    spreads: FloatArray
    laws: FloatArray


@inner_kernel
def _next_hermite(n: int, x: float, variance: float, last: float, before: float) -> float:
    """E[h_n(x + noise)] from the two orders below, for noise of variance 1 - `variance`."""
    return (x * last - math.sqrt(n - 1.0) * variance * before) / math.sqrt(n)


@inner_kernel
def _place(room: Expansion, law: FloatArray) -> None:
    """The nodes of a law, and their weights times H, which may be negative."""
    for node in range(len(room.nodes)):
        correction = 1.0
        for n in range(3, len(law)):
            correction += law[n] * room.basis[node, n]
        room.masses[node] = room.weights[node] * correction
        room.points[node] = law[0] + math.sqrt(law[1]) * room.nodes[node]


@inner_kernel
def _evaluate(room: Expansion, law: FloatArray, t: float, inputs: FloatArray) -> None:
    """The drift and the diffusion's variance at the nodes of a law.

    A high power of one Euler step from a far node would swamp all else. So beyond the inner nodes
    the drift is continued by its linear trend, and the variance by its mean.
    """
    _place(room, law)
    first, count = room.outer, len(room.nodes) - 2 * room.outer
    points, drifts, spreads = room.points[first:], room.drifts[first:], room.spreads[first:]
    evaluate(room.functions[DRIFT, ADDRESS], count, points, t, room.params, inputs, drifts)
    evaluate(room.functions[DIFFUSION_COV, ADDRESS], count, points, t, room.params, inputs, spreads)
    mass = level = slope = squares = spread = 0.0
    for k in range(count):
        weight, x, excess = room.weights[first + k], room.nodes[first + k], drifts[k] - drifts[0]
        mass, level, slope = mass + weight, level + weight * excess, slope + weight * x * excess
        squares, spread = squares + weight * x * x, spread + weight * spreads[k]
    for node in range(len(room.nodes)):
        if not first <= node < first + count:
            room.drifts[node] = drifts[0] + level / mass + slope / squares * room.nodes[node]
            room.spreads[node] = spread / mass


@inner_kernel
def _project(room: Expansion, law: FloatArray) -> int:
    """The law with the moments of the mixture of N(points, spreads), weighted by the masses."""
    points, masses, centre = room.points, room.masses, room.points[len(room.points) // 2]
    shift = variance = 0.0
    for node in range(len(points)):
        shift += masses[node] * (points[node] - centre)
    for node in range(len(points)):
        offset = points[node] - centre - shift
        variance += masses[node] * (offset * offset + room.spreads[node])
    for n in range(len(law)):
        law[n] = 0.0
    law[0], law[1] = centre + shift, variance
    if not abs(variance) < math.inf:
        return NOT_FINITE
    # A law as narrow as the rounding of its mean has no shape that the nodes could see.
    if abs(variance) <= 1e-24 * centre * centre:
        law[1] = abs(variance)
        return FINE
    for node in range(len(points)):
        x = (points[node] - centre - shift) / math.sqrt(variance)
        before, last = 1.0, x
        for n in range(2, len(law)):
            before, last = (
                last,
                _next_hermite(n, x, 1 - room.spreads[node] / variance, last, before),
            )
            law[n] += masses[node] * last
    return FINE if variance > 0 else INDEFINITE


def euler(
    room: Expansion, law: FloatArray, t: float, dt: float, inputs: FloatArray
) -> tuple[int, float]:
    """The moments of one Euler-Maruyama step, to all orders in dt. Called by address."""
    _evaluate(room, law, t, inputs)
    for node in range(len(room.nodes)):
        room.points[node] = room.keep * room.points[node] + dt * room.drifts[node]
        room.spreads[node] *= dt
    return _project(room, law), t + dt


@inner_kernel
def _rates(room: Expansion, law: FloatArray, unit: float, out: FloatArray) -> None:
    """The time derivatives of the mean, the variance, and each c[n] * (sd / unit) ** n.

    Those products vanish for a Gaussian, and unlike c[n] they are smooth where sd is zero.
    """
    masses, drifts, deviation = room.masses, room.drifts, math.sqrt(law[1])
    for n in range(len(out)):
        out[n] = 0.0
    for node in range(len(masses)):
        out[0] += masses[node] * drifts[node]
    for node in range(len(masses)):
        pull = 2 * deviation * room.nodes[node] * (drifts[node] - out[0])
        out[1] += masses[node] * (pull + room.spreads[node])
    power = ratio = deviation / unit
    for n in range(3, len(out)):
        for node in range(len(masses)):
            moved = (drifts[node] - out[0]) / unit * ratio * room.basis[node, n - 1]
            spread = (room.spreads[node] - out[1]) / (unit * unit) * room.basis[node, n - 2]
            out[n] += masses[node] * (moved + 0.5 * math.sqrt(n - 1.0) * spread)
        out[n], power = out[n] * math.sqrt(n) * power, power * ratio


@inner_kernel
def _rescale(law: FloatArray, ratio: float, out: FloatArray) -> None:
    power = ratio * ratio if ratio < 1e9 else 0.0
    out[0], out[1] = law[0], law[1]
    for n in range(3, len(law)):
        power = power * ratio if power else 0.0
        out[n] = law[n] * power


def runge_kutta(
    room: Expansion, law: FloatArray, start: float, span: float, inputs: FloatArray
) -> tuple[int, float]:
    """The classical scheme on the moment equations. Called by address.

    The n-th moment moves n times as fast as the mean, so the step is divided where need be.
    """
    base, stage, rate, total = room.laws[0], room.laws[1], room.laws[2], room.laws[3]
    _evaluate(room, law, start, inputs)
    steepest = 0.0
    for node in range(1, len(room.nodes) if law[1] > 0 and len(law) > 3 else 0):
        rise = room.drifts[node] - room.drifts[node - 1]
        steepest = max(steepest, abs(rise / (room.points[node] - room.points[node - 1])))
    parts = 1 + int(min(len(law) * steepest * span / 2, _MOST_SUBSTEPS))
    dt = span / parts
    for part in range(parts):
        t, unit = start + part * dt, 0.0
        for k in range(4):
            reach, weight = dt * ((k + 1) // 2) / 2, dt / 3 if 0 < k < 3 else dt / 6
            for n in range(len(law)):
                stage[n] = base[n] + reach * rate[n] if k else law[n]
            if k:
                _rescale(stage, unit / math.sqrt(stage[1]), stage)
            _evaluate(room, stage, t + reach, inputs)
            if k == 0:
                unit = math.sqrt(law[1] + dt * room.spreads[len(room.nodes) // 2]) or 1.0
                _rescale(law, math.sqrt(law[1]) / unit, base)
            _rates(room, stage, unit, rate)
            for n in range(len(law)):
                total[n] = (total[n] if k else base[n]) + weight * rate[n]
        if not 0 <= total[1] < math.inf:
            return NOT_FINITE, t + dt
        _rescale(total, unit / math.sqrt(total[1]), law)
    return FINE, 0.0


@inner_kernel
def _guarded_correction(law: FloatArray, x: float, floor: float) -> float:
    """H, cut off at zero and lifted by the floor, so that no measurement is impossible."""
    total, before, last = 1.0, 1.0, x
    for n in range(2, len(law)):
        before, last = last, _next_hermite(n, x, 1.0, last, before)
        # A coefficient that is only rounding must not meet a huge power in the far tail.
        total += law[n] * last if n > 2 and abs(law[n]) > 1e-11 else 0.0
    return (max(total, 0.0) + floor) / (1 + floor)


@kernel
def filter_hermite(
    advance: int,
    measure: int,
    rule: Rule,
    joint: Joint,
    point_rule: Rule,
    point_joint: Joint,
    room: Expansion,
    bank: Bank,
    law: FloatArray,
    times: FloatArray,
    z: FloatArray,
    inputs: FloatArray,
    steps: IntArray,
    step_sizes: FloatArray,
    out: Moments,
    laws: FloatArray,
    missing: FloatArray,
) -> tuple[int, int, float]:
    """Fill `out`, and `laws` with each row's predicted and filtered law.

    `point_rule` has one node, and with it `measure` gives the likelihood of a single state.

    Returns:
        How it ended, with the row and the time at which it did.
    """
    count, k = len(room.nodes), z.shape[1]
    for row in range(len(times)):
        for step in range(steps[row - 1] if row else 0):
            dt = step_sizes[row - 1]
            status, t = call_at(
                advance, (room, law, times[row - 1] + step * dt, dt, inputs[row - 1])
            )
            if status:
                return status, row, t
        t, measured = times[row], False
        for n in range(len(law)):
            laws[row, 0, n] = law[n]
        for j in range(k):
            measured |= not math.isnan(z[row, j])
        mean, cov = out.mean[row], out.cov[row]
        z_mean, z_cov = out.measurement_mean[row], out.measurement_cov[row]
        mean[0], cov[0, 0] = law[0], law[1]
        gaussian = (rule, joint, mean, cov, t, inputs[row], z[row], z_mean, z_cov)
        status, log_gaussian = call_at(measure, gaussian)
        if status:
            return status, row, t

        _place(room, law)
        for node in range(count):
            bank.means[node, 0] = room.points[node]
            at = (point_rule, point_joint, bank.means[node], bank.covs[node], t, inputs[row])
            status = call_at(measure, (*at, missing, bank.z_means[node], bank.z_covs[node]))[0]
            if status:
                return status, row, t
        mix(room.masses, bank.z_means, bank.z_covs, z_mean, z_cov)

        prior_sd, linear_sd = math.sqrt(law[1]), math.sqrt(cov[0, 0])
        # A state that is measured exactly has a likelihood that no nodes can weigh.
        update = room.update if linear_sd > 0 else APPROXIMATE
        while measured and prior_sd > 0:
            centre, sd = (law[0], prior_sd) if update == EXACT else (mean[0], linear_sd)
            possible = 0
            for node in range(count):
                x = room.nodes[node]
                room.points[node], room.spreads[node] = centre + sd * x, 0.0
                standard = (centre - law[0] + sd * x) / prior_sd
                log_weight = math.log(
                    room.weights[node] * _guarded_correction(law, standard, room.floor)
                )
                log_density = log_gaussian
                if update != APPROXIMATE:
                    log_weight += math.log(sd / prior_sd) + 0.5 * (x * x - standard * standard)
                    bank.means[node, 0] = room.points[node]
                    at = (
                        point_rule,
                        point_joint,
                        bank.means[node],
                        bank.covs[node],
                        t,
                        inputs[row],
                    )
                    seen = (z[row], bank.z_means[node], bank.z_covs[node])
                    status, log_density = call_at(measure, (*at, *seen))
                    if status and status != IMPOSSIBLE:
                        return status, row, t
                bank.log_weights[node] = log_weight + log_density
                possible += log_density > -math.inf
            if possible < 2:
                update = APPROXIMATE
                continue
            log_gaussian = normalize(bank.log_weights, room.masses)
            for node in range(count):
                if log_gaussian == -math.inf or (update and room.masses[node] > _HEAVIEST_NODE):
                    return COLLAPSED, row, t
            status = _project(room, law)
            if status:
                return status, row, t
            break
        out.loglik_steps[row] = log_gaussian
        for n in range(len(law)):
            laws[row, 1, n] = law[n]
    return FINE, 0, 0.0
