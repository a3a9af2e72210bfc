"""Coordinates in which a cloud of positions is closer to Gaussian.

Logarithms bend straight ridges. In the drift `a - b x` the data fix `a / b` long before they fix
`b`, and that line is a curved funnel in (a, log b), which defeats a Gaussian proposal or kernel. So
each coordinate that is not a logarithm is measured from its regression on the positive parameters
and their logarithms, in units of a spread that is log-linear in them.
"""

from __future__ import annotations

import numpy as np

from ratdens._types import FloatArray


def _regress(features: FloatArray, values: FloatArray, weights: FloatArray | float) -> FloatArray:
    weighted = features * weights
    gram = weighted @ features.T
    return np.linalg.solve(gram + 1e-9 * np.diag(np.diag(gram) + 1e-9), weighted @ values)


class Straightening:
    """An invertible map, fitted to points. Points are the columns of an array."""

    def __init__(self, points: FloatArray, logged: np.ndarray) -> None:
        self._logged, self._plain = logged, ~logged
        logs, plain = points[logged], points[~logged]
        self._top = logs.max(axis=1, keepdims=True)
        curves = np.vstack([logs, np.exp(logs - self._top)])
        self._centre = curves.mean(axis=1, keepdims=True)
        self._scale = curves.std(axis=1, keepdims=True) + 1e-12
        features = self._features(points)
        linear = features[: len(logs) + 1]
        self._means = np.zeros((len(plain), len(features)))
        self._spreads = np.zeros((len(plain), len(linear)))
        for values, mean, spread in zip(plain, self._means, self._spreads, strict=True):
            origin = values.mean()
            for _ in range(3):
                weights = np.exp(-2 * spread[1:] @ linear[1:])
                mean[:] = _regress(features, values - origin, weights)
                squares = (values - origin - mean @ features) ** 2 * weights
                floor = 0.01 * squares.mean() + 1e-300
                spread[1:] += _regress(linear, np.log(squares + floor) / 2, 1.0)[1:]
            mean[0] += origin

    def _features(self, points: FloatArray) -> FloatArray:
        logs = points[self._logged]
        curves = (np.vstack([logs, np.exp(logs - self._top)]) - self._centre) / self._scale
        return np.vstack([np.ones(points.shape[1]), curves])

    def _frame(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        features = self._features(points)
        return self._means @ features, self._spreads @ features[: self._spreads.shape[1]]

    def straighten(self, points: FloatArray) -> FloatArray:
        """The points in the new coordinates."""
        (mean, log_spread), straight = self._frame(points), points.copy()
        straight[self._plain] = (points[self._plain] - mean) * np.exp(-log_spread)
        return straight

    def bend(self, straight: FloatArray) -> FloatArray:
        """The inverse of `straighten`."""
        (mean, log_spread), points = self._frame(straight), straight.copy()
        points[self._plain] = mean + straight[self._plain] * np.exp(log_spread)
        return points

    def log_volume(self, points: FloatArray) -> FloatArray:
        """The log determinant of `bend` at each point, given in either coordinates."""
        return np.asarray(self._frame(points)[1].sum(axis=0))
