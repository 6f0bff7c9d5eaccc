"""The exact model for any number of outputs: it equalises their demand/supply ratios as far as possible.

A maximum flow finds the set of outputs that is most overloaded by demand that can go nowhere else. These outputs have
the largest ratio. The set is solved and removed, and the search repeats on the rest. Costs in the same flow problem
minimise the number of lane changes.

The flow runs from rows to outputs. There is a row for each input and class, then one for each output, which holds the
demand already assigned to it. `cost` [row, output] is 1 for a lane change, 0 for none, and inf where forbidden.

The steps are blocks inside two kernels, because a kernel for each step takes longer to compile.
"""

import numpy as np

from sumo_bridge.common.jit import kernel
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.lane_choice.settle import stay

RESIDUE = 1e-13  # Amounts below this share of the total demand count as 0.
NONE = -1  # In place of an output.


@kernel
def transport(amount: Array, cost: Array, room: Array) -> tuple[Array, Array]:
    """Cheapest maximum flow from rows to outputs, by successive shortest paths.

    Also returns the outputs that unplaced demand can reach: the overloaded ones.
    """
    rows, outputs = cost.shape
    flow = np.zeros((rows, outputs))
    amount = amount.copy()
    room = room.copy()
    residue = RESIDUE * amount.sum()
    cost_to_row = np.empty(rows)
    cost_to_output = np.empty(outputs)
    # Predecessors on each cheapest path.
    row_before = np.empty(outputs, np.int64)
    output_before = np.empty(rows, np.int64)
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
                        cost_to_output[j] = cost_to_row[r] + cost[r, j]
                        row_before[j] = r
                        changed = True
                    if flow[r, j] > residue and cost_to_output[j] - cost[r, j] < cost_to_row[r]:
                        cost_to_row[r] = cost_to_output[j] - cost[r, j]
                        output_before[r] = j
                        changed = True

        # Take the cheapest path that ends at an output with spare supply.
        end = NONE
        least = np.inf
        for j in range(outputs):
            if room[j] > residue and cost_to_output[j] < least:
                end = j
                least = cost_to_output[j]
        if end == NONE:
            return flow, cost_to_output < np.inf

        # Follow the path back to its first row, to find how much flow it can carry.
        fits = room[end]
        r = row_before[end]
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
    choosers = inputs * classes  # The rows that have a choice. They come first.
    amount = np.zeros(choosers + outputs)
    cost = np.full((choosers + outputs, outputs), np.inf)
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
            common_ratio = confined.sum() / room.sum()
            flow, overloaded = transport(confined, cost, room * common_ratio)
            if not overloaded.any() or overloaded.sum() == group.sum():
                break
            group = overloaded

        # Set the splits of each input and class in proportion to its flows.
        for r in range(choosers):
            i, c = divmod(r, classes)
            placed = flow[r].sum()
            if placed > 0:
                for j in range(outputs):
                    splits[i, j, c] += left[i, c] * (flow[r, j] / placed)
                    free[i, j, c] = False

        # Remove the group, and the demand that it took.
        amount -= confined
        for j in range(outputs):
            if group[j]:
                unsolved[j] = False
                cost[:, j] = np.inf
    stay(supply, splits, free, left)  # For rows with zero or negligible demand.
