"""The log-likelihood on a grid, and its exact gradient.

One backward pass gives the derivative with respect to every predicted mass and every node's
volatility. The chain rule does the rest, at about the cost of one more run of the filter however
many parameters there are.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ratdens._types import FloatArray
from ssfilters.errors import FilterError
from ssfilters.volatility.family import VolatilityFamily
from ssfilters.volatility.quadrature.chain import Chain
from ssfilters.volatility.quadrature.grid import Grid, first_grid

_SEARCH_TOL = 1e-4
_SEARCH_NODES = 1000
_NEGATIVE_MASS = 0.02
# A grid is kept while sigma and the state's spread stay within this factor of its own.
_VALID_FACTOR = 1.4


def gradient(model: VolatilityFamily, chain: Chain) -> dict[str, float]:
    """The derivatives of `chain.loglik` with respect to a, sigma, psi and the mean."""
    spec, grid, x = chain.spec, chain.grid, chain.grid.nodes
    influence, by_log_scale, by_shift = chain.differentiate()
    by_transition = chain.filtered[:-1].T @ influence[1:]
    slopes = grid.masses(spec.state_noise, spec.a * x, derivative=True)
    speed, stretch = model._initial_drift(x)
    start_slopes = grid.masses(spec.initial, np.zeros(1), derivative=True)[0]
    by_start = influence[0] @ (speed * start_slopes + stretch * chain.start)
    return {
        "a": float(-x @ (by_transition * slopes).sum(axis=1) - by_start),
        "sigma": float(by_log_scale @ (x * spec.volatility.deriv()(x) / chain.scales))
        / model.sigma,
        "psi": float(by_log_scale.sum()) / model.psi,
        "mean": -by_shift,
    }


class GridLikelihood:
    """The log-likelihood for a search: quick, and not verified.

    A search needs a smooth function, so the grid stays put until the parameters have moved far.
    """

    def __init__(
        self,
        template: VolatilityFamily,
        y: FloatArray,
        progress: Callable[[], object] | None = None,
    ) -> None:
        self.template, self.y, self._progress = template, y, progress
        self._grid: Grid | None = None
        self._anchor = np.full(2, np.inf)
        self._step = math.inf  # the finest `Grid.step` that these returns have been found to need
        self._heights: set[float] = set()  # those found on the present grid

    def model(self, params: Mapping[str, float]) -> VolatilityFamily:
        """The template at these parameters."""
        return replace(self.template, **params)  # type: ignore[arg-type]

    @staticmethod
    def _place(params: Mapping[str, float]) -> FloatArray:
        return np.log([params["sigma"], math.sqrt(1 - params["a"] ** 2)])

    def use(self, grid: Grid, params: Mapping[str, float]) -> None:
        """Keep to this grid near these parameters."""
        self._grid, self._anchor = grid, self._place(params)
        self._heights = set()

    def is_current(self, height: float) -> bool:
        """Whether this value was found on the grid now in use."""
        return height in self._heights

    def _run(self, params: Mapping[str, float], keep: bool) -> tuple[VolatilityFamily, Chain]:
        if self._progress:
            self._progress()
        try:
            model = self.model(params)
        except ValueError as error:  # a search may try values that floats cannot hold
            raise FilterError(str(error)) from None
        y, grid = self.y - model.mean, self._grid
        if grid is None or np.abs(self._place(params) - self._anchor).max() > math.log(
            _VALID_FACTOR
        ):
            grid = first_grid(model.spec, y, _SEARCH_TOL)
            grid = replace(grid, spacing=min(grid.spacing, 1.3 * self._step * grid.knee))
        while grid is self._grid or grid.size <= _SEARCH_NODES:
            with suppress(FilterError):
                chain = Chain(model.spec, y, grid, keep=keep)
                if chain.negative_mass < _NEGATIVE_MASS:
                    if grid is not self._grid:
                        self.use(grid, params)
                    self._heights.add(chain.loglik)
                    return model, chain
            grid = replace(grid, spacing=grid.spacing / 1.3).further(1.1, 1.1)
            self._step = grid.step
        self._step = math.inf
        raise FilterError(f"the likelihood of {model} needs more than {_SEARCH_NODES} nodes")

    def value(self, params: Mapping[str, float]) -> float:
        """The log-likelihood; minus infinity where it is out of reach."""
        try:
            return self._run(params, keep=False)[1].loglik
        except FilterError:
            return -math.inf

    def __call__(self, params: Mapping[str, float]) -> tuple[float, list[float]]:
        """The log-likelihood and its gradient, in the order of `params`."""
        model, chain = self._run(params, keep=True)
        slopes = gradient(model, chain)
        return chain.loglik, [slopes[name] for name in params]
