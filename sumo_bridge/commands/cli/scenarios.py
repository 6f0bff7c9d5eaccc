"""Commands that inspect a scenario, or make one from a corridor file, another scenario or detector data."""

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import sumo_bridge
from sumo_bridge.commands.cli import options as o
from sumo_bridge.commands.cli.studies import show_result
from sumo_bridge.commands.cli.terminal import as_argument, say, show_notes, show_table
from sumo_bridge.common.errors import InputWarning
from sumo_bridge.common.flags import for_command_line
from sumo_bridge.common.modes import FREE_SPEED_KM_H, NewAccess, Side, Units
from sumo_bridge.common.records import CorridorRecord, InterfaceRecord, RampRecord
from sumo_bridge.results.phrases import counted

if TYPE_CHECKING:
    from sumo_bridge.commands.calls.scenarios import Inspection


@o.on_scenario
def inspect(
    source: o.ScenarioOptions, as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False
) -> None:
    """Show the managed lanes, access points and ramps of a scenario."""
    inspection = sumo_bridge.inspect(**source.keywords())
    if as_json:
        print(json.dumps(inspection | {"notes": list(map(for_command_line, inspection.notes))}, indent=1))
        return
    for corridor in inspection.corridors:
        _show_corridor(inspection, corridor)
    say(f"Managed lanes: {' '.join(inspection.managed_lanes)}")
    show_notes(inspection.notes)


def build(
    corridor: Annotated[str, Argument(metavar="CORRIDOR.toml", help="A corridor file, or a bundled name.")],
    out: o.Out,
    force: o.Force = False,
) -> None:
    """Write plain SUMO files from a corridor file."""
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        say(f"Wrote {sumo_bridge.build(corridor, out, force=force)}")
    show_notes(str(warning.message) for warning in caught if warning.category is InputWarning)


def retrofit(
    scenario: o.ScenarioName,
    out: o.Out,
    from_edge: Annotated[str | None, Option("--from", metavar="EDGE", help="The first edge to get the lane.")] = None,
    to_edge: Annotated[str | None, Option("--to", metavar="EDGE", help="The last edge to get the lane.")] = None,
    osm: Annotated[
        Path | None, Option(metavar="FILE", help="Instead, restrict the HOV lanes that this OpenStreetMap file states.")
    ] = None,
    eligible_share: Annotated[
        float | None,
        Option(help="The share of the cars that become carpools. Default: the scenario's own, or 0.2 for a new lane."),
    ] = None,
    access: Annotated[
        NewAccess, Option(help="gated puts access points at both ends, and about every 1,200 m.")
    ] = NewAccess.CONTINUOUS,
    gates: Annotated[
        list[str] | None,
        Option(
            "--gate",
            metavar="EDGE",
            help="Put an access point on this edge, in place of the automatic ones. Repeat it.",
        ),
    ] = None,
    convert: Annotated[bool, Option("--convert", help="Convert the existing median lane. Do not add a lane.")] = False,
    force: o.Force = False,
) -> None:
    """Copy a scenario, with an HOV lane added, or with the HOV lanes of its map restored."""
    made = sumo_bridge.retrofit(**locals())
    if osm:
        done = "Restricted the map's HOV lanes on"
    elif convert:
        done = "Made the median lane a managed one on"
    else:
        done = "Added a managed lane to"
    say(f"{done} {counted(len(made.edges), 'edge')}. Wrote {made.config}")
    show_notes(made.notes)


def _show_corridor(inspection: "Inspection", corridor: CorridorRecord) -> None:
    edges = corridor["edges"]
    say(
        f"Corridor {corridor['id']}: {corridor['length_m']:,.0f} m in {len(corridor['cells'])} cells, "
        f"from {edges[0]} to {edges[-1]}"
    )
    say(f"Eligible: {', '.join(inspection.eligible_types or corridor['eligible_classes'])}\n")
    places = [
        _interface_row(interface) for interface in inspection.interfaces if interface["corridor"] == corridor["id"]
    ]
    places += map(_ramp_row, corridor["ramps"])
    rows = [[*words, f"{start:,.0f}", f"{end:,.0f}"] for start, end, words in sorted(places, key=lambda row: row[0])]
    show_table([["Interface", "Kind", "Way", "Edges", "From (m)", "To (m)"], *rows], text_columns=4)


def _interface_row(interface: InterfaceRecord) -> tuple[float, float, list[str]]:
    ways = " and ".join(way for way in ("enter", "leave") if interface[way])
    words = [interface["id"], interface["access"], ways, " ".join(interface["edges"])]
    return interface["start_m"], interface["end_m"], words


def _ramp_row(ramp: RampRecord) -> tuple[float, float, list[str]]:
    position = ramp["position_m"]
    name = f"{ramp['edge']} {ramp.get('name', '')}".strip()
    return position, position, ["", f"{ramp['kind']}-ramp", ramp["group"], name]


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
    between: Annotated[
        str | None,
        Option(metavar="LOW:HIGH", help="Use only the stations between these two positions, in the file's unit."),
    ] = None,
    hov_lanes: Annotated[int, Option(min=1, max=4, help="How many numbered lanes at the median are managed.")] = 1,
    lanes_from: Annotated[
        Side | None, Option(help="Where lane numbers start. By default 1 is at the median, and 0 at the kerb.")
    ] = None,
    free_speed_km_h: Annotated[
        float, Option(help="The free-flow speed. It is needed for loops that measure no speed.")
    ] = FREE_SPEED_KM_H,
    time_zone: Annotated[
        str | None, Option(metavar="NAME", help="The road's time zone, such as America/Chicago, for Unix times.")
    ] = None,
    keep_odd_days: Annotated[
        bool, Option("--keep-odd-days", help="Do not leave out holidays and other odd days.")
    ] = False,
    model: Annotated[
        list[str] | None,
        Option(metavar="M", help="Fit this lane choice model too, besides balancing, exact and logit. Repeat it."),
    ] = None,
    settings: o.SettingsFile = None,
    overrides: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="A setting of today's road, such as rule=toll. Repeat it."),
    ] = None,
    units: o.ReportUnits = Units.METRIC,
    verbose: o.Verbose = False,
    force: o.Force = False,
) -> None:
    """Build a calibrated corridor from loop detector data."""
    keywords = o.as_keywords(locals(), "overrides", hours=",".join(hours or ()))
    keywords["settings"] = [settings, o.assignments(overrides)]
    result = sumo_bridge.survey(**keywords, progress=True)
    show_result(result, units, verbose)
    say(f"Every command takes {out} as its scenario. Score it with: sumo-bridge validate {as_argument(out)}")
