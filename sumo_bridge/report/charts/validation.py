"""Charts that compare a simulation with detector data, or the CTM with SUMO."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from plotly.subplots import make_subplots

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import DiagramSettings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.report.charts.road import speed_maps
from sumo_bridge.report.charts.style import (
    GROUP_NAMES,
    INK,
    PART_COLOURS,
    Axes,
    Chart,
    model_colours,
    panel_at,
    styled,
    text,
    with_axis_titles,
)
from sumo_bridge.report.findings.rows import rows_where
from sumo_bridge.results.reader import Validation
from sumo_bridge.road.corridor.diagram import lane_diagram, receiving, sending

MAX_PANELS = 30
COLUMNS = 5
HALF_SHARE_INTERVAL = 450.0  # s
MAX_POINTS = 4000


def station_maps(sides: dict[str, pd.DataFrame], axes: Axes) -> Chart:
    """Speed maps from tables with the columns of measured.csv, for one day. A station covers the road near it."""
    first = next(iter(sides.values()))
    at = np.unique(first["position_m"])
    bounds = np.array([1.5 * at[0] - at[1] / 2, *(at[1:] + at[:-1]) / 2, 1.5 * at[-1] - at[-2] / 2])
    cell = np.searchsorted(at, first["position_m"])
    place = {"corridor": "c1", "cell": cell, "start_m": bounds[cell], "end_m": bounds[cell + 1]}
    caption = f"At the usable stations, on {first['day'].iloc[0]}. One colour scale for all; blank is not measured."
    return speed_maps({name: table.assign(**place) for name, table in sides.items()}, "c1", caption, axes)


def flow_chart(day: pd.DataFrame, axes: Axes) -> Chart:
    """`day` has the rows of field.csv for one day."""
    flows = day.groupby(["station", "time_s"], sort=False)[["measured_flow_veh_h", "simulated_flow_veh_h"]]
    totals = flows.sum(min_count=2)  # A gap in either lane group is a gap in the total.
    first = day.iloc[0]
    names = day["station"].unique()[:MAX_PANELS]
    rows = math.ceil(len(names) / COLUMNS)
    figure = make_subplots(
        rows, COLUMNS, shared_xaxes="all", shared_yaxes="all", subplot_titles=list(map(text, names)),
        horizontal_spacing=0.02, vertical_spacing=0.25 / rows,
    )  # fmt: skip
    for k, name in enumerate(names):
        station = totals.loc[name]
        for source, colour in (("measured", INK), ("simulated", PART_COLOURS[0])):
            figure.add_scatter(
                x=axes.times(station.index + first["duration_s"] / 2), y=station[f"{source}_flow_veh_h"].tolist(),
                name=source, mode="lines", line={"color": colour, "width": 1.2}, legendgroup=source,
                showlegend=k == 0, **panel_at(k, COLUMNS),
            )  # fmt: skip
    figure.update_xaxes(**axes.time_axis, nticks=4).update_yaxes(title="Flow (veh/h)", col=1)
    return Chart("Flows at the stations", f"Over all lanes, on {first['day']}.", styled(figure, 90 + 130 * rows))


def share_chart(shares: pd.DataFrame, axes: Axes) -> Iterator[Chart]:
    if shares.empty:
        return
    shares = shares.assign(predicted=shares["predicted_share"] + shares["offset"])
    models = list(shares["model"].unique())
    colours = model_colours(models)
    figure = make_subplots(1, 1)
    lines: list[tuple[str, str, str, Any]] = [
        (model, model, "predicted", {"color": colours[model]}) for model in models
    ]
    lines.append(("measured", models[0], "measured_share", {"color": INK, "width": 3}))  # All models' rows have it.
    for name, model, column, line in lines:
        means = rows_where(shares, model=model).groupby("time_s")[column].mean()
        steps = means.index.to_series().diff()
        after_gap = means.index[steps > steps.min()]
        means = means.reindex(means.index.union(after_gap - 1))  # A NaN breaks the line at calibration periods.
        x = axes.times(means.index + HALF_SHARE_INTERVAL)
        figure.add_scatter(x=x, y=(100 * means).tolist(), mode="lines+markers", line=line, name=text(name))
    figure.update_xaxes(**axes.time_axis, title=axes.time_title).update_yaxes(title="Share of the flow (%)")
    caption = "In the scored time, as the mean over the stations, with their offsets."
    yield Chart("The managed lane's share", caption, styled(figure, 320))


def fit_charts(validation: Validation, axes: Axes) -> Iterator[Chart]:
    settings = validation.meta["settings"]
    table = validation.traffic
    stride = math.ceil(len(table) / MAX_POINTS) | 1  # An even stride could pick one lane group only.
    table = table.iloc[::stride]
    dots = {"mode": "markers", "marker": {"size": 5, "color": "#777777", "opacity": 0.55}}
    titles = list(GROUP_NAMES.values())
    flows, diagrams = (make_subplots(1, 2, subplot_titles=titles, horizontal_spacing=0.09) for _ in range(2))
    limit = settings["thresholds"]["geh"]
    for column, group in enumerate(GROUP_NAMES, 1):
        rows = rows_where(table, group=group)
        if rows.empty:
            continue
        at = {"row": 1, "col": column, "showlegend": column == 1}
        sumo_flows = rows["sumo_flow_veh_h"]
        ctm_flows = rows["macro_flow_veh_h"]
        flows.add_scatter(x=sumo_flows.tolist(), y=ctm_flows.tolist(), name="One cell, 5 minutes", **dots, **at)
        x, y = _geh_band(sumo_flows.max() * 1.05, limit)
        dotted = {"color": INK, "width": 1, "dash": "dot"}
        flows.add_scatter(x=x, y=y, mode="lines", line=dotted, name=f"GEH = {limit:g}", **at)

        densities = rows["sumo_density_veh_km_lane"] * axes.metres / 1000
        lane_flows = sumo_flows / rows["lanes"]
        diagrams.add_scatter(x=densities.tolist(), y=lane_flows.tolist(), name="SUMO, unseen seeds", **dots, **at)
        density, flow = _diagram_curve(DiagramSettings(**settings["diagram"][group]), rows["macro_speed_m_s"].max())
        diagrams.add_scatter(
            x=density * axes.metres, y=flow * HOUR, mode="lines", line={"color": INK}, name="Fitted diagram", **at
        )
    with_axis_titles(flows, "SUMO (veh/h)", "CTM (veh/h)")
    yield Chart("Flows", "Points between the dotted lines pass.", styled(flows, 380))
    with_axis_titles(diagrams, f"Density (veh/{axes.length_unit} a lane)", "Flow (veh/h per lane)")
    caption = "The fitted fundamental diagram, over 5-minute means from the test seeds."
    yield Chart("Fundamental diagrams", caption, styled(diagrams, 380))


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
