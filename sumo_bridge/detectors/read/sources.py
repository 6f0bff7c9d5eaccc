"""Recognising each detector file's format from its content, and reading PeMS files.

A PeMS station_5min file has no header. Each row has 12 columns for the station, and then 5 for each lane.
The layout is PeMS's published field list, as public repositories quote it. The tests use files written to that layout.
Files are read line by line.
"""

import datetime as dt
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from sumo_bridge.common.clock import DAY, HOUR, MINUTE
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import open_text
from sumo_bridge.common.modes import MPH
from sumo_bridge.detectors.read.stations import (
    WHOLE_STATION,
    LoopName,
    LoopRows,
    Readings,
    StationFilter,
    Stations,
    read_stations,
)
from sumo_bridge.detectors.read.sumo_loops import add_up_types, read_loop_output, stations_of_scenario
from sumo_bridge.detectors.read.table import read_plain_tables
from sumo_bridge.readers.sheets.sheet import is_workbook

FEWEST_STATIONS = 2
DATA_FILES = (".csv", ".txt", ".tsv", ".gz", ".xlsx", ".xml")
ROW = re.compile(r"(?m)^\d\d?/\d\d?/\d{4} \d\d?:\d\d(:\d\d)?,\d+,\d+,\d+,[NSEW],[A-Z]{2},")
SAVED_AGAIN = re.compile(r'"?\d[\d/. :-]{11,}(?:["\t;,|]+\d+){3}["\t;,|]+[NSEW]["\t;,|]+[A-Z]{2}\b')
INTERVAL = 300.0  # s
STATION_COLUMNS = 12
LANE_COLUMNS = 5
OF_STATION, OF_LANE = slice(9, 12), slice(1, 4)  # Flow, occupancy and speed.
STATION_OBSERVED = 8
LANE_OBSERVED = 4


def data_files(paths: Sequence[Path], stations_file: Path) -> list[Path]:
    """The files to read. A folder is replaced by the data files in it, except the stations file."""
    files = []
    for path in paths:
        inside = sorted(file for file in path.glob("[!.~]*") if file.suffix.lower() in DATA_FILES)
        files += [file for file in inside if file.resolve() != stations_file.resolve()] or [path]
    return list(dict.fromkeys(files))


def read_detectors(
    files: Sequence[Path], stations_file: Path, choice: StationFilter, zone: dt.tzinfo | None = None
) -> tuple[Stations, Readings]:
    if _start_of(stations_file).startswith("<"):
        read = stations_of_scenario
    else:
        read = read_stations
    stations = read(stations_file, choice)
    if len(stations.stations) < FEWEST_STATIONS:
        hint = "Widen `between`." if choice.between else "Add rows."
        problem = f"{stations_file}: a survey needs {FEWEST_STATIONS} stations or more on the mainline."
        raise InputError(" ".join([problem, hint, *stations.notes]))
    readings = Readings()
    plain = []
    for path in files:
        start = _start_of(path)
        if start.startswith("<"):
            read_loop_output(path, stations, readings)
        elif ROW.search(start):
            read_pems(path, stations, readings)
        elif SAVED_AGAIN.match(start):
            raise InputError(f"{path}, line 1: a spreadsheet has saved this PeMS file. Give it as it was downloaded.")
        else:
            plain.append(path)
    add_up_types(stations, readings)
    read_plain_tables(plain, stations, readings, zone)
    if not readings.parts:
        raise InputError(
            f"{files[0]}: it has no rows of the stations in {stations_file}. Check that they belong together."
        )
    return stations, readings


def _start_of(path: Path) -> str:
    if is_workbook(path):
        return ""
    with open_text(path) as text:
        return text.read(4000).lstrip()


def read_pems(path: Path, stations: Stations, readings: Readings) -> None:
    """Add a station_5min file to `readings`. Other stations are skipped. Values that PeMS imputed count as missing."""
    wanted = stations.names
    seconds = cache(_seconds)
    values: dict[LoopName, array[float]] = defaultdict(lambda: array("d"))
    with open_text(path) as lines:
        for number, line in enumerate(lines, 1):
            stamp, _, rest = line.partition(",")
            station = rest.partition(",")[0]
            if station not in wanted:
                continue
            try:
                for lane, measures in _lanes(line.rstrip("\n").split(",")):
                    values[LoopName(station, lane)].extend((seconds(stamp), *measures))
            except (ValueError, IndexError):
                raise InputError(f"{path}, line {number}: this is no row of station_5min. Download it again.") from None
    for name, loop_values in values.items():
        time, count, occupancy, mph = np.array(loop_values).reshape(-1, 4).T
        readings.parts[name].append(
            LoopRows(time, np.full(len(time), INTERVAL), count / INTERVAL, occupancy, mph * MPH)
        )


def _lanes(cells: list[str]) -> list[tuple[str, list[float]]]:
    """The count, occupancy and speed of each lane in a row. A row without lanes gives the station's totals."""
    if (len(cells) - STATION_COLUMNS) % LANE_COLUMNS:
        raise ValueError(len(cells))
    if len(cells) == STATION_COLUMNS:
        is_observed = float(cells[STATION_OBSERVED] or 0) == 100
        return [(WHOLE_STATION, _numbers(cells[OF_STATION], is_observed))]
    lanes = []
    for lane, first in enumerate(range(STATION_COLUMNS, len(cells), LANE_COLUMNS), 1):
        block = cells[first : first + LANE_COLUMNS]
        if any(block[OF_LANE]):
            lanes.append((str(lane), _numbers(block[OF_LANE], block[LANE_OBSERVED] == "1")))
    return lanes


def _numbers(cells: list[str], is_observed: bool) -> list[float]:
    numbers = (float(cell or "nan") for cell in cells)
    return [number if is_observed and number >= 0 else math.nan for number in numbers]


def _seconds(stamp: str) -> float:
    month, day, year, hour, minute = map(int, re.findall(r"\d+", stamp)[:5])
    return dt.date(year, month, day).toordinal() * DAY + hour * HOUR + minute * MINUTE
