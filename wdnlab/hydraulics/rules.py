"""The file's controls and rules, as the prediction follows them on links that are not driven."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.storage import Storage
from wdnlab.hydraulics.window import Schedule, Switching, Window
from wdnlab.network.elements import Action, Condition, Rule
from wdnlab.network.network import Network
from wdnlab.network.units import DAY, HOUR, Array

_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Readings:
    """What rules can see at ``time``, having last looked at ``since``."""

    since: float
    time: float
    levels: Array
    head: Array
    flow: Array
    demand: Array
    links: Mapping[str, Action]  #: the links that may differ from how the file starts them


def same(a: Action, b: Action) -> bool:
    if not (a.open and b.open):
        return a.open == b.open
    return a.setting == b.setting or (math.isnan(a.setting) and math.isnan(b.setting))


class RuleBook:
    """The part of a file's logic that acts on links other than the ``driven`` ones."""

    def __init__(self, network: Network, driven: Collection[str] = ()) -> None:
        self.network = network
        self.links = sorted(network.ruled_links - set(driven), key=network.link_index.__getitem__)

        def relevant(rules: tuple[Rule, ...]) -> list[Rule]:
            return [r for r in rules if any(a.link not in driven for a in r.then + r.otherwise)]

        self.controls = relevant(network.controls)
        # Later entries override earlier ones, so the first rule of the top priority goes last.
        self.rules = sorted(relevant(network.rules), key=lambda rule: -rule.priority)[::-1]
        clauses = [clause for rule in self.controls + self.rules for clause in rule.conditions]
        #: Whether they follow the clock alone, so that nothing a controller does can change them.
        self.by_clock = all(clause.variable in ("time", "clock") for clause in clauses)
        self._patterned = [p for p in network.pumps if p.pattern and p.id not in driven]

    def apply(self, now: Readings) -> dict[str, Action]:
        """How each of its links is set, once everything has had its say."""
        links, times = dict(now.links), self.network.times
        for pump in self._patterned:
            pattern = self.network.patterns[pump.pattern or ""]
            speed = pattern[
                int(now.time + times.pattern_start) // times.pattern_step % len(pattern)
            ]
            links[pump.id] = Action(pump.id, speed > 0, speed)
        # EPANET first looks at its rules one rule step into the run.
        for rule in (self.rules if now.time > 0 else []) + self.controls:
            for action in rule.then if self._fires(rule, now) else rule.otherwise:
                links[action.link] = action
        return {name: links[name] for name in self.links}

    def _fires(self, rule: Rule, now: Readings) -> bool:
        result = True
        for condition in rule.conditions:
            if condition.join == "or":
                result = result or self._holds(condition, now)
            elif result:
                result = self._holds(condition, now)
            else:
                break
        return result

    def _holds(self, condition: Condition, now: Readings) -> bool:
        value = self._read(condition, now)
        if condition.relation in _COMPARE:
            return bool(_COMPARE[condition.relation](value, condition.value))
        if condition.variable in ("time", "clock"):  # equal if it has just gone by
            ago = value - condition.value
            equal = (
                0 <= (ago % DAY if condition.variable == "clock" else ago) < now.time - now.since
            )
        else:
            equal = math.isclose(value, condition.value, rel_tol=1e-4, abs_tol=1e-9)
        return equal == (condition.relation == "=")

    def _read(self, condition: Condition, now: Readings) -> float:
        network, variable, name = self.network, condition.variable, condition.element
        if name is None:
            if variable == "demand":
                return float(now.demand[now.demand > 0].sum())
            return now.time if variable == "time" else (now.time + network.times.clock_start) % DAY
        if variable == "flow":
            return abs(float(now.flow[network.link_index[name]]))
        if variable in ("status", "setting"):
            link = now.links.get(name) or network.links[network.link_index[name]]
            valve = network.link_index[name] >= len(network.pipes) + len(network.pumps)
            status = link.open + (link.open and valve and not math.isnan(link.setting))
            return link.setting if variable == "setting" else float(status)
        node = network.node_index[name]
        elevation, tank = network.nodes[node].elevation, node - len(network.junctions)
        stores = 0 <= tank < len(network.tanks)
        if variable in ("level", "pressure", "head"):
            level = float(now.levels[tank] if stores else now.head[node] - elevation)
            return level + elevation if variable == "head" else level
        if tank < 0:
            return float(now.demand[node]) if variable == "demand" else math.nan
        flow = now.flow[: len(network.links)]
        inflow = float(flow[network.ends[1] == node].sum() - flow[network.ends[0] == node].sum())
        if variable == "demand":
            return inflow
        if not stores or (inflow <= 0 if variable == "fill_time" else inflow >= 0):
            return math.nan
        vessel = network.tanks[tank]
        goal = vessel.max_level if variable == "fill_time" else vessel.min_level
        return float(vessel.volume(goal) - vessel.volume(float(now.levels[tank]))) / inflow


Links = dict[str, Action]
#: For a slot, and which ruled links are open: how fast the tanks rise, in m/h.
Rise = Callable[[int, Array], Array]
#: For a slot: its heads and its flows.
Hydraulics = Callable[[int], tuple[Array, Array]]

#: Switches are placed to within this many seconds.
RESOLUTION = 10
#: The metres of play that `band` leaves around a level at which a rule acts.
PLAY = 0.06


@dataclass(frozen=True)
class Threshold:
    """A level of one tank at which a rule acts on one link."""

    link: int
    action: Action
    tank: int
    level: float
    above: bool
    alone: bool  #: whether the rule has no other condition


class RuleFollower:
    def __init__(self, book: RuleBook, storage: Storage, pumps: list[str]) -> None:
        self.book, self.storage, self.pumps = book, storage, pumps
        tanks = {tank.id: (i, tank) for i, tank in enumerate(book.network.tanks)}
        self.thresholds = []
        for rule in book.controls + book.rules:
            for condition in rule.conditions:
                if condition.element in tanks and condition.variable in (
                    "level",
                    "head",
                    "pressure",
                ):
                    i, tank = tanks[condition.element]
                    depth = condition.value - tank.elevation * (condition.variable == "head")
                    level = float(storage.level(np.full(len(tanks), depth))[i])
                    above, alone = ">" in condition.relation, len(rule.conditions) == 1
                    self.thresholds += [
                        Threshold(book.links.index(action.link), action, i, level, above, alone)
                        for action in rule.then
                        if action.link in book.links
                    ]

    def follow(
        self, window: Window, schedule: Schedule, rise: Rise, hydraulics: Hydraulics
    ) -> Switching:
        """Step the levels and the rules through the window together.

        A link that switches twice in a slot is given one switch, with the same time in each state.
        """
        levels = self.storage.level(window.levels)
        shape = (window.slots, len(self.book.links))
        switching = Switching(np.ones(shape), np.zeros((2, *shape), bool), np.zeros((2, *shape)))

        def links_at(
            slot: int, since: float, start: Array, rate: Array, links: Links, time: float
        ) -> Links:
            speeds = (schedule.speed[slot] * (schedule.run_fraction[slot] >= 0.5)).tolist()
            driven = (
                {p: Action(p, s > 0, s) for p, s in zip(self.pumps, speeds, strict=True)}
                if self.book.rules
                else {}
            )
            depths = self.storage.depth(start + rate * (time - since))[0]
            demand = window.demand[:, slot + len(window.cuts)]
            return self.book.apply(
                Readings(since, time, depths, *hydraulics(slot), demand, driven | links)
            )

        links = {name: window.state.links[name] for name in self.book.links}
        for slot in range(window.slots if links else 0):
            time, end = float(window.edges[slot]), float(window.edges[slot + 1])
            first = links = links_at(slot, time - 1, levels, 0 * levels, links, time)
            other = dict(first)
            for switches in range(5):
                rate = rise(slot, np.array([link.open for link in links.values()])) / HOUR
                look = functools.partial(links_at, slot, time, levels, rate, links)
                until, new = _next_switch(look, links, time, end) if switches < 4 else (end, links)
                levels = levels + rate * (until - time)
                for i, name in enumerate(links):
                    if not same(links[name], first[name]):
                        other[name] = links[name]
                        switching.at[slot, i] -= (until - time) / window.step
                links, time = new, until
                if time >= end:
                    break
            for side, actions in enumerate((first, other)):
                switching.open[side, slot] = [action.open for action in actions.values()]
                switching.setting[side, slot] = [action.setting for action in actions.values()]
        return switching

    def band(self, linear: Linear) -> Array:
        """The lowest and highest level at each hydraulic step's end that leave the switches be.

        A tank may not near a level at which a rule would act, and in a slot in which one does act,
        it must stay close to its present course.
        """
        levels, slot = linear.levels[1:], linear.steps.slot
        band = np.array([np.full(levels.shape, -np.inf), np.full(levels.shape, np.inf)])
        for t in self.thresholds:
            low, high, level = band[0, :, t.tank], band[1, :, t.tank], levels[:, t.tank]
            before, after = linear.ruled.open[:, :, t.link] != t.action.open
            armed = (before & after & t.alone)[slot]
            if t.above:
                np.minimum(high, np.maximum(t.level - PLAY, level), out=high, where=armed)
            else:
                np.maximum(low, np.minimum(t.level + PLAY, level), out=low, where=armed)
            acts = np.flatnonzero(before & ~after)
            pinned = np.r_[linear.steps.first[acts[acts > 0]], linear.steps.first[acts + 1]] - 1
            low[pinned], high[pinned] = level[pinned] - PLAY, level[pinned] + PLAY
        return band


def _next_switch(
    look: Callable[[float], Links], links: Links, time: float, end: float
) -> tuple[float, Links]:
    """By bisection, the first time before ``end`` at which a link changes, and the links then."""

    def unchanged(found: Links) -> bool:
        return all(same(found[name], links[name]) for name in links)

    end -= 1  # what happens on the stroke belongs to the next slot
    if unchanged(switched := look(end)):
        return end + 1, links
    while end - time > RESOLUTION:
        if unchanged(found := look(middle := (time + end) / 2)):
            time = middle
        else:
            end, switched = middle, found
    return end, switched
