"""Recognise repeated and common roots that rounding has pulled apart.

An error of size e splits an m-fold root into a ring of radius e^(1/m), so distances say little.
The ring's polynomial, though, stays within e of the power it came from. So a group of roots
counts as one repeated root if putting their mean in their place hardly changes their product.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ratdens._types import ComplexArray

_NEGLIGIBLE = 3e-11
_LINE = 1 + 1j * np.tan(np.linspace(-1.4, 1.4, 29))


def merge(roots: ComplexArray, stand_in: Callable[[ComplexArray], complex | None]) -> ComplexArray:
    """Replace each largest group of neighbours by copies of its stand-in, where it has one."""
    from scipy.cluster.hierarchy import linkage, to_tree
    from scipy.spatial.distance import pdist

    merged = roots.copy()
    if len(roots) < 2:
        return merged
    pending = [to_tree(linkage(pdist(np.column_stack([roots.real, roots.imag])), "single"))]
    while pending:
        node = pending.pop()
        if node.is_leaf():
            continue
        members = node.pre_order()
        if (root := stand_in(roots[members])) is None:
            pending += [node.left, node.right]
        else:
            merged[members] = root
    return merged


def change_by_merging(group: ComplexArray, root: complex, distance: float) -> float:
    """The largest relative change in the group's product, on a line this far from the root."""
    with np.errstate(all="ignore"):
        ratio = np.prod(1 - (group - root) / (distance * _LINE[:, None]), axis=1)
        return float(np.nan_to_num(np.abs(np.abs(ratio) - 1).max(), nan=np.inf))


def _repeated_root(group: ComplexArray) -> complex | None:
    mean = complex(group[0] + np.mean(group - group[0]))
    return mean if change_by_merging(group, mean, -mean.real) < _NEGLIGIBLE else None


def _common(poles: ComplexArray, zeros: ComplexArray) -> Iterator[tuple[int, int]]:
    free: NDArray[np.bool_] = np.ones(len(poles), bool)
    for j, zero in enumerate(zeros):
        near = free & (np.abs(poles - zero) <= _NEGLIGIBLE * np.abs(poles.real))
        if near.any():
            free[near.argmax()] = False
            yield int(near.argmax()), j


def simplify(poles: ComplexArray, zeros: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Restore repeated roots and cancel common ones, where the imaginary axis cannot tell."""
    poles, zeros = merge(poles, _repeated_root), merge(zeros, _repeated_root)
    pairs = np.array(list(_common(poles, zeros)), dtype=int).reshape(-1, 2)
    return np.delete(poles, pairs[:, 0]), np.delete(zeros, pairs[:, 1])
