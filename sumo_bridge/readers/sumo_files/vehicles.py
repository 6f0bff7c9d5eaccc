"""Lists the vehicles that SUMO loads for a seed. They come from "the pass": a quick SUMO run without congestion."""

import gzip
import math
import re
import xml.etree.ElementTree as ET
from array import array
from bisect import bisect_left
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sumo_bridge.common.errors import SumoError
from sumo_bridge.common.files import Attributes, read_xml, scan_xml
from sumo_bridge.readers.sumo_files.config import Config, is_output, is_true, parse_time
from sumo_bridge.readers.sumo_files.demand import DEFAULT_TYPE, DeclaredDemand, Feature, number_in, read_demand
from sumo_bridge.readers.sumo_files.departure_trials import DepartureKind, departure_kind, refused_kinds
from sumo_bridge.readers.sumo_files.network import edge_of
from sumo_bridge.readers.sumo_files.stops import PlannedStop

ROUTES = "loaded.rou.xml"
TRIPS = "loaded.trips.xml"
POSITIONS = "loaded.fcd.xml"
# One segment per edge and almost no headway, so that no queues form.
NO_QUEUES = {"mesosim": "true", "meso-edgelength": "1e5"} | {f"meso-tau{s}": "0.001" for s in ("ff", "fj", "jf", "jj")}
NO_QUEUES |= {"lateral-resolution": "-1", "lanechange.duration": "0"}  # Mesosim has neither.
OUTPUT_DEVICE_PARAMETERS = re.compile(rb"has\.(vehroute|tripinfo)\.device|device\.(vehroute|tripinfo)\.probability")
VEHICLE_LIST = {"vehroute-output": ROUTES} | {
    f"vehroute-output.{name}": "true" for name in ("intended-depart", "write-unfinished", "last-route")
}
TRIP_LIST = {"tripinfo-output": TRIPS} | {
    f"tripinfo-output.write-{name}": "true" for name in ("unfinished", "undeparted")
}
# Options that are removed for the pass: outputs, clients, the GUI, and those that would keep vehicles out.
NOT_FOR_THE_PASS = re.compile(
    r".*output.*|meso.*|save-state.*|gui.*|remote-port|num-clients|max-depart-delay|max-num-vehicles|random|seed|"
    r"no-warnings|aggregate-warnings|human-readable-time|language|device\.(tripinfo|vehroute|fcd|ssm)\..*"
)
# Matches the warnings that the pass itself causes.
CAUSED_BY_THE_PASS = re.compile("meso|teleport|emergency|collision|cannot be built", re.IGNORECASE)
# In mesosim, persons miss their vehicles and get off elsewhere, and calibrators see jams that are not there.
NOT_IN_MESOSIM = {Feature.RIDES, Feature.CALIBRATED_DEMAND, Feature.VAPORIZERS}
REMOVERS = ("calibrator", "vaporizer")  # As the trip file names them.
ONLY_ONCE = "1e8"  # s. An output with this period is written at its begin alone.
RIDE_KEYS = ("depart", "arrival", "arrivalPos", "routeLength")
Route = tuple[str, ...]


class JourneyStop(NamedTuple):
    edge: str  # Empty at a bus stop or another stopping place.
    planned: PlannedStop


class Ride(NamedTuple):
    """One person's ride in a vehicle."""

    first_edge: int  # Indices in the vehicle's route.
    last_edge: int
    end_position: float  # On the last edge. This and the length are inf for a ride that did not end.
    length: float
    stops: tuple[tuple[float, PlannedStop], ...]  # The time that the person is aboard at each stop reached.
    is_first: bool  # Whether it is the person's first ride.


class Journey(NamedTuple):
    """A trip without its departure time. Vehicles that differ only in that time share one journey."""

    vehicle_type: str
    route: Route  # The edges that are driven.
    lane: str  # As departLane.
    ends: tuple[tuple[str, str], ...] = ()  # Declared attributes, such as departPos and arrivalPos.
    stops: tuple[JourneyStop, ...] = ()
    person_number: int | None = None
    rides: tuple[Ride, ...] = ()

    def from_edge(self, index: int) -> "Journey":
        """The part of the journey from this edge of its route on."""
        rides = (
            ride._replace(first_edge=ride.first_edge - index, last_edge=ride.last_edge - index) for ride in self.rides
        )
        return self._replace(route=self.route[index:], rides=tuple(rides))


class UnderWay(NamedTuple):
    """A vehicle that is already on the road in a saved state."""

    journey: Journey  # The remaining part of its journey.
    elapsed: float


class ListedRide(NamedTuple):
    attributes: Attributes  # In SUMO's trip file.
    is_first: bool


@dataclass
class Vehicles:
    begin: float
    classes: dict[str, str]  # By type.
    departures: dict[Journey, "array[float]"] = field(default_factory=dict)
    # Those that SUMO cannot insert on the network as it is in the files. It drops them.
    refused: dict[Journey, "array[float]"] = field(default_factory=dict)
    under_way: list[UnderWay] = field(default_factory=list)
    # The journey and waiting time of each vehicle that never entered. SUMO lists no route for these.
    shut_out: list[tuple[Journey, float]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def last_departure(self) -> float:
        return max(map(max, self.departures.values()), default=self.begin)


def for_a_pass(config: Config) -> Config:
    return config.without(lambda option: is_output(option) or bool(NOT_FOR_THE_PASS.fullmatch(option)))


def load_vehicles(config: Config, demand: DeclaredDemand, seed: int) -> Vehicles:
    """Run the pass and read its vehicles. `config` is a copy of the scenario in a folder where SUMO may write."""
    folder = config.path.parent
    states = config.states
    vehicles = Vehicles(config.begin, dict(demand.classes), defaultdict(_times))
    options = VEHICLE_LIST | TRIP_LIST | {"vehroute-output.exit-times": "true", "seed": str(seed)}
    if states:
        vehicles.begin = _read_state(states[0], vehicles.classes)
        options |= {"fcd-output": POSITIONS, "device.fcd.begin": str(vehicles.begin), "device.fcd.period": ONLY_ONCE}
    if demand.without_trip_file or demand.without_route_file:
        _list_every_vehicle(config)
    may_use_mesosim = not states and NOT_IN_MESOSIM.isdisjoint(demand.features)  # It cannot load a state with lanes.
    messages = _run_pass(config, options, may_use_mesosim)
    vehicles.warnings = [line for line in messages.splitlines() if not CAUSED_BY_THE_PASS.search(line)]
    reader = _VehicleReader(vehicles, demand, config)
    scan_xml(folder / ROUTES, reader.start, reader.end)
    scan_xml(folder / TRIPS, reader.trip)
    if may_use_mesosim and reader.to_try:
        reader.refuse(refused_kinds(config, reader.to_try))
    return vehicles


def list_vehicles(config: Config, demand: DeclaredDemand, seed: int) -> list[ET.Element]:
    """Run the pass, and return its vehicles as SUMO can read them again. `config` is a copy, as for `load_vehicles`."""
    if demand.without_route_file:
        _list_every_vehicle(config)
    _run_pass(config, VEHICLE_LIST | {"vehroute-output.speedfactor": "true", "seed": str(seed)}, quickly=True)
    return read_xml(config.path.with_name(ROUTES)).findall("vehicle")


def check_loads(config: Config) -> None:
    """Check that SUMO can load the network and the additional files, and can route every vehicle.

    `config` is a copy, as for `load_vehicles`.
    """
    may_use_mesosim = not config.states
    if may_use_mesosim:  # Mesosim checks less of the additional files.
        for_a_pass(config).without_options("route-files", "end").run({"scale": "0"})
    _run_pass(config, {}, may_use_mesosim)


def _run_pass(config: Config, options: dict[str, str], quickly: bool) -> str:
    """Use mesosim if `quickly`. If it rejects the scenario, such as for signals with detectors, make a normal run."""
    config = for_a_pass(config)
    if quickly:
        with suppress(SumoError):
            return config.run(options | NO_QUEUES)
    return config.run(options)


def _list_every_vehicle(config: Config) -> None:
    """Disable the parameters that keep a vehicle out of the tripinfo and vehroute outputs."""
    for path in read_demand(config).files:
        is_zipped = path.suffix == ".gz"
        data = gzip.decompress(path.read_bytes()) if is_zipped else path.read_bytes()
        if path.is_relative_to(config.path.parent) and OUTPUT_DEVICE_PARAMETERS.search(data):
            data = OUTPUT_DEVICE_PARAMETERS.sub(b"listed", data)
            stored = gzip.compress(data, 1) if is_zipped else data
            path.write_bytes(stored)


def _read_state(path: Path, classes: dict[str, str]) -> float:
    """Add the state's own types to `classes`, and return its time."""
    times = []

    def start(tag: str, attributes: Attributes) -> None:
        if tag == "snapshot":
            times.append(parse_time(attributes["time"]))
        elif tag == "vType":
            classes.setdefault(attributes["id"], attributes.get("vClass", "passenger"))

    scan_xml(path, start)
    return times[0] if times else 0.0


def _places_at_start(positions: Path) -> dict[str, Attributes]:
    """The lane and position of each vehicle after the first step."""
    return {node.attrib["id"]: node.attrib for node in read_xml(positions).iterfind("timestep[1]/vehicle")}


def _read_removals(trip_file: Path) -> dict[str, Attributes]:
    """The trips that a calibrator or a vaporizer has ended, by vehicle."""
    removals = {}

    def start(tag: str, attributes: Attributes) -> None:
        if tag == "tripinfo" and attributes.get("vaporized") in REMOVERS:
            removals[attributes["id"]] = attributes

    scan_xml(trip_file, start)
    return removals


def _read_rides(trip_file: Path) -> dict[str, list[ListedRide]]:
    """The rides in each vehicle."""
    rides: dict[str, list[ListedRide]] = defaultdict(list)
    has_ridden = False

    def start(tag: str, attributes: Attributes) -> None:
        nonlocal has_ridden
        if tag == "personinfo":
            has_ridden = False
        elif tag == "ride" and float(attributes["depart"]) >= 0:
            rides[attributes["vehicle"]].append(ListedRide(attributes, is_first=not has_ridden))
            has_ridden = True

    scan_xml(trip_file, start)
    return rides


class _VehicleReader:
    def __init__(self, vehicles: Vehicles, demand: DeclaredDemand, config: Config) -> None:
        """The pass has written its files beside `config`."""
        folder = config.path.parent
        self._vehicles = vehicles
        self._demand = demand
        self._places = _places_at_start(folder / POSITIONS) if config.states else {}
        self._rides = _read_rides(folder / TRIPS) if Feature.RIDES in demand.features else {}
        may_remove = demand.features & {Feature.CALIBRATED_DEMAND, Feature.VAPORIZERS}
        self._removals = _read_removals(folder / TRIPS) if may_remove else {}
        self.to_try: dict[DepartureKind, list[tuple[Journey, float]]] = defaultdict(list)
        self._default_lane = config.get("default.departlane", "best_prob")
        self._step = config.number("step-length", 1)
        self._end = config.end
        self._triggered: dict[str, Journey] = {}  # Only the trip file has the departure times of these vehicles.
        self._vehicle: Attributes = {}  # The one that is being read, with its route and the stops that it made.
        self._route: Attributes = {}
        self._stops: list[Attributes] = []

    def start(self, tag: str, attributes: Attributes) -> None:
        if tag == "vehicle":
            self._vehicle = attributes
            self._stops = []
        elif tag == "route":
            self._route = attributes
        elif tag == "stop" and "ended" in attributes:
            self._stops.append(attributes)

    def end(self, tag: str) -> None:
        if tag == "vehicle":
            self._add_vehicle(self._vehicle, self._route, self._stops)

    def _add_vehicle(self, listed: Attributes, route: Attributes, stops: list[Attributes]) -> None:
        name = listed["id"]
        time = number_in(listed, "depart")
        journey = self._journey(listed, route, stops)
        vehicles = self._vehicles
        begin = vehicles.begin
        if name in self._places and (time is None or time < begin):
            elapsed = 0.0 if time is None else begin - time
            vehicles.under_way.append(UnderWay(_remaining_journey(journey, self._places[name], route, begin), elapsed))
        elif time is None:
            self._triggered[name] = journey
        else:
            time = max(time, begin)
            vehicles.departures[journey].append(time)
            first_stop = stops[0] if stops else {}
            if kind := departure_kind(self._demand, name, journey.vehicle_type, journey.route, first_stop):
                self.to_try[kind].append((journey, time))

    def trip(self, tag: str, trip: Attributes) -> None:
        """Add a vehicle of the trip file, if the route file has no departure time for it."""
        if tag != "tripinfo":
            return
        entered = float(trip["depart"])
        waited = float(trip["departDelay"])
        name = trip["id"]
        if name in self._triggered:
            self._vehicles.departures[self._triggered[name]].append(entered)
        elif entered < 0 and waited >= self._step and name not in self._demand.triggered:
            journey = Journey(trip["vType"], (), "", person_number=self._demand.person_number(name))
            self._vehicles.shut_out.append((journey, waited))

    def refuse(self, kinds: set[DepartureKind]) -> None:
        departures = self._vehicles.departures
        for journey, time in (vehicle for kind in sorted(kinds) for vehicle in self.to_try[kind]):
            self._vehicles.refused.setdefault(journey, _times()).append(time)
            departures[journey].remove(time)
            if not departures[journey]:
                del departures[journey]

    def _journey(self, listed: Attributes, route: Attributes, listed_stops: list[Attributes]) -> Journey:
        demand = self._demand
        name = listed["id"]
        edges = route["edges"].split()
        first = int(listed.get("departEdge", 0))
        last = int(listed.get("arrivalEdge", len(edges)))
        ends = dict(demand.ends_of(name))
        if "arrivalPos" in listed:
            ends["arrivalPos"] = listed["arrivalPos"]
        if removal := self._removals.get(name):
            last = min(last, len(_exit_times(route)) - 1)
            ends["arrivalPos"] = str(round(float(removal["arrivalPos"]), -1))
        # The declared lane comes first, because a normal run reports the lane taken.
        lane = demand.of_vehicle(name, demand.depart_lanes) or listed.get("departLane", self._default_lane)
        driven = tuple(edges[first : last + 1])
        timed_stops = [(parse_time(stop["started"]), self._stop(stop, "line" in listed)) for stop in listed_stops]
        stops = tuple(stop for _, stop in timed_stops)
        rides = tuple(_ride(ride, _exit_times(route), timed_stops) for ride in self._rides.get(name, ()))
        persons: int | None
        if "personNumber" in listed:
            persons = int(listed["personNumber"])
        else:
            persons = demand.person_number(name)
        if rides and persons is None:
            persons = 0
        return Journey(listed.get("type", DEFAULT_TYPE), driven, lane, tuple(ends.items()), stops, persons, rides)

    def _stop(self, stop: Attributes, is_on_a_line: bool) -> JourneyStop:
        edge = stop.get("edge") or edge_of(stop.get("lane", ""))
        is_parking = "parkingArea" in stop or is_true(stop.get("parking", ""))
        return JourneyStop(edge, PlannedStop(self._seconds_at(stop), "busStop" in stop, is_parking, is_on_a_line))

    def _seconds_at(self, stop: Attributes) -> float:
        """Mesosim adds the time to drive the stop's edge, so use the stop's own duration where that decides."""
        started = parse_time(stop["started"])
        ended = parse_time(stop["ended"])
        if started < 0 or "speed" in stop:  # It was never reached, or is a waypoint.
            seconds = 0.0
        elif ended < 0:
            seconds = self._end - started
        else:
            seconds = ended - started
        if ended < 0 <= started:  # The pass ended during the stop.
            return max(seconds, parse_time(stop.get("duration", "0")), parse_time(stop.get("until", "0")) - started)
        if "duration" in stop and not self._rides and not {"until", "triggered"} & stop.keys():
            seconds = min(seconds, parse_time(stop["duration"]))
        return round(max(0.0, seconds))


def _exit_times(route: Attributes) -> list[float]:
    """When the vehicle left each edge of its route, as far as it has come."""
    return [time for time in map(float, route["exitTimes"].split()) if time >= 0]


def _ride(listed: ListedRide, exits: list[float], timed_stops: list[tuple[float, JourneyStop]]) -> Ride:
    """`timed_stops` has the vehicle's stops, each with the time at which it began."""
    begin, end, position, length = (float(listed.attributes[key]) for key in RIDE_KEYS)
    if end < 0:
        end = math.inf
        position = math.inf
        length = math.inf
    reached = ((at, stop.planned) for at, stop in timed_stops if begin < at <= end)
    stops = tuple((min(end - at, planned.seconds), planned) for at, planned in reached)
    return Ride(bisect_left(exits, begin), bisect_left(exits, end), position, length, stops, listed.is_first)


def _remaining_journey(journey: Journey, place: Attributes, route: Attributes, now: float) -> Journey:
    """The journey from the vehicle's current position. A vehicle inside a junction starts on the next edge."""
    edge, _, lane = place["lane"].rpartition("_")
    if edge in journey.route:
        index = journey.route.index(edge)
        position = place["pos"]
    else:
        edges_left = sum(time <= now for time in _exit_times(route))
        index = min(edges_left, len(journey.route) - 1)
        position = "0"
        lane = journey.lane
    ends = dict(journey.ends) | {"departPos": position}
    return journey.from_edge(index)._replace(lane=lane, ends=tuple(ends.items()))


def _times() -> "array[float]":
    return array("d")
