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
DOTTED = re.compile(r"\d\d?\.\s?\d\d?\.")  # Where dates are written so, the day comes first.


class DateOrder(Enum):
    MONTH_FIRST = "month first"
    DAY_FIRST = "day first"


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
                raise InputError(f"{self.sheet.place(row)}: '{text}' is not a date. Write one such as 2025-03-14.")
            days.append(day)
        return days


def likeliest_orders(tables: Sequence[Dates]) -> list[DateOrder]:
    """The one in which the tables together span fewer days. Both, if they tie and give different days."""
    days = {order: [day for table in tables for day in table.days(order)] for order in DateOrder}
    spans = {order: max(own) - min(own) for order, own in days.items()}
    shortest = [order for order in DateOrder if spans[order] == min(spans.values())]
    if len(shortest) == 1 or days[DateOrder.MONTH_FIRST] == days[DateOrder.DAY_FIRST]:
        return shortest[:1]
    return [DateOrder.DAY_FIRST] if any(DOTTED.match(table.texts[0]) for table in tables) else shortest


def _day(text: str, order: DateOrder) -> int | None:
    with suppress(ValueError, OverflowError):
        if DATE.search(text):
            day_first = order is DateOrder.DAY_FIRST and not re.match(r"\d{4}", text)
            return parser.parse(text, dayfirst=day_first, default=dt.datetime(2000, 1, 1)).toordinal()
    return None
