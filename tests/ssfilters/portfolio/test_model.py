"""What holds of the portfolio model, whatever the table."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ssfilters import Model, Result, fit_volatility, load_model
from ssfilters.portfolio import fit_portfolio

WEIGHTS = {"USD": 0.8, "AUD": 0.5, "NOK": -0.3}
SAMPLES = Path(__file__).parents[2] / "samples"


def test_the_fit_is_of_its_model_and_of_the_assets_own(fit, returns):
    assert isinstance(fit.model, Model)
    assert isinstance(result := fit.filter(), Result)
    assert fit.converged
    assert result.loglik == pytest.approx(fit.loglik, abs=1e-6)
    own = fit_volatility(returns["AUD"])
    assert fit.model.margins["AUD"].params == own.model.params
    assert fit.margins["AUD"].std_errors == own.std_errors
    assert all(0 < error < 20 for error in fit.std_errors.values())
    assert "of AUD and NOK" in " ".join(fit.summary().split())
    smoothed = fit.smooth().volatility["AUD"]
    assert smoothed.to_numpy() == pytest.approx(own.smooth().volatility.to_numpy())


def test_every_figure_is_blind_to_later_rows(fit, returns):
    model, early, changed = fit.model, returns.iloc[:120], returns.iloc[:160].copy()
    changed.iloc[120:] *= -3
    first, second = model.filter(early), model.filter(changed)
    assert second.to_frame()[:120].to_numpy() == pytest.approx(
        first.to_frame().to_numpy(), abs=1e-5
    )
    rows = [model.risk(one, weights=WEIGHTS, first=110) for one in (early, changed)]
    assert rows[1][:10].to_numpy() == pytest.approx(rows[0].to_numpy(), abs=1e-4)
    ahead = model.forecast(early, 3, weights=WEIGHTS, paths=30_000)
    assert second.covariance_at(120).to_numpy() == pytest.approx(ahead.covariance.to_numpy(), 1e-4)
    assert rows[1]["value_at_risk"].iloc[10] == pytest.approx(ahead.value_at_risk[1], rel=0.01)
    totals = model.totals(changed, 3, origins=[120], weights=WEIGHTS, paths=30_000).iloc[0]
    assert totals["value_at_risk"] == pytest.approx(ahead.total_value_at_risk[3], rel=0.02)
    assert totals["return"] == pytest.approx((changed[120:123] @ pd.Series(WEIGHTS)).sum())


def test_reordering_and_rescaling_change_nothing_else(fit, returns):
    units = pd.Series({"NOK": 0.01, "USD": 250.0, "AUD": 1.0})
    other = fit_portfolio(returns[units.index] * units)
    assert other.params == pytest.approx(fit.params, rel=1e-3, abs=1e-5)
    assert other.loglik == pytest.approx(fit.loglik - len(returns) * np.log(units).sum(), abs=1e-3)
    ours = fit.forecast(3, weights=WEIGHTS, paths=2000)
    theirs = other.forecast(
        3, weights=(pd.Series(WEIGHTS) / units)[units.index].tolist(), paths=2000
    )
    assert theirs.to_frame().to_numpy() == pytest.approx(ours.to_frame().to_numpy(), rel=1e-4)
    assert list(theirs.covariance) == list(units.index)
    pd.testing.assert_frame_equal(
        theirs.correlation, ours.correlation.loc[units.index, units.index], atol=1e-4
    )
    pd.testing.assert_frame_equal(
        theirs.contributions, ours.contributions.loc[units.index], atol=1e-4
    )


def test_contributions_add_up_and_marginal_risks_are_slopes(fit):
    ahead = fit.forecast(weights=WEIGHTS, risk=[0.01, 0.05])
    for one in (ahead, *ahead.other_risks):
        for name, total in one.contributions.sum().items():
            assert total == pytest.approx(getattr(one, name)[1], rel=1e-10)
    more, less = (fit.forecast(weights=WEIGHTS | {"NOK": -0.3 + step}) for step in (0.05, -0.05))
    for name, slope in ahead.marginal_risk.loc["NOK"].items():
        difference = (getattr(more, name)[1] - getattr(less, name)[1]) / 0.1
        assert slope == pytest.approx(difference, abs=0.02)
    short = fit.forecast(weights={name: -one for name, one in WEIGHTS.items()}, short=True)
    assert short.value_at_risk[1] == ahead.value_at_risk[1]


def test_the_monte_carlo_error_is_honest_and_the_digits_repeat(fit, returns):
    runs = [fit.model.forecast(returns[-30:], 2, paths=1024, rng=seed) for seed in [0, *range(8)]]
    assert runs[0].to_frame().equals(runs[1].to_frame())
    assert list(runs[0].to_frame()) == list(fit.margins["AUD"].forecast().to_frame())
    scatter = np.std([one.total_value_at_risk[2] for one in runs[1:]], ddof=1)
    assert 0.4 < scatter / np.mean([one.total_value_at_risk_error[2] for one in runs]) < 2


def test_scenarios_have_the_forecasts_covariance(fit, returns):
    paths = fit.model.simulate_ahead(returns, 2, 60_000, rng=0)
    assert paths.shape == (120_000, 3)
    assert paths.loc[1].cov().to_numpy() == pytest.approx(
        fit.forecast().covariance.values, abs=0.003
    )


def test_covariances_through_time_are_tables(fit, returns):
    result = fit.model.filter(returns[:30])
    matrix = result.covariance.loc[returns.index[20]]
    pd.testing.assert_frame_equal(matrix, result.covariance_at(returns.index[20]))
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert result.correlation.loc[returns.index[20]].loc["USD", "USD"] == pytest.approx(1)


def test_it_is_calibrated_on_its_own_simulation(pair):
    y = pair.simulate(500, rng=1).y
    figures = pair.risk(y, 0.05, weights=[1, -0.5])
    assert stats.kstest(figures["pit"], "uniform").pvalue > 0.01
    assert np.std(stats.norm.ppf(figures["pit"])) == pytest.approx(1, abs=0.08)  # 2.5 errors
    assert (
        pair.filter(y).loglik > pair.with_params({"df": 100, "market_skew": 0.2}).filter(y).loglik
    )


@pytest.mark.filterwarnings("ignore::ssfilters.errors.DataWarning")
def test_online_is_the_filter(fit, returns):
    table = returns[:24].copy()
    table.iloc[:2, 0] = table.iloc[5:7, 1] = table.iloc[10] = np.nan
    table.iloc[12:19, 2] = 0.0
    online = fit.model.online()
    steps = [online.update(row).loglik for _, row in table.iterrows()]
    assert steps == pytest.approx(fit.model.filter(table).loglik_steps.tolist(), abs=1e-5)
    with pytest.raises(ValueError, match="lack NOK"):
        online.update({"USD": 0.1, "AUD": 0.2})
    ahead, time = fit.model.forecast(table, weights=WEIGHTS), returns.index[24]
    assert online.covariance(time=time).values == pytest.approx(ahead.covariance.values, rel=1e-4)
    found = online.risk(weights=WEIGHTS, time=time)["value_at_risk"]
    assert found == pytest.approx(ahead.value_at_risk[1], rel=1e-4)


def test_a_saved_model_keeps_every_digit(fit, returns, tmp_path):
    fit.model.save(path := tmp_path / "m.json")
    for model in (load_model(path), pickle.loads(pickle.dumps(fit.model))):
        assert model.params == fit.model.params
        assert model.filter(returns[:50]).loglik == fit.model.filter(returns[:50]).loglik
    record = json.loads(path.read_text())
    for change, cause in [
        ({"long_run": [[1.0]]}, "not those of 3"),
        ({"cash": {"X": 0}}, "assets"),
        ({"moving_average": "no"}, "true or false"),
    ]:
        path.write_text(json.dumps(record | {"model": record["model"] | change}))
        with pytest.raises(ValueError, match=f"damaged.*{cause}"):
            load_model(path)


@pytest.mark.parametrize("version", [1, 2])
def test_each_stored_format_still_opens(returns, version):
    """A sample has a lag and cash, and remembers what it gave when it was written."""
    path = SAMPLES / f"portfolio-model-{version}.json"
    model, about = load_model(path), json.loads(path.read_text())["about"]
    table = returns[["AUD", "NOK"]][:100].assign(deposit=0.01)
    assert model.filter(table).loglik == pytest.approx(about["loglik"], abs=1e-4)
    assert model.forecast(table).value_at_risk[1] == pytest.approx(about["value_at_risk"], rel=3e-3)


def test_a_stored_margin_with_ranges_keeps_its_numbers(returns):
    """The total depends on the regression that future ranges follow."""
    path, table = SAMPLES / "portfolio-model-2-ranges.json", returns[["AUD", "NOK"]][:100]
    model, about = load_model(path), json.loads(path.read_text())["about"]
    ranges = pd.DataFrame({"AUD": about["high_low"]}, table.index)
    assert model.margins["AUD"].scale.range_law.coefficients
    assert model.filter(table, high_low=ranges).loglik == pytest.approx(about["loglik"], abs=1e-4)
    ahead = model.forecast(table, 20, high_low=ranges, paths=8192)
    assert ahead.total_value_at_risk[20] == pytest.approx(about["total_value_at_risk"], rel=0.02)
