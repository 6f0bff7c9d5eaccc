"""Charts of a study: paired differences between designs or models, and curves over swept values."""

import math
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from sumo_bridge.common.modes import Units
from sumo_bridge.report.charts.style import (
    DASHES,
    INK,
    Chart,
    error_bars,
    panel_at,
    scaled_means,
    styled,
    text,
    with_axis_titles,
    wrapped,
)
from sumo_bridge.report.findings.cases import case_label
from sumo_bridge.report.findings.finding import TRIP, design_names, first_design, point_label, ranking_of, swept_keys
from sumo_bridge.report.findings.rows import has_measure, means_in, rows_like, rows_where
from sumo_bridge.results.break_even import swept_shift
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Measure, Shown, shown_in
from sumo_bridge.results.reader import Study

SYMBOLS = ("circle", "square-open", "diamond", "triangle-up-open", "x")
COLUMNS = 3  # Panels in a row. A sweep makes each panel tall, so its model differences get only one row.
MEANS = "The thin lines are 95% confidence intervals of the means."
PANEL_GAP = 90  # pixels


def _grid(measures: list[Measure], panel_height: int) -> tuple[go.Figure, list[dict[str, int]], int]:
    """A chart with one panel for each measure, the row and column of each panel, and the height in pixels."""
    count = math.ceil(len(measures) / COLUMNS)
    height = count * (panel_height + PANEL_GAP) - PANEL_GAP
    titles = [measure.label for measure in measures]
    figure = make_subplots(
        count,
        COLUMNS,
        subplot_titles=titles,
        horizontal_spacing=0.08,
        vertical_spacing=PANEL_GAP / height if count > 1 else 0,
    )
    panels = [panel_at(k, COLUMNS) for k in range(len(measures))]
    return figure, panels, height + 90


def answer_chart(study: Study, colours: dict[str, str], units: Units) -> Iterator[Chart]:
    """Bars of the measure that the answer is about, for each design and model. A sweep has curves in its place."""
    has_designs = bool(design_names(study))
    measure = ranking_of(study, units)
    if not has_designs and measure.key == PERSON_HOURS:
        measure = MEASURES[TRIP]
    means = means_in(study.comparison, figure=measure.key)
    if means.empty:
        return
    varied = [key for key in swept_keys(study) if means[key].nunique() > 1]
    if varied:
        yield _answer_curves(means, measure, varied, colours)
    else:
        yield _answer_bars(means, measure, has_designs, colours)


def _answer_curves(means: pd.DataFrame, measure: Measure, varied: list[str], colours: dict[str, str]) -> Chart:
    figure = go.Figure()
    _add_curves(figure, means, measure, varied, colours)
    with_axis_titles(figure, text(varied[0]), measure.title)
    styled(figure, 330).update_layout(legend_y=-0.2, legend_yref="paper", margin_t=15)
    return Chart(f"{measure.label} against {varied[0]}", MEANS, figure)


def _answer_bars(means: pd.DataFrame, measure: Measure, has_designs: bool, colours: dict[str, str]) -> Chart:
    compared = "design" if has_designs else "model"
    figure = go.Figure()
    for model, rows in means.groupby("model", sort=False):
        figure.add_bar(
            x=scaled_means(rows, measure.scale), y=list(map(wrapped, rows[compared])), orientation="h",
            error_x=error_bars(rows, measure.scale), marker_color=colours[model], name=text(model),
            text=list(map(measure.level, rows["mean"])), textposition="inside", insidetextanchor="start",
            insidetextfont_color="white", textangle=0,
        )  # fmt: skip
    figure.update_layout(barmode="group" if has_designs else "overlay", uniformtext={"minsize": 10, "mode": "hide"})
    figure.update_xaxes(title=measure.title).update_yaxes(autorange="reversed", type="category", ticksuffix=" ")
    caption = MEANS
    if has_designs:
        caption = f"{measure.definition} {'More' if measure.more_is_better else 'Less'} is better. {MEANS}"
    height = 90 + 26 * len(means) + 12 * means[compared].nunique()
    return Chart(f"{measure.label} by {compared}", caption, styled(figure, height, has_designs))


def _add_curves(
    figure: go.Figure, table: pd.DataFrame, measure: Measure, varied: list[str], colours: dict[str, str], **style: Any
) -> None:
    """Curves over the first varied key. Each model has one for each design and each value of the other keys."""
    name, *others = varied
    if "design" in table:
        others.insert(0, "design")
    for model, model_rows in table.groupby("model", sort=False):
        keys = [*others, "model"]
        for (_, rows), dash, symbol in zip(model_rows.groupby(keys, sort=False), cycle(DASHES), cycle(SYMBOLS)):
            label = case_label(rows.iloc[0], keys)
            rows = rows.sort_values(name)
            figure.add_scatter(
                x=[text(x) if isinstance(x, str) else x for x in rows[name]], y=scaled_means(rows, measure.scale),
                error_y=error_bars(rows, measure.scale), line={"color": colours[model], "dash": dash},
                marker={"symbol": symbol}, mode="lines+markers", name=text(label), legendgroup=label, **style,
            )  # fmt: skip


def difference_chart(study: Study, colours: dict[str, str], units: Units) -> Iterator[Chart]:
    """Chart the paired differences between designs if there are several, and otherwise between models."""
    models = study.meta["models"]
    swept = swept_keys(study)
    if design_names(study):
        compared = "design"
        table = rows_where(study.designs, baseline=first_design(study))
        label_keys = ["design", *swept]
        ranking = ranking_of(study, units)
        measures = list(({ranking.key: ranking} | shown_in(Shown.DESIGN_CHARTS, units)).values())
    else:
        compared = "model"
        baseline, *models = models
        table = rows_where(study.comparison, baseline=baseline)
        label_keys = swept or ["model"]
        measures = list(shown_in(Shown.MODEL_CHARTS, units).values())
        if swept:
            measures = measures[:COLUMNS]
    measures = [measure for measure in measures if has_measure(table, measure.key)]
    if measures:
        labels = table.apply(case_label, axis=1, keys=label_keys)
        yield _differences(table, labels, measures, {model: colours[model] for model in models}, compared)


def _differences(
    table: pd.DataFrame, labels: pd.Series, measures: list[Measure], colours: dict[str, str], compared: str
) -> Chart:
    """Plot differences with confidence intervals: a line for each label, a point for each model in `colours`."""
    baseline = table["baseline"].iloc[0]
    places = {label: k for k, label in enumerate(labels.unique())}
    models_share_lines = (labels != table["model"]).any()
    line_height = 36 if models_share_lines else 22
    spread = 0.6 if models_share_lines else 0.0  # Of the models' points, as a share of a line's height.
    figure, panels, height = _grid(measures, 20 + line_height * len(places))
    for measure, at in zip(measures, panels, strict=True):
        for k, model in enumerate(colours):
            rows = rows_where(table, figure=measure.key, model=model)
            offset = spread * ((k + 0.5) / len(colours) - 0.5)
            figure.add_scatter(
                x=scaled_means(rows, measure.scale), y=(labels[rows.index].map(places) + offset).tolist(),
                mode="markers", error_x=error_bars(rows, measure.scale), marker={"color": colours[model], "size": 8},
                name=text(model), legendgroup=model, showlegend=measure is measures[0],
                hovertext=rows["verdict"].tolist(), **at,
            )  # fmt: skip
        unit = measure.difference_unit or "no unit"
        figure.update_xaxes(title=f"Difference ({unit})", zerolinecolor=INK, rangemode="tozero", **at)
        names = list(map(wrapped, places)) if at["col"] == 1 else [""] * len(places)
        figure.update_yaxes(
            tickvals=list(places.values()), ticktext=names, range=[len(places) - 0.5, -0.5], zeroline=False, **at
        )
    caption = (
        f"Each {compared} minus {baseline}, paired by seed, with 95% confidence intervals. A difference "
        "whose interval crosses 0 is not statistically significant."
    )
    return Chart(f"Differences from {baseline}", caption, styled(figure, height))


def sweep_charts(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    """One chart for each numeric swept key, or for the first varied key if none is numeric."""
    sweep = study.meta["sweep"]
    means = means_in(study.comparison)
    measures = [measure for key, measure in shown_in(Shown.MODEL_CHARTS).items() if has_measure(means, key)]
    varied = [name for name, values in sweep.items() if len(values) > 1]
    numeric = [name for name in varied if not isinstance(sweep[name][0], str)]
    for name in numeric or varied[:1]:
        in_order = [name, *(other for other in varied if other != name)]
        figure, panels, height = _grid(measures, 190)
        for measure, at in zip(measures, panels, strict=True):
            rows = rows_where(means, figure=measure.key)
            _add_curves(figure, rows, measure, in_order, colours, showlegend=measure is measures[0], **at)
            figure.update_yaxes(title=measure.symbol or "no unit", **at).update_xaxes(title=text(name), **at)
        yield Chart(f"Sweep of {name}", MEANS, styled(figure, height + 30).update_layout(margin_t=100))


def break_even_chart(study: Study, colours: dict[str, str], units: Units) -> Iterator[Chart]:
    """Each losing design against the carpool shift, and the level that it has to reach. For one sweep point."""
    shift = swept_shift(study.meta)
    break_even = study.break_even
    if break_even.empty:
        return
    ranking = ranking_of(study, units)
    scale = ranking.scale
    others = swept_keys(study, but=shift)
    point = break_even.iloc[0]
    means = rows_like(means_in(study.designs, figure=ranking.key), point, others)
    symbols = dict(zip(design_names(study), cycle(SYMBOLS)))
    figure = go.Figure()
    for _, row in rows_like(break_even, point, others).iterrows():
        design = row["design"]
        best_design = row["baseline"]
        model = row["model"]
        colour = colours[model]
        of_model = rows_where(means, model=model).sort_values(shift)
        behind = rows_where(of_model, design=design)
        shifts = (100 * behind[shift]).tolist()
        figure.add_scatter(
            x=shifts, y=scaled_means(behind, scale), error_y=error_bars(behind, scale), line={"color": colour},
            marker={"symbol": symbols[design], "size": 8}, name=text(f"{design}, {model}"),
        )  # fmt: skip
        level = scaled_means(rows_where(of_model, design=best_design), scale)[0]
        name = text(f"{best_design} with today's demand, {model}")
        if name not in [trace.name for trace in figure.data]:
            figure.add_scatter(
                x=shifts, y=[level] * len(shifts), mode="lines", line={"color": colour, "dash": "dash"}, name=name
            )
    with_axis_titles(figure, "Solo drivers who join carpools (%)", ranking.title)
    caption = f"A design breaks even where its curve crosses the dashed line. {MEANS}"
    if others:
        caption += f" Shown for {point_label(point, others)}."
    yield Chart("Break-even share of carpooling", caption, styled(figure, 380))
