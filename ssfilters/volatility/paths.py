"""The volatility with hindsight, and ahead."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ssfilters.volatility.plots import plot_forecast, plot_smoothed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Path:
    level: float
    volatility: Any
    lower: Any
    upper: Any

    def __len__(self) -> int:
        return len(self.volatility)

    def _columns(self, *others: str) -> dict[str, Any]:
        names = ("volatility", "lower", "upper", *others)
        return {name: np.array(getattr(self, name)) for name in names}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SmoothedVolatility(_Path):
    """The volatility at each time given all the returns; pandas Series if the returns were one.

    Attributes:
        volatility: Its mean.
        lower: The lower end of its equal-tailed credible band.
        upper: The upper end.
        level: The probability inside the band.
        y: The returns.
    """

    y: Any

    def to_frame(self) -> pd.DataFrame:
        """Columns `return`, `volatility`, `lower` and `upper`."""
        import pandas as pd

        columns = {"return": np.array(self.y)} | self._columns()
        return pd.DataFrame(columns, index=getattr(self.y, "index", None))

    def plot(self) -> Figure:
        """The returns, and the smoothed volatility with its band."""
        return plot_smoothed(self)

    def __repr__(self) -> str:
        return f"<SmoothedVolatility: {len(self)} steps>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(_Path):
    """The returns 1, 2, ... steps past the end, each on its own and not summed.

    The entries are arrays, or pandas Series indexed by `horizon` if the returns were a Series.

    Attributes:
        volatility: The expected volatility.
        lower: The lower end of its equal-tailed band.
        upper: The upper end.
        level: The probability inside the band.
        abs_return: The expected absolute return, about the model's mean.
        value_at_risk: The loss that is exceeded with probability `risk`; a loss is positive.
        expected_shortfall: The mean loss beyond that.
        risk: The probability of the two risk figures.
        history: The filtered volatility up to the end of the returns.
    """

    abs_return: Any
    value_at_risk: Any
    expected_shortfall: Any
    risk: float
    history: Any

    def to_frame(self) -> pd.DataFrame:
        """One row for each `horizon`."""
        import pandas as pd

        columns = self._columns("abs_return", "value_at_risk", "expected_shortfall")
        return pd.DataFrame(columns, index=pd.RangeIndex(1, len(self) + 1, name="horizon"))

    def plot(self) -> Figure:
        """The recent volatility, and its forecast with the band."""
        return plot_forecast(self)

    def __repr__(self) -> str:
        return self.to_frame().to_string(max_rows=20)
