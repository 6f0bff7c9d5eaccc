"""The control loop. It samples the traffic and steers every tick, and solves the split ratios every period."""

from collections.abc import Iterator, Set
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from sumo_bridge.bridge.controls import SumoControlAdapter
from sumo_bridge.bridge.link.script_hooks import GET_MODE, SET_MODE, SET_SPEED, intercept
from sumo_bridge.bridge.link.speeds import SpeedCommands
from sumo_bridge.bridge.permits.enforcement import Enforcement
from sumo_bridge.bridge.permits.permissions import without_right
from sumo_bridge.bridge.sense.fleet import AdmissionRules, Driver
from sumo_bridge.bridge.sense.measurements import TrafficSensor
from sumo_bridge.bridge.sense.occupants import Occupants
from sumo_bridge.bridge.sense.passage_tracker import PassageTracker
from sumo_bridge.bridge.sense.passages import MeasuredPeriod, PassageLog, PeriodWriter, SolvedPeriod
from sumo_bridge.bridge.sense.traffic_state import Sample, TrafficState
from sumo_bridge.bridge.steer import tuning
from sumo_bridge.bridge.steer.courtesy import Courtesy
from sumo_bridge.bridge.steer.steering import Steering
from sumo_bridge.common.clock import SAME_TIME
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.models import Model, ModelKind
from sumo_bridge.lane_choice.node import Node
from sumo_bridge.lane_choice.solve import solve_nodes
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand
from sumo_bridge.readers.sumo_files.network import Network
from sumo_bridge.results.run_notes import forced_changes_note
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.simulation.controls.node_context import with_context
from sumo_bridge.simulation.live_sumo.connection import SumoConnection
from sumo_bridge.simulation.live_sumo.live_road import LiveRoad

NOBODY_ELIGIBLE = (
    "No eligible vehicle passed an access point, so nobody was steered. Unless a toll kept them all out, check that "
    "the demand has vehicles of a class that the managed lane allows, and `eligible_classes` and `eligible_types`."
)
STAYED_IN = (
    "Vehicles without a right to the managed lane found no gap at an egress, and stayed in the lane: {:,}. So the "
    "lane carries more than its rule allows, and the GP lanes less."
)
PERIODS_AT_ONCE = 20  # Periods per write. Under `attach` it is one, as a script may read the tables during the run.
MIN_TICK = 1.0  # s. Sampling more often is not worth the cost, even for a very short interface.


class RunSetup(NamedTuple):
    """The inputs of the controller: road, demand, settings and lane choice model."""

    network: Network
    layout: Layout
    demand: DeclaredDemand
    settings: Settings
    model: Model
    seed: int
    attached: bool = False  # A user's script steps SUMO, and may change anything without notice.
    colour: bool = False


class Controller:
    def __init__(self, connection: SumoConnection, setup: RunSetup, writer: RunWriter) -> None:
        network, layout, demand, settings, model, seed, attached, colour = setup
        self._writer = writer
        self._model = model
        self._control = settings.control
        self._attached = attached
        self._corridors = layout.corridors
        policies = Policies(settings, layout)
        self._policies = policies
        self.study_period = StudyPeriod.of(settings)
        is_native = model.kind is ModelKind.NATIVE
        self._is_native = is_native
        speeds = SpeedCommands(connection, attached)
        self._top_speeds = speeds.top_speeds
        controls = SumoControlAdapter(connection, speeds, network, layout, settings, model, seed)
        self.controls = controls
        road = LiveRoad(connection, network, layout, settings.corridor, demand.advised_closures, attached)

        # Who may use the managed lane. SUMO's own permissions say so, unless a policy differs from them.
        occupants = Occupants(settings, demand, seed)
        has_ineligible_vehicles_in_lane = any(
            without_right(connection, corridor, corridor.managed_lanes) for corridor in layout.corridors
        )
        enforcement = None
        if has_ineligible_vehicles_in_lane or not policies.is_plain:
            enforcement = Enforcement(connection, road, policies, occupants, seed, controls.tolls, is_native, demand)
        self._enforcement = enforcement
        admission = enforcement or AdmissionRules(policies, occupants, seed)

        # Sensing and logging.
        state = TrafficState(connection, road, demand, admission, attached)
        self.state = state
        self._sensor = TrafficSensor(state, settings)
        passages = PassageLog(self.study_period)
        self._passages = passages
        self._passage_tracker = PassageTracker(state, passages)
        self._period_writer = PeriodWriter(writer, model, settings, passages.totals)
        self._unwritten: list[MeasuredPeriod] = []

        # Steering. Under SUMO's native lane choice, it only takes out the drivers whose right has ended.
        steering = None
        if enforcement or not is_native:
            steering = Steering(connection, state, speeds, settings.control, seed, colour, only_leavers=is_native)
        self._steering = steering
        changes_traffic = steering or controls.meters
        self._courtesy = Courtesy(connection, speeds, network, layout) if changes_traffic else None

        self._step_length = connection.step_length
        self.time = connection.time
        self._begin = connection.time
        self._is_first_sample = True
        self._start_periods()

        self.script_hooks = ExitStack()
        if attached and (changes_traffic or controls.lane_limiter):
            intercept(self.script_hooks, connection, SET_SPEED, speeds.speed_is_set)
        if attached and steering:
            intercept(self.script_hooks, connection, GET_MODE, steering.commands.mode_is_read)
            intercept(self.script_hooks, connection, SET_MODE, steering.take_mode)

    @property
    def retyped_vehicles(self) -> Set[str]:
        """Those to which SUMO has given a type of their own, because we changed their class or their top speed."""
        with_other_class = self._enforcement.classes.ever_changed if self._enforcement else set()
        return self._top_speeds.ever_capped | with_other_class

    def is_due(self, now: float) -> bool:
        return now >= self.next_tick - SAME_TIME

    def tick(self, now: float, last: bool) -> Sample:
        """Sample, steer and log. A policy change at the `last` step is ignored: it affects nobody in this run."""
        elapsed = now - self.time
        period_ends = now >= self._period_end - SAME_TIME
        rule_changes = self._policies.next_change(self.time) <= now
        rule_time = self.time if rule_changes and last else now
        sample = self.state.sample(rule_time, thorough=period_ends or self._is_first_sample)
        if self._is_first_sample:
            self._solve_first_period_again()
        if rule_changes and not last:
            self._solve_for_new_rights(sample, now, elapsed)
            self._steer(sample, now, elapsed, period_ends)
        else:
            self._steer(sample, now, elapsed, period_ends)
            self._record_sample(sample, now)
            if period_ends:
                self._end_period()
                self._solve()
        self._plan_next_tick()
        return sample

    def skip_to(self, now: float) -> None:
        """Skip a time in which the network was empty. No rows are written for it."""
        if self.time > self._period_start:
            self._close_period()
        self._passages.drop_unused_period()
        self._flush()
        idle_time = now - self.time
        self._writer.add_idle_time(idle_time)
        self._sensor.person_flows.add(idle_time, np.zeros(2))
        self.time = now
        self._start_periods()

    def finish(self, restore: bool) -> list[object]:
        """Write the pending rows and return the totals. `restore` undoes our changes, if SUMO keeps running."""
        self.script_hooks.close()
        gone = dict.fromkeys(self.state.fleet.drivers.values())
        self._passage_tracker.remove_vehicles(gone, self.time)
        if self._steering and restore:
            self._steering.hand_back(gone, self.time)
        if self._enforcement and restore:
            self._enforcement.hand_back(self.state.tracker, self.state.fleet.type_of)
        if self.time > self._period_start:
            self._close_period()
        else:
            self._passages.drop_unused_period()
        if restore:
            self.controls.hand_back()
        self._flush()
        return [self._passages.totals, self._sensor.person_flows, *self.controls.totals()]

    def notes(self) -> Iterator[Note]:
        """Notes on the policy, and on the eligible vehicles that were not steered. Call it after `finish`."""
        yield from self.study_period.notes(self._begin)
        yield from self._policies.notes(self._begin, self.time)
        if self._enforcement:
            yield from self._enforcement.notes()
        tracker = self._passage_tracker
        if tracker.stayed_in:
            yield Note(Topic.POLICY, STAYED_IN.format(len(tracker.stayed_in)), "stayed_in")
        yield from self.controls.notes()
        yield from self._sensor.notes()
        if self.controls.headways:
            yield from self.controls.headways.notes()
        yield from forced_changes_note(self._passages.totals, self._control.net)
        seen = tracker.eligible_seen
        if not seen and not all(corridor.is_shoulder for corridor in self._corridors):
            yield Note(Topic.UNSTEERED, NOBODY_ELIGIBLE)
        if not self._is_native:
            for reason, count in tracker.unsteered.items():
                text = f"{count:,} of {seen:,} eligible vehicles were never steered: they {reason.value}."
                yield Note(Topic.UNSTEERED, text, reason.name.lower())

    def _start_periods(self) -> None:
        """Count the periods from now on, and solve the first one."""
        self._period_start = self.time
        self._period_end = self.time + self._control.period_s
        self._solve()
        self._plan_next_tick()

    def _solve_for_new_rights(self, sample: Sample, now: float, elapsed: float) -> None:
        """Many vehicles have new rights, so the old split ratios do not apply. Solve again before anyone is steered."""
        self.controls.count_limit_delay(elapsed)
        self.state.fleet.replan(sample.joined)
        self._record_sample(sample, now)
        self._end_period()
        self._sensor.follow_rights(sample.snapshot)
        self._solve()

    def _steer(self, sample: Sample, now: float, elapsed: float, period_ends: bool) -> None:
        road_changed = sample.road_changed
        events = self._passage_tracker.update(sample, now, self._drivers_to_check(period_ends or road_changed))
        # A request must last until the next sample, which may be as far away as the last one was.
        horizon = min(max(elapsed, self._usual_tick, tuning.REQUEST), tuning.MAX_REQUEST)
        if self._enforcement and road_changed:
            self._enforcement.follow_road()
        if self._steering:
            self._steering.act(sample, events, now, horizon)
        if self._courtesy:
            self._courtesy.act(now, horizon)
        self.controls.slow_vehicles(self.state, sample.snapshot, elapsed)

    def _record_sample(self, sample: Sample, now: float) -> None:
        """Record the sample and advance the clock. A tick that fails before this point is not counted."""
        self._sensor.add(sample.snapshot, now - self.time)
        self.time = now

    def _end_period(self) -> None:
        """Close the period and apply the controls. A period that ends early does not shift the later periods.

        A period ends early where the lane's hours or a scheduled price change.
        """
        self._close_period()
        self.controls.apply()
        period = self._control.period_s
        periods_passed = 1 + (self.time - self._period_end + SAME_TIME) // period
        self._period_end += period * periods_passed

    def _solve_first_period_again(self) -> None:
        """A closure or speed sign that is active from the start of a run is visible only after the first step."""
        self._is_first_sample = False
        if self.state.road.layout is not self._sensor.layout and self._passages.drop_unused_period():
            self._sensor.follow_road()
            self._solve()

    def _drivers_to_check(self, check_all: bool) -> list[Driver]:
        """The drivers whose routes are checked at this sample."""
        if check_all or self._attached:
            return list(self.state.fleet.drivers.values())
        return self._steering.lane_changer.under_way() if self._steering else []

    def _plan_next_tick(self) -> None:
        next_tick = min(self.time + self._tick_length(), self._period_end, self._policies.next_change(self.time))
        self.next_tick = round(next_tick, 3)  # SUMO counts milliseconds.

    def _tick_length(self) -> float:
        """The time until the next sample, as a multiple of SUMO's step length.

        Action steps, sublanes and `lanechange.duration` need shorter ticks.
        """
        tick = self._usual_tick
        if self._steering:
            tick = min(tick, self._steering.lane_changer.longest_tick)
        steps = int(tick / self._step_length + SAME_TIME)
        return self._step_length * max(1, steps)

    def _close_period(self) -> None:
        start = self._period_start
        duration = self.time - start
        traffic = self._sensor.close_period(duration, self.study_period.contains(start))
        self._unwritten.append(MeasuredPeriod(self._sensor.layout, start, duration, traffic))
        self._writer.add_tables(self.controls.observe(start, duration, traffic))
        self._period_start = self.time
        if self._attached or len(self._unwritten) >= PERIODS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        measured = self._unwritten
        self._unwritten = []
        self._period_writer.write_traffic(measured)
        self._writer.add_decisions(self._passages.take_rows())
        if self._enforcement:
            self._writer.add_permits(self._enforcement.log.take_rows())
        self._period_writer.write_interfaces(self._passages.take_periods())

    def _solve(self) -> None:
        """Solve the split ratios of all interfaces for the period that begins, and hand them on."""
        layout = self._sensor.layout
        control = self._control
        self._passage_tracker.take_up(layout)
        windows = self._passage_tracker.windows
        # Keep ticks so short that no vehicle passes an interface between two samples.
        shortest = min((window.end - window.tells_at(1) for window in windows.values()), default=np.inf)
        time_to_pass = shortest / self.state.axis.fastest
        self._usual_tick = min(control.tick_s, control.period_s, max(MIN_TICK, time_to_pass))

        nodes = self._sensor.nodes(self.controls.managed_capacity)
        is_users_model = self._model.kind is ModelKind.OWN
        seen_nodes = self._with_context(nodes) if is_users_model else nodes
        solution = solve_nodes(self._model, seen_nodes)
        if self._steering:
            self._steering.follow(nodes, solution.splits, windows)
        if self.controls.tolls:
            self.controls.tolls.follow_splits(solution.splits)
        self._passages.start_period(SolvedPeriod(layout, self._period_start, nodes, solution))

    def _with_context(self, nodes: Node) -> Node:
        drivers = self.controls.tolls.drivers if self.controls.tolls else None
        are_open = self._policies.are_open(self.time)
        return with_context(nodes, self._sensor.layout, self.time, self._sensor.exit_positions(), drivers, are_open)
