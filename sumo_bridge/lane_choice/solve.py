"""`solve_splits`, which checks a node's arrays and passes them to a lane choice model."""

import traceback
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sumo_bridge.common.errors import InputError
from sumo_bridge.lane_choice.balancing import MAX_ITERATIONS, TRACE_COLUMNS
from sumo_bridge.lane_choice.batch import IMPOSSIBLE, make_scratch, prepare, solve_batch
from sumo_bridge.lane_choice.exact import exact_any_outputs
from sumo_bridge.lane_choice.models import Model, ModelKind, parse_model
from sumo_bridge.lane_choice.node import Array, Node, Solution, amounts, check_splits, flatten, is_amount, numbers, pick

NO_TRACE = np.empty((0, TRACE_COLUMNS))


def solve_splits(
    demand: ArrayLike,
    supply: ArrayLike,
    priority: ArrayLike,
    known: ArrayLike,
    model: Any = "balancing",
    *,
    speed: ArrayLike | None = None,
    density: ArrayLike | None = None,
) -> Solution:
    """Solve the split ratios of a node with M inputs, N outputs and C classes. Leading batch axes broadcast.

    Args:
        demand: [M, C], what each input wants to send.
        supply: [N], what each output can take, in the same unit.
        priority: [M], in any scale.
        known: [M, N, C], NaN where the split is to be solved.
        model: a name with options, such as "balancing" or "fixed:share=0.3", or an object with `splits(node)`.
        speed: [N], m/s on each output, for logit. Without it the outputs count as equally fast.
        density: [N], vehicles per metre and lane on each output, for logit. Without it they count as equally dense.

    Raises:
        ValueError: naming the entry that cannot be used.
    """
    chosen = parse_model(model)
    reads_eligible = chosen.kind in (ModelKind.FIXED, ModelKind.OWN)
    batch, nodes = checked_nodes(demand, supply, priority, known, speed, density, with_eligible=reads_eligible)
    solution = solve_nodes(chosen, nodes)
    if _has_impossible_splits(solution):
        check_splits("known", np.asarray(known, dtype=np.float64))  # It names the entry.
    if not batch:
        return Solution(solution.splits[0], int(solution.iterations[0]), bool(solution.converged[0]))
    splits = solution.splits.reshape(batch + nodes.known.shape[1:])
    return Solution(splits, solution.iterations.reshape(batch), solution.converged.reshape(batch))


def checked_nodes(
    demand: ArrayLike,
    supply: ArrayLike,
    priority: ArrayLike,
    known: ArrayLike,
    speed: ArrayLike | None,
    density: ArrayLike | None,
    with_eligible: bool = True,
) -> tuple[tuple[int, ...], Node]:
    """The batch shape and the flat batch. The kernel checks the sums of the known splits."""
    supply = amounts("supply", supply, "N")
    all_alike = np.zeros(supply.shape)
    densities = all_alike if density is None else amounts("density", density, "N")
    speeds = all_alike if speed is None else amounts("speed", speed, "N")
    given = {
        "demand": (amounts("demand", demand, "MC"), "MC"),
        "supply": (supply, "N"),
        "priority": (amounts("priority", priority, "M"), "M"),
        "known": (numbers("known", known, "MNC"), "MNC"),
        "speed": (speeds, "N"),
        "density": (densities, "N"),
    }
    batch, (demand, supply, priority, known, speed, density) = flatten(given)
    count, _, _, classes = known.shape
    eligible: Any = np.zeros((count, classes), bool)
    if with_eligible:  # This takes time, and few models read it.
        eligible = np.isnan(known).any(axis=(1, 2))  # A class is eligible if it has a choice.
    return batch, Node(demand, supply, priority, known, speed, density, eligible)


def solve_nodes(model: Model, nodes: Node, trace: Array = NO_TRACE) -> Solution:
    """Solve a flat batch of nodes that are already checked."""
    options = np.array(model.numbers, dtype=np.float64)
    splits, iterations, converged = solve_batch(
        int(model.kind),
        options,
        nodes.demand,
        nodes.supply,
        nodes.priority,
        nodes.known,
        nodes.speed,
        nodes.density,
        nodes.eligible,
        trace,
    )
    solution = Solution(splits, iterations, converged)
    # The kernel leaves these two cases open.
    if model.kind is ModelKind.EXACT and nodes.supply.shape[1] != 2:
        _solve_exact(nodes, splits)
    elif model.kind is ModelKind.OWN and not _has_impossible_splits(solution):
        _solve_by_users_model(model, nodes, splits)
    return solution


def _has_impossible_splits(solution: Solution) -> bool:
    return IMPOSSIBLE in solution.iterations


def trace_balancing(model: Model, node: Node) -> Array:
    """One row per iteration of a batch of one node, in TRACE_COLUMNS, with the ratios in the node's own scale."""
    trace = np.empty((MAX_ITERATIONS + 1, TRACE_COLUMNS))
    (iterations,) = solve_nodes(model, node, trace).iterations
    trace = trace[:iterations]
    ratios = trace[:, :2]
    ratios *= node.demand.max() / (node.supply.max() or 1.0)  # The kernel has divided each by its largest value.
    return trace


def _solve_exact(nodes: Node, splits: Array) -> None:
    scratch = make_scratch(*splits.shape[1:])
    demand, supply, _, free, left, _ = scratch
    for n, node_splits in enumerate(splits):
        if prepare(nodes.demand[n], nodes.supply[n], nodes.known[n], node_splits, scratch):
            exact_any_outputs(demand, supply, node_splits, free, left)


def _solve_by_users_model(model: Model, nodes: Node, splits: Array) -> None:
    """Ask the model about each node that has a choice. Only its answers for the free splits count."""
    is_free = np.isnan(nodes.known)
    with_choice = np.flatnonzero(is_free.any(axis=(1, 2, 3)))
    weights = np.zeros(splits.shape)
    for n in with_choice.tolist():
        _ask_users_model(model, pick(nodes, n), weights[n])
    weights[~is_free] = 0.0
    if not is_amount(weights).all():
        for node_weights in weights:
            amounts(f"Model '{model.name}': splits", node_weights, "MNC")  # It names the entry.
    splits[with_choice] = _divided_by(weights, nodes.known)[with_choice]


def _ask_users_model(model: Model, node: Node, weights: Array) -> None:
    """Write the model's answer into `weights`."""
    assert model.function is not None
    try:
        answer = model.function(node)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        file = "its source" if place.filename.startswith("<") else place.filename  # Pickled code has no file name.
        raise InputError(
            f"Model '{model.name}' failed in {file}, line {place.lineno}: {type(error).__name__}: {error}"
        ) from error
    try:
        weights[:] = answer
    except (TypeError, ValueError):
        raise InputError(
            f"Model '{model.name}': splits must return numbers of shape {weights.shape}, or that broadcast to it."
        ) from None


def _divided_by(weights: Array, known: Array) -> Array:
    """The splits of a batch. The weights divide what the known splits leave unassigned: evenly, if they are all 0."""
    is_free = np.isnan(known)
    has_weights = weights.any(axis=2, keepdims=True)
    weights = np.where(has_weights, weights, is_free)
    unassigned = np.maximum(0.0, 1 - np.nansum(known, axis=2, keepdims=True))
    total = weights.sum(axis=2, keepdims=True)
    return np.where(is_free, unassigned * weights / np.where(total > 0, total, 1.0), known)
