from dataclasses import replace

import numpy as np
import pytest

from ssfilters.portfolio import euro_rates, fit_portfolio


@pytest.fixture(scope="session")
def returns():
    return euro_rates().iloc[-400:][["USD", "AUD", "NOK"]]


@pytest.fixture(scope="session")
def fit(returns):
    return fit_portfolio(returns)


@pytest.fixture(scope="session")
def pair(fit):
    """Two assets, one of which follows the other, with every effect large enough to matter."""
    model = fit.model
    dependence = replace(
        model.dependence,
        long_run=np.array([[0.9, 0.6], [0.6, 0.9]]),
        leaders=np.array([[1.0], [-0.6]]),
        followers=np.array([[0.0], [0.3]]),
        spread=np.array([1.0, 0.95]),
        moving_average=True,
    )
    names = ("AUD", "NOK")
    margins = {name: model.margins[name] for name in names}
    params = {"fast_decay": 0.94, "df": 9, "market_df": 7, "market_skew": -0.2}
    params |= {"market_leverage": 0.12, "residual_reaction": 0.12, "tail_coupling": 0.15}
    params |= {"market_pooling": 0.9, "residual_pooling": 0.3}
    return replace(model, assets=names, margins=margins, dependence=dependence).with_params(params)
