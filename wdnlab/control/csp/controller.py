"""`csp`: tighten the bounds, solve the linear MPC inside them, and schedule the pumps."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdnlab.control import baseline
from wdnlab.control.csp import pareto, program
from wdnlab.control.csp.bounds import Bounds, Tightening
from wdnlab.control.csp.flows import Course, FlowModel, Identifier
from wdnlab.control.csp.holding import holding_levels
from wdnlab.control.csp.intervals import Interval
from wdnlab.control.csp.zones import find_modes, zones
from wdnlab.control.objective import CLEARANCE, Objective
from wdnlab.control.protocol import Forecast, Plan, Prediction, Problem, setting
from wdnlab.control.scheduling import Delivery, Scheduler
from wdnlab.control.weights import Weighted, weigh
from wdnlab.hydraulics.window import Window
from wdnlab.network.orders import State
from wdnlab.network.units import Array

#: In the first window there is no last plan to read the flow model along, so it is made by passes.
FIRST_PASSES = 3
#: A plan that lets the rules switch a link must be better by this share than one that does not.
DOUBT = 0.1


def _promise(option: tuple[FlowModel, program.Result]) -> float:
    """An option's objective, with doubt that the rules will switch just when it expects."""
    model, result = option
    return result.value + DOUBT * abs(result.value) * (model.hold is None)


def _priority(default: float, goal: str) -> float:
    return setting(default, f"In tuning: 1 insists on the best {goal}", 0, 1, advanced=True)


@dataclass(frozen=True, kw_only=True)
class CSPMPC(Weighted):
    """Linear MPC on the flow model, inside bounds that interval propagation draws from pressure.

    Attributes:
        horizon: How many control steps it looks ahead.
        safety_weight: ω₁, on tanks below their safety level.
        smoothness_weight: ω₂, on changes of pump flow.
        cost_weight: ω₃, on the cost of pumping.
        tighten: Whether pressure tightens the bounds. If not, this is plain linear MPC.
        uncertainty: The demand interval's half-width, as a share of the forecast. The scenario's
            forecast error is used if it is larger.
        start_weight: What a start is worth, in hours of that pump's running cost.
        tune: Whether the three weights are chosen from the first window's Pareto front instead.
        safety_priority: In tuning, how near to its best safety must be, from 0 to 1.
        smoothness_priority: The same for smoothness.
        cost_priority: The same for cost.
    """

    name = "csp"
    label = "CSP-MPC"

    tighten: bool = setting(
        True, "Turn the pressure limits into bounds on levels and flows", label="Tighten bounds"
    )
    uncertainty: float = setting(
        0.05,
        "How far demand may stray from its forecast, as a share",
        0,
        1,
        label="Demand interval",
    )
    start_weight: float = setting(
        0.05, "What a start is worth, in hours of that pump's running cost", 0, 2, advanced=True
    )
    tune: bool = setting(
        False, "Choose the weights from the Pareto front", label="Tune weights", advanced=True
    )
    safety_priority: float = _priority(1.0, "safety")
    smoothness_priority: float = _priority(0.5, "smoothness")
    cost_priority: float = _priority(1.0, "cost")

    def start(self, problem: Problem) -> CSPPlanner:
        return CSPPlanner(self, problem)


class CSPPlanner:
    """One run of `csp`."""

    def __init__(self, settings: CSPMPC, problem: Problem) -> None:
        self.settings, self.problem = settings, problem
        self.predictor = predictor = baseline.make_predictor(problem)
        uncertainty = max(settings.uncertainty, problem.scenario.demand_error)
        self.tightening = Tightening(problem, predictor, uncertainty)
        # Plain linear MPC knows nothing of pressure, and nor may the layer below it.
        blind = dataclasses.replace(problem, min_pressure=problem.min_pressure - np.inf)
        self.scheduler = Scheduler(problem, predictor) if settings.tighten else Scheduler(blind)
        self.modes = find_modes(problem, self.scheduler.resting)
        self.identifier = Identifier(problem, predictor, self.modes)
        self.zones = zones(problem.network)
        self.objective: Objective | None = None
        self.last: Course | None = None
        self.front: dict[str, Any] | None = None

    def plan(self, state: State, forecast: Forecast) -> Plan:
        problem, edges, storage = self.problem, forecast.edges, self.predictor.storage
        window = Window(problem.network, state, edges)
        bounds = self.tightening.bounds(edges) if self.settings.tighten else None
        if self.objective is None:
            start = self.settings.start_weight
            self.objective = weigh(self.settings, problem, self.predictor, state, start)
        # Ruled links switch as they would along the last plan, or else are kept from switching.
        options = [self._optimise(window, self.objective, bounds, None)]
        if hold := holding_levels(problem, self.predictor, window):
            options.append(self._optimise(window, self.objective, bounds, hold))
        model, result = min(options, key=_promise)
        if self.settings.tune and self.front is None:
            self.objective = self._tuned(model, self.objective, bounds)
            result = program.solve(model, storage, self.objective, bounds)
        delivery = self._deliver(model, result)
        # The on/off layer has the true hydraulics. If it sees a tank end too low, plan again.
        reached, planned = storage.level(delivery.levels), result.course.path.levels[1]
        floor = np.maximum(problem.safety, bounds.level[:, 0]) if bounds else problem.safety
        if (reached < np.minimum(planned, storage.level(floor) + CLEARANCE) - CLEARANCE).any():
            model.drift[0] += np.minimum(reached - planned, 0)
            result = program.solve(model, storage, self.objective, bounds)
            delivery = self._deliver(model, result)
        self.last = result.course
        return self._plan(result, bounds, delivery)

    def _optimise(
        self, window: Window, objective: Objective, bounds: Bounds | None, hold: Interval | None
    ) -> tuple[FlowModel, program.Result]:
        """Read the flow model along the last plan, and solve Problem 3."""
        if self.last is None:
            ruled = baseline.rules_schedule(self.problem, self.predictor, window.edges)
            course = self.identifier.nearest(*ruled)
        else:
            course = self.last.shifted(window.edges)
        for _ in range(1 if self.last else FIRST_PASSES):
            model = self.identifier.identify(window, course, hold)
            result = program.solve(model, self.predictor.storage, objective, bounds)
            course = result.course
        return model, result

    def _tuned(self, model: FlowModel, objective: Objective, bounds: Bounds | None) -> Objective:
        """The objective with the weights that the Pareto front of this window suggests."""
        settings, state = self.settings, model.window.state
        even = Weighted(safety_weight=1, smoothness_weight=1, cost_weight=1)
        unit = weigh(even, self.problem, self.predictor, state, settings.start_weight)
        scales = np.array([unit.safety, unit.smoothness, unit.cost])

        def weighted(weights: Array) -> Objective:
            weights = weights / (weights / scales * [1e-2, 1, 1]).max()
            safety, smoothness, cost = weights.tolist()
            start = unit.start * cost / unit.cost
            return dataclasses.replace(
                objective, safety=safety, smoothness=smoothness, cost=cost, start=start
            )

        def terms(weights: Array) -> Array:
            self.problem.report(None)
            return program.solve(model, self.predictor.storage, weighted(weights), bounds).terms

        priorities = settings.safety_priority, settings.smoothness_priority, settings.cost_priority
        front = pareto.tune(terms, scales * [100, 1, 1], np.array(priorities))
        # In the units of the three settings, so that they can be typed in.
        ratios = front.weights / scales
        self.front = vars(front) | {"weights": 100 * ratios / ratios.max(axis=1, keepdims=True)}
        return weighted(front.weights[front.chosen])

    def _running(self, course: Course) -> tuple[Array, Array]:
        """Slots × controls: the share of the slot for which each runs, and its mean setting."""
        problem = self.problem
        run_fraction = np.clip(course.shares @ (self.modes.setting > 0), 0, 1)
        settings = course.shares @ self.modes.setting / np.maximum(run_fraction, 1e-9)
        settings = np.minimum(settings, self.modes.setting.max(axis=0))
        adjustable = np.r_[problem.variable, np.ones(len(problem.valves), dtype=bool)]
        return run_fraction, np.where(
            adjustable & (run_fraction > 1e-3), settings, self.scheduler.resting
        )

    def _deliver(self, model: FlowModel, result: program.Result) -> Delivery:
        """Hand the first step's flows to the on/off layer, section 4.5."""
        (run_fraction, settings), pumps = self._running(result.course), len(self.problem.pumps)
        return self.scheduler.deliver(
            model.window.state,
            result.flows[0, :pumps],
            upcoming=result.flows[1, :pumps] if len(run_fraction) > 1 else None,
            run_fraction=run_fraction[0, :pumps],
            settings=settings[0],
        )

    def _plan(self, result: program.Result, bounds: Bounds | None, delivery: Delivery) -> Plan:
        problem, storage, path = self.problem, self.predictor.storage, result.course.path
        (run_fraction, settings), pumps = self._running(result.course), len(problem.pumps)
        levels = storage.depth(np.maximum(path.levels, storage.bottom))[0]
        trace = {
            "kind": "csp",
            "time": path.time,
            "zones": self.zones,
            "pumps": [pump.id for pump in problem.pumps],
            "runout": self.tightening.runout,
            "bounds": vars(bounds) if bounds else None,
            "levels": levels,
            "flows": result.flows[:, :pumps],
            "delivered": delivery.flows,
            "front": self.front,
        }
        problem.report(trace)
        openness = zip(problem.valves, settings[0, pumps:].tolist(), strict=True)
        return Plan(
            pumps=delivery.orders,
            valves={valve.id: share for valve, share in openness},
            prediction=Prediction(path.time, levels, settings[:, :pumps], run_fraction[:, :pumps]),
            trace=trace,
            warning=delivery.warning,
        )
