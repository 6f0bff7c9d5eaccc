"""Sends a user's model or rule to the workers, and identifies it, so that a changed one is not taken for the old one.

The fingerprint covers its code and the values that the code can reach, but not the rest of the user's script.
"""

import hashlib
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle

from sumo_bridge.common.errors import InputError

_PICKLING = threading.Lock()  # cloudpickle has one registry for all threads.


def pickled(value: Any, user_code: Any, what: str) -> bytes:
    """Pickle `value`. The code of `user_code`, the user's model or rule in it, is included unless it is installed."""
    module = sys.modules.get(getattr(user_code, "__module__", ""))
    by_value = module is not None and not is_installed(module)
    with _PICKLING:
        try:
            if by_value:
                cloudpickle.register_pickle_by_value(module)
            return cloudpickle.dumps(value)
        except Exception as error:
            raise InputError(f"{what} cannot be sent to the worker processes: {error}.") from error
        finally:
            if by_value:
                cloudpickle.unregister_pickle_by_value(module)


def is_installed(module: ModuleType | None) -> bool:
    """Whether the module is in site-packages or the standard library. The user's script and its modules are not."""
    if module is None:
        return False
    file = getattr(module, "__file__", None)
    if file is None:  # It is built in, or else typed into a notebook or a prompt.
        return module.__name__ != "__main__"
    return "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))


def fingerprint(model: Any) -> str:
    return hashlib.sha256(b"\0".join(_parts(model, set()))).hexdigest()


def _parts(value: Any, seen: set[int]) -> Iterator[bytes]:
    """The bytes that identify a value, with all that it can reach. Installed code counts by its name and version."""
    inner: Any
    if isinstance(value, FunctionType | type | ModuleType):
        module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
        if id(value) in seen or is_installed(module):
            yield f"{value.__name__} {getattr(module, '__version__', '')}".encode()
            return
        seen.add(id(value))
    if isinstance(value, MethodType):
        inner = [value.__func__, value.__self__]
    elif isinstance(value, FunctionType):
        used = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        inner = [value.__code__, value.__defaults__, value.__kwdefaults__, closure, used]
    elif isinstance(value, CodeType):
        inner = [value.co_code, value.co_consts, value.co_names]
    elif isinstance(value, type):
        members = {key: item for key, item in vars(value).items() if not key.startswith("_") or callable(item)}
        inner = [value.__bases__, members]
    elif isinstance(value, ModuleType):
        inner = [Path(value.__file__).read_bytes()] if value.__file__ else []
    elif isinstance(value, dict):
        inner = value.items()
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, set | frozenset):
        inner = sorted(value, key=repr)
    elif not is_installed(sys.modules.get(type(value).__module__)) and hasattr(value, "__dict__"):
        inner = [] if id(value) in seen else [type(value), vars(value)]
        seen.add(id(value))
    elif isinstance(value, property | staticmethod | classmethod):
        function = value.fget if isinstance(value, property) else value.__func__
        inner = [function]
    else:
        yield cloudpickle.dumps(value)
        return
    for item in inner:
        yield from _parts(item, seen)


def _names(code: CodeType) -> list[str]:
    nested = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant))
    return [*code.co_names, *nested]
