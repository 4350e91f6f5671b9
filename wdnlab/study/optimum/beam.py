"""A beam search for pumps that may switch only at whole control steps.

It goes through the run one step at a time, in EPANET. Each partial schedule is extended by every
way to set a few pumps, while the others keep their schedule. Of the partial schedules that reach
much the same levels, only the cheapest goes on, and any that has more starts to spare. So it is
forward dynamic programming, on a lattice that is as fine as the budget allows.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wdnlab.epanet.sandbox import Sandbox, Start
from wdnlab.network.units import DAY, Array
from wdnlab.study.optimum.goal import DREGS, SLIGHT, Goal
from wdnlab.study.optimum.schedule import Schedule, Switching

#: The lattice is never finer than this many metres.
FINEST = 0.002
#: The lattice is made so fine that about this many partial schedules of each class can go on.
KEPT_IN_A_CLASS = 2


class Status(NamedTuple):
    """What the limits on switching need to know of one pump."""

    on: bool
    locked: int  #: for how many more steps it must stay as it is
    began_on: bool  #: whether it ran as the day began, if starts are counted round the clock
    starts: int  #: today's, if they are limited


@dataclass(frozen=True, eq=False)
class Reached:
    """Where some orders have led, and what they have cost."""

    places: tuple[Start | None, ...]  #: one for each hydraulic step that is tried
    cost: float = 0.0
    peak: float = 0.0
    penalty: float = 0.0


class Partial(NamedTuple):
    """A schedule up to some step. ``choices`` has the pumps that were on in each step."""

    reached: Reached
    status: tuple[Status, ...]
    choices: tuple[tuple[bool, ...], ...]


class Beam:
    """The search for some of a schedule's pumps.

    Args:
        goal: What to minimise.
        switching: The limits on switching.
        sandbox: Where to run the steps.
        schedule: The other pumps' runs, and every speed.
        pumps: The positions of the pumps to schedule.
        steps: The hydraulic steps at which the limits must hold, as ``Sandbox.run`` takes them.
    """

    def __init__(
        self,
        goal: Goal,
        switching: Switching,
        sandbox: Sandbox,
        schedule: Schedule,
        pumps: list[int],
        steps: Sequence[int | None],
    ) -> None:
        self.goal, self.switching, self.sandbox = goal, switching, sandbox
        self.schedule, self.pumps, self.steps = schedule, pumps, steps
        self.edges = schedule.edges.astype(int).tolist()
        self.running = schedule.running(schedule.edges[:-1])
        tanks = sandbox.network.tanks
        self.bottom = np.array([tank.min_level + DREGS for tank in tanks])
        self.area = np.array([tank.area for tank in tanks])
        # Identical pumps in parallel can stand in for each other, which saves most of the work.
        alike = [
            (
                dataclasses.replace(
                    goal.problem.pumps[p], id="", pattern=None, open=True, setting=1
                ),
                schedule.setting[:, p].tobytes(),
                switching.available[:, p].tobytes(),
            )
            for p in pumps
        ]
        self.kind = [alike.index(pump) for pump in alike]
        #: How many different ways there are to set the pumps.
        self.ways = math.prod(count + 1 for count in Counter(self.kind).values())
        self.cell = FINEST

    def search(self, width: int, report: Callable[[], None]) -> list[Schedule]:
        """Whole schedules, the best first, from ``width`` partial ones at each step.

        ``report`` is called before each step that is run in EPANET.
        """
        beam = [Partial(Reached((None,) * len(self.steps)), (), ())]
        for step in range(len(self.edges) - 1):
            outcomes: dict[object, Reached | None] = {}
            extended = []
            for partial in beam:
                for on, status in self._options(partial.status, step):
                    key = partial.reached, *sorted(itertools.compress(self.kind, on))
                    if key not in outcomes:
                        report()
                        outcomes[key] = self._advance(partial.reached, step, on)
                    if reached := outcomes[key]:
                        extended.append(Partial(reached, status, (*partial.choices, on)))
            beam = self._thinned(extended, width) if step < len(self.edges) - 2 else extended
        beam.sort(key=lambda partial: self._merit(partial.reached))
        distinct = {partial.reached: partial for partial in beam}.values()
        return [self._schedule(partial) for partial in itertools.islice(distinct, width)]

    def _options(
        self, status: tuple[Status, ...], step: int
    ) -> list[tuple[tuple[bool, ...], tuple[Status, ...]]]:
        """Each allowed way to set the pumps in a step, and their status after it."""
        each = [
            [
                after
                for on in (False, True)[: 1 + int(self.switching.available[step, pump])]
                if (after := self._switched(status[i] if status else None, on, step))
            ]
            for i, pump in enumerate(self.pumps)
        ]
        return [(tuple(x.on for x in after), after) for after in itertools.product(*each)]

    def _switched(self, was: Status | None, on: bool, step: int) -> Status | None:
        """A pump's status after a step; None if the limits do not allow it."""
        switching = self.switching
        limit = switching.max_starts
        if was is None:
            return Status(on, 0, on and switching.round_the_clock and limit > 0, 0)
        starts = was.starts if self.edges[step] % DAY else 0
        if on == was.on:
            return Status(on, max(was.locked - 1, 0), was.began_on, starts)
        starts += on and limit > 0
        # A pump that began the day on, and is now off, must start once more to repeat the day.
        if was.locked or starts + (was.began_on and not on) > limit:
            return None
        least = switching.least_run if on else switching.least_rest
        return Status(on, max(math.ceil(least / switching.step) - 1, 0), was.began_on, starts)

    def _advance(self, reached: Reached, step: int, on: tuple[bool, ...]) -> Reached | None:
        """Run one step in EPANET. The cost is that at the last of the hydraulic steps."""
        goal, (begin, end) = self.goal, self.edges[step : step + 2]
        running = self.running[step].copy()
        running[self.pumps] = on
        orders = self.schedule.setting[step : step + 1].copy()
        orders[0, : len(running)] *= running
        floor = np.where(end >= goal.deadline, goal.safety, self.bottom)
        floor = goal.final if end == self.edges[-1] else floor
        places, penalty = [], 0.0
        for place, seconds in zip(reached.places, self.steps, strict=True):
            trial = self.sandbox.run([begin], orders, step=seconds, start=place, end=end)
            if not trial.complete:
                return None
            places.append(Start(end, trial.level[-1], trial.links[-1]))
            missing = np.maximum(floor - trial.level[-1], 0) @ goal.metre
            lacking = max(-trial.spare.min() - SLIGHT, 0) * goal.pressure
            rate = goal.stall * trial.stalled
            if goal.shut:
                rate = rate + goal.shut * goal.full(trial).sum(axis=1)
            penalty = max(penalty, missing + lacking + rate @ trial.hours)
        peak = max(reached.peak, trial.power.sum(axis=1).max())
        return Reached(
            tuple(places), reached.cost + trial.costs.sum(), peak, reached.penalty + penalty
        )

    def _merit(self, reached: Reached) -> float:
        return reached.cost + self.goal.peak_price * reached.peak + reached.penalty

    def _thinned(self, partials: list[Partial], width: int) -> list[Partial]:
        """At most ``width`` of them: the best of each class, then the second best, and so on.

        A class is a cell of the lattice and a number of starts used. A partial schedule is dropped
        if a better one in its cell has the same pumps on, and no more starts for any of them.
        """
        if not partials:
            return []
        least = min(partial.reached.penalty for partial in partials)
        partials = [x for x in partials if x.reached.penalty <= least + self.goal.hour / 10]
        levels = np.array([x.reached.places[-1].level for x in partials if x.reached.places[-1]])
        used = [sum(x.starts + (x.began_on > x.on) for x in each.status) for each in partials]
        cells = self._cells(levels, used, width // KEPT_IN_A_CLASS)
        # Within a cell, more water is worth what water costs on average.
        merit = np.array([self._merit(partial.reached) for partial in partials])
        merit -= self.goal.water * levels @ self.area

        seen: dict[object, list[list[int]]] = defaultdict(list)
        members: Counter[object] = Counter()
        ranked: list[tuple[int, int, Partial]] = []
        for i in np.argsort(merit, kind="stable").tolist():
            status = sorted(zip(self.kind, partials[i].status, strict=True))
            starts = [x.starts for _, x in status]
            better = seen[cells[i], *((kind, x.on, x.locked, x.began_on) for kind, x in status)]
            if not any(all(map(operator.le, other, starts)) for other in better):
                better.append(starts)
                members[cells[i], used[i]] += 1
                ranked.append((members[cells[i], used[i]], len(ranked), partials[i]))
        return [partial for *_, partial in sorted(ranked)[:width]]

    def _cells(self, levels: Array, used: list[int], classes: int) -> list[tuple[float, ...]]:
        """The cell of each row of levels, on the finest lattice with at most so many classes."""
        self.cell = max(self.cell / 2, FINEST)
        while True:
            cells = list(map(tuple, (levels // self.cell).tolist()))
            too_many = len(set(zip(cells, used, strict=True))) > classes
            if not too_many or self.cell > levels.max(initial=0.0):
                return cells
            self.cell *= 1.3

    def _schedule(self, partial: Partial) -> Schedule:
        schedule, steps = self.schedule, list(itertools.pairwise(self.edges))
        for pump, on in zip(self.pumps, zip(*partial.choices, strict=True), strict=True):
            schedule = schedule.with_runs(pump, itertools.compress(steps, on))
        return schedule
