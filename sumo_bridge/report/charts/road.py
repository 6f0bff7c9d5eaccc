"""Charts of the road and its traffic: the corridor, time-space speed maps, and split ratios over time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from sumo_bridge.common.records import CellRecord, CorridorRecord, InterfaceRecord, LayoutRecord, RampRecord
from sumo_bridge.report.charts.style import (
    GROUP_NAMES,
    INK,
    MUTED,
    Axes,
    Chart,
    ExampleRun,
    Panel,
    end_of,
    ramp_name,
    styled,
    text,
)
from sumo_bridge.report.findings.rows import interfaces_of, rows_where, weighted_means
from sumo_bridge.results.columns import RIVALS
from sumo_bridge.results.phrases import joined

# These limits keep the page small, however long the run or the road is.
MAX_TIMES = 240
MAX_CELLS = 150
MAX_SPLIT_TIMES = 60
MAX_INTERFACES = 90
INTERFACES_PER_CHART = 18
MIN_SPLIT_INTERVAL = 120.0  # s
MAX_NAMED_RAMPS = 12
MAX_NAMED_INTERFACES = 30
MAP_HEIGHT = 190  # pixels
MAP_GAP = 36  # pixels
MAX_MAPS_HEIGHT = 600  # What fits on a printed page, in pixels, without the gaps.
INTERFACE_GAP = 10  # m left out at each end of an interface, so that neighbours do not merge in the drawing.
# By kind: the symbol of a ramp below the lanes, and that of a direct ramp above them.
RAMP_SYMBOLS = {"on": ("triangle-up", "triangle-down"), "off": ("triangle-down-open", "triangle-up-open")}


def corridor_chart(layout: LayoutRecord, corridor: CorridorRecord, axes: Axes, design: str = "") -> Chart:
    figure = go.Figure()
    cells = corridor["cells"]
    low = -max(cell["gp_lanes"] for cell in cells)
    high = max(cell["managed_lanes"] for cell in cells)
    _draw_lanes(figure, cells, axes)
    _draw_interfaces(figure, interfaces_of(corridor, layout), axes)
    _draw_ramps(figure, corridor["ramps"], low, high, axes)
    ticks = np.arange(math.floor(low), math.ceil(high) + 1)
    figure.update_yaxes(
        title="Lanes", tickvals=ticks, ticktext=abs(ticks), zeroline=False, range=[low - 1.8, high + 1.5]
    )
    figure.update_xaxes(title=axes.position_title, zeroline=False)
    title = joined([f"Corridor {corridor['id']}", design], ", ")
    return Chart(title, "Traffic runs from left to right. The drawing is schematic.", styled(figure, 230))


def _draw_lanes(figure: go.Figure, cells: list[CellRecord], axes: Axes) -> None:
    x = [edge / axes.metres for cell in cells for edge in (cell["start_m"], cell["end_m"])]
    general = [-cell["gp_lanes"] for cell in cells]
    managed = [cell["managed_lanes"] for cell in cells]
    for group, lanes, colour in (("gp", general, MUTED), ("managed", managed, "#f2cf66")):
        y = np.repeat(lanes, 2)
        figure.add_scatter(
            x=x, y=y, fill="tozeroy", fillcolor=colour, mode="none", name=GROUP_NAMES[group], hoverinfo="skip"
        )


def _draw_interfaces(figure: go.Figure, interfaces: list[InterfaceRecord], axes: Axes) -> None:
    ends: list[float | None] = []  # None breaks the line between two interfaces.
    middles = []
    for interface in interfaces:
        start = interface["start_m"]
        end = interface["end_m"]
        ends += (start + INTERFACE_GAP) / axes.metres, (end - INTERFACE_GAP) / axes.metres, None
        middles.append((start + end) / 2 / axes.metres)
    figure.add_scatter(
        x=ends, y=[0] * len(ends), mode="lines", line={"width": 7, "color": "#7B3294"}, name="Access (interface)"
    )
    figure.add_scatter(
        x=middles,
        y=[-0.6] * len(interfaces),
        text=[text(interface["id"]) for interface in interfaces],
        mode="text" if len(interfaces) <= MAX_NAMED_INTERFACES else "none",
        hoverinfo="text",
    )


def _draw_ramps(figure: go.Figure, ramps: list[RampRecord], low: float, high: float, axes: Axes) -> None:
    """Draw ramps below the lanes, and direct ramps to the managed lane above. The lanes span `low` to `high`."""
    for ramp in ramps:
        kind = ramp["kind"]
        symbol_below, symbol_above = RAMP_SYMBOLS[kind]
        is_direct = ramp["group"] == "managed"
        symbol = symbol_above if is_direct else symbol_below
        height = high + 0.5 if is_direct else low - 0.5
        figure.add_scatter(
            x=[ramp["position_m"] / axes.metres],
            y=[height],
            text=text(ramp_name(ramp)),
            textposition="top center" if is_direct else "bottom center",
            mode="markers+text" if len(ramps) <= MAX_NAMED_RAMPS else "markers",
            cliponaxis=False,
            marker={"size": 13, "color": INK, "symbol": symbol},
            name=f"{kind.capitalize()}-ramp",
        )


def speed_maps(sources: dict[str, pd.DataFrame], corridor: str, caption: str, axes: Axes) -> Chart:
    """Time-space speed maps, one row for each table in `sources`. The tables have the columns of cells.csv."""
    panels = []
    for name, table in sources.items():
        cells = rows_where(table, corridor=corridor)
        for group, group_name in GROUP_NAMES.items():
            speed_maps = [] if cells.empty else [_speed_map(cells, group, axes)]
            panels.append(Panel(f"{name}: {group_name}", speed_maps))
    panel_height = min(MAP_HEIGHT, MAX_MAPS_HEIGHT // len(sources))
    figure = axes.over_time(
        panels, 2, panel_height, gap=MAP_GAP, legend=False, shared_xaxes="all", shared_yaxes="all",
        y_title=axes.position_title,
    )  # fmt: skip
    top_speeds = (pd.Series(heatmap.z.ravel()).quantile(0.99) for heatmap in figure.data)
    bar = {"title": f"Speed ({axes.speed_unit})", "len": 200, "lenmode": "pixels", "thickness": 14}
    figure.update_coloraxes(colorscale="RdYlBu", cmin=0, cmax=np.nanmax([1, *top_speeds]), colorbar=bar)
    return Chart(f"Speed in time and space, {corridor}", caption, figure)


def _speed_map(cells: pd.DataFrame, group: str, axes: Axes) -> go.Heatmap:
    """Of one lane group. `cells` has the rows of both, so that the two maps have the same grid."""
    period = _blocks(cells["time_s"].rank(method="dense") - 1, MAX_TIMES)
    place = _blocks(cells["cell"], MAX_CELLS)
    times = [*cells["time_s"].groupby(period).min(), end_of(cells)]
    bounds = np.array([*cells["start_m"].groupby(place).min(), cells["end_m"].max()])
    speeds = cells["speed_m_s"].where(cells["group"] == group).groupby([place, period]).mean().unstack()
    return go.Heatmap(
        x=axes.times(times),
        y=bounds / axes.metres,
        z=axes.speeds(speeds.to_numpy(np.float32)),
        coloraxis="coloraxis",
        hovertemplate=f"%{{x}}, %{{y:.1f}} {axes.length_unit}: %{{z:.0f}} {axes.speed_unit}<extra></extra>",
    )


def _blocks(numbers: pd.Series, most: int) -> pd.Series:
    """Put periods or cells, which are numbered from 0, into at most this many blocks. Returns the block of each."""
    return numbers // math.ceil((numbers.max() + 1) / most)


def split_charts(example: ExampleRun, colours: dict[str, str], caption: str, axes: Axes) -> Iterator[Chart]:
    """The share of eligible vehicles that leave each interface in the managed lane."""
    design, model, run, colour = example
    rows = run.interfaces
    if rows.empty:
        return
    lines: dict[str, dict[str, Any]] = {
        f"{rival}_share": {"name": f"{rival} would ask", "color": colours[rival], "width": 1.5, "dash": "dot"}
        for rival in RIVALS
        if not rows[f"{rival}_share"].equals(rows["model_share"])
    }
    if rows["model_share"].notna().any():
        lines["model_share"] = {"name": f"{model} requested", "color": colour, "width": 3}
    lines["realised_share"] = {"name": "realised", "color": INK, "width": 1.2}
    width = max(MIN_SPLIT_INTERVAL, np.ptp(rows["time_s"]) / MAX_SPLIT_TIMES)
    middles = (rows["time_s"] // width + 0.5) * width
    percents = 100 * weighted_means(rows[list(lines)], rows["eligible_veh"], [rows["interface"], middles])

    names = rows["interface"].unique()
    if len(names) > MAX_INTERFACES:
        caption += f" The first {MAX_INTERFACES} of {len(names)} interfaces; interfaces.csv has all."
    panels = []
    for name in names[:MAX_INTERFACES]:
        shares = percents.loc[name]
        panels.append(Panel(name, [axes.line(shares.index, shares[key], **line) for key, line in lines.items()]))
    for start in range(0, len(panels), INTERFACES_PER_CHART):
        shown = panels[start : start + INTERFACES_PER_CHART]
        figure = axes.over_time(shown, 3, shared_yaxes="all", y_title="In managed lane (%)")
        figure.update_yaxes(range=[-3, 103], zeroline=False)
        yield Chart(joined([f"Splits under {model}", design], ", with "), caption, figure)
