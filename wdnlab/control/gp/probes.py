"""One window of `gp`: Algorithm 2's probes, the last window's plan, and then the refinement."""

from __future__ import annotations

import dataclasses

import numpy as np

from wdnlab.control import baseline
from wdnlab.control.gp import search
from wdnlab.control.gp.freedom import Freedom
from wdnlab.control.gp.iteration import (
    RESIDUAL_TOLERANCE,
    SAME,
    STEP_TOLERANCE,
    TRUSTED,
    Free,
    Guess,
    Outcome,
    Solver,
    converge,
)
from wdnlab.control.gp.trace import Recorder, Stage
from wdnlab.control.protocol import Plan
from wdnlab.control.violations import lacking_pressure, plan_of, probe_reason, unsafe
from wdnlab.errors import SolveError
from wdnlab.hydraulics.storage import Trajectory

#: A probe only has to be ranked, so it gets this few GPs. It goes on from there in the next window.
PROBE_ITERATIONS = 3

#: The last result for each m, and for the "plan".
Memory = dict[int | str, Guess]


class WindowSearch:
    def __init__(self, freedom: Freedom, solver: Solver, memory: Memory, refinements: int) -> None:
        self.freedom, self.solver, self.memory = freedom, solver, memory
        self.budget: dict[Stage, tuple[Free, int]] = {
            "bisect": ("speeds", PROBE_ITERATIONS),
            "previous": ("levels", 2),
            "rules": ("levels", 3),
            "refine": ("run_fractions", refinements),
        }
        self.problem, self.window = freedom.problem, freedom.window
        self.recorder = Recorder(
            self.problem, self.window.edges, "duty or speed", STEP_TOLERANCE, RESIDUAL_TOLERANCE
        )
        self.outcomes: list[Outcome] = []

    def run(self) -> Plan:
        search.bisect(self.window.slots + 1, self._probe)
        if "plan" in self.memory:
            self._try("previous", self.memory["plan"].moved_on(self.window))
        else:
            run_fraction, near = baseline.rules_schedule(
                self.problem, self.freedom.predictor, self.window.edges
            )
            self._try(
                "rules",
                Guess(run_fraction, np.tile(self.freedom.most, (len(run_fraction), 1)), near),
            )
        # The refinement can mend a broken limit, so in choosing its start that counts for less.
        penalty = self.freedom.objective.penalty
        start = min(self.outcomes, key=lambda o: o.objective - 0.99 * penalty(o.linear))
        refined = self._try("refine", Guess.of(start.linear))

        objectives = [o.objective if o.residual <= TRUSTED else np.inf for o in self.outcomes]
        objectives[-1] = refined.objective - SAME
        self.recorder.trace["chosen"] = chosen = int(np.argmin(objectives))
        linear = self.outcomes[chosen].linear
        if not np.isfinite(objectives[chosen]) or not linear.around.converged[0]:
            self.memory.clear()
            raise SolveError("The hydraulic model did not converge for this step.")
        self.memory["plan"] = Guess.of(linear)
        return plan_of(self.problem, linear, self.recorder.trace, refined.converged)

    def _probe(self, m: int, bracket: list[int]) -> bool:
        """Lines 3 to 41 of Algorithm 2: rest the pumps in m slots, and see if that is safe."""
        problem, window = self.problem, self.window
        if m == 0:
            run_fraction = np.ones((window.slots, len(problem.pumps)))
            levels = np.tile(self.freedom.predictor.storage.level(window.levels), (2, 1))
            guess = Guess(
                run_fraction,
                np.tile(self.freedom.resting, (len(run_fraction), 1)),
                Trajectory(window.edges[:2], levels),
            )
        else:
            safe = ~unsafe(self.outcomes[0].linear, problem.safety)
            run_fraction = search.switched_on(m, self.recorder.trace["price"], safe, problem.fills)
            guess = Guess.of(self.outcomes[-1].linear)
        if m in self.memory:
            guess = self.memory[m].moved_on(window)
        outcome = self._try(
            "bisect", dataclasses.replace(guess, run_fraction=run_fraction, late=None), m, bracket
        )
        self.memory[m] = Guess.of(outcome.linear)
        return not self._fails(outcome)

    def _try(
        self, stage: Stage, guess: Guess, m: int | None = None, bracket: list[int] | None = None
    ) -> Outcome:
        self.recorder.begin(stage, m, bracket)
        hopeless = self._fails if stage == "bisect" else lambda outcome: False
        free, most = self.budget[stage]
        outcome = converge(
            self.freedom, self.solver, guess, free, most, self.recorder.iterate, hopeless
        )
        passed = not self._fails(outcome)
        narrowly = passed and self._fails(dataclasses.replace(outcome, residual=0.0))
        reason = probe_reason(self.problem, outcome.linear, passed and m != 0 and not narrowly)
        self.outcomes.append(outcome)
        self.recorder.end(
            outcome.linear.cost,
            outcome.objective,
            outcome.converged,
            passed,
            f"{reason}, but only by this iterate's own error" if narrowly else reason,
            outcome.iterate,
        )
        return outcome

    def _fails(self, outcome: Outcome) -> bool:
        """Lines 20 to 32: whether more limits are broken than with all pumps on.

        While the speeds are still moving, a miss within the iterate's own error is not yet one.
        """
        if not self.outcomes:
            return False
        linear, all_on, safety = outcome.linear, self.outcomes[0].linear, self.problem.safety
        doubt = 2 * outcome.residual if len(self.freedom.predictor.adjustable) else 0
        return bool(
            unsafe(linear, safety - doubt).sum() > unsafe(all_on, safety).sum()
            or lacking_pressure(linear).sum() > lacking_pressure(all_on).sum()
        )
