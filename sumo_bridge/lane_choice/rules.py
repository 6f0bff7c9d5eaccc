"""The closed-form lane choice models, and the conversion of split ratios into shares that change lane group.

Each model fills the free splits of a settled node (see `settle`).
"""

from enum import IntEnum

import numpy as np

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.lane_choice.settle import share_out

CRAWL = 1.0  # m/s. The lowest speed that is used to compute a travel time.


class Term(IntEnum):
    """Logit's coefficients, in the order of its options."""

    SPEED = 0
    TIME = 1
    DENSITY = 2
    CONSTANT = 3
    CHANGE = 4


@lean_kernel
def _part_that_fills(room: float, undecided: float, default: float) -> float:
    """The share of the undecided demand that comes nearest to filling the room. Without demand, it is `default`."""
    if undecided > 0:
        return min(1.0, max(0.0, room / undecided))
    return default


@lean_kernel
def exact_two_outputs(demand: Array, supply: Array, splits: Array, free: Array, left: Array) -> None:
    """Equalise the demand/supply ratios of two outputs as far as possible, with the fewest lane changes."""
    inputs, _, classes = splits.shape
    total = 0.0
    assigned_to_second = 0.0
    from_first = from_second = from_others = 0.0  # The undecided demand, by input.
    for i in range(inputs):
        for c in range(classes):
            total += demand[i, c]
            assigned_to_second += demand[i, c] * splits[i, 1, c]
            undecided = demand[i, c] * left[i, c]
            if i == 0:
                from_first += undecided
            elif i == 1:
                from_second += undecided
            else:
                from_others += undecided
    # Fill the second output with its own traffic, then with inputs that must move anyway, then with the first input.
    wanted = total * supply[1] / (supply[0] + supply[1]) - assigned_to_second
    for i in range(inputs):
        if i == 0:
            part = _part_that_fills(wanted - from_second - from_others, from_first, default=0.0)
        elif i == 1:
            part = _part_that_fills(wanted, from_second, default=1.0)
        else:
            part = _part_that_fills(wanted - from_second, from_others, default=0.5)
        for c in range(classes):
            if free[i, 0, c]:
                splits[i, 0, c] = left[i, c] * (1 - part)
                splits[i, 1, c] = left[i, c] * part
                free[i, 0, c] = False
                free[i, 1, c] = False


@lean_kernel
def utility(coefficients: Array, speed: float, density: float, is_managed: bool, is_change: bool) -> float:
    """The logit utility of one output. The coefficients expect time in s/km and density in veh/km."""
    value = (
        coefficients[Term.SPEED] * speed
        + coefficients[Term.TIME] * 1000 / max(speed, CRAWL)
        + coefficients[Term.DENSITY] * 1000 * density
    )
    if is_managed:
        value += coefficients[Term.CONSTANT]
    if is_change:
        value -= coefficients[Term.CHANGE]
    return value


@lean_kernel
def logit(
    coefficients: Array, speed: Array, density: Array, splits: Array, free: Array, left: Array, weight: Array
) -> None:
    """Multinomial logit over the free outputs. The best utility is subtracted, so that no exponential overflows."""
    inputs, outputs, classes = splits.shape
    for i in range(inputs):
        for c in range(classes):
            best = -np.inf
            for j in range(outputs):
                is_managed = j == outputs - 1
                is_change = j != i
                weight[j] = utility(coefficients, speed[j], density[j], is_managed, is_change)
                if free[i, j, c]:
                    best = max(best, weight[j])
            for j in range(outputs):
                weight[j] = np.exp(weight[j] - best) if free[i, j, c] else 0.0
            share_out(i, c, weight, splits, free, left)


@lean_kernel
def fixed(share: float, demand: Array, eligible: Array, splits: Array, free: Array, left: Array) -> None:
    """Send `share` of the eligible demand to the last output. Choosing vehicles compensate for the known splits.

    Demand that is not sent there stays undecided.
    """
    inputs, outputs, classes = splits.shape
    managed = outputs - 1
    wanted = 0.0
    undecided = 0.0
    for i in range(inputs):
        for c in range(classes):
            if eligible[c]:
                wanted += demand[i, c] * (share - splits[i, managed, c])
            if free[i, managed, c]:
                undecided += demand[i, c] * left[i, c]
    part = _part_that_fills(wanted, undecided, default=share)
    for i in range(inputs):
        for c in range(classes):
            if free[i, managed, c]:
                splits[i, managed, c] = left[i, c] * part
                left[i, c] *= 1 - part
                free[i, managed, c] = False


@lean_kernel
def net_exchange(first: float, second: float, enter: float, leave: float) -> tuple[float, float]:
    """Cancel the opposing flows of one class between two groups, given their demands and the two crossing splits.

    Every output's demand stays as it was.
    """
    surplus = first * enter - second * leave
    if surplus > 0:
        return surplus / first, 0.0
    if surplus < 0:
        return 0.0, -surplus / second
    return 0.0, 0.0


@lean_kernel
def crossing_splits(demand: Array, splits: Array, c: int, net: bool, crossing: Array) -> None:
    """For a batch of two-group nodes, write the shares of class c that enter and leave into `crossing` [node, 2]."""
    for n in range(len(splits)):
        enter = splits[n, 0, 1, c]
        leave = splits[n, 1, 0, c]
        if net:
            enter, leave = net_exchange(demand[n, 0, c], demand[n, 1, c], enter, leave)
        crossing[n, 0] = enter
        crossing[n, 1] = leave
