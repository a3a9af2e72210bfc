"""The fit of the joint law."""

import numpy as np
import pytest

from ssfilters.portfolio.dependence import estimate
from ssfilters.portfolio.dependence.model import Memory


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(estimate, "_MANY", 3)
    rng = np.random.default_rng(0)
    scores = 0.8 * rng.normal(size=(300, 4)) + 0.6 * rng.normal(size=(300, 1))
    one, two = (estimate.fit_dependence(scores, 0 * scores, threads)[1] for threads in (1, 2))
    assert one.converged
    assert one.params == two.params
    np.testing.assert_array_equal(one.covariance, two.covariance)


def test_a_start_from_a_sample_of_the_assets_reaches_the_same_maximum(monkeypatch):
    rng = np.random.default_rng(1)
    scores = 0.8 * rng.normal(size=(300, 12)) + 0.6 * rng.normal(size=(300, 1))
    direct = estimate.fit_dependence(scores, 0 * scores)[1]
    monkeypatch.setattr(estimate, "_MANY", 3)
    monkeypatch.setattr(estimate, "_GAIN", 0.02 / 16)  # the same gain at twelve assets
    sampled = estimate.fit_dependence(scores, 0 * scores)[1]
    assert sampled.params != direct.params
    assert abs(sampled.loglik - direct.loglik) < 0.1


@pytest.mark.filterwarnings("error")
def test_that_sample_may_hold_an_asset_that_ended_long_ago(monkeypatch):
    monkeypatch.setattr(estimate, "_MANY", 3)
    rng = np.random.default_rng(2)
    scores = 0.8 * rng.normal(size=(1500, 12)) + 0.6 * rng.normal(size=(1500, 1))
    scores[250:, 0] = np.nan
    found = estimate.fit_dependence(scores, np.zeros_like(scores))[1]
    assert found.converged
    assert np.isfinite(found.loglik)


@pytest.mark.parametrize("seed", range(4))
def test_variances_that_correct_overreacting_margins_do_not_run_away(seed):
    """The scores' log variance is near 0 throughout, so the model's must be on later rows too."""
    rng, level = np.random.default_rng(seed), np.zeros(3)
    scores = 0.8 * rng.normal(size=(4500, 3)) + 0.6 * rng.normal(size=(4500, 1))
    for row in scores:
        row *= np.exp(-level)
        level = 0.96 * level + 0.015 * (row**2 - 1)
    law, found = estimate.fit_dependence(scores[:1500], 0 * scores[:1500])
    assert found.converged
    assert np.abs(law.advance(Memory.empty(3), scores, 0 * scores)[0][:, 1:]).max() < 0.6
