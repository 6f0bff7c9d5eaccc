"""No command deletes or overwrites a file that it reads, a file that sumo-bridge did not write, or a running study.

Every command that writes a folder calls `check_safe` first, or writes through `staged`.
"""

import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import CONFIG, SURVEY, temporary_folder
from sumo_bridge.results import folder as folders

RECORDS = (folders.RUN, folders.STUDY, folders.VALIDATION, folders.OPTIMIZATION, folders.EXPORT, SURVEY)
# Every release has written this text into these files.
SIGNATURES = {
    **dict.fromkeys(RECORDS, b'"format_version"'),
    folders.CALIBRATION: b"[fit]",
    folders.BEST: b"# The best design",
    folders.SCREENED: b'"note_kinds"',
    folders.REPORT: b"sumo_bridge",
    CONFIG: b"<?xml version='1.0' encoding='utf-8'?>",
}
SUMO_FILES = (folders.TRIPINFO, folders.PERSONS, folders.STATISTICS, folders.SUMO_LOG)
STARTED_SUMO = re.compile(rb'"backend": ".*"sumo_options"', re.DOTALL)  # In a run's record, but not under `attach`.
ELSEWHERE = "Move it, or choose another folder as `out`."


def check_safe(folder: Path, kind: str, inputs: Iterable[Path], keep: tuple[str, ...] = ()) -> None:
    """Refuse to write a result of this `kind`, a key of `folders.CONTENTS`, if that could destroy something."""
    in_the_way = [folder / name for name in folders.in_the_way(folder, kind, keep)]
    _refuse_running(folder)
    _refuse_inputs(in_the_way, inputs)
    for path in in_the_way:
        if foreign := next(_foreign_files(path), None):
            raise _not_a_result(foreign)


def check_sumo_outputs(outputs: Iterable[Path], folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output option of SUMO that names an input, or a table of the run in `folder`."""
    read = {path.resolve() for path in inputs}
    tables = {(folder / name).resolve() for name in (folders.RUN, *folders.RUN_TABLES)}
    for path in outputs:
        written = path.resolve()
        if written in read | tables:
            what = "an input of this command" if written in read else "a file of the run itself"
            raise InputError(f"SUMO is told to write {path}, which is {what}. Give that output another name.")


def check_own_file(path: Path) -> None:
    """For one file that is written into a result's folder."""
    if path.exists() and not _is_own(path):
        raise _not_a_result(path, "Move it.")


@contextmanager
def staged(out: Path, marker: str, force: bool, inputs: Iterable[Path]) -> Iterator[Path]:
    """A temporary folder whose files move to `out` only on success.

    They replace only those of an earlier result of the same kind, which is known by its `marker` file.
    """
    with temporary_folder() as stage:
        yield stage
        names = sorted(path.name for path in stage.iterdir())
        check_replaceable(out, names, marker, inputs)
        folders.claim_files(out, names, force)
        for name in names:
            shutil.move(stage / name, out / name)


def check_replaceable(out: Path, names: Iterable[str], marker: str, inputs: Iterable[Path]) -> None:
    taken = [out / name for name in folders.existing(out, names)]
    _refuse_running(out)
    _refuse_inputs(taken, inputs)
    marker_file = out / marker
    if taken and not (marker_file.is_file() and _is_own(marker_file)):
        raise _not_a_result(taken[0])


def _not_a_result(path: Path, advice: str = ELSEWHERE) -> InputError:
    return InputError(f"{path} is not a result of sumo-bridge, so it is never replaced. {advice}")


def _refuse_running(folder: Path) -> None:
    """A validation or a calibration runs its studies in subfolders."""
    for study_folder in (folder, folder / folders.FIT, folder / folders.TEST):
        if (study_folder / folders.LOCK).exists():
            with folders.locked(study_folder):
                pass


def _refuse_inputs(in_the_way: list[Path], inputs: Iterable[Path]) -> None:
    for path in inputs:
        for other in in_the_way:
            if path.resolve().is_relative_to(other.resolve()):
                raise InputError(
                    f"{other.parent} holds {path.name}, an input of this command. Input files are never changed. "
                    f"{ELSEWHERE}"
                )


def _foreign_files(path: Path) -> Iterator[Path]:
    """Those in or under `path` that sumo-bridge did not write. Hidden files are its own work files."""
    if not path.is_dir():
        if not _is_own(path):
            yield path
    elif path.name != folders.OUTPUTS:
        for entry in sorted(path.iterdir()):
            if not entry.name.startswith("."):
                yield from _foreign_files(entry)


def _is_own(path: Path) -> bool:
    if path.name in SUMO_FILES:
        record = path.with_name(folders.RUN)
        return record.is_file() and bool(STARTED_SUMO.search(record.read_bytes()))
    if not path.stat().st_size:  # A command was interrupted.
        return True
    if path.name in SIGNATURES:
        return SIGNATURES[path.name] in path.read_bytes()
    return path.suffix == ".csv" and _has_own_header(path)


def _has_own_header(table: Path) -> bool:
    from sumo_bridge.results.tables import SCHEMAS  # A single run need not import pandas.

    with table.open(encoding="utf-8", errors="replace") as lines:
        titles = re.findall(r"\w+", lines.readline())
    return table.stem in SCHEMAS and set(SCHEMAS[table.stem].filled) <= set(titles)
