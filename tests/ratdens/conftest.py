"""Random densities, and oracles in 60-digit arithmetic that share no code with the library."""

from dataclasses import dataclass

import mpmath
import numpy as np
import pytest

from ratdens import RationalDensity, Realization

DIGITS = 60
BODY = np.array([-4.1, -1.7, -0.3, 0.6, 2.2, 5.3])
TAILS = np.array([-1e3, -30.0, 30.0, 1e3])


@dataclass
class Case:
    """A density with simple poles, known through its partial fractions."""

    poles: np.ndarray
    zeros: np.ndarray
    scale: float
    loc: float

    @property
    def density(self):
        return RationalDensity.from_poles_zeros(self.poles, self.zeros)

    def terms(self):
        """Poles and residues of the normalized summand."""
        poles, zeros = ([mpmath.mpc(r) for r in roots] for roots in (self.poles, self.zeros))
        residues = [
            mpmath.fprod((p - z) * (-p - z.conjugate()) for z in zeros)
            / mpmath.fprod((-p - q.conjugate()) * (p - q if q != p else 1) for q in poles)
            for p in poles
        ]
        mass = 2 * mpmath.pi * sum(residues).real
        return [(p, r / mass) for p, r in zip(poles, residues, strict=True)]

    def pdf(self, x, terms=None):
        terms = terms or self.terms()
        return np.array(
            [float(2 * sum(r / (mpmath.mpc(0, v) - p) for p, r in terms).real) for v in x]
        )

    def check(self, function, exact=None, scale=None, loc=None):
        """Hold a function of x to 1e-9 in the body and 1e-6 as far as 1,000 scales out."""
        scale, loc = scale or self.scale, self.loc if loc is None else loc
        for offsets, rtol in ((BODY, 1e-9), (TAILS, 1e-6)):
            x = loc + scale * offsets
            np.testing.assert_allclose(function(x), (exact or self.pdf)(x), rtol=rtol)


@pytest.fixture(scope="session", autouse=True)
def _high_precision():
    with mpmath.workdps(DIGITS):
        yield


@pytest.fixture(scope="session")
def random_case():
    def make(seed, order=None, excess=None, scale=None, loc=None, most=6):
        rng = np.random.default_rng(seed)
        order = order or int(rng.integers(1, most + 1))
        excess = excess or int(rng.integers(1, min(order, 4) + 1))
        scale = scale or 10 ** rng.uniform(-6, 6)
        if loc is None:
            loc = scale * rng.choice([0, 1, -1e3, 1e6, -1e6]) * rng.uniform(0.5, 1)

        def roots(n):
            return scale * (-np.exp(rng.uniform(-1, 1, n)) + 1j * rng.uniform(-2, 2, n)) + 1j * loc

        return Case(roots(order), roots(order - excess), scale, loc)

    return make


@pytest.fixture(scope="session")
def bare():
    """The matrices alone, without what the library remembers; with a seed, in a random basis."""

    def strip(function, seed=None):
        A, B, C, D = function.A, function.B, function.C, function.D
        if seed is not None:
            rng = np.random.default_rng(seed)
            Q = np.linalg.qr(rng.normal(size=A.shape) + 1j * rng.normal(size=A.shape))[0]
            A, B, C = Q @ A @ Q.conj().T, Q @ B, C @ Q.conj().T
        return Realization(A, B, C, D)

    return strip
