"""`integer`: each step, tabulate the pump combinations, solve the MILP, and check its answer."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdnlab.control import baseline
from wdnlab.control.integer.candidate import Candidate, CandidateMaker
from wdnlab.control.integer.milp import Budget
from wdnlab.control.integer.program import Limits, Program
from wdnlab.control.integer.tables import find_combinations, small_stations, tabulate
from wdnlab.control.integer.trace import Recorder
from wdnlab.control.objective import CLEARANCE, Objective
from wdnlab.control.protocol import (
    MAX_HORIZON,
    Controller,
    Forecast,
    Plan,
    Planner,
    Problem,
    horizon_setting,
    setting,
)
from wdnlab.control.pumps import StartLimit
from wdnlab.control.rules import Rules
from wdnlab.control.time_limit import out_of_time, time_limit_setting
from wdnlab.control.violations import plan_of
from wdnlab.control.weights import Weighted, weigh
from wdnlab.errors import SolveError
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Window, shifted_slots
from wdnlab.network.orders import State
from wdnlab.network.units import DAY, Mask

#: The most MILPs in a step. One or two are usual. A daily cycle has more, since all of its slots
#: must pass the check by the full model.
ROUNDS, CYCLE_ROUNDS = 4, 8
#: How many choices one MILP may change in a daily cycle that has been laid out: enough to move
#: two or three runs, and few enough for the tables to stay true.
CHANGES = 6
#: The metres that a full tank may turn away before a daily cycle is given up for another.
TOUCH = 0.1
#: The metres by which the full model may find a limit passed. Limits are set further in than this.
TOLERANCE = CLEARANCE / 2
#: With a receding horizon only the first slot is run, so later levels need be no truer than this.
ROUGH = 0.25
#: A tank may be filled to its top if the rules keep it there for this share of the time.
OFTEN_FULL = 0.05


@dataclass(frozen=True, kw_only=True)
class IntegerMPC(Controller):
    """Economic model predictive control of the number of pumps running in each station.

    Attributes:
        horizon: How many control steps it looks ahead.
        switch_weight: R: what a start or a stop is worth, in hours of that pump's running cost.
        integer_steps: The steps in which pumps are on or off. Later ones are relaxed.
        max_starts: The most starts of each pump in a day; 0 for no limit. With a limit, no step
            of the current day is relaxed.
        daily_cycle: Plan each day of the run as one that could repeat, in place of the receding
            horizon: it ends with no tank lower than at the start of the run, starts are counted
            across midnight, and no step is relaxed.
        gap: The search stops this close to the optimum, as a share of the rules' bill.
        max_nodes: It also stops after this many nodes of branch and bound in one MILP. The best
            plan so far then runs, and the step counts as unconverged.
        time_limit: A last resort: the most seconds of search in a step. A run that reaches it
            depends on the computer's speed, and its plan says so. The first step of a daily cycle
            may take eight times as long.
    """

    name = "integer"
    label = "Integer MPC"

    horizon: int = horizon_setting()
    switch_weight: float = setting(
        0.05, "R: what a start or a stop is worth, in hours of that pump's running cost", 0, 5
    )
    integer_steps: int = setting(
        8, "The steps in which pumps are on or off; later ones are relaxed", 1, MAX_HORIZON
    )
    max_starts: int = setting(
        0, "The most starts of each pump in a day; 0 for no limit", 0, 24, label="Starts a day"
    )
    daily_cycle: bool = setting(
        False, "Plan each day as one that could repeat, with the tanks refilled", advanced=True
    )
    gap: float = setting(
        0.02, "How near the optimum is near enough, as a share of the bill", 0, 0.2, advanced=True
    )
    max_nodes: int = setting(
        200, "The most nodes of branch and bound in one MILP", 1, 10**6, log=True, advanced=True
    )
    time_limit: float = time_limit_setting()

    def start(self, problem: Problem) -> Planner:
        return IntegerPlanner(self, problem) if problem.pumps else Rules()


class IntegerPlanner:
    """One run of `integer`: the paper's Algorithm 1."""

    def __init__(self, settings: IntegerMPC, problem: Problem) -> None:
        self.settings, self.problem = settings, problem
        self.predictor = predictor = baseline.make_predictor(problem)
        economical = baseline.economical_speeds(problem, predictor)
        self.combinations = find_combinations(problem, predictor, economical)
        self.objective: Objective | None = None
        self.small: Mask | None = None  #: the stations with a small tank
        self.last: Candidate | None = None
        self.opened: Mask | None = None  #: the pumps that were on as the day began

    def plan(self, state: State, forecast: Forecast) -> Plan:
        """Solve (12) from the measured levels, and apply its first slot (13)."""
        settings, problem, edges = self.settings, self.problem, forecast.edges
        if self.objective is None:
            weight = settings.switch_weight
            self.objective = weigh(Weighted(), problem, self.predictor, state, weight)
        if settings.daily_cycle:
            midnight = (state.time // DAY + 1) * DAY
            edges = np.arange(state.time, midnight + 1.0, problem.step)
        window = Window(problem.network, state, edges)
        tolerance = TOLERANCE if settings.daily_cycle else ROUGH
        maker = CandidateMaker(problem, self.predictor, self.combinations, window, tolerance)
        warm_start, recorder = self._warm_start(maker), Recorder(problem)
        limits = self._limits(self.objective, maker, warm_start)

        program, candidate = self._improve(warm_start, maker, limits, self.objective, recorder)
        candidate = maker.joined_up(candidate, limits.floor)
        if not candidate.linear.around.converged[0]:
            raise SolveError("The hydraulic model did not converge for this step.")
        self.last = candidate
        if state.time % DAY == 0:
            self.opened = candidate.linear.schedule.run_fraction[0] > 0

        trace: Any = recorder.trace(program, candidate)
        within_gap = all(answer.within_gap for answer in recorder.answers)
        plan = plan_of(problem, candidate.linear, trace, within_gap)
        return out_of_time(plan) if any(done["timed_out"] for done in recorder.rounds) else plan

    def _improve(
        self,
        candidate: Candidate,
        maker: CandidateMaker,
        limits: Limits,
        objective: Objective,
        recorder: Recorder,
    ) -> tuple[Program, Candidate]:
        """Solve (12), and again about its answer if the full model finds that it breaks a limit.

        Only the first slot need pass that check, except in a daily cycle, which cannot put off
        its end, and which keeps the last step's plan unless it finds a cheaper one.
        """
        settings, cyclic = self.settings, limits.cyclic
        checked, rounds = (slice(None), CYCLE_ROUNDS) if cyclic else (slice(1), ROUNDS)
        fresh = self.last is None or (cyclic and limits.opened is None)
        lays_out_day = cyclic and fresh
        standing = candidate if cyclic and not fresh else None
        candidates = [standing] if standing else []
        seconds = settings.time_limit * (rounds if lays_out_day else 1)
        budget = Budget(settings.gap, settings.max_nodes, time.monotonic() + seconds)

        def violation(candidate: Candidate) -> float:
            """The most metres beyond a limit. Anything within the tolerance counts the same."""
            excess = candidate.linear.levels[1:] + candidate.linear.spill - limits.ceiling
            over = excess[:, ~limits.may_fill].max(initial=0) if cyclic else 0
            under = candidate.violation(limits.floor)[checked].max()
            if candidate is standing:  # it may use up the clearance, and let a tank touch its top
                under, over = under - TOLERANCE, over - TOUCH
            return float(max(under, over, TOLERANCE))

        for number in range(rounds):
            reference, combinations = candidate, self.combinations
            tables = tabulate(self.predictor, combinations, reference.linear, limits.available)
            program = Program(combinations, tables, reference, limits, objective, nested=number > 0)
            if cyclic and (number > 1 or not fresh):
                program.stay_near(CHANGES)
            try:
                answer = recorder.solve(program, budget)
            except SolveError:
                if not candidates:
                    raise
                break
            solution = program.read(answer)
            near = Trajectory(maker.window.edges, solution.levels)
            candidate = maker.candidate(solution.shares, solution.run_fraction, near)
            candidates.append(candidate)

            as_foreseen = violation(candidate) <= solution.violation[checked].max() + TOLERANCE
            # Tables that were made about a quite different schedule are worth making again.
            changed = (candidate.shares != reference.shares).any()
            rough_tables = changed and (cyclic or (fresh and number == 0))
            settled = as_foreseen and not rough_tables and not (lays_out_day and number < 2)
            if settled or answer.timed_out:
                break
        latest_first = candidates[::-1]
        return program, min(latest_first, key=lambda c: (violation(c), cyclic * c.linear.cost))

    def _warm_start(self, maker: CandidateMaker) -> Candidate:
        """The last plan shifted to this window, or at first what the rules would do."""
        edges = maker.window.edges
        if self.last is None:
            run_fraction, near = baseline.rules_schedule(self.problem, self.predictor, edges)
            speeds = np.round(run_fraction) * self.problem.full_speed
            return maker.candidate(self.combinations.nearest(speeds), None, near)
        old = self.last.linear
        slots = shifted_slots(old.window.edges[0], old.window.slots, edges)
        same_pumps = old.schedule.run_fraction[slots] if self.settings.max_starts else None
        return maker.candidate(self.last.shares[slots], same_pumps, old.path)

    def _limits(self, objective: Objective, maker: CandidateMaker, warm_start: Candidate) -> Limits:
        """The bounds (10), and which slots and stations must be whole."""
        settings, window, history = self.settings, maker.window, self.problem.history
        storage, state = self.predictor.storage, window.state
        least = np.maximum(objective.safety_levels, storage.bottom) + CLEARANCE
        least = np.minimum(least, storage.top - CLEARANCE) - objective.back_off
        floor = np.tile(least, (window.slots, 1))
        may_fill = (history.level > storage.top - 1e-3).mean(axis=0) > OFTEN_FULL
        ceiling = storage.top - CLEARANCE * (settings.daily_cycle & ~may_fill)
        if settings.daily_cycle:
            refilled = np.minimum(storage.level(history.level[0]) + CLEARANCE, ceiling)
            floor[-1] = np.maximum(least, refilled)
        else:  # so that a small error in the last step does not start a pump in this one
            floor[0] -= TOLERANCE

        if self.small is None:
            tables = tabulate(self.predictor, self.combinations, warm_start.linear, maker.available)
            self.small = small_stations(self.combinations, tables, least, storage.top)
        starts = None
        if settings.max_starts:
            used = [state.starts[pump.id] for pump in self.problem.pumps]
            starts = StartLimit(settings.max_starts, window.edges, maker.running, used)
        # Starts can be counted, and a day can be closed, only in whole steps.
        strict = bool(starts or settings.daily_cycle)
        today = window.edges[:-1] // DAY == state.time // DAY
        return Limits(
            whole=(np.arange(window.slots) < settings.integer_steps) | (today & strict),
            small=self.small & (not strict),
            available=maker.available,
            running=maker.running,
            floor=floor,
            ceiling=ceiling,
            may_fill=may_fill,
            starts=starts,
            cramped=bool(starts and self.small.any()),
            cyclic=settings.daily_cycle,
            opened=self.opened if state.time % DAY else None,
        )
