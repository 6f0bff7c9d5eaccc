"""The control loop: look at the traffic every tick, solve the splits every period, steer and log."""

import numpy as np

from sumo_bridge.choice.models import Kind, Model
from sumo_bridge.choice.solve import solve_nodes
from sumo_bridge.corridor.model import CHOOSING, Access, Layout
from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.sense.fleet import Fleet
from sumo_bridge.micro.sense.measures import Sensor
from sumo_bridge.micro.sense.passages import Passages
from sumo_bridge.micro.sense.plans import Plans
from sumo_bridge.micro.sense.tracker import Axis, Tracker
from sumo_bridge.micro.steer.allocation import Allocator
from sumo_bridge.micro.steer.colours import Colours
from sumo_bridge.micro.steer.detours import Detours
from sumo_bridge.micro.steer.grip import Grips
from sumo_bridge.micro.steer.steering import Steering, windows_of
from sumo_bridge.results.columns import crossings, interface_columns, ratio, rival_models
from sumo_bridge.results.summary import Summary
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.settings import Settings
from sumo_bridge.sumo_files.network import Network

EPSILON = 1e-6  # s
REQUEST = 4.0  # s that a request lasts. SUMO adapts speed so as to change within it: less is abrupt, more fails.
MAX_REQUEST = 15.0  # s. After a longer jump of the host's clock, a vehicle may be anywhere.


class Controller:
    """`hosted` means that a user's script drives SUMO, and may change vehicles behind our back."""

    def __init__(
        self,
        connection: Connection,
        network: Network,
        layout: Layout,
        model: Model,
        settings: Settings,
        seed: int,
        writer: RunWriter,
        *,
        hosted: bool = False,
        colour: bool = False,
    ) -> None:
        self._layout, self._model, self._writer, self._hosted = layout, model, writer, hosted
        control, simulation = settings.control, connection.api.simulation
        self._rivals, self._net = rival_models(settings), control.net
        self.step_length = simulation.getDeltaT()
        axis = Axis(layout)
        windows = windows_of(layout, axis)
        # Ticks are short enough that nobody skips an interface.
        tick = min(control.tick_s, control.period_s, *(max(1.0, (w.end - w.decide) / axis.fastest) for w in windows))
        self._tick = self.step_length * max(1, int(tick / self.step_length + EPSILON))
        self._period = control.period_s
        self.time = self._period_start = simulation.getTime()
        self._period_end = self.time + self._period

        phases = np.random.default_rng(seed).random(0 if model.kind is Kind.NATIVE else len(layout.interfaces))
        self._allocators = [
            Allocator(self._net, control.dead_band_veh, phase, interface.access is Access.CONTINUOUS)
            for phase, (_, interface) in zip(phases.tolist(), layout.interfaces, strict=False)
        ]
        self._tracker, self._sensor = Tracker(connection, axis), Sensor(layout, axis, settings)
        self._plans = Plans(connection, network, layout, settings.corridor.exit_margin_m)
        self.fleet = Fleet(connection, self._plans, axis, self._tracker, hosted)
        self._passages = Passages(layout)
        self._steering = Steering(
            connection,
            windows,
            axis,
            self._tracker,
            self.fleet,
            self._passages,
            self._allocators,
            Grips(connection, hosted),
            Detours(connection, network, layout),
            Colours(connection) if colour else None,
        )
        self._solve()

    @property
    def next_tick(self) -> float:
        return round(min(self.time + self._tick, self._period_end), 3)

    def is_due(self, now: float) -> bool:
        return now >= self.next_tick - EPSILON

    def tick(self, now: float) -> None:
        elapsed = now - self.time
        period_ends = now >= self._period_end - EPSILON
        if period_ends and self._plans.permissions_changed():
            for driver in self.fleet.drivers.values():
                driver.route_id = ""
        snapshot = self._tracker.read()
        horizon = min(max(elapsed, self._tick, REQUEST), MAX_REQUEST)
        self._steering.update(snapshot, now, horizon, review=period_ends or self._hosted)
        if self._hosted:
            self._plans.forget_types()
            self._steering.review_classes(snapshot, now)
        self._sensor.add(snapshot, self.fleet.plan_numbers[snapshot.slots], elapsed)
        self.time = now  # Only now: a tick that fails half-way has not happened.
        if period_ends:
            self._close_period()
            self._period_end += self._period * (1 + (now - self._period_end + EPSILON) // self._period)
            self._solve()

    def skip_to(self, now: float) -> None:
        """Pass over a time in which the network was empty, without rows for it."""
        if self.time > self._period_start:
            self._close_period()
        self.time = self._period_start = now
        self._period_end = now + self._period
        self._passages.drop_unused_period()
        self._solve()

    def finish(self, restore: bool) -> Summary:
        """Write what is pending. `restore` hands the vehicles back, for a simulation that goes on."""
        self._steering.finish(self.time, restore)
        if self.time > self._period_start:
            self._close_period()
        else:
            self._passages.drop_unused_period()
        self._flush()
        return self._passages.summary()

    def _close_period(self) -> None:
        duration = self.time - self._period_start
        traffic = self._sensor.close_period(duration, self._plans.role_table)
        self._writer.add_traffic(np.array([self._period_start]), np.array([duration]), traffic)
        self._period_start = self.time
        self._flush()

    def _flush(self) -> None:
        self._writer.add_decisions(self._passages.take_rows())
        for columns in self._passages.take_periods():
            self._writer.add_interfaces(columns)

    def _solve(self) -> None:
        nodes = self._sensor.nodes()
        solution = solve_nodes(self._model, nodes)
        applied, literal = (crossings(nodes, solution.splits, net).tolist() for net in (self._net, False))
        choosing, load = nodes.demand[:, :, CHOOSING].tolist(), ratio(nodes.demand.sum(axis=2), nodes.priority).tolist()
        for allocator, *figures in zip(self._allocators, applied, literal, choosing, load, strict=False):
            allocator.update(*figures)
        times = np.array([self.time])
        columns = interface_columns(self._layout, times, nodes, self._model, solution, self._rivals, self._net)
        self._passages.start_period(nodes, columns)
