"""Compilation of the numerical kernels."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

KERNEL_FOLDERS = ("choice", "corridor", "controls", "macro", "micro/sense")  # Of the kernels, and all that they use.
F = TypeVar("F", bound=Callable[..., Any])


@cache
def _stamp_of_kernels() -> tuple[tuple[int, int], ...]:
    """The time and size of every source file in those folders, and in their subfolders."""
    paths = sorted(path for folder in KERNEL_FOLDERS for path in (Path(__file__).parent / folder).rglob("*.py"))
    return tuple((file.st_mtime_ns, file.st_size) for file in map(Path.stat, paths))


def _compile(function: F, **options: Any) -> F:
    try:
        # numba caches beside the source, or in the user's cache folder when the package is read-only.
        compiled = numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # Neither place can be written.
        return numba.njit(error_model="numpy", **options)(function)
    with suppress(AttributeError):
        # numba checks only a kernel's own file, and would go on running the old code of those that it calls.
        compiled._cache._cache_file._source_stamp = _stamp_of_kernels()
    return compiled


def kernel(function: F) -> F:
    """Compile on first use and keep the machine code on disk. Threads can run it side by side."""
    return _compile(function, nogil=True)


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing. It skips reference counting, which otherwise dominates on tiny arrays."""
    return _compile(function, _nrt=False, forceinline=True)
