"""Which children merge: a compiled choice among the features that `kernels.describe` gives."""

import math

import numpy as np

from ratdens.internals import FloatArray, IntArray, kernel, vector_kernel

# A child this far from every cluster, in symmetric Kullback-Leibler divergence, is another story
# of the data: about 4.5 deviations away, or 6.5 times as wide.
_DISTINCT = 40.0
# A light child that is left this far from its cluster is dropped. Merged, it would take the
# cluster far from Gaussian, and the smoother, which is of second order, would go wild.
_STRAY, _LIGHT = 100.0, math.log(1e-4)
# Of the weights, in merging. Against the exact smoother, 0.3 had half the error of 0.5.
_POWER = 0.3


@vector_kernel
def _divergences(features: FloatArray, others: FloatArray, other: int, out: FloatArray) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for f in range(features.shape[1]):
        centre, variance, precision = features[0, f], features[1, f], features[2, f]
        own_centre, own_variance = others[0, f, other], others[1, f, other]
        own_precision = others[2, f, other]
        for j in range(len(out)):
            gap = centre[j] - own_centre
            out[j] += gap * gap * (precision[j] + own_precision)
            out[j] += (variance[j] - own_variance) * (own_precision - precision[j])


@kernel
def cluster(
    features: FloatArray, logw: FloatArray, most: int, earlier: FloatArray, gains: FloatArray
) -> IntArray:
    """Each child's cluster, of `most` or fewer; -1 for one that is dropped.

    Each new cluster starts at the child for which a root of the weight, times the divergence from
    the nearest cluster, is greatest. The last quarter go to the heaviest distinct children,
    however light: a jump starts with almost no weight.

    `earlier` describes the clusters of an earlier pass, if any, and `gains` is the log of the
    factor by which later rows raised the weight of each. Children near one count as much more.
    """
    size = len(logw)
    nearest, distances, labels = np.full(size, math.inf), np.empty(size), np.zeros(size, np.int64)
    own_gain, urgency, seed = np.zeros(size), np.empty(size), 0
    for other in range(len(gains)):
        _divergences(features, earlier, other, distances)
        for j in range(size):
            if distances[j] < nearest[j]:
                nearest[j], own_gain[j] = distances[j], gains[other]
    for j in range(size):
        urgency[j], nearest[j] = math.exp(_POWER * min(logw[j] + own_gain[j], 0.0)), math.inf
        if logw[j] > logw[seed]:
            seed = j
    harms = np.zeros(size)
    for label in range(most):
        _divergences(features, features, seed, distances)
        gain, seed, harm, distinct, heaviest = own_gain[seed], -1, 1e-6, -1, -math.inf
        for j in range(size):
            if distances[j] < nearest[j]:
                nearest[j], labels[j], harms[j] = distances[j], label, urgency[j] * distances[j]
                if gain > own_gain[j] + 1:  # it would spoil a cluster that matters more
                    harms[j] = math.exp(_POWER * min(logw[j] + gain, 0.0)) * distances[j]
            if harms[j] > harm:
                seed, harm = j, harms[j]
            if nearest[j] > _DISTINCT and logw[j] > heaviest:
                distinct, heaviest = j, logw[j]
        if distinct >= 0 and (seed < 0 or label + 1 >= most - most // 4):
            seed = distinct
        if seed < 0:
            break
    for j in range(size):
        if nearest[j] > _STRAY and logw[j] + own_gain[j] < _LIGHT:
            labels[j] = -1
    return labels
