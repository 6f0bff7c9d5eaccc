"""Opening the managed lanes to all, and closing them again."""

from collections.abc import Iterable

from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.policy.opening import LaneOpening, VehicleClasses
from sumo_bridge.sumo_files.network import STEERABLE_CLASSES


class LanePermissions:
    def __init__(self, connection: SumoConnection, opening: LaneOpening) -> None:
        self._lane, self._opening = connection.api.lane, opening
        self.are_open = False
        self._waiting: set[str] = set()  # Lanes that have yet to follow. Setting a shut one would lift its closure.

    def follow(self, is_open: bool) -> bool:
        """Returns whether any lane or line has changed."""
        switches, self.are_open = is_open != self.are_open, is_open
        if switches:
            self._waiting = self._opening.lanes.keys() - self._waiting
            for (name, side), classes in self._opening.lines.items():
                now = self._lane.getChangePermissions(name, side)
                self._lane.setChangePermissions(name, self._changed(now, classes), side)
        done = [name for name in sorted(self._waiting) if self._set(name)]
        for name in done:  # SUMO only finds a connection open if it looks again once the lanes at both ends are.
            self._set(name)
        self._waiting.difference_update(done)
        return switches or bool(done)

    def _set(self, name: str) -> bool:
        allowed = self._lane.getAllowed(name)
        is_in_use = not STEERABLE_CLASSES.isdisjoint(allowed)
        if is_in_use:
            self._lane.setAllowed(name, self._changed(allowed, self._opening.lanes[name]))
        return is_in_use

    def _changed(self, now: Iterable[str], classes: VehicleClasses) -> list[str]:
        return sorted(classes.union(now) if self.are_open else set(now) - classes)
