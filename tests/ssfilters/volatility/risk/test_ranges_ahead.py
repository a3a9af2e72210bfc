"""Ranges on paths: they return to the sample's level, and take the volatility with them."""

import numpy as np
import pytest

from ssfilters import fit_volatility
from ssfilters.volatility.parts.range_law import RangeLaw


def test_a_year_ahead_the_volatility_is_the_true_stationary_one(ranged_fit, bars):
    paths = ranged_fit.model.simulate_ahead(ranged_fit.rows, 250, 2000, rng=0)
    variance = 0.11**2 / (1 - 0.97**2)  # of the log volatility that `bars` was drawn with
    assert paths.volatility[-1].mean() == pytest.approx(np.exp(variance / 2), rel=0.12)
    logs, seen = np.log(paths.high_low[-1]), np.log(bars["high_low"])
    assert logs.mean() == pytest.approx(seen.mean(), abs=0.05)
    assert logs.std() == pytest.approx(seen.std(), rel=0.1)


@pytest.mark.parametrize(("measure", "power"), [("high_low", 1), ("realized", 2)])
def test_the_hidden_volatility_counts_once_and_not_again_through_the_ranges(bars, measure, power):
    fit = fit_volatility(bars["y"], **{measure: bars["high_low"] ** power})
    usual, raised = (
        model.simulate_ahead(fit.rows, 250, 300, rng=0).volatility[-1].mean()
        for model in (fit.model, fit.model.with_params({"psi": 1.3 * fit.params["psi"]}))
    )
    assert raised / usual == pytest.approx(1.3, rel=0.03)


def test_the_law_is_recovered_in_any_units_and_never_has_a_unit_root():
    rng = np.random.default_rng(0)
    features, noise = rng.normal(size=(5000, 2)) * [1, 1e9], rng.normal(size=5000)
    prior, own = (np.zeros(2), np.array([0.2, 2e-10])), np.array([1.0, 0.0])
    for persistence, kept in ((0.6, 0.6), (1.1, 0.97)):
        level = np.exp(features @ [persistence, 3e-10])
        ranges = level * RangeLaw(0.2, 0.7, 0.3).draw(noise, rng)
        law = RangeLaw.fit(ranges, noise, features, prior, own)
        assert law.coefficients == pytest.approx((kept, 3e-10), rel=0.06, abs=0)
        assert (law.intercept, law.slope) == pytest.approx((0.2, 0.7), abs=0.03)
