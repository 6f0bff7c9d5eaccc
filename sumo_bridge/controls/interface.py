"""What a traffic control is told, and what it may decide. Each simulator has one adapter that connects the two."""

from typing import NamedTuple

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GROUPS
from sumo_bridge.results.columns import Columns

Tables = dict[str, Columns]  # Rows for a run folder, by the name of their table.
LIMITED = (*GROUPS, "all")  # What a flow limit can be on.
ALL = LIMITED.index("all")


class Takings(NamedTuple):
    """What a toll collected in one period."""

    payers: Array  # [cell], the mean number in the managed lane who have paid
    payments: Array  # [zone]
    revenue: Array  # [zone]
    new_payers: float  # Those who paid for the first time.


class Measurements(NamedTuple):
    """The traffic of one control period, in metres and seconds."""

    begin: float
    duration: float
    flow: Array  # [cell, group]
    density: Array  # [cell, group], per lane
    speed: Array  # [cell, group], NaN in an empty cell
    vehicles: Array  # [cell], at the end of the period
    takings: Takings | None

    @property
    def end(self) -> float:
        return self.begin + self.duration


class FlowLimits(NamedTuple):
    cells: list[int]  # Those whose outflow is limited at any time. They are the same throughout a run.
    flows: Array  # [time, limited cell, LIMITED] in veh/s. Infinite where no limit holds.


class Actions(NamedTuple):
    """What applies at some times. None means that no control sets it."""

    prices: Array | None = None  # [time, toll zone]
    flow_limits: FlowLimits | None = None


class Control:
    """The base of all controls. The constructor of each refuses settings that do not fit the road."""

    # If not, `observe` is never needed, and the CTM runs many periods in one compiled call.
    needs_measurements = True

    def start(self, time: float) -> None:
        """A run begins."""

    def actions(self, times: Array) -> Actions:
        """What applies at these times, until the next measurements come. A schedule may change within a period."""
        raise NotImplementedError

    def observe(self, period: Measurements) -> Tables:
        """Take the measurements of the period that has ended. Returns the period's rows of the control's tables."""
        return {}

    def totals(self) -> list[object]:
        """For the run's performance measures."""
        return []
