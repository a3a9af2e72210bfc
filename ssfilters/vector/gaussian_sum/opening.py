"""Which of the first rows' noises were wild, as the rows after them show.

A filter cannot tell until it has seen each state twice, and by then it has had more stories than
it can keep. So after a surprise those rows are judged together, as one regression in which a few
noises are wide. A search finds the likely stories, and only their rungs are filtered again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ratdens.internals import FloatArray, IntArray
from ssfilters.vector.gaussian_sum.system import LinearSystem, at

Screened = dict[tuple[int, int], IntArray]  # for a row and a noise, the rungs to keep
Story = frozenset[tuple[int, int]]  # the wild sources, each with its rung

_WILD = 9.0  # times a noise's usual variance
_WIDEST = 1e13  # the same; a wider one would leave the others no digits
_UNLIKELY = math.log(1e3)  # a story or a rung that is this far behind the best is dropped
_BRANCHES, _MOST_STORIES = 4, 40


class Arrived(NamedTuple):
    """A row's measurements, what was added to the states on the way to it, and its design."""

    values: FloatArray
    drift: FloatArray | None
    design: FloatArray


def _regression(
    system: LinearSystem, rows: Sequence[Arrived]
) -> tuple[list[tuple[int, int]], FloatArray, FloatArray, FloatArray]:
    """The sources, each a row and a noise; and for each measurement, its residual and how it moves
    with each source and with each of the first states."""
    n, shocks, count = len(system.mean), system.shocks, len(system.laws)
    locs = np.array([law.loc for law in system.laws])
    mean, effects = system.mean, np.hstack([np.eye(n), np.zeros((n, len(rows) * count))])
    residuals, loadings = [], []
    for t, (values, drift, design) in enumerate(rows):
        first = n + t * count
        if t:
            transition, selection = at(system.transition, t - 1), at(system.selection, t - 1)
            mean = transition @ mean + selection @ locs[:shocks] + (0 if drift is None else drift)
            effects = transition @ effects
            effects[:, first : first + shocks] = selection
        seen, present = design @ effects, ~np.isnan(values)
        seen[:, first + shocks : first + count] = np.eye(len(design))
        residuals.append((values - design @ mean - locs[shocks:])[present])
        loadings.append(seen[present])
    table, sources = np.vstack(loadings), [(t, k) for t in range(len(rows)) for k in range(count)]
    return sources, np.concatenate(residuals), table[:, n:], table[:, :n]


class _Stories:
    """The log probability of each story, and of each that has one more source on a given rung."""

    def __init__(
        self, system: LinearSystem, ladders: Sequence[FloatArray], rows: Sequence[Arrived]
    ) -> None:
        from scipy.linalg import null_space

        sources, residuals, loadings, start = _regression(system, rows)
        laws, noises = system.laws, np.array([noise for _, noise in sources])
        usual = system.usual_variances[noises]
        heavy = np.array([not law.gaussian for law in laws])[noises] & loadings.any(axis=0)
        sizes, axes = np.linalg.eigh(system.cov)
        known = np.hstack([loadings * usual**0.5, start @ (axes * np.maximum(sizes, 0) ** 0.5)])
        # Contrasts that the diffuse start does not move, in units that suit every sensor and state.
        units = np.sqrt(loadings**2 @ usual)
        weights = np.diag(1 / np.where(units > 0, units, units.max() or 1.0))
        diffuse = weights @ start @ system.unknown
        lengths = np.linalg.norm(diffuse, axis=0)
        contrasts = null_space((diffuse[:, lengths > 0] / lengths[lengths > 0]).T).T @ weights
        self._root = np.linalg.qr((contrasts @ known).T, mode="r")
        self._loadings, self._residuals = contrasts @ loadings[:, heavy], contrasts @ residuals
        self.sources = [source for source, one in zip(sources, heavy, strict=True) if one]

        tables = np.zeros((3, len(laws), max(ladder.shape[1] for ladder in ladders)))
        tables[0] = -math.inf
        for k, (law, (logw, mean, variance, _)) in enumerate(zip(laws, ladders, strict=True)):
            used = np.flatnonzero(variance <= _WIDEST * law.deviation**2)
            tables[:, k, used] = logw[used], mean[used] - law.loc, variance[used] - law.deviation**2
        self._logw, self._shifts, self._extras = tables[:, noises[heavy]]
        self._wild = self._extras > _WILD * usual[heavy, None]
        self._pairs: dict[int, list[list[tuple[int, float]]]] = {}
        self._judged: dict[Story, tuple[float, FloatArray]] = {}

    def judge(self, story: Story) -> tuple[float, FloatArray]:
        """Its score, and those as (source, rung) if one of its other sources took that rung."""
        from scipy.linalg import solve_triangular

        if story in self._judged:
            return self._judged[story]
        wild = tuple(np.array(sorted(story), dtype=int).reshape(-1, 2).T)
        columns = self._loadings[:, wild[0]]
        root = np.linalg.qr(
            np.vstack([(columns * self._extras[wild] ** 0.5).T, self._root]), mode="r"
        )
        sides = np.column_stack([self._residuals - columns @ self._shifts[wild], self._loadings])
        white = solve_triangular(root, sides, trans="T", check_finite=False)
        residuals, loadings = white[:, 0], white[:, 1:]
        score = self._logw[wild].sum() - np.log(np.abs(np.diag(root))).sum()
        score -= residuals @ residuals / 2
        pull, information = (residuals @ loadings)[:, None], (loadings**2).sum(axis=0)[:, None]
        left, stretch = pull - information * self._shifts, 1 + information * self._extras
        stretch = np.maximum(stretch, 1e-12)
        gains = self._shifts * (pull + left) + self._extras * left**2 / stretch - np.log(stretch)
        table = score + self._logw + gains / 2
        table[wild[0]] = -math.inf
        self._judged[story] = score, table
        return score, table

    def _equivalents(self, source: int, rung: int) -> list[Story]:
        """Pairs of sources that can mimic this one, as a shift there and back does an outlier."""
        lengths = np.maximum(np.linalg.norm(self._loadings, axis=0), 1e-150)
        if source not in self._pairs:
            cosines = self._loadings.T @ self._loadings / np.outer(lengths, lengths)
            own, apart = cosines[source], 1 - cosines**2
            usable = (apart > 1e-6) & (apart[source] > 1e-6) & (apart[source, :, None] > 1e-6)
            shares = (own[:, None] - cosines * own) / np.where(usable, apart, np.inf)
            pairs = np.argwhere(np.triu(shares * own[:, None] + shares.T * own > 1 - 1e-9))
            self._pairs[source] = [
                [(i, shares[i, k]), (k, shares[k, i])] for i, k in pairs.tolist()
            ]

        def as_wide(other: int, share: float) -> tuple[int, int]:
            wanted = self._extras[source, rung] * (share * lengths[source] / lengths[other]) ** 2
            extras = np.where(self._wild[other], self._extras[other], np.inf)
            return other, int(np.abs(np.log(extras / wanted)).argmin())

        return [frozenset(as_wide(*one) for one in pair) for pair in self._pairs[source]]

    def likely(self) -> dict[Story, float]:
        """Best first: add a wild source to a story, drop one, or exchange one for one or two."""
        scores: dict[Story, float] = {frozenset(): self.judge(frozenset())[0]}
        opened: set[Story] = set()
        while len(opened) < _MOST_STORIES + 2 * max(map(len, scores)):
            story = max(scores.keys() - opened, key=scores.__getitem__, default=None)
            if story is None or scores[story] < max(scores.values()) - _UNLIKELY:
                break
            opened.add(story)
            for base in (story, *(story - {one} for one in story)):
                scores[base], table = self.judge(base)
                table = np.where(self._wild, table, -math.inf)
                for source in np.argsort(-table.max(axis=1))[:_BRANCHES].tolist():
                    rung = int(table[source].argmax())
                    scores.setdefault(base | {(source, rung)}, table[source, rung])
            for one in story:
                rest = story - {one}
                for pair in self._equivalents(*one)[:_BRANCHES]:
                    if all(self._wild[new] and new[0] not in dict(rest) for new in pair):
                        scores[rest | pair] = self.judge(rest | pair)[0]
        # An added source's score cancels digits if the gain is vast, so each is judged afresh.
        scores = {story: self.judge(story)[0] for story in opened}
        best = max(scores.values())
        return {story: one - best for story, one in scores.items() if best - one < _UNLIKELY}

    def rung_scores(self, story: Story) -> FloatArray:
        """As (source, rung), the log probability given the rest of the story, less its best."""
        table = self.judge(story)[1].copy()
        for one in story:
            table[one[0]] = self.judge(story - {one})[1][one[0]]
        return np.asarray(table - table.max(axis=1, keepdims=True))


def screen(
    system: LinearSystem, ladders: Sequence[FloatArray], rows: Sequence[Arrived]
) -> Screened:
    """The rungs that these rows leave likely, in as many of them as there are states."""
    stories = _Stories(system, ladders, rows)
    if not (stories.sources and stories.judge(frozenset())[0] > -_WIDEST):  # beyond any rung
        return {}
    tables = [stories.rung_scores(story) + score for story, score in stories.likely().items()]
    kept = np.max(tables, axis=0) > -_UNLIKELY
    seen = [t for t, row in enumerate(rows) if not np.isnan(row.values).all()]
    last = seen[: len(system.mean)][-1]
    pairs = zip(stories.sources, kept, strict=True)
    return {source: np.flatnonzero(rungs) for source, rungs in pairs if source[0] <= last}
