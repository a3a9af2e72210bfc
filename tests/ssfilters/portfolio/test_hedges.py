"""Hedges and optimized weights, against the truth behind simulated returns, and their notes."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from ssfilters._core.notes import codes
from ssfilters.errors import DataWarning
from ssfilters.portfolio import fit_portfolio
from ssfilters.portfolio.basket import BasketRun
from ssfilters.portfolio.dependence.estimate import fit_dependence
from ssfilters.portfolio.risk.hindsight import Hindsight
from ssfilters.portfolio.risk.moments import moments
from ssfilters.portfolio.risk.step import StepLaw
from ssfilters.portfolio.scores import KNOTS
from ssfilters.portfolio.table import as_table
from ssfilters.volatility.parts.drift import Drift
from ssfilters.volatility.terms import Past

HEDGE, LONG = np.array([0.5, 0.5, -1]), np.array([0.25, 0.25, 0.5])
SAME_ROW = 0.98 * np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]]) + 0.25 * np.eye(3)
ROW_BEFORE = np.outer([0, 0, 0.49], [1, 1, 0])


@pytest.fixture(scope="module")
def apart():
    """Normal returns. C closes early, so its row holds the end of the others' row before."""
    rng = np.random.default_rng(2)
    early, late = 0.7 * rng.normal(size=(2, 3001))
    common = np.column_stack([*[early[1:] + late[1:]] * 2, early[1:] + late[:-1]])
    y = pd.DataFrame(common + 0.5 * rng.normal(size=(3000, 3)), columns=list("ABC"))
    fit = fit_portfolio(y[:1500])
    assert fit.converged
    return y, fit.model


def true_value_at_risk(y, weights, steps, known=40):
    """At 1%, by conditioning the joint normal law of the last rows and those ahead."""
    count, cut = known + steps, 3 * known
    lags = np.kron(np.eye(count, k=-1), ROW_BEFORE)
    joint = np.kron(np.eye(count), SAME_ROW) + lags + lags.T
    total = np.append(np.zeros(cut), np.tile(weights, steps))
    slopes = np.linalg.solve(joint[:cut, :cut], shared := (joint @ total)[:cut])
    spread = np.sqrt(total @ joint @ total - slopes @ shared)
    return 2.3263 * spread - slopes @ y[-known:].to_numpy().ravel()


@pytest.mark.parametrize("weights", [HEDGE, LONG])
def test_totals_across_closing_hours_are_the_true_ones(apart, weights):
    (y, model), ends = apart, range(1500, 2900, 200)
    found = model.totals(y, 10, origins=ends, weights=weights)["value_at_risk"]
    ratios = found / [true_value_at_risk(y[:end], weights, 10) for end in ends]
    assert ratios.mean() == pytest.approx(1, abs=0.08)
    assert ratios.to_numpy() == pytest.approx(1, abs=0.15)
    assert codes(model.forecast(y, 10, weights=weights, paths=4096).notes) == {"asynchronous"}


def test_totals_that_the_past_belies_are_noted(apart):
    y, model = apart
    weak = replace(model.dependence, followers=model.dependence.followers / 3)
    with pytest.warns(DataWarning, match="totals of these weights may be too high") as caught:
        ahead = replace(model, dependence=weak).forecast(y, 10, weights=HEDGE, paths=8192)
    assert "totals-unlike-past" in codes(ahead.notes)
    claimed, shown = map(float, re.findall(r"(\d\.\d+) times", str(caught[0].message)))
    steps, first = 10 * HEDGE @ SAME_ROW @ HEDGE, HEDGE @ ROW_BEFORE @ HEDGE
    assert shown == pytest.approx(np.sqrt(1 + 18 * first / steps), rel=0.1)
    assert claimed > 1.2 * shown


@pytest.mark.parametrize("weights", [LONG, np.array([0.0, 0.0, 1.0])])
def test_an_assets_own_autocorrelation_counts_in_the_pasts_totals(apart, weights):
    """C is smoothed, so its own mean carries each move on, beside the lag between assets."""
    y = apart[0][:1500].assign(C=lambda table: lfilter([1], [1, -0.5], table["C"]))
    model = fit_portfolio(y).model
    assert model.margins["C"].params["autocorrelation"] > 0.4
    assert codes(model.forecast(y, 10, weights=weights, paths=4096).notes) == {"asynchronous"}


@pytest.mark.parametrize("steps", [2, 10])
def test_the_pasts_totals_are_those_of_a_known_autoregression(steps):
    y = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=1500))
    model = fit_portfolio(table := pd.DataFrame({"A": y})).model
    rows = as_table(table)
    run = BasketRun(model, rows, starts={1500: rows.rows["A"][:1]})
    (note,) = Hindsight.of(run, np.ones(1)).total_notes(steps, 9.0)
    effects = np.tril(0.5 ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    truth = np.sqrt(np.sum(effects.sum(axis=0) ** 2) / np.sum(effects**2))
    assert float(re.findall(r"(\d\.\d+) times", note)[1]) == pytest.approx(truth, rel=0.06)


def test_a_means_responses_are_those_of_its_features():
    drift, y = Drift(("autocorrelation", "slow_mean"), (0.3, 0.4), 1.0, 1.0), [0.0] * 200 + [0.5]
    for _ in range(5):
        previous = np.array(y)[:, None]
        last, slow = drift.features(previous, np.full_like(previous, np.nan), Past())
        y.append(0.3 * last[-1, 0] + 0.4 * slow[-1, 0])
    assert drift.responses((0.3, 0.4), 6) == pytest.approx(np.array(y[200:]) / 0.5)


def test_risk_far_below_the_pasts_is_noted_with_both_figures(apart):
    y, model = apart
    matrix = np.array([[1, 0.97, 0.4], [0.97, 1, 0.4], [0.4, 0.4, 1]])  # A and B have 0.8
    wrong = replace(model, dependence=replace(model.dependence, long_run=matrix))
    wrong = wrong.with_params({"fast_weight": 0.01, "slow_weight": 0.01, "residual_reaction": 0})
    with pytest.warns(DataWarning, match="risk may be understated") as caught:
        ahead = wrong.forecast(y, weights=[1, -1, 0])
    assert "risk-understated" in codes(ahead.notes)
    claimed, shown, _ = map(float, re.findall(r"\d\.\d+", str(caught[0].message)))
    assert claimed == pytest.approx(ahead.volatility[1], rel=0.01)
    assert shown == pytest.approx((y["A"] - y["B"])[-250:].std(), rel=0.02)


@pytest.mark.parametrize("weights", [[1, 1, 1], [1, 0, 0], [0, 1, -1]])
def test_a_calm_after_a_storm_raises_no_such_note(fit, returns, weights):
    y = returns.mul(np.interp(np.arange(400), [150, 170, 280, 300], [1, 4, 4, 1]), axis=0)
    ahead = fit.model.forecast(y, weights=weights)
    assert (y[-250:] @ weights).std() > 1.6 * ahead.volatility[1]
    assert "risk-understated" not in codes(ahead.notes)


def test_holidays_do_not_pass_for_a_broken_hedge(apart):
    y, model = apart
    y = y[:1500].copy()
    y.iloc[-300:-5:7, 0] = np.nan
    notes = model.forecast(y, 10, weights=[1, -1, 0], paths=2048).notes
    assert not codes(notes) & {"risk-understated", "totals-unlike-past"}


def test_least_variance_weights_have_nearly_the_risk_that_is_claimed():
    """The betas are constant, and each asset's own variance moves. The margins are exact."""
    rng, size, rows = np.random.default_rng(0), 50, 1200
    own = np.exp(lfilter([0.08], [1, -0.98], rng.normal(size=(rows, size)), axis=0))
    betas = rng.uniform(0.8, 1.2, size)
    y = np.outer(rng.normal(size=rows), betas) + own * rng.normal(size=(rows, size))
    sizes = np.hypot(betas, own)
    scores, levels, later = y / sizes, np.log(sizes), range(800, rows, 20)
    fitted = fit_dependence(scores[:800], levels[:800])[0]

    def variances(law):
        for t, memory in zip(later, law.memories(scores, levels, later), strict=True):
            step = StepLaw(law, memory, levels[t], np.zeros(size), np.outer(sizes[t], KNOTS))
            claimed, truth = moments(step)[1], np.outer(betas, betas) + np.diag(own[t] ** 2)
            ours, sample = (np.linalg.solve(one, np.ones(size)) for one in (claimed, np.cov(y.T)))
            ours, sample = ours / ours.sum(), sample / sample.sum()
            yield ours @ claimed @ ours, ours @ truth @ ours, sample @ truth @ sample

    claimed, true, of_sample = np.sqrt(np.mean(list(variances(fitted)), axis=0))
    assert claimed < true < 1.2 * claimed  # about 15% remains, as on 500 assets
    assert true < of_sample
    unpooled = replace(fitted, params=fitted.params | {"market_pooling": 0, "residual_pooling": 0})
    claimed, true, _ = np.sqrt(np.mean(list(variances(unpooled)), axis=0))
    assert true > 1.5 * claimed


def test_a_calendar_is_not_pooled():
    """One asset is thrice as volatile on Mondays, which is no excess for the others to doubt."""
    rng, days = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=400)
    y = pd.DataFrame(rng.normal(size=(400, 2)) + rng.normal(size=(400, 1)), days, list("AB"))
    y.loc[mondays := days.day_of_week == 0, "A"] *= 3
    model = fit_portfolio(y).model.with_params({"market_pooling": 1, "residual_pooling": 1})
    run = BasketRun(model, as_table(y))
    assert run.volatility[0, mondays].mean() > 2 * run.volatility[0, ~mondays].mean()
    assert run.levels[mondays, 0].mean() == pytest.approx(run.levels[~mondays, 0].mean(), abs=0.03)
    assert mondays[13]
    online, expected = model.online(), model.filter(y[:14]).covariance_at(13).to_numpy()
    for _, row in y[:13].iterrows():
        online.update(row)
    assert online.covariance(time=days[13]).to_numpy() == pytest.approx(expected, rel=1e-4)
    ahead = model.forecast(y[:13], times=days[13:14])
    assert ahead.covariance.to_numpy() == pytest.approx(expected, rel=1e-4)
    drawn = model.simulate_ahead(y[:13], 1, 40_000, rng=0, times=days[13:14])
    assert drawn.cov().to_numpy() == pytest.approx(expected, rel=0.04)
