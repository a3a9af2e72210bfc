"""The exact filter for the scalar linear model with rational noises.

    X[t+1] = a X[t] + W[t],    Y[t] = c X[t] + V[t]

With heavy tails a surprising observation may be an outlier or a jump of the state. The posterior
then has a peak for each reading until later observations decide, which a Kalman filter cannot show.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ratdens import RationalDensity
from ratdens._types import FloatArray, Seed
from ssfilters import _plots
from ssfilters._autoregression import check_densities, simulate_states, stationary_start
from ssfilters._checks import check_probability, finite_number
from ssfilters._series import as_series, labelled
from ssfilters.exact.likelihoods import linear_likelihood
from ssfilters.exact.loop import ExactFilter, PoleZeroRoute, run_through
from ssfilters.results import FilterResult

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

__all__ = ["LinearResult", "LinearSimulation", "RationalLinear"]


class LinearSimulation(NamedTuple):
    """One simulated path: the observations `y` and the states `x`."""

    y: FloatArray
    x: FloatArray


@dataclass(frozen=True)
class RationalLinear:
    """The model `X[t+1] = a X[t] + W[t]`, `Y[t] = c X[t] + V[t]`. Immutable.

    The defaults `a = c = 1` give the local level model.

    Args:
        a: The state's autoregressive coefficient.
        c: The state's weight in an observation.
        state_noise: The density of W.
        noise: The density of V.
        initial: The density of X[1]; needed unless |a| < 1. By default it is that of W, shifted and
            scaled to the stationary mean and variance (for tails like Cauchy's, the scale).
    """

    a: float = 1.0
    c: float = 1.0
    _: KW_ONLY
    state_noise: RationalDensity
    noise: RationalDensity
    initial: RationalDensity | None = None

    def __post_init__(self) -> None:
        for name in ("a", "c"):
            object.__setattr__(self, name, finite_number(name, getattr(self, name)))
        check_densities(state_noise=self.state_noise, noise=self.noise)
        check_densities(initial=self._start())

    def _start(self) -> RationalDensity:
        return stationary_start(self.a, self.state_noise) if self.initial is None else self.initial

    def simulate(self, n: int, rng: Seed = None) -> LinearSimulation:
        """Draw n steps."""
        generator = np.random.default_rng(rng)
        x = simulate_states(self.a, self.state_noise, self._start(), n, generator)
        return LinearSimulation(self.c * x + self.noise.rvs(n, rng=generator), x)

    def online(self, tol: float | None = 0.02) -> ExactFilter:
        """The filter, to be fed one observation at a time with `update`, in constant memory."""
        likelihood = partial(linear_likelihood, c=self.c, noise=self.noise)
        return ExactFilter(PoleZeroRoute(self.a, self.state_noise, likelihood, tol), self._start())

    def filter(
        self,
        y: ArrayLike,
        *,
        tol: float | None = 0.02,
        level: float = 0.9,
        progress: Callable[[int], object] | None = None,
    ) -> LinearResult:
        """Follow the state through a series.

        Args:
            y: The observations; NaN is a missing one. A pandas index is kept in the result.
            tol: The relative error allowed in each truncation; None never truncates.
            level: The probability inside the band of the state.
            progress: Called with the number of steps just finished.

        Raises:
            ValueError: The series is empty or infinite, or an option is not valid.
            FilterError: A step cannot be computed to the accuracy asked for.
        """
        values, index = as_series(y)
        check_probability("level", level)
        fields = run_through(self.online(tol), values, progress)
        for name, one in {**fields, "y": values}.items():
            fields[name] = labelled(one, index, name) if isinstance(one, np.ndarray) else one
        return LinearResult(model=self, level=level, index=index, **fields)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearResult(FilterResult):
    """The state through time. Each series is a pandas Series if the observations were one.

    Attributes:
        model: The model that was filtered.
        y: The observations.
        level: The probability between `lower` and `upper`.
        predicted: The state's density at each t, before the observation at t is seen.
        filtered: The same, after it is seen.
        orders: The order of each predicted density.
        full_orders: Its order before truncation.
        error_bounds: The bound on the relative error of each truncation.
        measured_errors: The largest relative error found in each truncation.
        index: The pandas index of the observations, or None.
    """

    model: RationalLinear
    y: Any
    level: float
    predicted: Sequence[RationalDensity]
    filtered: Sequence[RationalDensity]
    orders: Any
    full_orders: Any
    error_bounds: Any
    measured_errors: Any
    index: Any

    @cached_property
    def _quantiles(self) -> FloatArray:
        levels = [(1 - self.level) / 2, 0.5, (1 + self.level) / 2]
        return np.array([density.ppf(levels) for density in self.filtered]).T

    @cached_property
    def mean(self) -> Any:
        """The filtered mean; NaN where it has none, as under Cauchy noise at a missing value."""
        return labelled([density.mean() for density in self.filtered], self.index, "mean")

    @property
    def median(self) -> Any:
        """The filtered median, which always exists."""
        return labelled(self._quantiles[1], self.index, "median")

    @property
    def lower(self) -> Any:
        """The lower end of the equal-tailed credible band of the state."""
        return labelled(self._quantiles[0], self.index, "lower")

    @property
    def upper(self) -> Any:
        """The upper end of that band."""
        return labelled(self._quantiles[2], self.index, "upper")

    def to_frame(self) -> pd.DataFrame:
        """The observation, the state's centre and band, and each step's likelihood and errors."""
        import pandas as pd

        names = {name: name for name in ("y", "mean", "median", "lower", "upper")} | {
            "loglik": "loglik_steps",
            "order": "orders",
            "error_bound": "error_bounds",
            "measured_error": "measured_errors",
        }
        columns = {column: np.array(getattr(self, name)) for column, name in names.items()}
        return pd.DataFrame(columns, index=self.index)

    def plot(self) -> Figure:
        """The state's median and band among the observations, and its density through time."""
        figure, (top, bottom) = _plots.new_figure(2, 6.0, sharex=True)
        times = _plots.time_axis(self.index, len(self))
        if c := self.model.c:
            label = "observation" if c == 1 else "observation / c"
            top.plot(times, np.asarray(self.y) / c, ".", color=_plots.INK, ms=3, label=label)
        _plots.draw_band(
            top, times, self.median, self.lower, self.upper, level=self.level, label="median"
        )
        _plots.draw_densities(bottom, times, self.filtered, self.median)
        top.set_ylabel("state X")
        top.set_title("The state, given the observations so far", loc="left")
        bottom.set_title("Its density", loc="left")
        return figure
