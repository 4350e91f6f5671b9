"""GP-MPC against the rules on every distinct network with a pump that wntr and epyt ship.

Prints each saving, how well the limits were kept, and the checks that it fails.
The runs are kept in FOLDER, so a second call only judges them again. Delete a study there to have
it run afresh.

Usage: python benchmarks/verdicts.py FOLDER [--words] [--without NAME...]
"""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import common
from networks import packaged

import wdnlab
from wdnlab.study.caveats import judge

HOURS = 24


def distinct() -> Iterator[tuple[str, wdnlab.Scenario]]:
    """Each network once, the smallest first. Copies that differ in water quality are left out."""
    found = {}
    for path in packaged().values():
        try:
            scenario = common.load(str(path), HOURS)
        except wdnlab.InputError:
            continue
        network = scenario.network
        layout = (len(network.nodes), tuple(link.id for link in network.links))
        if network.pumps:
            found.setdefault(layout, (path.stem, scenario))
    return (found[layout] for layout in sorted(found))


def both_runs(scenario: wdnlab.Scenario) -> list[wdnlab.Run]:
    """The rules' run and GP-MPC's, without the solver's traces."""
    run = wdnlab.simulate(scenario, wdnlab.GPMPC())
    decisions = [
        dataclasses.replace(each, plan=dataclasses.replace(each.plan, trace=None))
        for each in run.decisions
    ]
    return [
        wdnlab.simulate(scenario, wdnlab.Rules()),
        dataclasses.replace(run, decisions=decisions),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the runs are kept")
    parser.add_argument("--words", action="store_true", help="print the caveats in full")
    parser.add_argument("--without", nargs="*", default=[], help="networks to leave out")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    common.heading(
        "Network",
        "Nodes",
        "Saving, %",
        "Steps unconverged or handed back",
        "Below safety, m",
        "Pressure lacking, m",
        "Caveats",
    )
    for name, scenario in distinct():
        if name in arguments.without:
            continue
        if not (path := arguments.folder / f"{name}.wdnlab").exists():
            wdnlab.save_study(path, both_runs(scenario))
        rules, run = wdnlab.open_study(path).runs
        verdict, saved = judge(rules, run), wdnlab.saving(rules, run)
        figure = "none" if saved is None else f"{100 * saved:z.1f}"
        card = wdnlab.scorecard(run)
        common.row(
            name,
            f"{len(scenario.network.nodes):,}",
            f"meaningless ({figure})" if verdict.meaningless else figure,
            card["unconverged_steps"] + card["fallback_steps"],
            f"{card['safety_shortfall_m']:.2f}",
            f"{card['pressure_shortfall_m']:.2f}",
            "<br>".join(verdict.caveats) if arguments.words else ", ".join(verdict.found),
        )


if __name__ == "__main__":
    main()
