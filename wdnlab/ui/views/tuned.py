"""Tuned rules on screen: the rules themselves, and a button that adds them to a comparison."""

from __future__ import annotations

from collections.abc import Iterator

from wdnlab.errors import InputError
from wdnlab.network.units import Units
from wdnlab.plots import markup
from wdnlab.study.loop import simulate
from wdnlab.study.run import Run
from wdnlab.study.tuned import TunedRules
from wdnlab.study.tuned.report import due_to_rules, rules_remarks, rules_table
from wdnlab.ui import fields
from wdnlab.ui.job import Job
from wdnlab.ui.session import Session


def tuned_rules(run: Run, units: Units) -> Iterator[fields.Field]:
    """A run's tuned rules as a table, and as EPANET reads them. Nothing for other controllers."""
    remarks, table = rules_remarks(run), rules_table(run, units)
    notes = [fields.note(" ".join(remarks))] * bool(remarks)
    if not len(table):
        yield from notes
        return
    rows = markup.table(list(table.columns), table.to_numpy().tolist())
    text = fields.markup(markup.tag("pre", run.record.rules), "wdn-scroll")
    as_typed = fields.fold("As they are in the exported file", text)
    yield fields.fold(
        "The tuned rules", fields.markup(rows, "wdn-scroll"), *notes, as_typed, unfolded=True
    )


def tuned_button(session: Session) -> Iterator[fields.Field]:
    """Tunes rules for the run in focus and pins them, if the comparison does not have them yet."""
    baseline, run = session.runs[0], session.runs[-1]

    def work(job: Job) -> None:
        tuned = simulate(
            run.scenario,
            TunedRules(),
            progress=lambda progress: session.report(job, progress.fraction),
            stop=job.stop,
        )
        if tuned.status == "failed":
            raise InputError(f"The tuned rules failed: {tuned.message}")
        if tuned.status == "finished":
            with session.lock:
                session.pin(tuned)

    is_mpc = run.controller not in ("rules", "optimum", TunedRules.name)
    if is_mpc and run.status == "finished" and not due_to_rules(baseline, run, session.pinned):
        yield fields.button(
            "Add tuned rules",
            lambda: session.start("tuned", "Tuning the rules", work),
            "See how much of the saving better rules would give",
            disabled=bool(session.jobs),
        )
