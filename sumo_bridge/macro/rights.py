"""What the choice model is told when the hours or a schedule change many vehicles' rights at once."""

import numpy as np

from sumo_bridge.corridor.model import INELIGIBLE
from sumo_bridge.corridor.nodes import NO_CELL, redistribute_roles
from sumo_bridge.macro.arrays import CtmRoad, CtmState


def follow_rights(road: CtmRoad, state: CtmState) -> None:
    """Give the smoothed demands the roles that the vehicles on the corridor have now."""
    corridor_of, roles = np.cumsum(road.begins), np.zeros(state.heading_on.shape)
    for n, cell in enumerate(road.nodes.downstream):
        is_own = corridor_of == corridor_of[cell]
        exits_before = road.exits[:cell][is_own[:cell]].any(axis=0)
        vehicles = state.vehicles[is_own].sum(axis=0) * ~exits_before  # [group, class]
        admitted = vehicles * road.passes.admitted[n]
        np.add.at(roles[n].T, road.role[n], admitted.T)
        roles[n, :, INELIGIBLE] += (vehicles - admitted).sum(axis=1)
    at_start = road.nodes.upstream == NO_CELL  # Elsewhere, those who join do not choose.
    state.heading_on[:] = redistribute_roles(state.heading_on, roles)
    state.joining[at_start] = redistribute_roles(state.joining, roles)[at_start]
