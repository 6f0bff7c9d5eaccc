"""The commands that slow a vehicle. They never override a speed that the user's script has set."""

from sumo_bridge.bridge.link.top_speeds import TopSpeeds
from sumo_bridge.simulation.live_sumo.connection import SumoConnection
from sumo_bridge.simulation.live_sumo.live_road import SAME_SPEED

USUAL_SPEED_MODE = 0b11111  # Every safety check is on.
OWN_SPEED = -1  # For setSpeed: the driver chooses again.


class SpeedCommands:
    """A capped vehicle drives at its cap, or slower if its leader, a stop or its own desired speed require that.

    SUMO counts the lost time in `timeLoss`, but the driver does not dawdle. So a cap is only for braking to a stop
    line. To slow a vehicle for longer, use `top_speeds`.
    """

    def __init__(self, connection: SumoConnection, attached: bool) -> None:
        self._connection = connection
        self._vehicle = connection.vehicle
        self._attached = attached
        self.top_speeds = TopSpeeds(connection, attached)
        self.caps: dict[str, float] = {}
        self._slowing_until: dict[str, float] = {}
        # For vehicles that were there before the plugin attached, it is unknown whether a script has set their speed.
        self.set_by_script = set(self._vehicle.getIDList()) if attached else set()

    def speed_is_set(self, name: str, speed: float) -> None:
        """Record that a script has set the vehicle's speed. A negative speed returns control to SUMO."""
        if float(speed) >= 0:
            self.set_by_script.add(name)
        else:
            self.set_by_script.discard(name)
        self.caps.pop(name, None)

    def is_scripted(self, name: str) -> bool:
        """Whether a script sets the vehicle's speed, or has switched its checks off."""
        if not self._attached:
            return False
        vehicle = self._vehicle
        if name in self.set_by_script or vehicle.getSpeedMode(name) != USUAL_SPEED_MODE:
            return True
        return name not in self.caps and abs(vehicle.getSpeedWithoutTraCI(name) - vehicle.getSpeed(name)) > SAME_SPEED

    def slow_down(self, name: str, speed: float, duration: float) -> None:
        """Slow the vehicle for a short time. That ends its cap."""
        now = self._connection.time
        self._vehicle.slowDown(name, speed, duration)
        self.caps.pop(name, None)
        self._slowing_until = {slowed: until for slowed, until in self._slowing_until.items() if until >= now}
        self._slowing_until[name] = now + duration

    def cap(self, name: str, speed: float, now: float) -> None:
        if now > self._slowing_until.get(name, -1) and not self.is_scripted(name):
            self._connection.send_own(self._vehicle.setSpeed, name, speed)
            self.caps[name] = speed

    def release(self, name: str) -> None:
        if self.caps.pop(name, None) is not None:
            self._connection.send_own(self._vehicle.setSpeed, name, OWN_SPEED)
