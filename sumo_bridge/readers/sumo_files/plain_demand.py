"""Lists the vehicles of a plain demand without driving each of them along its route.

In a plain demand, the seed decides only when vehicles depart and which type they have. So SUMO answers two cheap
questions. For the departures, it runs the flows on a network of one edge. That answer holds for every design of the
road. For the routes, it drives one example of each kind of trip on the real network.
"""

import re
import xml.etree.ElementTree as ET
from array import array
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

from sumo_bridge.common.errors import SumoError
from sumo_bridge.common.files import Attributes, element, read_xml, scan_xml, write_xml
from sumo_bridge.readers.sumo_files.cache import cached
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand import DEFAULT_TYPE, TYPES, VEHICLES, DeclaredDemand, Feature, number_in
from sumo_bridge.readers.sumo_files.vehicles import (
    CAUSED_BY_THE_PASS,
    NO_QUEUES,
    ROUTES,
    VEHICLE_LIST,
    Vehicles,
    for_a_pass,
    load_vehicles,
)

PLAIN_FEATURES = {Feature.ROUTED_ON_DEPARTURE, Feature.RANDOM_DEPARTURES, Feature.SIGNAL_SWITCHES}
# With these, a route may change with the time or from one vehicle to the next.
ROUTING = re.compile(r"load-state|weight.*|.*rerouting.*|astar.*")
NOT_PLAIN = ("include", "routeDistribution", "person", "personFlow", "container", "containerFlow")
OF_DEPARTURE = {"type", "depart", "begin", "end", "period", "vehsPerHour", "perHour", "probability", "number"}
OF_DEPARTURE |= {"speedFactor"}  # A vehicle that has its own draws no random number for it.
OF_JOURNEY = {"from", "to", "via", "route", "departLane", "departSpeed", "departPos", "personNumber", "line", "color"}
TIMETABLE = ("begin", "end", "period")
DEMAND_OPTIONS = ("additional-files", "route-files")  # In the order in which SUMO loads them.
STUB = "stub"
STUB_LANES = 100  # The edge is wide enough for any demand.
UNCHECKED = {f"xml-validation{suffix}": "never" for suffix in ("", ".net", ".routes")}  # The examples' run checks them.

Files = dict[str, list[ET.Element]]  # The root elements of the files, by the option that names them.
Departures = dict[tuple[int, str], "array[float]"]  # By the number of the flow or vehicle in the files, and by type.


class NotPlain(Exception):
    """The demand needs the whole pass."""


def load_vehicles_quickly(config: Config, demand: DeclaredDemand, seed: int, digest: str) -> Vehicles:
    """Like `load_vehicles`. `digest` identifies the scenario's files and options."""
    with suppress(NotPlain, SumoError):  # The whole pass reports an error with the user's own names.
        return load_plain_vehicles(config, demand, seed, digest)
    return load_vehicles(config, demand, seed)


def load_plain_vehicles(config: Config, demand: DeclaredDemand, seed: int, digest: str) -> Vehicles:
    files = _plain_files(config, demand)
    declared = [node for node in _nodes(files) if node.tag in VEHICLES]
    departures = _timetable(config, files, declared) or _departures(config, files, declared, seed)
    kinds = {(number, kind): _journey_key(declared[number], kind) for number, kind in sorted(departures)}
    examples = {key: (declared[number], kind) for (number, kind), key in kinds.items()}
    driven = cached(lambda: _drive(config, demand, files, examples.values()), "examples", digest, *examples)
    keys = list(examples)
    journeys = {keys[int(time)]: journey for journey, times in driven.departures.items() for time in times}
    if len(journeys) < len(examples):  # SUMO has dropped a trip that it cannot route or insert.
        raise NotPlain
    vehicles = Vehicles(config.begin, dict(demand.classes), warnings=driven.warnings)
    for source, key in kinds.items():
        vehicles.departures.setdefault(journeys[key], array("d")).extend(departures[source])
    return vehicles


def _plain_files(config: Config, demand: DeclaredDemand) -> Files:
    has_special_vehicles = demand.triggered or demand.without_route_file or demand.without_trip_file
    if has_special_vehicles or demand.features - PLAIN_FEATURES or any(map(ROUTING.fullmatch, config.options)):
        raise NotPlain
    files = {option: [read_xml(path) for path in config.files(option)] for option in DEMAND_OPTIONS}
    if not all(map(_is_plain, _nodes(files))):
        raise NotPlain
    return files


def _is_plain(node: ET.Element) -> bool:
    if node.tag in VEHICLES:
        return node.attrib.keys() <= {"id", *OF_DEPARTURE, *OF_JOURNEY} and all(child.tag == "route" for child in node)
    return node.tag not in NOT_PLAIN and not (node.tag == "param" and ROUTING.fullmatch(node.get("key", "")))


def _nodes(files: Files) -> list[ET.Element]:
    return [node for roots in files.values() for root in roots for node in root.iter()]


def _timetable(config: Config, files: Files, declared: list[ET.Element]) -> Departures | None:
    """The departures, if the files state them: every flow has one type and a fixed period, and no option moves it.

    That is the demand of a surveyed road. SUMO would need several seconds to list a day of it.
    """
    if config.scale != 1 or config.number("random-depart-offset", 0) or config.end >= 0:
        return None
    if any(node.tag in ("interval", "vTypeDistribution") or "scale" in node.attrib for node in _nodes(files)):
        return None
    departures = {}
    latest_begin = config.begin
    for number, flow in enumerate(declared):
        begin, end, period = (number_in(flow.attrib, key) or 0.0 for key in TIMETABLE)
        is_even = flow.attrib.keys() & OF_DEPARTURE == {"type", *TIMETABLE} and period >= 0.001 and end > begin
        if not is_even or begin < latest_begin or number_in(flow.attrib, "begin") is None:  # SUMO drops unsorted flows.
            return None
        latest_begin = begin
        milliseconds = range(*(round(1000 * seconds) for seconds in (begin, end, period)))
        # SUMO's route file has the times in hundredths of a second.
        departures[number, flow.attrib["type"]] = array("d", ((time + 5) // 10 / 100 for time in milliseconds))
    return departures


def _departures(config: Config, files: Files, declared: list[ET.Element], seed: int) -> Departures:
    numbers = {node: number for number, node in enumerate(declared)}
    on_stub = {option: [_on_stub(root, numbers) for root in roots] for option, roots in files.items()}
    stub_route = ET.fromstring(f'<additional><route id="{STUB}" edges="{STUB}"/></additional>')
    on_stub["additional-files"].insert(0, stub_route)
    stub = _with_files(for_a_pass(config), on_stub | {"net-file": [_stub_network()]})
    inputs = [path.read_bytes() for option in stub.options for path in stub.files(option) if path.is_file()]
    return cached(lambda: _ask_departures(stub, seed), "departures", seed, repr(stub.options), *inputs)


def _on_stub(node: ET.Element, numbers: dict[ET.Element, int]) -> ET.Element:
    """A copy of the types and departures under `node`. Every vehicle is named by its number, and drives the stub."""
    interval = node.attrib if node.tag == "interval" else {}
    copy = ET.Element(node.tag, interval)
    for child in node:
        if child.tag in TYPES:
            copy.append(deepcopy(child))
        elif child.tag == "interval":
            copy.append(_on_stub(child, numbers))
        elif child.tag in VEHICLES:
            timing = {key: value for key, value in child.attrib.items() if key in OF_DEPARTURE}
            tag = "flow" if child.tag == "flow" else "vehicle"
            element(copy, tag, {"id": numbers[child], "route": STUB, **timing})
    return copy


def _stub_network() -> ET.Element:
    network = ET.Element("net", version="1.20")
    line = "0,0 100,0"
    edge = element(network, "edge", {"id": STUB, "from": "start", "to": "end"})
    for k in range(STUB_LANES):
        element(edge, "lane", {"id": f"{STUB}_{k}", "index": k, "speed": 100, "length": 100, "shape": line})
    for name, x in (("start", 0), ("end", 100)):
        element(network, "junction", {"id": name, "type": "dead_end", "x": x, "y": 0, "incLanes": "", "intLanes": ""})
    return network


def _ask_departures(stub: Config, seed: int) -> Departures:
    begin = stub.begin
    messages = stub.run({"seed": str(seed), "scale-suffix": "."} | VEHICLE_LIST | NO_QUEUES | UNCHECKED)
    if not all(map(CAUSED_BY_THE_PASS.search, messages.splitlines())):
        raise NotPlain  # The user must see the warning, with the vehicle's own name.
    departures: Departures = defaultdict(lambda: array("d"))

    def start(tag: str, attributes: Attributes) -> None:
        if tag == "vehicle":
            number = int(attributes["id"].partition(".")[0])
            departures[number, attributes.get("type", DEFAULT_TYPE)].append(max(begin, float(attributes["depart"])))

    scan_xml(stub.path.with_name(ROUTES), start)
    return dict(departures)


def _journey_key(declared: ET.Element, kind: str) -> str:
    """Equal for vehicles that make the same journey."""
    given = sorted(_journey_attributes(declared).items())
    return repr([kind, given, [route.attrib for route in declared]])


def _journey_attributes(declared: ET.Element) -> Attributes:
    return {key: value for key, value in declared.attrib.items() if key in OF_JOURNEY}


def _drive(
    config: Config, demand: DeclaredDemand, files: Files, examples: Iterable[tuple[ET.Element, str]]
) -> Vehicles:
    """Drive one vehicle of each flow and type. Its departure time is its number among the examples."""
    routes = ET.Element("routes")
    for number, (declared, kind) in enumerate(examples):
        journey = _journey_attributes(declared)
        attributes = {"id": f"{declared.attrib['id']}.{number}", "type": kind, "depart": number, **journey}
        has_route = "route" in journey or len(declared)
        tag = "vehicle" if has_route else "trip"
        element(routes, tag, attributes).extend(declared)
    roots = {option: list(map(_without_vehicles, of_option)) for option, of_option in files.items()}
    roots["route-files"].append(routes)
    timeless = config.without_options("begin", "end", "scale", "step-length", "random-depart-offset")
    at_free_flow = {"device.rerouting.adaptation-interval": "0"}
    return load_vehicles(_with_files(timeless.with_options(at_free_flow), roots), demand, 0)


def _without_vehicles(root: ET.Element) -> ET.Element:
    copy = ET.Element(root.tag)
    copy.extend(child for child in root if child.tag not in (*VEHICLES, "interval"))
    return copy


def _with_files(config: Config, files: Files) -> Config:
    """Write the files beside the configuration, and return a configuration that names them in place of its own."""
    kept = config.without_options(*files)
    options = dict(kept.stored)
    for option, roots in files.items():
        names = [f"plain.{option}.{k}.xml" for k in range(len(roots))]
        for name, root in zip(names, roots, strict=True):
            write_xml(config.path.with_name(name), root)
        if names:
            options[option] = ",".join(names)
    return replace(kept, stored=options)
