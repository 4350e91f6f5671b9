"""Controllers on networks, with default settings, as a Markdown table. By default, all on all.

Usage: python benchmarks/league.py [--hours H] [--controllers NAME,NAME] [NETWORK ...]
"""

from __future__ import annotations

import argparse

from common import CASES, heading, load, measure, row

from wdnlab.control import CONTROLLERS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=list(CASES))
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--controllers", default="rules,gp,integer,periodic,csp,nonlinear")
    options = parser.parse_args()
    heading(
        *("Network", "Controller", "Saving per m³", "Below safety, m", "Pressure lacking, m"),
        *("Starts", "Steps handed back", "Seconds"),
    )
    for network in options.networks:
        scenario = load(network, options.hours)
        for name in options.controllers.split(","):
            card = measure(scenario, CONTROLLERS[name]())
            row(
                scenario.name,
                f"`{name}`",
                f"{card['saving']:.1%}",
                f"{card['safety_shortfall_m']:.2f}",
                "cut off"
                if card["pressure_shortfall_m"] > 1e3
                else f"{card['pressure_shortfall_m']:.2f}",
                card["pump_starts"],
                card["fallback_steps"],
                f"{card['seconds']:.1f}",
            )


if __name__ == "__main__":
    main()
