"""The best schedule beside the published ones, and GP-MPC beside it, as Markdown tables.

Usage: python benchmarks/optimum.py cases
       python benchmarks/optimum.py vanzyl VANZYL.inp
       python benchmarks/optimum.py anytown ANYTOWN_MODIFIED.inp
       python benchmarks/optimum.py gp NETWORK...
"""

from __future__ import annotations

import dataclasses
import itertools
import sys
import time
from typing import Any

import numpy as np
from common import heading, load, per_m3, referee, row

import wdnlab
from wdnlab.epanet.sandbox import Sandbox
from wdnlab.network.inp import Inp
from wdnlab.study.loop import pose
from wdnlab.study.optimum import standing
from wdnlab.study.optimum.beam import Beam
from wdnlab.study.optimum.goal import Goal
from wdnlab.study.optimum.schedule import Schedule, Switching

#: Starts a day → the published least cost of a day on Anytown modified, in $.
ANYTOWN = {1: 3900.25, 2: 3606.83, 3: 3575.54}
#: The partial schedules that the beam search keeps, when it is run under the published rules.
WIDTH = 1800


def timed(scenario: wdnlab.Scenario, **options: Any) -> tuple[wdnlab.Run, str]:
    """The optimum, and its processor seconds."""
    began = time.process_time()
    run = wdnlab.optimum(scenario, **options)
    if run.message:
        print(f"{scenario.name}: {run.message}", file=sys.stderr)
    return run, f"{time.process_time() - began:.0f}"


def replays(run: wdnlab.Run) -> list[dict[str, Any]]:
    """The exported file in plain EPANET, at its own hydraulic step and at one minute."""
    inp = Inp(run.to_inp())
    own = referee.replay(str(inp))
    inp.set("TIMES", "Hydraulic Timestep", "0:01")
    return [own, referee.replay(str(inp))]


def day(run: wdnlab.Run, money: float = 1.0) -> list[object]:
    """A day's cost at both steps, its most starts round the clock, and its least gain in level."""
    both, on = replays(run), run.record.speed > 0
    gain = min(tank["end_m"] - tank["start_m"] for x in both for tank in x["tanks"].values())
    starts = (on > np.roll(on, 1, axis=0)).sum(axis=0).max()
    return [*(f"{x['cost'] * money:,.2f}" for x in both), starts, f"{gain:+.3f}"]


DAY = ("At the file's step", "At one minute", "Most starts", "Least gain in level, m")


def cases() -> None:
    heading("Case, 96 h", "Drives", "Saving", "Standing", "Seconds")
    for name, drive in itertools.product(("three_node", "eight_node"), ("variable", "fixed")):
        scenario = load(name, 96).with_speed(drive)
        run, seconds = timed(scenario)
        saving = 1 - per_m3(run) / per_m3(wdnlab.simulate(scenario, wdnlab.Rules()))
        kind = "near-exact" if standing(run).near_exact else "best found"
        row(name, drive, f"{saving:.1%}", kind, seconds)


def vanzyl(path: str) -> None:
    scenario = wdnlab.load(path).replace(max_starts=3, safety={"t5": 0, "t6": 0}, min_pressure=0)
    run, seconds = timed(scenario)
    heading("Published", *DAY, "Seconds")
    row("325.14", *day(run), seconds)


def anytown(path: str) -> None:
    scenario = wdnlab.load(path).replace(
        whole_steps=True,
        safety=dict.fromkeys(["65", "165", "265"], 66.53),
        junction_pressure={"55": 42, "90": 51, "170": 30},
    )
    heading("Starts allowed", "Published", *DAY, "Seconds", "Beam search, no tank full")
    for starts, published in ANYTOWN.items():
        run, seconds = timed(limited := scenario.replace(max_starts=starts))
        cost = never_full(limited) / 100  # the file's prices are cents
        like_for_like = f"{cost:,.2f} ({cost / published - 1:+.2%})"
        row(starts, f"{published:,.2f}", *day(run, 0.01), seconds, like_for_like)


def never_full(scenario: wdnlab.Scenario) -> float:
    """The least cost that the beam search finds at the file's step, if no tank may become full."""
    problem = pose(scenario)
    initial = np.array([tank.initial_level for tank in problem.network.tanks])
    goal = Goal.of(problem, initial, deadline=0 * initial)
    goal = dataclasses.replace(goal, shut=1e4 * goal.hour)
    pumps = [pump.id for pump in problem.pumps]
    switching = Switching(problem, round_the_clock=True)
    with Sandbox(scenario, problem.min_pressure, real=True, taken=pumps) as sandbox:
        rules = Schedule.recorded(problem, wdnlab.simulate(scenario, wdnlab.Rules()).record)
        beam = Beam(goal, switching, sandbox, rules, list(range(len(pumps))), [None])
        trials = (sandbox.run(*found.orders()) for found in beam.search(WIDTH, lambda: None))
        return next(goal.bill(x) for x in trials if not goal.missed(x) and not goal.full(x).any())


def gp(*names: str) -> None:
    heading(
        "Network, 24 h", "`gp` saves", "The reference saves", "Distance, points",
        "`gp`'s cost above it", "Holds at one minute", "Seconds",
    )  # fmt: skip
    for name in names:
        scenario = load(name, 24)
        rules, mpc = (wdnlab.simulate(scenario, x) for x in (wdnlab.Rules(), wdnlab.GPMPC()))
        best, seconds = timed(scenario, runs=[mpc])
        ours, most = (1 - per_m3(run) / per_m3(rules) for run in (mpc, best))
        above = referee.replay(mpc.to_inp())["cost"] / referee.replay(best.to_inp())["cost"] - 1
        holds = "yes" if standing(best).holds_at_one_minute else "no"
        savings = f"{ours:.1%}", f"{most:.1%}", f"{100 * (most - ours):.1f}"
        row(scenario.name, *savings, f"{above:.1%}", holds, seconds)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (cases, vanzyl, anytown, gp)}
    if len(sys.argv) < 2 or sys.argv[1] not in tables:
        raise SystemExit(__doc__)
    tables[sys.argv[1]](*sys.argv[2:])
