"""Numbers with separators for thousands and decimals, in either convention."""

import math
import re
from statistics import median

from sumo_bridge.errors import InputError
from sumo_bridge.sheets.sheet import ERROR_CELL, Row, Sheet

EITHER_WAY = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")  # 1,350 and 150.333.
GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")  # 1,350.5 and 1.350.000.
PLAIN = re.compile(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
ALIKE = 30  # Values of one column lie within this factor of their median. The two readings are 1,000 apart.


def looks_numeric(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,\s'\u2019]*\d([eE][-+]?\d+)?\s?%?", text))


def read_column(sheet: Sheet, rows: list[Row], column: int, most: float) -> list[float]:
    """Numbers of 0 or more. Where one could be thousands or a decimal, the others in the column decide.

    Failing that, `most`, the largest that makes sense; then the file's delimiter.
    """
    texts = [re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", row.cell(column).removesuffix("%").strip()) for row in rows]
    sure = {
        k: _plain(text, sheet.place(rows[k], column)) for k, text in enumerate(texts) if not EITHER_WAY.fullmatch(text)
    }
    typical = median([value for value in sure.values() if value] or [math.nan])
    return [
        sure[k] if k in sure else _either_way(text, typical, most, sheet.delimiter, sheet.place(rows[k], column))
        for k, text in enumerate(texts)
    ]


def may_be(text: str, value: float, within: float) -> bool:
    """Whether the text is that number, under either convention for separators."""
    digits = re.sub(r"[\s'\u2019]", "", text)
    readings = (digits.replace(",", ""), digits.replace(".", "").replace(",", "."))
    return any(PLAIN.fullmatch(reading) and abs(float(reading) - value) <= within for reading in readings)


def _plain(text: str, place: str) -> float:
    if not text:
        raise InputError(f"{place}: the cell is empty. Write 0 for no vehicles, or an estimate for a missing count.")
    if ERROR_CELL.fullmatch(text):
        raise InputError(f"{place}: '{text}' is a spreadsheet's error. Mend the formula, and save the file again.")
    digits = (text.replace(grouped[1], "") if (grouped := GROUPED.fullmatch(text)) else text).replace(",", ".")
    if not PLAIN.fullmatch(digits):
        raise InputError(f"{place}: '{text}' is not a number of 0 or more. Write plain digits.")
    return float(digits)


def _either_way(text: str, typical: float, most: float, delimiter: str | None, place: str) -> float:
    thousands = float(re.sub("[.,]", "", text))
    if thousands > most:
        return thousands / 1000
    if delimiter == "," and "," in text:  # Decimal commas come with another delimiter.
        return thousands
    for value in (thousands, thousands / 1000):
        if typical / ALIKE < value < typical * ALIKE:
            return value
    if math.isnan(typical) and delimiter == ";" and "." in text:  # Semicolons come with decimal commas.
        return thousands
    raise InputError(
        f"{place}: '{text}' could be thousands or a decimal. Write {thousands:.0f} or {thousands / 1000:.4f}."
    )
