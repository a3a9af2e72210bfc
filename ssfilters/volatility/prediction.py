"""Smoothing, forecasts and risk figures, each computed on two grids that must agree."""

from typing import Any

import numpy as np

from ratdens._types import FloatArray
from ssfilters._checks import check_count, check_probability
from ssfilters._series import as_returns, labelled
from ssfilters.volatility.family import VolatilityFamily
from ssfilters.volatility.paths import Forecast, SmoothedVolatility
from ssfilters.volatility.quadrature.chain import Chain, Verified, verify
from ssfilters.volatility.quadrature.densities import VolatilityQuantiles
from ssfilters.volatility.quadrature.filter import BAND_TOL, DEFAULT_TOL
from ssfilters.volatility.quadrature.returns import LowerTail, probability_integrals

_RISK_TOL = 1e-4
_PIT_TOL = 1e-5


def _run(model: VolatilityFamily, returns: FloatArray) -> Verified:
    return verify(model.spec, returns - model.mean, DEFAULT_TOL)


def check_risk(risk: float) -> None:
    """Refuse a confidence level given in place of a tail probability."""
    check_probability("risk", risk)
    if risk >= 0.5:
        raise ValueError(
            f"risk is the probability of the loss and must be below 0.5: for {risk:g} "
            f"confidence, give {1 - risk:g}"
        )


def risk_figures(model: VolatilityFamily, y: Any, risk: float, *, shortfall: bool) -> Any:
    """The value at risk or the expected shortfall of each return, given the earlier ones."""
    returns, index = as_returns(y)
    check_risk(risk)

    def compute(chain: Chain) -> FloatArray:
        tail = LowerTail(chain, risk)
        return tail.means() if shortfall else tail.quantiles()

    what = "the expected shortfall" if shortfall else "the value at risk"
    losses = -(model.mean + _run(model, returns).confirm(what, compute, _RISK_TOL))
    return labelled(losses, index, "expected_shortfall" if shortfall else "value_at_risk")


def pit(model: VolatilityFamily, y: Any) -> Any:
    """The probability-integral residuals; NaN where the return is missing."""
    returns, index = as_returns(y)
    run = _run(model, returns)
    values = run.confirm("the residuals", probability_integrals, _PIT_TOL, floor=1.0)
    return labelled(np.where(np.isnan(returns), np.nan, values.clip(0, 1)), index, "pit")


def smooth(model: VolatilityFamily, y: Any, level: float) -> SmoothedVolatility:
    """The mean and the band of the volatility, given all the returns."""
    returns, index = as_returns(y)
    check_probability("level", level)
    # At a missing return, only the later ones can steepen tails too heavy for a mean.
    spec, seen = model.spec, ~np.isnan(returns)
    seen_later = np.cumsum(seen[::-1])[::-1] > 0
    unbounded = ~spec.has_mean_volatility(returns)[:-1] & ~seen & ~(seen_later & bool(spec.a))

    def compute(chain: Chain) -> FloatArray:
        masses, quantiles = chain.smoothed(), VolatilityQuantiles(chain.grid, spec.volatility)
        means = np.where(seen_later, masses @ chain.scales, chain.volatility)
        band = np.hstack([quantiles.band(masses[rows], level) for rows in chain.blocks()])
        return np.vstack([np.where(unbounded, np.inf, means), band])

    rows = _run(model, returns).confirm("the smoothed volatility", compute, BAND_TOL)
    volatility, lower, upper = rows
    return SmoothedVolatility(
        y=labelled(returns, index, "return"),
        level=level,
        volatility=labelled(volatility, index, "volatility"),
        lower=labelled(lower, index, "lower"),
        upper=labelled(upper, index, "upper"),
    )


def forecast(model: VolatilityFamily, y: Any, horizon: int, level: float, risk: float) -> Forecast:
    """Forecasts are the filter's predictions through `horizon` missing returns."""
    returns, index = as_returns(y)
    check_count("horizon", horizon)
    check_probability("level", level)
    check_risk(risk)
    first, run = len(returns), _run(model, np.append(returns, np.full(horizon, np.nan)))

    def compute(chain: Chain) -> FloatArray:
        quantiles = VolatilityQuantiles(chain.grid, model.spec.volatility)
        band = np.hstack([quantiles.band(chain.predicted(t), level) for t in chain.blocks(first)])
        tail = LowerTail(chain, risk)
        return np.vstack([band, tail.quantiles(first), tail.means(first)])

    tols = np.array([[BAND_TOL], [BAND_TOL], [_RISK_TOL], [_RISK_TOL]])
    lower, upper, quantile, tail_mean = run.confirm("the forecast", compute, tols)
    volatility = run.fine.expected_volatility[first:]
    columns = {
        "volatility": volatility,
        "lower": lower,
        "upper": upper,
        "abs_return": volatility * model.spec.mean_abs_noise,
        "value_at_risk": -(model.mean + quantile),
        "expected_shortfall": -(model.mean + tail_mean),
    }
    steps = None
    if index is not None:
        import pandas as pd

        steps = pd.RangeIndex(1, horizon + 1, name="horizon")
    return Forecast(
        level=level,
        risk=risk,
        history=labelled(run.fine.volatility[:first], index, "volatility"),
        **{name: labelled(values, steps, name) for name, values in columns.items()},
    )
