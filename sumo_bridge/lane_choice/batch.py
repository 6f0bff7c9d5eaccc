"""The compiled entry point of the lane choice models, used by single calls, batches and the CTM."""

import numpy as np

from sumo_bridge.common.jit import kernel, lean_kernel
from sumo_bridge.lane_choice.balancing import MOVING, PLANES, RATIO, balance, hold_back, regularise
from sumo_bridge.lane_choice.models import ModelKind
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.lane_choice.rules import exact_two_outputs, fixed, logit
from sumo_bridge.lane_choice.settle import rescale, settle, stay

Scratch = tuple[Array, Array, Array, Array, Array, Array]
VARIANT, INERTIA = range(2)  # Indices into the options of the balancing model.


@kernel
def make_scratch(inputs: int, outputs: int, classes: int) -> Scratch:
    """Work space for `solve_node`: scaled demand, supply and priority, then `free`, `left` and the solver's planes."""
    return (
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
    if rescale(supply, scaled_supply) == 0:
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
    """Solve one node into `splits`. Returns (iterations, converged); iterations is -1 for impossible known splits.

    Here EXACT handles two outputs only. `exact_any_outputs` is separate, so that it is compiled only when needed.
    """
    if not prepare(demand, supply, known, splits, scratch):
        return -1, False
    scaled_demand, scaled_supply, regular, free, left, work = scratch
    work[MOVING, :, 0] = 1.0
    if kind == ModelKind.BALANCING and options[INERTIA] > 0:
        hold_back(options[INERTIA], demand, supply, splits, free, left, work[MOVING, :, 0])
    demand = scaled_demand
    supply = scaled_supply
    if kind == ModelKind.BALANCING:
        regularise(priority, regular)
        return balance(demand, supply, regular, splits, free, left, options[VARIANT] > 0, work, trace)
    if kind == ModelKind.EXACT:
        exact_two_outputs(demand, supply, splits, free, left)
    elif kind == ModelKind.LOGIT:
        logit(options, speed, density, splits, free, left, work[RATIO, 0])
    elif kind == ModelKind.FIXED:
        fixed(options[0], demand, eligible, splits, free, left)
    stay(supply, splits, free, left)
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
