"""The data of the report's replay: speeds, queues and flows at the access points, frame by frame."""

import math
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import HOUR, MINUTE, clock_text
from sumo_bridge.report.charts.style import Axes, end_of, ramp_name
from sumo_bridge.report.examples import Examples
from sumo_bridge.report.findings.rows import interfaces_of, longest_corridor, rows_where, weighted_means
from sumo_bridge.results.reader import Run
from sumo_bridge.road.corridor.diagram import CONGESTED
from sumo_bridge.road.corridor.model import GROUPS

MAX_FRAMES = 120
MAX_CELLS = 150
FREE_FLOW_QUANTILE = 0.9  # Of the GP speeds in all cells and frames. It stands for the free-flow speed.


def replay_data(examples: Examples) -> dict[str, Any] | None:
    """The longest corridor of each run, on common frames. Positions and speeds are in the units of its axes."""
    if not examples.with_traffic:
        return None
    runs = examples.for_replay
    axes = examples.axes
    periods = pd.concat(run.cells[["time_s", "duration_s"]] for run in runs.values())
    begin = periods["time_s"].min()
    end = end_of(periods)
    period = periods["duration_s"].max()
    step = period * math.ceil(max(MINUTE, (end - begin) / MAX_FRAMES) / period)
    times = np.arange(begin, end, step)
    roads = [_road(name, run, times, step, axes) for name, run in runs.items()]
    speeds = np.concatenate([np.array(road["speeds"]["gp"], float).ravel() for road in roads])
    if np.isfinite(speeds).any():
        free_flow = float(np.nanquantile(speeds, FREE_FLOW_QUANTILE))
    else:
        free_flow = 1.0
    return {
        "times": [clock_text(time) if axes.by_clock else f"{time / MINUTE:g} min" for time in times],
        "lengthUnit": axes.length_unit,
        "speedUnit": axes.speed_unit,
        "freeFlowSpeed": round(free_flow),
        "queueSpeed": round(CONGESTED * free_flow),
        "caption": examples.caption,
        "roads": roads,
    }


def _road(name: str, run: Run, times: np.ndarray, step: float, axes: Axes) -> dict[str, Any]:
    layout = run.meta["layout"]
    corridor = longest_corridor(layout)
    stride = math.ceil(len(corridor["cells"]) / MAX_CELLS)
    shown = corridor["cells"][::stride]
    bounds = [*(cell["start_m"] for cell in shown), corridor["length_m"]]
    cells = rows_where(run.cells, corridor=corridor["id"])
    cells = cells.assign(frame=_frames_of(cells, times, step), place=cells["cell"] // stride)
    interfaces = [] if run.interfaces.empty else interfaces_of(corridor, layout)
    metres = axes.metres
    return {
        "name": name,
        "bounds": [position / metres for position in bounds],
        "lanes": {"gp": [cell["gp_lanes"] for cell in shown], "managed": [cell["managed_lanes"] for cell in shown]},
        "speeds": {group: _speeds(rows_where(cells, group=group), len(times), len(shown), axes) for group in GROUPS},
        "waiting": _waiting(run.backlog, times, step),
        "ramps": [
            {"at": ramp["position_m"] / metres, "kind": ramp["kind"], "name": ramp_name(ramp)}
            for ramp in corridor["ramps"]
        ],
        "access": [
            {"from": interface["start_m"] / metres, "to": interface["end_m"] / metres}
            | _crossing_flows(rows_where(run.interfaces, interface=interface["id"]), times, step)
            for interface in interfaces
        ],
    }


def _frames_of(rows: pd.DataFrame, times: np.ndarray, step: float) -> pd.Series:
    return (rows["time_s"] - times[0]) // step


def _for_each_frame(by_frame: pd.Series, times: np.ndarray) -> list[int]:
    """As whole numbers. A frame without a value has 0."""
    return by_frame.reindex(range(len(times)), fill_value=0).round().astype(int).tolist()


def _speeds(cells: pd.DataFrame, frames: int, places: int, axes: Axes) -> list[list[int | None]]:
    """[frame][place]: the space-mean speed, or None on an empty road."""
    weights = cells["density_veh_km_lane"] * cells["duration_s"]
    means = weighted_means(cells["speed_m_s"], weights, [cells["frame"], cells["place"]])
    grid = means.unstack().reindex(index=range(frames), columns=range(places)).to_numpy(float)
    return [[None if math.isnan(speed) else round(speed) for speed in frame] for frame in axes.speeds(grid)]


def _waiting(backlog: pd.DataFrame, times: np.ndarray, step: float) -> list[int] | None:
    """The most vehicles that wait outside the road in each frame. Runs of earlier releases did not store them."""
    if backlog.empty:
        return None
    by_frame = backlog.groupby(_frames_of(backlog, times, step))["waiting_veh"].max()
    return _for_each_frame(by_frame, times)


def _crossing_flows(rows: pd.DataFrame, times: np.ndarray, step: float) -> dict[str, list[int]]:
    """Into and out of the managed lane, in veh/h. Runs of earlier releases counted only drivers who had a choice."""
    if "ingress_veh" in rows:
        ingress, egress = ("ingress_veh", "egress_veh")
    else:
        ingress, egress = ("entered_veh", "left_veh")
    flows = rows[[ingress, egress]].groupby(_frames_of(rows, times, step)).sum() * HOUR / step
    return {"ingress": _for_each_frame(flows[ingress], times), "egress": _for_each_frame(flows[egress], times)}
