"""A user's own rule for prices or metering rates, and the schedules that are the simplest rules."""

import math
import pickle
from bisect import bisect
from collections.abc import Callable, Hashable, Mapping
from copy import deepcopy
from numbers import Real
from typing import Any, NamedTuple

from sumo_bridge.common.clock import DAY, time_of_day
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.settings import OwnRule, Settings
from sumo_bridge.lane_choice.models import UsersCode, find_named, users_function


class OwnRuleKind(NamedTuple):
    title: str
    table: str  # The setting that names the rule.
    key: str
    method: str
    argument: str

    def name_in(self, settings: Settings) -> str:
        return getattr(getattr(settings, self.table), self.key) or ""


PRICING = OwnRuleKind("pricing rule", "toll", "pricing", "price", "zone")
METERING = OwnRuleKind("metering rule", "metering", "control", "rate", "ramp")


class PickledRule(NamedTuple):
    """A user's rule, pickled so that it can be sent to a worker process."""

    data: bytes


def own_rule(kind: OwnRuleKind, name: str) -> Any:
    """The user's function that a setting names, or None for a built-in rule."""
    if ":" not in name:
        return None
    target, options = (name.rule, {}) if isinstance(name, OwnRule) else find_named(name)
    if isinstance(target, PickledRule):
        return pickle.loads(target.data)
    return users_function(UsersCode(kind.title, kind.method, kind.argument, "a number"), name, target, options)


class OwnRules:
    """One copy of a user's rule for each zone or ramp, so that each can keep a state."""

    def __init__(self, kind: OwnRuleKind, name: str) -> None:
        self._kind = kind
        self._name = name
        self._copies: dict[Hashable, Callable[[Any], Any]] = {}

    def call(self, place: Hashable, state: Any) -> float:
        title = f"{self._kind.title.capitalize()} '{self._name}'"
        try:
            if place not in self._copies:
                self._copies[place] = deepcopy(own_rule(self._kind, self._name))
            value = self._copies[place](state)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{title} failed: {type(error).__name__}: {error}") from error
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise InputError(f"{title} must return a number of 0 or more, not {value!r}.")
        return float(value)


class Schedule:
    """Values by time of day. Each applies until the next, and the last applies until the first of the next day."""

    def __init__(self, by_time: Mapping[str, float]) -> None:
        entries = sorted(((time_of_day(text) or 0) % DAY, value) for text, value in by_time.items())
        self.times = [time for time, _ in entries]
        self._values = [value for _, value in entries]

    def at(self, time: float) -> float:
        return self._values[bisect(self.times, time % DAY) - 1]
