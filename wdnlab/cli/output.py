"""What ``wdnlab run`` prints: the scorecard with its caveats, or the same as JSON."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterator, Sequence
from typing import Any

from wdnlab.study.caveats import judge
from wdnlab.study.compare import compare, tabulate
from wdnlab.study.optimum import standing
from wdnlab.study.origins import explain_limits
from wdnlab.study.run import Run
from wdnlab.study.score import saving, scorecard
from wdnlab.study.settle import Settlement
from wdnlab.study.summary import share_caught
from wdnlab.study.timetable import for_reading, remarks
from wdnlab.study.tuned.report import rules_remarks, rules_table


def as_text(runs: Sequence[Run], best: Run | None, lasting: Settlement | None) -> str:
    """The scorecard of the runs, the rules' first, and then any lasting saving."""
    scenario = runs[-1].scenario
    title = f"{scenario.name}, {scenario.hours:g} h"
    if lasting is None:
        return f"{title}\n\n{compare(*runs, optimum=best)}"
    whole = tabulate(runs, [lasting.verdict()], scenario.network.units)
    return f"{title}\n\n{whole.text.to_string()}\n\n{whole.summary[0]}\n\n{lasting}"


def as_json(rules: Run, run: Run, best: Run | None, lasting: Settlement | None) -> dict[str, Any]:
    """The object that docs/cli.md describes."""
    verdict = lasting.verdict() if lasting else judge(rules, run)
    figures = scorecard(run) | {
        "controller": run.controller,
        "message": run.message,
        "saving": saving(rules, run),
        "caveats": verdict.caveats,
        "meaningless": verdict.meaningless,
        "rules": scorecard(rules),
    }
    if best:
        figures["optimum_saving"] = saving(rules, best)
        figures["optimum_caveats"] = judge(rules, best).caveats
        figures["share_caught"] = share_caught(rules, run, best)
        figures["optimum_near_exact"] = bool((found := standing(best)) and found.near_exact)
    if lasting:
        days = lasting.days.reset_index().to_dict("records")
        figures["settled"] = lasting.settled
        figures["lasting_saving"] = lasting.saving
        figures["saving_per_year"] = lasting.per_year
        figures["days"] = [
            {key: None if math.isnan(x) else x for key, x in day.items()}
            | {"counted": day["day"] in lasting.counted}
            for day in days
        ]
    return figures


def extras_as_text(run: Run, args: argparse.Namespace) -> Iterator[str]:
    """Any tuned rules, and the paragraphs that ``--show-limits`` and ``--timetable`` ask for."""
    network = run.scenario.network
    if len(tuned := rules_table(run, network.units)):
        yield tuned.to_string(index=False)
    yield from rules_remarks(run)
    if args.show_limits:
        yield "\n".join(explain_limits(run, network.units)) or "This network has no limits."
    if args.timetable:
        yield f"The timetable of {run.label}"
        if len(table := run.timetable):
            yield for_reading(table).to_string(index=False)
        yield from remarks(network, table)


def extras_as_json(run: Run, args: argparse.Namespace) -> dict[str, Any]:
    """The keys that the same options add."""
    extras: dict[str, Any] = {"tuned_rules": run.record.rules} if run.record.rules else {}
    if args.show_limits:
        extras["limits"] = explain_limits(run, run.scenario.network.units)
    if args.timetable:
        extras["timetable"] = run.timetable.to_dict("records")
    return extras
