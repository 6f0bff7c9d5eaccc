"""The tables that `solve` prints."""

import numpy as np

from sumo_bridge.choice.models import Model
from sumo_bridge.choice.node import Solution
from sumo_bridge.choice.problem import Names, SolvedNode
from sumo_bridge.choice.solve import trace_balancing

Table = list[list[str]]


def solution_table(solved: SolvedNode) -> Table:
    """A column for each model: the splits that were open, each output's load, and the iterations."""
    node, names, models, solutions = solved
    rows = [["", *(model.name for model in models)]]
    for i, c, j in np.argwhere(np.isnan(node.known[0].transpose(0, 2, 1))):
        rows.append([_movement(names, i, j, c), *(f"{solution.splits[0, i, j, c]:.6f}" for solution in solutions)])
    for j, (name, supply) in enumerate(zip(names.outputs, node.supply[0], strict=True)):
        loads = ((solution.splits[0, :, j] * node.demand[0]).sum() for solution in solutions)
        rows.append([f"demand/supply: {name}", *(f"{load / supply:.3f}" if supply else "no supply" for load in loads)])
    return [*rows, ["iterations", *map(_iterations, solutions)]]


def trace_table(solved: SolvedNode, model: Model) -> Table:
    """A row for each iteration of balancing."""
    rows = [["k", "Assigned", "mu+", "mu-", "Split added"]]
    for k, (largest, smallest, i, j, c, added) in enumerate(trace_balancing(model, solved.node)):
        ratios = f"{largest:.6f}", f"{smallest:.6f}"
        if i < 0:
            rows.append([str(k), "the rest is shared out", *ratios, ""])
        else:
            rows.append([str(k), _movement(solved.names, int(i), int(j), int(c)), *ratios, f"{added:.6f}"])
    return rows


def _movement(names: Names, i: int, j: int, c: int) -> str:
    return f"{names.classes[c]}: {names.inputs[i]} -> {names.outputs[j]}"


def _iterations(solution: Solution) -> str:
    return f"{solution.iterations[0]}{'' if solution.converged[0] else ' (not converged)'}"
