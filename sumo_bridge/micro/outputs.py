"""SUMO's own tripinfo and statistics: into the run folder, on to the user's paths, and into the summary."""

import gzip
import os
import re
import shutil
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from sumo_bridge.errors import InputError
from sumo_bridge.files import Attributes, scan_xml
from sumo_bridge.micro.discards import Discards
from sumo_bridge.results.folder import STATISTICS, TRIPINFO, scratch_in
from sumo_bridge.results.summary import Summary, Trips
from sumo_bridge.settings import Occupancy
from sumo_bridge.sumo_files.binaries import plain_path
from sumo_bridge.sumo_files.config import Config, parse_time

OUTPUTS = {"tripinfo-output": TRIPINFO, "statistic-output": STATISTICS}
UNFINISHED, UNDEPARTED = "tripinfo-output.write-unfinished", "tripinfo-output.write-undeparted"


def check_outputs(config: Config) -> None:
    for option in OUTPUTS:
        if config.get(option).endswith((".csv", ".csv.gz", ".parquet")) or config.get("output.format", "xml") != "xml":
            raise InputError(
                f"{config.path}: the summary is read from {option} as XML. Give it a name that ends in .xml, and "
                "choose other outputs' formats by their endings, not with output.format."
            )
        for wanted in config.files(option):
            if not (folder := _prefixed_folder(config, wanted)).is_dir():
                raise InputError(f"{config.path}: {option} goes to {folder}, which does not exist. Make that folder.")
    if 0 <= config.number("device.tripinfo.probability", 1) < 1 or config.get("device.tripinfo.explicit"):
        raise InputError(f"{config.path}: the summary needs every trip. Remove the device.tripinfo options.")


def _prefixed_folder(config: Config, wanted: Path) -> Path:
    return wanted.parent / f"./{config.get('output-prefix').rpartition('/')[0]}"


@contextmanager
def sumo_outputs(config: Config, folder: Path) -> Iterator[dict[str, str]]:
    """The options that make SUMO write its outputs. However the block ends, they are then in `folder`.

    SUMO writes into a folder of ours first, because output-prefix changes the names and may lead elsewhere.
    """
    with scratch_in(folder, "sumo") as scratch, plain_path(scratch) as root:
        prefix = config.get("output-prefix")
        inner = root.joinpath(*["up"] * prefix.count(".."))
        (inner / f"./{prefix}name").parent.mkdir(parents=True, exist_ok=True)
        try:
            yield {key: str(inner / name) for key, name in OUTPUTS.items()} | {UNFINISHED: "true", UNDEPARTED: "true"}
        finally:
            _collect(config, scratch, folder)


def _collect(config: Config, scratch: Path, folder: Path) -> None:
    """Move the files into the run folder, and copy them to where the user's configuration asks for them."""
    found = [(option, name, path) for option, name in OUTPUTS.items() for path in scratch.rglob(f"*{Path(name).stem}*")]
    found = [entry for entry in found if entry[2].is_file()]
    for _, name, written in found:
        os.replace(written, folder / name)
    for option, name, written in found:
        before, _, after = written.name.rpartition(Path(name).stem)
        for wanted in config.files(option):
            base, dot, ending = wanted.name.partition(".")
            target = _prefixed_folder(config, wanted) / f"{before}{base}{after.removesuffix('.xml')}{dot}{ending}"
            if base.lower() not in ("nul", "null", "stdout", "-") and target.resolve() != (folder / name).resolve():
                _copy(config, folder / name, target)


def _copy(config: Config, source: Path, target: Path) -> None:
    """Leave out the trips that only we asked SUMO for."""
    unwanted = None
    if not config.flag(UNDEPARTED):
        attribute = b"depart" if config.flag(UNFINISHED) else b"arrival"
        unwanted = re.compile(rb"\s*<(tripinfo) .* " + attribute + rb'="-')
    with source.open("rb") as lines, (gzip.open if target.suffix == ".gz" else open)(target, "wb") as out:
        if unwanted is None or source.name != TRIPINFO:
            shutil.copyfileobj(lines, out)
            return
        skipping = False
        for line in lines:
            if skipping:
                skipping = b"</tripinfo>" not in line
            elif unwanted.match(line):
                skipping = not line.rstrip().endswith(b"/>")
            else:
                out.write(line)


def read_summary(folder: Path, is_eligible: Callable[[str], bool], occupancy: Occupancy, discards: Discards) -> Summary:
    """Trips, teleports and collisions, as far as SUMO wrote them."""
    totals = [[0.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    trips, waits, counts = Trips(), array("d"), dict[str, Attributes]()

    def on_trip(tag: str, trip: Attributes) -> None:
        if tag == "tripinfo":
            depart, waited = parse_time(trip["depart"]), parse_time(trip["departDelay"])
            total = totals[is_eligible(trip["vType"])]
            total[0] += 1
            total[1] += waited + parse_time(trip["duration"])
            total[2] += waited + parse_time(trip["timeLoss"])
            trips.never_entered += depart < 0
            trips.unfinished += depart >= 0 and (trip["arrival"].startswith("-") or bool(trip.get("vaporized")))
            if waited >= 1:
                waits.extend((depart, waited))

    with suppress(InputError):  # After a crash, the files are cut short or missing.
        scan_xml(folder / TRIPINFO, on_trip)
    with suppress(InputError):
        scan_xml(folder / STATISTICS, counts.__setitem__)
    trips.count, trips.time, trips.delay = np.array(totals).T
    entered, waited = np.array(waits).reshape(-1, 2).T
    end = parse_time(counts["performance"]["end"]) if "performance" in counts else entered.max(initial=0)
    entered = np.where(entered < 0, end, entered)
    began = np.sort(entered - waited)
    trips.backlog = (np.arange(1, len(began) + 1) - np.searchsorted(np.sort(entered), began, "right")).max(initial=0)

    for name, count in discards.by_type.items():
        for total, each in ((trips.count, 1), (trips.time, discards.max_delay), (trips.delay, discards.max_delay)):
            total[int(is_eligible(name))] += count * each
    return trips.summary(occupancy) | {
        "discarded_veh": discards.by_type.total(),
        "teleports": int(counts["teleports"]["total"]) if "teleports" in counts else None,
        "collisions": int(counts["safety"]["collisions"]) if "safety" in counts else None,
    }
