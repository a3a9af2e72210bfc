"""What the moment filters share on their way into a kernel and out of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ratdens._types import FloatArray, IntArray
from ssfilters.diffusion._kernels import expectations
from ssfilters.diffusion._kernels.calls import address_of
from ssfilters.diffusion._kernels.expectations import SIZE, Rule
from ssfilters.diffusion._kernels.measurement_update import Joint, measure
from ssfilters.diffusion._kernels.mixtures import Bank
from ssfilters.diffusion._kernels.time_update import (
    SQUARES,
    Stepper,
    euler,
    linear_euler,
    runge_kutta,
)
from ssfilters.diffusion.method import Method, Moments
from ssfilters.diffusion.model import FUNCTIONS, DiffusionModel
from ssfilters.diffusion.nodes import Nodes
from ssfilters.diffusion.observations import Observations
from ssfilters.errors import FilterError

# The largest decay rate times step at which each scheme still decays.
_STABLE_UP_TO = {"euler": 2.0, "rk4": 2.785}
# This many times past that, a single step multiplies an error about tenfold.
_BLOWN_UP = 5.0


@dataclass(frozen=True, kw_only=True)
class MomentFilter(Method):
    """A filter that solves equations for moments between the measurements.

    Attributes:
        integrator: "euler" for the papers' update, which is exact for the Euler-Maruyama scheme
            that `simulate` uses, or "rk4" for the classical Runge-Kutta scheme.
    """

    integrator: Literal["euler", "rk4"] = "euler"

    def __post_init__(self) -> None:
        if self.integrator not in _STABLE_UP_TO:
            raise ValueError(f'integrator must be "euler" or "rk4", got {self.integrator!r}')

    def _runge_kutta(self, model: DiffusionModel) -> bool:
        if model.discrete and self.integrator != "euler":
            raise ValueError("a discrete-time model has nothing to integrate; leave out integrator")
        return self.integrator == "rk4"

    def _updates(
        self, model: DiffusionModel, rule: Rule, with_flow: bool = False
    ) -> tuple[int, int, Rule, Stepper, Joint]:
        """The addresses of the time and measurement updates, and what those work with."""
        n, keep = len(model.states), float(not model.discrete)
        rooms = np.zeros((3, n)), np.zeros(n * n), np.zeros((SQUARES, n, n))
        stepper, (update, joint) = Stepper(keep, *rooms), measurement_update(model, rule)
        varies = rule.functions[expectations.DIFFUSION_COV, expectations.VARIES]
        linear = len(rule.products) == n + 1 and not varies and not with_flow
        scheme = runge_kutta if self._runge_kutta(model) else linear_euler if linear else euler
        vector, matrix = np.empty(0), np.empty((0, 0))
        advance = address_of(scheme, rule, stepper, vector, matrix, 0.0, 0.0, 0, vector, matrix)
        return advance, update, rule, stepper, joint

    def _remedy(self) -> str:
        return "a smaller dt"

    def _check(
        self,
        ending: tuple[int, int, float],
        model: DiffusionModel,
        data: Observations,
        out: Moments,
    ) -> None:
        """Raise the error that a kernel's ending stands for."""
        status, row, time = ending
        if status == expectations.FINE:
            self._check_stability(model, data, out)
            return
        remedy = self._remedy()
        causes = {
            expectations.NOT_FINITE: (
                f"it diverged, or met a state outside the model's domain. Try {remedy}; guard "
                "square roots and logarithms with Max, or model the state's logarithm"
            ),
            expectations.INDEFINITE: f"it diverged to an indefinite covariance. Try {remedy}",
            expectations.IMPOSSIBLE: (
                f"the measurement {data.values[row].tolist()} is impossible, as it has no noise "
                "and the filter is certain of another value. Give noise_cov a positive variance, "
                "or for a threshold use more nodes"
            ),
            expectations.COLLAPSED: (
                "the measurement is too sharp or too far out for the nodes, and all the weight "
                "fell on one. Try more points, or for GGHF update='improved'"
            ),
            expectations.BAD_NOISE: "noise_cov is not a finite, semidefinite matrix there",
        }
        where = f"at t = {time:.10g} (row {row})"
        raise FilterError(f"{type(self).__name__} stopped {where}: {causes[status]}", row)

    def _check_stability(self, model: DiffusionModel, data: Observations, out: Moments) -> None:
        """Catch steps so long that the scheme amplifies what should decay, yet stays finite.

        That is so if they are too long at five intervals spread over the data, or far too long
        where a state's prediction is largest.
        """
        moving = np.flatnonzero(data.steps)
        if model.discrete or not moving.size:
            return
        spread = moving[np.linspace(0, len(moving) - 1, 5).astype(int)]
        extreme = np.unique(moving[np.abs(out.predicted_mean[moving + 1]).argmax(axis=0)])
        starts, rows = np.concatenate([spread, extreme]), np.concatenate([spread, extreme + 1])
        means = np.vstack([out.mean[spread], out.predicted_mean[extreme + 1]])
        deviations = np.sqrt(np.abs(out.predicted_cov[starts + 1].diagonal(0, 1, 2)))
        rates = _decay_rates(model, means, deviations, data.times[rows], data.inputs[starts])
        excess = rates * data.step_sizes[starts] / _STABLE_UP_TO[self.integrator]
        throughout, blown = (excess[:5] > 1 + 1e-6).all(), np.flatnonzero(excess[5:] > _BLOWN_UP)
        if not throughout and not blown.size:
            return
        at = 0 if throughout else 5 + blown[0]
        remedy = f"a smaller dt, below {0.2 / rates[at]:.1g}" if throughout else self._remedy()
        raise FilterError(
            f"{type(self).__name__} diverged at t = {data.times[starts[at] + 1]:.10g}: near the "
            f"state {np.round(means[at], 3).tolist()} the drift decays at a rate of "
            f"{rates[at]:.3g}, which steps of {data.dt:g} cannot follow. Try {remedy}",
            int(starts[at]) + 1,
        )


def _decay_rates(
    model: DiffusionModel,
    means: FloatArray,
    deviations: FloatArray,
    times: FloatArray,
    inputs: FloatArray,
) -> FloatArray:
    """How fast the drift pulls back at each mean; 0 where that cannot be told.

    Slopes are taken both close by and over a deviation, and the lesser rate counts, so that a jump
    in the drift is not mistaken for stiffness.
    """
    n = means.shape[1]
    close = 1e-6 * np.where(means != 0, np.abs(means), np.clip(deviations, 1e-100, 1))
    nudges = np.stack([close, np.maximum(close, deviations)])
    points = means[:, None] + np.vstack([np.zeros(n), np.eye(n)]) * nudges[:, :, None]
    try:
        drifts = model.evaluate("drift", points, time=times[:, None], inputs=inputs[:, None])
    except (ArithmeticError, ValueError):  # a plain function, at a point the filter never needed
        return np.zeros(len(means))
    with np.errstate(all="ignore"):
        slopes = (drifts[:, :, 1:] - drifts[:, :, :1]) / nudges[..., None]
    known = np.isfinite(slopes).all(axis=(2, 3))
    rates = -np.linalg.eigvals(np.where(known[..., None, None], slopes, 0.0)).real.min(axis=2)
    lesser: FloatArray = np.where(known[1], rates.min(axis=0), rates[0])
    return lesser


def kernel_data(data: Observations) -> tuple[FloatArray, FloatArray, FloatArray, IntArray, Any]:
    """The data in the order in which the kernels take them."""
    return data.times, data.values, data.inputs, data.steps, data.step_sizes


def node_rule(model: DiffusionModel, rule: Nodes) -> Rule:
    """Expectations as weighted sums."""
    nodes, weights = rule
    n, count = nodes.shape
    functions = np.zeros((len(FUNCTIONS), 6), dtype=np.int64)
    for row, name in zip(functions, FUNCTIONS, strict=True):
        varies = name in ("drift", "measurement") or model._varies(name)
        row[:3] = model._address(name), np.prod(model._shapes[name]), varies
    longest = (functions[:, SIZE] * functions[:, expectations.VARIES]).max()
    no_table = np.empty((0, 0), dtype=np.int64)
    return Rule(
        functions=functions,
        params=model.param_values,
        nodes=np.array(nodes, order="C"),
        weights=np.array(weights),
        terms=no_table,
        recurrence=no_table,
        products=no_table,
        moments=np.empty(0),
        root=np.zeros((n, n)),
        offsets=np.zeros((n, count)),
        points=np.zeros((count, n)),
        values=np.zeros(count * longest),
        table=np.zeros((n, count)),
    )


def series_rule(model: DiffusionModel, order: int, spread_order: int, anchored: bool) -> Rule:
    """Expectations of Taylor polynomials."""
    from ssfilters.diffusion._series import build_tables

    settings = order, spread_order, anchored
    tables = model._once(("series", *settings), lambda: build_tables(model, *settings))
    n, width = len(model.states), tables.products.shape[1] - 1
    moments = np.zeros(tables.products.max() + 1)
    moments[0] = 1.0
    return Rule(
        **tables._asdict(),
        params=np.append(model.param_values, np.zeros(n + 1 if anchored else 0)),
        nodes=np.empty((0, 0)),
        weights=np.empty(0),
        moments=moments,
        root=np.zeros((width, width)),
        offsets=np.zeros((width, width)),
        points=np.empty((0, 0)),
        values=np.zeros(tables.functions[:, SIZE].max() + len(tables.terms)),
        table=np.zeros((n, width)),
    )


def measurement_update(model: DiffusionModel, rule: Rule) -> tuple[int, Joint]:
    """The address of the measurement update, and its room."""
    n, k, width = len(model.states), model.n_measurements, rule.offsets.shape[1]
    weights = np.ones(width + k)
    weights[: len(rule.weights)] = rule.weights
    rows = np.zeros((n + k, width + k))
    joint = Joint(np.zeros(n + k), rows, weights, np.zeros(k * k), np.zeros((k, k)), np.zeros(k))
    return address_of(measure, rule, joint, weights, rows, 0.0, *[weights] * 3, rows), joint


def new_bank(model: DiffusionModel, weights: FloatArray, means: FloatArray, cov: Any) -> Bank:
    """Components with these weights and means, and one covariance."""
    count, k = len(weights), model.n_measurements
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    covs = np.tile(cov, (count, 1, 1))
    predictions = np.zeros((count, k)), np.zeros((count, k, k))
    return Bank(log_weights, weights.copy(), np.array(means, order="C"), covs, *predictions)


def split_prior(model: DiffusionModel, indices: list[int]) -> tuple[FloatArray, FloatArray]:
    """The prior's mean, and L: the state's covariance with these states, once standardized.

    The covariance given these states is the prior's less L L'.
    """
    mean, rest = model.prior()
    floors, columns = 1e-13 * rest.diagonal(), np.zeros((len(mean), len(indices)))
    for k, j in enumerate(indices):
        if rest[j, j] > floors[j]:
            columns[:, k] = rest[j] / np.sqrt(rest[j, j])
            rest = rest - np.outer(columns[:, k], columns[:, k])
    return mean, columns


def remaining_cov(model: DiffusionModel, columns: FloatArray) -> FloatArray:
    """The prior's covariance less L L', with exact zeros for the states that L accounts for."""
    cov = model.prior()[1]
    rest = cov - columns @ columns.T
    free = rest.diagonal() > 1e-13 * cov.diagonal()
    return np.where(np.outer(free, free), rest, 0.0)


def gaussian_density(result: Any, x: FloatArray, row: int, state: int, predicted: bool) -> Any:
    """The Gaussian density with one state's moments in a result."""
    mean = result.predicted_mean if predicted else result.mean
    cov = result.predicted_cov if predicted else result.cov
    return mixture_density(x, [1.0], [mean[row, state]], [cov[row, state, state]])


def mixture_density(x: FloatArray, weights: Any, means: Any, variances: Any) -> FloatArray:
    """The density of a mixture of scalar Gaussians."""
    total = np.zeros(x.shape)
    for weight, mean, variance in zip(weights, means, variances, strict=True):
        if weight > 1e-18:
            if not variance > 0:
                raise ValueError("the filter holds this state at exact values: it has no density")
            total += weight * np.exp(-0.5 * (x - mean) ** 2 / variance) / np.sqrt(variance)
    return total / float(np.sqrt(2 * np.pi))
