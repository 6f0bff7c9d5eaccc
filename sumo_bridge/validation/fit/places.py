"""Entrances, stretches, bottlenecks and merges, as SUMO's runs show them."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.calibration.traffic import FREE, MIN_POINTS, TOP_SPEED_PERCENTILE
from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import cell_diagrams, free_branch_speed
from sumo_bridge.corridor.model import GP, GROUPS, Cell, Corridor, Group, Layout, RampKind
from sumo_bridge.fitting.scores import CONGESTED, MIN_FLOW, queue_speeds
from sumo_bridge.results.columns import Traffic, ratio
from sumo_bridge.settings import Settings

MIN_ENTRIES = 10  # Vehicles. Fewer give no share.
MIN_ACTIVE = 0.5  # Intervals a run, on average, in which a bottleneck must hold a queue.
RAMP_PRIORITIES = (0.05, 20)  # A ratio outside these comes from a ramp or a mainline with hardly any demand.
SAME_SPEED = 0.02  # A cell whose free speed is within this share of its group's is no stretch of its own.
SPEED_FACTORS = (0.1, 2)  # Those that the settings take.


def fit_entry_share(layout: Layout, interfaces: pd.DataFrame) -> dict[str, float]:
    """The share of eligible vehicles that SUMO inserts into the managed lane, where an interface sees them come in."""
    first = [interface.id for _, interface in layout.interfaces if interface.first_cell == 0]
    general, managed = interfaces.loc[
        interfaces["interface"].isin(first), ["choosing_gp_veh", "choosing_managed_veh"]
    ].sum()
    return {"entry_managed_share": float(managed / (general + managed))} if general + managed >= MIN_ENTRIES else {}


def find_bottlenecks(layout: Layout, points: Traffic, runs: int, settings: Settings) -> list[dict[str, Any]]:
    """Places with a queue behind and free flow ahead. The capacity given is the mean flow out of that queue."""
    relative_speed, found = points.speed / queue_speeds(layout, settings), []
    for (corridor, first), group in product(zip(layout.corridors, layout.first_cells, strict=True), Group):
        own = slice(first, first + len(corridor.cells))
        active = {k: _holds_queue(relative_speed[:, own], k, group) for k in range(1, len(corridor.cells))}
        heads = [k for k, intervals in active.items() if intervals.sum() >= MIN_ACTIVE * runs]
        for k in (k for k in heads if k + 1 not in heads):  # Two in a row are one queue's head, which wanders.
            with_exits = _is_diverge(corridor, k, group)
            if discharge := points.flow[_settled(active[k]), first + k - with_exits, group].mean():
                place = place_of(corridor.id, corridor.cells[k], group)
                found.append(place | {"capacity_veh_h": discharge * 3600, "with_exits": with_exits})
    return found


def _is_diverge(corridor: Corridor, k: int, group: Group) -> bool:
    """Whether ramps leave the group at the start of cell k, and none joins."""
    ramps = (ramp for ramp in corridor.ramps if ramp.group is group and corridor.boundary_at(ramp.position) == k)
    return {ramp.kind for ramp in ramps} == {RampKind.OFF}


def _holds_queue(relative_speed: Array, k: int, group: Group) -> Array:
    """By interval: whether the cell before k is congested, and k and the next are not. 1 is a queue's top speed."""
    queue_behind = relative_speed[:, k - 1, group] < 1
    free_ahead = (relative_speed[:, k : k + 2, group] >= 1).all(axis=1)
    if group is GP:
        return queue_behind & free_ahead
    # A managed lane that only slows beside a GP queue is friction, not a bottleneck.
    return queue_behind & free_ahead & (relative_speed[:, k - 1, GP] >= 1)


def _settled(active: Array) -> Array:
    """Without the intervals in which a queue forms or clears, if any others are left."""
    settled = active & np.roll(active, 1) & np.roll(active, -1)
    return settled if settled.any() else active


def fit_ramp_priority(layout: Layout, points: Traffic, settings: Settings) -> dict[str, float]:
    """A ramp lane's flow over a mainline lane's, while the queue of a merge stands on the mainline."""
    queued = points.speed[:, :, GP] < queue_speeds(layout, settings)[:, GP]
    ramp_flow = mainline_flow = 0.0
    for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
        for ramp in corridor.ramps:
            k = corridor.boundary_at(ramp.position)
            if ramp.kind is RampKind.ON and ramp.group is GP and 1 < k < len(corridor.cells):
                k += first
                held = queued[:, k - 2 : k + 1].all(axis=1)
                flow = points.flow[held]
                ramp_flow += (flow[:, k] - flow[:, k - 1]).sum() / ramp.lanes
                mainline_flow += flow[:, k - 1, GP].sum() / layout.cells[k - 1].lanes[GP]
    return {"ramp_priority": float(np.clip(ramp_flow / mainline_flow, *RAMP_PRIORITIES))} if mainline_flow else {}


def fit_stretches(layout: Layout, points: Traffic, settings: Settings) -> list[dict[str, Any]]:
    """The cells where free traffic is slower or faster than the diagram says, as at a bend, a merge or a junction."""
    diagram, lanes = cell_diagrams(layout, settings.diagram), np.array([cell.lanes for cell in layout.cells])
    expected = free_branch_speed(np.nan_to_num(ratio(points.flow, lanes)), diagram)
    used = (points.flow >= MIN_FLOW) & np.isfinite(points.speed)
    found = []
    for (k, (corridor, cell)), group in product(enumerate(located_cells(layout)), Group):
        own = used[:, k, group]
        if own.sum() < MIN_POINTS:
            continue
        relative, flow = (points.speed / expected)[own, k, group], points.flow[own, k, group]
        free = relative >= FREE * np.percentile(relative, TOP_SPEED_PERCENTILE)
        factor = float(np.clip(np.average(relative[free], weights=flow[free]), *SPEED_FACTORS))
        if abs(factor - 1) > SAME_SPEED:
            found.append(stretch_of(corridor, cell, group) | {"speed_factor": factor})
    return found


def fit_outside_speed(layout: Layout, points: Traffic, settings: Settings) -> dict[str, float]:
    """Off the corridor, drivers are taken to keep the share of the limit that they keep on it, outside queues."""
    free = (points.speed >= FREE / CONGESTED * queue_speeds(layout, settings)) & (points.flow >= MIN_FLOW)
    if not free.any():
        return {}
    pace = ratio(np.array([cell.speed for cell in layout.cells]), points.speed)[free]
    return {"outside_speed_factor": float(np.clip(1 / np.average(pace, weights=points.flow[free]), *SPEED_FACTORS))}


def place_of(corridor: str, cell: Cell, group: Group) -> dict[str, Any]:
    return {"corridor": corridor, "position_m": round(cell.start, 1), "group": GROUPS[group]}


def located_cells(layout: Layout) -> list[tuple[str, Cell]]:
    """Every cell, with its corridor's id."""
    return [(corridor.id, cell) for corridor in layout.corridors for cell in corridor.cells]


def stretch_of(corridor: str, cell: Cell, group: Group) -> dict[str, Any]:
    return {"corridor": corridor, "start_m": round(cell.start, 1), "end_m": round(cell.end, 1), "group": GROUPS[group]}
