"""The volatility model in its general form, (1) of Hanzon and Scherrer.

    X[t+1] = a X[t] + W[t],    Y[t] = V(X[t]) U[t]

V is a positive polynomial, and W, U and X[1] are independent with rational densities. Nothing here
knows how the model is filtered or fitted.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from ratdens import RationalDensity
from ratdens._types import FloatArray
from ssfilters._autoregression import check_densities, finite_number


def turning_points(polynomial: Polynomial) -> FloatArray:
    """Sorted points between which the polynomial is monotone; a few may be superfluous."""
    return np.unique(polynomial.deriv().roots().real)


def check_positive(polynomial: Polynomial, *, strictly: bool = True) -> None:
    """Raise `ValueError` unless the polynomial is positive, or at least never negative."""
    if np.iscomplexobj(polynomial.coef) or not np.isfinite(polynomial.coef).all():
        raise ValueError("V must have finite, real coefficients")
    if polynomial.degree() % 2:
        raise ValueError(
            f"V must be positive everywhere, but its degree {polynomial.degree()} is odd"
        )
    if polynomial.coef[-1] <= 0:
        raise ValueError("V must be positive everywhere, but its leading coefficient is not")
    offset, slope = polynomial.mapparms()
    for x in turning_points(polynomial):
        rounding = 1e-14 * Polynomial(np.abs(polynomial.coef))(abs(offset + slope * x))
        if polynomial(x) <= (rounding if strictly else -rounding - 1e-300):
            raise ValueError(
                f"V must be positive everywhere, but it is {polynomial(x):.3g} at the state {x:.6g}"
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class VolatilitySpec:
    """Everything that defines the law of the returns.

    Attributes:
        a: The state's autoregressive coefficient.
        volatility: V, the whole scale of a return as a function of the state. Its domain and
            window may map the state to a variable in which it is better conditioned.
        state_noise: The density of W.
        noise: The density of U.
        initial: The density of X[1].
    """

    a: float
    volatility: Polynomial
    state_noise: RationalDensity
    noise: RationalDensity
    initial: RationalDensity

    def __post_init__(self) -> None:
        finite_number("a", self.a)
        check_densities(state_noise=self.state_noise, noise=self.noise, initial=self.initial)
        object.__setattr__(self, "volatility", self.volatility.trim())
        check_positive(self.volatility)

    def next_volatility(self, x: FloatArray) -> FloatArray:
        """E[V(X[t+1]) | X[t] = x]; NaN where W lacks the moments."""
        expected, derivative = np.zeros(len(x)), self.volatility
        for k in range(self.volatility.degree() + 1):
            expected += derivative(self.a * x) * (self.state_noise.moment(k) / math.factorial(k))
            derivative = derivative.deriv()
        return expected

    def has_mean_volatility(self, y: FloatArray) -> np.ndarray:
        """Whether E[V(X[t]) | y before t] is finite, for each t up to one past the end.

        An observation steepens the state's tails by the degree of V, and a prediction flattens
        them to those of W.
        """
        degree, ceiling = self.volatility.degree(), self.state_noise.codegree
        first = self.initial.codegree
        later = first + degree * np.cumsum(~np.isnan(y)) if self.a else np.full(len(y), ceiling)
        return np.asarray(np.append(first, np.minimum(later, ceiling)) > degree + 1)
