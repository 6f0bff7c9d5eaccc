"""What identifies a user's model: its code and the values that it can reach, but not the rest of the user's script."""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle


def is_installed(module: ModuleType | None) -> bool:
    """False for the user's own script and the modules beside it."""
    file = getattr(module, "__file__", None)
    if module is None or file is None:
        return module is not None and module.__name__ != "__main__"
    return "-packages" in file or file.startswith(sysconfig.get_path("stdlib"))


def fingerprint(model: Any) -> str:
    return hashlib.sha256(b"\0".join(_parts(model, set()))).hexdigest()


def _parts(value: Any, seen: set[int]) -> Iterator[bytes]:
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
        own = {key: item for key, item in vars(value).items() if not key.startswith("_") or callable(item)}
        inner = [value.__bases__, own]
    elif isinstance(value, ModuleType):
        inner = [Path(value.__file__).read_bytes()] if value.__file__ else []
    elif isinstance(value, dict | list | tuple | set | frozenset):
        inner = value.items() if isinstance(value, dict) else value
        inner = sorted(inner, key=repr) if isinstance(value, set | frozenset) else inner
    elif not is_installed(sys.modules.get(type(value).__module__)) and hasattr(value, "__dict__"):
        inner = [] if id(value) in seen else [type(value), vars(value)]
        seen.add(id(value))
    elif isinstance(value, property | staticmethod | classmethod):
        inner = [value.fget if isinstance(value, property) else value.__func__]
    else:
        yield cloudpickle.dumps(value)
        return
    for item in inner:
        yield from _parts(item, seen)


def _names(code: CodeType) -> list[str]:
    nested = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant))
    return [*code.co_names, *nested]
