"""Restricts the named managed lanes in a simulation that a script has started."""

from sumo_bridge.common.errors import InputError, some
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand_xml import DemandFiles
from sumo_bridge.readers.sumo_files.network import Network, change_attributes
from sumo_bridge.readers.sumo_files.permissions import LostAccess
from sumo_bridge.road.policy.opening import DOWN, UP
from sumo_bridge.road.policy.restriction import Restriction
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

USE_RUN = "That cannot be changed in a running simulation. Change your files, or use `sumo_bridge.run`."
OTHER_RULES = "Speed limits and closures for the class 'passenger' do not bind the cars that have the class '{}'."


def check_running(restriction: Restriction, network: Network, config: Config) -> list[str]:
    """Refuse a restriction that needs other files than SUMO has loaded. Returns the restriction's notes."""
    if restriction.missing_links:
        lanes = some(" to ".join(link) for link in restriction.missing_links)
        raise InputError(f"{network.path}: because of the closed lanes, it has no connection from {lanes}. {USE_RUN}")
    if not restriction.lanes:
        return restriction.notes
    files = DemandFiles(config)
    files.demand.classes |= restriction.types
    if LostAccess(network, restriction.lanes).adapt(files):
        raise InputError(
            f"{config.get('route-files')}: some vehicles that are not eligible have a route, a departLane or an "
            f"arrivalLane in the managed lane. {USE_RUN}"
        )
    has_class_rules = network.class_limits or any(next(root.iter("rerouter"), None) for root in files.roots)
    if not has_class_rules:
        return restriction.notes
    return restriction.notes + [OTHER_RULES.format(vehicle_class) for vehicle_class in restriction.car_like]


class LiveRestriction:
    def __init__(self, connection: SumoConnection, restriction: Restriction, network: Network) -> None:
        """`network` is the one before the restriction."""
        self._vehicle = connection.vehicle
        self._lane = connection.lane
        self._types = connection.api.vehicletype
        self._changes = restriction.lanes
        self._network = network
        self._waiting_types = dict(restriction.types)
        self._own_classes: dict[str, str] = {}
        self._set_lanes(network.changed(restriction.lanes))
        self.follow_types()

    def follow_types(self) -> None:
        """Call it at every step. SUMO reads route files bit by bit, so a type may appear late."""
        if not self._waiting_types:
            return
        for name in self._waiting_types.keys() & self._types.getIDList():
            self._own_classes[name] = self._types.getVehicleClass(name)
            self._types.setVehicleClass(name, self._waiting_types.pop(name))
            self._update_drivers()

    def hand_back(self) -> None:
        """Restore the lanes and types. A lane stays open to the classes of the vehicles that are still in it."""
        for name, vehicle_class in self._own_classes.items():
            self._types.setVehicleClass(name, vehicle_class)
        if not any(map(self._needs_changed_lane, self._vehicle.getIDList())):
            self._set_lanes(self._network)

    def _needs_changed_lane(self, name: str) -> bool:
        """Whether the vehicle is on a lane that would be closed to it without the restriction."""
        lane = self._vehicle.getLaneID(name)
        return lane in self._changes and self._vehicle.getVehicleClass(name) not in self._network.lane(lane).allowed

    def _set_lanes(self, network: Network) -> None:
        up, down = change_attributes(network.lefthand)
        for _ in range(2):  # SUMO opens a connection only if it looks again once the lanes at both ends are open.
            for name, attributes in self._changes.items():
                lane = network.lane(name)
                if "allow" in attributes:
                    self._lane.setAllowed(name, sorted(lane.allowed))
                if up in attributes:
                    self._lane.setChangePermissions(name, sorted(lane.up), UP)
                if down in attributes:
                    self._lane.setChangePermissions(name, sorted(lane.down), DOWN)
        self._update_drivers()

    def _update_drivers(self) -> None:
        if self._changes:
            for name in self._vehicle.getIDList():
                self._vehicle.updateBestLanes(name)
