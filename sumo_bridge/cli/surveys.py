"""The command that builds a scenario from detector data."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import sumo_bridge
from sumo_bridge.cli import options as o
from sumo_bridge.cli.studies import ReportUnits, show_result
from sumo_bridge.cli.terminal import say
from sumo_bridge.modes import FREE_SPEED_KM_H, Side, Units


def survey(
    detectors: Annotated[
        list[Path],
        Argument(metavar="DETECTORS", help="Tables, PeMS station_5min files or SUMO loop output; or their folder."),
    ],
    stations: Annotated[
        Path, Option(metavar="FILE", help="A table of positions, PeMS metadata, or the .sumocfg of SUMO's loops.")
    ],
    out: o.Out = Path("survey"),
    reverse: Annotated[bool, Option("--reverse", help="Traffic runs toward lower positions.")] = False,
    hours: Annotated[
        list[str] | None, Option(metavar="SPAN", help="When the lane is restricted, as 15:00-19:00. Default: always.")
    ] = None,
    window: Annotated[str | None, Option(metavar="SPAN", help="The part of each day to use.")] = None,
    road: Annotated[str | None, Option(help="One freeway and direction of PeMS metadata, such as 880N.")] = None,
    between: Annotated[str | None, Option(metavar="LOW:HIGH", help="The positions to use, in the file's unit.")] = None,
    hov_lanes: Annotated[int, Option(min=1, max=4, help="How many numbered lanes at the median are managed.")] = 1,
    lanes_from: Annotated[
        Side | None, Option(help="Where lane numbers start. By default 1 is at the median, and 0 at the kerb.")
    ] = None,
    free_speed_km_h: Annotated[float, Option(help="Of free traffic, for loops without speeds.")] = FREE_SPEED_KM_H,
    units: ReportUnits = Units.METRIC,
    force: o.Force = False,
) -> None:
    """Check detector data, and build a corridor that reproduces it."""
    result = sumo_bridge.survey(
        detectors,
        stations,
        out,
        reverse=reverse,
        hours=",".join(hours or ()),
        window=window,
        road=road,
        between=between,
        hov_lanes=hov_lanes,
        lanes_from=lanes_from,
        free_speed_km_h=free_speed_km_h,
        force=force,
        command=o.command_line(),
    )
    show_result(result, units)
    say(f"Every command takes {out} as its scenario. Score it with: sumo-bridge validate {out}")
