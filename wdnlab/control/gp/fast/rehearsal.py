"""Trying the beginning of a plan in EPANET before it is run. This is not in the paper.

The prediction model is smooth, and EPANET is not. When a tank fills, EPANET shuts its inlet until
its next step, and a pump may then run without moving any water. Two closely connected tanks may
also overshoot in turn. Where such things can happen, the plan is *rehearsed*: EPANET runs its first
slots, with the forecast demand. A rehearsal has two uses.

1. If a pump is blocked, or if water or pressure lacks, the runs in the first slot are changed.
2. It measures the model's error. Later plans keep that much more water in each tank.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wdnlab.control.gp.fast.iterate import ReducedIterate
from wdnlab.control.gp.fast.window import ReducedWindow
from wdnlab.control.objective import MEMORY
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import snap
from wdnlab.control.violations import PRESSURE_SLACK
from wdnlab.control.weights import HARD
from wdnlab.epanet.lookahead import Ahead
from wdnlab.epanet.sandbox import STALLED, Sandbox, Trial
from wdnlab.hydraulics.stiff import may_swing
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.orders import State
from wdnlab.network.units import Array, Mask

#: The model's error is measured over this many slots. In the second it is too late to correct it.
SLOTS = 2
#: A tank that comes within this many metres of its top or its bottom may reach it in EPANET.
NEAR_AN_END = 0.05
#: A level may be wrong by this many metres before anything is done about it.
SMALL_ERROR = 0.03
#: An error is ignored if the tank could fall by this many such errors, and still be safe.
#: That does not apply to a tank that swings, since its error will come again.
ERRORS_TO_SPARE = 4
#: A smaller lack of pressure than this many metres is not worth a whole slot of pumping.
SERIOUS_LACK = 0.4
#: A pump that is blocked for less than this many hours, half a minute, comes to no harm.
HARMLESS = 0.008
#: The most rehearsals of one slot. Each blocked pump takes up to four.
MOST_REHEARSALS = 30


@dataclass(frozen=True)
class Outcome:
    """What went wrong in a rehearsal of the first slot."""

    blocked: Array  #: (pumps,): the hours for which each was on, but moved no water
    too_low: Array  #: (tanks,): the metres by which each falls too low
    #: The metres of pressure that lack at the worst junction. This and ``dry`` cover the second
    #: slot too, because a tank that is about to run dry must be filled beforehand.
    lack: float = 0.0
    dry: Mask | bool = False  #: (tanks,): those that are empty at some time

    @property
    def harm(self) -> float:
        """One number for all of it. Water and pressure matter far more than a blocked pump."""
        return float(self.blocked.sum() + HARD * (self.too_low.sum() + self.lack))


class Rehearsal:
    """Rehearses the plans of one run.

    Attributes:
        model_error: (tanks,): the metres by which the model has lately predicted too high a level.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model_error = np.zeros(len(problem.safety))

    @cached_property
    def _sandbox(self) -> Sandbox:
        problem = self.problem
        taken = [pump.id for pump in problem.pumps]
        return Sandbox(problem.scenario, problem.min_pressure, real=False, taken=taken)

    def better_schedule(
        self, window: ReducedWindow, plan: ReducedIterate, rules: Ahead | None
    ) -> Schedule | None:
        """The plan's schedule with a first slot that does less harm; None if it needs no change.

        Args:
            window: The plan's window.
            plan: The plan that was chosen.
            rules: What the rules would do from here. Their first slot is tried too.
        """
        self.model_error = MEMORY * self.model_error
        if not _is_in_doubt(window, plan):
            return None
        trial = self._run(window.window, plan.schedule)
        self._measure_error(window.window, plan, trial)

        best, outcome = plan.schedule, self._outcome(window, plan, trial)
        tried = {_first_slot(best)}
        while len(tried) < MOST_REHEARSALS:
            alternatives = self._alternatives(window, best, outcome, rules)
            schedule = next((x for x in alternatives if _first_slot(x) not in tried), None)
            if schedule is None:
                break
            tried.add(_first_slot(schedule))
            new = self._outcome(window, plan, self._run(window.window, schedule))
            if new.harm < outcome.harm - HARMLESS:
                best, outcome = schedule, new
        return None if best is plan.schedule else best

    def _run(self, window: Window, schedule: Schedule) -> Trial:
        """Run the first slots of a schedule in EPANET, but not past the end of the scenario."""
        edges, switching = window.edges[: SLOTS + 1].astype(int), schedule.switching()
        end = min(int(edges[-1]), self.problem.scenario.duration)
        switches = edges[:-1, None] + np.round(switching.at[:SLOTS] * window.step).astype(int)
        times = np.union1d(edges, switches)
        times = times[times < end]
        slot = edges.searchsorted(times, side="right") - 1
        is_open = np.where(times[:, None] < switches[slot], *switching.open[:, slot])
        orders, start = is_open * schedule.setting[slot], self._sandbox.start(window.state)
        before = self._lead_in(window.state, orders[0])
        return self._sandbox.run(times.tolist(), orders, start=start, end=end, before=before)

    def _lead_in(self, state: State, orders: Array) -> Array | None:
        """Two rows like ``orders``: the pumps that have been moving water, then all that are on.

        EPANET iterates from its last flows. A constant-power pump that has none may then never
        get going, and a rehearsal shows that only if it begins from the same flows.
        """
        if not state.flows:  # the run has not begun
            return None
        rows = np.array([orders, orders])
        for i, pump in enumerate(self.problem.pumps):
            speed = state.speeds[pump.id]
            rows[:, i] = speed * (state.flows[pump.id] >= STALLED), speed
        return rows

    def _measure_error(self, window: Window, plan: ReducedIterate, trial: Trial) -> None:
        """Compare the predicted levels with EPANET's, at the slots' edges that it reached."""
        edges = window.edges[window.edges <= trial.time[-1]]
        levels = Trajectory(trial.time, trial.level).at(edges)
        error = plan.levels[: len(edges)] - levels
        is_close = levels - self.problem.safety < ERRORS_TO_SPARE * error
        error = error * (is_close | may_swing(plan.linear).any(axis=0))
        self.model_error = np.maximum(self.model_error, error.max(axis=0) - SMALL_ERROR)

    def _outcome(self, window: ReducedWindow, plan: ReducedIterate, trial: Trial) -> Outcome:
        """What went wrong in the first slot of a trial, given what ``plan`` predicted."""
        problem = self.problem
        if not trial.complete:
            return Outcome(np.zeros(window.pumps), np.zeros(len(problem.safety)), np.inf)
        steps = int((trial.time[:-1] < window.window.edges[1]).sum())
        lowest, least_level = trial.level[1 : steps + 1].min(axis=0), problem.safety
        if window.weights.safety < HARD:  # the user allows some safety to be traded for money
            least_level = np.minimum(least_level, plan.levels[1])
        return Outcome(
            blocked=trial.hours[:steps] @ trial.is_stalled[:steps, problem.driven],
            too_low=np.maximum(least_level - SMALL_ERROR - lowest, 0),
            lack=max(-trial.spare.min() - PRESSURE_SLACK, 0),
            dry=trial.level.min(axis=0) < plan.linear.storage.bottom + SMALL_ERROR,
        )

    def _alternatives(
        self, window: ReducedWindow, schedule: Schedule, outcome: Outcome, rules: Ahead | None
    ) -> Iterator[Schedule]:
        """Other first slots that might help, each within the operator's limits."""

        def with_run(pumps: Mask | int, share: Array | float, *, is_late: Mask | bool) -> Schedule:
            run_fraction, late = schedule.run_fraction.copy(), schedule.late.copy()
            run_fraction[0, pumps], late[0, pumps] = share, is_late
            run_fraction, late = window.limits.enforce(run_fraction, late, needed=False)
            return replace(schedule, run_fraction=run_fraction, late=late)

        # The pumps of a low tank are started together, since they may be in series.
        lacks_much = outcome.lack > SERIOUS_LACK
        for tank in np.flatnonzero((outcome.too_low > 0) | (outcome.dry & lacks_much)):
            yield with_run(self.problem.fills[:, tank], 1.0, is_late=False)
        for pump in np.flatnonzero(outcome.blocked > HARMLESS).tolist():
            useful = schedule.run_fraction[0, pump] - outcome.blocked[pump] / window.window.hours
            yield with_run(pump, useful, is_late=False)
            yield with_run(pump, useful, is_late=True)
            # A rest that is too short for the operator would be left out again.
            with_a_rest = min(useful, max(1 - window.limits.least_rest, 0))
            yield with_run(pump, with_a_rest, is_late=False)
            yield with_run(pump, 0.0, is_late=False)
        falls_short = lacks_much or (outcome.too_low > SMALL_ERROR).any()
        if falls_short or (outcome.blocked > HARMLESS).any():
            for pump in range(window.pumps):  # any other pump may help through the network
                yield with_run(pump, 1.0, is_late=False)
        if falls_short and rules:
            all_pumps, driven = np.ones(window.pumps, dtype=bool), self.problem.driven
            as_the_rules = snap(rules.run_fraction[0, driven])
            yield with_run(all_pumps, as_the_rules, is_late=rules.late[0, driven])
        if falls_short:
            for pump in range(window.pumps):  # a booster may be drawing the water away
                yield with_run(pump, 0.0, is_late=False)


def _is_in_doubt(window: ReducedWindow, plan: ReducedIterate) -> bool:
    """Whether EPANET could differ much from the model at the beginning of a plan."""
    linear, storage = plan.linear, plan.linear.storage
    steps = linear.steps.first[min(SLOTS, window.window.slots)]
    levels = linear.levels[: steps + 1]
    near_an_end = np.minimum(storage.top - levels, levels - storage.bottom) < NEAR_AN_END
    idle, swings = window.weights.idle(linear)[:steps], may_swing(linear)[:steps]
    may_stick = len(linear.model.laws.powered)  # EPANET can leave a constant-power pump at no flow
    return bool(near_an_end.any() or idle.any() or swings.any() or may_stick)


def _first_slot(schedule: Schedule) -> tuple[float, ...]:
    """What sets a schedule's first slot apart: each run fraction, negative for a late run."""
    share = schedule.run_fraction[0].round(6)
    return tuple(np.where(schedule.late[0] & (share < 1), -share, share).tolist())
