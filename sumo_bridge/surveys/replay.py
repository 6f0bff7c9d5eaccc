"""Running a surveyed corridor in the CTM, and sampling the result at the detector stations."""

from array import array
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Array
from sumo_bridge.controls.combined import Controls, controls_for
from sumo_bridge.controls.flow_limits import cell_before
from sumo_bridge.controls.interface import Control
from sumo_bridge.corridor.model import MANAGED, Layout
from sumo_bridge.detectors.station_data import StationData, StationTraffic
from sumo_bridge.errors import InputError
from sumo_bridge.fitting.trials import CtmTrials, Series, binned
from sumo_bridge.macro.demand.inputs import SumoInputs
from sumo_bridge.macro.demand.loading import Loading, load_demand
from sumo_bridge.micro.road_changes import RoadChange
from sumo_bridge.results.columns import ratio
from sumo_bridge.scenario.build import DEPARTURE, even_flows
from sumo_bridge.scenario.build_road import ramp_edge
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.scenario.spec import read_spec
from sumo_bridge.scenario.streams import CorridorDemand, read_corridor_demand
from sumo_bridge.settings import FlowLimit, Settings, load_settings
from sumo_bridge.sumo_files.vehicles import Journey, Route, Vehicles
from sumo_bridge.surveys.road import ImputedFlows, RampPlaces

FEWEST = 0.02  # Eligible and ineligible cars each make up at least this share of the loaded demand.
SHARE_INTERVAL = 900.0  # s


def station_cells(layout: Layout, measured: StationData) -> Array:
    corridor = layout.corridors[0]
    if measured.positions[-1] >= corridor.length:
        raise InputError(
            f"The last station lies at {measured.positions[-1]:,.0f} m, and the corridor ends at "
            f"{corridor.length:,.0f} m. Give its sections their length again."
        )
    return np.searchsorted(corridor.bounds, measured.positions, "right") - 1


def at_stations(runs: list[Series], layout: Layout, measured: StationData) -> StationTraffic:
    """The mean of the runs in each station's cell, in the measured intervals."""
    times, cells = measured.times, station_cells(layout, measured)
    station_runs = [
        run._replace(traffic=type(run.traffic)(*(values[:, cells] for values in run.traffic))) for run in runs
    ]
    traffic = binned(station_runs, times[0], measured.width, len(times))
    return StationTraffic(traffic.flow, traffic.density * np.array([layout.cells[k].lanes for k in cells]))


def in_longer_intervals(values: Array, width: float, wanted: float) -> Array:
    """Average [interval, ...] over about `wanted` seconds. NaN propagates, and an incomplete last part is dropped."""
    count = min(len(values), max(1, round(wanted / width)))
    return values[: len(values) // count * count].reshape(-1, count, *values.shape[1:]).mean(axis=1)


def managed_shares(flow: Array, width: float) -> Array:
    """The managed lane's share of the flow, as [quarter of an hour, station]."""
    means = in_longer_intervals(flow, width, SHARE_INTERVAL)
    return ratio(means[..., MANAGED], means.sum(axis=-1))


class FittedChoice(NamedTuple):
    model: Model
    eligible_share: float


class DetectorReplay(NamedTuple):
    """One day of the corridor in the CTM, ready to run with different settings, choice models and eligible shares.

    The demand is loaded once, at `loaded_share`, and is rescaled for any other eligible share.
    """

    layout: Layout
    loading: Loading
    measured: StationData
    loaded_share: float

    @classmethod
    def of(
        cls, scenario: Scenario, demand: CorridorDemand, measured: StationData, eligible_share: float
    ) -> "DetectorReplay":
        share = min(max(eligible_share, FEWEST), 1 - FEWEST)
        vehicles = _vehicles(scenario, demand, share)
        loading = load_demand(scenario, SumoInputs((0,), [vehicles], [RoadChange(vehicles.begin, {})]))
        return cls(scenario.layout, replace(loading, end=measured.times[-1] + measured.width), measured, share)

    def series(self, settings: Settings, fitted: FittedChoice, feedback: Control | None = None) -> Series:
        """`feedback` acts beside the controls of the settings, which must then have no flow limits."""
        controls = feedback and Controls([controls_for(self.layout, settings), feedback])
        loading, share, loaded = self.loading, fitted.eligible_share, self.loaded_share
        is_eligible = np.array([own.is_eligible for own in loading.outside])[loading.occupancy[loading.source_cell]]
        factor = np.where(is_eligible, share / loaded, (1 - share) / (1 - loaded))
        scaled = replace(loading, arrivals=loading.arrivals * factor, spreading=loading.spreading * factor)
        return CtmTrials(self.layout, [scaled], fitted.model).run(settings, controls).series[0]

    def run(self, settings: Settings, fitted: FittedChoice, feedback: Control | None = None) -> StationTraffic:
        return at_stations([self.series(settings, fitted, feedback)], self.layout, self.measured)


class ReplayedDay(NamedTuple):
    replay: DetectorReplay
    settings: Settings  # With the day's flow limits.
    observed: StationTraffic

    def run(self, fitted: FittedChoice) -> StationTraffic:
        return self.replay.run(self.settings, fitted)

    def with_only_limits(self, limits: list[FlowLimit]) -> "ReplayedDay":
        return self._replace(settings=load_settings(self.settings, {"flow_limits": []}, {"flow_limits": limits}))

    def total_limits(self, fitted: FittedChoice) -> list[FlowLimit]:
        """The flow limits, for all lanes together. They do not reveal the managed lane's share to a model.

        Each is a GP limit, plus the managed lane's flow under `fitted`.
        """
        times, durations, traffic = self.replay.series(self.settings, fitted)
        ends, passed = times + durations, np.cumsum(traffic.flow[:, :, MANAGED] * durations[:, None], axis=0)
        limits = [limit for limit in self.settings.corridor.flow_limits if limit.group == "all"]
        for limit in (limit for limit in self.settings.corridor.flow_limits if limit.group == "gp"):
            by_bound = np.interp(limit.time_s, ends, passed[:, cell_before(self.replay.layout, limit)])
            flows = (limit.flow_veh_h + 3600 * np.diff(by_bound) / np.diff(limit.time_s)).round().tolist()
            limits.append(limit.model_copy(update={"group": "all", "flow_veh_h": flows}))
        return limits


def demand_of(scenario: Scenario, day: str | None = None) -> CorridorDemand:
    """The demand of the scenario's corridor file, on its own day or on another."""
    assert scenario.source is not None
    return read_corridor_demand(scenario.source, read_spec(scenario.source, day))


def with_flows(demand: CorridorDemand, ramps: RampPlaces, flows: ImputedFlows) -> CorridorDemand:
    """The demand as it would be if its counts file held these flows."""
    begins = flows.times.tolist()
    ends = [*begins[1:], 2 * begins[-1] - begins[-2]]
    new = {name: list(zip(begins, ends, own.tolist(), strict=True)) for name, own in ramps.hourly_flows(flows).items()}
    inflows = {name: new.get(name, own) for name, own in demand.inflows.items()}
    return replace(demand, inflows=inflows, counts=replace(demand.counts, flows=demand.counts.flows | new))


def _vehicles(scenario: Scenario, demand: CorridorDemand, eligible_share: float) -> Vehicles:
    """The vehicles of a corridor file's demand, evenly spaced in time.

    This package generated the demand, so it can list the vehicles without the slow call to SUMO.
    """
    edges = scenario.network.edges
    mainline, vehicles = scenario.layout.corridors[0].mainline, Vehicles(demand.begin, scenario.types.classes)

    @cache
    def route(on: str | None, off: str | None) -> Route:
        first = mainline.index(next(iter(edges[on].outgoing))) if on else 0
        last = mainline.index(next(iter(edges[off].incoming))) if off else len(mainline)
        return tuple(filter(None, (on, *mainline[first : last + 1], off)))

    ids = {ramp.name: ramp_edge(demand.spec, ramp) for ramp in demand.spec.ramps}
    for stream, flow in even_flows(demand.streams(eligible_share)):
        route_edges = route(*(ids[ramp.name] if ramp else None for ramp in (stream.origin, stream.destination)))
        times = vehicles.departures.setdefault(Journey(stream.driver, route_edges, DEPARTURE["departLane"]), array("d"))
        times.extend(np.arange(flow["begin"], flow["end"], flow["period"]).tolist())
    return vehicles
