"""The balancing model: Section 5.2 of Wright, Horowitz and Kurzhanskiy (2018).

Step numbers are the paper's; see docs/explanation/lane-choice.md. The option `inertia` is this project's extension:
only some drivers reconsider their lane group, and their share grows with the group's demand/supply ratio.
"""

from enum import IntEnum

import numpy as np

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.lane_choice.settle import NEGLIGIBLE, TOLERANCE, rescale, share_out

MAX_ITERATIONS = 10_000
TRACE_COLUMNS = 6  # mu+, mu-, input, output, class, split added.
SHARED_OUT = -1  # Marks input, output and class in the trace's last row, where the remainder is divided.


class Plane(IntEnum):
    """What the work array [plane, M, N] holds for each input and output."""

    ORIENTED_DEMAND = 0
    ORIENTED_PRIORITY = 1
    RATIO = 2
    IN_U = 3  # The input was undecided for that output at the start.
    IN_REMAINING_U = 4  # The input is still undecided for that output.
    MOVING = 5  # In column 0: the share of the input's undecided demand that reconsiders under inertia.


ORIENTED_DEMAND, ORIENTED_PRIORITY, RATIO, IN_U, IN_REMAINING_U, MOVING = Plane
PLANES = len(Plane)


@lean_kernel
def regularise(priority: Array, regular: Array) -> None:
    """Normalise the priorities, then raise those that are 0 (the paper's equation 2)."""
    rescale(priority, regular)
    inputs = priority.size
    total = 0.0
    zeros = 0
    for i in range(inputs):
        total += regular[i]
        zeros += priority[i] == 0
    for i in range(inputs):
        input_share = regular[i] / total if total > 0 else 0.0
        regular[i] = max(input_share * (inputs - zeros) / inputs + zeros / inputs**2, NEGLIGIBLE)


@lean_kernel
def orient(i: int, demand: Array, priority: Array, splits: Array, free: Array, left: Array, work: Array) -> None:
    """Steps 3 to 5 for one input: oriented demands, oriented priorities, and the outputs it can still feed."""
    _, outputs, classes = splits.shape
    total = 0.0
    for j in range(outputs):
        work[ORIENTED_DEMAND, i, j] = work[ORIENTED_PRIORITY, i, j] = work[IN_REMAINING_U, i, j] = 0.0
    for c in range(classes):
        total += demand[i, c]
        choices = 0
        for j in range(outputs):
            choices += free[i, j, c]
        for j in range(outputs):
            gamma = splits[i, j, c]
            if free[i, j, c] and left[i, c] > 0:
                gamma += left[i, c] / choices
                work[IN_REMAINING_U, i, j] = 1.0
            work[ORIENTED_DEMAND, i, j] += splits[i, j, c] * demand[i, c]
            work[ORIENTED_PRIORITY, i, j] += gamma * demand[i, c]
    scale = priority[i] / total if total > 0 else 0.0
    for j in range(outputs):
        work[ORIENTED_PRIORITY, i, j] *= scale


@lean_kernel
def priority_sum(j: int, work: Array) -> float:
    """The oriented priorities of output j, summed over the original U_j.

    An input without undecided demand drops out of this sum. So the result jumps where that demand reaches exactly 0.
    """
    total = 0.0
    for i in range(work.shape[1]):
        total += work[IN_U, i, j] * work[ORIENTED_PRIORITY, i, j]
    return total


@lean_kernel
def extreme_ratios(supply: Array, work: Array) -> tuple[float, float]:
    """Step 6: every oriented ratio. Returns the largest, and the smallest that can still be raised (or inf)."""
    largest = 0.0
    smallest = np.inf
    for j in range(supply.size):
        total = priority_sum(j, work)
        for i in range(work.shape[1]):
            allotted = work[ORIENTED_PRIORITY, i, j] * supply[j]
            ratio = work[ORIENTED_DEMAND, i, j] * total / allotted if allotted > 0 else 0.0
            work[RATIO, i, j] = ratio
            largest = max(largest, ratio)
            if work[IN_REMAINING_U, i, j]:
                smallest = min(smallest, ratio)
    return largest, smallest


@lean_kernel
def next_movement(
    smallest: float, demand: Array, supply: Array, free: Array, left: Array, work: Array
) -> tuple[int, int, int]:
    """Steps 7 and 8: the input, output and class to raise. Ties go to the lowest index.

    Only an input and class that has demand left, and may go to that output, can be chosen.
    """
    inputs, outputs, classes = free.shape
    tied = smallest * (1 + TOLERANCE)
    output = 0
    least = np.inf
    for j in range(outputs):
        load = 0.0
        attains = False
        for i in range(inputs):
            load += work[ORIENTED_DEMAND, i, j]
            attains |= work[IN_REMAINING_U, i, j] > 0 and work[RATIO, i, j] <= tied
        if attains and load / supply[j] < least * (1 - TOLERANCE):
            output = j
            least = load / supply[j]
    source = 0
    vehicle_class = 0
    least = np.inf
    for i in range(inputs):
        if work[RATIO, i, output] <= tied:
            for c in range(classes):
                if free[i, output, c] and left[i, c] > 0 and left[i, c] * demand[i, c] < least * (1 - TOLERANCE):
                    source = i
                    vehicle_class = c
                    least = left[i, c] * demand[i, c]
    return source, output, vehicle_class


@lean_kernel
def split_to_add(
    i: int, j: int, c: int, largest: float, demand: Array, supply: Array, left: Array, work: Array
) -> float:
    """Step 9b: the split that raises a movement to the largest ratio, at most the class's unassigned share.

    The formula printed in the paper divides by the unallocated demand, so it overshoots. This code follows it.
    """
    wanted = largest * work[ORIENTED_PRIORITY, i, j] * supply[j] / priority_sum(j, work)
    added = work[MOVING, i, 0] * (wanted - work[ORIENTED_DEMAND, i, j]) / (left[i, c] * demand[i, c])
    return added if added < left[i, c] - TOLERANCE**2 else left[i, c]


@lean_kernel
def mark_undecided(i: int, free: Array, left: Array, work: Array) -> None:
    """Step 5 alone: the outputs that input i can still feed."""
    _, outputs, classes = free.shape
    for j in range(outputs):
        work[IN_REMAINING_U, i, j] = 0.0
        for c in range(classes):
            if free[i, j, c] and left[i, c] > 0:
                work[IN_REMAINING_U, i, j] = 1.0


@lean_kernel
def is_balanced(largest: float, smallest: float) -> bool:
    return smallest >= largest * (1 - TOLERANCE)


@lean_kernel
def note(trace: Array, row: int, largest: float, smallest: float, i: int, j: int, c: int, added: float) -> None:
    """Write one row of TRACE_COLUMNS, if a trace is kept."""
    if row < trace.shape[0]:
        trace[row, 0] = largest
        trace[row, 1] = smallest
        trace[row, 2] = i
        trace[row, 3] = j
        trace[row, 4] = c
        trace[row, 5] = added


@lean_kernel
def balance(
    demand: Array,
    supply: Array,
    priority: Array,
    splits: Array,
    free: Array,
    left: Array,
    example: bool,
    work: Array,
    trace: Array,
) -> tuple[int, bool]:
    """Fill the free splits of a settled node with regularised priorities. Returns (iterations, converged).

    `left` [M, C] is the share that is not yet assigned. `example` picks the variant of the paper's worked example.
    """
    inputs, outputs, classes = splits.shape
    for i in range(inputs):  # Step 1
        for c in range(classes):
            if demand[i, c] == 0:
                share_out(i, c, supply, splits, free, left)
        orient(i, demand, priority, splits, free, left, work)
        for j in range(outputs):
            work[IN_U, i, j] = work[IN_REMAINING_U, i, j]

    iterations = 0
    balanced = False
    largest, smallest = extreme_ratios(supply, work)
    while smallest < np.inf:  # Step 2
        balanced |= is_balanced(largest, smallest)
        if balanced or iterations == MAX_ITERATIONS:
            break
        i, j, c = next_movement(smallest, demand, supply, free, left, work)
        added = split_to_add(i, j, c, largest, demand, supply, left, work)
        splits[i, j, c] = min(1.0, splits[i, j, c] + added)
        left[i, c] -= added
        note(trace, iterations, largest, smallest, i, j, c, added)
        iterations += 1
        if example:  # Test for balance before the oriented priorities move.
            work[ORIENTED_DEMAND, i, j] += added * demand[i, c]
            mark_undecided(i, free, left, work)
            largest, smallest = extreme_ratios(supply, work)
            balanced = is_balanced(largest, smallest)
        orient(i, demand, priority, splits, free, left, work)
        largest, smallest = extreme_ratios(supply, work)
    if smallest == np.inf:  # All demand is assigned.
        return iterations, True

    for i in range(inputs):  # Step 9a
        weight = work[RATIO, i]  # Reuse the ratios' memory, because this kernel must not allocate.
        for j in range(outputs):
            weight[j] = supply[j] * (work[ORIENTED_PRIORITY, i, j] if example and balanced else 1.0)
        for c in range(classes):
            share_out(i, c, weight, splits, free, left)
    note(trace, iterations, largest, smallest, SHARED_OUT, SHARED_OUT, SHARED_OUT, np.nan)
    return min(iterations + 1, MAX_ITERATIONS), balanced


@lean_kernel
def reconsidering(inertia: float, demand: float, supply: float) -> float:
    """The share of drivers who consider a lane change, given their group's demand and downstream supply.

    It is 1 - inertia where demand equals supply. Its odds are proportional to (demand / supply) squared.
    """
    if inertia == 1 or demand == 0:
        return 0.0
    return (1 - inertia) / (1 - inertia + inertia * (supply / demand) ** 2)


@lean_kernel
def hold_back(
    inertia: float, demand: Array, supply: Array, splits: Array, free: Array, left: Array, moving: Array
) -> None:
    """Apply inertia: drivers who do not reconsider stay in their group, as a known split.

    The share that does reconsider is written into `moving`. Input k continues as output k.
    At an inertia of 1 nobody changes by choice, unless their own output has no supply. Then all reconsider.
    """
    inputs, outputs, classes = splits.shape
    for i in range(min(inputs, outputs)):
        total = 0.0
        for c in range(classes):
            total += demand[i, c]
        moving[i] = reconsidering(inertia, total, supply[i]) if supply[i] > 0 else 1.0
        for c in range(classes):
            if free[i, i, c]:
                undecided = left[i, c] * moving[i]
                splits[i, i, c] += left[i, c] - undecided
                left[i, c] = undecided
