"""The inputs and outputs of a traffic control. Each simulator has one adapter that connects it to the controls."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.meters import Meter
from sumo_bridge.corridor.model import GROUPS
from sumo_bridge.corridor.speed_flow import SpeedFlowCurves
from sumo_bridge.notes import Note
from sumo_bridge.results.columns import Columns

Tables = dict[str, Columns]  # Rows for a run folder, by the name of their table.
LIMITED = (*GROUPS, "all")  # The lane groups that a flow limit can apply to.
ALL = LIMITED.index("all")


class Takings(NamedTuple):
    """What a toll collected in one period."""

    payers: Array  # [cell], the mean number of paying vehicles in the managed lane
    payments: Array  # [zone]
    revenue: Array  # [zone]
    new_payers: float  # The number of vehicles that paid for the first time.


class MeterCounts(NamedTuple):
    """What happened at each ramp meter in one period."""

    released: Array  # Vehicles
    bypassed: Array
    mean_queue: Array  # The delayed vehicles, also those behind the ramp's start. One at half speed counts half.
    queue: Array  # At the end of the period.


class Measurements(NamedTuple):
    """The traffic of one control period, in metres and seconds."""

    begin: float
    duration: float
    flow: Array  # [cell, group]
    density: Array  # [cell, group], per lane
    speed: Array  # [cell, group], NaN in an empty cell
    vehicles: Array  # [cell], at the end of the period
    takings: Takings | None
    meters: MeterCounts | None = None
    waiting: Array | None = None  # [cell], the vehicles that wait to enter the cell. Only the CTM knows them.

    @property
    def end(self) -> float:
        return self.begin + self.duration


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
        """When the control next needs measurements. Until then, the CTM may run many periods in one compiled call.

        By default, it needs those of the period that begins at `time`.
        """
        return time

    def observe(self, period: Measurements) -> Tables:
        """Take the measurements of the period that has ended. Returns the period's rows of the control's tables."""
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
