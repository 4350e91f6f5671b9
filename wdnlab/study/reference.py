"""The two reference runs, from which a scenario's default limits are taken.

The first follows the file's own rules with the forecast demand, and nothing goes wrong in it. Its
length does not depend on the scenario's hours. The second is made only if those rules fail. In it
the pumps do their best, which shows how much of the failure a controller could prevent.
"""

from __future__ import annotations

import threading
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from wdnlab.epanet.plant import Plant
from wdnlab.epanet.record import Record
from wdnlab.epanet.schedule import throttled
from wdnlab.network.edits import scenario_text
from wdnlab.network.network import Network
from wdnlab.network.orders import Order
from wdnlab.network.scenario import Scenario
from wdnlab.network.topology import tanks_filled
from wdnlab.network.units import DAY, Mask
from wdnlab.study.days import timetable_days

#: A week holds the longest pattern that most files have.
MOST_DAYS = 7
#: The last window of a one-day run looks into the second day.
LEAST_DAYS = 2
#: Further days are run only within this much work: EPANET's steps, times the nodes. That takes
#: a few seconds, and unlike a limit in seconds it gives the same days on every computer.
MOST_WORK = 2_000_000
#: A step has a fixed cost too, which is about that of so many nodes.
STEP_WORK = 250
#: Past that work, the second run may take this many times the steps of the first.
MOST_STEPS = 1.25
#: A tank within this many metres of its lowest level is dry.
DRY = 0.01
#: In the second run, a pump is started when a tank that it fills is below this share of its range.
NEARLY_FULL = 0.8
#: Water that is missing counts from this share of the demand. Less is within EPANET's accuracy.
MISSING = 0.01
#: The runs of so many scenarios are kept. Each takes a few MB at most.
KEPT = 8


@dataclass(frozen=True, eq=False)
class Reference:
    """The reference runs of a scenario.

    Attributes:
        rules: The run under the file's rules.
        first_day: Its first day.
        best: The run in which the pumps do their best; None if the rules do not fail.
        halt: Why EPANET ended the first run early; empty if it did not.
    """

    rules: Record
    first_day: Record
    best: Record | None
    halt: str


_kept: dict[Hashable, Reference] = {}
_lock = threading.Lock()


def reference(scenario: Scenario, stop: threading.Event | None = None) -> Reference:
    """The reference runs. If ``stop`` is set, they end there and are not kept."""
    calm = scenario.replace(
        hours=24 * MOST_DAYS, demand_error=0, bursts=(), outages=(), triggers={}
    )
    throttles = [valve.id for valve in throttled(calm)]
    key = (scenario_text(calm, real=False), calm.step, *throttles, *tanks_served(calm).items())
    with _lock:
        found = _kept.pop(key, None)
    if found is None:
        rules, first_day, halt = _under_the_rules(calm, stop)
        fails = failing(calm.network, rules).any()
        best = _doing_their_best(calm, rules, stop) if fails else None
        found = Reference(rules, first_day, best, halt)
        if stop and stop.is_set():
            return found
    with _lock:
        _kept[key] = found  # the last used goes last
        for old in list(_kept)[:-KEPT]:
            del _kept[old]
    return found


def tanks_served(scenario: Scenario) -> dict[str, tuple[str, ...]]:
    """Each pump that a controller may drive → the tanks that it fills."""
    pairs = {**tanks_filled(scenario.network), **scenario.pairs}
    return {pump: tuple(tanks) for pump, tanks in pairs.items() if scenario.drive(pump) != "rules"}


def dry(network: Network, record: Record) -> Mask:
    """(EPANET's steps, tanks): whether the tank is dry throughout the step."""
    empty = record.level <= np.array([tank.min_level for tank in network.tanks]) + DRY
    return np.asarray(empty[:-1] & empty[1:])


def failing(network: Network, record: Record) -> Mask:
    """(EPANET's steps,): whether some customer has no water, or no pressure.

    A dry tank alone is no failure, since other tanks or the pumps may supply everyone. It is one
    if EPANET goes on drawing water from it, because that water does not exist.
    """
    assert record.water is not None
    drawn = np.maximum(-record.water.tank_inflow, 0)
    at_rest = np.diff(record.level, axis=0) == 0
    missing = record.water.unmet + (drawn * (dry(network, record) & at_rest)).sum(axis=1)
    wanted = record.demand + record.water.unmet
    return np.asarray((record.pressure < 0) | ((missing > MISSING * wanted) & (wanted > 0)))


def _under_the_rules(
    scenario: Scenario, stop: threading.Event | None
) -> tuple[Record, Record, str]:
    """The first reference run, its first day, and why EPANET ended it early if it did."""
    days: list[Record] = []  # the record at the end of each day
    with Plant(scenario, steered=False) as plant:
        while not plant.finished and not (stop and stop.is_set()):
            plant.step({}, {})
            if plant.now // DAY > len(days):
                days.append(plant.record())
            by_midnight = _work(plant) * (len(days) + 1) * DAY / max(plant.now, 1)
            if len(days) >= LEAST_DAYS and by_midnight > MOST_WORK:
                break
        record = days[-1] if days and not plant.failure else plant.record()
    # Rules that fail only once their timetable has run out were never meant to run so long.
    network, timetable = scenario.network, timetable_days(scenario.network)
    if timetable and 0 < timetable[0] <= len(days):
        as_meant = days[timetable[0] - 1]
        if not _troubled(network, as_meant) and (plant.failure or _troubled(network, record)):
            return as_meant, days[0], ""
    return record, days[0] if days else record, plant.failure


def _work(plant: Plant) -> int:
    return plant.steps * (len(plant.network.nodes) + STEP_WORK)


def _troubled(network: Network, record: Record) -> bool:
    return bool(failing(network, record).any() or dry(network, record).any())


def _doing_their_best(scenario: Scenario, rules: Record, stop: threading.Event | None) -> Record:
    """The file's rules, with each pump also run in every step that begins with room in its tanks.

    A pump that fills no tank is run throughout. The run is given up if it takes EPANET far more
    steps than the rules did, which happens when tanks fill and empty within seconds.
    """
    network, served = scenario.network, tanks_served(scenario)
    nearly_full = {
        tank.id: tank.min_level + NEARLY_FULL * (tank.max_level - tank.min_level)
        for tank in network.tanks
    }
    fastest = rules.speed.max(axis=0, initial=0.0).tolist()
    on = {pump.id: Order(speed or 1.0) for pump, speed in zip(network.pumps, fastest, strict=True)}
    hourly = scenario.replace(step_minutes=60)
    with Plant(hourly, steered=True) as plant:
        while not plant.finished and plant.now < rules.time[-1] and not (stop and stop.is_set()):
            levels = plant.state().levels
            low = {tank for tank in levels if levels[tank] < nearly_full[tank]}
            wanted = [pump for pump, tanks in served.items() if not tanks or low & set(tanks)]
            plant.step({pump: on[pump] for pump in wanted}, {})
            if _work(plant) > MOST_WORK and plant.steps > MOST_STEPS * len(rules.time):
                break
        return plant.record()
