"""The one place where Numba is configured."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered so that loops vectorize; NaN and infinity keep their meaning.
_REORDERING = {"contract", "reassoc", "nsz", "arcp"}


def _compile(function: _Function, **options: Any) -> _Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: compile in every process instead
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """Compile on first use and cache on disk. Division by zero gives infinity or NaN."""
    return _compile(function)


def vector_kernel(function: _Function) -> _Function:
    """Like `kernel`, and lets the compiler reorder arithmetic to use vector instructions."""
    # Without inlining, a caller fresh from the compiler and one read from the cache would call
    # differently reordered copies, and a first run would differ from the rest in its last digits.
    return _compile(function, fastmath=_REORDERING, forceinline=True)
