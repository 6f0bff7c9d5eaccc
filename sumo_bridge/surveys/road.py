"""The flows that come and go between stations, imputed from the conservation of vehicles.

Only the totals of both lane groups are used.

The road between the stations, as a corridor file has it: sections, ramps and counts.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import DAY, HOUR, clock_text
from sumo_bridge.corridor.model import GP, MANAGED, RampKind
from sumo_bridge.detectors.checks import LEAD_IN
from sumo_bridge.detectors.station_data import StationData, filled, smoothed
from sumo_bridge.scenario.counts import MAINLINE
from sumo_bridge.scenario.spec import MIN_PIECE_M

SMOOTHING = 900.0  # s. Differences between stations over less are mostly noise.
SMALL_MEAN, SMALL_PEAK = 0.015, 0.05  # Of the mainline's flow. A ramp with less than both is not built.
MOST_ON_A_RAMP = 1700 / 3600  # veh/s
MOST_LEAVING = 0.6  # Of the flow that passes.
SLOWEST = 1.0  # m/s
QUEUE_GROWTH = 6  # A queue at the start is given this many times its delay to build up.
GRID = MIN_PIECE_M  # Everything lies on multiples of it, so that no edge is shorter.
CLOSEST = 4 * GRID  # Nearer stations leave no room for ramps between them.
AUXILIARY = 5 * GRID


class ImputedFlows(NamedTuple):
    """Arrays with the interval as their first axis, in veh/s. The first intervals fill the road."""

    times: Array
    mainline: Array
    joining: Array  # [gap between stations]
    leaving: Array  # By the time of those vehicles' departure, as a counts file has it.
    passing: Array  # [station]: what those flows make pass it, which is nearly what was counted.
    density: Array  # [station], in veh/m
    is_cut: bool  # Whether a difference was too large for one ramp.


def impute_flows(measured: StationData, stations: list[int], free_flow_speed: float) -> ImputedFlows:
    """What is too small or too large for a ramp in one gap is carried on to the next."""
    positions, width = measured.positions[stations], measured.width
    times, flow, density = _with_warm_up(measured, stations, free_flow_speed)
    gaps, over = np.diff(positions), round(SMOOTHING / width)
    storing = np.gradient((density[:, 1:] + density[:, :-1]) / 2 * gaps, width, axis=0)
    mainline = np.maximum(0, flow[:, 0] + np.gradient(density[:, 0] * positions[0], width))
    age = positions[0] / _speed(flow[:, 0], density[:, 0], free_flow_speed)  # Of those passing, since they departed.
    passing, is_cut = flow.copy(), False
    joining, leaving = np.zeros((2, len(times), len(gaps)))
    for k, gap in enumerate(gaps):
        net = smoothed(flow[:, k + 1] - passing[:, k] + storing[:, k], over)
        on, off = _ramp_flow(net, flow[:, k], width), _ramp_flow(-net, flow[:, k], width)
        is_cut |= max(on.max(), off.max()) > MOST_ON_A_RAMP
        on, off = on.clip(max=MOST_ON_A_RAMP), off.clip(max=np.minimum(MOST_ON_A_RAMP, MOST_LEAVING * passing[:, k]))
        passing[:, k + 1] = np.maximum(0, passing[:, k] + on - off - storing[:, k])
        before, after = (gap / 2 / _speed(flow[:, n], density[:, n], free_flow_speed) for n in (k, k + 1))
        joining[:, k], leaving[:, k] = on, _earlier(off, smoothed(age + before, over), width)
        newcomers = on / np.maximum(passing[:, k] - off + on, 1e-9)  # Their share of those who drive on.
        age = (age + before) * (1 - newcomers) + after
    return ImputedFlows(times, mainline, joining, _within_reach(mainline, joining, leaving), passing, density, is_cut)


def _with_warm_up(measured: StationData, stations: list[int], free_flow_speed: float) -> tuple[Array, Array, Array]:
    """Times, flows and densities. The first interval's traffic comes earlier too, and any queue builds up then."""
    flow, density = (filled(values[:, stations].sum(axis=2)) for values in measured.fitted)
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


def _ramp_flow(net: Array, mainline: Array, width: float) -> Array:
    """The positive part of a net flow, or nothing where that is too small for a ramp."""
    return np.maximum(0, net) if _is_ramp(net, mainline, width) else np.zeros(len(net))


def _is_ramp(net: Array, mainline: Array, width: float) -> bool:
    """Over an hour, since a queue that comes and goes between two stations looks like a pair of ramps."""
    flow = np.maximum(0, smoothed(net, round(HOUR / width)))
    return bool(flow.mean() > SMALL_MEAN * mainline.mean() or flow.max() > SMALL_PEAK * mainline.max())


def _earlier(flow: Array, age: Array, width: float) -> Array:
    """The same vehicles, counted when they departed. After the last interval, the flow is taken to go on."""
    bounds = width * np.arange(len(flow) + 1)
    arrive = np.maximum.accumulate(bounds + np.interp(bounds, bounds[:-1] + width / 2, age))
    passed = np.interp(arrive, bounds, np.append(0, np.cumsum(flow) * width))
    return np.diff(passed + flow[-1] * np.maximum(0, arrive - bounds[-1])) / width


def _within_reach(mainline: Array, joining: Array, leaving: Array) -> Array:
    """No more can leave than has departed upstream in the same interval."""
    on_road, possible = mainline, leaving.copy()
    for k in range(leaving.shape[1]):
        possible[:, k] = np.minimum(leaving[:, k], MOST_LEAVING * on_road)
        on_road = on_road - possible[:, k] + joining[:, k]
    return possible


class StationSections(NamedTuple):
    stations: list[int]  # Those that it is built on.
    bounds: Array  # Of their sections.

    @classmethod
    def between(cls, measured: StationData) -> "StationSections":
        stations = [0]
        for k, position in enumerate(measured.positions):
            if position - measured.positions[stations[-1]] >= CLOSEST:
                stations.append(k)
        at = measured.positions[stations]
        bounds = np.array([0, *(at[1:] + at[:-1]) / 2, measured.positions[-1] + LEAD_IN])
        return cls(stations, np.floor(bounds / GRID + 0.5) * GRID)


def describe_road(road: StationSections, measured: StationData, flows: ImputedFlows, limits: Array) -> dict[str, Any]:
    """The corridor file's keys. `limits` are speed limits by station, in m/s."""
    lanes, speeds = measured.lanes[road.stations].astype(int), (limits[road.stations] * 3.6).round().clip(10, 200)
    usual = {"lanes": int(np.bincount(lanes[:, GP]).argmax()), "speed_km_h": float(np.sort(speeds)[len(speeds) // 2])}
    sections = []
    for length, count, speed in zip(np.diff(road.bounds), lanes[:, GP], speeds, strict=True):
        own = {"lanes": int(count), "speed_km_h": float(speed)}
        sections.append(
            {"length_m": int(length), "access": "continuous"} | {k: v for k, v in own.items() if v != usual[k]}
        )
    ramps = [ramp for ramp, _ in _ramps(road, measured, flows)]
    return usual | {"managed_lanes": int(np.bincount(lanes[:, MANAGED]).argmax()), "sections": sections, "ramps": ramps}


def counts_table(road: StationSections, measured: StationData, flows: ImputedFlows) -> pd.DataFrame:
    """In whole vehicles an hour."""
    is_clock = flows.times[-1] < DAY and not (flows.times % 1).any()
    times = {"Start": [clock_text(time) for time in flows.times]} if is_clock else {"begin_s": flows.times}
    columns = {MAINLINE: flows.mainline} | {ramp["name"]: flow for ramp, flow in _ramps(road, measured, flows)}
    return pd.DataFrame(
        times | {f"{name} (veh/h)": np.floor(flow * 3600 + 0.5).astype(int) for name, flow in columns.items()}
    )


def _ramps(road: StationSections, measured: StationData, flows: ImputedFlows) -> list[tuple[dict[str, Any], Array]]:
    """Each with its flow. In a gap, the off-ramp comes first, and both lie at one cell boundary."""
    ramps: list[tuple[dict[str, Any], Array]] = []
    for k, at in enumerate(road.bounds[1:-1].astype(int).tolist()):
        station, has_exit = measured.stations[road.stations[k]][:80], flows.leaving[:, k].any()
        for kind, flow in ((RampKind.OFF, flows.leaving[:, k]), (RampKind.ON, flows.joining[:, k])):
            position = at + GRID * bool(kind is RampKind.ON and has_exit)
            if flow.any():
                ramps.append(({"name": f"{kind} after {station}", "kind": kind.value, "at_m": position}, flow))
    ends = [0, *(ramp["at_m"] for ramp, _ in ramps), int(road.bounds[-1])]
    for k, (ramp, _) in enumerate(ramps, 1):
        other = k + 1 if ramp["kind"] == RampKind.ON else k - 1
        weaves = 0 < other <= len(ramps) and ramps[other - 1][0]["kind"] != ramp["kind"]
        if (room := abs(ends[other] - ends[k]) - GRID * (not weaves)) < AUXILIARY:
            ramp["auxiliary_m"] = room
    return ramps
