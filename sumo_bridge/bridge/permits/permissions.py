"""The changes in SUMO that grant or remove the right to a managed lane.

`LanePermissions` opens the managed lanes to all, and restricts them again. `ClassChanges` gives one vehicle a temporary
vehicle class, because SUMO decides access by class. `LaneCommitment` tells whether a vehicle is so far into the managed
lane that it would be trapped without its right.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from sumo_bridge.bridge.sense.fleet import VehicleType
from sumo_bridge.bridge.sense.positions import PositionTracker
from sumo_bridge.readers.sumo_files.network import TRAFFIC_CLASSES, Network, is_internal
from sumo_bridge.readers.sumo_files.own_types import CHANGED_BY_POLICY
from sumo_bridge.readers.sumo_files.routing import fastest_path
from sumo_bridge.road.corridor.model import GP, Corridor, Layout
from sumo_bridge.road.corridor.roles import last_on_corridor
from sumo_bridge.road.policy.opening import LaneOpening, VehicleClasses, permit_class
from sumo_bridge.simulation.live_sumo.connection import SumoConnection
from sumo_bridge.simulation.live_sumo.live_road import LiveRoad

# m. This close to the end of a lane that leads into the managed lane, a driver cannot avoid it.
COMMIT_DISTANCE = 150.0
LATERAL_TOLERANCE = 0.01  # m


class LanePermissions:
    def __init__(self, connection: SumoConnection, opening: LaneOpening) -> None:
        self._lane = connection.lane
        self._opening = opening
        self._are_open = False
        # Lanes still to be updated. A closed lane must wait: an update would reopen it.
        self._waiting: set[str] = set()
        self._were_set: set[str] = set()

    @property
    def never_opened(self) -> set[str]:
        return self._waiting - self._were_set

    def follow(self, is_open: bool) -> bool:
        """Open or restrict the lanes. Returns whether the permissions of any lane or lane marking have changed."""
        switches = is_open != self._are_open
        self._are_open = is_open
        if switches:
            self._waiting = self._opening.lanes.keys() - self._waiting
            for (name, side), classes in self._opening.lines.items():
                now = self._lane.getChangePermissions(name, side)
                self._lane.setChangePermissions(name, self._changed(now, classes), side)
        done = [name for name in sorted(self._waiting) if self._set(name)]
        if done:
            self.reconnect()
        self._waiting.difference_update(done)
        self._were_set.update(done)
        return switches or bool(done)

    def reconnect(self) -> None:
        """Set the permissions again. SUMO opens a connection only if the lanes at both ends are open at that moment."""
        if self._are_open or self._waiting:
            for name in sorted(self._opening.lanes):
                self._set(name)

    def _set(self, name: str) -> bool:
        allowed = self._lane.getAllowed(name)
        is_in_use = not TRAFFIC_CLASSES.isdisjoint(allowed)
        if is_in_use:
            self._lane.setAllowed(name, self._changed(allowed, self._opening.lanes[name]))
        return is_in_use

    def _changed(self, now: Iterable[str], classes: VehicleClasses) -> list[str]:
        allowed = classes.union(now) if self._are_open else set(now) - classes
        return sorted(allowed)


class ClassChange(NamedTuple):
    own: VehicleType
    lent: str


class ClassChanges:
    def __init__(self, connection: SumoConnection, road: LiveRoad) -> None:
        self._api = connection.api
        self._errors = connection.errors
        self._road = road
        self._vehicle = connection.vehicle
        self._lane = connection.lane
        self.ever_changed: set[str] = set()
        self.changed: dict[str, ClassChange] = {}  # By vehicle.
        self.swaps: set[tuple[str, str]] = set()  # Every pair of original and temporary class used so far.

    def of(self, name: str, own_type: VehicleType) -> str:
        return self.changed[name].lent if name in self.changed else own_type.vehicle_class

    def give(self, name: str, own_type: VehicleType, vehicle_class: str) -> None:
        """Give the vehicle this class, unless that would take its right to the lane that it is on."""
        before = self.of(name, own_type)
        if vehicle_class == before:
            return
        lane = self._vehicle.getLaneID(name)
        allowed = self._lane.getAllowed(lane) if lane else ()
        if before in allowed and vehicle_class not in allowed:
            return
        self._vehicle.setVehicleClass(name, vehicle_class)
        self._vehicle.updateBestLanes(name)
        if self._road.attached and name not in self.ever_changed:  # The script may save a state, with this type.
            self._api.vehicletype.setParameter(self._vehicle.getTypeID(name), CHANGED_BY_POLICY, "true")
        self.ever_changed.add(name)
        if vehicle_class == own_type.vehicle_class:
            del self.changed[name]
        else:
            self.changed[name] = ClassChange(own_type, vehicle_class)
            self.swaps.add((own_type.vehicle_class, vehicle_class))

    def give_back(self, name: str, own_type: VehicleType) -> None:
        self.give(name, own_type, own_type.vehicle_class)

    def try_to_give(
        self, name: str, own_type: VehicleType, vehicle_class: str, corridor: Corridor | None = None
    ) -> bool:
        """Give the class only if the vehicle can still finish its trip, rerouted along the corridor if needed."""
        before = self.of(name, own_type)
        self.give(name, own_type, vehicle_class)
        if self.of(name, own_type) != vehicle_class:
            return False
        if corridor and not self._vehicle.isRouteValid(name):
            self.reroute(name, corridor)
        if self._vehicle.isRouteValid(name):
            return True
        self.give(name, own_type, before)
        return False

    def reroute(self, name: str, corridor: Corridor, unless_within: float = 0.0) -> None:
        """Take the fastest permitted path along the corridor. The rest of the route does not change.

        The next edge does not change either, if it is less than `unless_within` metres ahead. SUMO's findRoute
        cannot be used: it draws random numbers, which changes the types and speed factors of all later vehicles.
        """
        vehicle = self._vehicle
        route = vehicle.getRoute(name)[vehicle.getRouteIndex(name) :]
        if route[0] not in corridor.spans:
            return
        last = last_on_corridor(corridor, route, 0)
        lane = vehicle.getLaneID(name)
        is_near = lane and self._lane.getLength(lane) - vehicle.getLanePosition(name) < unless_within
        first = min(last, 1) if is_internal(lane) or is_near else 0
        path = fastest_path(
            self._road.network,
            route[first],
            route[last],
            vehicle.getVehicleClass(name),
            lambda edge: self._api.edge.getTraveltime(edge.id) if edge.id in corridor.spans else math.inf,
        )
        if path and tuple(path) != route[first : last + 1]:
            with suppress(*self._errors):
                vehicle.setRoute(name, [*route[:first], *path, *route[last + 1 :]])


class LaneCommitment:
    def __init__(self, connection: SumoConnection, network: Network, layout: Layout, way: set[str]) -> None:
        """`way` holds the managed lanes, and the internal junction lanes that lead into or out of them."""
        self._connection = connection
        self._network = network
        self._way = way
        self._feeding = {name for corridor in layout.corridors for name in feeding_lanes(network, corridor)}
        has_sublanes = connection.number_option("lateral-resolution") > 0
        self._moves_sideways = has_sublanes or connection.number_option("lanechange.duration") > 0

    def is_committed(self, tracker: PositionTracker, slot: int) -> bool:
        """Whether the vehicle is fully or partly in the managed lane, or its lane is about to lead into it."""
        axis = tracker.axis
        lane = tracker.lane[slot]
        place = axis.places[lane]
        name = axis.names[lane]
        if self._moves_sideways and place.is_at_line and self._straddles(tracker.names[slot], name):
            return True
        if name not in self._feeding:
            return name in self._way
        along = (tracker.position[slot] - axis.start[lane]) / (place.scale or 1.0)
        return self._network.lane(name).length - along < COMMIT_DISTANCE

    def _straddles(self, name: str, lane: str) -> bool:
        """Whether the vehicle extends over the side of its lane, or is moving sideways."""
        vehicle = self._connection.vehicle
        reach = abs(vehicle.getLateralLanePosition(name)) + vehicle.getWidth(name) / 2
        half_lane = self._connection.lane.getWidth(lane) / 2
        return vehicle.getLateralSpeed(name) != 0 or reach > half_lane + LATERAL_TOLERANCE


def without_right(connection: SumoConnection, corridor: Corridor, lanes: Iterable[str]) -> list[str]:
    """The vehicles on these lanes whose class the corridor's managed lane does not allow, unless that is closed."""
    allowed = set[str]().union(*map(connection.lane.getAllowed, corridor.managed_lanes))
    if permit_class(corridor) not in allowed:
        return []
    names = (name for lane in lanes for name in connection.lane.getLastStepVehicleIDs(lane))
    return [name for name in names if connection.vehicle.getVehicleClass(name) not in allowed]


def feeding_lanes(network: Network, corridor: Corridor) -> list[str]:
    """The GP lanes that lead straight into a managed one."""
    starts = {start for start, _, _ in network.links_at(set(corridor.managed_lanes))}
    return [name for name, place in corridor.lanes.items() if place.group is GP and name in starts]
