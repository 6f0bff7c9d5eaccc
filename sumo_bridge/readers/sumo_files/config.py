"""A SUMO configuration: a .sumocfg file and the options on the command line.

The names, synonyms and types of the options come from SUMO itself.
"""

import math
import os
import re
import xml.etree.ElementTree as ET
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from operator import mul
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from sumo_bridge.common.clock import DAY, HOUR, MINUTE
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import element, read_xml, temporary_folder, write_xml
from sumo_bridge.readers.sumo_files.binaries import run_tool

INPUTS = ("net-file", "route-files", "additional-files", "weight-files", "load-state", "gui-settings-file")
# The main names of the options that most scenarios use. For these, SUMO need not be started to list its options.
USUAL = frozenset(
    {*INPUTS, "begin", "end", "step-length", "seed", "scale", "time-to-teleport", "lanechange.overtake-right"}
)
USUAL |= {"device.rerouting.adaptation-interval"}
# Options of the type FILE, beyond INPUTS, that SUMO reads. It writes the others.
READ_FILES = ("input-file", "-distances", "-path", "-files", "-net-file", "selection-file", "fcd-replay.files")
NO_SIMULATION = {"help", "version", "save-configuration", "save-template", "save-schema"}
DEFAULT_SEED = 23423  # SUMO's default.
TEMPLATE = "template.xml"
WRITTEN = "loaded.sumocfg"  # The file that `Config.run` gives to SUMO.


class Option(NamedTuple):
    name: str  # The main name, not a synonym.
    type: str  # Such as BOOL or FILE.


@cache
def _catalogue() -> dict[str, Option]:
    """All of SUMO's options, by main name and by synonym."""
    with temporary_folder() as folder:
        run_tool("sumo", ["--save-template", TEMPLATE], folder)
        template = read_xml(folder / TEMPLATE)
    return {
        name: Option(node.tag, node.attrib["type"])
        for node in template.iterfind("*/*")
        for name in (node.tag, *node.get("synonymes", "").split())
    }


def _option(name: str) -> Option:
    """Look up an option. An unknown name is passed on, so that SUMO reports it."""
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


@dataclass(frozen=True)
class Config:
    """`stored` holds the options in the file. `given` holds those on the command line, which override them."""

    path: Path
    stored: dict[str, str]
    given: dict[str, str]

    @property
    def options(self) -> dict[str, str]:
        return self.stored | self.given

    def get(self, option: str, default: str = "") -> str:
        return self.options.get(option, default)

    def flag(self, option: str) -> bool:
        return is_true(self.get(option))

    def number(self, option: str, default: float) -> float:
        try:
            return parse_time(self.get(option) or str(default))
        except ValueError:
            raise InputError(f"{self.path}: {option} is '{self.get(option)}'. Write a number such as 0.5.") from None

    @property
    def begin(self) -> float:
        return self.number("begin", 0)

    @property
    def end(self) -> float:
        """Negative if the simulation runs until the road is empty."""
        return self.number("end", -1)

    @property
    def scale(self) -> float:
        return self.number("scale", 1)

    @property
    def states(self) -> list[Path]:
        """The saved states that SUMO loads."""
        return self.files("load-state")

    @property
    def saves_state(self) -> bool:
        return bool(self.get("save-state.times") or self.get("save-state.period"))

    @property
    def seed(self) -> int:
        return int(self.number("seed", DEFAULT_SEED))

    def files(self, option: str) -> list[Path]:
        """Names in the file are relative to it and may be URL-encoded; those on the command line are not."""
        names = [name.strip() for name in self.get(option).split(",") if name.strip()]
        if option in self.given:
            return [Path(name).absolute() for name in names]
        return [Path(os.path.normpath(self.path.parent / os.path.expanduser(unquote(name)))) for name in names]

    @property
    def outputs(self) -> list[Path]:
        """The files that the options tell SUMO to write."""
        return [path for option in self.options if is_output(option) for path in self.files(option)]

    def scaled(self, factor: float) -> "Config":
        """A copy with the demand multiplied by `factor`."""
        if factor == 1:
            return self
        return self.with_options({"scale": repr(factor * self.scale)})

    def with_options(self, options: dict[str, str]) -> "Config":
        return replace(self, given=self.given | options)

    def without(self, is_dropped: Callable[[str], bool]) -> "Config":
        stored = {option: value for option, value in self.stored.items() if not is_dropped(option)}
        given = {option: value for option, value in self.given.items() if not is_dropped(option)}
        return Config(self.path, stored, given)

    def without_options(self, *dropped: str) -> "Config":
        return self.without(lambda option: option in dropped)

    def write(self, path: Path, more: dict[str, str]) -> None:
        """Write all options, and `more`, to `path`. It must be in the original's folder, as file names are relative."""
        write_xml(path, config_xml(self.options | more))

    def run(self, more: dict[str, str]) -> str:
        """Run SUMO with `more` options, and return its warnings. This writes to the folder, so use it on a copy."""
        folder = self.path.parent
        self.write(folder / WRITTEN, more)
        return run_tool("sumo", ["-c", WRITTEN, "--no-step-log"], folder)

    @property
    def arguments(self) -> list[str]:
        return as_arguments(self.given)


def config_xml(options: Mapping[str, object]) -> ET.Element:
    """The contents of a .sumocfg file."""
    root = ET.Element("configuration")
    for option, value in options.items():
        element(root, option, {"value": value})
    return root


def as_arguments(options: dict[str, str]) -> list[str]:
    return [f"{'-' if len(option) == 1 else '--'}{option}={value}" for option, value in options.items()]


def is_true(text: str) -> bool:
    return text.lower() in ("true", "1", "yes", "on", "x", "t")


def parse_time(text: str) -> float:
    """Seconds, or SUMO's [days:]hours:minutes:seconds."""
    if ":" not in text:
        value = float(text)
    else:
        parts = [abs(float(part)) for part in reversed(text.split(":"))]
        if len(parts) in (3, 4):
            value = sum(map(mul, parts, (1, MINUTE, HOUR, DAY)))
        else:
            value = math.nan
        if text.strip().startswith("-"):
            value = -value
    if not math.isfinite(value):
        raise ValueError(f"'{text}' is not a time")
    return value


def parse_arguments(arguments: Sequence[str]) -> dict[str, str]:
    """SUMO's command line as options and values. A switch without a value is true."""
    options: dict[str, str] = {}
    option = None  # The option that the next word may be the value of.
    for word in arguments:
        if re.match(r"--?[A-Za-z]", word):
            name, equals, value = word.lstrip("-").partition("=")
            names = [name] if word.startswith("--") else _split_short_options(name)
            *switches, name = map(main_name, names)
            options |= dict.fromkeys(switches, "true")
            options[name] = value if equals else "true"
            option = None if equals else name
        elif option is None:
            raise InputError(
                f"Unexpected argument '{word}'. Only options for SUMO, such as --end 3600, belong in `sumo_args`."
            )
        else:
            options[option] = word
            option = None
    return options


def _split_short_options(word: str) -> list[str]:
    """Split a word that follows one dash. SUMO accepts several one-letter switches there, and then any one option."""
    return list(word) if all(map(is_switch, word[:-1])) else [word]


def read_config(path: Path, arguments: Sequence[str] = ()) -> Config:
    stored = {}
    for node in read_xml(path).iter():
        value = node.get("value", node.get("v", (node.text or "").strip()))
        if value and not len(node):
            tag = node.tag.rpartition("}")[2]
            stored[main_name(tag)] = re.sub(r"\$\{(\w+)\}", lambda m: os.environ.get(m[1], m[0]), value)
    config = Config(path.absolute(), stored, parse_arguments(arguments))
    for option in sorted(key for key in NO_SIMULATION if config.get(key, "false") != "false"):
        raise InputError(f"{path}: with the option {option}, SUMO does not simulate. Remove it.")
    if len(config.files("net-file")) != 1:
        raise InputError(f'{path}: it must name one network. Add <net-file value="my.net.xml"/>.')
    for option in INPUTS[:3]:
        for file in config.files(option):
            if not file.is_file():
                raise InputError(f"{path}: {option} names {file}, which does not exist. Correct the path.")
    return config


def refuse_mesosim(source: object, mesoscopic: bool) -> None:
    if mesoscopic:
        raise InputError(
            f"{source}: mesosim has no lanes to steer. Remove the option, or use `sumo_bridge.simulate_macro`."
        )
