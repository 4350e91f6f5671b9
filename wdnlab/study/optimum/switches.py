"""A schedule's switches, and how far a linear program may move each.

Switches often fall at the same second, or on a change of price. Moving one a little earlier then
has another effect than moving it a little later. So each switch is nudged at random by a fraction
of a second, which puts them in an order. The next linear program sees another order.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from wdnlab.control.protocol import Problem
from wdnlab.network.network import Network
from wdnlab.network.units import DAY, Array, Indices, Mask
from wdnlab.study.optimum.schedule import Runs, Switching


@dataclass(frozen=True, eq=False)
class Switches:
    """The start and then the stop of every run, pump by pump. Times are in seconds.

    Attributes:
        pump, time: (switches,).
        nudged: The time with its nudge, which decides the order.
        earliest, latest: How far each may move.
        gaps: Pairs of switches and the least time between them, as three arrays.
    """

    pump: Indices
    time: Array
    nudged: Array
    earliest: Array
    latest: Array
    gaps: tuple[Indices, Indices, Array]


def interacting(problem: Problem) -> Indices:
    """A label for each driven pump, equal for those that fill the same tanks, or fill none."""
    fills = np.column_stack([problem.fills, ~problem.fills.any(axis=1)]).astype(float)
    return np.asarray(connected_components(fills @ fills.T, directed=False)[1], dtype=np.intp)


def periods(problem: Problem, network: Network) -> Array:
    """The seconds at which a price, a demand or the control step can change, and the run's end."""
    period = math.gcd(network.times.pattern_step, network.times.pattern_start, problem.step)
    duration = problem.scenario.duration
    return np.append(np.arange(0.0, duration, period), duration)


class SwitchFinder:
    """Lists the switches of one schedule after another."""

    def __init__(self, problem: Problem, switching: Switching, random: np.random.Generator) -> None:
        self.switching, self.random = switching, random
        # With a demand charge all pumps interact, since any two may make the peak together.
        self.group = interacting(problem) * (not problem.peak_rate)
        # A switch's effect is known only as far as its pump's price stays the same. Nor may it move
        # into an outage, or into a day with other starts to spare.
        times = periods(problem, problem.network)
        prices, in_service = problem.network.prices(times), problem.available(times)
        days = times[:-1] // DAY * bool(switching.max_starts)
        self.barriers = [
            times[np.r_[True, np.diff([price, available, days]).any(axis=0), True]]
            for price, available in zip(prices.T[problem.driven], in_service.T, strict=True)
        ]

    def switches(self, runs: tuple[Runs, ...], free: Mask) -> Switches:
        """The switches of some runs. The ``free`` pumps' runs and rests may be of any length."""
        pump = np.repeat(np.arange(len(runs)), [2 * len(own) for own in runs])
        time = np.array([t for own in runs for run in own for t in run], dtype=float)
        nudged, earliest, latest = np.zeros((3, len(time)))
        gaps: list[tuple[int, int, float]] = []
        for index, own in enumerate(runs):
            if len(its := np.flatnonzero(pump == index)):
                nudged[its] = self._nudged(index, time[its])
                earliest[its], latest[its] = self._range(index, own, nudged[its], free[index])
                least = itertools.cycle((self.switching.least_run, self.switching.least_rest))
                for i, length in zip(its[:-1].tolist(), least, strict=False):
                    gaps.append(
                        (i, i + 1, 0 if free[index] else min(length, time[i + 1] - time[i]))
                    )
        order = np.lexsort((nudged, self.group[pump])).tolist()
        for i, j in itertools.pairwise(order):
            if pump[i] != pump[j] and self.group[pump[i]] == self.group[pump[j]]:
                gaps.append((i, j, 0))
        first, second, seconds = np.array(gaps).reshape(-1, 3).T
        between = first.astype(np.intp), second.astype(np.intp), seconds
        return Switches(pump, time, nudged, earliest, latest, between)

    def _nudged(self, pump: int, time: Array) -> Array:
        """One pump's switch times, each nudged, but never out of the run or into an outage."""
        nudge = self.random.uniform(0.1, 0.4, len(time)) * self.random.choice((-1, 1), len(time))
        inside = (time + nudge > 0) & (time + nudge < self.switching.duration)
        step = np.where(inside, (time + nudge) // self.switching.step, 0).astype(int)
        allowed = inside & self.switching.available[step, pump]
        return np.sort(time + np.where(allowed, nudge, -nudge))

    def _range(self, pump: int, runs: Runs, nudged: Array, free: bool) -> tuple[Array, Array]:
        """The earliest and the latest time for each of a pump's switches."""
        switching, step, time = self.switching, self.switching.step, np.ravel(runs).astype(float)
        if switching.whole_steps:
            return time, time
        after = np.searchsorted(self.barriers[pump], nudged)
        earliest, latest = self.barriers[pump][after - 1], self.barriers[pump][after]
        # A rest cannot lie inside a control step, so each keeps the edge nearest its middle.
        stop, start = time[1:-1:2], time[2::2]
        edge = np.clip(
            np.round((stop + start) / 2 / step) * step, np.ceil(stop / step) * step, start
        )
        latest[1:-1:2] = np.minimum(latest[1:-1:2], edge)
        earliest[2::2] = np.maximum(earliest[2::2], edge)
        if not free:
            # A run that leaves an end of the schedule may cost a start, and must be long enough.
            spent = 0 < switching.max_starts <= switching.starts(runs)[0]
            repeats = switching.round_the_clock and time[0] == 0
            if time[0] == 0 and (spent or time[1] < switching.least_run):
                latest[0] = 0
            short = time[-1] - time[-2] < switching.least_run
            if time[-1] == switching.duration and ((spent and repeats) or short):
                earliest[-1] = time[-1]
        return np.minimum(earliest, time), np.maximum(latest, time)
