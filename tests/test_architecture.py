"""Imports point one way, and no kernel runs the old code of another."""

import ast
import importlib
import os
import shutil
import sys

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


def test_a_cached_kernel_is_compiled_again_when_one_that_it_calls_has_changed(tmp_path, monkeypatch):
    package, head = tmp_path / "tiny", "from tiny.jit import kernel\n"
    inner, outer = package / "choice/inner.py", package / "macro/outer.py"
    for path in (inner, outer):
        path.parent.mkdir(parents=True)
    shutil.copy(PACKAGE / "jit.py", package)
    inner.write_text(f"{head}@kernel\ndef inner(): return 1")
    outer.write_text(f"{head}from tiny.choice.inner import inner\n@kernel\ndef outer(): return inner()")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def call_afresh():
        """The result, and whether the machine code came from the disk."""
        try:
            kernel = importlib.import_module("tiny.macro.outer").outer
            return kernel(), bool(kernel.stats.cache_hits)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
                del sys.modules[name]

    def edit(old, new, time):
        inner.write_text(inner.read_text().replace(old, new))
        os.utime(inner, (time, time))

    assert call_afresh() == (1, False)
    assert call_afresh() == (1, True)
    later = outer.stat().st_mtime + 10
    edit("1", "2", later)  # Only the time tells.
    assert call_afresh() == (2, False)
    edit("2", "30", later)  # Only the size tells.
    assert call_afresh() == (30, False)
