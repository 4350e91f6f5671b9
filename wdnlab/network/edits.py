"""A scenario written out as ``.inp`` text. The plant and the export both run this text."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from wdnlab.network.inp import Fields, Inp, Row, group_rules, hours, starts
from wdnlab.network.network import Network
from wdnlab.network.profile import Profile
from wdnlab.network.scenario import Burst, Scenario, Trigger
from wdnlab.network.triggers import action_word, companions, trigger_rows
from wdnlab.network.units import Array


def scenario_text(scenario: Scenario, *, real: bool) -> str:
    """The scenario's file: with the forecast demand, or the ``real`` one that the plant sees."""
    inp = Inp(scenario.network.text)
    inp.set("TIMES", "Duration", hours(scenario.duration))
    patterns = _Patterns(inp, scenario, real)
    # EPANET's last step may overshoot the duration, but never a report time.
    if scenario.duration % (report := scenario.network.times.report_step):
        inp.set("TIMES", "Report Timestep", hours(math.gcd(report, scenario.duration)))
    if scenario.demand_scale != 1 or scenario.demand_pattern or patterns.error or patterns.bursts:
        _write_demands(inp, scenario, patterns)
    if scenario.tariff:
        inp.edit("ENERGY", lambda row: None if _sets_price(row) else row)
        price = patterns.add("tariff", patterns.by_clock(scenario.tariff))
        inp.add("ENERGY", [["Global", "Price", 1], ["Global", "Pattern", price]])
    _write_tanks(inp, scenario)
    write_triggers(inp, scenario.triggers, scenario.network)
    return str(inp)


def write_triggers(inp: Inp, triggers: Mapping[str, Trigger], network: Network) -> None:
    """Put trigger levels in place of these pumps' rules, and of their companions' rules.

    A companion that several pumps share keeps its rules.
    """
    remove_rules(inp, triggers)
    metre, found = network.units.length.size, companions(network) if triggers else {}
    pumps_of = Counter(companion.link for links in found.values() for companion in links)
    for pump, trigger in triggers.items():
        inp.add("CONTROLS", trigger_rows(pump, trigger, metre))
        for companion in found.get(pump, ()):
            if pumps_of[companion.link] == 1:
                on, off = (action_word(network, a) for a in (companion.start, companion.stop))
                starts_on = network.links[network.link_index[pump]].open
                remove_rules(inp, [companion.link])
                inp.remove("STATUS", 0, {companion.link})
                inp.add("STATUS", [[companion.link, on if starts_on else off]])
                inp.add("CONTROLS", trigger_rows(companion.link, trigger, metre, on, off))


def with_rules(text: str, rules: str) -> str:
    """A file's text with new rules, which are given as ``[STATUS]`` and ``[RULES]`` sections.

    The pumps that are named under that ``[STATUS]`` lose the rules that the file gave them.
    """
    if not rules:
        return text
    inp, new = Inp(text), Inp(rules)
    pumps = {row[0] for row in new.rows("STATUS")}
    remove_rules(inp, pumps)
    inp.remove("STATUS", 0, pumps)
    for section in ("STATUS", "RULES"):
        inp.add(section, new.rows(section))
    return str(inp)


def remove_rules(inp: Inp, pumps: Collection[str]) -> None:
    """Take these pumps, or other links, out of the file's controls, rules and speed patterns."""
    if not pumps:
        return

    def without_pattern(row: Row) -> Row:
        if row[0] in pumps:
            for i in range(3, len(row), 2):
                if starts(row[i:], "PATT"):
                    return row[:i] + row[i + 2 :]
        return row

    inp.edit("PUMPS", without_pattern)
    inp.edit("CONTROLS", lambda row: None if row[1] in pumps else row)
    rules = group_rules(inp.rows("RULES"))
    inp.clear("RULES")
    inp.add("RULES", (row for rule in rules for row in _without_actions(rule, pumps)))


def _without_actions(rule: list[Row], pumps: Collection[str]) -> list[Row]:
    head: list[Row] = []
    actions: dict[str, list[Row]] = {}
    for row in rule:
        if starts(row, "THEN") or starts(row, "ELSE"):
            actions[row[0][:4].upper()] = []
        if not actions:
            head.append(row)
        elif not starts(row, "PRIO") and row[2] not in pumps:
            list(actions.values())[-1].append(row[1:])
    if not any(actions.values()):
        return []
    # THEN cannot be empty, and a pump made ACTIVE is left as it is.
    actions["THEN"] = actions["THEN"] or [["PUMP", min(pumps), "STATUS", "IS", "ACTIVE"]]
    for word, rows in actions.items():
        head += [["AND" if i else word, *row] for i, row in enumerate(rows)]
    return head + [row for row in rule if starts(row, "PRIO")]


class _Patterns:
    """Adds patterns to a file, first refining its pattern step until all of them fit."""

    def __init__(self, inp: Inp, scenario: Scenario, real: bool) -> None:
        self.inp, self.times = inp, scenario.network.times
        self.error = scenario.demand_error if real else 0.0
        self.bursts = scenario.bursts if real else ()
        changes = [scenario.step] if self.error else []
        changes += [time for burst in self.bursts for time in _span(burst)]
        for profile in (scenario.tariff, scenario.demand_pattern):
            if profile:
                changes += [60 * profile.minutes, self.times.clock_start]
        if changes:
            changes.append(self.times.pattern_start)
        self.step = math.gcd(self.times.pattern_step, *changes)
        self.edges = np.arange(scenario.duration // self.step + 2) * float(self.step)
        if (parts := self.times.pattern_step // self.step) > 1:
            inp.clear("PATTERNS")
            for name, values in scenario.network.patterns.items():
                inp.add_pattern(name, np.repeat(values, parts).tolist())
            inp.set("TIMES", "Pattern Timestep", hours(self.step))
            inp.set("TIMES", "Rule Timestep", hours(min(self.times.rule_step, self.step)))
            inp.set("TIMES", "Report Timestep", hours(self.times.report_step))

    def by_clock(self, profile: Profile) -> Array:
        """One cycle of a profile, from the start of the run."""
        count = len(profile.values) * profile.minutes * 60 // self.step
        return profile.means(self.times.clock_start + np.arange(count + 1) * self.step)

    def add(self, name: str, values: Array) -> str:
        """Add a pattern whose first value falls at the start of the run."""
        name = self.inp.unused(name, "PATTERNS")
        self.inp.add_pattern(name, np.roll(values, self.times.pattern_start // self.step).tolist())
        return name


def _span(burst: Burst) -> tuple[int, int]:
    """A burst's first and last second, to the minute."""
    return round(burst.start * 60) * 60, round((burst.start + burst.hours) * 60) * 60


def _sets_price(row: Row) -> bool:
    return len(row) > 2 and (starts(row[-2:], "PRIC") or starts(row[-2:], "PATT"))


def _write_demands(inp: Inp, scenario: Scenario, patterns: _Patterns) -> None:
    network, edges = scenario.network, patterns.edges
    names = {d.pattern: d.pattern for j in network.junctions for d in j.demands if d.base}
    if patterns.error:
        step_of = (edges[:-1] // scenario.step).astype(int)
        draws = np.random.default_rng(scenario.seed).uniform(-1, 1, step_of[-1] + 1)
        for name in names:
            forecast = (
                scenario.demand_pattern.means(edges + network.times.clock_start)
                if scenario.demand_pattern
                else network.multipliers([name], edges)[:, 0]
            )
            names[name] = patterns.add("real", forecast * (1 + patterns.error * draws[step_of]))
    elif scenario.demand_pattern:
        shared = patterns.add("demand", patterns.by_clock(scenario.demand_pattern))
        names = dict.fromkeys(names, shared)
    unit = network.units.flow.size * network.demand_multiplier
    rows: list[Fields] = [
        [junction.id, d.base * scenario.demand_scale / unit, *filter(None, [names[d.pattern]])]
        for junction in network.junctions
        for d in junction.demands
        if d.base
    ]
    for burst in patterns.bursts:
        start, end = _span(burst)
        running = ((edges[:-1] >= start) & (edges[:-1] < end)).astype(float)
        rows.append([burst.junction, burst.flow / unit, patterns.add("burst", running)])
    # A lone demand stays with its junction. In [DEMANDS], MULT… sets the demand multiplier.
    counts = Counter(row[0] for row in rows)
    lone = {row[0]: row[1:] for row in rows if counts[row[0]] == 1}
    inp.edit("JUNCTIONS", lambda row: [*[*row, "0"][:2], *lone.get(row[0], ())])
    inp.edit("DEMANDS", lambda row: row if starts(row, "MULT") else None)
    inp.add("DEMANDS", (row for row in rows if row[0] not in lone))


def _write_tanks(inp: Inp, scenario: Scenario) -> None:
    network = scenario.network
    metre = network.units.length.size
    curves: list[Fields] = []

    def change(row: Row) -> Fields:
        new: list[str | float] = list(row)
        if row[0] in scenario.initial_levels:
            level = scenario.initial_levels[row[0]] / metre
            new[2] = min(max(level, float(row[3])), float(row[4]))
        if (factor := scenario.tank_scale.get(row[0], 1)) != 1:
            new[5] = float(row[5]) * math.sqrt(factor)
            new[6:7] = [float(word) * factor for word in row[6:7]]
            if len(row) > 7 and row[7] != "*":
                new[7] = name = inp.unused(f"volume{network.node_index[row[0]]}_", "CURVES")
                points = [point for point in inp.rows("CURVES") if point[0] == row[7]]
                curves.extend([name, point[1], float(point[2] or 0) * factor] for point in points)
        return new

    inp.edit("TANKS", change)
    if curves:
        inp.add("CURVES", curves)
