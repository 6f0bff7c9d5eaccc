"""The files in result folders. An existing result is overwritten only if the user passes `force`."""

import json
import math
import platform
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import SURVEY, read_text, write_text
from sumo_bridge.common.records import ResultRecord, Status
from sumo_bridge.common.settings import CALIBRATION_FILE, Settings
from sumo_bridge.road.corridor.model import Layout
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.version import __version__

FORMAT_VERSION = 1
RUN = "run.json"
STUDY = "study.json"
VALIDATION = "validation.json"
CALIBRATION = CALIBRATION_FILE
OPTIMIZATION = "optimization.json"
TRIALS = "trials.csv"
BEST = "best.toml"
SCREENED = "screened.jsonl"  # A search resumes from it.
CONFIRMATION = "confirmation"  # The study in which a search checks its finalists.
REPORT = "report.html"
EXPORT = "export.json"
SENSITIVITY = "sensitivity.csv"
TRIPINFO = "tripinfo.xml"
STATISTICS = "statistics.xml"
SUMO_LOG = "sumo.log"
RUNS = "runs"
PERSONS = "personinfo.xml"  # If the scenario asks for persons in a file of their own.
FIT = "fit"
TEST = "test"
MACRO = "macro"
OUTPUTS = "outputs"  # The subfolder of a study's run for the SUMO outputs that the scenario itself requests.
LOCK = ".lock"
CROSSINGS = "crossings"  # A study inside FIT.
# Of a survey.
HEALTH = "health.csv"
MEASURED = "measured.csv"
COUNTS = "counts.csv"
INCIDENTS = "incidents.toml"
DAYS = "fitted-days"
MEAN_DAY = "mean"  # In a column of days, it stands for the mean of several.
HELD_OUT = "held-out-days"
RUN_TABLES = ("interfaces.csv", "decisions.csv", "cells.csv", "permits.csv", "tolls.csv", "metering.csv", "backlog.csv")
# What `force` removes with each kind of result. Other files in the folder are the user's.
CONTENTS = {
    RUN: (*RUN_TABLES, TRIPINFO, PERSONS, STATISTICS, SUMO_LOG, REPORT),
    STUDY: (RUNS, "runs.csv", "comparison.csv", "designs.csv", "classes.csv", SENSITIVITY, "field.csv", REPORT),
    CALIBRATION: (FIT,),
    OPTIMIZATION: (FIT, CALIBRATION, SCREENED, TRIALS, CONFIRMATION, BEST, REPORT),
    VALIDATION: (FIT, TEST, MACRO, CALIBRATION, "traffic.csv", "behaviour.csv", "field.csv", "shares.csv", REPORT),
}
RISKY_START = ("=", "+", "-", "@", "\t", "\r", "'")


def incidents_file(folder: Path, day: str | None) -> Path:
    """Of a fitted day of the survey in `folder`. None stands for the representative day."""
    return folder / INCIDENTS if day is None else folder / DAYS / f"{day}-{INCIDENTS}"


def existing(folder: Path, names: Iterable[str]) -> list[str]:
    """Those of the names that the folder holds, each once."""
    return [name for name in dict.fromkeys(names) if (folder / name).exists()]


def in_the_way(folder: Path, kind: str, keep: tuple[str, ...] = ()) -> list[str]:
    """The names in the folder that a new result would replace. `kind` is a key of CONTENTS."""
    if (folder / SURVEY).exists():
        raise InputError(f"{folder} holds a survey, which is a scenario. Choose another `out`.")
    if CALIBRATION not in (kind, *CONTENTS[kind]):
        keep += (CALIBRATION,)  # The calibration is an input to this kind of result, so keep it.
    names = list(CONTENTS[kind])
    for marker in existing(folder, CONTENTS):
        if marker not in keep:
            names += (*CONTENTS[marker], marker)
    return [name for name in existing(folder, names) if name not in keep]


def claim(folder: Path, kind: str, force: bool, keep: tuple[str, ...] = ()) -> None:
    """Prepare the folder for a new result. `safety.check_safe` has allowed that."""
    if not force and not (folder / kind).exists():
        keep += (FIT, TEST)  # An interrupted calibration or validation resumes from its finished runs.
    claim_files(folder, in_the_way(folder, kind, keep), force)


def refuse_taken(folder: Path, names: Iterable[str]) -> None:
    if taken := existing(folder, names):
        raise InputError(
            f"{folder} already holds {taken[-1]}. Choose another folder, or add `force=True` to replace it."
        )


def claim_files(folder: Path, names: Iterable[str], force: bool) -> None:
    taken = existing(folder, names)
    if not force:
        refuse_taken(folder, taken)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in taken:
            path = folder / name
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder.") from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout  # A single run need not import it.

    claim_files(folder, [], force=False)
    try:
        held_lock = FileLock(folder / LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(f"{folder}: another study is running in this folder. Wait for it, or stop it.") from None
    with held_lock:
        yield


@contextmanager
def scratch_in(folder: Path, name: str) -> Iterator[Path]:
    """A hidden working folder on the same disk, so that its files can be moved into place in one step."""
    scratch = folder / f".{name}"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@cache
def versions() -> dict[str, str]:
    return {
        "sumo_bridge": __version__,
        "python": platform.python_version(),
        "sumo": version("eclipse-sumo"),
        "numpy": version("numpy"),
        "numba": version("numba"),
    }


def new_record(status: Status, scenario: str, command: str | None, settings: Settings, layout: Layout) -> ResultRecord:
    """The part of a record that every kind of result has."""
    return {
        "status": status,
        "scenario": scenario,
        "command": command,
        "versions": dict(versions()),
        "settings": settings.model_dump(),
        "layout": layout.describe(),
        "policies": Policies(settings, layout).describe(),
    }


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    text = json.dumps(_plain({"format_version": FORMAT_VERSION, **record}), indent=1, ensure_ascii=False)
    write_text(path, text + "\n")


def read_record(path: Path) -> Any:
    """Read a JSON record. The file's name determines which of the types in `records` it has."""
    try:
        record = json.loads(read_text(path))
        stored_version = int(record["format_version"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: this is not a sumo-bridge record ({error!r}). Restore it, or run again.") from None
    if stored_version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {stored_version} is newer than this release reads. Upgrade sumo-bridge."
        )
    return record


def as_text(name: str) -> str:
    """Escape a name for a CSV cell. An apostrophe stops spreadsheets from reading a formula; `load` removes it."""
    return f"'{name}" if name.startswith(RISKY_START) else name


def _plain(value: Any) -> Any:
    """Convert NaN and infinity to None, and NumPy scalars to Python values, because JSON has neither."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
