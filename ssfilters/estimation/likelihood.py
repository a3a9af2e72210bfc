"""Maximum likelihood for any model that can compute its log-likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ssfilters.errors import FilterError
from ssfilters.estimation.domains import Domain
from ssfilters.estimation.fit import Fit, Model, warn_of_notes
from ssfilters.estimation.search import Surface, climb, settle


def maximize_likelihood(
    loglik: Callable[[dict[str, float]], Any],
    start: Mapping[str, float] | Sequence[Mapping[str, float]],
    *,
    build: Callable[[dict[str, float]], Model],
    n: int,
    domains: Mapping[str, Domain] | None = None,
    with_gradient: bool = False,
    max_iterations: int = 200,
) -> Fit[Model]:
    """Maximize a log-likelihood, with standard errors from its curvature.

    Args:
        loglik: Takes a dict of parameters. A point where it raises `ArithmeticError` (which
            includes `FilterError`) or `LinAlgError`, or is not finite, is avoided.
        start: Starting values by name, or several sets of them; the best maximum is kept.
        build: Makes the fit's `model` from the estimates.
        n: The number of observations.
        domains: The range of each bounded parameter. The others are unbounded, and are searched
            on the scale of their first starting value.
        with_gradient: Whether `loglik` returns the value and the gradient, in the order of
            `start`. Otherwise the gradient comes from central differences.
        max_iterations: The limit on the search from each start.

    Returns:
        The fit. One that did not converge, or ended on a boundary, says so in its `notes` and
        with a `ConvergenceWarning`.

    Raises:
        ValueError: A starting value is missing or outside its domain.
        FilterError: The log-likelihood cannot be computed at any start.
    """
    starts = [start] if isinstance(start, Mapping) else list(start)
    if not starts or not starts[0]:
        raise ValueError("there is no parameter to estimate: start is empty")
    if any(set(other) != set(starts[0]) for other in starts):
        raise ValueError("every start must name the same parameters")
    domains = domains or {}
    if unknown := set(domains) - set(starts[0]):
        raise ValueError(f"no starting value for {', '.join(sorted(unknown))}")
    if n < 1:
        raise ValueError(f"a fit needs at least one observation, got n={n}")
    ranges = {
        name: domains.get(name) or Domain(scale=abs(value) if 0 < abs(value) < math.inf else 1.0)
        for name, value in starts[0].items()
    }
    surface = Surface(loglik, ranges, with_gradient=with_gradient)
    ends = [climb(surface, surface.to_free(one), max_iterations=max_iterations) for one in starts]
    point, value = max(ends, key=lambda end: end[1])
    if value == -math.inf:
        loglik(dict(starts[0]))  # its own error, if it raises one, names the cause best
        raise FilterError("the log-likelihood is not finite at the starting values")
    found = settle(surface, point, rounds=min(max_iterations, 12))
    fit = Fit(**vars(found), model=build(found.params), n=n, domains=ranges)
    warn_of_notes(fit)
    return fit
