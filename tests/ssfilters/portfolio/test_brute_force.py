"""The density and the risk, against a dense grid and a plain simulation with exact filters."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import RectBivariateSpline

from ssfilters.portfolio.basket import BasketRun
from ssfilters.portfolio.dependence.model import Memory
from ssfilters.portfolio.margins.laws import Ladder
from ssfilters.portfolio.table import as_table
from ssfilters.volatility.filters.prediction import PredictiveLaws
from ssfilters.volatility.models.simulation import draw_row

PATHS = 250_000


@pytest.fixture(scope="module")
def past(returns):
    return returns[["AUD", "NOK"]].iloc[:225]  # it ends in a turbulent week


def extended(past, row):
    return pd.concat(
        [past, pd.DataFrame([row], [past.index[-1] + pd.offsets.BDay()], past.columns)]
    )


@pytest.fixture(scope="module")
def grid(pair, past):
    """Points on each axis, and the next row's probability in each cell, by the filter."""
    steps, scores, slopes = np.linspace(-6.5, 6.5, 79), [], []
    axis = 0.4 * np.sinh(steps)
    for name in pair.risky:
        margin = pair.margins[name]
        laws = PredictiveLaws(margin.parts, margin._rows(extended(past, [np.nan] * 2)[name]))
        chain, y = laws.grids.fine, (axis - laws.mean[-1]) / laws.scale[-1]
        masses, ladder = chain.predicted(slice(len(past), len(past) + 1)), Ladder(chain)
        density = (chain.spec.noise.pdf(y[:, None] / chain.scales) / chain.scales) @ masses[0]
        score, slope = ladder.score(ladder.scores(masses).repeat(len(y), 0), y, np.log(density))
        scores.append(score), slopes.append(slope - np.log(laws.scale[-1]))
    run = BasketRun(pair, as_table(extended(past, [np.nan] * 2)))
    memory, levels = next(run.memories([len(past)])), run.levels[-1:]
    logs = np.add.outer(*slopes) + [
        [pair.dependence.advance(memory, np.array([[a, b]]), levels)[0][0, 0] for b in scores[1]]
        for a in scores[0]
    ]
    for i, j in [(40, 35), (20, 50), (77, 3)]:
        public = pair.filter(extended(past, axis[[i, j]])).loglik_steps.iloc[-1]
        assert public == pytest.approx(logs[i, j], abs=1e-3)
    fine = np.linspace(-6.5, 6.5, 1201)
    widths = 0.4 * np.cosh(fine) * (fine[1] - fine[0])
    density = np.exp(RectBivariateSpline(steps, steps, logs)(fine, fine))
    return 0.4 * np.sinh(fine), density * np.outer(widths, widths)


pytestmark = pytest.mark.filterwarnings("ignore::ssfilters.errors.DataWarning")


def test_the_joint_density_integrates_to_one(grid):
    assert grid[1].sum() == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize("weights", [(0.7, 0.3), (1.0, -0.8)])
def test_the_next_steps_risk_is_that_of_the_density(pair, past, grid, weights):
    axis, cells = grid
    values = np.add.outer(weights[0] * axis, weights[1] * axis)
    order = np.argsort(values, axis=None)
    below, ranked = np.cumsum(cells.ravel()[order]), values.ravel()[order]
    ahead = pair.forecast(past, weights=weights, risk=[0.01, 0.001])
    by_row = pair.risk(extended(past, [-0.5, 0.2]), weights=weights, first=len(past)).iloc[0]
    for one in (ahead, *ahead.other_risks):
        quantile = np.interp(one.risk, below, ranked)
        tail = cells * (values < quantile)
        parts = -np.array(weights) * [tail.sum(1) @ axis, tail.sum(0) @ axis] / tail.sum()
        assert one.value_at_risk.iloc[0] == pytest.approx(-quantile, rel=0.005)
        assert one.expected_shortfall.iloc[0] == pytest.approx(parts.sum(), rel=0.01)
        found = one.contributions["expected_shortfall"].to_numpy()
        assert found == pytest.approx(parts, abs=0.015 * parts.sum())
    assert by_row["value_at_risk"] == pytest.approx(ahead.value_at_risk.iloc[0], rel=0.01)
    assert by_row["expected_shortfall"] == pytest.approx(ahead.expected_shortfall.iloc[0], rel=0.01)
    assert by_row["pit"] == pytest.approx(np.interp(by_row["return"], ranked, below), abs=0.004)


def test_the_covariance_is_that_of_the_density(pair, past, grid):
    (axis, cells), ahead = grid, pair.forecast(past)
    mean = np.array([cells.sum(1) @ axis, cells.sum(0) @ axis])
    first, second = axis - mean[0], axis - mean[1]
    across = first @ cells @ second
    expected = [[cells.sum(1) @ first**2, across], [across, cells.sum(0) @ second**2]]
    assert ahead.covariance.to_numpy() == pytest.approx(np.array(expected), rel=0.01)
    assert ahead.mean.to_numpy() == pytest.approx(mean, abs=2e-3)


@pytest.mark.parametrize("place", [330, 450, 800])
def test_a_stress_test_is_a_slice_of_the_density(pair, past, grid, place):
    axis, cells = grid
    given = cells[place] / cells[place].sum()
    test = pair.stress(past, {"AUD": axis[place]}, weights=[0.5, 0.5])
    assert test.loss == pytest.approx(-(axis[place] + given @ axis) / 2, rel=0.01)
    low = np.interp(0.05, np.cumsum(given) - given / 2, axis)
    assert test.upper == pytest.approx(-(axis[place] + low) / 2, rel=0.02, abs=0.01)
    assert test.direct_loss == pytest.approx(-axis[place] / 2)


def test_a_row_has_the_density_of_its_equations(pair):
    """Three assets, by SciPy's multivariate t; with one missing, by the other two's matrix.

    After a row of zeros, the log volatilities have risen by `levels`.
    """
    from dataclasses import replace

    matrix, nothing = np.array([[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]]), np.empty((3, 0))
    params = {**pair.dependence.params, "market_skew": 0.0}
    law = replace(
        pair.dependence,
        params=params,
        long_run=matrix,
        spread=np.ones(3),
        leaders=nothing,
        followers=nothing,
    )
    c, market = law.c, np.linalg.eigh(matrix)[1][:, -1]
    market *= np.sign(market.sum())

    def unit_t(df, variance=1.0):
        return stats.t(df, scale=np.sqrt(variance * (1 - 2 / df)))

    levels = np.array([0.9, -0.3, 0.1])
    rises = levels - np.average([0 * levels, levels], axis=0, weights=[0.995, 1])
    excess = bounded_excess(rises - rises.mean())
    memory = law.advance(Memory.empty(3), np.full((1, 3), np.nan), np.zeros((1, 3)))[1]
    for seen in ([0, 1, 2], [0, 2]):
        scores = np.full(3, np.nan)
        scores[seen] = np.array([-2.0, 0.3, 1.1])[seen]
        z = unit_t(c.df).ppf(stats.norm.cdf(scores[seen]))
        root = np.linalg.cholesky(matrix[np.ix_(seen, seen)])
        axes = np.linalg.qr(np.column_stack([root.T @ market[seen], np.eye(len(seen))]))[0]
        axes[:, 0] *= np.sign(axes[:, 0] @ root.T @ market[seen])
        along = np.outer(market[seen], market[seen]) / np.sum(market[seen] ** 2)
        pooling = np.diag(np.exp(-c.market_pooling * excess[seen])) @ along
        pooling += np.diag(np.exp(-c.residual_pooling * excess[seen])) @ (np.eye(len(seen)) - along)
        common, *rest = axes.T @ np.linalg.solve(pooling @ root, z)
        bounded = squeezed(common / np.exp(c.market_level / 2))
        shape = np.exp(c.residual_level) * coupled(c, bounded) * (1 - 2 / c.df)
        expected = unit_t(c.market_df, np.exp(c.market_level)).logpdf(common)
        expected += stats.multivariate_t(shape=shape * np.eye(len(rest)), df=c.df).logpdf(rest)
        expected += np.sum(stats.norm.logpdf(scores[seen]) - unit_t(c.df).logpdf(z))
        found = law.advance(memory, scores[None], levels[None])[0][0, 0]
        assert found == pytest.approx(expected - np.log(np.linalg.det(pooling @ root)), abs=1e-6)


def squeezed(x):
    return x / np.sqrt(1 + x * x / 25)


def bounded_excess(x):
    return x / np.sqrt(1 + 4 * x * x)


def coupled(c, bounded):
    return (1 - c.tail_coupling + c.tail_coupling * bounded**2) * np.exp(c.tail_asymmetry * bounded)


def plain_scores(law, memory, history, paths, rng):
    """Normal scores of two assets, as (path, asset), with a matrix for each path.

    Each step is sent its log volatilities. `history` holds the earlier ones.
    """
    c, full = law.c, np.tril(memory.averages) + np.tril(memory.averages, -1).swapaxes(1, 2)
    fast, slow = full + memory.starts[:, None, None] * law.long_run
    logs, last = memory.log_variances[:, None], memory.last[None]
    knots = np.linspace(-8, 8, 801)
    t_scores = (
        -np.sign(knots) * stats.t.ppf(stats.norm.cdf(-abs(knots)), c.df) * np.sqrt(1 - 2 / c.df)
    )
    history, scores = [*history], None
    while True:
        history.append((yield scores))
        ages = 0.995 ** np.arange(len(history))[::-1]
        rises = history[-1] - sum(map(np.multiply, ages / ages.sum(), history))
        excess = bounded_excess(rises - rises.mean(axis=1, keepdims=True))
        q = c.slow_weight * slow + (1 - c.slow_weight) * law.long_run
        q = c.fast_weight * fast + (1 - c.fast_weight) * q
        rho = q[..., 0, 1] / np.sqrt(q[..., 0, 0] * q[..., 1, 1])
        size = np.abs(rng.standard_t(c.market_df, paths)) * np.sqrt(1 - 2 / c.market_df)
        sides = np.where(rng.random(paths) < (1 - c.market_skew) / 2, -1, 1) + c.market_skew
        market = (size * sides - (size * sides).mean()) / np.sqrt(
            1 + 3 * c.market_skew**2 - (2 * c.market_skew * size.mean()) ** 2
        )
        rest = rng.standard_t(c.df, paths) * np.sqrt(1 - 2 / c.df)
        common = market * np.sqrt(np.exp(c.market_level + logs[0] + logs[2]) * (1 + rho) / 2)
        spread = np.exp(c.residual_level + logs[1] + logs[3]) * coupled(c, squeezed(market))
        own = np.outer(rest * np.sqrt(spread * (1 - rho) / 2), [1, -1])
        e = common[:, None] * np.exp(-c.market_pooling * excess)
        e += own * np.exp(-c.residual_pooling * excess)
        mean = last @ law.leaders @ law.followers.T
        scores = np.interp(mean + law.spread * e, t_scores, knots)
        last, feed = (scores - mean).clip(-4, 4), squeezed((scores - mean) / law.spread)
        products = feed[:, :, None] * feed[:, None]
        fast, slow = fast + (1 - c.fast_decay) * (products - fast), slow + 0.002 * (products - slow)
        first, second = (
            ((df + 1) * x**2 / (df - 2 + x**2) - 1) / np.sqrt(2 * df / (df + 3))
            for x, df in [(market, c.market_df), (rest, c.df)]
        )
        fall = -squeezed(market)
        logs = [
            c.market_persistence * logs[0] + c.market_leverage * fall,
            c.residual_persistence * logs[1] + c.residual_leverage * fall,
            0.99 * logs[2] + c.slow_reaction * first,
            0.99 * logs[3] + c.slow_reaction * second,
        ]
        logs[0] += c.market_reaction * first + c.market_spillover * second
        logs[1] += c.residual_reaction * second + c.residual_spillover * first


def plain_returns(margin, past, steps, count, rng):
    """By a grid filter on every path: a step's log volatility, then the returns of sent scores."""
    parts, rows = margin.parts, margin._rows(past)
    laws = PredictiveLaws(parts, rows, 1, 0.05)
    chain, tracker, ahead = laws.grids.coarse, laws.tracker, rows.ahead(steps)
    rungs = parts.spec.volatility(0.0) * 0.5 * np.sinh(np.linspace(-5.5, 5.5, 111))
    below = parts.spec.noise.cdf(rungs / chain.scales[:, None]).astype(np.float32)
    heights = (parts.spec.noise.pdf(rungs[:, None] / chain.scales) / chain.scales).astype(
        np.float32
    )
    masses = chain.predicted(slice(len(rows), len(rows) + 1)).repeat(count, 0)
    masses, paths = masses.astype(np.float32), np.arange(count)
    for k in range(steps):
        score = yield masses @ np.log(chain.scales) + np.log(tracker.enter(ahead[k : k + 1])[0])
        table = masses @ below
        cell = (table[:, 1:-1] < stats.norm.cdf(score).astype(np.float32)[:, None]).sum(axis=1)
        low, high = (stats.norm.ppf(table[paths, cell + j].clip(1e-12, 1 - 2e-7)) for j in (0, 1))
        share = ((score - low) / np.maximum(high - low, 1e-6)).clip(0, 1)
        noise = (rungs[cell] + share * np.diff(rungs)[cell]) / parts.spec.volatility(0.0)
        y, _, _, tracker = draw_row(parts, tracker, ahead[k : k + 1], 0 * noise, noise, rng)
        yield y
        masses = masses * heights[cell + (share > 0.5)] @ chain.transition.astype(np.float32)
        masses /= masses.sum(axis=1, keepdims=True)


def test_totals_are_those_of_a_plain_simulation(pair, past):
    rng, run = np.random.default_rng(0), BasketRun(pair, as_table(past))
    assert not any(one.scale.needs for one in pair.margins.values())  # no calendar
    joint = plain_scores(pair.dependence, next(run.memories([len(past)])), run.levels, PATHS, rng)
    margins = [plain_returns(pair.margins[name], past[name], 4, PATHS, rng) for name in pair.risky]
    paths = np.empty((2, 4, PATHS))
    next(joint)
    for k in range(4):
        scores = joint.send(np.column_stack([next(one) for one in margins]))
        paths[:, k] = [one.send(own) for one, own in zip(margins, scores.T, strict=True)]
    for weights in ([0.5, 0.5], [1, -0.8]):
        ahead, values = pair.forecast(past, 4, weights=weights, risk=0.05), paths.T @ weights
        for prefix, sample in [("total_", values.sum(axis=1)), ("", values[:, -1])]:
            quantile, last = np.quantile(sample, 0.05), ahead.to_frame().iloc[-1]
            assert last[f"{prefix}value_at_risk"] == pytest.approx(-quantile, rel=0.01)
            shortfall = -sample[sample < quantile].mean()
            assert last[f"{prefix}expected_shortfall"] == pytest.approx(shortfall, rel=0.01)
    assert ahead.total_covariance().to_numpy() == pytest.approx(np.cov(paths.sum(axis=1)), rel=0.03)
    # One asset follows the other, so their sums go together more closely than their steps.
    assert ahead.total_correlation().iloc[0, 1] > ahead.correlation.iloc[0, 1] + 0.05
