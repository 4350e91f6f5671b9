"""The search for the best schedule: descents from several starts, and then changes to the runs.

A descent finds the best switch times for the runs that a schedule has. To find better runs, the
search changes them at random, descends again, and keeps the result if it is better. This is known
as iterated local search.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from wdnlab.epanet.sandbox import MINUTE, Sandbox
from wdnlab.network.units import DAY, HOUR
from wdnlab.study.optimum.beam import Beam
from wdnlab.study.optimum.descent import LEAST_GAIN, MOST_PROGRAMS, Candidate, Descent, by_merit
from wdnlab.study.optimum.goal import Goal
from wdnlab.study.optimum.rates import Surveyor
from wdnlab.study.optimum.schedule import Schedule, Switching
from wdnlab.study.optimum.switches import interacting

#: The budget. Its unit is the work of solving one node once, which takes a microsecond or two.
WORK = 45_000_000
#: A descent is cut short when the work passes these many times the budget, or times the least work
#: if that is more. Only on a very large network does it come to that.
SEARCH_OVERRUN, FINISH_OVERRUN, LEAST_WORK = 1.25, 2.0, 10_000_000
#: In that unit: the fixed work of a solve, of a linear program and of one step of the beam search,
#: and the work for each of a program's variables.
SOLVE_WORK, PROGRAM_WORK, BEAM_WORK, VARIABLE_WORK = 20, 5000, 150, 8
#: The hydraulic step of the search, in seconds. Its costs are within a few thousandths of those at
#: a step of one minute.
SEARCH_STEP = 900
#: While searching, a level may be missed by this many metres for nothing, at the search's step and
#: at the plant's. Otherwise small errors, which the last descent removes, would decide everything.
SLACK = (0.003, 0.02)
#: The search ends when this many changes for each pump and each day have gained nothing.
PATIENCE = 60
#: The beam search takes at most this many pumps at a time, and its width is at most so many partial
#: schedules for each way to set them.
BEAM_PUMPS, BEAM_WIDTH = 3, 300
#: Of the beam's whole schedules, this many of the best are run in full.
FINALISTS = 12
#: On the way to a limit on starts, each stage allows this share of the starts of the last.
FEWER_STARTS = 0.75
#: The caps on the power that are tried with a demand charge, as shares of the peak so far.
CAPS = (0.93, 0.8, 0.6)
#: The first trust regions of the last descents, in seconds. Only small errors are left by then.
FINISHING_RADII = (300, 600, 1800)
#: Each of them takes at most this many programs.
FINISHING_PROGRAMS = 5
#: If tanks must be kept from filling, an hour full is charged as this many hours of pumping.
SHUT_CHARGE = 2.0
#: The same scenario always gives the same schedule.
SEED = 0


def _program_work(variables: int) -> int:
    """The work of a linear program. Past a few thousand variables it grows with their square."""
    return PROGRAM_WORK + VARIABLE_WORK * variables * (1 + variables // 2000)


class Search:
    """One search, with its budget and its seeded random numbers.

    Args:
        goal: What to minimise.
        switching: The limits on switching.
        sandbox: Where schedules are run.
        snapshots: A sandbox of the same scenario with no rules.
        effort: A factor on the budget.
        report: Is told the share of the budget that is spent. It may raise ``Stopped``.

    Attributes:
        best: The best schedule so far, at the hydraulic step of the search.
    """

    def __init__(
        self,
        goal: Goal,
        switching: Switching,
        sandbox: Sandbox,
        snapshots: Sandbox,
        effort: float,
        report: Callable[[float], None],
    ) -> None:
        self.goal, self.switching, self.report = goal, switching, report
        self.sandbox, self.snapshots = sandbox, snapshots
        self.effort, self.budget, self._other_work = effort, effort * WORK, 0
        self.random = np.random.default_rng(SEED)
        self.group = interacting(goal.problem)
        self.best: Candidate | None = None

        surveyor = Surveyor(goal.problem, switching, snapshots, self.random)
        most = max(self.budget, LEAST_WORK)
        lenient = dataclasses.replace(goal, slack=SLACK)
        step = min(SEARCH_STEP, sandbox.plant_step)
        self.rough = Descent(
            lenient,
            switching,
            sandbox,
            surveyor,
            step,
            self._spend,
            lambda: self.work > SEARCH_OVERRUN * most,
        )
        #: The result must hold both at a step of one minute and at the plant's own step.
        self.exact = dataclasses.replace(
            self.rough, goal=goal, step=MINUTE, spent=lambda: self.work > FINISH_OVERRUN * most
        )

    @property
    def work(self) -> int:
        """How much of the budget is spent."""
        solves = self.sandbox.solves + self.snapshots.solves
        return solves * (len(self.sandbox.network.nodes) + SOLVE_WORK) + self._other_work

    def begin(self, starts: Sequence[Schedule]) -> Candidate:
        """Descend from each of these schedules, the most promising first. Returns the best."""
        rough = self.rough
        candidates = sorted(map(rough.repaired, starts), key=by_merit)
        self._keep(candidates[0])
        for start in candidates:
            if self.work > self.budget / 2 and start is not candidates[0]:
                break
            if start is candidates[0]:
                self._keep(rough.descend(start, HOUR / 4, most=self._affordable(start)))
            if not self.switching.whole_steps:
                self._keep(self._relaxed(rough, start))
        return self._keep(candidates[0])

    def explore(self, best: Candidate) -> Candidate:
        """Look for better runs, until the budget or the patience is spent."""
        if self.switching.whole_steps:
            return self._by_beam(best)
        best = self._lower_the_peak(self._insist(best))
        days = math.ceil(self.switching.duration / DAY)
        patience, failures = math.sqrt(self.effort) * PATIENCE * len(self.group) * days, 0
        while len(self.group) and self.work < self.budget and failures < patience:
            changed = self.rough.repaired(self._changed(best))
            found = self.rough.descend(changed, rival=best.merit, most=self._affordable(best))
            gained = found.merit < best.merit - 3 * LEAST_GAIN * abs(best.bill)
            failures, best = 0 if gained else failures + 1, self._keep(found)
        return best

    def finish(self, schedule: Schedule) -> Candidate:
        """Make a schedule keep its limits exactly, at a step of one minute and at the plant's."""
        found = self._made_exact(self.goal, schedule)
        missed = any(map(self.goal.missed, found.trials))
        missed &= not self.rough.spent()
        if missed and self.goal.full(found.trials[0]).any() and not self.switching.whole_steps:
            # The two steps differ most where a tank is full, so try to keep the tanks from filling.
            shut = SHUT_CHARGE * self.goal.hour
            wary = dataclasses.replace(
                self.rough, goal=dataclasses.replace(self.rough.goal, shut=shut)
            )
            schedule = self._relaxed(wary, wary.judge(schedule)).schedule
            again = self._made_exact(dataclasses.replace(self.goal, shut=shut), schedule)
            found = min(found, again, key=self.rank)
        return self.at_the_plants_step(found) if self.goal.missed(found.trials[-1]) else found

    def at_the_plants_step(self, *starts: Candidate) -> Candidate:
        """The cheapest schedule near these that keeps the limits at the plant's step alone.

        That is all that a controller's run is held to. It is also the last resort when no schedule
        has been found that keeps them at both steps.
        """
        loose = dataclasses.replace(self.exact, step=None)
        mending = dataclasses.replace(loose, goal=self.goal.mending())
        found = list(starts)
        for start in starts:
            most = self._affordable(start)
            lower = loose.descend(loose.judge(start.schedule), HOUR / 2, most=most)
            found += [
                lower,
                mending.descend(mending.judge(lower.schedule), most=FINISHING_PROGRAMS),
            ]
        sound = [each for each in found if not self.goal.missed(each.trials[-1])]
        best = min(sound, key=lambda each: each.bill, default=starts[0])
        return best if best in starts else self.exact.judge(best.schedule)

    def rank(self, candidate: Candidate) -> tuple[bool, bool, bool, float]:
        """The order of finished schedules. Limits come first, and the plant's step most of all."""
        minute, plant = (bool(self.goal.missed(trial)) for trial in candidate.trials)
        return plant, minute, not self.goal.holds(candidate.trials), candidate.merit

    def _made_exact(self, goal: Goal, schedule: Schedule) -> Candidate:
        """Short descents, each with a stricter goal than the last, until the limits hold."""
        found = [self.exact.judge(schedule)]
        for radius in FINISHING_RADII:
            descent = dataclasses.replace(self.exact, goal=goal)
            start = dataclasses.replace(found[-1], penalty=goal.penalty(found[-1].trials))
            last = descent.descend(start, radius, most=FINISHING_PROGRAMS)
            found.append(dataclasses.replace(last, penalty=self.goal.penalty(last.trials)))
            if self.goal.holds(last.trials):
                break
            goal = goal.mending()
        return min(found, key=self.rank)

    def _spend(self, variables: int) -> None:
        self._other_work += variables and _program_work(variables)
        self.report(min(self.work / self.budget, 1.0))

    def _affordable(self, candidate: Candidate) -> int:
        """How many programs one descent may take. On a large network that is fewer than usual."""
        network, schedule = self.sandbox.network, candidate.schedule
        segments = len(schedule.edges) + 2 * sum(map(len, schedule.runs))
        solves = sum(len(trial.hours) for trial in candidate.trials) + 3 * segments
        work = solves * (len(network.nodes) + SOLVE_WORK)
        work += _program_work(2 * segments * (len(network.tanks) + 1))
        return int(np.clip(self.budget / 4 / work, 4, MOST_PROGRAMS))

    def _keep(self, candidate: Candidate) -> Candidate:
        """Note a schedule, and return the best so far."""
        self.best = min(self.best or candidate, candidate, key=by_merit)
        return self.best

    def _relaxed(self, descent: Descent, start: Candidate) -> Candidate:
        """Find good runs with no limits on switching, then bring them within those limits."""
        most = self._affordable(start)
        relaxed, limit = descent.relax(start, most), self.switching.max_starts
        # Starts are taken away a few at a time, so that the other runs can make up for them.
        starts = max(
            (max(self.switching.starts(runs)) for runs in relaxed.schedule.runs), default=0
        )
        while limit and (starts := int(FEWER_STARTS * starts)) > limit:
            easier = dataclasses.replace(descent, switching=self.switching.with_limit(starts))
            relaxed = easier.descend(easier.repaired(relaxed.schedule), HOUR / 2, most=most // 4)
        return descent.descend(descent.repaired(relaxed.schedule), HOUR / 2, most=most)

    def _insist(self, best: Candidate) -> Candidate:
        """Try harder to keep a limit that is missed by more than the finish can mend.

        First start again with every pump on, and then raise the charges for missing it.
        """
        if self._falls_short(best):
            schedule, steps = (
                best.schedule,
                list(itertools.pairwise(best.schedule.edges.astype(int).tolist())),
            )
            for pump, in_service in enumerate(self.switching.available.T):
                schedule = schedule.with_runs(pump, itertools.compress(steps, in_service))
            flat_out = self.rough.repaired(schedule)
            self._keep(flat_out)
            best = self._keep(self._relaxed(self.rough, flat_out))
        for _ in range(2):
            if self._falls_short(best):
                self.rough = dataclasses.replace(self.rough, goal=self.rough.goal.stricter())
                self.goal = self.goal.stricter()
                self.exact = dataclasses.replace(self.exact, goal=self.goal)
                self.best = best = self.rough.judge(best.schedule)
                self._keep(self.rough.descend(best, most=self._affordable(best)))
                best = self._keep(self._relaxed(self.rough, best))
        return best

    def _falls_short(self, best: Candidate) -> bool:
        return bool(self.goal.missed(best.trials[0], SLACK[1])) and not self.rough.spent()

    def _lower_the_peak(self, best: Candidate) -> Candidate:
        """Try caps on the power. A descent alone cannot see what a whole pump less would save."""
        shares = list(CAPS) if self.goal.peak_price else []
        while shares and self.work < self.budget:
            goal = dataclasses.replace(self.rough.goal, cap=shares[0] * best.peak)
            capped = dataclasses.replace(self.rough, goal=goal)
            found = self._relaxed(capped, capped.judge(best.schedule))
            found = self.rough.descend(self.rough.judge(found.schedule), HOUR / 4, best.merit)
            if found.merit >= best.merit or found.peak > goal.cap:
                del shares[0]
            best = self._keep(found)
        return best

    def _changed(self, best: Candidate) -> Schedule:
        """A schedule with some of its runs changed at random."""
        random, schedule, last = self.random, best.schedule, self.switching.duration
        pump = int(random.integers(len(self.group)))
        partners = self.group == self.group[pump]
        change = random.choice(["loosen", "loosen", "drop", "join", "move", "split", "hand over"])
        runs = list(schedule.runs[pump])
        if change == "loosen" or not runs:
            free = (partners, np.arange(len(partners)) == pump, partners | True)[random.integers(3)]
            middle, reach = random.uniform(0, last), random.choice([3, 6, 12]) * HOUR
            share, radius = random.choice([0.1, 0.3, 0.7]), random.choice([600, 1800, 3600])
            return self.rough.loosened(best, free, share, radius, (middle - reach, middle + reach))

        i = int(random.integers(len(runs)))
        before, after = runs[i - 1][1] if i else 0, runs[i + 1][0] if runs[i + 1 :] else last
        begin, end = runs.pop(i)
        length = min(end - begin, int(random.uniform(0.5, 4) * HOUR))
        forwards = random.random() < 0.5
        if change == "join":
            runs.append((begin, after) if forwards else (before, end))
        elif change == "move":  # a part of the run goes to another time of day
            at = int(np.clip(begin + random.normal() * 6 * HOUR, 0, last - length))
            runs += [
                (begin, end - length) if forwards else (begin + length, end),
                (at, at + length),
            ]
        elif change == "split":
            at = int(random.uniform(begin, end))
            runs += [(begin, at), (at + length // 2, end)]
        elif change == "hand over":
            other = int(random.choice(np.flatnonzero(partners)))
            schedule = schedule.with_runs(other, [*schedule.runs[other], (begin, end)])
            # A pump that would hand the run to itself runs it an hour or two earlier or later.
            shift = int(random.normal() * 2 * HOUR) if other == pump else 0
            runs += [(begin + shift, end + shift)] * (forwards or other == pump)
        return schedule.with_runs(pump, runs)

    def _by_beam(self, best: Candidate) -> Candidate:
        """Schedule each group of interacting pumps in turn, with the others as they are."""
        groups = [np.flatnonzero(self.group == label).tolist() for label in np.unique(self.group)]
        parts = [g[i : i + BEAM_PUMPS] for g in groups for i in range(0, len(g), BEAM_PUMPS)]
        # Groups draw on each other's tanks, and speeds change the best runs, so go round again.
        turns = parts * (1 if len(parts) == 1 and not self.goal.problem.variable.any() else 3)
        # A descent cannot mend whole steps, so from here on schedules are judged exactly.
        self.best = best = self.exact.judge(best.schedule)
        for turn, pumps in enumerate(turns):
            work = (self.budget - self.work) / (len(turns) - turn)
            if work <= 0:
                break
            found = self._beam(best.schedule, pumps, [None], 0.7 * work)
            if self.goal.missed(found.trials[0]):  # at a step of one minute
                again = self._beam(best.schedule, pumps, [5 * MINUTE, None], 0.3 * work)
                found = min(found, again, key=self.rank)
            if self.rough.surveyor.adjustable.size:
                tuned = self.rough.descend(self.rough.judge(found.schedule))
                found = min(found, self.finish(tuned.schedule), key=self.rank)
            self.best = best = min(best, found, key=self.rank)
        return best

    def _beam(
        self, schedule: Schedule, pumps: list[int], steps: list[int | None], work: float
    ) -> Candidate:
        """The best schedule that a beam search of these pumps finds with so much work."""
        sandbox, control_step = self.sandbox, self.switching.step
        beam = Beam(self.goal, self.switching, sandbox, schedule, pumps, steps)
        solves = sum(math.ceil(control_step / (step or sandbox.plant_step)) for step in steps)
        each = solves * (len(sandbox.network.nodes) + SOLVE_WORK) + BEAM_WORK * len(steps)
        affordable = work / (each * beam.ways * len(schedule.setting))
        width = int(np.clip(affordable, 2, BEAM_WIDTH * 2 ** len(pumps)))

        def advanced() -> None:
            self._other_work += BEAM_WORK * len(steps)
            self._spend(0)

        found: list[Candidate] = []
        for finalist in beam.search(width, advanced)[: min(FINALISTS, 1 + width // 20)] or [
            schedule
        ]:
            found.append(self.exact.judge(finalist))
            if self.goal.holds(found[-1].trials):
                break
        return min(found, key=self.rank)
