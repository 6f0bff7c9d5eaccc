"""Running a day of a surveyed corridor in the CTM, in memory, and observing it at the detector stations."""

import math
from array import array
from dataclasses import replace
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.settings import MeasureSettings, Settings
from sumo_bridge.ctm.demand.inputs import SumoInputs
from sumo_bridge.ctm.demand.loading import Loading, load_demand
from sumo_bridge.ctm.simulate import simulate
from sumo_bridge.fitting.estimation import side_by_side
from sumo_bridge.fitting.runs import Series, observe
from sumo_bridge.fitting.to_detectors.demand import Demand
from sumo_bridge.lane_choice.models import Model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.vehicles import Journey, Route, Vehicles
from sumo_bridge.results.observations import Observations
from sumo_bridge.road.corridor.model import Layout, RampKind
from sumo_bridge.simulation.live_sumo.road_changes import RoadChange
from sumo_bridge.simulation.scenario.build import DEPARTURE
from sumo_bridge.simulation.scenario.build_road import ramp_edge
from sumo_bridge.simulation.scenario.counts import MAINLINE
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.simulation.scenario.spec import read_spec
from sumo_bridge.simulation.scenario.streams import CorridorDemand

LONGEST_RAMP_TIME = 60.0  # s from a departure to the mainline.
SAMPLE = 1000  # Vehicles of each trip that are loaded, to learn which commodities they become.


class Choice(NamedTuple):
    model: Model
    eligible_share: float


class Day(NamedTuple):
    demand: Demand
    settings: Settings  # With the day's capacities and flow limits.
    observed: Observations


class ReplayedDay(NamedTuple):
    traffic: Observations
    waiting: Array  # [interval, station]: the vehicles that wait to enter the road after it, or at the road's start.


def station_cells(layout: Layout, measured: Observations) -> Array:
    corridor = layout.corridors[0]
    positions = measured.places.positions
    if positions[-1] >= corridor.length:
        raise InputError(
            f"The last station lies at {positions[-1]:,.0f} m, and the corridor ends at {corridor.length:,.0f} m. "
            "Give its sections their length again."
        )
    return np.searchsorted(corridor.bounds, positions, "right") - 1


def at_stations(runs: list[Series], layout: Layout, measured: Observations) -> Observations:
    """The mean of the runs in each station's cell, in the measured intervals."""
    cells = station_cells(layout, measured)
    return observe(runs, layout, measured.times, measured.width, cells, measured.places).mean()


class Replay:
    """The CTM of a corridor file, ready to run with any demand, capacities, choice model and eligible share.

    The vehicles of each trip are loaded once. A run then only scales them, which takes far less time than its kernel.
    """

    def __init__(self, scenario: Scenario) -> None:
        source = scenario.source
        settings = scenario.settings
        assert source
        self.layout = scenario.layout
        self.spec = read_spec(source)
        self._source = source
        self._scenario = scenario.with_settings(settings.model_copy(update={"measures": MeasureSettings()}))
        self._period = settings.control.period_s
        self._has_violators = settings.policy.violators > 0
        self._ramps = sorted(self.spec.ramps, key=lambda ramp: ramp.at_m)
        kinds = [RampKind.ON, *(ramp.kind for ramp in self._ramps), RampKind.OFF]
        self._trips = [
            (origin, destination)
            for origin, destination in combinations(range(len(kinds)), 2)
            if (kinds[origin], kinds[destination]) == (RampKind.ON, RampKind.OFF)
        ]
        self._loaded = cache(self._load)

    def run(self, day: Day, choice: Choice) -> ReplayedDay:
        observed = day.observed
        bounds = np.append(observed.times, observed.times[-1] + observed.width)
        loading = self._loading(day.demand, choice.eligible_share, bounds[-1])
        run = simulate(self.layout, loading, day.settings, choice.model.fresh())
        series = Series.of(run)
        by_source = series.means(run.log.ramp_queues / run.durations[:, None], bounds)
        stations = (np.searchsorted(station_cells(self.layout, observed), loading.source_cell) - 1).clip(0)
        source_at_station = np.eye(len(observed.places.names))[stations]
        waiting = by_source @ source_at_station
        return ReplayedDay(at_stations([series], self.layout, observed), waiting)

    def run_days(self, days: list[Day], choice: Choice) -> list[ReplayedDay]:
        return side_by_side(lambda day: self.run(day, choice), days)

    def stored_demand(self, counts: str | None = None) -> Demand:
        """The demand of the corridor file, or that of another counts file."""
        spec = self.spec.with_counts(counts) if counts else self.spec
        given = CorridorDemand(self._source, spec)
        bounds = np.unique([time for profile in given.inflows.values() for period in profile for time in period[:2]])
        entering = []
        leaving = []
        for time in bounds[:-1].tolist():
            shares = given.exit_shares(time, eligible=None)
            flows = (given.inflow(ramp.name, time) if ramp.kind is RampKind.ON else 0 for ramp in self._ramps)
            entering.append([given.inflow(MAINLINE, time), *flows])
            leaving.append([0, *(shares.get(ramp.name, 0) for ramp in self._ramps)])
        return Demand(bounds, np.array(entering) / 3600, np.array(leaving))

    def _loading(self, demand: Demand, eligible_share: float, end: float) -> Loading:
        begin = demand.bounds[0]
        eligible_share *= 1 - self.spec.demand.truck_share
        # Only the share of violators among the other cars depends on how many are eligible.
        eligible_count = round(SAMPLE * eligible_share) if self._has_violators else SAMPLE // 2
        loaded = self._loaded(begin, end, eligible_count)

        origins, destinations = np.array(self._trips).T
        # A trip's flow is what enters at its origin, stays on the road, and leaves at its destination.
        leaving = np.column_stack([demand.leaving, np.ones(len(demand.leaving))])  # All leave at the road's end.
        staying = demand.staying
        reaching = staying[:, destinations - 1] / staying[:, origins].clip(1e-9)
        flows = demand.entering[:, origins] * reaching * leaving[:, destinations]
        vehicles = self._period * np.kron(flows, [1 - eligible_share, eligible_share])  # [period, trip and type]
        middles = np.arange(begin + self._period / 2, demand.bounds[-1], self._period)
        periods = np.searchsorted(demand.bounds, middles) - 1
        arrivals, spreading = (
            np.tensordot(vehicles, by_trip, 1)[periods] for by_trip in (loaded.arrivals, loaded.spreading)
        )
        return replace(loaded, arrivals=arrivals, spreading=spreading, end=end)

    def _load(self, begin: float, end: float, eligible: int) -> Loading:
        """A loading whose arrivals have a row for one vehicle of each trip and type, and not for each period.

        Each trip and type departs in a time of its own, so that its arrivals can be told from the others.
        """
        counts = {"car": max(1, SAMPLE - eligible), "hov": max(1, eligible)}
        streams = list(product(self._trips, counts))
        periods = math.ceil(max(LONGEST_RAMP_TIME, (end - begin) / len(streams)) / self._period)
        vehicles = Vehicles(begin, self._scenario.types.classes)
        for k, (trip, driver) in enumerate(streams):
            journey = Journey(driver, self._route(*trip), DEPARTURE["departLane"])
            vehicles.departures[journey] = array("d", [begin + k * periods * self._period] * counts[driver])
        loading = load_demand(self._scenario, SumoInputs((0,), [vehicles], [RoadChange(begin, {})]))
        starts = periods * np.arange(len(streams))
        sizes = np.array([counts[driver] for _, driver in streams])[:, None, None]
        arrivals, spreading = (
            np.add.reduceat(by_time, starts) / sizes for by_time in (loading.arrivals, loading.spreading)
        )
        return replace(loading, arrivals=arrivals, spreading=spreading)

    def _route(self, origin: int, destination: int) -> Route:
        edges = self._scenario.network.edges
        mainline = self.layout.corridors[0].mainline
        ends = [None, *(ramp_edge(self.spec, ramp) for ramp in self._ramps), None]
        on = ends[origin]
        off = ends[destination]
        first = mainline.index(next(iter(edges[on].outgoing))) if on else 0
        last = mainline.index(next(iter(edges[off].incoming))) if off else len(mainline)
        return tuple(filter(None, (on, *mainline[first : last + 1], off)))
