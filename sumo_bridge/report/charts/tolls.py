"""Charts of a HOT lane: a sweep of the price, and gains by value of time."""

from collections.abc import Iterator

import plotly.graph_objects as go

from sumo_bridge.report.charts.style import (
    DASHES,
    INK,
    Chart,
    Panel,
    error_bar_note,
    error_bars,
    line_styles,
    mean_curve,
    panel_grid,
    styled,
    with_axis_titles,
)
from sumo_bridge.report.findings.cases import case_keys, case_label
from sumo_bridge.report.findings.finding import design_names, first_design
from sumo_bridge.report.findings.rows import means_in, rows_like
from sumo_bridge.report.findings.tolls import (
    BY_VALUE,
    COSTS,
    GOALS,
    best_prices,
    cost_changes,
    has_toll,
    held_keys,
    price_key,
)
from sumo_bridge.results.measures import MEASURES, QUARTER_NAMES
from sumo_bridge.results.reader import Study

MAX_CASES = 12
OUTLIER_PRICE_RATIO = 10
HATCHES = dict(zip(DASHES, ("", "/", ".", "x", "-", "|"), strict=True))  # For bars.


def study_toll_charts(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    if has_toll(study):
        yield from _price_sweep(study, colours)
        yield from _gains_by_value(study, colours)


def _price_sweep(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    price = price_key(study)
    if price is None:
        return
    held = held_keys(study)
    panels = []
    for key in GOALS:
        curves = best_prices(study, key)
        styles = line_styles([colours[best["model"]] for best in curves])
        traces = []
        for best, style in zip(curves, styles, strict=True):
            rows = rows_like(means_in(study.comparison, figure=key), best, held)
            label = case_label(best, held)
            star = {"symbol": "star", "size": 16, "color": style["color"], "line": {"color": INK, "width": 1}}
            traces.append(mean_curve(rows, price, label, line=style))
            traces.append(go.Scatter(x=[best[price]], y=[best["mean"]], marker=star, mode="markers", name=label))
        panels.append(Panel(MEASURES[key].title, traces))
    figure = panel_grid(panels, 2, 250).update_xaxes(title_text="Price ($)")
    *_, second, highest = sorted(study.meta["sweep"][price])
    if 0 < second < highest / OUTLIER_PRICE_RATIO:  # On a linear axis, one very high price would crowd all the others.
        figure.update_xaxes(type="category")
    caption = "Stars mark the swept prices with the fewest person-hours, and with the most revenue."
    yield Chart("The best price", caption, figure)


def _gains_by_value(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    if not design_names(study):
        return
    changes = cost_changes(study)
    if changes.empty:
        return
    figure = go.Figure()
    keys = case_keys(study)
    cases = [rows for _, rows in changes.groupby(keys, sort=False)][:MAX_CASES]
    styles = line_styles([colours[rows["model"].iloc[0]] for rows in cases])
    for rows, style in zip(cases, styles, strict=True):
        quarters = [QUARTER_NAMES[COSTS.index(key)].capitalize() for key in rows["figure"]]
        figure.add_bar(
            x=quarters, y=(-rows["mean"]).tolist(), error_y=error_bars(rows), name=case_label(rows.iloc[0], keys),
            marker_color=style["color"], marker_pattern_shape=HATCHES[style["dash"]],
        )  # fmt: skip
    with_axis_titles(figure, "Quarter of drivers, by value of time", "Gain for a trip ($)")
    caption = f"Against {first_design(study)}, on average. {BY_VALUE} {error_bar_note(changes)}"
    yield Chart("Gains and losses by value of time", caption, styled(figure, 340).update_layout(margin_t=90))
