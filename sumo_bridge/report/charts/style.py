"""What all charts share: colours, layout, and names that stay text."""

import html
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import pandas as pd
import plotly.graph_objects as go

# Okabe and Ito's palette, which colour-blind readers can tell apart.
MODEL_COLOURS = {"native": "#777777", "balancing": "#0072B2", "exact": "#009E73", "logit": "#D55E00"}
OTHER_COLOURS = ("#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C510A", "#B8A000")
INK, GRID = "#1c2330", "#e6e9ee"
GROUP_NAMES = {"gp": "GP lanes", "managed": "Managed lane"}


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    figure: go.Figure


def model_colours(models: list[str]) -> dict[str, str]:
    others = [model for model in models if model not in MODEL_COLOURS]
    return MODEL_COLOURS | dict(zip(others, cycle(OTHER_COLOURS), strict=False))


def text(name: object) -> str:
    """Plotly reads tags in labels."""
    return html.escape(str(name), quote=False)


def error_bars(rows: pd.DataFrame, scale: float = 1.0) -> dict[str, Any]:
    """For rows of comparison.csv or designs.csv."""
    return {"array": ((rows["high"] - rows["mean"]) * scale).fillna(0).tolist(), "thickness": 1.3, "width": 3}


def styled(figure: go.Figure, height: int, legend: bool = True) -> go.Figure:
    figure.update_layout(
        template="none",
        height=height + 30 * legend,
        font={"family": "system-ui, sans-serif", "size": 12, "color": INK},
        margin={"l": 65, "r": 20, "t": 40 + 30 * legend, "b": 50},
        showlegend=legend,
        legend={"orientation": "h", "x": 0, "y": 1, "yref": "container", "yanchor": "top"},
    )
    figure.update_annotations(font_size=12)
    axes = {"gridcolor": GRID, "automargin": True, "title_standoff": 8, "title_font_size": 12}
    return figure.update_xaxes(**axes).update_yaxes(**axes)
