"""The exact balance for any number of outputs.

The outputs with the largest ratio form the set that is most overloaded by the demand confined to it. A maximum flow
finds that set; it is solved and removed, and the rest follows. Costs in the same flow keep lane changes fewest.
"""

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.choice.settle import stay
from sumo_bridge.jit import kernel

RESIDUE = 1e-13  # Relative to the demand in play.


@kernel
def transport(amount: Array, cost: Array, room: Array) -> tuple[Array, Array]:
    """Cheapest maximum flow from rows to outputs (cost inf forbids), by successive shortest paths.

    Also returns the outputs that unplaced demand can reach: the overloaded ones.
    """
    rows, outputs = cost.shape
    flow = np.zeros((rows, outputs))
    amount, room = amount.copy(), room.copy()
    residue = RESIDUE * amount.sum()
    via_row, via_output = np.empty(outputs, np.int64), np.empty(rows, np.int64)
    to_row, to_output = np.empty(rows), np.empty(outputs)
    while True:
        to_output[:] = np.inf
        for r in range(rows):
            to_row[r], via_output[r] = (0.0 if amount[r] > residue else np.inf), -1
        changed = True
        while changed:
            changed = False
            for r in range(rows):
                for j in range(outputs):
                    if to_row[r] + cost[r, j] < to_output[j]:
                        to_output[j], via_row[j], changed = to_row[r] + cost[r, j], r, True
                    if flow[r, j] > residue and to_output[j] - cost[r, j] < to_row[r]:
                        to_row[r], via_output[r], changed = to_output[j] - cost[r, j], j, True
        end = -1
        for j in range(outputs):
            if room[j] > residue and to_output[j] < (np.inf if end < 0 else to_output[end]):
                end = j
        if end < 0:
            return flow, to_output < np.inf
        step, r = room[end], via_row[end]
        while via_output[r] >= 0:
            step = min(step, flow[r, via_output[r]])
            r = via_row[via_output[r]]
        step = min(step, amount[r])
        amount[r] -= step
        room[end] -= step
        while end >= 0:
            r = via_row[end]
            flow[r, end] += step
            end = via_output[r]
            if end >= 0:
                flow[r, end] -= step


@kernel
def exact_any_outputs(demand: Array, supply: Array, splits: Array, free: Array, left: Array) -> None:
    """Fill the free splits of a settled node."""
    inputs, outputs, classes = splits.shape
    choosers = inputs * classes
    # One row per input and class, then one per output for the demand that is already bound for it.
    amount, cost = np.zeros(choosers + outputs), np.full((choosers + outputs, outputs), np.inf)
    for r in range(choosers):
        i, c = divmod(r, classes)
        amount[r] = demand[i, c] * left[i, c]
        for j in range(outputs):
            if supply[j] > 0:
                amount[choosers + j] += demand[i, c] * splits[i, j, c]
                cost[choosers + j, j] = 0.0
            if free[i, j, c]:
                cost[r, j] = j != i

    unsolved = supply > 0
    while unsolved.any():
        group = unsolved.copy()
        while True:
            confined = amount.copy()
            for r in range(amount.size):
                for j in range(outputs):
                    if cost[r, j] < np.inf and not group[j]:
                        confined[r] = 0.0
            room = supply * group
            flow, overloaded = transport(confined, cost, room * (confined.sum() / room.sum()))
            if not overloaded.any() or overloaded.sum() == group.sum():
                break
            group = overloaded
        for r in range(choosers):
            i, c = divmod(r, classes)
            placed = flow[r].sum()
            if placed > 0:
                for j in range(outputs):
                    splits[i, j, c] += left[i, c] * (flow[r, j] / placed)
                    free[i, j, c] = False
        for r in range(amount.size):
            amount[r] -= confined[r]
        for j in range(outputs):
            if group[j]:
                unsolved[j] = False
                cost[:, j] = np.inf
    stay(supply, splits, free, left)  # Rows with no demand worth placing.
