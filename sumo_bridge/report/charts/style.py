"""What all charts share: colours, layout, escaping of labels, and the units of distance, speed and time."""

import html
import math
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from numpy.typing import ArrayLike
from plotly.subplots import make_subplots

from sumo_bridge.common.clock import HOUR, MINUTE
from sumo_bridge.common.modes import Units
from sumo_bridge.common.records import CountRecord, RampRecord
from sumo_bridge.report.findings.finding import length_unit
from sumo_bridge.report.findings.rows import has_intervals
from sumo_bridge.results.phrases import joined
from sumo_bridge.results.reader import Run

# Okabe and Ito's palette, which colour-blind readers can tell apart.
MODEL_COLOURS = {"native": "#777777", "balancing": "#0072B2", "exact": "#009E73", "logit": "#D55E00"}
OTHER_COLOURS = ("#CC79A7", "#E69F00", "#56B4E9", "#B2182B", "#332288", "#44AA99")  # For other models.
# For what is no model, such as ramps.
PART_COLOURS = ("#7B3294", "#8C510A", "#B8A000", "#01665E", "#E7298A", "#4D4D4D")
LEGEND_HEIGHT = 30  # pixels
MARGINS = 90  # pixels, above and below a chart together.
PANEL_GAP = 58  # pixels
DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")
LABEL_WIDTH = 22  # Characters.
INK = "#1c2330"
MUTED = "#c9ced6"
GRID = "#e6e9ee"
DOTTED = {"color": INK, "width": 1, "dash": "dot"}  # A line for reference.
GROUP_NAMES = {"gp": "GP lanes", "managed": "Managed lane"}


class Chart(NamedTuple):
    title: str
    caption: str
    figure: go.Figure


class Panel(NamedTuple):
    title: str
    traces: list[Any]


class ExampleRun(NamedTuple):
    """A run that the report draws."""

    design: str  # Empty if there is only one design.
    model: str
    run: Run
    colour: str  # That of its model.

    @property
    def label(self) -> str:
        return joined([self.design, self.model], ", ")


def line_styles(colours: Sequence[str]) -> list[dict[str, str]]:
    """A model keeps its colour on the whole page, so its lines differ in their dashes."""
    dashes = (DASHES[colours[:number].count(colour) % len(DASHES)] for number, colour in enumerate(colours))
    return [{"color": colour, "dash": dash} for colour, dash in zip(colours, dashes, strict=True)]


def model_colours(models: list[str]) -> dict[str, str]:
    others = [model for model in models if model not in MODEL_COLOURS]
    return MODEL_COLOURS | dict(zip(others, cycle(OTHER_COLOURS), strict=False))


def text(name: object) -> str:
    """Escape a name for use in a label, because Plotly interprets HTML tags there."""
    return html.escape(str(name), quote=False)


def wrapped(name: object) -> str:
    """A label in short lines, so that it leaves room for the chart."""
    return "<br>".join(map(text, textwrap.wrap(str(name), LABEL_WIDTH)))


def ramp_name(ramp: RampRecord) -> str:
    return ramp.get("name") or ramp["edge"]


def end_of(periods: pd.DataFrame) -> float:
    """When the last of a table's periods ends."""
    return (periods["time_s"] + periods["duration_s"]).max()


def scaled_means(rows: pd.DataFrame, scale: float) -> list[float]:
    """The means in rows of comparison.csv or designs.csv."""
    return (rows["mean"] * scale).tolist()


def error_bars(rows: pd.DataFrame, scale: float = 1.0) -> dict[str, Any]:
    """Error bars that show the confidence intervals in rows of comparison.csv or designs.csv."""
    return {"array": ((rows["high"] - rows["mean"]) * scale).fillna(0).tolist(), "thickness": 1.3, "width": 3}


def error_bar_note(rows: pd.DataFrame) -> str:
    """For a caption. Empty if these rows have no error bars."""
    return "The thin lines are 95% confidence intervals of the means." if has_intervals(rows) else ""


def mean_curve(rows: pd.DataFrame, key: str, name: str, scale: float = 1.0, **style: Any) -> go.Scatter:
    """The means in rows of comparison.csv or designs.csv against a swept key, with their confidence intervals."""
    rows = rows.sort_values(key)
    x = [text(value) if isinstance(value, str) else value for value in rows[key]]
    y = scaled_means(rows, scale)
    return go.Scatter(x=x, y=y, error_y=error_bars(rows, scale), mode="lines+markers", name=name, **style)


def with_axis_titles(figure: go.Figure, x: str, y: str) -> go.Figure:
    return figure.update_xaxes(title=x).update_yaxes(title=y)


def panel_grid(
    panels: list[Panel], columns: int, panel_height: int, gap: int = PANEL_GAP, legend: bool = True, **options: Any
) -> go.Figure:
    """A styled figure, filled row by row. Sizes are in pixels, and `options` are those of `make_subplots`."""
    rows = math.ceil(len(panels) / columns)
    height = rows * (panel_height + gap) - gap
    figure = make_subplots(
        rows,
        min(columns, len(panels)),
        subplot_titles=[text(panel.title) for panel in panels],
        vertical_spacing=min(1, gap / height),  # Plotly refuses a larger share, even for a single row.
        **options,
    )
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        figure.add_traces(panel.traces, row + 1, column + 1)
    return styled(figure, height + MARGINS, legend)


def styled(figure: go.Figure, height: int, legend: bool = True) -> go.Figure:
    """Call it once, when the figure has all its traces. It escapes their names."""
    _label_traces(figure)
    legend_height = LEGEND_HEIGHT if legend else 0
    figure.update_layout(
        template="none",
        height=height + legend_height,
        font={"family": "system-ui, sans-serif", "size": 12, "color": INK},
        margin={"l": 65, "r": 20, "t": 40 + legend_height, "b": 50},
        showlegend=legend,
        dragmode=False,  # So that a swipe scrolls the page. The chart's buttons turn zooming on.
        legend={"orientation": "h", "x": 0, "y": 1, "yref": "container", "yanchor": "top"},
    )
    figure.update_annotations(font_size=12)
    axes = {"gridcolor": GRID, "automargin": True, "title_standoff": 8, "title_font_size": 12}
    return figure.update_xaxes(**axes).update_yaxes(**axes)


def _label_traces(figure: go.Figure) -> None:
    """Traces of the same name share one entry in the legend, and those without a name get none."""
    names = {""}
    for trace in figure.data:
        name = text(trace.name or "")
        trace.update(name=name, legendgroup=name, showlegend=name not in names)
        names.add(name)


class Axes(NamedTuple):
    length_unit: str
    speed_unit: str
    metres: float  # Metres in one `length_unit`.
    by_clock: bool

    @classmethod
    def of(cls, units: Units, begin: float, counts: Sequence[CountRecord] = ()) -> "Axes":
        """The axes show the time of day if the counts use it, or if the run begins at 01:00 or later."""
        by_clock = begin >= HOUR or any(place["is_clock"] for place in counts)
        unit, metres = length_unit(units)
        speed_unit = "mph" if units is Units.US else "km/h"
        return cls(unit, speed_unit, metres, by_clock)

    @property
    def position_title(self) -> str:
        return f"Position ({self.length_unit})"

    def over_time(self, panels: list[Panel], columns: int, panel_height: int = 150, **options: Any) -> go.Figure:
        """A `panel_grid` in which time runs along every panel."""
        if not self.by_clock:
            return panel_grid(panels, columns, panel_height, x_title="Time (min)", **options)
        figure = panel_grid(panels, columns, panel_height, x_title="Time of day", **options)
        return figure.update_xaxes(type="date", tickformat="%H:%M", hoverformat="%H:%M")

    def line(self, seconds: ArrayLike, values: ArrayLike, name: str, **style: Any) -> go.Scatter:
        """Values over time. Rounding keeps the page small."""
        rounded = np.asarray(values, float).round(3).tolist()
        return go.Scatter(x=self.times(seconds), y=rounded, mode="lines", name=name, line=style)

    def times(self, seconds: ArrayLike) -> list[Any]:
        """Axis values: minutes, or times of day. Those are texts, since Plotly shifts a number to the reader's zone."""
        values = np.asarray(seconds, float)
        if self.by_clock:
            return np.datetime_as_string(values.round().astype("datetime64[s]")).tolist()
        return (values / MINUTE).round(2).tolist()

    def speeds(self, metres_a_second: Any) -> Any:
        return metres_a_second * (HOUR / self.metres)
