"""Vehicles coloured by their decision, for sumo-gui."""

from sumo_bridge.corridor.model import GP, MANAGED
from sumo_bridge.micro.connection import SumoConnection

BY_DECISION: dict[tuple[int, int], tuple[int, int, int, int]] = {
    (GP, MANAGED): (0, 220, 0, 255),
    (MANAGED, GP): (255, 40, 40, 255),
    (MANAGED, MANAGED): (0, 200, 255, 255),
    (GP, GP): (200, 90, 255, 255),
}
LEGEND = "green enters the managed lane, red leaves it, blue stays in, violet stays out"
UNSET = (255, 255, 0, 255)  # What SUMO reports for a vehicle that shows its type's colour.


class Colours:
    def __init__(self, connection: SumoConnection) -> None:
        self._api = connection.api
        self._own: dict[str, tuple[int, ...]] = {}

    def show(self, name: str, group: int, target: int) -> None:
        if name not in self._own:
            own = self._api.vehicle.getColor(name)
            self._own[name] = self._api.vehicletype.getColor(self._api.vehicle.getTypeID(name)) if own == UNSET else own
        self._api.vehicle.setColor(name, BY_DECISION[group, target])

    def clear(self, name: str) -> None:
        if name in self._own:
            self._api.vehicle.setColor(name, self._own.pop(name))
