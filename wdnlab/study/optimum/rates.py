"""What happens in each segment of a run, and how that would change, from snapshots in EPANET."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from wdnlab.control.protocol import Problem
from wdnlab.epanet.sandbox import BRIM, Sandbox, Start, Trial
from wdnlab.network.units import HOUR, Array, Indices, Mask
from wdnlab.study.optimum.schedule import Switching
from wdnlab.study.optimum.segments import Cutter, Segments
from wdnlab.study.optimum.switches import SwitchFinder

#: Slopes are found by changing a level by this many metres, or a speed by this much.
LEVEL_CHANGE, SETTING_CHANGE = 0.02, 0.002
#: Pressures are followed at this many junctions in each segment, those with the least to spare.
TIGHTEST = 2
#: The slopes in the levels take a snapshot for each tank. Where the tanks times the nodes are more
#: than this, one set of them serves for this many seconds, whichever pumps run.
LARGE, LARGE_PERIOD = 10_000, 12 * HOUR
#: A tank's effect on another is left out if a metre in it moves the other by less than this many
#: metres in a segment, times the number of tanks. A sparse program is solved much sooner.
WEAK = 1e-4
#: Slopes are kept for use again, up to this many numbers in all.
MOST_KEPT = 10_000_000
#: A tank within the first of these many metres of its top may have been shut for the last step, in
#: which it fell a little. Within the second, it has only just filled.
NEARLY_FULL, JUST_FULL = 0.03, 0.003


@dataclass(frozen=True, eq=False)
class Rates:
    """What happens in each segment, and how that would change.

    The outputs are the rise of each tank in metres an hour, each pump's power, the number of
    stalled pumps, and the pressure to spare at the tightest junctions.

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


class Surveyor:
    """Finds the segments and the rates of one schedule after another.

    Args:
        problem: The run's problem.
        switching: The limits on switching.
        sandbox: A sandbox with no rules, for the snapshots.
        random: Decides ties.
    """

    def __init__(
        self, problem: Problem, switching: Switching, sandbox: Sandbox, random: np.random.Generator
    ) -> None:
        self.sandbox, self.random, tanks = sandbox, random, sandbox.network.tanks
        self.finder, self.cutter = (
            SwitchFinder(problem, switching, random),
            Cutter(problem, sandbox),
        )
        self.bottom = np.array([tank.min_level for tank in tanks])
        self.top = np.array([tank.max_level for tank in tanks])
        self.adjustable = np.flatnonzero(np.r_[problem.variable, np.ones(len(problem.valves))])
        self._by_level: dict[bytes, Array] = {}

    def rates(self, segments: Segments, trial: Trial, empty: Array) -> Rates:
        """Take the snapshots. ``empty`` is (the trial's steps, tanks): 1 where a tank is empty."""
        tanks, pumps, snapshot = len(self.top), trial.power.shape[1], self.sandbox.snapshot
        hours = np.diff(segments.time)[:, None] / HOUR
        middle = (segments.level[:-1] + segments.level[1:]) / 2
        level = np.clip(middle, self.bottom + 10 * BRIM, self.top - 10 * BRIM)
        links = trial.links[np.searchsorted(trial.time, segments.middle, side="right") - 1]
        places = list(map(Start, segments.middle.tolist(), level, links))
        whole = np.array(list(map(snapshot, places, segments.orders)))

        # (segments, outputs): the entries of a whole snapshot that are kept.
        first = tanks + pumps + 1
        tightest = first + np.argsort(whole[:, first:], axis=1)[:, :TIGHTEST]
        kept = np.hstack([np.tile(np.arange(first), (len(whole), 1)), tightest])
        value = np.take_along_axis(whole, kept, axis=1)

        by_level = np.zeros((*value.shape, tanks))
        for i in np.flatnonzero(hours):
            by_level[i] = self._level_slopes(places[i], segments.orders[i], whole[i])[kept[i]]

        by_setting = np.zeros((*value.shape, len(self.adjustable)))
        for i, column in np.argwhere(segments.orders[:, self.adjustable] * hours > 0):
            lower = segments.orders[i].copy()
            lower[self.adjustable[column]] -= SETTING_CHANGE
            change = value[i] - snapshot(places[i], lower)[kept[i]]
            by_setting[i, :, column] = change / SETTING_CHANGE

        shut = segments.total(trial, 1.0 * (trial.level[:-1] >= self.top - BRIM))
        stays_full, shut_range = self._full_tanks(segments, shut, value[:, :tanks] > 0)
        by_shutting = np.zeros(by_level.shape)
        for i, tank in np.argwhere(stays_full):
            full = np.where(np.arange(tanks) == tank, self.top, level[i])
            at_the_top = snapshot(dataclasses.replace(places[i], level=full), segments.orders[i])
            by_shutting[i, :, tank] = at_the_top[kept[i]] - value[i]
            if self.sandbox.network.tanks[tank].overflows:
                by_shutting[i, tank, tank] = -value[i, tank]

        to_rise = HOUR / self._areas(level)
        value[:, :tanks] *= to_rise
        for slopes in (by_level, by_setting, by_shutting):
            slopes[:, :tanks] *= to_rise[:, :, None]
        weak = np.abs(by_level[:, :tanks]) * hours[:, :, None] < WEAK * tanks
        by_level[:, :tanks][weak & ~np.eye(tanks, dtype=bool)] = 0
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
        near_top = segments.level >= self.top - NEARLY_FULL
        begins_full = near_top[:-1] & near_top[1:]
        # A tank that only just fills may be shut for a while, or not fill. Chance decides which.
        touches = (segments.level[1:] >= self.top - JUST_FULL) & (
            self.random.random(shut.shape) < 0.5
        )
        throughout = begins_full & ((shut > 0) | np.vstack([0 * shut[:1], shut[:-1]]).astype(bool))
        stays_full = fills & ((shut > 1e-3) | touches | throughout)
        low = np.where(throughout, -np.inf, -shut)
        return stays_full, np.where(stays_full, np.array([low, np.inf + shut]), 0.0)

    def _level_slopes(self, place: Start, orders: Array, value: Array) -> Array:
        """(outputs, tanks). They change slowly, so those of a like segment are used again."""
        share = (place.level - self.bottom) / np.maximum(self.top - self.bottom, 1e-9)
        # Alike is the same hour, speeds within 0.05, and levels in the same part of each tank.
        like = np.r_[place.time // HOUR, orders * 20, place.links[self.sandbox.ruled], share * 2]
        if len(share) * len(self.sandbox.network.nodes) > LARGE:
            like = np.array([place.time // LARGE_PERIOD])
        if (key := like.round().tobytes()) not in self._by_level:
            if len(self._by_level) * len(value) * len(share) > MOST_KEPT:
                self._by_level.clear()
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
