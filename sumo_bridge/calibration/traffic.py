"""A lane group's fundamental diagram, from the densities and speeds of SUMO runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import usual_limit
from sumo_bridge.corridor.model import GROUPS, MANAGED, Group, Layout
from sumo_bridge.fitting.scores import CONGESTED, MIN_FLOW, intervals_in
from sumo_bridge.results.columns import Traffic
from sumo_bridge.results.series import Series, binned
from sumo_bridge.settings import Settings

FIT_INTERVAL = 120.0  # s. Shorter means are noise, and longer ones mix queues with free flow.
MIN_POINTS = 10  # Fewer do not fix a line.
TOP_SPEED_PERCENTILE = 95  # Stands for the free speed until that is fitted.
FREE = 0.8  # Of the top speed. Faster traffic flows freely.
CAPACITY_PERCENTILE = 99.5  # Of free flow. The very highest is one lucky platoon.
FILLED = 0.8  # Of the assumed capacity. A managed lane that never carried this much was never full.
SLOWEST_WAVE = 1.0  # m/s. A flatter line through the queued points would put the jam density beyond reason.
SAME_LIMIT = 0.01  # Speed limits that differ by this share are the same.
LEAST_ROOT = 0.1  # Of the free speed. It keeps the critical speed above half of that, where the diagram is concave.
DENSEST_JAM = 1.0  # veh/m, the most that the settings take.


class DiagramPoints(NamedTuple):
    """One entry for each cell and interval."""

    density: Array
    speed: Array
    fastest_around: Array  # Of the cell, the one upstream, and the cell an interval before and after.

    @property
    def flow(self) -> Array:
        return self.density * self.speed

    def where(self, chosen: Array) -> "DiagramPoints":
        return DiagramPoints(*(values[chosen] for values in self))


def fit_points(runs: Sequence[Series]) -> Traffic:
    """The runs' whole intervals, one after another."""
    return Traffic(*map(np.concatenate, zip(*map(_whole_intervals, runs), strict=True)))


def fit_diagram(
    layout: Layout, traffic: Traffic, group: Group, settings: Settings
) -> tuple[dict[str, float], list[str]]:
    """One group's settings, and notes on what the data could not identify."""
    name, points = GROUPS[group], _usable_points(layout, traffic, group)
    if len(points.speed) < MIN_POINTS:
        return {}, [f"diagram.{name}: almost no traffic used these lanes, so the defaults stand."]

    top_speed = np.percentile(points.speed, TOP_SPEED_PERCENTILE)
    free, queued = points.where(points.speed >= FREE * top_speed), _queued(points, top_speed)
    capacity = np.percentile(free.flow, CAPACITY_PERCENTILE)
    assumed = getattr(settings.diagram, name).capacity_veh_h_lane / 3600
    # Queues that come from beside or ahead, in a lane that never filled, say nothing of its capacity.
    identified = len(queued.speed) >= MIN_POINTS and (group is not MANAGED or capacity >= FILLED * assumed)
    if not identified:
        capacity = max(capacity, assumed)
    free_flow_speed, critical_speed = _free_branch(free, capacity)
    fitted = {
        "free_speed_m_s": free_flow_speed,
        "critical_speed_m_s": critical_speed,
        "capacity_veh_h_lane": capacity * 3600,
    }
    if not identified:
        return fitted, [
            f"diagram.{name}: these lanes were never congested at capacity, so capacity and jam density are not "
            "identified. The defaults stand, or the highest flow seen. Calibrate at a higher demand."
        ]
    return fitted | {"jam_density_veh_km_lane": 1000 * _jam_density(queued, capacity, capacity / critical_speed)}, []


def _whole_intervals(run: Series) -> Traffic:
    begin = run.times[0]
    count = intervals_in([run], begin, FIT_INTERVAL)
    return binned([run], begin, FIT_INTERVAL, max(1, count - 1))


def _usable_points(layout: Layout, traffic: Traffic, group: Group) -> DiagramPoints:
    """Those with traffic, at the group's usual speed limit, and without an auxiliary lane."""
    limits = np.array([cell.speed[group] for cell in layout.cells])
    typical = np.isclose(limits, usual_limit(limits), rtol=SAME_LIMIT) & ~_wider_than_neighbours(layout, group)
    speed = traffic.speed[:, :, group]
    points = DiagramPoints(traffic.density[:, :, group], speed, _fastest_around(speed))
    return points.where((np.nan_to_num(points.flow) >= MIN_FLOW) & typical)


def _wider_than_neighbours(layout: Layout, group: Group) -> Array:
    lanes = np.pad([cell.lanes[group] for cell in layout.cells], 1, mode="edge")
    upstream, own, downstream = lanes[:-2], lanes[1:-1], lanes[2:]
    return (own > upstream) & (own > downstream)


def _fastest_around(speed: Array) -> Array:
    """`speed` is [interval, cell]."""
    upstream, before, after = np.roll(speed, 1, axis=1), np.roll(speed, 1, axis=0), np.roll(speed, -1, axis=0)
    return np.maximum.reduce([speed, upstream, before, after])


def _queued(points: DiagramPoints, top_speed: float) -> DiagramPoints:
    """Deep in a queue if there are enough such points: a cell that a queue only half fills lies off the diagram."""
    deep = points.fastest_around < CONGESTED * top_speed
    return points.where(deep if deep.sum() >= MIN_POINTS else points.speed < CONGESTED * top_speed)


def _free_branch(free: DiagramPoints, capacity: float) -> tuple[float, float]:
    """The speeds on a falling line of speed against density: at no density, and where its flow is the capacity."""
    slope, free_flow_speed = np.polyfit(free.density, free.speed, 1, w=np.sqrt(free.density))
    if slope > 0:
        slope, free_flow_speed = 0.0, np.average(free.speed, weights=free.density)
    # The line may never get there.
    discriminant = max((LEAST_ROOT * free_flow_speed) ** 2, free_flow_speed**2 + 4 * slope * capacity)
    return free_flow_speed, (free_flow_speed + np.sqrt(discriminant)) / 2


def _jam_density(queued: DiagramPoints, capacity: float, critical_density: float) -> float:
    """Where the least-squares line from capacity through the queued points reaches no flow."""
    excess = queued.density - critical_density
    wave_speed = max(SLOWEST_WAVE, (excess * (capacity - queued.flow)).sum() / (excess**2).sum())
    return np.clip(critical_density + capacity / wave_speed, 2 * critical_density, DENSEST_JAM)
