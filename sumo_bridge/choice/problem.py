"""The node file that `solve` reads."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from sumo_bridge.choice.node import Node, check_splits
from sumo_bridge.choice.solve import checked_nodes
from sumo_bridge.errors import InputError
from sumo_bridge.files import read_toml
from sumo_bridge.schema import Document, validated

AXES = {"inputs": "input", "outputs": "output", "classes": "class"}
MAX_SIZE = 50  # Inputs, outputs or classes.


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


def read_node(path: Path) -> tuple[Node, list[list[str]]]:
    """A batch of one node, and the names of its inputs, outputs and classes."""
    file = validated(NodeFile, read_toml(path), path)
    known: Any = np.full((len(file.demand), len(file.supply), max(map(len, file.demand), default=0)), np.nan)
    if file.known is not None:
        known = [[[np.nan if value == "?" else value for value in row] for row in rows] for rows in file.known]
    density = None if file.density_veh_km_lane is None else np.array(file.density_veh_km_lane) / 1000
    try:
        _, node = checked_nodes(file.demand, file.supply, file.priority, known, file.speed_m_s, density, True)
        check_splits("known", node.known[0])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    names = []
    for (key, singular), size in zip(AXES.items(), node.known.shape[1:], strict=True):
        given = getattr(file, key)
        if size > MAX_SIZE or len(given) not in (0, size):
            raise InputError(
                f"{path}: {key} has {len(given)} names for {size} entries. Name all (at most {MAX_SIZE}), or none."
            )
        names.append(given or [f"{singular} {k + 1}" for k in range(size)])
    return node, names
