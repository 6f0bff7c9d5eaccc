"""The drivers' desired speeds. Steering prefers fast drivers for the lanes at the median, as unsteered traffic does."""

import math
from collections.abc import Iterable

from sumo_bridge.live_sumo.connection import SumoConnection
from sumo_bridge.micro.link.top_speeds import TopSpeeds
from sumo_bridge.micro.sense.fleet import Driver
from sumo_bridge.micro.steer import tuning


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
        new = [driver for driver in drivers if driver.desired_speed is None]
        names = [driver.name for driver in new]
        factors, highest = (self._connection.each(f"vehicle_get{what}", names) for what in ("SpeedFactor", "MaxSpeed"))
        for driver, factor, top_speed in zip(new, factors, highest, strict=True):
            cap = self._top_speeds.caps.get(driver.name)
            driver.desired_speed = speed = min(factor * self._limit, cap.own_top_speed if cap else top_speed)
            self._count, self._sum = self._count + 1, self._sum + speed
            self._sum_of_squares += speed**2

    def pace(self, driver: Driver) -> float:
        """The difference from the mean, in standard deviations."""
        assert driver.desired_speed is not None
        mean = self._sum / self._count
        deviation = math.sqrt(max(self._sum_of_squares / self._count - mean**2, tuning.MIN_SPEED_DEVIATION**2))
        return max(-tuning.MAX_PACE, min(tuning.MAX_PACE, (driver.desired_speed - mean) / deviation))
