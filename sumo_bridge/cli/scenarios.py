"""Commands that look at or make a scenario."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sumo_bridge.cli import options as o
from sumo_bridge.cli.terminal import say, show_table
from sumo_bridge.errors import InputError


class Access(StrEnum):
    CONTINUOUS = "continuous"
    GATED = "gated"


@o.on_scenario
def inspect(
    source: o.Source, as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False
) -> None:
    """Show the managed lanes, interfaces and ramps that were found."""
    with source.open() as opened:
        found = opened.layout.describe()
        try:
            opened.check_eligible()
        except InputError as problem:
            found["notes"].append(str(problem))
    if as_json:
        print(json.dumps(found, indent=1))
        return
    for corridor in found["corridors"]:
        edges, eligible = corridor["edges"], found["eligible_types"] or corridor["eligible_classes"]
        say(
            f"Corridor {corridor['id']}: {corridor['length_m']:,.0f} m in {len(corridor['cells'])} cells, "
            f"from {edges[0]} to {edges[-1]}"
        )
        say(f"Eligible: {', '.join(eligible)}\n")
        rows = [
            (
                i["id"],
                i["access"],
                " and ".join(way for way in ("enter", "leave") if i[way]),
                " ".join(i["edges"]),
                i["start_m"],
                i["end_m"],
            )
            for i in found["interfaces"]
            if i["corridor"] == corridor["id"]
        ]
        rows += [
            ("", f"{r['kind']}-ramp", r["group"], r["edge"], r["position_m"], r["position_m"])
            for r in corridor["ramps"]
        ]
        rows = [(*row[:4], f"{row[4]:,.0f}", f"{row[5]:,.0f}") for row in sorted(rows, key=lambda row: row[4])]
        show_table([("Interface", "Kind", "Way", "Edges", "From (m)", "To (m)"), *rows], text_columns=4)
    say(f"Managed lanes: {' '.join(found['managed_lanes'])}")
    for note in found["notes"]:
        say(f"Note: {note}")


def build(
    corridor: Annotated[str, Argument(metavar="CORRIDOR.toml", help="A corridor file, or a bundled name.")],
    out: o.Out,
    force: o.Force = False,
) -> None:
    """Write plain SUMO files from a corridor file."""
    from sumo_bridge.scenario import build as builder
    from sumo_bridge.scenario.scenario import locate

    source = locate(corridor)
    with _staged(out, force, [source]) as folder:
        builder.build(source, folder)
    say(f"Wrote {out / builder.CONFIG}")


def retrofit(
    scenario: o.ScenarioName,
    first: Annotated[str, Option("--from", metavar="EDGE", help="The first edge to get the lane.")],
    last: Annotated[str, Option("--to", metavar="EDGE", help="The last one.")],
    out: o.Out,
    eligible_share: Annotated[float, Option(help="The share of the cars that become carpools.")] = 0.2,
    access: Annotated[
        Access, Option(help="gated opens both ends, and an edge about every 1,200 m.")
    ] = Access.CONTINUOUS,
    gates: Annotated[
        list[str] | None, Option("--gate", metavar="EDGE", help="Put a gate here instead. Repeat it.")
    ] = None,
    force: o.Force = False,
) -> None:
    """Copy a scenario, with an HOV lane added and some of its cars made eligible."""
    from sumo_bridge.scenario import retrofit as retrofitter
    from sumo_bridge.scenario.build import CONFIG
    from sumo_bridge.scenario.scenario import open_scenario

    named = [gate for text in gates or () for gate in text.split(",")]
    with open_scenario(scenario) as opened, _staged(out, force, opened.input_files) as folder:
        edges, cars = retrofitter.retrofit(opened, first, last, eligible_share, access == Access.GATED, named, folder)
    say(f"Added a managed lane to {len(edges)} edges. Wrote {out / CONFIG}")
    if not cars:
        say("Note: the route files have no cars, so none became eligible. Add demand with the vClass 'hov'.")


@contextmanager
def _staged(out: Path, force: bool, originals: list[Path]) -> Iterator[Path]:
    """A folder to work in. Its files move to `out` only if all went well, and never over an original."""
    import shutil
    import tempfile

    from sumo_bridge.results.folder import claim_files

    with tempfile.TemporaryDirectory(prefix="sumo-bridge-") as name:
        yield Path(name)
        names = sorted(os.listdir(name))
        if {path.resolve() for path in originals} & {(out / file).resolve() for file in names}:
            raise InputError(f"{out} holds the original scenario, which is never changed. Choose another folder.")
        claim_files(out, names, force)
        for file in names:
            shutil.move(Path(name, file), out / file)
