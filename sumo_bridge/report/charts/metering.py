"""The chart of the ramp meters over time."""

from collections.abc import Iterator

import pandas as pd

from sumo_bridge.report.charts.style import (
    PART_COLOURS,
    Axes,
    Chart,
    DrawnRun,
    four_panels,
    line_styles,
    panel_at,
    styled,
    text,
)

MAX_RAMPS = len(PART_COLOURS)
SHORTEST_MEAN = 60.0  # s
MAX_POINTS = 400  # Of a line.
PANELS = {
    "rate_veh_h": "Metering rate (veh/h)",
    "occupancy_pct": "Occupancy at the merge (%)",
    "queue_veh": "Queue (veh)",
    "wait_s": "Wait (s)",
}


def metering_chart(runs: list[DrawnRun], caption: str, axes: Axes) -> Iterator[Chart]:
    lines = [
        (f"{label}, {ramp}" if len(runs) > 1 else str(ramp), _means(rows), colour)
        for label, run, colour in runs
        if not run.metering.empty
        for ramp, rows in run.metering.groupby("ramp", sort=False)
    ]
    if not lines:
        return
    if len(lines) > MAX_RAMPS:
        caption = f"Of {len(lines)} meters, those with the longest queues are drawn. {caption}"
        lines = sorted(lines, key=lambda line: -line[1]["queue_veh"].max())[:MAX_RAMPS]
    figure = four_panels(list(PANELS.values()), axes)
    styles = line_styles([colour for *_, colour in lines] if len(runs) > 1 else PART_COLOURS)
    for (label, rows, _), style in zip(lines, styles, strict=False):
        for k, column in enumerate(PANELS):
            figure.add_scatter(
                x=axes.times(rows["time_s"]), y=rows[column].round(1).tolist(), mode="lines", line=style,
                name=text(label), legendgroup=label, showlegend=k == 0, **panel_at(k, 2),
            )  # fmt: skip
    caption = f"The queue and the wait include vehicles behind the ramp's start. {caption}"
    yield Chart("The ramp meters over time", caption, styled(figure, 440))


def _means(rows: pd.DataFrame) -> pd.DataFrame:
    elapsed = rows["time_s"] - rows["time_s"].min()
    return rows[["time_s", *PANELS]].groupby(elapsed // max(SHORTEST_MEAN, elapsed.max() / MAX_POINTS)).mean()
