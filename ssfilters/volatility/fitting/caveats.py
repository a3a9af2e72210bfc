"""What a reader of a fit should know, though its search went well. These raise no warning."""

import math
from dataclasses import replace

import numpy as np

from ssfilters.volatility.fitting.constant import WEAK_GAIN, fit_constant
from ssfilters.volatility.fitting.fit import VolatilityFit
from ssfilters.volatility.fitting.likelihood import GridLikelihood

_DEFAULT_DF, _LIGHTER_DF = 3, 7
_CLEAR_GAIN = 5.0


def no_fourth_moment(fit: VolatilityFit) -> tuple[str, ...]:
    """The standard errors of moment estimates assume that the sample moments have a variance."""
    spec = fit.model.spec
    if math.isfinite(spec.noise.moment(4) + spec.state_noise.moment(4 * fit.model.degree)):
        return ()
    return (
        "The returns of this model have no fourth moment, so the standard errors of moment "
        "estimates are only a rough guide. Maximum likelihood has no such limit.",
    )


def weak_evidence(fit: VolatilityFit) -> tuple[str, ...]:
    """Near a constant volatility, the likelihood is far from the parabola of its intervals."""
    gain = fit.loglik - fit_constant(fit.model, np.asarray(fit.y))[1]
    if fit.at_boundary or gain >= WEAK_GAIN:
        return ()
    return (
        "There is little evidence that the volatility changes: a constant one is only "
        f"{gain:.1f} lower in log-likelihood. So a and sigma are less certain than they look.",
    )


def lighter_tails(fit: VolatilityFit) -> tuple[str, ...]:
    """The default t3 is too heavy for most daily returns; one run of the filter can show it."""
    model = fit.model
    if model.noise is not None or model.noise_df != _DEFAULT_DF or fit.loglik_by_df:
        return ()
    lighter = replace(model, noise_df=_LIGHTER_DF)
    psi = model.psi * model.spec.mean_abs_noise / lighter.spec.mean_abs_noise
    params = dict(fit.params, psi=psi)
    gain = GridLikelihood(lighter, np.asarray(fit.y)).value(params) - fit.loglik
    if gain < _CLEAR_GAIN:
        return ()
    return (
        f"The returns have lighter tails than the t{_DEFAULT_DF} noise, which then overstates the "
        f"volatility and the risk: t{_LIGHTER_DF} is at least {math.floor(gain):,} higher in "
        "log-likelihood. Let the likelihood choose the degrees of freedom (noise_df 'auto').",
    )
