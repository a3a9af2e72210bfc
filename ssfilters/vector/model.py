"""The linear model with several states and sensors."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ratdens.internals import FloatArray, Seed
from ssfilters._core.checks import check_count, finite_number
from ssfilters._core.storage import write_record
from ssfilters.estimation import Fit
from ssfilters.vector import fitting, inference, matrices, rows
from ssfilters.vector.gaussian_sum.noises import NoiseLaw, as_laws
from ssfilters.vector.gaussian_sum.system import Effort, LinearSystem, at
from ssfilters.vector.inference import MAX_HORIZON, Problem
from ssfilters.vector.online import Arrival, OnlineVector
from ssfilters.vector.results import VectorForecast, VectorResult, suffixes

FORMAT = "ssfilters.VectorModel"
WILD = 3.0  # deviations, beyond which a value counts as an outlier or a shift
_MOST_SIMULATED = 10**7


class VectorSimulation(NamedTuple):
    """One path: the observations `y`, a series if there is one sensor, and the states `x`."""

    y: FloatArray
    x: FloatArray


def simulate_problem(problem: Problem, rng: Seed) -> VectorSimulation:
    """Draw a path over the problem's steps. A diffuse state starts at its initial mean."""
    system, n, generator = problem.system, len(problem.values), np.random.default_rng(rng)
    draws = np.column_stack([law.draw(n, generator) for law in system.laws])
    pushes = (system.selection[:n] @ draws[:, : system.shocks, None])[:, :, 0]
    if problem.drifts is not None:
        pushes[:-1] += problem.drifts[1:]
    x = np.empty((n, len(system.mean)))
    x[0] = generator.multivariate_normal(system.mean, system.cov, check_valid="ignore")
    for t in range(n - 1):
        x[t + 1] = at(system.transition, t) @ x[t] + pushes[t]
    y = (system.design[:n] @ x[:, :, None])[:, :, 0] + problem.known + draws[:, system.shocks :]
    return VectorSimulation(y[:, 0] if y.shape[1] == 1 else y, x)


def blank(n: int, sensors: int) -> FloatArray:
    """So many missing rows, for a simulation to fill."""
    return np.full((check_count("n", n, most=_MOST_SIMULATED), sensors), np.nan)


class VectorLinear:
    """A linear state-space model whose noises may have heavy tails. Immutable.

        x[t+1] = F[t] x[t] + B[t] u[t] + G[t] w[t],      y[t] = H[t] x[t] + D[t] u[t] + v[t]

    The entries of w and v are independent. Each is a `RationalDensity`; a frozen
    `scipy.stats.norm`, `t` or `cauchy`; or a number, which is a Gaussian's standard deviation, and
    0 for none. A matrix that varies has time as its first axis. With Gaussian noises the results
    are Kalman's. With others they come from a sum of Gaussians, and are checked against a larger.

    Args:
        transition: F.
        design: H, with a row for each sensor.
        state_noise: The law of each shock in w.
        noise: The law of each sensor's noise in v.
        initial_mean: The mean of the first row's state; zero by default.
        initial_cov: Its covariance. By default the start is diffuse, as is any one state that has
            infinity on the diagonal.
        selection: G. By default each state has its own shock.
        input_matrix: B, for known inputs u, which each method then takes as `inputs`.
        feedthrough: D.
        state_names: The names of the states in tables; by default x0, x1, ...

    Examples:
        >>> from ratdens import cauchy, student_t
        >>> model = VectorLinear(
        ...     transition=[[1, 1], [0, 1]], design=[1, 0],
        ...     state_noise=[cauchy(scale=0.01), 0], noise=[student_t(3, scale=0.1)],
        ... )
        >>> model.smooth([0, 1, 2, 3, 40, 5, 6, 7, 8, 9]).mean[4].round(1).tolist()
        [4.0, 1.0]
    """

    def __init__(
        self,
        transition: ArrayLike,
        design: ArrayLike,
        state_noise: Any,
        noise: Any,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike | None = None,
        *,
        selection: ArrayLike | None = None,
        input_matrix: ArrayLike | None = None,
        feedthrough: ArrayLike | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        self._shocks, self._sensors = as_laws("state_noise", state_noise), as_laws("noise", noise)
        self._matrices = matrices.check_matrices(
            transition, design, selection, input_matrix, feedthrough, self._shocks, self._sensors
        )
        n = self._matrices["transition"].shape[1]
        self._mean, self._cov = matrices.check_start(initial_mean, initial_cov, n)
        self._names = matrices.check_names(state_names, n)

    @property
    def params(self) -> dict[str, float]:
        """`state_scale_0`, `noise_scale_0` and so on; and `..._df_0` for each Student t.

        A Gaussian's or a t's scale is SciPy's. Any other's is its stretch about its median.
        """
        found = {}
        for prefix, laws in ("state", self._shocks), ("noise", self._sensors):
            for k, law in enumerate(laws):
                found[f"{prefix}_scale_{k}"] = law.scale
                if law.df < math.inf:
                    found[f"{prefix}_df_{k}"] = law.df
        return found

    def _laws(self, params: Mapping[str, float]) -> tuple[NoiseLaw, ...]:
        return tuple(
            replace(
                law,
                scale=params.get(f"{prefix}_scale_{k}", law.scale),
                df=params.get(f"{prefix}_df_{k}", law.df),
            )
            for prefix, laws in (("state", self._shocks), ("noise", self._sensors))
            for k, law in enumerate(laws)
        )

    def with_params(self, params: Mapping[str, float], /) -> VectorLinear:
        """The same model with other values of some of `params`."""
        laws, count = self._laws(known_params(params, self.params)), len(self._shocks)
        changed = copy.copy(self)
        changed._shocks, changed._sensors = laws[:count], laws[count:]
        return changed

    def _system(self, size: int | None = None) -> LinearSystem:
        held = {name: one[:size] for name, one in self._matrices.items()}
        design, diffuse = held["design"], np.isinf(np.diag(self._cov))
        states = np.eye(len(diffuse))
        return LinearSystem(
            held["transition"],
            held["selection"],
            design,
            self._shocks + self._sensors,
            self._mean,
            np.where(np.isinf(self._cov), 0.0, self._cov),
            states[:, diffuse],
            np.concatenate([np.tile(states, (len(design), 1, 1)), design], axis=1),
        )

    def _check_span(self, size: int) -> None:
        for name, one in self._matrices.items():
            if 1 < len(one) < size:
                raise ValueError(f"{name} is given for {len(one):,} rows, but {size:,} are needed")

    def _inputs(self, inputs: Any, size: int, index: Any = None) -> FloatArray | None:
        if "input_matrix" not in self._matrices:
            if inputs is not None:
                raise ValueError("the model has no input_matrix or feedthrough for the inputs")
            return None
        shape = size, self._matrices["input_matrix"].shape[2]
        if inputs is None:
            raise ValueError(f"the model has known inputs: give inputs, of shape {shape}")
        values, own, _ = rows.as_table(inputs, "input")
        if len(values) < size or values.shape[1] != shape[1]:
            raise ValueError(f"inputs must have shape {shape}, got {values.shape}")
        dated = all(rows.is_dated(one) for one in (own, index))
        if dated and own.dtype == index.dtype and (apart := own[: len(index)] != index).any():
            ours, theirs = (rows.label(one[np.argmax(apart)]) for one in (index, own))
            raise ValueError(
                f"the inputs have {theirs} where y has {ours}; give them y's dates, or pass an "
                "array to match by position"
            )
        if dated:
            rows.check_following(index, [*map(rows.label, own[len(index) : size])], "inputs")
        if np.isnan(values[:size]).any():
            raise ValueError(f"the input at position {np.argwhere(np.isnan(values))[0, 0]} is NaN")
        return values[:size]

    def _problem(self, y: Any, inputs: Any, ahead: int = 0) -> Problem:
        table = rows.as_table(y, "observation")
        size, sensors = table.values.shape
        if sensors != len(self._sensors):
            raise ValueError(
                f"y has {sensors} columns, but the model has {len(self._sensors)} sensors; "
                "time runs down the rows"
            )
        varying = [name for name, one in self._matrices.items() if len(one) > 1]
        steps = np.arange(size) if "transition" in varying else rows.step_numbers(table.index, size)
        if steps[-1] >= size and (varying or inputs is not None):
            raise ValueError(
                f"the dates have gaps, in which the {varying[0] if varying else 'inputs'} would be "
                "unknown; add rows with NaN in y, or pass y.to_numpy() for successive steps"
            )
        values = rows.spread_out(table.values, steps, math.nan, ahead)
        self._check_span(size := len(values))
        known, drifts = np.zeros_like(values), None
        if (u := self._inputs(inputs, size, table.index)) is not None:
            known, pushes = (
                (self._matrices[name][:size] @ u[:, :, None])[:, :, 0]
                for name in ("feedthrough", "input_matrix")
            )
            drifts = np.roll(pushes, 1, axis=0)
        ends = suffixes(table)
        events = [f"shift_probability_{k}" for k in range(len(self._shocks))]
        events += [f"outlier_probability{end}" for end in ends]
        limits = [WILD * law.deviation for law in self._shocks + self._sensors]
        names = *self._names, *(f"signal{end}" for end in ends)
        pairs = tuple(zip(events, limits, strict=True))
        return Problem(
            self._system(size), table, steps, values - known, known, drifts, names, pairs
        )

    def filter(
        self,
        y: ArrayLike,
        *,
        inputs: ArrayLike | None = None,
        components: int | None = None,
        level: float = 0.9,
        check: bool = True,
    ) -> VectorResult:
        """The states at each row, given the rows up to it.

        Args:
            y: A series, or a column for each sensor; NaN is a missing value. A date that a pandas
                index skips is a missing row, unless the transition varies.
            inputs: The known inputs, with a row for each of y's, by position.
            components: The size of the mixture: by default 24, 10 past 4 states, and 6 past 30.
            level: The probability inside each band.
            check: Whether to compare a larger mixture, and warn if the answer moves.

        Raises:
            ValueError: The shapes disagree, the dates are uneven, or an option is not valid.
            FilterError: A row has no density under the model.
        """
        problem = self._problem(y, inputs)
        return inference.estimate(problem, VectorResult, components, level, check, smooth=False)

    def smooth(
        self,
        y: ArrayLike,
        *,
        inputs: ArrayLike | None = None,
        components: int | None = None,
        level: float = 0.9,
        check: bool = True,
    ) -> VectorResult:
        """The states at each row, given all the rows. The arguments are those of `filter`.

        With `check`, the states are those of the larger mixture, and so the more accurate.
        """
        problem = self._problem(y, inputs)
        return inference.estimate(problem, VectorResult, components, level, check, smooth=True)

    def forecast(
        self,
        y: ArrayLike,
        horizon: int = 1,
        *,
        inputs: ArrayLike | None = None,
        components: int | None = None,
        level: float = 0.9,
        check: bool = True,
    ) -> VectorForecast:
        """The next `horizon` observations, which `inputs` and any varying matrix must cover."""
        problem = self._problem(y, inputs, check_count("horizon", horizon, most=MAX_HORIZON))
        return inference.predict(problem, components, level, check)

    def simulate(
        self, n: int, rng: Seed = None, *, inputs: ArrayLike | None = None
    ) -> VectorSimulation:
        """Draw n rows. A diffuse state starts at its initial mean."""
        return simulate_problem(self._problem(blank(n, len(self._sensors)), inputs), rng)

    def _arrive(self, t: int, inputs: Any) -> Arrival:
        self._check_span(t + 1)
        design = at(self._matrices["design"], t)
        if (u := self._inputs(None if inputs is None else np.atleast_2d(inputs), 1)) is None:
            return Arrival(design)
        known, drift = (at(self._matrices[m], t) @ u[0] for m in ("feedthrough", "input_matrix"))
        return Arrival(design, known, drift)

    def online(self, *, components: int | None = None, check: bool = True) -> OnlineVector:
        """A filter that takes one row at a time, by `update(y, inputs)`."""
        return OnlineVector(self._system(), self._arrive, components, check)

    def fit(
        self,
        y: ArrayLike,
        *,
        inputs: ArrayLike | None = None,
        free: Sequence[str] | None = None,
        components: int | None = None,
    ) -> Fit[VectorLinear]:
        """Estimate the noises by maximum likelihood. The matrices stay as they are.

        Args:
            y: The observations, as for `filter`.
            inputs: The known inputs.
            free: Which of `params` to estimate; by default each scale that is not 0.
            components: The size of the mixture in the search; by default 12, or 6 past 4 states.
        """
        problem, own = self._problem(y, inputs), self.params
        if free is None:
            free = [name for name, value in own.items() if "_scale" in name and value]
        wanted = known_params(dict.fromkeys([free] if isinstance(free, str) else free, 1.0), own)
        start = {name: max(own[name], 1.5 * ("_df" in name)) for name in own if name in wanted}
        if not start:
            raise ValueError("there is nothing to estimate: free is empty, or every scale is 0")
        count = int((~np.isnan(problem.values)).sum())
        if count < (needed := problem.system.unknown.shape[1] + len(start) + 2):
            raise ValueError(f"this fit needs {needed} observations or more, got {count}")
        if not (change := max(map(fitting.typical_change, problem.values.T))):
            raise ValueError("the series is constant or a straight line, so no scale can be fitted")
        size = change / (max(law.deviation for law in problem.system.laws) or change)
        scaled = {k: v * size / 2 if "_scale" in k else v for k, v in start.items()}
        usual = inference.choose_effort(problem.system, components)
        effort = usual if components else Effort.of(max(usual.components // 2, 6), problem.system)
        found = fitting.search(problem, self._laws, [start, scaled], effort)
        model = self.with_params(found.params)
        fitted = model._problem(y, inputs)
        result = inference.estimate(
            fitted, VectorResult, components, 0.9, True, smooth=False, quiet=True
        )
        return fitting.conclude(Fit, found, result, model=model, n=count)

    @classmethod
    def from_control(
        cls, system: Any, state_noise: Any, noise: Any, **options: Any
    ) -> VectorLinear:
        """The model of python-control's discrete `StateSpace`.

        Its last inputs are the shocks, one for each of `state_noise`, and any before those are
        known. `options` are the constructor's, such as `initial_cov`.
        """
        parts = matrices.read_state_space(system, len(as_laws("state_noise", state_noise)))
        return cls(state_noise=state_noise, noise=noise, **parts | options)

    def to_control(self, dt: float | bool = True) -> Any:
        """The `StateSpace` with this sampling time. Its inputs are the known ones, then shocks."""
        return matrices.write_state_space(self._matrices, self._names, dt)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON, which `load_model` reads."""
        record = {name: one.tolist() for name, one in self._matrices.items()}
        diffuse = np.isinf(self._cov)
        record |= {
            "state_noise": [law.to_record() for law in self._shocks],
            "noise": [law.to_record() for law in self._sensors],
            "initial_mean": self._mean.tolist(),
            "initial_cov": np.where(diffuse, 0.0, self._cov).tolist(),
            "diffuse": np.diag(diffuse).tolist(),
            "state_names": list(self._names),
        }
        write_record(path, FORMAT, "VectorLinear", record)

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> VectorLinear:
        fields = dict(record)
        for name in "state_noise", "noise":
            fields[name] = [NoiseLaw.from_record(law) for law in record[name]]
        unknown = np.diag(np.where(fields.pop("diffuse"), np.inf, 0.0))
        return cls(**fields | {"initial_cov": unknown + record["initial_cov"]})

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.5g}" for name, value in self.params.items())
        return f"<VectorLinear: {len(self._names)} states, {len(self._sensors)} sensors, {values}>"


def known_params(given: Mapping[str, float], own: Mapping[str, float]) -> dict[str, float]:
    """`given`, if each is a finite value of one of a model's `own` parameters."""
    if strange := [name for name in given if name not in own]:
        raise ValueError(f"the model has no parameter {strange[0]!r}; it has {', '.join(own)}")
    return {name: finite_number(name, value) for name, value in given.items()}
