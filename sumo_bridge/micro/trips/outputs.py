"""SUMO's own tripinfo and statistics: into the run folder, and on to the user's paths."""

import gzip
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sumo_bridge.errors import InputError
from sumo_bridge.micro.trips.user_copies import (
    UNDEPARTED,
    UNFINISHED,
    Statistics,
    copy_statistics,
    copy_trips,
    with_ride_times,
)
from sumo_bridge.results.folder import PERSONS, STATISTICS, TRIPINFO, scratch_in
from sumo_bridge.sumo_files.binaries import plain_path
from sumo_bridge.sumo_files.config import Config

OUTPUTS = {"tripinfo-output": TRIPINFO, "statistic-output": STATISTICS, "personinfo-output": PERSONS}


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
def sumo_outputs(config: Config, folder: Path, plain: Statistics) -> Iterator[dict[str, str]]:
    """The options that make SUMO write its outputs. However the block ends, they are then in `folder`.

    SUMO writes into a folder of ours first, because output-prefix changes the names and may lead elsewhere.
    `plain` is read when the block ends, for the user's own statistics file.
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
    found = [(option, name, path) for option, name in OUTPUTS.items() for path in scratch.rglob(f"*{Path(name).stem}*")]
    found = [entry for entry in found if entry[2].is_file()]
    for _, name, written in found:
        os.replace(written, folder / name)
    rides = folder / (PERSONS if config.get("personinfo-output") else TRIPINFO)
    if plain and rides.is_file():
        with rides.open("rb") as lines:
            plain = with_ride_times(plain, copy_trips(lines, config))
    for option, name, written in found:
        before, _, after = written.name.rpartition(Path(name).stem)
        for wanted in config.files(option):
            base, dot, ending = wanted.name.partition(".")
            target = _prefixed_folder(config, wanted) / f"{before}{base}{after.removesuffix('.xml')}{dot}{ending}"
            if base.lower() not in ("nul", "null", "stdout", "-") and target.resolve() != (folder / name).resolve():
                _copy(config, folder / name, target, plain)


def _copy(config: Config, source: Path, target: Path, plain: Statistics) -> None:
    with source.open("rb") as lines, (gzip.open if target.suffix == ".gz" else open)(target, "wb") as out:
        out.writelines(copy_statistics(lines, plain) if source.name == STATISTICS else copy_trips(lines, config))
