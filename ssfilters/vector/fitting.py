"""Estimates of the noises' scales and tails, with the gradient from the filter's adjoint."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ratdens.internals import FloatArray, one_blas_thread
from ssfilters.estimation import Domain, Fit
from ssfilters.estimation.maximizer import NOT_CONVERGED, Maximum, bfgs_update, climb, settle
from ssfilters.estimation.surface import Surface
from ssfilters.vector.gaussian_sum.noises import QUARTILE, NoiseLaw
from ssfilters.vector.gaussian_sum.passes import ladder_gradient, run_loglik
from ssfilters.vector.gaussian_sum.system import Effort
from ssfilters.vector.inference import Problem, is_gaussian, warn
from ssfilters.vector.results import VectorResult

Kind = TypeVar("Kind", bound=Fit[Any])
Laws = Callable[[Mapping[str, float]], tuple[NoiseLaw, ...]]
Prior = Callable[[str, float], float]

_STEP = 1e-5
_HESSIAN_STEP = 0.7  # standard errors; against a grid's curvature, 0.5 was noisy and 1 biased
_MOST_DF = 1e4
_MOST_STEPS, _MOST_FREEZES = 60, 3
_PILOT_SHARE, _LEAST_PILOT = 6, 500  # a pilot takes a sixth of the rows, if that is so many
_LONG_MOVE = 0.35  # in the log of a parameter
_LOOSE = 0.25  # a variance of the log of a parameter
_LEAST_CURVATURE, _NOISY_CURVATURE = 0.2, 1.0  # in the logs of the parameters
_ENOUGH = 0.1  # a gain in log-likelihood; 0.5 would move an estimate by one standard error


def typical_change(values: FloatArray, lag: int = 1) -> float:
    """A robust standard deviation of the changes over `lag` rows; 0 if they are all the same."""
    changes = values[lag:] - values[:-lag]
    if np.isfinite(changes).sum() < 3:
        changes = np.diff(values[~np.isnan(values)])
    changes = changes[~np.isnan(changes)]
    sizes = np.abs(changes - np.median(changes)) if len(changes) else changes
    sizes = sizes[sizes > 1e-13 * np.nanmax(np.abs(values), initial=0)]
    return float(np.median(sizes)) / QUARTILE if len(sizes) else 0.0


class _Objective:
    """The log-likelihood plus the log prior, and its gradient."""

    def __init__(self, problem: Problem, laws: Laws, effort: Effort, prior: Prior | None) -> None:
        self._problem, self._laws, self._effort = problem, laws, effort
        self._prior, self.has_prior = prior or (lambda name, value: 0.0), prior is not None
        self._seen: dict[tuple[float, ...], tuple[float, FloatArray]] = {}
        self.rows = len(problem.steps)

    def head(self, rows: int) -> _Objective:
        """That of the first rows alone."""
        whole, end = self._problem, self._problem.steps[rows]
        problem = replace(whole, steps=whole.steps[:rows], values=whole.values[:end])
        return _Objective(
            problem, self._laws, self._effort, self._prior if self.has_prior else None
        )

    def freeze(self, params: Mapping[str, float]) -> None:
        """From now on merge as at these parameters, which leaves no jumps in values or slopes."""
        self._effort, self._seen = self._effort._replace(merges={}), {}
        self(params)

    def _checked(self, params: Mapping[str, float]) -> tuple[NoiseLaw, ...]:
        if not all(1e-70 < value < 1e70 for value in params.values()):
            raise ArithmeticError("a parameter is out of all proportion")
        return self._laws(params)

    def value(self, params: Mapping[str, float]) -> float:
        problem = self._problem
        try:
            system = replace(problem.system, laws=self._checked(params))
            loglik = run_loglik(system, self._effort, problem.values, problem.drifts)
        except ArithmeticError:
            return -math.inf
        return loglik + sum(self._prior(*item) for item in params.items())

    def __call__(self, params: Mapping[str, float]) -> tuple[float, FloatArray]:
        if (key := tuple(params.values())) not in self._seen:
            self._seen[key] = self._evaluate(params)
        return self._seen[key]

    def _evaluate(self, params: Mapping[str, float]) -> tuple[float, FloatArray]:
        problem, tol = self._problem, self._effort.tol
        system = replace(problem.system, laws=self._checked(params))
        value, slopes = ladder_gradient(system, self._effort, problem.values, problem.drifts)
        gradient = []
        for name, own in params.items():
            ends = own * (1 - _STEP), own * (1 + _STEP)
            change = self._prior(name, ends[1]) - self._prior(name, ends[0])
            below, above = (self._laws({**params, name: end}) for end in ends)
            for slope, low, high in zip(slopes, below, above, strict=True):
                if low != high:
                    change += float((slope * (high.ladder(tol) - low.ladder(tol))).sum())
            gradient.append(change / (ends[1] - ends[0]))
            value += self._prior(name, own)
        return value, np.array(gradient)


class _RoughSurface(Surface):
    """Merging makes the values jump a little from point to point, but hardly the slopes.

    So the search trusts the slopes, and the curvature comes from widely spaced ones.
    """

    def __init__(self, objective: _Objective, domains: Mapping[str, Domain]) -> None:
        roughness = 0.03 * math.sqrt(objective.rows)
        super().__init__(objective, domains, with_gradient=True, roughness=roughness)
        self._objective, self.converged_gain = objective, 5 * _ENOUGH
        self._axes, self._deviations = np.eye(len(domains)), np.ones(len(domains))
        self._measured: dict[tuple[int, float], tuple[FloatArray, FloatArray]] = {}

    def value(self, point: FloatArray) -> float:
        # Only the look for a boundary asks for values, and a prior rules every boundary out.
        if self._objective.has_prior:
            return -math.inf
        params = self.params(point)
        inside = all(value in self.domains[name] for name, value in params.items())
        return self._objective.value(params) if inside else -math.inf

    def information(self, point: FloatArray, gradient: FloatArray) -> FloatArray:
        steps = np.clip(_HESSIAN_STEP * self._deviations, 0.01, 0.6)
        table = self._differences(point, steps)
        if np.isfinite(table).all() and np.linalg.eigvalsh(table)[0] <= 0:
            table = self._differences(point, np.clip(3 * self._deviations, 0.3, 1.0))
        return table

    def _curvatures(self, point: FloatArray, k: int, step: float) -> FloatArray:
        """Those in an axis and each other. They are measured anew only after a long move on it."""
        axis = self._axes[:, k]
        if (known := self._measured.get((k, step))) and abs((point - known[0]) @ axis) < _LONG_MOVE:
            return known[1]
        behind, ahead = self.evaluate(point - step * axis), self.evaluate(point + step * axis)
        row = (behind[1] - ahead[1]) @ self._axes / (2 * step)
        if not math.isfinite(behind[0] + ahead[0]):
            row[:] = np.nan
        self._measured[k, step] = point, row
        return np.asarray(row)

    def _differences(self, point: FloatArray, steps: FloatArray) -> FloatArray:
        """Along the learnt covariance's axes, since a scale and its tail form a narrow ridge."""
        table = np.array(
            [self._curvatures(point, k, step) for k, step in enumerate(steps.tolist())]
        )
        # Of an entry's two estimates, that from the wider step is the less noisy.
        table *= (weights := steps[:, None] ** 2)
        table = self._axes @ ((table + table.T) / (weights + weights.T)) @ self._axes.T
        if self._objective.has_prior and np.isfinite(table).all():
            # A prior curves every direction, so a curvature within the noise of 0 is its own.
            curvatures, axes = np.linalg.eigh(table)
            faint = (curvatures > -_NOISY_CURVATURE) & (curvatures < _LEAST_CURVATURE)
            table = (axes * np.where(faint, _LEAST_CURVATURE, curvatures)) @ axes.T
        return np.asarray(table)

    def guess(self) -> FloatArray:
        """A first covariance. Each row tells of a sensor's noise, and few of a small shock."""
        rows = self._objective.rows
        counts = [rows / 2 if name.startswith("noise") else rows**0.75 / 8 for name in self.domains]
        shares = [0.05 if "_df" in name else 1.0 for name in self.domains]
        return np.diag(1 / (1 + np.multiply(counts, shares)))

    def best_start(self, starts: Sequence[Mapping[str, float]]) -> tuple[FloatArray, FloatArray]:
        """The best start, and a covariance. A long series makes its long moves on its first rows.

        That needs a prior, or those rows might lead to a boundary that has no slope to leave by.
        """
        objective = self._objective
        if objective.rows < _PILOT_SHARE * _LEAST_PILOT or not objective.has_prior:
            return self.to_free(max(starts, key=objective.value)), self.guess()
        pilot = _RoughSurface(objective.head(objective.rows // _PILOT_SHARE), self.domains)
        point, covariance = pilot.approach(*pilot.best_start(starts))
        if self.evaluate(point)[0] < objective.value(starts[0]):  # unlike the later rows
            return self.to_free(max(starts, key=objective.value)), self.guess()
        # A parameter that the pilot could not pin down will move far, so it keeps its variance.
        shrink = np.sqrt(np.clip(np.diag(covariance) / _LOOSE, 1 / _PILOT_SHARE, 1))
        return point, covariance * np.outer(shrink, shrink)

    def polish(self, point: FloatArray, covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """`approach` with the merges frozen, and frozen anew after a long move."""
        for _ in range(_MOST_FREEZES):
            self._objective.freeze(self.params(start := point))
            point, covariance = self.approach(point, covariance)
            if np.abs(point - start).max() < 1:
                break
        return point, covariance

    def approach(self, point: FloatArray, covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """BFGS steps, judged by the slopes at both ends, until one promises little.

        Returns the point, and the inverse of the curvature that the steps have learnt.
        """
        value, slope = self.evaluate(point)
        for _ in range(_MOST_STEPS):
            step = covariance @ slope
            if step @ slope / 2 < _ENOUGH / 2:
                break
            step /= max(1.0, np.abs(step).max())
            for _ in range(2):
                new_value, new_slope = self.evaluate(point + step)
                if new_value > value - self.roughness and (slope + new_slope) @ step > 0:
                    break
                step *= 0.3
            else:
                break
            covariance = bfgs_update(covariance, step, slope - new_slope)
            point, value, slope = point + step, new_value, new_slope
        variances, self._axes = np.linalg.eigh(covariance)
        self._deviations, self._measured = np.sqrt(np.abs(variances)), {}
        return point, covariance


def domain_of(name: str) -> Domain:
    """The range of a scale, or of degrees of freedom."""
    return Domain(1, _MOST_DF) if "_df" in name else Domain(0)


@one_blas_thread()
def search(
    problem: Problem,
    laws: Laws,
    starts: Sequence[Mapping[str, float]],
    effort: Effort,
    prior: Prior | None = None,
) -> Maximum:
    """The maximum that is reached from the best of the starts. Its `loglik` includes the prior."""
    objective = _Objective(problem, laws, effort, prior)
    domains = {name: domain_of(name) for name in starts[0]}
    if is_gaussian(problem.system):
        surface = Surface(objective, domains, with_gradient=True)
        start = max(starts, key=objective.value)
        return settle(surface, climb(surface, surface.to_free(start)).point)
    surface = _RoughSurface(objective, domains)
    point, _ = surface.approach(*surface.best_start(starts))
    found = settle(surface, point, rounds=3, gain=_ENOUGH / 10)
    return found if found.converged else refine(problem, laws, found, effort, prior)


@one_blas_thread()
def refine(
    problem: Problem, laws: Laws, found: Maximum, effort: Effort, prior: Prior | None
) -> Maximum:
    """The nearby maximum of a mixture whose merges are frozen, so that its slopes are smooth.

    The covariance of the free values is kept, since frozen merges overstate the curvature.
    """
    domains = {name: domain_of(name) for name in found.params}
    surface = _RoughSurface(_Objective(problem, laws, effort, prior), domains)
    start = surface.to_free(found.params)
    covariance = found.covariance / np.outer(surface.slopes(start), surface.slopes(start))
    guess = covariance if np.isfinite(covariance).all() else surface.guess()
    point, guess = surface.polish(start, guess)
    slopes, gradient = surface.slopes(point), surface.evaluate(point)[1]
    converged = bool(gradient @ guess @ gradient / 2 < surface.converged_gain)
    notes = [NOT_CONVERGED] * (not converged) + [n for n in found.notes if n != NOT_CONVERGED]
    covariance *= np.outer(slopes, slopes)
    changes: Any = {"covariance": covariance, "converged": converged, "notes": tuple(notes)}
    return replace(found, params=surface.params(point), **changes)


def conclude(kind: type[Kind], found: Maximum, result: VectorResult, **fields: Any) -> Kind:
    """The fit, with the log-likelihood and the notes of its model's own `result`."""
    fields |= {"loglik": result.loglik, "notes": (*found.notes, *result.notes)}
    fit = kind(**vars(found) | fields, domains={name: domain_of(name) for name in found.params})
    warn(fit.notes)
    return fit
