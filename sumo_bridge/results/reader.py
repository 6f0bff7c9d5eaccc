"""`load`: a result folder as DataFrames."""

import io
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from sumo_bridge.errors import InputError
from sumo_bridge.files import write_text
from sumo_bridge.results import folder as folders

TEXT_COLUMNS = ("vehicle", "interface", "corridor", "model", "baseline", "run", "error")


def read_table(path: Path) -> pd.DataFrame:
    """A missing table is empty, and a last line that a kill cut short is left out."""
    data = path.read_bytes() if path.is_file() else b""
    data = data[: data.rfind(b"\n") + 1]
    if not data:
        return pd.DataFrame()
    try:
        table = pd.read_csv(
            io.BytesIO(data),
            dtype=dict.fromkeys(TEXT_COLUMNS, str) | {"complied": "boolean"},
            keep_default_na=False,
            na_values=[""],
        )
    except ValueError as error:
        raise InputError(f"{path}: the table is damaged ({error}). Restore it, or run again.") from None
    for name in table.columns.intersection(TEXT_COLUMNS):
        table[name] = table[name].str.removeprefix("'")
    return table


def write_table(path: Path, table: pd.DataFrame) -> None:
    guarded = {
        name: table[name].map(folders.as_text, na_action="ignore") for name in table.columns.intersection(TEXT_COLUMNS)
    }
    write_text(path, table.assign(**guarded).to_csv(index=False, lineterminator="\n", float_format="%.10g"))


@dataclass(frozen=True)
class Result:
    """`meta` is the folder's JSON record. Tables are read on first use."""

    path: Path
    meta: dict[str, Any]

    @property
    def status(self) -> str:
        """Either "complete" or "incomplete"."""
        return self.meta["status"]

    @property
    def complete(self) -> bool:
        return self.status == folders.COMPLETE

    def __repr__(self) -> str:
        return f"<{type(self).__name__} in {self.path}, {self.status}>"


class Run(Result):
    @property
    def summary(self) -> dict[str, float | None]:
        return self.meta["summary"]

    @cached_property
    def interfaces(self) -> pd.DataFrame:
        return read_table(self.path / "interfaces.csv")

    @cached_property
    def decisions(self) -> pd.DataFrame:
        return read_table(self.path / "decisions.csv")

    @cached_property
    def cells(self) -> pd.DataFrame:
        return read_table(self.path / "cells.csv")


class Study(Result):
    @cached_property
    def runs(self) -> pd.DataFrame:
        return read_table(self.path / "runs.csv")

    @cached_property
    def comparison(self) -> pd.DataFrame:
        return read_table(self.path / "comparison.csv")

    def run(self, name: str) -> Run:
        """One run, by its name in the column `run` of `runs`."""
        return load_run(self.path / folders.RUNS / name)


class Validation(Result):
    @cached_property
    def traffic(self) -> pd.DataFrame:
        return read_table(self.path / "traffic.csv")

    @cached_property
    def behaviour(self) -> pd.DataFrame:
        return read_table(self.path / "behaviour.csv")


def load_run(path: Path) -> Run:
    return Run(path, folders.read_record(path / folders.RUN))


def load(folder: str | os.PathLike[str]) -> Any:
    """Open a run, study or validation folder. docs/outputs.md lists the tables of each."""
    path = Path(folder)
    for marker, kind in ((folders.VALIDATION, Validation), (folders.STUDY, Study), (folders.RUN, Run)):
        if (path / marker).is_file():
            return kind(path, folders.read_record(path / marker))
    raise InputError(f"{path}: no result here. Give the folder that --out named; it holds run.json or study.json.")
