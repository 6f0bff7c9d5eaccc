"""Charts that compare a simulation with detector data, or the CTM with SUMO."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import DiagramSettings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.report.charts.road import speed_maps
from sumo_bridge.report.charts.style import (
    DOTTED,
    GROUP_NAMES,
    INK,
    PART_COLOURS,
    Axes,
    Chart,
    Panel,
    model_colours,
    panel_grid,
)
from sumo_bridge.report.findings.rows import rows_where
from sumo_bridge.results.reader import Validation
from sumo_bridge.road.corridor.diagram import lane_diagram, receiving, sending

MAX_PANELS = 30
COLUMNS = 5
HALF_SHARE_INTERVAL = 450.0  # s
MAX_POINTS = 4000
DOTS = {"size": 5, "color": "#777777", "opacity": 0.55}


def station_maps(sides: dict[str, pd.DataFrame], axes: Axes) -> Chart:
    """Speed maps from tables with the columns of measured.csv, for one day. A station covers the road near it."""
    first = next(iter(sides.values()))
    at = np.unique(first["position_m"])
    mirrored = np.pad(at, 1, "reflect", reflect_type="odd")  # The stations at the ends reach equally far both ways.
    bounds = (mirrored[1:] + mirrored[:-1]) / 2
    cell = np.searchsorted(at, first["position_m"])
    place = {"corridor": "c1", "cell": cell, "start_m": bounds[cell], "end_m": bounds[cell + 1]}
    caption = f"At the usable stations, on {first['day'].iloc[0]}. One colour scale for all; blank is not measured."
    return speed_maps({name: table.assign(**place) for name, table in sides.items()}, "c1", caption, axes)


def flow_chart(day: pd.DataFrame, axes: Axes) -> Chart:
    """`day` has the rows of field.csv for one day."""
    first = day.iloc[0]
    panels = []
    for station in day["station"].unique()[:MAX_PANELS]:
        rows = rows_where(day, station=station)
        lines = []
        for side, colour in (("measured", INK), ("simulated", PART_COLOURS[0])):
            # A gap in either lane group is a gap in the total.
            totals = rows.groupby("time_s")[f"{side}_flow_veh_h"].sum(min_count=2)
            lines.append(axes.line(totals.index + first["duration_s"] / 2, totals, side, color=colour, width=1.2))
        panels.append(Panel(station, lines))
    figure = axes.over_time(
        panels,
        COLUMNS,
        100,
        gap=36,
        horizontal_spacing=0.02,
        shared_xaxes="all",
        shared_yaxes="all",
        y_title="Flow (veh/h)",
    )
    return Chart("Flows at the stations", f"Over all lanes, on {first['day']}.", figure.update_xaxes(nticks=4))


def share_chart(shares: pd.DataFrame, axes: Axes) -> Iterator[Chart]:
    if shares.empty:
        return
    colours = model_colours(list(shares["model"].unique()))
    by_time = shares.set_index("time_s")
    lines = [
        _share_line(rows["predicted_share"] + rows["offset"], model, axes, color=colours[model])
        for model, rows in by_time.groupby("model", sort=False)
    ]
    lines.append(_share_line(by_time["measured_share"], "measured", axes, color=INK, width=3))
    figure = axes.over_time([Panel("", lines)], 1, 230, y_title="Share of the flow (%)")
    caption = "In the scored time, as the mean over the stations, with their offsets."
    yield Chart("The managed lane's share", caption, figure.update_traces(mode="lines+markers"))


def _share_line(shares: pd.Series, name: str, axes: Axes, **style: Any) -> go.Scatter:
    """The mean share at each time."""
    means = shares.groupby("time_s").mean()
    times = means.index
    steps = times.diff()
    after_gap = times[steps > steps.min()]
    means = means.reindex(times.union(after_gap - 1))  # A NaN breaks the line at calibration periods.
    return axes.line(means.index + HALF_SHARE_INTERVAL, 100 * means, name, **style)


def fit_charts(validation: Validation, axes: Axes) -> Iterator[Chart]:
    settings = validation.meta["settings"]
    table = validation.traffic
    stride = math.ceil(len(table) / MAX_POINTS) | 1  # An even stride could pick one lane group only.
    flows = []
    diagrams = []
    for group, rows in table[::stride].groupby("group"):
        name = GROUP_NAMES[group]
        flows.append(Panel(name, _flow_traces(rows, settings["thresholds"]["geh"])))
        diagrams.append(Panel(name, _diagram_traces(rows, DiagramSettings(**settings["diagram"][group]), axes)))
    figure = panel_grid(flows, 2, 290, x_title="SUMO (veh/h)", y_title="CTM (veh/h)")
    yield Chart("Flows", "Points between the dotted lines pass.", figure)
    density_title = f"Density (veh/{axes.length_unit} a lane)"
    figure = panel_grid(diagrams, 2, 290, x_title=density_title, y_title="Flow (veh/h per lane)")
    caption = "The fitted fundamental diagram, over 5-minute means from the test seeds."
    yield Chart("Fundamental diagrams", caption, figure)


def _flow_traces(rows: pd.DataFrame, geh_limit: float) -> list[go.Scatter]:
    sumo_flows = rows["sumo_flow_veh_h"]
    x, y = _geh_band(sumo_flows.max() * 1.05, geh_limit)
    return [
        go.Scatter(x=sumo_flows, y=rows["macro_flow_veh_h"], mode="markers", marker=DOTS, name="One cell, 5 minutes"),
        go.Scatter(x=x, y=y, mode="lines", line=DOTTED, name=f"GEH = {geh_limit:g}"),
    ]


def _diagram_traces(rows: pd.DataFrame, fitted: DiagramSettings, axes: Axes) -> list[go.Scatter]:
    densities = rows["sumo_density_veh_km_lane"] * axes.metres / 1000
    lane_flows = rows["sumo_flow_veh_h"] / rows["lanes"]
    density, flow = _diagram_curve(fitted, rows["macro_speed_m_s"].max())
    return [
        go.Scatter(x=densities, y=lane_flows, mode="markers", marker=DOTS, name="SUMO, unseen seeds"),
        go.Scatter(x=density * axes.metres, y=flow * HOUR, mode="lines", line_color=INK, name="Fitted diagram"),
    ]


def _geh_band(highest_flow: float, limit: float) -> tuple[list[Any], list[Any]]:
    """The two lines on which GEH equals the limit: the roots y of 2 (y - x)² / (y + x) = limit². None parts them."""
    x = np.linspace(0, highest_flow, 40)
    centre = x + limit**2 / 4
    half_width = limit * np.sqrt(x + limit**2 / 16)
    return [*x, None, *x], [*(centre + half_width), None, *np.maximum(0, centre - half_width)]


def _diagram_curve(given: DiagramSettings, highest_speed: float) -> tuple[Array, Array]:
    """Densities of one lane, and the flow at each: the lesser of what it can send and what it can receive."""
    free, critical, capacity, jam, _ = lane_diagram(given, np.array(1.0), given.free_speed_m_s or highest_speed)
    density = np.sort(np.append(np.linspace(0, jam, 60), critical))
    flow = np.minimum(sending(density, free, critical, capacity), receiving(density, critical, capacity, jam, 1))
    return density, flow
