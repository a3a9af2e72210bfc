import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssfilters.errors import ConvergenceWarning, FilterError
from ssfilters.estimation import Domain, maximize_likelihood

DATA = np.random.default_rng(0).normal(3.0, 2.0, 400)


def normal(params):
    z = (DATA - params["mean"]) / params["sd"]
    return -(z @ z) / 2 - len(z) * math.log(params["sd"] * math.sqrt(2 * math.pi))


def normal_with_gradient(params):
    z = (DATA - params["mean"]) / params["sd"]
    return normal(params), np.array([z.sum(), z @ z - len(z)]) / params["sd"]


def fit_normal(loglik=normal, **options):
    start = {"mean": 0.0, "sd": 10.0}
    return maximize_likelihood(
        loglik, start, build=dict, n=400, domains={"sd": Domain(0)}, **options
    )


@pytest.mark.parametrize("analytic", [False, True])
def test_normal_sample_matches_closed_form(analytic):
    fit = fit_normal(normal_with_gradient if analytic else normal, with_gradient=analytic)
    sd = DATA.std()
    assert fit.params == pytest.approx({"mean": DATA.mean(), "sd": sd}, rel=1e-5)
    assert fit.std_errors == pytest.approx({"mean": sd / 20, "sd": sd / 800**0.5}, rel=1e-3)
    assert fit.aic == pytest.approx(4 + 400 * (1 + math.log(2 * math.pi * sd**2)))
    assert fit.bic - fit.aic == pytest.approx(2 * math.log(400) - 4)
    ends = np.array([-1.959964, 1.959964])
    assert fit.conf_int()["mean"] == pytest.approx(DATA.mean() + ends * sd / 20, rel=1e-4)
    assert fit.conf_int()["sd"] == pytest.approx(sd * np.exp(ends / 800**0.5), rel=1e-4)
    assert fit.converged
    assert not fit.notes


def test_fit_is_immutable_and_travels():
    fit = fit_normal()
    with pytest.raises(TypeError):
        fit.params["sd"] = 1.0
    assert pickle.loads(pickle.dumps(fit)).params == json.loads(json.dumps(fit.params))
    assert f"{fit.params['sd']:#.5g}" in fit.summary()
    assert fit.to_frame().loc["sd", "std_error"] == fit.std_errors["sd"]


def test_search_backs_away_from_points_that_fail():
    def fragile(params):
        if params["sd"] < 1.8 or params["mean"] > 3.2:
            raise FilterError("cannot")
        return normal(params)

    assert fit_normal(fragile).params["sd"] == pytest.approx(DATA.std(), rel=1e-5)


def test_best_of_several_starts_is_kept():
    def two_peaks(p):
        return np.logaddexp(-8 * (p["x"] - 1) ** 2, 1 - 8 * (p["x"] - 5) ** 2)

    fit = maximize_likelihood(two_peaks, [{"x": 1.2}, {"x": 4.0}], build=dict, n=1)
    assert fit.params["x"] == pytest.approx(5, abs=1e-4)


def test_boundary_is_reported_and_the_rest_keep_their_errors():
    def extra_variance(p):
        return normal({"mean": p["mean"], "sd": math.sqrt(9 + p["extra"])})

    with pytest.warns(ConvergenceWarning, match="extra ran to the boundary"):
        fit = maximize_likelihood(
            extra_variance, {"mean": 1, "extra": 1}, build=dict, n=400, domains={"extra": Domain(0)}
        )
    assert fit.at_boundary == ("extra",)
    assert math.isnan(fit.std_errors["extra"])
    assert fit.std_errors["mean"] == pytest.approx(3 / 20, rel=1e-3)
    assert "Warning" in fit.summary()


def test_unidentified_parameters_get_no_errors():
    with pytest.warns(ConvergenceWarning, match="not a clear peak"):
        fit = maximize_likelihood(
            lambda p: -((p["x"] + p["y"]) ** 2), {"x": 1, "y": 2}, build=dict, n=9
        )
    assert np.isnan(fit.covariance).all()


def test_search_cut_short_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not fit_normal(max_iterations=1).converged


def test_bad_starts():
    with pytest.raises(ValueError, match="x must start strictly between"):
        maximize_likelihood(normal, {"x": -1}, build=dict, n=1, domains={"x": Domain(0)})
    with pytest.raises(FilterError, match="starting values"):
        maximize_likelihood(lambda p: math.nan, {"x": 1}, build=dict, n=1)


@given(
    st.sampled_from([Domain(), Domain(2), Domain(upper=1), Domain(-1, 3), Domain(scale=5)]),
    st.floats(-8, 8),
)
def test_domain_maps_are_inverse_and_slope_is_their_derivative(domain, free):
    value = domain.from_free(free)
    assert domain.to_free(value) == pytest.approx(free, abs=1e-9)
    change = (domain.from_free(free + 1e-4) - domain.from_free(free - 1e-4)) / 2e-4
    assert domain.slope(value) == pytest.approx(change, rel=1e-6)
