"""Factors on the CTM's capacities, for assumptions that a calibration cannot test."""

import numpy as np

from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.model import GP, MANAGED, Layout
from sumo_bridge.road.policy.rules import AreOpen


def capacity_factors(layout: Layout, are_open: AreOpen, settings: Settings) -> Array:
    """[cell, group]: the factor on the capacity of the lanes, and of a bottleneck or entrance at the cell's start.

    The smoothing effect (Cassidy, Jang and Daganzo, 2010): beside an HOV lane, fewer drivers change lanes, so the GP
    lanes discharge more. Capacities that were measured beside an HOV lane contain that gain already, and lose it when
    the lane is open or tolled. A road without a calibration counts as measured so.
    """
    options = settings.macro
    with_gain = 1 + options.smoothing_effect
    was_hov_lane = settings.fit is None or settings.fit.rule == "restricted"
    as_measured = with_gain if was_hov_lane else 1.0
    factors = np.full((len(layout.cells), 2), options.capacity_factor)
    for corridor, first_cell, is_open in zip(layout.corridors, layout.first_cells, are_open, strict=True):
        is_hov_lane = not is_open and settings.policy.of(corridor.id).rule == "restricted"
        now = with_gain if is_hov_lane else 1.0
        beside_lane = np.array([cell.adjacent and cell.lanes[MANAGED] > 0 for cell in corridor.cells])
        factors[first_cell + np.flatnonzero(beside_lane), GP] *= now / as_measured
    return factors
