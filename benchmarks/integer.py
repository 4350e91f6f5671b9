"""Integer MPC beside the figures of its paper, as Markdown tables.

Usage: python benchmarks/integer.py [ANYTOWN_MODIFIED.inp]

With the file, it also makes the one-day plans whose optima are published.
"""

from __future__ import annotations

import sys

import numpy as np
from common import heading, referee, row

import wdnlab

#: (n₁, n₂) → the flow into tank A in L/s, and the total power in kW.
TABLE_2 = {
    (1, 0): (25.21, 46.32),
    (2, 0): (30.82, 87.03),
    (1, 1): (43.23, 80.93),
    (2, 1): (57.88, 120.64),
}
#: Demand in L/s → £ and m³ under the paper's controller (Table 3), and its cost ratio (Table 5).
TABLES_3_AND_5 = {
    5: (17.16, 1398, 2.50),
    15: (96.69, 5276, 1.55),
    25: (207.28, 8693, 1.16),
    35: (319.24, 12161, 1.28),
    45: (444.01, 15580, 1.16),
    55: (595.67, 19009, 1.03),
}
#: Starts a day → the least cost of a day on Anytown modified, in $.
OPTIMA = {1: 3900.25, 2: 3606.83, 3: 3575.54}


def per_m3(run: wdnlab.Run) -> float:
    """The cost per m³ supplied, by plain EPANET on the exported file."""
    result = referee.replay(run.to_inp())
    return result["cost"] / (result["demand_m3"] + result["stored_change_m3"])


def combinations(pruned: wdnlab.Scenario) -> None:
    trace = wdnlab.simulate(pruned.replace(hours=1), wdnlab.IntegerMPC()).decisions[0].plan.trace
    heading("n₁, n₂", "Paper, L/s", "Ours, L/s", "Paper, kW", "Ours, kW")
    for count, (flow, power) in TABLE_2.items():
        c = trace["count"].tolist().index(list(count))
        ours = f"{1000 * trace['flow'][c, 0]:.2f}", f"{trace['power'][c].sum():.2f}"
        row(f"{count[0]}, {count[1]}", flow, ours[0], power, ours[1])


def demands(pruned: wdnlab.Scenario) -> None:
    heading("Demand, L/s", "Paper, p/m³", "Ours, p/m³", "Difference", "Paper's ratio", "Our ratio")
    for demand, (pounds, volume, ratio) in TABLES_3_AND_5.items():
        scenario = pruned.replace(hours=96, demand_scale=demand / 25)
        controllers = wdnlab.Rules(), wdnlab.IntegerMPC()
        rules, ours = (per_m3(wdnlab.simulate(scenario, each)) for each in controllers)
        paper = 100 * pounds / volume
        costs = f"{paper:.3f}", f"{ours:.3f}", f"{ours / paper - 1:+.1%}"
        row(demand, *costs, f"{ratio:.2f}", f"{rules / ours:.2f}")


def anytown(path: str) -> None:
    pressures = {"55": 42, "90": 51, "170": 30}
    scenario = wdnlab.load(path).replace(
        hours=24, safety=dict.fromkeys(["65", "165", "265"], 66.53), junction_pressure=pressures
    )
    nodes = [scenario.network.node_index[junction] for junction in pressures]
    heading(
        "Starts allowed", "Optimum, $", "Ours, $", "Difference", "Most starts",
        "Levels, m", "Lowest at the end, m", "Least pressure to spare, m",
    )  # fmt: skip
    for starts, optimum in OPTIMA.items():
        controller = wdnlab.IntegerMPC(
            daily_cycle=True, max_starts=starts, switch_weight=0, gap=0.001
        )
        run = wdnlab.simulate(scenario, controller)
        result, on = referee.replay(run.to_inp()), run.record.speed > 0
        cost, tanks = result["cost"] / 100, result["tanks"].values()
        spare = (run.record.lowest_pressure - run.min_pressure)[nodes].min()
        costs = f"{optimum:,.2f}", f"{cost:,.2f}", f"{cost / optimum - 1:+.1%}"
        low, end = (min(tank[key] for tank in tanks) for key in ("min_m", "end_m"))
        levels = f"{low:.2f} to {max(tank['max_m'] for tank in tanks):.2f}", f"{end:.2f}"
        row(
            starts, *costs, (on > np.roll(on, 1, axis=0)).sum(axis=0).max(), *levels, f"{spare:.2f}"
        )


if __name__ == "__main__":
    case = wdnlab.load("richmond_pruned")
    combinations(case)
    demands(case)
    for argument in sys.argv[1:]:
        anytown(argument)
