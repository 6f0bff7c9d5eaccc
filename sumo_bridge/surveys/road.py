"""The road between the stations, as a corridor file has it: sections, ramps and counts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import DAY, clock_text
from sumo_bridge.corridor.model import GP, MANAGED, RampKind
from sumo_bridge.detectors.checks import LEAD_IN
from sumo_bridge.detectors.station_data import StationData
from sumo_bridge.scenario.counts import MAINLINE
from sumo_bridge.scenario.spec import MIN_PIECE_M
from sumo_bridge.surveys.demand import ImputedFlows

GRID = MIN_PIECE_M  # Everything lies on multiples of it, so that no edge is shorter.
CLOSEST = 4 * GRID  # Nearer stations leave no room for ramps between them.
AUXILIARY = 5 * GRID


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
