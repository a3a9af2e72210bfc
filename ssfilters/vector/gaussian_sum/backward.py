"""The pass back that smooths the Gaussian-sum filter.

The smoother is the filter's adjoint. For one Gaussian that is Durbin and Koopman's smoother, and
for a mixture it also gives each rung's probability and the log-likelihood's exact gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ratdens.internals import FloatArray
from ssfilters.vector.gaussian_sum import diffuse, kernels
from ssfilters.vector.gaussian_sum.diffuse import Adjoint, DiffuseUpdate, GaussianSum
from ssfilters.vector.gaussian_sum.recursion import FilteredRow, Hindsight, NoiseSplit, SumFilter
from ssfilters.vector.gaussian_sum.system import Effort, LinearSystem, at

_TAPE_BYTES = 300e6  # beyond it the pass back runs the filter again, a block at a time


def _hint(
    mixture: GaussianSum, probes: FloatArray, smoothed: FloatArray
) -> tuple[FloatArray, FloatArray]:
    logw, mean, cov = mixture
    features = kernels.describe(mean, cov, mean, np.zeros((3, len(logw), 1)), probes)
    return features, np.maximum(np.log(np.abs(smoothed) + 1e-300) - logw, 0) * (smoothed != 0)


class BackwardPass:
    """A run of the filter that can be walked back.

    Attributes:
        end: The filter after the last row.
        logliks: The log density of each row. In the opening only their sum is, unless `blind`.
        hindsight: What a walk that smooths has learnt, to guide the merging of another run.
        predicted: During a walk, the adjoint of the last transition's result.
    """

    def __init__(
        self,
        system: LinearSystem,
        effort: Effort,
        values: FloatArray,
        drifts: FloatArray | None,
        hindsight: Hindsight | None = None,
        *,
        blind: bool = False,
    ) -> None:
        self.end, self._values, self._drifts = SumFilter(system, effort, hindsight), values, drifts
        self.end.last_row = None if blind else len(values) - 1
        self.hindsight: Hindsight = {}
        self.logliks = np.empty(len(values))
        self._blocks: list[list[FilteredRow] | SumFilter] = []
        stored = 0
        for start in range(0, len(values), system.block):
            before, rows = self.end.fork(), self._advance(self.end)
            self.logliks[start : start + len(rows)] = [row.loglik for row in rows]
            stored += sum(2 * row.mixture.cov.nbytes for row in rows)
            self._blocks.append(rows if stored < _TAPE_BYTES else before)

    def _advance(self, recursion: SumFilter) -> list[FilteredRow]:
        rows = range(recursion.row, len(self._values))[: recursion.system.block]
        drifts = self._drifts
        found = [
            recursion.step(self._values[t], None if drifts is None else drifts[t]) for t in rows
        ]
        return found if rows[0] else [*recursion.opening, *found[len(recursion.opening) :]]

    def walk(
        self, on_noise: Callable[[int, int, FloatArray], Any], *, smoothing: bool
    ) -> Iterator[tuple[int, FilteredRow, Adjoint]]:
        """Each row, last first, with the adjoint of its mixture.

        `on_noise` gets a row, a noise's number and the adjoint of the rungs that it used there.
        """
        system, (logw, mean, cov), t = self.end.system, self.end.mixture, len(self._values)
        adjoint, n = (
            Adjoint(np.exp(logw) / np.exp(logw).sum(), np.zeros_like(mean), np.zeros_like(cov)),
            mean.shape[1],
        )
        back = system.transition.transpose(0, 2, 1).copy()
        zeros = {width: (np.zeros(width), np.zeros((width, width))) for width in (n, 2 * n)}
        for block in reversed(self._blocks):
            for row in reversed(block if isinstance(block, list) else self._advance(block.fork())):
                t -= 1
                yield t, row, adjoint
                for k, (step, remade) in reversed(list(enumerate(self._remake(t, row.steps)))):
                    if isinstance(step, DiffuseUpdate):
                        adjoint = step.backward(adjoint, with_unknown=smoothing)
                        continue
                    if smoothing and step.merged and len(step.labels) > 1:
                        self.hindsight[t, k] = _hint(step.merged, step.probes, adjoint.weight)
                    design = np.empty(0) if math.isnan(step.value) else step.vector
                    arguments: Any = *remade, *adjoint, design
                    weight, first, second, by_rung = kernels.unsplit(*arguments)
                    adjoint = Adjoint(weight, first, second)
                    on_noise(t, step.noise, self.end.on_whole_ladder(t, step.noise, by_rung))
                    if len(step.vector) > n:
                        adjoint = diffuse.without_noise(adjoint, n)
                if t:
                    self.predicted = adjoint
                    matrix, width = at(back, t - 1), adjoint.first.shape[1]
                    matrix = matrix if width == n else np.kron(np.eye(2), matrix).astype(float)
                    moved = kernels.transform(adjoint.first, adjoint.second, matrix, *zeros[width])
                    adjoint = Adjoint(adjoint.weight, *moved)

    def _remake(self, t: int, steps: list[NoiseSplit | DiffuseUpdate]) -> list[tuple[Any, Any]]:
        """Each step with the arrays that its adjoint needs."""
        remade: list[tuple[Any, Any]] = []
        merged: Any = None
        for step in steps:
            if isinstance(step, DiffuseUpdate):
                remade.append((step, ()))
                continue
            prior, ladder = step.prior or merged, self.end.ladder(t, step.noise)
            logw, mean, cov = prior
            split = kernels.split(logw, mean, cov, ladder, step.rungs, step.vector, step.value)
            parts = mean, cov, split[0], split[1], step.labels
            merged = step.merged or kernels.merge(*parts)
            remade.append((step, (*parts, merged[1], merged[2])))
        return remade
