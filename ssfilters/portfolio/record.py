"""A portfolio model in the types of JSON, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssfilters._core.checks import finite_number
from ssfilters.portfolio.basket import Basket
from ssfilters.portfolio.dependence.model import PARAMETERS, Dependence
from ssfilters.volatility import ScaledSV
from ssfilters.volatility.models import stored

_ARRAYS = ("long_run", "leaders", "followers", "spread")


def of(basket: Basket) -> dict[str, Any]:
    """The arrays run over the assets that move, in the order of their names."""
    return {
        "assets": list(basket.assets),
        "margins_version": stored.VERSION,
        "margins": {name: one._record() for name, one in basket.margins.items()},
        "cash": dict(basket.cash),
        "gap_powers": dict(basket.gap_powers),
        "params": dict(basket.dependence.params),
        "moving_average": basket.dependence.moving_average,
    } | {name: getattr(basket.dependence, name).tolist() for name in _ARRAYS}


def parts(record: Mapping[str, Any]) -> tuple[Any, ...]:
    """The fields of a `Basket`, checked."""
    if record["margins_version"] > stored.VERSION:
        raise ValueError("its assets' models are from a newer release; upgrade ratdens")
    margins = {name: ScaledSV._from_record(one) for name, one in record["margins"].items()}
    cash = {name: finite_number(name, rate) for name, rate in record["cash"].items()}
    powers = {name: finite_number(name, record["gap_powers"][name]) for name in margins}
    if not margins or sorted(record["assets"]) != sorted([*margins, *cash]):
        raise ValueError("its assets are not those that it has models of")
    matrix, leaders, followers, spread = (np.array(record[name], dtype=float) for name in _ARRAYS)
    size = len(margins)
    shapes = matrix.shape, spread.shape, leaders.shape, followers.shape
    if shapes != ((size, size), (size,), *[(size, leaders.shape[-1])] * 2):
        raise ValueError(f"its matrices are not those of {size} assets")
    definite = np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0
    if not (definite and (spread > 0).all() and np.isfinite(leaders + followers).all()):
        raise ValueError("its long-run matrix is not a covariance, or its lags are not valid")
    given, moving_average = record["params"], record.get("moving_average", False)
    if "moving_average" not in record:  # version 1
        given = {"market_pooling": 0.0, "residual_pooling": 0.0} | given
    if not isinstance(moving_average, bool):
        raise ValueError("its moving_average must be true or false")
    params = {name: finite_number(name, given[name]) for name in PARAMETERS}
    dependence = Dependence(params, matrix, leaders, followers, spread, moving_average)
    return tuple(record["assets"]), margins, cash, powers, dependence
