"""Which plan `gp` refines, and which it runs. None of this is in the paper.

Each window has three candidates: the winner of the binary search, the last window's plan moved on
by a slot, and whatever the file's rules would do from here. The plan that runs is never clearly
worse than any of them. ``pause.py`` says when some of this work is left out.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wdnlab.control.baseline import setting_range
from wdnlab.control.gp.fast.caps import Caps
from wdnlab.control.gp.fast.iterate import (
    ReducedIterate,
    WarmStart,
    merit_of,
    promise_of,
    result_of,
)
from wdnlab.control.gp.fast.pause import LONGEST_PAUSE, Pause, age
from wdnlab.control.gp.fast.probes import ReducedSearch
from wdnlab.control.gp.fast.refinement import EVALUATIONS, Refinement
from wdnlab.control.gp.fast.rehearsal import Rehearsal
from wdnlab.control.gp.record import Ending, Probe, Stage
from wdnlab.epanet.lookahead import Ahead
from wdnlab.hydraulics.storage import Trajectory

#: The search's winner is refined unless another candidate is better by this share of the rules'
#: bill for the window, which is about what a refinement can gain.
HEAD_START = 0.05


class Choice(NamedTuple):
    """The outcome of one window."""

    plan: Probe  #: the plan to run
    converged: bool  #: whether the refinement converged
    #: The plan for the next window to go on from. That window will have the rules' schedule in any
    #: case, so when the rules win, the refined plan is kept instead, unless it is broken.
    to_keep: ReducedIterate


class Candidates:
    """Improves on the winner of one window's search.

    Args:
        search: The finished search.
        iterations: The most GPs in one refinement.
        pause: The run's memory of whether exploring pays.
        rehearsal: Tries the chosen plan in EPANET.
    """

    def __init__(
        self, search: ReducedSearch, iterations: int, pause: Pause, rehearsal: Rehearsal
    ) -> None:
        self.search, self.window, self.rehearsal = search, search.window, rehearsal
        self.iterations, self.caps, self.pause = iterations, Caps(search, iterations), pause
        self.margin = self.window.judge.margin

    def choose(self, winner: Probe, previous: ReducedIterate | None, rules: Ahead | None) -> Choice:
        """Refine the candidates, and choose the plan to run.

        Args:
            winner: The probe that won the binary search.
            previous: The last window's plan, if there is one.
            rules: What the rules would do, if EPANET could follow them.
        """
        window, pause = self.window, self.pause
        # EPANET has already priced the rules. Only if they might win is the model asked too.
        rules_at_best = window.judge.at_best(rules, window.problem) if rules else math.inf
        beats_the_rules = merit_of(winner) < rules_at_best + self.margin
        if previous and beats_the_rules and pause.confirms(window, winner, previous):
            pause.left = max(pause.left - 1, 0)
            return Choice(self._rehearsed(winner, rules), converged=True, to_keep=previous)
        if previous and age(previous, window) > LONGEST_PAUSE:
            previous = None  # too much of it would be a guess

        best, refined = self._compete(winner, previous, rules, rules_at_best)
        pause.search_is_near = merit_of(winner) < merit_of(best) + HEAD_START * window.hours
        plan = self._rehearsed(best, rules)
        is_sound = not window.is_broken(result_of(refined))
        to_keep = refined if best.stage == "rules" and is_sound else plan
        return Choice(plan, refined.ending == "converged", result_of(to_keep))

    def _compete(
        self,
        winner: Probe,
        previous: ReducedIterate | None,
        rules: Ahead | None,
        rules_at_best: float,
    ) -> tuple[Probe, Probe]:
        """Evaluate and refine the candidates. Returns the best plan, and the best refined one."""
        window, candidates = self.window, [winner]
        if previous:
            candidates.append(self._evaluate("previous", window.warm_start(previous)))
            if result_of(candidates[1]).trips and not previous.trips:
                self.pause.end_to_hold()
        # Moved on by a slot, a coarsely predicted plan often looks worse than it is. It took many
        # windows to find, so it is refined before the rules may replace it.
        rules_wait = previous and window.judge.is_coarse
        might_win = rules_at_best < min(map(promise_of, candidates)) - self.margin
        if rules and might_win and not rules_wait:
            candidates.append(self._evaluate("rules", self._as_the_rules(rules)))
            rules = None

        refined = self._polish(candidates) if self.pause.left else self._explore(candidates)
        if refined.ending == "iteration limit":  # it was still improving, so give it a second turn
            refined = min(self._refinement(refined).run(), refined, key=merit_of)
        if rules and rules_at_best < min(map(merit_of, [refined, *candidates])) - self.margin:
            candidates.append(self._evaluate("rules", self._as_the_rules(rules)))
        unrefined = min(candidates, key=merit_of)
        if window.weights.peak:
            planned = self.caps.peak(candidates[1]) if previous else 0.0
            refined = self.caps.better_peak(refined, unrefined, planned, paused=self.pause.left > 0)
        is_clearly_better = merit_of(unrefined) < merit_of(refined) - self.margin
        return unrefined if is_clearly_better else refined, refined

    def _rehearsed(self, chosen: Probe, rules: Ahead | None) -> Probe:
        """The chosen plan, with any change that a rehearsal of its first slot calls for."""
        plan = result_of(chosen)
        schedule = self.rehearsal.better_schedule(self.window, plan, rules)
        if schedule is None:
            return chosen
        start = self.window.warm_start(plan)
        start = replace(start, run_fraction=schedule.run_fraction, late=schedule.late)
        return self._evaluate("rehearsal", start, chosen)

    def _explore(self, candidates: list[Probe]) -> Probe:
        """Refine the most promising candidate, and another if the result is disappointing."""
        winner, rival = candidates[0], min(candidates, key=promise_of)
        winner_first = promise_of(winner) < promise_of(rival) + HEAD_START * self.window.hours
        start = winner if winner_first else rival
        refinement = self._refinement(start)
        refined = refinement.run(hold=self.pause.hold)
        self.pause.after_exploring(gained=merit_of(refined) < promise_of(start) - self.margin)
        went_elsewhere = rival is not start or refinement.explored
        # A promise leaves out all of the penalty, but no plan escapes the part that is unavoidable.
        unavoidable = self.window.unavoidable(result_of(refined))
        if went_elsewhere and promise_of(rival) + unavoidable < merit_of(refined) - self.margin:
            again = self._refinement(rival).run(explore=rival is not start)
            return min(refined, again, key=merit_of)
        return refined

    def _polish(self, candidates: list[Probe]) -> Probe:
        """During a pause: take the winner if none is better, or else polish the best candidate."""
        self.pause.left -= 1
        winner, rival = candidates[0], min(candidates, key=promise_of)
        if winner.ending == "converged" and merit_of(winner) < promise_of(rival) + self.margin:
            return winner
        refined = self._refinement(rival).run(explore=False)
        if self.window.is_broken(result_of(refined)):
            refined = min(refined, self._refinement(refined).run(), key=merit_of)
        return refined

    def _refinement(self, start: Probe) -> Refinement:
        return Refinement(self.search, start, self.iterations, self.caps.cap_for(start))

    def _as_the_rules(self, rules: Ahead) -> WarmStart:
        """The rules' schedule for the driven pumps, with each throttled valve wide open."""
        window, problem = self.window, self.window.problem
        driven, (least, most) = problem.driven, setting_range(problem)
        setting = np.tile(most, (window.window.slots, 1))
        setting[:, : len(driven)] = rules.speed[:, driven]
        levels = Trajectory(window.window.edges, window.weights.storage.level(rules.levels))
        run_fraction, late = rules.run_fraction[:, driven], rules.late[:, driven]
        return WarmStart(run_fraction, setting.clip(least, most), levels, late)

    def _evaluate(self, stage: Stage, start: WarmStart, source: Probe | None = None) -> Probe:
        """Find what a schedule would do, by evaluating it until its levels stop changing."""
        search = self.search
        search.record.begin(stage, start=source)
        iterate = self.window.evaluate(start)
        search.record.add(iterate)
        for _ in range(EVALUATIONS - 1):
            if iterate.residual > search.stop.residual:
                iterate = self.window.evaluate_again(iterate)
                search.record.add(iterate)
        converged = iterate.residual <= search.stop.residual
        ending: Ending = "converged" if converged else "iteration limit"
        return search.record.end(iterate, ending, passed=not search.fails(iterate))
