"""Kitagawa's Gaussian-sum filter, one row at a time."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ratdens.internals import FloatArray, IntArray
from ssfilters.errors import FilterError
from ssfilters.vector.gaussian_sum import diffuse, kernels
from ssfilters.vector.gaussian_sum.diffuse import DiffuseUpdate, GaussianSum, clean_product
from ssfilters.vector.gaussian_sum.noises import NoiseLaw

# For a row and a step in it: the features of its clusters, and the log of what each gained later.
Hindsight = dict[tuple[int, int], tuple[FloatArray, FloatArray]]
# For the same: the number of rungs, and each child's cluster.
Merges = dict[tuple[int, int], tuple[int, IntArray]]

_NONE = np.empty(0)
_NO_HINT = np.empty((3, 0, 0)), _NONE
FEW_STATES = 4
_AFFORDABLE = 60_000  # components times states times rows: about a second's work
BLOCK = 50  # rows that the pass back takes together; the opening lies in the first
_SPARE = 3  # times as many components while a shock has not been seen
_WILD = 4.0  # predictive deviations, beyond which the first rows are filtered again
_REOPENED = 48  # more components in those rows, at most
# The share of a ladder's error that cutting it short may add. The last rung takes the weight of the
# wider ones, which always raises the density, and most for heavy tails. At 1, a fit to 10,000 rows
# took a t3 shock for a Cauchy one; below 0.03 the slopes hardly change.
_CUT = 0.03
_COARSEST = 0.028  # a ladder's error; its ripple then biases no fitted scale, and 0.05 does by 1.6%
_WIDEST = 1e13  # times a sensor's usual variance; a wider one would leave the others no digits


def at(matrices: FloatArray, row: int) -> FloatArray:
    """The matrix of this row, from a stack of them or of one."""
    return matrices[row if len(matrices) > 1 else 0]  # type: ignore[no-any-return]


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


class NoiseSplit(NamedTuple):
    """A shock, whose `value` is NaN, or a measurement. `prior` is None if the step before has
    to make it again: a shock that is not merged has too many children to store."""

    noise: int
    vector: FloatArray
    value: float
    rungs: int
    prior: GaussianSum | None
    labels: IntArray
    merged: GaussianSum | None
    probes: FloatArray


class FilteredRow(NamedTuple):
    """The filter after one row, and the steps that led there."""

    mixture: GaussianSum
    unknown: FloatArray
    loglik: float
    steps: list[NoiseSplit | DiffuseUpdate]


class _Surprise(NamedTuple):
    """A measurement of `design @ x` that missed by `size`, and its log density as mere noise."""

    row: int
    design: FloatArray
    size: float
    as_noise: float


class SumFilter:
    """The filter's state between rows.

    Attributes:
        unresolved: The directions of the diffuse start that no measurement has fixed.
        pits: If set to an array, it receives each sensor's predictive distribution function.
        amplification: The largest factor by which a diffuse update has magnified its noise.
        opening: The first rows, as last filtered.
    """

    def __init__(
        self, system: LinearSystem, effort: Effort, hindsight: Hindsight | None = None
    ) -> None:
        self._hindsight = hindsight or {}
        self.pits: FloatArray | None = None
        self.system, self.effort, self.row, self._rows_seen = system, effort, 0, 0
        self.mixture = GaussianSum(np.zeros(1), system.mean[None].copy(), system.cov[None].copy())
        self.unknown, self.unresolved, self.amplification = system.unknown, system.unknown, 1.0
        self.ladders = [law.ladder(effort.tol) for law in system.laws]
        shocks, selection = system.laws[: system.shocks], system.selection
        self._heavy = [k for k, law in enumerate(shocks) if not law.gaussian]
        self._mixed = system.stand_ins is None and not all(law.gaussian for law in system.laws)
        loc, scale = np.reshape(
            [(s.loc, s.scale) if s.gaussian else (0, 0) for s in shocks], (-1, 2)
        ).T
        self._states = self._keep = np.eye(len(system.mean))
        self._offset = selection @ loc
        self._added = (selection * scale**2) @ selection.transpose(0, 2, 1)
        self._directions = selection.transpose(0, 2, 1).copy()
        sensors = system.laws[system.shocks :]
        self._usual = np.array([law.deviation**2 for law in sensors])
        self._centres = np.array([law.loc for law in sensors])
        self._frozen = bool(effort.merges)
        self.opening: tuple[FilteredRow, ...] = ()
        self._arrived: tuple[Any, ...] = ()
        self._surprises: dict[int, _Surprise] = {}  # each sensor's latest

    def ladder(self, row: int, noise: int) -> FloatArray:
        """The ladder of a noise at a row."""
        if self.system.stand_ins is None or self.system.laws[noise].gaussian:
            return self.ladders[noise]
        mean, variance = self.system.stand_ins[row, noise]
        return np.array([[0.0], [mean], [variance], [0.0]])

    def fork(self) -> SumFilter:
        """A filter that goes on from here, and leaves this one as it is."""
        return copy.copy(self)

    def step(
        self,
        values: FloatArray,
        drift: FloatArray | None = None,
        design: FloatArray | None = None,
    ) -> FilteredRow:
        """Move to the next row, adding `drift` to the states, and take in its measurements.

        `design` is the row's, if the system does not hold it.
        """
        n, sensors = len(self.system.mean), len(self._usual)
        rivals = self._mixed and n > 1 and (n <= FEW_STATES or sensors > 1)
        if not rivals or self._frozen or self._rows_seen > 2 * n + 1 or self.row >= BLOCK:
            return self._step(values, drift, design)
        self._arrived += ((values.copy(), drift, design),)
        surprises: dict[int, _Surprise] = {}
        row = self._step(values, drift, design, surprises)
        self.opening += (row,)
        if surprises:
            self._reopen(self._surprises | surprises)
        return self.opening[-1]

    def _reopen(self, surprises: dict[int, _Surprise]) -> None:
        """Filter the first rows again, and favour the components that foresee these surprises.

        A wild value among them shows only later, when its component has long been dropped.
        Earlier rows keep their log densities, so that results stay blind to later rows.
        """
        again = SumFilter(self.system, self.effort._replace(merges=None), self._hindsight)
        again.effort, again._surprises = self.effort, surprises
        rows = [again._step(*arrival) for arrival in self._arrived]
        logliks = [row.loglik for row in self.opening[:-1]]
        logliks.append(math.fsum(row.loglik for row in rows) - math.fsum(logliks))
        self.opening = tuple(r._replace(loglik=one) for r, one in zip(rows, logliks, strict=True))
        self.mixture, self._surprises = again.mixture, surprises

    def _surprise(self, sensor: int, design: FloatArray, value: float) -> _Surprise | None:
        logw, mean, cov = self.mixture
        top, ladder = np.argmax(logw), self.ladders[self.system.shocks + sensor]
        size = value - self._centres[sensor] - design @ mean[top]
        variance = design @ cov[top] @ design + self._usual[sensor]
        if not size**2 > _WILD**2 * variance > 0:
            return None
        as_noise = np.logaddexp.reduce(ladder[0] + _log_normal(size, variance + ladder[2]))
        return _Surprise(self.row, design, size, as_noise)

    def _priorities(
        self, mean: FloatArray, cov: FloatArray, directions: FloatArray, children: FloatArray
    ) -> FloatArray:
        """The children's log weights, raised for those wide enough to meet a later surprise."""
        logw: FloatArray = children[0].ravel()
        ahead = logw
        for sensor, (row, probe, size, as_noise) in self._surprises.items():
            if row > self.row:
                for t in reversed(range(self.row, row)):
                    probe = probe @ at(self.system.transition, t)
                variances = kernels.describe(
                    mean, cov, directions, children, probe[None] @ self._keep
                )[1, 0]
                foreseen = _log_normal(size, variances + self._usual[sensor])
                ahead = ahead + np.logaddexp(foreseen, as_noise)
        return (
            logw
            if ahead is logw
            else np.asarray(np.maximum(logw, ahead - np.logaddexp.reduce(ahead)))
        )

    def _step(
        self,
        values: FloatArray,
        drift: FloatArray | None,
        design: FloatArray | None,
        surprises: dict[int, _Surprise] | None = None,
    ) -> FilteredRow:
        system, t = self.system, self.row
        self._steps: list[NoiseSplit | DiffuseUpdate] = []
        self._stored, pending, loglik = True, [], 0.0
        if t:
            transition, offset = at(system.transition, t - 1), at(self._offset, t - 1)
            logw, mean, cov = self.mixture
            offset = offset if drift is None else offset + drift
            moved = kernels.transform(mean, cov, transition, offset, at(self._added, t - 1))
            self.mixture = GaussianSum(logw, *moved)
            if self.unknown.size:
                self.unknown = clean_product(transition, self.unknown)
            pending = self._heavy
        design = at(system.design, t) if design is None else design
        directions = at(self._directions, max(t - 1, 0))
        present = [k for k, value in enumerate(values.tolist()) if not math.isnan(value)]
        self._rows_seen += bool(present)
        (keep, spare), self._probes = self._allowance(), np.concatenate([self._states, design])
        for sensor in present:
            row, value, noise = design[sensor], values[sensor], system.shocks + sensor
            if self.unknown.size and (seen := clean_product(row, self.unknown)).any():
                for shock in pending:
                    self._split(shock, directions[shock], math.nan, spare)
                loglik, pending = loglik + self._fix(noise, row, value, seen, keep), []
                continue
            if surprises is not None and (surprise := self._surprise(sensor, row, value)):
                surprises[sensor] = surprise
            # A shock waits for a sensor that sees it, and is not merged before that has spoken.
            due = [shock for shock in pending if row @ directions[shock]]
            pending = [shock for shock in pending if shock not in due]
            evidence = row, value - self._centres[sensor], self._usual[sensor]
            for shock in due:
                most = None if shock == due[-1] else spare
                self._split(shock, directions[shock], math.nan, most, evidence)
            loglik += self._split(noise, row, value, keep, (row, value, 0.0))
        for shock in pending:
            self._split(shock, directions[shock], math.nan, spare)
        self.row += 1
        return FilteredRow(self.mixture, self.unknown, loglik, self._steps)

    def _allowance(self) -> tuple[int, int]:
        """The components to keep after a measurement and after a shock.

        Any of the first rows may be an outlier, which nothing shows until each state is seen again.
        """
        by_row, n = self.effort.by_row, len(self.system.mean)
        most = self.effort.components if by_row is None else int(by_row[self.row])
        if self._surprises and self.row <= 2 + max(one.row for one in self._surprises.values()):
            most += min(2 * most, _REOPENED)
        if not self._mixed or n < 3 or self._rows_seen > 2 * n + 2:
            return most, _SPARE * most
        extra = max(2, most // 6) * min(self._rows_seen, n, 10_000 // n**2 + 2)
        return most + extra, _SPARE * most + extra

    def _split(
        self,
        noise: int,
        vector: FloatArray,
        value: float,
        most: int | None,
        evidence: tuple[FloatArray, float, float] | None = None,
    ) -> float:
        prior, ladder, shock = self.mixture, self.ladder(self.row, noise), math.isnan(value)
        place, (_, tol, reach, merges, _) = (self.row, len(self._steps)), self.effort
        rungs, labels = merges[place] if merges and self._frozen else (ladder.shape[1], None)
        if labels is None and rungs > 1:
            direction, sensor = vector if shock else _NONE, evidence or (_NONE, math.nan, 0.0)
            rungs = kernels.count_rungs(*prior, ladder, direction, *sensor, tol * _CUT, reach)
            surprise = self._surprises.get(noise - self.system.shocks)
            if shock and surprise:  # a diffuse measurement's noise, which may be that large
                widest = min(9 * surprise.size**2, _WIDEST * self.system.laws[noise].deviation ** 2)
                rungs = max(rungs, int(np.searchsorted(ladder[2], widest)))
        directions, children, loglik = kernels.split(*prior, ladder, rungs, vector, value)
        if not math.isfinite(loglik):
            raise FilterError(
                f"row {self.row} has no density: a sensor with no noise sees what is already "
                "known, or the state's variance has overflowed",
                self.row,
            )
        if self.pits is not None and not shock:
            self.pits[noise - self.system.shocks] = _below(prior.logw, ladder, children)
        parts, size = (prior.mean, prior.cov, directions, children), len(prior.logw) * rungs
        if most is None or size == 1:
            labels = np.arange(size)
        elif labels is None:
            hint = self._hindsight.get(place, _NO_HINT)
            features = kernels.describe(*parts, self._probes)
            labels = kernels.cluster(features, self._priorities(*parts), most, *hint)
        if merges is not None:
            merges[place] = rungs, labels
        self.mixture = GaussianSum(*kernels.merge(*parts, labels))
        ends = prior if self._stored else None, None if most is None else self.mixture
        self._steps.append(
            NoiseSplit(noise, vector, value, rungs, ends[0], labels, ends[1], self._probes)
        )
        self._stored = most is not None
        return loglik

    def _fix(self, noise: int, row: FloatArray, value: float, seen: FloatArray, most: int) -> float:
        update, probes = DiffuseUpdate(self.unknown, row, seen), self._probes
        self.mixture, self._probes = diffuse.with_noise(self.mixture), probes @ update.keep
        self._keep = update.keep
        self._split(noise, np.eye(len(row) + 1)[-1], math.nan, most)
        self.mixture, self._probes = update.forward(self.mixture, value), probes
        self._keep = self._states
        self._steps.append(update)
        rest = diffuse.complement(seen)
        self.unknown = clean_product(self.unknown, rest)
        self.unresolved = clean_product(self.unresolved, rest)
        self.amplification = max(self.amplification, update.amplification)
        return update.loglik


def _log_normal(x: float, variances: FloatArray) -> FloatArray:
    return np.asarray(-(x**2 / variances + np.log(2 * math.pi * variances)) / 2)


def _below(logw: FloatArray, ladder: FloatArray, children: FloatArray) -> float:
    """The probability of a measurement below the one that gave these children."""
    from scipy.special import ndtr

    last = children.shape[2] - 1
    weights, rungs = np.exp(logw), np.exp(np.append(ladder[0, :last], ladder[3, last]))
    return float(weights @ ndtr(children[1] / np.sqrt(-children[2])) @ rungs / weights.sum())
