"""Compilation of the numerical kernels."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba

# The folders that contain the kernels and all code that they use.
KERNEL_FOLDERS = ("lane_choice", "road/corridor", "simulation/controls", "ctm", "bridge/sense")
PACKAGE = Path(__file__).parents[1]
F = TypeVar("F", bound=Callable[..., Any])


@cache
def _stamp_of_kernels() -> str:
    """A digest of the modification time and size of every source file under KERNEL_FOLDERS."""
    paths = sorted(path for folder in KERNEL_FOLDERS for path in (PACKAGE / folder).rglob("*.py"))
    stamps = [(file.st_mtime_ns, file.st_size) for file in map(Path.stat, paths)]
    return hashlib.sha256(repr(stamps).encode()).hexdigest()


def _or_empty(load_index: Callable[[], dict[Any, str]]) -> dict[Any, str]:
    """numba reads a cache's index before it checks the stamp. An old index may name types that are gone."""
    try:
        return load_index()
    except Exception:
        return {}


def _load_without_compiler(load: Callable[[Any, Any], Any], signature: Any, context: Any) -> Any:
    """numba sets up its whole compiler before it loads cached code, which takes half a second. This is not needed."""
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    with suppress(OSError):
        return load(signature, context)
    return None


def _compile(function: F, **options: Any) -> F:
    try:
        # numba caches beside the source, or in the user's cache folder when the package is read-only.
        compiled = numba.njit(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # Neither cache folder is writable.
        return numba.njit(error_model="numpy", **options)(function)
    with suppress(AttributeError):
        cache_file = compiled._cache._cache_file
        # numba checks only the kernel's own file, so it would miss a change to a kernel that this one calls.
        cache_file._source_stamp = _stamp_of_kernels()
        cache_file._load_index = partial(_or_empty, cache_file._load_index)
        compiled._cache.load_overload = partial(_load_without_compiler, compiled._cache._load_overload)
    return compiled


def kernel(function: F) -> F:
    """Compile on first use and cache the machine code on disk. The kernel releases the GIL."""
    return _compile(function, nogil=True)


def lean_kernel(function: F) -> F:
    """Compile a kernel that allocates no arrays. It skips reference counting, the main cost on tiny arrays."""
    return _compile(function, _nrt=False, forceinline=True)
