"""The adapter between the traffic controls and SUMO.

Prices are passed to the toll collection. A flow limit is enforced by feedback: the speed limit of the edge upstream is
lowered until the flow is within the limit. The modules `friction`, `headways` and `ramp_meters` apply the rest.
"""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import numpy as np

from sumo_bridge.bridge.bottlenecks import bottleneck_zones
from sumo_bridge.bridge.friction import ManagedLaneLimiter
from sumo_bridge.bridge.headways import Headways
from sumo_bridge.bridge.link.speeds import SpeedCommands
from sumo_bridge.bridge.link.top_speeds import uncounted_loss
from sumo_bridge.bridge.permits.toll_collection import TollCollection
from sumo_bridge.bridge.ramp_meters import RampMeters
from sumo_bridge.bridge.sense.positions import Snapshot
from sumo_bridge.bridge.sense.traffic_state import TrafficState
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.models import Model
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sumo_files.network import Network
from sumo_bridge.results.columns import Traffic
from sumo_bridge.road.corridor.model import GP, MANAGED, Group, Layout
from sumo_bridge.simulation.controls.combined import controls_for
from sumo_bridge.simulation.controls.interface import ALL, Actions, Measurements, Tables
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

SPACING = 8.0  # m per stopped vehicle. The headway grows by about SPACING * pace. This only scales the gain.
GAIN = 1 / 120  # The share of the headway error that is corrected per second.
COMPENSATION_TIME = 300.0  # s. A surplus or deficit of vehicles is compensated over this time.
MAX_DEFICIT = 60.0  # The largest deficit, in vehicles per lane, that is compensated later.
SLOWEST = 0.3  # m/s. The lowest speed limit.
LEAST_FLOW = 130 / 3600  # veh/s. About the flow per lane at that limit.
NEAR_END = 25.0  # m. An edge that begins this close to the flow limit counts as downstream of it.
WHY_EXCESS = "Feedback needs a few minutes to take hold, and cannot go below about 130 veh/h per lane."
NOTED_EXCESS = 0.1
SURGE = 3.0  # A flow of this many times the limit, after the feedback has acted, shows that it has not settled.
SWINGING = (
    "The flow at a flow limit swung widely in SUMO, so its delay is uncertain. The feedback slows a whole edge, and "
    "settles better if a short edge ends at the limit."
)


class SumoControlAdapter:
    """Gives the controls SUMO's measurements, and applies what they decide."""

    def __init__(
        self,
        connection: SumoConnection,
        speeds: SpeedCommands,
        network: Network,
        layout: Layout,
        settings: Settings,
        model: Model,
        seed: int,
    ) -> None:
        self._controls = controls_for(layout, settings)
        now = connection.time
        self._controls.start(now)
        prices, limits, metering, curves = self._actions(now)
        self.meters = RampMeters(connection, speeds, network, metering.meters) if metering else None
        self.managed_capacity = curves.capacity if curves else np.full(len(layout.cells), np.inf)
        self.lane_limiter = ManagedLaneLimiter(connection, speeds, curves) if curves else None
        zones = bottleneck_zones(layout, settings.macro)
        self.headways = Headways(connection, zones, self.lane_limiter) if zones or curves else None
        self.tolls = None
        self._flow_limiter = None
        if prices is not None:
            self.tolls = TollCollection(self._prices_at, layout, settings, model, seed, now)
        if limits is not None:
            self._flow_limiter = FlowLimiter(connection, layout, limits.cells)
        self._top_speeds = speeds.top_speeds
        self._last_period: Measurements
        # By vehicle. SUMO measures timeLoss against the speeds that we have lowered, so it leaves this delay out.
        self.uncounted_delays: dict[str, float] = defaultdict(float)

    def step(self, now: float) -> None:
        """Call it whenever SUMO has stepped. Ramp meters need every step."""
        if self.meters and (metering := self._actions(now).metering):
            self.meters.step(now, metering.rates[0])

    def slow_vehicles(self, state: TrafficState, snapshot: Snapshot, elapsed: float) -> None:
        """Call it at every sample. It also counts the delay that SUMO leaves out."""
        limiter = self.lane_limiter
        if self.headways:
            self.headways.act(state, snapshot)
        if limiter:
            normal_limits = self._flow_limiter.at_normal_limits() if self._flow_limiter else nullcontext()
            with normal_limits:
                limiter.act(state.tracker, snapshot)
        self.count_limit_delay(elapsed)
        self._add_delays(self._top_speeds.uncounted_losses(elapsed))

    def count_limit_delay(self, elapsed: float) -> None:
        """Count what the flow limits have cost since the last call. Call it before `apply` changes their speeds."""
        if self._flow_limiter:
            self._add_delays(self._flow_limiter.uncounted_losses(elapsed))

    def _add_delays(self, losses: Iterator[tuple[str, float]]) -> None:
        for name, loss in losses:
            self.uncounted_delays[name] += loss

    def observe(self, begin: float, duration: float, traffic: Traffic) -> Tables:
        """Record the period that has ended, and return its rows. It does not query SUMO, which may have closed."""
        takings = self.tolls.takings(duration) if self.tolls else None
        counts = self.meters.take_counts(duration) if self.meters else None
        period = Measurements(np.array([begin]), np.array([duration]), traffic, takings, counts)
        tables = self._controls.observe(period)
        self._last_period = period
        if self.tolls:
            self.tolls.start_period(period)
        if self.lane_limiter:
            self.lane_limiter.observe(period)
        return tables

    def apply(self) -> None:
        """Apply the controls' actions to SUMO, for the period after the observed one."""
        period = self._last_period
        if self._flow_limiter:
            limits = self._controls.actions(period.begins + period.durations / 2).flow_limits
            assert limits is not None
            self._flow_limiter.follow(period, limits.flows[0])

    def hand_back(self) -> None:
        """Undo the changes to SUMO, for a simulation that keeps running."""
        for actuator in (self._flow_limiter, self.lane_limiter, self.headways, self.meters):
            if actuator:
                actuator.hand_back()

    def totals(self) -> list[object]:
        return self._controls.totals()

    def notes(self) -> Iterator[Note]:
        yield from self._controls.notes()
        if self._flow_limiter:
            yield from self._flow_limiter.notes()
        if self.meters:
            yield from self.meters.notes()

    def _actions(self, time: float) -> Actions:
        return self._controls.actions(np.array([time]))

    def _prices_at(self, time: float) -> Array:
        prices = self._actions(time).prices
        assert prices is not None
        return prices[0]


@dataclass
class _SpeedFeedback:
    """The feedback controller of one flow limit. `pace` is 1 / speed limit, in s/m; 0 means no restriction."""

    lanes: float
    pace: float = 0.0
    excess: float = 0.0  # Vehicles that have passed in excess of the limit. Negative for a deficit.
    max_deficit: float = 0.0  # The largest deficit to compensate. It is 0 while the limit holds nobody back.
    passed: float = 0.0  # Vehicles, while a limit held, ...
    allowed: float = 0.0  # ... and those that it allowed.
    has_acted: bool = False
    has_surged: bool = False

    @property
    def is_exceeded(self) -> bool:
        return self.passed > (1 + NOTED_EXCESS) * self.allowed

    def follow(self, flow: float, limit: float, duration: float, free_pace: float) -> None:
        """Correct the pace after a period, by a part of the error in the headway. Flows are in veh/s."""
        if limit < np.inf:
            self.passed += flow * duration
            self.allowed += limit * duration
        if limit == np.inf or not self.lanes:
            self.pace = 0.0
            self.excess = 0.0
            self.max_deficit = 0.0
            return
        if self.pace:
            self.max_deficit = MAX_DEFICIT * self.lanes
            self.has_acted = True
        elif flow < limit:  # Capacity that nobody needed is lost.
            self.max_deficit = 0.0
        self.excess = max(-self.max_deficit, self.excess + (flow - limit) * duration)
        if limit < LEAST_FLOW * self.lanes:
            self.pace = 1 / SLOWEST
            return
        self.has_surged |= self.has_acted and flow > SURGE * limit
        wanted = max(limit / 2, limit - self.excess / COMPENSATION_TIME)
        # The change in headway that would give the wanted flow.
        headway_change = self.lanes * (flow - wanted) / wanted**2
        pace = max(self.pace, free_pace) + min(1.0, GAIN * duration) * headway_change / SPACING
        self.pace = min(pace, 1 / SLOWEST) if pace > free_pace else 0.0


class FlowLimiter:
    """Keeps the outflow of some cells within their flow limits, by lowering speed limits."""

    def __init__(self, connection: SumoConnection, layout: Layout, cells: list[int]) -> None:
        self._connection = connection
        self._lane = connection.lane
        self._cells = cells
        self._places = [_lanes_before(layout, cell) for cell in cells]
        self._normal_speeds = {name: self._lane.getMaxSpeed(name) for place in self._places for name in place}
        self._current_speeds = dict(self._normal_speeds)
        self._odometers: dict[str, float] = {}  # Of the vehicles on those lanes, at the last sample.
        widths = [layout.cells[cell].lanes for cell in cells]
        # By limited cell: one for each lane group, and one for both together.
        self._feedbacks = [[_SpeedFeedback(lanes) for lanes in (*by_group, sum(by_group))] for by_group in widths]

    def follow(self, period: Measurements, limits: Array) -> None:
        """Update the speed limits. `limits` are the flow limits during the period, as [limited cell, LIMITED]."""
        duration = period.durations[0]
        by_group = period.traffic.flow[0][self._cells]
        passing = np.column_stack([by_group, by_group.sum(axis=1)])
        self._adopt_external_speeds()
        paces = dict.fromkeys(self._normal_speeds, 0.0)  # Two limits may share an edge.
        for place, feedbacks, flows, cell_limits in zip(self._places, self._feedbacks, passing, limits, strict=True):
            free_pace = 1 / max(SLOWEST, *(self._normal_speeds[name] for name in place))
            for feedback, flow, limit in zip(feedbacks, flows, cell_limits, strict=True):
                feedback.follow(flow, limit, duration, free_pace)
            for name, group in place.items():
                paces[name] = max(paces[name], feedbacks[group].pace, feedbacks[ALL].pace)
        for name, pace in paces.items():
            speed = 1 / pace if pace else np.inf
            self._set_speed(name, min(self._normal_speeds[name], speed))

    def uncounted_losses(self, elapsed: float) -> Iterator[tuple[str, float]]:
        """The time that each vehicle under a lowered limit has lost in the last `elapsed` seconds, beyond timeLoss."""
        each = self._connection.each
        lanes = list(self._normal_speeds)
        names = [name for on_lane in each("lane_getLastStepVehicleIDs", lanes) for name in on_lane]
        before = self._odometers
        self._odometers = dict(self._connection.rows(names, "vehicle_getDistance"))
        with self.at_normal_limits() as slowed_lanes:
            if not slowed_lanes:
                return
            desired_speeds = list(each("vehicle_getAllowedSpeed", names))
        readings = self._connection.rows(names, "vehicle_getSpeed", "vehicle_getAllowedSpeed")
        for (name, speed, lowered), desired in zip(readings, desired_speeds, strict=True):
            # A vehicle that has braked for a new limit has driven much further than its speed now tells.
            distance = self._odometers[name] - before[name] if name in before else speed * elapsed
            yield name, uncounted_loss(distance, lowered, desired)

    @contextmanager
    def at_normal_limits(self) -> Iterator[list[str]]:
        """Lift our limits within a step, so that SUMO tells the drivers' desired speeds. Yields the lanes."""
        self._adopt_external_speeds()
        lowered = {lane: limit for lane, limit in self._current_speeds.items() if limit < self._normal_speeds[lane]}
        for lane in lowered:
            self._set_speed(lane, self._normal_speeds[lane])
        yield list(lowered)
        for lane, limit in lowered.items():
            self._set_speed(lane, limit)

    def hand_back(self) -> None:
        self._adopt_external_speeds()
        for name, speed in self._normal_speeds.items():
            self._set_speed(name, speed)

    def notes(self) -> Iterator[Note]:
        count = sum(any(feedback.is_exceeded for feedback in of_limit) for of_limit in self._feedbacks)
        if count:
            text = f"At {count} of the flow limits, SUMO let over {NOTED_EXCESS:.0%} more pass than the limit allows."
            yield Note(Topic.ROAD, f"{text} {WHY_EXCESS}", "flow_limits")
        if any(feedback.has_surged for of_limit in self._feedbacks for feedback in of_limit):
            yield Note(Topic.ROAD, SWINGING, "swinging")

    def _adopt_external_speeds(self) -> None:
        """If a sign or a script has set a lane's speed limit, use that as the lane's normal limit from now on."""
        for name, speed in self._current_speeds.items():
            speed_in_sumo = self._lane.getMaxSpeed(name)
            if speed_in_sumo != speed:
                self._normal_speeds[name] = speed_in_sumo
                self._current_speeds[name] = speed_in_sumo

    def _set_speed(self, name: str, speed: float) -> None:
        if speed != self._current_speeds[name]:
            self._lane.setMaxSpeed(name, speed)
            self._current_speeds[name] = speed


def _lanes_before(layout: Layout, cell: int) -> dict[str, Group]:
    """The lanes of the last edge that begins before the end of a cell. Each carriageway has its own such edge."""
    corridor = layout.corridors[bisect(layout.first_cells, cell) - 1]
    limited = layout.cells[cell]
    lanes: dict[str, Group] = {}
    for group in (GP, MANAGED):
        places = {name: place for name, place in corridor.lanes.items() if place.group is group and not place.internal}
        before = [place for place in places.values() if place.start < limited.end - NEAR_END]
        if before and limited.lanes[group]:
            last_edge = max(before, key=lambda place: place.start).edge
            lanes |= {name: group for name, place in places.items() if place.edge == last_edge}
    return lanes
