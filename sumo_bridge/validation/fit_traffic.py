"""Bottlenecks and merges, measured in SUMO runs and then tuned through the cell model."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.diagram import cell_diagrams
from sumo_bridge.corridor.model import GP, GROUPS, Group, Layout, RampKind
from sumo_bridge.macro.loading import Loading
from sumo_bridge.macro.simulate import Simulation, simulate
from sumo_bridge.results.columns import Traffic
from sumo_bridge.settings import Settings, load_settings
from sumo_bridge.validation.binning import CONGESTED, MIN_FLOW, SCORING_INTERVAL, Series, binned, intervals_in

DROPS, FRICTIONS = np.linspace(0, 0.2, 11), np.linspace(0, 1, 21)  # The grid that `tune` searches.
MIN_ENTRIES = 10  # Vehicles. Fewer give no share.
MIN_ACTIVE = 2  # Intervals a run, on average, in which a bottleneck must hold a queue.
RAMP_PRIORITIES = (0.05, 20)  # A ratio outside these comes from a ramp or a mainline with hardly any demand.


class Twin(NamedTuple):
    """The cell model of a scenario, to be run under trial settings."""

    layout: Layout
    loading: Loading
    model: Model

    def run(self, settings: Settings, changes: dict[str, Any]) -> Simulation:
        return simulate(self.layout, self.loading, load_settings(settings, changes), self.model)


def fit_entry_share(layout: Layout, interfaces: pd.DataFrame) -> dict[str, float]:
    """The share of eligible vehicles that SUMO inserts into the managed lane, where an interface sees them come in."""
    first = [interface.id for _, interface in layout.interfaces if interface.first_cell == 0]
    general, managed = interfaces.loc[
        interfaces["interface"].isin(first), ["choosing_gp_veh", "choosing_managed_veh"]
    ].sum()
    return {"entry_managed_share": float(managed / (general + managed))} if general + managed >= MIN_ENTRIES else {}


def find_bottlenecks(layout: Layout, points: Traffic, runs: int, settings: Settings) -> list[dict[str, Any]]:
    """Places with a queue behind and free flow ahead. The capacity given is the mean flow out of that queue."""
    relative_speed = points.speed / cell_diagrams(layout, settings.diagram).free_speed
    found = []
    for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
        own = slice(first, first + len(corridor.cells))
        for group, k in product(Group, range(1, len(corridor.cells))):
            active = _holds_queue(relative_speed[:, own], k, group)
            discharge = points.flow[_settled(active), first + k, group]
            if active.sum() >= MIN_ACTIVE * runs and discharge.any():
                place = {
                    "corridor": corridor.id,
                    "position_m": round(corridor.cells[k].start, 1),
                    "group": GROUPS[group],
                }
                found.append(place | {"capacity_veh_h": discharge.mean() * 3600})
    return found


def _holds_queue(relative_speed: Array, k: int, group: Group) -> Array:
    """By interval: whether the cell before k is congested, and k and the next are not."""
    queue_behind = relative_speed[:, k - 1, group] < CONGESTED
    free_ahead = (relative_speed[:, k : k + 2, group] >= CONGESTED).all(axis=1)
    if group is GP:
        return queue_behind & free_ahead
    # A managed lane that only slows beside a GP queue is friction, not a bottleneck.
    return queue_behind & free_ahead & (relative_speed[:, k - 1, GP] >= CONGESTED)


def _settled(active: Array) -> Array:
    """Without the intervals in which a queue forms or clears, if any others are left."""
    settled = active & np.roll(active, 1) & np.roll(active, -1)
    return settled if settled.any() else active


def fit_ramp_priority(layout: Layout, points: Traffic, settings: Settings) -> dict[str, float]:
    """A ramp lane's flow over a mainline lane's, while the queue of a merge stands on the mainline."""
    queued = points.speed[:, :, GP] < CONGESTED * cell_diagrams(layout, settings.diagram).free_speed[:, GP]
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


def tune(twin: Twin, settings: Settings, runs: Sequence[Series]) -> dict[str, Any]:
    """The capacity drop and friction that best make the cell model follow the mean of `runs`.

    `settings` holds the measured ones, with each bottleneck's queue discharge as its capacity.
    """
    begin = twin.loading.begin
    count = intervals_in(runs, begin, SCORING_INTERVAL)
    seen = binned(runs, begin, SCORING_INTERVAL, count)
    used = seen.flow >= MIN_FLOW
    bottlenecks = [bottleneck.model_dump() for bottleneck in settings.macro.bottlenecks]

    def changes(drop: float, friction: float) -> dict[str, Any]:
        before_drop = [b | {"capacity_veh_h": b["capacity_veh_h"] / (1 - drop)} for b in bottlenecks]
        return {"capacity_drop": drop, "friction": friction, "bottlenecks": before_drop}

    def misfit(trial: dict[str, Any]) -> float:
        result = twin.run(settings, trial)
        made = binned([Series(result.times, result.durations, result.traffic)], begin, SCORING_INTERVAL, count)
        speed_error = np.nanmean(np.abs(made.speed[used] / seen.speed[used] - 1))
        flow_error = np.abs(made.flow - seen.flow)[used].sum() / seen.flow[used].sum()
        return float(speed_error + flow_error)

    return min((changes(*pair) for pair in product(DROPS.tolist(), FRICTIONS.tolist())), key=misfit)


def fit_outside_delay(twin: Twin, settings: Settings, trip_time: float) -> dict[str, float]:
    """What SUMO's mean trip has beyond the cell model's: random waits to enter, and time lost off the corridor.

    It is fitted last. Were trip time a target for the capacities, they would be bent to make up for it.
    """
    trips = twin.run(settings, {"outside_delay_s": 0}).trips
    return {"outside_delay_s": max(0.0, float(trip_time - trips.time.sum() / trips.count.sum()))}
