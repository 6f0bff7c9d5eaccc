"""The CTM's inputs from SUMO: the vehicles, and the changes to the road. They are read once per scenario and seed.

This module also lists the features that the CTM ignores, and refuses a run that would not fit in memory.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sumo_bridge.corridor.model import GP, MANAGED, Layout, RampKind
from sumo_bridge.errors import InputError
from sumo_bridge.files import temporary_folder
from sumo_bridge.micro.road_changes import RoadChange, road_timeline
from sumo_bridge.micro.trips.outputs import notes_on
from sumo_bridge.notes import Note, Topic
from sumo_bridge.scenario.bundle import pack
from sumo_bridge.scenario.change.carpool_shift import with_carpool_shift
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.settings import Settings
from sumo_bridge.sumo_files.config import read_config
from sumo_bridge.sumo_files.demand import Feature, number_in
from sumo_bridge.sumo_files.network import permitted
from sumo_bridge.sumo_files.vehicles import Journey, Vehicles, load_vehicles

# Prefixes of the SUMO options that need no note: they shape the demand or the road, or do not affect traffic.
FOLLOWED = (
    *("begin", "end", "scale", "seed", "load-state", "random-depart-offset", "default.departlane", "weight"),
    *("net-file", "route-", "routing", "additional-files", "ignore-route-errors", "no-"),
)
MEAN_SEEDS = range(10)
STOPS_LACK = "blocked lanes, waypoint speeds or jumps"
OTHER_SPEED = 0.1  # A vehicle type gets a note if its desired speed differs from the limit by more than this share.
EDGE_ENDS = {"departPos": "base", "arrivalPos": "max"}
KEEPING_OUT = ("max-depart-delay", "max-num-vehicles")
FEATURE_NOTES = {
    Feature.VAPORIZERS: "Vaporizers remove no vehicles in the cell model.",
    Feature.CALIBRATED_DEMAND: "Calibrators add, remove or retype vehicles by the traffic that they see. The cell "
    "model has what they did on a road without queues, which may differ from a run's.",
    Feature.RANDOM_DESTINATIONS: "Rerouters draw routes as vehicles pass, so the cell model's vehicles have the same "
    "shares as a run's, but not each the same route.",
}
MAX_VALUES = 125_000_000  # Values of 8 bytes. The log is copied as it grows, and the process must stay under 4 GB.
PER_CELL, PER_INTERFACE = 8, 48  # Values that are logged in each period.
PER_CELL_AND_STATE, PER_EDGE_AND_STATE = 100, 12  # The memory for one road state, as a number of values.
ARRIVAL_TABLES = 4  # Arrays of shape [period, source, commodity].


class SumoInputs(NamedTuple):
    seeds: tuple[int, ...]
    vehicles: list[Vehicles]  # For each seed.
    timeline: list[RoadChange]

    @property
    def begin(self) -> float:
        return self.vehicles[0].begin

    @property
    def last_departure(self) -> float:
        return max(own.last_departure for own in self.vehicles)

    def by_seed(self) -> list["SumoInputs"]:
        return [SumoInputs((seed,), [own], self.timeline) for seed, own in zip(self.seeds, self.vehicles, strict=True)]


def _demand_seeds(settings: Settings, seeds: Sequence[int]) -> Sequence[int]:
    """The given seeds, or MEAN_SEEDS if the settings ask for mean arrivals and only one seed is given."""
    return seeds if settings.macro.is_random or len(seeds) > 1 else MEAN_SEEDS


def load_sumo_inputs(scenario: Scenario, seeds: Sequence[int]) -> SumoInputs:
    seeds = _demand_seeds(scenario.settings, seeds)
    begin, end = scenario.config.number("begin", 0), scenario.config.number("end", -1)
    check_size(scenario, (scenario.types.latest if end < 0 else min(end, scenario.types.latest)) - begin)
    with temporary_folder() as folder:
        copy = read_config(pack(scenario).unpack(folder))
        if scenario.settings.demand.carpool_shift:
            vehicles = [_shifted_vehicles(scenario, seed) for seed in seeds]
        else:
            vehicles = [load_vehicles(copy, scenario.types, seed) for seed in seeds]
        last_departure = max(own.last_departure for own in vehicles)
        return SumoInputs(tuple(seeds), vehicles, road_timeline(scenario, copy, vehicles[0].begin, last_departure))


def _shifted_vehicles(scenario: Scenario, seed: int) -> Vehicles:
    with with_carpool_shift(scenario, seed) as shifted, temporary_folder() as folder:
        return load_vehicles(read_config(pack(shifted).unpack(folder)), shifted.types, seed)


def unmodelled_notes(scenario: Scenario, inputs: SumoInputs) -> Iterator[Note]:
    """Notes on the features of the scenario that the CTM does not model."""
    for case, text in _unmodelled(scenario, inputs):
        yield Note(Topic.CELL_MODEL, text, case)
    yield from notes_on(inputs.vehicles[0].warnings)


def _unmodelled(scenario: Scenario, inputs: SumoInputs) -> Iterator[tuple[str, str]]:
    config, vehicles = scenario.config, inputs.vehicles[0]
    edges = {edge for corridor in scenario.layout.corridors for edge in corridor.spans}
    ignored = [option for option in config.given if not option.startswith(FOLLOWED)]
    ignored += [option for option in KEEPING_OUT if config.number(option, -1) >= 0]
    if ignored:
        yield "options", f"The cell model ignores SUMO's --{', --'.join(sorted(set(ignored)))}."
    yield from ((f.name.lower(), text) for f, text in FEATURE_NOTES.items() if f in scenario.types.features)
    if {Feature.ROUTE_DRAWS, Feature.RANDOM_DEPARTURES} <= scenario.types.features:
        yield "draws", "Flows draw routes while departures are random, so a run's vehicles have not each these routes."
    if scenario.settings.measures.emissions:
        yield "emissions", "The cell model has no emissions. SUMO's emission model needs a run in SUMO."
    if types := [name for name in sorted(scenario.types.used_types) if _has_own_speed(scenario, name)]:
        yield "speeds", f"The cell model has one speed for a lane group, and none of their own for: {', '.join(types)}."
    if signals := _signals(scenario, edges):
        yield "signals", f"The cell model has no traffic lights, and the corridor has these: {', '.join(signals)}."
    stops = (len(times) for own, times in vehicles.departures.items() if any(not e or e in edges for e, _ in own.stops))
    if stopping := sum(stops):
        yield (
            "stops",
            f"{stopping:,} vehicles make stops. The cell model adds dwell time and braking, but no {STOPS_LACK}.",
        )
    if placed := sum(len(times) for own, times in vehicles.departures.items() if _ends_left_to_sumo(own)):
        text = f"SUMO chooses where on an edge {placed:,} vehicles depart or arrive."
        yield "ends", f"{text} In the cell model they drive all of it, so their trips take longer."
    if vehicles.shut_out:
        count = len(vehicles.shut_out)
        yield "shut_out", f"SUMO could not insert {count:,} vehicles by the end. They count with their wait alone."
    settings, ramps = scenario.settings, (ramp for corridor in scenario.layout.corridors for ramp in corridor.ramps)
    loses_right = any(
        policy.min_occupancy or (policy.rule == "toll" and settings.toll.carpool_price_share)
        for policy in settings.policy.all_policies
    )
    if loses_right and any(ramp.group is MANAGED for ramp in ramps):
        yield "direct", "In the cell model, carpools without a right use direct on-ramps free, and may miss off-ramps."
    if _opens_to_all(scenario, inputs.timeline):
        yield "opening", "A rerouter lets ordinary cars into the managed lane. In the cell model they stay out."
    if any(config.number(f"device.rerouting.{name}", 0) > 0 for name in ("probability", "period")):
        yield (
            "rerouting",
            "In the cell model, vehicles keep the routes that they would choose on a road without queues.",
        )


def _has_own_speed(scenario: Scenario, vehicle_type: str) -> bool:
    given, limit = scenario.types.own_speeds.get(vehicle_type, {}), scenario.layout.usual_limits[GP]
    of_vehicles = (factor for kind, factor in scenario.types.own_factors if kind == vehicle_type)
    desired, top = (number_in(given, key) or math.inf for key in ("desiredMaxSpeed", "maxSpeed"))
    factors = map(_mean_factor, (given.get("speedFactor", "1"), *of_vehicles))
    return any(abs(min(min(limit, desired) * factor, top) / limit - 1) > OTHER_SPEED for factor in factors)


def _mean_factor(text: str) -> float:
    """The mean of a speedFactor: a plain number, or the first argument of norm(...)."""
    return float(found[0]) if (found := re.search(r"[\d.]+", text)) else 1.0


def _ends_left_to_sumo(journey: Journey) -> bool:
    """Whether departPos or arrivalPos is a keyword, such as "random", that lets SUMO choose the position."""
    ends = dict(journey.ends)
    return any(ends.get(key, usual) != usual and number_in(ends, key) is None for key, usual in EDGE_ENDS.items())


def _signals(scenario: Scenario, edges: set[str]) -> list[str]:
    links = (link for edge in edges for own in scenario.network.edges[edge].outgoing.values() for link in own)
    return sorted({link.signal for link in links if link.signal})


def _opens_to_all(scenario: Scenario, timeline: list[RoadChange]) -> bool:
    managed = {lane for corridor in scenario.layout.corridors for lane in corridor.managed_lanes}
    allowed = (now.get("allow") for change in timeline for lane, now in change.lanes.items() if lane in managed)
    return any("passenger" in permitted(classes) for classes in allowed if classes)


def most_periods(layout: Layout, entries: int) -> int:
    """The largest number of periods that fits in memory. `entries` is sources x commodities."""
    per_period = PER_CELL * len(layout.cells) + PER_INTERFACE * len(layout.interfaces) + ARRIVAL_TABLES * entries
    return MAX_VALUES // per_period


def check_size(scenario: Scenario, duration: float, entries: int | None = None) -> None:
    """Refuse a run that would not fit in memory.

    Without `entries`, it assumes two sources for each on-ramp and two commodities for each off-ramp.
    """
    layout, period = scenario.layout, scenario.settings.control.period_s
    if entries is None:
        kinds = [ramp.kind for corridor in layout.corridors for ramp in corridor.ramps]
        entries = 4 * (1 + kinds.count(RampKind.ON)) * (1 + kinds.count(RampKind.OFF))
    most = most_periods(layout, entries)
    if duration / period > most:
        needed = math.ceil(1.1 * duration / most / 30) * 30
        longer = f"Raise the setting period_s to {needed}, or cell_length_m" if needed <= 900 else "Raise cell_length_m"
        raise InputError(
            f"{scenario.name}: {len(layout.cells):,} cells for {duration / period:,.0f} periods would not fit in 4 GB. "
            f"{longer}; or simulate a shorter time, with --end in `sumo_args`."
        )


def check_changes(scenario: Scenario, count: int) -> None:
    """Refuse more road changes than fit in memory. Each road state keeps its own cells and edges."""
    if (
        count * (PER_CELL_AND_STATE * len(scenario.layout.cells) + PER_EDGE_AND_STATE * len(scenario.network.edges))
        > MAX_VALUES
    ):
        raise InputError(
            f"{scenario.name}: the road changes in {count:,} periods, which would not fit in 4 GB. Raise the setting "
            "period_s, or simulate a shorter time, with --end in `sumo_args`."
        )
