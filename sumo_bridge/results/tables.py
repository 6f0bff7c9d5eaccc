"""CSV tables as DataFrames, and back."""

import io
from pathlib import Path

import pandas as pd

from sumo_bridge.errors import InputError
from sumo_bridge.files import write_text
from sumo_bridge.results import folder as folders

TEXT_COLUMNS = (
    *("vehicle", "interface", "corridor", "model", "baseline", "design", "reason", "run", "error"),
    *("station", "lane", "day"),
)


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
