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
def exact_two_outputs(demand: Array, supply: Array, splits: Array, free: Array, left: Array) -> None:
    """Equalise the demand/supply ratios of two outputs as far as possible, with the fewest lane changes."""
    inputs, _, classes = splits.shape
    total = second = first_own = second_own = must_move = 0.0
    for i in range(inputs):
        for c in range(classes):
            total += demand[i, c]
            second += demand[i, c] * splits[i, 1, c]
            undecided = demand[i, c] * left[i, c]
            if i == 0:
                first_own += undecided
            elif i == 1:
                second_own += undecided
            else:
                must_move += undecided
    # Fill the second output with its own traffic, then with inputs that must move anyway, then with the first input.
    wanted = total * supply[1] / (supply[0] + supply[1]) - second
    for i in range(inputs):
        if i == 0:
            room = wanted - second_own - must_move
            pool = first_own
            default_part = 0.0
        elif i == 1:
            room = wanted
            pool = second_own
            default_part = 1.0
        else:
            room = wanted - second_own
            pool = must_move
            default_part = 0.5
        part = min(1.0, max(0.0, room / pool)) if pool > 0 else default_part
        for c in range(classes):
            if free[i, 0, c]:
                splits[i, 0, c] = left[i, c] * (1 - part)
                splits[i, 1, c] = left[i, c] * part
                free[i, 0, c] = free[i, 1, c] = False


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
    """Multinomial logit over the free outputs."""
    inputs, outputs, classes = splits.shape
    for i in range(inputs):
        for c in range(classes):
            best = -np.inf
            for j in range(outputs):
                weight[j] = utility(coefficients, speed[j], density[j], j == outputs - 1, j != i)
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
    wanted = undecided = 0.0
    for i in range(inputs):
        for c in range(classes):
            if eligible[c]:
                wanted += demand[i, c] * (share - splits[i, managed, c])
            if free[i, managed, c]:
                undecided += demand[i, c] * left[i, c]
    part = min(1.0, max(0.0, wanted / undecided)) if undecided > 0 else share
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
    return 0.0, (-surplus / second if surplus < 0 else 0.0)


@lean_kernel
def crossing_splits(demand: Array, splits: Array, kind: int, net: bool, crossing: Array) -> None:
    """For a batch of two-group nodes, write the shares of class `kind` that enter and leave into `crossing` [B, 2]."""
    for n in range(len(splits)):
        enter = splits[n, 0, 1, kind]
        leave = splits[n, 1, 0, kind]
        if net:
            enter, leave = net_exchange(demand[n, 0, kind], demand[n, 1, kind], enter, leave)
        crossing[n, 0] = enter
        crossing[n, 1] = leave
