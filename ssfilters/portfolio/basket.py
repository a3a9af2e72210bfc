"""A portfolio model's parts, and their run through a table of returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ratdens.internals import FloatArray
from ssfilters._core.notes import Note
from ssfilters.portfolio.dependence.model import Dependence, Memory
from ssfilters.portfolio.margins.ahead import MarginOrigin, origins
from ssfilters.portfolio.margins.gaps import Gaps, find_gaps
from ssfilters.portfolio.margins.laws import Margin
from ssfilters.portfolio.risk.step import StepLaw
from ssfilters.portfolio.scores import score_logpdf
from ssfilters.portfolio.table import AssetTable, about, named
from ssfilters.volatility import ScaledSV
from ssfilters.volatility.filters.doubts import doubts
from ssfilters.volatility.filters.prediction import PredictiveLaws
from ssfilters.volatility.rows import Rows


@dataclass(frozen=True, eq=False, repr=False)
class Basket:
    """The assets' models and their joint law.

    Every array runs over the `risky` assets in the order of their names. So the order of a
    table's columns cannot change a digit, even of a simulation.

    Attributes:
        assets: The names, in the order of the fitted table.
        margins: The volatility model of each asset that moves.
        cash: The recent rate of each that is cash.
        gap_powers: For each that moves, how its returns grow with a gap before them.
    """

    assets: tuple[str, ...]
    margins: Mapping[str, ScaledSV]
    cash: Mapping[str, float]
    gap_powers: Mapping[str, float]
    dependence: Dependence

    @cached_property
    def risky(self) -> list[str]:
        return sorted(self.margins)

    def widths(self, gaps: Gaps) -> FloatArray:
        """The size of each return, relative to one step's."""
        return gaps.widths(np.array([self.gap_powers[name] for name in self.risky]))

    def split(self, names: Sequence[str], weights: FloatArray) -> tuple[FloatArray, float]:
        """The weights of the risky assets, and the return from the cash."""
        held = dict(zip(names, weights.tolist(), strict=True))
        interest = sum(held[name] * self.cash[name] for name in sorted(self.cash))
        return np.array([held[name] for name in self.risky]), float(interest)

    def spread_over(self, names: Sequence[str], values: FloatArray, cash: float = 0) -> FloatArray:
        """Values with the risky assets on their first axis, for `names`.

        Each cash asset gets its return times `cash`.
        """
        rows, shape = dict(zip(self.risky, values, strict=True)), values.shape[1:]
        rows |= {name: np.full(shape, cash * rate + 0.0) for name, rate in self.cash.items()}
        return np.array([rows[name] for name in names])

    def square_over(self, names: Sequence[str], matrix: FloatArray) -> FloatArray:
        """A covariance matrix of the risky assets, for `names`."""
        return self.spread_over(names, self.spread_over(names, matrix).T)

    def checked(self, name: str, rows: Rows) -> Rows:
        """An asset's rows, if they hold what its model needs."""
        margin = self.margins[name]
        return margin._rows(rows.labelled(rows.y, name), rows.high_low)


def one_step_rows(table: AssetTable, names: Sequence[str], values: FloatArray) -> dict[str, Rows]:
    """The table's rows with these returns in place of its own."""
    columns = zip(names, np.ascontiguousarray(values.T), strict=True)
    return {name: replace(table.rows[name], y=y) for name, y in columns}


def joint_inputs(
    scores: FloatArray, log_slopes: FloatArray, widths: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The scores for the joint law, and what each row adds to their log density.

    A return that spans a gap has no partner in its row, so it counts by its own margin alone.
    """
    alone = np.where(widths > 1, score_logpdf(scores) - np.log(widths), 0.0)
    return np.where(widths > 1, np.nan, scores), np.nansum(log_slopes + alone, axis=1)


class BasketRun:
    """The margins' pass through a table. It keeps little of each, as there may be hundreds.

    Args:
        basket: The model.
        table: The returns.
        first: The first row whose law is wanted, if any is.
        starts: By rising row, the rows that then lie ahead, for paths that start before it.

    Attributes:
        scores: The normal scores, as (row, risky asset).
        levels: The margins' log volatilities, likewise.
        origins: For each of the `starts`, every margin there.
        doubts: What the margins doubt of the latest rows, if paths start after them.
    """

    def __init__(
        self,
        basket: Basket,
        table: AssetTable,
        first: int | None = None,
        starts: Mapping[int, Rows] | None = None,
    ) -> None:
        self.basket, self.table, self.first, starts = basket, table, first, starts or {}
        self.gaps = find_gaps(table.values(basket.risky))
        self.widths = basket.widths(self.gaps)
        self.notes, self.doubts = table.notes_without(basket.cash), list[Note]()
        self._margins, by_asset = list[Margin](), list[list[MarginOrigin]]()
        for name, given in one_step_rows(
            table, basket.risky, self.gaps.usable / self.widths
        ).items():
            with about(name, self.notes):
                parts, rows = basket.margins[name].parts, basket.checked(name, given)
                laws = PredictiveLaws(parts, rows, 1)
                self._margins.append(Margin.of(laws, first))
                by_asset.append(list(origins(laws, list(starts), list(starts.values()))))
                if len(table) in starts:
                    history = laws.scale * laws.grids.fine.volatility[: len(rows)]
                    found = doubts(parts, rows, laws.scale, history)
                    self.doubts += [named(name, one) for one in found]
        self.origins = [list(one) for one in zip(*by_asset, strict=True)]
        scores, log_slopes, self.levels = np.transpose(
            [one[:3] for one in self._margins], (1, 2, 0)
        )
        self.scores, self._log_slopes = joint_inputs(scores, log_slopes, self.widths)

    @property
    def volatility(self) -> FloatArray:
        """Each margin's expected volatility, as (risky asset, row)."""
        return np.array([one.volatility for one in self._margins])

    @property
    def means(self) -> FloatArray:
        """Each margin's mean, as (row, risky asset)."""
        return np.array([one.mean for one in self._margins]).T

    def joint(self) -> FloatArray:
        """For each row: the log density of its returns, and the two log variances."""
        blank = Memory.empty(len(self._margins))
        out = self.basket.dependence.advance(blank, self.scores, self.levels)[0]
        out[:, 0] += self._log_slopes
        return out

    def memories(self, rows: range | list[int]) -> Iterator[Memory]:
        return self.basket.dependence.memories(self.scores, self.levels, rows)

    def laws(self, rows: range | list[int]) -> Iterator[StepLaw]:
        """The law of each of these rising rows, none of them before `first`."""
        means = self.means
        for row, memory in zip(rows, self.memories(rows), strict=True):
            at = row - (self.first or 0)
            quantiles = np.array([one.quantiles[at] for one in self._margins], dtype=float)
            yield StepLaw(self.basket.dependence, memory, self.levels[row], means[row], quantiles)

    def law_at(self, start: int, memory: Memory) -> StepLaw:
        """The law of the row that follows one of the `starts`, by its place among them."""
        means, quantiles = zip(*(one.next_step() for one in self.origins[start]), strict=True)
        levels = np.array([one.next_level() for one in self.origins[start]])
        return StepLaw(self.basket.dependence, memory, levels, np.array(means), np.array(quantiles))

    def realized(self, weights: FloatArray) -> FloatArray:
        """The return of these risky weights; NaN where a held asset has no one-step return."""
        values = np.where(self.widths > 1, np.nan, self.gaps.usable)
        return np.asarray(values[:, weights != 0] @ weights[weights != 0])
