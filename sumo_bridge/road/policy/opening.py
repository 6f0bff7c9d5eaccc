"""The permission changes that open a managed lane to all, and the vehicle class that admits a single car."""

from collections.abc import Iterator
from typing import NamedTuple

from sumo_bridge.common.files import Attributes
from sumo_bridge.readers.sumo_files.network import (
    ORDINARY,
    STEERABLE_CLASSES,
    TRAFFIC_CLASSES,
    Network,
    change_attributes,
    class_list,
)
from sumo_bridge.road.corridor.model import GP, MANAGED, Corridor

# In order of preference: the classes most similar to a passenger car come first.
PERMIT_CLASSES = (ORDINARY, "hov", "private", "custom1", "custom2", "evehicle", "vip", "taxi", "coach", "bus")
UP, DOWN = 1, -1  # The sides of a lane: towards the higher and the lower lane index.
VehicleClasses = frozenset[str]


class LaneOpening(NamedTuple):
    """The classes to add to the permissions of each lane and of its lane markings (`lines`). Barriers stay closed."""

    lanes: dict[str, VehicleClasses]
    lines: dict[tuple[str, int], VehicleClasses]
    way: set[str]  # The managed lanes, and the internal junction lanes that lead into or out of them.

    def applied_to(self, network: Network) -> dict[str, Attributes]:
        """The lanes' new attributes. A lane that is currently closed stays closed."""
        changes: dict[str, Attributes] = {}
        for name, classes in self.lanes.items():
            allowed = network.lane(name).allowed
            if allowed & TRAFFIC_CLASSES:
                changes[name] = {"allow": class_list(allowed | classes)}
        up, down = change_attributes(network.lefthand)
        for (name, side), classes in self.lines.items():
            key = up if side == UP else down
            changes.setdefault(name, {})[key] = class_list(_line(network, name, side) | classes)
        return changes


def permit_class(corridor: Corridor) -> str:
    eligible = corridor.eligible_classes
    return next((name for name in PERMIT_CLASSES if name in eligible), min(eligible, default=ORDINARY))


def find_opening(network: Network, corridor: Corridor) -> LaneOpening:
    opening = LaneOpening({}, {}, set(_managed_and_junction_lanes(network, corridor)))
    admitted = general_classes(network, corridor)
    permit = permit_class(corridor)
    for name in sorted(opening.way):
        if added := admitted - network.lane(name).allowed:
            opening.lanes[name] = added
    for name, place in corridor.lanes.items():
        for side in (UP, DOWN):
            line = _line(network, name, side)
            is_lane_line = place.group is MANAGED or place.across == side
            kept_out = admitted - line
            if is_lane_line and permit in line and kept_out:
                opening.lines[name, side] = kept_out
    return opening


def _line(network: Network, lane: str, side: int) -> VehicleClasses:
    markings = network.lane(lane)
    return markings.up if side == UP else markings.down


def general_classes(network: Network, corridor: Corridor) -> VehicleClasses:
    """The classes that may use the GP lane beside the managed lane. They are the ones that an open lane admits."""
    general = {name: place for name, place in corridor.lanes.items() if place.group is GP and not place.internal}
    beside = [name for name, place in general.items() if place.is_at_line] or list(general)
    return STEERABLE_CLASSES.intersection(*(network.lane(name).allowed for name in beside))


def _managed_and_junction_lanes(network: Network, corridor: Corridor) -> Iterator[str]:
    yield from corridor.managed_lanes
    for _, _, link in network.links_at(set(corridor.managed_lanes)):
        yield from (lane.id for lane in network.internal_lanes(link))
