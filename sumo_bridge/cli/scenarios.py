"""Commands that look at or make a scenario."""

import json
import warnings
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import sumo_bridge
from sumo_bridge.cli import options as o
from sumo_bridge.cli.terminal import say, show_notes, show_table
from sumo_bridge.cli.wording import for_command_line
from sumo_bridge.errors import InputWarning
from sumo_bridge.modes import NewAccess

if TYPE_CHECKING:
    from sumo_bridge.calls.scenarios import Inspection


@o.on_scenario
def inspect(
    source: o.ScenarioOptions, as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False
) -> None:
    """Show the managed lanes, interfaces and ramps that were found."""
    found = sumo_bridge.inspect(source.scenario, **source.keywords())
    if as_json:
        print(json.dumps(found | {"notes": list(map(for_command_line, found.notes))}, indent=1))
        return
    for corridor in found.corridors:
        _show_corridor(found, corridor)
    say(f"Managed lanes: {' '.join(found.managed_lanes)}")
    show_notes(found.notes)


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
    first: Annotated[str, Option("--from", metavar="EDGE", help="The first edge to get the lane.")],
    last: Annotated[str, Option("--to", metavar="EDGE", help="The last one.")],
    out: o.Out,
    eligible_share: Annotated[float, Option(help="The share of the cars that become carpools.")] = 0.2,
    access: Annotated[
        NewAccess, Option(help="gated opens both ends, and an edge about every 1,200 m.")
    ] = NewAccess.CONTINUOUS,
    gates: Annotated[
        list[str] | None, Option("--gate", metavar="EDGE", help="Put a gate here instead. Repeat it.")
    ] = None,
    convert: Annotated[bool, Option("--convert", help="Turn the median lane into the managed one; add none.")] = False,
    force: o.Force = False,
) -> None:
    """Copy a scenario, with an HOV lane added and some of its cars made eligible."""
    made = sumo_bridge.retrofit(
        scenario,
        first,
        last,
        out,
        eligible_share=eligible_share,
        access=access,
        gates=gates or (),
        convert=convert,
        force=force,
    )
    done = "Made the median lane a managed one on" if convert else "Added a managed lane to"
    say(f"{done} {len(made.edges)} edges. Wrote {made.config}")
    show_notes(made.notes)


def _show_corridor(found: "Inspection", corridor: dict[str, Any]) -> None:
    edges = corridor["edges"]
    say(
        f"Corridor {corridor['id']}: {corridor['length_m']:,.0f} m in {len(corridor['cells'])} cells, "
        f"from {edges[0]} to {edges[-1]}"
    )
    say(f"Eligible: {', '.join(found.eligible_types or corridor['eligible_classes'])}\n")
    places = [_interface_row(interface) for interface in found.interfaces if interface["corridor"] == corridor["id"]]
    places += map(_ramp_row, corridor["ramps"])
    rows = [[*words, f"{start:,.0f}", f"{end:,.0f}"] for start, end, words in sorted(places, key=lambda row: row[0])]
    show_table([["Interface", "Kind", "Way", "Edges", "From (m)", "To (m)"], *rows], text_columns=4)


def _interface_row(interface: dict[str, Any]) -> tuple[float, float, list[str]]:
    ways = " and ".join(way for way in ("enter", "leave") if interface[way])
    words = [interface["id"], interface["access"], ways, " ".join(interface["edges"])]
    return interface["start_m"], interface["end_m"], words


def _ramp_row(ramp: dict[str, Any]) -> tuple[float, float, list[str]]:
    return (
        ramp["position_m"],
        ramp["position_m"],
        ["", f"{ramp['kind']}-ramp", ramp["group"], f"{ramp['edge']} {ramp['name']}".strip()],
    )
