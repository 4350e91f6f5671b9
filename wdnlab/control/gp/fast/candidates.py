"""Which plan `gp` refines, and which it runs. None of this is in the paper.

Each window has three candidates: the winner of the binary search, the last window's plan moved on
by a slot, and whatever the file's rules would do from here. The plan that runs is never clearly
worse than any of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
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
from wdnlab.control.gp.fast.probes import ReducedSearch
from wdnlab.control.gp.fast.refinement import EVALUATIONS, Refinement
from wdnlab.control.gp.fast.rehearsal import Rehearsal
from wdnlab.control.gp.record import Ending, Probe, Stage
from wdnlab.control.pumps import count_starts, snap
from wdnlab.epanet.lookahead import Ahead
from wdnlab.hydraulics.storage import Trajectory

#: The search's winner is refined unless another candidate is better by this share of the rules'
#: bill for the window, which is about what a refinement can gain.
HEAD_START = 0.05

#: The longest pause between two explorations, in windows. A slot enters a window far from the
#: present, so it is still explored several times before it is run.
LONGEST_PAUSE = 4


@dataclass
class Pause:
    """Exploring often gains nothing on a plan that is already good. It is then tried less often."""

    length: int = 0  #: the windows left out after the last exploration
    left: int = 0  #: those still to come
    hold: bool = True  #: every other exploration tries to keep the ruled links from switching

    def after_exploring(self, *, gained: bool) -> None:
        """Begin the pause that follows an exploration."""
        self.length = self.left = 0 if gained else min(2 * self.length + 1, LONGEST_PAUSE)
        self.hold = not self.hold

    def end_to_hold(self) -> None:
        """A rule has just come into the plan. It is far easier to keep it out now than later."""
        self.left, self.hold = 0, True


class Choice(NamedTuple):
    """The outcome of one window."""

    plan: Probe  #: the plan to run
    converged: bool  #: whether the refinement converged
    #: The plan for the next window to go on from. That window will have the rules' schedule in any
    #: case, so when the rules win, the refined plan is kept instead.
    to_keep: Probe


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
        window, candidates = self.window, [winner]
        if previous:
            candidates.append(self._evaluate("previous", window.warm_start(previous)))
            if result_of(candidates[1]).trips and not previous.trips:
                self.pause.end_to_hold()
        # EPANET has already priced the rules. Only if they might win is the model asked too.
        rules_at_best = self._least_objective(rules) if rules else math.inf
        if rules and rules_at_best < min(map(promise_of, candidates)) - self.margin:
            candidates.append(self._evaluate("rules", self._as_the_rules(rules)))
            rules = None

        refined = self._polish(candidates) if self.pause.left else self._explore(candidates)
        if refined.ending == "iteration limit":  # it was still improving, so give it a second turn
            refined = min(self._refinement(refined).run(), refined, key=merit_of)
        if rules and rules_at_best < min(map(merit_of, [refined, *candidates])) - self.margin:
            candidates.append(self._evaluate("rules", self._as_the_rules(rules)))
        if window.weights.peak:
            planned = self.caps.peak(candidates[1]) if previous else 0.0
            best_unrefined, paused = min(candidates, key=merit_of), bool(self.pause.left)
            refined = self.caps.better_peak(refined, best_unrefined, planned, paused=paused)
        unrefined = min(candidates, key=merit_of)
        best = unrefined if merit_of(unrefined) < merit_of(refined) - self.margin else refined
        plan = self._rehearsed(best)
        to_keep = refined if best.stage == "rules" else plan
        return Choice(plan, refined.ending == "converged", to_keep)

    def _rehearsed(self, chosen: Probe) -> Probe:
        """The chosen plan, with any change that a rehearsal of its first slot calls for."""
        plan = result_of(chosen)
        schedule = self.rehearsal.better_schedule(self.window, plan)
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
        gained = merit_of(refined) < promise_of(start) - self.margin
        if self.window.judge.is_coarse:  # exploring is slow there, so its own steps must have paid
            gained &= refinement.explored
        self.pause.after_exploring(gained=gained)
        went_elsewhere = rival is not start or refinement.explored
        if went_elsewhere and promise_of(rival) < merit_of(refined) - self.margin:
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
        if self.search.is_broken(refined):
            refined = min(refined, self._refinement(refined).run(), key=merit_of)
        return refined

    def _refinement(self, start: Probe) -> Refinement:
        return Refinement(self.search, start, self.iterations, self.caps.cap_for(start))

    def _least_objective(self, rules: Ahead) -> float:
        """The rules' bill and starts, less the water gained. The other terms can only add."""
        weights, driven = self.window.weights, self.window.problem.driven
        running = self.window.limits.running
        starts = count_starts(snap(rules.run_fraction[:, driven]), rules.late[:, driven], running)
        price = self.window.problem.network.prices(self.window.window.edges)
        first, last = weights.storage.level(rules.levels[[0, -1]])
        water_gained = weights.stored(last) - weights.stored(first)
        bill = (price * rules.energy).sum()
        return float(weights.cost * (bill - water_gained) + weights.start @ starts)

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
