"""`VectorLinear`: the protocol, storage, python-control and bad input."""

from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ratdens import mixture, student_t
from ssfilters import FilterError, Model, Result
from ssfilters._core.storage import load_model
from ssfilters.vector import VectorLinear

pytestmark = pytest.mark.filterwarnings("ignore:The answer has not settled")

SAMPLES = Path(__file__).parents[2] / "samples"
TREND = {"transition": [[1, 1], [0, 1]], "design": [1, 0], "state_noise": [1, 0.1], "noise": [1]}
QUICK = {"components": 8, "check": False}


def track(unit=1.0):
    """Two positions and two velocities, with a known push and wild fixes."""
    return VectorLinear(
        np.kron(np.eye(2), [[1, 1], [0, 1]]),
        np.eye(4)[::2],
        [stats.t(4, scale=0.1 * unit), 0.1 * unit],
        [student_t(3, scale=unit), student_t(5, scale=unit)],
        selection=np.kron(np.eye(2), [[0.5], [1]]),
        input_matrix=[0, unit, 0, 0],
        state_names=["east", "east_speed", "north", "north_speed"],
    )


def test_the_filter_is_blind_to_later_rows_and_is_the_online_filter():
    model, u = track(), np.sin(np.arange(25))
    y = model.simulate(25, rng=0, inputs=u).y
    y[5, 0], y[9], y[20, 1] = np.nan, np.nan, 1e4
    whole, head = (model.filter(rows, inputs=u, **QUICK) for rows in (y, y[:15]))
    assert np.array_equal(whole.mean[:15], head.mean)
    online = model.online(**QUICK)
    with pytest.raises(ValueError, match="2 sensors"):
        online.update([1, 2, 3], 0)
    steps = [online.update(row, push) for row, push in zip(y, u, strict=True)]
    assert_allclose([step.mean for step in steps], whole.mean)
    assert online.loglik == pytest.approx(whole.loglik)
    assert whole.loglik_steps[9] == 0
    assert isinstance(model, Model)
    assert isinstance(whole, Result)


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**30])
def test_units_do_not_matter(unit):
    u = np.zeros(20)
    y = track().simulate(20, rng=1, inputs=u).y
    plain, scaled = (track(k).smooth(k * y, inputs=u, **QUICK) for k in (1, unit))
    assert_allclose(scaled.mean / unit, plain.mean, atol=0.02)


@pytest.mark.parametrize("size", [1e3, 1e9, 1e30])
def test_an_absurd_value_is_as_good_as_missing(size):
    model = VectorLinear(**TREND | {"state_noise": [student_t(3), 0.1], "noise": [student_t(3)]})
    y = model.simulate(20, rng=0).y
    wild, missing = (np.where(np.arange(20) == 9, value, y) for value in (size, np.nan))
    assert_allclose(*(model.smooth(v, components=12).mean for v in (wild, missing)), atol=0.1)


def test_bands_cover_the_models_own_simulations():
    model = VectorLinear(
        [[0.9, 0.3], [0, 0.7]], [1, 0], [student_t(3, scale=0.5), 0.4], [student_t(3)],
        initial_cov=np.eye(2),
    )  # fmt: skip
    y, x = model.simulate(1000, rng=0)
    for run in model.filter, model.smooth:
        frame = run(y, **QUICK).to_frame()
        inside = (frame[["x0_lower", "x1_lower"]] < x).to_numpy() & (
            x < frame[["x0_upper", "x1_upper"]]
        )
        assert_allclose(inside.mean(), 0.9, atol=0.03)
    assert stats.kstest(model.filter(y, **QUICK).pit[:, 0], "uniform").pvalue > 0.01
    wild = np.abs(y - x[:, 0]) > 3 * stats.t(3).ppf(0.75) / stats.norm.ppf(0.75)
    assert frame["outlier_probability"].sum() == pytest.approx(wild.sum(), rel=0.2)


def test_a_forecast_has_the_quantiles_of_the_sum_of_the_noises():
    shock, noise = student_t(3, 0.5), student_t(5, -1, 2)
    ahead = VectorLinear(1, 1, [shock], [noise], 4, 0).forecast([np.nan], 2)
    for k, law in enumerate([shock + noise + 4, shock + shock + noise + 4]):
        assert_allclose(
            ahead.to_frame().iloc[k], [law.mean(), *law.ppf([0.5, 0.05, 0.95])], atol=0.02
        )
    assert ahead.plot().axes


def test_the_fit_finds_scales_and_tails():
    truth = VectorLinear(0.9, 1, [0.5], [stats.t(3, scale=2)], 0, 1)
    start = truth.with_params({"state_scale_0": 3, "noise_scale_0": 9, "noise_df_0": 10})
    fit = start.fit(truth.simulate(500, rng=0).y, free=list(truth.params), components=5)
    assert fit.converged
    for name, (low, high) in fit.conf_int(0.99).items():
        assert low < truth.params[name] < high < 3 * low


def stored_example():
    skewed = mixture([student_t(5), student_t(3, -2)])
    return VectorLinear(
        **TREND | {"state_noise": [stats.t(2.5), 0.1], "noise": [skewed]},
        initial_cov=np.diag([np.inf, 2]),
        feedthrough=[[2]],
    )


def test_a_saved_model_and_the_sample_of_version_1_give_the_same_numbers(tmp_path):
    (model := stored_example()).save(tmp_path / "model.json")
    y = np.arange(8.0) ** 2
    expected = model.filter(y, inputs=y / 4, **QUICK).mean
    for path in tmp_path / "model.json", SAMPLES / "vector-linear-1.json":
        assert_allclose(load_model(path).filter(y, inputs=y / 4, **QUICK).mean, expected, rtol=1e-3)


def test_python_control_both_ways():
    system = control.ss([[0.9, 0.2], [0, 0.5]], [[1, 0.3], [0, 1]], [[1, 0]], [[0.5, 0]], dt=0.1)
    u = np.cos(np.arange(60))
    quiet = VectorLinear.from_control(system, [0], [0]).simulate(60, inputs=u)
    assert_allclose(quiet.y, control.forced_response(system, U=[u, 0 * u]).outputs[0], atol=1e-12)
    model = VectorLinear.from_control(system, [2], [3])
    cov, a = model.filter(quiet.y, inputs=u).cov[-1], system.A
    g = system.B[:, 1:]
    assert_allclose(a @ cov @ a.T + 4 * g @ g.T, control.dlqe(a, g, system.C, 4, 9)[1])
    back = model.to_control(0.1)
    assert back.dt == 0.1
    assert all(np.array_equal(getattr(back, m), getattr(system, m)) for m in "ABCD")
    with pytest.raises(ValueError, match="discrete time"):
        VectorLinear.from_control(control.ss(-1, 1, 1, 0), [1], [1])
    with pytest.raises(ValueError, match="D must be 0"):
        VectorLinear.from_control(system, [1, 1], [1])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=20, freq="ME"),
        pd.date_range("2020-01-01", periods=20, freq="QS"),
        pd.date_range("2020-03-01", periods=20, freq="D", tz="America/New_York"),
        pd.date_range("2020-03-07 20:00", periods=20, freq="h", tz="America/New_York"),
        pd.date_range("2020-01-03", periods=20, freq="W-FRI"),
        pd.bdate_range("2020-01-01", periods=20),
        pd.period_range("2020", periods=20, freq="Y"),
        pd.Index(1969 + np.arange(20) / 12),
        pd.Index(range(1900, 2000, 5)),
    ],
)
def test_a_skipped_date_is_a_missing_row(index):
    y = pd.Series(np.random.default_rng(0).normal(size=20), index)
    y.iloc[[4, 11, 12]] = np.nan
    whole, short = (VectorLinear(**TREND).smooth(one) for one in (y, y.dropna()))
    pd.testing.assert_frame_equal(short.to_frame(), whole.to_frame().dropna(), check_freq=False)
    assert [note.code for note in short.notes] == ["skipped-dates"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"transition": np.ones((2, 3))}, "transition has shape .* square"),
        ({"transition": [[1, np.nan], [0, 1]]}, "transition must be finite"),
        ({"design": [1, 0, 0]}, "design has shape .* 2 states"),
        ({"noise": [1, 1]}, "design has shape .* 2 laws in noise"),
        ({"state_noise": [1]}, "1 laws for 2 states"),
        ({"state_noise": np.eye(2)}, "not a covariance matrix"),
        ({"state_noise": [1, -1]}, r"state_noise\[1\].* not negative"),
        ({"noise": [stats.laplace()]}, r"noise\[0\] must be a RationalDensity"),
        ({"selection": np.eye(3)}, "selection has shape"),
        ({"initial_mean": [0, 0]}, "needs initial_cov"),
        ({"initial_cov": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"initial_cov": np.eye(3)}, "initial_cov must have shape"),
    ],
)
def test_a_bad_model_is_refused_by_name(change, cause):
    with pytest.raises(ValueError, match=cause):
        VectorLinear(**TREND | change)


def dated(*days):
    return pd.Series(1.0, pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (np.ones((5, 2)), {}, "2 columns, but the model has 1"),
        ([], {}, "empty"),
        ([1, np.inf], {}, "position 1 is infinite"),
        ([1, 2], {"inputs": [1, 2]}, "no input_matrix"),
        ([1, 2], {"components": 0}, "components"),
        (dated(0, 2, 1), {}, "dates must increase"),
        (dated(0, 10, 20, 30, 33), {}, "not evenly spaced"),
    ],
)
def test_bad_data_are_refused_by_name(y, options, cause):
    with pytest.raises(ValueError, match=cause):
        VectorLinear(**TREND).filter(y, **options)


def test_other_refusals():
    with pytest.raises(ValueError, match="design is given for 4 rows, but 6"):
        VectorLinear(1, np.ones((4, 1, 1)), [1], [1]).forecast(np.ones(4), 2)
    with pytest.raises(ValueError, match="do not identify"):
        VectorLinear(**TREND).forecast([1.0])
    with pytest.raises(ValueError, match="no parameter 'a'"):
        VectorLinear(**TREND).with_params({"a": 1})
    with pytest.raises(FilterError, match="row 1 has no density"):
        VectorLinear(1, 1, [0], [0]).filter([1, 2])


def test_inputs_of_other_dates_are_refused():
    model = VectorLinear([[0.5]], [[1]], [1.0], [1.0], input_matrix=[[1]])
    u = pd.Series(np.arange(9.0), pd.date_range("2020-01-01", periods=9))
    assert model.filter(u[:5], inputs=u).loglik == model.filter(u[:5], inputs=u.to_numpy()).loglik
    with pytest.raises(ValueError, match="have 2020-01-01 where y has 2020-01-03"):
        model.filter(u[2:], inputs=u)
    with pytest.raises(ValueError, match="inputs past the end of y skip a step"):
        model.forecast(u[:3], 1, inputs=u.drop(u.index[3]))
