"""The dates of a table's rows, and whether 3/4 is in March or in April."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from enum import Enum
from typing import NamedTuple

from dateutil import parser

from sumo_bridge.errors import InputError
from sumo_bridge.sheets.sheet import Row, Sheet

DATE = re.compile(r"\d[-/. ]\d|[a-zA-Z]{3}.*\d|\d.*[a-zA-Z]{3}|^\d{8}$")
TWO_NUMBERS = re.compile(r"^(?:[^\W\d]+[.,]* +)?(\d\d?)[-/. ] ?(\d\d?)(?!\d)")  # Perhaps after a weekday.
ISO = "Write one such as 2025-03-14."
DOTTED = re.compile(r"\d\d?\.\s?\d\d?\.")  # Where dates are written so, the day comes first.


class DateOrder(Enum):
    MONTH_FIRST = "month first"
    DAY_FIRST = "day first"
    YEAR_FIRST = "year first"


class Dates(NamedTuple):
    sheet: Sheet
    rows: list[Row]
    texts: list[str]  # One for each row.

    def days(self, order: DateOrder) -> list[int]:
        """As ordinals, or 0 in a table without dates. An empty cell has the date above it."""
        if not any(self.texts):
            return [0] * len(self.texts)
        days: list[int] = []
        parsed = {text: _day(text, order) for text in set(self.texts)}
        for row, text in zip(self.rows, self.texts, strict=True):
            if (day := parsed[text] if text or not days else days[-1]) is None:
                raise InputError(f"{self.sheet.place(row)}: '{text}' is not a date, or not in the others' order. {ISO}")
            days.append(day)
        return days


def likeliest_orders(tables: Sequence[Dates]) -> list[DateOrder]:
    """The one in which the tables together span the fewest days, and any that tie with it and give other days."""
    tables = [table for table in tables if any(table.texts)]
    if not tables:
        return [DateOrder.MONTH_FIRST]
    readings = _readings(tables)
    fewest = min(max(days) - min(days) for days in readings)
    orders = [order for days, order in readings.items() if max(days) - min(days) == fewest]
    is_dotted = any(DOTTED.match(table.texts[0]) for table in tables)
    return [DateOrder.DAY_FIRST] if is_dotted and DateOrder.DAY_FIRST in orders else orders


def _readings(tables: Sequence[Dates]) -> dict[tuple[int, ...], DateOrder]:
    """The days that the dates can mean, each with the first order that gives them."""
    texts = {text for table in tables for text in table.texts if text}
    misfits = {order: sum(_day(text, order) is None for text in texts) for order in DateOrder}
    readings: dict[tuple[int, ...], DateOrder] = {}
    for order in (order for order in DateOrder if misfits[order] == min(misfits.values())):  # Any misfit is refused.
        readings.setdefault(tuple(day for table in tables for day in table.days(order)), order)
    return readings


def _day(text: str, order: DateOrder) -> int | None:
    """None if it is no date in that order. dateutil would swap the parts of one that is not."""
    numbers = TWO_NUMBERS.search(text)
    hints = {"dayfirst": order is DateOrder.DAY_FIRST, "yearfirst": order is DateOrder.YEAR_FIRST} if numbers else {}
    with suppress(ValueError, OverflowError):
        if DATE.search(text):
            date = parser.parse(text, default=dt.datetime(2000, 1, 1), **hints)
            if not numbers or _first_two(date, order) == (int(numbers[1]), int(numbers[2])):
                return date.toordinal()
    return None


def _first_two(date: dt.datetime, order: DateOrder) -> tuple[int, int]:
    return {
        DateOrder.MONTH_FIRST: (date.month, date.day),
        DateOrder.DAY_FIRST: (date.day, date.month),
        DateOrder.YEAR_FIRST: (date.year % 100, date.month),
    }[order]
