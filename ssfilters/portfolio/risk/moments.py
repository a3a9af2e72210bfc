"""The mean and the covariance of a row of returns, by quadrature.

Given the market and the residuals' mixing variance, the scores are normal. Mehler's formula then
gives the covariance of any functions of them as a power series in their correlations. So there is
no sampling noise to spoil the small eigenvalues, however many the assets.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e

from ratdens.internals import FloatArray
from ssfilters.portfolio.risk.step import (
    StepLaw,
    by_normal_score,
    coupling,
    market_table,
    mixing_table,
)

_TERMS = 3  # the rest of each variance is given to the next power


def _trapezoid(reach: float, count: int) -> tuple[FloatArray, FloatArray]:
    nodes = np.linspace(-reach, reach, count)
    return nodes, np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()


_MARKET, _MIXING, _OWN = _trapezoid(6.0, 21), _trapezoid(5.0, 9), _trapezoid(5.6, 17)
_HERMITE = hermite_e.hermevander(_OWN[0], _TERMS) * _OWN[1][:, None]
_HERMITE /= np.sqrt([math.factorial(k) for k in range(_TERMS + 1)])


def moments(law: StepLaw) -> tuple[FloatArray, FloatArray]:
    """The mean and the covariance matrix, which is positive definite."""
    c, loadings, size = law.dependence.c, law.loadings, len(law.mean)
    market = by_normal_score(market_table(c.market_df, c.market_skew), _MARKET[0])[:, None]
    mixed = by_normal_score(mixing_table(c.df), _MIXING[0])
    spreads = np.sqrt(law.variances[1] * coupling(c, market) * mixed).ravel()
    centres = np.sqrt(law.variances[0]) * np.repeat(market, len(mixed))
    masses = np.outer(_MARKET[1], _MIXING[1]).ravel()

    own = np.sqrt(np.maximum(1 - loadings**2, 1e-14))
    e = np.outer(own, np.outer(spreads, _OWN[0]))
    e += np.outer(law.exposures, np.repeat(centres, len(_OWN[0])))
    values = law.returns(e).reshape(size, len(masses), -1)
    mean = values @ _OWN[1] @ masses
    values -= mean[:, None, None]
    terms = values @ _HERMITE
    rest = np.sqrt(np.maximum(values**2 @ _OWN[1] - (terms**2).sum(axis=2), 0))
    partial = ((law.matrix - np.outer(loadings, loadings)) / np.outer(own, own)).clip(-1, 1)
    np.fill_diagonal(partial, 1.0)
    covariance = np.zeros((size, size))
    for term in (rest, *np.moveaxis(terms, 2, 0)[::-1]):
        covariance = covariance * partial + (term * masses) @ term.T
    return mean, (covariance + covariance.T) / 2
