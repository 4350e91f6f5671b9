"""A run's accounts for a part of its time, and the rhythms of a scenario."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from wdnlab.network.network import Network
from wdnlab.network.scenario import Scenario
from wdnlab.network.units import DAY, HOUR
from wdnlab.study.run import Run


@dataclass(frozen=True)
class Period:
    """What a run cost between two times, and the m³ that it delivered and put into storage."""

    cost: float  #: of energy
    bill: float  #: with the period's share of the demand charge on the whole run's peak
    demand: float
    stored: float

    @classmethod
    def of(cls, run: Run, start: float, end: float) -> Period:
        """The accounts between two times in seconds."""
        record = run.record
        seconds = np.diff(np.clip(record.time, start, end))
        before, after = record.at(record.volume, np.array([start, end])).sum(axis=1)
        cost = seconds @ (record.power * record.price).sum(axis=1) / HOUR
        bill = cost + run.scenario.peak_cost(record.peak_kw, seconds.sum() / HOUR)
        return cls(float(cost), float(bill), float(seconds @ record.demand), float(after - before))

    @property
    def cost_per_m3(self) -> float | None:
        """None if less than a m³ was supplied, as when the tanks met all the demand."""
        supplied = self.demand + self.stored
        return self.cost / supplied if supplied >= 1 else None

    @property
    def bill_per_m3(self) -> float | None:
        """The same for the bill."""
        return None if self.cost_per_m3 is None else self.bill / (self.demand + self.stored)


def saving_between(baseline: Run, run: Run, start: float, end: float) -> float | None:
    """The fraction saved on the bill for a m³ between two times in seconds."""
    before, after = (Period.of(each, start, end).bill_per_m3 for each in (baseline, run))
    return None if not before or after is None else (before - after) / abs(before)


def cycle_days(scenario: Scenario) -> int:
    """The whole days that the longest pattern of prices, demands, heads or speeds takes."""
    network = scenario.network
    names = [source.pattern for source in network.reservoirs]
    names += [pump.pattern for pump in network.pumps]
    if not scenario.tariff:
        names += [pump.price_pattern for pump in network.pumps]
    if not scenario.demand_pattern:
        names += [d.pattern for junction in network.junctions for d in junction.demands if d.base]
    cycles = [(network.patterns[name], network.times.pattern_step) for name in set(names) if name]
    cycles += [(p.values, 60 * p.minutes) for p in (scenario.tariff, scenario.demand_pattern) if p]
    return max((_period_days(values, step) for values, step in cycles), default=1)


def _period_days(values: tuple[float, ...], step: int) -> int:
    """The days after which a pattern repeats. Many files write the same day out seven times."""
    count = len(values)
    shifts = (n for n in range(1, count + 1) if count % n == 0)
    period = next(n for n in shifts if values[n:] == values[: count - n])
    return math.ceil(period * step / DAY)


def timetable_days(network: Network) -> tuple[int, list[str]] | None:
    """The days that the file's timetable covers, and its links; None if it has no timetable.

    A timetable switches a link at several times counted from the start of the run. Unlike
    controls by clock time, it does not repeat.
    """
    times: dict[str, set[float]] = defaultdict(set)
    for rule in network.controls + network.rules:
        for action in rule.then + rule.otherwise:
            times[action.link] |= {c.value for c in rule.conditions if c.variable == "time"}
    ends = {link: max(values) for link, values in times.items() if len(values) > 1}
    return (math.ceil(max(ends.values()) / DAY), list(ends)) if ends else None
