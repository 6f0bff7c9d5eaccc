"""The units of speed and occupancy in detector tables, where the titles do not state them."""

import re

import numpy as np

from sumo_bridge.common.modes import MPH
from sumo_bridge.lane_choice.node import Array

SPEED_UNITS = {"km/h": 1 / 3.6, "mph": MPH, "m/s": 1.0}
IN_TITLES = {"km/h": r"kph|km", "mph": r"mph|mi(les?)?(?![a-z])", "m/s": r"m[/_]s|mps"}
FAST = 0.9  # This quantile of the speeds is taken as the free-flow speed.
# Bounds on that speed, as a plain number.
FASTEST_IN_M_S = 42
USUALLY_MPH = 82
FASTEST_IN_MPH = 92
SLOWEST_PASSING = 3.5  # s over a loop. If the median vehicle seems to take longer, occupancy is in per cent.


def stated_speed_unit(title: str) -> str | None:
    return next((unit for unit, pattern in IN_TITLES.items() if re.search(pattern, title.casefold())), None)


def guess_speed_unit(speeds: Array, is_metric: bool) -> str:
    """One unit for all these speeds. Where mph and km/h are both plausible, the unit of the positions decides."""
    fast = np.quantile(speeds, FAST)
    if fast < FASTEST_IN_M_S:
        return "m/s"
    mph_limit = USUALLY_MPH if is_metric else FASTEST_IN_MPH
    return "mph" if fast < mph_limit else "km/h"


def as_fractions(occupancy: Array, flow: Array) -> Array:
    """Occupancy from 0 to 1. The values decide the unit, because PeMS writes fractions under a title with '%'."""
    is_busy = (occupancy > 0) & (flow != 0)
    if not is_busy.any():
        return occupancy
    values = occupancy[is_busy]
    on_time = np.nan_to_num(values / flow[is_busy])
    is_percent = (values > 1).mean() > 0.05 or np.median(on_time) > SLOWEST_PASSING
    return occupancy / 100 if is_percent else occupancy
