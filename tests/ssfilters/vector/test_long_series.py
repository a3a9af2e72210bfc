"""Errors that only many rows show: in a steady season, and in the estimates of the tails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

from ssfilters.vector import Structural, VectorLinear, fit_structural, fitting, inference
from ssfilters.vector.gaussian_sum.system import Effort
from ssfilters.vector.structural.components import Composition, as_seasons
from ssfilters.vector.structural.regressors import Regressors

STEADY = {"noise_scale": 1, "noise_df": 3, "level_scale": 0.2, "level_df": 3, "season_scale": 0.002}


def local_level(n, seed=0, scale=0.2):
    rng = np.random.default_rng(seed)
    return np.cumsum(scale * rng.standard_t(3, n)) + rng.standard_t(3, n)


def seasonal_model(period):
    return Structural(Composition(False, as_seasons(period), Regressors.of(None, None), 1), STEADY)


def gibbs_moments(y, period, draws):
    """The smoothed means and deviations of the level and the season, under `STEADY`."""
    n, rng = len(y), np.random.default_rng(0)
    level, season = (sparse.eye(2 * n, format="csr")[k::2] for k in (0, 1))
    sums = sum(season[k : n - period + 1 + k] for k in range(period))
    noises = sparse.vstack([level + season, level[1:] - level[:-1], sums]).tocsr()
    scales = np.repeat([1, 0.2, 0.002], [n, n - 1, n - period + 1])
    targets, weights = np.append(y, np.zeros(len(scales) - n)), scales**-2.0
    means, squares, heavy = [], [], slice(2 * n - 1)
    for _ in range(draws):
        precision = noises.T @ sparse.diags(weights) @ noises
        bands = [np.append(precision.diagonal(k), np.zeros(k)) for k in range(2 * period)]
        sides = np.column_stack([weights * targets, weights**0.5 * rng.normal(size=len(scales))])
        mean, error = linalg.solveh_banded(bands, noises.T @ sides, lower=True).T
        sizes = (noises @ (mean + error) - targets) / scales
        weights[heavy] = rng.gamma(2, 2 / (3 + sizes[heavy] ** 2)) / scales[heavy] ** 2
        means.append(mean)
        squares.append(error**2)
    means, squares = np.array(means[50:]), np.array(squares[50:])
    return means.mean(0).reshape(n, 2), np.sqrt(means.var(0) + squares.mean(0)).reshape(n, 2)


def test_a_steady_season_matches_a_gibbs_sampler():
    y = local_level(500) + np.resize([3.0, -1, 0, -4, 1, 1], 500)
    mean, deviation = gibbs_moments(y, 6, 1200)
    result = seasonal_model(6).smooth(y, check=False)
    errors = np.abs(result.mean[:, :2] - mean) / deviation
    assert errors[:, 1].max() < 0.2
    assert errors[:, 0].max() < 0.5
    assert_allclose(result.std[:, 1], deviation[:, 1], rtol=0.25)
    assert np.median(result.std[:, 0] / deviation[:, 0]) == pytest.approx(1, abs=0.03)
    assert_allclose(result.std[:12, 0], deviation[:12, 0], rtol=1 / 3)
    assert np.linalg.eigvalsh(result.cov[12:]).min() > -1e-3


@pytest.mark.filterwarnings("ignore:The answer has not settled")
def test_unsettled_rows_are_refined_as_a_whole_pass_would(monkeypatch):
    y = local_level(400, seed=1) + np.resize([3.0, -1, 0, -4, 1, 1], 400)
    y[3] += 12
    monkeypatch.setattr(inference, "_moves", lambda *_: np.eye(400)[:, [3]])  # one row unsettled
    efforts, smoother = [], inference.run_smoother
    monkeypatch.setattr(inference, "run_smoother", lambda *a: efforts.append(a[1]) or smoother(*a))
    local = seasonal_model(6).smooth(y)
    assert efforts[2].by_row[3] > efforts[1].components > np.median(efforts[2].by_row)
    monkeypatch.setattr(inference, "_NEAR_ROWS", 400)
    whole = seasonal_model(6).smooth(y)
    assert efforts[5].by_row is None
    assert (np.abs(local.mean - whole.mean) / whole.std).max() < 0.1


def grid_loglik(y, noise_scale, noise_df, level_scale, level_df):
    step = level_scale / 3
    levels = np.arange(np.quantile(y, 0.01) - 3, np.quantile(y, 0.99) + 3, step)
    moves = stats.t.pdf(levels[:, None] - levels, level_df, 0, level_scale) * step
    mass, total = np.full(len(levels), step), -np.log(2 * np.pi) / 2
    for density in stats.t.pdf(y[:, None] - levels, noise_df, 0, noise_scale):
        total += np.log((mass := mass * density).sum())
        mass = moves @ mass / mass.sum()
    return total


def test_the_smallest_mixture_does_not_favour_heavy_tails():
    y, model = (
        local_level(1500, scale=0.1),
        VectorLinear(1, 1, [stats.t(1.1, 0, 0.06)], [stats.t(3)]),
    )
    problem = model._problem(y, None)
    objective = fitting._Objective(problem, model._laws, Effort.of(4, problem.system), None)
    below, above = (grid_loglik(y, 1, 3, 0.06, df) for df in (1.099, 1.101))
    value, slope = objective({"state_df_0": 1.1})
    assert value == pytest.approx(below, abs=0.001 * len(y))
    assert slope[0] == pytest.approx((above - below) / 0.002, rel=0.1)


@pytest.mark.slow
def test_a_long_fit_is_at_the_peak_of_a_grid_and_has_its_curvature():
    y = local_level(3000, seed=3, scale=0.25)
    fit = fit_structural(y)
    centre, axes = np.array(list(fit.params.values())), 0.3 * np.linalg.cholesky(fit.covariance).T
    top = grid_loglik(y, *centre)
    ahead, behind = (np.array([grid_loglik(y, *(centre + s * a)) for a in axes]) for s in (1, -1))
    assert np.abs(ahead - behind).max() / 0.6 < 0.5  # in standard errors
    assert_allclose(((2 * top - ahead - behind) / 0.09) ** -0.5, 1, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("opening", [0.01, 30, np.nan])
def test_first_rows_unlike_the_rest_do_not_mislead_the_search(opening, monkeypatch):
    y = local_level(720, seed=2)
    y[:120] = y[120] + opening * np.random.default_rng(0).normal(size=120)
    plain = fit_structural(y)
    monkeypatch.setattr(fitting, "_LEAST_PILOT", 120)
    assert fit_structural(y).loglik > plain.loglik - 1
