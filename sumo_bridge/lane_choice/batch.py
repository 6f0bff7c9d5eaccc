"""The compiled entry point of the lane choice models, used by single calls, batches and the CTM."""

from typing import NamedTuple

import numpy as np

from sumo_bridge.common.jit import kernel, lean_kernel
from sumo_bridge.lane_choice.balancing import MOVING, PLANES, RATIO, balance, hold_back, regularise
from sumo_bridge.lane_choice.models import ModelKind
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.lane_choice.rules import exact_two_outputs, fixed, logit
from sumo_bridge.lane_choice.settle import rescale, settle, stay

VARIANT, INERTIA = range(2)  # Indices into the options of the balancing model.
IMPOSSIBLE = -1  # In place of the iterations, if a node's known splits are negative or cannot sum to 1.


class Scratch(NamedTuple):
    """Work space for one node, since `solve_node` must not allocate."""

    demand: Array  # Divided by its largest value.
    supply: Array  # Likewise.
    priority: Array  # Regularised.
    free: Array  # See the module `settle`.
    left: Array
    work: Array  # The planes of the balancing model.


@kernel
def make_scratch(inputs: int, outputs: int, classes: int) -> Scratch:
    return Scratch(
        np.empty((inputs, classes)),
        np.empty(outputs),
        np.empty(inputs),
        np.empty((inputs, outputs, classes), np.bool_),
        np.empty((inputs, classes)),
        np.empty((PLANES, inputs, outputs)),
    )


@lean_kernel
def prepare(demand: Array, supply: Array, known: Array, splits: Array, scratch: Scratch) -> bool:
    """Scale and settle a node into `scratch`. False if its known splits are impossible."""
    scaled_demand, scaled_supply, _, free, left, _ = scratch
    rescale(demand, scaled_demand)
    largest_supply = rescale(supply, scaled_supply)
    if largest_supply == 0:  # Outputs that are all blocked count as equal.
        scaled_supply[:] = 1.0
    return settle(scaled_supply, known, splits, free, left)


@lean_kernel
def solve_node(
    kind: int,
    options: Array,
    demand: Array,
    supply: Array,
    priority: Array,
    known: Array,
    speed: Array,
    density: Array,
    eligible: Array,
    splits: Array,
    scratch: Scratch,
    trace: Array,
) -> tuple[int, bool]:
    """Solve one node into `splits`. Returns (iterations, converged).

    A user's model, and the exact model with other than two outputs, are left to `solve_nodes`. Here they act as the
    native model does: everyone stays. So `exact_any_outputs` is compiled only when it is needed.
    """
    if not prepare(demand, supply, known, splits, scratch):
        return IMPOSSIBLE, False
    scaled_demand, scaled_supply, regular, free, left, work = scratch
    if kind == ModelKind.BALANCING:
        moving = work[MOVING, :, 0]
        moving[:] = 1.0
        if options[INERTIA] > 0:
            hold_back(options[INERTIA], demand, supply, splits, free, left, moving)
        regularise(priority, regular)
        is_example = options[VARIANT] > 0
        return balance(scaled_demand, scaled_supply, regular, splits, free, left, is_example, work, trace)
    if kind == ModelKind.EXACT and len(supply) == 2:
        exact_two_outputs(scaled_demand, scaled_supply, splits, free, left)
    elif kind == ModelKind.LOGIT:
        weight = work[RATIO, 0]  # Any spare array [N] will do.
        logit(options, speed, density, splits, free, left, weight)
    elif kind == ModelKind.FIXED:
        share = options[0]
        fixed(share, scaled_demand, eligible, splits, free, left)
    stay(scaled_supply, splits, free, left)
    return 0, True


@kernel
def solve_batch(
    kind: int,
    options: Array,
    demand: Array,
    supply: Array,
    priority: Array,
    known: Array,
    speed: Array,
    density: Array,
    eligible: Array,
    trace: Array,
) -> tuple[Array, Array, Array]:
    """Solve nodes along the first axis. Returns splits, iterations and converged."""
    count, inputs, outputs, classes = known.shape
    splits = np.empty(known.shape)
    iterations = np.empty(count, np.int64)
    converged = np.empty(count, np.bool_)
    scratch = make_scratch(inputs, outputs, classes)
    for n in range(count):
        iterations[n], converged[n] = solve_node(
            kind, options, demand[n], supply[n], priority[n], known[n], speed[n], density[n], eligible[n],
            splits[n], scratch, trace,
        )  # fmt: skip
    return splits, iterations, converged
