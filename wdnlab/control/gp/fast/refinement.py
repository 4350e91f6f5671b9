"""What `gp` does after Algorithm 2. None of this is in the paper.

The binary search gives all pumps the same number of slots off, and only whole slots. The
refinement lets the same successive GPs move the share of each slot for which each pump runs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wdnlab.control import baseline
from wdnlab.control.gp.fast.window import ReducedIterate, ReducedWindow, WarmStart
from wdnlab.control.gp.record import Ending, Iterate, Probe, Stage
from wdnlab.control.gp.search import Search, successive_gps
from wdnlab.errors import SolveError
from wdnlab.network.units import Array

#: An iterate with a residual below this many metres is near enough to the truth to be run.
TRUSTED = 0.1
#: Objectives that differ by less than this, a hundredth of an hour's bill, count as equal.
EQUAL = 0.01
#: A refinement is given up for another plan only if that is better by this much for each hour of
#: the window: a quarter of a per cent of the rules' bill, which is within the model's own error.
CLEARLY_BETTER = 0.0025
#: The search's winner is refined unless the other candidate is better by this much for each hour
#: of the window: 5% of the rules' bill. That is about what a refinement can gain.
HEAD_START = 0.05
#: A refinement can mend a broken limit, so in choosing where to start only this share of the
#: penalty counts.
PENALTY_SHARE = 0.01
#: A schedule that has just been moved on by a slot is nearly right, and needs few evaluations.
EVALUATIONS = 3
#: Switching a pump changes the others' flows in ways that no tangent shows, so a refinement's
#: steps are reined in sooner and harder than a probe's. See ``Stopping`` for the three meanings.
#: With a probe's values, most of Richmond's refinements reach their limit unconverged.
FREE_ITERATES, GROWTH, MISLEADING = 2, 3.0, 0.05


class Refinement:
    """Improves on the winner of one window's search.

    Args:
        window: Makes the iterates.
        search: The finished search.
        iterations: The most GPs in one refinement.
    """

    def __init__(self, window: ReducedWindow, search: Search, iterations: int) -> None:
        self.window, self.search, self.record = window, search, search.record
        self.stop = replace(
            search.stop,
            iterations=iterations,
            free_iterates=FREE_ITERATES,
            growth=GROWTH,
            misleading=MISLEADING,
        )

    def run(self, winner: Probe, previous: Iterate | None) -> tuple[Probe, bool]:
        """The best plan found, and whether the refinement that looked for it converged.

        Args:
            winner: The probe that won the binary search.
            previous: The last window's plan. Without one, the rules' schedule takes its place.
        """
        if previous:
            other = self._evaluate("previous", self.window.warm_start(previous))
        else:
            other = self._evaluate("rules", self._as_the_rules())

        hours = self.window.window.slots * self.window.window.hours
        winner_first = self._promise(winner) <= self._promise(other) + HEAD_START * hours
        refined = self._refine(winner if winner_first else other)
        if winner_first and _merit(other) < _merit(refined) - CLEARLY_BETTER * hours:
            refined = min(refined, self._refine(other), key=_merit)

        unrefined = min(winner, other, key=_merit)
        best = (
            unrefined if _merit(unrefined) < _merit(refined) - CLEARLY_BETTER * hours else refined
        )
        return best if best.result else winner, refined.ending == "converged"

    def _as_the_rules(self) -> WarmStart:
        """The pumps' running times under the file's rules, at full speed."""
        problem, edges = self.window.problem, self.window.window.edges
        run_fraction, levels = baseline.rules_schedule(problem, self.window.predictor, edges)
        full_speed = baseline.setting_range(problem)[1]
        return WarmStart(run_fraction, np.tile(full_speed, (len(run_fraction), 1)), levels)

    def _promise(self, probe: Probe) -> float:
        """A candidate's objective, with most of the penalty for its broken limits forgiven."""
        assert isinstance(probe.result, ReducedIterate)
        return probe.objective - (1 - PENALTY_SHARE) * self.window.weights.penalty(
            probe.result.linear
        )

    def _evaluate(self, stage: Stage, start: WarmStart) -> Probe:
        """Find what a schedule would do, without changing it."""
        self.record.begin(stage)
        iterate = self._settle(start)
        ending: Ending = "converged" if self.stop.has_converged(iterate) else "iteration limit"
        return self._end(iterate, ending)

    def _settle(self, start: WarmStart) -> Iterate:
        """Evaluate a schedule again and again, until its levels stop changing."""
        for _ in range(EVALUATIONS):
            iterate = self.window.evaluate(start)
            self.record.add(iterate)
            if self.stop.has_converged(iterate):
                break
            start = self.window.warm_start(iterate)
        return iterate

    def _refine(self, start: Probe) -> Probe:
        """Successive GPs in which the run fractions move too. The best trusted iterate is kept."""
        self.record.begin("refine", start=start)
        first = self.window.evaluate(self.window.warm_start(start.result), switching=True)

        def solve(last: Iterate | None, proximal_factor: Array | float) -> Iterate:
            assert isinstance(last, ReducedIterate)
            return self.window.improve(
                last, proximal_factor, switching=True, place_anew=last is first
            )

        ending: Ending = "iteration limit"
        best, kept, least, iterate = None, -1, np.inf, None
        try:
            for n, iterate in enumerate(successive_gps(solve, first, self.stop)):
                self.record.add(iterate)
                if iterate.residual <= TRUSTED and iterate.objective <= least + EQUAL:
                    best, kept, least = iterate, n, min(least, iterate.objective)
                if self.stop.has_converged(iterate):
                    ending = "converged"
        except SolveError:
            ending = "no solution"  # what has been found so far still stands
        if iterate and not best:
            # No GP foresaw its own levels well enough, but the last schedule may still be good.
            iterate = self._settle(self.window.warm_start(iterate))
        return self._end(best or iterate, ending, kept)

    def _end(self, result: Iterate | None, ending: Ending, kept: int = -1) -> Probe:
        passed = result is not None and not self.search.fails(result)
        return self.record.end(result, ending, passed, kept)


def _merit(probe: Probe) -> float:
    """A probe's objective, if its result can be trusted."""
    trusted = probe.result is not None and probe.result.residual <= TRUSTED
    return probe.objective if trusted else np.inf
