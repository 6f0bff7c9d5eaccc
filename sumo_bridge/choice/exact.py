"""The exact balance for any number of outputs.

The outputs with the largest ratio form the set that is most overloaded by the demand confined to it. A maximum flow
finds that set; it is solved and removed, and the rest follows. Costs in the same flow keep lane changes fewest.

The flow runs from rows to outputs. There is a row for each input and class, then one for each output, which holds the
demand that is already bound for it. `cost` [row, output] is 1 for a lane change, 0 for none, and inf where forbidden.

The steps are paragraphs of two kernels, since a kernel for each takes longer to compile.
"""

import numpy as np

from sumo_bridge.choice.node import Array
from sumo_bridge.choice.settle import stay
from sumo_bridge.jit import kernel

RESIDUE = 1e-13  # Relative to the demand in play.
NONE = -1  # In place of an output.


@kernel
def transport(amount: Array, cost: Array, room: Array) -> tuple[Array, Array]:
    """Cheapest maximum flow from rows to outputs, by successive shortest paths.

    Also returns the outputs that unplaced demand can reach: the overloaded ones.
    """
    rows, outputs = cost.shape
    flow = np.zeros((rows, outputs))
    amount, room = amount.copy(), room.copy()
    residue = RESIDUE * amount.sum()
    cost_to_row, cost_to_output = np.empty(rows), np.empty(outputs)
    row_before, output_before = np.empty(outputs, np.int64), np.empty(rows, np.int64)  # On the path that has that cost.
    while True:
        # Find the cheapest paths from unplaced demand, by Bellman and Ford. A path may take flow back from an output.
        cost_to_output[:] = np.inf
        for r in range(rows):
            cost_to_row[r] = 0.0 if amount[r] > residue else np.inf
            output_before[r] = NONE
        changed = True
        while changed:
            changed = False
            for r in range(rows):
                for j in range(outputs):
                    if cost_to_row[r] + cost[r, j] < cost_to_output[j]:
                        cost_to_output[j], row_before[j] = cost_to_row[r] + cost[r, j], r
                        changed = True
                    if flow[r, j] > residue and cost_to_output[j] - cost[r, j] < cost_to_row[r]:
                        cost_to_row[r], output_before[r] = cost_to_output[j] - cost[r, j], j
                        changed = True

        # Take the cheapest that ends at an output with room.
        end, least = NONE, np.inf
        for j in range(outputs):
            if room[j] > residue and cost_to_output[j] < least:
                end, least = j, cost_to_output[j]
        if end == NONE:
            return flow, cost_to_output < np.inf

        # Walk it back to its first row, to see how much fits.
        fits, r = room[end], row_before[end]
        while output_before[r] != NONE:
            fits = min(fits, flow[r, output_before[r]])
            r = row_before[output_before[r]]
        fits = min(fits, amount[r])

        # Send that much.
        amount[r] -= fits
        room[end] -= fits
        while end != NONE:
            r = row_before[end]
            flow[r, end] += fits
            end = output_before[r]
            if end != NONE:
                flow[r, end] -= fits


@kernel
def exact_any_outputs(demand: Array, supply: Array, splits: Array, free: Array, left: Array) -> None:
    """Fill the free splits of a settled node."""
    inputs, outputs, classes = splits.shape
    choosers = inputs * classes
    amount, cost = np.zeros(choosers + outputs), np.full((choosers + outputs, outputs), np.inf)
    for r in range(choosers):
        i, c = divmod(r, classes)
        amount[r] = demand[i, c] * left[i, c]
        for j in range(outputs):
            if supply[j] > 0:
                amount[choosers + j] += demand[i, c] * splits[i, j, c]
                cost[choosers + j, j] = 0.0
            if free[i, j, c]:
                cost[r, j] = 0.0 if j == i else 1.0

    unsolved = supply > 0
    while unsolved.any():
        # Narrow a group of outputs until they can share, at one ratio, the demand that can go nowhere else.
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

        # Split each input and class that has a flow as that flow is split.
        for r in range(choosers):
            i, c = divmod(r, classes)
            placed = flow[r].sum()
            if placed > 0:
                for j in range(outputs):
                    splits[i, j, c] += left[i, c] * (flow[r, j] / placed)
                    free[i, j, c] = False

        # Remove the group, and the demand that it took.
        for r in range(amount.size):
            amount[r] -= confined[r]
        for j in range(outputs):
            if group[j]:
                unsolved[j] = False
                cost[:, j] = np.inf
    stay(supply, splits, free, left)  # Rows with no demand worth placing.
