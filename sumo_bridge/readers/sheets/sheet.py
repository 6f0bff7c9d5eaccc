"""Reading a CSV file or a workbook as a header and rows of text, and parsing its numbers.

Both conventions for thousands and decimal separators are accepted: 1,350.5 and 1.350,5.
"""

import csv
import datetime as dt
import io
import math
import re
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.files import MAX_TEXT_BYTES, check_file, open_text, read_text

DELIMITERS = ",;\t|"
WORKBOOK, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # The first bytes of .xlsx and .xls files.
MAX_TITLE_LINES = 200
MAX_WORKBOOK_CELLS = 2_000_000
LITERAL = r'"[^"]*"|\\.'
ERROR_CELL = re.compile(r"#([A-Z/0_ ]{2,14}[!?]|N/[AVD]|NV|#+)|Err:\d+")  # Such as #REF!, in any language.
EITHER_WAY = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")  # Thousands or a decimal, such as 1,350 and 150.333.
GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")  # 1,350.5 and 1.350.000.
PLAIN = re.compile(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
# A column's values are assumed to lie within this factor of their median. The two meanings of 1,350 differ by 1,000.
ALIKE = 30


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def may_be_comment(self) -> bool:
        return self.cell(0).startswith("#") and not ERROR_CELL.fullmatch(self.cell(0))


@dataclass(frozen=True)
class Sheet:
    name: str  # The file, with the sheet if it is a workbook.
    header: Row
    rows: list[Row]
    delimiter: str | None  # None in a workbook, where numeric cells are not ambiguous.
    above: str = ""  # The text above the header.
    other_sheets: tuple[str, ...] = ()  # The workbook's other sheets that have a matching header.

    def place(self, row: Row, column: int | None = None) -> str:
        line_or_row = "line" if self.delimiter else "row"
        where = f"{self.name}, {line_or_row} {row.line}"
        return where if column is None else f"{where}, column '{self.header.cell(column)}'"


def key_of(title: str) -> str:
    """Normalise a column title: lower case, with one underscore between words."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", title).strip().casefold())


def read_sheet(path: Path, is_header: Callable[[list[str]], bool], sheet: str | None = None) -> Sheet | None:
    """The first table whose header satisfies `is_header`, below any title lines. None if there is none."""
    if is_workbook(path):
        return next(iter(_workbook_tables(path, is_header, sheet)), None)
    lines = list(io.StringIO(read_text(path, or_windows=True)))
    return _csv_table(path, lines, is_header)


def _csv_table(path: Path, lines: list[str], is_header: Callable[[list[str]], bool]) -> Sheet | None:
    """The table under the first delimiter that gives a matching header."""
    for delimiter in DELIMITERS:
        if table := _below_header(str(path), _csv_rows(path, lines, delimiter), is_header, delimiter):
            return table
    return None


def _workbook_tables(path: Path, is_header: Callable[[list[str]], bool], sheet: str | None) -> list[Sheet]:
    check_file(path, MAX_TEXT_BYTES)
    tables = {}
    for title, rows in _workbook(path, sheet):
        if table := _below_header(f"{path}, sheet '{title}'", rows, is_header, None):
            tables[title] = table
    return [
        replace(table, other_sheets=tuple(other for other in tables if other != title))
        for title, table in tables.items()
    ]


def workbook_text(path: Path, without: str) -> str:
    """The text on the sheets of a workbook, except the one whose `Sheet.name` is `without`."""
    others = (rows for title, rows in _workbook(path, None) if without != f"{path}, sheet '{title}'")
    return " ".join(cell for rows in others for row in rows[:MAX_TITLE_LINES] for cell in row.cells)


def is_workbook(path: Path) -> bool:
    check_file(path, sys.maxsize)
    with path.open("rb") as file:
        first_bytes = file.read(4)
    if first_bytes == OLD_WORKBOOK:
        raise InputError(f"{path}: this is an .xls workbook, or one with a password. Save it as .xlsx or CSV.")
    return first_bytes == WORKBOOK


@contextmanager
def stream_sheets(path: Path, is_header: Callable[[list[str]], bool]) -> Iterator[list[tuple[Sheet, Iterable[Row]]]]:
    """Every table whose header satisfies `is_header`. A text file is streamed: it may be of any size, or gzipped."""
    if is_workbook(path):
        yield [(table, table.rows) for table in _workbook_tables(path, is_header, None)]
        return
    with open_text(path) as text:
        top = list(islice(text, MAX_TITLE_LINES))
        sheet = _csv_table(path, top, is_header)
        if sheet is None:
            yield []
            return
        rows = _csv_rows(path, chain(top, text), str(sheet.delimiter))
        yield [(sheet, (row for row in rows if row.line > sheet.header.line and any(row.cells)))]


def _below_header(
    name: str, rows: Iterable[Row], is_header: Callable[[list[str]], bool], delimiter: str | None
) -> Sheet | None:
    """The table that starts at the first matching header, without blank lines. None if no row matches."""
    rows = [row for row in rows if any(row.cells)]
    for k, row in enumerate(rows):
        if not row.may_be_comment and is_header(row.cells):
            above = " ".join(cell for title_row in rows[:k] for cell in title_row.cells)
            return Sheet(name, row, rows[k + 1 :], delimiter, above)
    return None


def _csv_rows(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row(reader.line_num, [cell.strip() for cell in cells])
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check the quotes.") from None


def _workbook(path: Path, wanted: str | None) -> list[tuple[str, list[Row]]]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # Its warnings are about styles.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            titles = [sheet.title for sheet in book.worksheets]
            sheets = [
                (sheet.title, list(_sheet_rows(path, sheet))) for sheet in book.worksheets if _is_wanted(sheet, wanted)
            ]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in many ways.
        raise InputError(f"{path}: this is no .xlsx workbook that can be read ({error}). Save it again.") from None
    if not sheets:
        raise InputError(f"{path}: it has no sheet '{wanted}'. Choose from: {', '.join(titles)}.")
    return sheets


def _is_wanted(sheet: Any, title: str | None) -> bool:
    return sheet.title == title if title else sheet.sheet_state == "visible"


def _sheet_rows(path: Path, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs declare a sheet smaller than it is.
    size = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        size += 1 + len(cells)
        if size > MAX_WORKBOOK_CELLS:
            raise InputError(f"{path}: sheet '{sheet.title}' has over {MAX_WORKBOOK_CELLS:,} cells. Cut it down.")
        yield Row(line, [_as_text(cell.value, cell.number_format or "") for cell in cells])


def _as_text(value: Any, number_format: str) -> str:
    """A cell's value as text. Times are rounded to the second, because formulas leave small rounding errors."""
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value)
    if isinstance(value, dt.timedelta):
        value += dt.datetime.min
    if isinstance(value, dt.datetime):
        value += dt.timedelta(seconds=0.5)
        # A workbook stores 24:00 as a date in 1900.
        form = "%Y-%m-%d %H:%M:%S" if value.year > 1900 else "%H:%M:%S"
        return value.strftime(form)
    if isinstance(value, int | float) and not isinstance(value, bool):
        if "%" in number_format:  # A quoted or escaped % sign is only text, and does not scale the value.
            scale = 100 if "%" in re.sub(LITERAL, "", number_format) else 1
            return f"{value * scale:.10g}%"
        return f"{value:.9e}" if value % 1 else str(int(value))
    return "" if value is None else str(value).strip()


def looks_numeric(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,\s'\u2019]*\d([eE][-+]?\d+)?\s?%?", text))


def read_column(sheet: Sheet, rows: list[Row], column: int, most: float) -> list[float]:
    """Parse a column of numbers of 0 or more. `most` is the largest plausible value.

    A cell such as 1,350 could be thousands or a decimal. It is a decimal if it would otherwise exceed `most`. If not,
    the file's delimiter and the column's other values decide. If they cannot, the cell is refused.
    """
    texts = [re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", row.cell(column).removesuffix("%").strip()) for row in rows]
    unambiguous = {
        k: _parse_number(text, sheet.place(rows[k], column))
        for k, text in enumerate(texts)
        if not EITHER_WAY.fullmatch(text)
    }
    typical = median([value for value in unambiguous.values() if value] or [math.nan])
    return [
        unambiguous[k]
        if k in unambiguous
        else _parse_ambiguous(text, typical, most, sheet.delimiter, sheet.place(rows[k], column))
        for k, text in enumerate(texts)
    ]


def may_be(text: str, value: float, within: float) -> bool:
    """Whether the text equals `value` to within `within`, under either convention for separators."""
    digits = re.sub(r"[\s'\u2019]", "", text)
    readings = (digits.replace(",", ""), digits.replace(".", "").replace(",", "."))
    return any(PLAIN.fullmatch(reading) and abs(float(reading) - value) <= within for reading in readings)


def _parse_number(text: str, place: str) -> float:
    if not text:
        raise InputError(f"{place}: the cell is empty. Write 0 for no vehicles, or an estimate for a missing count.")
    if ERROR_CELL.fullmatch(text):
        raise InputError(f"{place}: '{text}' is a spreadsheet's error. Mend the formula, and save the file again.")
    digits = text
    if grouped := GROUPED.fullmatch(text):
        digits = text.replace(grouped[1], "")
    digits = digits.replace(",", ".")
    if not PLAIN.fullmatch(digits):
        raise InputError(f"{place}: '{text}' is not a number of 0 or more. Write plain digits.")
    return float(digits)


def _parse_ambiguous(text: str, typical: float, most: float, delimiter: str | None, place: str) -> float:
    thousands = float(re.sub("[.,]", "", text))
    decimal = thousands / 1000
    if thousands > most:
        return decimal
    if delimiter == "," and "," in text:  # Files with decimal commas use another delimiter.
        return thousands
    for value in (thousands, decimal):
        if typical / ALIKE < value < typical * ALIKE:
            return value
    if math.isnan(typical) and delimiter == ";" and "." in text:  # Files with semicolons use decimal commas.
        return thousands
    raise InputError(f"{place}: '{text}' could be thousands or a decimal. Write {thousands:.0f} or {decimal:.4f}.")
