"""`ScaledSV`: the paper's model under an observed scale, with a skewed noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ratdens.internals import FloatArray
from ssfilters._core.checks import check_probability, finite_number
from ssfilters.volatility.fitting.fit import VolatilityFit
from ssfilters.volatility.fitting.penalized import fit_penalized
from ssfilters.volatility.models.base import VolatilityModel
from ssfilters.volatility.models.moments import moment_terms
from ssfilters.volatility.models.simulation import draw_states, run_paths
from ssfilters.volatility.online import OnlineScaled
from ssfilters.volatility.parts import Parts
from ssfilters.volatility.parts.drift import Drift
from ssfilters.volatility.parts.mean import Mean
from ssfilters.volatility.parts.noise import Crashes, check_df, skewed_noise, unit_t
from ssfilters.volatility.parts.range_law import RangeLaw
from ssfilters.volatility.parts.scale import ObservedScale, Tracker
from ssfilters.volatility.parts.state import State, check_degree, usual_shape
from ssfilters.volatility.rows import Rows
from ssfilters.volatility.terms import Term

_OWN = ("a", "sigma", "psi", "mean", "tails", "skew")
_ACF_DRAWS = 300_000


@dataclass(frozen=True, repr=False)
class ScaledSV(VolatilityModel):
    """The model that `fit_volatility` fits: `Y[t] = mean + S[t] psi V(sigma X[t]) U[t]`. Immutable.

    X and V are those of `RationalSV`. The observed scale S is a function of the earlier rows, and
    U has mean 0 and variance 1. Get one from a fit or from `load_model`, and vary it by
    `with_params`.

    Attributes:
        tails: The weight of U's tails; with 2 and no skew, U is Student's t11.
        skew: Negative where its left tail is the longer.
        crashes: Rare large moves that are mixed into U. A fit has them, and with them the
            parameters `crash_weight` and `crash_falls`; by default there are none.
        mean_coefficients: Those of the terms that the mean has beside its constant, if a fit found
            any: the parameters `accrual`, `autocorrelation` and `slow_mean`.
    """

    a: float
    sigma: float
    psi: float
    _: KW_ONLY
    mean: float = 0.0
    tails: float = 2.0
    skew: float = 0.0
    degree: int = 4
    state_df: int = 9
    scale: ObservedScale = field(default_factory=ObservedScale)
    crashes: Crashes | None = None
    mean_coefficients: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name in _OWN:
            object.__setattr__(self, name, finite_number(name, getattr(self, name)))
        coefficients = tuple(finite_number(*pair) for pair in self._mean_params.items())
        object.__setattr__(self, "mean_coefficients", coefficients)
        check_degree(self.degree)
        check_df("state_df", self.state_df)
        self.spec  # noqa: B018 (it checks the rest)

    @cached_property
    def parts(self) -> Parts:
        state = State(self.a, self.sigma, self.psi, usual_shape(self.degree), unit_t(self.state_df))
        return Parts(
            state,
            Mean(self.mean, self.scale.drift, self.mean_coefficients),
            skewed_noise(self.tails, self.skew, self.crashes),
            self.scale,
        )

    @property
    def params(self) -> dict[str, float]:
        crashes = self.crashes.params if self.crashes else {}
        own = {name: getattr(self, name) for name in _OWN}
        return own | crashes | self._mean_params | self.scale.params

    @property
    def _mean_params(self) -> dict[str, float]:
        names = self.scale.drift.names if self.scale.drift else ()
        return dict(zip(names, self.mean_coefficients, strict=True))

    def with_params(self, params: Mapping[str, float]) -> Self:
        if unknown := params.keys() - self.params.keys():
            raise ValueError(f"the model has no parameter {', '.join(sorted(unknown))}")
        own: dict[str, Any] = {name: params[name] for name in _OWN if name in params}
        own["mean_coefficients"] = tuple(params.get(*pair) for pair in self._mean_params.items())
        own["crashes"] = self.crashes and self.crashes.with_params(params)
        return replace(self, scale=self.scale.with_params(params), **own)

    @classmethod
    def fit(cls, y: Any, **options: Any) -> VolatilityFit[Self]:
        """`fit_volatility`: the data choose the terms, so nothing of any one model is kept."""
        return fit_penalized(cls, y, **options)

    def online(self, tol: float | None = 0.02, *, level: float = 0.9) -> OnlineScaled:
        """The exact filter, to be fed one row at a time with `update`, in constant memory."""
        check_probability("level", level)
        return OnlineScaled(self.parts, self._rows, tol, level)

    def _title(self) -> str:
        return "Rational stochastic volatility with an observed scale"

    def _size_autocovariances(self, rows: Rows, lags: int) -> FloatArray:
        """They have no closed form, so they are the mean of those of simulated samples."""
        generator, spec, rows = np.random.default_rng(0), self.spec, rows[-5000:]
        shape = len(rows), _ACF_DRAWS // len(rows)
        x = draw_states(spec, shape, lambda n: spec.initial.rvs(n, rng=generator), generator)
        noise = spec.noise.rvs(shape, rng=generator)
        paths = (
            run_paths(self.parts, Tracker(self.scale), rows, x, noise, generator).volatility * noise
        )
        each = np.array([moment_terms(path, lags).mean(axis=0)[1:] for path in paths.T[:100]])
        return np.asarray((each / each[:, :1]).mean(axis=0))

    def _record(self) -> dict[str, Any]:
        scale, crashes = self.scale, self.crashes
        return {
            "params": self.params,
            "degree": self.degree,
            "state_df": self.state_df,
            "crashes": crashes and {"distance": crashes.distance, "scale": crashes.scale},
            "centre": scale.centre,
            "drift": scale.drift and asdict(scale.drift),
            "interval": scale.interval,
            "ceiling": scale.ceiling,
            "unit": scale.unit,
            "error": scale.error,
            "terms": [{"kind": type(term).__name__, **asdict(term)} for term in scale.terms],  # type: ignore[call-overload]
            "range_law": scale.range_law and asdict(scale.range_law),
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        law, params, crashes = record["range_law"], record["params"], record.get("crashes")
        drift = Drift(**record["drift"]) if record.get("drift") else None
        interval, ceiling = (
            None if record.get(name) is None else finite_number(name, record[name])
            for name in ("interval", "ceiling")
        )
        scale = ObservedScale(
            tuple(map(_term, record["terms"])),
            centre=finite_number("centre", record["centre"]),
            unit=finite_number("unit", record["unit"]),
            error=finite_number("error", record["error"]),
            range_law=law and RangeLaw(**law),
            drift=drift,
            interval=interval,
            ceiling=ceiling,
        )
        values = tuple(finite_number(one.name, params[one.name]) for one in scale.parameters)
        model = cls(
            **{name: params[name] for name in _OWN},
            degree=record["degree"],
            state_df=record["state_df"],
            scale=replace(scale, coefficients=values),
            mean_coefficients=tuple(params[name] for name in drift.names) if drift else (),
            crashes=crashes and Crashes(params["crash_weight"], params["crash_falls"], **crashes),
        )
        model.with_params(params).scale.check(model.regressor_names)
        return model

    def __repr__(self) -> str:
        return f"<ScaledSV: {', '.join(f'{name}={one:.5g}' for name, one in self.params.items())}>"


def _term(record: Mapping[str, Any]) -> Term:
    if (kind := Term.kinds.get(record["kind"])) is None:
        raise ValueError(
            f"its term {record['kind']!r} is unknown; if it is your own, import it first"
        )
    values = {
        one.name: record[one.name]
        for one in fields(kind)  # type: ignore[arg-type]
        if one.name in record or "since" not in one.metadata  # older versions lack later fields
    }
    return kind(
        **{name: tuple(one) if isinstance(one, list) else one for name, one in values.items()}
    )
