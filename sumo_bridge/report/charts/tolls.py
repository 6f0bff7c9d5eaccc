"""Charts of a HOT lane: the toll over time, a sweep of the price, and gains by value of time."""

import math
from collections.abc import Iterator

import plotly.graph_objects as go
from plotly.subplots import make_subplots

from sumo_bridge.report.charts.style import (
    DASHES,
    INK,
    Axes,
    Chart,
    DrawnRun,
    error_bars,
    four_panels,
    line_styles,
    panel_at,
    styled,
    text,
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
from sumo_bridge.results.speed_standard import STANDARD_SPEED

MAX_POINTS = 300
MAX_LINES = 12
OUTLIER_PRICE_RATIO = 10
HATCHES = dict(zip(DASHES, ("", "/", ".", "x", "-", "|"), strict=True))  # For bars.


def price_chart(runs: list[DrawnRun], caption: str, axes: Axes) -> Iterator[Chart]:
    lines = [
        (f"{label}, zone {zone}" if run.tolls["zone"].nunique() > 1 else label, rows, colour)
        for label, run, colour in runs
        if not run.tolls.empty
        for zone, rows in run.tolls.groupby("zone")
    ][:MAX_LINES]
    if not lines:
        return
    titles = ["Price ($)", "Revenue so far ($)", f"Speed in the lane ({axes.speed_unit})", "Time that it saves (s)"]
    figure = four_panels(titles, axes)
    styles = line_styles([colour for *_, colour in lines])
    for (label, rows, _), style in zip(lines, styles, strict=True):
        panels = rows["price"], rows["revenue"].cumsum(), axes.speeds(rows["speed_m_s"]), rows["saving_s"]
        shown = slice(None, None, math.ceil(len(rows) / MAX_POINTS))
        for k, values in enumerate(panels):
            figure.add_scatter(
                x=axes.times(rows["time_s"].iloc[shown]), y=values.iloc[shown].round(2).tolist(), mode="lines",
                line=style | {"shape": "linear" if k else "hv"}, name=text(label), legendgroup=label,
                showlegend=k == 0, **panel_at(k, 2),
            )  # fmt: skip
    figure.add_hline(axes.speeds(STANDARD_SPEED), line={"color": INK, "dash": "dot", "width": 1}, row=2, col=1)
    yield Chart("The toll over time", f"The dotted line is 45 mph. {caption}", styled(figure, 440))


def study_toll_charts(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    if has_toll(study):
        yield from _price_sweep(study, colours)
        yield from _gains_by_value(study, colours)


def _price_sweep(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    price = price_key(study)
    if price is None:
        return
    held = held_keys(study)
    figure = make_subplots(1, 2, subplot_titles=[MEASURES[key].title for key in GOALS], horizontal_spacing=0.08)
    for column, key in enumerate(GOALS, 1):
        curves = best_prices(study, key)
        styles = line_styles([colours[best["model"]] for best in curves])
        for best, style in zip(curves, styles, strict=True):
            rows = rows_like(means_in(study.comparison, figure=key), best, held).sort_values(price)
            label = case_label(best, held)
            at = {"row": 1, "col": column, "legendgroup": label}
            figure.add_scatter(
                x=rows[price].tolist(), y=rows["mean"].tolist(), error_y=error_bars(rows), mode="lines+markers",
                line=style, name=text(label), showlegend=column == 1, **at,
            )  # fmt: skip
            star = {"symbol": "star", "size": 16, "color": style["color"], "line": {"color": INK, "width": 1}}
            figure.add_scatter(x=[best[price]], y=[best["mean"]], marker=star, mode="markers", showlegend=False, **at)
    *_, second, highest = sorted(study.meta["sweep"][price])
    if 0 < second < highest / OUTLIER_PRICE_RATIO:  # On a linear axis, one very high price would crowd all the others.
        figure.update_xaxes(type="category")
    caption = "Stars mark the swept prices with the fewest person-hours, and with the most revenue."
    yield Chart("The best price", caption, styled(figure.update_xaxes(title="Price ($)"), 340))


def _gains_by_value(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    if not design_names(study):
        return
    changes = cost_changes(study)
    if changes.empty:
        return
    figure = go.Figure()
    keys = case_keys(study)
    cases = [rows for _, rows in changes.groupby(keys, sort=False)][:MAX_LINES]
    styles = line_styles([colours[rows["model"].iloc[0]] for rows in cases])
    for rows, style in zip(cases, styles, strict=True):
        marker = {"color": style["color"], "pattern": {"shape": HATCHES[style["dash"]]}}
        label = case_label(rows.iloc[0], keys)
        quarters = [QUARTER_NAMES[COSTS.index(key)].capitalize() for key in rows["figure"]]
        figure.add_bar(
            x=quarters, y=(-rows["mean"]).tolist(), error_y=error_bars(rows), marker=marker, name=text(label)
        )
    with_axis_titles(figure, "Quarter of drivers, by value of time", "Gain for a trip ($)")
    caption = f"Against {first_design(study)}, with 95% confidence intervals. {BY_VALUE}"
    yield Chart("Gains and losses by value of time", caption, styled(figure, 340).update_layout(margin_t=90))
