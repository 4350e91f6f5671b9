"""``wdnlab run``: run a network, print its score and write its files."""

from __future__ import annotations

import argparse
import json
import os
from pathlib import Path
from typing import Any

from wdnlab.cli.console import FAILED, AddOption, tell
from wdnlab.cli.controller import add_controller_options, chosen_controller
from wdnlab.cli.scenario import add_scenario_options, chosen_scenario
from wdnlab.control import Rules
from wdnlab.errors import InputError
from wdnlab.network.cases import CASES
from wdnlab.study.compare import compare
from wdnlab.study.load import load
from wdnlab.study.load_report import report
from wdnlab.study.loop import simulate
from wdnlab.study.optimum import optimum
from wdnlab.study.run import Run
from wdnlab.study.save import Study, save_study, write_atomically
from wdnlab.study.score import saving, scorecard
from wdnlab.study.summary import share_caught


def add_options(add: AddOption) -> None:
    """Declare the command's options."""
    add("network", metavar="NETWORK", help=f"an .inp file, or a case: {', '.join(CASES)}")
    add_controller_options(add)
    add_scenario_options(add)
    add("--optimum", action="store_true", help="add the optimal reference (one or two tanks)")
    add("--export", type=Path, metavar="OUT.inp", help="write the schedule that ran, for EPANET")
    add("--save", type=Path, metavar="OUT.wdnlab", help="write the runs as a study")
    add("--json", action="store_true", help="print the run's figures as one object, in SI")


def run(args: argparse.Namespace) -> int:
    """Run a network under a controller, and score it against the rules."""
    controller = chosen_controller(args)
    _check_outputs(args)
    loaded = load(args.network)
    scenario = chosen_scenario(loaded, args)
    best = optimum(scenario) if args.optimum else None  # first, as it may refuse the network
    rules = simulate(scenario, Rules())
    controlled = rules if isinstance(controller, Rules) else simulate(scenario, controller)
    runs = list(dict.fromkeys(each for each in (rules, controlled, best) if each))
    if args.export:
        write_atomically(args.export, controlled.to_inp().encode())
    if args.save:
        save_study(args.save, Study(runs, scenario, controlled.controller, controlled.settings))

    overridden = set(report(loaded, ())) - set(report(scenario, ()))
    for note in scenario.notes:
        if note.kind != "found" and note not in overridden:
            tell(f"{note.kind}: {note.text}")
    if args.json:
        print(json.dumps(_figures(controlled, rules, best), indent=1))
    else:
        print(f"{scenario.name}, {scenario.hours:g} h\n\n{compare(*runs, optimum=best)}")
    for each in runs:
        if each.status == "failed":
            tell(f"{each.label} failed. {each.message}")
        elif each.message:
            tell(f"{each.label}: {each.message}")
    return FAILED if any(each.status == "failed" for each in runs) else 0


def _figures(run: Run, rules: Run, best: Run | None) -> dict[str, Any]:
    figures = scorecard(run) | {
        "controller": run.controller,
        "message": run.message,
        "saving": saving(rules, run),
    }
    if best:
        figures["optimum_saving"] = saving(rules, best)
        figures["share_caught"] = share_caught(rules, run, best)
    return figures


def _check_outputs(args: argparse.Namespace) -> None:
    """Refuse now, and not after a long run, a file that cannot or should not be written."""
    inputs = (args.network, args.tariff, args.demand_pattern)
    taken = [os.path.realpath(path) for path in inputs if path and os.path.isfile(path)]
    for path in filter(None, (args.export, args.save)):
        if os.path.realpath(path) in taken:
            raise InputError(f"Cannot write {path}: this command already reads or writes it.")
        if os.path.isdir(path):
            raise InputError(f"Cannot write {path}: it is a folder.")
        if not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
            raise InputError(f"Cannot write {path}: its folder is missing or read-only.")
        taken.append(os.path.realpath(path))
