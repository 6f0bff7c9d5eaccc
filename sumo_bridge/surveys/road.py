"""The road between the detector stations, as a corridor file describes it: sections, ramps and counts.

Ramp flows are imputed from the conservation of vehicles between stations. Only the totals over both lane groups are
used for that.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import DAY, HOUR, clock_text
from sumo_bridge.corridor.model import GP, MANAGED, RampKind
from sumo_bridge.detectors.checks import LEAD_IN
from sumo_bridge.detectors.station_data import StationData, StationTraffic, filled, smoothed
from sumo_bridge.scenario.counts import MAINLINE
from sumo_bridge.scenario.spec import MIN_PIECE_M, RampSpec

SMOOTHING = 900.0  # s. Over shorter times, differences between stations are mostly noise.
SMALL_MEAN, SMALL_PEAK = 0.015, 0.05  # Shares of the mainline flow. A ramp that is below both is not built.
MOST_ON_A_RAMP = 1700 / 3600  # veh/s
MOST_LEAVING = 0.6  # The largest share of the mainline flow that an off-ramp may take.
SLOWEST = 1.0  # m/s
QUEUE_GROWTH = 6  # If the data start with a queue, the warm-up grows by this multiple of the queue's delay.
GRID = MIN_PIECE_M  # Section bounds and ramps lie on multiples of this length, so that no edge is shorter.
CLOSEST = 4 * GRID  # Stations that are closer leave no room for ramps between them.
AUXILIARY = 5 * GRID


class ImputedFlows(NamedTuple):
    """Flows in veh/s, with the interval as their first axis. The first intervals are a warm-up that fills the road."""

    times: Array
    mainline: Array
    joining: Array  # [gap between stations]: on-ramp flows.
    leaving: Array  # [gap]: off-ramp flows, by the vehicles' departure time, as in a counts file.
    passing: Array  # [station]: the mainline flow that results. It is close to the measured flow.
    density: Array  # [station], in veh/m
    is_cut: bool  # Whether a difference was too large for one ramp.


class GapRamps(NamedTuple):
    """By gap between stations, whether it has an on-ramp and an off-ramp."""

    on: Array
    off: Array

    @classmethod
    def used_by(cls, flows: ImputedFlows) -> "GapRamps":
        return cls(flows.joining.sum(axis=0) > 0, flows.leaving.sum(axis=0) > 0)


def station_totals(traffic: StationTraffic, stations: list[int]) -> StationTraffic:
    """One day's flow and density over all lanes of these stations, with gaps bridged."""
    return StationTraffic(*(filled(values[:, stations].sum(axis=2)) for values in traffic))


def impute_flows(
    measured: StationData, stations: list[int], totals: StationTraffic, free_flow_speed: float, ramps: GapRamps | None
) -> ImputedFlows:
    """Impute the ramp flows. A difference for which a gap has no ramp, or that is too large, moves on to the next gap.

    Without `ramps`, a gap has those for which the difference is large enough.
    """
    positions, width = measured.positions[stations], measured.width
    times, flow, density = _with_warm_up(measured, stations, totals, free_flow_speed)
    gaps, smoothing_intervals = np.diff(positions), round(SMOOTHING / width)
    storage_rate = np.gradient((density[:, 1:] + density[:, :-1]) / 2 * gaps, width, axis=0)
    mainline = np.maximum(0, flow[:, 0] + np.gradient(density[:, 0] * positions[0], width))
    travel_time = positions[0] / _speed(flow[:, 0], density[:, 0], free_flow_speed)  # Travel time since departure.
    passing, is_cut = flow.copy(), False
    joining, leaving = np.zeros((2, len(times), len(gaps)))
    for k, gap in enumerate(gaps):
        net = smoothed(flow[:, k + 1] - passing[:, k] + storage_rate[:, k], smoothing_intervals)
        has_on, has_off = (
            (ramps.on[k], ramps.off[k]) if ramps else (_is_ramp(own, flow[:, k], width) for own in (net, -net))
        )
        on, off = has_on * np.maximum(0, net), has_off * np.maximum(0, -net)
        is_cut |= max(on.max(), off.max()) > MOST_ON_A_RAMP
        on, off = on.clip(max=MOST_ON_A_RAMP), off.clip(max=np.minimum(MOST_ON_A_RAMP, MOST_LEAVING * passing[:, k]))
        passing[:, k + 1] = np.maximum(0, passing[:, k] + on - off - storage_rate[:, k])
        before, after = (gap / 2 / _speed(flow[:, n], density[:, n], free_flow_speed) for n in (k, k + 1))
        joining[:, k], leaving[:, k] = (
            on,
            _by_departure_time(off, smoothed(travel_time + before, smoothing_intervals), width),
        )
        joining_share = on / np.maximum(passing[:, k] - off + on, 1e-9)  # Their share of the flow after the ramps.
        travel_time = (travel_time + before) * (1 - joining_share) + after
    return ImputedFlows(
        times, mainline, joining, _limit_exit_flows(mainline, joining, leaving), passing, density, is_cut
    )


def _with_warm_up(
    measured: StationData, stations: list[int], totals: StationTraffic, free_flow_speed: float
) -> tuple[Array, Array, Array]:
    """Times, flows and densities, with a warm-up in front. It has the first interval's flow, and builds its queue."""
    flow, density = totals
    crossing = measured.positions[-1] / free_flow_speed / measured.width
    queueing = (density[0] * measured.reach[stations]).sum() / max(flow[0].mean(), 1e-3) / measured.width - crossing
    count = min(math.ceil(crossing + 1 + QUEUE_GROWTH * max(0.0, queueing)), int(measured.times[0] // measured.width))
    grown = np.linspace(0, 1, count, endpoint=False)[:, None]
    free = np.minimum(density[0], flow[0] / free_flow_speed)
    times = measured.times[0] + measured.width * np.arange(-count, len(measured.times))
    return (
        times,
        np.vstack([np.tile(flow[0], (count, 1)), flow]),
        np.vstack([free + grown * (density[0] - free), density]),
    )


def _speed(flow: Array, density: Array, free_flow_speed: float) -> Array:
    return np.maximum(SLOWEST, np.divide(flow, density, out=np.full(len(flow), free_flow_speed), where=density > 0))


def _is_ramp(net: Array, mainline: Array, width: float) -> bool:
    """Whether a net flow is large enough for a ramp.

    It is smoothed over an hour, because a queue that grows and clears between two stations looks like a pair of ramps.
    """
    flow = np.maximum(0, smoothed(net, round(HOUR / width)))
    return bool(flow.mean() > SMALL_MEAN * mainline.mean() or flow.max() > SMALL_PEAK * mainline.max())


def _by_departure_time(flow: Array, travel_time: Array, width: float) -> Array:
    """Shift a flow back to its vehicles' departure times. After the last interval, the flow is assumed to continue."""
    bounds = width * np.arange(len(flow) + 1)
    arrive = np.maximum.accumulate(bounds + np.interp(bounds, bounds[:-1] + width / 2, travel_time))
    passed = np.interp(arrive, bounds, np.append(0, np.cumsum(flow) * width))
    return np.diff(passed + flow[-1] * np.maximum(0, arrive - bounds[-1])) / width


def _limit_exit_flows(mainline: Array, joining: Array, leaving: Array) -> Array:
    """Limit each off-ramp flow to MOST_LEAVING of the traffic that departed upstream in the same interval."""
    on_road, possible = mainline, leaving.copy()
    for k in range(leaving.shape[1]):
        possible[:, k] = np.minimum(leaving[:, k], MOST_LEAVING * on_road)
        on_road = on_road - possible[:, k] + joining[:, k]
    return possible


class StationSections(NamedTuple):
    stations: list[int]  # The indices of the stations that get a section.
    bounds: Array  # m. The boundaries of those sections.

    @classmethod
    def between(cls, measured: StationData) -> "StationSections":
        stations = [0]
        for k, position in enumerate(measured.positions):
            if position - measured.positions[stations[-1]] >= CLOSEST:
                stations.append(k)
        at = measured.positions[stations]
        bounds = np.array([0, *(at[1:] + at[:-1]) / 2, measured.positions[-1] + LEAD_IN])
        return cls(stations, np.floor(bounds / GRID + 0.5) * GRID)


def describe_road(road: StationSections, measured: StationData, ramps: GapRamps, limits: Array) -> dict[str, Any]:
    """The road's entries in the corridor file. `limits` are speed limits by station, in m/s."""
    lanes, speeds = measured.lanes[road.stations].astype(int), (limits[road.stations] * 3.6).round().clip(10, 200)
    usual = {"lanes": int(np.bincount(lanes[:, GP]).argmax()), "speed_km_h": float(np.sort(speeds)[len(speeds) // 2])}
    sections = []
    for length, count, speed in zip(np.diff(road.bounds), lanes[:, GP], speeds, strict=True):
        own = {"lanes": int(count), "speed_km_h": float(speed)}
        sections.append(
            {"length_m": int(length), "access": "continuous"} | {k: v for k, v in own.items() if v != usual[k]}
        )
    return usual | {
        "managed_lanes": int(np.bincount(lanes[:, MANAGED]).argmax()),
        "sections": sections,
        "ramps": _ramps(road, measured, ramps),
    }


class RampPlaces(NamedTuple):
    """The ramps of a corridor file that carry imputed flows. Each name has the index of its gap between stations."""

    on: dict[str, int]
    off: dict[str, int]

    @classmethod
    def of(cls, ramps: Iterable[RampSpec], positions: Array) -> "RampPlaces":
        """`positions` are those of the stations. If a gap has several ramps of one kind, the last one counts."""
        by_gap = {(ramp.kind, int(np.searchsorted(positions, ramp.at_m)) - 1): ramp.name for ramp in ramps}
        inside = {place: name for place, name in by_gap.items() if 0 <= place[1] < len(positions) - 1}
        return cls(*({name: gap for (own, gap), name in inside.items() if own is kind} for kind in RampKind))

    def by_gap(self, gaps: int) -> GapRamps:
        return GapRamps(*(np.isin(np.arange(gaps), list(own.values())) for own in self))

    def hourly_flows(self, flows: ImputedFlows) -> dict[str, Array]:
        """The mainline's and the ramps' flows by name, in whole vehicles per hour."""
        ramps = [(gap, 0, name, flows.leaving[:, gap]) for name, gap in self.off.items()]
        ramps += [(gap, 1, name, flows.joining[:, gap]) for name, gap in self.on.items()]
        columns = {MAINLINE: flows.mainline} | {name: flow for *_, name, flow in sorted(ramps, key=lambda own: own[:2])}
        return {name: np.floor(flow * 3600 + 0.5).astype(int) for name, flow in columns.items()}


def counts_table(ramps: RampPlaces, flows: ImputedFlows) -> pd.DataFrame:
    is_clock = flows.times[-1] < DAY and not (flows.times % 1).any()
    times = {"Start": [clock_text(time) for time in flows.times]} if is_clock else {"begin_s": flows.times}
    return pd.DataFrame(times | {f"{name} (veh/h)": flow for name, flow in ramps.hourly_flows(flows).items()})


def _ramps(road: StationSections, measured: StationData, present: GapRamps) -> list[dict[str, Any]]:
    """Between two stations, the off-ramp comes first, and both lie at one cell boundary."""
    ramps: list[dict[str, Any]] = []
    for k, at in enumerate(road.bounds[1:-1].astype(int).tolist()):
        station = measured.stations[road.stations[k]][:80]
        for kind, is_present in ((RampKind.OFF, present.off[k]), (RampKind.ON, present.on[k])):
            position = at + GRID * bool(kind is RampKind.ON and present.off[k])
            if is_present:
                ramps.append({"name": f"{kind} after {station}", "kind": kind.value, "at_m": position})
    ends = [0, *(ramp["at_m"] for ramp in ramps), int(road.bounds[-1])]
    for k, ramp in enumerate(ramps, 1):
        other = k + 1 if ramp["kind"] == RampKind.ON else k - 1
        weaves = 0 < other <= len(ramps) and ramps[other - 1]["kind"] != ramp["kind"]
        if (room := abs(ends[other] - ends[k]) - GRID * (not weaves)) < AUXILIARY:
            ramp["auxiliary_m"] = room
    return ramps
