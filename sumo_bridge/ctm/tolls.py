"""The kernels of a toll in the CTM: the share of each commodity that pays at each interface, and the revenue."""

import math
from typing import Any

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.ctm.arrays import ControlInputs, CtmLog, CtmRoad, CtmState, TollArrays
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import CHOOSING, GP, MANAGED
from sumo_bridge.road.corridor.nodes import NO_CELL
from sumo_bridge.simulation.controls import willingness
from sumo_bridge.simulation.controls.interface import Takings

least_value = lean_kernel(willingness.least_value)
undeterred = lean_kernel(willingness.undeterred)


@lean_kernel
def _willing_share(tolls: TollArrays, n: int, payers: Any) -> float:
    """The share of these drivers whose value of time makes the toll at interface n worth it. It is lognormal."""
    least = least_value(tolls.drivers, n, payers.last_cell, payers.toll_share)
    if least <= 0:
        return 1.0
    return 0.5 * math.erfc(math.log(least / tolls.median_value) / (tolls.value_sigma * math.sqrt(2)))


@lean_kernel
def admit_payers(road: CtmRoad, controls: ControlInputs, state: CtmState) -> None:
    """Write the shares of each unpaid commodity, and of its paid counterpart, that may use the lane in this period.

    Vehicles that have paid are assumed to be a uniform sample of the largest share that was willing to pay at this or
    any upstream interface.
    """
    tolls = controls.tolls
    for payers in tolls.payers:
        unpaid = payers.unpaid
        paid = payers.paid
        most_willing = 0.0
        for n, corridor in enumerate(tolls.corridor_of_interface):
            if corridor != payers.corridor:
                continue
            willing = _willing_share(tolls, n, payers)
            have_paid = _paid_share(road, state, n, unpaid, paid)
            most_willing = max(most_willing, willing)
            of_paid = willing / max(most_willing, have_paid) if willing > 0 else 0.0
            of_unpaid = (willing - of_paid * have_paid) / (1 - have_paid) if have_paid < 1 else 1.0
            not_deterred = undeterred(tolls.drivers, n, payers.toll_share)
            controls.admitted[n, unpaid] = min(max(of_unpaid, 0.0), 1.0) * not_deterred
            controls.becomes[n, MANAGED.value, unpaid] = paid
            if tolls.ends_zone[n]:  # Those who have paid decide again.
                controls.admitted[n, paid] = of_paid * not_deterred
                controls.becomes[n, GP.value, paid] = unpaid
            else:
                controls.admitted[n, paid] = 1.0


@lean_kernel
def _paid_share(road: CtmRoad, state: CtmState, n: int, unpaid: int, paid: int) -> float:
    """Of the vehicles before interface n. At the start of a corridor, those are the arriving ones."""
    k = road.nodes.upstream[n]
    source = road.source[road.nodes.downstream[n]]
    if k == NO_CELL and source < 0:
        return 0.0
    vehicles = state.arriving[source : source + 2] if k == NO_CELL else state.vehicles[k]
    have_paid = vehicles[GP, paid] + vehicles[MANAGED, paid]
    present = have_paid + vehicles[GP, unpaid] + vehicles[MANAGED, unpaid]
    return have_paid / present if present > 0 else 0.0


@lean_kernel
def offer_at_entrance(road: CtmRoad, tolls: TollArrays, k: int, admitted: Array) -> None:
    """Write the share of each unpaid commodity that would pay to depart in the managed lane of cell k."""
    n = tolls.next_interface[k]
    for payers in tolls.payers:
        if payers.corridor == tolls.corridor_of_cell[k] and road.may_be_managed[k, payers.paid]:
            admitted[payers.unpaid] = _willing_share(tolls, n, payers) * undeterred(tolls.drivers, n, payers.toll_share)


@lean_kernel
def charge_at_entrance(road: CtmRoad, tolls: TollArrays, state: CtmState, k: int) -> None:
    """Those who enter the managed lane of cell k from outside pay at once."""
    n = tolls.next_interface[k]
    arriving = state.arriving[road.source[k] + MANAGED]
    for payers in tolls.payers:
        if payers.corridor == tolls.corridor_of_cell[k]:
            entering = arriving[payers.unpaid]
            state.entered[n, payers.unpaid] += entering
            arriving[payers.paid] += entering
            arriving[payers.unpaid] = 0.0


@lean_kernel
def collect_tolls(tolls: TollArrays, state: CtmState, takings: Takings, row: int) -> None:
    """Write the takings of the period that has ended. A vehicle that goes on into a new zone pays again."""
    for payers in tolls.payers:
        for n, corridor in enumerate(tolls.corridor_of_interface):
            zone = tolls.drivers.zone_after[n]
            price = tolls.drivers.prices[zone] * payers.toll_share
            if corridor == payers.corridor and price > 0:
                new = state.entered[n, payers.unpaid]
                going_on = state.entered[n, payers.paid] if tolls.ends_zone[n] else 0.0
                takings.new_payers[row] += new
                takings.payments[row, zone] += new + going_on
                takings.revenue[row, zone] += (new + going_on) * price
        for k, corridor in enumerate(tolls.corridor_of_cell):
            if corridor == payers.corridor:
                takings.payers[row, k] += state.vehicles[k, MANAGED, payers.paid]
    state.entered[:] = 0.0


@lean_kernel
def inform_drivers(road: CtmRoad, tolls: TollArrays, log: CtmLog, period: int, density: Array, flow: Array) -> None:
    """Show the drivers the period's traffic and splits. `density` and `flow` are work arrays [cell, group]."""
    for k in range(len(density)):
        for g in range(2):
            lane_metre_seconds = road.lanes[k, g] * road.length[k] * road.step * road.steps_per_period
            spilled_time = log.spilled[period, k] if g == GP else 0.0
            time = log.time[period, k, g] + spilled_time
            density[k, g] = time / lane_metre_seconds if lane_metre_seconds else 0.0
            flow[k, g] = log.distance[period, k, g] / lane_metre_seconds if lane_metre_seconds else 0.0
    willingness.observe_traffic(tolls.drivers, density, flow, road.smoothing)
    for n in range(len(tolls.drivers.entering)):
        tolls.drivers.entering[n] = log.splits[period, n, GP, MANAGED, CHOOSING]
