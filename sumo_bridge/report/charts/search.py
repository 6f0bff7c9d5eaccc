"""Charts of a search: the trade-off between two measures, and the goal against each varied number."""

from collections.abc import Iterator
from itertools import cycle

import pandas as pd
import plotly.graph_objects as go

from sumo_bridge.common.modes import Units
from sumo_bridge.report.charts.style import DOTTED, INK, PART_COLOURS, Chart, styled, text, with_axis_titles
from sumo_bridge.report.findings.finding import named
from sumo_bridge.report.findings.search import design_text, goal_of
from sumo_bridge.results.goal import Goal, value_in
from sumo_bridge.results.measures import Measure, measure_in
from sumo_bridge.results.reader import Optimization

SECOND_MEASURES = ("revenue", "ramp_wait_s", "mean_trip_eligible_s", "person_hours", "vehicle_hours")  # By preference.
MOST_POINTS = 3000
MISSES = "#b4bac4"
FINALIST_SYMBOLS = ("star", "diamond", "triangle-up", "cross", "x", "hexagon")


def search_charts(search: Optimization, units: Units) -> Iterator[Chart]:
    if not search.complete:
        return
    goal = goal_of(search)
    trials = search.trials[search.trials["error"].isna()]
    first, second = (measure_in(key, units) for key in (goal.measure, _second_measure(search, goal)))
    x = _values(trials, second)
    y = _values(trials, first)
    figure = with_axis_titles(_scatter(search, x, y), second.title, first.title)
    second_cost = -x if second.more_is_better else x
    front = pareto_front(second_cost, goal.sign * y)
    figure.add_scatter(x=x[front], y=y[front], mode="lines", line=DOTTED, name="Pareto front")
    for requirement in goal.requirements:
        if requirement.measure == second.key:
            figure.add_vline(requirement.limit * second.scale, line={"color": MISSES, "dash": "dash"})
    caption = "Each point is a design in the cell transmission model. No design beats the Pareto front in both."
    yield Chart(f"Trade-off: {named(first)} and {named(second)}", caption, styled(figure, 330))
    for key in search.meta["columns"]:
        values = trials[key]
        if pd.api.types.is_numeric_dtype(values) and values.nunique() > 1:
            figure = with_axis_titles(_scatter(search, values, y), text(key), first.title)
            yield Chart(f"{first.label} against {key}", "Each point is a design in the CTM.", styled(figure, 330))


def pareto_front(first: pd.Series, second: pd.Series) -> pd.Index:
    """The labels of the points that no other point beats in both values, where lower is better."""
    ordered = pd.DataFrame({"first": first, "second": second}).dropna().sort_values(["first", "second"])["second"]
    return ordered.index[~(ordered >= ordered.cummin().shift())]


def _second_measure(search: Optimization, goal: Goal) -> str:
    asked = [search.meta["trade_off"], *(requirement.measure for requirement in goal.requirements)]
    varying = [key for key in SECOND_MEASURES if search.trials[key].nunique() > 1]
    return next(key for key in (*asked, *varying, *reversed(SECOND_MEASURES)) if key and key != goal.measure)


def _values(trials: pd.DataFrame, measure: Measure) -> pd.Series:
    """A missing value counts as in the search: a design without a toll earns 0."""
    return trials[measure.key].fillna(value_in({}, measure.key)) * measure.scale


def _scatter(search: Optimization, x: pd.Series, y: pd.Series) -> go.Figure:
    figure = go.Figure()
    screened = x.index[1 : MOST_POINTS + 1]
    meets = search.trials["meets_requirements"].astype(bool)[screened]
    others = "Meets the requirements" if goal_of(search).requirements else "Screened"
    groups = {
        "Misses a requirement": (screened[~meets], {"color": MISSES, "size": 5}),
        others: (screened[meets], {"color": PART_COLOURS[0], "size": 5}),
        "Start": ([0], {"color": INK, "size": 11, "symbol": "square"}),
    }
    # The legend names the finalists, since labels on the chart would cover each other.
    symbols = cycle(FINALIST_SYMBOLS)
    for place, number in enumerate(search.meta["finalists"], 1):
        name = f"Finalist {place}"
        if number == search.meta["verdict"]["trial"]:
            name += ": best in SUMO" if search.confirmation else ": best"
        symbol = next(symbols)
        groups[name] = ([number], {"color": PART_COLOURS[2], "size": 13, "symbol": symbol, "line": {"width": 1}})
    for name, (numbers, marker) in groups.items():
        if x[numbers].notna().any():
            labels = [text(design_text(search, number)) for number in numbers]
            figure.add_scatter(x=x[numbers], y=y[numbers], mode="markers", marker=marker, name=name, hovertext=labels)
    return figure
