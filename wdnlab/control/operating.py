"""The operator's limits, which every optimising controller obeys through this file.

A scenario may ask for a least run time, a least rest time, switching only at whole control steps,
a limit on starts, and tanks that are refilled by the end of the run. Times are counted in slots
from the start of the window. Arrays are (slots, pumps) unless a function says otherwise.
"""

from __future__ import annotations

import math

import numpy as np

from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import SHORTEST, Run, StartLimit, as_slots, running_now, runs, snap
from wdnlab.network.orders import State
from wdnlab.network.units import Array, Mask

#: Times that differ by less than this share of a slot, a few milliseconds, are the same.
SAME = 1e-6


class SwitchLimits:
    """When the driven pumps may start and stop in one window.

    Args:
        problem: The run's problem. Its scenario holds the limits.
        state: What was measured as the window begins.
        edges: The boundaries of the window's slots, in seconds.
        max_starts: A controller's own limit on each pump's starts in a day; 0 for none. If the
            scenario has a limit too, the tighter one holds.

    Attributes:
        least_run, least_rest: In slots. With ``whole_steps`` they are whole numbers.
        running: (pumps,): whether each is running as the window begins.
        locked: (pumps,): for how many more slots each must stay as it is now.
        available: False during an outage.
        starts: The limit on starts, if there is one.
    """

    def __init__(self, problem: Problem, state: State, edges: Array, max_starts: int = 0) -> None:
        scenario, step = problem.scenario, float(edges[1] - edges[0])
        self.whole_steps = scenario.whole_steps
        self.running = running_now(state, problem.pumps)
        self.available = problem.available(edges)

        least = 60 * np.array([scenario.min_run_minutes, scenario.min_rest_minutes]) / step
        since = np.array([state.since.get(pump.id, math.inf) for pump in problem.pumps]) / step
        locked = np.maximum(np.where(self.running, least[0], least[1]) - since, 0)
        if self.whole_steps:
            least, locked = np.ceil(least - SAME), np.ceil(locked - SAME)
        self.least_run, self.least_rest = float(least[0]), float(least[1])
        self.locked: Array = locked

        limit = min(filter(None, (max_starts, scenario.max_starts)), default=0)
        used = [state.starts[pump.id] for pump in problem.pumps]
        self.starts = StartLimit(limit, edges, self.running, used) if limit else None

    def enforce(self, run_fraction: Array, late: Mask, needed: Mask | bool) -> tuple[Array, Mask]:
        """A nearby schedule that keeps every limit. One that already does is returned as it is.

        Args:
            run_fraction: The share of each slot for which a pump runs.
            late: Whether it runs at the end of the slot, and not at its beginning.
            needed: Where its tanks are low. There the schedule is rounded towards more pumping,
                and elsewhere to whatever is nearest.

        Returns:
            The new run fractions, and which of them are late.
        """
        run_fraction, late = snap(run_fraction) * self.available, late.copy()
        needed = np.full(late.shape, needed)
        if self.whole_steps:
            run_fraction = _whole_slots(run_fraction, needed)
        for pump in self._in_doubt(run_fraction).nonzero()[0].tolist():
            asked = runs(run_fraction[:, pump], late[:, pump])
            allowed = self._long_enough(pump, asked, needed[:, pump])
            if self.starts:
                allowed = self.starts.enforce(pump, allowed)
            allowed = self._in_service(pump, allowed)
            if allowed != asked:
                run_fraction[:, pump], late[:, pump] = as_slots(allowed, len(run_fraction))
        return run_fraction, late

    def _in_doubt(self, run_fraction: Array) -> Mask:
        """(pumps,): those that may break a limit. Looking at only these saves time."""
        short_run = (run_fraction > 0) & (run_fraction < self.least_run - SAME)
        short_rest = (run_fraction < 1) & (1 - run_fraction < self.least_rest - SAME)
        return np.asarray(
            (short_run | short_rest).any(axis=0) | (self.locked > 0) | (self.starts is not None)
        )

    def _long_enough(self, pump: int, asked: list[Run], needed: Mask) -> list[Run]:
        """Lengthen or remove each run and rest that is too short, from the first to the last."""
        slots, locked = len(needed), float(self.locked[pump])
        # A pump that is running now has a first run, if only one of no length.
        kept: list[Run] = [(0.0, min(locked, slots))] if self.running[pump] else []
        for begin, end in asked:
            is_needed = needed[int(begin) : math.ceil(end)].any()
            earliest = locked
            if kept:
                stopped = kept[-1][1]
                rest = begin - stopped
                too_short = self.least_rest if is_needed else self.least_rest / 2
                if rest < max(too_short - SAME, SAME):  # the pump carries on without the rest
                    kept[-1] = (kept[-1][0], max(stopped, end))
                    continue
                # A pump switches at most once inside a slot.
                earliest = max(stopped + self.least_rest, math.ceil(stopped - SAME))
            if begin < earliest - SAME:
                begin = earliest
            length = end - begin
            if length < self.least_run - SAME and end < slots:  # it may go on past the window
                if length < self.least_run / 2 and not is_needed:
                    continue
                if begin % 1:  # a late run grows backwards, and so stays in its own slot
                    begin = max(end - self.least_run, earliest)
                end = begin + self.least_run
            if begin % 1 and end < math.ceil(begin):  # a run must touch an edge of its slot
                begin, end = math.ceil(begin) - (end - begin), math.ceil(begin)
            if begin < min(end, slots):
                kept.append((begin, min(end, slots)))
        return [(begin, end) for begin, end in kept if end > begin]

    def _in_service(self, pump: int, its_runs: list[Run]) -> list[Run]:
        """End each run at an outage. If that makes it too short, it does not start at all."""
        outage, kept = np.flatnonzero(~self.available[:, pump]), []
        for begin, end in its_runs:
            met = outage[(outage + 1 > begin) & (outage < end)]
            if len(met):
                end = float(met[0])
                under_way = begin == 0 and self.running[pump]
                if end - begin < (SAME if under_way else max(self.least_run - SAME, SAME)):
                    continue
            kept.append((begin, end))
        return kept


def _whole_slots(run_fraction: Array, needed: Mask) -> Array:
    """Round each run fraction to 0 or 1. What is lost or gained is made up in a later slot."""
    rounded, owed = run_fraction.copy(), np.zeros(run_fraction.shape[1])
    for slot, share in enumerate(run_fraction):
        partial = (share > 0) & (share < 1)
        on = owed + share > np.where(needed[slot], SHORTEST, 0.5)
        rounded[slot] = np.where(partial, on, share)
        owed += share - rounded[slot]
    return rounded


def refill_levels(problem: Problem, times: Array) -> Array:
    """(times − 1, tanks): the least level at each time after the first, for the tanks to refill.

    With ``refill``, each tank must end the run no lower than it began. The levels are in metres,
    and minus infinity at all times but the two on either side of the end, or the one at it.

    Args:
        problem: The run's problem.
        times: In seconds, ascending. The first is the measured state's.
    """
    if not problem.scenario.refill:
        return np.full((len(times) - 1, len(problem.safety)), -np.inf)
    end = problem.scenario.duration
    before, after = times[:-1], np.append(times[2:], times[-1])
    at_the_end = (times[1:] >= end) & (before < end) | (times[1:] < end) & (after > end)
    initial = np.array([tank.initial_level for tank in problem.network.tanks])
    return np.where(at_the_end[:, None], initial, -np.inf)
