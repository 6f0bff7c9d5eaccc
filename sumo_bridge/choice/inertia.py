"""Inertia, our extension of balancing: only some drivers reconsider their lane group, and more of them under load."""

from sumo_bridge.choice.node import Array
from sumo_bridge.jit import lean_kernel


@lean_kernel
def reconsidering(inertia: float, demand: float, supply: float) -> float:
    """The share of drivers who weigh a change, in a group with this demand and this supply ahead.

    It is 1 - inertia where the two are equal. Its odds go with the square of demand over supply.
    """
    if inertia == 1 or demand == 0:
        return 0.0
    return (1 - inertia) / (1 - inertia + inertia * (supply / demand) ** 2)


@lean_kernel
def hold_back(
    inertia: float, demand: Array, supply: Array, splits: Array, free: Array, left: Array, moving: Array
) -> None:
    """Those who do not reconsider keep their group, as a known split. The share of the others goes into `moving`.

    Input k continues as output k.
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
