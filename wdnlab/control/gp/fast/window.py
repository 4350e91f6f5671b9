"""One window of `gp`: solving a reduced GP, and judging its answer by the true hydraulics."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wdnlab.control.gp.fast import program
from wdnlab.control.gp.fast.trust_region import trust_region
from wdnlab.control.gp.record import Iterate
from wdnlab.control.objective import Objective
from wdnlab.control.operating import SwitchLimits
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import align, snap
from wdnlab.control.violations import Violations
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Switching, Window, shifted_slots
from wdnlab.network.units import Array, Mask

#: A pump may wait for the end of a slot only if its tanks have this many metres to spare.
ROOM_TO_WAIT = 0.05


@dataclass(frozen=True)
class WarmStart:
    """A schedule to be evaluated, and where its hydraulics are expected to lie."""

    run_fraction: Array  #: (slots, pumps)
    setting: Array  #: (slots, controls)
    levels: Trajectory
    late: Mask | None = None  #: where runs lie in their slots; None to place them anew
    ruled: Switching | None = None  #: what the file's rules will do; None to estimate it anew


@dataclass(frozen=True, eq=False)
class ReducedIterate(Iterate):
    """An iterate, with the linear model about it."""

    linear: Linear


class ReducedWindow:
    """Makes the iterates of one window.

    Args:
        problem: The run's problem.
        predictor: Its prediction model.
        weights: The objective.
        window: The measured state and the forecast.
        resting: (controls,): the setting at which each starts, such as an economical speed.
        max_starts: The limit on each pump's starts in a day; 0 for none.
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
        self.pumps = len(problem.pumps)
        self.limits = SwitchLimits(problem, window.state, window.edges, max_starts)
        self._probing: tuple[Iterate, Mask] | None = None  # the last probe iterate, and its pumps

    def solve_gp(self, last: Iterate | None, on: Mask, proximal_factor: Array | float) -> Iterate:
        """One iterate of a probe, in which only speeds and openness can move: ``search.SolveGP``.

        If there are none, the program has only one feasible point. No solver is then needed, and
        the iterate is a hydraulic evaluation that brings the tank levels nearer to the truth.
        """
        goes_on = self._probing and self._probing[0] is last and (self._probing[1] == on).all()
        start = self.warm_start(last)
        if not goes_on:
            start = replace(start, run_fraction=on.astype(float), late=None)
        if not len(self.predictor.adjustable):
            iterate = self.evaluate(start)
        else:
            about = last if goes_on and isinstance(last, ReducedIterate) else self.evaluate(start)
            iterate = self.improve(about, proximal_factor)
        self._probing = iterate, on
        return iterate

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
        return WarmStart(
            old.run_fraction[slots], old.setting[slots], linear.path, old.late[slots], ruled
        )

    def improve(
        self,
        last: ReducedIterate,
        proximal_factor: Array | float,
        *,
        switching: bool = False,
        place_anew: bool = False,
    ) -> ReducedIterate:
        """Solve one reduced GP about an iterate, and evaluate its solution.

        Args:
            last: The iterate. With ``switching``, it must have been evaluated with that too.
            proximal_factor: How far each proximal weight has grown.
            switching: Whether the run fractions may move, as well as the settings.
            place_anew: Whether part-slot runs may move to the other end of their slots.
        """
        linear, schedule = last.linear, last.schedule
        movable = self._movable(schedule) if switching else None
        region = trust_region(
            self.problem, self.predictor, self.weights, linear, movable, proximal_factor
        )
        change, levels = program.solve(linear, self.weights, region)

        setting = schedule.setting.copy()
        setting[:, self.predictor.adjustable] += change[:, self.pumps :]
        start = WarmStart(
            run_fraction=schedule.run_fraction + change[:, : self.pumps],
            setting=setting,
            levels=Trajectory(linear.steps.time, levels),
            late=None if place_anew else schedule.late,
            ruled=linear.ruled,
        )
        new = self.evaluate(start, switching=switching)
        change[:, : self.pumps] = new.schedule.run_fraction - schedule.run_fraction
        return replace(new, change=change, step=float(np.abs(change).max()), solved=True)

    def evaluate(self, start: WarmStart, *, switching: bool = False) -> ReducedIterate:
        """Put a schedule into the true equations. No program is solved.

        Args:
            start: The schedule, and the levels at which its hydraulics are solved.
            switching: Whether to find the derivatives in the run fractions too.
        """
        predictor, edges = self.predictor, self.window.edges
        schedule = self._runnable(start)
        wanted = switching and np.logical_or(*self._movable(schedule))
        linear = predictor.linearise(
            self.window, schedule, start.levels, start.ruled, run_fractions=wanted
        )
        # The last level is only a result: no snapshot is solved at it.
        tank_error = linear.levels[linear.steps.first[1:-1]] - start.levels.at(edges[1:-1])
        link_error = predictor.model.residual(linear.given, linear.solution)
        return ReducedIterate(
            schedule=schedule,
            levels=linear.depths,
            flows=linear.mean_flows,
            cost=linear.cost,
            objective=self.weights.value(linear),
            violations=Violations.of(self.problem, linear),
            change=np.zeros((self.window.slots, self.pumps + len(predictor.adjustable))),
            step=0.0,
            residual=float(max(np.abs(tank_error).max(initial=0), link_error.max())),
            solved=False,
            linear=linear,
        )

    def _runnable(self, start: WarmStart) -> Schedule:
        """The nearest schedule that keeps the operator's limits."""
        limits = self.limits
        run_fraction = snap(start.run_fraction) * limits.available
        levels = start.levels.at(self.window.edges[:-1])
        low_tank = levels < self.weights.safety_levels + ROOM_TO_WAIT
        needed = low_tank @ self.problem.fills.T
        may_wait = ~needed | (limits.starts is not None)
        late = align(run_fraction, limits.running, may_wait, start.late)
        run_fraction, late = limits.enforce(run_fraction, late, needed)
        late = align(run_fraction, limits.running, may_wait, late)
        setting, pumps = start.setting.copy(), slice(0, self.pumps)
        setting[:, pumps] = np.where(run_fraction > 0, setting[:, pumps], self.resting[pumps])
        return Schedule(run_fraction, late, setting)

    def _movable(self, schedule: Schedule) -> tuple[Mask, Mask]:
        """(slots, pumps) twice: the run fractions that may rise, and those that may fall."""
        run_fraction, limits = schedule.run_fraction, self.limits
        if (
            limits.starts
        ):  # identical pumps are not taken in turn, so that they can share the starts
            rise = fall = limits.starts.movable(run_fraction, schedule.late)
        else:
            rise, fall = self.predictor.stations.in_turn(run_fraction, limits.available)
        return rise & limits.available & (run_fraction < 1), fall & (run_fraction > 0)
