"""What the columns of a table of detector data hold, by their titles."""

import re
from enum import StrEnum
from typing import NamedTuple

from sumo_bridge.detectors.read.stations import DETECTOR, LANE, LANES, STATION, column_of
from sumo_bridge.errors import InputError
from sumo_bridge.sheets.sheet import Sheet, key_of
from sumo_bridge.sheets.times import TimePart, exactness, part_of


class Quantity(StrEnum):
    COUNT = "count"
    OCCUPANCY = "occupancy"
    SPEED = "speed"


_OVER = r"(?:(?:total|avg\.?|average|mean|vehicle|veh)_?)?"
QUANTITY_TITLES = {
    Quantity.COUNT: re.compile(
        rf"{_OVER}(?:counts?|volume|vol|flow|vehicles|veh)(?:_?(?:rate|veh.*|vph|\d+_?(?:min|s)))?"
    ),
    Quantity.OCCUPANCY: re.compile(rf"{_OVER}(?:%_?)?occ(?:upancy|\.)?(?:_?(?:%|pct|percent|fraction|rate))?"),
    Quantity.SPEED: re.compile(rf"{_OVER}(?:speed|spd)(?:_?(?:mph|kph|km.?h|m.?s|mps))?|mph|kph"),
}
LANE_IN_TITLE = re.compile(r"(?:^|_)(?:lane|ln|l)_?(\d+)(?=_|$)|(?:^|_)(gp|hov|managed)(?=_|$)|_?(\d)$")


class DetectorColumns(NamedTuple):
    station: int
    lane: int | None
    lanes: int | None
    times: dict[TimePart, int]
    measures: dict[str, dict[Quantity, int]]  # By the lane in their titles; "" where a column has the lane.

    @property
    def used(self) -> set[int | None]:
        measured = (column for own in self.measures.values() for column in own.values())
        return {self.station, self.lane, self.lanes, *self.times.values(), *measured}


def is_header(titles: list[str]) -> bool:
    has_time = any(part_of(title) in (TimePart.BEGIN, TimePart.END) for title in titles)
    return has_time and any(_measure(title)[1] for title in titles)


def find_columns(sheet: Sheet) -> DetectorColumns:
    titles, place = sheet.header.cells, sheet.place(sheet.header)
    station = column_of(titles, STATION)
    if (station := column_of(titles, DETECTOR) if station is None else station) is None:
        raise InputError(f"{place}: the column 'station' is missing. Add it, or give its column that title.")
    times: dict[TimePart, int] = {}
    measures: dict[str, dict[Quantity, int]] = {}
    for column, title in sorted(enumerate(titles), key=lambda entry: -exactness(entry[1])):
        lane, measure = _measure(title)
        if measure:
            measures.setdefault(lane, {}).setdefault(measure, column)
        elif part := part_of(title):
            times.setdefault(part, column)
    if len(measures) > 1:
        measures.pop("", None)  # The sums over the lanes.
    for lane, own in measures.items():
        if Quantity.COUNT not in own or len(own) < 2:
            lacking = "'occupancy' or 'speed'" if Quantity.COUNT in own else "'count'"
            raise InputError(f"{place}: there is no column {lacking}{f' for lane {lane}' * bool(lane)}. Add one.")
    return DetectorColumns(station, column_of(titles, LANE), column_of(titles, LANES), times, measures)


def _measure(title: str) -> tuple[str, Quantity | None]:
    """The lane that the title names, if any, and what is measured."""
    key = key_of(re.sub(r"[(\[].*?[)\]]", "", title))
    lane = LANE_IN_TITLE.search(key)
    rest = (key.replace(lane[0], "_", 1) if lane else key).strip("_")
    found = next((measure for measure, pattern in QUANTITY_TITLES.items() if pattern.fullmatch(rest)), None)
    return "".join(lane.groups("")) if lane else "", found
