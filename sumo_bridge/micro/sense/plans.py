"""A vehicle's plan: its role at every interface. Vehicles of one class and exit share one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sumo_bridge.corridor.model import INELIGIBLE, MANAGED, Layout, Role
from sumo_bridge.corridor.roles import Exit, find_exit, freedom, last_on_corridor
from sumo_bridge.micro.connection import Connection
from sumo_bridge.sumo_files.network import Network

UNSTEERED = 0  # The plan of vehicles that are left alone everywhere.


@dataclass(frozen=True)
class Plan:
    number: int
    vehicle_class: str
    last_edge: str
    way_out: Exit
    roles: list[Role]  # By interface of the layout.


class Plans:
    def __init__(self, connection: Connection, network: Network, layout: Layout, margin: float) -> None:
        self._connection, self._network, self._layout, self._margin = connection, network, layout, margin
        self._corridors = list(layout.corridors)
        self._classes: dict[str, str | None] = {}
        self._plans: dict[tuple[int, str, str, str | None], Plan] = {}
        self._rows = [[INELIGIBLE] * len(layout.interfaces)]
        self._table = np.array(self._rows, dtype=np.int64)
        self._watched = [lane for corridor in layout.corridors for lane in corridor.managed_lanes]
        self._permissions = list(connection.each("lane_getAllowed", self._watched))

    @property
    def role_table(self) -> NDArray[Any]:
        """[plan, interface]"""
        if len(self._table) < len(self._rows):
            self._table = np.array(self._rows, dtype=np.int64)
        return self._table

    def eligible_class(self, vehicle_type: str) -> str | None:
        """The vehicle class of an eligible type; None for any other type."""
        if vehicle_type in self._classes:
            return self._classes[vehicle_type]
        vehicle_class = self._connection.api.vehicletype.getVehicleClass(vehicle_type)
        answer = vehicle_class if self._layout.is_eligible(vehicle_type, vehicle_class) else None
        if "@" not in vehicle_type:  # One vehicle's own type: there is no end to them, and they change.
            self._classes[vehicle_type] = answer
        return answer

    def forget_types(self) -> None:
        """A host script may have changed a type's class."""
        self._classes.clear()

    def for_route(self, corridor: int, vehicle_class: str, route: tuple[str, ...], index: int) -> Plan:
        last = last_on_corridor(self._corridors[corridor], route, index)
        key = (corridor, vehicle_class, route[last], route[last + 1] if last + 1 < len(route) else None)
        if key not in self._plans:
            way_out = find_exit(self._network, self._corridors[corridor], *key[2:])
            own = iter(freedom(self._corridors[corridor], vehicle_class, way_out, self._margin).roles)
            self._rows.append([next(own) if k == corridor else INELIGIBLE for k, _ in self._layout.interfaces])
            self._plans[key] = Plan(len(self._rows) - 1, vehicle_class, route[last], way_out, self._rows[-1])
        return self._plans[key]

    def permissions_changed(self) -> bool:
        """Follow managed lanes that a script or a rerouter closes or reopens. Plans made before are then stale."""
        permissions = list(self._connection.each("lane_getAllowed", self._watched))
        if permissions == self._permissions:
            return False
        self._permissions, self._plans = permissions, {}
        allowed = dict(zip(self._watched, permissions, strict=True))
        for k, corridor in enumerate(self._layout.corridors):
            by_edge: dict[str, set[str]] = {}
            for lane in corridor.managed_lanes:
                by_edge.setdefault(corridor.lanes[lane].edge, set()).update(allowed[lane])
            cells = []
            for cell in corridor.cells:
                beside = (
                    e for e in by_edge if corridor.spans[e][0] < cell.end - 1 and corridor.spans[e][1] > cell.start + 1
                )
                classes = corridor.eligible_classes.intersection(*(by_edge[edge] for edge in beside))
                cells.append(replace(cell, classes=classes) if cell.lanes[MANAGED] else cell)
            self._corridors[k] = replace(corridor, cells=tuple(cells))
        return True
