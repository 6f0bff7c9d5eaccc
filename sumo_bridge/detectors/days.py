"""Comparing the measured days: which are odd, such as holidays, which are held out, and which is the most typical."""

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import HOUR, clock_text
from sumo_bridge.detectors.health import MAD_TO_SD
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.observations import Observations, filled, spans_of
from sumo_bridge.road.corridor.model import GP
from sumo_bridge.road.policy.rules import Policy

HOLD_OUT_EVERY = 3  # Days.
FEWEST_DAYS = 4  # With fewer, the median day says little.
SPAN = 3 * HOUR  # An incident seldom lowers the flow for this long.
BUSY = 0.5  # A time of day is busy if its usual flow is at least this share of the highest.
ODD = 0.15  # An odd day's flow differs by this share,
ODD_DEVIATIONS = 3.0  # and by this many standard deviations.
SLOWEST = 1.0  # m/s


def held_out_days(measured: Observations) -> list[int]:
    """The days that are kept out of the fit, for validation: every third day, or the second of two."""
    days = list(range(len(measured.replications)))
    return days[HOLD_OUT_EVERY - 1 :: HOLD_OUT_EVERY] or days[1:]


def fitted_days(measured: Observations) -> list[int]:
    held_out = held_out_days(measured)
    return [day for day in range(len(measured.replications)) if day not in held_out]


def open_intervals(times: Array, width: float, policy: Policy) -> Array:
    """By interval, whether the managed lane is open to all."""
    return np.array([policy.is_open(time + width / 2) for time in times])


def lane_fitting_intervals(measured: Observations, policy: Policy) -> Array:
    """By interval, whether the managed lane's diagram, and the models that `validate` scores, may be fitted to it.

    The hours when the lane is open test what the models predict, so they never are. If no day is held out, the second
    half of each span of restricted hours is a test too.
    """
    may_fit = ~open_intervals(measured.times, measured.width, policy)
    if not held_out_days(measured):
        for span in spans_of(may_fit):
            middle = (span.start + span.stop + 1) // 2
            may_fit[middle : span.stop] = False
    return may_fit


def without_odd_days(measured: Observations, notes: list[str]) -> Observations:
    """Leave out the days whose flow, over three busy hours, is far from that of the median day."""
    if len(measured.replications) < FEWEST_DAYS:
        return measured
    count = measured.intervals_in(SPAN)
    by_day = _mean_flows(measured).T
    flows = pd.DataFrame(by_day).rolling(count).mean().to_numpy()[count - 1 :]  # [start of the span, day]
    usual = np.maximum(np.median(flows, axis=1, keepdims=True), 1e-9)
    change = flows / usual - 1
    limit = np.maximum(ODD, ODD_DEVIATIONS * MAD_TO_SD * np.median(abs(change), axis=1, keepdims=True))
    is_busy = usual >= BUSY * usual.max()
    change = np.where(is_busy & (abs(change) > limit), change, 0)
    is_odd = change.any(axis=0)
    worst = abs(change).argmax(axis=0)
    if not is_odd.any() or is_odd.mean() > 0.5:
        return measured
    reasons = (
        f"{measured.replications[k]} ({change[worst[k], k]:+.0%} from {clock_text(measured.times[worst[k]])})"
        for k in np.flatnonzero(is_odd)
    )
    notes.append(
        f"These days were left out as holidays or other odd days, since their flow was unusual for hours: "
        f"{', '.join(reasons)}. To keep them, give `keep_odd_days=True`."
    )
    return measured.of(np.flatnonzero(~is_odd).tolist())


def travel_times(days: Observations, group: int = GP) -> Array:
    """[day, interval]: the time to drive past all stations that have the group, at their speeds in that interval."""
    lengths = np.where(days.places.lanes[:, group] > 0, days.places.lengths, 0)
    return np.array([(lengths / np.maximum(filled(speed), SLOWEST)).sum(axis=1) for speed in days.speed[..., group]])


def busy_intervals(days: Observations) -> Array:
    (flow,) = _mean_flows(days.mean())
    return flow >= BUSY * flow.max()


def distances_from_mean(days: Observations) -> Array:
    """By day, how far its travel times and flows are from their means. FHWA's 2019 guidelines take the nearest day."""
    is_busy = busy_intervals(days)
    flows = _mean_flows(days)
    distance = np.zeros(len(flows))
    for values in (travel_times(days)[:, is_busy], flows[:, is_busy]):
        usual = values.mean(axis=0)
        distance += (abs(values - usual) / np.maximum(usual, 1e-9)).mean(axis=1)
    return distance


def _mean_flows(days: Observations) -> Array:
    """[day, interval]: the flow at the mean station."""
    return np.array([filled(day).mean(axis=1) for day in days.total_flow])
