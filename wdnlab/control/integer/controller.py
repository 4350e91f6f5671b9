"""`integer`: each step, tabulate the pump combinations, solve the MILP, and check its answer."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdnlab.control import baseline
from wdnlab.control.integer.candidate import Candidate, CandidateMaker
from wdnlab.control.integer.program import Limits, Program
from wdnlab.control.integer.stations import Combinations
from wdnlab.control.integer.tables import small_stations, tabulate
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
from wdnlab.control.rules import Rules
from wdnlab.control.violations import plan_of
from wdnlab.control.weights import Weighted, weigh
from wdnlab.errors import SolveError
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Window
from wdnlab.network.orders import State
from wdnlab.network.units import DAY, Mask

#: The most MILPs in a step, and in a step of a daily cycle.
ROUNDS, CYCLE_ROUNDS = 4, 8
#: How many choices one MILP may change in a daily cycle that has been laid out.
CHANGES = 6
#: The metres that a full tank may turn away before a daily cycle is given up for another.
TOUCH = 0.1
#: The metres by which the full model may find a limit passed. Limits are set further in than this.
TOLERANCE = CLEARANCE / 2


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
        time_limit: The most seconds of search in a step, after which the best plan so far runs.
            The first step of a daily cycle may take eight times as long.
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
    time_limit: float = setting(
        5.0, "The most seconds of search in a step", 0.1, 3600, log=True, advanced=True
    )

    def start(self, problem: Problem) -> Planner:
        return IntegerPlanner(self, problem) if problem.pumps else Rules()


class IntegerPlanner:
    """One run of `integer`: the paper's Algorithm 1."""

    def __init__(self, settings: IntegerMPC, problem: Problem) -> None:
        self.settings, self.problem = settings, problem
        self.predictor = baseline.make_predictor(problem)
        self.ways = Combinations(problem, baseline.economical_speeds(problem, self.predictor))
        self.objective: Objective | None = None
        self.small: Mask | None = None
        self.last: Candidate | None = None
        self.opened: Mask | None = None  #: the pumps that were on as the day began

    def plan(self, state: State, forecast: Forecast) -> Plan:
        settings, problem, edges = self.settings, self.problem, forecast.edges
        if self.objective is None:
            weight = settings.switch_weight
            self.objective = weigh(Weighted(), problem, self.predictor, state, weight)
        if settings.daily_cycle:
            edges = np.arange(state.time, (state.time // DAY + 1) * DAY + 1.0, problem.step)
        window = Window(problem.network, state, edges)
        tolerance = TOLERANCE if settings.daily_cycle else 0.25
        maker = CandidateMaker(problem, self.predictor, self.ways, window, tolerance)
        inherited, recorder = self._inherit(maker), Recorder(problem)
        limits = self._limits(self.objective, maker, inherited)

        program, candidate = self._improve(inherited, maker, limits, self.objective, recorder)
        candidate = maker.joined_up(candidate, limits.floor)
        if not candidate.linear.around.converged[0]:
            raise SolveError("The hydraulic model did not converge for this step.")
        self.last = candidate
        if state.time % DAY == 0:
            self.opened = candidate.linear.schedule.run_fraction[0] > 0
        trace: Any = recorder.trace(program, candidate)
        in_time = not any(done["timed_out"] for done in recorder.rounds)
        return plan_of(problem, candidate.linear, trace, in_time)  # (13)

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
        standing = candidate if cyclic and not fresh else None
        candidates = [standing] if standing else []
        opening = cyclic and fresh  # this step lays out the whole day
        deadline = time.monotonic() + settings.time_limit * (rounds if opening else 1)

        def breach(candidate: Candidate) -> float:
            over = candidate.linear.levels[1:] + candidate.linear.spill - limits.ceiling
            over = cyclic * over[:, ~limits.may_fill].max(initial=0)
            under = candidate.breach(limits.floor)[checked].max()
            if candidate is standing:  # it may use up the clearance, and let a tank touch its top
                under, over = under - TOLERANCE, over - TOUCH
            return float(max(under, over, TOLERANCE))

        for number in range(rounds):
            tables = tabulate(self.predictor, self.ways, candidate.linear)
            program = Program(self.ways, tables, candidate, limits, objective, nested=number > 0)
            if cyclic and (number > 1 or not fresh):
                program.stay_near(CHANGES)
            # Half of the time that is left is kept for the rounds to come.
            seconds = min((deadline - time.monotonic()) / 2, settings.time_limit)
            try:
                answer = recorder.solve(program, settings.gap, seconds)
            except SolveError:
                if not candidates:
                    raise
                break
            shares, run_fraction, levels, foreseen = program.read(answer)
            candidates.append(
                candidate := maker.candidate(
                    shares, run_fraction, Trajectory(maker.window.edges, levels)
                )
            )
            as_foreseen = breach(candidate) <= foreseen[checked].max() + TOLERANCE
            changed = (candidate.shares != program.reference.shares).any()
            exploring = (opening and number < 2) or (changed and (cyclic or (fresh and not number)))
            if (as_foreseen and not exploring) or time.monotonic() > deadline:
                break
        return program, min(candidates[::-1], key=lambda d: (breach(d), cyclic * d.linear.cost))

    def _inherit(self, maker: CandidateMaker) -> Candidate:
        """The last plan moved on to this window, or at first what the rules would do."""
        window = maker.window
        if self.last is None:
            run_fraction, near = baseline.rules_schedule(self.problem, self.predictor, window.edges)
            speeds = np.round(run_fraction) * self.problem.full_speed
            return maker.candidate(self.ways.nearest(speeds), None, near)
        old = self.last.linear
        passed = round((window.edges[0] - old.window.edges[0]) / window.step)
        slots = np.minimum(np.arange(window.slots) + passed, old.window.slots - 1)
        run_fractions = old.schedule.run_fraction[slots] if self.settings.max_starts else None
        return maker.candidate(self.last.shares[slots], run_fractions, old.path)

    def _limits(self, objective: Objective, maker: CandidateMaker, inherited: Candidate) -> Limits:
        settings, window, history = self.settings, maker.window, self.problem.history
        storage, state = self.predictor.storage, window.state
        least = np.maximum(objective.safety_levels, storage.bottom) + CLEARANCE
        least = np.minimum(least, storage.top - CLEARANCE) - objective.back_off
        floor = np.tile(least, (window.slots, 1))
        may_fill = (history.level > storage.top - 1e-3).mean(axis=0) > 0.05
        ceiling = storage.top - CLEARANCE * (settings.daily_cycle & ~may_fill)
        if settings.daily_cycle:
            refilled = np.minimum(storage.level(history.level[0]) + CLEARANCE, ceiling)
            floor[-1] = np.maximum(least, refilled)
        else:  # so that a small error in the last step does not start a pump in this one
            floor[0] -= TOLERANCE
        strict = bool(settings.max_starts or settings.daily_cycle)
        today = window.edges[:-1] // DAY == state.time // DAY
        if self.small is None:
            tables = tabulate(self.predictor, self.ways, inherited.linear)
            self.small = small_stations(self.ways, tables, least, storage.top)
        return Limits(
            whole=(np.arange(window.slots) < settings.integer_steps) | (today & strict),
            small=self.small & (not strict),
            available=maker.available,
            running=maker.running,
            floor=floor,
            ceiling=ceiling,
            may_fill=may_fill,
            max_starts=settings.max_starts,
            cramped=bool(settings.max_starts and self.small.any()),
            started=np.array([state.starts[pump.id] for pump in self.problem.pumps]),
            cyclic=settings.daily_cycle,
            opened=self.opened if state.time % DAY else None,
        )
