"""`load`: a result folder as an object with DataFrames."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import SURVEY, as_path
from sumo_bridge.common.records import (
    OptimizationRecord,
    ResultRecord,
    RunRecord,
    SettingsRecord,
    Status,
    StudyRecord,
    SurveyRecord,
    ValidationRecord,
)
from sumo_bridge.common.settings import load_settings
from sumo_bridge.results import folder as folders

if TYPE_CHECKING:
    from pandas import DataFrame

Record = TypeVar("Record", bound=ResultRecord)


@dataclass(frozen=True)
class Result(Generic[Record]):
    """A result folder. `meta` is its JSON record. Tables are read on first use. It can be passed as a folder path."""

    path: Path
    meta: Record
    _folder: Path = field(init=False, compare=False)  # Absolute, so it survives a change of working directory.
    _records: list[bytes] = field(init=False, compare=False)  # The record files' contents at load time.

    def __post_init__(self) -> None:
        object.__setattr__(self, "_folder", self.path.absolute())
        object.__setattr__(self, "_records", self._read_records())

    @property
    def status(self) -> str:
        """Either "complete" or "incomplete"."""
        return self.meta["status"]

    @property
    def complete(self) -> bool:
        return self.status == Status.COMPLETE

    @property
    def notes(self) -> list[str]:
        """Warnings and limits to read before using the results."""
        record: ResultRecord = self.meta
        return list(record.get("notes", record["layout"]["notes"]))

    def __fspath__(self) -> str:
        return str(self._folder)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} in {self.path}, {self.status}>"

    def _table(self, name: str) -> "DataFrame":
        from sumo_bridge.results.tables import read_table, schema_of  # Importing pandas takes longer than a short run.

        self._check_not_replaced()
        if not self.meta.get("has_tables", True):
            raise InputError(f"{self.path}: the study kept no tables of this run. Repeat it with `all_tables=True`.")
        return read_table(self._folder / f"{name}.csv", schema_of(name, self.meta), self.complete)

    def _check_not_replaced(self) -> None:
        if self.complete and self._read_records() != self._records:
            raise InputError(f"{self.path} has been replaced or moved since this result was loaded. Load it again.")

    def _read_records(self) -> list[bytes]:
        paths = (self._folder / marker for marker in KINDS)
        return [path.read_bytes() for path in paths if path.is_file()]


class StoredTable(cached_property["DataFrame"]):
    """An attribute of a result that is the CSV table of the same name, read on first use."""

    def __init__(self, description: str) -> None:
        super().__init__(lambda result: result._table(self.attrname))
        self.__doc__ = description


class Run(Result[RunRecord]):
    """One run of SUMO or of the cell transmission model (CTM)."""

    interfaces = StoredTable("Demands, supplies and splits, for each period and interface.")
    decisions = StoredTable("What each eligible vehicle was asked to do at each interface, and what it did.")
    cells = StoredTable("Flow, density and speed, for each period, cell and lane group.")
    permits = StoredTable("The ineligible vehicles that a policy allowed in the managed lane, with the reason.")
    tolls = StoredTable(
        "The price, revenue and traffic state of the managed lane, for each period and zone. Empty without a toll."
    )
    metering = StoredTable(
        "The rate, flow, queue and wait at each ramp meter, for each period. Empty without metering."
    )
    backlog = StoredTable("The vehicles that wait to enter the network, for each period.")

    @property
    def summary(self) -> dict[str, float | None]:
        """The run's performance measures by name. A value is None if the measure does not apply."""
        return self.meta["summary"]

    @cached_property
    def classes(self) -> "DataFrame":
        """The main performance measures for each vehicle class. Empty for a run of an earlier release."""
        import pandas as pd

        return pd.DataFrame(
            {"vehicle_class": name, **summary} for name, summary in self.meta.get("by_class", {}).items()
        )


class Study(Result[StudyRecord]):
    """Many runs, and their statistics."""

    runs = StoredTable("The performance measures for each model, seed and sweep point.")
    comparison = StoredTable("Means and paired differences between models, with 95% confidence intervals.")
    designs = StoredTable(
        "Means and paired differences between designs, for each model. Empty in a study of one design."
    )
    classes = StoredTable("The main performance measures for each row of the table of runs, and each vehicle class.")
    sensitivity = StoredTable(
        "For each uncertain assumption, the value at which the best design changes. Empty unless it was asked for."
    )
    field = StoredTable(
        "For a surveyed road: the measured traffic of one day, and that of the first design, at the stations."
    )

    @cached_property
    def break_even(self) -> "DataFrame":
        """For a sweep of carpool_shift: the shift at which each design that favours carpools equals the best one."""
        from sumo_bridge.results.break_even import break_even_table

        return break_even_table(self.runs, self.meta)

    def run(self, name: str) -> Run:
        """One run, by its name in the column `run` of `runs`."""
        if name not in self.meta["runs"]:
            raise InputError(f"{self.path} has no run {name!r}. Give a name from the column 'run' of its runs.")
        return load_run(self._folder / folders.RUNS / name)


class Optimization(Result[OptimizationRecord]):
    """A search for the best design. `meta["verdict"]` has its gain, and whether SUMO confirmed that."""

    trials = StoredTable(
        "Each screened design, and its performance measures in the CTM. Trial 0 is the starting design."
    )

    @property
    def best(self) -> dict[str, Any]:
        """The settings in which the best design differs from the starting one. `compare` takes them as a design."""
        if "best" not in self.meta:
            raise InputError(f"{self.path}: this search has not finished. Repeat its command to finish it.")
        return dict(self.meta["best"])

    @cached_property
    def confirmation(self) -> Study | None:
        """The study of the starting design and the finalists in SUMO, if there was one."""
        is_checked = "pairs_in_order" in self.meta.get("verdict", {})
        return load(self._folder / folders.CONFIRMATION) if is_checked else None


class Calibration(Result[Any]):
    """Fitted settings. Give it to any call as `calibration`."""

    @property
    def file(self) -> Path:
        return self._folder / folders.CALIBRATION

    @property
    def settings(self) -> SettingsRecord:
        """Every setting under this calibration, by table."""
        return self.meta["settings"]

    @property
    def notes(self) -> list[str]:
        """The parameters that the runs could not identify, and where the fit is poor."""
        fit = self.settings["fit"] or {}
        return [*fit.get("unidentified", []), *fit.get("cautions", [])]


class Survey(Result[SurveyRecord]):
    """A corridor that was built from detector data. Give it to any call as the scenario."""

    health = StoredTable("Each loop detector, whether it is usable, and the faults found in its data.")
    measured = StoredTable("Flow, density and speed at the usable stations, for each day, interval and lane group.")


class Validation(Result[ValidationRecord]):
    """The CTM and the choice models, scored against SUMO or a survey's detector data. The scores are in `meta`."""

    field = StoredTable("For a survey: measured and simulated traffic, for each day, interval, station and lane group.")
    shares = StoredTable("For a survey: the measured managed-lane share, and each model's prediction.")
    traffic = StoredTable("Traffic in SUMO and in the CTM, for each 5-minute interval, cell and lane group.")
    behaviour = StoredTable("Each model's predictions, and the lane choices that SUMO's drivers made without steering.")


# Each kind of result, by the file that marks its folder. If a folder has several, the first counts.
KINDS: dict[str, type[Result[Any]]] = {
    folders.OPTIMIZATION: Optimization,
    folders.VALIDATION: Validation,
    folders.STUDY: Study,
    folders.RUN: Run,
    SURVEY: Survey,
}


def load_run(path: Path) -> Run:
    return Run(path, folders.read_record(path / folders.RUN))


def load_calibration(path: Path) -> Calibration:
    settings = load_settings(path / folders.CALIBRATION).model_dump()
    return Calibration(path, {"status": Status.COMPLETE.value, "settings": settings})


def load(folder: str | os.PathLike[str]) -> Any:
    """Open a run, study, search, survey, calibration or validation folder.

    docs/reference/outputs.md lists the tables of each.
    """
    path = as_path(folder, "folder")
    for marker, kind in KINDS.items():
        record_file = path / marker
        if record_file.is_file():
            return kind(path, folders.read_record(record_file))
    if (path / folders.CALIBRATION).is_file():
        return load_calibration(path)
    raise InputError(f"{path}: no result here. Give the folder that `out` named; it holds run.json or study.json.")
