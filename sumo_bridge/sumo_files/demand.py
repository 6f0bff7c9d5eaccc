"""The demand that a scenario's route files describe, as expected numbers of vehicles."""

import re
import tempfile
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.errors import InputError
from sumo_bridge.files import Attributes, element, read_xml, scan_xml, write_xml
from sumo_bridge.sumo_files.binaries import plain_path, run_tool
from sumo_bridge.sumo_files.config import Config, is_true, parse_time
from sumo_bridge.sumo_files.network import ClassLimits, class_limit_reader

DEFAULT_TYPE = "DEFAULT_VEHTYPE"
DEFAULT_FLOW_DURATION = 86_400.0
ENDS = ("from", "to", "via", "fromTaz", "toTaz", "fromJunction", "toJunction", "viaJunctions")
ENDS += ("fromXY", "toXY", "viaXY", "fromLonLat", "toLonLat", "viaLonLat")  # type: ignore[assignment]
ARRIVAL = ("arrivalEdge", "arrivalLane", "arrivalPos")
Route = tuple[str, ...]
Request = tuple[tuple[str, str], ...]  # The ENDS of a trip that SUMO routes itself.
Mix = list[tuple[str, float]]


class Departure(NamedTuple):
    """`count` vehicles, spread evenly from `begin` to `end`."""

    vehicle_type: str
    route: Route
    request: Request
    begin: float
    end: float
    count: float  # type: ignore[assignment]
    lane: str


@dataclass
class Demand:
    classes: dict[str, str] = field(default_factory=lambda: {DEFAULT_TYPE: "passenger", "DEFAULT_TAXITYPE": "taxi"})
    type_mixes: dict[str, Mix] = field(default_factory=dict)
    departures: list[Departure] = field(default_factory=list)
    used_types: set[str] = field(default_factory=set)
    class_limits: ClassLimits = field(default_factory=dict)  # Those that additional files give to edge types.
    files: list[Path] = field(default_factory=list)  # Those read, includes too.
    arrivals: dict[str, Attributes] = field(default_factory=dict)  # By vehicle or flow, where it has ARRIVAL keys.
    flow_types: dict[str, str] = field(default_factory=dict)
    following_models: set[str] = field(default_factory=set)  # The car-following models that types name.
    without_trip_file: bool = False  # Some vehicles are kept out of SUMO's tripinfo output.

    def leaves(self, name: str) -> Mix:
        """The plain types behind a type or distribution, with shares that sum to 1."""
        if name not in self.type_mixes:
            return [(name, 1.0)]
        total = sum(weight for _, weight in self.type_mixes[name])
        return [(leaf, weight / total) for leaf, weight in self.type_mixes[name] if weight > 0]


def declared_as(vehicle: str, names: Container[str]) -> str | None:
    """The name under which the files have a vehicle. SUMO adds .N for a flow's vehicles, and for scaled copies."""
    while vehicle not in names:
        vehicle, dot, _ = vehicle.rpartition(".")
        if not dot:
            return None
    return vehicle


def _drops_trip_file(parameter: Attributes) -> bool:
    key, value = parameter.get("key"), parameter.get("value", "")
    return (key == "has.tripinfo.device" and not is_true(value)) or (
        key == "device.tripinfo.probability" and float(value) < 1
    )


def read_demand(config: Config, departures: bool = True) -> Demand:
    """Read the types, and unless told not to, every departure. Reading the types alone takes constant memory."""
    reader = _Reader(config, departures)
    for path in config.files("additional-files") + config.files("route-files"):
        reader.read(path)
    return reader.demand


def route_requests(config: Config, demand: Demand) -> list[Departure]:
    """The departures, each with a route. Trips get the fastest one on the empty network, from duarouter."""
    wanted = list(dict.fromkeys((demand.classes[d.vehicle_type], d.request) for d in demand.departures if not d.route))
    routes: dict[tuple[str, Request], Route] = {}
    if wanted:
        trips, zones = ET.Element("routes"), ET.Element("additional")
        for vehicle_class in sorted({vehicle_class for vehicle_class, _ in wanted}):
            element(trips, "vType", {"id": vehicle_class, "vClass": vehicle_class})
        for k, (vehicle_class, request) in enumerate(wanted):
            element(trips, "trip", {"id": k, "type": vehicle_class, "depart": 0, **dict(request)})
        for path in config.files("additional-files"):
            zones.extend(read_xml(path).iter("taz"))
        network = config.files("net-file")[0]
        with tempfile.TemporaryDirectory() as name, plain_path(network.parent) as home:
            folder = Path(name)
            write_xml(folder / "trips.xml", trips)
            write_xml(folder / "zones.xml", zones)
            options = ["-n", home / network.name, "-r", "trips.xml", "-a", "zones.xml", "-o", "routes.xml"]
            if any("Junction" in key for _, request in wanted for key, _ in request):
                options.append("--junction-taz")
            run_tool("duarouter", [*options, "--ignore-errors", "--xml-validation", "never"], folder)
            for vehicle in read_xml(folder / "routes.xml").iter("vehicle"):
                routes[wanted[int(vehicle.attrib["id"])]] = tuple(next(vehicle.iter("route")).attrib["edges"].split())
    for vehicle_class, request in wanted:
        # duarouter passes over an edge that it does not know.
        named = {edge for key, value in request if key in ENDS[:3] for edge in value.split()}
        if not named <= set(routes.get((vehicle_class, request), ())):
            routes.pop((vehicle_class, request), None)
        if (vehicle_class, request) not in routes and not config.flag("ignore-route-errors"):
            ends = " ".join(f'{key}="{value}"' for key, value in request)
            raise InputError(
                f"{config.path}: its demand has a trip or flow with {ends}, which no {vehicle_class} vehicle can "
                "drive. Check that those edges exist and connect."
            )
    routed = (
        d if d.route else d._replace(route=routes.get((demand.classes[d.vehicle_type], d.request), ()))
        for d in demand.departures
    )
    return [departure for departure in routed if departure.route]


class _Reader:
    def __init__(self, config: Config, departures: bool) -> None:
        self.demand, self.with_departures = Demand(), departures
        self.begin, self.end = config.number("begin", 0), config.number("end", -1)
        self._class_limit = class_limit_reader(self.demand.class_limits)
        self.weights: dict[str, float] = {}
        self.routes: dict[str, list[tuple[Route, float]]] = defaultdict(list)
        self.inside: dict[str, Attributes] = {}  # The open elements that give their children a meaning.
        self.own_routes: list[tuple[Route, float]] = []
        self.shared: dict[Route, Route] = {}

    def read(self, path: Path) -> None:
        if path not in self.demand.files:
            self.demand.files.append(path)
            scan_xml(path, lambda tag, attributes: self._start(path, tag, attributes), self._end)

    def _start(self, path: Path, tag: str, attributes: Attributes) -> None:
        if tag in ("vehicle", "trip", "flow"):
            self.inside["vehicle"], self.own_routes = attributes, []
            name = attributes.get("type", DEFAULT_TYPE)
            self.demand.used_types.update(leaf for leaf, _ in self.demand.leaves(name))
            self._note_vehicle(tag, attributes)
        elif tag == "param":
            self.demand.without_trip_file |= _drops_trip_file(attributes)
        elif tag == "route" and self.with_departures:
            self._route(attributes)
        elif tag == "vType":
            name = attributes.get("id") or attributes["refId"]
            self.demand.classes[name] = attributes.get("vClass") or self.demand.classes.get(
                attributes.get("refId", ""), "passenger"
            )
            self.demand.following_models.add(attributes.get("carFollowModel", ""))
            self.weights[name] = float(attributes.get("probability", 1))
            if "vTypeDistribution" in self.inside:
                self.demand.type_mixes[self.inside["vTypeDistribution"]["id"]].append((name, self.weights[name]))
        elif tag == "vTypeDistribution":
            self.inside[tag] = attributes
            self.demand.type_mixes[attributes["id"]] = [
                (leaf, weight * share)
                for name, weight in self._members(attributes, "vTypes")
                for leaf, share in self.demand.leaves(name)
            ]
        elif tag in ("routeDistribution", "interval", "calibrator"):
            self.inside[tag] = attributes
            for name, weight in self._members(attributes, "routes") if tag == "routeDistribution" else []:
                self.routes[attributes["id"]] += [(route, weight) for route, _ in self.routes[name]]
        elif tag in ("type", "restriction"):
            self._class_limit(tag, attributes)
        elif tag.startswith("carFollowing-"):
            self.demand.following_models.add(tag.partition("-")[2])
        elif tag == "include":
            self.read(path.parent / attributes["href"])

    def _note_vehicle(self, tag: str, attributes: Attributes) -> None:
        name = attributes.get("id") or self.inside.get("calibrator", {}).get("id", "")
        if arrival := {key: attributes[key] for key in ARRIVAL if key in attributes}:
            self.demand.arrivals[name] = arrival
        if tag == "flow" and "calibrator" not in self.inside:
            self.demand.flow_types[name] = attributes.get("type", DEFAULT_TYPE)

    def _end(self, tag: str) -> None:
        if tag in ("vehicle", "trip", "flow"):
            attributes = self.inside.pop("vehicle")
            if self.with_departures and "calibrator" not in self.inside:
                self._depart(attributes, tag == "flow")
        else:
            self.inside.pop(tag, None)

    def _members(self, attributes: Attributes, key: str) -> Mix:
        weights = [float(weight) for weight in attributes.get("probabilities", "").split()]
        names = attributes.get(key, "").split()
        return [(name, weights[k] if k < len(weights) else self.weights.get(name, 1.0)) for k, name in enumerate(names)]

    def _route(self, attributes: Attributes) -> None:
        edges = tuple(attributes.get("edges", "").split()) * (1 + int(attributes.get("repeat", 0)))
        routes = [self.shared.setdefault(edges, edges)] if edges else [r for r, _ in self.routes[attributes["refId"]]]
        entries = [(route, float(attributes.get("probability", 1))) for route in routes]
        if "vehicle" in self.inside:
            self.own_routes += entries
            return
        if "routeDistribution" in self.inside:
            self.routes[self.inside["routeDistribution"]["id"]] += entries
        if "id" in attributes:
            self.routes[attributes["id"]] = [(route, 1.0) for route in routes]

    def _depart(self, attributes: Attributes, is_flow: bool) -> None:
        if not is_flow and not attributes["depart"][0].isdigit() and attributes["depart"] != "begin":
            return  # Triggered by a person or another vehicle.
        if is_flow:
            begin, end, count = self._timing(self.inside.get("interval", {}) | attributes)
        else:
            begin = end = self.begin if attributes["depart"] == "begin" else parse_time(attributes["depart"])
            count = 1.0
        routes = self.own_routes or self.routes.get(attributes.get("route", ""), [])
        if not routes and "route" in attributes:
            raise ValueError(f"the route '{attributes['route']}' is not defined before this line")
        request = () if routes else tuple((key, attributes[key]) for key in ENDS if key in attributes)
        total = sum(weight for _, weight in routes)
        for name, share in self.demand.leaves(attributes.get("type", DEFAULT_TYPE)):
            if name not in self.demand.classes and not name.startswith("DEFAULT_"):
                raise ValueError(f"the type '{name}' is not defined before this line")
            self.demand.classes.setdefault(name, "bicycle")
            for route, part in [(route, weight / total) for route, weight in routes if weight > 0] or [((), 1.0)]:
                lane = attributes.get("departLane", "first")
                self.demand.departures.append(Departure(name, route, request, begin, end, count * share * part, lane))

    def _timing(self, flow: Attributes) -> tuple[float, float, float]:
        """Begin, end and expected number of vehicles."""
        begin = parse_time(flow["begin"]) if flow.get("begin", "x")[0].isdigit() else self.begin
        end = parse_time(flow["end"]) if "end" in flow else self.end if self.end > 0 else begin + DEFAULT_FLOW_DURATION
        if "period" in flow:
            poisson = re.fullmatch(r"exp\((.*)\)", flow["period"])
            rate = float(poisson[1]) if poisson else 1 / max(parse_time(flow["period"]), 1e-3)
        elif "probability" in flow:
            rate = float(flow["probability"])
        elif "vehsPerHour" in flow or "perHour" in flow:
            rate = float(flow.get("vehsPerHour") or flow["perHour"]) / 3600
        else:
            return begin, end, float(flow["number"])
        if "number" in flow and rate > 0:
            end = begin + float(flow["number"]) / rate
        return begin, end, rate * (end - begin)
