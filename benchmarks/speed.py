"""How fast `gp` is, as Markdown tables. Times are processor seconds on one core.

Usage: python benchmarks/speed.py [days] [growth] [memory]
"""

from __future__ import annotations

import dataclasses
import resource
import subprocess
import sys
import time

import numpy as np
from common import heading, load, measure, row

import wdnlab
from wdnlab.epanet.plant import Plant
from wdnlab.study.loop import pose


def days() -> None:
    heading("One day", "Horizon", "Seconds")
    for case, horizon in (("eight_node", 24), ("bwsn", 6), ("bwsn", 24), ("richmond", 24)):
        row(
            case,
            horizon,
            f"{measure(load(case, 24), wdnlab.GPMPC(horizon=horizon))['seconds']:.1f}",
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
        for _ in range(2):  # the first window is a cold start, and is not counted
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


def memory() -> None:
    heading("Run", "Peak memory, MB", "Seconds", "Saving", "Below safety, m", "Steps handed back")
    for name, hours in (("bwsn", "168"), ("Net6", "24")):
        subprocess.run([sys.executable, __file__, "--alone", name, hours], check=True)


def _alone(name: str, hours: str) -> None:
    card = measure(load(name, float(hours)), wdnlab.GPMPC())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    figures = (
        f"{card['seconds']:.0f}",
        f"{card['saving']:.1%}",
        f"{card['safety_shortfall_m']:.2f}",
    )
    row(f"{name}, {hours} h", f"{peak:.0f}", *figures, card["fallback_steps"])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--alone"]:
        _alone(*sys.argv[2:])
    else:
        # Memory comes first, because a child process inherits its parent's peak.
        for table in (memory, days, growth):
            if table.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                table()
