"""Reading a counts file: mainline and ramp counts for each interval, with optional carpools, trucks and buses."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

from sumo_bridge.common.errors import InputError, suggest
from sumo_bridge.readers.sheets.sheet import (
    ERROR_CELL,
    Row,
    Sheet,
    key_of,
    looks_numeric,
    may_be,
    read_column,
    read_sheet,
)
from sumo_bridge.readers.sheets.times import (
    DATE_THEN_TIME,
    Intervals,
    TimePart,
    exactness,
    has_time,
    main_time_column,
    part_of,
    read_intervals,
)

MAINLINE = "mainline"
ELIGIBLE_SHARE = "eligible_share"
TRUCK_SHARE = "truck_share"
BUSES, BUS_SHARE = "buses", "bus_share"  # Among the mainline's vehicles.
MAX_ROWS = 20_000
MAX_FLOW_VEH_H = 50_000
MAX_DURATION_S = 7 * 86_400
MOST_A_LANE_CARRIES = 2600  # veh/h
_SHARE = r"(?:share|%|pct|percent(?:age)?|fraction)"
OTHER_TITLES = {
    MAINLINE: re.compile(r"main_?(?:line|lanes)?|volume|count|vehicles"),
    ELIGIBLE_SHARE: re.compile(rf"(?:eligible|hov|carpool)s?_?{_SHARE}|{_SHARE}_?(?:eligible|hov|carpool)s?"),
    TRUCK_SHARE: re.compile(rf"trucks?_?{_SHARE}|{_SHARE}_?trucks?"),
    BUS_SHARE: re.compile(rf"bus(?:es)?_?{_SHARE}|{_SHARE}_?bus(?:es)?"),
    BUSES: re.compile(r"bus(?:s?es)?|bus_?(?:count|flow|volume)s?"),
}
HOURLY = re.compile(r"[\s_(\[]*(?:veh(?:icles)?[/_ ](?:per[ _])?h(?:r|our)?|vph)[)\]]?$", re.IGNORECASE)
COUNTED = re.compile(r"[\s_]*(?:[(\[](?:veh(?:icles)?|counts?|%)[)\]]|(?<=[\s_])(?:veh|count|volume))$", re.IGNORECASE)
SUMMARY_ROW = re.compile(
    r"\b((sub)?totals?|sum|summe|gesamt|average|avg|mean|peak|max(imum)?|min(imum)?|phf)\b", re.IGNORECASE
)
TOTAL = re.compile(r"(grand_)?totals?:?|sum|summe|gesamt")
Profile = list[tuple[float, float, float]]  # begin, end, and veh/h or a share
TimeColumns = dict[TimePart, int]
ValueColumns = dict[str, int]  # By the name of a place or a share.


@dataclass
class Counts:
    flows: dict[str, Profile] = field(default_factory=dict)  # By the name of the mainline or a ramp.
    shares: dict[str, Profile] = field(default_factory=dict)  # ELIGIBLE_SHARE, TRUCK_SHARE and BUS_SHARE.
    is_clock: bool = False
    notes: list[str] = field(default_factory=list)


def read_counts(path: Path, lanes: Mapping[str, int], sheet_name: str | None = None) -> Counts:
    """Read a counts file. `lanes` gives the number of lanes of each place that may have counts, the mainline first."""
    sheet = read_sheet(path, lambda titles: _is_header(titles, lanes), sheet_name)
    sheet = sheet or read_sheet(path, lambda titles: has_time(titles) and sum(map(bool, titles)) > 1, sheet_name)
    if sheet is None:
        raise InputError(f"{path}: no header found. The first row should read: Start,End,mainline")
    sheet = _with_units(sheet)
    times, columns = _columns(sheet, lanes)
    rows = [row for row in sheet.rows if _has_counts(row, times, columns)]
    if not 0 < len(rows) <= MAX_ROWS:
        raise InputError(f"{path}: it has {len(rows):,} rows of counts; give between 1 and {MAX_ROWS:,}.")
    notes = list(_other_columns(sheet, rows, columns, lanes))
    intervals = read_intervals(sheet, rows, times)
    order = sorted(range(len(rows)), key=intervals.begins.__getitem__)
    counts = Counts(is_clock=intervals.is_clock, notes=[*notes, *_check_intervals(sheet, rows, intervals, order)])
    counted = []  # The columns of the mainline and the ramps.

    def profile(values: list[float]) -> Profile:
        return [(intervals.begins[k], intervals.ends[k], values[k]) for k in order]

    for name, column in columns.items():
        if name in lanes:
            flows = _flows(sheet, rows, column, intervals)
            counts.flows[name] = profile(flows)
            counts.notes += [*_too_high(sheet, rows, column, flows, lanes[name]), *_wrong_total(sheet, rows, column)]
            counted.append(column)
        elif name == BUSES:
            counts.shares[BUS_SHARE] = profile(_bus_shares(sheet, rows, columns, intervals))
        else:
            counts.shares[name] = profile(_shares(sheet, rows, column))
    first_time = rows[0].cell(min(times.values()))
    has_dates = TimePart.DATE in times or bool(DATE_THEN_TIME.fullmatch(first_time))
    counts.notes += [*_wrong_row_totals(sheet, rows, counted), *_hourly_rate_notes(sheet, counted)]
    counts.notes += intervals.oddities(sheet, rows, has_dates)
    if sheet.other_sheets:
        counts.notes.append(
            f"{sheet.name} was read, and not {', '.join(sheet.other_sheets)}. Choose with the key demand.sheet."
        )
    return counts


def _is_header(titles: list[str], lanes: Mapping[str, int]) -> bool:
    """A header must name a time and a counted place. This excludes a line above the table like 'Start time, 06:00'."""
    return has_time(titles) and any(_meaning(title, lanes) in lanes for title in titles)


def _meaning(title: str, lanes: Mapping[str, int]) -> str | None:
    """The place or the share that a column's title names, with or without a unit. A place's own name comes first."""
    names = {key_of(name): name for name in lanes}
    keys = [key_of(text) for text in (title, HOURLY.sub("", title), COUNTED.sub("", title), title.replace("(%)", "%"))]
    for key in keys:
        if key in names:
            return names[key]
    return next((name for name, pattern in OTHER_TITLES.items() if any(map(pattern.fullmatch, keys))), None)


def _columns(sheet: Sheet, lanes: Mapping[str, int]) -> tuple[TimeColumns, ValueColumns]:
    """Find the time and value columns. If two titles name the same time (Interval, Start Time), use the more exact."""
    by_title: dict[TimePart | str, int] = {}
    header = sheet.header
    place = sheet.place(header)
    for column, title in sorted(enumerate(header.cells), key=lambda entry: -exactness(entry[1])):
        meaning = _meaning(title, lanes) or part_of(title)
        if meaning is None:
            continue
        first = header.cell(by_title.setdefault(meaning, column))
        if by_title[meaning] != column and (isinstance(meaning, str) or exactness(first) == exactness(title)):
            raise InputError(f"{place}: '{first}' and '{title}' are the same column. Remove one.")
    if MAINLINE not in by_title:
        titles = [title for title in header.cells if suggest(key_of(title), [MAINLINE]).startswith("Did")]
        if titles:
            hint = f"Did you mean 'mainline' for '{titles[0]}'?"
        else:
            hint = "Add it, or give its column that title."
        raise InputError(f"{place}: the column 'mainline' is missing. {hint}")
    times = {part: column for part, column in by_title.items() if isinstance(part, TimePart)}
    return times, {name: column for name, column in by_title.items() if isinstance(name, str)}


def _with_units(sheet: Sheet) -> Sheet:
    """If the row under the header gives hourly units, append them to the column titles."""
    if not sheet.rows:
        return sheet
    units = sheet.rows[0]
    titles = [
        f"{title} veh/h" if HOURLY.fullmatch(units.cell(k)) else title for k, title in enumerate(sheet.header.cells)
    ]
    return replace(sheet, header=Row(sheet.header.line, titles))


def _has_counts(row: Row, times: TimeColumns, columns: ValueColumns) -> bool:
    """Whether this is a data row, and not a comment, totals, a footnote, units or a repeated header."""
    time_cells = [row.cell(column) for column in times.values()]
    lead = row.cell(main_time_column(times))
    if any(map(ERROR_CELL.fullmatch, time_cells)):
        return True  # Keep the row, so that its error cell is reported later.
    is_read = 0 in (*times.values(), *columns.values())
    if (row.may_be_comment and is_read) or any(map(SUMMARY_ROW.search, time_cells)):
        return False
    if lead[:1].isdigit():
        return True
    is_summary = row.may_be_comment or any(map(SUMMARY_ROW.search, row.cells))
    return not is_summary and any(looks_numeric(row.cell(column)) for column in columns.values())


def _other_columns(sheet: Sheet, rows: list[Row], columns: ValueColumns, lanes: Mapping[str, int]) -> Iterator[str]:
    """Check the unused columns. Text is ignored. Numbers raise an error, or yield a note if the column has no title."""
    for row in rows:
        if any(row.cells[len(sheet.header.cells) :]):
            raise InputError(f"{sheet.place(row)}: more values than columns. Is a comma inside a number?")
    for column, title in enumerate(sheet.header.cells):
        if column in columns.values() or part_of(title) or _is_total(title):
            continue
        numeric_row = next((row for row in rows if looks_numeric(row.cell(column))), None)
        if not numeric_row:
            continue
        if title:
            unused = [name for name in (*lanes, ELIGIBLE_SHARE, TRUCK_SHARE, BUSES) if name not in columns]
            raise InputError(
                f"{sheet.place(numeric_row, column)}: it holds numbers, but the corridor has no ramp '{title}'. "
                f"{suggest(title, unused)} If the row is shifted, mend it; otherwise remove the column."
            )
        yield f"{sheet.place(numeric_row)}: column {column + 1} has no title, so it was not read. Is it shifted?"


def _is_total(title: str) -> bool:
    return bool(TOTAL.fullmatch(key_of(title)))


def _is_hourly(sheet: Sheet, column: int) -> bool:
    return bool(HOURLY.search(sheet.header.cell(column)))


def _has_per_cent_sign(row: Row, column: int) -> bool:
    return row.cell(column).endswith("%")


def _check_intervals(sheet: Sheet, rows: list[Row], intervals: Intervals, order: list[int]) -> Iterator[str]:
    begins = intervals.begins
    ends = intervals.ends
    text = intervals.text
    previous_end = 0.0
    for k in order:
        if not previous_end <= begins[k] < ends[k] <= MAX_DURATION_S:
            raise InputError(
                f"{sheet.place(rows[k])}: {text(begins[k])} to {text(ends[k])} must run forwards, overlap no other "
                "row, and end within 7 days of the first midnight."
            )
        previous_end = ends[k]
    if gaps := [f"{text(ends[a])} to {text(begins[b])}" for a, b in pairwise(order) if ends[a] < begins[b]]:
        more = f", and in {len(gaps) - 1} more gaps" if gaps[1:] else ""
        yield f"{sheet.name}: there are no counts from {gaps[0]}{more}. No vehicle departs then. Add rows if some did."


def _flows(sheet: Sheet, rows: list[Row], column: int, intervals: Intervals) -> list[float]:
    """Convert a column of counts to veh/h. If its title ends in that unit, the values are already hourly rates."""
    is_hourly = _is_hourly(sheet, column)
    hours = [1.0 if is_hourly else (b - a) / 3600 for a, b in zip(intervals.begins, intervals.ends, strict=True)]
    values = read_column(sheet, rows, column, MAX_FLOW_VEH_H * max(hours))
    flows = [round(value / length, 9) for value, length in zip(values, hours, strict=True)]
    for row, flow in zip(rows, flows, strict=True):
        if _has_per_cent_sign(row, column):
            raise InputError(f"{sheet.place(row, column)}: '{row.cell(column)}' is no count. Give vehicles.")
        if flow > MAX_FLOW_VEH_H:
            raise InputError(
                f"{sheet.place(row, column)}: {flow:,.0f} veh/h is over the limit of {MAX_FLOW_VEH_H:,}. Give the "
                "vehicles in each interval, and times as 06:15 or in seconds."
            )
    return flows


def _bus_shares(sheet: Sheet, rows: list[Row], columns: ValueColumns, intervals: Intervals) -> list[float]:
    """Convert a column that counts buses to their share of the mainline."""
    column = columns[BUSES]
    if BUS_SHARE in columns:
        raise InputError(f"{sheet.place(sheet.header)}: there is both a count and a share of buses. Remove one.")
    if any(_has_per_cent_sign(row, column) for row in rows):
        return _shares(sheet, rows, column)
    buses = _flows(sheet, rows, column, intervals)
    mainline = _flows(sheet, rows, columns[MAINLINE], intervals)
    shares = []
    for row, bus_flow, total in zip(rows, buses, mainline, strict=True):
        if bus_flow > total:
            raise InputError(
                f"{sheet.place(row, column)}: there are more buses than vehicles. 'mainline' includes buses."
            )
        share = bus_flow / total if total else 0.0
        shares.append(share)
    return shares


def _shares(sheet: Sheet, rows: list[Row], column: int) -> list[float]:
    """Read a column of shares. A value is in per cent if it or the column's title says so."""
    in_per_cent = re.search("%|pct|percent", sheet.header.cell(column), re.IGNORECASE)
    cells = list(zip(rows, read_column(sheet, rows, column, 100), strict=True))
    bare = [value for row, value in cells if not _has_per_cent_sign(row, column)]
    if any(bare) and max(bare) < 1 and (in_per_cent or len(bare) < len(rows)):
        raise InputError(
            f"{sheet.place(rows[0], column)}: these could be fractions or per cent. Write a % sign after each value."
        )
    shares = []
    for row, value in cells:
        share = value / 100 if in_per_cent or _has_per_cent_sign(row, column) else value
        if share > 1:
            raise InputError(f"{sheet.place(row, column)}: '{row.cell(column)}' is no share. Write 0.2 or 20%.")
        shares.append(share)
    return shares


def _too_high(sheet: Sheet, rows: list[Row], column: int, flows: list[float], lanes: int) -> Iterator[str]:
    highest = max(flows)
    if highest > MOST_A_LANE_CARRIES * lanes:
        road = f"{lanes} lanes" if lanes > 1 else "one lane"
        yield (
            f"{sheet.place(rows[flows.index(highest)], column)}: {highest:,.0f} veh/h is more than its {road} can "
            "carry, so vehicles will wait to enter. Check the times and columns, and that these are counts and not "
            "hourly rates."
        )


def _wrong_total(sheet: Sheet, rows: list[Row], column: int) -> Iterator[str]:
    """If the sheet has exactly one row of totals, yield a note when it differs from the sum of the column."""
    lines = {row.line for row in rows}
    totals = [row for row in sheet.rows if row.line not in lines and any(map(TOTAL.search, map(key_of, row.cells)))]
    if len(totals) != 1 or _is_hourly(sheet, column):
        return
    (totals_row,) = totals
    stated = totals_row.cell(column)
    if looks_numeric(stated):
        total = sum(read_column(sheet, rows, column, MAX_FLOW_VEH_H))
        if not may_be(stated, total, len(rows) / 2):
            yield f"{sheet.place(totals_row, column)}: this total is not the {total:,.0f} that the rows add up to."


def _wrong_row_totals(sheet: Sheet, rows: list[Row], counted: list[int]) -> Iterator[str]:
    """For each column of totals, a note on the first row whose counts do not add up to it."""
    for column, title in enumerate(sheet.header.cells):
        if not _is_total(title):
            continue
        by_place = [read_column(sheet, rows, counted_column, MAX_FLOW_VEH_H) for counted_column in counted]
        for row, *counts in zip(rows, *by_place, strict=True):
            if not may_be(row.cell(column), sum(counts), len(counted)):
                yield f"{sheet.place(row, column)}: this is not the sum of the row's counts. Is the row shifted?"
                break


def _hourly_rate_notes(sheet: Sheet, counted: list[int]) -> Iterator[str]:
    has_hourly_column = any(_is_hourly(sheet, column) for column in counted)
    if not has_hourly_column and re.search(r"veh\w*\s*(/|per)\s*h|\bvph\b", sheet.above, re.IGNORECASE):
        yield (
            f"{sheet.name}: the lines above the table speak of hourly rates, but the values were read as vehicles in "
            "each interval. If they are rates, end each column's title in (veh/h)."
        )
