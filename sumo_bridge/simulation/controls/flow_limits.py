"""The setting `flow_limits` as a control: the maximum outflow of some cells, over time."""

from collections.abc import Iterator, Sequence

import numpy as np

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import FlowLimit
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.simulation.controls.interface import LIMITED, Actions, FlowLimits, ScheduledControl

QUEUE_FROM_BEYOND = Note(
    Topic.CALIBRATION,
    "A queue comes from beyond the last station. The data cannot tell whether a design would relieve it, so it is "
    "assumed that none would: the road beyond takes the measured flow. If a design changes that road too, give it a "
    "setting such as beyond_capacity_factor=1.1.",
    "beyond",
)


class FlowLimitControl(ScheduledControl):
    """If several limits apply at the same place and time, the lowest is used."""

    def __init__(self, layout: Layout, limits: Sequence[FlowLimit], beyond_factor: float = 1.0) -> None:
        self._has_queue_from_beyond = any(limit.is_beyond for limit in limits)
        self._beyond_factor = beyond_factor
        cells = [cell_before(layout, limit) for limit in limits]
        self._cells = sorted(set(cells))
        self._changes = np.unique([-np.inf, *(time for limit in limits for time in limit.time_s)])
        # A row holds from its change until the next.
        self._flows = np.full((len(self._changes), len(self._cells), len(LIMITED)), np.inf)
        for cell, limit in zip(cells, limits, strict=True):
            by_period = np.array([np.inf, *limit.flow_veh_h, np.inf]) / 3600
            if limit.is_beyond:
                by_period *= beyond_factor
            limited_flows = self._flows[:, self._cells.index(cell), LIMITED.index(limit.group)]
            by_change = by_period[np.searchsorted(limit.time_s, self._changes, "right")]
            np.minimum(limited_flows, by_change, out=limited_flows)

    def actions(self, times: Array) -> Actions:
        flows = self._flows[np.searchsorted(self._changes, times, "right") - 1]
        return Actions(flow_limits=FlowLimits(self._cells, flows))

    def notes(self) -> Iterator[Note]:
        if self._has_queue_from_beyond and self._beyond_factor == 1:
            yield QUEUE_FROM_BEYOND
        elif not self._has_queue_from_beyond and self._beyond_factor != 1:
            text = "The setting beyond_capacity_factor does nothing, since no queue comes from beyond this road."
            yield Note(Topic.POLICY, text, "beyond")


def cell_before(layout: Layout, limit: FlowLimit) -> int:
    """A limit acts at the cell boundary that is nearest to its position. This is the cell before that."""
    k = layout.corridor_number(limit.corridor, "corridor.flow_limits")
    corridor = layout.corridors[k]
    if limit.position_m > corridor.length + 1:
        raise InputError(
            f"corridor.flow_limits: {limit.position_m:g} m is past the end of corridor {limit.corridor}. Correct it, "
            "or check that the calibration is of this road."
        )
    return layout.first_cells[k] + max(0, corridor.boundary_at(limit.position_m) - 1)
