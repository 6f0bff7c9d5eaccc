"""Charts of a study: paired differences between designs or models, and curves over swept values."""

from collections.abc import Iterator
from itertools import cycle

import pandas as pd
import plotly.graph_objects as go

from sumo_bridge.common.modes import Units
from sumo_bridge.report.charts.style import (
    DASHES,
    INK,
    MARGINS,
    Chart,
    Panel,
    error_bar_note,
    error_bars,
    mean_curve,
    panel_grid,
    scaled_means,
    styled,
    text,
    with_axis_titles,
    wrapped,
)
from sumo_bridge.report.findings.cases import case_label
from sumo_bridge.report.findings.finding import TRIP, design_names, first_design, point_label, ranking_of, swept_keys
from sumo_bridge.report.findings.rows import has_intervals, has_measure, means_in, rows_like, rows_where
from sumo_bridge.results.break_even import swept_shift
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Measure, Shown, shown_in
from sumo_bridge.results.reader import Study

SYMBOLS = ("circle", "square-open", "diamond", "triangle-up-open", "x")
COLUMNS = 3  # Panels in a row. A sweep makes each panel tall, so its model differences get only one row.
DIFFERENCE_BARS = (
    " The thin lines are 95% confidence intervals. A difference whose interval crosses 0 is not statistically "
    "significant."
)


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
    figure = go.Figure(_curves(means, measure, varied, colours))
    with_axis_titles(figure, text(varied[0]), measure.title)
    styled(figure, 330).update_layout(legend_y=-0.2, legend_yref="paper", margin_t=15)
    return Chart(f"{measure.label} against {varied[0]}", error_bar_note(means), figure)


def _answer_bars(means: pd.DataFrame, measure: Measure, has_designs: bool, colours: dict[str, str]) -> Chart:
    compared = "design" if has_designs else "model"
    figure = go.Figure()
    for model, rows in means.groupby("model", sort=False):
        figure.add_bar(
            x=scaled_means(rows, measure.scale), y=list(map(wrapped, rows[compared])), orientation="h",
            error_x=error_bars(rows, measure.scale), marker_color=colours[model], name=model,
            text=list(map(measure.level, rows["mean"])), textposition="inside", insidetextanchor="start",
            insidetextfont_color="white", textangle=0,
        )  # fmt: skip
    figure.update_layout(barmode="group" if has_designs else "overlay", uniformtext={"minsize": 10, "mode": "hide"})
    figure.update_xaxes(title=measure.title).update_yaxes(autorange="reversed", type="category", ticksuffix=" ")
    caption = error_bar_note(means)
    if has_designs:
        direction = "More" if measure.more_is_better else "Less"
        caption = f"{measure.definition} {direction} is better. {caption}"
    height = MARGINS + 26 * len(means) + 12 * means[compared].nunique()
    return Chart(f"{measure.label} by {compared}", caption, styled(figure, height, has_designs))


def _curves(table: pd.DataFrame, measure: Measure, varied: list[str], colours: dict[str, str]) -> list[go.Scatter]:
    """Curves over the first varied key. Each model has one for each design and each value of the other keys."""
    name, *others = varied
    keys = [*table.columns.intersection(["design"]), *others, "model"]
    curves = []
    for model, model_rows in table.groupby("model", sort=False):
        for (_, rows), dash, symbol in zip(model_rows.groupby(keys, sort=False), cycle(DASHES), cycle(SYMBOLS)):
            label = case_label(rows.iloc[0], keys)
            line = {"color": colours[model], "dash": dash}
            curves.append(mean_curve(rows, name, label, measure.scale, line=line, marker_symbol=symbol))
    return curves


def difference_chart(study: Study, colours: dict[str, str], units: Units) -> Iterator[Chart]:
    """Chart the paired differences between designs if there are several, and otherwise between models."""
    swept = swept_keys(study)
    if design_names(study):
        compared = "design"
        table = rows_where(study.designs, baseline=first_design(study))
        label_keys = ["design", *swept]
        ranking = ranking_of(study, units)
        measures = list(({ranking.key: ranking} | shown_in(Shown.DESIGN_CHARTS, units)).values())
    else:
        compared = "model"
        table = rows_where(study.comparison, baseline=study.meta["models"][0])
        label_keys = swept or ["model"]
        measures = list(shown_in(Shown.MODEL_CHARTS, units).values())
        if swept:
            measures = measures[:COLUMNS]
    measures = [measure for measure in measures if has_measure(table, measure.key)]
    if not measures:
        return
    baseline = table["baseline"].iloc[0]
    caption = f"Each {compared} minus {baseline}, paired by seed."
    if has_intervals(table):
        caption += DIFFERENCE_BARS
    yield Chart(f"Differences from {baseline}", caption, _differences(table, label_keys, measures, colours))


def _differences(
    table: pd.DataFrame, label_keys: list[str], measures: list[Measure], colours: dict[str, str]
) -> go.Figure:
    """A panel for each measure, with a line for each case that `label_keys` tell apart, and a point for each model."""
    labels = table.apply(case_label, axis=1, keys=label_keys).map(wrapped)
    panels = []
    for measure in measures:
        points = [
            go.Scatter(
                x=scaled_means(rows, measure.scale), y=labels[rows.index], error_x=error_bars(rows, measure.scale),
                mode="markers", marker={"color": colours[model], "size": 8}, orientation="h", name=model,
                offsetgroup=model, hovertext=rows["verdict"],
            )
            for model, rows in rows_where(table, figure=measure.key).groupby("model", sort=False)
        ]  # fmt: skip
        panels.append(Panel(measure.label, points))
    models_share_lines = "model" not in label_keys
    line_height = 36 if models_share_lines else 22
    figure = panel_grid(panels, COLUMNS, 20 + line_height * labels.nunique(), gap=90, shared_yaxes=True)
    if models_share_lines:
        figure.update_layout(scattermode="group", scattergap=0.4)
    for axis, measure in zip(figure.select_xaxes(), measures, strict=False):
        axis.update(
            title_text=f"Difference ({measure.difference_unit or 'no unit'})", zerolinecolor=INK, rangemode="tozero"
        )
    return figure.update_yaxes(type="category", categoryarray=labels.unique(), autorange="reversed")


def sweep_charts(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    """One chart for each numeric swept key, or for the first varied key if none is numeric."""
    sweep = study.meta["sweep"]
    means = means_in(study.comparison)
    measures = [measure for key, measure in shown_in(Shown.MODEL_CHARTS).items() if has_measure(means, key)]
    varied = [name for name, values in sweep.items() if len(values) > 1]
    numeric = [name for name in varied if not isinstance(sweep[name][0], str)]
    for name in numeric or varied[:1]:
        in_order = [name, *(other for other in varied if other != name)]
        panels = [
            Panel(measure.title, _curves(rows_where(means, figure=measure.key), measure, in_order, colours))
            for measure in measures
        ]
        figure = panel_grid(panels, COLUMNS, 210, x_title=text(name)).update_layout(margin_t=100)
        yield Chart(f"Sweep of {name}", error_bar_note(means), figure)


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
    means = means.assign(percent=100 * means[shift]).sort_values(shift)
    symbols = dict(zip(design_names(study), cycle(SYMBOLS)))
    figure = go.Figure()
    for _, row in rows_like(break_even, point, others).iterrows():
        design = row["design"]
        best_design = row["baseline"]
        model = row["model"]
        colour = colours[model]
        behind = rows_where(means, model=model, design=design)
        marker = {"symbol": symbols[design], "size": 8}
        curve = mean_curve(behind, "percent", f"{design}, {model}", scale, line_color=colour, marker=marker)
        level = scaled_means(rows_where(means, model=model, design=best_design), scale)[0]
        figure.add_trace(curve).add_scatter(
            x=curve.x, y=[level] * len(behind), mode="lines", line={"color": colour, "dash": "dash"},
            name=f"{best_design} with today's demand, {model}",
        )  # fmt: skip
    with_axis_titles(figure, "Solo drivers who join carpools (%)", ranking.title)
    caption = f"A design breaks even where its curve crosses the dashed line. {error_bar_note(means)}"
    if others:
        caption += f" Shown for {point_label(point, others)}."
    yield Chart("Break-even share of carpooling", caption, styled(figure, 380))
