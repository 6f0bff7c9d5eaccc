"""The cell model's arrays, from a layout, its demand and the settings."""

import math

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED, Layout
from sumo_bridge.corridor.nodes import cells_of, interface_nodes, newest_weight
from sumo_bridge.errors import InputError, suggest
from sumo_bridge.macro.ctm import Road
from sumo_bridge.macro.loading import Loading
from sumo_bridge.settings import MacroSettings, Settings

MIN_STEP = 1.0  # s. A cell that is crossed in less is lengthened to that.


def build_road(layout: Layout, loading: Loading, settings: Settings) -> Road:
    control, options, cells = settings.control, settings.macro, layout.cells
    diagram = cell_diagrams(layout, settings.diagram)
    shared = cells_of(layout, diagram)
    nodes = interface_nodes(layout, shared)
    lanes, length = np.array([cell.lanes for cell in cells]), np.array([cell.end - cell.start for cell in cells])
    fastest = (diagram.free_speed * (lanes > 0)).max(axis=1)
    steps = math.ceil(control.period_s / max(MIN_STEP, (length / fastest).min()) - 1e-9)  # The CFL condition.
    step = control.period_s / steps

    begins = np.zeros(len(cells), dtype=bool)
    begins[layout.first_cells] = True
    interface, source = np.full((2, len(cells)), -1)
    interface[nodes.downstream] = np.arange(len(nodes.downstream))
    source[loading.source_cell[::2]] = np.arange(0, len(loading.source_cell), 2)
    at = loading.source_cell, np.arange(len(loading.source_cell)) % 2
    source_limit = np.where(loading.source_lanes > 0, loading.source_lanes, lanes[at]) * diagram.capacity[at]
    limits = _bottlenecks(layout, options, lanes * diagram.capacity, source >= 0, begins)
    return Road(
        step,
        steps,
        2**62 if loading.end is None else max(1, round((loading.end - loading.begin) / step)),
        control.net,
        newest_weight(control.period_s, control.smoothing_s),
        np.array([options.friction * cell.adjacent for cell in cells]),
        np.maximum(length, fastest * step),
        lanes,
        *diagram,
        *limits,
        begins,
        np.roll(begins, -1),
        np.array([cell.joined for cell in cells]),
        np.array([cell.fed * cell.lanes[MANAGED] / sum(cell.lanes) for cell in cells]),
        interface,
        source,
        source_limit,
        source_limit * np.where(loading.source_lanes > 0, options.ramp_priority, 1.0),
        _arrivals(loading, lanes, options.entry_managed_share),
        loading.role,
        loading.exits,
        loading.may_be_managed,
        loading.eligible,
        nodes,
        shared._replace(length=np.maximum(length, fastest * step)),
    )


def _bottlenecks(
    layout: Layout, options: MacroSettings, capacity: Array, merge: Array, begins: Array
) -> tuple[Array, Array]:
    """Each cell's inflow limit, without and with a queue. Capacity drops at merges, narrowings and those named."""
    limit = capacity.copy()
    drops = (np.roll(capacity, 1, axis=0) > 1.01 * capacity) & ~begins[:, None]
    drops[:, GP] |= merge & ~begins & (np.roll(capacity[:, GP], 1) > 0.99 * capacity[:, GP])
    names = [corridor.id for corridor in layout.corridors]
    for bottleneck in options.bottlenecks:
        if bottleneck.corridor not in names:
            raise InputError(
                f"macro.bottlenecks: no corridor '{bottleneck.corridor}'. {suggest(bottleneck.corridor, names)}"
            )
        k = names.index(bottleneck.corridor)
        boundary = layout.corridors[k].boundary_at(bottleneck.position_m)
        if boundary == len(layout.corridors[k].cells):
            raise InputError(
                f"macro.bottlenecks: {bottleneck.position_m:g} m is at or past the end of corridor {names[k]}. "
                "Is the calibration from another road?"
            )
        at = layout.first_cells[k] + boundary, GROUPS.index(bottleneck.group)
        limit[at], drops[at] = bottleneck.capacity_veh_h / 3600, True
    return limit, limit * (1 - options.capacity_drop * drops)


def _arrivals(loading: Loading, lanes: Array, managed_share: float | None) -> Array:
    """Eligible vehicles that depart on the emptiest lane fill the managed lane to a GP lane's flow, unless told."""
    general, inside, spreading = loading.arrivals[:, ::2], loading.arrivals[:, 1::2], loading.spreading[:, ::2]
    share: Array | float | None = managed_share
    if share is None:
        own = lanes[loading.source_cell[::2]]
        room = (general + inside + spreading).sum(axis=2) * own[:, MANAGED] / own.sum(axis=1) - inside.sum(axis=2)
        share = np.clip(room / np.maximum(spreading.sum(axis=2), 1e-12), 0, 1)[:, :, None]
    arrivals = np.empty(loading.arrivals.shape)
    arrivals[:, ::2], arrivals[:, 1::2] = general + spreading * (1 - share), inside + spreading * share
    return arrivals
