"""The label of a user's model in the results, in the form that the command line uses: `module:Roomy:power=2`."""

import inspect
import re
from functools import partial
from numbers import Number
from pathlib import PurePath
from typing import Any

MAX_VALUE_LENGTH = 40  # Characters. A longer value is left out of the label, which serves as a table heading.
MAX_ITEMS = 8  # A list or array with more items is left out too.


def origin_of(model: Any) -> str:
    """The module and name of a function or class, or of an object's class."""
    owner = model if hasattr(model, "__qualname__") else type(model)
    return f"{owner.__module__}:{owner.__qualname__}"


def label_of(model: Any) -> str:
    """The model's module and name, then the values that distinguish this object from others of its class."""
    function = model.func if isinstance(model, partial) else model
    origin = origin_of(function)
    texts = {name: _text(value) for name, value in _parameters(model).items()}
    options = ",".join(f"{name}={text}" for name, text in texts.items() if text and len(text) <= MAX_VALUE_LENGTH)
    return f"{origin}:{options}" if options else origin


def _parameters(model: Any) -> dict[str, Any]:
    """The values that a function or an object carries with it."""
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
    """A function's default arguments, as in `lambda node, power=power: ...`."""
    parameters = inspect.signature(function).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def _captured(function: Any) -> dict[str, Any]:
    """The closure variables of a nested function."""
    try:
        return dict(inspect.getclosurevars(function).nonlocals)
    except ValueError:  # One of them has not been set yet.
        return {}


def _attributes(model: Any) -> dict[str, Any]:
    """The constructor's arguments, if the object stores them all under their own names. Else all its attributes."""
    names = _argument_names(type(model))
    arguments = {name: getattr(model, key) for name in names for key in (f"_{name}", name) if hasattr(model, key)}
    if len(arguments) == len(names):
        return arguments
    attributes = getattr(model, "__dict__", {})
    return arguments | {key.lstrip("_"): value for key, value in attributes.items()}


def _argument_names(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # Compiled code has no signature.
        return []


def _text(value: Any, nested: bool = False) -> str:
    """A value as text for a label; empty if it has no short, stable text. Nested objects show only plain values."""
    if value is None or isinstance(value, str | Number | PurePath):
        return str(value)
    if hasattr(value, "tolist") and getattr(value, "size", 0) <= MAX_ITEMS:
        return _text(value.tolist())
    if isinstance(value, list | tuple) and 0 < len(value) <= MAX_ITEMS:
        items = [_text(item, nested) for item in value]
        return f"[{' '.join(items)}]" if all(items) else ""
    if nested:
        return ""
    if isinstance(value, dict) and 0 < len(value) <= MAX_ITEMS:
        pairs = _pairs(value)
        return f"{{{pairs}}}" if pairs else ""
    if callable(value) or hasattr(value, "splits"):
        name = re.split("[:.]", origin_of(value))[-1]  # Without its module and any enclosing class.
        pairs = _pairs(_parameters(value))
        return f"{name}({pairs})" if pairs else name
    return ""


def _pairs(values: dict[Any, Any]) -> str:
    """Such as "a=1 b=2". A value that has no text is left out."""
    texts = {name: _text(value, nested=True) for name, value in values.items()}
    return " ".join(f"{name}={text}" for name, text in texts.items() if text)
