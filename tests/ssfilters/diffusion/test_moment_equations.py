"""The moment equations against published ones, known laws and the Fokker-Planck equation."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from ssfilters import Diffusion, FilterError
from ssfilters.diffusion.moment_equations import E, M, moment_equations

x, y, a, b, s, t, u = sympy.symbols("x y a b s t u")
TIMES = np.array([0.0, 0.3, 2.0])


def scalar(drift, diffusion, mean=1.0, variance=0.0, **more):
    given = {"params": {a: -0.5, b: 0.25, s: 0.4}} | more
    return Diffusion(
        states=[y],
        drift=drift if callable(drift) else [drift],
        diffusion=[diffusion],
        initial_mean=[mean],
        initial_cov=[variance],
        **given,
    )


def same(first, second):
    return sympy.expand(first - second) == 0


def test_the_double_well_needs_higher_moments():
    equations = moment_equations(scalar(-(a * y + b * y**3), s))
    mean, m2, m3, m4 = E(y), M(y**2), M(y**3), M(y**4)
    assert same(equations[mean], -a * mean - b * (mean**3 + 3 * mean * m2 + m3))
    assert same(equations[m2], s**2 - 2 * a * m2 - 2 * b * (3 * mean**2 * m2 + 3 * mean * m3 + m4))
    assert set(equations.missing) == {m3, m4}
    assert same(equations.closure()[m2], s**2 - 2 * a * m2 - 6 * b * m2 * (mean**2 + m2))
    assert repr(moment_equations(scalar(a * y, s))) == (
        "dE[y]/dt = a*E[y]\ndM[y**2]/dt = 2*a*M[y**2] + s**2"
    )


def test_the_closure_drops_cumulants_and_is_the_same_in_raw_moments():
    model = scalar(-(y**3), s, variance=0.2)
    fifth = moment_equations(model, 3).closure()[M(y**3)].subs(E(y), 0)
    assert same(fifth, -27 * M(y**2) * M(y**3))  # -3 (m5 - m2 m3), with m5 = 10 m2 m3
    raw, central = (moment_equations(model, 4, central=c).closure().solve(TIMES) for c in (0, 1))
    np.testing.assert_allclose(raw["E[y**2]"] - raw["E[y]"] ** 2, central["M[y**2]"], rtol=1e-9)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_geometric_brownian_motion_is_lognormal(unit):
    solved = moment_equations(scalar(a * y, s * y, mean=unit), 4).solve(TIMES).iloc[-1]
    law = stats.lognorm(0.4 * np.sqrt(2), scale=unit * np.exp(2 * (-0.5 - 0.08)))
    mean, variance, skew, kurtosis = law.stats("mvsk")
    wanted = [mean, variance, skew * variance**1.5, (kurtosis + 3) * variance**2]
    np.testing.assert_allclose(solved, wanted, rtol=1e-9)


def test_the_square_root_process_is_noncentral_chi_square():
    model = scalar(b + a * y, s * sympy.sqrt(y))
    solved = moment_equations(model, 3, central=False).solve(TIMES).iloc[-1]
    scale = 0.16 * (1 - np.exp(-1)) / 2
    law = stats.ncx2(4 * 0.25 / 0.16, np.exp(-1) / scale, scale=scale)
    np.testing.assert_allclose(solved, [law.moment(k) for k in (1, 2, 3)], rtol=1e-9)


def test_a_linear_vector_model_stays_gaussian():
    F, G = np.array([[0.0, 1], [-2, -0.5]]), np.array([[0.3], [1.0]])
    P, mean = np.array([[1.0, 0.4], [0.4, 2]]), np.array([1.0, -2])
    model = Diffusion(
        states=[x, y], drift=F @ [x, y], diffusion=G, initial_mean=mean, initial_cov=P
    )
    solved = moment_equations(model, 4).solve(TIMES).iloc[-1]
    flow, limit = linalg.expm(2 * F), linalg.solve_continuous_lyapunov(F, -G @ G.T)
    (xx, xy), (_, yy) = limit + flow @ (P - limit) @ flow.T
    names = ["E[x]", "E[y]", "M[x*y]", "M[x**2*y**2]", "M[x**3*y]"]
    wanted = [*flow @ mean, xy, xx * yy + 2 * xy**2, 3 * xx * xy]
    np.testing.assert_allclose(solved[names], wanted, rtol=1e-9)


coefficients = st.lists(st.integers(-3, 3), min_size=3, max_size=3)


@settings(max_examples=5)
@given(coefficients, coefficients)
def test_any_model_agrees_with_the_fokker_planck_equation(f, g):
    drift = f[0] * y**3 + f[1] * sympy.sin(y) + f[2] / (2 + y**2) ** 2
    diffusion = g[0] + g[1] * y + g[2] * sympy.sqrt(1 + y**2)
    grid, step = np.linspace(-14, 14, 2801, retstep=True)

    def integral(expression):
        return step * (sympy.lambdify(y, expression)(grid) + 0 * grid).sum()

    density = (1 + y + y**2) * sympy.exp(-(y**2) / 2)
    density /= integral(density)
    change = -(drift * density).diff(y) + (diffusion**2 * density).diff(y, 2) / 2
    mean, moved = integral(y * density), integral(y * change)
    third = integral((y - mean) ** 3 * change) - 3 * moved * integral((y - mean) ** 2 * density)

    rate = moment_equations(scalar(drift, diffusion), 3)[M(y**3)]
    values = {one: integral(one.args[0] * density) for one in rate.atoms(E)}
    values |= {one: integral(one.args[0].subs(y, y - mean) * density) for one in rate.atoms(M)}
    assert float(rate.xreplace(values)) == pytest.approx(third, rel=1e-9, abs=1e-9)


def test_the_square_of_a_root_is_a_polynomial():
    root = sympy.sqrt(b + y**2)
    equations = moment_equations(scalar(0, s * root + a * root), central=False)
    assert same(equations[E(y**2)], (s + a) ** 2 * (b + E(y**2)))


def test_the_values_of_the_parameters_may_close_the_equations():
    model = scalar(b * y**3, s * y**a).with_params(a=0.5, b=0)
    assert moment_equations(model).missing
    assert moment_equations(model, substitute=True)[M(y**2)] == 4 * E(y) / 25


def test_discrete_time_gives_the_next_moments():
    arch = scalar(a * y, sympy.sqrt(b + s * y**2), discrete=True)
    equations = moment_equations(arch, 4, central=False)
    fourth = (a**4 + 6 * a**2 * s + 3 * s**2) * E(y**4) + 6 * b * (a**2 + s) * E(y**2) + 3 * b**2
    assert same(equations[E(y**4)], fourth)
    solved = moment_equations(arch).solve([0, 1, 200])
    np.testing.assert_allclose(solved["M[y**2]"], [0, 0.65, 0.25 / (1 - 0.65)], rtol=1e-12)
    with pytest.raises(ValueError, match="whole steps"):
        equations.solve([0, 0.5])


def test_time_and_inputs_stay_outside_the_expectation():
    equations = moment_equations(scalar(u * sympy.cos(t), t, time=t, inputs=[u]))
    solved = equations.solve(TIMES, inputs={u: 3.0})
    np.testing.assert_allclose(solved, np.c_[1 + 3 * np.sin(TIMES), TIMES**3 / 3], rtol=1e-10)
    with pytest.raises(ValueError, match="inputs must give"):
        equations.solve(TIMES)


def test_a_plain_function_appears_by_name():
    equations = moment_equations(scalar(lambda y, t, p: np.tanh(y), s))
    f = sympy.Function("f_y")(y)
    assert same(equations[M(y**2)], 2 * E(y * f) - 2 * E(y) * E(f) + s**2)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"not closed: they need M\[y\*\*3\]"):
        moment_equations(scalar(y**2, s)).solve(TIMES)
    with pytest.raises(ValueError, match="only a polynomial model"):
        moment_equations(scalar(y**a, s)).closure()
    with pytest.raises(FilterError, match="do not stay finite"):
        moment_equations(scalar(y**2, s)).closure().solve(TIMES)
    with pytest.raises(ValueError, match="increasing"):
        moment_equations(scalar(y, s)).solve([1, 0])
    with pytest.raises(ValueError, match="order"):
        moment_equations(scalar(y, s), 0)
    with pytest.raises(TypeError, match="expected a Diffusion"):
        moment_equations(y)
