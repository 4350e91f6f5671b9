"""Trigger levels, read from a file's controls and rules or written as controls."""

from __future__ import annotations

from dataclasses import dataclass

from wdnlab.network.elements import Action, Pump, Rule
from wdnlab.network.inp import Fields
from wdnlab.network.network import Network
from wdnlab.network.scenario import Trigger

#: Levels are rounded to this many decimals of a metre, which removes the noise of converting units.
DECIMALS = 9


@dataclass(frozen=True)
class Threshold:
    """A level of one tank at which a rule acts on one link."""

    action: Action
    tank: int  #: the tank's place in ``network.tanks``
    level: float  #: metres above the tank's floor
    above: bool  #: whether the rule acts above this level, and not below it
    alone: bool  #: whether the rule has no other condition


def read_thresholds(network: Network, rule: Rule) -> list[Threshold]:
    """The thresholds of a control or a rule: one for each THEN action and each clause on a level.

    A clause counts if it asks whether a tank's level, pressure or head is above or below a value.
    """
    found = []
    alone = len(rule.conditions) == 1
    for clause in rule.conditions:
        if clause.element is None or clause.variable not in ("level", "pressure", "head"):
            continue
        tank = network.node_index[clause.element] - len(network.junctions)
        if not 0 <= tank < len(network.tanks) or clause.relation in ("=", "<>"):
            continue
        floor = network.tanks[tank].elevation if clause.variable == "head" else 0.0
        level = clause.value - floor
        above = clause.relation in (">", ">=")
        found += [Threshold(action, tank, level, above, alone) for action in rule.then]
    return found


def as_trigger(network: Network, pump: Pump) -> Trigger | None:
    """The trigger that does just what the file does with this pump, or None if there is none.

    The file must start the pump at full speed below one level of a tank, stop it above a higher
    level of the same tank, and do nothing else to it.
    """
    thresholds = []
    for rule in network.controls + network.rules:
        own = [t for t in read_thresholds(network, rule) if t.action.link == pump.id and t.alone]
        actions = [action for action in rule.then + rule.otherwise if action.link == pump.id]
        if len(own) < len(actions):
            return None
        thresholds += own

    starts = [t.level for t in thresholds if not t.above and t.action == Action(pump.id, True, 1)]
    stops = [t.level for t in thresholds if t.above and not t.action.open]
    does_more = pump.pattern or len(starts) + len(stops) < len(thresholds)
    if does_more or not starts or not stops or len({t.tank for t in thresholds}) > 1:
        return None
    tank = network.tanks[thresholds[0].tank]
    on, off, top = (round(level, DECIMALS) for level in (max(starts), min(stops), tank.max_level))
    return Trigger(tank.id, on, off) if 0 <= on < off <= top else None


def trigger_rows(pump: str, trigger: Trigger, metre: float) -> list[Fields]:
    """The two ``[CONTROLS]`` of a trigger, in a file whose unit of length is ``metre`` metres."""
    node = ["IF", "NODE", trigger.tank]
    return [
        ["LINK", pump, "OPEN", *node, "BELOW", trigger.on_below / metre],
        ["LINK", pump, "CLOSED", *node, "ABOVE", trigger.off_above / metre],
    ]
