"""Reading, checking and writing the CSV tables of result folders.

A schema says what each table must contain. It requires only the columns that every release wrote. A table that was
edited, for example in a spreadsheet, either loads with the same numbers or is refused with the line and column.
Changed numbers and deleted rows are not detected.
"""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sumo_bridge.common.errors import InputError, some
from sumo_bridge.common.files import write_text
from sumo_bridge.common.records import Status
from sumo_bridge.results import folder as folders
from sumo_bridge.results.measures import BY_CLASS, MEASURES, Verdict, shown_in
from sumo_bridge.results.phrases import is_from_ctm
from sumo_bridge.road.corridor.model import GROUPS, ROLES

AnyRecord = Mapping[str, Any]  # One of the types in `records`. The table's name determines which.
TEXT_COLUMNS = (
    "vehicle", "interface", "corridor", "model", "baseline", "design", "reason", "run", "error",
    "station", "lane", "day", "vehicle_class", "ramp", "assumption", "best_design", "best_as_assumed",
)  # fmt: skip
FLAG_COLUMNS = ("complied", "converged", "usable", "held_out", "meets_requirements")
RESTORE = "If a spreadsheet saved it, restore the table as it was written, or run again."
EMPTY_ROW = re.compile(rb"\n,+(?=\r?\n|\r?\Z)")


@dataclass(frozen=True)
class TableSchema:
    """The columns of a table. They are numeric, except those in TEXT_COLUMNS, FLAG_COLUMNS, `words` and `swept`."""

    filled: tuple[str, ...]  # Every row needs a value in these. This detects an added row of totals.
    sparse: tuple[str, ...]  # These may have empty fields.
    optional: tuple[str, ...] = ()  # Not every release wrote these.
    words: Mapping[str, Collection[str]] = field(default_factory=dict)  # The allowed values, by column.
    swept: tuple[str, ...] = ()  # Columns of swept settings. They may hold any value.
    has_rows: bool = False  # Whether the record says that some were written.

    @property
    def required(self) -> tuple[str, ...]:
        return (*self.filled, *self.sparse, *self.swept)

    @property
    def numbers(self) -> list[str]:
        others = {*TEXT_COLUMNS, *FLAG_COLUMNS, *self.words, *self.swept}
        return [name for name in (*self.required, *self.optional) if name not in others]


def _measures(*prefixes: str) -> tuple[str, ...]:
    return tuple(prefix + name for prefix in prefixes for name in ("flow_veh_h", "density_veh_km_lane", "speed_m_s"))


TRAFFIC = _measures("")
GROUP_WORDS = {"group": GROUPS}
CELL = ("time_s", "duration_s", "corridor", "cell", "group", "start_m", "end_m", "lanes")
STATION = ("day", "time_s", "station", "group", "duration_s", "position_m", "lanes")
INTERFACE_MEASURES = (
    *(f"demand_{group}_{role}_veh_h" for group in GROUPS for role in ROLES),
    *(
        name.format(group)
        for group in GROUPS
        for name in ("supply_{}_veh_h", "priority_{}", "speed_{}_m_s", "density_{}_veh_km_lane", "choosing_{}_veh")
    ),
    *(
        f"{model}_{split}"
        for model in ("model", "balancing", "exact", "logit")
        for split in ("enter", "leave", "share", "flow_share")
    ),
    "applied_enter", "applied_leave", "iterations", "converged", "eligible_veh", "entered_veh", "left_veh",
    "crossings_veh", "realised_enter", "realised_leave", "realised_share", "imbalance",
)  # fmt: skip
FIRST_FIGURES = (  # The performance measures of the first release.
    "mean_trip_s", "mean_trip_eligible_s", "mean_trip_ineligible_s",
    "mean_delay_s", "mean_delay_eligible_s", "mean_delay_ineligible_s",
    "person_hours", "throughput_veh_h", "managed_share", "managed_45mph_share", "crossings", "compliance",
    "crossing_completion", "imbalance", "backlog_veh", "vehicles", "unfinished_veh", "never_entered_veh",
    "discarded_veh", "teleports", "collisions",
)  # fmt: skip
OUTCOME = (*FIRST_FIGURES, "error")  # Of a run or a trial.
LATER_FIGURES = tuple(key for key in MEASURES if key not in FIRST_FIGURES)
CONTRASTS = TableSchema(
    filled=("figure", "model", "seeds", "mean"),
    sparse=("baseline", "low", "high", "verdict"),
    words={"figure": tuple(MEASURES), "verdict": tuple(Verdict)},
)
SCHEMAS = {
    "interfaces": TableSchema(
        filled=("time_s", "corridor", "interface"), sparse=INTERFACE_MEASURES, optional=("ingress_veh", "egress_veh")
    ),
    "decisions": TableSchema(
        filled=("time_s", "vehicle", "interface", "role"),
        sparse=("end_time_s", "from_group", "target_group", "to_group", "complied"),
        words={"role": ROLES, "from_group": GROUPS, "target_group": GROUPS, "to_group": GROUPS},
    ),
    "cells": TableSchema(filled=CELL, sparse=TRAFFIC, optional=("joining_veh_h",), words=GROUP_WORDS),
    "permits": TableSchema(
        filled=("time_s", "vehicle", "reason"),
        sparse=(),
        optional=("zone", "price"),
        words={"reason": ("violator", "leaving", "paid")},
    ),
    "tolls": TableSchema(
        filled=("time_s", "duration_s", "corridor", "zone"),
        sparse=("price", "paying_veh", "revenue", "speed_m_s", "density_veh_km_lane", "saving_s"),
    ),
    "metering": TableSchema(
        filled=("ramp", "corridor", "time_s", "duration_s"),
        sparse=("rate_veh_h", "flow_veh_h", "bypass_veh_h", "queue_veh", "wait_s", "occupancy_pct"),
    ),
    "backlog": TableSchema(filled=("time_s", "waiting_veh"), sparse=()),
    "sensitivity": TableSchema(
        filled=("assumption", "model", "assumed", "range_low", "range_high", "best_as_assumed"),
        sparse=("switching_value", "best_design"),
    ),
    "runs": TableSchema(
        filled=("run", "model", "seed", "status"),
        sparse=OUTCOME,
        optional=LATER_FIGURES,
        words={"status": (Status.COMPLETE, Status.FAILED, Status.MISSING)},
    ),
    "classes": TableSchema(filled=("run", "model", "seed", "vehicle_class"), sparse=tuple(shown_in(BY_CLASS))),
    "trials": TableSchema(filled=("trial", "meets_requirements"), sparse=OUTCOME, optional=LATER_FIGURES),
    "comparison": CONTRASTS,
    "designs": CONTRASTS,
    "health": TableSchema(
        filled=("station", "group", "usable"), sparse=("lane", "reason", "left_out_share"), words=GROUP_WORDS
    ),
    "measured": TableSchema(filled=STATION, sparse=TRAFFIC, words=GROUP_WORDS),
    "field": TableSchema(filled=(*STATION, "held_out"), sparse=_measures("measured_", "simulated_"), words=GROUP_WORDS),
    "shares": TableSchema(
        filled=("day", "time_s", "station", "hours", "traffic", "model", "measured_share", "predicted_share"),
        sparse=("offset",),
        words={"hours": ("restricted", "open"), "traffic": ("free", "congested")},
    ),
    "traffic": TableSchema(
        filled=CELL,
        sparse=(*_measures("sumo_", "sumo_sd_", "macro_"), "geh"),
        optional=_measures("macro_sd_"),
        words=GROUP_WORDS,
    ),
    "behaviour": TableSchema(
        filled=("model", "seed", "interface", "time_s", "choosing_veh", "managed_veh", "predicted_managed_veh"),
        sparse=("split_score_gross", "split_score_net"),
    ),
}


def schema_of(table: str, record: AnyRecord) -> TableSchema:
    """The table's schema, extended with the names and sweep in the folder's record.

    An incomplete result gets the basic schema, because its tables and its record may not match yet.
    """
    schema = SCHEMAS[table]
    if record["status"] != Status.COMPLETE:
        return schema
    names = {column: allowed for column, allowed in _names(table, record).items() if allowed}
    varied = record.get("columns", {})  # The settings of a search.
    names |= {key: kind for key, kind in varied.items() if isinstance(kind, list)}
    unchecked = [key for key, kind in varied.items() if kind == "any"]
    checked = [key for key in varied if key not in unchecked]
    swept = () if table == "field" else record.get("sweep", ())  # A study's field.csv is of one run.
    filled = schema.filled
    if "design" in names:
        filled += ("design",)
    return replace(
        schema,
        sparse=(*schema.sparse, *checked),
        filled=filled,
        words={**schema.words, **names},
        swept=(*swept, *unchecked),
        has_rows=_has_rows(table, record),
    )


def _names(table: str, record: AnyRecord) -> dict[str, list[str]]:
    """The allowed values of each column, according to the record."""
    designs = [design["name"] for design in record.get("designs", ())]
    match table:
        case "interfaces" | "cells" | "tolls" | "metering" | "traffic":
            return {"corridor": [corridor["id"] for corridor in record["layout"].get("corridors", ())]}
        case "runs" | "classes":
            return {"design": designs, "model": record["models"], "run": record["runs"]}
        case "comparison":
            return {"design": designs, "model": record["models"], "baseline": record["models"]}
        case "designs":
            return {"design": designs, "model": record["models"], "baseline": designs}
        case "sensitivity":
            return {"model": record["models"], "best_design": designs, "best_as_assumed": designs}
        case "measured":
            return {"day": record["days"]}
        case "field" if "field" in record:
            return {"day": record["field"].get("days", [])}  # A study has only one.
        case "shares" if "field" in record:
            return {"day": [*record["field"]["days"], folders.MEAN_DAY], "model": list(record["field"]["shares"])}
        case "behaviour" if "behaviour" in record:
            return {"model": list(record["behaviour"]["scores"])}
    return {}


def _has_rows(table: str, record: AnyRecord) -> bool:
    """Whether the record shows that rows were written. A run may have no vehicles, interfaces or toll.

    For a run's table, a performance measure that is calculated from its rows tells.
    """
    summary = record.get("summary", {})
    match table:
        case "cells":
            return summary.get("managed_share") is not None
        case "interfaces":
            return summary.get("imbalance") is not None
        case "metering":
            return summary.get("ramp_wait_s") is not None
        case "decisions" | "permits" if is_from_ctm(record):  # It has no single vehicles.
            return False
        case "decisions":
            return summary.get("compliance") is not None or bool(summary.get("crossings"))
        case "permits" | "tolls":
            return bool(summary.get("revenue"))
        case "designs" | "traffic" | "field" | "sensitivity":
            return bool(record.get(table))
        case "backlog" | "classes":  # The runs of earlier releases have none.
            return record.get(f"has_{table}", False)
        case "shares":
            return bool(record.get("field", {}).get("shares"))
        case "behaviour":
            return bool(record.get("behaviour", {}).get("scores"))
    return True


class TableFault(NamedTuple):
    row: int
    column: str
    problem: str


def read_table(path: Path, schema: TableSchema, is_finished: bool) -> pd.DataFrame:
    """Read and check a table. It may be missing if it needs no rows. A half-written last line is ignored."""
    exists = path.is_file()
    data = _whole_lines(path.read_bytes(), is_finished) if exists else b""
    table = _checked(path, data, schema) if data else pd.DataFrame()
    if table.empty and schema.has_rows:
        problem = "has no rows" if exists else "is missing"
        raise InputError(f"{path}: the table {problem}, though the result is complete. Restore it, or run again.")
    return table


def _whole_lines(data: bytes, is_finished: bool) -> bytes:
    """Drop a half-written last line. Allow for an editor that changed the line endings or removed the last one."""
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    lines, _, rest = data.rpartition(b"\n")
    is_whole = is_finished and rest.count(b",") >= data.partition(b"\n")[0].count(b",")
    return data if is_whole else lines


def _checked(path: Path, data: bytes, schema: TableSchema) -> pd.DataFrame:
    data = EMPTY_ROW.sub(b"\n", data)  # An empty row would make pandas change the type of integer and boolean columns.
    table = _parsed(path, data)
    _check_header(path, list(table.columns), schema)
    if fault := min(_faults(table, schema), key=lambda fault: fault.row, default=None):
        place = f"line {_line_of(fault.row, data)}, column '{fault.column}'"
        raise InputError(f"{path}, {place}: {fault.problem}. {RESTORE}")
    table = table.reset_index(drop=True)
    if "complied" in schema.required:
        return table.astype({"complied": "boolean"})
    return table


def _parsed(path: Path, data: bytes) -> pd.DataFrame:
    titles = data.partition(b"\n")[0].strip().split(b",")
    if len(titles) < 2 or not all(titles):
        raise InputError(f"{path}, line 1: this is no header with commas between its columns. {RESTORE}")
    try:
        table = pd.read_csv(
            io.BytesIO(data), dtype=dict.fromkeys(TEXT_COLUMNS, str), keep_default_na=False, na_values=[""]
        )
    except ValueError as error:
        raise InputError(f"{path}: the table is damaged ({error}). {RESTORE}") from None
    if not table.index.equals(pd.RangeIndex(len(table))):  # pandas has taken the first fields for an index.
        raise InputError(f"{path}, line {_line_of(0, data)}: it has more fields than the header. {RESTORE}")
    for name in table.columns.intersection(TEXT_COLUMNS):
        table[name] = table[name].str.removeprefix("'")
    return table.dropna(how="all")


def _check_header(path: Path, titles: list[str], schema: TableSchema) -> None:
    alike = {_letters(title): title for title in titles}
    for name in (*schema.required, *schema.optional):
        if name in titles:
            continue
        if title := alike.get(_letters(name)):
            raise InputError(f"{path}, line 1: the column '{title}' must be titled '{name}'. {RESTORE}")
        if name in schema.required:
            raise InputError(f"{path}, line 1: there is no column '{name}'. {RESTORE}")


def _letters(title: str) -> str:
    return re.sub(r"[\W_]", "", title).lower()


def _faults(table: pd.DataFrame, schema: TableSchema) -> Iterator[TableFault]:
    """The first fault of each kind in each column."""
    for name in table.columns.intersection(schema.numbers):
        yield from _first_wrong(table[name], pd.to_numeric(table[name], errors="coerce").notna(), "is no number")
    for name in schema.filled:
        for row in table.index[table[name].isna()][:1]:
            yield TableFault(row, name, "it is empty. Delete any row of totals or remarks")
    for name in schema.required:
        if name in FLAG_COLUMNS:
            yield from _first_mismatch(table[name], "(?ai)true|false", "is neither True nor False")
    if "interface" in schema.filled:  # An interface can open during a run, so the record may not list them all.
        yield from _first_mismatch(table["interface"], r"i\d+", "is no id such as 'i1'")
    for name, words in schema.words.items():
        named = some(f"'{word}'" for word in words)
        yield from _first_wrong(table[name], table[name].isin(words), f"is not one of {named}")


def _first_wrong(column: pd.Series, is_right: pd.Series, problem: str) -> Iterator[TableFault]:
    for row, value in column[column.notna() & ~is_right].head(1).items():
        yield TableFault(row, column.name, f"'{value}' {problem}")


def _first_mismatch(column: pd.Series, pattern: str, problem: str) -> Iterator[TableFault]:
    matching = [value for value in column.unique() if re.fullmatch(pattern, str(value))]
    return _first_wrong(column, column.isin(matching), problem)


def _line_of(row: int, data: bytes) -> int:
    """The line number of a row in the file. Blank lines are not rows, and a quoted field may span several lines."""
    reader = csv.reader(io.StringIO(data.decode(errors="replace"), newline=""))
    lines = [reader.line_num for fields in reader if len(fields) > 1 or "".join(fields).strip(" \t")]
    return lines[min(row + 1, len(lines) - 1)]


def write_table(path: Path, table: pd.DataFrame) -> None:
    guarded = {
        name: table[name].map(folders.as_text, na_action="ignore") for name in table.columns.intersection(TEXT_COLUMNS)
    }
    write_text(path, table.assign(**guarded).to_csv(index=False, lineterminator="\n", float_format="%.10g"))
