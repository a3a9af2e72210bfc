"""A model as the Gaussian-sum filter sees it, and how hard that filter works."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ratdens.internals import FloatArray, IntArray
from ssfilters.vector.gaussian_sum.noises import NoiseLaw

# For a row and a step in it: the number of rungs, each child's cluster, and the rungs if screened.
Merges = dict[tuple[int, int], tuple[int, IntArray, IntArray | None]]

FEW_STATES = 4
_AFFORDABLE = 60_000  # components times states times rows: about a second's work
_COARSEST = 0.028  # a ladder's error; its ripple then biases no fitted scale, and 0.05 does by 1.6%


def at(matrices: FloatArray, row: int) -> FloatArray:
    """The matrix of this row, from a stack of them or of one."""
    return matrices[row if len(matrices) > 1 else 0]  # type: ignore[no-any-return]


def variances_along(probes: FloatArray, cov: FloatArray) -> FloatArray:
    """The variance of each of `probes @ x`. Either may be a stack."""
    return np.asarray(((probes @ cov) * probes).sum(axis=-1))


@dataclass(frozen=True)
class LinearSystem:
    """A model as the recursion sees it. Each matrix has time first, of length 1 if constant.

    Attributes:
        laws: The shocks', and then the sensors'.
        unknown: The factor of the diffuse part of the first state's covariance.
        outputs: The combinations of the states that results report.
        stand_ins: As (row, noise, 2), the means and variances of Gaussians that replace the
            heavy-tailed laws; or None.
    """

    transition: FloatArray
    selection: FloatArray
    design: FloatArray
    laws: tuple[NoiseLaw, ...]
    mean: FloatArray
    cov: FloatArray
    unknown: FloatArray
    outputs: FloatArray
    stand_ins: FloatArray | None = None

    @property
    def shocks(self) -> int:
        """How many of `laws` are the shocks'."""
        return int(self.selection.shape[2])

    @cached_property
    def usual_variances(self) -> FloatArray:
        """The square of each law's `deviation`."""
        return np.array([law.deviation**2 for law in self.laws])

    @property
    def block(self) -> int:
        """The rows that the pass back takes together. The opening lies in the first block."""
        return max(50, 5 * len(self.mean))


class Effort(NamedTuple):
    """The most components to keep, and each ladder's relative error and least reach.

    If `merges` is given, the first run fills it and later runs merge alike, which makes the
    log-likelihood smooth in the parameters. `by_row`, if given, lowers `components` at some rows.
    """

    components: int
    tol: float
    reach: float
    merges: Merges | None = None
    by_row: IntArray | None = None

    @classmethod
    def of(cls, components: int, system: LinearSystem) -> Effort:
        """Ladders about as accurate as so many components can use."""
        few = len(system.mean) <= FEW_STATES
        tol = min(_COARSEST, max(1.5 / components**2, 1e-3 if few else 1e-2))
        return cls(components, tol, 100.0 * (few and components > 16))

    def larger(self, system: LinearSystem, rows: float = math.inf) -> Effort:
        """The effort of a second opinion.

        With many states, rival stories of an outlier live until its season comes round, and
        twice the components may miss what these did. A short series can afford more.
        """
        size = min(2 * self.components, max(48, 3 * self.components // 2))
        if FEW_STATES < (n := len(system.mean)) <= 30:
            size = max(size, min(100, int(_AFFORDABLE / (n * rows))))
        return Effort.of(size, system)
