"""The steps that all lane choice models share, before and after their own rule.

`free` [M, N, C] marks the splits that are still undecided, and `left` [M, C] is the share that is not yet assigned. A
node is "settled" once `settle` has filled in all the splits that leave no choice.
"""

import numpy as np

from sumo_bridge.common.jit import lean_kernel
from sumo_bridge.lane_choice.node import SUM_TOLERANCE, Array

TOLERANCE = 1e-10
NEGLIGIBLE = 1e-30  # Relative to the array's largest value. Smaller values count as 0, so no ratio overflows.


@lean_kernel
def rescale(values: Array, scaled: Array) -> float:
    """Write `values` divided by their maximum into `scaled`. Returns the maximum."""
    largest = 0.0
    for value in values.flat:
        largest = max(largest, value)
    for k in range(values.size):
        value = values.flat[k] / largest if largest > 0 else 0.0
        scaled.flat[k] = value if value > NEGLIGIBLE else 0.0
    return largest


@lean_kernel
def share_out(i: int, c: int, weight: Array, splits: Array, free: Array, left: Array) -> None:
    """Divide the unassigned share of input i and class c among its free outputs, in proportion to `weight`."""
    total = 0.0
    count = 0
    for j in range(weight.size):
        if free[i, j, c]:
            total += weight[j]
            count += 1
    for j in range(weight.size):
        if free[i, j, c]:
            part = weight[j] / total if total > 0 else 1.0 / count
            splits[i, j, c] = min(1.0, splits[i, j, c] + left[i, c] * part)
            free[i, j, c] = False
    left[i, c] = 0.0


@lean_kernel
def settle(supply: Array, known: Array, splits: Array, free: Array, left: Array) -> bool:
    """Copy the known splits and fill in those that leave no choice. False if the known splits are impossible.

    An output without supply gets no undecided demand, and has no ratio. If no output has supply, they get equal shares.
    """
    inputs, outputs, classes = known.shape
    is_valid = True
    for i in range(inputs):
        for c in range(classes):
            unassigned = 1.0
            is_undecided = False
            choices = 0  # The free outputs that have supply.
            for j in range(outputs):
                split = known[i, j, c]
                free[i, j, c] = np.isnan(split)
                if np.isnan(split):
                    split = 0.0
                    is_undecided = True
                    if supply[j] > 0:
                        choices += 1
                splits[i, j, c] = split
                is_valid &= split >= 0
                unassigned -= split
            is_valid &= unassigned >= -SUM_TOLERANCE and (is_undecided or unassigned <= SUM_TOLERANCE)
            left[i, c] = max(unassigned, 0.0)
            if choices < 2 or unassigned <= TOLERANCE:
                share_out(i, c, supply, splits, free, left)
            for j in range(outputs):
                free[i, j, c] &= supply[j] > 0  # Nobody chooses a blocked output.
    return is_valid


@lean_kernel
def stay(supply: Array, splits: Array, free: Array, left: Array) -> None:
    """Keep undecided demand in its lane group. If it cannot stay, divide it in proportion to supply."""
    inputs, outputs, classes = splits.shape
    for i in range(inputs):
        for c in range(classes):
            if i < outputs and free[i, i, c]:
                splits[i, i, c] += left[i, c]
                left[i, c] = 0.0
            share_out(i, c, supply, splits, free, left)
