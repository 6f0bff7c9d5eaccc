"""Reads from route and additional files what SUMO cannot be asked for. The list of vehicles comes from SUMO."""

import math
import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from sumo_bridge.common.files import Attributes, scan_xml
from sumo_bridge.readers.sumo_files.config import Config, is_true, parse_time
from sumo_bridge.readers.sumo_files.network import ORDINARY, ClassLimits, class_limit_reader

DEFAULT_TYPE = "DEFAULT_VEHTYPE"
BUILT_IN_TYPES = {DEFAULT_TYPE: ORDINARY, "DEFAULT_TAXITYPE": "taxi"}
VEHICLES = ("vehicle", "trip", "flow")
TYPES = ("vType", "vTypeDistribution")
SPEEDS = ("maxSpeed", "desiredMaxSpeed", "speedFactor")
TRIP_ENDS = ("departPos", "arrivalEdge", "arrivalLane", "arrivalPos")
TAKEOVER = "device.toc.manualType"  # The option or parameter that every take-over device needs.
OWN_CLASS = "sumo-bridge.declared-class"  # A parameter of a type that a named managed lane has given another class.
ONE_VEHICLE = "@"  # SUMO puts this in the name of a type that was changed for one vehicle.
ANY_LINE = "ANY"
Mix = list[tuple[str, float]]
Value = TypeVar("Value")


class Feature(Enum):
    """A feature of the scenario's files that may need special handling or a note in the results."""

    ROUTE_DRAWS = auto()  # A flow draws each vehicle's route from a distribution.
    RANDOM_DEPARTURES = auto()  # A lane, speed or position is drawn at each insertion attempt.
    REROUTERS = auto()
    RANDOM_DESTINATIONS = auto()  # A rerouter draws routes or destinations as vehicles pass.
    SIGNS = auto()
    CALIBRATORS = auto()
    CALIBRATED_DEMAND = auto()  # A calibrator adds, removes or retypes vehicles.
    PERSONS_DRIVE = auto()
    VAPORIZERS = auto()
    THINNED_TYPES = auto()  # A type has a scale under 1.
    RIDES = auto()  # Persons of the simulation ride in vehicles.
    STOPS = auto()
    ROUTED_ON_DEPARTURE = auto()  # A trip or flow has no route, so SUMO finds one by the travel times of that moment.
    SIGNAL_SWITCHES = auto()  # Traffic lights change their program during the run.
    TAKEOVERS = auto()  # A device swaps a vehicle's type, between automated and manual driving.


FEATURES = {
    "rerouter": Feature.REROUTERS,
    "routeProbReroute": Feature.RANDOM_DESTINATIONS,
    "destProbReroute": Feature.RANDOM_DESTINATIONS,
    "variableSpeedSign": Feature.SIGNS,
    "calibrator": Feature.CALIBRATORS,
    "vaporizer": Feature.VAPORIZERS,
    "ride": Feature.RIDES,
    "personTrip": Feature.RIDES,
    "stop": Feature.STOPS,
    "WAUT": Feature.SIGNAL_SWITCHES,
}


class Closure(NamedTuple):
    """A closingReroute without permissions. SUMO sends drivers round the edge, but does not close it."""

    edge: str
    begin: float
    end: float


@dataclass
class DeclaredDemand:
    scale_suffix: str = "."  # SUMO puts it between the name of a scaled vehicle and the number of a copy.
    classes: dict[str, str] = field(default_factory=lambda: dict(BUILT_IN_TYPES))
    own_classes: dict[str, str] = field(default_factory=dict)  # By type, its OWN_CLASS.
    person_numbers: dict[str, int] = field(default_factory=dict)  # By vehicle or flow.
    lines: dict[str, str] = field(default_factory=dict)  # By vehicle or flow.
    ridden: set[str] = field(default_factory=set)  # The lines and vehicles that persons ask to ride in.
    type_mixes: dict[str, Mix] = field(default_factory=dict)
    used_types: set[str] = field(default_factory=set)
    class_limits: ClassLimits = field(default_factory=dict)  # Speed limits by class, from additional files.
    files: list[Path] = field(default_factory=list)  # All files that were read, with included files.
    trip_ends: dict[str, Attributes] = field(default_factory=dict)  # By vehicle or flow, where it has TRIP_ENDS.
    depart_lanes: dict[str, str] = field(default_factory=dict)  # By vehicle or flow, where it has a departLane.
    depart_speeds: dict[str, int] = field(default_factory=dict)  # Likewise, where it is a number. Rounded down.
    flow_types: dict[str, str] = field(default_factory=dict)
    triggered: set[str] = field(default_factory=set)  # Vehicles that wait for a person or a load.
    following_models: set[str] = field(default_factory=set)  # The car-following models that types name.
    advised_closures: list[Closure] = field(default_factory=list)
    own_speeds: dict[str, Attributes] = field(default_factory=dict)  # By type: its attributes among SPEEDS.
    own_factors: set[tuple[str, str]] = field(default_factory=set)  # Pairs of a type and a vehicle's speedFactor.
    signal_types: dict[str, str] = field(default_factory=dict)  # As in `Network`, from additional files.
    features: set[Feature] = field(default_factory=set)
    latest: float = 0.0  # The latest departure time or flow end in the files.
    has_endless_flows: bool = False  # Some flows name no end, so they may depart after `latest`.
    first_edges: set[str] = field(default_factory=set)  # Of the routes, and of the trips that name one.
    without_trip_file: bool = False  # Some vehicles are kept out of SUMO's tripinfo output, ...
    without_route_file: bool = False  # ... or its vehroute output.

    def leaves(self, name: str) -> Mix:
        """The plain types behind a type or distribution, with shares that sum to 1."""
        if name not in self.type_mixes:
            return [(name, 1.0)]
        total = sum(weight for _, weight in self.type_mixes[name])
        return [(leaf, weight / total) for leaf, weight in self.type_mixes[name] if weight > 0]

    def declared_as(self, vehicle: str, names: Container[str]) -> str | None:
        """The id under which the files declare a vehicle. SUMO numbers a flow's vehicles, and scaled copies."""
        while vehicle not in names:
            vehicle, was_numbered = re.subn(rf"(\.|{re.escape(self.scale_suffix)})\d+$", "", vehicle)
            if not was_numbered:
                return None
        return vehicle

    def of_vehicle(self, vehicle: str, by_declared_id: Mapping[str, Value]) -> Value | None:
        name = self.declared_as(vehicle, by_declared_id) if by_declared_id else None
        return None if name is None else by_declared_id[name]

    def ends_of(self, vehicle: str) -> Attributes:
        return self.of_vehicle(vehicle, self.trip_ends) or {}

    def person_number(self, vehicle: str) -> int | None:
        """The vehicle's personNumber. Without one, it is 0 if the simulation's persons use the vehicle or its line."""
        if (persons := self.of_vehicle(vehicle, self.person_numbers)) is not None:
            return persons
        if not self.ridden:
            return None
        line = self.of_vehicle(vehicle, self.lines)
        is_on_ridden_line = line is not None and not self.ridden.isdisjoint((line, ANY_LINE))
        return 0 if is_on_ridden_line or vehicle in self.ridden else None


def shared_type(name: str) -> str:
    """The type from which SUMO made a type for one vehicle."""
    return name.partition(ONE_VEHICLE)[0]


def sets_flow(interval: Attributes) -> bool:
    """Whether this interval of a calibrator inserts and removes vehicles. Its type is then that of those it inserts."""
    return "vehsPerHour" in interval


def number_in(attributes: Attributes, key: str) -> float | None:
    """The attribute as a number. None if it is missing or is a word such as "random"."""
    try:
        return float(attributes.get(key, ""))
    except ValueError:
        return None


def read_demand(config: Config) -> DeclaredDemand:
    demand = DeclaredDemand(config.get("scale-suffix", "."))
    reader = _DemandReader(demand)
    for path in config.files("additional-files") + config.files("route-files"):
        reader.read(path)
    return demand


def _drops_device(parameter: Attributes, device: str) -> bool:
    key = parameter.get("key")
    value = parameter.get("value", "")
    if key == f"has.{device}.device":
        return not is_true(value)
    return key == f"device.{device}.probability" and float(value) < 1


class _DemandReader:
    def __init__(self, demand: DeclaredDemand) -> None:
        self.demand = demand
        self._features = demand.features
        self._class_limit = class_limit_reader(demand.class_limits)
        self._weights: dict[str, float] = {}
        self._route_mixes: set[str] = set()
        self._inside: dict[str, Attributes] = {}  # The enclosing XML elements that affect how children are read.

    def read(self, path: Path) -> None:
        if path not in self.demand.files:
            self.demand.files.append(path)
            scan_xml(path, partial(self._start, path), self._end)

    def _start(self, path: Path, tag: str, attributes: Attributes) -> None:
        demand = self.demand
        if tag in ("flow", *TYPES, "calibrator", "interval"):
            self._inside[tag] = attributes
        if tag in FEATURES:
            self._features.add(FEATURES[tag])
        if tag in (*VEHICLES, "route"):
            edges = attributes.get("from") or attributes.get("edges", "")
            demand.first_edges.update(edges.split(maxsplit=1)[:1])
        if tag in VEHICLES:
            self._vehicle(tag, attributes)
        elif tag == "vType":
            self._type(attributes)
        elif tag == "vTypeDistribution":
            self._type_mix(attributes)
        elif tag == "routeDistribution":
            self._route_mixes.add(attributes.get("id", ""))
            if "flow" in self._inside:
                self._features.add(Feature.ROUTE_DRAWS)
        elif tag == "ride":
            demand.ridden.update(attributes.get("lines", ANY_LINE).split())
        elif tag == "personTrip":
            self._person_trip(attributes)
        elif tag == "closingReroute" and not {"allow", "disallow"} & attributes.keys():
            self._advised_closure(attributes["id"])
        elif tag == "tlLogic" and "type" in attributes:
            demand.signal_types[attributes["id"]] = attributes["type"]
        elif tag == "param":
            self._parameter(attributes)
        elif tag in ("type", "restriction"):
            self._class_limit(tag, attributes)
        elif tag.startswith("carFollowing-"):
            demand.following_models.add(tag.partition("-")[2])
        elif tag == "include":
            self.read(path.parent / attributes["href"])

    def _end(self, tag: str) -> None:
        self._inside.pop(tag, None)

    def _advised_closure(self, edge: str) -> None:
        interval = self._inside.get("interval", {})
        end = parse_time(interval["end"]) if "end" in interval else math.inf
        begin = parse_time(interval.get("begin", "0"))
        self.demand.advised_closures.append(Closure(edge, begin, end))

    def _person_trip(self, attributes: Attributes) -> None:
        demand = self.demand
        modes = attributes.get("modes", "")
        if "public" in modes:
            demand.ridden.add(ANY_LINE)
        if "car" in modes or "vTypes" in attributes:
            self._features.add(Feature.PERSONS_DRIVE)
            demand.used_types.update(attributes.get("vTypes", DEFAULT_TYPE).split())

    def _parameter(self, attributes: Attributes) -> None:
        demand = self.demand
        demand.without_trip_file |= _drops_device(attributes, "tripinfo")
        demand.without_route_file |= _drops_device(attributes, "vehroute")
        key = attributes.get("key")
        if key == TAKEOVER:
            self._features.add(Feature.TAKEOVERS)
        vehicle_type = self._inside.get("vType", {})
        if key == OWN_CLASS and "id" in vehicle_type:
            demand.own_classes[vehicle_type["id"]] = attributes["value"]

    def _vehicle(self, tag: str, attributes: Attributes) -> None:
        demand = self.demand
        calibrator = self._inside.get("calibrator")
        name = attributes.get("id") or (calibrator or {}).get("id", "")
        kind = attributes.get("type", DEFAULT_TYPE)
        leaves = [leaf for leaf, _ in demand.leaves(kind)]
        demand.used_types.update(leaves)
        if ends := {key: attributes[key] for key in TRIP_ENDS if key in attributes}:
            demand.trip_ends[name] = ends
        if any(attributes.get(f"depart{what}", "").startswith("random") for what in ("Lane", "Speed", "Pos", "PosLat")):
            self._features.add(Feature.RANDOM_DEPARTURES)
        if "departLane" in attributes:
            demand.depart_lanes[name] = attributes["departLane"]
        speed = number_in(attributes, "departSpeed")
        if speed and math.isfinite(speed):
            demand.depart_speeds[name] = math.floor(speed)
        persons = number_in(attributes, "personNumber")
        if persons is not None:
            demand.person_numbers[name] = int(persons)
        if {"to", "toTaz", "toJunction", "toXY", "toLonLat"} & attributes.keys():
            self._features.add(Feature.ROUTED_ON_DEPARTURE)
        if "line" in attributes:
            demand.lines[name] = attributes["line"]
        if "speedFactor" in attributes:
            demand.own_factors.update((leaf, attributes["speedFactor"]) for leaf in leaves)
        if attributes.get("depart", "").lower().endswith("triggered"):
            demand.triggered.add(name)
        if calibrator is not None:
            if sets_flow(attributes) or "type" in attributes:
                self._features.add(Feature.CALIBRATED_DEMAND)
            return
        if tag == "flow":
            demand.flow_types[name] = kind
            demand.has_endless_flows |= "end" not in attributes
            if attributes.get("route") in self._route_mixes:
                self._features.add(Feature.ROUTE_DRAWS)
        time = attributes.get("end") or attributes.get("depart", "")
        if re.fullmatch(r"[\d.:]+", time):
            demand.latest = max(demand.latest, parse_time(time))

    def _type(self, attributes: Attributes) -> None:
        demand = self.demand
        name = attributes.get("id") or attributes["refId"]
        demand.classes[name] = attributes.get("vClass") or demand.classes.get(attributes.get("refId", ""), ORDINARY)
        demand.following_models.add(attributes.get("carFollowModel", ""))
        demand.own_speeds[name] = {key: attributes[key] for key in SPEEDS if key in attributes}
        if float(attributes.get("scale", 1)) < 1:
            self._features.add(Feature.THINNED_TYPES)
        weight = float(attributes.get("probability", 1))
        self._weights[name] = weight
        if "vTypeDistribution" in self._inside:
            mix = self._inside["vTypeDistribution"]["id"]
            demand.type_mixes[mix].append((name, weight))

    def _type_mix(self, attributes: Attributes) -> None:
        given = [float(weight) for weight in attributes.get("probabilities", "").split()]
        names = attributes.get("vTypes", "").split()
        weights = given + [self._weights.get(name, 1.0) for name in names[len(given) :]]
        self.demand.type_mixes[attributes["id"]] = [
            (leaf, weight * share)
            for name, weight in zip(names, weights, strict=False)
            for leaf, share in self.demand.leaves(name)
        ]
