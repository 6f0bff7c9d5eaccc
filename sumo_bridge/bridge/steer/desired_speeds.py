"""The drivers' desired speeds. Steering prefers fast drivers for the lanes at the median, as unsteered traffic does."""

import math
from collections.abc import Iterable

from sumo_bridge.bridge.link.top_speeds import TopSpeeds
from sumo_bridge.bridge.sense.fleet import Driver
from sumo_bridge.bridge.steer import tuning
from sumo_bridge.simulation.live_sumo.connection import SumoConnection


class DesiredSpeeds:
    """Compares each choosing driver's desired speed with those of all that came before."""

    def __init__(self, connection: SumoConnection, top_speeds: TopSpeeds, limit: float) -> None:
        self._connection = connection
        self._top_speeds = top_speeds
        self._limit = limit
        self._count = 0
        self._sum = 0.0
        self._sum_of_squares = 0.0

    def read(self, drivers: Iterable[Driver]) -> None:
        new = {driver.name: driver for driver in drivers if driver.desired_speed is None}
        readings = self._connection.rows(list(new), "vehicle_getSpeedFactor", "vehicle_getMaxSpeed")
        for name, factor, top_speed in readings:
            cap = self._top_speeds.caps.get(name)
            own_top_speed = cap.own_top_speed if cap else top_speed
            speed = min(factor * self._limit, own_top_speed)
            new[name].desired_speed = speed
            self._count += 1
            self._sum += speed
            self._sum_of_squares += speed**2

    def pace(self, driver: Driver) -> float:
        """The difference from the mean, in standard deviations."""
        assert driver.desired_speed is not None
        mean = self._sum / self._count
        variance = self._sum_of_squares / self._count - mean**2
        deviation = math.sqrt(max(variance, tuning.MIN_SPEED_DEVIATION**2))
        pace = (driver.desired_speed - mean) / deviation
        return max(-tuning.MAX_PACE, min(tuning.MAX_PACE, pace))
