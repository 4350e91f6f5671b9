"""`gp`: GP-MPC with tangent monomials, all three weights, and a refinement after Algorithm 2."""

from __future__ import annotations

from dataclasses import dataclass

from wdnlab.control import baseline
from wdnlab.control.gp import program
from wdnlab.control.gp.freedom import Freedom
from wdnlab.control.gp.iteration import Solver
from wdnlab.control.gp.probes import Memory, WindowSearch
from wdnlab.control.objective import Objective
from wdnlab.control.protocol import Forecast, Plan, Problem, setting
from wdnlab.control.weights import Weighted, weigh
from wdnlab.hydraulics.window import Window
from wdnlab.network.orders import State


@dataclass(frozen=True, kw_only=True)
class GPMPC(Weighted):
    """Model predictive control by successive geometric programs and a search over the pumps.

    Attributes:
        horizon: How many control steps it looks ahead.
        safety_weight: ω₁, on tanks below their safety level.
        smoothness_weight: ω₂, on changes of pump flow.
        cost_weight: ω₃, on the cost of pumping.
        max_starts: The most starts of each pump in a day; 0 for no limit.
        robust: Whether to keep a margin against the scenario's forecast error.
        start_weight: What a start is worth, in hours of that pump's running cost.
        iterations: The most GPs solved in the refinement.
    """

    name = "gp"
    label = "GP-MPC"

    max_starts: int = setting(
        0, "The most starts of each pump in a day; 0 for no limit", 0, 24, label="Starts a day"
    )
    robust: bool = setting(
        False, "Keep tanks higher, by as much as the forecast error needs", label="Safety margin"
    )
    start_weight: float = setting(
        0.05, "What a start is worth, in hours of that pump's running cost", 0, 2, advanced=True
    )
    iterations: int = setting(12, "The most GPs solved in the refinement", 1, 50, advanced=True)

    def start(self, problem: Problem) -> GPPlanner:
        return GPPlanner(self, problem)


class GPPlanner:
    """One run of `gp`. To check it, set ``solver`` to a ``reference.FullSize``."""

    def __init__(self, settings: GPMPC, problem: Problem) -> None:
        self.settings, self.problem = settings, problem
        self.solver: Solver = program.solve
        self.predictor = baseline.make_predictor(problem)
        self.resting = baseline.resting_settings(problem, self.predictor)
        self.objective: Objective | None = None
        self.memory: Memory = {}

    def plan(self, state: State, forecast: Forecast) -> Plan:
        problem, settings = self.problem, self.settings
        if self.objective is None:
            error = problem.scenario.demand_error * settings.robust
            self.objective = weigh(
                settings, problem, self.predictor, state, settings.start_weight, error
            )
        window = Window(problem.network, state, forecast.edges)
        freedom = Freedom(
            problem, self.predictor, self.objective, window, self.resting, settings.max_starts
        )
        return WindowSearch(freedom, self.solver, self.memory, settings.iterations).run()
