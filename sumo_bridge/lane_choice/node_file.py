"""Reads and solves the node file of the `solve` command, and builds the tables that the command prints."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

import sumo_configs
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import read_toml
from sumo_bridge.common.schema import Document, validated
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.balancing import SHARED_OUT
from sumo_bridge.lane_choice.models import Model, parse_model
from sumo_bridge.lane_choice.node import Node, Solution, check_splits
from sumo_bridge.lane_choice.solve import checked_nodes, solve_nodes, trace_balancing

EXAMPLE = Path(sumo_configs.__file__).with_name("nodes") / "table1.toml"
AXES = {"inputs": "input", "outputs": "output", "classes": "class"}
MAX_SIZE = 50  # Inputs, outputs or classes.
Table = list[list[str]]


class NodeFile(Document):
    inputs: list[str] = []
    outputs: list[str] = []
    classes: list[str] = []
    demand: list[list[float]] = Field(max_length=MAX_SIZE)
    supply: list[float] = Field(max_length=MAX_SIZE)
    priority: list[float]
    known: list[list[list[Any]]] | None = None
    speed_m_s: list[float] | None = None
    density_veh_km_lane: list[float] | None = None


class Names(NamedTuple):
    inputs: list[str]
    outputs: list[str]
    classes: list[str]


class SolvedNode(NamedTuple):
    node: Node  # A batch of one.
    names: Names
    models: list[Model]
    solutions: list[Solution]


def solve_file(file: str, models: Sequence[str], settings: Settings) -> SolvedNode:
    """Solve a node file with each model. `file` may also be "table1", the example from the paper."""
    chosen = [parse_model(name, settings.logit_coefficients) for name in models]
    is_example = file in (EXAMPLE.stem, EXAMPLE.name) and not Path(file).exists()
    path = EXAMPLE if is_example else Path(file)
    node, names = _read_node(path)
    return SolvedNode(node, names, chosen, [solve_nodes(model, node) for model in chosen])


def _read_node(path: Path) -> tuple[Node, Names]:
    file = validated(NodeFile, read_toml(path), path, from_file=True)
    density = None
    if file.density_veh_km_lane is not None:
        density = np.array(file.density_veh_km_lane) / 1000
    try:
        _, node = checked_nodes(file.demand, file.supply, file.priority, _known_splits(file), file.speed_m_s, density)
        (known,) = node.known
        check_splits("known", known)
        return node, _names(file, known.shape)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _known_splits(file: NodeFile) -> ArrayLike:
    """A "?" marks a split to be solved. Without the key `known`, all are solved."""
    if file.known is None:
        classes = max(map(len, file.demand), default=0)
        return np.full((len(file.demand), len(file.supply), classes), np.nan)
    return [[[np.nan if split == "?" else split for split in row] for row in rows] for rows in file.known]


def _names(file: NodeFile, shape: tuple[int, ...]) -> Names:
    """Inputs, outputs or classes without names are numbered."""
    names = []
    for (key, singular), size in zip(AXES.items(), shape, strict=True):
        given = getattr(file, key)
        if size > MAX_SIZE or len(given) not in (0, size):
            raise InputError(
                f"{key} has {len(given)} names for {size} entries. Name all (at most {MAX_SIZE}), or none."
            )
        names.append(given or [f"{singular} {k + 1}" for k in range(size)])
    return Names(*names)


def solution_table(solved: SolvedNode) -> Table:
    """A column for each model: the solved splits, each output's demand/supply ratio, and the iterations."""
    node, names, models, solutions = solved
    rows = [["", *(model.name for model in models)]]
    is_solved = np.isnan(node.known[0])
    splits_by_model = [solution.splits[0] for solution in solutions]
    for i, c, j in np.argwhere(is_solved.swapaxes(1, 2)):  # A class's outputs stand together.
        rows.append([_movement(names, i, j, c), *(f"{splits[i, j, c]:.6f}" for splits in splits_by_model)])
    for j, (name, supply) in enumerate(zip(names.outputs, node.supply[0], strict=True)):
        loads = ((splits[:, j] * node.demand).sum() for splits in splits_by_model)
        ratios = (f"{load / supply:.3f}" if supply else "no supply" for load in loads)
        rows.append([f"demand/supply: {name}", *ratios])
    return [*rows, ["iterations", *map(_iterations, solutions)]]


def trace_table(solved: SolvedNode, model: Model) -> Table:
    """A row for each iteration of balancing."""
    rows = [["k", "Assigned", "mu+", "mu-", "Split added"]]
    for k, (largest, smallest, i, j, c, added) in enumerate(trace_balancing(model, solved.node)):
        ratios = f"{largest:.6f}", f"{smallest:.6f}"
        if i == SHARED_OUT:
            rows.append([str(k), "the rest is shared out", *ratios, ""])
        else:
            rows.append([str(k), _movement(solved.names, int(i), int(j), int(c)), *ratios, f"{added:.6f}"])
    return rows


def _movement(names: Names, i: int, j: int, c: int) -> str:
    return f"{names.classes[c]}: {names.inputs[i]} -> {names.outputs[j]}"


def _iterations(solution: Solution) -> str:
    text = str(solution.iterations[0])
    if not solution.converged[0]:
        text += " (not converged)"
    return text
