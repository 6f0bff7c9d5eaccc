"""A chart of the demand at each entrance and exit, together with the simulated flow there."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from plotly.subplots import make_subplots

from sumo_bridge.choice.node import Array
from sumo_bridge.clock import HOUR
from sumo_bridge.corridor.model import RampKind, nearest
from sumo_bridge.fitting.scores import geh
from sumo_bridge.records import CorridorRecord, CountRecord
from sumo_bridge.report.charts.style import INK, Axes, Chart, DrawnRun, styled, text
from sumo_bridge.results.reader import Run

MAX_PLACES = 18
MAX_STEPS = 200
COLUMNS = 3
INTERVAL = 300.0  # s. The length of a period if the scenario has no counts.
GOOD_GEH = 5.0


class FlowSite(NamedTuple):
    name: str
    bounds: Array  # The boundaries of the periods, in seconds.
    simulated: Array  # veh/h
    given: Array | None = None
    is_counted: bool = False


def demand_chart(drawn: DrawnRun, counts: list[CountRecord], caption: str, axes: Axes) -> Iterator[Chart]:
    """Chart the flows against `counts`, which come from a corridor file. Without counts, only flows are drawn."""
    run = drawn.run
    if "joining_veh_h" not in run.cells:
        return
    places = [_site_with_demand(run, place) for place in counts] or list(_entrances(run))
    shown = places[:MAX_PLACES]
    columns = min(COLUMNS, len(shown))
    rows = math.ceil(len(shown) / COLUMNS)
    if not shown:
        return
    titles = [text(place.name) for place in shown]
    figure = make_subplots(rows, columns, subplot_titles=titles, horizontal_spacing=0.07, vertical_spacing=0.32 / rows)
    for k, place in enumerate(shown):
        at = {"row": k // columns + 1, "col": k % columns + 1, "showlegend": not k, "mode": "lines"}
        lines = {"Demand": (place.given, INK), "Simulated": (place.simulated, drawn.colour)}
        for name, (flows, colour) in lines.items():
            if flows is not None:
                line = {"color": colour, "shape": "hv"}
                y = np.append(flows, flows[-1]).round().tolist()
                figure.add_scatter(x=axes.times(place.bounds), y=y, line=line, name=name, legendgroup=name, **at)
    figure.update_xaxes(**axes.time_axis).update_xaxes(title=axes.time_title, row=rows)
    figure.update_yaxes(rangemode="tozero").update_yaxes(title="Flow (veh/h)", col=1)
    title = "Demand, and simulated flows against the counts" if any(p.is_counted for p in places) else "Demand"
    yield Chart(title, f"{_agreement(places)} {caption}", styled(figure, 90 + 180 * rows))


def _agreement(places: list[FlowSite]) -> str:
    caveat = "Simulated flows are taken where vehicles join or leave the road, so a queue or a long way delays them."
    pairs = [(place.simulated, place.given) for place in places if place.is_counted]
    if not pairs:
        return caveat
    simulated, counted = (np.concatenate(flows) for flows in zip(*pairs, strict=True))
    good = ~(geh(simulated / HOUR, counted / HOUR) > GOOD_GEH)
    return f"{good.sum()} of {len(good)} counts are met with a GEH under {GOOD_GEH:g}. {caveat}"


def _site_with_demand(run: Run, place: CountRecord) -> FlowSite:
    begins, ends, flows = np.array(place["periods"]).T
    bounds = np.unique([*begins, *ends])
    bounds = np.unique([*bounds[:: math.ceil(len(bounds) / MAX_STEPS)], bounds[-1]])
    corridor = run.meta["layout"]["corridors"][0]
    simulated = _flow_at(run, corridor, place["position_m"], RampKind(place["kind"]), bounds)
    given = _mean_flows(begins, ends, flows, bounds)
    return FlowSite(
        f"{place['name']}{', off' if place['kind'] == RampKind.OFF else ''}",
        bounds,
        simulated,
        given,
        place["is_counted"],
    )


def _entrances(run: Run) -> Iterator[FlowSite]:
    cells = run.cells
    corridors = run.meta["layout"]["corridors"]
    begin = cells["time_s"].min()
    end = (cells["time_s"] + cells["duration_s"]).max()
    bounds = np.linspace(begin, end, 1 + min(MAX_STEPS, max(1, round((end - begin) / INTERVAL))))
    for corridor in corridors:
        ramps = [ramp for ramp in corridor["ramps"] if ramp["kind"] == RampKind.ON]
        named = {f"Start of {corridor['id']}": 0.0} | {r.get("name") or r["edge"]: r["position_m"] for r in ramps}
        for name, position in named.items():
            if (flows := _flow_at(run, corridor, position, RampKind.ON, bounds)).any():
                yield FlowSite(name, bounds, flows)


def _flow_at(run: Run, corridor: CorridorRecord, position: float, kind: RampKind, bounds: Array) -> Array:
    """The simulated flow of the entrance or exit at `position` in each period, in veh/h.

    An off-ramp's flow follows from the conservation of vehicles: the upstream cell's flow plus the joining flow, minus
    the downstream cell's flow and the growth of any queue between the two cells.
    """
    starts = [cell["start_m"] for cell in corridor["cells"]]
    k = nearest(starts, position)
    cells = run.cells[run.cells["corridor"] == corridor["id"]]

    def of_cell(cell: int, column: str) -> Array:
        rows: pd.DataFrame = cells[cells["cell"] == cell]
        return _mean_flows(rows["time_s"], rows["time_s"] + rows["duration_s"], rows[column], bounds)

    if kind is RampKind.ON:
        return of_cell(k, "joining_veh_h")
    missing = of_cell(k - 1, "flow_veh_h") + of_cell(k, "joining_veh_h") - of_cell(k, "flow_veh_h")
    return np.maximum(
        0, missing - np.diff(_vehicles_between(cells[cells["cell"].isin([k - 1, k])], bounds)) * 3600 / np.diff(bounds)
    )


def _vehicles_between(cells: pd.DataFrame, times: Array) -> Array:
    """The number of vehicles between the midpoints of two adjacent cells, which is where flows are counted."""
    vehicles = cells["density_veh_km_lane"] * cells["lanes"] * (cells["end_m"] - cells["start_m"]) / 1000
    halves = vehicles.groupby(cells["time_s"] + cells["duration_s"] / 2).sum() / 2
    if len(halves):
        return np.interp(times, halves.index, halves.to_numpy(), left=0)
    return np.zeros(len(times))


def _mean_flows(begins: Any, ends: Any, flows: Any, bounds: Array) -> Array:
    overlap = np.diff(np.clip(bounds[:, None], np.asarray(begins), np.asarray(ends)), axis=0)
    return overlap @ np.asarray(flows) / np.diff(bounds)
