"""Inertia, our extension of balancing: only some drivers reconsider their lane group, and more of them under load."""

from sumo_bridge.choice.node import Array
from sumo_bridge.jit import lean_kernel

POWER = 2


@lean_kernel
def reconsidering(inertia: float, demand: float, supply: float) -> float:
    """The share of drivers who weigh a change, in a group with this demand and this supply ahead.

    It is 1 - inertia where the two are equal. Its odds go with the square of demand over supply.
    """
    if inertia == 1 or demand == 0:
        return 0.0
    return (1 - inertia) / (1 - inertia + inertia * (supply / demand) ** POWER)


@lean_kernel
def hold_back(inertia: float, demand: Array, supply: Array, splits: Array, free: Array, left: Array) -> None:
    """Those who do not reconsider keep their group, as a known split. Input k continues as output k."""
    inputs, outputs, classes = splits.shape
    for i in range(min(inputs, outputs)):
        total = 0.0
        for c in range(classes):
            total += demand[i, c]
        for c in range(classes):
            if free[i, i, c]:
                undecided = left[i, c] * reconsidering(inertia, total, supply[i])
                splits[i, i, c] += left[i, c] - undecided
                left[i, c] = undecided
