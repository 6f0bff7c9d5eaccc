"""The general first-order node model of Tampere et al. (2011): first in, first out, with priorities."""

import numpy as np
from numpy.typing import ArrayLike

from sumo_bridge.common.jit import kernel, lean_kernel
from sumo_bridge.lane_choice.node import Array, amounts, check_splits, flatten

# A smaller demand counts as none. An emptying cell loses a share of its vehicles in each step, so its content never
# reaches 0. Near 1e-308, its reciprocal would be infinite.
NEGLIGIBLE = 1e-100


def node_flows(demand: ArrayLike, supply: ArrayLike, priority: ArrayLike, splits: ArrayLike) -> Array:
    """The flows [..., M, N, C] through a node. Leading batch axes broadcast.

    Inputs share a scarce supply in proportion to priority. An input with priority 0 gets only what the others leave.
    If an input is restricted, its flows to all outputs are reduced by the same factor (first in, first out).

    Args:
        demand: [M, C].
        supply: [N], in the unit of demand.
        priority: [M], in any scale.
        splits: [M, N, C], summing to 1 over the outputs.

    Raises:
        ValueError: naming the entry that cannot be used.
    """
    given = {
        "demand": (amounts("demand", demand, "MC"), "MC"),
        "supply": (amounts("supply", supply, "N"), "N"),
        "priority": (amounts("priority", priority, "M"), "M"),
        "splits": (amounts("splits", splits, "MNC"), "MNC"),
    }
    batch, (demands, supplies, priorities, shares) = flatten(given)
    check_splits("splits", given["splits"][0])
    wanted = demands[:, :, None, :] * shares
    served = _serve_batch(wanted.sum(axis=3), supplies.copy(), priorities)
    return (wanted * served[:, :, None, None]).reshape(batch + wanted.shape[1:])


@kernel
def _serve_batch(wanted: Array, supply: Array, priority: Array) -> Array:
    served = np.empty(priority.shape)
    weight = np.empty(priority.shape[1])
    for n in range(len(wanted)):
        serve(wanted[n], supply[n], priority[n], served[n], weight)
    return served


@lean_kernel
def serve(wanted: Array, supply: Array, priority: Array, served: Array, weight: Array) -> None:
    """Write the share of each input's demand that passes into `served`. `wanted` is [M, N]; `supply` is used up."""
    inputs, outputs = wanted.shape
    served[:] = -1.0  # Marks the inputs that are not solved yet.
    while True:
        # An input's claim on an output is its weight times its demand for it.
        ranked = False
        for i in range(inputs):
            total = 0.0
            for j in range(outputs):
                total += wanted[i, j]
            if total < NEGLIGIBLE:
                served[i] = 1.0
            weight[i] = 1 / total if served[i] < 0 else 0.0
            ranked |= served[i] < 0 and priority[i] > 0
        for i in range(inputs):
            weight[i] *= priority[i] if ranked else 1.0

        tightest = -1
        level = np.inf
        for j in range(outputs):
            claims = 0.0
            for i in range(inputs):
                claims += weight[i] * wanted[i, j]
            if claims > 0 and (tightest < 0 or supply[j] / claims < level):
                tightest = j
                level = supply[j] / claims
        if tightest < 0:
            return
        # Each input's fair share of the tightest output, as a multiple of its demand, is `level` times its weight.
        # Inputs that need less than their share are served first, which leaves more supply for the others.
        satisfied = False
        for i in range(inputs):
            satisfied |= weight[i] * wanted[i, tightest] > 0 and level * weight[i] >= 1
        for i in range(inputs):
            if weight[i] * wanted[i, tightest] > 0 and (level * weight[i] >= 1 or not satisfied):
                served[i] = min(1.0, level * weight[i])
                for j in range(outputs):
                    supply[j] = max(0.0, supply[j] - served[i] * wanted[i, j])
