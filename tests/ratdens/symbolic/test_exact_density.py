"""The exact algebra against closed forms, SymPy's calculus and mpmath's quadrature."""

import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from sympy import Rational, pi, sqrt

from ratdens import cauchy
from ratdens.symbolic import ExactDensity

x = sympy.Symbol("x", real=True)
t, exact_cauchy, from_sympy = ExactDensity.student_t, ExactDensity.cauchy, ExactDensity.from_sympy

SKEWED = from_sympy((x**2 + x + 1) / ((x**2 + 1) ** 2 * (x**2 - 4 * x + 8) ** 2))

fractions = st.fractions(-3, 3, max_denominator=4)
widths = st.fractions(Fraction(1, 4), 3, max_denominator=4)


@st.composite
def densities(draw):
    """Student's t, with a scale that keeps its poles rational."""
    df = draw(st.sampled_from([1, 3, 5]))
    return t(df, draw(fractions), Rational(draw(widths)) / sqrt(df))


def numerically(expression):
    return sympy.lambdify(x, expression, "mpmath")


def assert_integral(function, exact, upper=mpmath.inf):
    with mpmath.workdps(30):
        cuts = [-mpmath.inf, *(c for c in (-4, -1, 0, 1, 2, 5) if c < upper), upper]
        assert abs(mpmath.quad(function, cuts) / mpmath.mpf(exact.evalf(30)) - 1) < 1e-20


@pytest.mark.parametrize("df", [1, 3, 5, 9])
def test_student_t_is_the_textbook_density(df):
    constant = sympy.gamma(Rational(df + 1, 2)) / (sqrt(df * pi) * sympy.gamma(Rational(df, 2)))
    textbook = constant / 2 / (1 + ((x - 1) / 2) ** 2 / df) ** ((df + 1) // 2)
    density = t(df, 1, 2)
    assert sympy.simplify(density.pdf(x) / textbook) == 1
    assert (density.order, density.codegree) == ((df + 1) // 2, df + 1)


def test_closed_forms():
    assert exact_cauchy(1, 2) - exact_cauchy(5, 3) == exact_cauchy(-4, 5)
    assert exact_cauchy().multiply(exact_cauchy()) == t(3, scale=1 / sqrt(3))
    assert t(3) + t(3) == from_sympy((x**2 + 60) / (x**2 + 12) ** 3)
    assert 2 - 3 * t(5, 1) / 2 == t(5, Rational(1, 2), Rational(3, 2))
    assert exact_cauchy(1, 2).cdf(3) == Rational(3, 4)
    assert (t(9, 2).mean(), t(9, 2).var(), t(9).moment(4)) == (2, Rational(9, 7), Rational(243, 35))
    assert from_sympy(1 / (1 + x**4)).pdf(0) == sqrt(2) / pi
    assert from_sympy(1 / (1 + x**6)).var() == Rational(1, 2)
    assert t(3) != t(3, Fraction(1, 10**30))


def test_a_float_is_the_fraction_that_it_is():
    assert exact_cauchy(0.1) == exact_cauchy(Fraction(0.1)) != exact_cauchy(Fraction(1, 10))
    assert np.float64(0.5) * t(3) == Rational(1, 2) * t(3) == t(3, scale=0.5)


def test_a_convolution_is_its_defining_integral():
    other = t(5, -1, 2)
    f, g, total = numerically(SKEWED.pdf(x)), numerically(other.pdf(x)), SKEWED + other
    for at in (-3, 2):
        assert_integral(lambda u, at=at: f(u) * g(at - u), total.pdf(at))


def test_moments_and_means_are_their_defining_integrals():
    assert SKEWED.moment(0) == 1
    for k in range(1, 5):
        assert_integral(numerically(x**k * SKEWED.pdf(x)), SKEWED.moment(k))
    for function in ((x**5 - 2) / (x**2 + 3), 1 / (x**2 + 1), pi * x):
        assert_integral(numerically(function * SKEWED.pdf(x)), SKEWED.expect(function))


def test_a_moment_that_does_not_exist_is_nan():
    assert SKEWED.moment(5) is exact_cauchy().mean() is exact_cauchy().var() is sympy.nan


def test_the_cdf_is_the_antiderivative_that_runs_from_zero_to_one():
    assert sympy.cancel(sympy.together(SKEWED.cdf(x).diff(x) - SKEWED.pdf(x))) == 0
    assert_integral(numerically(SKEWED.pdf(x)), SKEWED.cdf(Rational(3, 2)), upper=1.5)
    assert (SKEWED.cdf(-sympy.oo), SKEWED.sf(sympy.oo), SKEWED.pdf(sympy.oo)) == (0, 0, 0)
    assert (SKEWED.cdf(-np.inf), SKEWED.cdf(np.inf)) == (0, 1)


@pytest.mark.parametrize("likelihood", [x**2, (x**2 + 1) ** 2 / (x**2 + 9), 1 / (x**4 + 4), 7])
def test_a_product_is_proportional_to_its_factors(likelihood):
    product = SKEWED.multiply(likelihood)
    assert not sympy.cancel(product.pdf(x) / (SKEWED.pdf(x) * likelihood)).has(x)
    assert_integral(numerically(product.pdf(x)), sympy.S.One)


def test_common_factors_cancel():
    assert from_sympy((x**2 - 1) / (x**4 - 1)) == exact_cauchy()
    assert t(3).multiply(x**2 + 3).order == 1


def test_a_mixture_is_the_weighted_sum():
    mixed = ExactDensity.mixture([SKEWED, exact_cauchy(), t(3)], [1, 3, 0])
    assert sympy.cancel(4 * mixed.pdf(x) - SKEWED.pdf(x) - 3 * exact_cauchy().pdf(x)) == 0
    assert mixed.codegree == 2


def test_a_numerical_density_has_an_exact_counterpart():
    assert ExactDensity.from_density(cauchy(1, 2).multiply(cauchy(-3, 0.5))) == (
        exact_cauchy(1, 2).multiply(exact_cauchy(-3, 0.5))
    )
    assert pickle.loads(pickle.dumps(SKEWED)) == SKEWED


@given(densities(), densities(), densities(), fractions.filter(bool))
def test_the_laws_of_the_algebra_hold_exactly(p, q, r, a):
    product = p.multiply(q)
    assert (product + q) + r == product + (r + q)
    assert product.multiply(r) == p.multiply(r.multiply(q))
    assert a * (product + r) == a * product + a * r
    assert (product + a * product).var() == (1 + a**2) * product.var()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: t(4), "odd"),
        (lambda: t(3, scale=-1), "scale must be positive"),
        (lambda: t(3, loc=pi), "rational or in radicals"),
        (lambda: t(3, loc=np.nan), "finite real"),
        (lambda: t(3) * 0, "scale by zero"),
        (lambda: t(3) / 0, "divide by zero"),
        (lambda: t(3).moment(-1), "negative"),
        (lambda: t(3).expect(x**3), "does not exist"),
        (lambda: t(3).expect(1 / x), "real pole"),
        (lambda: t(3).multiply(x**4), "not integrable"),
        (lambda: t(3).multiply(x), "negative"),
        (lambda: t(3).multiply(0), "zero"),
        (lambda: t(3).cdf(sympy.I), "real"),
        (lambda: t(3).pdf(np.arange(2.0)), "one real number"),
        (lambda: from_sympy(-1 / (1 + x**2)), "negative"),
        (lambda: from_sympy(1 / (x**2 - 2) ** 2), "real pole"),
        (lambda: from_sympy(sympy.exp(-(x**2))), "not a ratio"),
        (lambda: from_sympy(1 / (x**2 + sympy.Symbol("a"))), "one variable"),
        (lambda: from_sympy(1 / (x**4 + x + 1)), "from_density"),
        (lambda: ExactDensity.mixture([t(3)], [1, 2]), "as many weights"),
        (lambda: ExactDensity.mixture([t(3), t(5)], [2, -1]), "no negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_product_of_variables_and_a_numerical_operand_are_refused():
    with pytest.raises(TypeError, match="multiply"):
        t(3) * t(3)
    with pytest.raises(TypeError, match="from_density"):
        t(3) + cauchy()
