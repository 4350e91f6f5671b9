"""Improving one schedule by successive linear programs, each checked by a run in EPANET."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wdnlab.epanet.sandbox import MINUTE, Sandbox, Trial
from wdnlab.network.units import HOUR, Mask
from wdnlab.study.optimum.goal import Goal
from wdnlab.study.optimum.rates import Surveyor
from wdnlab.study.optimum.schedule import Runs, Schedule, Switching
from wdnlab.study.optimum.switch_times import SwitchProgram

#: A descent takes at most so many programs, and ends when its trust region is this many seconds.
MOST_PROGRAMS, LEAST_RADIUS = 25, 10
#: It also ends when programs promise less than this share of the bill.
LEAST_GAIN = 1e-4
#: It is given up if this many more steps, each as good as the last, would not catch its rival.
HOPE = 4
#: The offers of new runs and rests in one program, times the tanks, are at most about this many.
MOST_OFFERS = 4000
#: A snapshot's power may be this many times the peak of a trial, without being a new peak.
SAME_PEAK = 1.03

by_merit = operator.attrgetter("merit")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A schedule, with its trials at a short hydraulic step and then at the plant's."""

    schedule: Schedule
    trials: list[Trial]
    bill: float
    penalty: float

    @property
    def merit(self) -> float:
        """What the search minimises."""
        return self.bill + self.penalty

    @property
    def peak(self) -> float:
        """The highest total power, in kW."""
        return max(float(trial.power.sum(axis=1).max(initial=0.0)) for trial in self.trials)


@dataclass(frozen=True, eq=False)
class Descent:
    """The means to improve a schedule.

    Attributes:
        goal: What to minimise.
        switching: The limits on switching.
        sandbox: Where schedules are run.
        surveyor: What takes the snapshots.
        step: The short hydraulic step in seconds. Limits must hold at it and at the plant's step.
            With None they need hold only at the plant's.
        spend: Is told the number of variables of each program that is solved.
        spent: Tells whether the work must end now, even in the middle of a descent.
    """

    goal: Goal
    switching: Switching
    sandbox: Sandbox
    surveyor: Surveyor
    step: int | None
    spend: Callable[[int], None]
    spent: Callable[[], bool]

    def judge(self, schedule: Schedule) -> Candidate:
        """Run a schedule in EPANET."""
        self.spend(0)
        orders = schedule.orders()
        short = self.sandbox.run(*orders, step=self.step)
        same = self.step is None or (
            self.step >= self.sandbox.plant_step and not self.goal.full(short).any()
        )
        trials = [short, short if same else self.sandbox.run(*orders)]
        # The plant's step gives the bill that is reported. A search would exploit its errors.
        bill = self.goal.bill(trials[self.step == MINUTE])
        return Candidate(schedule, trials, bill, self.goal.penalty(trials))

    def repaired(self, schedule: Schedule) -> Candidate:
        """Make a schedule keep the limits on switching, and run it."""
        return self.judge(self.switching.repaired(schedule))

    def descend(
        self,
        start: Candidate,
        radius: float = HOUR,
        rival: float = math.inf,
        most: int = MOST_PROGRAMS,
    ) -> Candidate:
        """Move the switch times and the speeds, and keep the runs that there are.

        A step that makes things worse is taken all the same. It has usually missed a limit by a
        little, because the program is only linear, and the next step mends that.

        Args:
            start: A schedule that keeps the limits on switching.
            radius: The first trust region, in seconds.
            rival: The merit that the result must beat to be of any use.
            most: The most programs to solve.
        """
        best = now = start
        failures, idle, last_promise = 0, 0, math.inf
        fixed = np.zeros(len(start.schedule.runs), dtype=bool)
        for _ in range(most):
            if not (found := self._step(now, now.schedule.runs, fixed, radius)):
                break
            schedule, promise = found
            if promise - HOPE * max(now.bill - promise, last_promise - promise, 0) > rival:
                break
            before, now, last_promise = now, self.repaired(schedule), promise
            least_gain = LEAST_GAIN * abs(best.bill)
            idle = idle + 1 if min(promise, now.merit) >= best.merit - least_gain else 0
            failures = 0 if now.merit < best.merit - least_gain / 10 else failures + 1
            best = min(best, now, key=by_merit)
            if failures:
                radius /= 1.5 if failures == 1 else 2
            if failures > 1 and now.merit > before.merit:
                now = best
            if idle > 1 or radius < LEAST_RADIUS:
                break
        return best

    def relax(self, start: Candidate, most: int = MOST_PROGRAMS) -> Candidate:
        """Descend with new runs and rests on offer, and with no limit on their length or number."""
        best, now, radius = start, start, float(HOUR)
        free = np.ones(len(start.schedule.runs), dtype=bool)
        for _ in range(most):
            if self.spent():
                break
            before, now = now, self.judge(self.loosened(now, free, 0.5, radius))
            best = min(best, now, key=by_merit)
            if now.merit >= before.merit - LEAST_GAIN * abs(before.bill):
                radius /= 1.6
            if not math.isfinite(now.merit):
                now = best
            if radius < 2 * 60:  # finer work would be undone by the limits on switching
                break
        return best

    def loosened(
        self,
        now: Candidate,
        free: Mask,
        share: float,
        radius: float,
        span: tuple[float, float] = (0, math.inf),
    ) -> Schedule:
        """The result of one program that may open new runs and rests, and close old ones.

        Args:
            now: The schedule to change.
            free: (pumps,): those whose runs may change in this way.
            share: The share of the control steps in which each is offered a new run or rest.
            radius: The trust region, in seconds.
            span: The seconds between which the offers lie.
        """
        schedule, random = now.schedule, self.surveyor.random
        edges, run_fraction = schedule.edges.astype(int), schedule.run_fraction()
        share = min(share, MOST_OFFERS / (len(self.goal.final) + 1) / max(run_fraction.size, 1))
        offered = (random.random(run_fraction.shape) < share) & self.switching.available & free
        offered &= ((edges[1:] > span[0]) & (edges[:-1] < span[1]))[:, None]
        runs_through = schedule.running(edges[:-1] - 1.0) & schedule.running(edges[:-1] + 1.0)
        runs = []
        for pump, own in enumerate(schedule.runs):
            # An offer has no length: a run anywhere in an idle step, or a rest at a step's edge.
            idle = np.flatnonzero(offered[:, pump] & (run_fraction[:, pump] == 0))
            new_runs = random.integers(edges[idle] + 1, edges[idle + 1]).tolist()
            new_rests = edges[:-1][offered[:, pump] & runs_through[:, pump]].tolist()
            times = sorted([time for run in own for time in run] + 2 * (new_runs + new_rests))
            runs.append(tuple(zip(times[::2], times[1::2], strict=True)))
        found = self._step(now, tuple(runs), free, radius)
        return found[0] if found else schedule

    def _step(
        self, now: Candidate, runs: tuple[Runs, ...], free: Mask, radius: float
    ) -> tuple[Schedule, float] | None:
        """Solve one program. The result is its schedule, and the merit that it promises."""
        if not math.isfinite(now.penalty) or self.spent():
            return None
        goal, surveyor, trial = self.goal, self.surveyor, now.trials[0]
        switches = surveyor.finder.switches(runs, free)
        segments = surveyor.cutter.segments(now.schedule, switches, trial)
        rates = surveyor.rates(segments, trial, goal.empty(trial))
        cap = min(goal.cap, SAME_PEAK * now.peak) if goal.peak_price else math.inf
        program = SwitchProgram(goal, now.schedule, segments, rates, now.trials, radius, cap)
        self.spend(program.size)
        found = program.solve()
        return found and (found[0], now.bill + found[1])
