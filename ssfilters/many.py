"""Fit the volatility model to many series at once."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from ssfilters.errors import ConvergenceWarning
from ssfilters.parallel import Failure, parallel_map
from ssfilters.volatility import RationalSV, VolatilityFit

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["fit_many"]


def fit_many(
    returns: pd.DataFrame | Mapping[Any, Any],
    *,
    jobs: int = 1,
    cluster: str | None = None,
    progress: Callable[[], object] | None = None,
    **options: Any,
) -> dict[Hashable, VolatilityFit | Failure]:
    """Run `RationalSV.fit` on every series. The results do not depend on where they ran.

    Args:
        returns: A column or an entry for each series. NaN is a missing return.
        jobs: The number of local processes; -1 uses every core.
        cluster: The address of a Dask scheduler, to use instead.
        progress: Called with no arguments each time a series is done.
        **options: Passed to `RationalSV.fit`.

    Returns:
        By name, the fit of each series, or a `Failure` that says why it has none. One
        `ConvergenceWarning` names the series that failed, did not converge or ended on a boundary.

    Raises:
        ValueError: If two columns have the same name.
    """
    series = dict(returns.items())
    if len(series) < len(returns.keys()):
        raise ValueError("two columns have the same name, so their fits could not be told apart")
    outcomes = parallel_map(
        partial(fit_quietly, **options),
        series.values(),
        jobs=jobs,
        cluster=cluster,
        progress=progress,
    )
    fits = dict(zip(series, outcomes, strict=True))
    doubts = [
        f"{name}: {fit if isinstance(fit, Failure) else ' '.join(fit.notes)}"
        for name, fit in fits.items()
        if isinstance(fit, Failure) or fit.at_boundary or not fit.converged
    ]
    if doubts:
        heading = f"{len(doubts)} of {len(fits)} fits failed or need care."
        warnings.warn("\n".join([heading, *doubts]), ConvergenceWarning, stacklevel=2)
    return fits


def fit_quietly(returns: Any, **options: Any) -> VolatilityFit:
    """`RationalSV.fit` for a caller that reports the fit's `notes` itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return RationalSV.fit(returns, **options)
