"""Maximum likelihood for the volatility model.

The search runs on returns divided by their typical size, so units cannot matter. It starts from
the best of a coarse scan, climbs on a quick grid, and is accepted only where a verified grid
finds the same height and no slope.

An exact zero has a density that grows without limit as the least volatility goes to zero, so with
zeros the likelihood has no global maximum. A few leave a clear local one. Against many, the search
keeps the least volatility above the noise of rounding, and says so if it ends there.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import compress
from statistics import NormalDist

import numpy as np

from ratdens._types import FloatArray
from ssfilters.errors import FilterError
from ssfilters.estimation.domains import Domain
from ssfilters.estimation.search import Maximum, Surface, climb, settle
from ssfilters.volatility.family import VolatilityFamily
from ssfilters.volatility.fitting.constant import WEAK_GAIN, fit_constant
from ssfilters.volatility.fitting.likelihood import GridLikelihood
from ssfilters.volatility.quadrature.chain import verify
from ssfilters.volatility.quadrature.filter import DEFAULT_TOL
from ssfilters.volatility.spec import turning_points

DOMAINS = {"a": Domain(-1, 1), "sigma": Domain(0), "psi": Domain(0), "mean": Domain()}

# The scan: values of a, and of the stationary deviation of sigma X.
_PERSISTENCES = (-0.6, 0.4, 0.9, 0.98)
_SWINGS = (0.6, 1.5)
# A start this close, in log-likelihood, to the best maximum so far may lead to a better one.
_RIVAL_GAP = 6.0
# At this multiple of the scan's largest sigma, only the top power in V still matters.
_SIGMA_RANGE = 6.0
# This multiple stands for sigma = 0, which is not a model.
_NO_SIGMA = 1e-4
_LARGEST_A = 1 - 1e-6
_ZIGZAG = -0.999
_ROUNDS = 4
# A search grid this close to the verified log-likelihood has its maximum in the right place.
_AGREEMENT = 1e-3
_CONSTANT = (
    "The returns show no change in volatility: sigma ran to the boundary of its range (0), and a, "
    "which then has no effect, was set to 0. Bands then have no width, since they leave out the "
    "error of psi. The series may be too short, or its tails lighter than the noise's: try more "
    "returns, or more degrees of freedom for the noise."
)
_NORMAL_SCORES = np.array([NormalDist().inv_cdf((k + 0.5) / 9) for k in range(9)])


def _scan(
    likelihood: GridLikelihood, names: list[str], least_psi: float
) -> list[tuple[float, dict[str, float]]]:
    """For each persistence, the best starting values and their log-likelihood; best first."""
    unit = likelihood.model({"a": 0.0, "sigma": 1.0, "psi": 1.0}).spec
    low, high = unit.state_noise.interval(0.68)
    typical_noise = np.abs(unit.noise.ppf([0.25, 0.75])).mean()
    found = []
    for a in _PERSISTENCES:
        tried = []
        for swing in _SWINGS:
            memory = math.sqrt(1 - a * a) if unit.state_noise.codegree > 2 else 1 - abs(a)
            sigma = swing * memory * 2 / (high - low)
            states = sigma * (low + high) / 2 / (1 - a) + swing * _NORMAL_SCORES
            psi = 1 / (typical_noise * np.exp(np.log(unit.volatility(states)).mean()))
            start = dict(
                zip(names, (a, float(sigma), max(float(psi), least_psi), 0.0), strict=False)
            )
            tried.append((likelihood.value(start), start))
        found.append(max(tried, key=lambda pair: pair[0]))
    return sorted(found, key=lambda pair: -pair[0])


def _rounding_noise(y: FloatArray) -> float:
    """The deviation of the rounding error that the exact zeros imply; 0 if there are none."""
    sizes = np.abs(y[~np.isnan(y)])
    share = float(np.mean(sizes == 0))
    # About as many returns lie between half a tick and one tick as were rounded to zero.
    tick = np.quantile(sizes[sizes > 0], min(share, 0.1))
    return float(tick) / math.sqrt(12) if share else 0.0


class _Search:
    """The search on standardized returns."""

    def __init__(self, likelihood: GridLikelihood, names: list[str], raw: FloatArray) -> None:
        self._y, self._zeros = likelihood.y, int(np.sum(raw == 0))
        self._likelihood = likelihood
        self._surface = Surface(
            self._likelihood, {name: DOMAINS[name] for name in names}, with_gradient=True
        )
        shape = likelihood.template._shape()
        least_psi = max(_rounding_noise(raw) / shape(turning_points(shape)).min(), 1e-100)
        self._least_psi = least_psi
        self._starts = _scan(self._likelihood, names, least_psi)
        self._usual_sigma = max(start["sigma"] for _, start in self._starts)
        self._limits = [
            (DOMAINS["a"].to_free(-_LARGEST_A), DOMAINS["a"].to_free(_LARGEST_A)),
            (-math.inf, math.log(_SIGMA_RANGE * self._usual_sigma)),
            (math.log(least_psi), math.inf),
            (-math.inf, math.inf),
        ][: len(names)]

    def _climb(self, start: Mapping[str, float]) -> tuple[FloatArray, float]:
        """Climb; and again if the grid changed, since heights on two grids do not compare."""
        point = self._surface.to_free(start)
        for _ in range(_ROUNDS):
            point, value = climb(
                self._surface, point, max_iterations=60, flatness=0.02, limits=self._limits
            )
            if self._likelihood.is_current(value):
                break
        return point, value

    def _limit_note(self, name: str) -> str:
        if name == "psi":
            return (
                "psi ran down to the boundary where the least volatility equals the rounding "
                f"error that the {self._zeros:,} returns of exactly zero imply, so it has no "
                "standard error. A pegged rate, or stale or coarse quotes, have this effect. The "
                "parameters and long forecasts then reflect those stretches: to avoid that, fit "
                "without them, or on returns over a longer interval."
            )
        end = "infinity" if name == "sigma" else "1 in size"
        return f"{name} ran toward the boundary of its range ({end}), so it has no standard error."

    def _constant(self, point: FloatArray) -> tuple[float, float]:
        return fit_constant(self._likelihood.model(self._surface.params(point)), self._y)

    def _settle(self, point: FloatArray, height: float) -> Maximum:
        """Settle the parameters that are not held at a limit."""
        params = self._surface.params(point)
        free = np.array(
            [low < x < high for x, (low, high) in zip(point, self._limits, strict=True)]
        )
        notes = [self._limit_note(name) for name in compress(params, ~free)]
        psi, constant = self._constant(point)
        if constant > height - _AGREEMENT:
            psi = max(psi, self._least_psi)
            params |= {"a": 0.0, "sigma": _NO_SIGMA * self._usual_sigma, "psi": psi}
            point, free[2] = self._surface.to_free(params), psi > self._least_psi
            free[:2], notes = False, [_CONSTANT, *([] if free[2] else [self._limit_note("psi")])]
        names, held = list(compress(params, free)), tuple(compress(params, ~free))
        if not names:
            nothing = np.full((len(point), len(point)), np.nan)
            return Maximum(params, self._likelihood.value(params), nothing, True, held, (*notes,))

        def partial_loglik(some: dict[str, float]) -> tuple[float, FloatArray]:
            value, slopes = self._likelihood(params | some)
            return value, np.array(slopes)[free]

        domains = {name: DOMAINS[name] for name in names}
        found = settle(Surface(partial_loglik, domains, with_gradient=True), point[free])
        covariance = np.full((len(point), len(point)), np.nan)
        covariance[np.ix_(free, free)] = found.covariance
        return replace(
            found,
            params=params | found.params,
            covariance=covariance,
            at_boundary=found.at_boundary + held,
            notes=(*found.notes, *notes),
        )

    def _end_from(self, start: Mapping[str, float]) -> tuple[FloatArray, float]:
        """Where a start leads. A chance zigzag counts for no more than a constant volatility.

        In any short series the odd returns are a little larger or smaller than the even ones,
        which makes a spurious maximum at a = -1.
        """
        point, height = self._climb(start)
        if self._surface.params(point)["a"] < _ZIGZAG:
            constant = self._constant(point)[1]
            if height < constant + WEAK_GAIN:
                return point, constant
        return point, height

    def run(self) -> Maximum:
        """The best maximum that the starts lead to."""
        point, best = self._end_from(self._starts[0][1])
        if best == -math.inf:
            raise FilterError("the likelihood cannot be computed at any of the starting values")
        for value, start in self._starts[1:]:
            if value > best - _RIVAL_GAP:
                point, best = max((point, best), self._end_from(start), key=lambda end: end[1])
        for _ in range(_ROUNDS):
            found = self._settle(point, best)
            model = self._likelihood.model(found.params)
            run = verify(model.spec, self._y - model.mean, DEFAULT_TOL)
            if abs(run.fine.loglik - found.loglik) < _AGREEMENT:
                return replace(found, loglik=run.fine.loglik)
            self._likelihood.use(run.coarse.grid, found.params)
            point, best = self._climb(found.params)
        note = "The search did not converge: its grids kept disagreeing about the maximum."
        return replace(found, loglik=run.fine.loglik, converged=False, notes=(note, *found.notes))


def maximize(
    template: VolatilityFamily, y: FloatArray, *, mean: bool, progress: Callable[[], object] | None
) -> Maximum:
    """The maximum over a, sigma, psi and, if asked, the mean."""
    seen = y[~np.isnan(y)]
    centre = float(np.median(seen)) if mean else 0.0
    sizes = np.abs(seen - centre)
    unit = float(np.median(sizes[sizes > 0]))
    names = list(DOMAINS)[: 4 if mean else 3]
    likelihood = GridLikelihood(template, (y - centre) / unit, progress)
    found = _Search(likelihood, names, y / unit).run()
    units = np.array([1, 1, unit, unit])[: len(names)]
    values = units * list(found.params.values()) + [0, 0, 0, centre][: len(names)]
    return replace(
        found,
        params=dict(zip(names, values.tolist(), strict=True)),
        loglik=found.loglik - len(seen) * math.log(unit),
        covariance=found.covariance * np.outer(units, units),
    )
