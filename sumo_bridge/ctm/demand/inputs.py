"""The CTM's inputs from SUMO: the vehicles, and the changes to the road. SUMO is asked once for each scenario and seed.

This module also refuses a run that would not fit in memory.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.settings import Settings
from sumo_bridge.ctm.demand.ramp_capacities import RampCapacity, ramp_capacities
from sumo_bridge.readers.sumo_files.cache import cached
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand
from sumo_bridge.readers.sumo_files.plain_demand import load_vehicles_quickly
from sumo_bridge.readers.sumo_files.vehicles import Vehicles
from sumo_bridge.road.corridor.model import Layout, RampKind
from sumo_bridge.simulation.live_sumo.road_changes import RoadChange, road_timeline
from sumo_bridge.simulation.scenario.bundle import Bundle, pack
from sumo_bridge.simulation.scenario.change.carpool_shift import shifted_vehicles, with_carpool_shift
from sumo_bridge.simulation.scenario.scenario import Scenario

MEAN_SEEDS = range(10)
MAX_VALUES = 125_000_000  # Values of 8 bytes. The log is copied as it grows, and the process must stay under 4 GB.
PER_CELL = 8  # Values that are logged in each period.
PER_INTERFACE = 48
PER_CELL_AND_STATE = 100  # The memory for one road state, as a number of values.
PER_EDGE_AND_STATE = 12
ARRIVAL_TABLES = 4  # Arrays of shape [period, source, commodity].


class SumoInputs(NamedTuple):
    seeds: tuple[int, ...]
    vehicles: list[Vehicles]  # For each seed.
    timeline: list[RoadChange]
    ramps: Sequence[RampCapacity] = ()

    @property
    def begin(self) -> float:
        return self.vehicles[0].begin

    @property
    def last_departure(self) -> float:
        return max(of_seed.last_departure for of_seed in self.vehicles)

    def by_seed(self) -> list["SumoInputs"]:
        return [
            self._replace(seeds=(seed,), vehicles=[of_seed])
            for seed, of_seed in zip(self.seeds, self.vehicles, strict=True)
        ]


def _demand_seeds(settings: Settings, seeds: Sequence[int]) -> Sequence[int]:
    """The given seeds, or MEAN_SEEDS if the settings ask for mean arrivals and only one seed is given."""
    return seeds if settings.macro.is_random or len(seeds) > 1 else MEAN_SEEDS


def load_sumo_inputs(scenario: Scenario, seeds: Sequence[int]) -> SumoInputs:
    seeds = _demand_seeds(scenario.settings, seeds)
    begin = scenario.config.begin
    end = scenario.config.end
    latest = scenario.types.latest
    last_departure = latest if end < 0 else min(end, latest)
    check_size(scenario, last_departure - begin)
    bundle = pack(scenario)
    with bundle.unpacked() as copy:
        digest = bundle.digest
        vehicles = [_vehicles(scenario, seed) for seed in seeds]
        times = vehicles[0].begin, max(of_seed.last_departure for of_seed in vehicles)
        corridor = scenario.settings.corridor.model_dump_json()
        timeline = cached(lambda: road_timeline(scenario, copy, *times), "timeline", digest, corridor, *times)
        return SumoInputs(tuple(seeds), vehicles, timeline, ramp_capacities(scenario, copy, digest, vehicles[0]))


def _vehicles(scenario: Scenario, seed: int) -> Vehicles:
    vehicles = _as_in_files(scenario, seed)
    if not scenario.settings.demand.carpool_shift:
        return vehicles
    if shifted := shifted_vehicles(scenario, vehicles, seed):
        return shifted
    with with_carpool_shift(scenario, seed) as rewritten:
        return _as_in_files(rewritten, seed)


def _as_in_files(scenario: Scenario, seed: int) -> Vehicles:
    bundle = pack(scenario)
    return cached(lambda: _ask_vehicles(bundle, scenario.types, seed), "vehicles", bundle.digest, seed)


def _ask_vehicles(bundle: Bundle, demand: DeclaredDemand, seed: int) -> Vehicles:
    with bundle.unpacked() as copy:
        return load_vehicles_quickly(copy, demand, seed, bundle.digest)


def most_periods(layout: Layout, entries: int) -> int:
    """The largest number of periods that fits in memory. `entries` is sources x commodities."""
    per_period = PER_CELL * len(layout.cells) + PER_INTERFACE * len(layout.interfaces) + ARRIVAL_TABLES * entries
    return MAX_VALUES // per_period


def check_size(scenario: Scenario, duration: float, entries: int | None = None) -> None:
    """Refuse a run that would not fit in memory.

    Without `entries`, it assumes two sources for each on-ramp and two commodities for each off-ramp.
    """
    layout = scenario.layout
    period = scenario.settings.control.period_s
    if entries is None:
        kinds = [ramp.kind for ramp in layout.ramps]
        entries = 4 * (1 + kinds.count(RampKind.ON)) * (1 + kinds.count(RampKind.OFF))
    most = most_periods(layout, entries)
    if duration / period > most:
        needed = math.ceil(1.1 * duration / most / 30) * 30
        if needed <= 900:
            longer = f"Raise the setting period_s to {needed}, or cell_length_m"
        else:
            longer = "Raise cell_length_m"
        raise InputError(
            f"{scenario.name}: {len(layout.cells):,} cells for {duration / period:,.0f} periods would not fit in 4 GB. "
            f"{longer}; or simulate a shorter time, with --end in `sumo_args`."
        )


def check_changes(scenario: Scenario, count: int) -> None:
    """Refuse more road changes than fit in memory. Each road state keeps its own cells and edges."""
    per_state = PER_CELL_AND_STATE * len(scenario.layout.cells) + PER_EDGE_AND_STATE * len(scenario.network.edges)
    if count * per_state > MAX_VALUES:
        raise InputError(
            f"{scenario.name}: the road changes in {count:,} periods, which would not fit in 4 GB. Raise the setting "
            "period_s, or simulate a shorter time, with --end in `sumo_args`."
        )
