"""One step of `integer`: the MILPs that are solved, and the check of each by the full model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wdnlab.control.integer.candidate import Candidate, CandidateMaker
from wdnlab.control.integer.milp import Budget
from wdnlab.control.integer.program import Limits, Program
from wdnlab.control.integer.tables import Tables, tabulate
from wdnlab.control.integer.trace import Recorder
from wdnlab.control.mixture import Mixture, same_timetable
from wdnlab.control.objective import CLEARANCE, Objective
from wdnlab.control.peak import Ceiling, Ceilings
from wdnlab.errors import SolveError
from wdnlab.hydraulics.storage import Trajectory

#: The most MILPs from one reference. One or two are usual. A daily cycle has more, since all of its
#: slots must pass the check by the full model.
ROUNDS, CYCLE_ROUNDS = 4, 8
#: How many choices one MILP may change in a daily cycle that has been laid out: enough to move
#: two or three runs, and few enough for the tables to stay true.
CHANGES = 6
#: The metres that a full tank may turn away before a daily cycle is given up for another.
TOUCH = 0.1
#: The metres by which the full model may find a limit passed. Limits are set further in than this.
TOLERANCE = CLEARANCE / 2
#: With a receding horizon only the first slot is run, so later levels need be no truer than this.
ROUGH = 0.25
#: If an answer trips a rule that it was to keep clear of, the next keeps this many more metres off.
FURTHER = 0.1


@dataclass(frozen=True)
class _Trial:
    """The MILP's answer under one ceiling on power."""

    plan: Mixture
    objective: float


@dataclass(frozen=True)
class Search:
    """What all the MILPs of one step share."""

    maker: CandidateMaker
    limits: Limits
    objective: Objective
    budget: Budget
    recorder: Recorder

    def under_ceiling(self, ceilings: Ceilings, reference: Candidate) -> Search:
        """The same search, under the ceiling on power that best suits the demand charge."""
        problem, combinations = self.maker.problem, self.maker.combinations
        tables, window = self._tabulate(reference), self.maker.window
        # Near the least ceiling that will do, branch and bound takes long and changes little.
        budget = replace(self.budget, nodes=0)

        def solve(ceiling: Ceiling) -> _Trial:
            limits = replace(self.limits, allowed=ceiling.allowed)
            program = Program(combinations, tables, reference, limits, self.objective)
            answer = program.solve(budget, lambda points: problem.report(None))
            solution = program.read(answer)
            speeds = combinations.mean_setting(solution.shares, problem.full_speed)
            path = Trajectory(window.edges, solution.levels)
            return _Trial(Mixture(path, solution.shares, speeds), answer.objective)

        ceilings.choose(window, self.objective.cost, solve(ceilings.chosen), solve)
        return replace(self, limits=replace(self.limits, allowed=ceilings.chosen.allowed))

    def best(self, warm_start: Candidate, *, fresh: bool) -> tuple[Program, Candidate]:
        """Solve (12), with care where the file's rules switch other links by the tanks' levels.

        The tables take those switches from a reference, and the MILP's answer may move them. So it
        is solved again with bounds that hold them, as they are in the warm start and as they would
        be with every pump on. The full model says which answer is best.

        Args:
            warm_start: The first reference.
            fresh: Whether it is no earlier plan, and so may be far from the answer.
        """
        maker, found = self.maker, [self._improve(warm_start, fresh=fresh)]
        if not maker.predictor.follower.thresholds or self.limits.cyclic:
            return found[0]

        def is_new(reference: Candidate) -> bool:
            timetable = reference.linear.ruled
            return not any(same_timetable(timetable, other.linear.ruled) for _, other in found)

        if is_new(warm_start):
            found.append(self._improve(warm_start, fresh=fresh, holds_switches=True))
        shares = maker.combinations.nearest(maker.available * maker.problem.full_speed)
        if is_new(all_on := maker.candidate(shares, None, warm_start.linear.path)):
            found.append(self._improve(all_on, fresh=True, holds_switches=True))
        return min(found, key=lambda pair: self._judged(pair[1]))

    def _improve(
        self, reference: Candidate, *, fresh: bool, holds_switches: bool = False
    ) -> tuple[Program, Candidate]:
        """Solve (12), and again about its answer if the full model finds that it breaks a limit.

        Only the first slot need pass that check, except in a daily cycle, which cannot put off
        its end, and which keeps the last step's plan unless it finds a cheaper one. With
        ``holds_switches``, the links under the file's rules must switch as in the reference.
        """
        maker, limits, cyclic = self.maker, self.limits, self.limits.cyclic
        checked, rounds = (slice(None), CYCLE_ROUNDS) if cyclic else (slice(1), ROUNDS)
        fresh = fresh or (cyclic and limits.opened is None)
        lays_out_day = cyclic and fresh
        standing = reference if cyclic and not fresh else None
        candidates, margin = [standing] if standing else [], 0.0

        def violation(candidate: Candidate) -> float:
            """The most metres beyond a limit. Anything within the tolerance counts the same."""
            excess = candidate.linear.levels[1:] + candidate.linear.spill - limits.ceiling
            over = excess[:, ~limits.may_fill].max(initial=0) if cyclic else 0
            under = candidate.violation(limits.floor)[checked].max()
            if candidate is standing:  # it may use up the clearance, and let a tank touch its top
                under, over = under - TOLERANCE, over - TOUCH
            return float(max(under, over, TOLERANCE))

        for number in range(rounds):
            tables = self._tabulate(reference)
            program = Program(
                maker.combinations, tables, reference, limits, self.objective, nested=number > 0
            )
            if holds_switches:
                program.keep_within(maker.predictor.follower.band(reference.linear), margin)
            if cyclic and (number > 1 or not fresh):
                program.stay_near(CHANGES)
            try:
                answer = self.recorder.solve(program, self.budget)
            except SolveError:
                if not candidates:
                    raise
                break
            solution = program.read(answer)
            near = Trajectory(maker.window.edges, solution.levels)
            candidate = maker.candidate(solution.shares, solution.run_fraction, near)
            if holds_switches and candidate.switches > reference.switches and not answer.timed_out:
                candidates.insert(0, candidate)  # to be used only if no other is as safe
                margin += FURTHER
                continue
            candidates.append(candidate)

            as_foreseen = violation(candidate) <= solution.violation[checked].max() + TOLERANCE
            # Tables that were made about a quite different schedule are worth making again.
            changed = (candidate.shares != reference.shares).any()
            rough_tables = changed and (cyclic or (fresh and number == 0) or margin > 0)
            settled = as_foreseen and not rough_tables and not (lays_out_day and number < 2)
            if settled or answer.timed_out:
                break
            reference, margin = candidate, 0.0
        latest_first = candidates[::-1]
        return program, min(latest_first, key=lambda c: (violation(c), cyclic * c.linear.cost))

    def _tabulate(self, reference: Candidate) -> Tables:
        maker = self.maker
        return tabulate(maker.predictor, maker.combinations, reference.linear, maker.available)

    def _judged(self, candidate: Candidate) -> float:
        """A candidate's net cost and broken limits by the full model, in the objective's units."""
        objective, levels = self.objective, candidate.levels
        water_gained = objective.stored(levels[-1]) - objective.stored(levels[0])
        allowed = np.where(np.arange(len(levels) - 1) == 0, TOLERANCE, ROUGH)
        beyond = np.maximum(candidate.violation(self.limits.floor) - allowed, 0).sum()
        penalty = objective.hard * objective.slot_hours * beyond
        return float(objective.cost * (candidate.linear.cost - water_gained) + penalty)
