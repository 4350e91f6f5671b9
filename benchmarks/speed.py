"""How fast `gp` is, as Markdown tables. Times are processor seconds on one core.

Usage: python benchmarks/speed.py [days] [growth] [week] [--ctown PATH] [--net6]

`days` runs each day under release 1 too. That release is taken from this repository's history, so
the command needs a clone that has it.
"""

from __future__ import annotations

import argparse
import dataclasses
import io
import json
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import heading, load, row

import wdnlab
from wdnlab.epanet.plant import Plant
from wdnlab.study.loop import pose

ROOT = Path(__file__).resolve().parents[1]
RELEASE_1 = "6a5a0ae"
CASES = ("three_node", "eight_node", "bwsn", "richmond")
#: Each version repeats its day for at least this many seconds.
TIMED_FOR = 25
#: Repeats a run with the code in some folder. A process of its own gives it its own peak memory.
RUNS = """
import json, os, resource, sys, time
folder, name, hours, timed_for = sys.argv[1:]
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
sys.path[:0] = [folder, folder + "/benchmarks"]
from common import load, measure, wdnlab
assert wdnlab.__file__.startswith(folder), wdnlab.__file__
scenario, seconds, end = load(name, float(hours)), [], time.time() + float(timed_for)
while not seconds or time.time() < end:
    card = measure(scenario, wdnlab.GPMPC())
    card = {key: x for key, x in card.items() if isinstance(x, (int, float))}
    seconds.append(card["seconds"])
    if len(seconds) == 1:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
card["megabytes"] = peak / (1e6 if sys.platform == "darwin" else 1e3)
print(json.dumps(card | {"seconds": sum(seconds) / len(seconds)}))
"""


def _run(folder: Path, name: str, hours: float, timed_for: float = 0) -> dict[str, float]:
    """The numbers of a run's scorecard, with its mean seconds, its saving and its peak memory."""
    command = [sys.executable, "-c", RUNS, str(folder), name, str(hours), str(timed_for)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def extract_release_1(folder: Path) -> None:
    archive = subprocess.run(["git", "archive", RELEASE_1], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"Release 1 is commit {RELEASE_1}, which this copy of the repository lacks.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def days(names: list[str]) -> None:
    """A day of each network.

    The two versions run at the same time, and on Linux they share one processor. So when a shared
    machine slows down, it slows both alike.
    """
    with tempfile.TemporaryDirectory() as temporary, ThreadPoolExecutor(2) as pool:
        old_code = Path(temporary).resolve()
        extract_release_1(old_code)
        heading(
            "One day",
            "Seconds",
            "in release 1",
            "Times as fast",
            "Saving",
            "in release 1",
            "Peak memory, MB",
            "in release 1",
            "Steps unconverged or handed back",
            "in release 1",
        )
        for name in names:
            running = [pool.submit(_run, code, name, 24, TIMED_FOR) for code in (ROOT, old_code)]
            new, old = both = [each.result() for each in running]
            row(
                Path(name).stem,
                *(f"{card['seconds']:.1f}" for card in both),
                f"{old['seconds'] / new['seconds']:.1f}",
                *(f"{card['saving']:.1%}" for card in both),
                *(f"{card['megabytes']:.0f}" for card in both),
                *(card["unconverged_steps"] + card["fallback_steps"] for card in both),
            )


def _per_iterate(name: str, horizon: int) -> tuple[int, int, float, float]:
    """Links, pumps, and the mean seconds of an iterate in Algorithm 2 and in the refinement."""
    scenario = load(name, 24).with_speed("fixed" if name != "bwsn" else "variable")
    times: dict[str, list[float]] = {"bisect": [], "refine": []}
    clock = [0.0]

    def report(trace) -> None:
        probe = trace["probes"][-1]
        if probe["passed"] is None and probe["stage"] in times:
            times[probe["stage"]].append(time.process_time() - clock[0])
        clock[0] = time.process_time()

    problem = dataclasses.replace(pose(scenario), report=report)
    planner = wdnlab.GPMPC(horizon=horizon).start(problem)
    with Plant(scenario, steered=True) as plant:
        while not (plant.finished or (plant.now > scenario.step and times["refine"])):
            if plant.now == scenario.step:  # the first window is a cold start, and is not counted
                for entries in times.values():
                    entries.clear()
            state, clock[0] = plant.state(), time.process_time()
            edges = state.time + np.arange(horizon + 1.0) * scenario.step
            plant.step(planner.plan(state, wdnlab.Forecast(problem, edges)).pumps, {})
    network = scenario.network
    return len(network.links), len(network.pumps), *(np.mean(each) for each in times.values())


def growth() -> None:
    heading(
        "Network",
        "Links",
        "Pumps",
        "Horizon",
        "Iterate of a probe, ms",
        "per link and slot, µs",
        "Iterate of the refinement, ms",
        "per link and slot, µs",
    )
    sizes = [("bwsn", 24), ("ky4", 24), ("Net6", 24)]
    for name, horizon in sizes + [("bwsn", h) for h in (6, 12, 36, 60)]:
        links, pumps, *seconds = _per_iterate(name, horizon)
        cells = [f"{x:.1f}" for s in seconds for x in (1e3 * s, 1e6 * s / links / horizon)]
        row(name, links, pumps, horizon, *cells)


def week() -> None:
    heading("Run", "Peak memory, MB", "Seconds", "Saving", "Below safety, m", "Steps handed back")
    card = _run(ROOT, "bwsn", 168)
    row(
        "bwsn, 168 h",
        f"{card['megabytes']:.0f}",
        f"{card['seconds']:.0f}",
        f"{card['saving']:.1%}",
        f"{card['safety_shortfall_m']:.2f}",
        card["fallback_steps"],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="How fast gp is, as Markdown tables.")
    parser.add_argument("tables", nargs="*", help="days, week or growth; without any, all three")
    parser.add_argument("--cases", nargs="*", default=CASES, help="the cases for the table of days")
    parser.add_argument("--ctown", type=Path, help="the path of C-Town's .inp, to add it to them")
    parser.add_argument("--net6", action="store_true", help="add Net6, which takes many minutes")
    options = parser.parse_args()
    if unknown := set(options.tables) - {"days", "week", "growth"}:
        parser.error(f"There is no table called {min(unknown)}.")
    if options.ctown and not options.ctown.is_file():
        parser.error(f"There is no file {options.ctown}.")
    names = [*options.cases]
    if options.ctown:
        names.append(str(options.ctown.resolve()))
    if options.net6:
        names.append("Net6")

    # The table of growth comes last, because a child process inherits its parent's peak memory.
    tables = {"days": lambda: days(names), "week": week, "growth": growth}
    for name, table in tables.items():
        if name in options.tables or not options.tables:
            table()


if __name__ == "__main__":
    main()
