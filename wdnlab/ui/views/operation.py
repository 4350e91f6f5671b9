"""The operation view: the scorecard, and what the pumps and tanks did."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from wdnlab.control import CONTROLLERS
from wdnlab.network.units import Units
from wdnlab.plots import markup, operation
from wdnlab.plots.tiles import tiles
from wdnlab.study.compare import as_html, compare
from wdnlab.study.loop import Progress
from wdnlab.study.run import Decision, Run
from wdnlab.study.settle import Settlement, settle
from wdnlab.ui import fields
from wdnlab.ui.figure import Figure
from wdnlab.ui.job import Job
from wdnlab.ui.session import Session, controller_from
from wdnlab.ui.views.optimum import optimum_button, optimum_found
from wdnlab.ui.views.player import Player
from wdnlab.ui.views.tuned import tuned_rules
from wdnlab.ui.views.view import View


class OperationView(View):
    def build(self) -> list[Any]:
        self.figure, self.player = Figure(label="Operation"), Player(self.session)
        self.page = {"Pumps": 0, "Tanks": 0}
        self.scores = functools.lru_cache(maxsize=1)(_scores)
        self.lasting = functools.lru_cache(maxsize=1)(_lasting)
        return [self.form(self._headline), self.figure, self.form(self._controls)]

    def draw(self) -> None:
        session = self.session
        pumps, tanks = (pages[self._page(kind)] for kind, pages in self._pages().items())
        self.figure.draw(operation.figure, session.shown, session.units, session.now, pumps, tanks)

    def _pages(self) -> dict[str, list[tuple[str, ...]]]:
        network = self.session.shown[-1].scenario.network
        return {"Pumps": operation.pages(network.pumps), "Tanks": operation.pages(network.tanks)}

    def _page(self, kind: str) -> int:
        return self.page[kind] if self.page[kind] < len(self._pages()[kind]) else 0

    def _headline(self) -> Iterator[fields.Field]:
        session = self.session
        figures, sentence, _, caveats = self._scored()
        dim = " wdn-outdated" * bool("run" in session.jobs)
        yield fields.markup(figures, dim)
        yield fields.note(sentence, "wdn-sentence" + dim)
        if caveats:
            yield fields.markup(caveats, dim)
        yield from optimum_found(session)
        if session.lasting:
            yield from self.lasting(session.lasting, session.units)

    def _scored(self) -> tuple[str, str, str, str]:
        session = self.session
        return self.scores(session.runs, session.units, session.reference)

    def _controls(self) -> Iterator[fields.Field]:
        session = self.session
        menus = [
            fields.choice(
                kind,
                self._page(kind),
                {i: ", ".join(page) for i, page in enumerate(pages)},
                functools.partial(self.page.__setitem__, kind),
                f"Which {kind.lower()} to draw",
                style="wdn-narrow",
            )
            for kind, pages in self._pages().items()
            if len(pages) > 1
        ]
        buttons = [*_settle_button(session), *optimum_button(session)]
        yield fields.row(*self.player.describe(), *menus, *buttons)
        yield from step_notes(session)
        yield from tuned_rules(session.runs[-1], session.units)
        _, _, table, _ = self._scored()
        yield fields.fold("Full scorecard", fields.markup(table, "wdn-scroll"))


def step_notes(session: Session) -> Iterator[fields.Field]:
    """What went wrong in the step shown. Its line is kept free, so that a replay does not jump."""
    decisions = session.shown[-1].decisions
    if any(map(_trouble, decisions)):
        yield fields.note(_trouble(decisions[session.now]), "wdn-warning")


def _trouble(decision: Decision) -> str:
    if decision.fallback:
        return f"This step was handed back to the rules: {decision.fallback}"
    words = "The solver did not converge in this step. " * (not decision.plan.converged)
    warning = decision.plan.warning.rstrip(".")
    return words + (warning and f"In this step's plan: {warning}.")


def _scores(runs: Sequence[Run], units: Units, best: Run | None) -> tuple[str, str, str, str]:
    """The tiles, the sentence, the whole table and the caveats."""
    comparison = compare(*runs, *filter(None, [best]), units=units, optimum=best)
    if len(runs) > 1:
        sentence = comparison.summary[0]
    elif runs[0].scenario.network.pumps:
        sentence = "The network under its rules. Run a controller to see what it would save."
    else:
        sentence = "This network has no pumps to control. Try the Map, a burst, or more demand."
    table = as_html((), (), comparison.text)
    return tiles(runs, units, best), sentence, table, markup.caveats(comparison.caveats)


def _lasting(found: Settlement, units: Units) -> list[fields.Field]:
    """The lasting saving in words, its own caveats, and its days."""
    caveats = found.verdict(units).caveats
    days = fields.markup(as_html((), (), found.table), "wdn-scroll")
    return [
        fields.note(found.summary, "wdn-lasting"),
        *[fields.markup(markup.caveats(caveats))] * bool(caveats),
        fields.fold("The saving by day", days),
    ]


def _settle_button(session: Session) -> Iterator[fields.Field]:
    run = session.runs[-1]

    def work(job: Job) -> None:
        def report(progress: Progress) -> None:
            job.label = f"Finding the lasting saving, day {int(progress.hours // 24) + 1}"
            session.report(job, 0.0)  # nobody can tell how many days are left

        controller = controller_from(run.controller, run.settings)
        found = settle(run.scenario, controller, progress=report, stop=job.stop)
        if not job.replaced:
            session.settlement = (run, found)

    can_rerun = run.controller in CONTROLLERS and run.controller != "rules"
    if len(session.runs) > 1 and can_rerun and run.status == "finished":
        yield fields.button(
            "Find the lasting saving",
            lambda: session.start("settle", "Finding the lasting saving", work),
            "Run on, day after day, until the daily saving settles",
            disabled=bool(session.jobs or (session.lasting and session.lasting.settled)),
        )
