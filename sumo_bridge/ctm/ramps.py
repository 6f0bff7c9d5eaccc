"""The ramps in the CTM: their arrays, and the kernels for meters, signals and blocked exits.

A ramp is a point queue. One with a bypass lane lets those vehicles pass, until the queue reaches the ramp's start.
The queue of a full off-ramp takes the mainline's outer lane. If that is the only GP lane, it holds back all traffic.
An on-ramp's queue has no limit, and neither has that at a corridor's start.
"""

import numpy as np

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.common.settings import Settings
from sumo_bridge.ctm.arrays import ControlInputs, CtmLog, CtmRoad, CtmState, RampArrays
from sumo_bridge.ctm.demand.loading import Loading
from sumo_bridge.ctm.demand.ramp_capacities import INTERVAL, RampCapacity
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.meters import QUEUE_SPACING, Meter, chosen_meters
from sumo_bridge.road.corridor.model import GP, Layout, RampKind
from sumo_bridge.road.policy.occupancy import Departure

DEPARTURES = len(Departure)
PASSING = 0.9  # The share of their capacity that the other lanes keep beside that queue.
SINGLE_LANE = 1.5  # A cell's number of lanes is a mean over its length.


def ramp_arrays(layout: Layout, loading: Loading, settings: Settings) -> RampArrays:
    period = settings.control.period_s
    sources = len(loading.source_cell)
    cells = len(layout.cells)
    # Ramp capacities get one row for each period until the last of them has stopped changing.
    changing_time = max((len(measured.flows) - 1 for measured in loading.ramps), default=0) * INTERVAL
    elapsed = np.arange(period / 2, changing_time + period, period)
    signal_flows = np.zeros((len(elapsed), sources))
    exit_flows = np.zeros((len(elapsed), cells))
    measured_sources = 0 if loading.study_period.is_whole_run else sources
    ramps = RampArrays(
        signal_flows=signal_flows,
        storage=np.zeros(sources),
        bypasses=np.zeros(loading.arrivals.shape[1:], np.int64),
        departures=loading.departures[loading.source_cell[:measured_sources]],
        exit_flows=exit_flows,
        exit_storage=np.zeros(cells),
    )
    cell_of = {ramp.edge: cell for _, ramp, cell in layout.inner_ramps()}
    for tested in loading.ramps:
        cell = cell_of.get(tested.ramp.edge)
        if cell is None:
            continue
        if tested.ramp.kind is RampKind.OFF:
            exit_flows[:, cell - 1] += tested.at(elapsed)
            ramps.exit_storage[cell - 1] += tested.storage
        else:
            signal_flows[:, loading.sources_at(cell, tested.ramp.group)] += tested.at(elapsed)[:, None]
            _set_approach(ramps, loading, cell, tested)
    if settings.metering.rule != "none":
        for meter in chosen_meters(layout, settings.metering):
            _set_approach(ramps, loading, meter.cell, meter)
    for flows in (signal_flows, exit_flows):
        flows[flows == 0] = np.inf
    return ramps


def _set_approach(ramps: RampArrays, loading: Loading, cell: int, stop_line: RampCapacity | Meter) -> None:
    """Write the storage and the bypass before the signal or meter of an on-ramp that feeds this cell."""
    source = loading.sources_at(cell, stop_line.ramp.group)
    has_bypass = np.array([occupancy.vehicle_class in stop_line.bypass_classes for occupancy in loading.outside])
    ramps.storage[source] = stop_line.storage
    ramps.bypasses[source] = has_bypass[loading.occupancy[cell]]


@lean_kernel
def _total(counts: Array) -> float:
    total = 0.0
    for count in counts:
        total += count
    return total


@lean_kernel
def _passing_share(waiting: float, places: float) -> float:
    """The share of the waiting vehicles that get one of these places."""
    return places / waiting if waiting > places else 1.0


@lean_kernel
def release(road: CtmRoad, controls: ControlInputs, queue: Array, period: int, source: int, released: Array) -> float:
    """Write the vehicles of a source's `queue` that its meter and its signal let go in one step. Returns their sum."""
    ramps = road.ramps
    held = 0.0
    by_signal = ramps.signal_flows[min(period, len(ramps.signal_flows) - 1), source]
    most = road.step * min(by_signal, controls.metering_rates[period - controls.first_period, source])
    for c in range(len(queue)):
        held += queue[c] * (1 - ramps.bypasses[source, c])
    metered_share = _passing_share(held, most)
    # Behind the ramp's start there is one queue for all, so it moves up as the metered vehicles do.
    in_street = held - ramps.storage[source]
    bypass_share = _passing_share(in_street, most)
    total = 0.0
    for c in range(len(queue)):
        released_share = bypass_share if ramps.bypasses[source, c] else metered_share
        released[c] = queue[c] * released_share
        total += released[c]
    return total


@lean_kernel
def in_order_of_arrival(ramps: RampArrays, queue: Array, source: int, released: Array) -> None:
    """Let as many vehicles go, but those first that were due first. A study period's trips then have their own wait."""
    for lane in range(2):  # The metered lane, and a bypass.
        places = 0.0
        for c in range(len(queue)):
            if ramps.bypasses[source, c] == lane:
                places += released[c]
        for departure in range(DEPARTURES):
            waiting = 0.0
            for c in range(len(queue)):
                if ramps.bypasses[source, c] == lane and ramps.departures[source, c] == departure:
                    waiting += queue[c]
            share = _passing_share(waiting, places)
            for c in range(len(queue)):
                if ramps.bypasses[source, c] == lane and ramps.departures[source, c] == departure:
                    released[c] = share * queue[c]
            places = max(0.0, places - waiting)


@lean_kernel
def _exit_flow(road: CtmRoad, period: int, k: int) -> float:
    return road.ramps.exit_flows[min(period, len(road.ramps.exit_flows) - 1), k]


@lean_kernel
def _can_pass_queue(road: CtmRoad, k: int) -> bool:
    return bool(road.lanes[k, GP] > SINGLE_LANE)


@lean_kernel
def spill_back(road: CtmRoad, state: CtmState, log: CtmLog, period: int, limit: Array) -> None:
    """For one step, put the queue of each full off-ramp into the outer lane of the cells before it.

    Through traffic gets one lane less at the exit. The queue counts in those cells' density and speed.
    """
    for exit_cell in range(len(state.exit_queues) - 1):
        storage = road.ramps.exit_storage[exit_cell]
        if storage == 0 or not _can_pass_queue(road, exit_cell):
            continue
        overflow = -storage
        for count in state.exit_queues[exit_cell]:
            overflow += count
        if overflow <= 0:
            continue
        passing = PASSING * (road.lanes[exit_cell, GP] - 1) * road.capacity[exit_cell, GP] * road.step
        limit[exit_cell + 1, GP] = min(limit[exit_cell + 1, GP], passing)
        for k in range(exit_cell, -1, -1):
            in_cell = min(overflow, road.length[k] / QUEUE_SPACING)
            log.spilled[period, k] += in_cell * road.step
            overflow -= in_cell
            if overflow <= 0 or road.begins[k]:
                break


@lean_kernel
def exit_supply(road: CtmRoad, state: CtmState, period: int, k: int) -> float:
    """The vehicles that the off-ramp at the end of cell k can take in one step."""
    storage = road.ramps.exit_storage[k]
    if storage == 0 or _can_pass_queue(road, k):
        return np.inf
    room = storage + road.step * _exit_flow(road, period, k)
    for count in state.exit_queues[k]:
        room -= count
    return max(room, 0.0)


@lean_kernel
def advance_ramp_queues(road: CtmRoad, state: CtmState, log: CtmLog, period: int) -> float:
    """Discharge the off-ramps for one step, and log the time in ramp queues. Returns the vehicles left on off-ramps."""
    for source in range(len(state.queues)):
        for c in range(state.queues.shape[1]):
            held = state.queues[source, c] * (1 - road.ramps.bypasses[source, c])
            log.ramp_queues[period, source] += held * road.step
    remaining = 0.0
    for k in range(len(state.exit_queues)):
        if road.ramps.exit_storage[k] == 0:
            continue
        queue = state.exit_queues[k]
        share = _passing_share(_total(queue), road.step * _exit_flow(road, period, k))
        for c in range(len(queue)):
            leaving = queue[c] * share
            queue[c] -= leaving
            log.exited[period, c] += leaving
            log.vehicle_time[period, road.occupancy[k, c]] += queue[c] * road.step
            remaining += queue[c]
    return remaining
