"""What results call a model that was given as an object: `module:Roomy:power=2`, as the command line would."""

import inspect
from functools import partial
from numbers import Number
from pathlib import PurePath
from typing import Any

MAX_VALUE_LENGTH = 40  # Characters. A longer value is data, and no help in a table's heading.
MAX_ITEMS = 8  # Likewise for a list or an array.


def origin_of(model: Any) -> str:
    """The module and name of a function or class, or of an object's class."""
    owner = model if hasattr(model, "__qualname__") else type(model)
    return f"{owner.__module__}:{owner.__qualname__}"


def label_of(model: Any) -> str:
    """The origin, then the values that tell this object from others of its class."""
    origin = origin_of(model.func if isinstance(model, partial) else model)
    texts = {name: _text(value) for name, value in _parameters(model).items()}
    options = ",".join(f"{name}={text}" for name, text in texts.items() if text and len(text) <= MAX_VALUE_LENGTH)
    return f"{origin}:{options}" if options else origin


def _parameters(model: Any) -> dict[str, Any]:
    if isinstance(model, partial):
        return dict(zip(_argument_names(model.func), model.args, strict=False)) | model.keywords
    if inspect.ismethod(model):
        return _parameters(model.__self__)
    if inspect.isfunction(model):
        return _defaults(model) | _captured(model)
    if inspect.isclass(model):
        return {}
    return _attributes(model)


def _defaults(function: Any) -> dict[str, Any]:
    """As in `lambda node, power=power: ...`."""
    parameters = inspect.signature(function).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def _captured(function: Any) -> dict[str, Any]:
    """The values that a nested function takes from the call that made it."""
    try:
        return dict(inspect.getclosurevars(function).nonlocals)
    except ValueError:  # One of them has not been set yet.
        return {}


def _attributes(model: Any) -> dict[str, Any]:
    """The constructor's arguments, if the object keeps them all under their names. Else all that it keeps."""
    names = _argument_names(type(model))
    kept = {name: getattr(model, key) for name in names for key in (f"_{name}", name) if hasattr(model, key)}
    if len(kept) == len(names):
        return kept
    return kept | {key.lstrip("_"): value for key, value in getattr(model, "__dict__", {}).items()}


def _argument_names(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Compiled code has no signature.
        return []


def _text(value: Any, nested: bool = False) -> str:
    """Empty for a value that has no short and stable text. Of an object inside another, only plain values count."""
    if value is None or isinstance(value, str | Number | PurePath):
        return str(value)
    if hasattr(value, "tolist") and getattr(value, "size", 0) <= MAX_ITEMS:
        return _text(value.tolist())
    if isinstance(value, list | tuple) and 0 < len(value) <= MAX_ITEMS:
        items = [_text(item, nested) for item in value]
        return f"[{' '.join(items)}]" if all(items) else ""
    if isinstance(value, dict) and 0 < len(value) <= MAX_ITEMS and not nested:
        return f"{{{pairs}}}" if (pairs := _pairs(value)) else ""
    if (callable(value) or hasattr(value, "splits")) and not nested:
        name, pairs = origin_of(value).rpartition(":")[2].rpartition(".")[2], _pairs(_parameters(value))
        return f"{name}({pairs})" if pairs else name
    return ""


def _pairs(values: dict[Any, Any]) -> str:
    return " ".join(f"{name}={text}" for name, value in values.items() if (text := _text(value, nested=True)))
