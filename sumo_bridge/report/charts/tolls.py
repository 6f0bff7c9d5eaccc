"""Charts of a HOT lane: the toll over time, a sweep of the price, and gains by value of time."""

import math
from collections.abc import Iterator

import plotly.graph_objects as go
from plotly.subplots import make_subplots

from sumo_bridge.report.charts.style import DASHES, INK, Axes, Chart, DrawnRun, error_bars, line_styles, styled, text
from sumo_bridge.report.findings.finding import point_label
from sumo_bridge.report.findings.tolls import BY_VALUE, COSTS, GOALS, best_prices, cost_changes, price_key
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
    figure = make_subplots(2, 2, subplot_titles=titles, horizontal_spacing=0.07, vertical_spacing=0.18)
    styles = line_styles([colour for *_, colour in lines])
    for (label, rows, _), style in zip(lines, styles, strict=True):
        panels = rows["price"], rows["revenue"].cumsum(), axes.speeds(rows["speed_m_s"]), rows["saving_s"]
        shown = slice(None, None, math.ceil(len(rows) / MAX_POINTS))
        for k, values in enumerate(panels):
            figure.add_scatter(
                x=axes.times(rows["time_s"].iloc[shown]), y=values.iloc[shown].round(2).tolist(), mode="lines",
                line=style | {"shape": "linear" if k else "hv"}, name=text(label), legendgroup=label,
                showlegend=not k, row=k // 2 + 1, col=k % 2 + 1,
            )  # fmt: skip
    figure.add_hline(axes.speeds(STANDARD_SPEED), line={"color": INK, "dash": "dot", "width": 1}, row=2, col=1)
    figure.update_xaxes(**axes.time_axis).update_xaxes(title=axes.time_title, row=2).update_yaxes(rangemode="tozero")
    yield Chart("The toll over time", f"The dotted line is 45 mph. {caption}", styled(figure, 440))


def study_toll_charts(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    if (study.comparison["figure"] == "revenue").any():
        yield from _price_sweep(study, colours)
        yield from _gains_by_value(study, colours)


def _price_sweep(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    if (price := price_key(study)) is None:
        return
    table = study.comparison[study.comparison["baseline"].isna()]
    figure = make_subplots(1, 2, subplot_titles=[MEASURES[key].title for key in GOALS], horizontal_spacing=0.08)
    for column, key in enumerate(GOALS, 1):
        curves = list(best_prices(study, key))
        styles = line_styles([colours[best["model"]] for _, best in curves])
        for (held, best), style in zip(curves, styles, strict=True):
            rows = table[(table["figure"] == key) & (table[held] == best[held]).all(axis=1)].sort_values(price)
            label = point_label(best, held).replace("model=", "").replace("design=", "")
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
    if not study.meta.get("designs") or (changes := cost_changes(study)).empty:
        return
    figure = go.Figure()
    keys = ["design", "model", *study.meta["sweep"]]
    cases = [rows for _, rows in changes.groupby(keys, sort=False)][:MAX_LINES]
    styles = line_styles([colours[rows["model"].iloc[0]] for rows in cases])
    for rows, style in zip(cases, styles, strict=True):
        marker = {"color": style["color"], "pattern": {"shape": HATCHES[style["dash"]]}}
        label = point_label(rows.iloc[0], keys).replace("model=", "").replace("design=", "", 1)
        quarters = [QUARTER_NAMES[COSTS.index(key)].capitalize() for key in rows["figure"]]
        figure.add_bar(
            x=quarters, y=(-rows["mean"]).tolist(), error_y=error_bars(rows), marker=marker, name=text(label)
        )
    figure.update_xaxes(title="Quarter of drivers, by value of time").update_yaxes(title="Gain for a trip ($)")
    caption = f"Against {study.meta['designs'][0]['name']}, with 95% confidence intervals. {BY_VALUE}"
    yield Chart("Gains and losses by value of time", caption, styled(figure, 340).update_layout(margin_t=90))
