"""The setting `flow_limits` on a layout: the cells whose outflow is limited, and by how much at a given time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sumo_bridge.corridor.model import GROUPS, Layout
from sumo_bridge.errors import InputError, suggest
from sumo_bridge.settings import FlowLimit

LIMITED = (*GROUPS, "all")
ALL = LIMITED.index("all")


class FlowLimits:
    def __init__(self, layout: Layout, limits: Sequence[FlowLimit]) -> None:
        self._placed = [(_cell_before(layout, limit), limit) for limit in limits]
        self.cells = sorted({cell for cell, _ in self._placed})
        self.end = max((limit.time_s[-1] for limit in limits), default=0.0)

    def at(self, times: NDArray[Any]) -> NDArray[Any]:
        """[time, limited cell, GP or managed or all] in veh/s. Infinite where no limit holds; of several, the least."""
        flows = np.full((len(times), len(self.cells), len(LIMITED)), np.inf)
        for cell, limit in self._placed:
            by_period = np.array([np.inf, *limit.flow_veh_h, np.inf]) / 3600
            own = flows[:, self.cells.index(cell), LIMITED.index(limit.group)]
            np.minimum(own, by_period[np.searchsorted(limit.time_s, times, "right")], out=own)
        return flows


def _cell_before(layout: Layout, limit: FlowLimit) -> int:
    names = [corridor.id for corridor in layout.corridors]
    if limit.corridor not in names:
        raise InputError(f"corridor.flow_limits: no corridor '{limit.corridor}'. {suggest(limit.corridor, names)}")
    k = names.index(limit.corridor)
    if limit.position_m > layout.corridors[k].length + 1:
        raise InputError(
            f"corridor.flow_limits: {limit.position_m:g} m is past the end of corridor {limit.corridor}. Correct it, "
            "or check that the calibration is of this road."
        )
    return layout.first_cells[k] + max(0, layout.corridors[k].boundary_at(limit.position_m) - 1)
