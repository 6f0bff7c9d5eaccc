"""Notes on the features of a scenario that the CTM does not model.

Speed limits inside junctions have no note. They enter the CTM only through a calibration.
"""

import math
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise

from sumo_bridge.common.errors import some
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.ctm.demand.inputs import SumoInputs
from sumo_bridge.ctm.demand.ramp_capacities import links_on, signals_on
from sumo_bridge.readers.sumo_files.demand import Feature, number_in
from sumo_bridge.readers.sumo_files.messages import notes_on
from sumo_bridge.readers.sumo_files.network import ORDINARY, permitted
from sumo_bridge.readers.sumo_files.vehicles import Journey, Route, Vehicles
from sumo_bridge.road.corridor.meters import ordinary_lanes
from sumo_bridge.road.corridor.model import GP, MANAGED
from sumo_bridge.simulation.live_sumo.road_changes import RoadChange
from sumo_bridge.simulation.scenario.scenario import Scenario

# Prefixes of the SUMO options that need no note: they shape the demand or the road, or do not affect traffic.
FOLLOWED = (
    *("begin", "end", "scale", "seed", "load-state", "random-depart-offset", "default.departlane", "weight"),
    *("net-file", "route-", "routing", "additional-files", "ignore-route-errors", "no-"),
)
ONLY_ROUTES = "Such an option has an effect only if it changes which vehicles SUMO loads, or their routes."
MOST_ROUTES = 200  # The routes for which a detour is looked for.
OTHER_SPEED = 0.1  # A vehicle type gets a note if its desired speed differs from the limit by more than this share.
EDGE_ENDS = {"departPos": "base", "arrivalPos": "max"}
KEEPING_OUT = ("max-depart-delay", "max-num-vehicles")
FEATURE_NOTES = {
    Feature.VAPORIZERS: (
        "Vaporizers remove the vehicles that pass at certain times. The cell transmission model has what they did in "
        "plain SUMO, without a policy or a lane choice model."
    ),
    Feature.CALIBRATED_DEMAND: (
        "Calibrators add, remove or retype vehicles by the traffic that they see. The cell transmission model has what "
        "they did in plain SUMO, without a policy or a lane choice model."
    ),
    Feature.RANDOM_DESTINATIONS: (
        "Rerouters draw routes as vehicles pass. The cell transmission model has the same route shares as a SUMO run, "
        "but a single vehicle may take another route."
    ),
}


def unmodelled_notes(scenario: Scenario, inputs: SumoInputs) -> Iterator[Note]:
    vehicles = inputs.vehicles[0]
    cases = chain(
        _option_notes(scenario),
        _demand_notes(scenario),
        _signal_notes(scenario, inputs),
        _yield_notes(scenario, vehicles),
        _journey_notes(scenario, vehicles),
        _route_notes(scenario, inputs),
    )
    for case, text in cases:
        yield Note(Topic.CELL_MODEL, text, case)
    yield from notes_on(vehicles.warnings)


def _option_notes(scenario: Scenario) -> Iterator[tuple[str, str]]:
    config = scenario.config
    ignored = {option for option in config.given if not option.startswith(FOLLOWED)}
    ignored |= {option for option in KEEPING_OUT if config.number(option, -1) >= 0}
    if ignored:
        yield "options", f"The cell transmission model ignores SUMO's --{', --'.join(sorted(ignored))}. {ONLY_ROUTES}"


def _demand_notes(scenario: Scenario) -> Iterator[tuple[str, str]]:
    features = scenario.types.features
    for feature, text in FEATURE_NOTES.items():
        if feature in features:
            yield feature.name.lower(), text
    if {Feature.ROUTE_DRAWS, Feature.RANDOM_DEPARTURES} <= features:
        text = "Flows draw routes while departures are random, so a run's vehicles may have other routes than these."
        yield "draws", text
    if scenario.settings.measures.emissions:
        yield "emissions", "The cell transmission model has no emissions. SUMO's emission model needs a run in SUMO."
    if types := [name for name in sorted(scenario.types.used_types) if _has_own_speed(scenario, name)]:
        text = (
            "The cell transmission model has one speed for each lane group. It ignores the lower or higher "
            f"speeds of these types: {', '.join(types)}."
        )
        yield "speeds", text


def _journey_notes(scenario: Scenario, vehicles: Vehicles) -> Iterator[tuple[str, str]]:
    layout = scenario.layout
    modelled = layout.edges | {edge.id for ramp in layout.ramps for edge in ramp.road}
    stopping = 0
    placed = 0
    for journey, times in vehicles.departures.items():
        if any(not edge or edge in modelled for edge, _ in journey.stops):
            stopping += len(times)
        if _ends_left_to_sumo(journey):
            placed += len(times)
    if stopping:
        text = (
            f"{stopping:,} vehicles make stops. The cell transmission model adds dwell time and braking, but no "
            "blocked lanes, waypoint speeds or jumps."
        )
        yield "stops", text
    if placed:
        text = (
            f"SUMO chooses where on an edge {placed:,} vehicles depart or arrive. In the cell transmission model they "
            "drive all of it, so their trips take longer."
        )
        yield "ends", text
    if count := len(vehicles.shut_out):
        yield "shut_out", f"SUMO could not insert {count:,} vehicles by the end. They count with their wait alone."


def _route_notes(scenario: Scenario, inputs: SumoInputs) -> Iterator[tuple[str, str]]:
    settings = scenario.settings
    loses_right = any(
        policy.min_occupancy or (policy.rule == "toll" and settings.toll.carpool_price_share)
        for policy in settings.policy.all_policies
    )
    if loses_right and any(ramp.group is MANAGED for ramp in scenario.layout.ramps):
        text = (
            "In the cell transmission model, carpools without a right use direct on-ramps free, and may miss off-ramps."
        )
        yield "direct", text
    if _opens_to_all(scenario, inputs.timeline):
        text = "A rerouter lets ordinary cars into the managed lane. In the cell transmission model they stay out."
        yield "opening", text
    reroutes = any(scenario.config.number(f"device.rerouting.{name}", 0) > 0 for name in ("probability", "period"))
    is_routed_late = Feature.ROUTED_ON_DEPARTURE in scenario.types.features
    if reroutes or (is_routed_late and _has_detours(scenario, inputs.vehicles[0])):
        text = (
            "In the cell transmission model, vehicles keep the routes that they would choose on a road without "
            "queues. SUMO sends some around a queue, if they reroute or if their trips have no fixed route."
        )
        yield "rerouting", text


def _has_own_speed(scenario: Scenario, vehicle_type: str) -> bool:
    given = scenario.types.own_speeds.get(vehicle_type, {})
    limit = scenario.layout.usual_limits[GP]
    of_vehicles = (factor for kind, factor in scenario.types.own_factors if kind == vehicle_type)
    desired, top = (number_in(given, key) or math.inf for key in ("desiredMaxSpeed", "maxSpeed"))
    factors = map(_mean_factor, (given.get("speedFactor", "1"), *of_vehicles))
    speeds = (min(min(limit, desired) * factor, top) for factor in factors)
    return any(abs(speed / limit - 1) > OTHER_SPEED for speed in speeds)


def _mean_factor(text: str) -> float:
    """The mean of a speedFactor: a plain number, or the first argument of norm(...)."""
    number = re.search(r"[\d.]+", text)
    return float(number[0]) if number else 1.0


def _ends_left_to_sumo(journey: Journey) -> bool:
    """Whether departPos or arrivalPos is a keyword, such as "random", that lets SUMO choose the position."""
    ends = dict(journey.ends)
    return any(ends.get(key, usual) != usual and number_in(ends, key) is None for key, usual in EDGE_ENDS.items())


def _signal_notes(scenario: Scenario, inputs: SumoInputs) -> Iterator[tuple[str, str]]:
    network = scenario.network
    routes = {journey.route for journey in inputs.vehicles[0].departures}
    on_ramps = {signal for ramp in inputs.ramps for signal in ramp.signals}
    on_mainlines = {
        signal for corridor in scenario.layout.corridors for signal in signals_on(network, corridor.mainline)
    }
    on_routes = {signal for route in routes for signal in signals_on(network, route)}
    if others := on_routes - (on_ramps - on_mainlines):
        text = (
            "The cell transmission model has no traffic lights, except on ramps. The vehicles' routes pass these: "
            f"{some(sorted(others))}. Their queues and delays are missing."
        )
        yield "signals", text
    types = network.signal_types | scenario.types.signal_types
    if responsive := sorted(signal for signal in on_ramps if types.get(signal, "static") != "static"):
        text = (
            f"These ramp signals are not fixed-time: {some(responsive)}. The cell transmission model has the capacity "
            "that they give a full ramp without any other traffic, which may be too high."
        )
        yield "actuated", text


def _yield_notes(scenario: Scenario, vehicles: Vehicles) -> Iterator[tuple[str, str]]:
    """A calibration has the capacity of a merge at which the ramp gives way."""
    on_corridors = scenario.layout.edges
    turns = {turn for journey in vehicles.departures for turn in pairwise(journey.route)}
    yielding = {
        edge
        for edge, following in turns
        if (following not in on_corridors or (edge not in on_corridors and not scenario.settings.fit))
        and any(link.yields for link in links_on(scenario.network, (edge, following)))
    }
    if yielding:
        text = (
            f"Vehicles must give way or stop at the end of these edges: {some(sorted(yielding))}. In the cell "
            "transmission model they never wait for a gap there."
        )
        yield "yields", text


def _has_detours(scenario: Scenario, vehicles: Vehicles) -> bool:
    """Whether cars could leave one of the most used routes, and join it again after a part of a corridor."""
    by_use = sorted(vehicles.departures, key=lambda journey: -len(vehicles.departures[journey]))
    routes = islice(dict.fromkeys(journey.route for journey in by_use), MOST_ROUTES)
    return any(_has_detour(scenario, route) for route in routes)


def _has_detour(scenario: Scenario, route: Route) -> bool:
    edges = scenario.network.edges
    on_corridors = scenario.layout.edges
    seen = {*route, *on_corridors}
    for k, start in enumerate(route):
        unvisited = [start] if start in edges else []
        skipped = next((n for n in range(k + 1, len(route)) if route[n] in on_corridors), len(route))
        beyond = set(route[skipped + 1 :])
        while unvisited and beyond:
            edge = edges[unvisited.pop()]
            onward = {to for to in edge.outgoing if ordinary_lanes(edges[to])}
            if edge.id != start and onward & beyond:
                return True
            unvisited += onward - seen
            seen |= onward
    return False


def _opens_to_all(scenario: Scenario, timeline: list[RoadChange]) -> bool:
    managed = set(scenario.layout.managed_lanes)
    allowed = (now.get("allow") for change in timeline for lane, now in change.lanes.items() if lane in managed)
    return any(ORDINARY in permitted(classes) for classes in allowed if classes)
