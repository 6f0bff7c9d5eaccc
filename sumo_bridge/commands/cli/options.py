"""The arguments that several commands share."""

import shlex
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from inspect import Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sumo_bridge.common.flags import split_assignment
from sumo_bridge.common.modes import Backend, Units


def _names(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=f"{text} Repeat it, or use commas.")


ScenarioName = Annotated[
    str,
    Argument(metavar="SCENARIO", help="A .sumocfg, a corridor TOML file, or a bundled name such as peak or gated."),
]
ModelName = Annotated[
    str,
    Option(
        "--model",
        help="The lane choice model: balancing, exact, logit, fixed:share=X, native (SUMO's own) or "
        "package.module:Name.",
    ),
]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write.")]
Force = Annotated[bool, Option("--force", help="Replace a result that is already there.")]
Verbose = Annotated[bool, Option("--verbose", "-v", help="Print all tables and notes.")]
BackendName = Annotated[Backend, Option(help="libsumo is faster; traci runs SUMO as its own process.")]
ReportUnits = Annotated[
    Units, Option("--units", help="The units of the report: us gives miles and mph. Stored files stay metric.")
]
Jobs = Annotated[
    int | None, Option(min=1, help="How many runs to make at the same time. By default, one for each core.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
SettingsFile = Annotated[Path | None, Option("--settings", metavar="FILE", help="A TOML file of settings.")]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="One setting, such as rule=open. Repeat it.")
]
Calibration = Annotated[Path | None, Option(metavar="FILE", help="A file that `calibrate` wrote.")]


@dataclass(frozen=True)
class ScenarioOptions:
    """A scenario, and the options that say how to read it."""

    scenario: ScenarioName
    sumo_args: Annotated[
        list[str] | None, Argument(metavar="[-- SUMO OPTIONS]", help="What follows -- goes to SUMO.")
    ] = None
    settings: SettingsFile = None
    calibration: Calibration = None
    overrides: Overrides = None
    managed_lanes: Annotated[
        list[str] | None,
        _names(
            "--managed-lane", "LANE", "The id of a managed lane. By default, they are found from the lane permissions."
        ),
    ] = None
    interfaces: Annotated[
        list[str] | None,
        Option(
            "--interface",
            metavar="EDGE[,EDGE]",
            help="The edges of one access point (interface). By default, they are found from the network. Repeat it "
            "for more.",
        ),
    ] = None
    eligible_classes: Annotated[
        list[str] | None, _names("--eligible-class", "CLASS", "A vehicle class that may use the managed lane.")
    ] = None
    eligible_types: Annotated[
        list[str] | None, _names("--eligible-type", "TYPE", "A vehicle type that may use the managed lane.")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The keywords for a public function. Flags override the settings file, and --set overrides other flags."""
        named = {
            "managed_lanes": self.managed_lanes,
            "eligible_classes": self.eligible_classes,
            "eligible_types": self.eligible_types,
        }
        flags: dict[str, Any] = {key: ",".join(names) for key, names in named.items() if names}
        if self.interfaces:
            flags["interfaces"] = self.interfaces
        flags |= assignments(self.overrides)
        return {
            "scenario": self.scenario,
            "settings": [self.settings, flags],
            "calibration": self.calibration,
            "sumo_args": self.sumo_args,
        }


def assignments(overrides: list[str] | None) -> dict[str, Any]:
    """The settings that --set gives."""
    from sumo_bridge.lane_choice.models import parse_value

    settings = {}
    for text in overrides or ():
        key, value = split_assignment(text, f"--set {text}: write KEY=VALUE, as in exchange=gross.")
        settings[key] = parse_value(value)
    return settings


def on_scenario(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that typer sees the fields of `ScenarioOptions` in place of its first parameter."""
    shared = signature(ScenarioOptions).parameters
    _, *other_parameters = signature(command).parameters.values()

    @wraps(command)
    def unpacked(**given: Any) -> None:
        command(ScenarioOptions(**{name: given.pop(name) for name in shared}), **given)

    scenario, *rest = shared.values()
    unpacked.__signature__ = Signature([scenario, *other_parameters, *rest])  # type: ignore[attr-defined]
    return unpacked


def as_keywords(flags: Mapping[str, Any], *not_passed_on: str, **more: Any) -> dict[str, Any]:
    """Convert a command's `locals()` to the keywords of its public function, which have the same names.

    The flags that only shape the printing are not passed on, nor are those in `not_passed_on`. The keywords in `more`
    are added, and override flags.
    """
    left_out = ("source", "units", "verbose", *not_passed_on)
    keywords = {name: value for name, value in flags.items() if name not in left_out}
    if "source" in flags:
        keywords |= flags["source"].keywords()
    keywords["command"] = shlex.join(["sumo-bridge", *sys.argv[1:]])
    return keywords | more
