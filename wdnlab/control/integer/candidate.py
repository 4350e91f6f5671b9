"""A candidate schedule of combinations, and its check by the full hydraulic model."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from wdnlab.control.operating import SwitchLimits
from wdnlab.control.overfill import Overfill
from wdnlab.control.peak import Ceiling
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import align, snap
from wdnlab.hydraulics.combinations import Combinations
from wdnlab.hydraulics.linear import BlockDiagonal, Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.units import Array, Mask

#: The most times that a schedule is predicted, each about the levels of the time before. Flows
#: depend only weakly on the levels, so two are usual.
MOST_PREDICTIONS = 4
#: A schedule that passes a limit by no more than this many metres more than another is as safe.
AS_SAFE = 1e-3


@dataclass(frozen=True)
class Candidate:
    """A schedule as the MILP states it, and what the full hydraulic model makes of it."""

    shares: Array  #: (slots, combinations): the part of the slot for which each runs
    linear: Linear

    @property
    def levels(self) -> Array:
        """(slots + 1, tanks): at the slots' boundaries."""
        return self.linear.levels[self.linear.steps.first]

    @property
    def switches(self) -> int:
        """How often the file's rules open or close other links."""
        is_open = self.linear.ruled.open  # (before and after, slots, links)
        return int((is_open[0] != is_open[1]).sum() + (is_open[0, 1:] != is_open[1, :-1]).sum())

    def violation(self, floor: Array) -> Array:
        """(slots,): the most metres lacking at a junction, or below a (slots, tanks) floor."""
        linear, margins = self.linear, self.linear.layout.margins
        begin, end = linear.levels[:-1], linear.levels[1:]
        worst = (floor[linear.steps.slot] - end).max(axis=1, initial=0)
        # EPANET sees a pressure as each of its own steps begins. Take the first and the last.
        by_level = BlockDiagonal(linear.by_level[:, margins])
        for levels in (begin, begin + 2 * linear.stepping[:, None] * (end - begin)):
            spare = linear.value[:, margins] + by_level @ (levels - linear.point)
            worst = np.maximum(worst, -spare.min(axis=1))
        return np.maximum.reduceat(worst, linear.steps.first[:-1])


def assign_pumps(
    combinations: Combinations, shares: Array, running: Mask, available: Mask
) -> Array:
    """(slots, pumps): the run fractions that make up each station's count of running pumps.

    Args:
        combinations: The stations.
        shares: (slots, combinations).
        running: (pumps,): those that are on now. They are kept on, to save a start.
        available: (slots, pumps): False during an outage.
    """
    run_fraction = np.zeros(available.shape)
    for j, station in enumerate(combinations.stations):
        pumps = np.array(station.members)
        # The time for which at least one pump runs, at least two, and so on.
        at_least = shares @ (combinations.count[:, j, None] > np.arange(len(pumps)))
        before = 1.0 * running[pumps]
        for slot, able in enumerate(available[:, pumps]):
            order = np.lexsort((-before, ~able))
            run_fraction[slot, pumps[order]] = at_least[slot]
            before = run_fraction[slot, pumps]
    return np.asarray(run_fraction * available)


class CandidateMaker:
    """Makes the candidates of one window. Their levels are found to within ``tolerance`` metres."""

    def __init__(
        self,
        problem: Problem,
        predictor: Predictor,
        combinations: Combinations,
        window: Window,
        limits: SwitchLimits,
        tolerance: float,
    ) -> None:
        self.problem, self.predictor, self.combinations = problem, predictor, combinations
        self.window, self.limits, self.tolerance = window, limits, tolerance
        self.available, self.running = limits.available, limits.running

    def candidate(self, shares: Array, run_fraction: Array | None, near: Trajectory) -> Candidate:
        """Predict a schedule.

        Args:
            shares: (slots, combinations).
            run_fraction: (slots, pumps), if it has been decided which of a station's pumps run.
            near: An estimate of the levels.
        """
        combinations = self.combinations
        if run_fraction is None:
            run_fraction = assign_pumps(combinations, shares, self.running, self.available)
        run_fraction = snap(run_fraction) * self.available
        slowest = np.array([station.settings[0] for station in combinations.stations])
        speeds = combinations.mean_setting(shares, slowest @ combinations.member)
        open_valves = np.ones((len(shares), len(self.problem.valves)))
        early = np.zeros(run_fraction.shape, dtype=bool)
        schedule = Schedule(run_fraction, early, np.hstack([speeds, open_valves]))
        return self._predict(shares, schedule, near)

    def ordered(
        self, candidate: Candidate, floor: Array, ceiling: Ceiling, overfill: Overfill
    ) -> Candidate:
        """The candidate with its first slot as it will be ordered: within the limits on switching.

        A part-step run goes at the end of the step if that saves a start, and one that is too short
        is rounded to the nearest. Where that is less safe, it goes first or is rounded up.
        """
        schedule = candidate.linear.schedule
        early = np.zeros(schedule.late.shape, dtype=bool)
        joined = align(schedule.run_fraction, self.running, ~early)
        later = np.arange(len(early))[:, None] > 0

        def fault(candidate: Candidate) -> float:
            first_slot = slice(0, candidate.linear.steps.first[1])
            excess_power = ceiling.excess(candidate.linear)[first_slot].max()
            return float(
                candidate.violation(floor)[0]
                + overfill.metres(candidate.linear, self.limits).sum()
                + excess_power
            )

        tried: dict[bytes, Candidate] = {}
        for needed, late in itertools.product([False, True], [joined, joined & later]):
            run_fraction, late = self.limits.enforce(schedule.run_fraction, late, needed)
            run_fraction[1:] = schedule.run_fraction[1:]
            late = late & ~later & (run_fraction % 1 > 0)
            if (key := run_fraction[0].tobytes() + late[0].tobytes()) in tried:
                continue
            if late.any() or (run_fraction != schedule.run_fraction).any():
                changed = replace(schedule, run_fraction=run_fraction, late=late)
                tried[key] = self._predict(candidate.shares, changed, candidate.linear.path)
            else:
                tried[key] = candidate
            if fault(tried[key]) <= fault(candidate) + AS_SAFE:
                return tried[key]
        return min(tried.values(), key=fault)

    def _predict(self, shares: Array, schedule: Schedule, near: Trajectory) -> Candidate:
        predictor, ruled = self.predictor, None
        for _ in range(MOST_PREDICTIONS):
            linear = predictor.linearise(self.window, schedule, near, ruled, run_fractions=False)
            moved = np.abs(linear.levels - near.at(linear.steps.time)).max(initial=0)
            near, ruled = linear.path, linear.ruled
            self.problem.report(None)
            if moved < self.tolerance:
                break
        # Part-step runs may overlap otherwise than the MILP had them, so read the first slot back.
        first = slice(0, linear.steps.first[1])
        speeds = (linear.steps.open * linear.steps.setting)[: len(self.running), first]
        passed = self.combinations.nearest(speeds.T)
        really = np.average(passed, axis=0, weights=linear.hours[first])
        return Candidate(np.vstack([really, shares[1:]]), linear)
