"""Checks of the keyword arguments that several public functions share.

Such a function takes `locals()` on its first line and passes that on, so it need not forward each argument.
"""

import math
import os
import reprlib
import shlex
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from numbers import Integral, Real
from typing import Any

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import as_path
from sumo_bridge.common.modes import MAX_SEED
from sumo_bridge.common.settings import Source, calibration_file
from sumo_bridge.simulation.scenario.scenario import Scenario, open_scenario

PathName = str | os.PathLike[str]
Layers = Source | Sequence[Source]  # Sources of settings. Later ones override earlier ones.
Names = Sequence[str]
Interfaces = Sequence[str | Sequence[str]]  # The edge or edges of each interface.
NAMED_PARTS = ("managed_lanes", "interfaces", "eligible_classes", "eligible_types")  # These are also settings.


def scenario_of(arguments: Mapping[str, Any]) -> AbstractContextManager[Scenario]:
    """Open the scenario. The user's settings override the calibration."""
    scenario = arguments["scenario"]
    as_path(scenario, "scenario")
    calibration = calibration_file(arguments["calibration"])
    sumo_args = _words(arguments["sumo_args"])
    return open_scenario(os.fspath(scenario), calibration, *settings_of(arguments), sumo_args=sumo_args)


def settings_of(arguments: Mapping[str, Any]) -> list[Source]:
    """The keywords in NAMED_PARTS override `settings`."""
    parts = {key: names for key in NAMED_PARTS if (names := as_list(arguments[key], key))}
    return [*layers_of(arguments["settings"]), parts]


def layers_of(settings: Layers) -> Sequence[Any]:
    return settings if isinstance(settings, list | tuple) else [settings]


def one_or_more(given: Any, keyword: str) -> list[Any]:
    """One value, such as a model or a path, or several, as a list. None stands for none."""
    is_single = isinstance(given, str) or not isinstance(given, Iterable | None)
    return [given] if is_single else as_list(given, keyword)


def names_in(given: Any, keyword: str) -> list[str]:
    """One name or several. In a text, commas separate them."""
    text = ",".join(map(str, one_or_more(given, keyword)))
    return [name.strip() for name in text.split(",") if name]


def as_list(value: Any, keyword: str) -> Any:
    """Convert any sequence to a list. A string or an integer is returned unchanged, and None becomes []."""
    if value is None:
        return []
    if isinstance(value, str | int):
        return value
    if isinstance(value, Mapping) or not isinstance(value, Iterable):
        raise InputError(f"`{keyword}` must be a list, not {reprlib.repr(value)}.")
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _words(sumo_args: Any) -> list[str]:
    given = as_list(sumo_args, "sumo_args")
    try:
        if isinstance(given, list):
            return [str(word) for word in given]
        return shlex.split(str(given))
    except ValueError as error:
        raise InputError(f"Cannot split `sumo_args` into words: {error}. Give a list.") from None


def switch(value: Any, keyword: str) -> bool:
    """Convert a flag to bool. Strings are rejected, because a string such as "no" would count as true."""
    if isinstance(value, str):
        raise InputError(f"`{keyword}` is {value!r}; it must be True or False.")
    return bool(value)


def command_text(command: Any) -> str | None:
    return None if command is None else str(command)


def optional_seed(seed: Any) -> int | None:
    return None if seed is None else whole_number(seed, "seed", 0, MAX_SEED)


def whole_number(value: Any, keyword: str, low: int, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"{low} or more" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"`{keyword}` is {value!r}; it must be a whole number, {span}.")
    return int(value)


def number(value: Any, keyword: str, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"`{keyword}` is {value!r}; it must be a number from {low:g} to {high:g}.")
    return float(value)
