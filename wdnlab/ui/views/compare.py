"""Pinned runs overlaid, with one table of their scores and one of what differed."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from wdnlab.network.units import Units
from wdnlab.plots import comparison, markup
from wdnlab.plots.sweeps import words
from wdnlab.study.compare import as_html, compare
from wdnlab.study.run import Run
from wdnlab.ui import fields
from wdnlab.ui.figure import Figure
from wdnlab.ui.views.tuned import tuned_button
from wdnlab.ui.views.view import View


class CompareView(View):
    def build(self) -> list[Any]:
        self.figure = Figure(label="Comparison")
        self.baseline = self.tank = ""
        self.tables = functools.lru_cache(maxsize=1)(_tables)
        return [self.form(self._choices), self.figure, self.form(self._scores)]

    @property
    def runs(self) -> tuple[Run, ...]:
        """The runs, with the chosen baseline first."""
        return tuple(sorted(self.session.compared, key=lambda run: run.label != self.baseline))

    def draw(self) -> None:
        tanks = [tank.id for tank in self.runs[-1].scenario.network.tanks]
        self.tank = self.tank if self.tank in tanks else next(iter(tanks), "")
        self.figure.draw(comparison.figure, self.runs, self.session.units, self.tank)

    def _choices(self) -> Iterator[fields.Field]:
        session, runs = self.session, self.runs
        labels = {run.label: run.label for run in session.compared}
        tanks = {tank.id: tank.id for tank in runs[-1].scenario.network.tanks}
        hint = "Pin a run, change something, and run again: both are drawn here."
        yield fields.row(
            fields.choice("Against", runs[0].label, labels, self.setter("baseline")),
            *[fields.choice("Tank", self.tank, tanks, self.setter("tank"))] * (len(tanks) > 1),
            *(
                fields.button(
                    f"Remove {run.label}",
                    functools.partial(self._remove, run),
                    caption=f"{run.label}  ✕",
                )
                for run in session.pinned
            ),
            *tuned_button(session),
            *[fields.note(hint)] * (not session.pinned),
        )

    def _scores(self) -> Iterator[fields.Field]:
        session = self.session
        yield from self.tables(self.runs, session.units, session.reference)

    def _remove(self, run: Run) -> None:
        self.session.pinned = tuple(each for each in self.session.pinned if each is not run)


def _tables(runs: Sequence[Run], units: Units, best: Run | None) -> list[fields.Field]:
    result = compare(*runs, units=units, optimum=best)
    tables = [fields.markup(as_html((), (), result.text), "wdn-scroll")]
    if len(differences := result.differences):
        rows = [(words(str(name)), *cells) for name, cells in differences.iterrows()]
        headings = ["What differed", *differences.columns]
        tables.append(fields.markup(markup.table(headings, rows), "wdn-scroll"))
    sentences = [fields.note(sentence, "wdn-sentence") for sentence in result.summary]
    caveats = [fields.markup(markup.caveats(result.caveats))] * bool(result.caveats)
    return [*sentences, *caveats, fields.group("wdn-columns", *tables)]
