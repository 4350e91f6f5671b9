"""The three weights that the predictive controllers share, and the objective that they make."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control import baseline
from wdnlab.control.objective import Objective
from wdnlab.control.protocol import Controller, Problem, horizon_setting, setting
from wdnlab.errors import InputError
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.orders import State
from wdnlab.network.units import DAY, HOUR


@dataclass(frozen=True, kw_only=True)
class Weighted(Controller):
    """A controller that minimises ω₁Γ₁ + ω₂Γ₂ + ω₃Γ₃ over a horizon."""

    name = "_weighted"

    horizon: int = horizon_setting()
    safety_weight: float = setting(
        100.0, "ω₁: how much it matters to keep tanks above their safety level", 0, 1e4, log=True
    )
    smoothness_weight: float = setting(
        0.01, "ω₂: how much it matters to change pump flows gently", 0, 1e3, log=True
    )
    cost_weight: float = setting(1.0, "ω₃: how much the electricity bill matters", 0, 1e3, log=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.safety_weight or self.smoothness_weight or self.cost_weight):
            raise InputError("At least one of the three weights must be above zero.")


def weigh(
    settings: Weighted,
    problem: Problem,
    predictor: Predictor,
    state: State,
    start_weight: float = 0.0,
    demand_error: float = 0.0,
) -> Objective:
    """Scale the weights by a day under the rules."""
    resting = baseline.resting_settings(problem, predictor)
    edges = state.time + np.arange(0.0, DAY + 1, problem.step)
    run_fraction, near = baseline.rules_schedule(problem, predictor, edges)
    schedule = Schedule(
        run_fraction, np.zeros(run_fraction.shape, bool), np.tile(resting, (len(run_fraction), 1))
    )
    day = predictor.linearise(
        Window(problem.network, state, edges), schedule, near, None, run_fractions=True
    )

    effects, hours = np.abs(day.per_slot(day.by_run_fraction)).mean(axis=0), problem.step / HOUR
    history = problem.history
    bill = np.average(np.abs(history.power * history.price).sum(axis=1), weights=history.hours)
    running = effects[day.layout.cost] / hours
    bill = float(np.clip(bill, 0.1 * running.max(initial=0), running.sum())) or 1.0
    typical_flow = max(effects[day.layout.flows].max(initial=0) / hours, 1e-3)
    size = np.maximum(effects[day.layout.cost] / bill, 0.01 * hours)
    # Only the ratios of the weights matter.
    scale = max(settings.cost_weight, settings.smoothness_weight, settings.safety_weight / 1e3)
    cost_weight = settings.cost_weight / scale
    safety, value = predictor.storage.level(problem.safety), baseline.water_value(problem, day)
    given_up = predictor.stands_empty & (problem.safety <= predictor.storage.bottom + 0.01)
    return Objective(
        safety=settings.safety_weight / scale,
        smoothness=settings.smoothness_weight / scale / typical_flow**2,
        cost=cost_weight / bill,
        hard=100.0,
        spill=0.1,
        storage=predictor.storage,
        slot_hours=hours,
        start=start_weight * cost_weight * size / hours,
        size=size * max(cost_weight, 0.1),
        safety_levels=safety,
        firmness=np.where(given_up, 1e-3, 1.0),
        back_off=baseline.guarded(problem, predictor),
        water_value=value,
        useful=safety + baseline.reserve(day),
        surplus_value=np.minimum(baseline.water_value(problem, day, cheapest=True), value),
        demand_error=demand_error,
        controls=predictor.controls,
    )
