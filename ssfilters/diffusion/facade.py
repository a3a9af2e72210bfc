"""The model together with what can be done to it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ratdens._types import Seed
from ssfilters.diffusion._equations import listed, name_of
from ssfilters.diffusion.gaussian import UKF, GaussianFilter
from ssfilters.diffusion.method import Method
from ssfilters.diffusion.model import DiffusionModel
from ssfilters.diffusion.observations import Observations, read_observations
from ssfilters.diffusion.results import DiffusionResult, check_finite, checked_run, result_of
from ssfilters.diffusion.simulation import Simulation, simulate
from ssfilters.estimation import Domain, Fit, maximize_likelihood

if TYPE_CHECKING:
    from ssfilters.diffusion.moment_equations import MomentEquations

_DEFAULT_METHOD = UKF()


class Diffusion(DiffusionModel):
    """A stochastic differential equation that is measured at discrete times.

        dy = f(y, t) dt + g(y, t) dW,    z[i] = h(y(t[i]), t[i]) + e[i],    e[i] ~ N(0, R).

    It is written once, in SymPy or as plain functions, and any filter runs on it. Immutable.

    Each of `drift`, `diffusion`, `measurement` and `noise_cov` is either SymPy expressions or a
    plain function `f(y, t, p)` of the state vector, the time, and a dictionary of the parameters
    and inputs by name. Where a matrix is wanted, a flat list is its diagonal.

    Args:
        states: The symbols, or names, of the state vector.
        drift: f, one entry for each state.
        diffusion: g, one row for each state and one column for each Wiener process.
        measurement: h, which may be discontinuous. By default, the states themselves.
        noise_cov: R, which may be singular and may depend on the state. By default, zero.
        initial_mean: The state's mean at the first time. May depend on the parameters.
        initial_cov: Its covariance, which may be singular. May depend on the parameters.
        params: Each parameter's symbol or name, and its value.
        time: The symbol that stands for time in the expressions.
        inputs: The symbols of known series, whose values come with the data.
        discrete: Read the model as y[t + 1] = f(y[t], t) + g(y[t], t) u[t] with standard normal u.

    Raises:
        ValueError: For a wrong shape, an unknown or repeated symbol, or an invalid covariance.
    """

    def simulate(
        self,
        times: ArrayLike,
        *,
        dt: float | None = None,
        inputs: Any = None,
        initial_state: ArrayLike | None = None,
        path: bool = False,
        rng: Seed = None,
    ) -> Simulation:
        """Draw the states and the measurements by the Euler-Maruyama scheme.

        Args:
            times: The times of the measurements, in order.
            dt: The longest time step. Required, unless the model is in discrete time.
            inputs: As in `filter`.
            initial_state: The state at the first time. By default, a draw from the prior.
            path: Keep the state at every step.
            rng: A seed or a NumPy generator.

        Raises:
            FilterError: If the path diverges or leaves the model's domain.
        """
        data = read_observations(self, times, None, dt=dt, inputs=inputs)
        return simulate(self, data, initial_state, path, rng)

    def filter(
        self,
        times: ArrayLike,
        z: ArrayLike,
        *,
        method: Method = _DEFAULT_METHOD,
        dt: float | None = None,
        inputs: Any = None,
        path: bool = False,
    ) -> DiffusionResult:
        """Estimate the state at each time from the measurements up to it.

        Args:
            times: The times, in order. They may repeat. The prior holds at the first.
            z: One row of measurements for each time, with NaN for what is missing.
            method: The filter.
            dt: The longest time step: each interval is cut into equal steps no longer than this.
                Required, unless the model is in discrete time.
            inputs: One row for each time, which holds until the next; or columns by name.
            path: Also keep the result at every step, as the result's `path`.

        Raises:
            ValueError: For data that do not suit the model, or a model that does not suit the
                method.
            FilterError: If the filter diverges. The message gives the time and a remedy.
        """
        data = read_observations(self, times, z, dt=dt, inputs=inputs)
        grid, rows = data.refined() if path else (data, None)
        return result_of(self, method, grid, checked_run(self, method, grid), rows)

    def smooth(
        self,
        times: ArrayLike,
        z: ArrayLike,
        *,
        method: GaussianFilter = _DEFAULT_METHOD,
        dt: float | None = None,
        inputs: Any = None,
        path: bool = False,
    ) -> DiffusionResult:
        """Estimate the state at each time from all the measurements.

        The arguments are those of `filter`. The result's `mean` and `cov` are the smoothed ones,
        and its `filtered` is the filter's own result.
        """
        if not isinstance(method, GaussianFilter):
            raise ValueError(
                f"smoothing needs one of UKF, GHF, SMKF, EKF, SNF, HNF and LLF, got {method!r}"
            )
        data = read_observations(self, times, z, dt=dt, inputs=inputs)
        grid, rows = data.refined() if path else (data, None)
        with self._calling():
            filtered, smoothed = method.smooth(self, grid)
        check_finite(method, grid, smoothed)
        forward = result_of(self, method, grid, filtered, rows)
        return result_of(self, method, grid, smoothed, rows, forward)

    def fit(
        self,
        times: ArrayLike,
        z: ArrayLike,
        *,
        method: Method = _DEFAULT_METHOD,
        dt: float | None = None,
        inputs: Any = None,
        free: Sequence[Any] | None = None,
        bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
    ) -> Fit[Diffusion]:
        """Maximize a filter's likelihood, starting from the model's own parameters.

        Args:
            times: As in `filter`.
            z: As in `filter`.
            method: The filter whose likelihood is maximized.
            dt: As in `filter`.
            inputs: As in `filter`.
            free: The parameters to estimate. By default, all.
            bounds: The open interval (lower, upper) of some parameters, with None for no bound.
                A parameter is otherwise positive if its symbol is declared so, or if it is by
                itself a variance in `noise_cov` or `initial_cov`.

        Returns:
            The estimates, with standard errors from the likelihood's curvature, and the model
            that has them.
        """
        data = read_observations(self, times, z, dt=dt, inputs=inputs)
        names = list(self.params) if free is None else [name_of(each) for each in listed(free)]
        limits = {name_of(key): limit for key, limit in (bounds or {}).items()}
        self._check_params([*names, *limits])
        if fixed := sorted(set(limits) - set(names)):
            raise ValueError(f"bounds were given for {', '.join(fixed)}, which is not free")
        if not getattr(method, "smooth_likelihood", True):
            raise ValueError(
                f"the likelihood of {type(method).__name__} is noisy, so it has neither a maximum "
                "to climb to nor a curvature; fit with UKF or CGHF, or sample the posterior"
            )
        measured = int((~np.isnan(data.values)).any(axis=1).sum())
        return maximize_likelihood(
            lambda values: self._loglik(values, method, data),
            {name: self.params[name] for name in names},
            build=self.with_params,
            n=measured,
            domains={name: self._domain(name, limits.get(name)) for name in names},
        )

    def moment_equations(
        self, order: int = 2, *, central: bool = True, substitute: bool = False
    ) -> MomentEquations:
        """The exact equations of the state's moments, in SymPy.

        Args:
            order: The highest degree of the moments.
            central: Give the means and the central moments; otherwise the raw moments.
            substitute: Put the parameters' values in place of their symbols.
        """
        from ssfilters.diffusion.moment_equations import moment_equations

        return moment_equations(self, order, central=central, substitute=substitute)

    def _loglik(self, values: dict[str, float], method: Method, data: Observations) -> float:
        try:
            model = self.with_params(values)
        except ValueError:  # the search has left the values that make a valid covariance
            return -math.inf
        return math.fsum(checked_run(model, method, data).moments.loglik_steps)

    def _domain(self, name: str, limits: tuple[float | None, float | None] | None) -> Domain:
        symbol = self.param_symbols[list(self.params).index(name)]
        matrices = [m for m in (self.noise_cov, self.initial_cov) if not callable(m)]
        if limits is None:
            variance = any(symbol in matrix.diagonal() for matrix in matrices)
            limits = (
                0.0 if symbol.is_nonnegative or variance else None,
                0.0 if symbol.is_nonpositive else None,
            )
        if len(listed(limits)) != 2:
            raise ValueError(f"the bounds of {name} must be (lower, upper), got {limits!r}")
        lower, upper = limits
        return Domain(
            -math.inf if lower is None else lower,
            math.inf if upper is None else upper,
            scale=abs(self.params[name]) or 1.0,
        )
