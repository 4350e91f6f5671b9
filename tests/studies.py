"""Small controllers and networks that the tests of studies share."""

from dataclasses import dataclass

import wdnlab
from wdnlab.study.load import load_bytes

#: A pump that lifts water by 30 m through a pipe too wide to lose any head.
LIFT = """
[RESERVOIRS]
R 0
[JUNCTIONS]
J 0 10
[TANKS]
T 25 5 0 10 100
[PIPES]
P J T 1 2000 150
[PUMPS]
U R J HEAD C
[CURVES]
C 40 30
[CONTROLS]
LINK U OPEN IF NODE T BELOW 4.99
LINK U CLOSED IF NODE T ABOVE 5.01
[ENERGY]
Global Efficiency 75
Global Price 0.1
[OPTIONS]
Units LPS
[END]
"""
GRAVITY = "[RESERVOIRS]\nR 50\n[JUNCTIONS]\nJ 0 5\n[PIPES]\nP R J 100 200 100\n[END]\n"
NO_TANK = (
    "[RESERVOIRS]\nR 0\n[JUNCTIONS]\nJ 0 30\n[PUMPS]\nU R J HEAD C\n[CURVES]\nC 40 30\n"
    "[OPTIONS]\nUnits LPS\n[END]\n"
)


def network(text):
    return load_bytes(text.encode(), "own.inp")


@dataclass(frozen=True)
class Timer(wdnlab.Controller):
    """Pumps from one hour of the day to another."""

    name = "_timer"
    label = "Timer"
    first: int = wdnlab.setting(0, "The hour at which pumping starts", 0, 24)
    last: int = wdnlab.setting(15, "The hour at which it stops", 0, 24)

    def plan(self, state, forecast):
        running = self.first <= state.time // 3600 % 24 < self.last
        return wdnlab.Plan(dict.fromkeys(forecast.pumps, float(running)))


def both(scenario, controller=None):
    """The scenario under the rules, and under a controller."""
    return [wdnlab.simulate(scenario, each) for each in (wdnlab.Rules(), controller or Timer())]


def eventful():
    """A scenario in which no setting is left at its default."""
    return wdnlab.load("eight_node").replace(
        name='Ünï "case"',
        hours=3,
        step_minutes=30,
        tariff=wdnlab.Tariff((0.1, -0.02, 0.3), 90, "mine"),
        drives={"9": "variable"},
        safety={"8": 2.5},
        min_pressure=10.0,
        junction_pressure={"3": 12.0},
        pairs={"9": ["8"]},
        demand_scale=1.1,
        demand_pattern=wdnlab.DemandPattern((1.2, 0.8)),
        demand_error=0.1,
        seed=7,
        bursts=[wdnlab.Burst("4", 0.01, 1, 1)],
        outages=[wdnlab.Outage("9", 2, 0.5)],
        tank_scale={"8": 1.5},
        initial_levels={"8": 3.3},
        triggers={"9": wdnlab.Trigger("8", 3.4, 4.0)},
        min_run_minutes=15,
        min_rest_minutes=20,
        whole_steps=True,
        refill=True,
        max_starts=6,
        demand_charge=12.5,
    )
