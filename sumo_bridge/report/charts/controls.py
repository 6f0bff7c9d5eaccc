"""Charts of the traffic controls over time: the toll and the ramp meters."""

import math
from collections.abc import Iterator
from itertools import cycle, islice
from typing import NamedTuple

import pandas as pd
import plotly.graph_objects as go

from sumo_bridge.report.charts.style import DOTTED, PART_COLOURS, Axes, Chart, ExampleRun, Panel, line_styles, ramp_name
from sumo_bridge.results.speed_standard import STANDARD_SPEED

MAX_ZONES = 12
MAX_PRICES = 300  # Points of a line.
MAX_RAMPS = len(PART_COLOURS)
MAX_RATES = 400  # Points of a line.
SHORTEST_MEAN = 60.0  # s
METER_PANELS = {
    "rate_veh_h": "Metering rate (veh/h)",
    "occupancy_pct": "Occupancy at the merge (%)",
    "queue_veh": "Queue (veh)",
    "wait_s": "Wait (s)",
}


class History(NamedTuple):
    """What one toll zone or ramp meter did in one run."""

    label: str
    rows: pd.DataFrame
    colour: str


def price_chart(examples: list[ExampleRun], caption: str, axes: Axes) -> Iterator[Chart]:
    zones = []
    for example in examples:
        tolls = example.run.tolls
        if tolls.empty:
            continue
        for zone, rows in tolls.groupby("zone"):
            if tolls["zone"].nunique() > 1:
                label = f"{example.label}, zone {zone}"
            else:
                label = example.label
            rows = rows.assign(revenue=rows["revenue"].cumsum(), speed=axes.speeds(rows["speed_m_s"]))
            zones.append(History(label, rows[:: math.ceil(len(rows) / MAX_PRICES)], example.colour))
    if not zones:
        return
    titles = {
        "price": "Price ($)",
        "revenue": "Revenue so far ($)",
        "speed": f"Speed in the lane ({axes.speed_unit})",
        "saving_s": "Time that it saves (s)",
    }
    figure = _histories(zones[:MAX_ZONES], titles, axes)
    figure.add_hline(axes.speeds(STANDARD_SPEED), line=DOTTED, row=2, col=1)
    yield Chart("The toll over time", f"The grey line is 45 mph. {caption}", figure)


def metering_chart(examples: list[ExampleRun], caption: str, axes: Axes) -> Iterator[Chart]:
    meters = []
    for example in examples:
        metering = example.run.metering
        if metering.empty:
            continue
        corridors = example.run.meta["layout"]["corridors"]
        names = {ramp["edge"]: ramp_name(ramp) for corridor in corridors for ramp in corridor["ramps"]}
        for edge, rows in metering.groupby("ramp", sort=False):
            name = names.get(edge, edge)
            label = f"{example.label}, {name}" if len(examples) > 1 else name
            meters.append(History(label, _means(rows), example.colour))
    if not meters:
        return
    if len(meters) > MAX_RAMPS:
        caption = f"Of {len(meters)} lines, those with the longest queues are drawn. {caption}"
        meters = sorted(meters, key=lambda meter: -meter.rows["queue_veh"].max())[:MAX_RAMPS]
    caption = f"The queue and the wait include vehicles behind the ramp's start. {caption}"
    yield Chart("The ramp meters over time", caption, _histories(meters, METER_PANELS, axes))


def _means(rows: pd.DataFrame) -> pd.DataFrame:
    elapsed = rows["time_s"] - rows["time_s"].min()
    return rows.groupby(elapsed // max(SHORTEST_MEAN, elapsed.max() / MAX_RATES)).mean(numeric_only=True)


def _histories(histories: list[History], titles: dict[str, str], axes: Axes) -> go.Figure:
    """A panel for each column that has a title, with a line for each history. The first shows the control's steps."""
    colours = [history.colour for history in histories]
    if len(set(colours)) == 1 and len(histories) > 1:  # With one model, the colours are free to tell the lines apart.
        colours = list(islice(cycle(PART_COLOURS), len(histories)))
    styles = line_styles(colours)
    panels = []
    for column, title in titles.items():
        lines = [
            axes.line(rows["time_s"], rows[column], label, **style)
            for (label, rows, _), style in zip(histories, styles, strict=True)
        ]
        panels.append(Panel(title, lines))
    figure = axes.over_time(panels, 2).update_yaxes(rangemode="tozero")
    return figure.update_traces(line_shape="hv", row=1, col=1)
