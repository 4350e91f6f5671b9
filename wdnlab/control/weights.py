"""The three weights that the predictive controllers share, and the objective that they make."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from wdnlab.control import baseline, usual
from wdnlab.control.objective import GIVEN_UP, Objective
from wdnlab.control.operating import refill_levels
from wdnlab.control.overfill import Overfill
from wdnlab.control.protocol import Controller, Problem, horizon_setting, setting
from wdnlab.errors import InputError
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.network.orders import State
from wdnlab.network.units import HOUR, Array

#: The charge for an hour with a metre of pressure lacking, in hours of the bill. No saving
#: can pay for that.
HARD = 100.0
#: The charge for a metre of water that a full tank turns away. It only has to be above zero.
SPILL = 0.1
#: The spill also costs this share of its value, even if the water goes to another tank. EPANET
#: opens and shuts a full tank's inlet in ways that the model predicts poorly.
SPILL_SHARE = 0.5
#: A metre costs this much more if a pump fills no other tank, and so would run against a shut
#: inlet. That outweighs any saving, but not a lack of pressure.
OVERFILL = 10.0
#: The safety weight is scaled to at most this, so that it cannot drown the hard limits.
MOST_SAFETY = 1e3
#: A running pump is idle if it moves less than this share of its design flow.
IDLE = 0.02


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
    resting: Array | None = None,
) -> Objective:
    """The objective, with each term scaled by a day under the file's rules.

    Args:
        settings: The three weights. Only their ratios matter.
        problem: The run's problem.
        predictor: Its prediction model.
        state: The state from which that day starts.
        start_weight: What a start is worth, in hours of that pump's running cost.
        demand_error: The forecast error to keep a margin against, as a share of the demand.
        resting: ``baseline.resting_settings``, if they have been found already.
    """
    resting = baseline.resting_settings(problem, predictor) if resting is None else resting
    day = baseline.rules_day(problem, predictor, state, resting)
    hours = problem.step / HOUR
    # What running each pump does in an average hour, as (outputs, pumps).
    effects = np.abs(day.per_slot(day.by_run_fraction)).mean(axis=0) / hours
    running_cost = effects[day.layout.cost]
    typical_flow = max(effects[day.layout.flows].max(initial=0), 1e-3)  # at least 1 L/s

    # The rules' hourly bill, kept in a sensible range in case they hardly pump or pump absurdly.
    bill = usual.hourly_bill(problem.history)
    bill = float(np.clip(bill, running_cost.max(initial=0) / 10, running_cost.sum())) or 1.0
    share_of_bill = np.maximum(running_cost / bill, 0.01)  # even a free pump needs a size

    scale = max(
        settings.cost_weight, settings.smoothness_weight, settings.safety_weight / MOST_SAFETY
    )
    cost_weight = settings.cost_weight / scale
    safety, value = predictor.storage.level(problem.safety), baseline.water_value(problem, day)
    overfill = Overfill(problem, predictor)
    never_full = overfill.pairs.any(axis=0)
    if problem.scenario.max_starts or getattr(settings, "max_starts", 0):
        # To save a start, a pump may then run on while it still has customers to supply.
        never_full = overfill.blocking(problem, predictor)
    spill_price = SPILL + SPILL_SHARE * cost_weight / bill * value
    spill_price[predictor.storage.has_valve] = SPILL  # closing is that valve's ordinary work
    return Objective(
        safety=settings.safety_weight / scale,
        smoothness=settings.smoothness_weight / scale / typical_flow**2,
        cost=cost_weight / bill,
        hard=HARD,
        spill=SPILL,
        spill_price=spill_price,
        overfill=OVERFILL * never_full,
        peak=cost_weight / bill * problem.peak_rate,
        start=start_weight * cost_weight * share_of_bill,
        size=share_of_bill * hours * max(cost_weight, 0.1),  # steps need damping at any weight
        idle_flow=IDLE * predictor.model.laws.design_flow[problem.driven],
        safety_levels=safety,
        firmness=np.where(baseline.may_run_dry(problem), GIVEN_UP, 1.0),
        back_off=baseline.guarded(problem, predictor),
        water_value=value,
        useful=safety + baseline.reserve(day),
        surplus_value=np.minimum(baseline.water_value(problem, day, cheapest=True), value),
        refill=functools.partial(refill_levels, problem) if problem.scenario.refill else None,
        demand_error=demand_error,
        pumps=problem.pumps,
        controls=predictor.controls,
        storage=predictor.storage,
        slot_hours=hours,
        supply_lasts=problem.supply_lasts,
    )
