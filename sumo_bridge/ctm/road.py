"""Builds the CTM's road arrays from a layout, its demand and the settings.

This includes the settings for single places on the road: bottlenecks, entrances and stretches.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sumo_bridge.common.settings import MacroSettings, Settings, Stretch
from sumo_bridge.ctm.arrays import BottleneckCapacities, CtmRoad, RampArrays
from sumo_bridge.ctm.capacities import capacity_factors
from sumo_bridge.ctm.demand.loading import Loading, Phase
from sumo_bridge.ctm.entrances import spreading_share
from sumo_bridge.ctm.ramps import ramp_arrays
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import or_else, ratio
from sumo_bridge.road.corridor.bottlenecks import cell_at, placed_bottlenecks
from sumo_bridge.road.corridor.diagram import FundamentalDiagram, cell_diagrams
from sumo_bridge.road.corridor.model import GP, GROUPS, MANAGED, Layout
from sumo_bridge.road.corridor.nodes import cells_of, interface_nodes, newest_weight

MIN_STEP = 1.0  # s. A cell with a shorter free-flow travel time is lengthened to fit the time step.
NO_LAST_STEP = 2**62  # For a run that goes on until the road is empty.
NARROWER = 0.01  # Capacities that differ by less than this share count as equal.


def build_roads(layout: Layout, loading: Loading, settings: Settings) -> list[CtmRoad]:
    """One road for each phase. All have the same time step, cell lengths and arrivals.

    The time step is the longest that divides the period and meets the CFL condition.
    """
    diagrams = [_diagram_in(phase, layout, settings) for phase in loading.phases]
    lanes = layout.lane_counts
    length = layout.cell_lengths
    fastest = np.max([diagram.free_flow_speed * (lanes > 0) for diagram in diagrams], axis=(0, 2))
    period = settings.control.period_s
    steps = math.ceil(period / max(MIN_STEP, (length / fastest).min()) - 1e-9)  # The CFL condition.
    arrivals = loading.arrivals + loading.spreading
    ramps = ramp_arrays(layout, loading, settings)
    grid = _Grid(steps, np.maximum(length, fastest * period / steps), arrivals, ramps)
    return [
        _road(layout, loading, settings, grid, phase, diagram)
        for phase, diagram in zip(loading.phases, diagrams, strict=True)
    ]


def _diagram_in(phase: Phase, layout: Layout, settings: Settings) -> FundamentalDiagram:
    usual = cell_diagrams(phase.layout, settings.diagram, phase.class_factor)
    return with_stretches(layout, usual, settings.macro.stretches, capacity_factors(layout, phase.are_open, settings))


class _Grid(NamedTuple):
    steps_per_period: int
    length: Array
    arrivals: Array
    ramps: RampArrays


def _road(
    built: Layout, loading: Loading, settings: Settings, grid: _Grid, phase: Phase, diagram: FundamentalDiagram
) -> CtmRoad:
    layout = phase.layout
    cells = layout.cells
    control = settings.control
    options = settings.macro
    shared = cells_of(layout, diagram)
    nodes = interface_nodes(layout, shared)
    lanes = shared.lanes
    step = control.period_s / grid.steps_per_period

    begins = np.zeros(len(cells), dtype=bool)
    begins[layout.first_cells] = True
    interface, source = np.full((2, len(cells)), -1)
    interface[nodes.downstream] = np.arange(len(nodes.downstream))
    entry_cells, first_sources = np.unique(loading.source_cell, return_index=True)
    source[entry_cells] = first_sources
    at = loading.source_cell, loading.source_group
    is_ramp = loading.source_lanes > 0
    entry_managed_share = 1.0 if options.entry_managed_share is None else options.entry_managed_share
    road_lanes = np.minimum(lanes[at], _departure_lanes(built, loading, entry_managed_share))
    source_limit = np.where(is_ramp, loading.source_lanes, road_lanes) * diagram.capacity[at]
    closures = _open_lanes(built, layout) * diagram.capacity
    capacity = np.minimum(closures, lanes * diagram.capacity)
    factors = capacity_factors(built, phase.are_open, settings)
    limits = inflow_limits(layout, options, capacity, source >= 0, begins, factors)
    entrance_limit, entrance_shortfall = entrance_limits(layout, options, source, source_limit, factors)
    return CtmRoad(
        step=step,
        steps_per_period=grid.steps_per_period,
        last_step=NO_LAST_STEP if loading.end is None else max(1, round((loading.end - loading.begin) / step)),
        net=control.net,
        smoothing=newest_weight(control.period_s, control.smoothing_s),
        crossing_load=options.crossing_load,
        lets_pass=control.net and not options.crossings_block,
        friction=np.array([options.friction * cell.adjacent for cell in cells]),
        length=grid.length,
        lanes=lanes,
        free_flow_speed=diagram.free_flow_speed,
        critical_density=diagram.critical_density,
        capacity=diagram.capacity,
        jam_density=diagram.jam_density,
        wave_speed_factor=diagram.wave_speed_factor,
        limits=limits._replace(free=np.minimum(limits.free, closures), queued=np.minimum(limits.queued, closures)),
        begins=begins,
        ends=np.roll(begins, -1),
        joined=np.array([cell.joined for cell in cells]),
        fed=np.array([cell.fed * cell.lanes[MANAGED] / sum(cell.lanes) for cell in cells]),
        interface=interface,
        source=source,
        source_limit=entrance_limit,
        source_shortfall=entrance_shortfall,
        source_priority=source_limit * np.where(is_ramp, options.ramp_priority, 1.0),
        group_priority=np.array([1.0, options.managed_priority]),
        ramps=grid.ramps,
        arrivals=grid.arrivals,
        spreading=loading.spreading,
        is_ramp=is_ramp,
        entry_managed_share=entry_managed_share,
        role=phase.role,
        exits=loading.exits,
        may_be_managed=phase.may_be_managed,
        has_right=1.0 - phase.barred,
        occupancy=loading.occupancy,
        nodes=nodes,
        cells=shared._replace(length=grid.length),
    )


def _departure_lanes(layout: Layout, loading: Loading, entry_managed_share: float) -> Array:
    """[source]: the most lanes that its vehicles can fill. Infinite if none of them names a lane.

    SUMO inserts a vehicle only on the lane that it names. So a source is full when its busiest such lane is. Those who
    spread into the managed lane fill no lane of the GP source.
    """
    vehicles, spreading, on_busiest_lane = loading.source_totals
    staying = vehicles.copy()
    for source in np.flatnonzero(np.logical_and(spreading, on_busiest_lane)):
        lanes = layout.lane_counts[loading.source_cell[source]]
        in_lane = vehicles[source + MANAGED]
        candidates = spreading[source]
        share = spreading_share(lanes, vehicles[source] + in_lane, in_lane, candidates, entry_managed_share)
        staying[source] -= share * candidates
    return or_else(ratio(staying, on_busiest_lane), np.inf)


def _open_lanes(built: Layout, now: Layout) -> Array:
    """[cell, group]: the lanes that stay open at the narrowest point of a closure. Infinite without a closure."""
    through = now.through_counts
    auxiliary = built.lane_counts - built.through_counts
    is_narrowed = through < built.through_counts - 1e-9
    return np.where(is_narrowed, through + auxiliary * (through > 0), np.inf)


def with_stretches(
    layout: Layout, diagram: FundamentalDiagram, stretches: Sequence[Stretch], capacity_factor: Array | float = 1.0
) -> FundamentalDiagram:
    """Apply `macro.stretches`, and a further factor [cell, group] on the capacity, to the diagram.

    A slower stretch keeps its capacity, unless its critical density would exceed half the jam density.
    """
    if not stretches and np.all(capacity_factor == 1):
        return diagram
    speed, storage, capacity, wave_speed = np.ones((4, *diagram.free_flow_speed.shape))
    capacity *= capacity_factor
    for stretch in stretches:
        part = layout.covered(stretch.corridor, stretch.start_m, stretch.end_m, "macro.stretches")
        group = GROUPS.index(stretch.group)
        speed[:, group] *= stretch.speed_factor**part
        storage[:, group] *= stretch.jam_density_factor**part
        capacity[:, group] *= stretch.capacity_factor**part
        wave_speed[:, group] *= stretch.wave_speed_factor**part
    jam = diagram.jam_density * storage
    critical_speed = diagram.capacity / diagram.critical_density * speed
    critical = np.minimum(diagram.capacity * capacity / critical_speed, jam / 2)
    wave_speed = np.minimum(wave_speed, jam / critical - 1)  # Waves must not outrun the traffic.
    return FundamentalDiagram(diagram.free_flow_speed * speed, critical, critical * critical_speed, jam, wave_speed)


def inflow_limits(
    layout: Layout, options: MacroSettings, capacity: Array, merge: Array, begins: Array, factors: Array
) -> BottleneckCapacities:
    """Each cell's inflow capacity. A capacity drop applies at merges, narrowings and the named bottlenecks."""
    limit = capacity.copy()
    upstream = np.roll(capacity, 1, axis=0)
    drops = (upstream > (1 + NARROWER) * capacity) & ~begins[:, None]
    drops[:, GP] |= merge & ~begins & (upstream[:, GP] > (1 - NARROWER) * capacity[:, GP])
    drop = options.capacity_drop * drops
    shortfall = np.zeros(limit.shape)
    with_exits = np.zeros(limit.shape, bool)
    # At one place, the lowest capacity wins.
    for place in sorted(placed_bottlenecks(layout, options), key=lambda place: -place.capacity):
        at = place.cell, place.group
        limit[at] = place.capacity * factors[at]
        drop[at] = place.drop
        shortfall[at] = place.given.shortfall
        with_exits[at] = place.given.with_exits and not begins[place.cell]
    return BottleneckCapacities(limit, limit * (1 - drop), shortfall, with_exits)


def entrance_limits(
    layout: Layout, options: MacroSettings, first_source: Array, usual: Array, factors: Array
) -> tuple[Array, Array]:
    """Each source's capacity and shortfall. An entrance without demand has no source."""
    limits = usual.copy()
    shortfall = np.zeros(usual.shape)
    for entrance in options.entrances:
        cell, group = cell_at(layout, entrance, "entrances")
        if first_source[cell] >= 0:
            source = first_source[cell] + group
            limits[source] = entrance.capacity_veh_h / 3600 * factors[cell, group]
            shortfall[source] = entrance.shortfall
    return limits, shortfall


def idle_places(layout: Layout, options: MacroSettings, first_source: Array) -> Iterator[str]:
    """A note on each bottleneck or entrance setting that has no effect."""
    for setting, places in (("bottlenecks", options.bottlenecks), ("entrances", options.entrances)):
        for place in places:
            cell, group = cell_at(layout, place, setting)
            where = f"macro.{setting}: the one at {place.position_m:g} m of {place.corridor} does nothing, since"
            if not layout.cells[cell].lanes[group]:
                yield f"{where} there is no {place.group} lane there."
            elif setting == "entrances" and first_source[cell] < 0:
                yield f"{where} no vehicle comes onto the corridor there."
