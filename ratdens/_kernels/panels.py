"""Gauss-Legendre panels that follow a density's poles, and the distribution function on them."""

import math
from typing import NamedTuple

import numpy as np

from ratdens._jit import kernel
from ratdens._kernels.evaluation import log_shape
from ratdens._types import ComplexArray, FloatArray


class Table(NamedTuple):
    """A normalized density with its probability below each panel edge.

    A rule is two rows, nodes and weights, on the interval from 0 to 1.
    """

    poles: ComplexArray
    zeros: ComplexArray
    log_lead: float
    edges: FloatArray
    below: FloatArray
    rule: FloatArray
    tail_rule: FloatArray


@kernel
def _count_below(ascending: FloatArray, value: float) -> int:
    """NumPy's `searchsorted`, which takes seconds to compile."""
    low, high = 0, ascending.size
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < value else (low, middle)
    return low


@kernel
def march(
    start: float, stop: float, roots: ComplexArray, stride: float, crowd_stride: float
) -> FloatArray:
    """Points from `start` to `stop`, closer together where roots are near or many.

    A step is at most `stride` times the distance to the nearest root, and at most `crowd_stride`
    times (sum of 1 / distance^2)^(-1/2).
    """
    points, count = np.empty(256), 1
    points[0] = x = start
    while x < stop:
        crowding = nearest = 0.0
        for root in roots:
            closeness = 1 / ((x - root.imag) ** 2 + root.real**2)
            crowding += closeness
            nearest = max(nearest, closeness)
        step = min(stride / math.sqrt(nearest), crowd_stride / math.sqrt(crowding))
        x = min(x + max(step, 1e-15 * abs(x)), stop)
        if count == points.size:
            points, earlier = np.empty(2 * count), points
            for k in range(count):
                points[k] = earlier[k]
        points[count], count = x, count + 1
    return points[:count]


@kernel
def spread_rule(
    edges: FloatArray, rule: FloatArray, tail_rule: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights for the left tail, each panel in turn, and the right tail."""
    size, tail = rule.shape[1], tail_rule.shape[1]
    nodes = np.empty(2 * tail + size * (edges.size - 1))
    weights = np.empty(nodes.size)
    for k in range(tail):
        for at, edge in ((k, edges[0]), (nodes.size - 1 - k, edges[-1])):
            nodes[at] = edge / tail_rule[0, k]
            weights[at] = abs(edge) * tail_rule[1, k] / tail_rule[0, k] ** 2
    for panel in range(edges.size - 1):
        width = edges[panel + 1] - edges[panel]
        for k in range(size):
            nodes[tail + panel * size + k] = edges[panel] + width * rule[0, k]
            weights[tail + panel * size + k] = width * rule[1, k]
    return nodes, weights


@kernel
def weigh(logs: FloatArray, weights: FloatArray) -> tuple[FloatArray, float]:
    """Each term's share of the sum of exp(logs) weights, and the log of that sum."""
    peak, total, shares = -np.inf, 0.0, np.empty(logs.size)
    for value in logs:
        peak = max(peak, value)
    for j in range(logs.size):
        shares[j] = math.exp(logs[j] - peak) * weights[j]
        total += shares[j]
    for j in range(logs.size):
        shares[j] *= 1 / total
    return shares, peak + np.log(total)


@kernel
def polynomial_mean(
    shares: FloatArray, nodes: FloatArray, offset: float, slope: float, coefficients: FloatArray
) -> float:
    """The sum of the shares times a polynomial in offset + slope * node."""
    total = 0.0
    for j in range(nodes.size):
        u, value = offset + slope * nodes[j], 0.0
        for k in range(coefficients.size - 1, -1, -1):
            value = value * u + coefficients[k]
        total += shares[j] * value
    return total


@kernel
def mass_below(x: float, table: Table) -> tuple[float, float]:
    """The probability below `x`, and the density there."""
    if not abs(x) < 1e300:
        return (0.0 if x < 0 else 1.0 if x > 0 else np.nan), 0.0
    inside = table.edges[0] < x < table.edges[-1]
    rule = table.rule if inside else table.tail_rule
    panel = _count_below(table.edges, x) - 1
    start = table.edges[panel]
    nodes = np.empty(rule.shape[1] + 1)
    nodes[-1] = x
    for k in range(rule.shape[1]):
        nodes[k] = start + (x - start) * rule[0, k] if inside else x / rule[0, k]
    logs = log_shape(nodes, table.poles, table.zeros)
    offset = table.log_lead + math.log(x - start if inside else abs(x))
    mass = 0.0
    for k in range(rule.shape[1]):
        mass += math.exp(logs[k] + offset) * rule[1, k] / (1.0 if inside else rule[0, k] ** 2)
    if inside:
        mass += table.below[panel]
    elif x > 0:
        mass = 1 - mass
    return min(mass, 1.0), math.exp(logs[-1] + table.log_lead)


@kernel
def masses_below(x: FloatArray, table: Table) -> FloatArray:
    masses = np.empty(x.size)
    for j in range(x.size):
        masses[j] = mass_below(x[j], table)[0]
    return masses


@kernel
def quantiles(levels: FloatArray, table: Table) -> FloatArray:
    """Newton's method on the log of the distribution function, kept inside a bracket."""
    found = np.empty(levels.size)
    decay = 2 * (table.poles.size - table.zeros.size) - 1
    for j, level in enumerate(levels):
        panel = _count_below(table.below, level)
        if 0 < panel < table.edges.size:
            low, high = table.edges[panel - 1], table.edges[panel]
            share = (level - table.below[panel - 1]) / (table.below[panel] - table.below[panel - 1])
            x = low + share * (high - low)
        else:
            high = table.edges[0] if panel == 0 else 1e3 * table.edges[-1]
            x = -math.exp((table.log_lead - math.log(level * decay)) / decay)
            low = 4 * min(x, high)
            x = min(x, high)
        for _ in range(200):
            mass, density = mass_below(x, table)
            low, high = (x, high) if mass < level else (low, x)
            miss = np.log(mass / level)
            # The density underflows before the mass does; the tail is a power law by then.
            better = x - miss * (mass / density if density > 1e-300 else abs(x) / decay)
            if not low <= better <= high:
                better = (low + high) / 2
            elif abs(miss) < 1e-13 * (1 - math.log(level)):
                x = better
                break
            if better == x:
                break
            x = better
        found[j] = x
    return found
