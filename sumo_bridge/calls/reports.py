"""The report of a stored result."""

from pathlib import Path

from sumo_bridge.calls.keywords import PathName
from sumo_bridge.errors import InputError
from sumo_bridge.files import as_path
from sumo_bridge.modes import Units, mode
from sumo_bridge.report.page import write_page
from sumo_bridge.results.reader import Calibration, load


def write_report(folder: PathName, *, units: str = "metric") -> Path:
    """Write report.html into a run, study or validation folder, and return its path. It works offline.

    Args:
        folder: the folder, or the result that a call or `load` returned.
        units: "metric", or "us" for miles and mph.
    """
    result = load(as_path(folder, "folder"))
    if isinstance(result, Calibration):
        raise InputError(f"{result.path}: a calibration has no report. `sumo_bridge.validate` scores it, and has one.")
    return write_page(result, mode(Units, units, "units"))
