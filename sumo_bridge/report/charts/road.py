"""Charts of the road and its traffic: the corridor, time-space speed maps, and split ratios over time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from sumo_bridge.common.records import CellRecord, CorridorRecord, InterfaceRecord, LayoutRecord
from sumo_bridge.report.charts.style import (
    GROUP_NAMES,
    INK,
    MUTED,
    Axes,
    Chart,
    end_of,
    panel_at,
    ramp_name,
    styled,
    text,
    with_time_axis,
)
from sumo_bridge.report.findings.rows import interfaces_of, rows_where
from sumo_bridge.results.columns import RIVALS
from sumo_bridge.results.phrases import joined
from sumo_bridge.results.reader import Run

# These limits keep the page small, however long the run or the road is.
MAX_TIMES = 240
MAX_CELLS = 150
MAX_SPLIT_TIMES = 60
MAX_INTERFACES = 90
INTERFACES_PER_CHART = 18
MIN_SPLIT_INTERVAL = 120.0  # s
MAX_NAMED_RAMPS = 12
MAX_NAMED_INTERFACES = 30
MAX_MAPS_HEIGHT = 780  # The total height of speed maps that fits on a printed page, in pixels.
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
    _draw_ramps(figure, corridor, low, high, axes)
    ticks = list(range(math.floor(low), math.ceil(high) + 1))
    labels = [str(abs(tick)) for tick in ticks]
    figure.update_yaxes(title="Lanes", tickvals=ticks, ticktext=labels, zeroline=False, range=[low - 1.8, high + 1.5])
    figure.update_xaxes(title=axes.position_title, zeroline=False)
    title = joined([f"Corridor {corridor['id']}", design], ", ")
    return Chart(title, "Traffic runs from left to right. The drawing is schematic.", styled(figure, 230))


def _draw_lanes(figure: go.Figure, cells: list[CellRecord], axes: Axes) -> None:
    x = [edge / axes.metres for cell in cells for edge in (cell["start_m"], cell["end_m"])]
    general = [-cell["gp_lanes"] for cell in cells]
    managed = [cell["managed_lanes"] for cell in cells]
    for group, lanes, colour in (("gp", general, MUTED), ("managed", managed, "#f2cf66")):
        y = np.repeat(lanes, 2).tolist()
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
        showlegend=False,
    )


def _draw_ramps(figure: go.Figure, corridor: CorridorRecord, low: float, high: float, axes: Axes) -> None:
    """Draw ramps below the lanes, and direct ramps to the managed lane above. The lanes span `low` to `high`."""
    for kind, (symbol_below, symbol_above) in RAMP_SYMBOLS.items():
        ramps = [ramp for ramp in corridor["ramps"] if ramp["kind"] == kind]
        is_direct = [ramp["group"] == "managed" for ramp in ramps]
        symbols = [symbol_above if above else symbol_below for above in is_direct]
        figure.add_scatter(
            x=[ramp["position_m"] / axes.metres for ramp in ramps],
            y=[high + 0.5 if above else low - 0.5 for above in is_direct],
            text=[text(ramp_name(ramp)) for ramp in ramps],
            textposition=["top center" if above else "bottom center" for above in is_direct],
            mode="markers+text" if len(corridor["ramps"]) <= MAX_NAMED_RAMPS else "markers",
            cliponaxis=False,
            marker={"size": 13, "color": INK, "symbol": symbols},
            name=f"{kind.capitalize()}-ramp",
        )


def speed_maps(sources: dict[str, pd.DataFrame], corridor: str, caption: str, axes: Axes) -> Chart:
    """Time-space speed maps, one row for each table in `sources`. The tables have the columns of cells.csv."""
    titles = [f"{text(name)}: {group}" for name in sources for group in GROUP_NAMES.values()]
    rows = len(sources)
    figure = make_subplots(
        rows, 2, shared_xaxes="all", shared_yaxes="all", subplot_titles=titles, horizontal_spacing=0.06,
        vertical_spacing=0.25 / rows,
    )  # fmt: skip
    hover = f"%{{x}}, %{{y:.1f}} {axes.length_unit}: %{{z:.0f}} {axes.speed_unit}<extra></extra>"
    top = 1.0
    for row, table in enumerate(sources.values(), 1):
        cells = rows_where(table, corridor=corridor)
        if cells.empty:
            continue
        periods = cells["time_s"].rank(method="dense") - 1
        cells = cells.assign(t=_blocks(periods, MAX_TIMES), x=_blocks(cells["cell"], MAX_CELLS))
        times = [*cells.groupby("t")["time_s"].min(), end_of(cells)]
        places = np.array([*cells.groupby("x")["start_m"].min(), cells["end_m"].max()])
        for column, group in enumerate(GROUP_NAMES, 1):
            speeds = rows_where(cells, group=group).groupby(["x", "t"])["speed_m_s"].mean().unstack()
            speeds = speeds.reindex(index=range(len(places) - 1), columns=range(len(times) - 1))
            grid = axes.speeds(speeds.to_numpy(np.float32))
            if np.isfinite(grid).any():
                top = max(top, float(np.nanpercentile(grid, 99)))
            figure.add_heatmap(
                x=axes.times(times), y=places / axes.metres, z=grid, coloraxis="coloraxis", hovertemplate=hover,
                row=row, col=column,
            )  # fmt: skip
    bar = {"title": {"text": f"Speed ({axes.speed_unit})"}, "len": 200, "lenmode": "pixels", "thickness": 14}
    figure.update_layout(coloraxis={"colorscale": "RdYlBu", "cmin": 0, "cmax": top, "colorbar": bar})
    with_time_axis(figure, axes, rows).update_yaxes(title=axes.position_title, col=1)
    height = 90 + min(210 * rows, MAX_MAPS_HEIGHT)
    return Chart(f"Speed in time and space, {corridor}", caption, styled(figure, height, legend=False))


def _blocks(numbers: pd.Series, most: int) -> pd.Series:
    """Put periods or cells, which are numbered from 0, into at most this many blocks. Returns the block of each."""
    return numbers // math.ceil((numbers.max() + 1) / most)


def split_charts(
    run: Run, label: str, design: str, colours: dict[str, str], caption: str, axes: Axes
) -> Iterator[Chart]:
    """The share of eligible vehicles that leave each interface in the managed lane."""
    rows = run.interfaces
    if rows.empty:
        return
    width = max(MIN_SPLIT_INTERVAL, (rows["time_s"].max() - rows["time_s"].min()) / MAX_SPLIT_TIMES)
    lines: dict[str, tuple[str, dict[str, Any]]] = {
        f"{rival}_share": (f"{rival} would ask", {"color": colours[rival], "width": 1.5, "dash": "dot"})
        for rival in RIVALS
        if not rows[f"{rival}_share"].equals(rows["model_share"])
    }
    if rows["model_share"].notna().any():
        lines["model_share"] = (f"{text(label)} requested", {"color": colours[label], "width": 3})
    lines["realised_share"] = ("realised", {"color": INK, "width": 1.2})
    keys = [rows["interface"], rows["time_s"] // width]
    shares = rows[list(lines)]
    weights = shares.notna().mul(rows["eligible_veh"], axis=0)
    means = (shares * weights).groupby(keys).sum() / weights.groupby(keys).sum()

    title = joined([f"Splits under {label}", design], ", with ")
    names = rows["interface"].unique()
    if len(names) > MAX_INTERFACES:
        caption += f" The first {MAX_INTERFACES} of {len(names)} interfaces; interfaces.csv has all."
    for start in range(0, min(len(names), MAX_INTERFACES), INTERFACES_PER_CHART):
        shown = names[start : start + INTERFACES_PER_CHART]
        columns = min(3, len(shown))
        count = math.ceil(len(shown) / columns)
        figure = make_subplots(
            count, columns, shared_yaxes="all", subplot_titles=list(map(text, shown)), horizontal_spacing=0.03,
            vertical_spacing=0.32 / count,
        )  # fmt: skip
        for k, name in enumerate(shown):
            series = means.loc[name]
            at = panel_at(k, columns)
            times = axes.times((series.index.to_numpy() + 0.5) * width)
            for key, (legend, line) in lines.items():
                values = series[key].to_numpy(np.float32) * 100
                figure.add_scatter(
                    x=times, y=values, mode="lines", line=line, name=legend, legendgroup=key, showlegend=k == 0, **at
                )
        with_time_axis(figure, axes, count)
        figure.update_yaxes(range=[-3, 103], zeroline=False)
        figure.update_yaxes(title="In managed lane (%)", col=1)
        yield Chart(title, caption, styled(figure, 90 + 180 * count))
