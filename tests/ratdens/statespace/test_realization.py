import pickle
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ratdens import Realization, cauchy, student_t

seeds = st.integers(0, 2**32)
POINTS = np.array([0.3 + 1.1j, -2.0, 4j, 50 - 20j])
LAG = Realization([[-1]], [1], [1])


def random_system(seed, shape=(1, 1), order=3, feedthrough=1):
    rng = np.random.default_rng(seed)
    shapes = (order, order), (order, shape[1]), (shape[0], order), shape
    A, B, C, D = (rng.normal(size=size) + 1j * rng.normal(size=size) for size in shapes)
    return Realization(A, B, C, feedthrough * D)


def exact(g, s):
    A, B, C, D = (mpmath.matrix(m.tolist()) for m in (g.A, g.B, g.C, g.D))
    return C * (s * mpmath.eye(g.order) - A) ** -1 * B + D


def assert_equals(g, oracle):
    expected = np.array([oracle(mpmath.mpc(s)).tolist() for s in POINTS], dtype=complex)
    assert_allclose(g(POINTS).reshape(expected.shape), expected, rtol=1e-9)


def assert_same_roots(found, expected, atol):
    assert len(found) == len(expected)
    gaps = np.abs(found[:, None] - np.asarray(expected))
    assert not len(found) or max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < atol


@given(seeds)
def test_sum_product_and_adjoint_of_matrix_functions(seed):
    f, g, h = (random_system(seed + k, size, 2) for k, size in enumerate([(2, 3), (2, 3), (3, 1)]))
    assert_equals(f - 2j * g, lambda s: exact(f, s) - 2j * exact(g, s))
    assert_equals(f * h / 4, lambda s: exact(f, s) * exact(h, s) / 4)
    assert_equals(f.adjoint(), lambda s: exact(f, -s.conjugate()).H)


@given(seeds, st.sampled_from([(1, 1), (2, 3)]))
def test_composition(seed, shape):
    outer, inner = random_system(seed, shape), random_system(seed + 1, order=2)
    assert outer.compose(inner).order == 6
    assert_equals(outer.compose(inner), lambda s: exact(outer, exact(inner, s)[0]))


@given(seeds, st.sampled_from([2.5, -0.01, 3j]))
def test_scaled_argument_times_s(seed, y):
    g = random_system(seed, feedthrough=0)
    assert_equals(g.scale_argument(y).times_s(), lambda s: exact(g, y * s) * s)


@given(seeds)
def test_operations_keep_the_tails_of_densities(random_case, seed):
    first = random_case(seed)
    second = random_case(seed + 1, scale=first.scale, loc=first.loc)
    f, g = first.density.spectral_density, second.density.spectral_density
    first.check(lambda x: (f + g)(1j * x), lambda x: first.pdf(x) + second.pdf(x))
    first.check(lambda x: (f * g)(1j * x), lambda x: first.pdf(x) * second.pdf(x))
    first.check(lambda x: f.adjoint()(1j * x))
    first.check(
        lambda x: f.scale_argument(-4).times_s()(1j * x),
        lambda x: 1j * x * first.pdf(-4 * x),
        first.scale / 4,
        -first.loc / 4,
    )


@given(seeds)
def test_composition_is_a_change_of_variable(random_case, seed):
    case = random_case(seed, loc=0.0, most=4)
    # u(x) = scale * 3 / (1 + x^2), as a function of s = ix with value iu
    inner = 3j * case.scale * LAG * LAG.adjoint()
    composed = case.density.spectral_density.compose(inner)
    case.check(lambda x: composed(1j * x), lambda x: case.pdf(3 * case.scale / (1 + x**2)), 1.0)


@given(seeds)
def test_poles_zeros_and_codegree_at_any_scale(random_case, bare, seed):
    case = random_case(seed)
    factor = bare(case.density.factor)
    assert factor.codegree == len(case.poles) - len(case.zeros)
    assert bare(case.density.spectral_density).codegree == 2 * factor.codegree
    assert_same_roots(factor.poles(), case.poles, 1e-9 * case.scale)
    assert_same_roots(factor.zeros(), case.zeros, 1e-8 * case.scale)


@given(seeds)
def test_staircase_and_minimal_in_a_dense_basis(random_case, bare, seed):
    case = random_case(seed, loc=0.0, most=5)
    factor = case.density.factor
    assert_same_roots(bare(factor, seed).zeros(), case.zeros, 1e-8 * case.scale)
    reduced = bare(0.25 * factor + 0.75 * factor, seed).minimal()
    assert (reduced.order, reduced.codegree) == (factor.order, factor.codegree)
    case.check(lambda x: abs(reduced(1j * x)) ** 2)


def test_minimal_keeps_states_that_only_the_tails_see():
    g = cauchy(scale=1e-3).multiply(student_t(3)).multiply(student_t(3, 1e3, 1e3)).spectral_density
    x = np.logspace(-4, 6, 21)
    assert_allclose(g.minimal()(1j * x), g(1j * x), rtol=1e-8)


def test_zeros_with_a_feedthrough_and_of_a_matrix_function():
    for g in random_system(1), random_system(2, (2, 2)):
        expected = np.linalg.eigvals(g.A - g.B @ np.linalg.solve(g.D, g.C))
        assert_same_roots(g.zeros(), expected, 1e-10)
    assert random_system(3, (2, 1)).zeros().size == 0


def test_constants_and_the_zero_function():
    assert (LAG - LAG).minimal().order == 0
    assert (LAG - LAG).minimal()(2.0) == 0
    constant = LAG.scale_argument(0)
    assert (constant.order, constant.codegree, constant(5j)) == (0, 0, 1)
    assert (1 - constant * LAG)(1.0) == 0.5
    assert (np.float64(2) * LAG)(1.0) == 1
    with pytest.raises(ValueError, match="zero"):
        _ = (LAG - LAG).codegree


def test_evaluation_broadcasts_and_survives_poles():
    assert LAG(np.zeros((2, 3))).shape == (2, 3)
    assert random_system(0, (2, 3))([1, 2, 3, 4]).shape == (4, 2, 3)
    assert LAG([]).shape == (0,)
    assert (LAG + 2)(np.inf) == 2
    assert np.isnan(LAG(np.nan))
    assert not np.isfinite(LAG(-1))
    values = Realization([[0, 1], [1, 0]], [0, 1], [1, 0])([1, 2])
    assert not np.isfinite(values[0])
    assert values[1] == pytest.approx(1 / 3)


def test_is_immutable_and_pickles():
    A = np.array([[-1.0 + 0j]])
    g = Realization(A, [1], [1])
    A[0, 0] = 5
    copy = pickle.loads(pickle.dumps(g))
    assert copy(0) == 1
    with pytest.raises(ValueError, match="read-only"):
        copy.A[0, 0] = 0
    with pytest.raises(AttributeError):
        g.A = A


def test_a_scalar_function_multiplies_a_matrix_function():
    scalar, matrix = random_system(0), random_system(1, (2, 3))
    for product in scalar * matrix, matrix * scalar:
        assert_equals(product, lambda s: exact(scalar, s)[0, 0] * exact(matrix, s))


def test_a_hidden_pole_does_not_stop_a_composition():
    outer = Realization(np.diag([-1.0, 0.0]), [1, 0], [1, 1])
    assert outer.compose(LAG)(1.0) == pytest.approx(1 / 1.5)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Realization([[1, 2]], [1], [1]), "A must be square"),
        (lambda: Realization(np.eye(2), [1], [1, 1]), "B has shape"),
        (lambda: Realization(np.eye(2), [1, 1], [[1], [1]]), "C has shape"),
        (lambda: Realization(np.eye(2), np.eye(2), np.eye(2), 1), "D has shape"),
        (lambda: Realization([[np.nan]], [1], [1]), "NaN"),
        (lambda: Realization("a", [1], [1]), "numbers"),
        (lambda: LAG + random_system(0, (2, 1)), "shapes"),
        (lambda: random_system(0, (2, 2)) * random_system(0, (3, 1)), "shapes"),
        (lambda: Realization([[0]], [1], [1]).scale_argument(0), "0 is a pole"),
        (lambda: LAG * np.nan, "nan"),
        (lambda: LAG.compose(LAG - 1), "feedthrough .* is a pole"),
        (lambda: (LAG * LAG * LAG).compose(LAG - 1), "feedthrough .* is a pole"),
        (lambda: LAG.compose(random_system(0, (2, 2))), "scalar"),
        (lambda: (LAG + 1).times_s(), "not proper"),
        (lambda: random_system(0, order=50).compose(random_system(0, order=50)), "limit of 2400"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_import_loads_no_heavy_package():
    code = "import sys, ratdens; print({'control', 'slycot', 'sympy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
