"""With heavy tails the model matches the exact scalar filter and a dense grid."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ratdens import RationalDensity, cauchy, mixture, student_t
from ssfilters import ConvergenceWarning, RationalLinear
from ssfilters.vector import VectorLinear
from ssfilters.vector.gaussian_sum import backward
from ssfilters.vector.gaussian_sum.noises import as_laws
from ssfilters.vector.gaussian_sum.passes import ladder_gradient, run_loglik
from ssfilters.vector.gaussian_sum.system import Effort

pytestmark = pytest.mark.filterwarnings("ignore:The answer has not settled")

SKEWED = mixture([student_t(5), student_t(3, -2, 1.5)], [0.8, 0.2])
TWO_PEAKS = mixture([student_t(3, -3, 0.7), student_t(5, 3)], [0.4, 0.6])


@pytest.mark.parametrize(
    ("a", "shock", "noise"),
    [
        (1, student_t(3, scale=0.5), student_t(3)),
        (1, cauchy(scale=0.1), cauchy()),
        (1, cauchy(scale=0.05), student_t(9)),
        (1, student_t(21, scale=0.5), student_t(3)),
        (0.95, student_t(3, 0.4, 0.5), SKEWED + 2),
        (1, student_t(5, scale=0.3), TWO_PEAKS),
    ],
)
def test_one_state_through_an_outlier_and_a_shift_of_50(a, shock, noise):
    exact = RationalLinear(a, state_noise=shock, noise=noise, initial=shock)
    y = exact.simulate(40, rng=1).y.copy()
    y[10] += 50
    y[25:] += 50 * a ** np.arange(15)
    y[[0, 17]] = np.nan
    truth = exact.smooth(y, tol=1e-4)
    # A known state and a missing row before it give the first state the shock's law.
    ours = VectorLinear(a, 1, [shock], [noise], 0, 0).smooth(np.append(np.nan, y))
    assert abs(ours.loglik - truth.loglik) < 0.005 * len(y)
    assert_allclose(ours.mean[1:, 0], truth.mean, atol=0.2)
    # Under Cauchy shocks and a light-tailed noise, the outlier is truly a jump there and back.
    jumped = abs(truth.mean[10] - truth.mean[9]) > 25
    assert ours.probabilities["outlier_probability"][11] == pytest.approx(1 - jumped, abs=0.05)
    assert ours.probabilities["shift_probability_0"][26] > 0.9


def trend_on_a_grid(y, level_shock, slope_shock, noise):
    """Both passes of a local linear trend, whose slopes are multiples of the levels' spacing."""
    levels, slopes = np.arange(-100, 400) * 0.2, np.arange(-40, 41) * 0.2
    jump = level_shock.pdf(levels[:, None] - levels) * 0.2
    turn = slope_shock.pdf(slopes[:, None] - slopes) * 0.2
    source = np.arange(500)[:, None] - np.arange(-40, 41)

    def slide(table, places):
        return np.take_along_axis(table, places % 500, 0) * ((places >= 0) & (places < 500))

    mass = np.outer(stats.norm.pdf(levels, 0, 2), stats.norm.pdf(slopes, 0, 0.5)) * 0.04
    filtered, loglik, later, means = [], 0.0, np.ones_like(mass), []
    for value in y:
        mass = mass * noise.pdf(value - levels)[:, None]
        loglik += np.log(mass.sum())
        filtered.append(mass / mass.sum())
        mass = jump @ slide(filtered[-1], source) @ turn.T
    for value, mass in zip(y[::-1], filtered[::-1], strict=True):
        both = mass * later / (mass * later).sum()
        means.append([both.sum(axis=1) @ levels, both.sum(axis=0) @ slopes])
        later = jump.T @ (later * noise.pdf(value - levels)[:, None]) @ turn
        later = slide(later / later.max(), 2 * np.arange(500)[:, None] - source)
    return loglik, np.array(means[::-1])


@pytest.mark.parametrize("slope_shock", [stats.norm(0, 0.2), stats.t(5, 0, 0.25)])
def test_two_states_match_a_dense_grid(slope_shock):
    y = np.random.default_rng(0).standard_t(3, 30)
    y[8] += 50
    y[18:] += 50
    shock, noise = student_t(3, scale=0.5), student_t(3)
    loglik, means = trend_on_a_grid(y, shock, slope_shock, noise)
    model = VectorLinear(
        transition=[[1, 1], [0, 1]], design=[[1, 0]], state_noise=[shock, slope_shock],
        noise=[noise], initial_mean=[0, 0], initial_cov=np.diag([4, 0.25]),
    )  # fmt: skip
    assert abs(model.filter(y, check=False).loglik - loglik) < 0.005 * len(y)
    assert_allclose(model.smooth(y).mean, means, atol=0.2)


def test_a_diffuse_start_is_the_limit_of_a_wide_one():
    y = np.random.default_rng(4).normal(size=20) + np.arange(20)
    y[0] += 30
    parts = [[1, 1], [0, 1]], [1, 0], [student_t(5, scale=0.3), 0.05], [student_t(3)]
    diffuse, wide = (VectorLinear(*parts, initial_cov=c).smooth(y) for c in (None, 1e6 * np.eye(2)))
    assert_allclose(diffuse.mean, wide.mean, atol=0.1)
    assert_allclose(diffuse.std, wide.std, rtol=0.15)
    assert diffuse.probabilities["outlier_probability"][0] > 0.5
    assert diffuse.loglik - np.log(1e6) == pytest.approx(wide.loglik, abs=0.1)


@pytest.mark.parametrize("noise", [1.0, student_t(3)])
@pytest.mark.parametrize("variance", [1e9, 1e11])
def test_a_very_wide_start_keeps_the_first_bands(noise, variance):
    y = np.random.default_rng(4).normal(size=20)
    parts = [[1, 1], [0, 1]], [1, 0], [0.3, 0.05], [noise]
    diffuse, wide = (VectorLinear(*parts, initial_cov=c) for c in (None, variance * np.eye(2)))
    assert_allclose(wide.smooth(y).std[:4], diffuse.smooth(y).std[:4], rtol=0.01)


@pytest.mark.parametrize(("axes", "size"), [(1, 1e4), (1, 5e6), (2, 300)])
def test_a_track_survives_a_wild_first_fix(axes, size):
    model = VectorLinear(
        *(np.kron(np.eye(axes), one) for one in ([[1, 1], [0, 1]], [[1, 0]])),
        [0.3] * axes,
        [student_t(3, scale=3)] * axes,
        selection=np.kron(np.eye(axes), [[0.5], [1]]),
    )
    y = model.simulate(20, rng=axes).y
    y[0] += size
    # The model is the same backwards in time, where the outlier comes last and is easy.
    forwards, backwards = model.smooth(y), model.smooth(y[::-1], check=False)
    assert forwards.loglik == pytest.approx(backwards.loglik, abs=1)
    assert_allclose(forwards.mean[:, ::2], backwards.mean[::-1, ::2], atol=1)
    online = model.online(check=False)
    for row in y:
        online.update(row)
    assert online.loglik == pytest.approx(forwards.loglik)
    assert_allclose(model.filter(y[:2], check=False).loglik_steps, forwards.loglik_steps[:2])


@pytest.mark.parametrize(
    "density",
    [
        cauchy(1, 2),
        student_t(31),
        SKEWED,
        TWO_PEAKS,
        student_t(3) + cauchy(scale=0.1),
        RationalDensity.from_poles_zeros([-1 + 2j, -0.3 - 1j, -2], [-0.5 + 1j]),
    ],
)
def test_a_ladder_has_the_density_in_relative_terms(density):
    logw, mean, variance, _ = as_laws("noise", density)[0].ladder(1.5 / 24**2)
    x = np.sinh(np.linspace(-5, 5, 301))
    ours = stats.norm.pdf(x[:, None], mean, variance**0.5) @ np.exp(logw)
    assert_allclose(ours, density.pdf(x), rtol=0.015)


def test_the_adjoint_is_the_gradient():
    model = VectorLinear([[1, 1], [0, 1]], [1, 0], [stats.t(4, 0, 0.3), 0.1], [stats.t(3)])
    problem = model._problem(model.simulate(25, rng=0).y, None)
    effort, laws = Effort(6, 0.02, 0.0), problem.system.laws
    _, slopes = ladder_gradient(problem.system, effort, problem.values, None)
    for k, field in (0, "scale"), (0, "df"), (1, "scale"), (1, "loc"), (2, "df"), (2, "loc"):
        ends = [replace(laws[k], **{field: getattr(laws[k], field) + h}) for h in (-1e-7, 1e-7)]
        systems = [replace(problem.system, laws=(*laws[:k], end, *laws[k + 1 :])) for end in ends]
        low, high = (run_loglik(system, effort, problem.values, None) for system in systems)
        ours = (slopes[k] * (ends[1].ladder(0.02) - ends[0].ladder(0.02))).sum()
        assert ours / 2e-7 == pytest.approx((high - low) / 2e-7, rel=1e-3, abs=1e-4)


def test_a_long_series_that_is_filtered_again_in_blocks_gives_the_same(monkeypatch):
    model = VectorLinear(1, 1, [student_t(3)], [student_t(3)])
    y = model.simulate(120, rng=0).y
    whole = model.smooth(y, components=6)
    monkeypatch.setattr(backward, "_TAPE_BYTES", 0)
    assert np.array_equal(model.smooth(y, components=6).mean, whole.mean)


def test_too_small_a_mixture_is_noticed():
    y = np.random.default_rng(0).normal(size=40) + 50 * (np.arange(40) >= 20)
    model = VectorLinear(1, 1, [student_t(9, scale=0.3)], [student_t(3)])
    for run in model.filter, model.smooth:
        with pytest.warns(ConvergenceWarning, match="not settled"):
            assert "mixture-too-small" in [note.code for note in run(y, components=1).notes]
        assert not run(y).notes


def test_a_jump_that_the_model_cannot_make_is_noticed():
    y = np.random.default_rng(0).normal(size=40) + 50 * (np.arange(40) >= 20)
    model = VectorLinear(1, 1, [0.01], [student_t(3)])
    with pytest.warns(ConvergenceWarning, match="From row 20, 10 or more"):
        model.filter(y, check=False)
    online = model.online(check=False)
    with pytest.warns(ConvergenceWarning, match="row 20, 10 or more"):
        [online.update(value) for value in y]


def test_frozen_merges_make_the_likelihood_smooth():
    y = np.random.default_rng(4).normal(size=30)
    y[[0, 12]] += 30
    model = VectorLinear([[1, 1], [0, 1]], [1, 0], [student_t(3, scale=0.3), 0.05], [student_t(3)])

    def logliks(merges):
        effort = Effort(6, 0.02, 0.0, merges)
        models = (model.with_params({"noise_scale_0": s}) for s in np.linspace(1, 1.2, 11))
        return [run_loglik(one._system(), effort, y[:, None], None) for one in models]

    rough, smooth = logliks(None), logliks(merges := {})
    assert logliks(merges)[0] == pytest.approx(rough[0])
    assert np.abs(np.diff(smooth, 4)).max() < 1e-3 < np.abs(np.diff(rough, 4)).max()
