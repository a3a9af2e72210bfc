"""One call for every sampler: several chains, a progress bar, and a check of the result."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ratdens._types import FloatArray, Seed
from ssfilters._resampling import check_count, fixed_seed, stream
from ssfilters.bayes._threads import each_chain
from ssfilters.bayes.chain import Chain, window_ends
from ssfilters.bayes.gibbs import GibbsChain
from ssfilters.bayes.innovation import InnovationChain
from ssfilters.bayes.posterior import SEQUENTIAL, Posterior
from ssfilters.bayes.priors import Prior
from ssfilters.bayes.sequential import SimulationFilter, read_data
from ssfilters.bayes.target import Target
from ssfilters.diffusion.model import DiffusionModel
from ssfilters.diffusion.observations import Observations
from ssfilters.errors import ConvergenceWarning

KEPT_STATES = 100
_ROUND_SECONDS = 0.25

Progress = Callable[[int, int], object]


class _Plan(NamedTuple):
    build: Callable[[Target, int, np.random.Generator], Chain]
    burn: int
    thin: int


_PLANS = {
    "innovation": _Plan(InnovationChain, 300, 1),
    "single-site": _Plan(partial(GibbsChain, blocks=False), 2000, 5),
    "block": _Plan(partial(GibbsChain, blocks=True), 2000, 5),
}
SAMPLERS = (*_PLANS, SEQUENTIAL)


@contextmanager
def _reporter(progress: bool | Progress) -> Iterator[Progress]:
    if callable(progress):
        yield progress
        return
    from tqdm.auto import tqdm

    with tqdm(desc="Sampling", disable=None if progress else True, leave=False) as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield report


class _Recorder:
    """Runs one chain and keeps its draws."""

    def __init__(self, chain: Chain, draws: int, thin: int, rows: Any) -> None:
        self.chain, self._thin, self._rows = chain, thin, rows
        self._every = math.ceil(draws / KEPT_STATES)
        self.positions: list[FloatArray] = []
        self.states: list[FloatArray] = []

    def run_to(self, iteration: int) -> None:
        chain = self.chain
        while chain.iteration < iteration:
            chain.step()
            if chain.iteration > chain.burn and (chain.iteration - chain.burn) % self._thin == 0:
                if len(self.positions) % self._every == 0:
                    self.states.append(chain.path[self._rows].copy())
                self.positions.append(chain.position)


def _run_chains(
    target: Target,
    sampler: str,
    plan: _Plan,
    shape: tuple[int, int],
    path: bool,
    jobs: int,
    seed: int,
    report: Progress,
) -> Posterior:
    (chains, draws), times = shape, target.equation.times
    rows = np.arange(len(times)) if path else target.node_of_row * target.substeps
    total, done, stride = plan.burn + draws * plan.thin, 0, 1

    def start(chain: int) -> _Recorder:
        built = plan.build(target, plan.burn, stream(seed, chain))
        return _Recorder(built, draws, plan.thin, rows)

    def advance(chain: int) -> None:
        recorders[chain].run_to(done)

    def retune(recent: list[FloatArray], chain: int) -> None:
        recorders[chain].chain.retune(recent)

    recorders: list[_Recorder] = []
    windows = window_ends(plan.burn)
    try:
        with each_chain(target.model, chains, jobs) as run:
            recorders = run(start)
            # The chains go in short rounds, so that all are about level when a run is stopped.
            while done < total:
                clock, before = perf_counter(), done
                done = min(done + stride, total, *(end for end in windows if end > done))
                run(advance)
                pace = (done - before) / (perf_counter() - clock + 1e-6)
                stride = math.ceil(pace * _ROUND_SECONDS)
                if done in windows:
                    recent = [at for each in recorders for at in each.chain.visited[done // 3 :]]
                    run(partial(retune, recent))
                report(done, total)
    except KeyboardInterrupt:
        if not (recorders and all(recorder.positions for recorder in recorders)):
            raise

    def level(series: list[list[FloatArray]]) -> FloatArray:
        return np.array([one[: min(map(len, series))] for one in series])

    space, rates = target.prior.space, [recorder.chain.acceptance() for recorder in recorders]
    values = space.to_values(level([recorder.positions for recorder in recorders]))
    moves = dict.fromkeys(move for rate in rates for move in rate)
    return Posterior(
        draws=dict(zip(space.names, np.moveaxis(values, -1, 0), strict=True)),
        times=times[rows],
        states=level([recorder.states for recorder in recorders]),
        state_names=target.model.state_names,
        sampler=sampler,
        acceptance={m: float(np.mean([rate[m] for rate in rates if m in rate])) for m in moves},
        interrupted=values.shape[1] < draws,
    )


def _run_filter(sequential: SimulationFilter, data: Observations, report: Progress) -> Posterior:
    history: list[FloatArray] = []

    def keep() -> None:
        state = sequential._state
        every = math.ceil(state.clouds.shape[2] / KEPT_STATES)
        history.append(state.clouds[:, len(state.space.names) :, ::every].copy())
        report(len(history), len(data))

    try:
        sequential._take(data, keep)
    except KeyboardInterrupt:
        if not history:
            raise
    return replace(
        sequential.posterior(),
        times=data.times[: len(history)],
        states=np.transpose(history, (1, 3, 0, 2)),
        interrupted=len(history) < len(data),
    )


def _warn(posterior: Posterior) -> None:
    sequential, notes = posterior.sampler == SEQUENTIAL, []
    if posterior.interrupted:
        kept = f"the first {next(iter(posterior.draws.values())).shape[1]} draws of each chain"
        if sequential:
            kept = f"the posterior given only the data up to t = {posterior.times[-1]:g}"
        notes.append(f"interrupted: this is {kept}")
    if not posterior.converged:
        ess, r_hat = posterior.ess, posterior.r_hat
        worst = min(ess, key=lambda name: np.nan_to_num(ess[name]))
        remedy = "Raise draws and burn, or narrow the priors"
        if posterior.sampler != "innovation":
            more = (
                "draws, the size of each cloud" if sequential else "thin and burn, lower substeps"
            )
            remedy = f"Raise {more}, or use the innovation sampler"
        notes.append(
            f"the chains have not converged: {worst} has an effective sample size of "
            f"{ess[worst]:.0f}, and R-hat reaches {np.max(list(r_hat.values())):.2f}. {remedy}"
        )
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=3)


def sample_posterior(
    model: DiffusionModel,
    times: ArrayLike,
    z: Any,
    *,
    priors: Mapping[Any, Any],
    sampler: str = "innovation",
    substeps: int = 5,
    draws: int | None = None,
    burn: int | None = None,
    thin: int | None = None,
    chains: int = 4,
    inputs: Any = None,
    path: bool = False,
    jitter: str | None = None,
    bandwidth: float | None = None,
    jobs: int = -1,
    rng: Seed = None,
    progress: bool | Progress = True,
) -> Posterior:
    """Sample the parameters and the hidden path of a diffusion, under the Euler scheme.

    An interrupt after burn-in returns the draws made so far. A `ConvergenceWarning` says so, and
    another is given if the result is not `converged`.

    Args:
        model: The model. The chains start near its parameters' values, and parameters without a
            prior keep them.
        times: The times, in order. They may be irregular.
        z: A row of measurements for each time, exact or noisy. NaN is missing.
        priors: For each parameter to sample, a `Uniform`, a `LogUniform`, or a continuous SciPy
            distribution.
        sampler: `"innovation"`, whose mixing does not depend on `substeps`; the Gibbs samplers
            `"single-site"` and `"block"`; or `"simulation-filter"`.
        substeps: The number m of Euler steps between two times, which adds m - 1 latent points.
        draws: How many to keep from each chain: 1,000, or 10,000 for the simulation filter.
        burn: The iterations that tune each chain and are discarded: 300, or 2,000 for Gibbs.
        thin: The iterations for each draw: 1, or 5 for Gibbs.
        chains: The number of independent chains.
        inputs: The inputs at each time, if the model has any.
        path: Keep the states at the latent points too.
        jitter: For the simulation filter; see `SimulationFilter`.
        bandwidth: Likewise.
        jobs: The number of threads; -1 is one for each core. It does not affect the draws.
        rng: A seed or a generator.
        progress: Whether to show a bar on a terminal, or a function of (done, total).

    Raises:
        ValueError: For bad data, priors or options, or a model with no density at its start.
    """
    if sampler not in SAMPLERS:
        raise ValueError(f"sampler must be one of {', '.join(SAMPLERS)}; got {sampler!r}")
    data, seed = read_data(model, times, z, inputs), fixed_seed(rng)
    with _reporter(progress) as report:
        if sampler == SEQUENTIAL:
            if burn is not None or path:
                raise ValueError("the simulation filter has no burn-in and keeps no path")
            given: dict[str, Any] = {"particles": draws, "thin": thin, "jitter": jitter}
            given = {name: value for name, value in given.items() if value is not None}
            given |= {"substeps": substeps, "chains": chains, "bandwidth": bandwidth, "jobs": jobs}
            sequential = SimulationFilter(model, priors=priors, rng=seed, **given)
            posterior = _run_filter(sequential, data, report)
        else:
            if jitter is not None or bandwidth is not None:
                raise ValueError("jitter and bandwidth are for the simulation filter only")
            plan = _PLANS[sampler]
            plan = plan._replace(
                burn=check_count("burn", plan.burn if burn is None else burn, 0),
                thin=check_count("thin", plan.thin if thin is None else thin),
            )
            count = check_count("draws", 1000 if draws is None else draws)
            target = Target(Prior(model, priors), data, check_count("substeps", substeps))
            shape = check_count("chains", chains), count
            posterior = _run_chains(target, sampler, plan, shape, path, jobs, seed, report)
    _warn(posterior)
    return posterior
