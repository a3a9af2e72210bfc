"""What the mean return follows, where a sample clearly shows that it is not constant.

Stale or smoothed prices carry part of each move into the next rows, and interest accrues by the
calendar day. Either makes the risk of a total unlike that of independent returns.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ratdens.internals import FloatArray
from ssfilters._core.checks import finite_number
from ssfilters.estimation.domains import Domain
from ssfilters.estimation.parameter import Parameter
from ssfilters.volatility.rows import Rows, typical_size
from ssfilters.volatility.terms import Past
from ssfilters.volatility.timestamps import schedule, usual_gap

_NAMES = ("accrual", "autocorrelation", "slow_mean")
_SLOW_DECAY = 0.9
_OUTLIER = 10.0
# What a term must pass: so many robust standard errors, and so much correlation with the return.
# An autocorrelation of 0.06 already moves the risk of a ten-day total by 5%.
_CLEAR = {"accrual": (4.0, 0.12), "autocorrelation": (3.2, 0.06), "slow_mean": (4.0, 0.12)}
_CLIP = 4.0  # typical sizes


class DriftMemory(NamedTuple):
    """The last return less its usual level, on each path, and the averages of earlier ones."""

    excess: FloatArray
    past: Past


@dataclass(frozen=True)
class Drift:
    """Features whose sum, each times a coefficient, is added to the constant mean.

    Attributes:
        names: Which of these it has. `accrual` is the return for each calendar day more than
            usual, `autocorrelation` the share of the previous return that carries over, and
            `slow_mean` the share of an average of about ten rows.
        estimates: First estimates of the coefficients. The terms of the observed scale see the
            returns less the mean that these give, so no feature depends on a parameter.
        days: The mean number of calendar days between rows.
        unit: The typical size of a return about its usual level.
    """

    names: tuple[str, ...]
    estimates: tuple[float, ...]
    days: float
    unit: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(self.names))
        estimates = tuple(finite_number("an estimate of the mean", one) for one in self.estimates)
        object.__setattr__(self, "estimates", estimates)
        if not (set(self.names) <= set(_NAMES) and len(set(self.names)) == len(estimates) > 0):
            raise ValueError(
                f"the mean needs terms among {', '.join(_NAMES)}, each with an estimate"
            )
        if not (self.days > 0 and self.unit > 0):
            raise ValueError("the mean's days and unit must be positive")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The priors are wide, as a term is there only if the sample speaks clearly."""
        return tuple(
            Parameter(name, one, 1.0, domain=Domain(scale=self.unit), units=1, information=0.7)
            if name == "accrual"
            else Parameter(name, one, 0.5, information=0.7 if name == "autocorrelation" else 0.1)
            for name, one in zip(self.names, self.estimates, strict=True)
        )

    def excess(self, centred: FloatArray, gaps: FloatArray) -> FloatArray:
        """The returns, from which their centre is gone already, less any accrual."""
        if "accrual" not in self.names:
            return centred
        return centred - self.estimates[self.names.index("accrual")] * self._extra_days(gaps)

    def _extra_days(self, gaps: FloatArray) -> FloatArray:
        return np.asarray(np.nan_to_num(gaps / 24 - self.days))

    def features(self, previous: FloatArray, gaps: FloatArray, past: Past) -> list[FloatArray]:
        """From each row's previous `excess` and its gap in hours, all as (time, path)."""
        recent = past.average(np.abs(previous) / self.unit, 0.99, 1.0, cap=_OUTLIER, earlier=True)
        limit = _OUTLIER * self.unit * recent
        previous, extra = np.clip(previous, -limit, limit), self._extra_days(gaps)
        slow = past.average(previous, _SLOW_DECAY)
        if "accrual" in self.names:  # a rate that has moved accrues by the day too
            slow = slow * (1 + extra / self.days)
        features = dict(zip(_NAMES, (extra, np.nan_to_num(previous), slow), strict=True))
        return [features[name] for name in self.names]

    def responses(self, coefficients: Sequence[float], steps: int) -> FloatArray:
        """What an ordinary surprise of 1 adds to its own return and to each later one."""
        given, slow, out = dict(zip(self.names, coefficients, strict=True)), 0.0, np.ones(steps)
        for k in range(1, steps):
            slow += (1 - _SLOW_DECAY) * (out[k - 1] - slow)
            out[k] = given.get("autocorrelation", 0) * out[k - 1] + given.get("slow_mean", 0) * slow
        return out

    @classmethod
    def propose(cls, rows: Rows, centre: float) -> Drift | None:
        """The terms that the sample clearly shows, if any."""
        centred, gaps = (rows.y - centre)[:, None], np.full((len(rows), 1), np.nan)
        if centre and rows.times is not None and usual_gap(rows.times) > 20:
            gaps = schedule(rows.times).gap[:, None]
        days = float(np.nanmean(gaps)) / 24 if np.isfinite(gaps).any() else 1.0
        unit, found = typical_size(rows.seen - centre), {}
        # A weekend effect of another sign or size than the mean's is no accrual.
        extra = np.nan_to_num(gaps / 24 - days)
        rate = _clear_slopes(centred, {"accrual": extra}, unit)[0]
        if rate and 0.4 < rate[0] * days / centre < 2.5:
            found["accrual"] = rate[0]
        blank = dict.fromkeys(_NAMES[1:], 0.0)
        trial = cls((*found, *blank), (*found.values(), *blank.values()), days, unit)
        excess = trial.excess(centred, gaps)
        trial = replace(trial, unit=typical_size(excess[~np.isnan(excess)]) or unit)
        columns = trial.features(np.vstack([[np.nan], excess[:-1]]), gaps, Past())
        features = dict(zip(trial.names, columns, strict=True))
        best, least_loss = {}, math.inf
        for names in (_NAMES[1:2], _NAMES[2:], _NAMES[1:]):
            slopes, loss = _clear_slopes(
                excess, {name: features[name] for name in names}, trial.unit
            )
            terms = dict(zip(names, slopes, strict=False))
            # A slow average of the opposite sign only mimics a bounce from the row before.
            if terms and terms.get("slow_mean", 1) > 0 and loss < least_loss:
                best, least_loss = terms, loss
        found |= best
        return replace(trial, names=(*found,), estimates=(*found.values(),)) if found else None


def _clear_slopes(
    y: FloatArray, features: Mapping[str, FloatArray], unit: float
) -> tuple[list[float], float]:
    """Robust regression of the rows over their recent size: the slopes, and the residuals' size.

    There are no slopes unless all are clear by White's standard errors.
    """
    size = unit * Past().average(np.abs(y) / unit, 0.94, 1.0, cap=_OUTLIER, earlier=True)
    seen = ~np.isnan(y[:, 0])
    design, target = (
        (np.hstack([*features.values(), np.ones_like(y)]) / size)[seen],
        (y / size)[seen, 0],
    )
    norms = np.sqrt(np.mean(design**2, axis=0))
    if not norms.all():
        return [], math.inf
    design = design / norms
    # Huber's weights for the returns, and Mallows's for the rows that follow an outlier.
    leverage = 1 / np.maximum(np.abs(design[:, :-1]).max(axis=1) / _CLIP, 1) ** 2
    residuals = target
    for _ in range(3):
        weights = leverage / np.maximum(np.abs(residuals) / _CLIP, 1)
        influence = np.linalg.pinv(design.T * weights @ design) @ (design.T * weights)
        slopes = influence @ target
        residuals = target - design @ slopes
    errors = np.sqrt(influence**2 @ residuals**2)
    loss = math.sqrt(np.mean(np.minimum(residuals**2, _CLIP**2)))
    evidence, correlation = np.transpose([_CLEAR[name] for name in features])
    clear = np.abs(slopes[:-1]) > np.maximum(evidence * errors[:-1], correlation * loss)
    return (slopes / norms)[:-1].tolist() if clear.all() else [], loss
