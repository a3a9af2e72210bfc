"""How ranges are simulated, and what they say of the model's error.

The scale is nearly proportional to the recent ranges. So ranges that were drawn in proportion to
the volatility would count each rise of the hidden state again at every step, and drift. They follow
a regression of their own on the scale's features instead. That is also what the filters assume: a
range says nothing more of the state.

A model with ranges leaves its hidden state little to do, so the state alone would give far too
narrow a band. But the scatter of the ranges about the model's volatility, beyond what a Brownian
motion explains, measures how wrong that volatility is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ratdens.internals import FloatArray
from ssfilters._core.checks import finite_number

# The standard deviation of the log range of a Brownian motion, from Feller's density.
_BROWNIAN_SCATTER = 0.287
# With a persistence below 1, the ranges return to a usual level. Long samples give 0.87 to 0.97.
# A short one would pass its trend for persistence; these limits did best on 250 and 600 real rows.
_LENGTHS, _MOST_PERSISTENCE = (250, 600, 1500), (0.8, 0.92, 0.97)


def _move(noise: FloatArray) -> FloatArray:
    """A range is never much less than its return, and is not zero when the return is."""
    return np.asarray(np.log(np.hypot(noise, 0.7)))


def _clipped(values: FloatArray) -> FloatArray:
    return np.asarray(np.clip(values, *np.quantile(values, [0.002, 0.998])))


def excess_variance(ratios: FloatArray) -> float:
    """The variance of the true log volatility about a forecast, from the ranges over that."""
    return float(_clipped(np.log(ratios)).var()) - _BROWNIAN_SCATTER**2


@dataclass(frozen=True)
class RangeLaw:
    """`log(range / level)` is normal about a line in the log size of the noise.

    The log level is the sum of the scale's features, each times one of the `coefficients`. Models
    stored before version 3 have none, and their level is the volatility.
    """

    intercept: float
    slope: float
    scatter: float
    coefficients: Sequence[float] = ()

    def __post_init__(self) -> None:
        for name in ("intercept", "slope", "scatter"):
            object.__setattr__(self, name, finite_number(name, getattr(self, name)))
        values = (finite_number("a coefficient of the ranges", one) for one in self.coefficients)
        object.__setattr__(self, "coefficients", tuple(values))

    @classmethod
    def fit(
        cls,
        ranges: FloatArray,
        noise: FloatArray,
        features: FloatArray,
        prior: tuple[FloatArray, FloatArray],
        own: FloatArray,
    ) -> RangeLaw:
        """By ridge regression, on rows where nothing is missing.

        Args:
            ranges: Those of the rows.
            noise: Their returns, over the volatility that was forecast for them.
            features: The scale's, as (row, coefficient).
            prior: The scale's coefficients, and how far the ranges' own may lie from them.
            own: 1 for each feature that is the logarithm of an average of the ranges, else 0.
        """
        start, spreads = prior
        logs = _clipped(np.log(ranges) - features @ start)
        design = features - features.mean(axis=0)
        curvature = design.T @ design + np.diag(logs.var() / spreads**2)
        sizes = np.sqrt(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1.0))
        units = np.outer(sizes, sizes)  # a regressor may be in any
        inverse = np.linalg.pinv(curvature / units) / units
        change = inverse @ (design.T @ logs)
        most = np.interp(len(ranges), _LENGTHS, _MOST_PERSISTENCE)
        if (excess := own @ (start + change) - most) > 0:
            change -= excess * (inverse @ own) / (own @ inverse @ own)
        # The noise comes second, so that the features alone give the mean of the log range.
        logs, moves = logs - features @ change, _clipped(_move(noise))
        slope, intercept = np.polyfit(moves, logs, 1)
        return cls(intercept, slope, np.std(logs - slope * moves), (start + change).tolist())

    def draw(self, noise: FloatArray, generator: np.random.Generator) -> FloatArray:
        """Ranges, over their level, for these values of the noise."""
        scatter = self.scatter * generator.standard_normal(noise.shape)
        return np.asarray(np.exp(self.intercept + self.slope * _move(noise) + scatter))
