"""Charts that compare a simulation with detector data, or the CTM with SUMO."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from plotly.subplots import make_subplots

from sumo_bridge.corridor.diagram import lane_diagram, receiving, sending
from sumo_bridge.report.charts.road import speed_maps
from sumo_bridge.report.charts.style import GROUP_NAMES, INK, PART_COLOURS, Axes, Chart, model_colours, styled, text
from sumo_bridge.results.reader import Validation
from sumo_bridge.settings import DiagramSettings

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
    totals = day.groupby(["station", "time_s"], sort=False)[["measured_flow_veh_h", "simulated_flow_veh_h"]].sum(
        min_count=2
    )
    names = list(dict.fromkeys(day["station"]))[:MAX_PANELS]
    rows = -(-len(names) // COLUMNS)
    figure = make_subplots(
        rows, COLUMNS, shared_xaxes="all", shared_yaxes="all", subplot_titles=list(map(text, names)),
        horizontal_spacing=0.02, vertical_spacing=0.25 / rows,
    )  # fmt: skip
    for k, name in enumerate(names):
        station = totals.loc[name]
        for source, colour in (("measured", INK), ("simulated", PART_COLOURS[0])):
            figure.add_scatter(
                x=axes.times(station.index + day["duration_s"].iloc[0] / 2), y=station[f"{source}_flow_veh_h"].tolist(),
                name=source, mode="lines", line={"color": colour, "width": 1.2}, legendgroup=source, showlegend=not k,
                row=k // COLUMNS + 1, col=k % COLUMNS + 1,
            )  # fmt: skip
    figure.update_xaxes(**axes.time_axis, nticks=4).update_yaxes(title="Flow (veh/h)", col=1)
    return Chart("Flows at the stations", f"Over all lanes, on {day['day'].iloc[0]}.", styled(figure, 90 + 130 * rows))


def share_chart(shares: pd.DataFrame, axes: Axes) -> Iterator[Chart]:
    if shares.empty:
        return
    shares = shares.assign(predicted=shares["predicted_share"] + shares["offset"])
    colours = model_colours(list(shares["model"].unique()))
    figure = make_subplots(1, 1)
    first = shares[shares["model"] == shares["model"].iloc[0]]
    lines = [
        (str(name), rows, "predicted", {"color": colours[name]}) for name, rows in shares.groupby("model", sort=False)
    ]
    for name, rows, column, line in [*lines, ("measured", first, "measured_share", {"color": INK, "width": 3})]:
        means = rows.groupby("time_s")[column].mean()
        steps = means.index.to_series().diff()
        after_gap = means.index[steps > steps.min()]
        means = means.reindex(means.index.union(after_gap - 1))  # A NaN breaks the line at calibration periods.
        x = axes.times(means.index + HALF_SHARE_INTERVAL)
        figure.add_scatter(x=x, y=(100 * means).tolist(), mode="lines+markers", line=line, name=text(name))
    figure.update_xaxes(**axes.time_axis, title=axes.time_title).update_yaxes(title="Share of the flow (%)")
    caption = "In the scored time, as the mean over the stations, with their offsets."
    yield Chart("The managed lane's share", caption, styled(figure, 320))


def fit_charts(validation: Validation, axes: Axes) -> Iterator[Chart]:
    table = validation.traffic
    settings = validation.meta["settings"]
    table = table.iloc[:: math.ceil(len(table) / MAX_POINTS) | 1]
    dots = {"mode": "markers", "marker": {"size": 5, "color": "#777777", "opacity": 0.55}}
    titles = list(GROUP_NAMES.values())
    flows, diagrams = (make_subplots(1, 2, subplot_titles=titles, horizontal_spacing=0.09) for _ in range(2))
    limit = settings["thresholds"]["geh"]
    for column, group in enumerate(GROUP_NAMES, 1):
        rows = table[table["group"] == group]
        at = {"row": 1, "col": column, "showlegend": column == 1}
        if rows.empty:
            continue
        sumo_flows = rows["sumo_flow_veh_h"]
        flows.add_scatter(
            x=sumo_flows.tolist(), y=rows["macro_flow_veh_h"].tolist(), name="One cell, 5 minutes", **dots, **at
        )
        x = np.linspace(0, sumo_flows.max() * 1.05, 40)
        centre = x + limit**2 / 4
        half = limit * np.sqrt(x + limit**2 / 16)
        band = {"x": [*x, None, *x], "y": [*(centre + half), None, *np.maximum(0, centre - half)]}
        flows.add_scatter(
            **band, mode="lines", line={"color": INK, "width": 1, "dash": "dot"}, name=f"GEH = {limit:g}", **at
        )

        diagrams.add_scatter(
            x=(rows["sumo_density_veh_km_lane"] * axes.metres / 1000).tolist(),
            y=(sumo_flows / rows["lanes"]).tolist(),
            name="SUMO, unseen seeds",
            **dots,
            **at,
        )
        given = DiagramSettings(**settings["diagram"][group])
        free, critical, capacity, jam, _ = lane_diagram(
            given, np.array(1.0), given.free_speed_m_s or rows["macro_speed_m_s"].max()
        )
        density = np.sort(np.append(np.linspace(0, jam, 60), critical))
        curve = np.minimum(sending(density, free, critical, capacity), receiving(density, critical, capacity, jam, 1))
        diagrams.add_scatter(
            x=density * axes.metres, y=curve * 3600, mode="lines", line={"color": INK}, name="Fitted diagram", **at
        )
    flows.update_xaxes(title="SUMO (veh/h)").update_yaxes(title="CTM (veh/h)")
    diagrams.update_xaxes(title=f"Density (veh/{axes.length_unit} a lane)").update_yaxes(title="Flow (veh/h per lane)")
    yield Chart("Flows", "Points between the dotted lines pass.", styled(flows, 380))
    yield Chart(
        "Fundamental diagrams",
        "The fitted fundamental diagram, over 5-minute means from the test seeds.",
        styled(diagrams, 380),
    )
