"""`solve_splits`, which checks a node's arrays and passes them to a lane choice model."""

import traceback
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sumo_bridge.common.errors import InputError
from sumo_bridge.lane_choice.balancing import MAX_ITERATIONS, TRACE_COLUMNS
from sumo_bridge.lane_choice.batch import make_scratch, prepare, solve_batch
from sumo_bridge.lane_choice.models import Model, ModelKind, parse_model
from sumo_bridge.lane_choice.node import Array, Node, Solution, amounts, check_splits, flatten, numbers, pick, refuse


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
    batch, nodes = checked_nodes(
        demand, supply, priority, known, speed, density, chosen.kind in (ModelKind.FIXED, ModelKind.OWN)
    )
    solution = solve_nodes(chosen, nodes)
    if solution.iterations.size and solution.iterations.min() < 0:
        check_splits("known", np.asarray(known, dtype=np.float64))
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
    with_eligible: bool,
) -> tuple[tuple[int, ...], Node]:
    """The batch shape and the flat batch. The kernel checks the sums of the known splits."""
    supplies = amounts("supply", supply, "N")
    alike = np.zeros(supplies.shape)
    batch, flat = flatten(
        {
            "demand": (amounts("demand", demand, "MC"), "MC"),
            "supply": (supplies, "N"),
            "priority": (amounts("priority", priority, "M"), "M"),
            "known": (numbers("known", known, "MNC"), "MNC"),
            "speed": (alike if speed is None else amounts("speed", speed, "N"), "N"),
            "density": (alike if density is None else amounts("density", density, "N"), "N"),
        }
    )
    if with_eligible:
        eligible = np.asarray(np.isnan(flat[3]).any(axis=(1, 2)))
    else:  # Computing `eligible` takes time, and few models read it.
        eligible = np.zeros((len(flat[3]), flat[3].shape[3]), dtype=bool)
    return batch, Node(flat[0], flat[1], flat[2], flat[3], flat[4], flat[5], eligible)


def solve_nodes(model: Model, nodes: Node, trace: Array | None = None) -> Solution:
    """Solve a flat batch of nodes that are already checked."""
    general = model.kind is ModelKind.EXACT and nodes.supply.shape[1] != 2
    solution = Solution(
        *solve_batch(
            int(ModelKind.NATIVE if general or model.kind is ModelKind.OWN else model.kind),
            np.array(model.numbers, dtype=np.float64),
            nodes.demand,
            nodes.supply,
            nodes.priority,
            nodes.known,
            nodes.speed,
            nodes.density,
            nodes.eligible,
            np.empty((0, TRACE_COLUMNS)) if trace is None else trace,
        )
    )
    if general:
        _solve_exact(nodes, solution.splits)
    elif model.kind is ModelKind.OWN and (solution.iterations >= 0).all():
        with_choice = np.flatnonzero(np.isnan(nodes.known).any(axis=(1, 2, 3)))
        weights = np.zeros(nodes.known.shape)
        for n in with_choice.tolist():
            weights[n] = _call_own_model(model, pick(nodes, n))
        solution.splits[with_choice] = _divided_by(model, weights[with_choice], nodes.known[with_choice])
    return solution


def trace_balancing(model: Model, node: Node) -> Array:
    """One row per iteration of a batch of one node, in TRACE_COLUMNS, with the ratios in the node's own scale."""
    trace = np.empty((MAX_ITERATIONS + 1, TRACE_COLUMNS))
    trace = trace[: solve_nodes(model, node, trace).iterations[0]]
    trace[:, :2] *= node.demand.max() / (node.supply.max() or 1.0)
    return trace


def _solve_exact(nodes: Node, splits: Array) -> None:
    from sumo_bridge.lane_choice.exact import exact_any_outputs

    scratch = make_scratch(*splits.shape[1:])
    demand, supply, _, free, left, _ = scratch
    for n in range(len(splits)):
        if prepare(nodes.demand[n], nodes.supply[n], nodes.known[n], splits[n], scratch):
            exact_any_outputs(demand, supply, splits[n], free, left)


def _call_own_model(model: Model, node: Node) -> Array:
    assert model.own is not None
    shape = node.known.shape
    try:
        answer = model.own(node)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        file = "its source" if place.filename.startswith("<") else place.filename  # Pickled code has no file name.
        raise InputError(
            f"Model '{model.name}' failed in {file}, line {place.lineno}: {type(error).__name__}: {error}"
        ) from error
    weights = np.empty(shape)
    try:
        weights[:] = answer
    except (TypeError, ValueError):
        raise InputError(
            f"Model '{model.name}': splits must return numbers of shape {shape}, or that broadcast to it."
        ) from None
    return weights


def _divided_by(model: Model, weights: Array, known: Array) -> Array:
    """The splits of a batch. A user's weights divide the share that the known splits leave unassigned."""
    free = np.isnan(known)
    weights = np.where(free, weights, 0.0)
    is_bad = ~(np.isfinite(weights) & (weights >= 0))
    for n in np.flatnonzero(is_bad.any(axis=(1, 2, 3))):
        refuse(f"Model '{model.name}': splits", weights[n], is_bad[n], "it must be finite and not negative")
    weights = np.where(weights.sum(axis=2, keepdims=True) > 0, weights, free)
    left = np.maximum(0.0, 1 - np.nansum(known, axis=2, keepdims=True))
    total = weights.sum(axis=2, keepdims=True)
    return np.where(free, left * weights / np.where(total > 0, total, 1.0), known)
