"""Parsing and formatting of times of day."""

import re

DAY = 86_400  # s
HOUR = 3600  # s
MINUTE = 60  # s
SAME_TIME = 1e-6  # s. Times that differ by less than this count as equal.
_TIME = re.compile(r"(\d{1,2})(?:[:h](\d\d)(?::(\d\d)(?:\.0+)?)?)?\s*(?:([ap])\.?\s?(?:m\.?)?)?", re.IGNORECASE)
_AM_OR_PM = re.compile("[apAP]")
_DASH = re.compile(r"\s*(?:[-\u2013\u2014]|\bto\b)\s*")


def time_of_day(text: str) -> int | None:
    """Seconds since midnight for 06:15, 6:15:30, 6:15 PM or 6 am. None for other text, including a bare number."""
    match = _TIME.fullmatch(text.strip())
    if not match:
        return None
    *digits, half_of_day = match.groups()
    hours, minutes, seconds = (int(part or 0) for part in digits)
    if half_of_day:
        if not 1 <= hours <= 12:
            return None
        hours %= 12
        if half_of_day in "pP":
            hours += 12
    elif not match[2]:  # It has no minutes either.
        return None
    time = hours * HOUR + minutes * MINUTE + seconds
    if minutes >= 60 or seconds >= 60 or time > DAY:
        return None
    return time


def span_of_day(text: str) -> tuple[int, int] | None:
    """The start and end of a range such as 06:00-09:00. In 3:00-6:00 PM, the PM also applies to the start."""
    parts = _DASH.split(text.strip())
    if len(parts) != 2:
        return None
    first, second = parts
    start = time_of_day(first)
    end = time_of_day(second)
    if end is None:
        return None
    if _AM_OR_PM.search(second) and not _AM_OR_PM.search(first):
        readings = (time_of_day(f"{first} {half}") for half in ("am", "pm"))
        starts = [time for time in readings if time is not None]
        start = min(starts, key=lambda time: (end - time - 1) % DAY, default=start)  # The shorter range.
    return None if start is None else (start, end)


def seconds_in(text: str) -> range:
    """The seconds since midnight that a span of the day covers. In 22:00-02:00, they go on into the next day."""
    span = span_of_day(text)
    if span is None or span[0] == span[1]:
        raise ValueError(f"'{text}' is not a span of the day; write one such as 06:00-09:00")
    begin, end = span
    duration = (end - begin) % DAY or DAY
    return range(begin, begin + duration)


def clock_text(time: float) -> str:
    """Format seconds as "06:15", or as "day 2, 06:15" after the first day."""
    day, seconds = divmod(round(time), DAY)
    minutes, second = divmod(seconds, MINUTE)
    hour, minute = divmod(minutes, 60)
    text = f"{hour:02}:{minute:02}"
    if second:
        text += f":{second:02}"
    if day:
        return f"day {day + 1}, {text}"
    return text
