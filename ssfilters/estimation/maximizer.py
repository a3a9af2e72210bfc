"""The maximizer of every fit, and its judgement of whether it found a maximum.

A quasi-Newton search (`climb`) gets close. Newton steps on a measured Hessian (`settle`) then
finish the job and give the covariance. The search's own word is never taken for convergence:
the test is that a further Newton step promises no gain. `maximize` does both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ratdens.internals import FloatArray
from ssfilters._core.notes import Note
from ssfilters.estimation.surface import Surface

NOT_CONVERGED = Note(
    "not-converged", "The search did not converge: these are the best values that it reached."
)

_NEWTON_ROUNDS = 12
# All three are in units of log-likelihood.
_NEGLIGIBLE_GAIN = 1e-9
_NEGLIGIBLE_ROUGH_GAIN = 2e-4
_FLAT = 1e-3


class Iterate(NamedTuple):
    """Where a climb ended, in free values, with its estimate of the inverse information."""

    point: FloatArray
    value: float
    covariance: FloatArray
    converged: bool


@dataclass(frozen=True)
class Maximum:
    """Where a search ended. The fields mean what those of `Fit` do."""

    params: dict[str, float]
    loglik: float
    covariance: FloatArray
    converged: bool
    at_boundary: tuple[str, ...]
    notes: tuple[str, ...]


def maximize(
    surface: Surface, start: FloatArray, covariance: FloatArray | None = None, **options: Any
) -> Maximum:
    """`climb`, with these options, and then `settle`."""
    return settle(surface, climb(surface, start, covariance, **options).point)


def climb(
    surface: Surface,
    start: FloatArray,
    covariance: FloatArray | None = None,
    *,
    gain: float = 1e-4,
    flatness: float = 1e-3,
    max_iterations: int = 200,
    limits: Sequence[tuple[float, float]] | None = None,
) -> Iterate:
    """Go uphill from `start` by BFGS.

    Args:
        surface: The log-likelihood.
        start: Free values.
        covariance: A guess of the inverse information. It saves two thirds of the evaluations, and
            the import of SciPy's optimizers, which takes a command as long as the climb.
        gain: With a guess, stop when a step promises less than this.
        flatness: With none, stop when no slope exceeds this.
        max_iterations: The most steps.
        limits: The least and greatest free value of each parameter. A climb from a guess gives up
            at one; any other goes on along it.
    """
    if covariance is None:
        return _learn_curvature(surface, start, flatness, max_iterations, limits)
    low, high = (-math.inf, math.inf) if limits is None else np.transpose(limits)
    point, (value, slope) = start, surface.evaluate(start)
    for _ in range(max_iterations if value > -math.inf else 0):
        step = covariance @ slope
        if step @ slope / 2 < gain:
            return Iterate(point, value, covariance, True)
        step /= max(1.0, np.abs(step).max())
        if not ((low < point + step) & (point + step < high)).all():
            break
        for _ in range(10):
            new_value, new_slope = surface.evaluate(point + step)
            if new_value > value + 1e-4 * (step @ slope):
                break
            step *= 0.3
        else:
            break
        covariance = bfgs_update(covariance, step, slope - new_slope)
        point, value, slope = point + step, new_value, new_slope
    return Iterate(point, value, covariance, False)


def bfgs_update(covariance: FloatArray, step: FloatArray, change: FloatArray) -> FloatArray:
    """The inverse information, after a step over which the slopes fell by `change`."""
    if not (curvature := step @ change) > 0:
        return covariance
    turn = np.eye(len(step)) - np.outer(step, change) / curvature
    return np.asarray(turn @ covariance @ turn.T + np.outer(step, step) / curvature)


def _learn_curvature(
    surface: Surface,
    start: FloatArray,
    flatness: float,
    max_iterations: int,
    limits: Sequence[tuple[float, float]] | None,
) -> Iterate:
    from scipy.optimize import minimize

    best, highest, lowest, units = start, -math.inf, math.inf, surface.units

    def cost(scaled: FloatArray) -> tuple[float, FloatArray]:
        nonlocal best, highest, lowest
        value, gradient = surface.evaluate(point := scaled * units)
        if value == -math.inf:
            # The line search can back away from a poor value, but not from an infinite one.
            return (1 + highest - 2 * lowest if highest > -math.inf else 0.0), gradient
        lowest = min(lowest, value)
        if value > highest:
            best, highest = point.copy(), value
        return -value, -gradient * units

    options = {"maxiter": max_iterations, "gtol": flatness, "ftol": 1e-13, "maxls": 12}
    bounds = None if limits is None else np.divide(limits, units[:, None])
    end = minimize(cost, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return Iterate(best, highest, np.diag(units**2), bool(end.success))


def _is_definite(information: FloatArray) -> bool:
    """Whether a measured information matrix is positive definite by more than its own error."""
    diagonal = np.diag(information)
    if not (np.isfinite(information).all() and (diagonal > 1e-6).all()):
        return False
    correlation = information / np.sqrt(np.outer(diagonal, diagonal))
    return bool((np.linalg.eigvalsh(correlation) > 1e-6).all())


def _stays_level(surface: Surface, point: FloatArray, step: FloatArray, value: float) -> bool:
    """Whether two such steps lose nothing. A rise and then a fall is a peak not yet reached."""
    near = surface.value(point + step)
    if not near > value - _FLAT:
        return False
    far = surface.value(point + 2 * step)
    return far == -math.inf or far > near - _FLAT


def _bounds_reached(
    surface: Surface, point: FloatArray, value: float, information: FloatArray
) -> dict[str, float]:
    """The parameters that can go on toward a bound at no cost, and those bounds."""
    if _is_definite(information) and np.diag(np.linalg.inv(information)).max() < 1:
        return {}
    reached = {}
    for shift, (name, domain) in zip(np.eye(len(point)), surface.domains.items(), strict=True):
        ends = {-3.0: domain.lower, 3.0: domain.upper}
        if math.isinf(domain.lower) and math.isinf(domain.upper):
            continue
        level = [step for step in ends if _stays_level(surface, point, step * shift, value)]
        if len(level) == 2:  # level both ways: so deep in a corner, or of no effect at all
            free = float(point @ shift)
            level = [math.copysign(3.0, free)] if abs(free) > 6 else []
        if level:
            reached[name] = ends[level[0]]
    return reached


def settle(
    surface: Surface, point: FloatArray, *, rounds: int = _NEWTON_ROUNDS, gain: float | None = None
) -> Maximum:
    """Finish a search with at most `rounds` Newton steps, and say what kind of point it found.

    It takes no step that promises less than `gain`, which by default is negligible.
    """
    value, gradient = surface.evaluate(point)
    information, rough = surface.information(point, gradient), surface.roughness
    gain = gain or (_NEGLIGIBLE_ROUGH_GAIN if rough else _NEGLIGIBLE_GAIN)
    for _ in range(rounds):
        # On a rough surface a curvature of the wrong sign may be noise, and is no reason to stop.
        if _is_definite(information):
            step = np.linalg.solve(information, gradient)
        elif rough and np.isfinite(information).all():
            curvatures, axes = np.linalg.eigh(information)
            step = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), 1e-3))
        else:
            break
        if step @ gradient / 2 < gain:
            break
        step /= max(1.0, np.abs(step).max())
        for move in (step, 0.3 * step, 0.1 * step):
            trial, slope = surface.evaluate(point + move)
            # The gain by the trapezoidal rule on the slopes is smoother than that in the values.
            if trial > value - rough and (not rough or (gradient + slope) @ move > 0):
                point, value, gradient = point + move, trial, slope
                break
        else:
            break
        if np.abs(step).max() > (0.1 if rough else 2e-3):  # less leaves the curvature as it was
            information = surface.information(point, gradient)
    return _judge(surface, point, value, gradient, information)


def _judge(
    surface: Surface, point: FloatArray, value: float, gradient: FloatArray, information: FloatArray
) -> Maximum:
    reached = _bounds_reached(surface, point, value, information)
    notes: list[str] = [
        Note(
            "at-boundary",
            f"{name} ran to the boundary of its range ({bound:g}), so it has no standard error.",
        )
        for name, bound in reached.items()
    ]
    inside = np.array([name not in reached for name in surface.domains])
    block = np.ix_(inside, inside)
    covariance = np.full(information.shape, np.nan)
    if _is_definite(information[block]):
        covariance[block] = np.linalg.inv(information[block])
        converged = (
            gradient[inside] @ covariance[block] @ gradient[inside] / 2 < surface.converged_gain
        )
    else:
        converged = (
            np.isfinite(information).all() and abs(gradient * surface.units).max() < 10 * _FLAT
        )
        text = (
            "The optimum is not a clear peak, so there are no standard errors: the data may "
            "not determine every parameter."
        )
        notes.append(Note("no-clear-peak", text))
    if not converged:
        notes.insert(0, NOT_CONVERGED)
    slopes = surface.slopes(point)
    covariance *= np.outer(slopes, slopes)
    return Maximum(
        surface.params(point), value, covariance, bool(converged), tuple(reached), tuple(notes)
    )
