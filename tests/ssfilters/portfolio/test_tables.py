"""Ragged tables, lags, many assets and bad input."""

import numpy as np
import pandas as pd
import pytest

from ssfilters import DataWarning, fit_volatility
from ssfilters._core.notes import codes
from ssfilters.portfolio import fit_portfolio
from ssfilters.portfolio.dependence import long_run
from ssfilters.portfolio.dependence.estimate import fit_dependence
from ssfilters.portfolio.margins.cash import is_cash
from ssfilters.portfolio.margins.gaps import find_gaps, gap_powers

pytestmark = pytest.mark.filterwarnings("ignore::ssfilters.errors.DataWarning")


def correlated(rows, size, rho, seed=0):
    draws = np.random.default_rng(seed).standard_normal((rows, size + 1))
    return np.sqrt(rho) * draws[:, :1] + np.sqrt(1 - rho) * draws[:, 1:]


def test_no_row_is_dropped_and_cash_has_no_risk(returns):
    table = returns.assign(deposit=0.01)
    table.iloc[:150, 0] = table.iloc[-20:, 1] = table.iloc[200] = np.nan
    fit = fit_portfolio(table)
    steps = fit.filter().loglik_steps
    assert fit.n == np.count_nonzero(steps) == len(table) - 1
    ahead = fit.forecast(2, weights=[0.2, 0.2, 0.2, 0.4], paths=1000)
    assert "AUD (20)" in next(one for one in ahead.notes if one.code == "out-of-date")
    assert ahead.contributions.loc["deposit"].tolist() == pytest.approx([0, -0.004, -0.004])
    assert ahead.contributions.sum()["value_at_risk"] == pytest.approx(ahead.value_at_risk[1])
    assert not ahead.covariance["deposit"].any()
    idle = fit.forecast(2, weights=[0, 0, 0, 1], paths=1000)
    assert idle.total_value_at_risk.tolist() == pytest.approx([-0.01, -0.02])
    with pytest.warns(DataWarning, match="deposit earned a steady rate"):
        fit.model.filter(table.assign(deposit=returns["USD"])[:20])


def test_one_asset_has_the_risk_of_its_own_model(returns):
    whole, own = fit_portfolio(returns[["USD"]]), fit_volatility(returns["USD"])
    assert whole.loglik == pytest.approx(own.loglik, abs=0.01)
    np.testing.assert_allclose(whole.value_at_risk(weights="equal"), own.value_at_risk(), rtol=2e-3)
    assert "market_df" not in whole.summary()


def test_bills_and_money_funds_are_cash_and_leave_the_rest_alone(fit, returns):
    days = (returns.index - returns.index[0]).days.to_numpy()
    fund = pd.Series(100 * 1.0001**days, returns.index).round(2)
    bill = np.repeat([0.02, 0.0, -0.002, 0.015], 100)
    found = fit_portfolio(returns.assign(bill=bill, fund=100 * fund.pct_change()))
    assert found.model.cash == pytest.approx({"bill": 0.015, "fund": 0.01}, rel=0.1)
    ahead, plain = found.forecast(weights=[1, 1, 1, 1, 0]), fit.forecast(weights=[1, 1, 1])
    assert ahead.value_at_risk[1] == pytest.approx(plain.value_at_risk[1] - 0.015)
    assert codes([*found.notes, *ahead.notes]) - codes(fit.notes) == {"cash"}
    monthly = returns["USD"].to_numpy()[:20]
    assert not is_cash(np.repeat(monthly, 20))  # interpolated
    assert not is_cash(np.kron(monthly, np.eye(20)[0]))  # stale
    with pytest.raises(ValueError, match="USD look like prices"):
        fit_portfolio(returns.assign(USD=100 + returns["USD"].cumsum()))


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_a_return_that_spans_a_gap_is_not_one_steps(fit, returns, filler):
    table = returns.copy()
    table.iloc[-37:-1, 1], table.iloc[-1, 1] = filler, -3.0  # about one sigma of 37 days
    spanning, own = fit.model.forecast(table), fit.model.margins["AUD"]
    later = pd.concat([table, returns[-1:].shift(1, "B")])
    found = fit.model.filter(later).volatility["AUD"].iloc[-1]
    alone = table["AUD"].copy()
    alone.iloc[-33:-1] = np.nan  # the first four zeros of a run could be chance
    sudden = own.forecast(alone).volatility[1]
    alone.iloc[-1] /= np.sqrt(37)
    assert found == pytest.approx(own.forecast(alone).volatility[1], rel=1e-5)
    assert found < 0.8 * sudden
    assert ("stale-returns" if filler == 0 else "spanning-returns") in codes(spanning.notes)
    assert np.isnan(fit.model.pit(table, first=399).iloc[0])
    assert np.isfinite(fit.model.pit(table, weights=[1, 0, 1], first=399).iloc[0])


def test_the_data_say_whether_returns_span_their_gaps():
    prices = pd.DataFrame(correlated(3000, 2, 0.5).cumsum(axis=0))
    prices = prices.mask(np.random.default_rng(1).random(prices.shape) < 0.1)
    joined = pd.concat([one.dropna().diff() for _, one in prices.items()], axis=1, sort=True)
    assert gap_powers(find_gaps(joined.to_numpy())).tolist() == [0.5, 0.5]
    assert gap_powers(find_gaps(prices.diff().to_numpy())).tolist() == [0, 0]


def test_a_late_starter_gets_its_correlation():
    x = correlated(2000, 4, 0.9)
    x[:1700, 0] = x[1900:, 1] = np.nan
    matrix = long_run.correlation(long_run.long_run_matrices(x)[0])
    assert matrix[np.triu_indices(4, 1)] == pytest.approx(0.9, abs=0.02)


def test_more_assets_than_rows_give_a_well_conditioned_matrix():
    matrix = long_run.long_run_matrices(correlated(50, 80, 0.3))[0]
    values = np.linalg.eigvalsh(matrix)
    assert values[0] > 0.4  # all but the largest are 0.7
    assert values[-1] == pytest.approx(0.7 + 80 * 0.3, rel=0.4)


def test_markets_that_close_apart_are_found_and_no_others():
    halves = correlated(3002, 3, 0.8)
    together, apart = halves[:-2:2] + halves[1:-1:2], halves[:-2:2] + halves[1:-1:2]
    apart[:, 0] = (halves[1:-1:2] + halves[2::2])[:, 0]  # it closes half a day later
    assert not long_run.lead_and_lag(together / np.sqrt(2))[0].size
    law, peak = fit_dependence(apart / np.sqrt(2), 0 * apart)
    assert peak.converged
    surprises = apart / np.sqrt(2) - law.lagged_means(apart / np.sqrt(2), np.zeros(3))[0]
    assert law.moving_average
    lagged = law.followers @ law.leaders.T @ np.cov(surprises.T)
    assert lagged[1:, 0] == pytest.approx(0.4, abs=0.08)


def test_ranges_and_other_kinds_of_table(returns):
    polars = pytest.importorskip("polars")
    table = returns.iloc[:150, :2]
    ranges = table[["USD"]].abs() + 0.3 * np.random.default_rng(0).uniform(0.5, 1.5, (150, 1))
    model = fit_portfolio(table, high_low=ranges).model
    assert [bool(model.margins[name].scale.range_law) for name in table] == [True, False]
    expected = model.filter(table, high_low=ranges).loglik
    foreign = polars.from_pandas(table.reset_index())
    assert model.filter(foreign, high_low=ranges).loglik == expected
    assert model.filter(dict(table.items()), high_low=dict(ranges.items())).loglik == expected
    assert model.filter(table.to_numpy(), high_low={"USD": ranges.values[:, 0]}).loglik == expected
    assert list(model.simulate(3, rng=0).high_low) == ["USD"]
    assert model.forecast(table, 2, high_low=ranges, paths=500).total_value_at_risk[2] > 0
    with pytest.raises(ValueError, match=r"USD: .*needs high_low"):
        model.filter(table)


def apart_in_time(y):
    return pd.concat([y["USD"][:200], y["AUD"][200:]], axis=1, sort=True)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda y: y.assign(twin=2 * y["AUD"]), "AUD, twin are duplicates"),
        (lambda y: y.assign(cross=y["AUD"] - y["NOK"]), "AUD, NOK, cross are collinear"),
        (lambda y: y.set_axis(["A", "A", "B"], axis=1), "more than one column named A"),
        (apart_in_time, "AUD and USD have no dates in common"),
        (lambda y: y.assign(new=y["USD"][-9:] ** 2), r"cannot fit new \(too few"),
        (lambda y: y.assign(weekly=y["USD"].rolling(5).sum()[::5]), "weekly follows a gap"),
        (lambda y: y.assign(name="x"), "name: the returns must be numbers"),
        (lambda y: y.assign(bad=np.inf), "bad: .* infinite"),
        (lambda y: y[::-1], "oldest first"),
        (lambda y: pd.concat([y, y[-1:]]), "two rows for 2025-12-31"),
        (lambda y: y * 0, "every asset's return is constant"),
        (lambda y: y[:0], "empty"),
        (lambda y: y.to_numpy()[:, 0], "a column for each asset"),
    ],
)
def test_a_table_that_cannot_be_fitted_is_refused_by_its_cause(returns, spoil, cause):
    with pytest.raises(ValueError, match=cause):
        fit_portfolio(spoil(returns))


def test_an_asset_whose_fit_fails_is_named(returns):
    ranges = returns[["AUD"]].abs().shift(-1)[:100]
    with pytest.raises(ValueError, match=r"cannot fit AUD \(high_low is not aligned"):
        fit_portfolio(returns.iloc[:100, :2], high_low=ranges)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ({"USD": 1, "AUD": 0, "NOK": 0, "SEK": 1}, "name SEK, which is not"),
        ({"USD": 1, "AUD": 0}, "miss NOK"),
        (pd.Series([1, 0, 0, 1], ["USD", "AUD", "NOK", "USD"]), "USD more than once"),
        ([0.5, 0.5], "3 assets"),
        ([0.5, np.nan, 0.5], "weight of AUD"),
        ([0, 0, 0], "every weight is zero"),
    ],
)
def test_bad_weights_are_refused_by_their_cause(fit, weights, cause):
    with pytest.raises(ValueError, match=cause):
        fit.forecast(weights=weights)


def test_a_model_takes_only_its_own_assets(fit, returns):
    with pytest.raises(ValueError, match="lack NOK"):
        fit.model.filter(returns.iloc[:, :2])
    with pytest.raises(ValueError, match="not fitted to SEK"):
        fit.model.filter(returns.assign(SEK=0.1))
    with pytest.raises(ValueError, match="SEK is not among"):
        fit.stress({"SEK": -5})
    with pytest.raises(ValueError, match="too much memory"):
        fit.forecast(100, paths=2**22)
