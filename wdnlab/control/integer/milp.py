"""A mixed-integer linear program, and the search that solves it with HiGHS.

The work is limited by a count of nodes, so the answer does not depend on the computer's speed.
"""

from __future__ import annotations

import importlib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from wdnlab.control.affine import Affine, LinearProgram
from wdnlab.errors import SolveError
from wdnlab.network.units import Array, Indices

#: Takes the search so far: rows of seconds, the best objective, and the bound on it. It may raise
#: an exception, which stops the search.
Watch = Callable[[list[list[float]]], None]

#: The seconds between calls of ``Watch``, short enough for Stop to feel immediate.
WATCH_EVERY = 0.1
#: In rounding a choice, only this many of its likeliest answers are tried. Each costs a solve.
LIKELIEST = 3
#: A binary that is this near to 0 or 1 is whole. It is HiGHS's own tolerance.
WHOLE = 1e-6

OPTIONS: dict[str, object] = {
    "output_flag": False,
    "threads": 1,  # so that the search is the same on any number of cores
    "mip_rel_gap": 0.0,  # the objective leaves out a constant, so only an absolute gap has meaning
    # These programs are small and start from a good solution, so the costlier methods lose time.
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}


@dataclass(frozen=True)
class Budget:
    """When a search ends."""

    gap: float  #: the best solution is this near to the bound, in the objective's units
    nodes: int  #: or branch and bound has looked at this many nodes
    deadline: float  #: or, as a last resort, ``time.monotonic`` has reached this


@dataclass(frozen=True)
class Answer:
    """The best solution found."""

    values: Array  #: of every variable, to pass to ``Affine.value``
    objective: float
    bound: float  #: no solution is better than this
    nodes: int = 0  #: of branch and bound
    within_gap: bool = False
    timed_out: bool = False


class Milp(LinearProgram):
    """A linear program in which some variables are 0 or 1."""

    def __init__(self) -> None:
        super().__init__()
        self._start: dict[int, float] = {}

    def make_binary(self, variables: Affine, start: ArrayLike) -> None:
        """Require some variables to be whole. The search first tries the values ``start``."""
        values = np.broadcast_to(np.asarray(start, dtype=float), variables.shape).ravel()
        self._start.update(zip(variables.columns.ravel().tolist(), values.tolist(), strict=True))

    def solve(self, choices: Sequence[Affine], budget: Budget, watch: Watch) -> Answer:
        """Minimise. The search has a thread of its own, so that ``watch`` is never kept waiting.

        Args:
            choices: All the binaries, most urgent first: each alone, or in a set of which exactly
                one is 1.
            budget: When to end.
            watch: Is called as the search goes, and once more when it has ended.
        """
        search, pool = _Search(self, self._start, budget), ThreadPoolExecutor(1)
        running = pool.submit(search.run, [choice.columns.ravel() for choice in choices])
        try:
            while wait([running], WATCH_EVERY).not_done:
                watch(search.history())
        finally:
            search.abandoned = True
            pool.shutdown(wait=False)
        answer = running.result()
        watch(search.history())
        return answer


class _Search:
    """The relaxation, which gives a bound, and three ways to a whole solution, cheapest first."""

    def __init__(self, program: LinearProgram, start: dict[int, float], budget: Budget) -> None:
        self.budget, self.abandoned = budget, False
        self.binaries, self.start = np.array(list(start), dtype=np.intp), list(start.values())
        self.low, self.high = program.bounds()
        self.best = Answer(np.zeros(program.size), np.inf, -np.inf)
        self._began, self._points = time.monotonic(), list[list[float]]()

        self.highs = highs = importlib.import_module("highspy").Highs()
        for option, value in OPTIONS.items():
            highs.setOptionValue(option, value)
        highs.addVars(program.size, self.low, self.high)
        highs.changeColsCost(program.size, np.arange(program.size), program.gradient())
        for equalities in (True, False):
            row, column, value, constant = program.rows(equalities=equalities)
            rows = sp.csr_array((value, (row, column)), shape=(len(constant), program.size))
            most = -constant if equalities else np.full(len(constant), np.inf)
            entries = rows.nnz, rows.indptr, rows.indices, rows.data
            highs.addRows(len(constant), -constant, most, *entries)

    def run(self, choices: Sequence[Indices]) -> Answer:
        """The whole search."""
        try:
            bound, relaxed = self._relax()
            if not np.isfinite(bound):
                raise SolveError("HiGHS could not solve the relaxed problem.")
            self.best = replace(self.best, bound=bound)
            self._try_start()
            self._dive(choices, relaxed)
            if self.best.objective <= bound + self.budget.gap:
                self.best = replace(self.best, within_gap=True)
            elif not self.abandoned and (self.budget.nodes or np.isinf(self.best.objective)):
                self._branch()
        finally:
            # HiGHS keeps a scheduler for each thread. On Windows, a thread that ends without
            # resetting it can deadlock.
            self.highs.resetGlobalScheduler(False)
        if not np.isfinite(self.best.objective):
            raise SolveError("HiGHS found no schedule within its limits of nodes and time.")
        self._note(self.best.objective, self.best.bound)
        return self.best

    def history(self) -> list[list[float]]:
        """The search until now, for ``Watch``."""
        points = self._points.copy()
        return [*points, [time.monotonic() - self._began, *points[-1][1:]]] if points else []

    def _try_start(self) -> None:
        self._fix(self.binaries, np.array(self.start))
        self._offer(*self._relax())
        self._free(self.binaries)

    def _dive(self, choices: Sequence[Indices], values: Array) -> None:
        """Settle each choice in turn, as best suits the relaxation of all those that follow."""
        objective = self.best.bound
        for choice in choices:
            picked = values[choice].round()
            if np.abs(values[choice] - picked).max() > WHOLE:
                trials = []
                for pick in _roundings(values[choice]):
                    self._fix(choice, pick)
                    trials.append((*self._relax(), pick))
                objective, values, picked = min(trials, key=lambda trial: trial[0])
            late = np.isfinite(self.best.objective) and time.monotonic() > self.budget.deadline
            if objective >= self.best.objective or late or self.abandoned:
                self.best = replace(self.best, timed_out=bool(late))
                break
            self._fix(choice, picked)
        else:
            self._offer(objective, values)
        self._free(self.binaries)

    def _branch(self) -> None:
        """HiGHS's branch and bound, from the best solution so far."""
        highs, best, budget = self.highs, self.best, self.budget

        def look(event: Any) -> None:
            found, bound = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
            self._note(min(found, best.objective), max(bound, best.bound))
            event.interrupt(self.abandoned)

        count = len(self.binaries)
        highs.changeColsIntegrality(count, self.binaries, np.ones(count, np.uint8))
        highs.setOptionValue("mip_abs_gap", budget.gap)
        highs.setOptionValue("mip_max_nodes", budget.nodes)
        highs.setOptionValue("time_limit", max(budget.deadline - time.monotonic(), 0.0))
        if np.isfinite(best.objective):
            highs.setSolution(len(best.values), np.arange(len(best.values)), best.values)
        highs.cbMipInterrupt.subscribe(look)
        highs.run()
        highs.clearCallbacks()

        info, status = highs.getInfo(), highs.getModelStatus().name
        self.best = replace(
            self.best,
            bound=max(info.mip_dual_bound, best.bound),
            nodes=info.mip_node_count,
            within_gap=status == "kOptimal",
            timed_out=status == "kTimeLimit",
        )
        if info.primal_solution_status == 2:  # feasible
            self._offer(info.objective_function_value, np.array(highs.getSolution().col_value))

    def _relax(self) -> tuple[float, Array]:
        """The objective and solution if the binaries that are not fixed may be fractions."""
        self.highs.run()
        solved = self.highs.getModelStatus().name == "kOptimal"
        objective = self.highs.getObjectiveValue() if solved else np.inf
        return objective, np.array(self.highs.getSolution().col_value)

    def _offer(self, objective: float, values: Array) -> None:
        if objective < self.best.objective:
            self.best = replace(self.best, values=values, objective=objective)
            self._note(objective, self.best.bound)

    def _note(self, best: float, bound: float) -> None:
        is_new = not self._points or self._points[-1][1:] != [best, bound]
        if is_new and np.isfinite([best, bound]).all():
            self._points.append([time.monotonic() - self._began, best, bound])

    def _fix(self, columns: Indices, values: Array) -> None:
        values = np.clip(values, self.low[columns], self.high[columns])
        self.highs.changeColsBounds(len(columns), columns, values, values)

    def _free(self, columns: Indices) -> None:
        self.highs.changeColsBounds(len(columns), columns, self.low[columns], self.high[columns])


def _roundings(values: Array) -> Array:
    """The whole answers that are worth trying for one choice, a row each."""
    if len(values) == 1:
        return np.array([[0.0], [1.0]])
    likeliest = np.argsort(-values, kind="stable")[:LIKELIEST]
    return np.asarray(np.eye(len(values))[likeliest[values[likeliest] > WHOLE]])
