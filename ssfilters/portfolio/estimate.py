"""The two stages of a portfolio's fit: each asset on its own, then their joint law."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ssfilters._core.notes import Note
from ssfilters._core.series import warn_of_data
from ssfilters.errors import ConvergenceWarning
from ssfilters.estimation.maximizer import NOT_CONVERGED
from ssfilters.parallel import Failure, parallel_map
from ssfilters.portfolio import caveats
from ssfilters.portfolio.basket import joint_inputs, one_step_rows
from ssfilters.portfolio.dependence.estimate import fit_dependence
from ssfilters.portfolio.dependence.model import PARAMETERS, Memory
from ssfilters.portfolio.fit import AnyBasket, PortfolioFit
from ssfilters.portfolio.margins.cash import cash_rates
from ssfilters.portfolio.margins.fitting import MarginFits, fit_margin
from ssfilters.portfolio.margins.gaps import find_gaps, gap_powers
from ssfilters.portfolio.table import AssetTable, listed, named
from ssfilters.volatility.fitting.sample import MIN_RETURNS


def _refuse_failures(outcomes: dict[str, Any]) -> None:
    if failed := [f"{name} ({one})" for name, one in outcomes.items() if isinstance(one, Failure)]:
        raise ValueError(
            f"cannot fit {listed(failed)}. No asset is left out of the risk unasked: drop "
            f"{'it' if len(failed) == 1 else 'them'} from the table to go on"
        )


def _by_asset(notes: dict[str, list[Note]]) -> list[Note]:
    """The assets' own notes. One that several share is said once."""
    owners: dict[Note, list[str]] = {}
    for name, own in notes.items():
        for note in own:
            owners.setdefault(note, []).append(name)
    return [named(listed(names), note) for note, names in owners.items()]


def estimate(
    kind: type[AnyBasket],
    table: AssetTable,
    jobs: int,
    cluster: str | None,
    progress: Callable[[], object] | None,
) -> PortfolioFit[AnyBasket]:
    """What `fit_portfolio` does."""
    from joblib import cpu_count

    cash = cash_rates(table)
    if not (risky := sorted(set(table.names) - set(cash))):
        raise ValueError("every asset's return is constant, so there is no risk to fit")
    counts = {name: len(table.rows[name].seen) for name in risky}
    few = "too few returns: {}, and at least {} are needed"
    short = {name: few.format(n, MIN_RETURNS) for name, n in counts.items() if n < MIN_RETURNS}
    _refuse_failures({name: Failure("ValueError", text) for name, text in short.items()})
    gaps = find_gaps(values := table.values(risky))
    notes = caveats.check_overlap(risky, values) + caveats.check_collinearity(risky, gaps.usable)
    widths = gaps.widths(powers := gap_powers(gaps))
    caveats.check_frequencies(risky, gaps, widths)

    rows = one_step_rows(table, risky, gaps.usable / widths)
    found = parallel_map(fit_margin, rows.values(), jobs=jobs, cluster=cluster, progress=progress)
    outcomes: dict[str, Any] = dict(zip(risky, found, strict=True))
    _refuse_failures(outcomes)
    if progress:
        for _ in cash:
            progress()
    fits = {name: outcomes[name] for name in table.names if name not in cash}
    scores, log_slopes, levels = np.transpose([one[:3] for one in outcomes.values()], (1, 2, 0))
    scores, log_slopes = joint_inputs(scores, log_slopes, widths)
    dependence, peak = fit_dependence(scores, levels, jobs if jobs > 0 else cpu_count())

    margins = {name: one.model for name, one in fits.items()}
    by_name = dict(zip(risky, powers.tolist(), strict=True))
    model = kind(tuple(table.names), margins, cash, by_name, dependence)
    steps = dependence.advance(Memory.empty(len(risky)), scores, levels)[0][:, 0] + log_slopes
    doubtful = [name for name, one in fits.items() if not one.converged]
    grave = [*peak.notes, *[named(listed(doubtful), NOT_CONVERGED)] * bool(doubtful)]
    if grave:
        warnings.warn(" ".join(grave), ConvergenceWarning, stacklevel=4)
    notes = table.notes_without(cash) + notes
    for note in notes:
        warn_of_data(note)
    if cash:
        text = (
            f"The return of {listed(cash)} is steady or never a loss, so it counts as cash at its "
            "recent rate, with no risk."
        )
        notes.append(Note("cash", text))
    notes += caveats.gap_notes(risky, values, gaps, widths) + caveats.lead_and_lag_notes(model)
    own = _by_asset({name: one.notes for name, one in fits.items()})
    return PortfolioFit(
        params=peak.params,
        covariance=peak.covariance,
        loglik=float(steps.sum()),
        model=model,
        n=int((~np.isnan(values)).any(axis=1).sum()),
        method="two-stage penalized likelihood",
        converged=peak.converged and not doubtful,
        at_boundary=peak.at_boundary,
        notes=tuple(dict.fromkeys([*grave, *notes, *own])),
        domains={name: one.domain for name, one in PARAMETERS.items()},
        margins=MarginFits({name: rows[name] for name in fits}),
        _table=table,
    )
