"""`RationalSV`: the front door to simulating, filtering and fitting the volatility model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from ratdens import RationalDensity
from ratdens._types import FloatArray, Seed
from ssfilters._checks import check_count, check_probability
from ssfilters._series import as_returns, labelled
from ssfilters.volatility import plots, prediction
from ssfilters.volatility.coverage import CoverageTest, coverage_test
from ssfilters.volatility.family import VolatilityFamily
from ssfilters.volatility.fitting.estimate import candidate_dfs, estimate
from ssfilters.volatility.fitting.fit import VolatilityFit
from ssfilters.volatility.moments import (
    ArmaForm,
    MomentTheory,
    absolute_moments,
    coefficients,
    moment_terms,
)
from ssfilters.volatility.particle import DEFAULT_PARTICLES, run_bootstrap
from ssfilters.volatility.paths import Forecast, SmoothedVolatility
from ssfilters.volatility.quadrature.filter import DEFAULT_TOL, run_quadrature
from ssfilters.volatility.rational import OnlineVolatility, run_exact
from ssfilters.volatility.result import VolatilityResult
from ssfilters.volatility.simulation import Simulation, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("rational", "qz", "quadrature", "particle")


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
        particles: int = DEFAULT_PARTICLES,
        rng: Seed = None,
    ) -> VolatilityResult:
        """Follow the volatility through a series of returns.

        Args:
            y: The returns; NaN is a missing one. A pandas index is kept in the result.
            method: `"rational"` carries the exact density, truncated after each prediction.
                `"qz"` does so by the paper's state-space route. `"quadrature"` carries it on a
                grid, and is much the fastest. `"particle"` is a noisy bootstrap filter.
            tol: For the exact methods, the relative error allowed in each truncation: 0.02 by
                default, and None never truncates. For quadrature, how closely two grids must
                agree in the log-likelihood and, relatively, the volatility: 1e-6 by default.
            level: The probability inside the band of the volatility.
            progress: Called with the number of steps just finished.
            particles: The size of the particle filter.
            rng: Its seed or generator.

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
        elif method == "particle":
            result = run_bootstrap(
                self.spec, centred, level=level, particles=particles, rng=rng, progress=progress
            )
        else:
            accuracy = DEFAULT_TOL if tol == "default" else tol
            if accuracy is None or not 0 < accuracy < 1:
                raise ValueError(f"quadrature needs a tol strictly between 0 and 1, got {tol!r}")
            result = run_quadrature(self.spec, centred, tol=accuracy, level=level)
            if progress:
                progress(len(returns))
        return replace(result, y=returns, index=index)

    @classmethod
    def fit(
        cls,
        y: ArrayLike,
        method: str = "ml",
        *,
        mean: bool = False,
        degree: int = 4,
        state_df: int = 9,
        noise_df: int | Literal["auto"] | Iterable[int] = 3,
        lags: int = 25,
        weighting: str = "identity",
        polynomial: Polynomial | ArrayLike | None = None,
        state_noise: RationalDensity | None = None,
        noise: RationalDensity | None = None,
        progress: Callable[[], object] | None = None,
    ) -> VolatilityFit:
        """Estimate a, sigma and psi.

        Args:
            y: The returns, in any units; NaN is a missing one. A pandas index is kept.
            method: `"ml"` for maximum likelihood, or `"moments"`.
            mean: Whether to estimate a constant mean too.
            degree: As in the constructor.
            state_df: As in the constructor.
            noise_df: As in the constructor; or several, of which the one of highest likelihood is
                kept. `"auto"` tries 3, 5, 7, 9, 15 and 31.
            lags: The number of autocovariances that the method of moments matches.
            weighting: Its weights: `"identity"`, as in the paper, or `"efficient"`. The first
                applies in the power of ten that brings the mean absolute return nearest to 1.
            polynomial: As in the constructor.
            state_noise: As in the constructor.
            noise: As in the constructor.
            progress: Called each time that maximum likelihood evaluates its likelihood.

        Returns:
            The fit. One that did not converge, or ended on a boundary, says so in its `notes` and
            with a `ConvergenceWarning`.

        Raises:
            ValueError: The returns are too few, constant or infinite, the disturbances lack
                moments that the method needs, or an option is not valid.
            FilterError: The likelihood cannot be verified at the estimates.
        """
        dfs = candidate_dfs(noise_df)
        if noise is not None and len(dfs) > 1:
            raise ValueError("give either a noise or several noise_df to choose from, not both")
        general = {"polynomial": polynomial, "state_noise": state_noise, "noise": noise}
        templates = [cls(0, 1, 1, degree, state_df, df, **general) for df in dfs]  # type: ignore[arg-type]
        return estimate(
            templates,
            y,
            method=method,
            mean=mean,
            lags=lags,
            weighting=weighting,
            progress=progress,
        )

    def moments(self, lags: int = 10) -> FloatArray:
        """The stationary E|Y|, Var|Y| and autocovariances of |Y| at 1 to `lags`, about `mean`.

        Raises:
            ValueError: A disturbance lacks a moment that these need.
        """
        spec = self.spec
        return absolute_moments(spec.a, spec.volatility, spec.state_noise, spec.noise, lags=lags)

    def arma(self) -> ArmaForm:
        """The ARMA(d, d) process with the same mean and autocovariances as |Y|."""
        theory = MomentTheory(self.degree, self.spec.state_noise, self.spec.noise)
        return theory.arma(self.a, coefficients(self.spec.volatility))

    def smooth(self, y: ArrayLike, *, level: float = 0.9) -> SmoothedVolatility:
        """The volatility at each time given all the returns, with a band of probability `level`."""
        return prediction.smooth(self, y, level)

    def forecast(
        self, y: ArrayLike, horizon: int = 1, *, level: float = 0.9, risk: float = 0.01
    ) -> Forecast:
        """The volatility and the risk of each of the `horizon` returns that follow y.

        Args:
            y: The returns so far.
            horizon: How many steps to look ahead.
            level: The probability inside the band of the volatility.
            risk: The probability of the value at risk and the expected shortfall.
        """
        return prediction.forecast(self, y, horizon, level, risk)

    def value_at_risk(self, y: ArrayLike, risk: float = 0.01) -> Any:
        """The loss that each return exceeds with probability `risk`, given the earlier ones.

        A loss is positive. The figure for the return after the last is in `forecast`.
        """
        return prediction.risk_figures(self, y, risk, shortfall=False)

    def expected_shortfall(self, y: ArrayLike, risk: float = 0.01) -> Any:
        """The mean loss beyond each value at risk; infinite if the tails leave it no mean."""
        return prediction.risk_figures(self, y, risk, shortfall=True)

    def pit(self, y: ArrayLike) -> Any:
        """P(Y[t] <= y[t] | the earlier returns): independent and uniform if the model is right."""
        return prediction.pit(self, y)

    def coverage_test(self, y: ArrayLike, risk: float = 0.01) -> CoverageTest:
        """Whether the value at risk was exceeded as often as it claims, and at random times."""
        returns = as_returns(y)[0]
        exceeded = returns < -self.value_at_risk(returns, risk)
        return coverage_test(exceeded[~np.isnan(returns)], risk)

    def plot_acf(self, y: ArrayLike, lags: int = 50) -> Figure:
        """The autocorrelation of the absolute returns, in the sample and in the model.

        A series too short for `lags` gets half its length.
        """
        check_count("lags", lags)
        returns = as_returns(y)[0] - self.mean
        sizes = np.abs(returns[~np.isnan(returns)])
        if len(sizes) < 2 or not np.ptp(sizes):
            raise ValueError("the absolute returns are constant, so they have no autocorrelation")
        lags = min(lags, len(sizes) // 2)
        fitted, sample = self.moments(lags), moment_terms(returns, lags).mean(axis=0)
        return plots.plot_acf(sample[2:] / sample[1], fitted[2:] / fitted[1])

    def plot_diagnostics(self, y: ArrayLike, risk: float = 0.01) -> Figure:
        """The value at risk against the returns, and the residuals against their ideal."""
        returns = labelled(*as_returns(y), "return")
        return plots.plot_diagnostics(returns, self.value_at_risk(y, risk), self.pit(y), risk)
