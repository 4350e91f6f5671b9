"""Finding the table in a sheet, whichever way it runs and whatever is written round it."""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter
from dataclasses import replace

from wdnlab.errors import InputError
from wdnlab.network.tables.cells import is_date, kind_of
from wdnlab.network.tables.columns import Column
from wdnlab.network.tables.sheets import Row, Sheet

MAX_PERIODS = 100  # the quarter hours of the day on which summer time ends

_DATA = ("number", "time")
_YEAR_MONTH_DAY = re.compile(r"(19|20)\d\d-(0?[1-9]|1[012])-(0?[1-9]|[12]\d|3[01])")
_UNIX_TIME = re.compile(r"1\d{9}(000)?")  # seconds or milliseconds, from 2001 to 2033


def find_columns(sheet: Sheet) -> list[Column]:
    """The columns of a sheet's table, with any dates that are given as numbers spelt out."""
    columns = _columns(_upright(sheet.rows), sheet.separator)
    return [_with_timestamps(column) for column in _with_dates(columns)]


def _with_dates(columns: list[Column]) -> list[Column]:
    """Join three columns that hold the year, the month and the day."""
    for k in range(len(columns) - 3):
        parts = [column.cells for column in columns[k : k + 3]]
        if all(_YEAR_MONTH_DAY.fullmatch("-".join(date)) for date in zip(*parts, strict=True)):
            dates = ["-".join(date) for date in zip(*parts, strict=True)]
            return [*columns[:k], replace(columns[k], cells=dates), *columns[k + 3 :]]
    return columns


def _with_timestamps(column: Column) -> Column:
    """Spell out Unix times, which count from 1970 in UTC. An ID of ten digits is left alone."""
    if not all(_UNIX_TIME.fullmatch(cell) and int(cell[:10]) % 60 == 0 for cell in column.cells):
        return column
    times = (dt.datetime.fromtimestamp(int(cell[:10]), dt.UTC) for cell in column.cells)
    return replace(column, cells=[time.isoformat() for time in times])


def _upright(rows: list[Row]) -> list[Row]:
    """A table that runs along its rows, turned to run down its columns."""
    if len(rows[0][1]) < 12:
        return rows
    wide = [row for row in rows if sum(kind_of(cell) in _DATA for cell in row[1]) >= 12]
    if not wide:
        return rows
    title = [row for row in rows if row[0] < wide[0][0]]
    heading = " ".join(cell for _, cells in title for cell in cells if cell)
    (line, top), *days = wide
    if days and all(kind_of(cells[0]) == "time" for _, cells in days):  # a row for each date
        used = [k for k, cell in enumerate(top) if k and kind_of(cell) in _DATA]
        if len(used) > 20:
            body = [(n, [cells[0], top[k], cells[k]]) for n, cells in days for k in used]
            return [(0, [f"{heading} {top[0]}", "", ""]), (line, ["date", "time", "value"]), *body]
    if len(wide) > 4 and not _are_named_series(wide):
        return rows
    turned = zip(*(cells for _, cells in wide), strict=True)
    body = [(wide[-1][0], list(cells)) for cells in turned if any(cells)]
    dates = [cell for _, cells in title for cell in cells if is_date(cell)]
    if len(dates) == 1 and len(wide) > 1 and len(body) <= MAX_PERIODS + 1:
        # The title gives the day, which explains a row of 23 or 25 hours.
        body = [(n, [*cells, dates[0] if kind_of(cells[0]) in _DATA else ""]) for n, cells in body]
    return [(0, [heading] + [""] * (len(body[0][1]) - 1)), *body]


def _are_named_series(rows: list[Row]) -> bool:
    """Whether the first row numbers the periods, and each later row begins with its own name."""
    (_, top), *series = rows
    names = [cells[0] for _, cells in series]
    numbered = top[1:13] == [str(period) for period in range(1, 13)]
    return numbered and len(set(names)) == len(names) and {*map(kind_of, names)} == {"text"}


def _columns(rows: list[Row], separator: str) -> list[Column]:
    """The columns of the table proper, without the titles above it and the notes below."""
    shapes = [tuple(k for k, c in enumerate(cells) if kind_of(c) in _DATA) for _, cells in rows]
    if not any(shapes):
        raise InputError("There are no numbers in it. Give a time and a value on each line.")
    shape = Counter(filter(None, reversed(shapes))).most_common(1)[0][0]
    first, last = _extent(rows, shapes, shape)
    above = [cells for _, cells in rows[:first]]
    body = [
        (line, cells)
        for line, cells in rows[first : last + 1]
        if cells not in above
        and not next(filter(None, cells)).startswith("#")
        and "".join(cells) != "*"  # ends each of several files that were joined
    ]
    # A header may take two lines: names, and then units.
    headers = (
        [above.pop()] if above and (above[-1][shape[-1]] or sum(map(bool, above[-1])) > 1) else []
    )
    if (
        headers
        and above
        and len(shape) > 1
        and not shapes[len(above) - 1]
        and all(above[-1][k] for k in shape)
    ):
        headers.insert(0, above.pop())
    notes = above + [cells for _, cells in rows[last + 1 :]]
    title = " ".join(cell for cells in notes for cell in cells if cell).lower()
    lines = [line for line, _ in body]
    return [
        Column(
            [cells[k] for _, cells in body],
            lines,
            k + 1,
            " ".join(cells[k] for cells in headers).strip(),
            title,
            separator,
        )
        for k in range(len(rows[0][1]))
    ]


def _extent(
    rows: list[Row], shapes: list[tuple[int, ...]], usual: tuple[int, ...]
) -> tuple[int, int]:
    """The first and last row of data, given the columns in which each row has any."""
    keyed = [i for i, shape in enumerate(shapes) if usual[0] in shape]
    first = shapes.index(usual)
    # Numbers in a title, such as a year, look like data with a header after it. But if the days
    # are whole with that "header" counted in, it stands for a missing value.
    if len(keyed) > 12 and (len(keyed) + 1) % 24:
        first = max([first, *(i for i in keyed[1:3] if not shapes[i - 1])])
    while first - 1 in keyed[:6]:  # its value is missing
        first -= 1
    while first and kind_of(rows[first - 1][1][usual[0]]) == "time":  # and so may many be
        first -= 1
    return first, keyed[-1]
