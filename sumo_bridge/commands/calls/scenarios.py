"""Inspecting a scenario, building one from a corridor file, and adding a managed lane to one."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sumo_bridge.commands.calls.keywords import (
    Interfaces,
    Layers,
    Names,
    PathName,
    names_in,
    number,
    scenario_of,
    switch,
)
from sumo_bridge.common.errors import InputError, InputWarning
from sumo_bridge.common.files import CONFIG, as_path
from sumo_bridge.common.modes import NewAccess, mode
from sumo_bridge.common.records import CorridorRecord, InterfaceRecord
from sumo_bridge.results.safety import staged
from sumo_bridge.simulation.scenario.build import build_scenario
from sumo_bridge.simulation.scenario.change.retrofit import add_managed_lane, restore_from_map
from sumo_bridge.simulation.scenario.change.stretch import NewLane
from sumo_bridge.simulation.scenario.scenario import locate, open_scenario

NOT_IN_SUMO_FILES = (
    "{}: SUMO's files cannot hold its {}. When you run them, give those tables in `settings`, and any calibration "
    "file as `calibration`."
)


class Inspection(dict[str, Any]):
    """The layout found in a scenario. It is the same mapping as "layout" in a run's record."""

    @property
    def managed_lanes(self) -> list[str]:
        return self["managed_lanes"]

    @property
    def eligible_classes(self) -> list[str]:
        return self["eligible_classes"]

    @property
    def eligible_types(self) -> list[str]:
        """The eligible vehicle types. Empty unless eligibility is set by type."""
        return self["eligible_types"]

    @property
    def interfaces(self) -> list[InterfaceRecord]:
        """Each has its id, corridor, edges, access, start_m and end_m, and whether drivers may enter and leave."""
        return self["interfaces"]

    @property
    def corridors(self) -> list[CorridorRecord]:
        """Each has its id, length_m, edges, eligible_classes, cells and ramps."""
        return self["corridors"]

    @property
    def notes(self) -> list[str]:
        return self["notes"]


@dataclass(frozen=True)
class Retrofit:
    """A scenario with a new managed lane. Pass it to any function as the scenario."""

    config: Path  # The new .sumocfg.
    edges: list[str]  # The edges that have the managed lane.
    notes: list[str]

    def __fspath__(self) -> str:
        return str(self.config)


def inspect(
    scenario: PathName,
    *,
    settings: Layers = None,
    calibration: PathName | None = None,
    sumo_args: Sequence[Any] = (),
    managed_lanes: Names = (),
    interfaces: Interfaces = (),
    eligible_classes: Names = (),
    eligible_types: Names = (),
) -> Inspection:
    """Find the managed lanes, interfaces, cells and ramps. The arguments are those of `run`."""
    with scenario_of(locals()) as road:
        inspection = Inspection(road.layout.describe())
        inspection.notes.extend(road.notes)
        try:
            road.check_eligible()
        except InputError as problem:
            inspection.notes.append(str(problem))
    return inspection


def build(corridor: PathName, out: PathName, *, force: bool = False) -> Path:
    """Convert a corridor file to plain SUMO files, and return the .sumocfg's path. Notes on counts become warnings.

    Args:
        corridor: a corridor file, or a bundled name.
        out: the folder to write.
        force: replace a scenario that sumo-bridge wrote in `out`.
    """
    as_path(corridor, "corridor")
    source = locate(corridor, folders=False)
    folder = as_path(out, "out")
    if source.suffix.lower() in (".sumocfg", ".xml"):
        raise InputError(f"{source}: this is a SUMO file already. `sumo_bridge.build` takes a corridor file in TOML.")
    inputs = [source]
    with staged(folder, CONFIG, switch(force, "force"), inputs) as stage:
        demand = build_scenario(source, stage)
        inputs += filter(None, [demand.counts_file])
    notes = list(demand.counts.notes)
    if lost := demand.spec.parts_beyond_sumo:
        notes.append(NOT_IN_SUMO_FILES.format(source, ", ".join(lost)))
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return folder.absolute() / CONFIG


def retrofit(
    scenario: PathName,
    from_edge: str | None = None,
    to_edge: str | None = None,
    out: PathName = "retrofit",
    *,
    osm: PathName | None = None,
    eligible_share: float | None = None,
    access: str = "continuous",
    gates: Names = (),
    convert: bool = False,
    force: bool = False,
) -> Retrofit:
    """Copy a scenario, with an HOV lane on the median side or with the HOV lanes that a map states.

    Args:
        scenario: the original, which is never changed.
        from_edge, to_edge: the first and the last edge to get the lane.
        out: the folder to write.
        osm: instead of the edges, the OpenStreetMap file that the network was imported from.
        eligible_share: the share of the cars that become carpools. By default, the scenario keeps its own carpools.
            If it has none, a new lane gets 0.2.
        access: "continuous", or "gated" for access points at both ends and about every 1,200 m.
        gates: the edges for the access points, instead of that default spacing.
        convert: turn the existing median lane into the managed one, instead of adding a lane.
        force: replace a scenario that sumo-bridge wrote in `out`.
    """
    as_path(scenario, "scenario")
    folder = as_path(out, "out")
    share = None if eligible_share is None else number(eligible_share, "eligible_share", 0, 1)
    named_gates = names_in(gates, "gates")
    lane = NewLane(
        str(from_edge), str(to_edge), mode(NewAccess, access, "access"), named_gates, switch(convert, "convert")
    )
    if osm is None and None in (from_edge, to_edge):
        raise InputError("Give `from_edge` and `to_edge` for a new lane, or `osm` for the lanes that a map states.")
    if osm is not None and ((from_edge, to_edge) != (None, None) or named_gates or lane.access is NewAccess.GATED):
        raise InputError(
            "`osm` restricts the lanes that the map states, so leave out `from_edge`, `to_edge`, `gates` and "
            "`access`. To try access points, run the copy with the setting access=gated."
        )
    replacing = switch(force, "force")
    with open_scenario(scenario) as original, staged(folder, CONFIG, replacing, original.files_read) as stage:
        if osm is None:
            edges, notes = add_managed_lane(original, lane, share, stage)
        else:
            edges, notes = restore_from_map(original, as_path(osm, "osm"), share, stage)
        return Retrofit(folder.absolute() / CONFIG, edges, [*original.notes, *notes])
