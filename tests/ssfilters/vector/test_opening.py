"""Wild values in the first rows, against the same series backwards, where they come last."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ratdens import student_t
from ssfilters import ConvergenceWarning
from ssfilters.vector import Structural, VectorLinear, fit_structural
from ssfilters.vector.rows import as_table
from ssfilters.vector.structural.components import Composition, as_seasons
from ssfilters.vector.structural.regressors import Regressors

PARAMS = {"noise_scale": 0.9, "noise_df": 4, "level_scale": 0.15, "level_df": 3.5}
MONTHLY = Structural(
    Composition(True, as_seasons(12), Regressors.of(None, None), 1),
    PARAMS | {"slope_scale": 0.003, "season_scale": 0.03},
)


def months(n):
    rng = np.random.default_rng(0)
    level = np.cumsum(0.2 * rng.normal(size=n) + 0.03)
    return level + np.resize(3 * rng.normal(size=12), n) + rng.normal(size=n)


@pytest.mark.parametrize(
    ("rows", "sizes", "kind"),
    [
        ([5], 20, "outlier"),
        ([11], 1000, "outlier"),
        ([6], 1e5, "outlier"),
        ([4, 5], [30, -30], "outlier"),
        ([3, 15], [40, -40], "outlier"),
        ([2, 8, 20], [15, -15, 15], "outlier"),
        (slice(6, None), 30, "shift"),
    ],
)
def test_the_first_year_of_a_season(rows, sizes, kind):
    y = months(90)
    y[rows] += sizes
    y[9] = np.nan
    forwards, backwards = (MONTHLY.smooth(one, check=False) for one in (y, y[::-1]))
    assert forwards.loglik == pytest.approx(backwards.loglik, abs=2.5)
    ours, theirs = forwards.to_frame(), backwards.to_frame()[::-1]
    assert_allclose(ours[["level", "season"]], theirs[["level", "season"]], atol=0.35)
    assert (np.atleast_1d(ours[f"{kind}_probability"][6 if kind == "shift" else rows]) > 0.9).all()
    # The log densities stay blind to later rows, although those rows are filtered again.
    assert_allclose(MONTHLY.filter(y[:23], check=False).loglik_steps, forwards.loglik_steps[:23])


def test_every_axis_of_a_track_wild_at_first():
    model = VectorLinear(
        *(np.kron(np.eye(3), one) for one in ([[1, 1], [0, 1]], [[1, 0]])),
        [0.3] * 3,
        [student_t(3, scale=3)] * 3,
        selection=np.kron(np.eye(3), [[0.5], [1]]),
    )
    y = model.simulate(30, rng=0).y
    y[0] += [300, -500, 2000]
    y[1, 1] += 800
    forwards, backwards = (model.smooth(one, check=False) for one in (y, y[::-1]))
    assert forwards.loglik == pytest.approx(backwards.loglik, abs=2)
    assert_allclose(forwards.mean[:, ::2], backwards.mean[::-1, ::2], atol=1.5)


@pytest.mark.slow
def test_a_fit_is_the_same_whether_an_outlier_comes_early_or_late():
    y = months(120)
    y[11] += 1000
    early, late = (fit_structural(one, slope=True, season=12) for one in (y, y[::-1]))
    assert not early.notes
    assert early.events["kind"][11] == "outlier"
    for name, value in late.params.items():
        assert early.params[name] == pytest.approx(value, abs=late.std_errors[name])


LEVEL = {"transition": 1, "design": 1, "noise": [student_t(3, scale=0.5)]}


def test_an_outlier_where_a_regressor_switches_on():
    on = np.arange(40) >= 25
    design = np.column_stack([np.ones(40), on])[:, None]
    model = VectorLinear(np.eye(2), design, [0.1, 0], LEVEL["noise"])
    y = 0.5 * np.random.default_rng(0).normal(size=40) - 3 * on
    wild, missing = (model.smooth(np.where(np.arange(40) == 25, v, y)) for v in (1e5, np.nan))
    assert_allclose(wild.mean, missing.mean, atol=0.05)
    assert_allclose(wild.std, missing.std, rtol=1 / 3)
    assert not wild.notes


@pytest.mark.filterwarnings("ignore:The answer has not settled")
def test_a_vast_shift_may_lie_anywhere_in_a_gap():
    y = np.concatenate([np.zeros(10), np.full(6, np.nan), np.full(10, 1e4)])
    model = VectorLinear(state_noise=[student_t(3, scale=0.2)], **LEVEL)
    shares = model.smooth(y).mean[10:16, 0] / 1e4
    assert_allclose(shares, np.arange(1, 7) / 7, atol=0.02)


def test_what_floating_point_cannot_follow_is_named():
    y = months(40)
    y[5] = 1e12
    with pytest.warns(ConvergenceWarning, match="over a million deviations"):
        MONTHLY.smooth(y, check=False)
    online = MONTHLY.online(check=False)
    with pytest.warns(ConvergenceWarning, match="over a million deviations"):
        [online.update(value) for value in y]


@pytest.mark.parametrize("noise", [1e-3, student_t(3, scale=1e-3)])
def test_the_first_rows_survive_a_far_origin_and_a_vast_start(noise):
    parts = [[1, 1], [0, 1]], [1, 0], [3e-4, 3e-5], [noise]
    y = 1e-3 * np.random.default_rng(0).normal(size=30)
    plain, far = (VectorLinear(*parts).smooth(y + origin, check=False) for origin in (0, 5e6))
    with pytest.warns(ConvergenceWarning, match="`initial_cov` is so wide"):
        vast = VectorLinear(*parts, initial_cov=1e7 * np.eye(2)).smooth(y, check=False)
    assert far.loglik == VectorLinear(*parts).filter(y + 5e6, check=False).loglik
    for other, origin in (far, 5e6), (vast, 0):
        assert (np.abs(other.mean - [origin, 0] - plain.mean) < 0.1 * plain.std).all()
        assert_allclose(other.std, plain.std, rtol=0.2)


def test_a_vast_early_shift_beside_regressors_keeps_the_bands():
    x = np.column_stack([np.random.default_rng(1).normal(size=60), np.arange(60) >= 40])
    y = months(60) + x @ [2, -3] + 1e5 * (np.arange(60) >= 6)
    structure = replace(
        MONTHLY._structure, regressors=Regressors.of(x, as_table(y, "y")), spread=60
    )
    model = Structural(structure, MONTHLY.params | {"level_df": 1.2})
    frames = [model.smooth(y[::k], regressors=x[::k], check=False).to_frame()[::k] for k in (1, -1)]
    early, late = ((one["signal_upper"] - one["signal_lower"]).to_numpy() for one in frames)
    assert np.median(early / late) == pytest.approx(1, abs=0.05)
    assert np.abs(np.log2(early / late)).max() < 1


def test_a_wild_last_row_is_named_and_leaves_the_rest_of_the_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y = 2 * x + rng.normal(size=60) + 1e4 * (np.arange(60) == 59)
    with pytest.warns(ConvergenceWarning, match="at row 59, is wild"):
        fit = fit_structural(y, regressors=x)
    assert fit.converged
    assert fit.coefficients["estimate"].iloc[0] == pytest.approx(2, abs=0.3)
    assert fit.params["noise_scale"] < 1.3


def test_under_a_light_noise_an_early_spike_is_a_shift_there_and_back():
    model, y = MONTHLY.with_params({"noise_df": 15, "level_df": 1.5}), months(70)
    y[5] += 300
    forwards, backwards = (model.smooth(one, check=False) for one in (y, y[::-1]))
    assert forwards.loglik == pytest.approx(backwards.loglik, abs=2.5)
    assert (forwards.probabilities["shift_probability"][5:7] > 0.9).all()


def test_vast_outliers_of_one_size_are_named():
    model, y = VectorLinear(state_noise=[0.1], **LEVEL), np.random.default_rng(0).normal(size=40)
    y[[10, 20, 30]] = 999, 500, -999
    assert not model.smooth(y).notes
    y[[10, 20, 30]] = 999
    with pytest.warns(ConvergenceWarning, match="From row 10, several vast outliers"):
        model.smooth(y)
