"""SCENARIO, as every command takes it: a .sumocfg, a corridor file or a bundled name."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import sumo_configs
from sumo_bridge.corridor.detect.layout import detect
from sumo_bridge.corridor.model import Layout
from sumo_bridge.errors import InputError, suggest
from sumo_bridge.files import sha256
from sumo_bridge.scenario.build import CONFIG, build_scenario
from sumo_bridge.settings import Settings, Source, load_settings
from sumo_bridge.sumo_files.config import Config, read_config
from sumo_bridge.sumo_files.demand import Demand, read_demand
from sumo_bridge.sumo_files.network import Network, read_network
from sumo_bridge.sumo_files.options import INPUTS

BUNDLED = Path(sumo_configs.__file__).parent


@dataclass(frozen=True)
class Scenario:
    name: str  # As the user gave it.
    config: Config
    settings: Settings
    source: Path | None = None  # The corridor file that it was built from.

    @cached_property
    def network(self) -> Network:
        return read_network(self.config.files("net-file")[0], self.types.class_limits)

    @cached_property
    def layout(self) -> Layout:
        return detect(self.network, self.settings.corridor)

    @cached_property
    def types(self) -> Demand:
        """What the route and additional files declare."""
        return read_demand(self.config)

    @property
    def input_files(self) -> list[Path]:
        named = [path for option in INPUTS for path in self.config.files(option) if path.is_file()]
        return list(dict.fromkeys([self.config.path, *named, *self.types.files]))

    def input_hashes(self) -> dict[str, str]:
        root = self.config.path.parent
        return {Path(os.path.relpath(path, root)).as_posix(): sha256(path) for path in self.input_files}

    def check_eligible(self) -> None:
        """Refuse a demand in which nobody may use the managed lane."""
        classes, layout = self.types.classes, self.layout
        for name in sorted(layout.eligible_types - classes.keys()):
            raise InputError(f"`eligible_types`: {self.name} has no vehicle type '{name}'. {suggest(name, classes)}")
        used = {name: classes.get(name, "passenger") for name in self.types.used_types}
        # An unknown type is SUMO's to report, and a saved state brings vehicles of its own.
        if self.types.used_types - classes.keys() or self.config.get("load-state"):
            return
        if not any(layout.is_eligible(*pair) for pair in used.items()):
            raise InputError(
                f"{self.name}: no vehicle is eligible. The managed lanes allow the classes "
                f"{', '.join(sorted(layout.eligible_classes)) or '(none)'}, and the demand has "
                f"{', '.join(sorted(set(used.values()))) or 'no vehicles'}. Give a vType one of those as its vClass, "
                "or check `eligible_classes` and `eligible_types`."
            )


def bundled(name: str) -> str:
    """How to name a bundled scenario here, whatever the working directory holds."""
    path = BUNDLED / f"{name}.toml"
    return name if locate(name) == path else str(path)


def locate(name: str | os.PathLike[str], folders: bool = True) -> Path:
    """A file, a folder with a .sumocfg, or else a bundled name."""
    name, path = os.fspath(name), Path(os.path.expanduser(name))
    known = {file.stem: file for file in BUNDLED.glob("*.toml")}
    if path.is_file():
        return path
    if folders and (path / CONFIG).is_file():
        return path / CONFIG
    if folders and len(configurations := list(path.glob("*.sumocfg"))) == 1:
        return configurations[0]
    if name in known:
        return known[name]
    hint = "Check the path." if path.suffix or len(path.parts) > 1 else suggest(name, known)
    raise InputError(f"{name}: no such .sumocfg, corridor file or bundled scenario. {hint}")


@contextmanager
def open_scenario(
    name: str | os.PathLike[str], *settings: Source | Settings, sumo_args: Sequence[str] = ()
) -> Iterator[Scenario]:
    """A corridor file is built into a temporary folder that lasts as long as the block."""
    path = locate(name)
    if path.suffix.lower() != ".toml":
        if path.name.endswith((".net.xml", ".net.xml.gz")):
            raise InputError(f"{path}: this is a network. Give the .sumocfg that names it and its demand.")
        yield Scenario(os.fspath(name), read_config(path, sumo_args), load_settings(*settings))
        return
    with tempfile.TemporaryDirectory(prefix="sumo-bridge-") as folder:
        spec = build_scenario(path, Path(folder))
        own: dict[str, Any] = {"occupancy": spec.occupancy.model_dump()}
        yield Scenario(
            os.fspath(name), read_config(Path(folder, CONFIG), sumo_args), load_settings(own, *settings), path
        )
