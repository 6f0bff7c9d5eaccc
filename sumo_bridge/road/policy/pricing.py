"""The rules that set a zone's price."""

import math
from typing import NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.modes import MILE
from sumo_bridge.common.settings import TollSettings
from sumo_bridge.road.policy.own_rules import PRICING, OwnRules, Schedule

# The default price limits of the rules that respond to traffic.
FLOOR = 0.25
CAP = 8.0
# Gains: the change in log(price) per unit of relative speed error.
RISE = 5.0
FALL = 1.5
# Limits of that change per update. Congestion forms quickly and clears slowly.
MOST_RISE = 0.7
MOST_FALL = 0.15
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


class Pricing:
    """A pricing rule, with its prices limited to the range from the floor to the cap."""

    def __init__(self, toll: TollSettings) -> None:
        self._toll = toll
        self.is_set_ahead = toll.pricing in ("fixed", "schedule")
        self.schedule = None
        if toll.pricing == "schedule":
            if not toll.schedule:
                raise InputError(
                    'toll.pricing is "schedule", so give toll.schedule, such as {"06:00" = 2, "09:00" = 0.5}.'
                )
            self.schedule = Schedule(toll.schedule)
        # A default limit gives way to the other limit, if the user has set that.
        floor, cap = (0.0, math.inf) if self.is_set_ahead else (FLOOR, CAP)
        if toll.cap is not None:
            floor = min(floor, toll.cap)
        self._floor = floor if toll.floor is None else toll.floor
        self._cap = max(cap, self._floor) if toll.cap is None else toll.cap
        self._own_rules = OwnRules(PRICING, toll.pricing)

    def set_ahead(self, time: float) -> float:
        """The price of a fixed or scheduled toll, which does not depend on traffic."""
        price = self.schedule.at(time) if self.schedule else self._toll.price
        return self.held(price)

    def next_price(self, zone: Zone) -> float:
        """A price that responds to traffic is rounded to a multiple of `round_to`, within the floor and the cap."""
        toll = self._toll
        if self.is_set_ahead:
            return self.set_ahead(zone.time_s)
        if toll.pricing == "density":
            density_veh_mile = zone.density_veh_km_lane * MILE / 1000
            price = toll.density_factor * density_veh_mile**toll.density_exponent
        elif toll.pricing == "speed":
            price = _speed_feedback_price(zone, toll.target_speed_km_h / 3.6, toll.round_to)
        else:
            price = self._own_rules.call(zone.number, zone)
        units = round(self.held(price) / toll.round_to)
        return self.held(round(units * toll.round_to, 8))

    def held(self, price: float) -> float:
        return min(self._cap, max(self._floor, price))


def _speed_feedback_price(zone: Zone, target: float, unit: float) -> float:
    """Change the price by a share of itself, but by at least one `unit`, so that rounding cannot undo the change."""
    speed = (1 - SLOWEST_WEIGHT) * zone.speed_m_s + SLOWEST_WEIGHT * zone.lowest_speed_m_s
    shortfall = 1 - speed / target
    price = zone.price
    if shortfall > 0:
        raised = max(price, LEAST_TO_RAISE) * math.exp(min(MOST_RISE, RISE * shortfall))
        return max(raised, price + unit)
    lowered = price * math.exp(max(-MOST_FALL, FALL * shortfall))
    return max(0.0, min(lowered, price - unit))
