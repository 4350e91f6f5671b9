"""`gp`: Algorithm 2 on the reduced program, followed by a refinement."""

from __future__ import annotations

from dataclasses import dataclass, replace

from wdnlab.control import baseline
from wdnlab.control.gp.fast.candidates import Candidates, Choice
from wdnlab.control.gp.fast.iterate import ReducedIterate, result_of
from wdnlab.control.gp.fast.pause import Pause
from wdnlab.control.gp.fast.probes import ReducedSearch
from wdnlab.control.gp.fast.rehearsal import Rehearsal
from wdnlab.control.gp.fast.window import ReducedWindow
from wdnlab.control.gp.record import Probe
from wdnlab.control.objective import Objective
from wdnlab.control.protocol import Forecast, Plan, Problem, setting
from wdnlab.control.weights import Weighted, weigh
from wdnlab.epanet.lookahead import Ahead, Lookahead
from wdnlab.errors import SolveError
from wdnlab.hydraulics.window import Window
from wdnlab.network.orders import State


@dataclass(frozen=True, kw_only=True)
class GPMPC(Weighted):
    """Model predictive control by geometric programming. This is the fast form, for any network.

    A binary search chooses the hours in which the pumps are off, and successive geometric programs
    (GPs) choose their speeds. A refinement then improves the best plan pump by pump.

    Attributes:
        horizon: The number of control steps that the controller looks ahead.
        safety_weight: ω₁, the weight on tanks that are below their safety level.
        smoothness_weight: ω₂, the weight on changes of pump flow.
        cost_weight: ω₃, the weight on the cost of pumping. Only the ratios of the weights matter.
        max_starts: The maximum number of starts of each pump in a day, or 0 for no limit. If the
            scenario has a limit too, the stricter one holds.
        robust: Whether to keep the tanks above their safety levels by a margin that covers the
            scenario's forecast error.
        start_weight: The penalty for starting a pump, in hours of that pump's running cost.
        iterations: The maximum number of GPs in one refinement.
        refine: Whether to refine the search's best plan. If False, the method is the paper's
            Algorithm 2 alone.
    """

    name = "gp"
    label = "GP-MPC"

    max_starts: int = setting(
        0,
        "The maximum starts of each pump in a day, or 0 to use only the scenario's limit",
        0,
        24,
        label="Starts a day",
        advanced=True,
    )
    robust: bool = setting(
        False,
        "Keep the tanks higher, by a margin that covers the forecast error",
        label="Safety margin",
    )
    start_weight: float = setting(
        0.05,
        "The penalty for starting a pump, in hours of that pump's running cost",
        0,
        2,
        advanced=True,
    )
    iterations: int = setting(
        20, "The maximum number of geometric programs in one refinement", 1, 50, advanced=True
    )
    refine: bool = setting(
        True,
        "Improve the search's best plan pump by pump. This step is not in the paper",
        advanced=True,
    )

    def start(self, problem: Problem) -> GPPlanner:
        return GPPlanner(self, problem)


class GPPlanner:
    """One run of `gp`."""

    def __init__(self, settings: GPMPC, problem: Problem) -> None:
        self.settings, self.problem = settings, problem
        self.predictor = baseline.make_predictor(problem)
        self.resting = baseline.resting_settings(problem, self.predictor)
        self.lookahead = Lookahead(problem.scenario, problem.network)
        self.rehearsal = Rehearsal(problem)
        self.weights: Objective | None = None
        self.pause = Pause()
        self.last_probes: list[Probe] = []
        self.last_plan: ReducedIterate | None = None

    def plan(self, state: State, forecast: Forecast) -> Plan:
        """Plan the window that starts from the measured state, and return its first slot."""
        search = ReducedSearch(self.window(state, forecast), self.last_probes)
        previous = self.last_plan
        self.last_probes, self.last_plan = [], None  # if this step fails, the next starts afresh

        winner = search.run(right=len(forecast.edges))
        choice = Choice(winner, winner.ending == "converged", to_keep=result_of(winner))
        if self.settings.refine:
            candidates = Candidates(search, self.settings.iterations, self.pause, self.rehearsal)
            choice = candidates.choose(winner, previous, self._rules(state, forecast))

        if not result_of(choice.plan).linear.around.converged[0]:
            raise SolveError("The hydraulic model did not converge for this step.")
        self.last_probes, self.last_plan = search.probes, choice.to_keep
        return search.record.plan(choice.plan, converged=choice.converged)

    def _rules(self, state: State, forecast: Forecast) -> Ahead | None:
        """What the rules would do from this state; None if EPANET cannot follow them."""
        try:
            return self.lookahead.run(state, forecast.edges)
        except SolveError:
            return None

    def window(self, state: State, forecast: Forecast) -> ReducedWindow:
        """The window that starts from a state. The first one also scales the objective."""
        problem, settings, predictor = self.problem, self.settings, self.predictor
        if self.weights is None:
            error = problem.scenario.demand_error if settings.robust else 0.0
            self.weights = weigh(
                settings, problem, predictor, state, settings.start_weight, error, self.resting
            )
        window = Window(problem.network, state, forecast.edges)
        weights, model_error = self.weights, self.rehearsal.model_error
        if model_error.any():
            weights = replace(weights, model_error=model_error)
        return ReducedWindow(problem, predictor, weights, window, self.resting, settings.max_starts)
