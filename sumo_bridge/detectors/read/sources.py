"""Telling the kinds of file apart, by what they hold."""

from collections.abc import Sequence
from pathlib import Path

from sumo_bridge.detectors.read.pems import ROW, SAVED_AGAIN, read_pems
from sumo_bridge.detectors.read.readings import Readings
from sumo_bridge.detectors.read.stations import StationFilter, Stations, read_stations
from sumo_bridge.detectors.read.sumo_loops import read_loop_output, stations_of_scenario
from sumo_bridge.detectors.read.table import read_plain_tables
from sumo_bridge.errors import InputError
from sumo_bridge.files import open_text
from sumo_bridge.sheets.sheet import is_workbook

FEWEST_STATIONS = 2
DATA_FILES = (".csv", ".txt", ".tsv", ".gz", ".xlsx", ".xml")


def data_files(paths: Sequence[Path], stations_file: Path) -> list[Path]:
    """A folder stands for the data files in it."""
    files = []
    for path in paths:
        inside = sorted(own for own in path.glob("[!.~]*") if own.suffix.lower() in DATA_FILES)
        files += [own for own in inside if own.resolve() != stations_file.resolve()] or [path]
    return list(dict.fromkeys(files))


def read_detectors(files: Sequence[Path], stations_file: Path, choice: StationFilter) -> tuple[Stations, Readings]:
    is_scenario = _start_of(stations_file).startswith("<")
    stations = (stations_of_scenario if is_scenario else read_stations)(stations_file, choice)
    if len(stations.stations) < FEWEST_STATIONS:
        hint = "Widen `between`." if choice.between else "Add rows."
        raise InputError(f"{stations_file}: a survey needs {FEWEST_STATIONS} stations or more. {hint}")
    readings, plain = Readings(), []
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
    read_plain_tables(plain, stations, readings)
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
