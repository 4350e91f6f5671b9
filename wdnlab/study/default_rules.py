"""Trigger levels for a network whose file has no rules that work."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.epanet.plant import Plant
from wdnlab.epanet.reader import read_network
from wdnlab.epanet.record import CUT_OFF
from wdnlab.network.edits import remove_rules, write_triggers
from wdnlab.network.elements import Pump
from wdnlab.network.inp import Inp
from wdnlab.network.network import Network
from wdnlab.network.scenario import Note, Scenario, Trigger
from wdnlab.network.topology import tanks_filled
from wdnlab.network.units import HOUR

#: Rules are tried for a week, or on a large network for as many node-steps as this.
TRIAL_HOURS, TRIAL_WORK = 168, 400_000


@dataclass(frozen=True)
class Trial:
    """How a network fares under its rules."""

    failing: float  #: hours with customers cut off or behind a dry tank, or after EPANET gave up
    first: float  #: the hour at which that began
    pumped: bool


def with_working_rules(network: Network) -> tuple[Network, list[Note]]:
    """The network as it is, or with rules for pumps that nothing starts if it fails without them.

    A file whose pumps do run is judged only over its own duration: that is all it claims.
    """
    pumps = [p.id for p in unstarted_pumps(network) if is_idle(p) or p.id in network.ruled_links]
    if not pumps:
        return network, []
    steps = TRIAL_WORK / (len(network.nodes) + 100)
    step = min(network.times.hydraulic_step, HOUR)
    hours = int(np.clip(steps * step / HOUR, 1, TRIAL_HOURS))
    own = _try(network, hours)
    if not own.failing:
        return network, []
    cause = f"Under the file's own rules the supply fails at hour {own.first:.1f}"
    if own.pumped and own.first >= network.times.duration / HOUR:
        return network, [Note("found", f"{cause}. Trigger levels of your own may prevent that.")]
    inp, triggers = Inp(network.text), generate_triggers(network, pumps)
    write_triggers(inp, triggers, network)
    direct = [pump for pump in pumps if pump not in triggers]
    remove_rules(inp, direct)
    inp.add("STATUS", ([pump, 1] for pump in direct))
    ruled = read_network(str(inp))
    if _try(ruled, hours).failing > own.failing / 2:
        return network, [Note("found", f"{cause}, and trigger levels do not prevent that.")]
    unit = network.units.length
    rules = [
        f"pump {pump} starts when tank {t.tank} falls to {t.on_below / unit.size:g} {unit.label} "
        f"and stops at {t.off_above / unit.size:g} {unit.label}"
        for pump, t in triggers.items()
    ] + [f"pump {pump} fills no tank and runs throughout" for pump in direct]
    made = "trigger levels" if triggers else "rules"
    return ruled, [Note("assumed", f"{cause}, so {made} were generated: {'; '.join(rules)}.")]


def unstarted_pumps(network: Network) -> list[Pump]:
    """The pumps that no control, rule or pattern ever switches on."""
    actions = (a for rule in network.controls + network.rules for a in rule.then + rule.otherwise)
    started = {action.link for action in actions if action.open}
    started |= {p.id for p in network.pumps if p.pattern and any(network.patterns[p.pattern])}
    return [pump for pump in network.pumps if pump.id not in started]


def is_idle(unstarted: Pump) -> bool:
    """Whether a pump that nothing switches on is off from the beginning."""
    return bool(unstarted.pattern) or not (unstarted.open and unstarted.setting)


def generate_triggers(network: Network, pumps: list[str]) -> dict[str, Trigger]:
    """Levels for each pump on the largest tank that it fills.

    The first pump on a tank works between 60% and 90% of its range. The others are staggered
    below it, so that they join in only when it cannot keep up.
    """
    filled = tanks_filled(network)
    stations: dict[str, list[str]] = {}
    tanks = {tank.id: tank for tank in network.tanks if tank.max_level > tank.min_level}
    for pump in pumps:
        if reached := [tanks[name] for name in filled[pump] if name in tanks]:
            largest = max(reached, key=lambda tank: tank.area * (tank.max_level - tank.min_level))
            stations.setdefault(largest.id, []).append(pump)
    metre, triggers = network.units.length.size, {}
    for name, station in stations.items():
        low, high = tanks[name].min_level / metre, tanks[name].max_level / metre
        for rank, pump in enumerate(station):
            shares = np.array([0.6, 0.9]) - 0.4 * rank / len(station)
            on, off = np.round(low + shares * (high - low), 3) * metre
            triggers[pump] = Trigger(name, float(on), float(off))
    return triggers


def _try(network: Network, hours: float) -> Trial:
    with Plant(Scenario(network=network, hours=hours), steered=False) as plant:
        while not plant.finished:
            plant.step({}, {})
        record = plant.record()
    floors = np.array([tank.min_level for tank in network.tanks])
    failing = (record.level[:-1] <= floors + 0.01).any(axis=1) & (record.pressure < 0)
    failing |= record.pressure < CUT_OFF
    reached = min(record.time[-1] / HOUR, hours)
    return Trial(
        float(record.hours[failing].sum() + hours - reached),
        float(record.time[:-1][failing].min(initial=record.time[-1]) / HOUR),
        bool(record.power.any()),
    )
