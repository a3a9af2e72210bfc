"""What a table's reader should know before trusting its risk, and what cannot be fitted at all."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ratdens.internals import FloatArray
from ssfilters._core.notes import Note
from ssfilters.portfolio.basket import Basket, BasketRun
from ssfilters.portfolio.dependence.long_run import correlation
from ssfilters.portfolio.margins.cash import is_cash
from ssfilters.portfolio.margins.gaps import STALE_RUN, Gaps
from ssfilters.portfolio.table import listed
from ssfilters.volatility.rows import Rows

_LEAST_COMMON, _FEW_COMMON = 10, 100
# The share of the assets' variance that the quietest combination of them may keep.
_COLLINEAR, _NEARLY_COLLINEAR = 1e-7, 2e-3
_NOTABLE_LAG = 0.1  # a correlation; markets that close hours apart have 0.2 or more


def check_overlap(names: Sequence[str], values: FloatArray) -> list[Note]:
    """Refuse groups of assets that share no rows, and note the pairs that share few."""
    from scipy.sparse.csgraph import connected_components

    seen = (~np.isnan(values)).astype(float)
    common, notes = seen.T @ seen, []
    count, groups = connected_components(common >= _LEAST_COMMON)
    if count > 1:
        apart = groups == np.bincount(groups).argmin()
        raise ValueError(
            f"{listed(np.compress(apart, names))} and {listed(np.compress(~apart, names))} have no "
            f"dates in common, or fewer than {_LEAST_COMMON}, so their correlation is unknown; "
            "check that they cover the same period, at the same times"
        )
    if (few := np.argwhere(np.triu(common < min(_FEW_COMMON, len(values) / 2), 1))).size:
        pairs = listed((f"{names[i]} with {names[j]} ({common[i, j]:.0f})" for i, j in few), 4)
        text = f"Some assets share few rows, so their correlations are uncertain: {pairs}."
        notes.append(Note("few-common-rows", text))
    if len(values) < 2 * len(names):
        text = (
            f"There are only {len(values):,} rows for {len(names)} assets, so the correlations "
            "are shrunk hard. The risk of a finely hedged portfolio is little more than a guess."
        )
        notes.append(Note("few-rows", text))
    return notes


def check_frequencies(names: Sequence[str], gaps: Gaps, widths: FloatArray) -> None:
    """Refuse an asset of which hardly a return covers the same time as the others'."""
    seen = ~np.isnan(gaps.usable)
    single = (seen & (widths == 1)).sum(axis=0)
    if (rare := (single < _LEAST_COMMON) | (single < 0.1 * seen.sum(axis=0))).any():
        raise ValueError(
            f"nearly every return of {listed(np.compress(rare, names))} follows a gap or a stale "
            "price, as when weekly prices stand beside daily ones, or a currency is pegged; give "
            "every asset at the lowest frequency, and hold a peg as cash"
        )


def _quietest_combination(values: FloatArray) -> tuple[float, FloatArray]:
    """Its share of the variance, and the columns in it. Few rows would allow one by chance."""
    seen, filled = (~np.isnan(values)).astype(float), np.nan_to_num(values)
    squares, common = (filled**2).T @ seen, seen.T @ seen
    with np.errstate(invalid="ignore", divide="ignore"):
        pairs = np.nan_to_num(np.abs(filled.T @ filled) / np.sqrt(squares * squares.T))
    pairs = np.triu(np.where(common >= 3 * _LEAST_COMMON, pairs, 0.0), 1)
    share, columns = 1 - pairs.max(), np.array(np.unravel_index(pairs.argmax(), pairs.shape))
    whole = values[seen.all(axis=1)]
    if share > _COLLINEAR and len(whole) > 1.5 * values.shape[1] + 10 and np.ptp(whole, 0).all():
        shares, vectors = np.linalg.eigh(correlation(np.atleast_2d(np.cov(whole.T))))
        if shares[0] < share:
            sizes = np.abs(vectors[:, 0])
            return float(shares[0]), np.flatnonzero(sizes > 0.02 * sizes.max()).astype(float)
    return float(share), columns.astype(float)


def check_collinearity(names: Sequence[str], values: FloatArray) -> list[Note]:
    """Refuse an asset that is a copy or a combination of others, and note one that nearly is."""
    share, columns = _quietest_combination(values)
    involved = listed(names[int(k)] for k in columns)
    if share < _COLLINEAR:
        kind = "duplicates" if len(columns) == 2 else "collinear"
        raise ValueError(
            f"{involved} are {kind}: the returns of one follow exactly from the rest, so they "
            "have no joint density; drop it, and move its weight to the rest"
        )
    if share < _NEARLY_COLLINEAR:
        text = (
            f"{involved} are nearly collinear, as are an index and its members, or a cross rate "
            "and its two legs. The risk of hedging one with the rest is overstated."
        )
        return [Note("nearly-collinear", text)]
    return []


def lead_and_lag_notes(basket: Basket) -> list[Note]:
    """Whether some assets follow others by a row."""
    one = basket.dependence
    if not one.leaders.size or len(basket.risky) < 2:
        return []
    spread = one.spread if one.moving_average else np.ones(len(one.spread))
    lagged = one.followers @ one.leaders.T @ (correlation(one.long_run) * np.outer(spread, spread))
    np.fill_diagonal(lagged, 0.0)
    follower, leader = np.unravel_index(np.abs(lagged).argmax(), lagged.shape)
    if abs(lagged[follower, leader]) < _NOTABLE_LAG:
        return []
    text = (
        f"Some assets move a row after others, as when markets close at different hours or trade "
        f"thinly: most of all {basket.risky[follower]} after {basket.risky[leader]}, with a "
        f"correlation of {lagged[follower, leader]:.2f}. The means and the totals allow for it. "
        "One row's covariance does not show how far they move together over longer spans."
    )
    return [Note("asynchronous", text)]


def gap_notes(
    assets: Sequence[str], values: FloatArray, gaps: Gaps, widths: FloatArray
) -> list[Note]:
    """What was assumed of the gaps and the stale prices."""
    names, notes = np.array(assets), []
    if (spanning := (widths > 1) & (gaps.missing > 0) & ~np.isnan(gaps.usable)).any():
        text = (
            f"A return that follows missing rows is taken to span them ({spanning.sum():,} in "
            f"{listed(names[spanning.any(axis=0)])}): it is scaled to one step for the volatility, "
            "and left out of the correlations."
        )
        notes.append(Note("spanning-returns", text))
    if (stale := np.isnan(gaps.usable) & ~np.isnan(values)).any():
        text = (
            f"The price of {listed(names[stale.any(axis=0)])} stood still for {STALE_RUN} rows or "
            f"more. {stale.sum():,} such zeros count as missing, and the next move spans them."
        )
        notes.append(Note("stale-returns", text))
    return notes


def table_notes(run: BasketRun) -> list[Note]:
    """Those of the gaps, and any doubt of the returns or the cash."""
    names = run.basket.risky
    notes = run.notes + gap_notes(names, run.table.values(names), run.gaps, run.widths)
    for name, rate in run.basket.cash.items():
        seen = run.table.rows[name].seen
        same = np.isclose(seen, rate, rtol=1e-6, atol=0)
        if not (same.all() or (same.any() and is_cash(seen))):
            text = (
                f"{name} earned a steady rate in the fitted rows, so it counts as cash, with no "
                "risk. But here it moves: fit the model again."
            )
            notes.append(Note("cash-moves", text))
    return notes


def forecast_notes(run: BasketRun, ahead: Rows) -> list[Note]:
    """Those of the table, and what is out of date at its end."""
    notes = [*table_notes(run), *run.doubts, *lead_and_lag_notes(run.basket)]
    names, seen = np.array(run.basket.risky), ~np.isnan(run.gaps.usable)
    ages = np.where(seen.any(axis=0), seen[::-1].argmax(axis=0), len(seen))
    if ages.any():
        late = listed(f"{name} ({age:,})" for name, age in zip(names, ages, strict=True) if age)
        text = (
            f"The latest rows have no return, or a stale price, for {late}. The risk is that of "
            "the steps ahead alone: it leaves out any move that such a price has yet to catch up."
        )
        notes.append(Note("out-of-date", text))
    if ahead.times is not None and (times := run.table.rows[names[0]].times) is not None:
        weekend = ~np.is_busday(times[-60:].astype("datetime64[D]"))
        shut = ~seen[-60:][weekend].any(axis=0) & seen[-60:].any(axis=0) & (weekend.sum() > 3)
        if shut.any() and not np.is_busday(ahead.times.astype("datetime64[D]")).all():
            text = (
                f"{listed(names[shut])} did not trade at weekends, but the steps ahead include "
                "some, and every asset is taken to move at each. That overstates their risk."
            )
            notes.append(Note("weekend-steps", text))
    return notes
