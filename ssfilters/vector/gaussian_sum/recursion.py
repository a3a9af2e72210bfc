"""Kitagawa's Gaussian-sum filter, one row at a time."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from ratdens.internals import FloatArray, IntArray
from ssfilters.errors import FilterError
from ssfilters.vector.gaussian_sum import clustering, diffuse, kernels
from ssfilters.vector.gaussian_sum.diffuse import DiffuseUpdate, GaussianSum, clean_product
from ssfilters.vector.gaussian_sum.opening import Arrived, Screened, screen
from ssfilters.vector.gaussian_sum.system import Effort, LinearSystem, at

# For a row and a step in it: the features of its clusters, and the log of what each gained later.
Hindsight = dict[tuple[int, int], tuple[FloatArray, FloatArray]]

_NONE = np.empty(0)
_NO_HINT = np.empty((3, 0, 0)), _NONE
_SPARE = 3  # times as many components while a shock has not been seen
_WILD = 4.0  # predictive deviations, beyond which the first rows are filtered again
# The share of a ladder's error that cutting it short may add. The last rung takes the weight of the
# wider ones, which always raises the density, and most for heavy tails. At 1, a fit to 10,000 rows
# took a t3 shock for a Cauchy one; below 0.03 the slopes hardly change.
_CUT = 0.03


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


class SumFilter:
    """The filter's state between rows.

    Attributes:
        unresolved: The directions of the diffuse start that no measurement has fixed.
        pits: If set to an array, it receives each sensor's predictive distribution function.
        amplification: The largest factor by which a diffuse update has magnified its noise.
        opening: The first rows, as last filtered.
        screened: The rungs that were kept in them, if they held a surprise.
        last_row: If it is set, the opening is filtered again only once, by this row at the latest.
            That is quicker, and leaves only the sum of its rows' log densities right.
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
        self._usual = system.usual_variances[system.shocks :]
        self._centres = np.array([law.loc for law in sensors])
        self._frozen = bool(effort.merges)
        self.opening: tuple[FilteredRow, ...] = ()
        self._arrived: tuple[Arrived, ...] = ()
        self.screened: Screened = {}
        self._watching = self._surprised = False
        self.last_row: int | None = None

    def ladder(self, row: int, noise: int) -> FloatArray:
        """The ladder of a noise at a row."""
        if (rungs := self.screened.get((row, noise))) is not None:
            return self.ladders[noise].take(rungs, axis=1)
        if self.system.stand_ins is None or self.system.laws[noise].gaussian:
            return self.ladders[noise]
        mean, variance = self.system.stand_ins[row, noise]
        return np.array([[0.0], [mean], [variance], [0.0]])

    def on_whole_ladder(self, row: int, noise: int, by_rung: FloatArray) -> FloatArray:
        """Values for the rungs that were used, with zeros for any that were screened out."""
        if (rungs := self.screened.get((row, noise))) is None:
            return by_rung
        whole = np.zeros((len(by_rung), rungs[-1] + 1))
        whole[:, rungs] = by_rung
        return whole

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
        system = self.system
        design = at(system.design, self.row) if design is None else design
        self._watching = self._in_opening()
        row = self._step(values, drift, design)
        if not self._watching:
            return row
        self._arrived += (Arrived(values.copy(), drift, design),)
        self.opening += (row,)
        ending = not self._in_opening() or self.row - 1 == self.last_row
        if (self._surprised and (ending or self.last_row is None)) or (self.screened and ending):
            self._reopen()
        return self.opening[-1]

    def _in_opening(self) -> bool:
        """Whether the next row is one of the first, in which each state is seen four times."""
        early = self._rows_seen < 4 * len(self.system.mean) + 2 and self.row < self.system.block
        return early and self._mixed and not self._frozen

    def _reopen(self) -> None:
        """Filter the first rows again, with only the rungs that could explain them all.

        A wild value among them shows only later, when its component has long been dropped.
        Earlier rows keep their log densities, so that results stay blind to later rows.
        """
        again = SumFilter(self.system, self.effort._replace(merges=None), self._hindsight)
        again.effort, again.screened = (
            self.effort,
            screen(self.system, self.ladders, self._arrived),
        )
        rows = [again._step(*arrival) for arrival in self._arrived]
        logliks = [row.loglik for row in self.opening[:-1]]
        logliks.append(math.fsum(row.loglik for row in rows) - math.fsum(logliks))
        self.opening = tuple(r._replace(loglik=one) for r, one in zip(rows, logliks, strict=True))
        self.mixture, self.screened, self._surprised = again.mixture, again.screened, False

    def _surprises(self, sensor: int, design: FloatArray, value: float) -> bool:
        logw, mean, cov = self.mixture
        top = np.argmax(logw)
        size = value - self._centres[sensor] - design @ mean[top]
        return bool(size**2 > _WILD**2 * (design @ cov[top] @ design + self._usual[sensor]) > 0)

    def _step(
        self, values: FloatArray, drift: FloatArray | None, design: FloatArray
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
            self._surprised |= self._watching and self._surprises(sensor, row, value)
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
        place, (_, tol, reach, merges, _) = (self.row, len(self._steps)), self.effort
        rungs, labels, screened = merges[place] if merges and self._frozen else (0, None, None)
        if screened is not None:
            self.screened[self.row, noise] = screened
        prior, ladder, shock = self.mixture, self.ladder(self.row, noise), math.isnan(value)
        rungs, screened = rungs or ladder.shape[1], self.screened.get((self.row, noise))
        if labels is None and screened is None and rungs > 1:
            direction, sensor = vector if shock else _NONE, evidence or (_NONE, math.nan, 0.0)
            rungs = kernels.count_rungs(*prior, ladder, direction, *sensor, tol * _CUT, reach)
        directions, children, loglik = kernels.split(*prior, ladder, rungs, vector, value)
        if not math.isfinite(loglik):
            raise FilterError(
                f"row {self.row} has no density: a sensor with no noise sees what is already "
                "known, the state's variance has overflowed, or `initial_cov` is so wide that no "
                "digits are left (infinity there gives an exact diffuse start)",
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
            labels = clustering.cluster(features, children[0].ravel(), most, *hint)
        if merges is not None:
            merges[place] = rungs, labels, screened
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


def _below(logw: FloatArray, ladder: FloatArray, children: FloatArray) -> float:
    """The probability of a measurement below the one that gave these children."""
    from scipy.special import ndtr

    last = children.shape[2] - 1
    weights, rungs = np.exp(logw), np.exp(np.append(ladder[0, :last], ladder[3, last]))
    return float(weights @ ndtr(children[1] / np.sqrt(-children[2])) @ rungs / weights.sum())
