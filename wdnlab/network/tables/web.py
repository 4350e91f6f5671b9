"""Tables as web sites serve them: JSON records, and HTML that is often named .xls."""

from __future__ import annotations

import json
from html.parser import HTMLParser
from typing import Any

from wdnlab.errors import InputError


def json_rows(text: str, max_cells: int) -> list[list[str]]:
    """The longest list of records in a JSON text, as a header and a row for each record."""
    try:
        records = _longest_list(json.loads(text, parse_float=str, parse_int=str))
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not readable JSON: {error}.") from None
    names = list(dict.fromkeys(name for record in records for name in record))
    if not names:
        raise InputError("This JSON has no list of records, each with a time and a value.")
    if len(names) * len(records) > max_cells:
        raise InputError(f"A table may have at most {max_cells:,} cells.")
    values = ([record.get(name) for name in names] for record in records)
    return [names, *([cell if isinstance(cell, str) else "" for cell in row] for row in values)]


def _longest_list(value: Any) -> list[dict[str, Any]]:
    if isinstance(value, dict):
        return max(map(_longest_list, value.values()), key=len, default=[])
    if isinstance(value, list):
        return [item for item in value if isinstance(item, dict)]
    return []


def html_rows(text: str) -> list[list[str]]:
    """The text of each cell in a page's tables."""
    parser = _TableParser()
    parser.feed(text)
    if not parser.rows:
        raise InputError("This is a web page or XML, with no table. Download the CSV file.")
    return parser.rows


class _TableParser(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self.in_cell = False

    def handle_starttag(self, tag: str, attrs: object) -> None:
        if tag == "tr":
            self.rows.append([])
            self.in_cell = False
        elif tag in ("td", "th") and self.rows:
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "tr", "table"):
            self.in_cell = False

    def handle_data(self, data: str) -> None:
        if self.in_cell:
            self.rows[-1][-1] += data
