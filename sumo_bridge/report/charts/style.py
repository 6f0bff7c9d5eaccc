"""What all charts share: colours, layout, escaping of labels, and the units of distance, speed and time."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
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
from sumo_bridge.results.reader import Run

# Okabe and Ito's palette, which colour-blind readers can tell apart.
MODEL_COLOURS = {"native": "#777777", "balancing": "#0072B2", "exact": "#009E73", "logit": "#D55E00"}
OTHER_COLOURS = ("#CC79A7", "#E69F00", "#56B4E9", "#B2182B", "#332288", "#44AA99")  # For other models.
# For what is no model, such as ramps.
PART_COLOURS = ("#7B3294", "#8C510A", "#B8A000", "#01665E", "#E7298A", "#4D4D4D")
LEGEND_HEIGHT = 30  # pixels
DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")
LABEL_WIDTH = 22  # Characters.
INK = "#1c2330"
MUTED = "#c9ced6"
GRID = "#e6e9ee"
GROUP_NAMES = {"gp": "GP lanes", "managed": "Managed lane"}


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    figure: go.Figure


class DrawnRun(NamedTuple):
    label: str
    run: Run
    colour: str  # That of its model.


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


def scaled_means(rows: pd.DataFrame, scale: float = 1.0) -> list[float]:
    """The means in rows of comparison.csv or designs.csv."""
    return (rows["mean"] * scale).tolist()


def error_bars(rows: pd.DataFrame, scale: float = 1.0) -> dict[str, Any]:
    """Error bars that show the confidence intervals in rows of comparison.csv or designs.csv."""
    return {"array": ((rows["high"] - rows["mean"]) * scale).fillna(0).tolist(), "thickness": 1.3, "width": 3}


def panel_at(number: int, columns: int) -> dict[str, int]:
    """The row and column of a panel. Panels are numbered from 0, row by row."""
    row, column = divmod(number, columns)
    return {"row": row + 1, "col": column + 1}


def with_axis_titles(figure: go.Figure, x: str, y: str) -> go.Figure:
    return figure.update_xaxes(title=x).update_yaxes(title=y)


def with_time_axis(figure: go.Figure, axes: "Axes", rows: int) -> go.Figure:
    """Time runs along every panel. The lowest of the rows has the title."""
    return figure.update_xaxes(**axes.time_axis).update_xaxes(title=axes.time_title, row=rows)


def four_panels(titles: Sequence[str], axes: "Axes") -> go.Figure:
    """An empty chart of four values over time."""
    figure = make_subplots(2, 2, subplot_titles=titles, horizontal_spacing=0.07, vertical_spacing=0.18)
    return with_time_axis(figure, axes, 2).update_yaxes(rangemode="tozero")


def styled(figure: go.Figure, height: int, legend: bool = True) -> go.Figure:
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
        return cls(unit, "mph" if units is Units.US else "km/h", metres, by_clock)

    @property
    def position_title(self) -> str:
        return f"Position ({self.length_unit})"

    @property
    def time_axis(self) -> dict[str, Any]:
        if self.by_clock:
            return {"type": "date", "tickformat": "%H:%M", "hoverformat": "%H:%M"}
        return {}

    @property
    def time_title(self) -> str:
        return "Time of day" if self.by_clock else "Time (min)"

    def times(self, seconds: ArrayLike) -> list[Any]:
        """Axis values: minutes, or times of day. Those are texts, since Plotly shifts a number to the reader's zone."""
        values = np.asarray(seconds, float)
        if self.by_clock:
            return np.datetime_as_string(values.round().astype("datetime64[s]")).tolist()
        return (values / MINUTE).round(2).tolist()

    def speeds(self, metres_a_second: Any) -> Any:
        return metres_a_second * (HOUR / self.metres)
