"""What `gp` does after Algorithm 2. None of this is in the paper.

The binary search gives all pumps the same number of slots off, and only whole slots. The
refinement lets successive GPs move the share of each slot for which each pump runs. It has two
phases:

1. *Exploring.* A few GPs may start or stop any pump in any slot. Such long steps find cheaper
   plans, but the tangents are not true that far out, so a limit is often broken on the way.
2. *Polishing.* The GPs may now only move the ends of the runs. A step is kept only if the true
   objective falls. Otherwise the trust region shrinks and the step is tried again. So the
   iterates cannot wander, and they end at a plan that no small change improves.
"""

from __future__ import annotations

import contextlib
import math
import weakref

import numpy as np

from wdnlab.control.gp.fast.iterate import TRUSTED, ReducedIterate, as_evaluated, result_of
from wdnlab.control.gp.fast.probes import ReducedSearch
from wdnlab.control.gp.fast.trust_region import Reach, Runs
from wdnlab.control.gp.record import Ending, Probe
from wdnlab.control.gp.search import GROWTH, NO_CHANGE, ON_TURNING_BACK
from wdnlab.control.pumps import SHORTEST
from wdnlab.errors import SolveError
from wdnlab.network.units import Array, Mask

#: A schedule whose levels are nearly known needs no more evaluations than this for them to settle.
EVALUATIONS = 5

# The next four are shares of the rules' bill for the window.
#: Exploring goes on while a GP gains this much.
WORTH_EXPLORING = 0.005
#: It also goes on while the penalty is this large. The step has then often changed when a ruled
#: valve switches, and the plans beyond such a change may be the better ones.
FAR_OUT = 0.3
#: A step that promises this much worse than the best so far has gone astray.
ASTRAY = 2.0
#: Polishing ends when a step changes the objective by less than this.
NO_GAIN = 0.0005

#: Exploring may take this share of the refinement's GPs, which leaves enough for polishing.
EXPLORING_SHARE = 0.25
#: Polishing is for mending and not for searching, so run fractions are held this much more firmly.
POLISHING_FACTOR = 5.0
#: After a step that did not help, the next may be at most this share of its length. The second
#: share is for a step that an operating limit spoilt, which says less about the tangents.
SHRINK, SHRINK_AT_A_LIMIT = 0.3, 0.5
#: After one that did help, the next may be this much longer. It is less than undoes one shrinking.
WIDEN = 1.6


class Refinement:
    """One refinement of a probe's result.

    Args:
        search: The finished search, with its window, its record and its tolerances.
        start: The probe to refine.
        iterations: The most GPs that it may solve.
        cap: The most kW that the pumps may draw together.

    Attributes:
        best: The iterate from which it would go on.
        explored: Whether exploring found a plan more promising than the one it started from.
    """

    best: ReducedIterate

    def __init__(
        self, search: ReducedSearch, start: Probe, iterations: int, cap: float = math.inf
    ) -> None:
        self.search, self.window, self.start = search, search.window, start
        self.iterations, self.cap = iterations, cap
        # Where all speeds can vary, each further step gains less, and a coarse model cannot tell.
        judge = self.window.judge
        ends_sooner = judge.is_coarse or self.window.problem.variable.all()
        self._negligible = judge.margin if ends_sooner else NO_GAIN * self.window.hours
        self._solved = 0
        # The iterates in the record. Their models are large, so they are not kept alive here.
        self._noted: list[weakref.ref[ReducedIterate]] = []
        self.explored = False
        self._proximal_factor = np.ones(start.solution.change.shape)  # (slots, controls)
        self._last_change: Array | float = 0.0
        self._pushed: Array | float = 0.0

    def run(self, *, explore: bool = True, hold: bool = False) -> Probe:
        """Refine the probe's result.

        Args:
            explore: If False, the plan is only polished.
            hold: Whether to look for a plan in which no tank's level switches a ruled link.
        """
        window, record = self.window, self.search.record
        record.begin("refine", start=self.start)
        self.best = as_evaluated(result_of(self.start))
        if self.best.residual > self.search.stop.residual:
            self.best = window.evaluate_again(self.best)
        ending: Ending = "no solution"
        with contextlib.suppress(SolveError):  # what has been found so far still stands
            converged = (explore and self._explore(hold)) or self._polish()
            ending = "converged" if converged else "iteration limit"
        best = self._settle(self.best, self.search.stop.residual)
        if weakref.ref(best) not in self._noted:
            self._note(best)
        passed = not self.search.fails(best)
        return record.end(best, ending, passed, kept=self._noted.index(weakref.ref(best)))

    def _explore(self, hold: bool) -> bool:
        """Take long steps for as long as they pay. Returns whether they have converged."""
        window, last = self.window, self.best
        hours, mendable = window.hours, window.mendable
        if hold and last.trips:
            last = window.evaluate_held(last)
        in_turn: list[int] = []  # pumps that are to move one at a time, the last first
        for _ in range(math.ceil(EXPLORING_SHARE * self.iterations)):
            pumps = np.arange(window.pumps) == in_turn.pop() if in_turn else True
            new = self._step(last, "any", 1.0, pumps)
            if new.promise < self.best.promise or self._is_over_the_cap(self.best):
                self.best, self.explored = new, True
            if pumps is True and self._is_at_rest(last, new):
                return True
            far_out = mendable(new) > FAR_OUT * hours or self._is_over_the_cap(new)
            far_out |= self.best.trips and not new.trips  # the first such plan is always rough
            if last.promise - new.promise < WORTH_EXPLORING * hours and not (far_out or in_turn):
                break
            if new.promise > self.best.promise + ASTRAY * hours:
                # Pumps that can each be spared were probably all stopped together. So go back,
                # and move only one at a time, beginning with the one that had most at stake.
                moved = np.abs(new.change[:, : window.pumps]).sum(axis=0)
                in_turn = in_turn or np.argsort(moved * window.weights.size).tolist()
            else:
                self._proximal_factor *= GROWTH
                last = new
        if self.best is not new:  # what held back the later iterates need not hold this one back
            self._pushed = 0.0
        return False

    def _is_at_rest(self, last: ReducedIterate, new: ReducedIterate) -> bool:
        """Whether a step of exploring leaves nothing for polishing to do."""
        at_rest = self.search.stop.has_converged(new)
        if len(self.search.adjustable):  # speeds make the objective smooth, so later gains are less
            at_rest |= new is self.best and 0 <= last.merit - new.merit < self.window.judge.margin
        return at_rest and self.window.mendable(self.best) < self._negligible

    def _polish(self) -> bool:
        """Keep each step that lowers the true objective. Returns whether they have converged."""
        radius = 1.0
        self._proximal_factor[:, : self.window.pumps] *= POLISHING_FACTOR
        while self._solved < self.iterations:
            last = self.best
            tried = self._step(last, "ends", radius)
            new = self._settle(tried, TRUSTED) if tried.promise < last.merit else tried
            if new.merit <= last.merit:
                self.best, radius = new, max(radius, WIDEN * tried.step)
            else:
                at_a_limit = np.abs(tried.push).max(initial=0) > SHORTEST
                radius = tried.step * (SHRINK_AT_A_LIMIT if at_a_limit else SHRINK)
            unchanged = abs(new.objective - last.objective) < self._negligible
            keeps_its_limits = self.window.mendable(self.best) < self._negligible
            if tried.step <= self.search.stop.step or (unchanged and keeps_its_limits):
                return self.best.residual <= TRUSTED
        return False

    def _step(
        self, last: ReducedIterate, runs: Runs, radius: float, pumps: Mask | bool = True
    ) -> ReducedIterate:
        """Solve one GP, and learn from it how far the next may go."""
        reach = Reach(
            runs,
            self._proximal_factor,
            radius=radius,
            pushed=self._pushed,
            cap=self.cap,
            place_anew=runs == "any" and not self._solved,
            pumps=pumps,
            least_step=0.0 if self._is_over_the_cap(last) else self.search.least_step(last),
        )
        new = self.window.improve(last, reach)
        self._note(new)
        self._pushed = np.where(np.abs(new.push) > SHORTEST, new.push, self._pushed)
        change = np.where(np.abs(new.change) > NO_CHANGE, new.change, 0)
        turned_back = change * self._last_change < 0
        self._proximal_factor *= np.where(turned_back, ON_TURNING_BACK, 1)
        self._last_change = np.where(change != 0, change, self._last_change)
        return new

    def _settle(self, iterate: ReducedIterate, metres: float) -> ReducedIterate:
        """Evaluate a schedule again at its own levels, until its residual is this small."""
        for _ in range(EVALUATIONS - 1):
            if iterate.residual > metres:
                iterate = self.window.evaluate_again(iterate)
                self._note(iterate)
        return iterate

    def _is_over_the_cap(self, iterate: ReducedIterate) -> bool:
        return self.cap < math.inf and self.window.weights.peak_kw(iterate.linear) > self.cap

    def _note(self, iterate: ReducedIterate) -> None:
        self._solved += iterate.solved
        self._noted.append(weakref.ref(iterate))
        self.search.record.add(iterate)
