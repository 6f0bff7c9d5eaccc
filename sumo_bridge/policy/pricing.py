"""The rules that set a zone's price."""

import math
import pickle
from bisect import bisect
from collections.abc import Callable
from copy import deepcopy
from numbers import Real
from typing import Any, NamedTuple

from sumo_bridge.choice.models import find_named
from sumo_bridge.clock import DAY, time_of_day
from sumo_bridge.errors import InputError
from sumo_bridge.modes import MILE
from sumo_bridge.settings import PRICINGS, OwnPricing, TollSettings

FLOOR, CAP = 0.25, 8.0  # The default price limits of the rules that respond to traffic.
RISE, FALL = 5.0, 1.5  # Gains: the change in log(price) per unit of relative speed error.
MOST_RISE, MOST_FALL = 0.7, 0.15  # Limits of that change per update. Congestion forms quickly and clears slowly.
SLOWEST_WEIGHT = 0.3  # The weight of the slowest cell, which shows congestion before the zone's mean does.
LEAST_TO_RAISE = 0.05  # Feedback multiplies the price, so it raises a lower price from this value.


class Zone(NamedTuple):
    """The state of a toll zone, as input to a pricing rule. The measurements are means since the last update."""

    number: int
    time_s: float
    price: float  # The current price. At the start, it is the setting `price`.
    length_m: float
    speed_m_s: float  # Of the managed lane.
    lowest_speed_m_s: float  # The lowest in any cell of the managed lane.
    density_veh_km_lane: float  # The highest in any cell of the managed lane.
    gp_speed_m_s: float


Rule = Callable[[Zone], float]


class PickledRule(NamedTuple):
    """A user's pricing rule, pickled so that it can be sent to a worker process."""

    data: bytes


class Schedule:
    """Prices by time of day. Each applies until the next, and the last applies until the first of the next day."""

    def __init__(self, toll: TollSettings) -> None:
        if not toll.schedule:
            raise InputError('toll.pricing is "schedule", so give toll.schedule, such as {"06:00" = 2, "09:00" = 0.5}.')
        entries = sorted(((time_of_day(text) or 0) % DAY, price) for text, price in toll.schedule.items())
        self.times, self._prices = [time for time, _ in entries], [price for _, price in entries]

    def at(self, time: float) -> float:
        return self._prices[bisect(self.times, time % DAY) - 1]


class Pricing:
    """A pricing rule, with its prices limited to the range from the floor to the cap."""

    def __init__(self, toll: TollSettings) -> None:
        self._toll, self.is_set_ahead = toll, toll.pricing in ("fixed", "schedule")
        self.schedule = Schedule(toll) if toll.pricing == "schedule" else None
        floor, cap = (0.0, math.inf) if self.is_set_ahead else (FLOOR, CAP)
        self._floor = min(floor, math.inf if toll.cap is None else toll.cap) if toll.floor is None else toll.floor
        self._cap = max(cap, self._floor) if toll.cap is None else toll.cap
        self._user_rules: dict[int, Rule] = {}  # One copy of the user's rule per zone, so that each can keep a state.

    def set_ahead(self, time: float) -> float:
        """The price of a fixed or scheduled toll, which does not depend on traffic."""
        return self.held(self.schedule.at(time) if self.schedule else self._toll.price)

    def next_price(self, zone: Zone) -> float:
        toll = self._toll
        if self.is_set_ahead:
            return self.set_ahead(zone.time_s)
        if toll.pricing == "density":
            price = toll.density_factor * (zone.density_veh_km_lane * MILE / 1000) ** toll.density_exponent
        elif toll.pricing == "speed":
            price = _speed_feedback_price(zone, toll.target_speed_km_h / 3.6, toll.round_to)
        else:
            price = self._call_user_rule(zone)
        return self.held(round(round(self.held(price) / toll.round_to) * toll.round_to, 8))

    def held(self, price: float) -> float:
        return min(self._cap, max(self._floor, price))

    def _call_user_rule(self, zone: Zone) -> float:
        name = f"Pricing rule '{self._toll.pricing}'"
        try:
            if zone.number not in self._user_rules:
                self._user_rules[zone.number] = deepcopy(own_rule(self._toll))
            price: Any = self._user_rules[zone.number](zone)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{name} failed: {type(error).__name__}: {error}") from error
        if not isinstance(price, Real) or not 0 <= float(price) < math.inf:
            raise InputError(f"{name} must return a number of 0 or more, not {price!r}.")
        return float(price)


def own_rule(toll: TollSettings) -> Any:
    """The user's function from a Zone to a price, or None for a built-in rule."""
    if toll.pricing in PRICINGS:
        return None
    target, options = (toll.pricing.rule, {}) if isinstance(toll.pricing, OwnPricing) else find_named(toll.pricing)
    if isinstance(target, PickledRule):
        return pickle.loads(target.data)
    try:
        target = target(**options) if isinstance(target, type) else target
    except Exception as error:
        raise InputError(f"Cannot create pricing rule '{toll.pricing}': {type(error).__name__}: {error}.") from error
    if not callable(rule := getattr(target, "price", target)):
        raise InputError(f"Pricing rule '{toll.pricing}' needs a method price(zone) that returns a number.")
    return rule


def _speed_feedback_price(zone: Zone, target: float, unit: float) -> float:
    """Change the price by a share of itself, but by at least one `unit`, so that rounding cannot undo the change."""
    shortfall = 1 - ((1 - SLOWEST_WEIGHT) * zone.speed_m_s + SLOWEST_WEIGHT * zone.lowest_speed_m_s) / target
    if shortfall > 0:
        return max(max(zone.price, LEAST_TO_RAISE) * math.exp(min(MOST_RISE, RISE * shortfall)), zone.price + unit)
    return max(0.0, min(zone.price * math.exp(max(-MOST_FALL, FALL * shortfall)), zone.price - unit))
