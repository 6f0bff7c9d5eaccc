"""CSV tables as DataFrames, and back. One that was changed gives the same numbers, or is refused with the place."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from sumo_bridge.errors import InputError, some
from sumo_bridge.files import write_text
from sumo_bridge.results import folder as folders
from sumo_bridge.results.schemas import FLAG_COLUMNS, TEXT_COLUMNS, TableSchema

RESTORE = "If a spreadsheet saved it, restore the table as it was written, or run again."
EMPTY_ROW = re.compile(rb"\n,+(?=\r?\n|\r?\Z)")


class TableFault(NamedTuple):
    row: int
    column: str
    problem: str


def read_table(path: Path, schema: TableSchema, is_finished: bool) -> pd.DataFrame:
    """A table that need have no rows may be missing, and a last line that a kill cut short is left out."""
    data = _whole_lines(path.read_bytes() if path.is_file() else b"", is_finished)
    table = _checked(path, data, schema) if data else pd.DataFrame()
    if table.empty and schema.has_rows:
        problem = "has no rows" if path.is_file() else "is missing"
        raise InputError(f"{path}: the table {problem}, though the result is complete. Restore it, or run again.")
    return table


def _whole_lines(data: bytes, is_finished: bool) -> bytes:
    """An editor may have changed the line ends, or dropped the last one."""
    data = data if b"\n" in data else data.replace(b"\r", b"\n")
    lines, _, rest = data.rpartition(b"\n")
    is_whole = is_finished and rest.count(b",") >= data.partition(b"\n")[0].count(b",")
    return data if is_whole else lines


def _checked(path: Path, data: bytes, schema: TableSchema) -> pd.DataFrame:
    data = EMPTY_ROW.sub(b"\n", data)  # As a row, it would turn whole numbers and flags into other types.
    table = _parsed(path, data)
    _check_header(path, list(table.columns), schema)
    if fault := min(_faults(table, schema), key=lambda fault: fault.row, default=None):
        place = f"line {_line_of(fault.row, data)}, column '{fault.column}'"
        raise InputError(f"{path}, {place}: {fault.problem}. {RESTORE}")
    table = table.reset_index(drop=True)
    return table.astype({"complied": "boolean"}) if "complied" in schema.required else table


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
    """The first of each kind in each column."""
    for name in table.columns.intersection(schema.numbers):
        yield from _first_wrong(table[name], pd.to_numeric(table[name], errors="coerce").notna(), "is no number")
    for name in schema.filled:
        for row in table.index[table[name].isna()][:1]:
            yield TableFault(row, name, "it is empty. Delete any row of totals or remarks")
    for name in (name for name in schema.required if name in FLAG_COLUMNS):
        yield from _first_wrong(table[name], _is_flag(table[name]), "is neither True nor False")
    if "interface" in schema.filled:  # One may open during a run, so not every record lists them all.
        yield from _first_wrong(table["interface"], _is_interface(table["interface"]), "is no id such as 'i1'")
    for name, words in schema.words.items():
        named = some(f"'{word}'" for word in words)
        yield from _first_wrong(table[name], table[name].isin(words), f"is not one of {named}")


def _first_wrong(column: pd.Series, is_right: pd.Series, problem: str) -> Iterator[TableFault]:
    for row, value in column[column.notna() & ~is_right].head(1).items():
        yield TableFault(row, column.name, f"'{value}' {problem}")


def _is_flag(column: pd.Series) -> pd.Series:
    return column.isin([value for value in column.unique() if str(value).lower() in ("true", "false")])


def _is_interface(column: pd.Series) -> pd.Series:
    return column.isin([value for value in column.unique() if re.fullmatch(r"i\d+", str(value))])


def _line_of(row: int, data: bytes) -> int:
    """Blank lines are no rows, and a quoted field may span several lines."""
    reader = csv.reader(io.StringIO(data.decode(errors="replace"), newline=""))
    lines = [reader.line_num for fields in reader if len(fields) > 1 or "".join(fields).strip(" \t")]
    return lines[min(row + 1, len(lines) - 1)]


def write_table(path: Path, table: pd.DataFrame) -> None:
    guarded = {
        name: table[name].map(folders.as_text, na_action="ignore") for name in table.columns.intersection(TEXT_COLUMNS)
    }
    write_text(path, table.assign(**guarded).to_csv(index=False, lineterminator="\n", float_format="%.10g"))
