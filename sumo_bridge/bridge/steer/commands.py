"""The SUMO commands that keep a vehicle in a lane group or move it to one, with as little interference as possible.

A hold only switches off the lane change motives that would take a driver beside the line across it. Changes that the
route needs stay on. Only a request can override the route, and it expires within seconds. SUMO's gap checks are never
relaxed.

`GapOpening` widens a gap that SUMO's own speed adaptation leaves too short. For a lane change, SUMO makes the rear one
of two vehicles follow the one in the next lane. A CACC vehicle then keeps a shorter gap than the change needs, and the
two can drive on like that for kilometres.
"""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import NamedTuple

from sumo_bridge.bridge.link.speeds import SpeedCommands
from sumo_bridge.bridge.steer import tuning
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

# Bits of the mode of getNeighbors.
TO_THE_RIGHT = 0b001
AHEAD = 0b010
BEHIND = 0
BLOCKING = 0b100
# Bits of SUMO's lane change state. WANTS_CHANGE: to the left or right. NO_GAP: blocked in any way, or not evaluated.
WANTS_CHANGE = 0x6
FOR_THE_ROUTE = 0x8
NO_GAP = 0x50007E00
USUAL_MODE = 1621  # SUMO's default lane change mode.


class ModeField(IntEnum):
    """The bit fields of SUMO's lane change mode."""

    STRATEGIC = 0b11
    COOPERATIVE = 0b11 << 2
    SPEED_GAIN = 0b11 << 4
    KEEP_RIGHT = 0b11 << 6
    REQUESTS = 0b11 << 8


class Hold(Enum):
    """The lane change motives that are switched off for a driver beside the line between the lane groups."""

    NONE = 0
    NOT_UP = ModeField.COOPERATIVE | ModeField.SPEED_GAIN  # The line is towards the median.
    NOT_DOWN = ModeField.COOPERATIVE | ModeField.KEEP_RIGHT
    NEITHER = ModeField.COOPERATIVE | ModeField.SPEED_GAIN | ModeField.KEEP_RIGHT  # The lane group has only one lane.


ALL_FIELDS = sum(ModeField)
# Values of the field STRATEGIC.
ROUTE_YIELDS = 0b01
ROUTE_FIRST = 0b10
# Values of the field REQUESTS. Both check gaps in full.
MAKE_A_GAP = 0b10 << 8
TAKE_A_GAP = 0b11 << 8
# Overtaking towards the kerb has no field in the mode.
GAIN_DOWN = "laneChangeModel.lcSpeedGainRight"
NO_GAIN = "1e-6"  # Not 0: SUMO divides by it, so the threshold would overflow and drivers would change at once.
LAPSED = -float("inf")


class LaneRequest(NamedTuple):
    lane: int
    duration: float
    makes_gap: bool  # The driver adapts speed to get a gap within the duration. If False, the driver waits for one.
    route_first: bool  # A lane change that the route needs has priority over the request.

    @property
    def mode(self) -> int:
        strategic = ROUTE_FIRST if self.route_first else ROUTE_YIELDS
        requests = MAKE_A_GAP if self.makes_gap else TAKE_A_GAP
        return strategic | requests


@dataclass(slots=True)
class _Overrides:
    own_mode: int
    switched_off: int = 0
    switched_on: int = 0
    own_gain: str | None = None
    request_ends: float = LAPSED

    @property
    def mode(self) -> int:
        return self.own_mode & ~self.switched_off | self.switched_on


class LaneChangeCommands:
    """Records what it has changed on each vehicle, so that the original settings can be restored."""

    def __init__(self, connection: SumoConnection) -> None:
        self._connection = connection
        self._vehicle = connection.vehicle
        self._changed: dict[str, _Overrides] = {}
        # By vehicle: the overriding mode that a script has read, and the vehicle's own mode at that time.
        self._read_by_script: dict[str, tuple[int, int]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._changed

    def hold(self, name: str, hold: Hold, now: float) -> None:
        self.cancel(name, now)
        changed = self._set_mode(name, hold.value, 0)
        self._lower_gain(name, changed, wanted=hold is Hold.NOT_DOWN)

    def request(self, name: str, request: LaneRequest, now: float) -> None:
        changed = self._set_mode(name, ALL_FIELDS, request.mode)
        self._lower_gain(name, changed, wanted=False)
        self._vehicle.changeLane(name, request.lane, request.duration)
        changed.request_ends = now + request.duration

    def cancel(self, name: str, now: float) -> None:
        changed = self._changed.get(name)
        if changed and changed.request_ends >= now:
            self._vehicle.changeLaneRelative(name, 0, 0)
            changed.request_ends = LAPSED

    def act_now(self, name: str) -> None:
        """Make the next step an action step. Between action steps, SUMO obeys a request without a new gap check."""
        self._vehicle.setActionStepLength(name, 0)

    def release(self, name: str, now: float) -> None:
        if name in self._changed:
            try:
                self.hold(name, Hold.NONE, now)
            finally:
                self.forget(name)

    def forget(self, name: str) -> None:
        self._changed.pop(name, None)

    def mode_is_read(self, name: str) -> None:
        """Record that a script has read the overriding mode. The script may save that value and set it again later."""
        changed = self._changed.get(name)
        if changed and changed.mode != changed.own_mode:
            self._read_by_script[name] = changed.mode, changed.own_mode

    def as_meant(self, name: str, mode: int) -> int:
        """If a script sets the overriding mode that it read earlier, it means to restore the vehicle's own mode."""
        shown, script_mode = self._read_by_script.get(name, (mode, mode))
        return script_mode if mode == shown else mode

    def take_mode(self, name: str, mode: int) -> int:
        """Store a script's mode, to be restored when the vehicle is released. Returns the mode to use until then."""
        changed = self._changed.get(name)
        if changed is None:
            return mode
        changed.own_mode = mode
        return changed.mode

    def _set_mode(self, name: str, switched_off: int, switched_on: int) -> _Overrides:
        if name not in self._changed:
            self._changed[name] = _Overrides(self._vehicle.getLaneChangeMode(name))
        changed = self._changed[name]
        before = changed.mode
        changed.switched_off = switched_off
        changed.switched_on = switched_on
        if changed.mode != before:
            self._connection.send_own(self._vehicle.setLaneChangeMode, name, changed.mode)
        return changed

    def _lower_gain(self, name: str, changed: _Overrides, wanted: bool) -> None:
        """Stop the driver from overtaking towards the kerb if that is `wanted`, and otherwise allow it again."""
        if wanted and changed.own_gain is None:
            with suppress(*self._connection.errors):  # Not every lane change model has this parameter.
                # SUMO rounds what it reports. A value that reads as 0 needs no lowering, and could not be restored.
                gain = self._vehicle.getParameter(name, GAIN_DOWN)
                if float(gain):
                    self._vehicle.setParameter(name, GAIN_DOWN, NO_GAIN)
                    changed.own_gain = gain
        elif not wanted and changed.own_gain is not None:
            self._vehicle.setParameter(name, GAIN_DOWN, changed.own_gain)
            changed.own_gain = None


class GapOpening:
    def __init__(self, connection: SumoConnection, speeds: SpeedCommands) -> None:
        self._vehicle = connection.vehicle
        self._speeds = speeds

    def widen(self, name: str, side: int) -> None:
        """Widen the gaps between the driver and the vehicles that block it on that side, ahead and behind."""
        leader, leader_gap = self._neighbour(name, side, BLOCKING | AHEAD)
        if leader:
            self._drop_back(name, leader, leader_gap)
        follower, follower_gap = self._neighbour(name, side, BLOCKING | BEHIND)
        if follower:
            self._drop_back(follower, name, follower_gap)

    def let_into_queue(self, name: str, side: int, duration: float) -> None:
        """If that side has a queue, the driver slows to its pace, and the next driver in it stays back."""
        speeds = self._speeds
        leader, leader_gap = self._neighbour(name, side, AHEAD)
        follower, follower_gap = self._neighbour(name, side, BEHIND)
        if not leader or leader_gap > tuning.QUEUE_NEARBY or speeds.is_scripted(name):
            return
        pace = self._vehicle.getSpeed(leader)
        if pace >= tuning.CRAWL:
            return
        is_alongside = leader_gap < 0
        speed = 0.0 if is_alongside else pace
        speeds.slow_down(name, speed, duration)
        if follower and follower_gap > -tuning.OVERLAP and not speeds.is_scripted(follower):
            speeds.slow_down(follower, 0.0, duration)

    def _neighbour(self, name: str, side: int, mode: int) -> tuple[str, float]:
        """The vehicle in the next lane on that side, and the gap to it. The name is empty if there is none."""
        if side < 0:
            mode |= TO_THE_RIGHT
        neighbours = self._vehicle.getNeighbors(name, mode)
        return neighbours[0] if neighbours else ("", 0.0)

    def _drop_back(self, rear: str, front: str, gap: float) -> None:
        """Slow the rear vehicle if the two have similar speeds. Its car-following model still keeps it safe."""
        vehicle = self._vehicle
        speed = vehicle.getSpeed(rear)
        front_speed = vehicle.getSpeed(front)
        if front_speed < tuning.CRAWL or abs(speed - front_speed) > tuning.SAME_PACE or self._speeds.is_scripted(rear):
            return
        needed = vehicle.getSecureGap(rear, front_speed, front_speed, vehicle.getDecel(front), front)
        easing = min(tuning.MAX_EASING, 2 * max(0.0, needed - gap) / tuning.EASING_TIME)
        if front_speed - easing < speed:
            self._speeds.slow_down(rear, front_speed - easing, tuning.EASING_TIME)
