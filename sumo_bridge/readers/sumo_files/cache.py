"""Keeps SUMO's answers on disk, so that no later design or command has to ask for them again.

An entry's name is a hash of everything that the answer depends on: the caller's inputs, this package's source code and
the SUMO program. A change to any of them gives another name, so an entry cannot be out of date. The cache is only a
shortcut: if it cannot be read or written, the answer is computed.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from sumo_bridge.readers.sumo_files.binaries import binary

VARIABLE = "SUMO_BRIDGE_CACHE"  # This environment variable names the folder, ...
OFF = "off"  # ... or switches the cache off.
MAX_BYTES = 500_000_000
CHECKS_PER_FILLING = 100  # Measuring the folder is slow. So a process does it first, and then after each such part.
SUFFIX = ".sumo-answer"
UNCOMPRESSED = 0  # zlib then only adds a checksum, which tells a damaged entry.
Answer = TypeVar("Answer")
_room_left: dict[Path, int] = {}  # By folder, the bytes that this process may store until it measures again.


def cached(compute: Callable[[], Answer], *inputs: str | bytes | float) -> Answer:
    """The result of `compute`, which must depend on nothing but `inputs`."""
    folder = _folder()
    if folder is None:
        return compute()
    name = hashlib.sha256(repr((_code_digest(), inputs)).encode()).hexdigest()
    path = folder / f"{name}{SUFFIX}"
    with suppress(OSError, zlib.error):
        data = zlib.decompress(path.read_bytes())
        path.touch()
        return pickle.loads(data)
    answer = compute()
    with suppress(OSError):
        data = zlib.compress(pickle.dumps(answer), UNCOMPRESSED)
        _store(path, data)
        _room_left[folder] = _room_left.get(folder, 0) - len(data)
        if _room_left[folder] < 0:
            _drop_least_used(folder)
            _room_left[folder] = MAX_BYTES // CHECKS_PER_FILLING
    return answer


def _folder() -> Path | None:
    if given := os.environ.get(VARIABLE):
        return None if given == OFF else Path(given).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sumo-bridge")


@cache
def _code_digest() -> str:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))]
    sumo = Path(binary("sumo")).stat()
    return hashlib.sha256(b"".join(sources) + repr((sumo.st_size, sumo.st_mtime_ns, sys.version)).encode()).hexdigest()


def _store(path: Path, data: bytes) -> None:
    """Other processes may read or write the same entry at this moment, so it appears in one step."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=SUFFIX, delete=False) as partial:
        partial.write(data)
    os.replace(partial.name, path)


def _drop_least_used(folder: Path) -> None:
    entries = [(entry.stat(), entry.path) for entry in os.scandir(folder) if entry.name.endswith(SUFFIX)]
    kept = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        kept += status.st_size
        if kept > MAX_BYTES:
            os.unlink(path)
