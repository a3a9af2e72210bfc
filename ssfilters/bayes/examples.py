"""The stochastic volatility model (31) of Golightly and Wilkinson."""

from __future__ import annotations

import math
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from ssfilters.bayes.priors import LogUniform, Uniform
from ssfilters.diffusion import Diffusion

PRIORS = MappingProxyType(
    {
        "theta1": Uniform(-0.1, 0.1),
        "theta2": Uniform(-15.0, 5.0),
        "theta3": LogUniform(0.001, 1.0),
        "theta4": LogUniform(0.01, 3.0),
    }
)


def log_volatility(levels: ArrayLike) -> tuple[Diffusion, dict[str, Uniform]]:
    """A price or rate X with a hidden log variance Z, and flat priors for its parameters.

        dX = theta1 X dt + X exp(Z / 2) dW1,    dZ = (theta2 - theta3 Z) dt + theta4 dW2

    X is measured exactly, and the priors suit a unit of time of one observation.

    Args:
        levels: The series, positive, with NaN for what is missing. It gives X's first value, the
            parameters' starting values, and the centre of Z's first value: the logarithm of the
            mean squared log return, about which Z has a standard deviation of 2.
    """
    import sympy

    series = np.asarray(levels, dtype=float)
    quoted = series[~np.isnan(series)]
    if series.ndim != 1 or len(quoted) < 2 or np.isnan(series[0]):
        raise ValueError("the levels must be one series of two values or more, and start with one")
    if not (np.isfinite(quoted).all() and quoted.min() > 0):
        raise ValueError(
            f"the model needs positive, finite levels, but they run from {quoted.min():g} to "
            f"{quoted.max():g}; returns will not do"
        )
    if quoted.min() == quoted.max():
        raise ValueError("the levels never change, so they have no volatility to estimate")
    level = math.log(np.mean(np.diff(np.log(quoted)) ** 2))
    x, z, *thetas = sympy.symbols("X Z theta1:5")
    model = Diffusion(
        states=[x, z],
        drift=[thetas[0] * x, thetas[1] - thetas[2] * z],
        diffusion=[x * sympy.exp(z / 2), thetas[3]],
        params=dict(zip(thetas, [0.0, 0.1 * level, 0.1, 0.3], strict=True)),
        measurement=[x],
        initial_mean=[quoted[0], level],
        initial_cov=[0.0, 4.0],
    )
    return model, dict(PRIORS)
