"""Choosing, in a table, its times, the rows of one zone and one column of values."""

from __future__ import annotations

import re
from dataclasses import replace

from wdnlab.errors import InputError
from wdnlab.network.tables.cells import instants
from wdnlab.network.tables.columns import Column
from wdnlab.network.tables.reading import Reading, listed, matching

_TIME = (
    r"(?<![a-z])(hours?|hrs?|h|he|t|time\w*|period\w*|slot|interval|step|min(ute)?s?|sec(ond)?s?"
    r"|start|end|from|to|stunde|uhrzeit|zeit|heure|hora|ora|per[ií]odo|uur)(?![a-z])|时|時"
)
_NOT_TIME = r"pri[cx]e?|pre[ic]|tarif|rate|cost|[km]wh|demand|multipl|factor|/ ?h"
_CALENDAR = r"(year|month|day|weekday|id|index|no\.?|#)"
_ZONE = r"area|zon[ea]|region|node|location|country|sequence"
#: A part of the price, or what a seller is paid. It is never taken unasked from among others.
_PART = r"congestion|loss|component|export|feed.?in"
#: The rows of the hour that comes twice in autumn, at steps of five minutes.
_REPEATED_ROWS = 12


def select(columns: list[Column], wanted: str, reading: Reading) -> tuple[list[Column], Column]:
    """The columns that tell the time, and the column of values, in the rows of one zone.

    Args:
        columns: The whole table.
        wanted: A pattern that the header of the values is likely to match.
        reading: The user's choices. What is offered and taken is recorded in it.
    """
    times, numeric = _times_and_numbers(columns)
    rows = _rows_of_zone(columns, times, reading)
    values = _column_of_values(columns, numeric, wanted, reading).take(rows)
    texts = {cell for c in columns if c.kind == "text" for cell in c.take(rows).cells}
    units = sorted(text for text in texts if len(text) < 20 and re.search("[km]wh", text, re.I))
    return [column.take(rows) for column in times], replace(values, unit=" ".join(units))


def _times_and_numbers(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    times = [column for column in columns if column.kind == "time"]
    numeric = [column for column in columns if column.kind == "number"]
    for column in list(numeric):
        counts = column is numeric[0] and column.counts
        if any(map(_has_time_of_day, times)):
            # The time of day is known, so this is a row number or prices that rise evenly.
            counts = counts and all(cell.isdigit() for cell in column.cells)
        if len(numeric) > 1 and _tells_time(column, counts):
            times.append(column)
            numeric.remove(column)
    if not numeric:
        raise InputError("There is no column of numbers. Give a time and a value on each line.")
    timed = any(map(_has_time_of_day, times))
    if len(numeric) == 1 and not timed and numeric[0].counts and _tells_time(numeric[0], False):
        raise InputError("There are times but no values. Give a time and a value on each line.")
    times.sort(key=lambda column: column.position)
    return times, [c for c in numeric if not _is_label(c)] or numeric


def _has_time_of_day(column: Column) -> bool:
    found = (instant for cell in column.cells[:200] for instant in instants(cell))
    return column.kind == "number" or any(instant.minutes for instant in found)


def _tells_time(column: Column, counts: bool) -> bool:
    if _is_label(column) or re.search(_NOT_TIME, column.header):
        return False
    return bool(re.search(_TIME, column.header)) or counts


def _is_label(column: Column) -> bool:
    """Whether a column's numbers name something, such as a month or a pricing node."""
    return bool(re.fullmatch(rf"{_CALENDAR}|.*\bid", column.header))


def _rows_of_zone(columns: list[Column], times: list[Column], reading: Reading) -> list[int]:
    """The rows to read, where a table gives each time once for each zone."""
    keys = _zone_columns(columns, times)
    if not keys:
        return list(range(len(columns[0].cells)))
    zones = [" ".join(filter(None, row)) for row in zip(*(key.cells for key in keys), strict=True)]
    names = sorted(set(zones))
    zone = reading.pick("zone", names, names[0] if len(names) == 1 else None)
    return [i for i, name in enumerate(zones) if name == zone]


def _zone_columns(columns: list[Column], times: list[Column]) -> list[Column]:
    """The columns that tell apart rows of the same time, or that name the table's only zone."""
    moments = list(zip(*(column.cells for column in times), strict=True))
    distinct = len(set(moments))
    firsts = (instant for c in times if c.kind == "time" for instant in instants(c.cells[0]))
    dated = any(instant.date for instant in firsts)
    keys = []
    for column in columns if times else []:
        named = re.search(_ZONE, column.header)
        # Without dates, a time comes again each day, and a text beside it may be the weekday.
        if (column.kind == "text" and (dated or named)) or (named and _is_label(column)):
            told_apart = len(set(zip(moments, column.cells, strict=True))) - distinct
            constant = len(set(column.cells)) == 1
            if told_apart > min(_REPEATED_ROWS, distinct / 2) or (named and constant):
                keys.append(column)
    return keys


def _column_of_values(
    columns: list[Column], numeric: list[Column], wanted: str, reading: Reading
) -> Column:
    """The column that the user chose, or else the only one that can be meant."""
    headings = [column.name for column in numeric]
    by_name = {
        c.name if headings.count(c.name) == 1 else f"{c.name} (column {c.position})": c
        for c in numeric
    }
    names = _names_in_zone(list(by_name), columns, reading)
    chosen = reading.chosen.get("column")
    if by_position := [name for name in names if str(by_name[name].position) == chosen]:
        reading.chosen["column"] = chosen if chosen in names else by_position[0]
    if not chosen:
        _check_headers(numeric)
    likely = [name for name in names if re.search(wanted, by_name[name].header)]
    if all(re.search(_PART, by_name[name].header) for name in likely):
        likely = names
    first = by_name[likely[0]]
    alike = all(by_name[name].cells == first.cells for name in likely)
    return by_name[reading.pick("column", names, likely[0] if alike else None)]


def _names_in_zone(names: list[str], columns: list[Column], reading: Reading) -> list[str]:
    """The columns of the chosen zone, where zones have columns and not rows of their own."""
    zone = reading.chosen.get("zone")
    if not zone or "zone" in reading.taken:
        return names
    found = matching(zone, names)
    if not found and not matching(zone, [columns[0].title, *(c.heading for c in columns)]):
        raise reading.question(
            "zone", f"It names no zone {zone!r}. Its columns are {listed(names)}."
        )
    reading.taken["zone"] = zone
    return found or names


def _check_headers(numeric: list[Column]) -> None:
    if len(numeric) > 1 and any(column.header for column in numeric):
        for column in (column for column in numeric if not column.header):
            i = next(i for i, cell in enumerate(column.cells) if cell)
            raise InputError(
                f"{column.cite(i)} has no header above it. Name or delete its column; or, if "
                "commas mark both columns and decimals, save the file with semicolons."
            )
