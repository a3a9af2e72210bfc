"""`fit_structural` finds what was put in, and its model serves other series."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

from ssfilters import Model
from ssfilters._core.storage import load_model
from ssfilters.vector import Structural, fit_structural
from ssfilters.vector.gaussian_sum import system
from ssfilters.vector.structural.components import Composition, as_seasons
from ssfilters.vector.structural.regressors import Regressors

pytestmark = pytest.mark.filterwarnings("ignore:The answer has not settled")

QUICK = {"components": 6, "check": False}
DATES = pd.period_range("2000Q1", periods=110, freq="Q")
RNG = np.random.default_rng(0)
PRICE = pd.DataFrame({"price": 1000 + 5 * RNG.normal(size=110)}, DATES)
LEVEL = 15.0 * (np.arange(110) >= 45) - 50.0 * (np.arange(110) >= 100)
SEASON = np.resize([4.0, -1, -5, 2], 110)
Y = LEVEL + SEASON + 0.5 * (PRICE["price"] - 1000) + RNG.normal(size=110)
Y.iloc[[20, 90]] += [-15, 50]


@pytest.fixture(scope="module", autouse=True)
def _small_second_opinions():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(system, "_AFFORDABLE", 0)
        yield


@pytest.fixture(scope="module")
def fit():
    return fit_structural(Y[:80], season=4, regressors=PRICE)


def test_it_finds_the_events_and_the_components(fit):
    events, frame = fit.events, fit.components
    large = events[events["size"].abs() > 5]
    assert large["kind"].to_dict() == {DATES[20]: "outlier", DATES[45]: "shift"}
    assert_allclose(large["size"], [-15, 15], atol=2.5)
    assert_allclose(frame["season"], SEASON[:80], atol=1)
    assert_allclose(frame[["level", "season", "regression"]].sum(axis=1), frame["signal"])
    estimate, error = fit.coefficients.loc["price"]
    assert abs(estimate - 0.5) < 3 * error < 0.1
    assert "2011Q2     shift" in fit.summary()
    assert {text.get_text() for text in fit.plot().axes[-1].texts} >= {"2005Q1", "2011Q2"}
    assert fit.converged
    assert fit.loglik == fit.model.filter(Y[:80], check=False).loglik
    assert isinstance(fit.model, Model)
    assert pickle.loads(pickle.dumps(fit)).params == fit.params


def test_the_model_follows_a_longer_series_through_wilder_events(fit):
    frame = fit.model.smooth(Y, components=10, check=False).to_frame()
    assert_allclose(frame["level"] - frame["level"].iloc[0], LEVEL, atol=1.5)
    assert frame["outlier_probability"].iloc[90] > 0.9
    assert frame["shift_probability"].iloc[100] > 0.9


def test_regressors_are_matched_by_label_and_never_guessed(fit):
    model, part = fit.model, Y[30:60]
    expected = model.filter(part, regressors=PRICE[30:60].to_numpy(), **QUICK)
    for given in None, PRICE, PRICE[::-1].assign(other=1.0):
        assert model.filter(part, regressors=given, **QUICK).loglik == expected.loglik
    online = model.online(**QUICK)
    for date, value in part.items():
        online.update(value, PRICE.loc[date])
    assert online.loglik == pytest.approx(expected.loglik)
    assert_allclose(model.forecast(Y[:80], 4, **QUICK).median, Y[80:84], atol=3.5)
    with pytest.raises(ValueError, match="not the series that was fitted"):
        model.filter(part.to_numpy())
    with pytest.raises(ValueError, match="regressors for 2 rows past"):
        model.forecast(Y, 2)


def test_regressors_keep_to_their_dates(fit):
    expected = fit.model.forecast(Y[10:40], 3, **QUICK).median
    newest_first = fit.model.forecast(Y[10:40], 3, regressors=PRICE[::-1], **QUICK)
    assert_allclose(newest_first.median, expected)
    gappy = fit_structural(Y[:20].drop(DATES[7]), regressors=PRICE).model
    own, given = (gappy.filter(Y[:30], regressors=x, **QUICK).loglik for x in (None, PRICE))
    assert own == given


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.to_timestamp(),
        DATES.to_timestamp().strftime("%Y-%m-%d"),
        pd.date_range("2021-03-01", periods=110, freq="B"),
        pd.date_range("2021-03-26 17:00", periods=110, freq="h", tz="Europe/Paris"),
    ],
)
def test_a_forecast_refuses_regressors_that_skip_a_step(fit, dates):
    y, x = Y.set_axis(dates)[:30], PRICE.set_axis(dates)
    expected = fit.model.forecast(Y[:30], 5, **QUICK).median
    assert_allclose(
        fit.model.forecast(y, 5, regressors=x.drop(dates[35]), **QUICK).median, expected
    )
    with pytest.raises(ValueError, match="past the end of y skip a step"):
        fit.model.forecast(y, 5, regressors=x.drop(dates[32]))


def test_a_later_window_does_not_take_the_regressors_of_the_fit():
    y, x = Y.to_numpy(), PRICE.to_numpy()
    with pytest.raises(ValueError, match="not the series that was fitted"):
        fit_structural(y[:16], regressors=x[:16]).model.filter(y[1:17])


def test_dates_left_as_text_show_their_gaps(fit):
    y, x = Y[:30].drop(DATES[7]), PRICE[:30].drop(DATES[7]).to_numpy()
    text = y.set_axis(y.index.to_timestamp().strftime("%Y-%m-%d"))
    first, second = (fit.model.filter(one, regressors=x, **QUICK).loglik for one in (y, text))
    assert first == second


def test_a_saved_model_gives_the_same_numbers(fit, tmp_path):
    fit.model.save(tmp_path / "model.json")
    models = fit.model, load_model(tmp_path / "model.json")
    assert len({model.filter(Y, **QUICK).loglik for model in models}) == 1


def test_the_sample_of_version_1_opens():
    model = load_model(Path(__file__).parents[2] / "samples" / "vector-structural-1.json")
    assert_allclose(model.forecast(Y[:80], 4, **QUICK).median, Y[80:84], atol=3.5)


def test_with_light_tails_two_seasons_are_statsmodels():
    seasons = as_seasons({3: None, 10.5: 2})
    structure = Composition(True, seasons, Regressors.of(None, None), 1e3)
    scales = {"noise": 1, "level": 0.5, "slope": 0.1, "season_3": 0.2, "season_10.5": 0.3}
    y = np.random.default_rng(1).normal(size=50)
    frame = Structural(structure, {f"{k}_scale": v for k, v in scales.items()}).smooth(y).to_frame()
    theirs = UnobservedComponents(
        y, "lltrend", seasonal=3, freq_seasonal=[{"period": 10.5, "harmonics": 2}],
        use_exact_diffuse=True,
    ).smooth(np.square(list(scales.values())))  # fmt: skip
    parts = theirs.level, theirs.trend, theirs.seasonal, theirs.freq_seasonal[0]
    for name, part in zip(list(scales)[1:], parts, strict=True):
        assert_allclose(frame[name], part.smoothed, atol=1e-4)


def test_nested_seasons_share_no_frequency():
    assert as_seasons([12, 3]) == ((3, ()), (12, (1, 2, 3, 5, 6)))


def test_the_fit_does_not_depend_on_units_or_origin():
    y = np.random.default_rng(2).standard_t(3, 60)
    plain, moved = fit_structural(y).params, fit_structural(1e-6 * (y + 1e4)).params
    for name, value in plain.items():
        assert moved[name] == pytest.approx(value * (1e-6 if "scale" in name else 1), rel=0.15)


NOISE, STEPS = np.random.default_rng(3).normal(size=(2, 40)), np.arange(40.0)


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (NOISE[0], {"season": 52}, "season of 52 rows is as long as the series"),
        (NOISE[0], {"season": 36}, "needs 41 observations"),
        (NOISE[0], {"season": 1}, "period of 2 rows or more"),
        (NOISE[0], {"slope": "yes"}, "True or False"),
        (np.where(STEPS % 4, NOISE[0], np.nan), {"season": 4}, "never observed"),
        (NOISE[0], {"regressors": np.outer(NOISE[1], [1, 2])}, "'x1' is collinear with 'x0'"),
        (NOISE[0], {"regressors": np.ones(40)}, "constant, so collinear with the level"),
        (NOISE[0], {"regressors": STEPS, "slope": True}, "collinear with the slope"),
        (NOISE[0], {"regressors": STEPS % 4 == 1, "season": 4}, "collinear with .*the season"),
        (NOISE[0], {"regressors": NOISE[1, :30]}, "30 rows, but y has 40"),
        (NOISE[0], {"regressors": np.where(STEPS == 7, np.nan, NOISE[1])}, "missing at position 7"),
        (Y, {"regressors": PRICE[1:]}, "no row for 2000Q1"),
        (NOISE.T, {}, "one series"),
        (np.ones(40), {}, "no noise"),
        (STEPS, {"slope": True}, "no noise"),
        (np.full(40, np.nan), {}, "0 observations"),
    ],
)
def test_bad_input_is_refused_by_name(y, options, cause):
    with pytest.raises(ValueError, match=cause):
        fit_structural(y, **options)
