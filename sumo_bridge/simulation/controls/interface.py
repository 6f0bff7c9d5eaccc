"""The inputs and outputs of a traffic control. Each simulator has one adapter that connects it to the controls."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.notes import Note
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import Columns, Traffic, or_else
from sumo_bridge.road.corridor.meters import Meter
from sumo_bridge.road.corridor.model import GROUPS
from sumo_bridge.road.corridor.speed_flow import SpeedFlowCurves

Tables = dict[str, Columns]  # Rows for a run folder, by the name of their table.
LIMITED = (*GROUPS, "all")  # The lane groups that a flow limit can apply to.
ALL = LIMITED.index("all")


class Takings(NamedTuple):
    """What a toll collected. Arrays have the period as their first axis."""

    payers: Array  # [cell], the mean number of paying vehicles in the managed lane
    payments: Array  # [zone]
    revenue: Array  # [zone]
    new_payers: Array  # The number of vehicles that paid for the first time.


class MeterCounts(NamedTuple):
    """What happened at the ramp meters, as arrays [period, meter]."""

    released: Array  # Vehicles
    bypassed: Array
    mean_queue: Array  # The delayed vehicles, also those behind the ramp's start. One at half speed counts half.
    queue: Array  # [meter], at the end of the last period


class Measurements(NamedTuple):
    """The traffic of one or more control periods in a row, in metres and seconds."""

    begins: Array
    durations: Array
    traffic: Traffic
    takings: Takings | None
    meters: MeterCounts | None

    @property
    def end(self) -> float:
        return float(self.begins[-1] + self.durations[-1])

    @property
    def timed_traffic(self) -> tuple[Array, Array]:
        """The density and flow per lane [period, cell, group] of the vehicles whose speed is known."""
        density = np.where(np.isfinite(self.traffic.speed), self.traffic.density, 0.0)
        return density, density * or_else(self.traffic.speed)


def mean_traffic(measured: Sequence[Measurements]) -> tuple[Array, Array]:
    """The mean of `timed_traffic` over all these periods, as arrays [cell, group]."""
    durations = np.concatenate([periods.durations for periods in measured])
    traffic = np.concatenate([periods.timed_traffic for periods in measured], axis=1)
    density, flow = np.einsum("p,qpcg->qcg", durations / durations.sum(), traffic)
    return density, flow


def by_row(columns: Columns, kept: Sequence[bool] | slice = slice(None)) -> Columns:
    """A table with a row for each period and `kept` place, from columns that broadcast to [period, place]."""
    full = np.broadcast_arrays(*columns.values())
    return {name: values[:, kept].ravel() for name, values in zip(columns, full, strict=True)}


class FlowLimits(NamedTuple):
    cells: list[int]  # The cells whose outflow is limited at any time. The list is constant during a run.
    flows: Array  # [time, limited cell, LIMITED] in veh/s. Infinite where no limit holds.


class MeterRates(NamedTuple):
    meters: list[Meter]  # The list is constant during a run.
    rates: Array  # [time, meter] in veh/s


class Actions(NamedTuple):
    """The controls' actions at a list of times. A field is None if no control sets it."""

    prices: Array | None = None  # [time, toll zone]
    flow_limits: FlowLimits | None = None
    metering: MeterRates | None = None
    speed_flow: SpeedFlowCurves | None = None  # Of the managed lane. They are constant during a run.


class Control:
    """The base class of all controls. Each constructor rejects settings that do not fit the road."""

    def start(self, time: float) -> None:
        """Called once, when a run begins."""

    def actions(self, times: Array) -> Actions:
        """The actions at these times, valid until the next measurements. A schedule may change within a period."""
        raise NotImplementedError

    def next_observation(self, time: float) -> float:
        """When the control may next change its actions. Until then, the CTM runs all periods in one compiled call.

        By default, that is after each period.
        """
        return time

    def observe(self, periods: Measurements) -> Tables:
        """Take the measurements since the last call. Returns those periods' rows of the control's tables."""
        return {}

    def totals(self) -> list[object]:
        """The totals from which the run's performance measures are computed."""
        return []

    def notes(self) -> Iterable[Note]:
        return ()


class ScheduledControl(Control):
    """A control that needs no measurements."""

    def next_observation(self, time: float) -> float:
        return math.inf
