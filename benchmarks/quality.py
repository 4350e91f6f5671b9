"""How good `gp` is, as Markdown tables.

Usage: python benchmarks/quality.py [TABLE...] [FILE.inp...]

The tables are savings, search, steady, limits, variations, starts, error and published. Any files
are added to `steady`.
"""

from __future__ import annotations

import sys

import numpy as np
from common import heading, load, measure, row

import wdnlab
from wdnlab.network.tariffs import TARIFFS

PAPER = ("three_node", "eight_node", "bwsn")
#: On one or two tanks dynamic programming does the work, and the search after it adds little.
EFFORT = 0.03


def caught(card: dict) -> float:
    """The reference's saving, when it may leave the tanks as low as the run did."""
    run = card["run"]
    best = wdnlab.optimum(run.scenario, final_levels=run.levels.iloc[-1], effort=EFFORT)
    return wdnlab.saving(card["rules"], best)


def savings() -> None:
    heading(
        "Case, 96 h",
        "Drives",
        "`gp`",
        "Reference, same final levels",
        "Hours below safety",
        "Starts (rules)",
    )
    for case, drive in [(c, d) for c in PAPER for d in ("variable", "fixed")] + [
        ("richmond", "fixed")
    ]:
        card = measure(load(case, 96).with_speed(drive), wdnlab.GPMPC())
        best = f"{caught(card):.1%}" if case in PAPER else ""
        starts = f"{card['pump_starts']} ({wdnlab.scorecard(card['rules'])['pump_starts']})"
        row(case, drive, f"{card['saving']:.1%}", best, f"{card['hours_below_safety']:.1f}", starts)


def search() -> None:
    """Algorithm 2 at full size, on the reduced program, and with the refinement."""
    heading(
        *("48 h", "Controller", "Saving", "Steps converged"),
        *("Steps that ran the search's winner, refined or not", "Seconds a day"),
    )
    controllers = {
        "`gp-textbook`": wdnlab.TextbookGPMPC(),
        "`gp`, `refine=False`": wdnlab.GPMPC(refine=False),
        "`gp`": wdnlab.GPMPC(),
    }
    for case in PAPER:
        for name, controller in controllers.items():
            card = measure(load(case, 48), controller)
            converged = 48 - card["unconverged_steps"] - card["fallback_steps"]
            won = card["applied"]["search"] + card["applied"]["refinement"]
            row(case, name, f"{card['saving']:.1%}", converged, won, f"{card['seconds'] / 2:.1f}")


def steady() -> None:
    """Weights that differ by a hundred-thousandth should give the same saving."""
    weights = (100, 100.001, 100.01)
    heading("24 h", *(f"`safety_weight={w}`" for w in weights), "Most steps unconverged")
    for name in ["richmond", *(word for word in sys.argv if word.endswith(".inp"))]:
        scenario = load(name, 24)
        cards = [measure(scenario, wdnlab.GPMPC(safety_weight=weight)) for weight in weights]
        unconverged = max(card["unconverged_steps"] for card in cards)
        row(scenario.name, *(f"{card['saving']:.1%}" for card in cards), unconverged)


def limits() -> None:
    """What each of the operator's limits costs. The saving is on the bill, as the scorecard's."""
    heading("richmond, 48 h", "Saving", "Starts", "Shortest run, min", "Peak, kW", "Limits broken")
    for name, changes in {
        "No minimum run or rest": {"min_run_minutes": 0, "min_rest_minutes": 0},
        "10 minutes (the default)": {},
        "30 minutes": {"min_run_minutes": 30, "min_rest_minutes": 30},
        "Whole steps": {"whole_steps": True},
        "Tanks refilled": {"refill": True},
        "Demand charge of £30 a kW": {"demand_charge": 3000},
    }.items():
        card = measure(load("richmond", 48).replace(**changes), wdnlab.GPMPC())
        row(
            *(name, f"{wdnlab.saving(card['rules'], card['run']):.1%}", card["pump_starts"]),
            *(f"{card['shortest_run_minutes']:.0f}", f"{card['peak_kw']:.0f}"),
            "; ".join(card["broken_limits"].values()) or "none",
        )


def variations(count: int = 24) -> None:
    rng, results = np.random.default_rng(0), []
    for i in range(count):
        scenario = load(("three_node", "eight_node", "net1", "richmond_pruned")[i % 4], 48)
        drawn = wdnlab.Tariff(np.repeat(rng.uniform(0.04, 0.3, 8), 3).tolist(), name="random")
        scenario = scenario.replace(
            tariff=[*TARIFFS.values(), drawn, drawn][rng.integers(len(TARIFFS) + 2)],
            demand_scale=rng.uniform(0.6, 1.15),
            tank_scale={scenario.network.tanks[0].id: rng.uniform(0.4, 2)},
        ).with_speed(str(rng.choice(["fixed", "variable"])))
        card = measure(scenario, wdnlab.GPMPC())
        drive = scenario.drive(scenario.network.pumps[0].id)
        name = f"{scenario.name}, {drive}, {scenario.tariff.name}"
        results.append((100 * (caught(card) - card["saving"]), card["safety_shortfall_m"], name))
    gaps, shortfalls, names = zip(*results, strict=True)
    heading(
        "Variations, 48 h",
        "Median gap, points",
        "Worst gap, points",
        "Worst case",
        "Most below safety, m",
    )
    row(
        count,
        f"{np.median(gaps):.1f}",
        f"{max(gaps):.1f}",
        names[np.argmax(gaps)],
        f"{max(shortfalls):.3f}",
    )


def starts() -> None:
    heading("Fixed speed, 96 h", "Starts a day allowed", "Saving", "Starts", "Hours below safety")
    for case in PAPER[:2]:
        for limit in (0, 4, 2, 1):
            card = measure(load(case, 96).with_speed("fixed"), wdnlab.GPMPC(max_starts=limit))
            row(
                case,
                limit or "any",
                f"{card['saving']:.1%}",
                card["pump_starts"],
                f"{card['hours_below_safety']:.1f}",
            )


def error(seeds: int = 10) -> None:
    heading(
        f"±10%, {seeds} seeds, 48 h",
        "Margin",
        "Mean saving",
        "Hours below safety, mean (most)",
        "Most below, m",
    )
    for case in PAPER[:2]:
        for robust in (False, True):
            scenario = load(case, 48).replace(demand_error=0.1)
            controller = wdnlab.GPMPC(robust=robust)
            cards = [measure(scenario.replace(seed=seed), controller) for seed in range(seeds)]
            saving, hours, depth = (
                np.array([card[key] for card in cards])
                for key in ("saving", "hours_below_safety", "safety_shortfall_m")
            )
            below = f"{hours.mean():.2f} ({hours.max():.2f})"
            row(
                case, "on" if robust else "off", f"{saving.mean():.2%}", below, f"{depth.max():.3f}"
            )


def published() -> None:
    heading(
        *("Horizon 6, 24 h", "Controller", "Saving", "Hours below safety", "Steps converged"),
        *("Pump flow off EPANET's, GPM: median (most)", "Seconds a day"),
    )
    for case in PAPER:
        for controller in (wdnlab.PublishedGPMPC(), wdnlab.GPMPC(horizon=6)):
            card = measure(load(case, 24), controller)
            run, errors = card["run"], []
            real = run.record.means(run.record.pump_flow, np.arange(25) * 3600.0)
            for decision, flows in zip(run.decisions, real, strict=True):
                if trace := decision.plan.trace:
                    probe = trace["probes"][trace["chosen"]]
                    errors.append(
                        np.abs(probe["iterates"][probe["kept"]]["flows"][0] - flows).max()
                    )
            off = np.array(errors) / run.scenario.network.units.flow.size
            row(
                *(
                    case,
                    f"`{controller.name}`",
                    f"{card['saving']:.1%}",
                    f"{card['hours_below_safety']:.1f}",
                ),
                f"{24 - card['unconverged_steps'] - card['fallback_steps']} of 24",
                *(f"{np.median(off):.2f} ({off.max():.1f})", f"{card['seconds']:.1f}"),
            )


if __name__ == "__main__":
    for table in (savings, search, steady, limits, variations, starts, error, published):
        if table.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            table()
