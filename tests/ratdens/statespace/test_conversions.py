import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from ratdens import AccuracyError, RationalDensity, Realization, cauchy, student_t
from ratdens import statespace as ss

seeds = st.integers(0, 2**32)
KINDS = ["factor", "summand", "spectral_density"]
X = np.array([-1e3, -7, -1, 0.01, 0.5, 3, 1e3])
LAG = Realization([[-1]], [1], [1])


def build(kind, function, **options):
    return getattr(RationalDensity, f"from_{kind}")(function, **options)


def pdf_of(kind, function):
    if kind == "factor":
        return lambda x: abs(function(1j * x)) ** 2
    density = ss.summand_to_spectral_density(function) if kind == "summand" else function
    return lambda x: density(1j * x)


@pytest.mark.parametrize("kind", KINDS)
@given(seed=seeds)
def test_realizations_and_the_way_back(random_case, bare, kind, seed):
    case = random_case(seed)
    p = case.density
    case.check(pdf_of(kind, getattr(p, kind)))
    for function in getattr(p, kind), 7.0 * bare(getattr(p, kind)):
        q = build(kind, function)
        assert (q.order, q.codegree) == (p.order, p.codegree)
        case.check(q.pdf)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=15)
@given(seed=seeds)
def test_from_a_dense_basis(random_case, bare, kind, seed):
    case = random_case(seed, loc=0.0)
    case.check(build(kind, bare(getattr(case.density, kind), seed)).pdf)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_change_of_basis_costs_no_more_at_an_extreme_scale(random_case, bare, kind, scale):
    case = random_case(63, order=3, excess=2, scale=scale, loc=0.0)
    x = scale * np.linspace(-4, 4, 9)
    dense = bare(getattr(case.density, kind), seed=0)
    assert_allclose(pdf_of(kind, dense)(x), case.pdf(x), rtol=1e-11)


@pytest.mark.parametrize(("source", "target"), [(a, b) for a in KINDS for b in KINDS if a != b])
@settings(max_examples=15)
@given(seed=seeds)
def test_six_conversions(random_case, bare, source, target, seed):
    case = random_case(seed)
    converted = getattr(ss, f"{source}_to_{target}")(bare(getattr(case.density, source)))
    case.check(pdf_of(target, converted))


@settings(max_examples=15)
@given(seeds)
def test_positive_real_lemma(random_case, bare, seed):
    case = random_case(seed, most=5)
    z = bare(case.density.summand)
    A = z.A - 1j * case.loc * np.eye(z.order)
    low, high = (ss.positive_real_lemma(z, phase=phase) for phase in ("minimum", "maximum"))
    for solution, zeros in (low, case.zeros), (high, -case.zeros.conj()):
        P, B = solution.P, solution.factor.B
        size = np.abs(P).max()
        assert_allclose(P @ z.C.conj().T, z.B, atol=1e-9 * size)
        assert_allclose(A @ P + P @ A.conj().T, -B @ B.conj().T, atol=1e-9 * size * case.scale)
        found = solution.factor.zeros()
        assert_allclose(
            found[found.real.argsort()], zeros[zeros.real.argsort()], 0, 1e-6 * case.scale
        )
        case.check(pdf_of("factor", solution.factor))
    assert np.linalg.eigvalsh(high.P - low.P).min() > -1e-9 * size


@pytest.mark.parametrize("source", ["summand", "spectral_density"])
def test_maximum_phase_factor_at_an_order_where_the_maximal_solution_is_huge(random_case, source):
    case = random_case(5, order=10, excess=2)
    factor = getattr(ss, f"{source}_to_factor")(getattr(case.density, source), phase="maximum")
    assert (factor.zeros().real > 0).all()
    case.check(pdf_of("factor", factor))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("df", [1, 3, 9, 25])
def test_repeated_poles(bare, kind, df):
    q = build(kind, bare(getattr(student_t(df, 1, 2), kind), seed=df))
    assert_allclose(q.pdf(X), stats.t(df, 1, 2).pdf(X), rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_highest_student_t_neither_overflows_nor_cancels(scale):
    p, expected = student_t(51, scale=scale), stats.t(51, scale=scale).pdf(scale * X)
    for kind in "factor", "spectral_density":
        assert_allclose(pdf_of(kind, getattr(p, kind))(scale * X), expected, rtol=1e-10)
    assert_allclose(RationalDensity.from_summand(p.summand).pdf(scale * X), expected, rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize(("k", "mass"), [(1, np.pi / 2), (2, 3 * np.pi / 8)])
def test_a_density_that_touches_zero(bare, kind, seed, k, mass):
    p = RationalDensity.from_poles_zeros([-1] * (k + 1), [0] * k)
    function, x = bare(getattr(p, kind), seed), np.array([-1e3, -1, 0.2, 3])
    expected = x ** (2 * k) / (1 + x**2) ** (k + 1) / mass
    assert_allclose(build(kind, function).pdf(x), expected, rtol=1e-9)
    assert build(kind, function).pdf(0) < 1e-20
    if kind == "summand":
        assert_allclose(
            pdf_of("factor", ss.positive_real_lemma(function).factor)(x), expected, 1e-9
        )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("hidden", [-2.0, 0.0, 3 + 1j])
@pytest.mark.parametrize("seed", [None, 1])
def test_hidden_states_even_unstable_ones(random_case, bare, kind, hidden, seed):
    case = random_case(3, order=3, excess=2, scale=1.0, loc=0.0)
    function = getattr(case.density, kind)
    q = build(kind, bare(function + function + Realization([[hidden]], [0], [1]), seed))
    assert q.order == 3
    case.check(q.pdf)


@pytest.mark.parametrize("df", [3, 9, 51])
def test_a_summands_real_part_does_not_cancel_in_the_tails(df):
    p, expected = student_t(df, 1, 2), stats.t(df, 1, 2).pdf(X)
    z = p.summand
    assert_allclose(2 * z(1j * X).real, expected, rtol=1e-10)
    assert_allclose(2 * z.adjoint()(1j * X).real, expected, rtol=1e-10)
    assert_allclose((z.adjoint() + z)(1j * X), expected, rtol=1e-10)
    assert_allclose(2 * (3 * z)(1j * X).real, 3 * expected, rtol=1e-10)
    assert_allclose(2 * ss.factor_to_summand(3 * p.factor)(1j * X).real, 9 * expected, rtol=1e-10)


def test_nor_does_that_of_a_kronecker_sum():
    z = ss.convolve_summands(student_t(9).summand, student_t(7, 1).summand)
    assert_allclose(2 * z(1j * X).real, (student_t(9) + student_t(7, 1)).pdf(X), rtol=1e-9)


@pytest.mark.parametrize("kind", ["factor", "spectral_density"])
@pytest.mark.parametrize("spread", [1e1, 1e2, 1e4])
def test_a_conversion_to_the_summand_keeps_the_tails_of_spread_poles(bare, kind, spread):
    p = student_t(9).multiply(cauchy(0, spread)).multiply(cauchy(1, spread))
    z = getattr(ss, f"{kind}_to_summand")(bare(2 * getattr(p, kind)))
    mass = 4 if kind == "factor" else 2
    assert ss.summand_integral(z) == pytest.approx(mass, rel=1e-10)
    assert_allclose(2 * z(1j * X).real, mass * p.pdf(X), rtol=1e-9)


@pytest.mark.parametrize(("source", "target"), [(a, b) for a in KINDS for b in KINDS if a != b])
def test_conversions_of_a_densitys_own_functions_outlast_its_matrices(source, target):
    """Roots far out in the tails, as in the filter's posteriors when volatility is persistent."""
    far = 80j + 30 * np.exp(1j * np.linspace(2, 4, 6))
    p = RationalDensity.from_poles_zeros([-3] * 6 + list(far), list(far - 5)[:5])
    converted = getattr(ss, f"{source}_to_{target}")(getattr(p, source))
    assert_allclose(pdf_of(target, converted)(X), p.pdf(X), rtol=1e-9)


def test_summands_add_up_to_a_mixture_and_factors_multiply(bare):
    p, q = student_t(5, -2), cauchy(3, 0.5)
    mixed = RationalDensity.from_summand(bare(0.3 * p.summand + 0.7 * q.summand))
    assert_allclose(mixed.pdf(X), 0.3 * p.pdf(X) + 0.7 * q.pdf(X), rtol=1e-9)
    product = RationalDensity.from_factor(p.factor * q.factor)
    assert_allclose(product.pdf(X), p.multiply(q).pdf(X), rtol=1e-9)


def test_companion_form_at_a_large_scale():
    factor = Realization([[0, 1, 0], [0, 0, 1], [-1e18, -3e12, -3e6]], [0, 0, 1], [1, 0, 0])
    expected = stats.t(5, scale=1e6 / 5**0.5).pdf(1e6 * X)
    assert_allclose(RationalDensity.from_factor(factor).pdf(1e6 * X), expected, rtol=1e-9)
    summand = ss.factor_to_summand(factor)
    assert_allclose(RationalDensity.from_summand(summand).pdf(1e6 * X), expected, rtol=1e-9)


def test_a_stated_codegree_overrides_errors_in_the_data():
    z = student_t(5).summand
    rounded = Realization(z.A.round(9), z.B.round(9) + 1e-10j, z.C.round(9))
    with pytest.raises(AccuracyError, match="codegree="):
        RationalDensity.from_summand(rounded)
    assert_allclose(build("summand", rounded, codegree=6).pdf(X), stats.t(5).pdf(X), rtol=1e-7)
    with pytest.raises(AccuracyError, match="co-degree 4"):
        build("summand", cauchy().summand + cauchy(0, 3).summand, codegree=4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spread", [1e1, 1e2, 1e3, 1e5])
def test_widely_spread_poles_are_right_or_refused(bare, kind, spread):
    poles = [-1 / spread, -1 + 1j, -spread, (-2 + 1j) * spread]
    p, x = RationalDensity.from_poles_zeros(poles, [-20 / spread, -50]), np.logspace(-6, 8, 29)
    try:
        q = build(kind, bare(getattr(p, kind), seed=1))
    except (AccuracyError, ValueError):
        assert spread > 10
    else:
        assert_allclose(q.pdf(x), p.pdf(x), rtol=1e-5)


DIP = cauchy().summand - 0.0010001 * (1 / 1.25) * cauchy(0.5, 1e-3).summand


@pytest.mark.parametrize(
    ("kind", "function", "message"),
    [
        ("summand", Realization([[1]], [1], [-1]), "unstable"),
        ("summand", Realization([[2j]], [1], [1]), "real pole, at x = 2"),
        ("summand", -LAG, "negative"),
        ("summand", LAG * LAG, "negative"),
        ("summand", DIP, "negative"),
        ("summand", LAG * (1 + 1e-5j), "negative|not integrable"),
        ("summand", LAG + 1, "not integrable"),
        ("summand", LAG - LAG, "zero"),
        ("summand", Realization(-np.eye(2), np.eye(2), np.eye(2)), "scalar"),
        ("summand", Realization(-np.eye(301), np.ones(301), np.ones(301)), "limit of 300"),
        ("summand", [1, 2], "must be a Realization"),
        ("factor", LAG + 1, "not integrable"),
        ("factor", LAG * Realization([[0]], [1], [1]), "real pole, at x = 0"),
        ("factor", Realization([[0, 1], [-4, 0]], [0, 1], [1, 0]), "real pole, at x = -?2"),
        ("factor", Realization([[0, 1], [0.09, 0.6j]], [0, 1], [1, 0]), "real pole, at x = 0.3"),
        ("factor", 0 * LAG, "zero"),
        ("spectral_density", LAG, "not real"),
        ("spectral_density", 1j * LAG * LAG.adjoint(), "not real"),
        ("spectral_density", -LAG * LAG.adjoint(), "negative"),
        ("spectral_density", DIP + DIP.adjoint(), "negative"),
    ],
)
def test_what_is_no_density(kind, function, message):
    with pytest.raises(ValueError, match=message):
        build(kind, function)
    for target in set(KINDS) - {kind}:
        with pytest.raises(ValueError, match=message):
            getattr(ss, f"{kind}_to_{target}")(function)


def test_bad_options():
    with pytest.raises(ValueError, match="phase"):
        ss.summand_to_factor(LAG, phase="least")
    with pytest.raises(ValueError, match="even"):
        RationalDensity.from_summand(LAG, codegree=3)
    with pytest.raises(ValueError, match="cannot have co-degree 4"):
        RationalDensity.from_summand(LAG, codegree=4)
    with pytest.raises(ValueError, match="unstable"):
        ss.factor_to_summand(LAG.adjoint())
