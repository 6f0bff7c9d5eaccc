"""Asks SUMO which departures it can never make, such as one in a closed lane, or too fast for a stop ahead.

Mesosim has no lanes, and makes them all. So one vehicle of each kind tries its departure in a normal simulation.
"""

import xml.etree.ElementTree as ET
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sumo_bridge.common.errors import SumoError
from sumo_bridge.common.files import Attributes, element, read_xml, write_xml
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand import TYPES, DeclaredDemand, read_demand
from sumo_bridge.readers.sumo_files.network import edge_of

TRIAL_ROUTES = "trial.rou.xml"
TRIAL_TRIPS = "trial.trips.xml"
EDGES_AHEAD = 4  # So much of a route can make a departure too fast.
SPACING = 10.0  # s between two trials, so that they do not hinder each other.
CLEARING_TIME = 600.0  # s. The last trials have departed by then.
OPTIONS_KEPT = ("net-file", "step-length", "default.departlane", "default.departspeed")


class DepartureKind(NamedTuple):
    vehicle_type: str
    edges: tuple[str, ...]
    attributes: tuple[tuple[str, str], ...]  # The lane, speed and position that the files give.
    stop: tuple[tuple[str, str], ...] = ()  # The place of its first stop, if that is on these edges.


def departure_kind(
    demand: DeclaredDemand, name: str, vehicle_type: str, route: tuple[str, ...], first_stop: Attributes
) -> DepartureKind | None:
    """None if SUMO may choose both the lane and the speed. It then finds a departure."""
    lane = demand.of_vehicle(name, demand.depart_lanes)
    speed = demand.of_vehicle(name, demand.depart_speeds)
    if not speed and not (lane or "").isdigit():
        return None
    given = {"departLane": lane, "departSpeed": speed, "departPos": demand.ends_of(name).get("departPos")}
    attributes = tuple((key, str(value)) for key, value in given.items() if value)
    edges = route[:EDGES_AHEAD]
    is_near = edge_of(first_stop.get("lane", "")) in edges
    stop = tuple((key, first_stop[key]) for key in ("lane", "endPos") if is_near and key in first_stop)
    return DepartureKind(vehicle_type, edges, attributes, stop)


def refused_kinds(config: Config, kinds: Collection[DepartureKind]) -> set[DepartureKind]:
    """`config` is a copy of the scenario, in a folder where SUMO may write.

    A trial lacks the additional files, and may fail for that reason. So a kind counts as refused only if the same
    vehicle departs when SUMO may choose how.
    """
    left_to_sumo = {kind: kind._replace(attributes=()) for kind in kinds}
    try:
        accepted = _accepted(config, sorted({*kinds, *left_to_sumo.values()}))
    except SumoError:
        return set()
    return {kind for kind in kinds if kind not in accepted and left_to_sumo[kind] in accepted}


def _accepted(config: Config, kinds: Sequence[DepartureKind]) -> set[DepartureKind]:
    folder = config.path.parent
    write_xml(folder / TRIAL_ROUTES, _trial_routes(config, kinds))
    options = {
        "route-files": TRIAL_ROUTES,
        "end": str(SPACING * len(kinds) + CLEARING_TIME),
        "ignore-route-errors": "true",
        "tripinfo-output": TRIAL_TRIPS,
        "tripinfo-output.write-undeparted": "true",  # A vehicle that only waits is not refused.
    }
    config.without(lambda option: option not in OPTIONS_KEPT).run(options)
    return {kinds[int(trip.attrib["id"])] for trip in read_xml(folder / TRIAL_TRIPS)}


def _trial_routes(config: Config, kinds: Sequence[DepartureKind]) -> ET.Element:
    """The scenario's types, and a vehicle of each kind. It is named by its number."""
    routes = ET.Element("routes")
    for path in read_demand(config).files:
        routes.extend(node for node in read_xml(path) if node.tag in TYPES)
    for vehicle_type in routes.iter("vType"):
        vehicle_type.attrib.pop("scale", None)
    for number, kind in enumerate(kinds):
        departure = {"id": number, "type": kind.vehicle_type, "depart": SPACING * number, **dict(kind.attributes)}
        vehicle = element(routes, "vehicle", departure)
        element(vehicle, "route", {"edges": " ".join(kind.edges)})
        if kind.stop:
            element(vehicle, "stop", {**dict(kind.stop), "duration": 1})
    return routes
