"""A fitted volatility model, with the returns that it was fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ssfilters.estimation.fit import Fit
from ssfilters.volatility.fitting.profile import Profile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ssfilters.volatility.coverage import CoverageTest
    from ssfilters.volatility.model import RationalSV  # noqa: F401
    from ssfilters.volatility.paths import Forecast, SmoothedVolatility
    from ssfilters.volatility.result import VolatilityResult


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VolatilityFit(Fit["RationalSV"]):
    """What `RationalSV.fit` returns.

    Each method but `profile_intervals` is the fitted model's method of the same name, applied
    to the fitted returns. For other returns, call it on `model`. Those methods take the parameters
    as known.

    Attributes:
        y: The returns, as a pandas Series if they were given as one.
        loglik_by_df: Where several `noise_df` were tried, the log-likelihood of each.
    """

    y: Any
    loglik_by_df: Mapping[int, float] = field(default_factory=dict)

    @property
    def n_params(self) -> int:
        """The number of parameters, counting a `noise_df` that the data chose."""
        return len(self.params) + bool(self.loglik_by_df)

    def _title(self) -> str:
        settings = ", ".join(f"{name} {value}" for name, value in self.model._settings().items())
        title = f"Rational stochastic volatility ({settings})"
        if not self.loglik_by_df:
            return title
        gaps = (f"{df}: {value - self.loglik:.1f}" for df, value in self.loglik_by_df.items())
        return f"{title}\nLog-likelihood by noise_df, less the best: {', '.join(gaps)}"

    def profile_intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals from the profile likelihood, at the cost of several more fits.

        They cover more truly than those of `conf_int`. An end that the data leave open is the
        bound of the parameter's range, and one that cannot be computed is NaN.

        Raises:
            ValueError: The fit is not a clear maximum of the likelihood.
        """
        return Profile(self).intervals(level)

    def filter(self, method: str = "rational", **options: Any) -> VolatilityResult:
        """The volatility at each time, given the returns so far."""
        return self.model.filter(self.y, method, **options)

    def smooth(self, *, level: float = 0.9) -> SmoothedVolatility:
        """The volatility at each time, given all the returns."""
        return self.model.smooth(self.y, level=level)

    def forecast(self, horizon: int = 1, *, level: float = 0.9, risk: float = 0.01) -> Forecast:
        """The volatility and the risk of each of the next `horizon` returns."""
        return self.model.forecast(self.y, horizon, level=level, risk=risk)

    def value_at_risk(self, risk: float = 0.01) -> Any:
        """The loss that each return exceeds with probability `risk`, given the earlier ones."""
        return self.model.value_at_risk(self.y, risk)

    def expected_shortfall(self, risk: float = 0.01) -> Any:
        """The mean loss beyond each value at risk."""
        return self.model.expected_shortfall(self.y, risk)

    def pit(self) -> Any:
        """The probability-integral residuals: independent and uniform if the model is right."""
        return self.model.pit(self.y)

    def coverage_test(self, risk: float = 0.01) -> CoverageTest:
        """Whether the value at risk was exceeded as often as it claims, and at random times."""
        return self.model.coverage_test(self.y, risk)

    def plot(self, *, title: str | None = None) -> Figure:
        """The returns, the filtered volatility with its band, and the state's density."""
        return self.filter("quadrature").plot(title=title)

    def plot_acf(self, lags: int = 50) -> Figure:
        """The sample and the fitted autocorrelation of the absolute returns."""
        return self.model.plot_acf(self.y, lags)

    def plot_diagnostics(self, risk: float = 0.01) -> Figure:
        """The value at risk against the returns, and the residuals against their ideal."""
        return self.model.plot_diagnostics(self.y, risk)
