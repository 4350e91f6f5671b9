"""What tuned rules save over 96 h, as a Markdown table.

Usage: python benchmarks/tuned.py [NETWORK...]
"""

from __future__ import annotations

import sys

from common import heading, load, measure, row

import wdnlab

CASES = ("three_node", "eight_node", "bwsn", "richmond", "net3")

if __name__ == "__main__":
    heading(
        "Network, 96 h", "Saving", "Hours below safety", "Limits broken", "Starts (rules)",
        "Trials", "Seconds",
    )  # fmt: skip
    for name in sys.argv[1:] or CASES:
        card = measure(load(name, 96), wdnlab.TunedRules())
        run, starts = card["run"], wdnlab.scorecard(card["rules"])["pump_starts"]
        row(
            run.scenario.name,
            f"{card['saving']:.1%}",
            f"{card['hours_below_safety']:.1f}",
            ", ".join(card["broken_limits"]) or "none",
            f"{card['pump_starts']} ({starts})",
            f"{run.decisions[0].plan.trace['trials']:,}",
            f"{card['seconds']:.0f}",
        )
