"""What a search is for: a measure to minimise or maximise, and the requirements that a design must meet."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.results.measures import MEASURES, Measure, measure_key
from sumo_bridge.results.totals import MeteringTotals, TollTotals

REQUIREMENT = re.compile(r"\s*(\w+)\s*([<>])=?\s*(-?\d*\.?\d+)\s*(%?)\s*")
FAR_OFF = 1e6  # The shortfall of a design that has no value of a required measure.
Values = Mapping[str, Any]  # Performance measures by key.


def value_in(values: Values, key: str) -> float:
    """NaN if there is none. But a design without a toll earns 0, and nobody waits at a meter that does not exist."""
    value = values.get(key)
    if value is None or math.isnan(value):
        return 0.0 if MEASURES[key].source in (TollTotals, MeteringTotals) else math.nan
    return float(value)


class Requirement(NamedTuple):
    measure: str
    at_least: bool
    limit: float

    @classmethod
    def parse(cls, text: Any) -> "Requirement":
        match = REQUIREMENT.fullmatch(str(text))
        if not match:
            raise InputError(
                f"`require`: cannot use '{text}'. Write MEASURE>=NUMBER or MEASURE<=NUMBER. In a shell, put it in "
                'quotes, as in "managed_45mph_share>=0.9".'
            )
        name, relation, number, percent_sign = match.groups()
        key = measure_key(name, "require")
        limit = float(number)
        if percent_sign:
            limit /= 100
        is_share = MEASURES[key].unit == "share"
        if (is_share and limit > 1) or (percent_sign and not is_share):
            if is_share:
                form = "a share, such as 0.9 or 90%"
            else:
                form = f"a plain number ({MEASURES[key].title})"
            raise InputError(f"`require`: in '{text}', the limit must be {form}.")
        return cls(key, relation == ">", limit)

    def shortfall(self, values: Values) -> float:
        """By how much the limit is missed, as a share of the limit. It is 0 or less if the requirement is met."""
        below_limit = self.limit - value_in(values, self.measure)
        missing = below_limit if self.at_least else -below_limit
        return FAR_OFF if math.isnan(missing) else missing / (abs(self.limit) or 1)

    def describe(self, measure: Measure) -> str:
        if measure.symbol == "%":
            unit = measure.symbol
        else:
            unit = f" {measure.difference_unit}".rstrip()
        bound = "least" if self.at_least else "most"
        return f"'{measure.label}' at {bound} {self.limit * measure.scale:g}{unit}"


class Goal(NamedTuple):
    measure: str
    maximize: bool
    requirements: list[Requirement]

    @classmethod
    def stored(cls, entries: list[Any]) -> "Goal":
        measure, maximize, requirements = entries
        return cls(measure, maximize, [Requirement(*fields) for fields in requirements])

    @property
    def sign(self) -> int:
        return -1 if self.maximize else 1

    def cost(self, values: Values) -> float:
        """Lower is better."""
        value = value_in(values, self.measure)
        return math.inf if math.isnan(value) else self.sign * value

    def is_met(self, values: Values) -> bool:
        return self.shortfall(values) == 0 and math.isfinite(self.cost(values))

    def shortfall(self, values: Values) -> float:
        return sum(max(0.0, requirement.shortfall(values)) for requirement in self.requirements)

    def rank(self, values: Values) -> tuple[bool, float, float]:
        """A sort key: first the designs that meet the requirements, by cost. Then the others, the nearest first."""
        cost = self.cost(values)
        return math.isinf(cost), self.shortfall(values), cost
