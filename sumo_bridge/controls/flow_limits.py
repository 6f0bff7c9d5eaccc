"""The setting `flow_limits` as a control: the maximum outflow of some cells, over time."""

from collections.abc import Sequence

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.controls.interface import LIMITED, Actions, FlowLimits, ScheduledControl
from sumo_bridge.corridor.model import Layout
from sumo_bridge.errors import InputError
from sumo_bridge.settings import FlowLimit


class FlowLimitControl(ScheduledControl):
    """If several limits apply at the same place and time, the lowest is used."""

    def __init__(self, layout: Layout, limits: Sequence[FlowLimit]) -> None:
        cells = [cell_before(layout, limit) for limit in limits]
        self._cells = sorted(set(cells))
        self._changes = np.unique([-np.inf, *(time for limit in limits for time in limit.time_s)])
        # A row holds from its change until the next.
        self._flows = np.full((len(self._changes), len(self._cells), len(LIMITED)), np.inf)
        for cell, limit in zip(cells, limits, strict=True):
            by_period = np.array([np.inf, *limit.flow_veh_h, np.inf]) / 3600
            own = self._flows[:, self._cells.index(cell), LIMITED.index(limit.group)]
            np.minimum(own, by_period[np.searchsorted(limit.time_s, self._changes, "right")], out=own)

    def actions(self, times: Array) -> Actions:
        flows = self._flows[np.searchsorted(self._changes, times, "right") - 1]
        return Actions(flow_limits=FlowLimits(self._cells, flows))


def cell_before(layout: Layout, limit: FlowLimit) -> int:
    k = layout.corridor_number(limit.corridor, "corridor.flow_limits")
    if limit.position_m > layout.corridors[k].length + 1:
        raise InputError(
            f"corridor.flow_limits: {limit.position_m:g} m is past the end of corridor {limit.corridor}. Correct it, "
            "or check that the calibration is of this road."
        )
    return layout.first_cells[k] + max(0, layout.corridors[k].boundary_at(limit.position_m) - 1)
