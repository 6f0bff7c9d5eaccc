"""Lowers the top speed of single vehicles for a while.

A driver with a lower top speed still dawdles, and still slows down to find a gap. Under TraCI's setSpeed, neither
would happen. SUMO gives such a vehicle a type of its own, and measures its `timeLoss` against the lower speed.
"""

from collections.abc import Iterator
from typing import NamedTuple

from sumo_bridge.readers.sumo_files.own_types import SLOWED_BY_FRICTION
from sumo_bridge.simulation.live_sumo.connection import SumoConnection
from sumo_bridge.simulation.live_sumo.live_road import SAME_SPEED


class SpeedCap(NamedTuple):
    mean_speed: float  # As it was asked for.
    speed: float  # The top speed that gives it.
    own_top_speed: float
    desired_speed: float  # Without the cap, on the lane where it was given.


class TopSpeeds:
    def __init__(self, connection: SumoConnection, attached: bool) -> None:
        self._connection = connection
        self._vehicle = connection.vehicle
        self._attached = attached
        self.caps: dict[str, SpeedCap] = {}
        self.ever_capped: set[str] = set()

    def cap(self, name: str, mean_speed: float) -> None:
        self.restore(name)
        own_top_speed = self._vehicle.getMaxSpeed(name)
        top_speed = min(mean_speed + most_dawdling(self._connection, name), own_top_speed)
        self.caps[name] = SpeedCap(mean_speed, top_speed, own_top_speed, self._vehicle.getAllowedSpeed(name))
        self.ever_capped.add(name)
        self._set(name, top_speed, is_capped=True)

    def restore(self, name: str) -> None:
        """Give the vehicle its own top speed again, unless a script has set another in the meantime."""
        cap = self.caps.pop(name, None)
        if cap and abs(self._vehicle.getMaxSpeed(name) - cap.speed) < SAME_SPEED:
            self._set(name, cap.own_top_speed, is_capped=False)

    def uncounted_losses(self, elapsed: float) -> Iterator[tuple[str, float]]:
        """The time that each capped vehicle has lost in the last `elapsed` seconds, beyond SUMO's `timeLoss`."""
        for name, speed in self._connection.rows(list(self.caps), "vehicle_getSpeed"):
            cap = self.caps[name]
            yield name, uncounted_loss(speed * elapsed, cap.speed, cap.desired_speed)

    def _set(self, name: str, speed: float, is_capped: bool) -> None:
        self._vehicle.setMaxSpeed(name, speed)
        if self._attached:  # The script may save a state, which would keep the cap for ever.
            own_type = self._vehicle.getTypeID(name)
            self._connection.api.vehicletype.setParameter(own_type, SLOWED_BY_FRICTION, str(is_capped))


def most_dawdling(connection: SumoConnection, name: str) -> float:
    """The most that a driver of the Krauss model falls below the speed that is possible, in m/s.

    A driver alone falls half as far on average, and one in a platoon about this far.
    """
    vehicle = connection.vehicle
    return max(0.0, vehicle.getImperfection(name)) * vehicle.getAccel(name) * connection.step_length


def uncounted_loss(distance: float, lowered_speed: float, desired_speed: float) -> float:
    """How much longer a distance takes at the lowered speed. SUMO's `timeLoss` leaves that time out."""
    if not 0 < lowered_speed < desired_speed:
        return 0.0
    return max(0.0, distance) * (1 / lowered_speed - 1 / desired_speed)
