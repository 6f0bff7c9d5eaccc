"""Managed-lane choice for SUMO. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sumo_bridge.errors import BridgeError
from sumo_bridge.version import __version__

if TYPE_CHECKING:
    from sumo_bridge.choice.node import Node, Solution
    from sumo_bridge.choice.solve import solve_splits
    from sumo_bridge.macro.node_model import node_flows
    from sumo_bridge.micro.attach import attach
    from sumo_bridge.results.reader import load
    from sumo_bridge.study.compare import compare

__all__ = ["BridgeError", "Node", "Solution", "__version__", "attach", "compare", "load", "node_flows", "solve_splits"]

_HOMES = {
    "Node": "choice.node",
    "Solution": "choice.node",
    "solve_splits": "choice.solve",
    "node_flows": "macro.node_model",
    "attach": "micro.attach",
    "load": "results.reader",
    "compare": "study.compare",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` loads neither SUMO, pandas nor numba."""
    if name not in _HOMES:
        raise AttributeError(f"module 'sumo_bridge' has no attribute {name!r}")
    return getattr(import_module(f"sumo_bridge.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
