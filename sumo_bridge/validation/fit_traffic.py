"""Fundamental diagrams and bottlenecks, measured in SUMO runs and then tuned through the cell model."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import cell_diagrams, usual_limit
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED, Layout
from sumo_bridge.macro.loading import Loading
from sumo_bridge.macro.simulate import simulate
from sumo_bridge.results.columns import Traffic
from sumo_bridge.settings import Settings, load_settings
from sumo_bridge.validation.binning import CONGESTED, MIN_FLOW, SCORING_INTERVAL, Series, binned, intervals_in

FIT_INTERVAL = 120.0  # s
MIN_POINTS = 10
DROPS, FRICTIONS = np.linspace(0, 0.2, 11), np.linspace(0, 1, 21)
FREE = 0.8  # Of the free speed.
MIN_ACTIVE = 2  # Intervals a run, on average, in which a bottleneck must hold a queue.


def fit_points(runs: Sequence[Series]) -> Traffic:
    """The runs' whole intervals, one after another."""
    parts = [binned([run], run.times[0], FIT_INTERVAL, intervals_in([run], run.times[0], FIT_INTERVAL)) for run in runs]
    return Traffic(
        *(
            np.concatenate([values[: max(1, len(values) - 1)] for values in column])
            for column in zip(*parts, strict=True)
        )
    )


def fit_diagram(layout: Layout, points: Traffic, group: int, settings: Settings) -> tuple[dict[str, float], list[str]]:
    """One group's diagram, from the cells at its usual speed limit, and what the data could not identify."""
    name, prior = GROUPS[group], getattr(settings.diagram, GROUPS[group])
    limits = np.array([cell.speed[group] for cell in layout.cells])
    lanes = np.pad([cell.lanes[group] for cell in layout.cells], 1, mode="edge")
    auxiliary = (lanes[1:-1] > lanes[:-2]) & (lanes[1:-1] > lanes[2:])
    density, speed = points.density[:, :, group], points.speed[:, :, group]
    seen = (
        (np.nan_to_num(density * speed) >= MIN_FLOW) & np.isclose(limits, usual_limit(limits), rtol=0.01) & ~auxiliary
    )
    # The fastest of a cell, the one upstream, and the cell an interval before and after.
    around = np.maximum.reduce([speed, np.roll(speed, 1, 1), np.roll(speed, 1, 0), np.roll(speed, -1, 0)])
    density, speed, around = density[seen], speed[seen], around[seen]
    if len(speed) < MIN_POINTS:
        return {}, [f"diagram.{name}: almost no traffic used these lanes, so the defaults stand."]

    flow, top = density * speed, np.percentile(speed, 95)
    free, jammed = speed >= FREE * top, speed < CONGESTED * top
    if (around < CONGESTED * top).sum() >= MIN_POINTS:  # A cell that a queue only half fills lies off the diagram.
        jammed = around < CONGESTED * top
    slope, free_speed = np.polyfit(density[free], speed[free], 1, w=np.sqrt(density[free]))
    if slope > 0:
        slope, free_speed = 0.0, np.average(speed[free], weights=density[free])
    capacity, congested = np.percentile(flow[free], 99.5), jammed.sum() >= MIN_POINTS
    # Queues that come from beside or ahead, in a lane that never filled, say nothing of its capacity.
    if not congested or (group == MANAGED and capacity < FREE * prior.capacity_veh_h_lane / 3600):
        capacity, congested = max(capacity, prior.capacity_veh_h_lane / 3600), False
    # Where the line of speed on density reaches that flow.
    critical_speed = (free_speed + np.sqrt(max(0.01 * free_speed**2, free_speed**2 + 4 * slope * capacity))) / 2
    fitted = {
        "free_speed_m_s": free_speed,
        "critical_speed_m_s": critical_speed,
        "capacity_veh_h_lane": capacity * 3600,
    }
    if not congested:
        return fitted, [
            f"diagram.{name}: these lanes were never congested at capacity, so capacity and jam density are not "
            "identified. The defaults stand, or the highest flow seen. Calibrate at a higher demand."
        ]
    critical = capacity / critical_speed
    excess = density[jammed] - critical
    wave = max(1.0, (excess * (capacity - flow[jammed])).sum() / (excess**2).sum())
    return fitted | {"jam_density_veh_km_lane": 1000 * np.clip(critical + capacity / wave, 2 * critical, 1.0)}, []


def fit_entry_share(layout: Layout, interfaces: pd.DataFrame) -> dict[str, float]:
    """The share of eligible vehicles that SUMO inserts into the managed lane, where an interface sees them come in."""
    first = [interface.id for _, interface in layout.interfaces if interface.first_cell == 0]
    general, managed = interfaces.loc[
        interfaces["interface"].isin(first), ["choosing_gp_veh", "choosing_managed_veh"]
    ].sum()
    return {"entry_managed_share": float(managed / (general + managed))} if general + managed >= MIN_POINTS else {}


def find_bottlenecks(layout: Layout, points: Traffic, runs: int, settings: Settings) -> list[dict[str, Any]]:
    """Places with a queue behind and free flow ahead. The capacity given is the mean flow out of that queue."""
    relative = points.speed / cell_diagrams(layout, settings.diagram).free_speed
    found = []
    for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
        last = first + len(corridor.cells) - 1
        for group in (GP, MANAGED):
            for k in range(first + 1, last + 1):
                ahead = relative[:, k : min(k + 1, last) + 1, group]
                active = (relative[:, k - 1, group] < CONGESTED) & (ahead >= CONGESTED).all(axis=1)
                # A managed lane that only slows beside a GP queue is friction, not a bottleneck.
                active &= group == GP or relative[:, k - 1, GP] >= CONGESTED
                # The intervals in which a queue forms or clears are not full ones.
                settled = active & np.roll(active, 1) & np.roll(active, -1)
                discharge = points.flow[settled if settled.any() else active, k, group]
                if active.sum() >= MIN_ACTIVE * runs and discharge.any():
                    place = {
                        "corridor": corridor.id,
                        "position_m": round(layout.cells[k].start, 1),
                        "group": GROUPS[group],
                    }
                    found.append(place | {"capacity_veh_h": discharge.mean() * 3600})
    return found


def fit_ramp_priority(layout: Layout, points: Traffic, settings: Settings) -> dict[str, float]:
    """A ramp lane's flow over a mainline lane's, while the queue of a merge stands on the mainline."""
    queued = points.speed[:, :, GP] < CONGESTED * cell_diagrams(layout, settings.diagram).free_speed[:, GP]
    ramp_flow = mainline_flow = 0.0
    for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
        for ramp in corridor.ramps:
            k = corridor.boundary_at(ramp.position)
            if ramp.kind == "on" and ramp.group == GP and 1 < k < len(corridor.cells):
                k += first
                held = queued[:, k - 2 : k + 1].all(axis=1)
                flow = points.flow[held]
                ramp_flow += (flow[:, k] - flow[:, k - 1]).sum() / ramp.lanes
                mainline_flow += flow[:, k - 1, GP].sum() / layout.cells[k - 1].lanes[GP]
    return {"ramp_priority": float(np.clip(ramp_flow / mainline_flow, 0.05, 20))} if mainline_flow else {}


def tune(layout: Layout, loading: Loading, settings: Settings, model: Model, runs: Sequence[Series]) -> dict[str, Any]:
    """The capacity drop and friction that best make the cell model follow the mean of `runs`.

    `settings` holds the measured ones, with each bottleneck's queue discharge as its capacity.
    """
    count = intervals_in(runs, loading.begin, SCORING_INTERVAL)
    seen = binned(runs, loading.begin, SCORING_INTERVAL, count)
    used = seen.flow >= MIN_FLOW
    bottlenecks = [bottleneck.model_dump() for bottleneck in settings.macro.bottlenecks]

    def changes(x: Array) -> dict[str, Any]:
        drop, friction = x.tolist()
        raised = [b | {"capacity_veh_h": b["capacity_veh_h"] / (1 - drop)} for b in bottlenecks]
        return {"capacity_drop": drop, "friction": friction, "bottlenecks": raised}

    def misfit(x: Array) -> float:
        result = simulate(layout, loading, load_settings(settings, changes(x)), model)
        series = Series(result.times, result.durations, result.traffic)
        made = binned([series], loading.begin, SCORING_INTERVAL, count)
        speed = np.nanmean(np.abs(made.speed[used] / seen.speed[used] - 1))
        flow = np.abs(made.flow - seen.flow)[used].sum() / seen.flow[used].sum()
        return float(speed + flow)

    return changes(min(map(np.array, product(DROPS, FRICTIONS)), key=misfit))


def fit_outside_delay(
    layout: Layout, loading: Loading, settings: Settings, model: Model, trip_time: float
) -> dict[str, float]:
    """What SUMO's mean trip has beyond the cell model's: random waits to enter, and time lost off the corridor.

    It is fitted last. Were trip time a target for the capacities, they would be bent to make up for it.
    """
    trips = simulate(layout, loading, load_settings(settings, {"outside_delay_s": 0}), model).trips
    return {"outside_delay_s": max(0.0, float(trip_time - trips.time.sum() / trips.count.sum()))}
