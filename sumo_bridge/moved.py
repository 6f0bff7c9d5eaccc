"""Keeps the import paths of release 0.7. Each gives the very same module as its new path."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "sumo_bridge."
COMMON = ("clock", "errors", "files", "flags", "jit", "modes", "notes", "progress", "records", "schema", "settings")
# The new path of each old module or folder. A module comes before its folder.
MOVED = {
    "macro.ctm": "ctm.steps",
    "micro.link.backend": "simulation.live_sumo.backend",
    "micro.link.connection": "simulation.live_sumo.connection",
    "study.compare": "studies.compare.study",
    "calls": "commands.calls",
    "choice": "lane_choice",
    "cli": "commands.cli",
    "controls": "simulation.controls",
    "corridor": "road.corridor",
    "macro": "ctm",
    "micro": "bridge",
    "policy": "road.policy",
    "scenario": "simulation.scenario",
    "search": "studies.search",
    "sheets": "readers.sheets",
    "study": "studies.compare",
    "sumo_files": "readers.sumo_files",
    **{name: f"common.{name}" for name in COMMON},
}


class OldPaths:
    """A finder and loader for Python's import system."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if f"{name}.".startswith(f"{PACKAGE}{old}."):
                return ModuleSpec(name, self, loader_state=name.replace(PACKAGE + old, PACKAGE + new, 1))  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python then makes an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        sys.modules[module.__name__] = import_module(module.__spec__.loader_state)


def keep_old_paths() -> None:
    sys.meta_path.insert(0, OldPaths())
