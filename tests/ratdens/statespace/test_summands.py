import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ratdens import AccuracyError, RationalDensity, cauchy, student_t
from ratdens import statespace as ss

seeds = st.integers(0, 2**32)
X = np.sinh(np.linspace(-12, 12, 200))


@settings(max_examples=15)
@given(seeds, st.sampled_from([4.0, -0.5]))
def test_scaling(random_case, bare, seed, a):
    case = random_case(seed)
    z = ss.scale_summand(bare(case.density.summand), a)
    assert ss.summand_integral(z) == pytest.approx(1, rel=1e-12)
    q = RationalDensity.from_summand(z)
    case.check(q.pdf, lambda x: case.pdf(x / a) / abs(a), a * case.scale, a * case.loc)


def test_shift():
    z = ss.scale_summand(cauchy(1, 2).summand, -3, shift=5)
    assert z.poles() == pytest.approx([-6 + 2j])
    assert_allclose(2 * z(1j * X).real, cauchy(2, 6).pdf(X), rtol=1e-12)


@settings(max_examples=20)
@given(seeds)
def test_kronecker_convolution(random_case, bare, seed):
    first = random_case(seed, most=3)
    second = random_case(seed + 1, scale=first.scale, loc=0.0, most=3)
    z = ss.convolve_summands(bare(first.density.summand), bare(second.density.summand))
    terms = [(p + q, 2 * mpmath.pi * r * s) for p, r in first.terms() for q, s in second.terms()]
    assert ss.summand_integral(z) == pytest.approx(1, rel=1e-12)
    first.check(RationalDensity.from_summand(z).pdf, lambda x: first.pdf(x, terms))


def test_kronecker_order_of_repeated_poles_is_reduced():
    p, q = student_t(5), student_t(3, 1, 2)
    z = ss.convolve_summands(p.summand, q.summand)
    total = RationalDensity.from_summand(z)
    assert (z.order, z.minimal().order, total.order, total.codegree) == (6, 4, 4, 4)
    assert_allclose(total.pdf(X), (p + q).pdf(X), rtol=1e-9)


@given(seeds)
def test_moments(random_case, bare, seed):
    case = random_case(seed)
    z = 3.0 * bare(case.density.summand)
    for k in range(case.density.codegree - 1):
        exact = float((2 * mpmath.pi * sum(r * (-1j * p) ** k for p, r in case.terms())).real)
        assert abs(ss.summand_moment(z, k) - exact) < 1e-9 * max(abs(exact), case.scale**k)
    with pytest.raises(ValueError, match="does not exist"):
        ss.summand_moment(z, k + 1)


@pytest.mark.parametrize("spread", [1e2, 1e4])
@pytest.mark.parametrize("k", [2, 8, 12])
def test_moments_where_the_formula_cancels(bare, spread, k):
    p = student_t(9).multiply(cauchy(0, spread)).multiply(cauchy(0, spread))

    def integral(k):
        return mpmath.quad(
            lambda x: x**k / (x**2 + 9) ** 5 / (1 + (x / spread) ** 2) ** 2,
            [0, 3, 100, 1e4, mpmath.inf],
        )

    with mpmath.workdps(20):
        exact = float(integral(k) / integral(0))
    assert ss.summand_moment(bare(p.summand), k) == pytest.approx(exact, rel=1e-9)


@settings(max_examples=20)
@given(seeds)
def test_both_routes_give_the_same_singular_values_and_reduced_density(random_case, bare, seed):
    case = random_case(seed, order=7)
    p, z = case.density, bare(case.density.summand)
    order = p.codegree // 2 + 2
    result = ss.truncate_summand(z, order=order)
    assert_allclose(result.singular_values, p.singular_values(), rtol=1e-8, atol=1e-7)
    reduced = RationalDensity.from_summand(result.summand)
    assert (reduced.order, reduced.codegree) == (order, p.codegree)
    case.check(reduced.pdf, p.truncate(order=order).pdf)


@pytest.mark.parametrize("tol", [0.2, 0.02, 1e-4])
def test_bounds_hold_and_the_order_is_the_pole_zero_routes(random_case, tol):
    p, noise = random_case(2, order=4, excess=3, scale=1.0, loc=0.0).density, student_t(5)
    result = ss.truncate_summand(ss.convolve_summands(p.summand, noise.summand), tol=tol)
    exact = (p + noise).pdf(X)
    assert result.summand.order == (p + noise).truncate(tol=tol).order < 12
    spectral = ss.summand_to_spectral_density(result.summand)(1j * X)
    assert np.abs(spectral / exact - 1).max() <= result.spectral_bound
    normalized = RationalDensity.from_summand(result.summand).pdf(X)
    assert np.abs(normalized / exact - 1).max() <= result.error_bound <= tol
    tau = result.spectral_bound
    assert result.error_bound == pytest.approx(2 * tau / (1 - tau))


def test_balanced_means_both_solutions_are_the_singular_values(random_case):
    z = random_case(4, order=4, excess=2, loc=0.0).density.summand
    balanced = ss.balance_summand(z + z)
    sigma = balanced.singular_values[:4]
    assert balanced.summand.order == 4
    assert_allclose(ss.positive_real_lemma(balanced.summand).P, np.diag(sigma), atol=1e-9)
    maximal = ss.positive_real_lemma(balanced.summand, phase="maximum").P
    assert_allclose(np.linalg.inv(maximal), np.diag(sigma), atol=1e-9)


def test_truncation_keeps_a_zero_on_the_axis():
    p = RationalDensity.from_poles_zeros([-1, -2 + 1j, -1 - 1j, -3], [0.5j, -2.9])
    result = ss.truncate_summand(p.summand, tol=0.5)
    assert_allclose(result.singular_values, p.singular_values(), atol=1e-7)
    reduced = RationalDensity.from_summand(result.summand)
    assert reduced.order == 3
    with pytest.raises(ValueError, match="below 3"):
        ss.truncate_summand(p.summand, order=2)
    assert np.abs(reduced.pdf(X) / p.pdf(X) - 1).max() <= result.error_bound


def test_bad_input():
    z = student_t(9).summand
    with pytest.raises(ValueError, match="below half the co-degree"):
        ss.truncate_summand(z, order=4)
    with pytest.raises(ValueError, match="either tol or order"):
        ss.truncate_summand(z)
    with pytest.raises(ValueError, match="tol"):
        ss.truncate_summand(z, tol=np.nan)
    with pytest.raises(ValueError, match="scale by zero"):
        ss.scale_summand(z, 0)
    with pytest.raises(ValueError, match="negative"):
        ss.convolve_summands(z, -z)
    with pytest.raises(ValueError, match="limit"):
        ss.convolve_summands(*[ss.convolve_summands(z, student_t(21).summand)] * 2)
    with pytest.raises(AccuracyError):
        ss.truncate_summand(ss.convolve_summands(z, z), tol=1e-14)
