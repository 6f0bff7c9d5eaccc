"""What a vehicle's type and its entry in the route files say about it."""

from contextlib import suppress
from typing import NamedTuple

from sumo_bridge.corridor.model import Layout
from sumo_bridge.corridor.roles import Arrival
from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.sumo_files.demand import DeclaredDemand, number_in

SAME_TIME = 1e-6  # s
ANY_ARRIVAL = Arrival()
ONE_VEHICLE = "@"  # In SUMO's name for a type that was changed for one vehicle.


class VehicleType(NamedTuple):
    vehicle_class: str
    eligible: bool
    slow_to_act: bool  # Its action step is longer than the simulation's.


class VehicleTypes:
    """Asks SUMO about each vehicle type once, or once a tick where a script may change them."""

    def __init__(self, connection: SumoConnection, layout: Layout) -> None:
        self._connection, self._layout = connection, layout
        self._step = connection.api.simulation.getDeltaT()
        self._known: dict[str, VehicleType] = {}
        self._strategic: dict[str, bool] = {}

    def __getitem__(self, name: str) -> VehicleType:
        if name in self._known:
            return self._known[name]
        api = self._connection.api.vehicletype
        vehicle_class, slow = api.getVehicleClass(name), api.getActionStepLength(name) > self._step + SAME_TIME
        found = VehicleType(vehicle_class, self._layout.is_eligible(name, vehicle_class), slow)
        if ONE_VEHICLE not in name:  # Such a type changes whenever its vehicle is lent a class, or gives one back.
            self._known[name] = found
        return found

    def forget(self) -> None:
        self._known.clear()

    def is_strategic(self, type_name: str, vehicle: str) -> bool:
        shared = type_name.partition(ONE_VEHICLE)[0]
        if shared not in self._strategic:
            self._strategic[shared] = True
            with suppress(*self._connection.errors):  # Not every lane change model has it.
                eagerness = self._connection.api.vehicle.getParameter(vehicle, "laneChangeModel.lcStrategic")
                self._strategic[shared] = float(eagerness) > 0
        return self._strategic[shared]


class TripEnds:
    """Where trips end, which only the route files say: TraCI has no getter for it."""

    def __init__(self, demand: DeclaredDemand) -> None:
        self._demand = demand
        self._first_routes: dict[str, tuple[str, ...]] = {}  # An arrivalEdge holds only until the route changes.

    def ending(self, vehicle: str, route: tuple[str, ...], index: int) -> tuple[tuple[str, ...], Arrival]:
        """The edges that the vehicle will still drive, and where on the last one it arrives."""
        given = self._demand.ends_of(vehicle)
        if not given:
            return route[index:], ANY_ARRIVAL
        edge = number_in(given, "arrivalEdge")
        if edge is not None and index <= edge < len(route) and self._first_routes.setdefault(vehicle, route) == route:
            route = route[: int(edge) + 1]
        return route[index:], Arrival.declared(given)
