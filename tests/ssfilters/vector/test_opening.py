"""Wild values in the first rows, against the same series backwards, where they come last."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ratdens import student_t
from ssfilters.vector import Structural, VectorLinear, fit_structural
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
