"""A chart of the demand at each entrance and exit, together with the simulated flow there."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.records import CorridorRecord, CountRecord
from sumo_bridge.fitting.scores import geh
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.report.charts.style import INK, Axes, Chart, ExampleRun, Panel, end_of, ramp_name
from sumo_bridge.report.findings.rows import rows_where
from sumo_bridge.results.reader import Run
from sumo_bridge.road.corridor.model import RampKind, nearest

MAX_PLACES = 18
MAX_STEPS = 200
COLUMNS = 3
INTERVAL = 300.0  # s. The length of a period if the scenario has no counts.
CAVEAT = "Simulated flows are taken where vehicles join or leave the road, so a queue or a long way delays them."


class FlowSite(NamedTuple):
    name: str
    bounds: Array  # The boundaries of the periods, in seconds.
    simulated: Array  # veh/h
    given: Array | None = None
    is_counted: bool = False


def demand_chart(example: ExampleRun, counts: list[CountRecord], caption: str, axes: Axes) -> Iterator[Chart]:
    """Chart the flows against `counts`, which come from a corridor file. Without counts, only flows are drawn."""
    run = example.run
    if "joining_veh_h" not in run.cells:
        return
    places = [_site_with_demand(run, place) for place in counts] or list(_entrances(run))
    if not places:
        return
    panels = [_panel(place, example.colour, axes) for place in places[:MAX_PLACES]]
    figure = axes.over_time(panels, COLUMNS, y_title="Flow (veh/h)").update_yaxes(rangemode="tozero")
    counted_places = [place for place in places if place.is_counted]
    title = "Demand"
    caption = f"{CAVEAT} {caption}"
    if counted_places:
        title = "Demand, and simulated flows against the counts"
        geh_limit = run.meta["settings"]["thresholds"]["geh"]
        caption = f"{_agreement(counted_places, geh_limit)} {caption}"
    yield Chart(title, caption, figure)


def _panel(place: FlowSite, colour: str, axes: Axes) -> Panel:
    lines = []
    for name, flows, line_colour in (("Demand", place.given, INK), ("Simulated", place.simulated, colour)):
        if flows is not None:
            steps = np.append(flows, flows[-1]).round()
            lines.append(axes.line(place.bounds, steps, name, color=line_colour, shape="hv"))
    return Panel(place.name, lines)


def _agreement(places: list[FlowSite], geh_limit: float) -> str:
    simulated = np.concatenate([place.simulated for place in places])
    counts = np.concatenate([place.given for place in places])
    is_met = ~(geh(simulated / HOUR, counts / HOUR) > geh_limit)  # GEH is NaN where neither has a vehicle.
    return f"{is_met.sum()} of {len(is_met)} counts are met with a GEH under {geh_limit:g}."


def _site_with_demand(run: Run, place: CountRecord) -> FlowSite:
    begins, ends, flows = np.array(place["periods"]).T
    bounds = np.unique([*begins, *ends])
    bounds = np.unique([*bounds[:: math.ceil(len(bounds) / MAX_STEPS)], bounds[-1]])
    corridor = run.meta["layout"]["corridors"][0]
    kind = RampKind(place["kind"])
    simulated = _flow_at(run, corridor, place["position_m"], kind, bounds)
    given = _mean_flows(begins, ends, flows, bounds)
    suffix = ", off" if kind is RampKind.OFF else ""
    return FlowSite(place["name"] + suffix, bounds, simulated, given, place["is_counted"])


def _entrances(run: Run) -> Iterator[FlowSite]:
    cells = run.cells
    begin = cells["time_s"].min()
    end = end_of(cells)
    steps = min(MAX_STEPS, max(1, round((end - begin) / INTERVAL)))
    bounds = np.linspace(begin, end, steps + 1)
    for corridor in run.meta["layout"]["corridors"]:
        positions = {f"Start of {corridor['id']}": 0.0}
        positions |= {ramp_name(ramp): ramp["position_m"] for ramp in corridor["ramps"] if ramp["kind"] == RampKind.ON}
        for name, position in positions.items():
            flows = _flow_at(run, corridor, position, RampKind.ON, bounds)
            if flows.any():
                yield FlowSite(name, bounds, flows)


def _flow_at(run: Run, corridor: CorridorRecord, position: float, kind: RampKind, bounds: Array) -> Array:
    """The simulated flow of the entrance or exit at `position` in each period, in veh/h.

    An off-ramp's flow follows from the conservation of vehicles: the upstream cell's flow plus the joining flow, minus
    the downstream cell's flow and the growth of any queue between the two cells.
    """
    starts = [cell["start_m"] for cell in corridor["cells"]]
    downstream = nearest(starts, position)
    upstream = downstream - 1
    cells = rows_where(run.cells, corridor=corridor["id"])

    def of_cell(cell: int, column: str) -> Array:
        rows = rows_where(cells, cell=cell)
        begins = rows["time_s"]
        return _mean_flows(begins, begins + rows["duration_s"], rows[column], bounds)

    joining = of_cell(downstream, "joining_veh_h")
    if kind is RampKind.ON:
        return joining
    missing = of_cell(upstream, "flow_veh_h") + joining - of_cell(downstream, "flow_veh_h")
    stored = _vehicles_between(cells[cells["cell"].isin([upstream, downstream])], bounds)
    queue_growth = np.diff(stored) * HOUR / np.diff(bounds)
    return np.maximum(0, missing - queue_growth)


def _vehicles_between(cells: pd.DataFrame, times: Array) -> Array:
    """The number of vehicles between the midpoints of two adjacent cells, which is where flows are counted."""
    vehicles = cells["density_veh_km_lane"] * cells["lanes"] * (cells["end_m"] - cells["start_m"]) / 1000
    halves = vehicles.groupby(cells["time_s"] + cells["duration_s"] / 2).sum() / 2
    if len(halves):
        return np.interp(times, halves.index, halves, left=0)
    return np.zeros(len(times))


def _mean_flows(begins: Any, ends: Any, flows: Any, bounds: Array) -> Array:
    overlap = np.diff(np.clip(bounds[:, None], np.asarray(begins), np.asarray(ends)), axis=0)
    return overlap @ np.asarray(flows) / np.diff(bounds)
