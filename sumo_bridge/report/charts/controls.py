"""Charts of the traffic controls over time: the toll and the ramp meters."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import plotly.graph_objects as go

from sumo_bridge.report.charts.style import DOTTED, PART_COLOURS, Axes, Chart, ExampleRun, Panel, line_styles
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
    figure.update_traces(line_shape="hv", row=1, col=1)  # A price changes in steps.
    figure.add_hline(axes.speeds(STANDARD_SPEED), line=DOTTED, row=2, col=1)
    yield Chart("The toll over time", f"The dotted line is 45 mph. {caption}", figure)


def metering_chart(examples: list[ExampleRun], caption: str, axes: Axes) -> Iterator[Chart]:
    meters = [
        History(f"{example.label}, {ramp}" if len(examples) > 1 else ramp, _means(rows), example.colour)
        for example in examples
        if not example.run.metering.empty
        for ramp, rows in example.run.metering.groupby("ramp", sort=False)
    ]
    if not meters:
        return
    if len(meters) > MAX_RAMPS:
        caption = f"Of {len(meters)} meters, those with the longest queues are drawn. {caption}"
        meters = sorted(meters, key=lambda meter: -meter.rows["queue_veh"].max())[:MAX_RAMPS]
    if len(examples) == 1:  # With one model, the colours are free to tell the ramps apart.
        meters = [meter._replace(colour=colour) for meter, colour in zip(meters, PART_COLOURS, strict=False)]
    caption = f"The queue and the wait include vehicles behind the ramp's start. {caption}"
    yield Chart("The ramp meters over time", caption, _histories(meters, METER_PANELS, axes))


def _means(rows: pd.DataFrame) -> pd.DataFrame:
    elapsed = rows["time_s"] - rows["time_s"].min()
    return rows.groupby(elapsed // max(SHORTEST_MEAN, elapsed.max() / MAX_RATES)).mean(numeric_only=True)


def _histories(histories: list[History], titles: dict[str, str], axes: Axes) -> go.Figure:
    """A panel for each column that has a title, with a line for each history."""
    styles = line_styles([history.colour for history in histories])
    panels = []
    for column, title in titles.items():
        lines = [
            axes.line(rows["time_s"], rows[column], label, **style)
            for (label, rows, _), style in zip(histories, styles, strict=True)
        ]
        panels.append(Panel(title, lines))
    return axes.over_time(panels, 2).update_yaxes(rangemode="tozero")
