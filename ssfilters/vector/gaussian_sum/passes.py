"""Whole passes over a series: the filtered laws, the log-likelihood and its gradient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ratdens.internals import FloatArray
from ssfilters.vector.gaussian_sum.backward import BackwardPass
from ssfilters.vector.gaussian_sum.diffuse import GaussianSum, clean_product
from ssfilters.vector.gaussian_sum.recursion import Hindsight, SumFilter
from ssfilters.vector.gaussian_sum.system import Effort, LinearSystem, at, variances_along

Flags = NDArray[np.bool_]

NEGLIGIBLE = 1e-9  # a weight that moves no quantile
_BISECTIONS = 50


class ScalarSums(NamedTuple):
    """Scalar Gaussian mixtures with the same weights: a column of means and variances for each."""

    weights: FloatArray
    means: FloatArray
    variances: FloatArray


def quantiles(marginals: Sequence[ScalarSums], levels: Sequence[float]) -> FloatArray:
    """As (level, row, column), by bisection."""
    from scipy.special import ndtr, ndtri

    found, shape = [], (-1, 1, 1)
    for start in range(0, len(marginals), 100):
        block = marginals[start : start + 100]
        size = len(block), block[0].means.shape[1], max(len(one.weights) for one in block)
        weights, means, spreads = np.zeros((3, *size))
        for t, (weight, mean, variance) in enumerate(block):
            used = (weight > NEGLIGIBLE) & (variance.T >= 0)
            used[:, np.argmax(weight)] = True
            weights[t, :, : len(weight)] = used * weight
            means[t, :, : len(weight)] = mean.T
            spreads[t, :, : len(weight)] = np.sqrt(np.maximum(variance.T, 0))
        weights /= weights.sum(axis=2, keepdims=True)
        spreads = np.maximum(spreads, 1e-150)
        own = means + spreads * ndtri(levels).reshape(*shape, 1)
        low = np.where(weights > 0, own, np.inf).min(axis=3)
        high = np.where(weights > 0, own, -np.inf).max(axis=3)
        for _ in range(_BISECTIONS if size[2] > 1 else 0):
            middle = (low + high) / 2
            below = (weights * ndtr((middle[..., None] - means) / spreads)).sum(axis=3)
            short = below < np.reshape(levels, shape)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        found.append((low + high) / 2)
    return np.concatenate(found, axis=1)


class RowLaw(NamedTuple):
    """The states' mean and covariance at one row, and the law of each of the system's outputs."""

    mean: FloatArray
    cov: FloatArray
    marginal: ScalarSums


def filtered_law(mixture: GaussianSum, outputs: FloatArray) -> RowLaw:
    """What a mixture says of the states and of these combinations of them."""
    weights, n = np.exp(mixture.logw), mixture.mean.shape[1]
    weights /= weights.sum()
    gaps = mixture.mean - (mean := weights @ mixture.mean)
    cov = (weights @ mixture.cov.reshape(-1, n * n)).reshape(n, n) + (gaps.T * weights) @ gaps
    variances = variances_along(outputs, mixture.cov)
    return RowLaw(mean, cov, ScalarSums(weights, mixture.mean @ outputs.T, variances))


class SmoothedNoises(NamedTuple):
    """What all rows say of each heavy-tailed noise, as arrays of (row, noise).

    Attributes:
        exceeded: The probability that it passed its limit.
        centres: The mean of its typical rung.
        variances: That rung's variance.
        matched: The mean at which a Gaussian of that variance has the noise's own expected score.
    """

    exceeded: FloatArray
    centres: FloatArray
    variances: FloatArray
    matched: FloatArray


@dataclass(frozen=True)
class Estimates:
    """What a pass says of each row.

    Attributes:
        unknown: As (row, output), whether the diffuse start leaves the output undetermined.
        unknown_states: The same, as (row, state).
        noises: None from a filter.
        end: The filter after the last row.
    """

    logliks: FloatArray
    laws: list[RowLaw]
    unknown: Flags
    unknown_states: Flags
    noises: SmoothedNoises | None
    end: SumFilter
    hindsight: Hindsight | None = None
    pits: FloatArray | None = None

    @cached_property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the standard deviation of each output at each row."""
        outputs = self.end.system.outputs[: len(self.laws)]
        means, covs = np.array([law.mean for law in self.laws]), [law.cov for law in self.laws]
        variances = np.maximum(variances_along(outputs, np.array(covs)), 0)
        return (outputs @ means[:, :, None])[:, :, 0], np.where(
            self.unknown, np.inf, variances**0.5
        )


def is_unknown(outputs: FloatArray, factor: FloatArray) -> Flags:
    """Which outputs depend on the diffuse part that has this factor."""
    if not factor.size:
        return np.zeros(len(outputs), dtype=bool)
    return np.asarray(clean_product(outputs, factor).any(axis=1))


def run_loglik(
    system: LinearSystem, effort: Effort, values: FloatArray, drifts: FloatArray | None
) -> float:
    """The log-likelihood alone."""
    recursion = SumFilter(system, effort)
    recursion.last_row, step = len(values) - 1, recursion.step
    return math.fsum(
        step(row, None if drifts is None else drifts[t]).loglik for t, row in enumerate(values)
    )


def run_filter(
    system: LinearSystem, effort: Effort, values: FloatArray, drifts: FloatArray | None
) -> Estimates:
    """Each row's law given the rows up to it."""
    recursion, logliks, laws, unknown = SumFilter(system, effort), [], [], []
    states, unknown_states = np.eye(len(system.mean)), []
    pits = np.full(values.shape, np.nan)
    for t, measured in enumerate(values):
        recursion.pits = pits[t]
        row = recursion.step(measured, None if drifts is None else drifts[t])
        logliks.append(row.loglik)
        laws.append(filtered_law(row.mixture, at(system.outputs, t)))
        unknown.append(is_unknown(at(system.outputs, t), row.unknown))
        unknown_states.append(is_unknown(states, row.unknown))
    flags = np.array(unknown), np.array(unknown_states)
    return Estimates(np.array(logliks), laws, *flags, None, recursion, pits=pits)


def ladder_gradient(
    system: LinearSystem, effort: Effort, values: FloatArray, drifts: FloatArray | None
) -> tuple[float, list[FloatArray]]:
    """The log-likelihood, and its derivative in each entry of each noise's ladder."""
    run, n = BackwardPass(system, effort, values, drifts), len(system.mean)
    used: dict[tuple[int, int], FloatArray] = {}

    def on_noise(t: int, noise: int, by_rung: FloatArray) -> None:
        key = noise, by_rung.shape[1]
        used[key] = used[key] + by_rung if key in used else by_rung

    # Gaussian shocks are added with the transition, so their slopes come from its adjoint.
    firsts, seconds = np.zeros((len(values), n)), np.zeros((len(system.selection), n, n))
    for t, _, _ in run.walk(on_noise, smoothing=False):
        if t < len(values) - 1:
            firsts[t] = run.predicted.first.sum(axis=0)
            at(seconds, t)[...] += run.predicted.second.sum(axis=0)
    selection = system.selection
    slopes = [np.zeros_like(ladder) for ladder in run.end.ladders]
    in_mean = (firsts[:, None, :] @ selection[: len(values)]).sum(axis=(0, 1))
    in_variance = ((seconds @ selection) * selection).sum(axis=(0, 1)) / 2
    for shock in range(system.shocks):
        if system.laws[shock].gaussian:
            slopes[shock][1:3, 0] = in_mean[shock], in_variance[shock]
    for (noise, rungs), (weight, first, second) in used.items():
        slopes[noise][0, : rungs - 1] += weight[:-1]
        slopes[noise][3, rungs - 1] += weight[-1]  # the last rung stands for all the wider ones
        slopes[noise][1:3, :rungs] += first, second / 2
    return math.fsum(run.logliks), slopes
