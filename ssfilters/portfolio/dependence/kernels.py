"""The recursions of the joint law, and a table look-up. `model.py` has the equations."""

import math
from typing import Any, NamedTuple

import numpy as np

from ratdens.internals import REORDERING, FloatArray, as_kernel, kernel

# A memory of two years. Fitting it gained nothing out of sample.
SLOW_DECAY = 0.998
SLOW_PERSISTENCE = 0.99


class Coefficients(NamedTuple):
    """The parameters, which `model.PARAMETERS` describes. The first six need a matrix pass."""

    fast_weight: float
    fast_decay: float
    slow_weight: float
    df: float
    market_pooling: float
    residual_pooling: float
    market_df: float
    market_skew: float
    market_level: float
    market_persistence: float
    market_reaction: float
    market_leverage: float
    market_spillover: float
    residual_level: float
    residual_persistence: float
    residual_reaction: float
    residual_leverage: float
    residual_spillover: float
    slow_reaction: float
    tail_coupling: float
    tail_asymmetry: float


def _correlate(
    feed: FloatArray,
    scores: FloatArray,
    long_run: FloatArray,
    market: FloatArray,
    fast_weight: float,
    fast_decay: float,
    slow_weight: float,
    averages: FloatArray,
    starts: FloatArray,
    out: FloatArray,
) -> None:
    """For each row: how many were seen, log sqrt(det R), the market and the residuals' square.

    `averages` holds the fast and the slow average of the feed's products, in their lower
    triangles, and `starts` the weights that they still give to the long run. Both move on.
    """
    size = len(market)
    order, q = np.empty(size, np.int64), np.zeros((size, size))
    white, filled, unit, loading = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    fast, slow, slow_share = averages[0], averages[1], (1 - fast_weight) * slow_weight
    for t in range(len(feed)):
        seen = 0
        for i in range(size):
            if not math.isnan(feed[t, i]):
                order[seen] = i
                seen += 1
        place = seen
        for i in range(size):
            if math.isnan(feed[t, i]):
                order[place] = i
                place += 1
        rest = 1 - fast_weight * (1 - starts[0]) - slow_share * (1 - starts[1])
        for i in range(size):
            for j in range(i + 1):
                a, b = max(order[i], order[j]), min(order[i], order[j])
                value = rest * long_run[a, b] + fast_weight * fast[a, b] + slow_share * slow[a, b]
                q[i, j] = value
                q[j, i] = value
        root = np.linalg.cholesky(q).T  # upper, and by rows in memory
        log_root, total, square = 0.0, 0.0, 0.0
        for i in range(seen):
            spread, asset = math.sqrt(q[i, i]), order[i]
            unit[i], white[i] = market[asset] / spread, scores[t, asset] * spread
            total += market[asset] * scores[t, asset]
            log_root += math.log(root[i, i] / spread)
        for i in range(seen):
            solved, loading[i] = white[i] / root[i, i], 0.0
            square += solved * solved
            for j in range(i, seen):
                white[j] -= solved * root[i, j]
                loading[i] += unit[j] * root[i, j]
        variance = 1e-300
        for i in range(seen):
            variance += loading[i] * loading[i]
        if seen == 1:  # alone it is the market, even with no weight in it
            total, variance = scores[t, order[0]] * (-1.0 if market[order[0]] < 0 else 1.0), 1.0
        out[t, 0], out[t, 1], out[t, 2] = seen, log_root, total / math.sqrt(variance)
        out[t, 3] = max(square - total * total / variance, 0.0)

        # What is missing enters by its expected products, given what was seen.
        for i in range(size):
            filled[i] = feed[t, i] if not math.isnan(feed[t, i]) else 0.0
        for i in range(size):
            white[i] = filled[order[i]]
        for i in range(seen if seen < size else 0):
            solved = white[i] / root[i, i]
            for j in range(i, size):
                white[j] -= solved * root[i, j]
        for i in range(seen, size):
            filled[order[i]] = -white[i]
        for i in range(size):
            for j in range(i + 1):
                product = filled[i] * filled[j]
                fast[i, j] += (1 - fast_decay) * (product - fast[i, j])
                slow[i, j] += (1 - SLOW_DECAY) * (product - slow[i, j])
        for i in range(seen, size):
            for j in range(seen, i + 1):
                product = 0.0
                for k in range(seen, j + 1):
                    product += root[k, i] * root[k, j]
                fast[order[i], order[j]] += (1 - fast_decay) * product
                slow[order[i], order[j]] += (1 - SLOW_DECAY) * product
        starts[0] *= fast_decay
        starts[1] *= SLOW_DECAY


correlate = as_kernel(_correlate, fastmath=REORDERING)


@kernel
def coupling(c: Coefficients, market: Any) -> Any:
    """The factor by which the standardized market of a row multiplies its residuals' variance."""
    bounded = market / np.sqrt(1 + market * market / 25)
    return (1 + c.tail_coupling * (bounded * bounded - 1)) * np.exp(c.tail_asymmetry * bounded)


@kernel
def respond(c: Coefficients, state: Any, market: Any, square: Any, count: int) -> Any:
    """The next fast and slow parts of the two log variances, after one row.

    `square` is the sum of the squares of `count` standardized residuals. Each variance moves by
    the score of its Student's t, scaled to variance 1. It serves numbers, and arrays of paths.
    """
    df, own = c.df, c.market_df
    first = ((own + 1) * market**2 / (own - 2 + market**2) - 1) / math.sqrt(2 * own / (own + 3))
    second = (df + count) * square / (df - 2 + square) - count
    second = second / math.sqrt(2 * max(count, 1) * df / (df + count + 2))
    fall = -market / np.sqrt(1 + market * market / 25)
    return (
        c.market_persistence * state[0]
        + (c.market_reaction * first + c.market_leverage * fall + c.market_spillover * second),
        c.residual_persistence * state[1]
        + (c.residual_reaction * second + c.residual_leverage * fall)
        + c.residual_spillover * first,
        SLOW_PERSISTENCE * state[2] + c.slow_reaction * first,
        SLOW_PERSISTENCE * state[3] + c.slow_reaction * second,
    )


@kernel
def skewed_t_constants(df: float, skew: float) -> tuple[float, float, float]:
    """Hansen's (1994) a, b and c, which give his skewed t mean 0 and variance 1."""
    c = math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(math.pi * (df - 2))
    a = 4 * skew * c * (df - 2) / (df - 1)
    return a, math.sqrt(1 + 3 * skew * skew - a * a), c


@kernel
def weigh(c: Coefficients, rows: FloatArray, state: FloatArray, out: FloatArray) -> None:
    """From the rows of `correlate`: each log density, and the two log variances before it."""
    shift, stretch, gain = skewed_t_constants(c.market_df, c.market_skew)
    now, df, known, constant = (state[0], state[1], state[2], state[3]), c.df, 0, 0.0
    for t in range(len(rows)):
        count = int(rows[t, 0]) - 1
        first, second = c.market_level + now[0] + now[2], c.residual_level + now[1] + now[3]
        out[t, 0], out[t, 1], out[t, 2] = 0.0, first, second
        if count < 0:
            fading = c.market_persistence * now[0], c.residual_persistence * now[1]
            now = fading[0], fading[1], SLOW_PERSISTENCE * now[2], SLOW_PERSISTENCE * now[3]
            continue
        if count != known:
            known, constant = count, math.lgamma((df + count) / 2) - math.lgamma(df / 2)
            constant -= count / 2 * math.log(math.pi * (df - 2))
        market = rows[t, 2] * math.exp(-first / 2)
        z = stretch * market + shift
        z /= 1 - c.market_skew if z < 0 else 1 + c.market_skew
        second += math.log(coupling(c, market))
        square = rows[t, 3] * math.exp(-second) if count else 0.0
        out[t, 0] = (
            (math.log(stretch * gain) + constant - rows[t, 1] - (first + count * second) / 2)
            - (c.market_df + 1) / 2 * math.log1p(z * z / (c.market_df - 2))
            - (df + count) / 2 * math.log1p(square / (df - 2))
        )
        now = respond(c, now, market, square, count)
    state[0], state[1], state[2], state[3] = now


@kernel
def accumulate(decay: float, before: FloatArray, rows: FloatArray) -> None:
    """Add to each row, in place, the decayed sum of those before it."""
    for t in range(len(rows)):
        for i in range(len(before)):
            rows[t, i] += decay * (rows[t - 1, i] if t else before[i])


@kernel
def look_up(tables: FloatArray, first: float, step: float, x: FloatArray, out: FloatArray) -> None:
    """Each row of x in that row's evenly spaced table, along straight lines within and beyond."""
    last = tables.shape[1] - 2.0
    for i in range(len(x)):
        table = tables[min(i, len(tables) - 1)]
        for j in range(x.shape[1]):
            place = (x[i, j] - first) / step
            cell = int(min(place, last)) if place > 0 else 0
            out[i, j] = table[cell] + (place - cell) * (table[cell + 1] - table[cell])
