"""From returns and options to a `VolatilityFit`: the checks, and the choice of estimator."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ratdens._types import FloatArray
from ssfilters._blas import one_blas_thread
from ssfilters._checks import check_count
from ssfilters._series import as_returns, labelled
from ssfilters.errors import FilterError
from ssfilters.estimation.fit import warn_of_notes
from ssfilters.estimation.search import Maximum
from ssfilters.volatility.fitting.caveats import lighter_tails, no_fourth_moment, weak_evidence
from ssfilters.volatility.fitting.fit import VolatilityFit
from ssfilters.volatility.fitting.matching import match_moments
from ssfilters.volatility.fitting.ml import DOMAINS, maximize
from ssfilters.volatility.quadrature.chain import verify
from ssfilters.volatility.quadrature.filter import DEFAULT_TOL

if TYPE_CHECKING:
    from ssfilters.volatility.model import RationalSV

MIN_RETURNS = 30
AUTO_DF = (3, 5, 7, 9, 15, 31)
_METHODS = {
    ("ml", "identity"): "maximum likelihood",
    ("moments", "identity"): "unweighted moments",
    ("moments", "efficient"): "efficiently weighted moments",
}


def candidate_dfs(noise_df: int | str | Iterable[int]) -> list[Any]:
    """The degrees of freedom to try."""
    if isinstance(noise_df, str):
        if noise_df != "auto":
            raise ValueError(f"noise_df must be odd, a list, or 'auto'; got {noise_df!r}")
        return list(AUTO_DF)
    candidates = list(dict.fromkeys(noise_df)) if isinstance(noise_df, Iterable) else [noise_df]
    if not candidates:
        raise ValueError("the list of noise_df to try is empty")
    return candidates


def _check_sample(seen: FloatArray, least: int) -> None:
    if len(seen) < least:
        raise ValueError(f"too few returns to fit: {len(seen)}, and at least {least} are needed")
    if np.ptp(seen) <= 1e-9 * np.abs(seen).max():
        raise ValueError("the series is constant, so it has no volatility to fit")
    if (moves := np.count_nonzero(seen)) < MIN_RETURNS:
        raise ValueError(
            f"too few returns to fit: only {moves} of {len(seen)} are not zero, and at least "
            f"{MIN_RETURNS} are needed"
        )


def _by_moments(
    template: RationalSV, y: FloatArray, mean: bool, lags: int, efficient: bool
) -> Maximum:
    if mean and abs(template.spec.noise.mean()) > 1e-9 * template.spec.noise.mean_abs():
        raise ValueError("the method of moments can estimate a mean only for a noise of mean zero")
    centre = float(np.nanmean(y)) if mean else 0.0
    found = match_moments(template, y - centre, lags, efficient)
    try:
        spec = replace(template, **found.params).spec  # type: ignore[arg-type]
        found = replace(found, loglik=verify(spec, y - centre, DEFAULT_TOL).fine.loglik)
    except FilterError as error:
        found = replace(found, notes=(*found.notes, f"There is no log-likelihood: {error}."))
    if not mean:
        return found
    # Returns are uncorrelated, and with a symmetric noise their mean is so with the rest.
    covariance = np.pad(found.covariance, (0, 1))
    covariance[3, 3] = np.nanvar(y) / np.count_nonzero(~np.isnan(y))
    return replace(found, params=found.params | {"mean": centre}, covariance=covariance)


@one_blas_thread()
def estimate(
    templates: list[RationalSV],
    y: Any,
    *,
    method: str,
    mean: bool,
    lags: int,
    weighting: str,
    progress: Callable[[], object] | None,
) -> VolatilityFit:
    """Fit each template, which differ in `noise_df`, and keep the one of highest likelihood."""
    returns, index = as_returns(y)
    if method not in ("ml", "moments"):
        raise ValueError(f"method must be 'ml' or 'moments', got {method!r}")
    if (method, weighting) not in _METHODS:
        raise ValueError(
            f"weighting must be 'identity' or, for the method of moments, 'efficient'; got "
            f"{weighting!r}"
        )
    if not isinstance(mean, bool | np.bool_):
        raise ValueError(f"mean must be True or False, got {mean!r}; subtract a known mean first")
    if not templates[0].degree:
        raise ValueError("V is constant, so the returns say nothing about a and sigma")
    seen = returns[~np.isnan(returns)]
    if method == "ml":
        _check_sample(seen, MIN_RETURNS)
        tried = [
            maximize(template, returns, mean=mean, progress=progress) for template in templates
        ]
    else:
        check_count("lags", lags)
        _check_sample(seen, max(MIN_RETURNS, 3 * lags))
        efficient = weighting == "efficient"
        tried = [_by_moments(template, returns, mean, lags, efficient) for template in templates]
    logliks = [found.loglik for found in tried]
    best = int(np.argmax(np.nan_to_num(logliks, nan=-np.inf)))
    found, dfs = tried[best], [template.noise_df for template in templates]
    fit = VolatilityFit(
        **vars(found),
        model=replace(templates[best], **found.params),  # type: ignore[arg-type]
        n=len(seen),
        method=_METHODS[method, weighting],
        domains={name: DOMAINS[name] for name in found.params},
        y=labelled(returns, index, "return"),
        loglik_by_df=dict(zip(dfs, logliks, strict=True)) if len(dfs) > 1 else {},
    )
    warn_of_notes(fit, stacklevel=5)
    checks = (weak_evidence, lighter_tails) if method == "ml" else (no_fourth_moment,)
    return replace(fit, notes=(*fit.notes, *(note for check in checks for note in check(fit))))
