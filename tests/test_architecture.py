"""Imports point one way."""

import ast

import pytest

from helpers import ROOT

PACKAGE = ROOT / "sumo_bridge"
MAX_FILES = 12
BASE = {"choice", "sumo_files", "corridor", "scenario", "results", "policy"}
MAY_IMPORT = {
    "": set(),
    "choice": set(),
    "sumo_files": set(),
    "corridor": {"sumo_files"},
    "corridor.detect": {"sumo_files", "corridor"},
    "sheets": set(),
    "scenario": {"policy", "sheets", "sumo_files", "corridor", "corridor.detect"},
    "scenario.change": {"sumo_files", "corridor", "scenario"},
    "policy": {"choice", "sumo_files", "corridor"},
    "results": {"choice", "sumo_files", "corridor", "policy"},
    "micro.sense": BASE | {"corridor.detect", "micro.connection"},
    "micro.trips": BASE | {"micro.connection", "micro.sense"},
    "micro.steer": BASE | {"micro.connection", "micro.sense"},
    "micro.permits": BASE | {"micro.connection", "micro.sense"},
    "micro": BASE | {"corridor.detect", "micro.sense", "micro.permits", "micro.steer", "micro.trips"},
    "macro.demand": BASE | {"corridor.detect", "micro", "micro.trips"},
    "macro": BASE | {"macro.demand"},
    "report.findings": BASE,
    "report.charts": BASE | {"report.findings"},
    "report": BASE | {"report.findings", "report.charts"},
    "study": BASE | {"scenario.change", "micro", "macro", "macro.demand"},
    "field.read": BASE | {"sheets"},
    "field.twin": BASE | {"field", "macro", "macro.demand", "micro", "study"},
    "field": BASE | {"sheets", "field.read", "field.twin"},
    "validation.field": BASE | {"field", "field.twin", "study", "validation.sides"},
    "validation": BASE | {"macro", "macro.demand", "study", "validation.sides", "validation.fit"},
    "validation.fit": BASE | {"scenario.change", "macro", "macro.demand", "study", "validation.sides"},
    "validation.sides": BASE | {"macro", "macro.demand", "study"},
    "calls": BASE
    | {
        "field",
        "field.read",
        "validation.field",
        "scenario.change",
        "micro",
        "macro",
        "macro.demand",
        "study",
        "validation",
        "report",
    },
}
MAY_IMPORT["cli"] = set(MAY_IMPORT)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(module):
    """The longest name in the table that a module's name starts with."""
    names = set(MAY_IMPORT).union(*MAY_IMPORT.values())
    return max((name for name in names if f"{module}.".startswith(f"sumo_bridge.{name}.")), key=len, default="")


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_layer(layer):
    paths = [path for path in PACKAGE.joinpath(*layer.split(".")).glob("*.py") if not path.name.startswith("__")]
    assert 0 < len(paths) <= MAX_FILES
    for path in paths:
        for module in imports(path):
            used = layer_of(module)
            assert {used, used.removesuffix(".connection")} & {"", layer, *MAY_IMPORT[layer]}, f"{path}: {module}"
            assert layer == "micro" or module.partition(".")[0] not in ("traci", "libsumo"), f"{path}: {module}"


def test_every_folder_is_in_the_table_and_on_the_page():
    folders = {".".join(path.parent.relative_to(PACKAGE).parts) for path in PACKAGE.rglob("*.py")}
    assert folders == set(MAY_IMPORT)
    page = (ROOT / "docs/architecture.md").read_text()
    assert [name for name in folders if name and f"| `{name.replace('.', '/')}` |" not in page] == []
