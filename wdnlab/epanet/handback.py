"""The speed at which a pump resumes when it is handed back to rules that go by the clock.

EPANET obeys a time control only at its exact second. A pump that is out of service at that
second, or is stopped after it, would otherwise stay off until the control comes round again.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping

from wdnlab.network.elements import Condition, Rule
from wdnlab.network.network import Network
from wdnlab.network.units import DAY

_RELATIONS: Mapping[str, Callable[[float, float], bool]] = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_TIMED = ("time", "clock")


def resumed_speed(
    network: Network,
    pump: str,
    before: float,
    span: tuple[int, int],
    level: Callable[[str, int], float],
) -> float | None:
    """The speed that a pump's rules would have left it at, had it not been taken from them.

    None if its rules do not go by the clock. They then carry on from the pump's present state.

    Args:
        network: The network, with its rules.
        pump: The pump's ID.
        before: Its speed when it was taken.
        span: When it was taken and when it is handed back, in seconds.
        level: Gives a tank's level at a time within the span.
    """
    # At one instant, a rule beats those of lower priority and later rules of its own priority.
    # EPANET applies the controls after the rules, in order, so the last control beats them all.
    ranked = [*network.controls[::-1], *sorted(network.rules, key=lambda rule: -rule.priority)]
    rules = [r for r in ranked if any(action.link == pump for action in r.then + r.otherwise)]
    timed = [c for rule in rules for c in rule.conditions if c.variable in _TIMED]
    if rules and not timed:
        return None
    moments = {span[1], *(t for condition in timed for t in _moments(network, condition, span))}
    for time in sorted(moments, reverse=True):
        for rule in rules:
            holds = _holds(network, rule, time, level)
            for action in () if holds is None else rule.then if holds else rule.otherwise:
                if action.link == pump:
                    return action.setting if action.open else 0.0
    return before


def _moments(network: Network, condition: Condition, span: tuple[int, int]) -> Iterator[int]:
    """The seconds within the span at and around which a condition on time changes."""
    start, end = span
    changes = [round(condition.value)]
    if condition.variable == "clock":
        midnights = range(-network.times.clock_start, end + DAY, DAY)
        changes = [midnight + offset for midnight in midnights for offset in (0, *changes)]
    return (t for change in changes for t in (change - 1, change, change + 1) if start <= t <= end)


def _holds(
    network: Network, rule: Rule, time: int, level: Callable[[str, int], float]
) -> bool | None:
    """Whether a rule's conditions held; None if one is on neither the time nor a tank."""
    floors = {tank.id: tank.elevation for tank in network.tanks}
    holds = True
    for condition in rule.conditions:
        if condition.variable == "time":
            value = float(time)
        elif condition.variable == "clock":
            value = (time + network.times.clock_start) % DAY
        elif condition.element in floors and condition.variable in ("level", "pressure", "head"):
            value = level(condition.element, time)
            value += floors[condition.element] if condition.variable == "head" else 0
        else:
            return None
        true = _RELATIONS[condition.relation](value, condition.value)
        if condition.join == "or":  # in EPANET, OR binds more tightly than AND
            holds = holds or true
        elif holds:
            holds = true
        else:
            return False
    return holds
