"""A forecast beside what the same weights did in the past, which no model of the assets sees."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ratdens.internals import FloatArray
from ssfilters._core.notes import Note
from ssfilters.portfolio.basket import BasketRun
from ssfilters.volatility.parts.mean import Mean

TOTAL_STEPS = 10  # longer sums leave too few independent ones to judge by
_LEAST_ROWS, _RECENT_ROWS, _ROWS_FOR_TOTALS = 60, 250, 1500
_MOST_MISSING = 0.01  # of the holdings, by risk: more could undo a hedge
_OUTLIER = 5.0  # in mean absolute sizes
# On the benchmark's main and development baskets, ordinary weights pass this on one day in 800.
_UNDERSTATED = 1.5
_OTHER_TOTALS = 1.2
_EVIDENCE = 3.5  # in standard errors


def _size(x: FloatArray) -> float:
    """The root mean square, in which no single row counts for much."""
    return float(np.sqrt(np.mean(np.minimum(np.abs(x), _OUTLIER * np.abs(x).mean()) ** 2)))


def _responses(mean: Mean) -> FloatArray:
    if mean.drift is None:
        return np.eye(1, TOTAL_STEPS).ravel()
    return mean.drift.responses(mean.coefficients, TOTAL_STEPS)


class Hindsight(NamedTuple):
    """Fixed weights at each past row.

    Attributes:
        returns: Less the margins' means; NaN where too much of the portfolio has no return. They
            are as (row, step): later steps hold what those means then carry over from the row.
        lagged: The part of them that the row before foretold.
        calming: The held assets' volatility at the next step, over that at the row.
    """

    returns: FloatArray
    lagged: FloatArray
    calming: FloatArray

    @classmethod
    def of(cls, run: BasketRun, weights: FloatArray) -> Hindsight:
        """From a run that starts paths after its last row."""
        held, rows = weights != 0, slice(-_ROWS_FOR_TOTALS, None)
        values = np.where(run.widths > 1, np.nan, run.gaps.usable - run.means)[rows, held]
        sizes = run.volatility.T[rows, held] * weights[held]
        gross, now = np.abs(sizes).sum(axis=1), [one.next_volatility() for one in run.origins[0]]
        whole = (np.abs(sizes) * np.isnan(values)).sum(axis=1) < _MOST_MISSING * gross
        means = run.basket.dependence.lagged_means(run.scores[rows], np.zeros(len(weights)))[0]
        responses = np.array([_responses(one.parts.mean) for one in run.origins[0]])[held]
        returns = np.nan_to_num(values) * weights[held] @ responses
        returns[~whole] = np.nan
        return cls(returns, sizes * means[:, held] @ responses, np.abs(weights) @ now / gross)

    def volatility_notes(self, claimed: float) -> list[Note]:
        """Whether the next step's volatility is far below the past's, even for a calm spell."""
        rows = np.flatnonzero(~np.isnan(self.returns[:, 0]))[-_RECENT_ROWS:]
        if len(rows) < _LEAST_ROWS:
            return []
        surprises = (self.returns - self.lagged)[rows, 0]
        shown, rescaled = _size(surprises), _size(surprises * self.calming[rows])
        least = max(_UNDERSTATED, 1 + _EVIDENCE / math.sqrt(len(rows)))
        if not min(shown, rescaled) > least * claimed:
            return []
        text = (
            f"The forecast gives these weights a volatility of {claimed:.3g}, but over the last "
            f"{len(rows)} rows they showed {shown:.3g}, or {rescaled:.3g} at the assets' present "
            "volatilities. The risk may be understated, as when an optimizer has picked the "
            "weights from this covariance, or a hedge has only lately begun to work."
        )
        return [Note("risk-understated", text)]

    def total_notes(self, steps: int, claimed: float) -> list[Note]:
        """Whether a total's volatility, over that of independent steps, is unlike the past's."""
        if len(self.returns) < steps:
            return []
        # Each window holds its rows less what was expected of them before the first.
        count, calming = len(self.returns) - steps + 1, self.calming[:, None]
        returns, windows = self.returns * calming, -(self.lagged * calming)[:count, :steps]
        for k in range(steps):
            windows[:, k:] += returns[k : k + count, : steps - k]
        windows = windows[~np.isnan(windows).any(axis=1)]
        if len(windows) < _LEAST_ROWS or not (windows.any() and claimed > 0):
            return []
        shown = math.sqrt(np.sum(windows.sum(axis=1) ** 2) / np.sum(windows**2))
        error = math.sqrt(steps / (3 * len(windows)))  # of its logarithm, for independent rows
        if (least := max(_OTHER_TOTALS, math.exp(_EVIDENCE * error))) > shown / claimed > 1 / least:
            return []
        text = (
            f"The totals of these weights may be too {'high' if claimed > shown else 'low'}: the "
            "model misjudges how far one row's move is undone or continued in the next. It gives "
            f"a sum of {steps} steps {claimed:.2f} times the volatility of independent steps, "
            f"where the past rows showed {shown:.2f} times."
        )
        return [Note("totals-unlike-past", text)]
