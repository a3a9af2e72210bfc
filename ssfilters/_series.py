"""Observations in, labelled series out: pandas is kept where it is given, and never required."""

import sys
from typing import Any

import numpy as np

from ratdens._types import FloatArray


def as_series(y: Any, noun: str = "observation") -> tuple[FloatArray, Any]:
    """Check one series; give a read-only float copy, and its pandas index or None.

    `noun` is what the error messages call one of its values.
    """
    pandas = sys.modules.get("pandas")
    index = y.index if pandas and isinstance(y, pandas.Series | pandas.DataFrame) else None
    if np.asarray(y).dtype.kind in "cmM":
        raise ValueError(f"the {noun}s must be real numbers, got {np.asarray(y).dtype}")
    try:
        if index is not None:
            y = y.to_numpy(dtype=float, na_value=np.nan)
        elif np.ma.isMaskedArray(y):
            y = np.ma.filled(y.astype(float), np.nan)
        values = np.array(y, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the {noun}s must be numbers: {error}") from None
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0].copy()
    if values.ndim != 1:
        raise ValueError(f"the {noun}s must be one series, got shape {values.shape}")
    if not len(values):
        raise ValueError(f"the series of {noun}s is empty")
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(
            f"the {noun} at position {infinite[0]} is infinite; use NaN for a missing value"
        )
    values.flags.writeable = False
    return values, index


def as_returns(y: Any) -> tuple[FloatArray, Any]:
    """`as_series` for returns."""
    return as_series(y, "return")


def labelled(values: Any, index: Any, name: str) -> Any:
    """A read-only array, or a pandas Series on `index` if there is one."""
    array = np.asarray(values).view()
    array.flags.writeable = False
    if index is None:
        return array
    import pandas as pd

    return pd.Series(array, index=index, name=name, copy=False)
