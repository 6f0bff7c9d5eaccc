"""A vehicle's role at each interface: whether its destination lets it choose between the lane groups."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from sumo_bridge.common.files import Attributes
from sumo_bridge.readers.sumo_files.demand import number_in
from sumo_bridge.readers.sumo_files.network import Edge, Network
from sumo_bridge.road.corridor.model import (
    BOUND_GP,
    BOUND_MANAGED,
    CHOOSING,
    GP,
    INELIGIBLE,
    MANAGED,
    Corridor,
    Group,
    Interface,
    Role,
)
from sumo_bridge.road.corridor.reach import ANY_OPENING, NO_CHANGES, LaneChangeRoom, LaneGraph, Reachability

LEAST_OPENING = 150.0  # m. No vehicle is sent in if its egress is shorter: one in ten would find no gap there.
BEYOND_EXIT = 1000.0  # m. The route is searched this far past the corridor for dead-end lanes.
SAME_PLACE = 0.5  # m. Positions closer than this are the same place.
BOUND_FOR = {GP: BOUND_GP, MANAGED: BOUND_MANAGED}


class Exit(NamedTuple):
    """Where a route leaves a corridor."""

    edge: str
    position: float
    lanes: frozenset[str]  # The lanes from which the trip can continue, or in which it may end.
    arrives: bool  # The trip ends here.


class Arrival(NamedTuple):
    """Where on its last edge a trip ends."""

    lane: int | None = None
    position: float | None = None  # A negative position is measured from the end of the edge.

    @classmethod
    def declared(cls, given: Attributes) -> "Arrival":
        """From a vehicle's attributes in a route file."""
        lane = 0 if given.get("arrivalLane") == "first" else number_in(given, "arrivalLane")
        lane_index = None if lane is None else int(lane)
        return cls(lane_index, number_in(given, "arrivalPos"))


def last_on_corridor(corridor: Corridor, route: Sequence[str], index: int) -> int:
    """The index of the last edge before the route leaves the corridor, searching on from `route[index]`."""
    spans = corridor.spans
    while index + 1 < len(route):
        following = route[index + 1]
        if following not in spans or spans[following][1] < spans[route[index]][0]:  # The latter closes a ring road.
            break
        index += 1
    return index


def find_exit(network: Network, corridor: Corridor, rest: Sequence[str], vehicle_class: str, arrival: Arrival) -> Exit:
    """`rest` is the route from its last edge on the corridor."""
    edge = network.edges[rest[0]]
    start, end = corridor.spans[edge.id]
    if len(rest) > 1:
        indices = _lanes_that_lead_on(network, rest, vehicle_class)
        return Exit(edge.id, end, frozenset(edge.lanes[index].id for index in indices), arrives=False)
    if arrival.position is not None:
        end = start + (end - start) * edge.part_before(arrival.position)
    lanes = [lane.id for lane in edge.lanes if lane.index == arrival.lane] or [lane.id for lane in edge.lanes]
    return Exit(edge.id, end, frozenset(lanes), arrives=True)


class RouteOptions:
    """The lane groups that eligible vehicles of one class and exit can use, on the current state of the road."""

    def __init__(
        self, corridor: Corridor, ways: LaneGraph, vehicle_class: str, exit_point: Exit, margin: float | None
    ) -> None:
        """`margin` is the distance reserved for each lane change before the exit. None means no lane changes."""
        self.corridor = corridor
        self.ways = ways
        self.vehicle_class = vehicle_class
        self.exit_point = exit_point
        self._goal = dict.fromkeys(exit_point.lanes, exit_point.position)
        self._changes_lanes = margin is not None
        if margin is None:
            room = NO_CHANGES
        else:
            room = LaneChangeRoom(margin, min(margin, LEAST_OPENING))
        self.comfortably = Reachability(ways, self._goal, room)

    @cached_property
    def at_any_cost(self) -> Reachability:
        """The places from which the exit can be reached, even if the driver must stop and wait for a gap."""
        if self._changes_lanes:
            return Reachability(self.ways, self._goal, ANY_OPENING)
        return self.comfortably

    @cached_property
    def exit_groups(self) -> frozenset[Group]:
        places = (self.corridor.lanes.get(lane) for lane in self.exit_point.lanes)
        return frozenset(place.group for place in places if place) or frozenset({GP})

    def role(self, interface: Interface) -> Role:
        """The vehicle may choose if, after the interface, it can comfortably reach its exit from both groups."""
        # A class that is not eligible gets here only if a policy lets it cross the lane lines.
        admitted_by_policy = self.vehicle_class not in self.corridor.eligible_classes
        if not self._passes(interface) or not (admitted_by_policy or _may_cross(interface, self.vehicle_class)):
            return INELIGIBLE
        easy = [group for group in Group if self.lanes_after(interface, group, self.comfortably)]
        if len(easy) == len(Group):
            return BOUND_GP if self._must_merge(interface) else CHOOSING
        possible = easy or [group for group in Group if self.lanes_after(interface, group, self.at_any_cost)]
        if len(possible) == len(Group):
            return BOUND_GP if GP in self.exit_groups else BOUND_MANAGED
        # If neither group leads to the exit, rerouting is left to SUMO.
        return BOUND_FOR[possible[0]] if possible else INELIGIBLE

    def lanes_after(self, interface: Interface, group: Group, reach: Reachability) -> dict[str, float]:
        """The group's lanes in which the vehicle may leave the interface, each with the position there."""
        # A connector's interface ends where it has joined the other carriageway.
        is_connector = interface.by_route and interface.edges[-1] not in self.corridor.mainline
        margin = SAME_PLACE if is_connector else -SAME_PLACE
        through = interface.end + margin
        return self._lanes_at(min(through, self.exit_point.position - SAME_PLACE), group, reach)

    def may_be_managed(self, cell: int) -> bool:
        """Whether the vehicle may be in the managed lane at the start of the cell."""
        return bool(self._lanes_at(self.corridor.cells[cell].start + SAME_PLACE, MANAGED, self.comfortably))

    def _must_merge(self, interface: Interface) -> bool:
        """Whether the managed lane ends soon. At a fork it may lead to the vehicle's exit, and is then no dead end."""
        if GP not in self.exit_groups or not self.corridor.is_at_lane_drop(interface):
            return False
        lane_end = self.corridor.lane_end_after(interface)
        return MANAGED not in self.exit_groups or self.corridor.boundary_at(self.exit_point.position) > lane_end

    def _passes(self, interface: Interface) -> bool:
        """Whether the trip passes the interface. A trip that ends well inside it has no time to cross."""
        exit_point = self.exit_point
        if exit_point.arrives and exit_point.position < self.corridor.spans[exit_point.edge][1]:
            return exit_point.position > interface.end - SAME_PLACE
        return interface.first_cell < max(1, self.corridor.boundary_at(exit_point.position))

    def _lanes_at(self, position: float, group: Group, reach: Reachability) -> dict[str, float]:
        positions = {}
        for vertex in self.ways.at(position):
            place = self.corridor.lanes.get(vertex.lane)
            at = min(max(position, vertex.start), vertex.end)
            if place and place.group is group and vertex.usable and reach.allows(vertex.lane, at):
                positions[vertex.lane] = at
        return positions


def _may_cross(interface: Interface, vehicle_class: str) -> bool:
    return all(vehicle_class in classes for classes in (interface.enter, interface.leave) if classes)


def _lanes_that_lead_on(network: Network, rest: Sequence[str], vehicle_class: str) -> set[int]:
    """The lanes of the first edge from which the route can be followed."""
    edges = [network.edges[rest[0]]]
    length = 0.0
    for name in rest[1:]:
        if length > BEYOND_EXIT or name not in edges[-1].outgoing:
            break
        edges.append(network.edges[name])
        length += edges[-1].length
    good = {lane.index for lane in edges[-1].lanes if vehicle_class in lane.allowed}
    for edge, following in reversed(list(pairwise(edges))):
        good = _with_lane_changes(following, good, vehicle_class)
        links = edge.outgoing[following.id]
        usable = {link.from_lane for link in links if link.to_lane in good and network.may_use(link, vehicle_class)}
        # If the road is closed, SUMO's drivers still drive towards it.
        good = usable or {link.from_lane for link in links}
    return good


def _with_lane_changes(edge: Edge, good: set[int], vehicle_class: str) -> set[int]:
    """The lanes in `good`, and the lanes from which a driver may change to them."""
    good = {index for index in good if vehicle_class in edge.lanes[index].allowed}
    for lanes in (edge.lanes, edge.lanes[::-1]):
        for target, lane in pairwise(lanes):
            if target.index in good and vehicle_class in lane.allowed & lane.may_change_to(target):
                good.add(lane.index)
    return good
