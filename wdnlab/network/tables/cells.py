"""What one cell of a table says: a number, a time, or neither."""

from __future__ import annotations

import calendar
import datetime as dt
import functools
import re
from typing import Literal, NamedTuple

DAY = 1440  # minutes, as all times in this package are

_MONEY = (
    r"[a-z]{0,2}[$€£¥¢₹₩₽₺]|eur(?:os?)?|usd|gbp|chf|aud|cad|nzd|[dns][eko]k|pln|czk|cny|jpy|inr|zar"
    r"|kr\.?|zł|kč|元|円|pence|cents?|cts?|rp\.?|[øö]re|p|c"
)
_NUMBER = re.compile(
    rf"(?P<before>[-+(]? ?(?:{_MONEY})? ?[-+(]?) ?"
    r"(?P<digits>(?:\d{1,3}(?:[ ']\d{3})+|\d+)(?:[.,]\d+)*[.,]?|[.,]\d+)(?P<power>e[-+]?\d{1,3})?"
    rf"(?P<after>\)? ?(?:{_MONEY}|%)?(?: ?(?:/|per) ?[km]wh)?[-)]?)",
    re.I,
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(\d{{1,4}}[-/.年]\d\d?[-/.月]\d{{1,4}}日?|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})"
)
_CLOCK = (
    r"(\d{1,3})(?:[:h.](\d\d)(?::(\d\d)(?:[.,]\d+)?)?)? ?(h|hrs?|uhr|[ap]\.? ?m\.?)?"
    r"(?: ?\(?(?:z|utc|gmt|bst|[cew]es?t|[ecmp][sd]t|[cew]et/[cew]est)\)?)?"
)
_INSTANT = re.compile(rf"(?:{_DATE}(?:,? |t|$))?(?:{_CLOCK})?")
_OFFSET = re.compile(r"(.*\d[t ]\d\d?:\d\d(?::[\d.]+)?) ?([+]\d\d(?::?\d\d)?|-\d\d:?[03]0)")
_MISSING = re.compile(r"-*|n/?[ae]|nan|null|none|#n/a", re.I)


class Instant(NamedTuple):
    """A date as it is written, minutes since its midnight, and minutes ahead of UTC.

    Any of them may be missing.
    """

    date: str | None
    minutes: int | None
    offset: int | None = None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds one of the usual marks for "no value"."""
    return bool(_MISSING.fullmatch(cell))


@functools.lru_cache(maxsize=65536)
def kind_of(cell: str) -> Literal["empty", "number", "time", "text"]:
    if not cell:
        return "empty"
    if number_parts(cell) and not re.fullmatch(_DATE, cell):
        return "number"
    return "time" if instants(cell) else "text"


def is_date(cell: str) -> bool:
    """Whether a cell is a date with no time of day."""
    return kind_of(cell) == "time" and instants(cell)[0].minutes is None


def number_parts(cell: str) -> re.Match[str] | None:
    """A number's digits and power of ten, and the signs and units before and after them."""
    return _NUMBER.fullmatch(cell) if len(cell) < 60 else None


def decimal_mark(digits: str) -> str | None:
    """The decimal mark that these digits prove: "" if they have no mark, None for 1,234."""
    marks = re.findall("[.,]", digits)
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return str(marks[-1]) if marks else ""


@functools.lru_cache(maxsize=4096)
def instants(cell: str) -> tuple[Instant, ...]:
    """One instant, or the two ends of a range such as ``07:00-23:00``; none for other text."""
    if len(cell) > 80:
        return ()
    cell = cell.lower().replace("midnight", "0:00").replace("noon", "12:00")
    # Without a T, seconds or a plus sign, "07:00-08:00" is a range and has no offset from UTC.
    stamp = re.search(r"\dt|:\d\d:|\+", cell) and _OFFSET.fullmatch(cell)
    if stamp and (single := _instant(stamp[1])):
        digits = stamp[2][1:].replace(":", "")
        offset = 60 * int(digits[:2]) + int(digits[2:] or 0)
        return (single._replace(offset=-offset if stamp[2][0] == "-" else offset),)
    if single := _instant(cell):
        return (single,)
    for dash in re.finditer(" ?(?:-|~|to|bis) ?", cell):
        start, end = _instant(cell[: dash.start()]), _instant(cell[dash.end() :])
        if start and end and start.minutes is not None and end.minutes is not None:
            return start, end
    return ()


def _instant(text: str) -> Instant | None:
    if not text or not (match := _INSTANT.fullmatch(text)):
        return None
    date, hour, minute, second, suffix = match.groups("")
    if not hour:
        return Instant(date, None)
    hours = int(hour)
    if int(minute or 0) > 59 or (suffix[:1] in ("a", "p") and hours > 12):
        return None
    if suffix[:1] in ("a", "p"):
        hours = hours % 12 + 12 * (suffix[0] == "p")
    minutes = 60 * hours + int(minute or 0) + (int(second or 0) >= 30)
    in_utc = text.rstrip(")").endswith(("z", "utc", "gmt"))
    return Instant(date or None, minutes, 0 if in_utc else None)


@functools.lru_cache(maxsize=1024)
def day_number(date: str, order: str) -> int | None:
    """A date counted in days, with its parts in an order such as "dmy"; None if there is none."""
    parts = re.findall(r"\d+|[a-z]+", date)
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not (parts[0] + parts[1]).isdigit():
        order = "dmy" if parts[0].isdigit() else "mdy"
    numbers = [int(part) if part.isdigit() else _MONTHS.index(part[:3]) + 1 for part in parts]
    year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    try:
        return dt.date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return None


def date_of(minutes: int) -> str:
    """The date, such as 2025-01-31, of a time in minutes since day 0."""
    return dt.date.fromordinal(minutes // DAY).isoformat()


def clocks_may_change(minutes: int) -> bool:
    """Whether a time since day 0 is early on a Sunday on which summer time may begin or end."""
    day = dt.date.fromordinal(minutes // DAY)
    return (
        day.weekday() == calendar.SUNDAY and day.month in (3, 4, 9, 10, 11) and minutes % DAY <= 240
    )
