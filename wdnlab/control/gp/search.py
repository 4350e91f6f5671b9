"""Algorithm 2: successive geometric programs (GPs) inside a binary search over the pumps.

A *probe* switches the pumps off in their m most expensive time slots. It then solves one GP after
another, until the solutions stop changing. The search looks for the largest m that is still safe.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wdnlab.control.gp.record import Ending, Iterate, Probe, Recorder
from wdnlab.control.protocol import Problem
from wdnlab.errors import SolveError
from wdnlab.network.units import Array, Mask

#: Lines 16 to 19, which solve one GP. The arguments are the last iterate (None for a cold start),
#: the pumps that are on as (slots, pumps), and the factor on the proximal weight.
SolveGP = Callable[[Iterate | None, Mask, Array | float], Iterate]

# The proximal weight is a charge on moving away from the last iterate. It is not in the paper.
#: A setting that turns back has overshot, so its weight is multiplied by this. Doubling
#: would just halve the overshoot, and a little more ends the swing sooner.
ON_TURNING_BACK = 3.0
#: A smaller change of a setting is rounding error, and has no direction.
NO_CHANGE = 1e-3
#: After this many GPs the iterates only drift along a flat valley of the objective.
FREE_ITERATES = 5
#: From then on every proximal weight grows by this factor with each GP, which ends the drift.
GROWTH = 1.5


@dataclass(frozen=True)
class Stopping:
    """When successive GPs stop: line 4."""

    iterations: int = 40  #: maxIter. A probe rarely needs ten.
    step: float = 0.01  #: the largest change of a setting. A drive is set to about 1%.
    residual: float = 0.01  #: the largest error in the true equations: 1 cm, as a gauge reads

    def has_converged(self, iterate: Iterate) -> bool:
        return iterate.step <= self.step and iterate.residual <= self.residual


def successive_gps(
    solve: Callable[[Iterate | None, Array | float], Iterate], last: Iterate | None, stop: Stopping
) -> Iterator[Iterate]:
    """Lines 4 to 35: yield the solution of each GP, taken about the one before.

    Args:
        solve: Solves one GP, given the last iterate and the factor on the proximal weight.
        last: Where to start, or None for a cold start.
        stop: When to stop.
    """
    proximal_factor: Array | float = 1.0
    last_change: Array | float = 0.0
    for n in range(1, stop.iterations + 1):
        last = solve(last, proximal_factor)
        yield last
        if stop.has_converged(last):
            return
        change = np.where(np.abs(last.change) > NO_CHANGE, last.change, 0)
        proximal_factor = proximal_factor * np.where(change * last_change < 0, ON_TURNING_BACK, 1)
        if n > FREE_ITERATES:
            proximal_factor = proximal_factor * GROWTH
        last_change = np.where(change != 0, change, last_change)


def pumps_on(m: int, price: Array, safe: Mask, fills: Mask) -> Mask:
    """Lines 6 to 15, Table V: which pumps are on, as (slots, pumps).

    A pump is off in its m most expensive slots, among those in which its tanks are safe. Of two
    slots at the same price the earlier is taken first. Table V happens to take the later.

    Args:
        m: The most slots in which a pump is off.
        price: (slots, pumps): the price of electricity.
        safe: (slots, tanks): whether a tank is at or above its safety level.
        fills: (pumps, tanks): the pump-tank pairs. A pump that fills no tank always stays on.
    """
    fills_an_unsafe_tank = ~safe @ fills.T  # for booleans, @ means "for any tank"
    may_rest = fills.any(axis=1) & ~fills_an_unsafe_tank
    most_expensive_first = np.argsort(np.where(may_rest, -price, np.inf), axis=0, kind="stable")
    rank = np.argsort(most_expensive_first, axis=0)  # each slot's place in that order, from 0
    return np.asarray(~(may_rest & (rank < m)))


class Search:
    """Algorithm 2 for one window.

    Args:
        problem: The network and its limits.
        solve: Solves one GP of this window.
        stop: When a probe's GPs stop.
        record: Keeps what happens, for the solver view.
        earlier: The last window's probes. Each is a warm start for the probe with the same m.
    """

    #: An iterate that has not converged can be wrong by about its residual. So a probe is cut short
    #: only for limits that it misses by more than this many residuals.
    doubt = 2.0

    def __init__(
        self,
        problem: Problem,
        solve: SolveGP,
        stop: Stopping,
        record: Recorder,
        earlier: Sequence[Probe] = (),
    ) -> None:
        self.problem, self.solve, self.stop, self.record = problem, solve, stop, record
        self.warm_starts = {probe.m: probe.result for probe in earlier}
        self.probes: list[Probe] = []

    def run(self, right: int) -> Probe:
        """Search for m from 0 up to, but not including, ``right``. Returns the winning probe."""
        left = 0  # line 1
        self.probe(0, [left, right])
        while left < right - 1:  # line 2
            m = (left + right + 1) // 2  # line 42
            if self.probe(m, [left, right]).passed:  # lines 37 to 41
                left = m
            else:
                right = m
        passed = [probe for probe in self.probes if probe.passed]
        return self.record.winner(min(passed, key=self.rank))  # line 44

    def probe(self, m: int, bracket: list[int]) -> Probe:
        """Lines 3 to 36: solve GPs with the pumps off in m slots, until they converge or fail."""

        def solve(last: Iterate | None, proximal_factor: Array | float) -> Iterate:
            on = pumps_on(m, self.record.price, self.safe_slots(last), self.problem.fills)
            return self.solve(last, on, proximal_factor)

        self.record.begin("bisect", m=m, bracket=bracket)
        ending: Ending = "iteration limit"
        iterate = None
        try:
            for iterate in successive_gps(solve, self.warm_start(m), self.stop):
                self.record.add(iterate)
                if self.stop.has_converged(iterate):
                    ending = "converged"
                elif self.fails(iterate, self.doubt * iterate.residual):  # lines 30 to 32
                    ending = "shown to fail"
                    break
        except SolveError:
            if not self.probes:
                raise  # there is no plan even with all pumps on
            ending = "no solution"
        passed = iterate is not None and ending != "no solution" and not self.fails(iterate)
        self.probes.append(self.record.end(iterate, ending, passed))
        return self.probes[-1]

    def warm_start(self, m: int) -> Iterate | None:
        """Line 3. The nearest solution known: this m in the last window, or else the last probe."""
        return self.warm_starts.get(m) or (self.probes[-1].result if self.probes else None)

    def safe_slots(self, last: Iterate | None) -> Mask:
        """Line 9, as (slots, tanks). Judging it with all pumps on keeps it from flickering."""
        if not self.probes:
            return np.ones((len(self.record.price), len(self.problem.safety)), dtype=bool)
        return ~self.all_on.violations.unsafe()

    def fails(self, iterate: Iterate, allowance: float = 0.0) -> bool:
        """Lines 20 to 30: whether tanks are unsafe, or pressure lacks, more often than with m = 0.

        A limit that is missed by no more than ``allowance`` metres is not counted.
        """
        return bool(self.probes) and iterate.violations.exceed(self.all_on.violations, allowance)

    def rank(self, probe: Probe) -> tuple[bool, float]:
        """Line 44. The least objective wins, but only a converged one can be believed."""
        return probe.ending != "converged", probe.objective

    @property
    def all_on(self) -> Iterate:
        """The solution for m = 0."""
        return self.probes[0].solution
