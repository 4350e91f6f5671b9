"""One column of a table, and its cells as numbers."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from wdnlab.errors import InputError
from wdnlab.network.tables.cells import decimal_mark, is_missing, kind_of, number_parts
from wdnlab.network.units import Array


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells and their line numbers, with the text round it."""

    cells: list[str]
    lines: list[int]
    position: int  #: counted from 1
    heading: str  #: as it is written
    title: str  #: in lower case, with the notes below the table
    separator: str
    unit: str = ""  #: from a column of units beside it

    @property
    def header(self) -> str:
        """The heading in lower case, for matching."""
        return self.heading.lower().replace("_", " ")

    @property
    def name(self) -> str:
        """What the user calls it."""
        return self.heading or f"column {self.position}"

    @cached_property
    def kind(self) -> str:
        """What most of its cells are."""
        filled = (cell for cell in self.cells if cell and not is_missing(cell))
        kinds = Counter(map(kind_of, islice(filled, 200)))
        return kinds.most_common(1)[0][0] if kinds else "empty"

    @cached_property
    def suffixes(self) -> str:
        """The units and currency signs written beside the numbers."""
        found = filter(None, map(number_parts, self.cells))
        words = {match[side].strip("+-() ") for match in found for side in ("before", "after")}
        return " ".join([self.unit, *sorted(words)]).strip().lower()

    @cached_property
    def counts(self) -> bool:
        """Whether its numbers mostly rise by equal steps."""
        cells = [cell.replace(",", ".") for cell in self.cells[:24]]
        numbers = [float(cell) for cell in cells if re.fullmatch(r"\d+\.?\d*", cell)]
        steps = np.diff(np.sort(numbers))
        step = np.median(steps) if len(steps) else 0
        return bool(step > 0 and np.isclose(steps, step, rtol=0.05).mean() > 0.7)

    def take(self, rows: Sequence[int]) -> Column:
        """The column with only these rows."""
        cells, lines = [self.cells[i] for i in rows], [self.lines[i] for i in rows]
        return replace(self, cells=cells, lines=lines)

    def cite(self, i: int) -> str:
        return f"Line {self.lines[i]}: {self.cells[i][:60]!r}"

    def numbers(self) -> Array:
        """The cells as numbers. The column as a whole settles what 1,234 means."""
        found = []
        for i, cell in enumerate(self.cells):
            if not cell:
                raise InputError(f"Line {self.lines[i]} has an empty cell. Fill in its value.")
            if not (match := number_parts(cell)):
                raise InputError(f"{self.cite(i)} is not a number. Put a number in its place.")
            found.append(match)
        marks = [decimal_mark(match["digits"]) for match in found]
        proven = {mark for mark in marks if mark}
        values = np.empty(len(found))
        for i, (match, mark) in enumerate(zip(found, marks, strict=True)):
            digits = re.sub("[ ']", "", match["digits"])
            if mark is None:
                usual = "," if self.separator == ";" else "."
                if len(proven) > 1 or (not proven and digits[-4] != usual):
                    raise InputError(
                        f"{self.cite(i)} could have a decimal mark or a thousands separator. "
                        f"Write {digits}0 or {digits[:-4]}{digits[-3:]}."
                    )
                mark = next(iter(proven), usual)
            whole, _, fraction = digits.partition(mark or ".")
            if not re.fullmatch(r"(\d*|\d{1,3}([.,]\d{3})+) \d*", f"{whole} {fraction}"):
                raise InputError(f"{self.cite(i)} is not a number. Put a number in its place.")
            value = float(f"{re.sub('[.,]', '', whole)}.{fraction}{match['power'] or ''}")
            values[i] = -value if re.search("[-(]", match["before"] + match["after"]) else value
        if not np.isfinite(values).all():
            raise InputError(f"{self.cite(int(np.abs(values).argmax()))} is too large a number.")
        return values
