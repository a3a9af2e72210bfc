"""Signs that the model does not suit the data in hand, whatever its fit said."""

import math

import numpy as np

from ratdens.internals import FloatArray, normalized
from ssfilters._core.notes import Note
from ssfilters.exact.likelihoods import ScaleLikelihood
from ssfilters.volatility.parts import Parts
from ssfilters.volatility.parts.scale import Tracker
from ssfilters.volatility.rows import Rows, typical_size
from ssfilters.volatility.terms import Sample
from ssfilters.volatility.terms.breaks import Breaks
from ssfilters.volatility.terms.time_of_day import TimeOfDay
from ssfilters.volatility.timestamps import usual_gap

_RECENT_ROWS = 20
_RARE = 1e-6
_FAR = 15.0
_NOTABLE_ERROR = 0.05  # of a return's density
_OTHER_UNITS = 20.0
# Ratios of typical sizes: a market's own years differ by the first, and seldom by the second.
_OTHER_SIZE, _FAR_SIZE, _YEAR = 1.4, 3.0, 250
_EVIDENCE, _LEAST_MISS, _LARGEST_SURPRISE = 4.0, 0.1, 8.0
_OTHER_INTERVAL, _LEAST_DATES = 1.3, 5


def mismatches(parts: Parts, rows: Rows, surprises: FloatArray) -> list[Note]:
    """Whether these can be rows of the series that the model was fitted to.

    `surprises` are the returns, less their mean, each over its forecast absolute size.
    """
    other = _other_units(parts, rows) or _other_series(parts, rows, surprises)
    return [note for note in (other, _other_interval(parts, rows)) if note]


def doubts(parts: Parts, rows: Rows, scale: FloatArray, volatility: FloatArray) -> list[Note]:
    """Given each row's observed scale and filtered volatility."""
    sizes, level = np.abs(parts.observed(rows).standardized), volatility / scale
    ratios = np.append(np.nan, sizes[1:] / level[:-1])
    checks = (
        _recent_shock(parts, rows, ratios[-_RECENT_ROWS:]),
        *mismatches(parts, rows, ratios / parts.spec.mean_abs_noise),
        _calendar(parts, rows),
    )
    return [note for note in checks if note]


def beyond_approximation(
    parts: Parts, rows: Rows, volatility: FloatArray, logliks: FloatArray
) -> list[Note]:
    """A return that is about as unlikely as the far tails of an approximated noise are wrong."""
    spec = parts.spec
    of_noise, of_shock, of_start = (
        one._envelope.stray for one in (spec.noise, spec.state_noise, spec.initial)
    )
    if not (of_noise or of_shock or of_start):
        return []
    _, scale, y, _ = parts.observed(rows)
    seen = np.flatnonzero(~np.isnan(y))
    errors = of_noise / volatility[seen]
    if (of_shock or of_start) and spec.volatility.degree():
        likelihood = ScaleLikelihood(spec.volatility, spec.noise)
        masses = np.exp([normalized(likelihood(value).centred())[1] for value in y[seen].tolist()])
        errors += np.where(seen, of_shock, of_start) * masses / scale[seen]
    if not len(beyond := seen[errors > _NOTABLE_ERROR * np.exp(logliks[seen])]):
        return []
    text = (
        f"{len(beyond)} of the returns, first that at {rows.label(int(beyond[0]))}, may need an "
        "approximated noise beyond its range, where its tails are not the original's. Approximate "
        "it with a larger mass."
    )
    return [Note("beyond-approximation", text)]


def _recent_shock(parts: Parts, rows: Rows, ratios: FloatArray) -> Note | None:
    """A heavy-tailed filter takes one vast move for noise, and is wrong if a regime has ended."""
    noise = parts.spec.core_noise
    limit = float(np.abs(noise.ppf([_RARE, 1 - _RARE])).max())
    limit = min(limit, _FAR) if noise.codegree > 2 else limit
    if not (ratios := np.nan_to_num(ratios)).max() > limit:
        return None
    at = int(ratios.argmax()) - len(ratios)
    return Note(
        "recent_shock",
        f"The return of {rows.y[at]:.4g} at {rows.label(at)} was {ratios.max():,.0f} times the "
        "volatility forecast for it, far beyond what the model allows. The risk since then may be "
        "wrong many times over: too low if a peg or a regime has broken, and too high if that was "
        "a lone event or a bad price.",
    )


def _other_units(parts: Parts, rows: Rows) -> Note | None:
    if not (parts.scale.terms and len(seen := rows.seen) >= _RECENT_ROWS):
        return None
    ratios = {"returns": typical_size(seen - parts.scale.centre) / parts.scale.unit}
    law, ranges = parts.scale.range_law, rows.high_low
    if law and ranges is not None and not np.isnan(ranges).all():
        usual = math.exp(law.intercept) * (1.0 if law.coefficients else parts.state.psi)
        ratios["ranges"] = float(np.nanmedian(ranges)) / usual
    for name, ratio in ratios.items():
        if not 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
            return Note(
                "other_units",
                f"The {name} are about {ratio:.2g} times the size of those that the model was "
                "fitted to. Check that they are of the same series, and in the same units.",
            )
    return None


def _other_series(parts: Parts, rows: Rows, surprises: FloatArray) -> Note | None:
    """The returns are of another size than the fitted ones, and the model has not kept up."""
    surprises = np.minimum(np.abs(surprises[np.isfinite(surprises)]), _LARGEST_SURPRISE)
    if not (parts.scale.terms and len(surprises) >= _RECENT_ROWS and surprises.any()):
        return None
    changes = Tracker(parts.scale).adjusted(rows)[0]
    size, miss = typical_size(changes[~np.isnan(changes)]), float(surprises.mean())
    chance = _EVIDENCE * float(surprises.std()) / miss / math.sqrt(len(surprises))
    distance = abs(math.log(size or 1.0))
    missed = distance > math.log(_OTHER_SIZE) and abs(math.log(miss)) > max(chance, _LEAST_MISS)
    if not (missed or (distance > math.log(_FAR_SIZE) and len(surprises) >= _YEAR)):
        return None
    return Note(
        "other-series",
        f"The returns are {size:.2g} times the size of those that the model was fitted to, and "
        f"{miss:.2f} times the size that it forecast for them. If they are another series, or the "
        f"market has changed, fit again: the risk may be too {'low' if miss > 1 else 'high'}.",
    )


def _other_interval(parts: Parts, rows: Rows) -> Note | None:
    fitted = parts.scale.interval
    if fitted is None or rows.times is None or len(rows) < _LEAST_DATES:
        return None
    if not abs(math.log((hours := usual_gap(rows.times)) / fitted)) > math.log(_OTHER_INTERVAL):
        return None
    return Note(
        "other-interval",
        f"The rows are {_span(hours)} apart, but the model was fitted to rows {_span(fitted)} "
        "apart. Its risk does not carry over: fit again.",
    )


def _span(hours: float) -> str:
    units = {"day": 24, "hour": 1, "minute": 1 / 60, "second": 1 / 3600}
    unit = next((name for name, length in units.items() if hours >= length), "second")
    return f"{hours / units[unit]:.3g} {unit}" + "s" * (hours != units[unit])


def _calendar(parts: Parts, rows: Rows) -> Note | None:
    if rows.times is None or parts.scale.needs & {"times", "dates"}:
        return None
    sample = Sample(rows=rows)
    breaks = [term for term in Breaks.propose(sample) if isinstance(term, Breaks)]
    if not (any(term.is_large for term in breaks) or TimeOfDay.propose(sample)):
        return None
    return Note(
        "calendar",
        "The size of the returns depends on the time of day, or on whether they span a night or a "
        "weekend. This model ignores that, so its risk is too low for some rows (such as opening "
        "bars) and too high for the rest. `ssfilters forecast` and `fit_volatility` model it.",
    )
