from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyfromroots, polymul, polypow
from numpy.testing import assert_allclose
from scipy import stats

from ratdens import RationalDensity

from_polynomials, from_sympy = RationalDensity.from_polynomials, RationalDensity.from_sympy
X = np.array([-1e3, -7, -1, 0.01, 0.5, 3, 1e3])
x = sympy.Symbol("x")


def assert_proportional(p, values, points=X):
    ratios = p.pdf(points) / values
    assert_allclose(ratios, ratios[0], rtol=1e-9)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(-6, 6), st.sampled_from([0, 1, -(10**3), 10**6]))
def test_exact_coefficients_at_any_scale_and_location(seed, decade, scales_away):
    rng, scale = np.random.default_rng(seed), sympy.Integer(10) ** decade

    def quadratics(count):
        pairs = rng.integers([-20, 3], [20, 30], (count, 2)).tolist()
        u = 10 * (x / scale - scales_away)
        return sympy.Poly(sympy.Mul(*((u - a) ** 2 + b**2 for a, b in pairs)), x)

    common = quadratics(1)
    num, den = quadratics(rng.integers(3)) * common, quadratics(3) * common
    p = from_polynomials(num.all_coeffs()[::-1], den.all_coeffs()[::-1])
    assert p.order <= 3
    points = float(scale) * (scales_away + X)
    exact = [float(num(v) / den(v)) for v in map(sympy.Rational, points)]
    assert_proportional(p, exact, points)


@pytest.mark.parametrize("df", [1, 3, 9, 51])
def test_student_t_from_rounded_coefficients(df):
    p = from_polynomials([1.0], polypow([1, 0, 1 / df], (df + 1) // 2))
    assert_allclose(p.pdf(X), stats.t(df).pdf(X), rtol=1e-9)
    assert df > 9 or len(set(p.poles)) == 1


@pytest.mark.parametrize(
    "den",
    [
        np.poly1d([1, 0, 4]),
        np.polynomial.Polynomial([4, 0, 4], domain=[-2, 2]),
        np.polynomial.Chebyshev([4.5, 0, 0.5]),
    ],
)
def test_numpy_polynomials_keep_their_meaning(den):
    assert_allclose(from_polynomials([1], den).pdf(X), stats.cauchy(0, 2).pdf(X), rtol=1e-12)


def test_touching_zero():
    p = from_polynomials([0, 0, 1], [1, 0, 2, 0, 1, 0])
    assert_allclose(p.pdf(X), 2 / np.pi * X**2 / (1 + X**2) ** 2, rtol=1e-13)
    assert p.pdf(0) == 0


@pytest.mark.parametrize("roots", [[0.1] * 2, [0.7] * 2, [0.3] * 4, [-1.1, -1.1, 0.3, 0.3]])
def test_a_repeated_real_zero_survives_rounding(roots):
    p = from_polynomials(polyfromroots(roots), polypow([1, 0, 1], 3))
    assert_proportional(p, np.prod(X[:, None] - roots, axis=1) / (1 + X**2) ** 3)
    assert p.pdf(roots[0]) < 1e-25


@pytest.mark.parametrize("common", [[-0.1, 1], [0.01, -0.2, 1], [0.7, 0.3, 1], [-2, 1], [-1]])
def test_common_factors_cancel(common):
    p = from_polynomials(common, polymul(common, [1.3, 0.2, 1]))
    assert p.order == 1
    assert_proportional(p, 1 / (1.3 + 0.2 * X + X**2))


def test_a_narrow_peak_far_away():
    assert from_polynomials([1], [1e12 + 1, -2e6, 1]).poles == pytest.approx([-1 + 1e6j], 1e-15)
    coefficients = [Fraction(1, 9) + Fraction(1, 10**16), Fraction(-2, 3), 1]
    assert from_polynomials([1], coefficients).poles.real == pytest.approx([-1e-8], 1e-7)


@pytest.mark.parametrize(
    "expression",
    [
        1 / (1 + x**4),
        0.3 / (1 + (x - 0.1) ** 2) + 0.7 / (2 + x**2) ** 2.0,
        (x - sympy.sqrt(2)) ** 2 / (sympy.pi + x**2) ** 3,
        sympy.expand((x - sympy.sqrt(2)) ** 2) / (1 + x**2) ** 2,
        1 / (x**2 + 1 / (1 + x**2)),
        (x - 1) / (x**3 - 1),
    ],
)
def test_expressions(expression):
    assert_proportional(from_sympy(expression), sympy.lambdify(x, expression)(X))


@pytest.mark.parametrize(
    ("num", "den", "message"),
    [
        ([-1], [1, 0, 1], "negative everywhere"),
        ([0, 1], [1, 0, 0, 0, 1], "negative on one side of x = 0"),
        ([1 - 1e-12, -2, 1], [1, 0, 0, 0, 1], "negative"),
        ([1], [1, 1], "not integrable"),
        ([0, 0, 1], [1, 0, 1], "not integrable"),
        ([1], [-4, 0, 1], "real pole, at x = -2"),
        ([1], [0.01, -0.2, 1], "real pole, at x = 0.1"),
        ([1], [0.49, -1.4, 1], "real pole, at x = 0.7"),
        ([np.nan], [1, 0, 1], "NaN"),
        ([1], [np.inf, 0, 1], "finite"),
        ([0], [1, 0, 1], "numerator is zero"),
        ([1], [], "flat list"),
        ([[1, 2]], [1, 0, 1], "flat list"),
        (["1"], [1, 0, 1], "numbers"),
        ([1], [1, 1j, 1], "real"),
        ([1], [1] * 203, "limit of 200"),
    ],
)
def test_bad_polynomials(num, den, message):
    with pytest.raises(ValueError, match=message):
        from_polynomials(num, den)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (sympy.exp(-(x**2)), "not a ratio"),
        ((1 + x**2) ** -1.5, "not a ratio"),
        (1 / (sympy.Symbol("a") + x**2), "one variable"),
        ("1 / (1 + x**2)", "SymPy expression"),
        (sympy.Integer(0), "zero"),
        (sympy.nan, "NaN"),
    ],
)
def test_bad_expressions(expression, message):
    with pytest.raises(ValueError, match=message):
        from_sympy(expression)
