"""The capacity of the ramps that have a traffic light or another obstacle. SUMO measures it in short test runs.

In one run, each such ramp gets more vehicles than it can take, of the types and turns that use it. A second run, in
light traffic, gives the mean delay at its signal.
"""

import math
import xml.etree.ElementTree as ET
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.files import element, read_xml, xml_bytes
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.cache import cached
from sumo_bridge.readers.sumo_files.config import Config
from sumo_bridge.readers.sumo_files.demand import Feature, read_demand, shared_type
from sumo_bridge.readers.sumo_files.network import Connection, Network
from sumo_bridge.readers.sumo_files.vehicles import Route, Vehicles, for_a_pass
from sumo_bridge.road.corridor.meters import QUEUE_SPACING, bypass_lanes, ordinary_lanes
from sumo_bridge.road.corridor.model import Ramp, RampKind, allowed_on_any
from sumo_bridge.simulation.scenario.scenario import Scenario

REACH = 1000.0  # m after an exit, in which an obstacle is looked for.
SLOW = 10.0  # m/s. A ramp with a lower speed limit has clearly less capacity.
CHANGING = {Feature.SIGNS, Feature.REROUTERS, Feature.CALIBRATORS}
OVERLOAD = 2600 / 3600  # veh/s per lane
WARM_UP = 300.0  # s
STEADY_TIME = 1800.0  # s
INTERVAL = 120.0  # s
TAIL = 3600.0  # s
LIGHT_LOAD = 0.2  # Light traffic is at most this share of the capacity.
LIGHT_HEADWAY = 17.3  # s. Its headway is a multiple of this, which is no divisor of a usual cycle.
LEAST_FLOW = 1 / 3600  # veh/s. A run must be able to end.
MOST_STREAMS = 20
PAST_SIGNAL = 100.0  # m. If vehicles left the test earlier, those behind them would speed up too freely.
ROUTES = "ramps.rou.xml"
TRIPS = "ramps.trips.xml"


class RampCapacity(NamedTuple):
    ramp: Ramp
    flows: Array  # veh/s, for each INTERVAL from the start of the run. The last value holds from then on.
    delay: float  # s at its signal, without a queue.
    storage: float  # The vehicles that fit before its obstacle.
    signals: frozenset[str]
    bypass_classes: frozenset[str]

    def at(self, elapsed: Array) -> Array:
        return self.flows[np.minimum(elapsed // INTERVAL, len(self.flows) - 1).astype(int)]


class _TestedRamp(NamedTuple):
    ramp: Ramp
    streams: list[tuple[tuple[str, Route], int]]  # The vehicles of each type and route, the most first.
    signals: frozenset[str]
    bypass_classes: frozenset[str]
    changes: bool  # Its capacity may change during the run.


def links_on(network: Network, route: Sequence[str]) -> Iterator[Connection]:
    for edge, following in pairwise(route):
        if edge in network.edges:
            yield from network.edges[edge].outgoing.get(following, ())


def signals_on(network: Network, route: Sequence[str]) -> Iterator[str]:
    return (link.signal for link in links_on(network, route) if link.signal)


def ramp_capacities(scenario: Scenario, copy: Config, digest: str, vehicles: Vehicles) -> list[RampCapacity]:
    """`copy` is the scenario in a separate folder, where SUMO may write. `digest` identifies its files."""
    tests = list(_ramps_with_obstacles(scenario, vehicles))
    if not tests:
        return []
    begin = vehicles.begin
    duration = STEADY_TIME
    if any(test.changes for test in tests):
        duration = max(duration, vehicles.last_departure - begin + TAIL)
    overloads = [OVERLOAD * len(test.ramp.road[0].lanes) for test in tests]
    overloaded = _run_test(copy, digest, tests, overloads, begin, duration)
    flows = []
    light_flows = []
    for test, (arrivals, _) in zip(tests, overloaded, strict=True):
        flow = _flows(arrivals, duration, test.changes)
        flows.append(flow)
        light_flow = _light_flow(flow.mean()) if test.signals else 0.0
        light_flows.append(light_flow)
    in_light_traffic = _run_test(copy, digest, tests, light_flows, begin, STEADY_TIME)
    return [
        RampCapacity(test.ramp, flow, delay, _storage(scenario.network, test), test.signals, test.bypass_classes)
        for test, flow, (_, delay) in zip(tests, flows, in_light_traffic, strict=True)
    ]


def _light_flow(capacity: float) -> float:
    return 1 / (LIGHT_HEADWAY * math.ceil(1 / (LIGHT_LOAD * capacity * LIGHT_HEADWAY)))


def _ramps_with_obstacles(scenario: Scenario, vehicles: Vehicles) -> Iterator[_TestedRamp]:
    network = scenario.network
    features = scenario.types.features
    events = b""
    if features & CHANGING:
        events = b"".join(path.read_bytes() for path in scenario.config.files("additional-files"))
    for ramp in scenario.layout.ramps:
        streams: Counter[tuple[str, Route]] = Counter()
        is_on_ramp = ramp.kind is RampKind.ON
        lanes = [lane for edge in ramp.road if is_on_ramp and ordinary_lanes(edge) for lane in bypass_lanes(edge)]
        bypass = allowed_on_any(lanes)
        for journey, times in vehicles.departures.items():
            if ramp.edge in journey.route and vehicles.classes.get(journey.vehicle_type) not in bypass:
                streams[journey.vehicle_type, _test_route(network, ramp, journey.route)] += len(times)
        links = [link for _, route in streams for link in links_on(network, route)]
        signals = frozenset(link.signal for link in links if link.signal)
        edges = {edge for _, route in streams for edge in route} - {ramp.mainline_edge}
        has_events = any(f"{edge}{end}".encode() in events for edge in edges for end in ('"', "_"))
        is_slow = any(max(lane.speed for lane in network.edges[edge].lanes) < SLOW for edge in edges)
        must_yield = not is_on_ramp and any(link.yields for link in links)
        if signals or has_events or is_slow or must_yield:
            changes = has_events or bool(signals and Feature.SIGNAL_SWITCHES in features)
            yield _TestedRamp(ramp, streams.most_common(MOST_STREAMS), signals, bypass, changes)


def _test_route(network: Network, ramp: Ramp, route: Route) -> Route:
    """The part of a route that is tested: an on-ramp, or an off-ramp and what follows until past a signal."""
    at = route.index(ramp.edge)
    if ramp.kind is RampKind.ON:
        return (*(edge.id for edge in ramp.road if edge.id in route[: at + 1]), ramp.mainline_edge)
    part = [ramp.edge]
    length = 0.0
    for edge in (edge for edge in route[at + 1 :] if edge in network.edges):
        length += network.edges[part[-1]].length
        if length > REACH or any(signals_on(network, part)):
            break
        part.append(edge)
    return tuple(part)


def _storage(network: Network, tested: _TestedRamp) -> float:
    (_, route), _ = tested.streams[0]
    ends = (k for k in range(1, len(route)) if any(signals_on(network, route[k - 1 : k + 1])))
    edges = (network.edges[edge] for edge in route[: next(ends, 1)])
    return sum(edge.length * max(1, len(ordinary_lanes(edge))) for edge in edges) / QUEUE_SPACING


def _flows(arrivals: list[float], duration: float, changes: bool) -> Array:
    if not changes:
        return np.array([max(LEAST_FLOW, sum(time >= WARM_UP for time in arrivals) / (duration - WARM_UP))])
    flows = np.histogram(arrivals, np.arange(0, duration + 1, INTERVAL))[0] / INTERVAL
    flows[0] = flows[1]  # The ramp was still filling.
    return np.maximum(flows, LEAST_FLOW)


def _run_test(
    copy: Config, digest: str, tested: list[_TestedRamp], rates: list[float], begin: float, duration: float
) -> list[tuple[list[float], float]]:
    """Send these flows along the ramps. Returns each ramp's arrival times since `begin`, and its mean time loss."""
    routes = xml_bytes(_test_demand(copy, tested, rates, begin))
    trips = {}
    if any(rates):
        trips = cached(lambda: _test_trips(copy, routes, begin, duration), "ramps", digest, routes, begin, duration)
    by_ramp = (trips.get(f"ramp-test-{k}", []) for k in range(len(tested)))
    return [([time for time, _ in trips], sum(loss for _, loss in trips) / max(1, len(trips))) for trips in by_ramp]


def _test_trips(copy: Config, routes: bytes, begin: float, duration: float) -> dict[str, list[tuple[float, float]]]:
    """By flow, the arrival time since `begin` and the time loss of each vehicle."""
    folder = copy.path.parent
    trips = defaultdict(list)
    (folder / ROUTES).write_bytes(routes)
    options = {"route-files": ROUTES, "begin": str(begin), "end": str(begin + duration), "tripinfo-output": TRIPS}
    options |= {"scale": "1", "time-to-teleport": "-1", "ignore-route-errors": "true", "no-warnings": "true"}
    for_a_pass(copy).without_options("load-state").run(options)
    for trip in read_xml(folder / TRIPS).iter("tripinfo"):
        flow = trip.attrib["id"].partition(".")[0]
        trips[flow].append((float(trip.attrib["arrival"]) - begin, float(trip.attrib["timeLoss"])))
    return trips


def _test_demand(copy: Config, tested: list[_TestedRamp], rates: list[float], begin: float) -> ET.Element:
    """The route files' vehicle types, and one flow for each ramp. It draws its types and routes by their shares."""
    root = ET.Element("routes")
    loaded = read_demand(copy.without(lambda option: option == "route-files")).files
    for path in (path for path in read_demand(copy).files if path not in loaded):
        root.extend(node for node in read_xml(path).iter("vType") if "id" in node.attrib)
    for k, (tested_ramp, rate) in enumerate(zip(tested, rates, strict=True)):
        name = f"ramp-test-{k}"
        kinds = Counter[str]()
        routes = Counter[Route]()
        for (kind, route), count in tested_ramp.streams:
            kinds[shared_type(kind)] += count
            routes[route] += count
        weights = " ".join(map(str, kinds.values()))
        element(root, "vTypeDistribution", {"id": name, "vTypes": " ".join(kinds), "probabilities": weights})
        mix = element(root, "routeDistribution", {"id": name})
        for n, (route, count) in enumerate(routes.items()):
            element(mix, "route", {"id": f"{name}-{n}", "edges": " ".join(route), "probability": count})
        if rate:
            arrival_position = PAST_SIGNAL if tested_ramp.signals else "max"
            ends = {
                "departLane": "best",
                "departSpeed": "max",
                "arrivalPos": arrival_position,
            }
            timing = {"begin": begin, "end": begin + 1e6, "period": round(1 / rate, 2)}
            element(root, "flow", {"id": name, "type": name, "route": name, **timing, **ends})
    return root
