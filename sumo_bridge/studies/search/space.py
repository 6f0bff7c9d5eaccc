"""The designs that a search may try. Every varied setting has a finite list of values, so a design is a few indices."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import combinations, product
from numbers import Real
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.flags import split_assignment
from sumo_bridge.common.records import ColumnKind
from sumo_bridge.common.settings import full_key, load_settings
from sumo_bridge.results.phrases import counted
from sumo_bridge.simulation.scenario.access import possible_access_points
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.studies.compare.designs import SCALE, SHARE
from sumo_bridge.studies.compare.plan import distinct_values, parse_values
from sumo_bridge.studies.compare.titles import rules_in

ACCESS_COUNT = "access_points"
ACCESS_POSITIONS = "access_points_m"
NUMBER = r"\s*(-?\d*\.?\d+)\s*"
RANGE = re.compile(f"{NUMBER}:{NUMBER}(?::{NUMBER})?")
FEWEST_STEPS, MOST_VALUES = 100, 100_000  # Of one range.
USAGE = "Write KEY=LOW:HIGH, KEY=LOW:HIGH:STEP or KEY=A,B, as in price=0:4 or min_occupancy=2,3."
NOT_A_DESIGN = ("demand", "fit", "thresholds", "measures")  # Tables of the settings.
Changes = dict[str, Any]  # A design: the values of the varied settings.
Indices = tuple[int, ...]


class Variable(NamedTuple):
    key: str
    values: list[Any]
    is_range: bool

    @property
    def is_ordered(self) -> bool:
        return all(isinstance(value, Real) for value in self.values)

    def describe(self) -> str:
        if not self.is_range:
            return ", ".join(map(str, self.values))
        return f"{self.values[0]:g} to {self.values[-1]:g} in steps of {self.values[1] - self.values[0]:.6g}"


class Space:
    def __init__(self, vary: Any, scenario: Scenario) -> None:
        self.variables = [_variable(key, given) for key, given in _by_key(vary).items()]
        counts = next((variable.values for variable in self.variables if variable.key == ACCESS_COUNT), [])
        most_points = max(counts, default=0)
        self._points = []
        if counts:
            self._points = possible_access_points(scenario.layout, scenario.network, bool(scenario.source))
        if most_points > len(self._points):
            room = counted(len(self._points), "access point")
            raise InputError(
                f"`vary`: {scenario.name} has room for {room} between the ends of its lane. Ask for fewer. On a SUMO "
                "network, an access point is a whole edge, so you can also split its edges."
            )
        # After the variables, there is one axis for the position of each access point.
        self.axes = [*self.variables, *[Variable(ACCESS_POSITIONS, self._points, True)] * most_points]
        self.keys = [ACCESS_POSITIONS if variable.key == ACCESS_COUNT else variable.key for variable in self.variables]
        full_keys = set(map(full_key, self.keys))
        if len(full_keys) < len(self.keys):
            raise InputError(
                f"`vary` has a setting twice: {some(variable.key for variable in self.variables)}. Remove one."
            )
        # A price has no effect without a toll, so to vary one means to try a HOT lane.
        varies_toll = any(key.startswith("toll.") for key in full_keys)
        varies_rule = any(key.endswith(".rule") for key in full_keys)
        self.implied: Changes = {}
        if varies_toll and not varies_rule and "toll" not in rules_in(scenario.settings):
            self.implied["rule"] = "toll"

    @property
    def columns(self) -> dict[str, ColumnKind]:
        """What trials.csv may hold for each setting, so that an edit of the table is noticed."""
        columns: dict[str, ColumnKind] = {key: [value] for key, value in self.implied.items()}
        for variable, key in zip(self.variables, self.keys, strict=True):
            values = variable.values
            if all(isinstance(value, str) and not re.fullmatch(NUMBER, value) for value in values):
                columns[key] = values
            elif variable.is_ordered and variable.key != ACCESS_COUNT and not isinstance(values[0], bool):
                columns[key] = "number"
            else:
                columns[key] = "any"
        return columns

    @property
    def size(self) -> int:
        size = 1
        for variable in self.variables:
            if variable.key == ACCESS_COUNT:
                size *= sum(math.comb(len(self._points), count) for count in variable.values)
            else:
                size *= len(variable.values)
        return size

    def all_designs(self) -> Iterator[Changes]:
        choices = []
        for variable in self.variables:
            values = variable.values
            if variable.key == ACCESS_COUNT:
                values = [_joined(points) for count in values for points in combinations(self._points, count)]
            choices.append(values)
        return (self.implied | dict(zip(self.keys, chosen, strict=True)) for chosen in product(*choices))

    def design(self, indices: Indices) -> Changes | None:
        """None if two access points would be at the same place."""
        values = [axis.values[index] for axis, index in zip(self.axes, indices, strict=True)]
        points = values[len(self.variables) :]
        changes = dict(self.implied)
        for variable, key, value in zip(self.variables, self.keys, values, strict=False):
            if variable.key != ACCESS_COUNT:
                changes[key] = value
            elif len(set(points[:value])) == value:
                changes[key] = _joined(points[:value])
            else:
                return None
        return changes

    def distance(self, first: Changes, second: Changes) -> float:
        """From 0 to 1. Designs with different listed values are 1 apart. Otherwise, the nearest range counts.

        So a setting that matters little cannot make two designs look different that are alike in all else.
        """
        settings = [variable for variable in self.variables if variable.key != ACCESS_COUNT]
        shares = []
        for key, values, is_range in settings:
            if is_range:
                shares.append(abs(first[key] - second[key]) / (values[-1] - values[0]))
            elif first[key] != second[key]:
                return 1.0
        if shares:
            return min(shares)
        if self._points:
            return self._access_distance(first[ACCESS_POSITIONS], second[ACCESS_POSITIONS])
        return 0.0

    def _access_distance(self, *pair: str) -> float:
        first, second = (
            load_settings({ACCESS_POSITIONS: positions}).corridor.access_points_m or [] for positions in pair
        )
        if len(first) != len(second):
            return 1.0
        span = self._points[-1] - self._points[0] or 1
        return max((abs(a - b) for a, b in zip(first, second, strict=True)), default=0) / span


def _joined(points: Sequence[float]) -> str:
    return "+".join(f"{point:g}" for point in sorted(points)) or "none"


def _by_key(vary: Any) -> Mapping[str, Any]:
    if not vary:
        raise InputError(f"`vary` is missing, so there is nothing to search. {USAGE}")
    if isinstance(vary, Mapping):
        return vary
    by_key = {}
    is_single = isinstance(vary, str) or not isinstance(vary, Sequence)
    texts = [vary] if is_single else vary
    for text in texts:
        key, values = split_assignment(str(text), f"`vary`: cannot use '{text}'. {USAGE}")
        if key in by_key:
            raise InputError(f"`vary`: cannot use '{text}'. The setting is there twice.")
        by_key[key] = values
    return by_key


def _variable(key: str, given: Any) -> Variable:
    """`given` is the command line's text, a tuple (low, high) or (low, high, step), or a list of values."""
    if key in (SCALE, SHARE) or (key != ACCESS_COUNT and full_key(key).partition(".")[0] in NOT_A_DESIGN):
        raise InputError(f"`vary`: {key} is no part of a design. To see its effect, sweep it in `sumo_bridge.compare`.")
    if isinstance(given, tuple) and len(given) in (2, 3) and all(isinstance(end, Real) for end in given):
        given = ":".join(f"{end:f}" for end in given)
    if isinstance(given, str) and (match := RANGE.fullmatch(given)):
        variable = Variable(key, _steps(key, *match.groups()), True)
    else:
        listed = parse_values(given) if isinstance(given, str) else given
        variable = Variable(key, distinct_values(key, listed), False)
        if variable.is_ordered:
            variable.values.sort()
    values = variable.values
    if not values:
        raise InputError(f"`vary`: {key} has no values. {USAGE}")
    to_check = (values[0], values[-1]) if variable.is_range else values
    for value in to_check:
        if isinstance(value, str) and re.fullmatch(f"{NUMBER}(-|[.][.]){NUMBER}", value):
            raise InputError(f"`vary`: cannot use {key}={value}. A range has a colon. {USAGE}")
        if key != ACCESS_COUNT:
            load_settings({key: value})
        elif not isinstance(value, int) or value < 0:
            raise InputError(f"`vary`: {key} is a number of access points, as in {key}=0:3. It cannot be '{value}'.")
    return variable


def _steps(key: str, first: str, last: str, given_step: str | None) -> list[Any]:
    """Without a step, a range gets the largest power of ten that gives FEWEST_STEPS."""
    low = Decimal(first)
    high = Decimal(last)
    if high <= low or (given_step and not 0 < Decimal(given_step) <= high - low):
        raise InputError(f"`vary`: the range of {key} must rise from low to high, by at least one step. {USAGE}")
    is_count = key == ACCESS_COUNT or isinstance(load_settings({key: float(low)}).value_of(full_key(key)), int)
    usual = Decimal(10) ** math.floor(math.log10((high - low) / FEWEST_STEPS))
    if is_count:
        usual = max(usual, Decimal(1))
    step = Decimal(given_step or usual)
    count = int((high - low) / step) + 1
    if count > MOST_VALUES:
        raise InputError(f"`vary`: {key} would have {count:,} values. Give a larger step.")
    values = (low + k * step for k in range(count))
    return [int(value) if value == int(value) else float(value) for value in values]
