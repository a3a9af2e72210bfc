"""Filters, estimators and samplers for heavy-tailed and nonlinear state-space models.

Each name is imported when it is first used, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ssfilters.diffusion import CGHF, EKF, GGHF, GHF, UKF, Diffusion
    from ssfilters.errors import ConvergenceWarning, FilterError
    from ssfilters.estimation import Fit
    from ssfilters.linear import RationalLinear
    from ssfilters.results import FilterResult
    from ssfilters.volatility import RationalSV

_HOMES = {
    "diffusion": ["CGHF", "Diffusion", "EKF", "GGHF", "GHF", "UKF"],
    "errors": ["ConvergenceWarning", "FilterError"],
    "estimation": ["Fit"],
    "linear": ["RationalLinear"],
    "results": ["FilterResult"],
    "volatility": ["RationalSV"],
}

__all__ = [
    "CGHF",
    "EKF",
    "GGHF",
    "GHF",
    "UKF",
    "ConvergenceWarning",
    "Diffusion",
    "FilterError",
    "FilterResult",
    "Fit",
    "RationalLinear",
    "RationalSV",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
