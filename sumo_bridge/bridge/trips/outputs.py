"""SUMO's output files.

The tripinfo and statistics files go into the run folder, and are copied to the paths in the user's configuration. A run
asks SUMO for every trip, finished or not. The user's copies omit what only the run asked for, so they equal the files
of plain SUMO.
`human-readable-time` does not reach the totals in the user's statistics file. The statistics that SUMO prints count
unfinished trips too.
"""

import glob
import gzip
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sumo_bridge.common.errors import InputError
from sumo_bridge.readers.sumo_files.binaries import plain_path
from sumo_bridge.readers.sumo_files.config import Config, parse_time
from sumo_bridge.results.folder import PERSONS, STATISTICS, TRIPINFO, scratch_in
from sumo_bridge.simulation.live_sumo.connection import SumoConnection

OUTPUTS = {"tripinfo-output": TRIPINFO, "statistic-output": STATISTICS, "personinfo-output": PERSONS}
UNFINISHED = "tripinfo-output.write-unfinished"
UNDEPARTED = "tripinfo-output.write-undeparted"
UNDEPARTED_TRIP = re.compile(rb'\s*<(tripinfo) .* depart="-')
UNFINISHED_TRIP = re.compile(rb'\s*<(?:(tripinfo) .* arrival|(personinfo|containerinfo) .* duration)="-')
_TRIP = ("count", "routeLength", "speed", "duration", "waitingTime", "timeLoss", "departDelay")
_RIDE = ("number", "waitingTime", "routeLength", "duration", "bus", "train", "taxi", "bike", "aborted")
# The elements of the statistics file that unfinished trips change, and their attributes.
TRIP_STATISTICS = {
    "vehicleTripStatistics": (*_TRIP, "departDelayWaiting", "totalTravelTime", "totalDepartDelay"),
    "bikeTripStatistics": (*_TRIP, "totalTravelTime"),
    "pedestrianStatistics": ("number", "routeLength", "duration", "timeLoss"),
    "rideStatistics": _RIDE,
    "transportStatistics": _RIDE,
}
# What SUMO writes of these elements if there was no such trip.
WITHOUT_TRIPS = {"bikeTripStatistics": (), "rideStatistics": ("number",), "transportStatistics": ("number",)}
RIDE = re.compile(rb'\s*<(ride|transport) .* duration="([^"]*)"')
RIDES = {b"ride": "rideStatistics", b"transport": "transportStatistics"}
Statistics = dict[str, dict[str, str]]  # Attributes by element. An element without any is left out.


def check_outputs(config: Config) -> None:
    for option in OUTPUTS:
        if config.get(option).endswith((".csv", ".csv.gz", ".parquet")) or config.get("output.format", "xml") != "xml":
            raise InputError(
                f"{config.path}: the summary is read from {option} as XML. Give it a name that ends in .xml, and "
                "choose other outputs' formats by their endings, not with output.format."
            )
        for wanted in config.files(option):
            folder = _prefixed_folder(config, wanted)
            if not folder.is_dir():
                raise InputError(f"{config.path}: {option} goes to {folder}, which does not exist. Make that folder.")
    if 0 <= config.number("device.tripinfo.probability", 1) < 1 or config.get("device.tripinfo.explicit"):
        raise InputError(f"{config.path}: the summary needs every trip. Remove the device.tripinfo options.")


def _prefixed_folder(config: Config, wanted: Path) -> Path:
    return wanted.parent / f"./{config.get('output-prefix').rpartition('/')[0]}"


def files_with_types(config: Config) -> Iterator[Path]:
    """The user's trip files, route files and saved states, under the names that SUMO gives them."""
    wanted = [
        path for option in ("tripinfo-output", "vehroute-output", "save-state.files") for path in config.files(option)
    ]
    names = [path.with_name(glob.escape(path.name)) for path in wanted]
    if config.saves_state:
        (prefix,) = config.files("save-state.prefix") or [Path("state").absolute()]
        names.append(prefix.with_name(f"{glob.escape(prefix.name)}_*.xml*"))
    # SUMO replaces the word TIME by the time of day.
    before = config.get("output-prefix").rpartition("/")[2].replace("TIME", "*")
    after = config.get("output-suffix").replace("TIME", "*")
    for path in names:
        pattern = _with_affixes(path, before, after)
        yield from filter(Path.is_file, _prefixed_folder(config, path).glob(pattern))


def _with_affixes(path: Path, before: str, after: str) -> str:
    """The file's name as SUMO writes it. The suffix comes before the first dot."""
    base, dot, ending = path.name.partition(".")
    return f"{before}{base}{after}{dot}{ending}"


@contextmanager
def sumo_outputs(config: Config, folder: Path, plain: Statistics) -> Iterator[dict[str, str]]:
    """Yield the options that make SUMO write its outputs. The files are in `folder` after the block, even on error.

    SUMO first writes into a scratch folder, because output-prefix changes the names and may change the folder. `plain`
    is read when the block ends, for the user's own statistics file.
    """
    with scratch_in(folder, "sumo") as scratch, plain_path(scratch) as root:
        prefix = config.get("output-prefix")
        inner = root.joinpath(*["up"] * prefix.count(".."))
        (inner / f"./{prefix}name").parent.mkdir(parents=True, exist_ok=True)
        try:
            wanted = {key: name for key, name in OUTPUTS.items() if name != PERSONS or config.get(key)}
            yield {key: str(inner / name) for key, name in wanted.items()} | {UNFINISHED: "true", UNDEPARTED: "true"}
        finally:
            _collect(config, scratch, folder, plain)


def _collect(config: Config, scratch: Path, folder: Path, plain: Statistics) -> None:
    """Move the files into the run folder, and copy them to where the user's configuration asks for them."""
    outputs = [
        (option, name, path)
        for option, name in OUTPUTS.items()
        for path in scratch.rglob(f"*{Path(name).stem}*")
        if path.is_file()
    ]
    for _, name, written in outputs:
        os.replace(written, folder / name)
    file_with_rides = PERSONS if config.get("personinfo-output") else TRIPINFO
    rides = folder / file_with_rides
    if plain and rides.is_file():
        with rides.open("rb") as lines:
            _correct_ride_times(plain, copy_trips(lines, config))
    for option, name, written in outputs:
        before, _, after = written.name.rpartition(Path(name).stem)
        for wanted in config.files(option):
            is_file = wanted.name.partition(".")[0].lower() not in ("nul", "null", "stdout", "-")
            target = _prefixed_folder(config, wanted) / _with_affixes(wanted, before, after.removesuffix(".xml"))
            if is_file and target.resolve() != (folder / name).resolve():
                _copy(config, folder / name, target, plain)


def _copy(config: Config, source: Path, target: Path, plain: Statistics) -> None:
    open_target = gzip.open if target.suffix == ".gz" else open
    with source.open("rb") as lines, open_target(target, "wb") as out:
        if source.name == STATISTICS:
            copied_lines = copy_statistics(lines, plain)
        else:
            copied_lines = copy_trips(lines, config)
        out.writelines(copied_lines)


def plain_statistics(connection: SumoConnection, config: Config) -> Statistics:
    """The statistics that plain SUMO would write. Call it just before SUMO closes and adds the unfinished trips."""
    if not config.get("statistic-output") or config.flag(UNFINISHED) or config.flag(UNDEPARTED):
        return {}
    get = connection.simulation.getParameter
    sections = {"persons": {key: get("", f"stats.persons.{key}") for key in ("loaded", "running", "jammed")}}
    if not config.get("tripinfo-output") and not config.flag("duration-log.statistics"):
        return sections | {tag: {} for tag in TRIP_STATISTICS}
    for tag, keys in TRIP_STATISTICS.items():
        if get("", f"device.tripinfo.{tag}.{keys[0]}") == "0":
            keys = WITHOUT_TRIPS.get(tag, keys)
        sections[tag] = {key: get("", f"device.tripinfo.{tag}.{key}") for key in keys}
    return sections


def _correct_ride_times(plain: Statistics, trips: Iterable[bytes]) -> None:
    """Compute the mean ride duration from the user's `trips`. SUMO's TraCI parameter for it gives the length."""
    totals = dict.fromkeys(RIDES.values(), 0.0)
    for ride in filter(None, map(RIDE.match, trips)):
        totals[RIDES[ride[1]]] += max(0.0, parse_time(ride[2].decode()))
    for tag, total in totals.items():
        rides = plain.get(tag, {})
        if "duration" in rides:
            _, _, decimals = rides["duration"].partition(".")
            rides["duration"] = f"{total / int(rides['number']):.{len(decimals)}f}"


def copy_statistics(lines: Iterable[bytes], plain: Statistics) -> Iterator[bytes]:
    for line in lines:
        element = re.match(rb"(\s*)<(\w+) ", line)
        tag = element[2].decode() if element else ""
        if element is None or tag not in plain:
            yield line
        elif plain[tag]:
            attributes = " ".join(f'{key}="{value}"' for key, value in plain[tag].items())
            yield element[1] + f"<{tag} {attributes}/>\n".encode()


def copy_trips(lines: Iterable[bytes], config: Config) -> Iterator[bytes]:
    """Leave out the unfinished and undeparted trips that the user's configuration does not ask for."""
    if config.flag(UNDEPARTED):
        yield from lines
        return
    unwanted = UNDEPARTED_TRIP if config.flag(UNFINISHED) else UNFINISHED_TRIP
    closing = None  # The end tag of the element that is being left out.
    for line in lines:
        if closing:
            if closing in line:
                closing = None
        elif trip := unwanted.match(line):
            if not line.rstrip().endswith(b"/>"):
                closing = b"</" + trip[trip.lastindex or 1] + b">"
        else:
            yield line
