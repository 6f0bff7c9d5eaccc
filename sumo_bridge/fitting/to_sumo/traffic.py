"""Traffic parameters that are measured directly from SUMO runs.

These are each lane group's fundamental diagram, the managed lane's share at the entrance, bottlenecks, the ramp
priority, and stretches with a different free-flow speed.
"""

from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.common.clock import HOUR
from sumo_bridge.common.settings import Settings
from sumo_bridge.fitting.estimation import free_flow_branch, jam_density
from sumo_bridge.fitting.runs import Series, intervals_of, observe
from sumo_bridge.fitting.scores import MIN_FLOW
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import ratio
from sumo_bridge.results.observations import Observations
from sumo_bridge.road.corridor.diagram import CONGESTED, cell_diagrams, free_branch_speed, usual_limit
from sumo_bridge.road.corridor.model import GP, GROUPS, MANAGED, Corridor, Group, Layout, RampKind

FIT_INTERVAL = 120.0  # s. Shorter intervals are too noisy, and longer ones mix queues with free flow.
MIN_POINTS = 10  # Fewer points do not determine a line.
TOP_SPEED_PERCENTILE = 95  # This percentile stands in for the free-flow speed until that is fitted.
FREE = 0.8  # Traffic above this share of the top speed is in free flow.
CAPACITY_PERCENTILE = 99.5  # Percentile of the uncongested flows. The maximum would reflect one dense platoon.
FILLED = 0.8  # A managed lane that never carried this share of the assumed capacity was never full.
SAME_LIMIT = 0.01  # Speed limits that differ by less than this share count as equal.
LOWEST_SPEED_RATIO = 0.55  # Speed at capacity / free-flow speed. Above 0.5, the diagram is concave.
DENSEST_JAM = 1.0  # veh/m, the largest value that the settings accept.
MIN_ENTRIES = 10  # Vehicles. With fewer, the entry share is not fitted.
MIN_ACTIVE = 0.5  # A bottleneck must have a queue in at least this many intervals per run, on average.
RAMP_PRIORITIES = (0.05, 20)  # A ratio outside these comes from a ramp or a mainline with hardly any demand.
SAME_SPEED = 0.02  # A cell whose free-flow speed is within this share of its group's gets no stretch of its own.
SPEED_FACTORS = (0.1, 2)  # The range that the settings accept.


class DiagramPoints(NamedTuple):
    """One entry for each cell and interval."""

    density: Array
    speed: Array
    fastest_around: Array  # The highest speed in the cell, the cell upstream, and the intervals before and after.

    @property
    def flow(self) -> Array:
        return self.density * self.speed

    def where(self, chosen: Array) -> "DiagramPoints":
        return DiagramPoints(*(values[chosen] for values in self))


def fit_points(layout: Layout, runs: Sequence[Series]) -> Observations:
    """The runs' traffic, with a gap from the interval in which a run ends."""
    times = intervals_of(runs, min(run.times[0] for run in runs), FIT_INTERVAL)
    is_whole = np.array([times + FIT_INTERVAL < run.end for run in runs])
    return observe(runs, layout, times, FIT_INTERVAL).only(is_whole[:, :, None, None])


def fit_diagram(
    layout: Layout, traffic: Observations, group: Group, settings: Settings
) -> tuple[dict[str, float], list[str]]:
    """The diagram settings of one lane group, and notes on what the data could not identify."""
    name = GROUPS[group]
    points = _usable_points(layout, traffic, group)
    if len(points.speed) < MIN_POINTS:
        return {}, [f"diagram.{name}: almost no traffic used these lanes, so the default values are used."]

    top_speed = np.percentile(points.speed, TOP_SPEED_PERCENTILE)
    free = points.where(points.speed >= FREE * top_speed)
    queued = _queued(points, top_speed)
    capacity = np.percentile(free.flow, CAPACITY_PERCENTILE)
    assumed = getattr(settings.diagram, name).capacity_veh_h_lane / HOUR
    # If a lane never filled, its queues come from the next lane or from downstream, and do not show its capacity.
    identified = len(queued.speed) >= MIN_POINTS and (group is not MANAGED or capacity >= FILLED * assumed)
    if not identified:
        capacity = max(capacity, assumed)
    free_flow_speed, critical_speed = free_flow_branch(
        free.density, free.speed, capacity, LOWEST_SPEED_RATIO, weights=free.density
    )
    fitted = {
        "free_speed_m_s": free_flow_speed,
        "critical_speed_m_s": critical_speed,
        "capacity_veh_h_lane": capacity * HOUR,
    }
    if not identified:
        return fitted, [
            f"diagram.{name}: these lanes were never congested at capacity, so capacity and jam density are not "
            "identified. The default values are used, or the highest flow that was seen. Calibrate at a higher "
            "demand."
        ]
    critical_density = capacity / critical_speed
    # The least-squares line from capacity passes through this mean of the queued points.
    flow, density = np.average([queued.flow, queued.density], axis=1, weights=queued.density - critical_density)
    jam = jam_density(flow, density, capacity, critical_density)
    return fitted | {"jam_density_veh_km_lane": 1000 * np.clip(jam, 2 * critical_density, DENSEST_JAM)}, []


def _usable_points(layout: Layout, traffic: Observations, group: Group) -> DiagramPoints:
    """The points that have traffic, in cells with the group's usual speed limit and no auxiliary lane."""
    limits = layout.speed_limits[:, group]
    typical = np.isclose(limits, usual_limit(limits), rtol=SAME_LIMIT) & ~_wider_than_neighbours(layout, group)
    speed = traffic.speed[..., group]
    points = DiagramPoints(traffic.lane_density[..., group], speed, _fastest_around(speed))
    return points.where((points.flow >= MIN_FLOW) & typical)


def _wider_than_neighbours(layout: Layout, group: Group) -> Array:
    lanes = layout.lane_counts[:, group]
    padded = np.pad(lanes, 1, mode="edge")
    upstream = padded[:-2]
    downstream = padded[2:]
    return lanes > np.maximum(upstream, downstream)


def _fastest_around(speed: Array) -> Array:
    """`speed` is [run, interval, cell]."""
    upstream = np.roll(speed, 1, axis=2)
    before = np.roll(speed, 1, axis=1)
    after = np.roll(speed, -1, axis=1)
    return np.maximum.reduce([speed, upstream, before, after])


def _queued(points: DiagramPoints, top_speed: float) -> DiagramPoints:
    """The congested points. Those deep in a queue are preferred, because a half-queued cell lies off the diagram."""
    limit = CONGESTED * top_speed
    is_deep = points.fastest_around < limit
    is_used = is_deep if is_deep.sum() >= MIN_POINTS else points.speed < limit
    return points.where(is_used)


def fit_entry_share(layout: Layout, interfaces: pd.DataFrame) -> dict[str, float]:
    """The share of eligible vehicles that SUMO inserts into the managed lane, measured at interfaces in cell 0."""
    first = [interface.id for _, interface in layout.interfaces if interface.first_cell == 0]
    at_entrance = interfaces[interfaces["interface"].isin(first)]
    general, managed = at_entrance[["choosing_gp_veh", "choosing_managed_veh"]].sum()
    if general + managed >= MIN_ENTRIES:
        return {"entry_managed_share": managed / (general + managed)}
    return {}


def find_bottlenecks(layout: Layout, points: Observations, queue_speeds: Array) -> list[dict[str, Any]]:
    """Places with a queue upstream and free flow downstream. Each gets its mean queue discharge rate as capacity."""
    relative_speed = points.speed / queue_speeds
    bottlenecks = []
    for (corridor, first), group in product(zip(layout.corridors, layout.first_cells, strict=True), Group):
        cells = slice(first, first + len(corridor.cells))
        active = {k: _holds_queue(relative_speed[:, :, cells], k, group) for k in range(1, len(corridor.cells))}
        heads = [k for k, intervals in active.items() if intervals.sum() >= MIN_ACTIVE * len(intervals)]
        for head in heads:
            if head + 1 in heads:  # Adjacent heads are one queue whose head moves.
                continue
            k = head - 1 if _follows_merge(corridor, head - 1, group) else head
            with_exits = _is_diverge(corridor, k, group)
            counted_in = k - 1 if with_exits else k  # At a diverge, those who exit have passed the bottleneck too.
            if discharge := points.flow[_settled(active[head]), first + counted_in, group].mean():
                place = place_of(layout, first + k, group)
                bottlenecks.append(place | {"capacity_veh_h": discharge * HOUR, "with_exits": with_exits})
    return bottlenecks


def _follows_merge(corridor: Corridor, k: int, group: Group) -> bool:
    """Whether cell k is the first after an acceleration lane, and no ramp or lane ends with it.

    Drivers still speed up there, so it looks like a part of the merge's queue. A bottleneck at its end would count the
    drivers who leave the lane group in it as freed capacity, though they have passed the merge.
    """
    before, here, after = (corridor.cells[max(0, k + offset)] for offset in (-1, 0, 1))
    has_merge = before.lanes[group] > here.lanes[group] and not _is_diverge(corridor, k, group)
    has_ramp = any(corridor.boundary_at(ramp.position) == k + 1 for ramp in corridor.ramps)
    return has_merge and here.lanes[group] == after.lanes[group] and not has_ramp


def _is_diverge(corridor: Corridor, k: int, group: Group) -> bool:
    """Whether ramps leave the group at the start of cell k, and none joins."""
    ramps = (ramp for ramp in corridor.ramps if ramp.group is group and corridor.boundary_at(ramp.position) == k)
    return {ramp.kind for ramp in ramps} == {RampKind.OFF}


def _holds_queue(relative_speed: Array, k: int, group: Group) -> Array:
    """By run and interval: whether cell k - 1 is congested, and the next two are not. Below 1 is congested."""
    behind = relative_speed[..., k - 1, :]
    free_ahead = (relative_speed[..., k : k + 2, group] >= 1).all(axis=-1)
    holds_queue = (behind[..., group] < 1) & free_ahead
    if group is MANAGED:  # A managed lane that only slows beside a GP queue is friction, not a bottleneck.
        holds_queue &= behind[..., GP] >= 1
    return holds_queue


def _settled(active: Array) -> Array:
    """The active intervals without those in which a queue forms or clears, unless none would be left."""
    settled = active & np.roll(active, 1, axis=1) & np.roll(active, -1, axis=1)
    return settled if settled.any() else active


def fit_ramp_priority(layout: Layout, points: Observations, queue_speeds: Array) -> dict[str, float]:
    """The flow per ramp lane divided by the flow per GP lane, while the mainline is queued at a merge."""
    queued = (points.speed < queue_speeds)[..., GP]
    ramp_flow = 0.0
    mainline_flow = 0.0
    for _, ramp, k in layout.inner_ramps():
        has_two_cells_before = k - 1 not in layout.first_cells
        if ramp.kind is RampKind.ON and ramp.group is GP and has_two_cells_before:
            held = queued[..., k - 2 : k + 1].all(axis=-1)
            before = points.flow[held, k - 1]
            ramp_flow += (points.flow[held, k] - before).sum() / ramp.lanes
            mainline_flow += before[:, GP].sum() / layout.lane_counts[k - 1, GP]
    if mainline_flow:
        return {"ramp_priority": np.clip(ramp_flow / mainline_flow, *RAMP_PRIORITIES)}
    return {}


def fit_stretches(layout: Layout, points: Observations, settings: Settings) -> list[dict[str, Any]]:
    """The cells whose uncongested speed differs from the fundamental diagram, as at a bend, a merge or a junction."""
    diagram = cell_diagrams(layout, settings.diagram)
    lane_flows = np.nan_to_num(ratio(points.flow, layout.lane_counts))
    relative_speeds = points.speed / free_branch_speed(lane_flows, diagram)
    used = (points.flow >= MIN_FLOW) & np.isfinite(points.speed)
    stretches = []
    for k, group in product(range(len(layout.cells)), Group):
        has_traffic = used[..., k, group]
        if has_traffic.sum() < MIN_POINTS:
            continue
        relative = relative_speeds[has_traffic, k, group]
        flow = points.flow[has_traffic, k, group]
        free = relative >= FREE * np.percentile(relative, TOP_SPEED_PERCENTILE)
        factor = np.clip(np.average(relative[free], weights=flow[free]), *SPEED_FACTORS)
        if abs(factor - 1) > SAME_SPEED:
            stretches.append(stretch_of(layout, k, group) | {"speed_factor": factor})
    return stretches


def deceleration_lanes(layout: Layout) -> Iterator[dict[str, Any]]:
    """Stretches for the cells before an off-ramp. The lane that leads to the ramp stores none of a mainline queue."""
    for _, ramp, after in layout.inner_ramps():
        cell = layout.cells[after - 1]
        through = cell.through[ramp.group]
        lanes = cell.lanes[ramp.group]
        if ramp.kind is RampKind.OFF and 0 < through < lanes:
            yield stretch_of(layout, after - 1, ramp.group) | {"jam_density_factor": through / lanes}


def fit_outside_speed(layout: Layout, points: Observations, queue_speeds: Array) -> dict[str, float]:
    """The ratio of uncongested speed to speed limit on the corridor. It is assumed to hold off the corridor too."""
    free = (points.speed >= FREE / CONGESTED * queue_speeds) & (points.flow >= MIN_FLOW)
    if not free.any():
        return {}
    pace = ratio(layout.speed_limits, points.speed)[free]
    return {"outside_speed_factor": np.clip(1 / np.average(pace, weights=points.flow[free]), *SPEED_FACTORS)}


def place_of(layout: Layout, k: int, group: int) -> dict[str, Any]:
    """The start of cell k, as the settings name a place."""
    return _lanes_of(layout, k, group) | {"position_m": round(layout.cells[k].start, 1)}


def stretch_of(layout: Layout, k: int, group: int) -> dict[str, Any]:
    """Cell k, as the settings name a stretch."""
    cell = layout.cells[k]
    return _lanes_of(layout, k, group) | {"start_m": round(cell.start, 1), "end_m": round(cell.end, 1)}


def _lanes_of(layout: Layout, k: int, group: int) -> dict[str, Any]:
    corridor = layout.corridors[bisect(layout.first_cells, k) - 1]
    return {"corridor": corridor.id, "group": GROUPS[group]}
