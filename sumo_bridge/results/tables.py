"""CSV tables as DataFrames, and back."""

import io
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from sumo_bridge.errors import InputError
from sumo_bridge.files import write_text
from sumo_bridge.results import folder as folders

TEXT_COLUMNS = (
    *("vehicle", "interface", "corridor", "model", "baseline", "design", "reason", "run", "error"),
    *("station", "lane", "day"),
)
MEASURE = re.compile(
    r".*_(s|m|h|hours|veh|lane|share|enter|leave)|price|revenue|vehicles|persons|crossings|seeds?|mean|low|high"
)
RESTORE = "If a spreadsheet saved it, restore the table as it was written, or run again."


def read_table(path: Path, is_finished: bool, swept: Iterable[str]) -> pd.DataFrame:
    """A missing table is empty, and a last line that a kill cut short is left out. `swept` keys may hold anything."""
    data = _whole_lines(path.read_bytes() if path.is_file() else b"", is_finished)
    if not data:
        return pd.DataFrame()
    titles = data.partition(b"\n")[0].strip().split(b",")
    if len(titles) < 2 or not all(titles):
        raise InputError(f"{path}, line 1: this is no header with commas between its columns. {RESTORE}")
    try:
        table = pd.read_csv(
            io.BytesIO(data),
            dtype=dict.fromkeys(TEXT_COLUMNS, str) | {"complied": "boolean"},
            keep_default_na=False,
            na_values=[""],
        )
    except ValueError as error:
        raise InputError(f"{path}: the table is damaged ({error}). {RESTORE}") from None
    _check_numbers(path, table.drop(columns=list(swept), errors="ignore"))
    table = table.dropna(how="all").reset_index(drop=True)
    for name in table.columns.intersection(TEXT_COLUMNS):
        table[name] = table[name].str.removeprefix("'")
    return table


def _whole_lines(data: bytes, is_finished: bool) -> bytes:
    """An editor may have changed the line ends, or dropped the last one."""
    data = data if b"\n" in data else data.replace(b"\r", b"\n")
    lines, _, rest = data.rpartition(b"\n")
    is_whole = is_finished and rest.count(b",") >= data.partition(b"\n")[0].count(b",")
    return data if is_whole else lines


def _check_numbers(path: Path, table: pd.DataFrame) -> None:
    for name in filter(MEASURE.fullmatch, table.select_dtypes(exclude=["number", "bool"]).columns):
        is_text = pd.to_numeric(table[name], errors="coerce").isna() & table[name].notna()
        if is_text.any():
            row = int(is_text.argmax())
            raise InputError(
                f"{path}, line {row + 2}, column '{name}': '{table[name].iloc[row]}' is no number. {RESTORE}"
            )


def write_table(path: Path, table: pd.DataFrame) -> None:
    guarded = {
        name: table[name].map(folders.as_text, na_action="ignore") for name in table.columns.intersection(TEXT_COLUMNS)
    }
    write_text(path, table.assign(**guarded).to_csv(index=False, lineterminator="\n", float_format="%.10g"))
