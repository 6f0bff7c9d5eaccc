"""A scenario's files in memory, to be written to another folder: for a worker, or as a copy to change."""

import hashlib
import os
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from xml.sax.saxutils import escape

from sumo_bridge.common.files import CONFIG, read_xml, temporary_folder, xml_bytes
from sumo_bridge.common.settings import Settings
from sumo_bridge.readers.sumo_files.config import INPUTS, Config, config_xml, is_output, read_config
from sumo_bridge.readers.sumo_files.demand_xml import INPUT_ATTRIBUTES, OUTPUT_ATTRIBUTES
from sumo_bridge.simulation.scenario.scenario import Scenario

# SUMO reads the `file` of these elements of additional files. For all other elements, `file` is an output.
READERS = ("rerouter", "variableSpeedSign", "calibrator")
# Placeholder for the bundle's folder. SUMO resolves an edgesFile and a calibrator's output from the working directory.
HERE = "@bundle@/"
OUTPUT_PARAMETER = re.compile(r"(device\..*\.)?(file|output)")  # The key of a <param>.
FILE_ATTRIBUTES = (*INPUT_ATTRIBUTES, *OUTPUT_ATTRIBUTES)
# A file without any of these bytes names no other file. The last two begin a file that is compressed, or in UTF-16.
MAY_NAME_FILES = (*map(str.encode, FILE_ATTRIBUTES), b"\x1f\x8b", b"<\0")


@dataclass(frozen=True)
class Bundle:
    """All input files of a scenario, for one flat folder. The scenario's outputs are written to that folder too."""

    files: dict[str, bytes]

    @cached_property
    def digest(self) -> str:
        digests = (hashlib.sha256(name.encode() + data).digest() for name, data in self.files.items())
        return hashlib.sha256(b"".join(digests)).hexdigest()

    def unpack(self, folder: Path, movable: bool = False) -> Path:
        """Write the files and return the path of the configuration. A `movable` copy contains no absolute path."""
        here = b"" if movable else escape(f"{folder.absolute()}/", {'"': "&quot;"}).encode()
        for name, data in self.files.items():
            (folder / name).write_bytes(data.replace(HERE.encode(), here))
        return folder / CONFIG

    @contextmanager
    def unpacked(self) -> Iterator[Config]:
        """The configuration of a copy in a temporary folder, which is deleted when the `with` block ends."""
        with temporary_folder() as folder:
            yield read_config(self.unpack(folder))

    @contextmanager
    def opened(self, name: str, settings: Settings, scale: float = 1.0) -> Iterator[Scenario]:
        """Open the bundle as a scenario, in a temporary folder that is deleted when the `with` block ends."""
        with self.unpacked() as config:
            yield Scenario(name, config.scaled(scale), settings)


def pack(scenario: Scenario) -> Bundle:
    config = scenario.config
    packer = _Packer()
    options = {}
    for option, value in config.options.items():
        paths = config.files(option)
        if option in INPUTS or (not is_output(option) and paths and all(map(os.path.isfile, paths))):
            follow_links = option in ("additional-files", "route-files")
            value = ",".join(packer.add(path, follow_links) for path in paths if path.is_file())
        elif option == "output-prefix":
            value = value.rpartition("/")[2]
        elif is_output(option):
            value = ",".join(map(packer.output, paths))
        if value:
            options[option] = value
    return Bundle({CONFIG: xml_bytes(config_xml(options)), **packer.files})


class _Packer:
    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}

    def output(self, path: Path) -> str:
        """A unique file name for `path` in the bundle's folder."""
        if path not in self._names:
            name = PurePosixPath(path.name.replace("\\", "/")).name
            while name in (CONFIG, *self._names.values()):
                name = f"_{name}"
            self._names[path] = "NUL" if path.name in ("null", "NUL", "nul") else name
        return self._names[path]

    def add(self, path: Path, follow_links: bool) -> str:
        """Add an input file and return its name in the bundle.

        With `follow_links`, also add the files that it reads, and redirect its outputs to the bundle's folder.
        """
        if path in self._names:
            return self._names[path]
        name = self.output(path)
        data = path.read_bytes()
        self.files[name] = data
        if follow_links and any(mark in data for mark in MAY_NAME_FILES):
            root = read_xml(path)
            has_changed = False
            for node in root.iter():
                for key in _file_keys(node):
                    value = self._path_in_bundle(path, node, key)
                    has_changed |= value != node.get(key)
                    node.set(key, value)
            if has_changed:
                self.files[name] = xml_bytes(root, compress=name.endswith(".gz"))
        return name

    def _path_in_bundle(self, path: Path, node: ET.Element, key: str) -> str:
        """The value that a file attribute must have in the bundle. `path` is the file that contains `node`."""
        given = node.attrib[key]
        other = Path(os.path.normpath(path.parent / given))
        if key == "edgesFile":
            listed = [file for file in (Path(given).absolute(), other) if file.is_file()]
            return HERE + self.add(listed[0], False) if listed else given
        if (key == "href" or (key == "file" and node.tag in READERS)) and other.is_file():
            return self.add(other, True)
        name = self.output(other)
        if (node.tag, key) == ("calibrator", "output") and name != "NUL":
            return HERE + name
        return name


def _file_keys(node: ET.Element) -> list[str]:
    """The attributes that name a file."""
    names_output = node.tag == "param" and OUTPUT_PARAMETER.fullmatch(node.get("key", ""))
    keys = ["value"] if names_output else FILE_ATTRIBUTES
    return [key for key in keys if node.get(key)]
