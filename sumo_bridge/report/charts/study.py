"""Charts of a study: paired differences between designs or models, and curves over swept values."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from sumo_bridge.modes import Units
from sumo_bridge.report.charts.style import DASHES, INK, Chart, error_bars, styled, text, wrapped
from sumo_bridge.report.findings.cases import case_label
from sumo_bridge.report.findings.finding import TRIP, point_label, ranking_of
from sumo_bridge.results.break_even import swept_shift
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS, Measure, Shown, shown_in
from sumo_bridge.results.reader import Study

SYMBOLS = ("circle", "square-open", "diamond", "triangle-up-open", "x")
COLUMNS = 3  # Panels in a row. A sweep makes each panel tall, so its model differences get only one row.
MEANS = "The thin lines are 95% confidence intervals of the means."
PANEL_GAP = 90  # pixels


def _grid(measures: list[Measure], panel_height: int) -> tuple[go.Figure, dict[str, dict[str, int]], int]:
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
    panels = {measure.key: {"row": k // COLUMNS + 1, "col": k % COLUMNS + 1} for k, measure in enumerate(measures)}
    return figure, panels, height + 90


def answer_chart(study: Study, colours: dict[str, str], units: Units) -> Iterator[Chart]:
    """Bars of the measure that the answer is about, for each design and model. A sweep has curves in its place."""
    has_designs = bool(study.meta.get("designs"))
    measure = ranking_of(study, units)
    measure = MEASURES[TRIP] if not has_designs and measure.key == PERSON_HOURS else measure
    table = study.comparison[(study.comparison["figure"] == measure.key) & study.comparison["baseline"].isna()]
    if table.empty:
        return
    swept = list(study.meta["sweep"])
    figure = go.Figure()
    if varied := [key for key in swept if table[key].nunique() > 1]:
        _add_curves(figure, table, measure, varied, colours)
        figure.update_xaxes(title=text(varied[0])).update_yaxes(title=measure.title)
        yield Chart(
            f"{measure.label} against {varied[0]}",
            MEANS,
            styled(figure, 330).update_layout(legend_y=-0.2, legend_yref="paper", margin_t=15),
        )
        return
    names = table["design"] if has_designs else table["model"]
    for model, rows in table.groupby("model", sort=False):
        figure.add_bar(
            x=(rows["mean"] * measure.scale).tolist(), y=[wrapped(name) for name in names[rows.index]], orientation="h",
            error_x=error_bars(rows, measure.scale), marker_color=colours[model], name=text(model),
            text=[measure.level(mean) for mean in rows["mean"]], textposition="auto", insidetextanchor="start",
            insidetextfont_color="white", textangle=0,
        )  # fmt: skip
    figure.update_layout(barmode="group" if has_designs else "overlay")
    figure.update_xaxes(title=measure.title).update_yaxes(autorange="reversed", type="category", ticksuffix=" ")
    better = f"{measure.definition} {'More' if measure.more_is_better else 'Less'} is better. " if has_designs else ""
    height = 90 + 26 * len(table) + 12 * names.nunique()
    yield Chart(
        f"{measure.label} by {'design' if has_designs else 'model'}",
        better + MEANS,
        styled(figure, height, has_designs),
    )


def _add_curves(
    figure: go.Figure, table: pd.DataFrame, measure: Measure, varied: list[str], colours: dict[str, str], **style: Any
) -> None:
    """Curves over the first varied key. Each model has one for each design and each value of the other keys."""
    name, *others = varied
    rest = (["design"] if "design" in table else []) + others
    for model, model_rows in table.groupby("model", sort=False):
        for k, (_, rows) in enumerate(model_rows.groupby(rest, sort=False) if rest else [((), model_rows)]):
            label = case_label(rows.iloc[0], [*rest, "model"])
            rows = rows.sort_values(name)
            figure.add_scatter(
                x=[text(x) if isinstance(x, str) else x for x in rows[name]], y=(rows["mean"] * measure.scale).tolist(),
                error_y=error_bars(rows, measure.scale),
                line={"color": colours[model], "dash": DASHES[k % len(DASHES)]},
                marker={"symbol": SYMBOLS[k % len(SYMBOLS)]}, mode="lines+markers", name=text(label), legendgroup=label,
                **style,
            )  # fmt: skip


def difference_chart(study: Study, colours: dict[str, str], units: Units) -> Iterator[Chart]:
    """Chart the paired differences between designs if there are several, and otherwise between models."""
    models = study.meta["models"]
    swept = list(study.meta["sweep"])
    if designs := study.meta.get("designs"):
        baseline = designs[0]["name"]
        table = study.designs
        table = table[table["baseline"] == baseline]
        labels = table["design"] + (
            ", " + table.apply(point_label, axis=1, swept=swept) if swept and len(table) else ""
        )
        ranking = ranking_of(study, units)
        shown = list(({ranking.key: ranking} | shown_in(Shown.DESIGN_CHARTS, units)).values())
        yield from _differences(table.assign(label=labels), shown, {m: colours[m] for m in models}, "design")
    else:
        table = study.comparison[study.comparison["baseline"] == models[0]]
        labels = table.apply(point_label, axis=1, swept=swept) if swept and len(table) else table["model"]
        compared = {model: colours[model] for model in models[1:]}
        shown = list(shown_in(Shown.MODEL_CHARTS, units).values())
        yield from _differences(table.assign(label=labels), shown[:COLUMNS] if swept else shown, compared, "model")


def _differences(table: pd.DataFrame, shown: Sequence[Measure], colours: dict[str, str], what: str) -> Iterator[Chart]:
    """Plot differences with confidence intervals: a row for each `label`, a point for each model in `colours`."""
    measures = {measure.key: measure for measure in shown if (table["figure"] == measure.key).any()}
    if not (keys := list(measures)):
        return
    baseline = table["baseline"].iloc[0]
    labels = table["label"]
    places = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    share_lines = (labels != table["model"]).any()
    figure, panels, height = _grid(list(measures.values()), 20 + (36 if share_lines else 22) * len(places))
    for key, at in panels.items():
        for k, model in enumerate(colours):
            rows = table[(table["figure"] == key) & (table["model"] == model)]
            scale = measures[key].scale
            offset = 0.6 * ((k + 0.5) / len(colours) - 0.5) * share_lines
            figure.add_scatter(
                x=(rows["mean"] * scale).tolist(), y=(labels[rows.index].map(places) + offset).tolist(), mode="markers",
                error_x=error_bars(rows, scale), marker={"color": colours[model], "size": 8}, name=text(model),
                legendgroup=model, showlegend=key == keys[0], hovertext=rows["verdict"].tolist(), **at,
            )  # fmt: skip
        unit = measures[key].difference_unit or measures[key].unit or "no unit"
        figure.update_xaxes(title=f"Difference ({unit})", zerolinecolor=INK, rangemode="tozero", **at)
        names = list(map(wrapped, places)) if at["col"] == 1 else [""] * len(places)
        figure.update_yaxes(
            tickvals=list(places.values()), ticktext=names, range=[len(places) - 0.5, -0.5], zeroline=False, **at
        )
    caption = (
        f"Each {what} minus {baseline}, paired by seed, with 95% confidence intervals. A difference "
        "whose interval crosses 0 is not statistically significant."
    )
    yield Chart(
        f"Differences from {baseline}",
        caption,
        styled(figure, height),
    )


def sweep_charts(study: Study, colours: dict[str, str]) -> Iterator[Chart]:
    """One chart for each numeric swept key, or for the first varied key if none is numeric."""
    sweep = study.meta["sweep"]
    table = study.comparison
    table = table[table["baseline"].isna()]
    keys = [key for key in shown_in(Shown.MODEL_CHARTS) if (table["figure"] == key).any()]
    varied = [name for name, values in sweep.items() if len(values) > 1]
    for name in [name for name in varied if not isinstance(sweep[name][0], str)] or varied[:1]:
        in_order = [name, *(other for other in varied if other != name)]
        figure, panels, height = _grid([MEASURES[key] for key in keys], 190)
        for key, at in panels.items():
            rows = table[table["figure"] == key]
            _add_curves(figure, rows, MEASURES[key], in_order, colours, showlegend=key == keys[0], **at)
            figure.update_yaxes(title=MEASURES[key].symbol or "no unit", **at).update_xaxes(title=text(name), **at)
        figure = styled(figure, height + 30).update_layout(margin_t=100)
        yield Chart(f"Sweep of {name}", MEANS, figure)


def break_even_chart(study: Study, colours: dict[str, str], units: Units) -> Iterator[Chart]:
    """Each losing design against the carpool shift, and the level that it has to reach. For one sweep point."""
    shift = swept_shift(study.meta)
    ranking = ranking_of(study, units)
    if shift is None or study.break_even.empty:
        return
    others = [key for key in study.meta["sweep"] if key != shift]
    table = study.designs
    figure = go.Figure()
    point = study.break_even.iloc[0][others]
    designs = [design["name"] for design in study.meta["designs"]]
    means = table[(table["figure"] == ranking.key) & table["baseline"].isna() & (table[others] == point).all(axis=1)]
    for _, row in study.break_even[(study.break_even[others] == point).all(axis=1)].iterrows():
        of_model = means[means["model"] == row["model"]].sort_values(shift)
        colour = colours[row["model"]]
        behind, best = (of_model[of_model["design"] == row[key]] for key in ("design", "baseline"))
        shifts = (100 * behind[shift]).tolist()
        level = best["mean"].iloc[0] * ranking.scale
        figure.add_scatter(
            x=shifts, y=(behind["mean"] * ranking.scale).tolist(), error_y=error_bars(behind, ranking.scale),
            line={"color": colour}, marker={"symbol": SYMBOLS[designs.index(row["design"]) % len(SYMBOLS)], "size": 8},
            name=text(f"{row['design']}, {row['model']}"),
        )  # fmt: skip
        if (name := text(f"{row['baseline']} with today's demand, {row['model']}")) not in [
            t.name for t in figure.data
        ]:
            figure.add_scatter(
                x=shifts, y=[level] * len(shifts), mode="lines", line={"color": colour, "dash": "dash"}, name=name
            )
    figure.update_xaxes(title="Solo drivers who join carpools (%)").update_yaxes(title=ranking.title)
    caption = f"A design breaks even where its curve crosses the dashed line. {MEANS}"
    where = f" Shown for {point_label(point, others)}." if others else ""
    yield Chart("Break-even share of carpooling", caption + where, styled(figure, 380))
