"""The steps of the Gaussian-sum filter, and their adjoints.

A mixture is its log weights, means and covariances. A shock or a measurement splits each *parent*
into one *child* for each rung of a noise's ladder. A child differs from its parent along one
direction u: its mean is m + shift u, and its covariance P + stretch u u'. So children cost a few
scalars each, and only the clusters into which they merge are written out.

A ladder has four rows: log weights, means, variances, and the log weight from each rung on.
"""

import math

import numpy as np

from ratdens.internals import FloatArray, IntArray, kernel, vector_kernel

# In deviations. Beyond the first, an update would cancel the covariance's digits. A shock that no
# sensor sees yet is followed to the second of the state's, or to the first of its own.
_WIDEST_SHOCK, _UNSEEN_REACH = 1e6, 1e3


@vector_kernel
def _dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def transform(
    mean: FloatArray, cov: FloatArray, matrix: FloatArray, offset: FloatArray, added: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each F m + offset and F P F' + added. It skips the zeros of F, which are most of a season."""
    count, n = mean.shape
    new_mean, new_cov = np.empty((count, n)), np.zeros((count, n, n))
    half = np.zeros((count, n, n))
    for a in range(n):
        for i in range(count):
            new_mean[i, a] = offset[a]
        for b in range(n):
            entry = matrix[a, b]
            if entry != 0:
                for i in range(count):
                    new_mean[i, a] += entry * mean[i, b]
                    for c in range(n):
                        half[i, a, c] += entry * cov[i, b, c]
    for a in range(n):
        for b in range(n):
            entry = matrix[a, b]
            if entry != 0:
                for i in range(count):
                    for c in range(a + 1):
                        new_cov[i, a, c] += entry * half[i, c, b]
    for i in range(count):
        for a in range(n):
            for c in range(a + 1):
                new_cov[i, a, c] = new_cov[i, c, a] = new_cov[i, a, c] + added[a, c]
    return new_mean, new_cov


@vector_kernel
def _project(mean: FloatArray, cov: FloatArray, i: int, row: FloatArray) -> tuple[float, float]:
    centre = variance = 0.0
    for a in range(len(row)):
        if row[a] != 0:
            centre += row[a] * mean[i, a]
            for b in range(len(row)):
                variance += row[a] * cov[i, a, b] * row[b]
    return centre, max(variance, 0.0)


@kernel
def count_rungs(
    logw: FloatArray,
    mean: FloatArray,
    cov: FloatArray,
    ladder: FloatArray,
    direction: FloatArray,
    design: FloatArray,
    value: float,
    usual: float,
    tol: float,
    reach: float,
) -> int:
    """How many rungs a row needs: those that could change its density by the share `tol`,
    and at least those within `reach` deviations, for a jump that an outlier hides.

    `direction` is that of a shock, or empty for a sensor's noise. The sensor has the row `design`,
    the measurement `value` (NaN if none sees the noise), and other noise of variance `usual`.
    """
    size, top, needed = len(ladder[0]), int(np.argmax(logw)), 0
    commonest = ladder[2, np.argmax(ladder[0])]
    if not math.isnan(value):
        loading = _dot(design, direction) if len(direction) else 1.0
        centre, variance = _project(mean, cov, top, design)
        variance, surprise, density = variance + usual, value - centre, 0.0
        for i in range(len(logw)):
            other = value - _dot(design, mean[i])
            if logw[i] > logw[top] - 5 and abs(other) > abs(surprise):
                surprise = other
        for rung in range(size):
            total = variance + loading**2 * ladder[2, rung]
            spent = math.exp(ladder[3, rung]) < tol * density * math.sqrt(total)
            if spent and total >= reach**2 * (variance + loading**2 * commonest):
                return rung + 1
            if len(direction) and total > _WIDEST_SHOCK**2 * variance > 0:
                return rung + 1
            error = surprise - loading * ladder[1, rung]
            density += math.exp(ladder[0, rung] - error**2 / (2 * total)) / math.sqrt(total)
        return size
    variance = commonest
    length = _dot(direction, direction)
    if length > 0:
        variance += _project(mean, cov, top, direction)[1] / length**2
    widest = max(_UNSEEN_REACH**2 * variance, _WIDEST_SHOCK**2 * commonest)
    while needed < size and ladder[2, needed] <= widest:
        needed += 1
    return max(needed, 1)


@kernel
def split(
    logw: FloatArray,
    mean: FloatArray,
    cov: FloatArray,
    ladder: FloatArray,
    rungs: int,
    vector: FloatArray,
    value: float,
) -> tuple[FloatArray, FloatArray, float]:
    """The children of a measurement `value` of `vector @ x`; if it is NaN, of a shock along it.

    Returns:
        Each parent's direction; the children's log weights, shifts and stretches, as
        (3, parent, rung); and the log of the sum of the weights, by which they were divided.
    """
    count, n = mean.shape
    directions, children = np.empty((count, n)), np.empty((3, count, rungs))
    shock, top = math.isnan(value), -math.inf
    for i in range(count):
        for a in range(n):
            directions[i, a] = vector[a] if shock else _dot(cov[i, a], vector)
        variance = _dot(directions[i], vector)
        # A very wide component can lose its digits. It would then explode, so it ends here.
        broken, variance = not shock and variance < -0.1 * ladder[2, 0], max(variance, 0.0)
        innovation = value - _dot(mean[i], vector)
        for k in range(rungs):
            weight = -math.inf if broken else logw[i] + ladder[3 if k == rungs - 1 else 0, k]
            shift, stretch = ladder[1, k], ladder[2, k]
            if not shock:
                error, precision = innovation - shift, 1 / (variance + stretch)
                shift, stretch = error * precision, -precision
                weight += (math.log(precision / (2 * math.pi)) - error * shift) / 2
            children[0, i, k], children[1, i, k], children[2, i, k] = weight, shift, stretch
            top = max(top, weight)
    if shock:
        return directions, children, 0.0
    total = 0.0
    for i in range(count):
        for k in range(rungs):
            total += math.exp(children[0, i, k] - top)
    total = top + math.log(total)
    for i in range(count):
        for k in range(rungs):
            children[0, i, k] -= total
    return directions, children, total


@kernel
def describe(
    mean: FloatArray,
    cov: FloatArray,
    directions: FloatArray,
    children: FloatArray,
    probes: FloatArray,
) -> FloatArray:
    """The mean, variance and precision of each of `probes @ x`, as (3, probe, child)."""
    _, count, rungs = children.shape
    features = np.empty((3, len(probes), count * rungs))
    for f in range(len(probes)):
        for i in range(count):
            centre, variance = _project(mean, cov, i, probes[f])
            along = _dot(probes[f], directions[i])
            floor = 1e-12 * variance + 1e-24 * centre**2 + 1e-150  # where the probe is known
            for k in range(rungs):
                own = max(variance + children[2, i, k] * along**2, floor)
                features[0, f, i * rungs + k] = centre + children[1, i, k] * along
                features[1, f, i * rungs + k], features[2, f, i * rungs + k] = own, 1 / own
    return features


@kernel
def _families(children: FloatArray, labels: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The clusters' log weights; each child's share of its cluster; and for the children of each
    parent in each cluster, their share, mean shift, and stretch when merged."""
    _, count, rungs = children.shape
    size = labels.max() + 1
    logw, totals = np.full(size, -math.inf), np.zeros(size)
    shares, families = np.zeros((count, rungs)), np.zeros((count, size, 3))
    for i in range(count):
        for k in range(rungs):
            c = labels[i * rungs + k]
            if c >= 0:
                logw[c] = max(logw[c], children[0, i, k])
    for i in range(count):
        for k in range(rungs):
            c = labels[i * rungs + k]
            if c >= 0:
                shares[i, k] = math.exp(children[0, i, k] - logw[c])
                totals[c] += shares[i, k]
    for i in range(count):
        for k in range(rungs):
            c = labels[i * rungs + k]
            if shares[i, k] > 1e-200:  # West's update of a weighted mean and variance
                shares[i, k] = share = shares[i, k] / totals[c]
                before, gap = families[i, c, 0], children[1, i, k] - families[i, c, 1]
                part = share / (before + share)
                families[i, c, 0] += share
                families[i, c, 1] += part * gap
                families[i, c, 2] += share * children[2, i, k] + before * part * gap * gap
    for c in range(size):
        logw[c] += math.log(totals[c])
    return logw, shares, families


@kernel
def merge(
    mean: FloatArray,
    cov: FloatArray,
    directions: FloatArray,
    children: FloatArray,
    labels: IntArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mixture with the weight, mean and covariance of each cluster."""
    logw, _, families = _families(children, labels)
    (count, n), size = mean.shape, len(logw)
    new_mean, new_cov, gap = np.zeros((size, n)), np.zeros((size, n, n)), np.empty(n)
    for i in range(count):
        for c in range(size):
            share = families[i, c, 0]
            if share > 0:
                for a in range(n):
                    new_mean[c, a] += share * (mean[i, a] + families[i, c, 1] * directions[i, a])
    for i in range(count):
        for c in range(size):
            share = families[i, c, 0]
            if share > 0:
                for a in range(n):
                    gap[a] = mean[i, a] + families[i, c, 1] * directions[i, a] - new_mean[c, a]
                for a in range(n):
                    apart, along = share * gap[a], families[i, c, 2] * directions[i, a]
                    for b in range(n):
                        new_cov[c, a, b] += (
                            share * cov[i, a, b] + apart * gap[b] + along * directions[i, b]
                        )
    return logw, new_mean, new_cov


@kernel
def unsplit(
    mean: FloatArray,
    cov: FloatArray,
    directions: FloatArray,
    children: FloatArray,
    labels: IntArray,
    merged_mean: FloatArray,
    merged_cov: FloatArray,
    weight: FloatArray,
    first: FloatArray,
    second: FloatArray,
    design: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """The adjoint of `split` and `merge`. `design` is the sensor's row, or empty for a shock.

    `weight`, `first` and `second` are the log-likelihood's derivatives in each cluster's log
    weight, mean and half its covariance: W, W r and W (r r' - N) in Durbin and Koopman's terms.
    In a diffuse start they are twice as long as the state, with the terms in 1 / kappa last.

    Returns:
        The same for the parents, and as (3, rung) for the rungs.
    """
    _, shares, families = _families(children, labels)
    (count, n), (size, width), rungs = mean.shape, first.shape, children.shape[2]
    new_weight, new_first = np.zeros(count), np.zeros((count, width))
    new_second, by_rung = np.zeros((count, width, width)), np.zeros((3, rungs))
    gap, cross = np.empty(n), np.empty(width)
    pulled, turned = np.empty(width), np.empty(width)
    for i in range(count):
        u, slope, curvature = directions[i], 0.0, 0.0
        for a in range(width):
            cross[a] = 0.0
        for c in range(size):
            share = families[i, c, 0]
            if not share > 0:
                continue
            level = weight[c]
            for a in range(n):
                gap[a] = mean[i, a] + families[i, c, 1] * u[a] - merged_mean[c, a]
            for a in range(width):
                row = second[c, a]
                pulled[a], turned[a] = first[c, a] + _dot(gap, row), _dot(u, row)
                new_first[i, a] += share * pulled[a]
                for b in range(width):
                    new_second[i, a, b] += share * second[c, a, b]
                if a < n:
                    level += gap[a] * (first[c, a] + pulled[a]) / 2
                    level += (_dot(cov[i, a], row) - _dot(merged_cov[c, a], row)) / 2
            pull, turn, of_pulled, of_turned = _dot(u, pulled), _dot(u, turned), 0.0, 0.0
            for k in range(rungs):
                if labels[i * rungs + k] != c or shares[i, k] == 0:
                    continue
                own, shift, stretch = shares[i, k], children[1, i, k], children[2, i, k]
                extra = shift - families[i, c, 1]
                mass = own * (level + extra * pull + (extra**2 + stretch) * turn / 2)
                in_mean, in_variance = own * (pull + extra * turn), own * turn
                if len(design):
                    in_variance *= stretch**2
                    in_variance += mass * (shift**2 + stretch) + 2 * shift * stretch * in_mean
                    in_mean = mass * shift + stretch * in_mean
                    slope, curvature = slope + in_mean, curvature + in_variance
                    of_pulled += own * shift
                    of_turned += own * (shift * extra + stretch)
                new_weight[i] += mass
                by_rung[0, k] += mass
                by_rung[1, k] += in_mean
                by_rung[2, k] += in_variance
            for a in range(width):
                cross[a] += of_pulled * pulled[a] + of_turned * turned[a]
        for a in range(len(design)):
            cross[a] += curvature * design[a] / 2
        for a in range(len(design)):
            if design[a] != 0:
                new_first[i, a] += slope * design[a]
                for b in range(width):
                    new_second[i, a, b] += design[a] * cross[b]
                    new_second[i, b, a] += design[a] * cross[b]
    return new_weight, new_first, new_second, by_rung
