"""One window of `gp`: solving a reduced GP, and judging its answer by the true hydraulics."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from wdnlab.control.gp.fast import peak, program
from wdnlab.control.gp.fast.iterate import TRUSTED, ReducedIterate, WarmStart, levels_after
from wdnlab.control.gp.fast.judge import Judge
from wdnlab.control.gp.fast.trust_region import Reach, Runs, trust_region
from wdnlab.control.gp.record import Iterate
from wdnlab.control.objective import Objective
from wdnlab.control.operating import SwitchLimits
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import align, run_ends, snap
from wdnlab.control.violations import Violations
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window, shifted_slots
from wdnlab.network.units import Array, Mask

#: A tank is low if it has fewer metres than this to spare. Its pumps may then not wait.
ROOM_TO_WAIT = 0.05
#: With whole steps, rounding a run down loses much water. A tank is then low in this share of its
#: range above the safety level.
LOWER_PART = 0.5
#: The solver may leave a run fraction this far from its bound. That moves no level.
ROUNDING = 1e-4
#: A plan whose penalty is this share of the rules' bill for the window needs new runs.
STILL_BROKEN = 0.025


class ReducedWindow:
    """Makes the iterates of one window.

    Args:
        problem: The run's problem.
        predictor: Its prediction model.
        weights: The objective.
        window: The measured state and the forecast.
        resting: (controls,): the setting at which each starts, such as an economical speed.
        max_starts: The controller's own limit on each pump's starts in a day; 0 for none.

    Attributes:
        hours: The window's length. The rules' bill for it adds about this much to the objective.
    """

    def __init__(
        self,
        problem: Problem,
        predictor: Predictor,
        weights: Objective,
        window: Window,
        resting: Array,
        max_starts: int,
    ) -> None:
        self.problem, self.predictor, self.weights = problem, predictor, weights
        self.window, self.resting = window, resting
        self.pumps, self.hours = len(problem.pumps), window.slots * window.hours
        self.limits = SwitchLimits(problem, window.state, window.edges, max_starts)
        self.judge = Judge(predictor, weights, window)
        self._differentiated: tuple[Linear, Runs] | None = None  # what the last GP needed
        self._least_shortage = math.inf  # of the iterates so far that can be trusted

    def warm_start(self, last: Iterate | None) -> WarmStart:
        """An iterate of this window or an earlier one, moved on to this window.

        With None, every pump is on at its resting setting, and the tanks stay as they are.
        """
        window = self.window
        if not isinstance(last, ReducedIterate):
            levels = np.tile(self.predictor.storage.level(window.levels), (2, 1))
            setting = np.tile(self.resting, (window.slots, 1))
            on = np.ones((window.slots, self.pumps))
            return WarmStart(on, setting, Trajectory(window.edges[:2], levels))
        linear, old = last.linear, last.schedule
        slots = shifted_slots(linear.window.edges[0], window.slots, window.edges)
        ruled = linear.ruled.moved_on(slots)
        path = linear.path if linear.window is window else linear.path_from(window)
        return WarmStart(old.run_fraction[slots], old.setting[slots], path, old.late[slots], ruled)

    def improve(self, last: ReducedIterate, reach: Reach) -> ReducedIterate:
        """Solve one reduced GP about an iterate, and evaluate its solution.

        Args:
            last: The iterate.
            reach: What the GP may change, and how far.
        """
        linear, schedule = last.linear, last.schedule
        may_rise, may_fall = self._movable(schedule, last.needed, reach.runs)
        if reach.runs != "none" and self._differentiated != (linear, reach.runs):
            self.predictor.differentiate(linear, may_rise | may_fall)
            self._differentiated = linear, reach.runs
        may_rise &= reach.pumps & (reach.pushed >= 0)
        may_fall &= reach.pumps & (reach.pushed <= 0)
        movable = may_rise, may_fall
        region = trust_region(self.problem, self.predictor, self.weights, linear, movable, reach)
        change = program.solve(linear, self.weights, region)
        step = float(np.abs(change).max())
        if step < reach.least_step:
            new, push = last, np.zeros(last.push.shape)
        else:
            new, push = self._take_step(last, change, reach)
        return replace(new, change=change, step=step, solved=True, push=push, about=last.snapshots)

    def _take_step(
        self, last: ReducedIterate, change: Array, reach: Reach
    ) -> tuple[ReducedIterate, Array]:
        """Evaluate a GP's answer. Also returns how far the operator's limits pushed its runs.

        That push is added to ``change``.
        """
        linear, schedule = last.linear, last.schedule
        asked = run_fraction = schedule.run_fraction + change[:, : self.pumps]
        if reach.cap < math.inf:
            run_fraction = peak.shed(linear, asked, reach.cap, ~self.problem.variable, last.needed)
        setting = schedule.setting.copy()
        setting[:, self.predictor.adjustable] += change[:, self.pumps :]
        late = None if reach.place_anew else schedule.late
        start = WarmStart(run_fraction, setting, levels_after(linear, change), late, linear.ruled)

        needed = self._needed(start.levels)
        if reach.runs == "none":  # the runs keep the operator's limits already
            runnable = replace(schedule, setting=setting)
        else:
            runnable = self._runnable(start, needed)
        push = runnable.run_fraction - asked
        if np.abs(push).max(initial=0) > ROUNDING:
            change[:, : self.pumps] += push
            start = replace(start, levels=levels_after(linear, change))
        return self._evaluate(runnable, start, needed), push

    def evaluate(self, start: WarmStart) -> ReducedIterate:
        """Put a schedule into the true equations, at the levels expected. No program is solved."""
        needed = self._needed(start.levels)
        return self._evaluate(self._runnable(start, needed), start, needed)

    def evaluate_together(self, starts: Sequence[WarmStart]) -> list[Callable[[], ReducedIterate]]:
        """Solve the hydraulics of several schedules at once. A call finishes one ``evaluate``."""
        predictor, needs, frames = self.predictor, [], []
        for start in starts:
            needs.append(self._needed(start.levels))
            schedule = self._runnable(start, needs[-1])
            frames.append(predictor.frame(self.window, schedule, start.levels, start.ruled))

        def finish(linear: Linear, start: WarmStart, needed: Mask) -> ReducedIterate:
            return self._iterate(predictor.followed(linear), start, needed)

        evaluations = zip(predictor.about(frames), starts, needs, strict=True)
        return [functools.partial(finish, *each) for each in evaluations]

    def evaluate_again(self, last: ReducedIterate) -> ReducedIterate:
        """Evaluate an iterate's schedule at its own levels, which brings them nearer the truth."""
        return self.evaluate(self.warm_start(last))

    def evaluate_held(self, last: ReducedIterate) -> ReducedIterate:
        """What an iterate's schedule would do if no tank's level switched a ruled link.

        A GP about this keeps the tanks away from those levels. Small steps could never get there.
        """
        ruled = self.predictor.follower.held(last.linear.ruled)
        held = self.evaluate(replace(self.warm_start(last), ruled=ruled, follow=False))
        return self.evaluate(replace(self.warm_start(held), follow=False))

    def unavoidable(self, iterate: ReducedIterate) -> float:
        """The part of an iterate's shortage that no plan has yet been able to avoid."""
        return min(self._least_shortage, iterate.shortage)

    def mendable(self, iterate: ReducedIterate) -> float:
        """The rest of its penalty."""
        return iterate.penalty - self.unavoidable(iterate)

    def is_broken(self, iterate: ReducedIterate) -> bool:
        """Whether a plan breaks its limits by too much for polishing to mend."""
        return self.mendable(iterate) > STILL_BROKEN * self.hours

    def _evaluate(self, schedule: Schedule, start: WarmStart, needed: Mask) -> ReducedIterate:
        linear = self.predictor.linearise(
            self.window,
            schedule,
            start.levels,
            start.ruled,
            run_fractions=False,
            follow=start.follow,
        )
        return self._iterate(linear, start, needed)

    def _iterate(self, linear: Linear, start: WarmStart, needed: Mask) -> ReducedIterate:
        """Judge the schedule about which a model is linearised."""
        predictor, edges, schedule = self.predictor, self.window.edges, linear.schedule
        # The last level is only a result: no snapshot is solved at it.
        level_error = linear.levels[linear.steps.first[1:-1]] - start.levels.at(edges[1:-1])
        level_error = np.abs(level_error) - self.judge.coarse_error[1:, None]
        law_error = linear.law_error - self.judge.coarse_error[linear.steps.slot]
        residual = float(max(level_error.max(initial=0), law_error.max()))
        score = self.judge.score(linear)
        if residual <= TRUSTED:
            self._least_shortage = min(self._least_shortage, score.shortage)
        return ReducedIterate(
            schedule=schedule,
            levels=linear.depths,
            flows=linear.mean_flows,
            cost=linear.cost,
            objective=score.promise + score.shortage + score.waste,
            violations=Violations.of(self.problem, linear),
            change=np.zeros((self.window.slots, self.pumps + len(predictor.adjustable))),
            step=0.0,
            residual=residual,
            solved=False,
            linear=linear,
            promise=score.promise,
            shortage=score.shortage,
            trips=score.trips,
            needed=needed,
            push=np.zeros(needed.shape),
        )

    def _needed(self, levels: Trajectory) -> Mask:
        """(slots, pumps): whether a tank that the pump fills is low as the slot begins."""
        safety, room = self.weights.safety_levels, ROOM_TO_WAIT
        if self.limits.whole_steps:
            room = room + (self.weights.storage.top - safety) * LOWER_PART
        low_tank = levels.at(self.window.edges[:-1]) < safety + room
        return np.asarray(low_tank @ self.problem.fills.T)

    def _runnable(self, start: WarmStart, needed: Mask) -> Schedule:
        """The nearest schedule that keeps the operator's limits."""
        limits = self.limits
        asked = snap(start.run_fraction) * limits.available
        may_wait = ~needed | (limits.starts is not None)
        late = align(asked, limits.running, may_wait, start.late)
        run_fraction, late = limits.enforce(asked, late, needed)
        if (run_fraction != asked).any():
            late = align(run_fraction, limits.running, may_wait, late)
        setting, pumps = start.setting.copy(), slice(0, self.pumps)
        setting[:, pumps] = np.where(run_fraction > 0, setting[:, pumps], self.resting[pumps])
        return Schedule(run_fraction, late, setting)

    def _movable(self, schedule: Schedule, needed: Mask, runs: Runs) -> tuple[Mask, Mask]:
        """(slots, pumps) twice: the run fractions that may rise, and those that may fall."""
        run_fraction, limits = schedule.run_fraction, self.limits
        if runs == "none":
            return np.zeros(needed.shape, bool), np.zeros(needed.shape, bool)
        rise, fall = limits.available & (run_fraction < 1), run_fraction > 0
        if runs == "ends":
            ends = run_ends(run_fraction, schedule.late, limits.running)
            may_start = needed.copy()  # a low tank may still need a new run
            if self.judge.is_coarse:  # levels are then rough, so the run may come a slot sooner
                may_start[:-1] |= needed[1:]
            rise, fall = rise & (ends | may_start), fall & ends
        if limits.starts:  # identical pumps are not taken in turn, so that they can share starts
            free = limits.starts.movable(run_fraction, schedule.late)
            return rise & free, fall & free
        first_up, first_down = self.predictor.stations.in_turn(run_fraction * fall, rise)
        return rise & first_up, fall & first_down
