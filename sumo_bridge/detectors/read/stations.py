"""The types that all detector readers share, and the reader for station lists.

A station list is a plain table or PeMS metadata. `sumo_loops` makes one from a SUMO scenario. A column `type` says
which stations measure the mainline, the managed lane or a ramp.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sumo_bridge.common.errors import InputError, some, suggest
from sumo_bridge.common.modes import MILE
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.readers.sheets.sheet import Row, Sheet, key_of, looks_numeric, read_column, stream_sheets
from sumo_bridge.simulation.scenario.counts import SUMMARY_ROW

STATION = re.compile(r"(?:detector_)?(?:station|vds|site|location)(?:_?(?:id|name|no\.?|number))?|id|name")
DETECTOR = re.compile(r"(?:detector|loop)(?:_?id)?")
LANE = re.compile(r"lane(?:_?(?:id|no\.?|number|index|group|type))?|group")
LANES = re.compile(r"(?:n_|num_|number_of_|total_)?lanes")
GP_LANES = re.compile(r"gp_lanes")
MANAGED_LANES = re.compile(r"(?:managed|hov)_lanes")
TYPE = re.compile(r"(?:station_|detector_)?(?:type|kind)")
_PLACE = r"(?:position|pos|distance|chainage|offset|location|x)"
METRES_IN = {  # Metres per unit, by column title. The first pattern that matches a column is used.
    re.compile(r"abs(?:olute)?_?(?:pm|post_?mile)"): MILE,
    re.compile(rf"post_?mile|mile_?(?:post|marker|point)?|miles|pm|mp|{_PLACE}_\(?mi(?:les?)?\)?"): MILE,
    re.compile(rf"km(?:_?post)?|kilomet(?:er|re)s?|{_PLACE}_\(?km\)?"): 1000.0,
    re.compile(rf"met(?:er|re)s|{_PLACE}_\(?m\)?"): 1.0,
    re.compile(rf"feet|{_PLACE}_\(?f(?:ee)?t\)?"): 0.3048,
}
MAX_POSITION = 10_000_000.0  # m
WHOLE_STATION = "all"  # The lane label of a row that covers all lanes of a PeMS station.
SAME_MARKER = 10.0  # m


class StationType(Enum):
    """What a station measures. The values match PeMS's codes and plain words, without spaces or hyphens."""

    MAINLINE = r"ml|main(?:line)?|gp|general(?:purpose)?|mixed(?:flow)?"
    MANAGED = r"hv|hov|hot|managed|express|carpool"
    ON_RAMP = r"or|on|entry|entrance"
    OFF_RAMP = r"fr|off|exit"

    @classmethod
    def named(cls, text: str) -> "StationType | None":
        word = re.sub(r"[^a-z]|ramp|lanes?", "", text.casefold())
        return next((member for member in cls if re.fullmatch(member.value, word)), None)


class LoopName(NamedTuple):
    """A loop's station and lane, as written in the files. The lane is a number or the name of a lane group."""

    station: str
    lane: str


class LoopRows(NamedTuple):
    """The data rows of one loop. NaN means not measured."""

    time: Array  # s, at the start of the interval. With dates, it is the date's ordinal * DAY + the time of day.
    duration: Array
    flow: Array  # veh/s
    occupancy: Array  # From 0 to 1.
    speed: Array  # m/s

    def where(self, chosen: Any) -> "LoopRows":
        return LoopRows(*(values[chosen] for values in self))


@dataclass
class Readings:
    parts: dict[LoopName, list[LoopRows]] = field(default_factory=lambda: defaultdict(list))  # One for each file.
    widths: dict[LoopName, int] = field(default_factory=dict)  # Lanes per loop, where a file gives them.
    notes: list[str] = field(default_factory=list)

    def rows(self, name: LoopName) -> LoopRows:
        return LoopRows(*map(np.concatenate, zip(*self.parts[name], strict=True)))

    def counted(self, name: LoopName) -> LoopRows:
        """The rows that have a count."""
        rows = self.rows(name)
        return rows.where(np.isfinite(rows.flow))


def station_name(text: str) -> str:
    """Remove the ".0" that a spreadsheet may have appended to a numeric name."""
    return text.removesuffix(".0") if re.fullmatch(r"\d+\.0", text) else text


def usual_step(times: Array) -> float:
    """The most common step between the times. NaN if there are fewer than two."""
    steps, counts = np.unique(np.diff(np.unique(times)).round(3), return_counts=True)
    return float(steps[counts.argmax()]) if len(steps) else np.nan


class Station(NamedTuple):
    name: str
    position: float  # m
    lanes: int | None = None  # GP and managed lanes together, if the file gives the number.
    gp_lanes: int | None = None
    managed_lanes: int | None = None
    type: StationType = StationType.MAINLINE


@dataclass
class Stations:
    stations: list[Station]  # Those on the mainline.
    loops: dict[str, LoopName] = field(default_factory=dict)  # By a detector's id.
    on_managed_lane: list[Station] = field(default_factory=list)
    ramps: list[Station] = field(default_factory=list)
    has_types: bool = False  # Each station is one lane group or one ramp, so its rows need no lane.
    runs_down: bool | None = None  # Whether traffic runs toward lower positions, if the file says.
    is_metric: bool = True  # Of the positions.
    by_type: set[LoopName] = field(default_factory=set)  # Lanes that have a SUMO loop for each of several types.
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> set[str]:
        return {station.name for station in (*self.stations, *self.on_managed_lane, *self.ramps)}

    def name_at(self, position: float) -> str | None:
        nearest = min(self.stations, key=lambda station: abs(station.position - position))
        return nearest.name if abs(nearest.position - position) < SAME_MARKER else None


class StationFilter(NamedTuple):
    """Which stations of a stations file to use."""

    road: str | None = None
    between: tuple[float, float] | None = None  # In the file's unit.


def column_of(titles: list[str], pattern: re.Pattern[str]) -> int | None:
    """The column whose title matches `pattern`. A title such as 'station' is preferred to 'id', then to 'name'."""
    matching = [k for k, title in enumerate(titles) if pattern.fullmatch(key_of(title))]
    return min(matching, key=lambda k: {"id": 1, "name": 2}.get(key_of(titles[k]), 0), default=None)


def read_stations(path: Path, choice: StationFilter) -> Stations:
    with stream_sheets(path, lambda titles: bool(position_columns(titles))) as candidates:
        if not candidates:
            raise InputError(
                f"{path}: no column of positions was found. It needs a position with its unit in the title: postmile, "
                "milemarker, km or position_m."
            )
        sheet, all_rows = candidates[0]
        rows = [row for row in all_rows if not row.may_be_comment]
    stations = _stations_in(sheet, rows, choice)
    if sheet.other_sheets:
        stations.notes.append(
            f"{sheet.name} was read, and not {', '.join(sheet.other_sheets)}. Put the right one first."
        )
    return stations


def _stations_in(sheet: Sheet, rows: list[Row], choice: StationFilter) -> Stations:
    titles = sheet.header.cells
    column, metres = position_columns(titles)[0]
    name = name_column(titles)
    if name is None:  # The stations are known by their positions.
        name = column
    else:
        rows = [row for row in rows if any(row.cells[:name] + row.cells[name + 1 :])]
    rows = [row for row in rows if row.cell(name) and not SUMMARY_ROW.fullmatch(row.cell(name))]
    if rows and not re.search(r"\d", "".join(rows[0].cells)):  # A row of units.
        del rows[0]
    road = _pems_road(sheet, rows, choice.road)
    if road is not None:
        rows = [row for row in rows if _road_of(sheet, row) == road]
    placed = list(zip(rows, _positions(sheet, rows, column, metres), strict=True))
    if choice.between:
        placed = [(row, at) for row, at in placed if min(choice.between) <= at <= max(choice.between)]
    listed = [(row, _station(sheet, row, name, at * metres)) for row, at in placed]
    stations = _by_type(sheet, listed) or _from_table(sheet, listed)
    if road is not None:  # PeMS's postmiles rise to the north and east.
        stations.runs_down = road.endswith(("S", "W"))
    stations.is_metric = metres in (1, 1000)
    return stations


def name_column(titles: list[str]) -> int | None:
    column = column_of(titles, STATION)
    return column_of(titles, DETECTOR) if column is None else column


def position_columns(titles: list[str]) -> list[tuple[int, float]]:
    """The columns that hold positions, the best first, each with its unit in metres."""
    columns = ((column_of(titles, pattern), metres) for pattern, metres in METRES_IN.items())
    return [(column, metres) for column, metres in columns if column is not None]


def _positions(sheet: Sheet, rows: list[Row], column: int, metres: float) -> list[float]:
    """The positions, in the file's unit. In miles or kilometres, 1,350 is read as a decimal, which is likelier."""
    for row in rows:
        if not looks_numeric(row.cell(column)):
            raise InputError(f"{sheet.place(row, column)}: '{row.cell(column)}' is no position. Write a plain number.")
    unsigned = [row._replace(cells=[cell.removeprefix("-") for cell in row.cells]) for row in rows]
    largest = MAX_POSITION if metres <= 1 else 999
    sizes = read_column(sheet, unsigned, column, largest)
    return [-size if row.cell(column).startswith("-") else size for row, size in zip(rows, sizes, strict=True)]


def _station(sheet: Sheet, row: Row, name: int, position: float) -> Station:
    def count(pattern: re.Pattern[str]) -> int | None:
        column = column_of(sheet.header.cells, pattern)
        if column is None or not (text := station_name(row.cell(column))):
            return None
        if not text.isdecimal() or int(text) > 16:
            raise InputError(f"{sheet.place(row, column)}: '{text}' is no number of lanes. Write one up to 16.")
        return int(text)

    return Station(station_name(row.cell(name)), position, count(LANES), count(GP_LANES), count(MANAGED_LANES))


def _from_table(sheet: Sheet, listed: list[tuple[Row, Station]]) -> Stations:
    """Read a plain table that has one row per station, or one row per detector with its lane."""
    titles = sheet.header.cells
    detector = column_of(titles, DETECTOR)
    lane = column_of(titles, LANE)
    names_loops = lane is not None and detector in (None, name_column(titles))
    stations: dict[str, Station] = {}
    first_at: dict[float, Station] = {}
    loops = {}
    for row, listed_station in listed:
        # If the names are those of single loops, the first at each position gives the station its name.
        if names_loops:
            station = first_at.setdefault(listed_station.position, listed_station)
        else:
            station = listed_station
        if stations.setdefault(station.name, station).position != station.position:
            raise InputError(f"{sheet.place(row)}: the station '{station.name}' has two positions. Remove one.")
        if lane is not None:
            loop_id = listed_station.name if detector is None else row.cell(detector)
            loops[loop_id] = LoopName(station.name, row.cell(lane))
    return Stations(list(stations.values()), loops)


def _road_name(text: str) -> str:
    """Such as 405N, from I-405 North."""
    return re.sub(r"^\D+|[^\dNSEW]", "", re.sub(r"(?<=[NSEW])[A-Z]+$", "", text.upper()))


def _road_of(sheet: Sheet, row: Row) -> str:
    keys = [key_of(title) for title in sheet.header.cells]
    return _road_name("".join(row.cell(keys.index(key)) for key in ("fwy", "dir") if key in keys))


def _pems_road(sheet: Sheet, rows: list[Row], wanted: str | None) -> str | None:
    """The road to read from PeMS's metadata. None if the table is of another kind."""
    roads = {_road_of(sheet, row) for row in rows}
    keys = set(map(key_of, sheet.header.cells))
    if "fwy" in keys and all(road.endswith(tuple("NSEW")) for road in roads):
        keys.add("dir")  # In PeMS's inventory, Fwy includes the direction.
    if lacking := [title for title in ("Fwy", "Dir", "Type") if title.lower() not in keys]:
        if wanted:
            raise InputError(f"{sheet.name}: `road` picks from PeMS's metadata, and this file has no {some(lacking)}.")
        return None
    if not wanted:
        if len(roads) > 1:
            raise InputError(f"{sheet.name}: it lists several roads. Pick one with `road`: {some(sorted(roads))}.")
        return min(roads, default=None)
    road = _road_name(wanted)
    if road not in roads:
        raise InputError(f"{sheet.name}: it has no road '{wanted}'. {suggest(road, roads)}")
    return road


def _by_type(sheet: Sheet, listed: list[tuple[Row, Station]]) -> Stations | None:
    """Read a table with a column of station types. None if it has none, or if the column means something else."""
    column = column_of(sheet.header.cells, TYPE)
    if column is None or not any(StationType.named(row.cell(column)) for row, _ in listed):
        return None
    by_type: dict[StationType | None, list[tuple[Row, Station]]] = defaultdict(list)
    for row, station in listed:
        station_type = StationType.named(row.cell(column) or "mainline")
        by_type[station_type].append((row, station._replace(type=station_type or station.type)))
    stations = _from_table(sheet, by_type[StationType.MAINLINE])
    stations.has_types = True
    stations.on_managed_lane = _from_table(sheet, by_type[StationType.MANAGED]).stations
    for ramp_type in (StationType.OFF_RAMP, StationType.ON_RAMP):
        stations.ramps += _from_table(sheet, by_type[ramp_type]).stations
    if others := [f"{station.name} ({row.cell(column)})" for row, station in by_type[None]]:
        stations.notes.append(
            f"{sheet.name}: these stations were not read, because their type is not ML, HV, OR or FR (mainline, HOV, "
            f"on-ramp or off-ramp): {some(others)}."
        )
    return stations
