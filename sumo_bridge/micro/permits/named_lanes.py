"""Restricts the named managed lanes in a simulation that a script has started."""

from sumo_bridge.errors import InputError, some
from sumo_bridge.live_sumo.connection import SumoConnection
from sumo_bridge.policy.opening import DOWN, UP
from sumo_bridge.policy.restriction import Restriction
from sumo_bridge.sumo_files.config import Config
from sumo_bridge.sumo_files.demand_xml import DemandFiles
from sumo_bridge.sumo_files.network import Network, change_attributes
from sumo_bridge.sumo_files.permissions import LostAccess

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
    return restriction.notes + [
        OTHER_RULES.format(vehicle_class) for vehicle_class in restriction.car_like if has_class_rules
    ]


class LiveRestriction:
    def __init__(self, connection: SumoConnection, restriction: Restriction, network: Network) -> None:
        """`network` is the one before the restriction."""
        self._api = connection.api
        self._restriction = restriction
        self._network = network
        self._sides = dict(zip(change_attributes(network.lefthand), (UP, DOWN), strict=True))
        self._waiting_types = dict(restriction.types)
        self._own_classes: dict[str, str] = {}
        self._set_lanes(network.changed(restriction.lanes))
        self.follow_types()

    def follow_types(self) -> None:
        """Call it at every step. SUMO reads route files bit by bit, so a type may appear late."""
        if not self._waiting_types:
            return
        for name in self._waiting_types.keys() & set(self._api.vehicletype.getIDList()):
            self._own_classes[name] = self._api.vehicletype.getVehicleClass(name)
            self._api.vehicletype.setVehicleClass(name, self._waiting_types.pop(name))
            self._update_drivers()

    def hand_back(self) -> None:
        """Restore the lanes and types. A lane stays open to the classes of the vehicles that are still in it."""
        for name, vehicle_class in self._own_classes.items():
            self._api.vehicletype.setVehicleClass(name, vehicle_class)
        vehicle = self._api.vehicle
        own_rules = self._network
        on_changed = ((name, vehicle.getLaneID(name)) for name in vehicle.getIDList())
        if all(
            lane not in self._restriction.lanes or vehicle.getVehicleClass(name) in own_rules.lane(lane).allowed
            for name, lane in on_changed
        ):
            self._set_lanes(own_rules)

    def _set_lanes(self, network: Network) -> None:
        for _ in range(2):  # SUMO opens a connection only if it looks again once the lanes at both ends are open.
            for name, attributes in self._restriction.lanes.items():
                lane = network.lane(name)
                if "allow" in attributes:
                    self._api.lane.setAllowed(name, sorted(lane.allowed))
                for side in (side for key, side in self._sides.items() if key in attributes):
                    self._api.lane.setChangePermissions(name, sorted(lane.up if side == UP else lane.down), side)
        self._update_drivers()

    def _update_drivers(self) -> None:
        for name in self._api.vehicle.getIDList() if self._restriction.lanes else ():
            self._api.vehicle.updateBestLanes(name)
