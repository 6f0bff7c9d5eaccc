"""The chart of the switching values: over which part of each assumption's range the best design stays the best."""

from collections.abc import Iterator

import pandas as pd
import plotly.graph_objects as go

from sumo_bridge.report.charts.style import INK, MUTED, Chart, Panel, panel_grid, text
from sumo_bridge.report.findings.finding import voting_rows
from sumo_bridge.report.findings.sensitivity import best_by_model
from sumo_bridge.results.reader import Study
from sumo_bridge.results.switching import ASSUMPTIONS

BAR_HEIGHT = 20  # pixels


def sensitivity_chart(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    if "sensitivity" not in study.meta:
        return
    table = voting_rows(study, study.sensitivity)
    panels = []
    for key, of_key in table.groupby("assumption", sort=False):
        assumption = ASSUMPTIONS[key]
        traces: list[go.Bar | go.Scatter] = []
        for model, rows in of_key.groupby("model", sort=False):
            traces += (trace.update(y=[text(model)]) for trace in _traces(rows, assumption.scale, colours[model]))
        panels.append(Panel(f"{assumption.title} ({assumption.unit})", traces))
    figure = panel_grid(panels, 1, BAR_HEIGHT * table["model"].nunique(), legend=False)
    figure.update_layout(barmode="overlay", uniformtext={"minsize": 10, "mode": "show"})
    figure.update_xaxes(zeroline=False).update_yaxes(autorange="reversed", type="category", ticksuffix=" ")
    caption = (
        f"Where a bar has its model's colour, the best design in the CTM is {_best_designs(table)}. Where it is grey, "
        "the named design has overtaken it. A diamond is the assumed value."
    )
    yield Chart("Switching values", caption, figure)


def _traces(rows: pd.DataFrame, scale: float, colour: str) -> Iterator[go.Bar | go.Scatter]:
    """For one assumption under one model."""
    assumed, low, high = rows.iloc[0][["assumed", "range_low", "range_high"]] * scale
    yield go.Bar(base=[low], x=[high - low], orientation="h", marker_color=colour, hoverinfo="skip")
    for _, row in rows.dropna(subset="switching_value").iterrows():
        value = row["switching_value"] * scale
        start, end = (low, value) if value < assumed else (value, high)
        yield go.Bar(
            base=[start],
            x=[end - start],
            orientation="h",
            marker_color=MUTED,
            text=[text(row["best_design"])],
            textposition="inside",
            insidetextanchor="end" if value > assumed else "start",
            textangle=0,
            textfont_color=INK,
            hoverinfo="text",
        )
    diamond = {"symbol": "diamond", "size": 11, "color": "white", "line": {"color": INK, "width": 1.5}}
    yield go.Scatter(x=[assumed], mode="markers", marker=diamond, hoverinfo="x", cliponaxis=False)


def _best_designs(table: pd.DataFrame) -> str:
    best, *others = table["best_as_assumed"].unique()
    return best_by_model(table) if others else best
