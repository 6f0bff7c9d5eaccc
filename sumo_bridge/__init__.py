"""Managed-lane choice for SUMO. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sumo_bridge.common.errors import BridgeError
from sumo_bridge.moved import keep_old_paths
from sumo_bridge.version import __version__

if TYPE_CHECKING:
    from sumo_bridge.bridge.attach import attach
    from sumo_bridge.commands.calls.reports import export, write_report
    from sumo_bridge.commands.calls.runs import run, simulate_macro
    from sumo_bridge.commands.calls.scenarios import build, inspect, retrofit
    from sumo_bridge.commands.calls.searches import optimize
    from sumo_bridge.commands.calls.studies import calibrate, compare, validate
    from sumo_bridge.commands.calls.surveys import survey
    from sumo_bridge.ctm.node_model import node_flows
    from sumo_bridge.lane_choice.node import Node, Solution
    from sumo_bridge.lane_choice.solve import solve_splits
    from sumo_bridge.results.reader import Calibration, Optimization, Run, Study, Survey, Validation, load

__all__ = [
    "BridgeError",
    "Calibration",
    "Node",
    "Optimization",
    "Run",
    "Solution",
    "Study",
    "Survey",
    "Validation",
    "__version__",
    "attach",
    "build",
    "calibrate",
    "compare",
    "export",
    "inspect",
    "load",
    "node_flows",
    "optimize",
    "retrofit",
    "run",
    "simulate_macro",
    "solve_splits",
    "survey",
    "validate",
    "write_report",
]

_MODULE_OF = {
    "Calibration": "results.reader",
    "Node": "lane_choice.node",
    "Optimization": "results.reader",
    "Run": "results.reader",
    "Solution": "lane_choice.node",
    "Study": "results.reader",
    "Survey": "results.reader",
    "Validation": "results.reader",
    "attach": "bridge.attach",
    "build": "commands.calls.scenarios",
    "calibrate": "commands.calls.studies",
    "compare": "commands.calls.studies",
    "export": "commands.calls.reports",
    "inspect": "commands.calls.scenarios",
    "load": "results.reader",
    "node_flows": "ctm.node_model",
    "optimize": "commands.calls.searches",
    "retrofit": "commands.calls.scenarios",
    "run": "commands.calls.runs",
    "simulate_macro": "commands.calls.runs",
    "solve_splits": "lane_choice.solve",
    "survey": "commands.calls.surveys",
    "validate": "commands.calls.studies",
    "write_report": "commands.calls.reports",
}

keep_old_paths()


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` loads neither SUMO, pandas nor numba."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'sumo_bridge' has no attribute {name!r}")
    return getattr(import_module(f"sumo_bridge.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
