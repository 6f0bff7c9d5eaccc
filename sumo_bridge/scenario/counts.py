"""Demand from a CSV of counts: `begin_s`, `end_s`, then the vehicles counted at each origin."""

import csv
import io
import re
import unicodedata
from pathlib import Path

from sumo_bridge.errors import InputError, suggest
from sumo_bridge.files import read_text

TIMES = ("begin_s", "end_s")
MAX_ROWS = 20_000


def read_counts(
    path: Path, origins: list[str], max_flow: float, max_time: float
) -> dict[str, list[tuple[float, float, float]]]:
    """For each origin that has a column, its (begin, end, veh/h)."""
    header_line, header, rows = _table(path)
    names = {_key(name): name for name in (*TIMES, *origins)}
    columns: dict[str, int] = {}
    for k, title in enumerate(header):
        if _key(title) in names and names[_key(title)] in columns:
            raise InputError(f"{path}, line {header_line}: the column '{title}' appears twice. Remove one.")
        if _key(title) in names:
            columns[names[_key(title)]] = k
        elif title and any(re.fullmatch(r"[\d.,\s]+", cell) for _, cells in rows for cell in cells[k : k + 1]):
            # Remarks may pass, but counts that would be dropped may not.
            raise InputError(f"{path}, line {header_line}: '{title}' is no origin. {suggest(title, names.values())}")
    for name in (*TIMES, origins[0]):
        if name not in columns:
            raise InputError(f"{path}, line {header_line}: the column '{name}' is missing. Add it.")
    if not 0 < len(rows) <= MAX_ROWS:
        raise InputError(f"{path}: it has {len(rows):,} rows of counts; give between 1 and {MAX_ROWS:,}.")

    table = []
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(f"{path}, line {line}: more values than columns. Is a comma inside a number?")
        cells += [""] * len(header)
        values = {name: _number(cells[k], f"{path}, line {line}, column '{name}'") for name, k in columns.items()}
        table.append((values.pop("begin_s"), values.pop("end_s"), line, values))
    profiles: dict[str, list[tuple[float, float, float]]] = {name: [] for name in columns if name not in TIMES}
    reached = 0.0
    for begin, end, line, values in sorted(table, key=lambda row: row[:3]):
        if not reached <= begin < end <= max_time:
            raise InputError(
                f"{path}, line {line}: {begin:g} to {end:g} s must run forwards, overlap no other row, "
                f"and end by {max_time:,} s."
            )
        reached = end
        for name, count in values.items():
            if (flow := count * 3600 / (end - begin)) > max_flow:
                raise InputError(
                    f"{path}, line {line}, column '{name}': {flow:,.0f} veh/h is over the limit of {max_flow:,}. "
                    "Give vehicles per interval, and times in seconds."
                )
            profiles[name].append((begin, end, flow))
    return profiles


def _key(title: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", title).strip().casefold())


def _table(path: Path) -> tuple[int, list[str], list[tuple[int, list[str]]]]:
    """The header's line, the header and the numbered rows. The separator is the one that reveals the header."""
    text = read_text(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Check the quotes.") from None
        rows = [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("#")]
        for k, (line, cells) in enumerate(rows):
            if len(cells) > 1 and not set(TIMES).isdisjoint(map(_key, cells)):
                return line, cells, rows[k + 1 :]
    raise InputError(f"{path}: no header found. The first row should read: begin_s,end_s,mainline")


def _number(text: str, place: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
        raise InputError(f"{place}: '{text}' could be thousands or a decimal. Write it without the separator.")
    plain = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", text).replace(",", ".")
    if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", plain):
        raise InputError(f"{place}: '{text}' is not a number of 0 or more. Write plain digits.")
    return float(plain)
