"""The corridor file: a road and its demand in about twenty lines of TOML."""

from enum import StrEnum
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import read_toml
from sumo_bridge.common.schema import Document, Table, validated
from sumo_bridge.common.settings import (
    BeyondFactor,
    ManagedLaneSettings,
    MeteringSettings,
    Occupancy,
    PolicySettings,
    Separation,
    TollSettings,
)
from sumo_bridge.road.corridor.model import RampKind
from sumo_bridge.simulation.scenario.counts import MAINLINE, MAX_DURATION_S, MAX_FLOW_VEH_H, MAX_ROWS

MAX_LENGTH_M = 500_000
MIN_PIECE_M = 50  # A shorter section or lane leaves netconvert no room between two junctions.
Flow = Annotated[float, Field(ge=0, le=MAX_FLOW_VEH_H)]
Share = Annotated[float, Field(ge=0, le=1)]
SETTINGS_TABLES = ("corridor", "managed_lane", "policy", "toll", "metering", "occupancy")


class SectionAccess(StrEnum):
    """The kind of separation between the GP lanes and the managed lane in a section."""

    NONE = "none"  # There is no managed lane.
    CLOSED = "closed"
    GATE = "gate"
    CONTINUOUS = "continuous"
    SEPARATED = "separated"
    CONNECTOR = "connector"

    @property
    def is_separate(self) -> bool:
        """Whether the managed lane has a carriageway of its own."""
        return self in (SectionAccess.SEPARATED, SectionAccess.CONNECTOR)

    @property
    def is_beside(self) -> bool:
        """Whether the managed lane shares an edge with the GP lanes."""
        return self in (SectionAccess.CLOSED, SectionAccess.GATE, SectionAccess.CONTINUOUS)

    @property
    def lets_across(self) -> bool:
        return self not in (SectionAccess.CLOSED, SectionAccess.SEPARATED)


class Section(Table):
    length_m: float = Field(ge=MIN_PIECE_M, le=MAX_LENGTH_M)
    access: SectionAccess
    lanes: int | None = Field(None, ge=1, le=12)
    speed_km_h: float | None = Field(None, ge=10, le=200)


class PlacedSection(NamedTuple):
    section: Section
    start: float
    end: float


class Flowing(Table):
    flow_veh_h: list[Flow] | None = Field(None, min_length=1, max_length=MAX_ROWS)

    @field_validator("flow_veh_h", mode="before")
    @classmethod
    def _constant(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | float) else value


class RampSpec(Flowing):
    name: str = Field(min_length=1, max_length=100)
    kind: RampKind
    at_m: float = Field(gt=0)
    group: Literal["gp", "managed"] = "gp"
    share: Share | None = None
    auxiliary_m: float = Field(250.0, ge=MIN_PIECE_M, le=2000)
    length_m: float = Field(300.0, ge=100, le=5000)  # Along the road.

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.is_on and self.flow_veh_h:
            raise ValueError("an off-ramp takes a share of the passing traffic, and no flow_veh_h")
        if self.is_on and self.share is not None:
            raise ValueError("an on-ramp takes flow_veh_h, not a share")
        return self

    @property
    def is_on(self) -> bool:
        return self.kind is RampKind.ON

    @property
    def auxiliary(self) -> tuple[float, float]:
        """The start and end position of the ramp's acceleration or deceleration lane."""
        if self.is_on:
            return (self.at_m, self.at_m + self.auxiliary_m)
        return (self.at_m - self.auxiliary_m, self.at_m)

    @property
    def is_direct(self) -> bool:
        """Whether this is a direct-access ramp of the managed lane."""
        return self.group == "managed"

    def collides_with(self, other: "RampSpec") -> bool:
        """Whether auxiliary lanes on one side meet, other than as a weaving lane from an on-ramp to an off-ramp."""
        on, off = (self, other) if self.is_on else (other, self)
        on_start, on_end = on.auxiliary
        off_start, off_end = off.auxiliary
        weaves = on.kind is not off.kind and on_start <= off_start and on_end <= off_end
        meet = off_start <= on_end and on_start <= off_end
        return meet and self.group == other.group and not weaves


class DemandSpec(Flowing):
    time_s: list[Annotated[float, Field(ge=0, le=MAX_DURATION_S)]] = Field(
        [0.0, 3600.0], min_length=2, max_length=MAX_ROWS + 1
    )
    counts: str | None = None
    day: str | None = None  # The name of the day that `counts` are from.
    days: str | None = None  # A folder with the counts of other days, as DAY.csv. DAY.toml has the day's flow limits.
    sheet: str | None = None  # The sheet to read, if `counts` is a workbook.
    eligible_share: Share = 0.2
    truck_share: Share = 0.0
    bus_share: Share = 0.0  # Of the mainline's flow. Or give buses_veh_h.
    buses_veh_h: Flow = 0.0
    carpool_shift: Share = 0.0
    arrivals: Literal["random", "even"] = "random"
    exact_departures: bool = False  # Vehicles also enter between two steps, so an entrance carries what a lane does.

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.counts is None) == (self.flow_veh_h is None):
            raise ValueError("give either flow_veh_h or counts, the name of a CSV or .xlsx file")
        if self.bus_share and self.buses_veh_h:
            raise ValueError("give either bus_share or buses_veh_h")
        if any(later <= earlier for earlier, later in pairwise(self.time_s)):
            raise ValueError("time_s must increase")
        return self


class Drivers(Table):
    """Driver behaviour. The defaults fit US freeways: a little over the speed limit, and about 2,000 veh/h per lane."""

    headway_s: float = Field(1.4, ge=0.1, le=10)
    gap_m: float = Field(2.2, ge=0, le=50)  # Between standing cars.
    speed_factor: float = Field(1.05, ge=0.5, le=2)  # Mean desired speed divided by the speed limit.
    dawdling: float = Field(0.5, ge=0, le=1)  # SUMO's sigma.
    assertiveness: float | None = Field(None, gt=0, le=10)  # SUMO's lcAssertive.


class CrossSection(Table):
    """The part of the settings' table [corridor] that a corridor file may hold."""

    separation: Separation | None = None
    beyond_capacity_factor: BeyondFactor = 1.0


class CorridorSpec(Document):
    lanes: int = Field(3, ge=1, le=12)
    managed_lanes: int = Field(1, ge=1, le=4)
    speed_km_h: float = Field(105.0, ge=10, le=200)
    step_s: float = Field(1.0, ge=0.1, le=1)
    sections: list[Section] = Field(min_length=1, max_length=2000)
    ramps: list[RampSpec] = Field([], max_length=200)
    demand: DemandSpec
    drivers: Drivers = Drivers()
    calibration: str | None = None  # Path of a calibration, relative to the corridor file.
    corridor: CrossSection = CrossSection()
    managed_lane: ManagedLaneSettings = ManagedLaneSettings()
    occupancy: Occupancy = Occupancy()
    policy: PolicySettings = PolicySettings()
    toll: TollSettings = TollSettings()
    metering: MeteringSettings = MeteringSettings()

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that the corridor file gives. The user's other settings override them."""
        tables = dict.fromkeys(SETTINGS_TABLES, True)
        given = self.model_dump(include={**tables, "demand": {"carpool_shift"}}, exclude_unset=True)
        given["occupancy"] = self.occupancy.model_dump(include={"eligible", "ineligible"}) | given.get("occupancy", {})
        return {name: table for name, table in given.items() if table or name != "demand"}

    @property
    def parts_beyond_sumo(self) -> list[str]:
        """The parts of the file that only sumo-bridge applies. Plain SUMO files cannot hold them."""
        parts = [name for name in (*SETTINGS_TABLES, "calibration") if name in self.model_fields_set]
        if self.demand.carpool_shift:
            parts.append("demand.carpool_shift")
        return parts

    @property
    def bounds(self) -> list[float]:
        """The start position of each section, followed by the end of the corridor."""
        return list(accumulate((section.length_m for section in self.sections), initial=0.0))

    @property
    def cuts(self) -> list[float]:
        """Where the cross-section changes: at the ends of the sections, and of the ramps' auxiliary lanes."""
        return [*self.bounds, *(position for ramp in self.ramps for position in ramp.auxiliary)]

    @property
    def placed_sections(self) -> list[PlacedSection]:
        bounds = self.bounds
        return list(map(PlacedSection, self.sections, bounds, bounds[1:]))

    @property
    def on_ramps(self) -> list[RampSpec]:
        return [ramp for ramp in self.ramps if ramp.is_on]

    @property
    def off_ramps(self) -> list[RampSpec]:
        """In driving order."""
        return sorted((ramp for ramp in self.ramps if not ramp.is_on), key=lambda ramp: ramp.at_m)

    def managed_lanes_in(self, section: Section) -> int:
        """Those beside the GP lanes. Those on a separate carriageway do not count."""
        return self.managed_lanes if section.access.is_beside else 0

    def with_counts(self, file: str) -> Self:
        """With the demand of another CSV file."""
        return self.model_copy(update={"demand": self.demand.model_copy(update={"counts": file, "sheet": None})})

    def speed_in(self, section: Section) -> float:
        """The speed limit in m/s."""
        return (section.speed_km_h or self.speed_km_h) / 3.6

    def sections_in(self, start: float, end: float) -> list[Section]:
        return [section for section, first, last in self.placed_sections if first < end and last > start]

    @model_validator(mode="after")
    def _buildable(self) -> Self:
        self._check_sections()
        if self.drivers.headway_s < self.step_s:
            raise ValueError("drivers.headway_s is shorter than step_s, so they would collide; shorten the step")
        for k, ramp in enumerate(self.ramps):
            if problem := self._problem_with(ramp, self.ramps[:k]):
                raise ValueError(f"ramps, entry {k + 1} ('{ramp.name}'): {problem}")
        return self

    def _check_sections(self) -> None:
        length = self.bounds[-1]
        if length > MAX_LENGTH_M:
            raise ValueError(f"sections: {length / 1000:,.0f} km is over the limit of {MAX_LENGTH_M // 1000} km")
        lines = [section.access for section in self.sections]
        if set(lines) == {SectionAccess.NONE}:
            raise ValueError(
                "sections: every access is 'none', so there is no managed lane; use 'gate' or 'continuous'"
            )
        for k, (before, line, after) in enumerate(zip([None, *lines], lines, [*lines[1:], None], strict=False), 1):
            place = f"sections, entry {k}"
            if line is SectionAccess.CONNECTOR and {before, after} != {SectionAccess.SEPARATED}:
                raise ValueError(f"{place}: a connector needs a 'separated' section on each side")
            if line is SectionAccess.SEPARATED and None in (before, after):
                raise ValueError(f"{place}: a corridor cannot begin or end 'separated'; add a 'none' section there")

    def _problem_with(self, ramp: RampSpec, earlier: list[RampSpec]) -> str | None:
        start, end = ramp.auxiliary
        length = self.bounds[-1]
        if ramp.name == MAINLINE or any(other.name == ramp.name for other in earlier):
            return "this name is taken; choose another"
        if start < MIN_PIECE_M or end > length - MIN_PIECE_M:
            return (
                f"its auxiliary lane, {start:g} to {end:g} m, must lie {MIN_PIECE_M} m inside the corridor "
                f"(0 to {length:g} m); change at_m or auxiliary_m"
            )
        if ramp.is_direct and not all(section.access.is_beside for section in self.sections_in(start - 1, end + 1)):
            return "a managed ramp needs closed, gate or continuous sections around it"
        for other in earlier:
            if ramp.collides_with(other):
                return f"its auxiliary lane meets that of '{other.name}'; move or shorten one"
        return None


def read_spec(path: Path, day: str | None = None) -> CorridorSpec:
    """With a `day` other than the file's own, the demand has the counts of that day."""
    spec = validated(CorridorSpec, read_toml(path), path, from_file=True)
    if day is None or day == spec.demand.day:
        return spec
    days = days_of(path, spec)
    if day not in days:
        if days:
            hint = f"Choose from: {', '.join(days)}."
        else:
            hint = "A survey of several days has them."
        raise InputError(f"{path}: it has no counts of the day '{day}'. {hint}")
    return spec.with_counts(f"{spec.demand.days}/{day}.csv")


def days_of(path: Path, spec: CorridorSpec) -> list[str]:
    """The days that the corridor file has counts of."""
    demand = spec.demand
    days = {demand.day} if demand.day else set()
    if demand.days:
        folder = path.parent / demand.days
        if not folder.is_dir():
            raise InputError(f"{path}: demand.days: {folder} is no folder. Restore it, or remove the key.")
        days.update(file.stem for file in folder.glob("*.csv"))
    return sorted(days, key=lambda day: (len(day), day))
