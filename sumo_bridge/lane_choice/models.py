"""Parses a lane choice model from a name with options, such as `logit:speed=0.2`, or from a user's object."""

import os
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from enum import IntEnum
from importlib import import_module
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.lane_choice.labels import label_of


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
# These coefficients are plausible values, not fitted to data.
# docs/explanation/lane-choice.md gives their units.
LOGIT_DEFAULTS = {"speed": 0.15, "time": 0.0, "density": -0.03, "constant": 0.0, "change": 2.0, "price": 0.0}
VARIANTS = ("printed", "example")
DEFAULTS: dict[ModelKind, Mapping[str, Any]] = {
    ModelKind.BALANCING: {"variant": "printed", "inertia": 0.0},
    ModelKind.LOGIT: LOGIT_DEFAULTS,
    ModelKind.FIXED: {"share": None},
}


class UsersCode(NamedTuple):
    """A kind of code that users can plug in: what messages call it, and the method that it must have."""

    title: str
    method: str
    argument: str
    result: str


MODEL_CODE = UsersCode("model", "splits", "node", "an [M, N, C] array")


@dataclass(frozen=True)
class Model:
    """A built-in model with all its options, or a user's model."""

    name: str
    kind: ModelKind
    options: Mapping[str, Any] = field(default_factory=dict)
    function: Callable[..., Any] | None = None  # Of a user's model. It takes a Node and returns splits.

    @property
    def numbers(self) -> list[float]:
        """The options as the kernels take them."""
        if self.kind is ModelKind.BALANCING:
            return [float(VARIANTS.index(self.options["variant"])), self.options["inertia"]]
        if self.kind is ModelKind.OWN:
            return []
        return list(self.options.values())

    def fresh(self) -> "Model":
        """A copy for one of several runs, so that a user's object carries no state from one into the next."""
        try:
            return deepcopy(self) if self.function else self
        except Exception as error:
            raise InputError(f"Model '{self.name}' cannot be copied for each run: {error}.") from error


def parse_model(model: Any, logit: Mapping[str, float] | None = None) -> Model:
    """Resolve a name with options, or a user's object. `logit` replaces the default logit coefficients."""
    if isinstance(model, Model):
        return model
    if isinstance(model, list | tuple):
        raise InputError("A run takes one model. For several, use `sumo_bridge.compare`.")
    if not isinstance(model, str):
        return _users_model(label_of(model), model, {})
    name = model.strip()
    head, _, rest = name.partition(":")
    if head in KINDS:
        return _built_in(name, KINDS[head], logit or {})
    attribute, _, _ = rest.partition(":")
    if not attribute.isidentifier():
        raise InputError(f"Unknown model '{head}'. {suggest(head, KINDS)} Name your own as package.module:Name.")
    return _users_model(model, *find_named(model))


def kind_of(label: str) -> ModelKind:
    """The kind of the model with this label in the results."""
    head, _, _ = _name_in(label).partition(":")
    return KINDS.get(head, ModelKind.OWN)


def has_inertia(label: str) -> bool:
    return kind_of(label) is ModelKind.BALANCING and parse_model(_name_in(label)).options["inertia"] > 0


def _name_in(label: str) -> str:
    """A study adds #2 to the second of two equal labels."""
    name, _, _ = label.partition("#")
    return name


def find_named(name: str) -> tuple[Any, dict[str, Any]]:
    """Import the object that package.module:Name:key=value names. Returns it with the options."""
    module, _, rest = name.strip().partition(":")
    attribute, _, options = rest.partition(":")
    return _import_object(module, attribute), _options(name, options)


def with_option(model: str, key: str, value: Any) -> str:
    """The model name with one option set. The other options stay as they were written."""
    name, _, options = model.partition(":")
    if name not in KINDS:
        attribute, _, options = options.partition(":")
        name += f":{attribute}"
    others = [item for item in options.split(",") if item and item.partition("=")[0].strip() != key]
    options = ",".join([*others, f"{key}={value}"])
    return f"{name}:{options}"


def options_in(built_in: str) -> dict[str, Any]:
    """The options that the name of a built-in model gives."""
    _, _, options = built_in.partition(":")
    return _options(built_in, options)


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


def _built_in(name: str, kind: ModelKind, logit: Mapping[str, float]) -> Model:
    """An option in the name overrides the coefficients `logit`, and those override the defaults."""
    options = dict(DEFAULTS.get(kind, {}))
    if kind is ModelKind.LOGIT:
        options.update(logit)
    for key, value in options_in(name).items():
        if key not in options:
            raise InputError(f"Model '{name}' has no option '{key}'. {suggest(key, options)}")
        _check_value(name, key, value)
        options[key] = value
    if kind is ModelKind.FIXED and (options["share"] is None or not 0 <= options["share"] <= 1):
        raise InputError(f"Model '{name}' needs a share between 0 and 1, as in fixed:share=0.3.")
    if kind is ModelKind.LOGIT and options["price"] > 0:
        raise InputError(f"Model '{name}': a price deters drivers, so write its coefficient as 0 or less.")
    if kind is ModelKind.BALANCING and not 0 <= options["inertia"] <= 1:
        raise InputError(f"Model '{name}' needs an inertia between 0 and 1, as in balancing:inertia=0.9.")
    return Model(name, kind, options)


def _check_value(name: str, key: str, value: Any) -> None:
    if key == "variant":
        if value not in VARIANTS:
            raise InputError(f"Model '{name}' has no variant '{value}'. {suggest(str(value), VARIANTS)}")
    elif isinstance(value, str) or not abs(value) <= MAX_OPTION:  # This refuses NaN too.
        raise InputError(f"Model '{name}': {key} must be a number between -1e6 and 1e6, not '{value}'.")


def _import_object(module_name: str, attribute: str) -> Any:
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


def _users_model(name: str, target: Any, options: dict[str, Any]) -> Model:
    return Model(name, ModelKind.OWN, options, users_function(MODEL_CODE, name, target, options))


def users_function(code: UsersCode, name: str, target: Any, options: dict[str, Any]) -> Callable[..., Any]:
    """The function to call. A user may give it directly, or an object that has the method, or that object's class."""
    title, method, argument, result = code
    if isinstance(target, type):
        try:
            target = target(**options)
        except Exception as error:
            raise InputError(f"Cannot create {title} '{name}': {type(error).__name__}: {error}.") from error
    elif options:
        raise InputError(f"{title.capitalize()} '{name}' is not a class, so it takes no options.")
    function = getattr(target, method, target)
    if not callable(function):
        raise InputError(f"{title.capitalize()} '{name}' needs a method {method}({argument}) that returns {result}.")
    return function
