"""SUMO's options, as SUMO itself lists them."""

import subprocess
import xml.etree.ElementTree as ET
from functools import cache
from typing import NamedTuple

from sumo_bridge.sumo_files.binaries import binary, environment, failure

INPUTS = ("net-file", "route-files", "additional-files", "weight-files", "load-state", "gui-settings-file")
# Main names that most scenarios make do with. They spare starting SUMO for its list.
USUAL = frozenset({*INPUTS, "begin", "end", "step-length", "seed", "scale", "time-to-teleport"})
# Options of the type FILE, beyond INPUTS, that SUMO reads. It writes the others.
READ_FILES = ("input-file", "-distances", "-path", "-files", "-net-file", "selection-file", "fcd-replay.files")


class Option(NamedTuple):
    name: str  # The main one.
    type: str  # Such as BOOL or FILE.


@cache
def _catalogue() -> dict[str, Option]:
    """By every name that SUMO takes."""
    done = subprocess.run([binary("sumo"), "--save-template", "stdout"], env=environment(), capture_output=True)
    if done.returncode:
        raise failure("sumo", done.stderr.decode(errors="replace"))
    return {
        name: Option(node.tag, node.attrib["type"])
        for node in ET.fromstring(done.stdout).iterfind("*/*")
        for name in (node.tag, *node.get("synonymes", "").split())
    }


def _option(name: str) -> Option:
    """An unknown name is SUMO's to refuse."""
    return Option(name, "") if name in USUAL else _catalogue().get(name, Option(name, ""))


def main_name(name: str) -> str:
    return _option(name).name


def is_switch(name: str) -> bool:
    return _option(name).type == "BOOL"


def is_output(name: str) -> bool:
    """Whether the option names a file that SUMO writes."""
    kind = _option(name).type
    if kind == "FILE":
        return not name.endswith(READ_FILES)
    return kind == "STR" and name.endswith((".file", "output"))
