"""Recognising the columns of a detector table by their titles."""

import re
from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.detectors.read.stations import LANE, LANES, column_of, name_column, position_columns
from sumo_bridge.readers.sheets.sheet import Sheet, key_of
from sumo_bridge.readers.sheets.times import TimePart, exactness, has_time, part_of

# Columns of PeMS's web reports.
OBSERVED = re.compile(r"(?:%|pct|percent)_?observed")
LANE_POINTS = re.compile(r"#_?lane_points")


class Quantity(StrEnum):
    COUNT = "count"
    OCCUPANCY = "occupancy"
    SPEED = "speed"


_OVER = r"(?:(?:agg|total|avg\.?|average|mean|vehicle|veh)_?)?"
QUANTITY_TITLES = {
    Quantity.COUNT: re.compile(
        rf"{_OVER}(?:counts?|volume|vol|flow|vehicles|veh)(?:_?(?:rate|veh.*|vph|\d+_?(?:min|s)))?"
    ),
    Quantity.OCCUPANCY: re.compile(rf"{_OVER}(?:%_?)?occ(?:upancy|\.)?(?:_?(?:%|pct|percent|fraction|rate))?"),
    Quantity.SPEED: re.compile(rf"{_OVER}(?:speed|spd)(?:_?(?:mph|kph|km.?h|m.?s|mps))?|mph|kph"),
}
LANE_IN_TITLE = re.compile(r"(?:^|_)(?:lane|ln|l)_?(\d+)(?=_|$)|(?:^|_)(gp|hov|managed)(?=_|$)|_?(\d)$")


class DetectorColumns(NamedTuple):
    station: int | None  # None in a table of one station.
    metres: float | None  # The unit of that column, if it names the stations by their positions.
    lane: int | None
    lanes: int | None
    times: dict[TimePart, int]
    measures: dict[str, dict[Quantity, int]]  # Columns by the lane in their title. "" if the title names none.
    observed: int | None  # The share of a row's values that PeMS measured. It imputed the rest.
    lane_points: int | None

    @property
    def measured(self) -> list[int]:
        return [column for by_quantity in self.measures.values() for column in by_quantity.values()]

    @property
    def used(self) -> set[int | None]:
        labels = self.station, self.lane, self.lanes, self.observed, self.lane_points
        return {*labels, *self.times.values(), *self.measured}


def _has_measure(titles: list[str]) -> bool:
    return any(_measure(title)[1] for title in titles)


def is_header(titles: list[str]) -> bool:
    return has_time(titles) and _has_measure(titles)


def is_part_of_header(titles: list[str]) -> bool:
    return sum(map(bool, titles)) > 1 and (has_time(titles) or _has_measure(titles))


def lacking_column(sheet: Sheet) -> InputError:
    """The error for a header that has times and no measurements, or the reverse."""
    if has_time(sheet.header.cells):
        problem = "there is no column of counts. Call it 'count', 'volume' or 'flow'"
    else:
        problem = "there is no column of times. Call it 'time', or 'unix_time' or 'time_s' if it holds seconds"
    return InputError(f"{sheet.place(sheet.header)}: {problem}.")


def find_columns(sheet: Sheet) -> DetectorColumns:
    titles = sheet.header.cells
    station = name_column(titles)
    metres = None
    if station is None and (positions := position_columns(titles)):
        station, metres = positions[0]
    times: dict[TimePart, int] = {}
    measures: dict[str, dict[Quantity, int]] = {}
    for column, title in sorted(enumerate(titles), key=lambda entry: -exactness(entry[1])):
        lane, measure = _measure(title)
        if measure:
            measures.setdefault(lane, {}).setdefault(measure, column)
        elif part := part_of(title):
            times.setdefault(part, column)
    if len(measures) > 1:
        measures.pop("", None)  # Drop the columns that are totals over the lanes.
    lane_column, lanes, observed, points = (column_of(titles, title) for title in (LANE, LANES, OBSERVED, LANE_POINTS))
    return DetectorColumns(station, metres, lane_column, lanes, times, measures, observed, points)


def check_quantities(sheet: Sheet, columns: DetectorColumns, others: list[DetectorColumns]) -> None:
    """Each lane needs a count, and an occupancy or a speed. Another table that lacks some may have the rest."""
    for lane, by_quantity in columns.measures.items():
        quantities = set(by_quantity)
        for other in others:
            of_other = other.measures.get(lane, {})
            if not is_complete(of_other):
                quantities.update(of_other)
        if not is_complete(quantities):
            lacking = "'occupancy' or 'speed'" if Quantity.COUNT in quantities else "'count'"
            if lane:
                lacking += f" for lane {lane}"
            raise InputError(
                f"{sheet.place(sheet.header)}: there is no column {lacking}. Add one, or give the file that has it too."
            )


def is_complete(quantities: Collection[Quantity]) -> bool:
    return Quantity.COUNT in quantities and len(quantities) > 1


def _measure(title: str) -> tuple[str, Quantity | None]:
    """The lane that the title names, if any, and what is measured."""
    key = key_of(re.sub(r"[(\[].*?[)\]]", "", title))
    lane = LANE_IN_TITLE.search(key)
    without_lane = key.replace(lane[0], "_", 1) if lane else key
    rest = without_lane.strip("_")
    quantity = next((measure for measure, pattern in QUANTITY_TITLES.items() if pattern.fullmatch(rest)), None)
    lane_label = "".join(lane.groups("")) if lane else ""
    return lane_label, quantity
