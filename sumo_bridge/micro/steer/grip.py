"""The least interference that keeps a vehicle in, or brings it to, a lane group.

A hold only switches off the motives that would take a driver beside the line across it; changes that the route needs
stay on. Whatever overrides the route is a request that lapses within seconds, so no grip can cost an exit.
SUMO's gap checks are never relaxed.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sumo_bridge.corridor.model import GP, MANAGED, LanePlace
from sumo_bridge.micro.connection import Connection

AS_BEFORE, FREE, BAR_UP, BAR_DOWN, BAR_BOTH, PIN, CROSS = range(7)
# A third target: the managed lane, for a driver who will have to leave it later. SUMO would start to leave too early.
MANAGED_FOR_NOW = 2
# Fields of SUMO's lane change mode.
STRATEGIC, COOPERATIVE, SPEED_GAIN, KEEP_RIGHT, REQUESTS = (0b11 << shift for shift in (0, 2, 4, 6, 8))
ROUTE_YIELDS, ROUTE_FIRST = 0b01, 0b10
MAKE_A_GAP, TAKE_A_GAP = 0b10 << 8, 0b11 << 8
SWITCHED_OFF = {
    BAR_UP: COOPERATIVE | SPEED_GAIN,
    BAR_DOWN: COOPERATIVE | KEEP_RIGHT,
    BAR_BOTH: COOPERATIVE | SPEED_GAIN | KEEP_RIGHT,
    CROSS: STRATEGIC | COOPERATIVE | SPEED_GAIN | KEEP_RIGHT | REQUESTS,
}
# Overtaking towards the kerb has no field in the mode.
GAIN_DOWN = "laneChangeModel.lcSpeedGainRight"
NO_GAIN = "1e-6"  # SUMO divides by it: with 0 the threshold overflows, and drivers change at once.


def grip_table(places: list[LanePlace]) -> NDArray[Any]:
    """The grip for [target group, lane]. The last row, which target -1 selects, is for vehicles with no target."""

    def grip(place: LanePlace, target: int) -> int:
        if place.group != min(target, MANAGED):
            return CROSS if place.request >= 0 else AS_BEFORE
        if abs(place.across) != 1:
            return FREE
        if target == MANAGED_FOR_NOW:
            return AS_BEFORE if place.internal else PIN
        return BAR_BOTH if place.alone else BAR_UP if place.across > 0 else BAR_DOWN

    rows = [[grip(place, target) for place in places] for target in (GP, MANAGED, MANAGED_FOR_NOW)]
    return np.array([*rows, [FREE] * len(places)])


@dataclass(slots=True)
class _Held:
    own_mode: int
    mode: int
    own_gain: str | None = None
    request_ends: float = -np.inf


class Grips:
    """What has been changed on each vehicle, so that it can be handed back as it was."""

    def __init__(self, connection: Connection, hosted: bool) -> None:
        self._vehicle, self._errors, self._hosted = connection.api.vehicle, connection.errors, hosted
        self._held: dict[str, _Held] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._held

    def hold(self, name: str, grip: int, now: float) -> None:
        held = self._set_mode(name, grip, 0)
        if held.request_ends >= now:
            self._vehicle.changeLaneRelative(name, 0, 0)  # This cancels a request.
            held.request_ends = -np.inf

    def _set_mode(self, name: str, grip: int, extra_mode: int) -> _Held:
        held = self._held.get(name)
        if held is None or self._hosted:
            mode = self._vehicle.getLaneChangeMode(name)
            held = self._held.setdefault(name, _Held(mode, mode))
            if mode != held.mode:  # The host has set a mode since; that is the one to hand back.
                held.own_mode = held.mode = mode
        mode = held.own_mode & ~SWITCHED_OFF.get(grip, 0) | extra_mode
        if mode != held.mode:
            self._vehicle.setLaneChangeMode(name, mode)
            held.mode = mode
        if grip == BAR_DOWN and held.own_gain is None:
            with suppress(*self._errors):  # Not every lane change model has it.
                # SUMO rounds what it reports. A value that reads as 0 needs no lowering, and could not be restored.
                if float(gain := self._vehicle.getParameter(name, GAIN_DOWN)):
                    self._vehicle.setParameter(name, GAIN_DOWN, NO_GAIN)
                    held.own_gain = gain
        elif grip != BAR_DOWN and held.own_gain is not None:
            self._vehicle.setParameter(name, GAIN_DOWN, held.own_gain)
            held.own_gain = None
        return held

    def request(self, name: str, lane: int, now: float, duration: float, urgent: bool, bound: bool) -> None:
        """Ask for a lane. An urgent request adapts speed to open a gap within `duration`; others wait for one."""
        held = self._set_mode(
            name, CROSS, (ROUTE_FIRST if bound else ROUTE_YIELDS) | (MAKE_A_GAP if urgent else TAKE_A_GAP)
        )
        self._vehicle.changeLane(name, lane, duration)
        held.request_ends = now + duration

    def release(self, name: str, now: float) -> None:
        if name in self._held:
            try:
                self.hold(name, FREE, now)
            finally:
                self.forget(name)

    def forget(self, name: str) -> None:
        self._held.pop(name, None)
