"""The two forms of the lagged mean, on scores whose form is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ssfilters.portfolio.dependence import long_run
from ssfilters.portfolio.dependence.estimate import fit_dependence

THETA = np.outer([0, 0, 1.0], [0.4, 0.3, -0.5])
ROOT = np.linalg.cholesky([[1, 0.7, 0.5], [0.7, 1, 0.5], [0.5, 0.5, 0.7]])


def moving_average(rows):
    surprises = np.random.default_rng(0).normal(size=(rows + 1, 3)) @ ROOT.T
    return surprises[1:] + surprises[:-1] @ THETA.T


def test_a_moving_average_is_recovered():
    x = moving_average(200_000)
    leaders, followers = long_run.as_moving_average(x, *long_run.lead_and_lag(x))
    assert followers @ leaders.T == pytest.approx(THETA, abs=0.02)


def test_a_lag_that_no_moving_average_has_is_weakened():
    """Its autocorrelation is at most a half: theta / (1 + theta^2)."""
    x = np.random.default_rng(0).normal(size=(5000, 2))
    leaders, followers = long_run.as_moving_average(x, np.eye(2, 1), 0.8 * np.eye(2, 1))
    assert 0.8 < (followers @ leaders.T)[0, 0] < 0.9


def test_a_lag_that_fades_slowly_stays_an_autoregression():
    x = np.random.default_rng(0).normal(size=(1500, 3)) @ ROOT.T
    x[:, 2] = lfilter([0.8], [1, -0.6], x[:, 2])
    law = fit_dependence(x / x.std(axis=0), 0 * x)[0]
    assert law.leaders.size
    assert not law.moving_average


def test_a_missing_surprise_is_expected_from_the_others():
    x = moving_average(1500)
    law = fit_dependence(x / x.std(axis=0), 0 * x)[0]
    assert law.moving_average
    matrix, seen = law.long_run * np.outer(law.spread, law.spread), np.array([1.0, -0.4])
    last = law.lagged_means(np.array([[*seen, np.nan]]), np.zeros(3))[1]
    assert last == pytest.approx([*seen, matrix[2, :2] @ np.linalg.solve(matrix[:2, :2], seen)])
