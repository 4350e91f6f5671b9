"""Searching for the best cap on the pumps' power, under a demand charge. See also ``peak``."""

from __future__ import annotations

import math

from wdnlab.control.gp.fast.iterate import merit_of, result_of
from wdnlab.control.gp.fast.probes import ReducedSearch
from wdnlab.control.gp.fast.refinement import Refinement
from wdnlab.control.gp.record import Probe

#: Each cap on the power lies this share below the last peak, which takes one large pump away.
CAP_STEP = 0.08
#: The most caps tried in a window whose plan needs a new peak. Other windows try one or two.
MOST_CAPS = 8
#: A demand charge below this share of the rules' bill may be worth paying in full, so a plan with
#: no cap is tried too.
SMALL_CHARGE = 0.25
#: A cap is too low if it leaves a penalty of this many times the rules' bill for the window.
OUT_OF_REACH = 10.0


class Caps:
    """Refines one window's plans under caps on the power.

    Args:
        search: The finished search.
        iterations: The most GPs in one refinement.
    """

    def __init__(self, search: ReducedSearch, iterations: int) -> None:
        self.search, self.window, self.iterations = search, search.window, iterations

    def cap_for(self, start: Probe) -> float:
        """Under a demand charge, a refinement may hardly raise the peak that it starts from."""
        return self.peak(start) * (1 + CAP_STEP / 4) if self.window.weights.peak else math.inf

    def better_peak(
        self, refined: Probe, unrefined: Probe, planned: float, *, paused: bool
    ) -> Probe:
        """Look for a better peak.

        Args:
            refined: The refined plan.
            unrefined: The best candidate as it stands.
            planned: The peak of the last window's plan, in kW.
            paused: Whether exploring has paused in this window.
        """
        best = refined
        if self.window.is_broken(result_of(best)):
            best = self._raise_the_cap(best, MOST_CAPS)
        explores = not planned or not paused
        if explores and self.window.weights.peak * self.peak(best) < SMALL_CHARGE:
            best = min(best, Refinement(self.search, best, self.iterations).run(), key=merit_of)
        leader, paid_for = min(best, unrefined, key=merit_of), self.window.window.state.peak_kw
        if self.peak(leader) > max(planned, paid_for) * (1 + CAP_STEP / 2):
            return min(best, self._lower_the_cap(leader, MOST_CAPS), key=merit_of)
        avoidable = self.peak(best) > paid_for * (1 + CAP_STEP / 2)
        if paused:
            return best
        return self._lower_the_cap(best, 1) if avoidable else self._raise_the_cap(best, 1)

    def _raise_the_cap(self, best: Probe, tries: int) -> Probe:
        """Allow more and more power, until the limits can be kept."""
        cap = self.peak(best)
        for _ in range(tries):
            cap *= 1 + 2 * CAP_STEP  # a cap that only just admits one more pump is of little use
            best = min(
                best, Refinement(self.search, best, self.iterations, cap).run(), key=merit_of
            )
            if not self.window.is_broken(result_of(best)):
                break
        return best

    def _lower_the_cap(self, best: Probe, tries: int) -> Probe:
        """Allow less and less power, down to the peak that has been paid for already."""
        last, paid_for = best, self.window.window.state.peak_kw
        for _ in range(tries):
            cap = max(self.peak(last) * (1 - CAP_STEP), paid_for)
            last = Refinement(self.search, last, self.iterations, cap).run()
            best = min(best, last, key=merit_of)
            out_of_reach = self.window.mendable(result_of(last)) > OUT_OF_REACH * self.window.hours
            if out_of_reach or cap == paid_for or self.peak(last) > cap * (1 + CAP_STEP / 2):
                break
        return best

    def peak(self, probe: Probe) -> float:
        """The highest power in kW, in a probe's plan or earlier in the run."""
        return self.window.weights.peak_kw(result_of(probe).linear)
