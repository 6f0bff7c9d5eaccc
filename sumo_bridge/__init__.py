"""Managed-lane choice for SUMO. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sumo_bridge.errors import BridgeError
from sumo_bridge.version import __version__

if TYPE_CHECKING:
    from sumo_bridge.calls.reports import export, write_report
    from sumo_bridge.calls.runs import run, simulate_macro
    from sumo_bridge.calls.scenarios import build, inspect, retrofit
    from sumo_bridge.calls.searches import optimize
    from sumo_bridge.calls.studies import calibrate, compare, validate
    from sumo_bridge.calls.surveys import survey
    from sumo_bridge.choice.node import Node, Solution
    from sumo_bridge.choice.solve import solve_splits
    from sumo_bridge.macro.node_model import node_flows
    from sumo_bridge.micro.attach import attach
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
    "Node": "choice.node",
    "Optimization": "results.reader",
    "Run": "results.reader",
    "Solution": "choice.node",
    "Study": "results.reader",
    "Survey": "results.reader",
    "Validation": "results.reader",
    "attach": "micro.attach",
    "build": "calls.scenarios",
    "calibrate": "calls.studies",
    "compare": "calls.studies",
    "export": "calls.reports",
    "inspect": "calls.scenarios",
    "load": "results.reader",
    "node_flows": "macro.node_model",
    "optimize": "calls.searches",
    "retrofit": "calls.scenarios",
    "run": "calls.runs",
    "simulate_macro": "calls.runs",
    "solve_splits": "choice.solve",
    "survey": "calls.surveys",
    "validate": "calls.studies",
    "write_report": "calls.reports",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` loads neither SUMO, pandas nor numba."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'sumo_bridge' has no attribute {name!r}")
    return getattr(import_module(f"sumo_bridge.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
