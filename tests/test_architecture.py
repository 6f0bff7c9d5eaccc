"""Imports point one way, and no kernel runs the old code of another."""

import ast
import importlib
import os
import re
import shutil
import subprocess
import sys
from collections import Counter

import pytest

import sumo_bridge
from helpers import ROOT
from sumo_bridge.common.jit import KERNEL_FOLDERS
from sumo_bridge.moved import MOVED

PACKAGE = ROOT / "sumo_bridge"
# A folder may import only those before it. "" is the modules beside the folders.
FOLDERS = (
    *("", "common", "lane_choice", "readers.sumo_files", "readers.sheets"),
    *("road.corridor", "road.corridor.detect", "road.policy", "results"),
    *("simulation.controls", "simulation.scenario", "simulation.scenario.change", "simulation.live_sumo"),
    *("bridge.link", "bridge.sense", "bridge.trips", "bridge.steer", "bridge.permits", "bridge"),
    *("ctm.demand", "ctm", "studies.compare", "studies.search", "detectors.read", "detectors"),
    *("fitting", "fitting.to_sumo", "fitting.to_detectors", "report.findings", "report.charts", "report"),
    *("commands.calls", "commands.cli"),
)
SIMULATORS = ("bridge", "ctm")
TALK_TO_SUMO = ("simulation.live_sumo", "bridge", "bridge.link")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def folder_of(module):
    """The longest name in the table that a module's name starts with."""
    return max((name for name in FOLDERS if f"{module}.".startswith(f"sumo_bridge.{name}.")), key=len, default="")


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_one_way(folder):
    paths = [path for path in PACKAGE.joinpath(*folder.split(".")).glob("*.py") if not path.name.startswith("__")]
    assert paths
    for path in paths:
        for module in imports(path):
            used = folder_of(module)
            assert FOLDERS.index(used) <= FOLDERS.index(folder), f"{path}: {module}"
            assert folder in TALK_TO_SUMO or not module.startswith(("traci", "libsumo")), f"{path}: {module}"
            assert not (folder.startswith("report") and used.startswith(SIMULATORS)), f"{path}: {module}"
            assert not (folder.startswith("ctm") and used.startswith("bridge")), f"{path}: {module}"


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_kernel_lies_where_an_edit_is_noticed():
    with_kernels = [path for path in PACKAGE.rglob("*.py") if any(".jit." in module for module in imports(path))]
    assert with_kernels
    assert [path for path in with_kernels if not path.relative_to(PACKAGE).as_posix().startswith(KERNEL_FOLDERS)] == []


def test_every_folder_is_in_the_table_and_on_the_page():
    modules = (path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert {".".join(path.parent.relative_to(PACKAGE).parts) for path in modules} == set(FOLDERS)
    page = (ROOT / "docs/explanation/architecture.md").read_text()
    top_folders = list(dict.fromkeys(name.partition(".")[0] for name in FOLDERS if name))
    assert re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE) == top_folders


def test_every_module_that_the_page_names_exists():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/explanation/architecture.md").read_text())
    assert len(named) > 30
    assert [name for name in named if not (PACKAGE / name).exists() and not (ROOT / name).exists()] == []


def test_released_import_paths_give_the_same_modules():
    from sumo_bridge.choice.solve import solve_splits
    from sumo_bridge.errors import BridgeError

    assert (solve_splits, BridgeError) == (sumo_bridge.solve_splits, sumo_bridge.BridgeError)
    for old, new in MOVED.items():
        assert importlib.import_module(f"sumo_bridge.{old}") is importlib.import_module(f"sumo_bridge.{new}")


@pytest.mark.parametrize("folder", ["lane_choice", "ctm.demand"])
def test_a_cached_kernel_is_compiled_again_when_one_that_it_calls_has_changed(folder, tmp_path, monkeypatch):
    package, head = tmp_path / "tiny", "from tiny.common.jit import kernel\n"
    inner, outer = package.joinpath(*folder.split("."), "inner.py"), package / "ctm/outer.py"
    for path in (inner, outer, package / "common/jit.py"):
        path.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(PACKAGE / "common/jit.py", package / "common")
    inner.write_text(f"{head}@kernel\ndef inner(): return 1")
    outer.write_text(f"{head}from tiny.{folder}.inner import inner\n@kernel\ndef outer(): return inner()")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def call_afresh():
        """The result, and whether the machine code came from the disk."""
        try:
            kernel = importlib.import_module("tiny.ctm.outer").outer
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


def test_a_cache_that_names_a_type_of_an_earlier_release_is_compiled_again(tmp_path):
    for folder in ("common", "ctm"):
        (tmp_path / folder).mkdir()
    shutil.copy(PACKAGE / "common/jit.py", tmp_path / "common")
    source = "from collections import namedtuple\nfrom common.jit import kernel\n{0} = namedtuple('{0}', 'a')\n"
    source += "@kernel\ndef first(pair): return pair.a\nprint(first({0}(7)))"
    for name in ("Old", "Newer"):
        (tmp_path / "ctm/kernels.py").write_text(source.format(name))
        printed = subprocess.check_output([sys.executable, "-B", "-c", "import ctm.kernels"], cwd=tmp_path, text=True)
        assert printed == "7\n"
