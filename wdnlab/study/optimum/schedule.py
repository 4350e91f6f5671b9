"""A schedule for a whole run: when each pump starts and stops, and how fast it runs."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from wdnlab.control.operating import SwitchLimits
from wdnlab.control.protocol import Plan, Problem
from wdnlab.control.pumps import runs as runs_in_slots
from wdnlab.epanet.record import Record
from wdnlab.network.orders import Order, State
from wdnlab.network.units import DAY, Array, Mask

#: One pump's runs in order, each as the seconds at which it starts and stops.
Runs = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class Schedule:
    """The orders for a whole run.

    Attributes:
        edges: The boundaries of the control steps, in seconds.
        runs: The runs of each driven pump.
        setting: (steps, controls): each pump's speed while it runs, then each valve's openness.
    """

    edges: Array
    runs: tuple[Runs, ...]
    setting: Array

    @classmethod
    def recorded(cls, problem: Problem, record: Record) -> Schedule:
        """What the pumps and valves did in a run."""
        duration, step = problem.scenario.duration, problem.step
        edges = np.minimum(np.arange(math.ceil(duration / step) + 1.0) * step, duration)
        speed, time = record.speed[:, problem.driven], record.time.astype(int).tolist()
        on = record.means(np.sign(speed), edges)
        mean_speed = np.divide(record.means(speed, edges), on, out=0 * on, where=on > 1e-9)
        speeds = np.where(problem.variable & (mean_speed > 0), mean_speed, problem.full_speed)
        setting = np.hstack([speeds, record.means(record.openness, edges)])
        top = np.r_[problem.full_speed, np.ones(len(problem.valves))]
        runs = [joined((time[i], time[i + 1]) for i in np.flatnonzero(own)) for own in speed.T]
        return cls(edges, tuple(runs), np.minimum(setting, top)).with_idle_speeds()

    def with_runs(self, pump: int, runs: Iterable[tuple[int, int]]) -> Schedule:
        """A copy in which one pump has other runs. They may overlap, and be in any order."""
        own = joined((max(begin, 0), min(end, int(self.edges[-1]))) for begin, end in runs)
        return dataclasses.replace(self, runs=(*self.runs[:pump], own, *self.runs[pump + 1 :]))

    def with_idle_speeds(self) -> Schedule:
        """A copy in which a resting pump has the speed of its nearest runs, should one grow."""
        setting, steps = self.setting.copy(), np.arange(len(self.setting))
        for pump, runs in enumerate(self.run_fraction().T > 0):
            if runs.any():
                setting[:, pump] = np.interp(steps, steps[runs], setting[runs, pump])
        return dataclasses.replace(self, setting=setting)

    def run_fraction(self) -> Array:
        """(steps, pumps): the share of each step for which each pump runs."""
        seconds = np.zeros((len(self.edges), len(self.runs)))
        for pump, runs in enumerate(self.runs):
            for begin, end in runs:
                seconds[:, pump] += np.clip(self.edges, begin, end)
        return np.asarray(np.diff(seconds, axis=0) / np.diff(self.edges)[:, None])

    def running(self, times: Array) -> Mask:
        """(times, pumps): whether each pump runs just after each time."""
        switched = [np.searchsorted(np.ravel(runs), times, side="right") for runs in self.runs]
        return np.asarray(np.reshape(switched, (-1, len(times))).T % 2 == 1)

    def orders(self) -> tuple[list[int], Array]:
        """The times at which anything changes, and the (times, controls) settings from then on."""
        switches = [time for runs in self.runs for run in runs for time in run]
        times = np.unique(np.r_[self.edges, switches])[:-1]
        setting = self.setting[np.searchsorted(self.edges, times, side="right") - 1]
        setting[:, : len(self.runs)] *= self.running(times)
        return times.astype(int).tolist(), setting

    def plan(self, problem: Problem, time: int) -> Plan:
        """The orders for the control step that begins at a time."""
        step, last = problem.step, self.edges[-1]
        setting, orders = self.setting[time // step].tolist(), {}
        for pump, runs, speed in zip(problem.pumps, self.runs, setting, strict=False):
            orders[pump.id] = Order(0.0)
            for begin, end in runs:
                if begin < time + step and end > time:
                    until = 1.0 if end == last else min((end - time) / step, 1.0)
                    orders[pump.id] = Order(speed, max((begin - time) / step, 0.0), until)
        valves = zip(problem.valves, setting[len(self.runs) :], strict=True)
        return Plan(orders, {valve.id: openness for valve, openness in valves})


def joined(runs: Iterable[tuple[int, int]]) -> Runs:
    """Runs in order, without empty ones, and with those that touch or overlap made into one."""
    kept: list[tuple[int, int]] = []
    for begin, end in sorted(run for run in runs if run[1] > run[0]):
        if kept and begin <= kept[-1][1]:
            kept[-1] = kept[-1][0], max(end, kept[-1][1])
        else:
            kept.append((begin, end))
    return tuple(kept)


class Switching:
    """The scenario's limits on switching, applied to a whole schedule.

    A run or a rest that is cut short by either end of the schedule may have any length.

    Args:
        problem: The run's problem.
        round_the_clock: Whether the schedule is one day that is to be repeated. A pump that runs as
            the day begins has then started, unless it also runs as the day ends.

    Attributes:
        least_run, least_rest: In seconds.
        available: (steps, pumps): False during an outage.
    """

    def __init__(self, problem: Problem, *, round_the_clock: bool) -> None:
        self.problem, self.step = problem, problem.step
        self.duration, self.max_starts = problem.scenario.duration, problem.scenario.max_starts
        self.round_the_clock = round_the_clock
        self._edges = np.arange(math.ceil(self.duration / self.step) + 1.0) * self.step
        limits = self._shared(np.zeros(len(problem.pumps), dtype=bool))
        self.whole_steps, self.available = limits.whole_steps, limits.available
        self.least_run = math.ceil(limits.least_run * self.step - 1e-3)
        self.least_rest = math.ceil(limits.least_rest * self.step - 1e-3)

    def with_limit(self, max_starts: int) -> Switching:
        """The same limits, but with another on the starts."""
        scenario = self.problem.scenario.replace(max_starts=max_starts)
        problem = dataclasses.replace(self.problem, scenario=scenario)
        return Switching(problem, round_the_clock=self.round_the_clock)

    def starts(self, runs: Runs) -> list[int]:
        """One pump's starts in each day."""
        days = [0] * math.ceil(self.duration / DAY)
        for begin, _ in runs:
            days[begin // DAY] += begin > 0 or not self._running_before(runs)
        return days

    def allows(self, pump: int, runs: Runs) -> bool:
        """Whether a pump's runs keep every limit."""
        step, last = self.step, self.duration
        for begin, end in runs:
            if end - begin < self.least_run and begin > 0 and end < last:
                return False
            if self.whole_steps and (begin % step or (end % step and end < last)):
                return False
            if not self.available[begin // step : math.ceil(end / step), pump].all():
                return False
        for (_, stop), (start, _) in itertools.pairwise(runs):
            # An order has one run in a control step, so a rest cannot lie inside a step.
            if start - stop < self.least_rest or math.ceil(stop / step) > start // step:
                return False
        return not self.max_starts or max(self.starts(runs)) <= self.max_starts

    def repaired(self, schedule: Schedule) -> Schedule:
        """A nearby schedule that keeps every limit. Pumps that keep them already are left alone."""
        for pump, runs in enumerate(schedule.runs):
            if not self.allows(pump, runs):
                schedule = schedule.with_runs(pump, self._enforced(schedule, pump))
            # Moving runs can change whether the day ends with the pump on, and so cost a start.
            while not self.allows(pump, runs := schedule.runs[pump]):
                shortest = min(runs, key=lambda run: run[1] - run[0])
                schedule = schedule.with_runs(pump, set(runs) - {shortest})
        return schedule

    def _enforced(self, schedule: Schedule, pump: int) -> list[tuple[int, int]]:
        """One pump's runs, after the code that every controller obeys has enforced the limits."""
        run_fraction = schedule.run_fraction()
        late = ~schedule.running(schedule.edges[:-1]) & schedule.running(schedule.edges[1:] - 1)
        running = np.array([self._running_before(runs) for runs in schedule.runs], dtype=bool)
        run_fraction, late = self._shared(running).enforce(run_fraction, late, needed=False)
        runs = runs_in_slots(run_fraction[:, pump], late[:, pump])
        return [(round(begin * self.step), round(end * self.step)) for begin, end in runs]

    def _running_before(self, runs: Runs) -> bool:
        if not runs:
            return False
        return runs[-1][1] == self.duration if self.round_the_clock else runs[0][0] == 0

    def _shared(self, running: Mask) -> SwitchLimits:
        pumps = [pump.id for pump in self.problem.pumps]
        speeds = dict(zip(pumps, map(float, running), strict=True))
        state = State(0, {}, speeds, {}, dict.fromkeys(pumps, 0), {})
        return SwitchLimits(self.problem, state, self._edges)
