"""The arguments that several commands share."""

import shlex
import sys
from contextlib import AbstractContextManager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from sumo_bridge.errors import InputError

if TYPE_CHECKING:
    from sumo_bridge.corridor.scenario import Scenario


class BackendName(StrEnum):
    LIBSUMO = "libsumo"
    TRACI = "traci"


def _names(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=f"{text} Repeat it, or use commas.")


ScenarioName = Annotated[
    str,
    Argument(metavar="SCENARIO", help="A .sumocfg, a corridor TOML file, or gated, continuous, separated or paper."),
]
SumoArgs = Annotated[list[str] | None, Argument(metavar="[-- SUMO OPTIONS]", help="What follows -- goes to SUMO.")]
ModelName = Annotated[
    str, Option("--model", help="balancing, exact, logit, fixed:share=X, native or package.module:Name, with options.")
]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write.")]
Force = Annotated[bool, Option("--force", help="Replace a result that is already there.")]
Backend = Annotated[BackendName, Option(help="libsumo is faster; traci runs SUMO as its own process.")]
Jobs = Annotated[int | None, Option(min=1, help="Runs at a time. By default, one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
SettingsFile = Annotated[Path | None, Option("--settings", metavar="FILE", help="A TOML file of settings.")]
Calibration = Annotated[Path | None, Option(metavar="FILE", help="A file that `calibrate` wrote.")]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="One setting, such as exchange=gross.")
]
ManagedLanes = Annotated[list[str] | None, _names("--managed-lane", "LANE", "A managed lane, instead of detection.")]
EligibleClasses = Annotated[list[str] | None, _names("--eligible-class", "CLASS", "A vehicle class that is eligible.")]
EligibleTypes = Annotated[list[str] | None, _names("--eligible-type", "TYPE", "A vehicle type that is eligible.")]
Interfaces = Annotated[
    list[str] | None,
    Option("--interface", metavar="EDGE[,EDGE]", help="The edges of one interface. Repeat it for more."),
]


def opened(context: Context) -> "AbstractContextManager[Scenario]":
    """The scenario of a command, under its calibration, settings file and flags, in that order."""
    from sumo_bridge.choice.models import parse_value
    from sumo_bridge.corridor.scenario import open_scenario

    given = context.params
    flags: dict[str, Any] = {
        key: ",".join(given[key]) for key in ("managed_lanes", "eligible_classes", "eligible_types") if given[key]
    }
    if given["interfaces"]:
        flags["interfaces"] = list(given["interfaces"])
    for text in given["overrides"] or ():
        key, _, value = text.partition("=")
        if not value:
            raise InputError(f"--set {text}: write KEY=VALUE, as in exchange=gross.")
        flags[key.strip()] = parse_value(value.strip())
    layers = given["calibration"], given["settings"], flags
    return open_scenario(given["scenario"], *layers, sumo_args=given["sumo_args"] or ())


def command_line() -> str:
    return shlex.join(["sumo-bridge", *sys.argv[1:]])
