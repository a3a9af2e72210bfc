"""The recommended model: which terms a sample gets, and their fit by penalized likelihood.

Each parameter has a prior centred on what is usual for financial returns. So a long series speaks
for itself, a short one leans on the usual values, and no term is fitted to noise. With the priors
the surface has one peak in practice, and a single climb finds it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np
from numpy.typing import ArrayLike

from ratdens.internals import FloatArray, one_blas_thread
from ssfilters._core.notes import Note
from ssfilters.errors import FilterError
from ssfilters.estimation.fit import warn_of_notes
from ssfilters.estimation.maximizer import NOT_CONVERGED, Iterate, climb, settle
from ssfilters.estimation.parameter import Parameter
from ssfilters.estimation.surface import Surface
from ssfilters.volatility.filters.prediction import PredictiveLaws
from ssfilters.volatility.filters.quadrature.chain import Chain
from ssfilters.volatility.fitting.fit import VolatilityFit
from ssfilters.volatility.fitting.likelihood import GridLikelihood, Model
from ssfilters.volatility.fitting.priors import is_unusual, with_priors
from ssfilters.volatility.fitting.sample import (
    check_random,
    check_sample,
    sample_caveats,
    unrounded,
    usable_ranges,
)
from ssfilters.volatility.parts.drift import Drift
from ssfilters.volatility.parts.noise import Crashes
from ssfilters.volatility.parts.range_law import excess_variance
from ssfilters.volatility.parts.scale import ObservedScale, Tracker
from ssfilters.volatility.rows import Rows, as_rows, typical_size
from ssfilters.volatility.terms import Past, Sample, Term
from ssfilters.volatility.terms.regressor import Regressor
from ssfilters.volatility.timestamps import usual_gap

# In log-likelihood: the gain at which a climb stops, and how far its grid may be from the truth.
_GAIN = 1e-4
_AGREEMENT = 0.02
# Rounding and the grid's error add up over the rows, so past this many both grow with them.
_LONG = 2500
# Within a tenth of a standard error of the peak; a longer search would not keep to linear time.
_LARGEST_GAIN = 5e-3
_PILOT_SHARE = 10
_ROUNDS = 3
# The terms track the volatility with an error that the state does not see. Ranges measure it; on
# simulated returns without them it is about this, in the logarithm.
_USUAL_ERROR = 0.11


def _changed(model: Any, **fields: Any) -> Any:
    return replace(model, **fields)


def _centre(seen: FloatArray) -> float:
    """The mean return if it is clearly not zero, and otherwise zero."""
    clipped = np.clip(seen, *np.quantile(seen, [0.01, 0.99]))
    drifts = abs(clipped.mean()) > 4 * clipped.std() / math.sqrt(len(seen))
    return float(clipped.mean()) if drifts and clipped.std() else 0.0


def _template(kind: Callable[..., Model], sample: Sample, extra: Sequence[Term]) -> Model:
    rows, centre = sample.rows, _centre(sample.rows.seen)
    gap = math.nan if rows.times is None else usual_gap(rows.times)
    drift = Drift.propose(rows, centre)
    bare = ObservedScale(centre=centre, drift=drift, interval=gap if gap > 0 else None)
    surprises = replace(rows, y=Tracker(bare).adjusted(rows)[0][:, 0])
    own = [one for one in Term.kinds.values() if one.is_built_in()]
    centred = replace(sample, rows=surprises)
    terms = (*(term for one in own for term in one.propose(centred)), *extra)
    starts = tuple(one.start for term in terms for one in term.parameters)
    scale = replace(bare, terms=terms, coefficients=starts, unit=typical_size(surprises.seen))
    changes = Tracker(scale).adjusted(sample.rows)[0]
    scale = replace(scale, unit=scale.unit * typical_size(changes[~np.isnan(changes)]))
    carry = drift.estimates if drift else ()
    model = kind(0.9, 0.1, scale.unit, scale=scale, crashes=Crashes(), mean_coefficients=carry)
    if len(model.params) < len(starts) + len(carry) + len(
        kind(0.9, 0.1, 1, crashes=Crashes()).params
    ):
        raise ValueError("a term's parameter has the name of another")
    return model


@dataclass(frozen=True)
class PenalizedLikelihood(Generic[Model]):
    """The penalized likelihood of one sample."""

    likelihood: GridLikelihood[Model]
    parameters: Mapping[str, Parameter]

    @classmethod
    def of(
        cls,
        kind: type[Model],
        sample: Sample,
        extra: Sequence[Term] = (),
        progress: Callable[[], object] | None = None,
    ) -> PenalizedLikelihood[Model]:
        """With the terms that the sample calls for."""
        template = _template(kind, sample, extra)
        likelihood = GridLikelihood(
            template, replace(sample.rows, y=unrounded(sample.rows.y)), progress
        )
        if not np.isfinite(likelihood.features).all():
            column = np.argwhere(~np.isfinite(likelihood.features))[0, 1]
            name = list(template.parts.scale.params)[column]
            raise ValueError(f"the feature of {name!r} is not finite in every row")
        return cls(likelihood, with_priors(template.parts, sample.rows))

    def _rough_covariance(self) -> FloatArray:
        count, features = len(self.likelihood.rows), self.likelihood.features
        parameters = list(self.parameters.values())
        information = np.diag([one.spread**-2 + count * one.information for one in parameters])
        # The state takes up most of whatever changes slowly.
        own = parameters[len(parameters) - features.shape[1] :]
        design = features * [one.domain.scale for one in own]
        design -= 0.7 * Past().average(design, 0.92, earlier=True)
        information[-len(own) :, -len(own) :] += 1.2 * design.T @ design
        return np.linalg.inv(information)

    def start(self, near: Mapping[str, float]) -> tuple[Surface, FloatArray, FloatArray]:
        """The surface, a point at the usual values or those `near` the peak, and its covariance."""
        surface = self.likelihood.surface(self.parameters)
        start = {name: near.get(name, one.start) for name, one in self.parameters.items()}
        return surface, surface.to_free(start), self._rough_covariance()

    @property
    def tolerances(self) -> tuple[float, float]:
        """The gain at which a climb stops, and how far its grid may be from the truth."""
        length = max(len(self.likelihood.rows) / _LONG, 1.0)
        return min(_GAIN * length**2, _LARGEST_GAIN), _AGREEMENT * length

    def _pilot(self, point: FloatArray, covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A better start and covariance, from a climb on the last rows that counts them for all."""
        rows = self.likelihood.rows
        part = GridLikelihood(self.likelihood.template, rows[-len(rows) // _PILOT_SHARE :])
        surface = part.surface(self.parameters, weight=_PILOT_SHARE)
        found = climb(surface, point, covariance, gain=_LARGEST_GAIN, max_iterations=60)
        return (found.point, found.covariance) if found.converged else (point, covariance)

    def climb(self) -> tuple[Iterate, float, Chain]:
        """The peak, with its verified log-likelihood and its run."""
        likelihood, (surface, point, covariance) = self.likelihood, self.start({})
        gain, agreement = self.tolerances
        if len(likelihood.rows) > _PILOT_SHARE * _LONG:
            point, covariance = self._pilot(point, covariance)
        for _ in range(_ROUNDS):
            optimum = climb(surface, point, covariance, gain=gain, max_iterations=150)
            if optimum.value == -math.inf:
                raise FilterError("the likelihood cannot be computed at the starting values")
            point, covariance, params = (
                optimum.point,
                optimum.covariance,
                surface.params(optimum.point),
            )
            loglik, run = likelihood.verified(params)
            penalty = sum(self.parameters[name].log_prior(one)[0] for name, one in params.items())
            if optimum.converged and abs(loglik + penalty - optimum.value) < agreement:
                return optimum, loglik, run.fine
            likelihood.use(run.coarse.grid, params)
        return optimum._replace(converged=False), loglik, run.fine

    def model(self, optimum: Iterate, chain: Chain | None = None) -> Any:
        """The model at the peak, with the laws of any ranges and regressors, and its scale's error.

        They are measured on the `chain` of that peak; by default, on the search's own grid.
        """
        likelihood, rows = self.likelihood, self.likelihood.rows
        params = likelihood.surface(self.parameters).params(optimum.point)
        model = likelihood.model(params)
        scale = replace(model.parts.scale, error=_USUAL_ERROR).with_ceiling(likelihood.features)
        if rows.high_low is None and not rows.regressors:
            return _changed(model, scale=scale)
        chain = chain or likelihood.chain(params)
        powers = np.log(chain.scales)[:, None] ** [1, 2]
        logs, squares = np.vstack([chain.predicted(block) @ powers for block in chain.blocks()]).T
        noise = chain.y / np.exp(logs)
        terms = (
            term.with_law(rows.regressors[term.name], noise)
            if isinstance(term, Regressor)
            else term
            for term in scale.terms
        )
        scale = replace(scale, terms=tuple(terms))
        if rows.high_low is not None:
            usable = np.isfinite(Tracker(scale).adjusted(rows)[1][:, 0] + noise)
            ranges, features = rows.high_low[usable], likelihood.features[usable]
            scale = scale.with_range_law(ranges, noise[usable], features)
            variance = excess_variance(ranges / (scale.of(features) * np.exp(logs[usable])))
            variance -= float(np.median(squares - logs**2))  # the state's own
            scale = replace(scale, error=math.sqrt(max(variance, _USUAL_ERROR**2)))
        return _changed(model, scale=scale)


def prepared(rows: Rows, lagged: Sequence[str]) -> Sample:
    """The sample, less any ranges that are too few to use."""
    check_sample(rows.seen)
    check_random(rows.seen)
    notes: list[Note] = []
    return Sample(rows=usable_ranges(rows, notes), lagged=lagged, notes=notes)


@one_blas_thread()
def fit_penalized(
    kind: type[Model],
    y: ArrayLike,
    *,
    high_low: ArrayLike | None = None,
    realized: ArrayLike | None = None,
    regressors: Any = None,
    lagged: Sequence[str] = (),
    terms: Sequence[Term] = (),
    progress: Callable[[], object] | None = None,
) -> VolatilityFit[Model]:
    """`fit_volatility`, whose model is of the class `kind`."""
    rows = as_rows(y, high_low, regressors, realized=realized)
    sample = prepared(rows, [lagged] if isinstance(lagged, str) else lagged)
    search = PenalizedLikelihood.of(kind, sample, terms, progress)
    optimum, loglik, chain = search.climb()
    surface = search.likelihood.surface(search.parameters)
    surface.converged_gain = 10 * search.tolerances[0]
    found = settle(surface, optimum.point, rounds=0)
    model = search.model(optimum, chain)
    if not np.array_equal(search.likelihood.rows.y, rows.y, equal_nan=True):
        loglik = math.fsum(PredictiveLaws(model.parts, sample.rows).loglik_steps)
    grave = [note for note in sample.notes if note.code in ("look_ahead", "not-a-variance")]
    fit = VolatilityFit(
        params=found.params,
        covariance=found.covariance,
        loglik=loglik,
        model=model,
        n=len(rows.seen),
        method="penalized likelihood",
        converged=found.converged and optimum.converged,
        at_boundary=found.at_boundary,
        notes=tuple(
            dict.fromkeys([*[NOT_CONVERGED] * (not optimum.converged), *found.notes, *grave])
        ),
        domains={name: one.domain for name, one in search.parameters.items()},
        y=rows.labelled(rows.y, "return"),
        rows=sample.rows,
        parameters=search.parameters,
    )
    warn_of_notes(fit, stacklevel=5)
    mild = [note for note in sample.notes if note not in grave] + sample_caveats(rows)
    if far := [
        name for name, one in search.parameters.items() if is_unusual(one, fit.params[name])
    ]:
        text = (
            f"These returns are unlike a market's: the estimates of {', '.join(far)} are far from "
            "any usual value. Look for a peg or bad prices, and backtest before trusting the risk."
        )
        mild.append(Note("unusual", text))
    return replace(fit, notes=(*fit.notes, *mild))
