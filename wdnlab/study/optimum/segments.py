"""A run cut into segments at its switches, and what EPANET says of each segment.

Switches often fall at the same second, or on a change of price. Moving one a little earlier then
has another effect than moving it a little later. So each switch is nudged at random by a fraction
of a second, which puts them in an order. The next linear program sees another order.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from wdnlab.control.protocol import Problem
from wdnlab.epanet.sandbox import BRIM, Sandbox, Start, Trial
from wdnlab.network.triggers import read_thresholds
from wdnlab.network.units import DAY, HOUR, Array, Indices, Mask
from wdnlab.study.optimum.schedule import Runs, Schedule, Switching

#: Slopes are found by changing a level by this many metres, or a speed by this much.
LEVEL_CHANGE, SETTING_CHANGE = 0.02, 0.002
#: A rule that acts with its tank within this many metres of its level was triggered by that tank.
TRIGGERED = 0.05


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


@dataclass(frozen=True, eq=False)
class Segments:
    """The instants that cut a run into segments. Some segments have no length.

    Attributes:
        switches: The switches that are among them.
        time, level: At each instant.
        of_switch: The instant of each switch.
        triggered, trigger_tank: The instants at which a tank's level made one of the file's rules
            act, and those tanks.
        middle: The second in the middle of each segment.
        step: Its control step.
        orders: (segments, controls): the settings, with 0 for a pump that is off.
        price: (segments, all pumps).
    """

    switches: Switches
    time: Array
    level: Array
    of_switch: Indices
    triggered: Indices
    trigger_tank: Indices
    middle: Indices
    step: Indices
    orders: Array
    price: Array

    def levels_in(self, trial: Trial) -> Array:
        """(instants, tanks): a trial's levels."""
        return _at(self.time, trial.time, trial.level)

    def total(self, trial: Trial, values: Array) -> Array:
        """(segments, columns): a trial's (steps, columns) values, summed over the hours."""
        so_far = np.cumsum(np.vstack([0 * values[:1], values * trial.hours[:, None]]), axis=0)
        return np.diff(_at(self.time, trial.time, so_far), axis=0)

    def least(self, trial: Trial, values: Array) -> Array:
        """(segments,): the least of a trial's (steps,) values."""
        first = np.searchsorted(trial.time, self.time[:-1], side="right") - 1
        return np.asarray(np.minimum.reduceat(values, np.minimum(first, len(values) - 1)))


@dataclass(frozen=True, eq=False)
class Rates:
    """What happens in each segment, and how that would change.

    The outputs are the rise of each tank in metres an hour, each pump's power, the number of
    stalled pumps, and each junction's pressure to spare.

    Attributes:
        rise, power, stalled, spare: Where those are among the outputs.
        adjustable: The controls whose setting can vary.
        value: (segments, outputs), with no tank shut.
        by_level: (segments, outputs, tanks).
        by_setting: (segments, outputs, adjustable controls).
        by_shutting: (segments, outputs, tanks): the change when a tank is full, and so shut.
        stays_full: (segments, tanks): whether a tank is to be full at the segment's end.
        shut_range: (2, segments, tanks): the bounds on the change in its hours shut.
        overdrawn: (segments, tanks): the metres that an empty tank was asked for and did not have.
    """

    rise: slice
    power: slice
    stalled: int
    spare: slice
    adjustable: Indices
    value: Array
    by_level: Array
    by_setting: Array
    by_shutting: Array
    stays_full: Mask
    shut_range: Array
    overdrawn: Array


def interacting(problem: Problem) -> Indices:
    """A label for each driven pump, equal for those that fill the same tanks, or fill none."""
    fills = np.column_stack([problem.fills, ~problem.fills.any(axis=1)]).astype(float)
    return np.asarray(connected_components(fills @ fills.T, directed=False)[1], dtype=np.intp)


class Surveyor:
    """Cuts schedules into segments, and finds their rates in a sandbox that has no rules."""

    def __init__(
        self, problem: Problem, switching: Switching, sandbox: Sandbox, random: np.random.Generator
    ) -> None:
        self.problem, self.switching, self.sandbox, self.random = (
            problem,
            switching,
            sandbox,
            random,
        )
        network, duration = sandbox.network, problem.scenario.duration
        self.bottom = np.array([tank.min_level for tank in network.tanks])
        self.top = np.array([tank.max_level for tank in network.tanks])
        self.adjustable = np.flatnonzero(np.r_[problem.variable, np.ones(len(problem.valves))])
        # With a demand charge all pumps interact, since any two may make the peak together.
        self.group = interacting(problem) * (not problem.peak_rate)
        self._by_level: dict[bytes, Array] = {}

        period = math.gcd(network.times.pattern_step, network.times.pattern_start, problem.step)
        times = np.append(np.arange(0.0, duration, period), duration)
        prices = network.prices(times)
        conditions = np.hstack([prices, network.demands(times), network.source_heads(times)])
        changes = np.r_[True, np.diff(conditions, axis=0).any(axis=1), True]
        self.edges = times[changes | (times % problem.step == 0)]
        # A switch's effect is known only as far as its pump's price stays the same.
        out = ~problem.available(times)
        days = times[:-1] // DAY * bool(switching.max_starts)
        self.barriers = [
            times[np.r_[True, np.diff([price, its_out, days]).any(axis=0), True]]
            for price, its_out in zip(prices.T[problem.driven], out.T, strict=True)
        ]
        column = {link.id: i for i, link in enumerate(sandbox.links)}
        self.thresholds = [
            (column[threshold.action.link], threshold.tank, threshold.level)
            for rule in network.controls + network.rules
            for threshold in read_thresholds(network, rule)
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

    def segments(self, schedule: Schedule, switches: Switches, trial: Trial) -> Segments:
        """Cut a trial at the switches, at the edges of the steps and where the file's rules act."""
        acts, tanks = self._rules_acting(trial)
        nudged = np.r_[switches.nudged, acts, self.edges]
        order = np.argsort(nudged, kind="stable")
        instant = np.argsort(order)
        time = np.r_[switches.time, np.rint(acts), self.edges][order]
        of_switch, of_act = np.split(
            instant[: len(switches.time) + len(acts)], [len(switches.time)]
        )

        middle = ((nudged[order][:-1] + nudged[order][1:]) / 2).astype(np.intp)
        step = middle // self.problem.step
        switched = np.zeros((len(time), len(schedule.runs)), dtype=int)
        switched[of_switch, switches.pump] = 1
        orders = schedule.setting[step]
        orders[:, : len(schedule.runs)] *= np.cumsum(switched, axis=0)[:-1] % 2
        level, price = _at(time, trial.time, trial.level), self.sandbox.prices(middle)
        triggered, tanks = of_act[tanks >= 0], tanks[tanks >= 0]
        return Segments(
            switches, time, level, of_switch, triggered, tanks, middle, step, orders, price
        )

    def _rules_acting(self, trial: Trial) -> tuple[Array, Indices]:
        """When the file's rules changed a link, and the tank that triggered each; −1 for none."""
        changed = (np.diff(trial.links, axis=0) != 0) & self.sandbox.ruled
        instants, tanks = np.flatnonzero(changed.any(axis=1)) + 1, []
        for i in instants:
            triggers = (
                tank
                for link, tank, level in self.thresholds
                if changed[i - 1, link] and abs(trial.level[i, tank] - level) < TRIGGERED
            )
            tanks.append(next(triggers, -1))
        return trial.time[instants] + 0.05, np.array(tanks, dtype=np.intp)

    def rates(self, segments: Segments, trial: Trial, empty: Array) -> Rates:
        """Take the snapshots. ``empty`` is (the trial's steps, tanks): 1 where a tank is empty."""
        tanks, pumps = len(self.top), trial.power.shape[1]
        hours = np.diff(segments.time)[:, None] / HOUR
        middle = (segments.level[:-1] + segments.level[1:]) / 2
        level = np.clip(middle, self.bottom + 10 * BRIM, self.top - 10 * BRIM)
        links = trial.links[np.searchsorted(trial.time, segments.middle, side="right") - 1]
        places = [
            Start(*place) for place in zip(segments.middle.tolist(), level, links, strict=True)
        ]
        value = np.array(list(map(self.sandbox.snapshot, places, segments.orders)))
        by_level = np.zeros((*value.shape, tanks))
        for i in np.flatnonzero(hours):
            by_level[i] = self._level_slopes(places[i], segments.orders[i], value[i])

        by_setting = np.zeros((*value.shape, len(self.adjustable)))
        for i, column in np.argwhere(segments.orders[:, self.adjustable] * hours > 0):
            orders = segments.orders[i].copy()
            orders[self.adjustable[column]] -= SETTING_CHANGE
            change = value[i] - self.sandbox.snapshot(places[i], orders)
            by_setting[i, :, column] = change / SETTING_CHANGE

        shut = segments.total(trial, 1.0 * (trial.level[:-1] >= self.top - BRIM))
        stays_full, shut_range = self._full_tanks(segments, shut, value[:, :tanks] > 0)
        by_shutting = np.zeros(by_level.shape)
        for i, tank in np.argwhere(stays_full):
            full = np.where(np.arange(tanks) == tank, self.top, level[i])
            at_the_top = dataclasses.replace(places[i], level=full)
            by_shutting[i, :, tank] = (
                self.sandbox.snapshot(at_the_top, segments.orders[i]) - value[i]
            )
            if self.sandbox.network.tanks[tank].overflows:
                by_shutting[i, tank, tank] = -value[i, tank]

        to_rise = HOUR / self._areas(level)
        value[:, :tanks] *= to_rise
        for slopes in (by_level, by_setting, by_shutting):
            slopes[:, :tanks] *= to_rise[:, :, None]
        value, by_level, by_setting, by_shutting = map(
            np.nan_to_num, (value, by_level, by_setting, by_shutting)
        )
        return Rates(
            rise=slice(0, tanks),
            power=slice(tanks, tanks + pumps),
            stalled=tanks + pumps,
            spare=slice(tanks + pumps + 1, None),
            adjustable=self.adjustable,
            value=value,
            by_level=by_level,
            by_setting=by_setting,
            by_shutting=by_shutting,
            stays_full=stays_full,
            shut_range=shut_range,
            overdrawn=segments.total(trial, empty) * np.maximum(-value[:, :tanks], 0),
        )

    def _full_tanks(self, segments: Segments, shut: Array, fills: Mask) -> tuple[Mask, Array]:
        """``stays_full`` and ``shut_range``, given the hours shut and where water flows in."""
        # EPANET shuts a full tank for a whole step, in which it may fall by a few centimetres.
        near_top = segments.level >= self.top - 0.03
        begins_full = near_top[:-1] & near_top[1:]
        # A tank that only just fills may be shut for a while, or not fill. Chance decides which.
        touches = (segments.level[1:] >= self.top - 0.003) & (self.random.random(shut.shape) < 0.5)
        throughout = begins_full & ((shut > 0) | np.vstack([0 * shut[:1], shut[:-1]]).astype(bool))
        stays_full = fills & ((shut > 1e-3) | touches | throughout)
        low = np.where(throughout, -np.inf, -shut)
        return stays_full, np.where(stays_full, np.array([low, np.inf + shut]), 0.0)

    def _level_slopes(self, place: Start, orders: Array, value: Array) -> Array:
        """(outputs, tanks). They change slowly, so those of a like segment are used again."""
        share = (place.level - self.bottom) / np.maximum(self.top - self.bottom, 1e-9)
        like = np.r_[place.time // HOUR, orders * 20, place.links[self.sandbox.ruled], share * 2]
        if (key := like.round().tobytes()) not in self._by_level:
            self._by_level[key] = slopes = np.zeros((len(value), len(share)))
            for tank, change in enumerate(np.where(share < 0.5, LEVEL_CHANGE, -LEVEL_CHANGE)):
                level = place.level + change * (np.arange(len(share)) == tank)
                moved = self.sandbox.snapshot(dataclasses.replace(place, level=level), orders)
                slopes[:, tank] = (moved - value) / change
        return self._by_level[key]

    def _areas(self, level: Array) -> Array:
        """(segments, tanks): the cross-sections at these levels."""
        areas = np.ones(level.shape)
        for i, tank in enumerate(self.sandbox.network.tanks):
            heights, volumes = np.array(tank.shape).T
            piece = np.clip(np.searchsorted(heights, level[:, i]) - 1, 0, len(heights) - 2)
            areas[:, i] = (np.diff(volumes) / np.maximum(np.diff(heights), 1e-9))[piece]
        return np.maximum(areas, 1e-9)


def _at(times: Array, known: Array, values: Array) -> Array:
    """(times, columns): values that are given at the ``known`` times, interpolated."""
    columns = [np.interp(times, known, column) for column in values.T]
    return np.array(columns).reshape(-1, len(times)).T
