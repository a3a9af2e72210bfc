"""`RationalSV`: the front door to simulating, filtering and fitting the volatility model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from numpy.typing import ArrayLike

from ratdens._types import Seed
from ssfilters.estimation.fit import check_probability
from ssfilters.volatility.family import VolatilityFamily
from ssfilters.volatility.quadrature.filter import DEFAULT_TOL, run_quadrature
from ssfilters.volatility.rational import OnlineVolatility, run_exact
from ssfilters.volatility.result import VolatilityResult
from ssfilters.volatility.series import as_returns
from ssfilters.volatility.simulation import Simulation, simulate

METHODS = ("rational", "qz", "quadrature")


class RationalSV(VolatilityFamily):
    """Stochastic volatility with rational, heavy-tailed disturbances. Immutable.

    The state follows `X[t+1] = a X[t] + W[t]` and the return is
    `Y[t] = mean + psi V(sigma X[t]) U[t]`. By default `V(x) = (1 + x / 2d)^d + 0.1`, which is near
    `exp(x / 2)`, and W and U are Student's t of unit variance.

    Args:
        a: The persistence of the state; strictly between -1 and 1 unless `initial` is given.
        sigma: How strongly the state moves the volatility; positive.
        psi: The level of the volatility, in the units of the returns; positive.
        degree: The even degree d of V.
        state_df: The odd degrees of freedom of W; 1 gives the standard Cauchy density.
        noise_df: The same for U.
        mean: A constant added to every return.
        polynomial: Any positive V instead: a NumPy `Polynomial`, or coefficients with the
            constant first.
        state_noise: Any rational density for W instead.
        noise: Any rational density for U instead.
        initial: The density of X[1]. By default it is that of W, shifted and scaled to the
            stationary mean and variance (for tails like Cauchy's, the stationary scale).
    """

    def simulate(self, n: int, rng: Seed = None) -> Simulation:
        """Draw n steps: the returns `y`, the states `x` and the `volatility`."""
        return simulate(self.spec, n, self.mean, rng)

    def online(self, tol: float | None = 0.02, *, level: float = 0.9) -> OnlineVolatility:
        """The exact filter, to be fed one return at a time with `update`, in constant memory."""
        check_probability("level", level)
        return OnlineVolatility(self.spec, self.mean, tol, level)

    def filter(
        self,
        y: ArrayLike,
        method: str = "rational",
        tol: float | Literal["default"] | None = "default",
        *,
        level: float = 0.9,
        progress: Callable[[int], object] | None = None,
    ) -> VolatilityResult:
        """Follow the volatility through a series of returns.

        Args:
            y: The returns; NaN is a missing one. A pandas index is kept in the result.
            method: `"rational"` carries the exact density, truncated after each prediction.
                `"qz"` does so by the paper's state-space route. `"quadrature"` carries it on a
                grid, and is much the fastest.
            tol: For the exact methods, the relative error allowed in each truncation: 0.02 by
                default, and None never truncates. For quadrature, how closely two grids must
                agree in the log-likelihood and, relatively, the volatility: 1e-6 by default.
            level: The probability inside the band of the volatility.
            progress: Called with the number of steps just finished.

        Raises:
            ValueError: The returns are empty or infinite, or an option is not valid.
            FilterError: A step cannot be computed to the accuracy asked for.
        """
        returns, index = as_returns(y)
        check_probability("level", level)
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")
        centred = returns - self.mean
        if method in ("rational", "qz"):
            exact_tol = 0.02 if tol == "default" else tol
            result = run_exact(
                self.spec, centred, tol=exact_tol, method=method, level=level, progress=progress
            )
            return replace(result, y=returns, index=index)
        accuracy = DEFAULT_TOL if tol == "default" else tol
        if accuracy is None or not 0 < accuracy < 1:
            raise ValueError(f"quadrature needs a tol strictly between 0 and 1, got {tol!r}")
        result = run_quadrature(self.spec, centred, tol=accuracy, level=level)
        if progress:
            progress(len(returns))
        return replace(result, y=returns, index=index)
