"""A schedule of combinations, and its check by the full hydraulic model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wdnlab.control.integer.stations import Combinations
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import align
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.units import Array

#: A run or a rest shorter than this share of a slot is not worth a switch.
SHORTEST = 0.005


@dataclass(frozen=True)
class Candidate:
    """A schedule as the MILP states it, and what the full hydraulic model makes of it."""

    shares: Array  #: slots × combinations: the part of the slot for which each runs
    linear: Linear

    @property
    def levels(self) -> Array:
        """At the slots' boundaries."""
        return self.linear.levels[self.linear.steps.first]

    def breach(self, floor: Array) -> Array:
        """For each slot, the most metres lacking in a tank or at a junction."""
        linear, rows = self.linear, self.linear.layout.margins
        begin, end = linear.levels[:-1], linear.levels[1:]
        worst = (floor[linear.steps.slot] - end).max(axis=1, initial=0)
        # EPANET sees a pressure as each of its steps begins: take a hydraulic step's first and last.
        for levels in (begin, begin + 2 * linear.stepping[:, None] * (end - begin)):
            moved = np.einsum("sjt,st->sj", linear.by_level[:, rows], levels - linear.point)
            worst = np.maximum(worst, -(linear.value[:, rows] + moved).min(axis=1))
        return np.maximum.reduceat(worst, linear.steps.first[:-1])


class CandidateMaker:
    """Makes the drafts of one window. Their levels are found to within ``tolerance`` metres."""

    def __init__(
        self,
        problem: Problem,
        predictor: Predictor,
        ways: Combinations,
        window: Window,
        tolerance: float,
    ) -> None:
        self.problem, self.predictor, self.ways, self.window = problem, predictor, ways, window
        self.tolerance, self.available = tolerance, problem.available(window.edges)
        self.running = np.array([window.state.speeds[pump.id] > 0 for pump in problem.pumps])

    def candidate(self, shares: Array, run_fraction: Array | None, near: Trajectory) -> Candidate:
        """Predict a schedule, from a guess at its levels. ``run_fraction`` says which pumps run."""
        if run_fraction is None:
            run_fraction = self.ways.run_fractions(shares, self.running, self.available)
        run_fraction = (
            np.where(run_fraction > 1 - SHORTEST, 1, run_fraction * (run_fraction > SHORTEST) * 1.0)
            * self.available
        )
        open_valves = np.ones((len(run_fraction), len(self.problem.valves)))
        setting = np.hstack([self.ways.speeds(shares), open_valves])
        return self._predict(
            shares, Schedule(run_fraction, np.zeros(run_fraction.shape, bool), setting), near
        )

    def joined_up(self, candidate: Candidate, floor: Array) -> Candidate:
        """Save a start by putting a part-step run at the end of the step, where that is safe."""
        schedule = candidate.linear.schedule
        late = np.zeros(schedule.run_fraction.shape, dtype=bool)
        late[0] = align(schedule.run_fraction, self.running, ~late)[0] & (
            schedule.run_fraction[0] % 1 > 0
        )
        if not late.any():
            return candidate
        other = self._predict(candidate.shares, replace(schedule, late=late), candidate.linear.path)
        return other if other.breach(floor)[0] <= candidate.breach(floor)[0] + 1e-3 else candidate

    def _predict(self, shares: Array, schedule: Schedule, near: Trajectory) -> Candidate:
        ruled = None
        for _ in range(4):
            linear = self.predictor.linearise(
                self.window, schedule, near, ruled, run_fractions=False
            )
            moved = np.abs(linear.levels - near.at(linear.steps.time)).max(initial=0)
            near, ruled = linear.path, linear.ruled
            self.problem.report(None)
            if moved < self.tolerance:
                break
        # Part-step runs may overlap otherwise than the MILP had them.
        first = slice(0, linear.steps.first[1])
        speeds = (linear.steps.open * linear.steps.setting)[: len(self.running), first]
        really = np.average(self.ways.nearest(speeds.T), axis=0, weights=linear.hours[first])
        return Candidate(np.vstack([really, shares[1:]]), linear)
