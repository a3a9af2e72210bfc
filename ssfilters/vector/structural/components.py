"""The components of a structural model, and the matrices that they make."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ratdens.internals import FloatArray
from ssfilters._core.checks import check_count
from ssfilters.vector.gaussian_sum.noises import NoiseLaw
from ssfilters.vector.gaussian_sum.system import LinearSystem
from ssfilters.vector.structural.regressors import Regressors

_LONGEST_BY_ROW, _HARMONICS = 60, 6
# Harmonics and regressors change so slowly that an exact diffuse start would lose its digits. They
# start instead with these multiples of the series' own deviation, for a regressor's deviation.
_HARMONIC_PRIOR, _COEFFICIENT_PRIOR = 1.0, 100.0


class Season(NamedTuple):
    """A period in rows, and its harmonics' numbers; none if each row has its own effect."""

    period: float
    harmonics: tuple[int, ...] = ()

    def block(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Its transition, its row of the design, and its shocks' columns."""
        from scipy.linalg import block_diag

        if not self.harmonics:
            transition = np.eye(round(self.period) - 1, k=-1)
            transition[0] = -1
            first = np.eye(len(transition))[0]
            return transition, first, first[:, None]
        turns = []
        for k in self.harmonics:
            c, s = math.cos(angle := 2 * math.pi * k / self.period), math.sin(angle)
            turns.append(np.array([[-1.0]] if 2 * k == self.period else [[c, s], [-s, c]]))
        design = np.concatenate([np.eye(len(turn))[0] for turn in turns])
        return block_diag(*turns), design, np.eye(len(design))


def as_seasons(given: Any) -> tuple[Season, ...]:
    """From None, periods, or their numbers of harmonics. No two seasons share a frequency."""
    if given is None:
        return ()
    periods = list(given) if isinstance(given, Mapping) or np.ndim(given) == 1 else [given]
    for period in periods:
        if not (isinstance(period, Real) and 2 <= float(period) < math.inf):
            raise ValueError(f"a season is a period of 2 rows or more, got {period!r}")
    if len(set(periods)) < len(periods):
        raise ValueError(f"the seasons must differ, got {given!r}")
    seasons: list[Season] = []
    taken: list[float] = []
    for period in sorted(map(float, periods)):
        count, most = given[period] if isinstance(given, Mapping) else None, int(period // 2)
        by_row = count is None and not seasons and period % 1 == 0 and period <= _LONGEST_BY_ROW
        if count is not None:
            check_count(f"the number of harmonics of season {period:g}", count, most=most)
        numbers = range(1, min(most, 1000) + 1)
        fresh = [k for k in numbers if not np.isclose(k / period, taken, rtol=1e-9).any()]
        fresh = fresh if by_row else fresh[: count or _HARMONICS]
        taken += [k / period for k in fresh]
        seasons.append(Season(period, () if by_row else tuple(fresh)))
    return tuple(seasons)


class _Blocks(NamedTuple):
    transition: FloatArray
    selection: FloatArray
    readings: FloatArray  # a row for each component but the regression
    variances: FloatArray  # of the first state, in units of the series' own; infinite if diffuse
    shocks: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Composition:
    """Which components a model has. The states are in this order, after the level.

    Inside, each regressor is counted from its first value, in units of its deviation.

    Attributes:
        spread: The standard deviation of the series that was fitted, unless wild values inflate it.
    """

    slope: bool
    seasons: tuple[Season, ...]
    regressors: Regressors
    spread: float

    @property
    def _season_names(self) -> list[str]:
        several = len(self.seasons) > 1
        return [f"season_{one.period:g}" if several else "season" for one in self.seasons]

    @property
    def outputs(self) -> tuple[str, ...]:
        """The components that results report; the last is the sum that is observed."""
        regression = ["regression"] * bool(self.regressors.names)
        return "level", *["slope"] * self.slope, *self._season_names, *regression, "signal"

    @property
    def shocks(self) -> tuple[str, ...]:
        """The component that each shock moves."""
        return self._blocks.shocks

    @property
    def states(self) -> int:
        """How many there are."""
        return len(self._blocks.transition)

    @cached_property
    def _blocks(self) -> _Blocks:
        from scipy.linalg import block_diag

        size, count = 1 + self.slope, len(self.regressors.names)
        transitions, selections = [np.triu(np.ones((size, size)))], [np.eye(size)]
        readings, variances, shocks = [np.eye(size)], [math.inf] * size, ["level", "slope"][:size]
        for name, season in zip(self._season_names, self.seasons, strict=True):
            transition, design, selection = season.block()
            transitions.append(transition)
            selections.append(selection)
            readings.append(design[None])
            variances += [_HARMONIC_PRIOR**2 if season.harmonics else math.inf] * len(design)
            shocks += [name] * selection.shape[1]
        return _Blocks(
            block_diag(*transitions, np.eye(count)),
            block_diag(*selections, np.zeros((count, 0))),
            block_diag(*readings, np.zeros((0, count))),
            np.array(variances + [_COEFFICIENT_PRIOR**2] * count),
            tuple(shocks),
        )

    def readings(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The design and the outputs at each row of regressors; at one row if there are none."""
        fixed, held = self._blocks.readings, self.regressors
        outputs = np.zeros((len(columns) if held.names else 1, len(self.outputs), fixed.shape[1]))
        outputs[:, : len(fixed)] = fixed
        outputs[:, -1] = fixed[0] + fixed[1 + self.slope :].sum(axis=0)
        if count := len(held.names):
            columns = np.where(np.isnan(columns), held.origin, columns)  # where y is missing too
            outputs[:, 0, -count:] = -held.origin / held.scales
            outputs[:, -2, -count:] = columns / held.scales
            outputs[:, -1, -count:] = (columns - held.origin) / held.scales
        return outputs[:, -1:].copy(), outputs

    def system(self, laws: tuple[NoiseLaw, ...], columns: FloatArray) -> LinearSystem:
        """The state-space form over these rows of regressors."""
        blocks, (design, outputs) = self._blocks, self.readings(columns)
        diffuse = np.isinf(blocks.variances)
        cov = np.diag(np.where(diffuse, 0.0, blocks.variances)) * self.spread**2
        start = np.zeros(len(cov)), cov, np.eye(len(cov))[:, diffuse]
        transition, selection = blocks.transition[None].copy(), blocks.selection[None].copy()
        return LinearSystem(transition, selection, design, laws, *start, outputs)

    def coefficients(self, mean: FloatArray, cov: FloatArray) -> dict[str, tuple[float, float]]:
        """Each regressor's coefficient and its standard deviation, from a smoothed state."""
        held = self.regressors
        places = range(len(mean) - len(held.names), len(mean))
        return {
            name: (float(mean[k] / scale), float(math.sqrt(max(cov[k, k], 0)) / scale))
            for name, k, scale in zip(held.names, places, held.scales, strict=True)
        }

    def check_identified(self, columns: FloatArray, present: NDArray[np.bool_]) -> None:
        """Raise `ValueError`, naming the component, unless these rows tell all the states apart."""
        for season in self.seasons:
            if season.period >= len(present):
                raise ValueError(
                    f"the season of {season.period:g} rows is as long as the series, or longer: "
                    f"that has {len(present)} rows"
                )
        blocks, held = self._blocks, self.regressors
        n, count = self.states, len(held.names)
        if present.sum() < (needed := n + len(set(blocks.shocks)) + 3):
            raise ValueError(
                f"a model with {self.describe()} needs {needed} observations or more, got "
                f"{present.sum()}"
            )
        # Each state's effect on the observations, if there were no shocks.
        effects, row = np.empty((len(present), n)), self.readings(columns[:1])[0][0, 0]
        for t in range(len(present)):
            effects[t], row = row, row @ blocks.transition
        if count:
            effects[:, -count:] = (columns - held.origin) / held.scales
        effects = effects[present]
        effects /= np.maximum(np.linalg.norm(effects, axis=0), 1e-300)
        triangle = np.asarray(np.linalg.qr(effects, mode="r"))
        if not (repeats := np.flatnonzero(np.abs(np.diag(triangle)) < 1e-7)).size:
            return
        if (k := int(repeats[0])) < n - count:
            raise ValueError(
                "the data cannot identify the season: some part of its period is never observed"
            )
        owners = ["the level", *["the slope"] * self.slope, *["the season"] * n][: n - count]
        owners += map(repr, held.names)
        parts = np.flatnonzero(np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k])) > 1e-6)
        others = " and ".join(dict.fromkeys(owners[j] for j in parts))
        cause = f"collinear with {others}" if others else "constant, so collinear with the level"
        raise ValueError(f"the regressor {owners[k]} is {cause}; drop it")

    def describe(self) -> str:
        """The components, in words."""
        parts = ["a level", *["a slope"] * self.slope]
        for period, harmonics in self.seasons:
            form = f" ({len(harmonics)} harmonics)" if harmonics else ""
            parts.append(f"a season of {period:g}{form}")
        if count := len(self.regressors.names):
            parts.append(f"{count} regressor" + "s" * (count > 1))
        return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))

    def to_record(self) -> dict[str, Any]:
        """As JSON holds it."""
        seasons = [one._asdict() for one in self.seasons]
        held = self.regressors.to_record()
        return {"slope": self.slope, "seasons": seasons, "regressors": held, "spread": self.spread}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Composition:
        """The inverse of `to_record`."""
        seasons = [
            Season(float(one["period"]), tuple(one["harmonics"])) for one in record["seasons"]
        ]
        if any(p < 2 or (not harmonics and p > _LONGEST_BY_ROW) for p, harmonics in seasons):
            raise ValueError("a season's period is impossible")
        held = Regressors.from_record(record["regressors"])
        return cls(bool(record["slope"]), tuple(seasons), held, float(record["spread"]))
