"""From the bytes of a CSV, xlsx, JSON or HTML file to rows of text."""

from __future__ import annotations

import csv
import datetime as dt
import functools
import io
import re
import unicodedata
import warnings
import zipfile
from dataclasses import dataclass
from typing import Any

from wdnlab.errors import InputError
from wdnlab.network.files import decode
from wdnlab.network.tables.cells import kind_of
from wdnlab.network.tables.web import html_rows, json_rows

MAX_ROWS = 400_000  # a year of quarter hours for ten zones
MAX_CELLS = 4_000_000  # a million take about 100 MB while they are read
MAX_UNZIPPED_BYTES = 100_000_000

#: A whole line of quoted cells, quoted again by a spreadsheet that took it for one cell.
_WRAPPED = re.compile(r'"[^"]*(""[^"]*)+"')

#: A line's number, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, all of one length."""

    name: str
    rows: list[Row]
    separator: str = ""


def read_sheets(data: bytes) -> list[Sheet]:
    """The tables in a file. Its contents say what kind of file it is, whatever it is called."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    sheets = _archive(data) if data.startswith(b"PK\x03\x04") else [_text(decode(data)[0])]
    if sheets := [sheet for sheet in sheets if sheet.rows]:
        return sheets
    raise InputError("The file is empty.")


def _tidy(rows: list[Row]) -> list[Row]:
    rows = [(line, [_plain(cell) for cell in cells]) for line, cells in rows if any(cells)]
    rows = [row for row in rows if any(row[1])]
    width = max((len(cells) for _, cells in rows), default=0)
    _check_size(len(rows), len(rows) * width)
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _check_size(rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(f"A table may have at most {MAX_ROWS:,} rows and {MAX_CELLS:,} cells.")


@functools.lru_cache(maxsize=65536)  # equal cells then share their memory too
def _plain(cell: str) -> str:
    """A cell without the marks that keyboards and spreadsheets add."""
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", cell))
        cell = re.sub("[−‐-―]", "-", cell).replace("’", "'")
    if quarter := re.fullmatch(r"H(\d\d?)Q([1-4])", cell):  # H2Q1 is the day's fifth quarter hour
        return str(4 * (int(quarter[1]) - 1) + int(quarter[2]))
    return " ".join(cell.split()).removeprefix('="').strip("\"' ")


def _text(text: str) -> Sheet:
    if "\0" in text:
        raise InputError("This is neither CSV text nor an xlsx workbook.")
    if re.match(r'\s*(\{\s*"|\[\s*\{)', text):
        return Sheet("", _tidy(list(enumerate(json_rows(text, MAX_CELLS)))))
    if re.match(r"\s*<[a-z!?]", text, re.I):
        return Sheet("", _tidy(list(enumerate(html_rows(text), 1))))
    return _csv(text)


def _csv(text: str) -> Sheet:
    lines = text.split("\n")
    _check_size(sum(map(bool, lines)), 0)
    if all(_WRAPPED.fullmatch(line) for line in lines[:60] if line):
        lines = [line[1:-1].replace('""', '"') for line in lines]
    stated = re.match(r'"?sep=(.)', lines[0], re.I)
    sample = [line for line in lines if line.strip()][:60]
    separator = stated[1] if stated else max("\t;|, ", key=lambda s: _fit(sample, s))
    if separator == "," and _decimal_commas(sample):
        separator = ";"
    return Sheet("", _tidy(_split(lines, separator)), separator)


def _split(lines: list[str], separator: str) -> list[Row]:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} cannot be read as CSV: {error}.") from None


def _fit(lines: list[str], separator: str) -> tuple[bool, int]:
    """Whether a separator divides most lines, and on how many it lays a number bare."""
    rows = [[_plain(cell) for cell in cells] for _, cells in _split(lines, separator)]
    rows = [cells for cells in rows if "number" in map(kind_of, cells)]
    if separator == " ":  # the last resort, since it also divides "0.12 EUR" and "1 200"
        rows = [cells for cells in rows if sum(kind_of(c) in ("number", "time") for c in cells) > 1]
        return len(rows) > len(lines) / 2 and not any(re.search("[;\t]", x) for x in lines), 0
    divided = sum(len(cells) > 1 for cells in rows)
    if (
        separator == ","
        and sum(bool(re.search(r"^\s*[\d:]+ +-?\d+,\d+\s*$", x)) for x in lines) > 3
    ):
        return False, -1
    return divided > len(rows) / 2, len(rows) if separator == "," and not divided else bool(rows)


def _decimal_commas(lines: list[str]) -> bool:
    """Whether lines such as ``0,12`` are one column of decimals, and not an hour and a value."""
    found = [re.fullmatch(r"[^\d,]*?(-?\d+)(,\d+)?[^\d,]*", line) for line in lines]
    whole = [int(match[1][:9]) for match in found if match and match[2]]
    if len(whole) < 2 or sum(map(bool, found)) < len(lines) / 2:
        return False
    header = next((x for x, match in zip(lines, found[1:], strict=False) if match), "")
    if re.fullmatch(r"[^\d,]+,[^,]*[^\d,][^,]*", header):
        return False
    return len(set(whole[:24])) < 0.9 * len(whole[:24]) or max(whole[:24]) > 2400 or min(whole) > 1


def _archive(data: bytes) -> list[Sheet]:
    """The sheets of a workbook, or the files of any other zip archive joined into one table."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNZIPPED_BYTES:
                raise InputError("This workbook is too large. Save the table alone, as CSV.")
            names = sorted(name for name in archive.namelist() if not name.startswith("__MACOSX"))
            if not any(name.endswith(".xml") for name in names):
                return [_text("\n".join(decode(archive.read(name))[0] for name in names))]
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return [_worksheet(page) for page in book.worksheets if page.sheet_state == "visible"]
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail in any of several parsers
        raise InputError(f"This is not a readable xlsx workbook ({error}).") from None


def _worksheet(page: Any) -> Sheet:
    page.reset_dimensions()  # some programs write wrong ones
    rows, count = [], 0
    for line, cells in enumerate(page.iter_rows(), 1):
        count += len(cells)
        if any(texts := [_cell_text(cell) for cell in cells]):
            rows.append((line, texts))
        _check_size(len(rows), count)
    return Sheet(page.title, _tidy(rows))


def _cell_text(cell: Any) -> str:
    """A cell as unambiguous text, with a unit that only its number format shows."""
    value = cell.value
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value) - dt.datetime.min
    elif isinstance(value, dt.datetime) and value.year < 1905:  # 24:00 is Excel's first day
        value -= dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        return "{}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, dt.datetime):
        return f"{value + dt.timedelta(seconds=30):%Y-%m-%d %H:%M}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        shown = cell.number_format or ""
        if "%" in re.sub('"[^"]*"', "", shown):
            return f"{100 * value:.12g}%"
        unit = " ".join(re.findall('"([^"]*)"', shown.partition(";")[0]))
        return text if kind_of(_plain(text := f"{value} {unit}")) == "number" else str(value)
    return "" if value is None else str(value)
