"""Where a parameter may lie, and a map from there to the whole real line.

Optimizers and normal approximations both work best without walls, so a parameter with one bound
is handled through its logarithm and one with two bounds through its logit: its *free* value.
"""

import math
from dataclasses import dataclass

# Beyond this a logit rounds to its bound, and a logarithm overflows.
_LARGEST_LOGIT = 30.0
_LARGEST_LOG = 700.0


@dataclass(frozen=True)
class Domain:
    """The open interval of a parameter's values.

    Attributes:
        lower: The lower bound. `Domain(0)` is a positive parameter.
        upper: The upper bound. `Domain(-1, 1)` is a correlation.
        scale: The size of a large change in a parameter that has no bound.
    """

    lower: float = -math.inf
    upper: float = math.inf
    scale: float = 1.0

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise ValueError(f"lower must be below upper, got {self.lower} and {self.upper}")
        if not 0 < self.scale < math.inf:
            raise ValueError(f"scale must be positive and finite, got {self.scale}")

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return math.isfinite(self.lower), math.isfinite(self.upper)

    def __contains__(self, value: float) -> bool:
        return self.lower < value < self.upper

    def to_free(self, value: float) -> float:
        """The increasing map from the domain to the real line."""
        below, above = self._bounded
        if not (below or above):
            return value / self.scale
        free = math.log(value - self.lower) if below else 0.0
        return free - math.log(self.upper - value) if above else free

    def from_free(self, free: float) -> float:
        """The inverse of `to_free`."""
        below, above = self._bounded
        if below and above:
            free = min(max(free, -_LARGEST_LOGIT), _LARGEST_LOGIT)
            return self.lower + (self.upper - self.lower) / (1 + math.exp(-free))
        if below:
            return self.lower + math.exp(min(free, _LARGEST_LOG))
        if above:
            return self.upper - math.exp(min(-free, _LARGEST_LOG))
        return free * self.scale

    def slope(self, value: float) -> float:
        """The derivative of the parameter with respect to its free value, at `value`."""
        below, above = self._bounded
        if below and above:
            return (value - self.lower) * (self.upper - value) / (self.upper - self.lower)
        if below or above:
            return value - self.lower if below else self.upper - value
        return self.scale
