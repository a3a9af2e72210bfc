"""The volatility model with parameters to estimate, (16) of Hanzon and Scherrer.

    X[t+1] = a X[t] + W[t],    Y[t] = mean + psi V(sigma X[t]) U[t]

With V and the densities of W and U fixed, `a` sets how long volatility persists, `sigma` how much
it varies and `psi` its level.
"""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache
from numbers import Real

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from ratdens import RationalDensity, student_t
from ratdens._types import FloatArray
from ssfilters._autoregression import check_densities, start_drift, stationary_start
from ssfilters._checks import finite_number
from ssfilters.volatility.spec import VolatilitySpec

_FLOOR = 0.1


@lru_cache(maxsize=64)
def _unit_t(df: int) -> RationalDensity:
    """Student's t of unit variance; for df = 1, which has no variance, the standard Cauchy."""
    return student_t(df, scale=math.sqrt((df - 2) / df) if df > 2 else 1.0)


@lru_cache(maxsize=16)
def _usual_shape(degree: int) -> Polynomial:
    """`(1 + x / 2d)^d + 0.1`, as a power of `1 + x / 2d` so that nothing cancels."""
    return Polynomial([_FLOOR, *[0] * (degree - 1), 1], domain=[-2 * degree, 0], window=[0, 1])


@dataclass(frozen=True, repr=False)
class VolatilityFamily:
    """The parameters of the model and the `VolatilitySpec` that they define; see `RationalSV`."""

    a: float
    sigma: float
    psi: float
    degree: int = 4
    state_df: int = 9
    noise_df: int = 3
    _: KW_ONLY
    mean: float = 0.0
    polynomial: Polynomial | ArrayLike | None = None
    state_noise: RationalDensity | None = None
    noise: RationalDensity | None = None
    initial: RationalDensity | None = None

    def __post_init__(self) -> None:
        for name in ("a", "sigma", "psi", "mean"):
            value = finite_number(name, getattr(self, name))
            if name in ("sigma", "psi") and value <= 0:
                raise ValueError(f"{name} must be positive, got {value!r}")
            object.__setattr__(self, name, value)
        for name in ("state_df", "noise_df"):
            df = getattr(self, name)
            if not (isinstance(df, Real) and float(df) > 0 and df % 2 == 1):
                raise ValueError(
                    f"{name} must be a positive odd integer, got {df!r}: Student's t with even "
                    "degrees of freedom is not a rational function"
                )
        given = {"state_noise": self.state_noise, "noise": self.noise, "initial": self.initial}
        check_densities(**{name: one for name, one in given.items() if one is not None})
        if self.polynomial is not None and not isinstance(self.polynomial, Polynomial):
            object.__setattr__(self, "polynomial", tuple(np.ravel(self.polynomial).tolist()))
        object.__setattr__(self, "degree", self.spec.volatility.degree())

    def _shape(self) -> Polynomial:
        """V, before `sigma` and `psi` scale it."""
        if isinstance(self.polynomial, Polynomial):
            return self.polynomial
        if self.polynomial is not None:
            return Polynomial(np.asarray(self.polynomial))
        if not (isinstance(self.degree, Real) and float(self.degree) > 0 and self.degree % 2 == 0):
            raise ValueError(
                f"degree must be a positive even integer, got {self.degree!r}: V must be positive "
                "everywhere, and with an odd degree it is not"
            )
        return _usual_shape(int(self.degree))

    @property
    def _state_noise(self) -> RationalDensity:
        return self.state_noise or _unit_t(self.state_df)

    @cached_property
    def spec(self) -> VolatilitySpec:
        """The model in its general form, for the returns less `mean`."""
        shape = self._shape()
        return VolatilitySpec(
            a=self.a,
            volatility=Polynomial(
                np.multiply(self.psi, shape.coef), shape.domain / self.sigma, shape.window
            ),
            state_noise=self._state_noise,
            noise=self.noise or _unit_t(self.noise_df),
            initial=self.initial or stationary_start(self.a, self._state_noise),
        )

    def _initial_drift(self, x: FloatArray) -> tuple[FloatArray, float]:
        """How fast the quantile x of X[1] moves with `a`, and that speed's slope in x."""
        if self.initial is not None:
            return np.zeros(len(x)), 0.0
        return start_drift(self.a, self._state_noise, x)

    def _settings(self) -> dict[str, object]:
        """What defines the model beside a, sigma, psi and the mean."""
        settings: dict[str, object] = {}
        for usual, general in [
            ("degree", "polynomial"),
            ("state_df", "state_noise"),
            ("noise_df", "noise"),
        ]:
            name = usual if getattr(self, general) is None else general
            settings[name] = getattr(self, name)
        return settings | ({"initial": self.initial} if self.initial else {})

    def __repr__(self) -> str:
        numbers = ["a", "sigma", "psi", *(["mean"] if self.mean else [])]
        parts = [f"{name}={getattr(self, name):.6g}" for name in numbers]
        parts += [f"{name}={value!r}" for name, value in self._settings().items()]
        return f"{type(self).__name__}({', '.join(parts)})"
