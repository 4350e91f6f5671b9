"""The time of each row of a table, and the clock that it is on."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np

from wdnlab.errors import InputError
from wdnlab.network.tables.cells import DAY, Instant, clocks_may_change, day_number, instants
from wdnlab.network.tables.columns import Column
from wdnlab.network.tables.numbered import ENDING, from_numbers, from_periods, numbers_periods
from wdnlab.network.tables.reading import Reading
from wdnlab.network.units import Indices

#: The clocks that a header may name, each with a time zone that keeps it.
_CLOCKS = {
    r"(utc|gmt)(?! ?[-+/])": "UTC",
    r"\bces?t\b": "Europe/Brussels",
    r"\bees?t\b": "Europe/Helsinki",
    r"\bwet\b|\bbst\b": "Europe/London",
    r"\bept\b": "America/New_York",
    r"\baest\b|settlementdate": "Australia/Brisbane",  # AEMO's market time has no summer time
}


@dataclass(frozen=True)
class Times:
    """When each row holds, in minutes. The arrays have one entry for each row.

    Attributes:
        column: The column that gives the time of day.
        written: The time as it is written, since day 0 if the table has dates.
        dated: Whether it has dates.
        length: How long the row holds from that time, if the table says.
        offset: How far the written time is ahead of UTC, if the table says.
        zone: The time zone that the headers name, if any.
    """

    column: Column
    written: Indices
    dated: bool
    length: Indices | None = None
    offset: Indices | None = None
    zone: str | None = None


def read_times(columns: list[Column], filled: Indices, reading: Reading) -> Times:
    """The times in a table's columns of dates, clock times and numbered periods.

    Args:
        columns: The columns that tell the time.
        filled: The rows that have a value.
        reading: The user's choices, and the record of what was taken.
    """
    read = {column: _instants(column) for column in columns if column.kind == "time"}
    numbered = [column for column in columns if column.kind == "number"]
    dates = [column for column, rows in read.items() if rows[0][0].date]
    clocks = [column for column, rows in read.items() if any(row[0].minutes for row in rows)]
    if not clocks and not numbered:
        clocks = [column for column, rows in read.items() if len(rows) == 1 or len(rows[0]) == 2]
    local_hours = any("local" in c.header for c in dates if c not in clocks)
    if numbered and local_hours and all(_zone(column) == "UTC" for column in clocks):
        dates, clocks = [column for column in dates if column not in clocks], []
    if clocks:
        return _from_clocks(clocks, dates, read, reading)
    days = _days(dates[0], read[dates[0]], reading) if dates else None
    end = None
    if numbered:
        column, *others = [column for column in numbered if column.header] or numbered
        if others and re.search(ENDING, others[0].header):
            start, end = (np.rint(60 * c.numbers()).astype(int) for c in (column, others[0]))
        elif others and others[0].header.startswith("min"):
            start = np.rint(60 * column.numbers() + others[0].numbers()).astype(int)
        elif days is not None and numbers_periods(column):
            start, end = from_periods(column, days, filled, reading)
        else:
            start = from_numbers(column, dated=days is not None)
    else:  # dates alone: each one's rows divide it evenly
        column = columns[0]
        if days is None or len(set(counts := np.unique(days, return_counts=True)[1])) > 1:
            raise InputError(f"{column.cite(0)} has no time of day. Add one, such as 00:30.")
        start = np.arange(len(days)) % counts[0] * DAY // counts[0]
        end = start + DAY // counts[0]
    written = _since_day_0(start, days)
    length = None if end is None else _length(start, end)
    return Times(column, written, days is not None, length, zone=_zone(column, *dates[:1]))


def _from_clocks(
    clocks: list[Column],
    dates: list[Column],
    read: dict[Column, list[tuple[Instant, ...]]],
    reading: Reading,
) -> Times:
    """The times of a table that has one or more columns of clock times. Local time wins."""

    def minutes(column: Column, side: int = 0) -> Indices:
        return np.array([row[side].minutes or 0 for row in read[column]])

    def ends(column: Column) -> bool:
        return bool(re.search(ENDING, column.header))

    clocks = sorted(clocks, key=ends)  # starts first
    in_utc = [c for c in clocks if _zone(c) == "UTC" or all(r[0].offset == 0 for r in read[c])]
    local = [c for c in clocks if c not in in_utc]
    # A column headed "end", beside a start in UTC, is the end in UTC and not a local time.
    if in_utc and not ends(in_utc[0]) and all(ends(c) and not _zone(c) for c in local):
        column, *others = [*in_utc, *local]
    else:
        column, *others = local or in_utc
    start = minutes(column)

    calendar = column if column in dates else next(iter(dates), None)
    days = _days(calendar, read[calendar], reading) if calendar else None
    offsets = [row[0].offset for row in read[column]]
    offset = None if None in offsets else np.array(offsets)
    twin = next((c for c in in_utc if column in local and ends(c) == ends(column)), None)
    if twin and offset is None:
        # Clocks run from 11 h behind UTC to 13 h ahead.
        offset = (start - minutes(twin) + 11 * 60) % DAY - 11 * 60
        if days is not None and calendar is twin:  # near midnight the local date is another
            days = days + (minutes(twin) + offset) // DAY

    length = None
    if len(read[column][0]) == 2:
        length = _length(start, minutes(column, -1))
    elif others and (ends(others[0]) or _follows(start, minutes(others[0]), others[0])):
        length = _length(start, minutes(others[0]))
    written = _since_day_0(start, days)
    if length is not None and days is not None:
        # When the clocks go back, 02:45 to 02:00 is a quarter of an hour and not almost a day.
        for i in np.flatnonzero((length > DAY - 60) & (start >= 60)):
            length[i] -= (DAY - 60) * clocks_may_change(int(written[i]))
    named = _zone(column, *[c for c in dates[:1] if c not in clocks])
    if not named and not twin and "local" not in column.header:
        named = _zone_in(column.title)
    return Times(
        column, written, days is not None, length, offset, "UTC" if column in in_utc else named
    )


def _follows(start: Indices, end: Indices, column: Column) -> bool:
    """Whether a second column of times holds the ends, and not the same time on another clock."""
    return not re.search("local|update|change", column.header) and (
        len(start) == 1 or bool(np.mean(start != end) > 0.5 and np.isin(end, start).any())
    )


def _length(start: Indices, end: Indices) -> Indices:
    end = end + (end % 5 == 4)  # 06:59 means up to 07:00
    return np.asarray((end - start - 1) % DAY + 1)


def _since_day_0(start: Indices, days: Indices | None) -> Indices:
    if days is not None:
        return start + DAY * days
    if len(set(start)) < 0.6 * len(start):  # the clock goes round for each day
        return start + DAY * np.cumsum(np.diff(start, prepend=start[0]) < 0)
    return start


def _zone(*columns: Column) -> str | None:
    """The time zone that these columns' headers name."""
    return _zone_in(" ".join(column.header for column in columns))


def _zone_in(text: str) -> str | None:
    return next((zone for words, zone in _CLOCKS.items() if re.search(words, text)), None)


def _instants(column: Column) -> list[tuple[Instant, ...]]:
    rows: list[tuple[Instant, ...]] = []
    for i, cell in enumerate(column.cells):
        if not cell and rows and rows[-1][0].date and not rows[-1][0].minutes:
            rows.append(rows[-1])  # a date written once for its day
        elif row := instants(cell):
            rows.append(row)
        else:
            raise InputError(
                f"{column.cite(i)} is not a time. Write it as 07:30 or 2025-01-31 07:30."
            )
    return rows


def _days(column: Column, rows: list[tuple[Instant, ...]], reading: Reading) -> Indices:
    """Dates as day numbers. Of 01/02's two readings, the one with the days together is meant."""
    dates = [row[0].date for row in rows]
    # A single day fits either order. Then the user's first day decides, or else AM and PM do,
    # which go with the month first.
    first_day = reading.chosen.get("first_day")
    wanted = dt.date.fromisoformat(first_day).toordinal() if first_day else 0
    american = re.search("[ap]m$", column.cells[0], re.I)
    orders = ("mdy", "dmy", "ymd") if american else ("dmy", "mdy", "ymd")
    readings = [[day_number(date, order) if date else None for date in dates] for order in orders]

    def misfit(days: list[int | None]) -> tuple[int, int, bool]:
        return days.count(None), int(np.ptp([day or 0 for day in days])), wanted not in days

    best = min(readings, key=misfit)
    if None in best:
        raise InputError(
            f"{column.cite(best.index(None))} has no valid date. Write it as 2025-01-31."
        )
    if readings[0] != readings[1] and misfit(readings[0]) == misfit(readings[1]) == misfit(best):
        order = "month" if american else "day"
        reading.remarks.append(f"The date {dates[0]} is read with the {order} first.")
    return np.array(best, dtype=int)
