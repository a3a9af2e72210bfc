"""The fit of one asset. Its standard errors would double the cost, so they wait until asked for."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ratdens.internals import FloatArray
from ssfilters._core.notes import Note
from ssfilters.errors import DataWarning
from ssfilters.estimation.maximizer import NOT_CONVERGED
from ssfilters.many import fit_quietly
from ssfilters.portfolio.margins.laws import Margin
from ssfilters.volatility import ScaledSV, VolatilityFit, fit_volatility
from ssfilters.volatility.filters.prediction import PredictiveLaws
from ssfilters.volatility.fitting.penalized import PenalizedLikelihood, prepared
from ssfilters.volatility.fitting.priors import is_unusual
from ssfilters.volatility.fitting.sample import sample_caveats
from ssfilters.volatility.rows import Rows


class FittedMargin(NamedTuple):
    """The model of `fit_volatility`, with the scores, log slopes and levels of its `Margin`."""

    scores: FloatArray
    log_slopes: FloatArray
    levels: FloatArray
    model: ScaledSV
    converged: bool
    notes: list[Note]


def fit_margin(rows: Rows) -> FittedMargin:
    sample = prepared(rows, ())
    search = PenalizedLikelihood.of(ScaledSV, sample)
    optimum, _, chain = search.climb()
    model: ScaledSV = search.model(optimum, chain)
    notes = [*[NOT_CONVERGED] * (not optimum.converged), *sample.notes, *sample_caveats(rows)]
    if any(is_unusual(one, model.params[name]) for name, one in search.parameters.items()):
        notes.append(
            Note("unusual", "These returns are unlike a market's: look for a peg or bad prices.")
        )
    margin = Margin.of(PredictiveLaws(model.parts, sample.rows, 1), None)
    return FittedMargin(*margin[:3], model, optimum.converged, notes)


class MarginFits(Mapping[str, VolatilityFit[ScaledSV]]):
    """By name, each asset's whole fit, made when it is first read."""

    def __init__(self, rows: Mapping[str, Rows]) -> None:
        self._rows, self._fits = rows, dict[str, VolatilityFit[ScaledSV]]()

    def __getitem__(self, name: str) -> VolatilityFit[ScaledSV]:
        if (name := str(name)) not in self._fits:
            rows = self._rows[name]
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                y = rows.labelled(rows.y, "return")
                self._fits[name] = fit_quietly(fit_volatility, y, high_low=rows.high_low)
        return self._fits[name]

    def __contains__(self, name: object) -> bool:
        return str(name) in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)
