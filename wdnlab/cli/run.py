"""``wdnlab run``: run a network, print its score and write its files."""

from __future__ import annotations

import argparse
import json
import os
from pathlib import Path

from wdnlab.cli.console import FAILED, AddOption, tell
from wdnlab.cli.controller import add_controller_options, chosen_controller
from wdnlab.cli.output import as_json, as_text
from wdnlab.cli.scenario import add_scenario_options, chosen_scenario
from wdnlab.control import Rules
from wdnlab.errors import InputError
from wdnlab.network.cases import CASES
from wdnlab.study.load import load
from wdnlab.study.load_report import report
from wdnlab.study.loop import simulate
from wdnlab.study.optimum import optimum
from wdnlab.study.save import Study, save_study, write_atomically
from wdnlab.study.settle import MAX_DAYS, settle
from wdnlab.study.summary import listed


def add_options(add: AddOption) -> None:
    """Declare the command's options."""
    add("network", metavar="NETWORK", help=f"an .inp file, or a case: {', '.join(CASES)}")
    add_controller_options(add)
    add_scenario_options(add)
    add("--settle", action="store_true", help="run on until the daily saving settles")
    add("--max-days", type=int, metavar="N", help=f"the limit for --settle (default {MAX_DAYS})")
    add("--optimum", action="store_true", help="add the optimal reference (one or two tanks)")
    add("--export", type=Path, metavar="OUT.inp", help="write the schedule that ran, for EPANET")
    add("--save", type=Path, metavar="OUT.wdnlab", help="write the runs as a study")
    add("--json", action="store_true", help="print the run's figures as one object, in SI")


def run(args: argparse.Namespace) -> int:
    """Run a network under a controller, and score it against the rules."""
    controller = chosen_controller(args)
    _check_settling(args)
    _check_outputs(args)
    loaded = load(args.network)
    scenario = chosen_scenario(loaded, args)
    best = optimum(scenario) if args.optimum else None  # first, as it may refuse the network
    lasting = None
    if args.settle:
        days = MAX_DAYS if args.max_days is None else args.max_days
        lasting = settle(scenario, controller, max_days=days)
        rules, controlled = lasting.baseline, lasting.run
    else:
        rules = simulate(scenario, Rules())
        controlled = rules if isinstance(controller, Rules) else simulate(scenario, controller)
    runs = list(dict.fromkeys(each for each in (rules, controlled, best) if each))
    if args.export:
        write_atomically(args.export, controlled.to_inp().encode())
    if args.save:
        study = Study(runs, controlled.scenario, controlled.controller, controlled.settings)
        save_study(args.save, study)

    overridden = set(report(loaded, ())) - set(report(scenario, ()))
    for note in scenario.notes:
        if note.kind != "found" and note not in overridden:
            tell(f"{note.kind}: {note.text}")
    if args.json:
        print(json.dumps(as_json(rules, controlled, best, lasting), indent=1))
    elif any(each.hours for each in runs):
        print(as_text(runs, best, lasting))
    failures: dict[str, list[str]] = {}  # runs that EPANET halted alike share one message
    for each in runs:
        if each.status == "failed":
            failures.setdefault(each.message, []).append(each.label)
    for message, labels in failures.items():
        tell(f"{listed(labels)} failed. {message}")
    return FAILED if failures else 0


def _check_settling(args: argparse.Namespace) -> None:
    if args.settle and args.optimum:
        raise InputError("--optimum needs a run of known length, so it cannot go with --settle.")
    if args.max_days is not None and not args.settle:
        raise InputError("--max-days goes with --settle. For a run of fixed length, use --hours.")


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
