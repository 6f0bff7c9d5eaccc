"""Lending a vehicle another class. To SUMO, that is a right to the managed lane, or the loss of one."""

from contextlib import suppress
from typing import NamedTuple

from sumo_bridge.corridor.model import Corridor
from sumo_bridge.corridor.roles import last_on_corridor
from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.micro.sense.vehicles import VehicleType

BY_RECENT_TIMES = 1  # SUMO's routing mode.


class ClassChange(NamedTuple):
    own: VehicleType
    lent: str


class ClassChanges:
    def __init__(self, connection: SumoConnection) -> None:
        self._vehicle, self._simulation = connection.api.vehicle, connection.api.simulation
        self._lane, self._errors = connection.api.lane, connection.errors
        self._types = connection.api.vehicletype
        self._routing_types: dict[str, str] = {}  # By class.
        self.changed: dict[str, ClassChange] = {}  # By vehicle.
        self.swaps: set[tuple[str, str]] = set()  # Every own class and lent class that there has been.

    def of(self, name: str, own: VehicleType) -> str:
        return self.changed[name].lent if name in self.changed else own.vehicle_class

    def give(self, name: str, own: VehicleType, vehicle_class: str) -> None:
        """Not a class that the vehicle's lane is closed to."""
        if vehicle_class == self.of(name, own):
            return
        if (lane := self._vehicle.getLaneID(name)) and vehicle_class not in self._lane.getAllowed(lane):
            return
        self._vehicle.setVehicleClass(name, vehicle_class)
        self._vehicle.updateBestLanes(name)
        if vehicle_class == own.vehicle_class:
            del self.changed[name]
        else:
            self.changed[name] = ClassChange(own, vehicle_class)
            self.swaps.add((own.vehicle_class, vehicle_class))

    def try_to_give(self, name: str, own: VehicleType, vehicle_class: str, corridor: Corridor | None) -> bool:
        """Unless the vehicle could then not finish its trip, even by another way along the corridor."""
        before = self.of(name, own)
        self.give(name, own, vehicle_class)
        if self.of(name, own) != vehicle_class:
            return False
        if corridor and not self._vehicle.isRouteValid(name):
            self.reroute(name, corridor)
        if self._vehicle.isRouteValid(name):
            return True
        self.give(name, own, before)
        return False

    def reroute(self, name: str, corridor: Corridor, unless_within: float = 0.0) -> None:
        """Let SUMO find the fastest way that the vehicle may take along the corridor. The rest of its route stays.

        So does its next edge, if that is `unless_within` metres.
        """
        route = self._vehicle.getRoute(name)[self._vehicle.getRouteIndex(name) :]
        if route[0] not in corridor.spans:
            return
        last = last_on_corridor(corridor, route, 0)
        lane = self._vehicle.getLaneID(name)
        is_near = bool(lane) and self._lane.getLength(lane) - self._vehicle.getLanePosition(name) < unless_within
        first = min(last, 1) if lane.startswith(":") or is_near else 0
        with suppress(*self._errors):
            kind = self._routing_type(name)
            path = self._simulation.findRoute(route[first], route[last], kind, routingMode=BY_RECENT_TIMES).edges
            if path and tuple(path) != tuple(route[first : last + 1]) and corridor.spans.keys() >= set(path):
                self._vehicle.setRoute(name, [*route[:first], *path, *route[last + 1 :]])

    def _routing_type(self, name: str) -> str:
        """A type of the vehicle's class. Not one that is the vehicle's alone: SUMO's findRoute would delete that."""
        vehicle_class = self._vehicle.getVehicleClass(name)
        if vehicle_class not in self._routing_types:
            kind = self._routing_types[vehicle_class] = f"sumo-bridge-{vehicle_class}"
            if kind not in self._types.getIDList():
                self._types.copy(self._vehicle.getTypeID(name).partition("@")[0], kind)
                self._types.setVehicleClass(kind, vehicle_class)
        return self._routing_types[vehicle_class]
