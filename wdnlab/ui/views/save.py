"""Keeping and handing in: the study as one file, and the other downloads."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from wdnlab.control import CONTROLLERS
from wdnlab.errors import InputError
from wdnlab.network.scenario import Scenario
from wdnlab.plots.report import report
from wdnlab.study.export import BYTE_ORDER_MARK, to_csv, to_python
from wdnlab.study.run import Run
from wdnlab.study.save import MAX_BYTES, Study, study_from_bytes, study_to_bytes
from wdnlab.study.summary import unlike
from wdnlab.ui import fields
from wdnlab.ui.session import Session, controller_from
from wdnlab.ui.views.view import View


class SaveView(View):
    def build(self) -> list[Any]:
        return [self.form(self._cards)]

    def _cards(self) -> Iterator[fields.Field]:
        session = self.session
        run, runs, units = session.runs[-1], session.compared, session.units
        reopen = fields.upload(
            "Open a study", lambda data, _: open_study(session, data), ".wdnlab", MAX_BYTES
        )
        yield fields.note(f"The runs in this study: {', '.join(each.label for each in runs)}.", "")
        yield fields.note("Keep", "wdn-heading")
        yield fields.group(
            "wdn-cards",
            _card(
                "Study",
                "One file with the network, the settings and every run. It holds no code.",
                download(run, "Save the study", ".wdnlab", lambda: save_study(session)),
                reopen,
            ),
        )
        yield fields.note("Hand in", "wdn-heading")
        yield fields.group(
            "wdn-cards",
            _card(
                "Report",
                "The scores and figures of all these runs on one page, which opens offline.",
                download(
                    run,
                    "Download HTML",
                    ".html",
                    lambda: report(runs, units, session.reference, session.lasting),
                ),
            ),
            _card(
                "Time series",
                "Prices, pumps and tank levels of all these runs, at each of EPANET's steps.",
                download(
                    run, "Download CSV", ".csv", lambda: BYTE_ORDER_MARK + to_csv(runs, units)
                ),
            ),
            _card(
                "Schedule",
                f"An EPANET file with the demand, tariff and schedule that {run.label} ran.",
                download(run, "Download .inp", "-schedule.inp", run.to_inp),
            ),
            _card(
                "Script",
                f"The Python that reproduces the run of {run.label}.",
                download(run, "Download Python", ".py", lambda: to_python(run)),
            ),
        )


def download(run: Run, label: str, ending: str, make: Callable[[], str | bytes]) -> fields.Field:
    """A button that saves what ``make`` returns, in a file named after a run."""
    stem = re.sub(r"[^\w-]+", "_", f"{run.scenario.name[:60]}-{run.controller[:30]}")

    def act() -> fields.Download:
        made = make()
        return fields.Download(stem + ending, made.encode() if isinstance(made, str) else made)

    return fields.button(label, act)


def _card(title: str, help: str, *buttons: fields.Field) -> fields.Field:
    words = fields.group("", fields.note(title, "wdn-title"), fields.note(help, ""))
    return fields.group("wdn-card", words, fields.row(*buttons), label=title)


def save_study(session: Session) -> bytes:
    """The pinned runs, then those on screen, and the settings as they stand."""
    controller = session.controller
    settings = {name: getattr(controller, name) for name in controller.settings()}
    runs = (*session.pinned, *session.runs)
    return study_to_bytes(Study(runs, session.scenario, controller.name, settings))


def open_study(session: Session, data: bytes) -> None:
    """Show a study's last run against its rules, and pin the rest beside what is pinned now."""
    study = study_from_bytes(data)
    if not study.runs and study.scenario:
        session.open(study.scenario)
        return
    if not study.runs:
        raise InputError("This study holds neither a run nor a scenario.")
    *others, last = study.runs
    alone = last.controller == "rules" and not last.scenario.triggers
    baselines = [r for r in others if r.controller == "rules" and not (alone or unlike(r, last))]
    shown = [*baselines[-1:], last]
    session.adopt(shown)
    for run in others:
        if _same(run, last):  # it was pinned as well as on screen
            run = dataclasses.replace(last, label=run.label)
        if run not in shown and not any(_same(run, kept) for kept in session.pinned):
            session.pinned += (run,)
    if study.scenario and not _same_scenario(study.scenario, last.scenario):
        session.scenario = study.scenario
    if study.controller in CONTROLLERS:
        session.controller = controller_from(study.controller, study.settings)


def _same(one: Run, other: Run) -> bool:
    alike = (one.controller, one.settings) == (other.controller, other.settings)
    same_result = np.array_equal(one.record.power, other.record.power)
    return alike and same_result and _same_scenario(one.scenario, other.scenario)


def _same_scenario(one: Scenario, other: Scenario) -> bool:
    settings = ({**vars(each), "network": each.network.text} for each in (one, other))
    return next(settings) == next(settings)
