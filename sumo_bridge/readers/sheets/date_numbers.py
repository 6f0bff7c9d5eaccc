"""Times that a spreadsheet has saved as numbers: days since its epoch, with the time of day as the fraction."""

import datetime as dt
import re
from decimal import Decimal

from sumo_bridge.common.clock import DAY, HOUR, MINUTE
from sumo_bridge.common.errors import InputError
from sumo_bridge.readers.sheets.sheet import Row, Sheet

EPOCH = dt.datetime(1899, 12, 30)
FIRST_DAY, LAST_DAY = 30_000, 60_000  # The years 1982 to 2064.
NUMBER = re.compile(r"\d{1,5}([.,]\d{1,20})?([eE][-+]\d\d?)?")
STEPS = (HOUR, 15 * MINUTE, 5 * MINUTE, MINUTE, 10, 1)  # s. Detectors and counts report at multiples of these.
SMALLEST_ROUNDING = Decimal("0.49")  # s


def with_written_times(sheet: Sheet, rows: list[Row], column: int, is_date: bool) -> list[Row]:
    """The rows with this column as text, such as 2025-03-03 07:05:00. Unchanged if it does not hold such numbers."""
    texts = [row.cell(column) for row in rows]
    if not all(map(NUMBER.fullmatch, texts)):
        return rows
    days = [Decimal(text.replace(",", ".")) for text in texts]
    has_dates = all(FIRST_DAY <= day < LAST_DAY for day in days)
    has_times = any(day % 1 for day in days) and (has_dates or max(days) <= 1)
    if is_date and has_dates:
        written = [f"{EPOCH + dt.timedelta(int(day)):%Y-%m-%d}" for day in days]
    elif has_times:
        form = "%Y-%m-%d %H:%M:%S" if has_dates else "%H:%M:%S"
        step = _time_step(days, sheet.place(rows[0], column))
        written = [f"{EPOCH + dt.timedelta(seconds=round(day * DAY / step) * step):{form}}" for day in days]
    else:
        return rows
    changed = zip(rows, written, strict=True)
    return [Row(row.line, [*row.cells[:column], text, *row.cells[column + 1 :]]) for row, text in changed]


def _time_step(days: list[Decimal], place: str) -> int:
    """The longest step that all times are multiples of, within their rounding. So 0.295 is 07:05, and not 07:04:48."""
    last_digit = min(Decimal(10) ** int(day.as_tuple().exponent) for day in days)
    rounding = max(last_digit * DAY / 2, SMALLEST_ROUNDING)
    times = [day * DAY for day in days]
    for step in STEPS:
        misses = (abs(time - round(time / step) * step) for time in times)
        if step > 2 * rounding and (step == 1 or max(misses) <= rounding):
            return step
    raise InputError(
        f"{place}: these date numbers have too few decimals to tell the time. Format the column as a time, and save "
        "the file again."
    )
