"""What is estimated by moments: the long-run correlations, and which markets follow others."""

import math

import numpy as np
from scipy.optimize import isotonic_regression

from ratdens.internals import FloatArray, IntArray

FOLDS = 5
_EM_ROUNDS = 25
_EM_TOL = 1e-3
_PRIOR_ROWS = 0.02  # of uncorrelated scores, for each asset: they keep every matrix invertible
_LAG_COMPONENTS = 12
# Changing volatility widens the range of chance correlations beyond that of independent rows.
_CHANCE_MARGIN = 1.2
_RICCATI_ROUNDS = 100
_LONGEST_ECHO = 0.9  # the share of an error in a moving average's mean that outlasts a row


def correlation(matrix: FloatArray) -> FloatArray:
    """A covariance matrix, scaled to ones on its diagonal."""
    spreads = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    spreads = np.where(spreads > 0, spreads, np.nan)
    return np.asarray(matrix / (spreads[..., :, None] * spreads[..., None, :]))


def fold_of_rows(count: int) -> IntArray:
    """Consecutive stretches of equal length."""
    return np.arange(count) * FOLDS // count


def _regularized(total: FloatArray, rows: float) -> FloatArray:
    prior = _PRIOR_ROWS * len(total)
    return np.asarray((total + prior * np.eye(len(total))) / (rows + prior))


def _expected_products(x: FloatArray, matrix: FloatArray) -> FloatArray:
    """The sum of x x' over the rows, with what is missing expected under a normal law."""
    precision, filled, total = np.linalg.inv(matrix), np.nan_to_num(x), np.zeros_like(matrix)
    pulls, patterns = filled @ precision, dict[bytes, list[int]]()
    for t in np.flatnonzero((missing := np.isnan(x)).any(axis=1)).tolist():
        patterns.setdefault(missing[t].tobytes(), []).append(t)
    for rows in patterns.values():
        absent = np.flatnonzero(missing[rows[0]])
        cells = np.ix_(np.array(rows), absent)
        spread = np.linalg.inv(precision[block := np.ix_(absent, absent)])
        filled[cells] = -pulls[cells] @ spread
        total[block] += len(rows) * spread
    return np.asarray(total + filled.T @ filled)


def second_moments(x: FloatArray) -> FloatArray:
    """E[x x'], by the EM algorithm where entries are missing, so that no row is dropped."""
    filled, seen = np.nan_to_num(x), (~np.isnan(x)).astype(float)
    if seen.all():
        return _regularized(filled.T @ filled, len(x))
    values, vectors = np.linalg.eigh(filled.T @ filled / np.maximum(seen.T @ seen, 1))
    matrix = vectors * np.maximum(values, max(0.01, -values[0])) @ vectors.T
    for _ in range(_EM_ROUNDS):
        before, matrix = matrix, _regularized(_expected_products(x, matrix), len(x))
        if np.abs(matrix - before).max() < _EM_TOL:
            break
    return np.asarray(matrix)


def _shrunk(totals: FloatArray, counts: FloatArray) -> FloatArray:
    """The folds' mean, with each eigenvalue replaced by its variance in a fold that is held out.

    This is the cross-validated shrinkage of Bartz (2016). It needs no more rows than assets.
    """
    whole, held_out = totals.sum(axis=0), np.zeros(totals.shape[1])
    for total in totals:
        vectors = np.linalg.eigh(whole - total)[1]
        held_out += np.einsum("ij,ij->j", vectors, total @ vectors)
    values = isotonic_regression(held_out).x
    if unseen := max(len(values) - int(counts.sum() - counts.max()), 0):
        values[:unseen] = values[:unseen].mean()  # their eigenvectors are arbitrary
    vectors = np.linalg.eigh(whole)[1]
    return _regularized(vectors * values @ vectors.T, float(counts.sum()))


def long_run_matrices(x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The shrunk second moments of all the rows, and for each fold those of the other folds.

    A fit judges each row by a matrix that never saw it. Otherwise it would trust the long run
    too much, the more so the more assets there are.
    """
    matrix, folds = second_moments(x), fold_of_rows(len(x))
    totals = np.array([_expected_products(x[folds == k], matrix) for k in range(FOLDS)])
    counts = np.bincount(folds).astype(float)
    others = [_shrunk(np.delete(totals, k, 0), np.delete(counts, k)) for k in range(FOLDS)]
    return _shrunk(totals, counts), np.array(others)


def market_weights(matrix: FloatArray) -> FloatArray:
    """The first eigenvector of the correlations, signed so that most assets rise with it."""
    vector = np.linalg.eigh(correlation(matrix))[1][:, -1]
    return np.asarray(vector * np.sign(vector.sum() + 1e-9 * vector[0]))


def _lagged_products(x: FloatArray) -> tuple[FloatArray, float]:
    """E[x[t] x[t - 1]'], and the number of rows that it rests on."""
    filled, seen = np.nan_to_num(x), (~np.isnan(x)).astype(float)
    pairs = seen[1:].T @ seen[:-1]
    # A pair with few rows is shrunk, or its noise would pass for a signal.
    products = filled[1:].T @ filled[:-1] / np.maximum(pairs, 0.5 * pairs.max() + 1)
    return products, float(np.mean(pairs)) + 1


def lead_and_lag(x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Leaders and followers, as (asset, rank): `E[x[t]] = followers @ leaders.T @ x[t - 1]`.

    They are the canonical pairs of a row and the one before that stand clear of chance, shrunk as
    in Gavish and Donoho (2017). Where markets close together there are usually none. A pair must
    also hold in the latest rows, since a lag that comes of thin trading fades as trading grows.
    """
    values, vectors = (one[..., -_LAG_COMPONENTS:] for one in np.linalg.eigh(second_moments(x)))
    whiten, (lagged, rows) = vectors / np.sqrt(values), _lagged_products(x)
    left, strengths, right = np.linalg.svd(whiten.T @ lagged @ whiten)
    chance = (_CHANCE_MARGIN * 2 * math.sqrt(len(values)) + 1.5) / math.sqrt(rows)
    leaders, (lately, rows) = whiten @ right.T, _lagged_products(x[-len(x) // 4 :])
    recent = np.einsum("ij,ij->j", whiten @ left, lately @ leaders)
    kept = (strengths > chance) & (recent > np.maximum(strengths / 2, 2 / math.sqrt(rows)))
    shrunk = np.sqrt(strengths[kept] ** 2 - (2 * math.sqrt(len(values) / len(x))) ** 2)
    followers = vectors * np.sqrt(values) @ left[:, kept]
    return leaders[:, kept], followers * np.minimum(shrunk, recent[kept]).clip(max=0.9)


def as_moving_average(
    x: FloatArray, leaders: FloatArray, followers: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The same for the last row's surprise u: `x[t] = u[t] + followers @ leaders.T @ u[t - 1]`.

    It has the same covariance C with the row before, and none with earlier rows. The covariance
    of u solves `U = E[x x'] - C inv(U) C'`. An estimated C can be too strong for any moving
    average, and is then weakened until it is not.
    """
    matrix = second_moments(x)
    basis = np.linalg.qr(np.hstack([matrix @ leaders, followers]))[0]
    # All happens within the span of these few vectors, where U and E[x x'] alone differ.
    whole = np.linalg.inv(basis.T @ (duals := np.linalg.solve(matrix, basis)))
    ahead, behind = basis.T @ followers, basis.T @ matrix @ leaders
    weakening = 1.0
    while True:
        lagged, own = weakening * ahead @ behind.T, whole
        for _ in range(_RICCATI_ROUNDS):
            own = whole - lagged @ np.linalg.solve(own, lagged.T)
            if np.linalg.eigvalsh(own)[0] <= 0:
                break
        else:
            found = duals @ whole @ np.linalg.solve(own, behind)
            if np.abs(np.linalg.eigvals(weakening * found.T @ followers)).max() < _LONGEST_ECHO:
                return found, weakening * followers
        weakening *= 0.99
