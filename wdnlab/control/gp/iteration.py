"""Successive GPs: linearise, solve the convex program inside a trust region, and repeat."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from wdnlab.control.gp.freedom import Freedom
from wdnlab.control.gp.program import Move, Region
from wdnlab.control.gp.trace import Iterate, iterate_of
from wdnlab.control.objective import Objective
from wdnlab.errors import SolveError
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Switching, Window
from wdnlab.network.units import Array, Mask

STEP_TOLERANCE = 0.01  #: of a run fraction, a relative speed or an openness
RESIDUAL_TOLERANCE = 0.01  #: metres
#: An iterate whose residual is below this many metres is near enough to be judged, and run.
TRUSTED = 0.1
#: Of two iterates whose objectives are this close, the later is kept.
SAME = 0.01

Solver = Callable[[Linear, Objective, Region], Move]
#: What the GPs may move: only the levels, the speeds too, or the run fractions as well.
Free = Literal["levels", "speeds", "run_fractions"]


@dataclass(frozen=True)
class Guess:
    """Where an iterate starts: a schedule, the levels expected, and the rules' switches."""

    run_fraction: Array
    setting: Array
    near: Trajectory
    late: Mask | None = None
    ruled: Switching | None = None

    @classmethod
    def of(cls, linear: Linear) -> Guess:
        schedule = linear.schedule
        return cls(
            schedule.run_fraction, schedule.setting, linear.path, schedule.late, linear.ruled
        )

    def moved_on(self, window: Window) -> Guess:
        """The same for a later window, with the last slot repeated."""
        passed = round((window.edges[0] - self.near.time[0]) / window.step)
        slots = np.minimum(np.arange(window.slots) + passed, window.slots - 1)
        late = None if self.late is None else self.late[slots]
        ruled = self.ruled and self.ruled.moved_on(slots)
        return Guess(self.run_fraction[slots], self.setting[slots], self.near, late, ruled)


@dataclass(frozen=True, eq=False)
class Outcome:
    linear: Linear
    objective: float
    residual: float
    iterate: int = 0
    converged: bool = False


def converge(
    freedom: Freedom,
    solver: Solver,
    guess: Guess,
    free: Free,
    most: int,
    record: Callable[[Iterate], None],
    hopeless: Callable[[Outcome], bool],
) -> Outcome:
    """Iterate at ``most`` so many times. Returns the best iterate that is trusted, or the last."""
    proximal_weight = np.ones(
        (len(guess.run_fraction), freedom.pumps + len(freedom.predictor.adjustable))
    )
    moved = last = np.zeros(proximal_weight.shape)
    if free == "speeds" and not len(freedom.predictor.adjustable):
        free = "levels"  # the program then has a single feasible point, and needs no solver
    best, least = None, np.inf
    if free != "levels":
        outcome = _evaluate(freedom, guess, free)
    for n in range(most):
        if free != "levels":
            before = outcome.linear
            region = freedom.region(before, proximal_weight, free == "run_fractions")
            try:
                move = solver(before, freedom.objective, region)
            except SolveError:
                if not n:
                    raise
                break  # unconverged, but what has been found so far still stands
            guess = _apply(freedom, before, move, realign=n == 0)
        outcome = dataclasses.replace(_evaluate(freedom, guess, free), iterate=n)
        if free == "levels":
            guess = Guess.of(outcome.linear)
        else:
            run_fractions = outcome.linear.schedule.run_fraction - before.schedule.run_fraction
            moved = np.hstack([run_fractions, move.controls[:, freedom.pumps :]])
        step = float(np.abs(moved).max(initial=0))
        record(iterate_of(outcome.linear, step, outcome.residual, outcome.objective))

        if outcome.residual <= TRUSTED and (free == "levels" or outcome.objective <= least + SAME):
            best, least = outcome, min(least, outcome.objective)
        converged = step <= STEP_TOLERANCE and outcome.residual <= RESIDUAL_TOLERANCE
        if converged or hopeless(outcome):
            break
        # Damp a control that turns back, and all of them once the model has misled or the first
        # few steps are over. Damping, unlike a bound, never stands in the way of mending a limit.
        proximal_weight *= np.where(moved * last < -1e-6, 2, 1)
        proximal_weight *= 3 if n >= 2 or outcome.residual > 5 * RESIDUAL_TOLERANCE else 1
        last = np.where(np.abs(moved) > 1e-3, moved, last)
    return dataclasses.replace(best or outcome, converged=converged)


def _apply(freedom: Freedom, linear: Linear, move: Move, realign: bool) -> Guess:
    schedule, setting = linear.schedule, linear.schedule.setting.copy()
    setting[:, freedom.predictor.adjustable] += move.controls[:, freedom.pumps :]
    run_fraction = schedule.run_fraction + move.controls[:, : freedom.pumps]
    near = Trajectory(linear.steps.time, move.levels)
    return Guess(run_fraction, setting, near, None if realign else schedule.late, linear.ruled)


def _evaluate(freedom: Freedom, guess: Guess, free: Free) -> Outcome:
    """Put a guess into the true equations: by how much does it miss them, and what does it cost?"""
    predictor, window = freedom.predictor, freedom.window
    schedule = freedom.schedule(guess.run_fraction, guess.setting, guess.near, guess.late)
    run_fractions = free == "run_fractions" and np.logical_or(*freedom.run_fractions(schedule))
    linear = predictor.linearise(
        window, schedule, guess.near, guess.ruled, run_fractions=run_fractions
    )
    # The last level is only a result: no snapshot is solved at it.
    in_tanks = np.abs(linear.levels[linear.steps.first[1:-1]] - guess.near.at(window.edges[1:-1]))
    in_links = predictor.model.residual(linear.given, linear.solution)
    residual = float(max(in_tanks.max(initial=0), in_links.max()))
    return Outcome(linear, freedom.objective.value(linear), residual)
