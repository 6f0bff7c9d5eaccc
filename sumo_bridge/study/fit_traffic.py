"""Fundamental diagrams and bottlenecks, measured in SUMO runs and then tuned through the cell model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import cell_diagrams, usual_limit
from sumo_bridge.corridor.model import GP, GROUPS, MANAGED, Layout
from sumo_bridge.macro.loading import Loading
from sumo_bridge.macro.simulate import simulate
from sumo_bridge.results.columns import Traffic
from sumo_bridge.settings import Settings, load_settings
from sumo_bridge.study.binning import CONGESTED, MIN_FLOW, SCORING_INTERVAL, Series, binned, intervals_in

FIT_INTERVAL = 120.0  # s
MIN_POINTS = 10
FREE = 0.8  # Of the free speed.
MIN_ACTIVE = 2  # Intervals a run, on average, in which a bottleneck must hold a queue.


def fit_points(runs: Sequence[Series]) -> Traffic:
    """The runs' whole intervals, one after another."""
    parts = [binned([run], run.times[0], FIT_INTERVAL, intervals_in([run], run.times[0], FIT_INTERVAL)) for run in runs]
    return Traffic(*(np.concatenate([values[: max(1, len(values) - 1)] for values in column]) for column in zip(*parts, strict=True)))


def fit_diagram(layout: Layout, points: Traffic, group: int, settings: Settings) -> tuple[dict[str, float], list[str]]:
    """One group's diagram, from the cells at its usual speed limit, and what the data could not identify."""
    name, prior = GROUPS[group], getattr(settings.diagram, GROUPS[group])
    limits = np.array([cell.speed[group] for cell in layout.cells])
    usual = np.isclose(limits, usual_limit(limits), rtol=0.01)
    density, speed = (values[:, usual, group].ravel() for values in (points.density, points.speed))
    seen = np.nan_to_num(density * speed) >= MIN_FLOW
    density, speed = density[seen], speed[seen]
    if len(speed) < MIN_POINTS:
        return {}, [f"diagram.{name}: almost no traffic used these lanes, so the defaults stand."]

    flow, top = density * speed, np.percentile(speed, 95)
    free, jammed = speed >= FREE * top, speed < CONGESTED * top
    slope, free_speed = np.polyfit(density[free], speed[free], 1, w=np.sqrt(density[free]))
    if slope > 0:
        slope, free_speed = 0.0, np.average(speed[free], weights=density[free])
    capacity, congested = np.percentile(flow[free], 99.5), jammed.sum() >= MIN_POINTS
    # Queues that come from beside or ahead, in a lane that never filled, say nothing of its capacity.
    if not congested or (group == MANAGED and capacity < FREE * prior.capacity_veh_h_lane / 3600):
        capacity, congested = max(capacity, prior.capacity_veh_h_lane / 3600), False
    # Where the line of speed on density reaches that flow.
    critical_speed = (free_speed + np.sqrt(max(0.0, free_speed**2 + 4 * slope * capacity))) / 2
    fitted = {"free_speed_m_s": free_speed, "critical_speed_m_s": critical_speed, "capacity_veh_h_lane": capacity * 3600}
    if not congested:
        return fitted, [
            f"diagram.{name}: these lanes were never congested at capacity, so capacity and jam density are not "
            "identified. The defaults stand, or the highest flow seen. Calibrate at a higher demand."
        ]
    critical = capacity / critical_speed
    excess = density[jammed] - critical
    wave = max(1.0, (excess * (capacity - flow[jammed])).sum() / (excess**2).sum())
    return fitted | {"jam_density_veh_km_lane": 1000 * np.clip(critical + capacity / wave, 2 * critical, 1.0)}, []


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
                if active.sum() >= MIN_ACTIVE * runs and (discharge := points.flow[active, k, group].mean()) > 0:
                    place = {"corridor": corridor.id, "position_m": round(layout.cells[k].start, 1), "group": GROUPS[group]}
                    found.append(place | {"capacity_veh_h": discharge * 3600})
    return found


def tune(
    layout: Layout, loading: Loading, settings: Settings, model: Model, runs: Sequence[Series], trip_time: float
) -> dict[str, Any]:
    """The settings that measurement leaves open, chosen to make the cell model follow the mean of `runs`.

    `settings` holds the measured ones, with each bottleneck's queue discharge as its capacity.
    """
    count = intervals_in(runs, loading.begin, SCORING_INTERVAL)
    seen = binned(runs, loading.begin, SCORING_INTERVAL, count)
    used = seen.flow >= MIN_FLOW
    bottlenecks, general = [b.model_dump() for b in settings.macro.bottlenecks], settings.diagram.gp
    # Discharge and jam density were measured, and may move only a little.
    bounds = [(0.0, 0.25), (0.0, 1.0), (-1.5, 1.5), (0.7, 1.3), *[(0.96, 1.04)] * len(bottlenecks)]

    def changes(x: Array) -> dict[str, Any]:
        drop, friction, log_priority, jam, *factors = x.tolist()
        capacities = [b["capacity_veh_h"] * factor / (1 - drop) for b, factor in zip(bottlenecks, factors, strict=True)]
        return {
            "macro": {
                "capacity_drop": drop,
                "friction": friction,
                "ramp_priority": float(np.exp(log_priority)),
                "bottlenecks": [b | {"capacity_veh_h": c} for b, c in zip(bottlenecks, capacities, strict=True)],
            },
            "diagram": {"gp": {"jam_density_veh_km_lane": float(np.clip(general.jam_density_veh_km_lane * jam, 20, 1000))}},
        }

    def misfit(x: Array) -> float:
        result = simulate(layout, loading, load_settings(settings, changes(x)), model)
        series = Series(result.times, np.full(len(result.times), result.period), result.traffic)
        made, trips = binned([series], loading.begin, SCORING_INTERVAL, count), result.trips
        speed = np.nanmean(np.abs(made.speed[used] / seen.speed[used] - 1))
        flow = np.abs(made.flow - seen.flow)[used].sum() / seen.flow[used].sum()
        return float(speed + flow + 0.5 * abs(trips.time.sum() / trips.count.sum() / trip_time - 1))

    best = differential_evolution(misfit, bounds, seed=0, popsize=8, maxiter=30, tol=0.001, polish=False)
    return changes(best.x)
