"""The chart of the switching values: over which part of each assumption's range the best design stays the best."""

from collections.abc import Iterator

import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from sumo_bridge.report.charts.style import INK, MUTED, Chart, styled, text
from sumo_bridge.report.findings.finding import voting_rows
from sumo_bridge.report.findings.rows import rows_where
from sumo_bridge.report.findings.sensitivity import best_by_model
from sumo_bridge.results.reader import Study
from sumo_bridge.results.switching import ASSUMPTIONS

BAR_HEIGHT = 20  # pixels
PANEL_GAP = 52  # pixels


def sensitivity_chart(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    if "sensitivity" not in study.meta:
        return
    table = voting_rows(study, study.sensitivity)
    assumptions = [ASSUMPTIONS[key] for key in table["assumption"].unique()]
    height = len(assumptions) * (BAR_HEIGHT * table["model"].nunique() + PANEL_GAP)
    titles = [f"{assumption.title} ({assumption.unit})" for assumption in assumptions]
    figure = make_subplots(len(assumptions), 1, subplot_titles=titles, vertical_spacing=PANEL_GAP / height)
    for panel, assumption in enumerate(assumptions, 1):
        for model, rows in rows_where(table, assumption=assumption.key).groupby("model", sort=False):
            for trace in _traces(rows, assumption.scale, colours[model]):
                figure.add_trace(trace.update(y=[text(model)], showlegend=False), row=panel, col=1)
    figure.update_layout(barmode="overlay", uniformtext={"minsize": 10, "mode": "show"})
    figure.update_xaxes(zeroline=False).update_yaxes(autorange="reversed", type="category", ticksuffix=" ")
    caption = (
        f"Where a bar has its model's colour, the best design in the CTM is {_best_designs(table)}. Where it is grey, "
        "the named design has overtaken it. A diamond is the assumed value."
    )
    yield Chart("Switching values", caption, styled(figure, height + 40, legend=False))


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
    best, *others = table.drop_duplicates("model")["best_as_assumed"].unique()
    return best_by_model(table) if others else best
