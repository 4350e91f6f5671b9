"""The GP (29) in log space, reduced to the controls and the tank levels.

Junction heads and pipe flows follow from those, so ``hydraulics.predictor`` has eliminated them.
What is left are matrices that say how each hydraulic step's rise, cost and flows respond. The
variables are *changes* from the last iterate. ``gp.program`` is the same program at full size.
"""

from __future__ import annotations

import numpy as np

from wdnlab.control.affine import Affine
from wdnlab.control.gp.fast import peak
from wdnlab.control.gp.fast.trust_region import TrustRegion
from wdnlab.control.objective import Objective
from wdnlab.control.quadratic import QuadraticProgram
from wdnlab.hydraulics.linear import BlockDiagonal, Linear
from wdnlab.network.units import Array

#: A junction with more metres of pressure to spare than this cannot lose them in one iterate.
AMPLE_PRESSURE = 10.0
#: The charge on each metre past a level at which one of the file's rules would act. It outweighs
#: a few hours of the bill, but not safety.
BAND_PRICE = 5.0
#: New spill costs a little more than the old, so that the program never swaps one for the other.
NEW_SPILL = 1.01
#: A surplus of water costs at least this much. If it were free, its variable would have no bound.
LEAST_PRICE = 1e-6


def solve(linear: Linear, weights: Objective, region: TrustRegion) -> Array:
    """Solve one reduced GP.

    Args:
        linear: The model about the last iterate.
        weights: The objective.
        region: How far the controls may move, and what moving costs.

    Returns:
        The change in the controls, as (slots, run fractions then adjustable settings).
    """
    layout, slot, balance = linear.layout, linear.steps.slot, linear.balance
    program, hours = QuadraticProgram(), linear.window.hours

    # The variables. The first level is measured, and the others stay below the top, (16a).
    control_change = program.variable(region.low.shape, region.low, region.high)
    level_change = program.variable(linear.levels.shape, *region.level_change)
    level = linear.levels + level_change
    controls, levels = control_change[slot], balance.within(level_change)  # in each hydraulic step

    # The tanks, (2). Any water that a tank newly turns away counts as lost, or the program would
    # use the tank's inlet as a valve. What a full tank turns away already goes to its neighbours.
    new_spill = program.variable(linear.spill.shape, 0)
    inflow = linear.step_by_control(layout.rise) @ controls - new_spill
    spill_price = weights.spill_price + weights.overfill
    program.add_cost(NEW_SPILL * spill_price * new_spill)
    program.add_squares(region.spill_weight, new_spill)
    spill_change = None
    if linear.spill.any():
        spill_change = program.variable(linear.spill.shape, -linear.spill, region.more_spill)
        program.add_cost(spill_price * spill_change)
    program.require(level_change[1:] == balance.next_level(level_change, inflow, spill_change))

    # Γ₁, safety, (26). A slot is charged for its lowest point.
    for target in weights.safety_targets(linear.steps.time, slot, weights.level_margin(linear)):
        shortfall = program.variable((linear.window.slots, layout.tanks), 0)
        program.require(shortfall[slot] >= target.levels - level[1:])
        program.add_cost(target.weight * shortfall)
        program.add_squares(target.weight, shortfall)

    # Γ₂, smoothness, (27a). The unit makes the weight 1, which suits the solver. The levels
    # change the flows only a little, so for them the tangent of Γ₂ is enough.
    unit, jump = np.sqrt(weights.smoothness), weights.flow_changes(linear)
    pumped = linear.slot_by_control(layout.flows) @ control_change
    program.add_squares(1.0, unit * jump + _from_slot_to_slot(pumped, linear) * (unit / hours))
    next_jump = np.concatenate([jump[1:], 0 * jump[:1]])  # a slot's flow is in two jumps
    by_flow = 2 * weights.smoothness * (jump - next_jump)[slot, None] / hours
    by_level = (by_flow @ linear.slope[:, layout.flows, layout.rise])[:, 0]  # for an hour

    # Γ₃, cost, as its tangent, less the value of the water that is left.
    by_level += weights.cost * linear.slope[:, layout.cost, layout.rise]
    program.add_cost(linear.hours[:, None] * by_level * levels)
    program.add_cost(weights.cost * (linear.slot_by_control(layout.cost) @ control_change))
    surplus = program.positive_part(level[-1] - weights.useful)
    program.add_cost(-weights.cost * weights.water_value * level[-1])
    program.add_cost((weights.cost * weights.surplus_discount + LEAST_PRICE) * surplus)

    # Pressure, (16a). Switching a pump may also bring on a lack, or end one.
    _charge_for_lacking(program, linear, weights, levels, controls)
    if linear.by_run_fraction[:, layout.deficit].any():
        more_lack = linear.slot_by_control(layout.deficit) @ control_change
        program.add_cost(weights.pressure_weight(linear.window)[:, None] * more_lack)

    # The model holds only while the file's rules switch their links when it expects them to.
    if np.isfinite(region.rule_levels).any():
        low, high = region.rule_levels
        for past in (low - level[1:], level[1:] - high):
            program.add_cost(BAND_PRICE * program.positive_part(past[np.isfinite(past.constant)]))

    if weights.peak:
        peak.add_to_program(program, linear, weights, levels, control_change, region.cap)
    _charge_for_switching(program, linear, weights, region, control_change)
    program.add_squares(region.proximal_weight / 2, control_change)
    return control_change.value(program.solve())


def _from_slot_to_slot(flows: Affine, linear: Linear) -> Affine:
    """Each slot's change of flow, less the last slot's. The flow before the window is fixed."""
    slots = np.arange(linear.window.slots)
    later = (slots > 0)[:, None]
    counted = later | bool(linear.window.state.flows)  # no flow is known before the first step
    return counted * flows - later * flows[slots - 1]


def _charge_for_lacking(
    program: QuadraticProgram, linear: Linear, weights: Objective, levels: Affine, controls: Affine
) -> None:
    """Charge for the metres of pressure that lack at the worst junction in each hydraulic step."""
    margins, junctions = weights.pressure_margins(linear), linear.at_risk
    watched = margins < AMPLE_PRESSURE
    if not watched.any():
        return
    watched &= ~np.tril(junctions[:, :, None] == junctions[:, None, :], -1).any(axis=2)  # repeats
    lacking = program.variable((len(margins),), 0, np.where(watched.any(axis=1), np.inf, 0))
    by_level = BlockDiagonal(linear.by_level[:, linear.layout.margins])
    by_setting = BlockDiagonal(linear.by_setting[:, linear.layout.margins])
    settings = controls[:, len(weights.start) :]
    spare = margins + by_level @ levels + by_setting @ settings
    program.require((spare + lacking[:, None])[watched] >= 0)
    weight = weights.pressure_weight(linear.window)[linear.steps.slot]
    program.add_cost(weight * linear.hours * lacking)


def _charge_for_switching(
    program: QuadraticProgram,
    linear: Linear,
    weights: Objective,
    region: TrustRegion,
    control_change: Affine,
) -> None:
    """Charge for starts, for idle pumps, and for each change of a run fraction."""
    pumps = len(weights.start)
    may_rise, may_fall = region.high[:, :pumps] > 0, region.low[:, :pumps] < 0
    if not (may_rise | may_fall).any():
        return
    change, price = control_change[:, :pumps], region.move_price
    program.add_cost((weights.starts_slope(linear) + weights.idling_slope(linear)) * change)
    # Where only one way is open, |change| is ±change. Elsewhere it is 2 [change]₊ − change.
    program.add_cost(np.where(may_fall, -price, price) * change)
    both = may_rise & may_fall
    program.add_cost(2 * price[both] * program.positive_part(change[both]))
