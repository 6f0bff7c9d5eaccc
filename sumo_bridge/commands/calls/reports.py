"""The report of a stored result."""

from pathlib import Path

from sumo_bridge.commands.calls.keywords import PathName, switch
from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import as_path
from sumo_bridge.common.modes import Units, mode
from sumo_bridge.common.notes import Note, Topic, as_record, stored_notes
from sumo_bridge.report.page import write_page
from sumo_bridge.results.folder import REPORT
from sumo_bridge.results.measures import measure_key
from sumo_bridge.results.reader import Calibration, Result, Study, load
from sumo_bridge.results.safety import check_own_file

OTHER_RANKING = (
    "The switching values are for {}, so they are left out here. Repeat `sumo_bridge.compare` with this `rank_by` to "
    "find those of this measure."
)


def write_report(folder: PathName, *, units: str = "metric", rank_by: str | None = None) -> Path:
    """Write report.html into a run, study or validation folder, and return its path. It works offline.

    Args:
        folder: the folder, or the result that a call or `load` returned.
        units: "metric", or "us" for miles and mph.
        rank_by: the performance measure by which a study is ranked. By default, the one that `compare` was given.
    """
    result = _reportable(folder)
    check_own_file(result.path / REPORT)
    return write_page(ranked_by(result, rank_by), mode(Units, units, "units"))


def export(
    folder: PathName,
    out: PathName = "export",
    *,
    units: str = "metric",
    rank_by: str | None = None,
    force: bool = False,
) -> list[Path]:
    """Write the report's tables as Markdown and LaTeX, and its charts as SVG files. Returns their paths.

    The charts need Chrome, Chromium or Edge on this machine.

    Args:
        out: the folder for the files.
        force: replace an earlier export in `out`.
        Other arguments are those of `write_report`.
    """
    from sumo_bridge.report.export import export_into

    result = ranked_by(_reportable(folder), rank_by)
    return export_into(result, mode(Units, units, "units"), as_path(out, "out"), switch(force, "force"))


def _reportable(folder: PathName) -> Result:
    result = load(folder)
    if isinstance(result, Calibration):
        raise InputError(f"{result.path}: a calibration has no report. `sumo_bridge.validate` scores it, and has one.")
    return result


def ranked_by(result: Result, measure: str | None) -> Result:
    """The result as if `compare` had been given this `rank_by`. Its folder is not changed."""
    if measure is None:
        return result
    if not isinstance(result, Study):
        raise InputError(f"{result.path}: only a study can be ranked. Leave out `rank_by`.")
    key = measure_key(measure, "rank_by")
    if key not in result.runs or result.runs[key].isna().all():
        raise InputError(f"`rank_by`: no run of {result.path} has a value of {key}. Choose another measure.")
    record = result.meta | {"rank_by": key}
    if "sensitivity" in record and key != result.meta["rank_by"]:
        del record["sensitivity"]
        note = Note(Topic.SENSITIVITY, OTHER_RANKING.format(result.meta["rank_by"]), "other_ranking")
        record |= as_record([*stored_notes(record), note])
    return Study(result.path, record)
