"""The stored format of the portfolio model."""

from ssfilters.portfolio.model import PortfolioModel

VERSION = 2  # which added the two pooling parameters, and lags that are a moving average
KINDS = {"PortfolioModel": PortfolioModel}
