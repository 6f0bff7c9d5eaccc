"""Parses a lane choice model from a name with options, such as `logit:speed=0.2`, or from a user's object.

An object gets a label for the results, in the form that the command line uses: `module:Roomy:power=2`.
"""

import inspect
import math
import os
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from importlib import import_module
from numbers import Number
from pathlib import PurePath
from typing import Any

from sumo_bridge.common.errors import InputError, suggest

MAX_VALUE_LENGTH = 40  # Characters. A longer value is left out of the label, which serves as a table heading.
MAX_ITEMS = 8  # A list or array with more items is left out too.


class ModelKind(IntEnum):
    """The kernels take these as numbers."""

    BALANCING = 0
    EXACT = 1
    LOGIT = 2
    FIXED = 3
    NATIVE = 4
    OWN = 5  # A model that the user wrote.


KINDS = {kind.name.lower(): kind for kind in ModelKind if kind is not ModelKind.OWN}
MAX_OPTION = 1e6  # With larger coefficients, logit's utilities lose all precision.
# These coefficients are plausible values, not fitted to data. docs/method.md gives their units.
LOGIT_DEFAULTS = {"speed": 0.15, "time": 0.0, "density": -0.03, "constant": 0.0, "change": 2.0, "price": 0.0}
VARIANTS = ("printed", "example")
DEFAULTS: dict[ModelKind, Mapping[str, Any]] = {
    ModelKind.BALANCING: {"variant": "printed", "inertia": 0.0},
    ModelKind.LOGIT: LOGIT_DEFAULTS,
    ModelKind.FIXED: {"share": None},
}


@dataclass(frozen=True)
class Model:
    """A parsed model. `own` is the user's function from a Node to splits."""

    name: str
    kind: ModelKind
    options: Mapping[str, Any] = field(default_factory=dict)
    own: Callable[..., Any] | None = None

    @property
    def numbers(self) -> list[float]:
        """The options as the kernels take them."""
        if self.kind is ModelKind.BALANCING:
            return [float(VARIANTS.index(self.options["variant"])), self.options["inertia"]]
        return [] if self.kind is ModelKind.OWN else list(self.options.values())

    def fresh(self) -> "Model":
        """A copy for one of several runs, so that a user's object carries no state from one into the next."""
        try:
            return deepcopy(self) if self.own else self
        except Exception as error:
            raise InputError(f"Model '{self.name}' cannot be copied for each run: {error}.") from error


def parse_model(model: Any, logit: Mapping[str, float] | None = None) -> Model:
    """Resolve a name with options, or a user's object. `logit` replaces the default logit coefficients."""
    if isinstance(model, Model):
        return model
    if isinstance(model, list | tuple):
        raise InputError("A run takes one model. For several, use `sumo_bridge.compare`.")
    if not isinstance(model, str):
        return _own_model(label_of(model), model, {})
    head, _, rest = model.strip().partition(":")
    if head in KINDS:
        return _built_in(model.strip(), KINDS[head], _options(model, rest), logit or {})
    if not rest.partition(":")[0].isidentifier():
        raise InputError(f"Unknown model '{head}'. {suggest(head, KINDS)} Name your own as package.module:Name.")
    return _own_model(model, *find_named(model))


def kind_of(label: str) -> ModelKind:
    """The kind of the model with this label in the results. A study adds #2 to the second of two equal labels."""
    return KINDS.get(label.partition("#")[0].partition(":")[0], ModelKind.OWN)


def has_inertia(label: str) -> bool:
    return kind_of(label) is ModelKind.BALANCING and parse_model(label.partition("#")[0]).options["inertia"] > 0


def find_named(name: str) -> tuple[Any, dict[str, Any]]:
    """Import the object that package.module:Name:key=value names. Returns it with the options."""
    module, attribute, options = (*name.strip().split(":", 2), "", "")[:3]
    return _find(module, attribute), _options(name, options)


def with_option(model: str, key: str, value: Any) -> str:
    """The model name with one option set."""
    parts = 1 if model.partition(":")[0] in KINDS else 2
    pieces = model.split(":", parts)
    kept = [item for item in "".join(pieces[parts:]).split(",") if item and item.partition("=")[0].strip() != key]
    return ":".join([*pieces[:parts], ",".join([*kept, f"{key}={value}"])])


def options_in(built_in: str) -> dict[str, Any]:
    """The options that the name of a built-in model gives."""
    return _options(built_in, built_in.partition(":")[2])


def parse_value(text: str) -> Any:
    """A number or truth value where the text is one, else the text."""
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text.lower(), text)


def _options(model: str, text: str) -> dict[str, Any]:
    options = {}
    for item in filter(None, text.split(",")):
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"Model '{model}': write '{item}' as KEY=VALUE, as in fixed:share=0.3.")
        options[key.strip()] = parse_value(value.strip())
    return options


def _built_in(name: str, kind: ModelKind, given: dict[str, Any], logit: Mapping[str, float]) -> Model:
    defaults = DEFAULTS.get(kind, {})
    for key, value in given.items():
        if key not in defaults:
            raise InputError(f"Model '{name}' has no option '{key}'. {suggest(key, defaults)}")
        if key == "variant":
            if value not in VARIANTS:
                raise InputError(f"Model '{name}' has no variant '{value}'. {suggest(str(value), VARIANTS)}")
        elif isinstance(value, str) or not math.isfinite(value) or abs(value) > MAX_OPTION:
            raise InputError(f"Model '{name}': {key} must be a number between -1e6 and 1e6, not '{value}'.")
    options = {**defaults, **(logit if kind is ModelKind.LOGIT else {}), **given}
    if kind is ModelKind.FIXED and (options["share"] is None or not 0 <= options["share"] <= 1):
        raise InputError(f"Model '{name}' needs a share between 0 and 1, as in fixed:share=0.3.")
    if kind is ModelKind.LOGIT and options["price"] > 0:
        raise InputError(f"Model '{name}': a price deters drivers, so write its coefficient as 0 or less.")
    if kind is ModelKind.BALANCING and not 0 <= options["inertia"] <= 1:
        raise InputError(f"Model '{name}' needs an inertia between 0 and 1, as in balancing:inertia=0.9.")
    return Model(name, kind, options)


def _find(module_name: str, attribute: str) -> Any:
    # A console script, unlike `python`, does not look in the working directory.
    sys.path.append(os.getcwd())
    try:
        module = import_module(module_name)
    except Exception as error:
        raise InputError(
            f"Cannot import '{module_name}' for your code: {type(error).__name__}: {error}. "
            "It must import from the working directory or PYTHONPATH."
        ) from error
    finally:
        sys.path.pop()
    if not hasattr(module, attribute):
        names = [name for name in vars(module) if not name.startswith("_")]
        raise InputError(f"Module '{module_name}' has no '{attribute}'. {suggest(attribute, names)}")
    return getattr(module, attribute)


def _own_model(name: str, target: Any, options: dict[str, Any]) -> Model:
    if isinstance(target, type):
        try:
            target = target(**options)
        except Exception as error:
            raise InputError(f"Cannot create model '{name}': {type(error).__name__}: {error}.") from error
    elif options:
        raise InputError(f"Model '{name}' is not a class, so it takes no options.")
    function = getattr(target, "splits", target)
    if not callable(function):
        raise InputError(f"Model '{name}' needs a method splits(node) that returns an [M, N, C] array.")
    return Model(name, ModelKind.OWN, options, function)


def origin_of(model: Any) -> str:
    """The module and name of a function or class, or of an object's class."""
    owner = model if hasattr(model, "__qualname__") else type(model)
    return f"{owner.__module__}:{owner.__qualname__}"


def label_of(model: Any) -> str:
    """The model's module and name, then the values that distinguish this object from others of its class."""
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
    """A value as text for a label; empty if it has no short, stable text. Nested objects show only plain values."""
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
        name = origin_of(value).rpartition(":")[2].rpartition(".")[2]
        pairs = _pairs(_parameters(value))
        return f"{name}({pairs})" if pairs else name
    return ""


def _pairs(values: dict[Any, Any]) -> str:
    return " ".join(f"{name}={text}" for name, value in values.items() if (text := _text(value, nested=True)))
