"""A scenario's files as bytes, to be written out elsewhere: on a worker, or as a copy to change."""

import hashlib
import os
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from xml.sax.saxutils import escape

from sumo_bridge.files import element, read_xml, xml_bytes
from sumo_bridge.scenario.build import CONFIG
from sumo_bridge.scenario.scenario import Scenario
from sumo_bridge.sumo_files.config import INPUTS

# Elements of additional files whose `file` SUMO reads. That of every other element is an output.
READERS = ("rerouter", "variableSpeedSign", "calibrator")
OUTPUT_ATTRIBUTES = ("file", "output", "dest")
INPUT_ATTRIBUTES = ("href", "edgesFile")
HERE = "@bundle@/"  # Stands for the folder in an edgesFile, which SUMO alone seeks from the working directory.
OUTPUT_OPTIONS = ("output", "log", "summary", "vehroutes", "dump", "save-state.prefix", "save-state.files", ".file")


@dataclass(frozen=True)
class Bundle:
    """Inputs lie side by side in one folder, and every output that the scenario asks for is written there too."""

    files: dict[str, bytes]

    @property
    def digest(self) -> str:
        return hashlib.sha256(
            b"".join(hashlib.sha256(n.encode() + d).digest() for n, d in self.files.items())
        ).hexdigest()

    def unpack(self, folder: Path, movable: bool = False) -> Path:
        """Returns the configuration file. A `movable` copy holds no absolute path."""
        here = b"" if movable else escape(f"{folder.absolute()}/", {'"': "&quot;"}).encode()
        for name, data in self.files.items():
            (folder / name).write_bytes(data.replace(HERE.encode(), here))
        return folder / CONFIG


def pack(scenario: Scenario) -> Bundle:
    config, packer = scenario.config, _Packer()
    root = ET.Element("configuration")
    for option, value in (config.stored | config.given).items():
        paths = config.files(option)
        if option in INPUTS or (not option.endswith(OUTPUT_OPTIONS) and paths and all(map(os.path.isfile, paths))):
            linked = option in ("additional-files", "route-files")
            value = ",".join(packer.add(path, linked) for path in paths if path.is_file())
        elif option == "output-prefix":
            value = value.rpartition("/")[2]
        elif option.endswith(OUTPUT_OPTIONS) and not value.lower().startswith(("true", "false")):
            value = ",".join(map(packer.output, paths))
        if value:
            element(root, option, {"value": value})
    return Bundle({CONFIG: xml_bytes(root), **packer.files})


class _Packer:
    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}

    def output(self, path: Path) -> str:
        """A name in the bundle's folder that no other file has."""
        if path not in self._names:
            name = PurePosixPath(path.name.replace("\\", "/")).name
            while name in (CONFIG, *self._names.values()):
                name = f"_{name}"
            self._names[path] = "NUL" if path.name in ("null", "NUL", "nul") else name
        return self._names[path]

    def add(self, path: Path, linked: bool) -> str:
        """With `linked`, the file may name others: those it reads come along, and its outputs are brought home."""
        if path in self._names:
            return self._names[path]
        name = self.output(path)
        data = self.files[name] = path.read_bytes()
        marks = (*(name.encode() for name in (*INPUT_ATTRIBUTES, *OUTPUT_ATTRIBUTES)), b"\x1f\x8b", b"<\0")
        if linked and any(mark in data for mark in marks):
            root, changed = read_xml(path), False
            for node in root.iter():
                for key in [key for key in (*INPUT_ATTRIBUTES, *OUTPUT_ATTRIBUTES) if node.get(key)]:
                    other = Path(os.path.normpath(path.parent / node.attrib[key]))
                    if key == "edgesFile":
                        listed = [file for file in (Path(node.attrib[key]).absolute(), other) if file.is_file()]
                        moved = HERE + self.add(listed[0], False) if listed else node.attrib[key]
                    elif (key == "href" or (key == "file" and node.tag in READERS)) and other.is_file():
                        moved = self.add(other, True)
                    else:
                        moved = self.output(other)
                    changed |= moved != node.attrib[key]
                    node.set(key, moved)
            if changed:
                self.files[name] = xml_bytes(root, compress=name.endswith(".gz"))
        return name
