"""The vehicles that are about to depart on an edge with a managed lane.

SUMO picks a departure lane among those that the vehicle's class may use. So a vehicle needs its right before it
departs. Otherwise toll payers would first queue for the GP lanes, and carpools that are too small would start in the
managed lane, while an open lane takes everyone.
"""

import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sumo_bridge.bridge.steer.commands import Hold
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

LOOK_AHEAD = 10.0  # s. Samples are never further apart.
OWN_ROUTE = "!"  # The ids of the routes that SUMO makes for single vehicles start with this.
MANY_MISSED = 0.05  # Of the vehicles that depart on such edges.
MISSED = (
    "{:,} vehicles departed in or beside the managed lane before their right to it was decided. SUMO makes a flow's "
    "vehicles only as they depart, and obeys a departLane. That favours an open lane over a toll, and flatters a "
    "minimum occupancy. Give the demand as single vehicles whose departLane is not the managed lane, or let it start "
    "on an edge without one."
)


class DeparturePlan(NamedTuple):
    due: float
    corridor: int
    cell: int  # In the whole layout.


class Departures:
    def __init__(self, connection: SumoConnection, layout: Layout, policies: Policies, demand: DeclaredDemand) -> None:
        self._policies = policies
        self._demand = demand
        self._default_lane = connection.option("default.departlane")
        self._managed_lanes = layout.managed_lanes
        self._connection = connection
        self._vehicle = connection.vehicle
        self._places = layout.edges_with_managed_lane
        self._loaded = set(self._vehicle.getIDList())
        self._waiting: dict[str, DeparturePlan] = {}  # Loaded, and not yet on the road.
        self._seen = 0
        self._missed = 0
        self._named_routes: dict[tuple[str, ...], str] = {}  # By their edges.
        self._own_modes: dict[str, int] = {}  # Of the vehicles that keep their lane.

    def due_soon(self, now: float) -> dict[str, DeparturePlan]:
        """Those that may depart before the next sample. Call it at every sample: it also ends `keep_lane`."""
        loaded = self._vehicle.getLoadedIDList()
        new = [name for name in loaded if name not in self._loaded]
        self._loaded = set(loaded)
        for name, route in self._connection.rows(new, "vehicle_getRoute"):
            if route and route[0] in self._places:
                self._add(name, route[0], now)
        running = set(self._vehicle.getIDList())
        self.release(running)
        self._waiting = {
            name: departure for name, departure in self._waiting.items() if name in self._loaded and name not in running
        }
        return {name: departure for name, departure in self._waiting.items() if departure.due <= now + LOOK_AHEAD}

    def replan_lanes(self, name: str) -> None:
        """Call it when a waiting vehicle has got another class.

        SUMO keeps the lanes that the vehicle planned at its first try to depart, and `updateBestLanes` acts only on the
        road. A payer would find no way on from the managed lane. Setting its route again drops that plan, but would
        add the route's stops a second time.
        """
        vehicle = self._vehicle
        if vehicle.getDepartDelay(name) > 0 and vehicle.isRouteValid(name) and not vehicle.getStops(name):
            vehicle.setRouteID(name, self._lasting_route(name))

    def _lasting_route(self, name: str) -> str:
        """The id of a named route with the vehicle's edges. SUMO forgets a vehicle's own route once it is set again."""
        route = self._vehicle.getRouteID(name)
        if not route.startswith(OWN_ROUTE):
            return route
        edges = self._vehicle.getRoute(name)
        if edges not in self._named_routes:
            routes = self._connection.api.route
            route = f"sumo-bridge.{zlib.crc32(' '.join(edges).encode()):08x}"
            if route not in routes.getIDList():  # A saved state may have it.
                routes.add(route, edges)
            self._named_routes[edges] = route
        return self._named_routes[edges]

    def keep_lane(self, name: str) -> None:
        """Let the vehicle change lanes only for its route, until the first sample on the road.

        Otherwise it could use the managed lane unseen, and free.
        """
        if name not in self._own_modes:
            mode = self._vehicle.getLaneChangeMode(name)
            self._own_modes[name] = mode
            own_motives = Hold.NEITHER.value  # All but the route.
            self._vehicle.setLaneChangeMode(name, mode & ~own_motives)

    def release(self, names: Iterable[str]) -> None:
        for name in self._own_modes.keys() & names:
            self._vehicle.setLaneChangeMode(name, self._own_modes.pop(name))

    def notes(self) -> Iterator[Note]:
        if self._missed > MANY_MISSED * self._seen:
            yield Note(Topic.POLICY, MISSED.format(self._missed), "departures")

    def _add(self, name: str, edge: str, now: float) -> None:
        self._seen += 1
        lane = self._demand.of_vehicle(name, self._demand.depart_lanes) or self._default_lane
        corridor, cell = self._places[edge]
        if f"{edge}_{lane}" in self._managed_lanes:  # SUMO would stop with an error if it lost its class now.
            if self._policies[corridor].may_bar_eligible:
                self._missed += 1
        elif self._vehicle.getDeparture(name) >= 0:
            self._missed += 1
        else:
            self._waiting[name] = DeparturePlan(now - self._vehicle.getDepartDelay(name), corridor, cell)
