"""Compilation of the numerical kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    try:
        # numba caches beside the source, or in the user's cache folder when the package is read-only.
        return numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # Neither place can be written.
        return numba.njit(error_model="numpy", **options)(function)


def kernel(function: F) -> F:
    """Compile on first use and keep the machine code on disk. Threads can run it side by side."""
    return _compile(function, nogil=True)


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing. It skips reference counting, which otherwise dominates on tiny arrays."""
    return _compile(function, _nrt=False, forceinline=True)
