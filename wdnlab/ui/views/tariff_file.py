"""An uploaded file of prices: how it was read, and menus with which to read it otherwise."""

from __future__ import annotations

import functools
from collections.abc import Iterator

from wdnlab.errors import InputError
from wdnlab.network.profile import Tariff
from wdnlab.network.tables import Table
from wdnlab.network.tables.reading import Reading
from wdnlab.ui import fields
from wdnlab.ui.session import Session

LABELS = {
    "zone": "Zone",
    "column": "Column",
    "unit": "Unit",
    "time_zone": "Time zone",
    "first_day": "First day",
}


class TariffFile:
    """Keeps the last upload, so that each choice reads it again.

    Attributes:
        table: The uploaded file, if there is one.
        choices: What the user has chosen about it.
        reading: The last attempt to read it.
        tariff: The session's tariff after that attempt. The menus go when another is in use.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self.table: Table | None = None
        self.choices: dict[str, str] = {}
        self.reading = Reading()
        self.tariff: Tariff | None = None

    def open(self, data: bytes, filename: str) -> None:
        """Take a new file, and use its prices unless it leaves a choice open."""
        self._read(Table(data, filename), {})

    def describe(self) -> Iterator[fields.Field]:
        """The menus for the file, and what was taken from it or is still needed."""
        tariff, reading = self.session.scenario.tariff, self.reading
        in_use = tariff is self.tariff
        if in_use and self.table:
            shown = [choice for choice in LABELS if choice in reading.offered | self.choices]
            yield fields.row(*(self._menu(self.table, choice) for choice in shown))
        if in_use and reading.error:
            yield fields.note(f"These prices are not in use yet. {reading.error}", "wdn-title")
        elif tariff and tariff.note:
            yield fields.note(tariff.note)

    def _menu(self, table: Table, choice: str) -> fields.Field:
        chosen = self.choices.get(choice, "")
        options = self.reading.offered.get(choice, [chosen])
        if choice == "time_zone":
            default = "as in the file"
        elif chosen:
            default = "not chosen"
        else:
            default = self.reading.taken.get(choice, "choose…")
        # The empty option leaves the choice to the reader, and shows what the reader took.
        words = {"": default} | {option: option for option in options if option != default}
        act = functools.partial(self._choose, table, choice)
        return fields.choice(LABELS[choice], chosen if chosen in words else "", words, act)

    def _choose(self, table: Table, choice: str, option: str) -> None:
        choices = self.choices | {choice: option}
        self._read(table, {name: text for name, text in choices.items() if text})

    def _read(self, table: Table, choices: dict[str, str]) -> None:
        reading = table.read_prices(choices, lambda choice: f"in the {LABELS[choice]} menu")
        if reading.error and not reading.asked and table is not self.table:  # no choice can mend it
            raise InputError(reading.error)
        if not reading.error:
            self.session.edit(tariff=table.tariff(reading))
        self.table, self.choices, self.reading = table, choices, reading
        self.tariff = self.session.scenario.tariff
