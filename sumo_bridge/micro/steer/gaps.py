"""Opening a gap that SUMO's own speed adaptation leaves too short.

For a lane change, SUMO has the rear one of two vehicles follow the one in the next lane. A CACC vehicle then settles
at less than the gap that the change needs, and the two drive on like that for kilometres.
"""

from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.micro.steer import tuning

# Bits of the mode of getNeighbors.
TO_THE_RIGHT, AHEAD, BLOCKING = 0b001, 0b010, 0b100
USUAL_SPEED_MODE = 0b11111  # Every safety check is on.
SAME_SPEED = 1e-6  # m/s


class GapOpening:
    def __init__(self, connection: SumoConnection, attached: bool) -> None:
        self._vehicle, self._attached = connection.api.vehicle, attached
        # Easing off would cancel a script's speed. It may have set one for those that were there before we came.
        self._driven = set(self._vehicle.getIDList()) if attached else set()

    def speed_is_set(self, name: str, speed: float) -> None:
        """By a script. A negative one hands the vehicle back."""
        (self._driven.add if speed >= 0 else self._driven.discard)(name)

    def widen(self, name: str, side: int) -> None:
        """Between the driver and whoever is in the way on that side, ahead or behind."""
        mode = BLOCKING | (TO_THE_RIGHT if side < 0 else 0)
        if ahead := self._vehicle.getNeighbors(name, mode | AHEAD):
            self._drop_back(name, *ahead[0])
        if behind := self._vehicle.getNeighbors(name, mode):
            self._drop_back(behind[0][0], name, behind[0][1])

    def _drop_back(self, rear: str, front: str, gap: float) -> None:
        """The rear vehicle eases off, if the two are keeping pace. Its own model still keeps it safe."""
        vehicle = self._vehicle
        speed, front_speed = vehicle.getSpeed(rear), vehicle.getSpeed(front)
        if front_speed < tuning.CRAWL or abs(speed - front_speed) > tuning.SAME_PACE or self._is_driven(rear, speed):
            return
        needed = vehicle.getSecureGap(rear, front_speed, front_speed, vehicle.getDecel(front), front)
        easing = min(tuning.MAX_EASING, 2 * max(0.0, needed - gap) / tuning.EASING_TIME)
        if front_speed - easing < speed:
            vehicle.slowDown(rear, front_speed - easing, tuning.EASING_TIME)

    def _is_driven(self, name: str, speed: float) -> bool:
        """Whether a script sets the vehicle's speed, or has switched its checks off."""
        return self._attached and (
            name in self._driven
            or self._vehicle.getSpeedMode(name) != USUAL_SPEED_MODE
            or abs(self._vehicle.getSpeedWithoutTraCI(name) - speed) > SAME_SPEED
        )
