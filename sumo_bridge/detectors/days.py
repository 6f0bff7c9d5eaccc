"""Comparing the measured days: which are odd, such as holidays, and which is the most typical."""

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import HOUR, clock_text
from sumo_bridge.corridor.model import GP
from sumo_bridge.detectors.health import MAD_TO_SD
from sumo_bridge.detectors.station_data import StationData, StationTraffic, filled

FEWEST_DAYS = 4  # With fewer, the median day says little.
SPAN = 3 * HOUR  # An incident seldom lowers the flow for this long.
BUSY = 0.5  # A time of day is busy if its usual flow is at least this share of the highest.
ODD, ODD_DEVIATIONS = 0.15, 3.0  # An odd day's flow differs by this share, and by this many standard deviations.
SLOWEST = 1.0  # m/s


def without_odd_days(measured: StationData, notes: list[str]) -> StationData:
    """Leave out the days whose flow, over three busy hours, is far from that of the median day."""
    if len(measured.days) < FEWEST_DAYS:
        return measured
    count = min(len(measured.times), max(1, round(SPAN / measured.width)))
    by_day = np.column_stack([filled(day.sum(axis=2)).mean(axis=1) for day in measured.counted.flow])
    flows = pd.DataFrame(by_day).rolling(count).mean().to_numpy()[count - 1 :]  # [start of the span, day]
    usual = np.maximum(np.median(flows, axis=1, keepdims=True), 1e-9)
    change = flows / usual - 1
    limit = np.maximum(ODD, ODD_DEVIATIONS * MAD_TO_SD * np.median(abs(change), axis=1, keepdims=True))
    change *= (abs(change) > limit) & (usual >= BUSY * usual.max())
    is_odd, worst = change.any(axis=0), abs(change).argmax(axis=0)
    if not is_odd.any() or is_odd.mean() > 0.5:
        return measured
    reasons = (
        f"{measured.days[k]} ({change[worst[k], k]:+.0%} from {clock_text(measured.times[worst[k]])})"
        for k in np.flatnonzero(is_odd)
    )
    notes.append(
        f"These days were left out as holidays or other odd days, since their flow was unusual for hours: "
        f"{', '.join(reasons)}. To keep them, give `keep_odd_days=True`."
    )
    return measured.on_days(np.flatnonzero(~is_odd))


def travel_times(traffic: StationTraffic, reach: Array, group: int = GP) -> Array:
    """By interval, the time to drive past all stations at their speeds in that interval."""
    return (reach / np.maximum(filled(traffic.speed[..., group]), SLOWEST)).sum(axis=1)


def busy_intervals(measured: StationData) -> Array:
    flow = filled(measured.fitted.flow.sum(axis=2)).mean(axis=1)
    return flow >= BUSY * flow.max()


def representative_day(measured: StationData) -> int:
    """The fitted day whose travel times and flows are closest to their means, as in FHWA's 2019 guidelines."""
    days, is_busy = [measured.counted.of(day) for day in measured.fitted_days], busy_intervals(measured)
    times = np.array([travel_times(day, measured.reach) for day in days])[:, is_busy]
    flows = np.array([filled(day.flow.sum(axis=2)).mean(axis=1) for day in days])[:, is_busy]
    distance = sum(
        (abs(own - own.mean(axis=0)) / np.maximum(own.mean(axis=0), 1e-9)).mean(axis=1) for own in (times, flows)
    )
    return measured.fitted_days[int(np.argmin(distance))]
