"""The GP (29) in log space, reduced to the controls and the tank levels.

Junction heads and pipe flows follow from those, so ``hydraulics.predictor`` has eliminated them.
What is left are matrices that say how each hydraulic step's rise, cost and flows respond. The
variables are *changes* from the last iterate. ``gp.program`` is the same program at full size.
"""

from __future__ import annotations

import numpy as np

from wdnlab.control.affine import Affine
from wdnlab.control.gp.fast.trust_region import TrustRegion
from wdnlab.control.objective import Objective
from wdnlab.control.quadratic import QuadraticProgram
from wdnlab.hydraulics.linear import BlockDiagonal, Linear
from wdnlab.network.units import HOUR, Array

#: A junction with more metres of pressure to spare than this cannot lose them in one iterate.
AMPLE_PRESSURE = 10.0
#: The charge on each metre past a level at which one of the file's rules would act. It outweighs
#: a few hours of the bill, but not safety.
BAND_PRICE = 5.0


def solve(linear: Linear, weights: Objective, region: TrustRegion) -> tuple[Array, Array]:
    """Solve one reduced GP.

    Args:
        linear: The model about the last iterate.
        weights: The objective.
        region: How far the controls may move, and what moving costs.

    Returns:
        The change in the controls, as (slots, run fractions then adjustable settings), and the
        levels that the program expects, as (hydraulic steps + 1, tanks) in metres.
    """
    layout, slot, balance = linear.layout, linear.steps.slot, linear.balance
    program = QuadraticProgram()

    # The variables. The first level is measured, and the others stay below the top, (16a).
    control_change = program.variable(region.low.shape, region.low, region.high)
    lowest, highest = np.full(linear.levels.shape, -np.inf), linear.storage.top - linear.levels
    lowest[0] = highest[0] = 0
    level_change = program.variable(linear.levels.shape, lowest, highest)
    level = linear.levels + level_change
    controls, levels = control_change[slot], balance.within(level_change)  # in each hydraulic step

    # The tanks, (2). Water that a full tank no longer turns away is missed by its neighbours. Any
    # more that it turns away counts as lost, or the program would use a tank's inlet as a valve.
    less_spill = program.variable(linear.spill.shape, 0, linear.spill)
    more_spill = program.variable(linear.spill.shape, 0)
    _, rise_by_control = linear.matrices(layout.rise)
    inflow = rise_by_control @ controls - more_spill
    program.require(level_change[1:] == balance.next_level(level_change, inflow, -less_spill))
    program.add_cost(weights.spill * more_spill - weights.spill / 2 * less_spill)
    program.add_squares(region.spill_weight, more_spill)

    # Γ₁, safety, (26). A slot is charged for its lowest point.
    for target in weights.safety_targets(linear.steps.time, slot, weights.level_margin(linear)):
        shortfall = program.variable((linear.window.slots, layout.tanks), 0)
        program.require(shortfall[slot] >= target.levels - level[1:])
        program.add_cost(target.weight * shortfall)
        program.add_squares(target.weight, shortfall)

    # Γ₂, smoothness, (27a). The unit makes the weight 1, which suits the solver.
    unit = np.sqrt(weights.smoothness)
    flow_by_level, flow_by_control = linear.matrices(layout.flows)
    pumped = (
        unit * HOUR / linear.window.step * (flow_by_level @ levels + flow_by_control @ controls)
    )
    flow_change = _from_slot_to_slot(pumped.sum_by(slot, linear.window.slots), linear)
    program.add_squares(1.0, unit * weights.flow_changes(linear) + flow_change)

    # Γ₃, cost, as its tangent, less the value of the water that is left.
    cost_by_level, cost_by_control = linear.matrices(layout.cost)
    program.add_cost(weights.cost * (cost_by_level @ levels + cost_by_control @ controls))
    surplus = program.positive_part(level[-1] - weights.useful)
    stored = weights.water_value * level[-1] - weights.surplus_discount * surplus
    program.add_cost(-weights.cost * stored + 1e-6 * surplus)  # 1e-6 bounds a surplus of no value

    # Pressure, (16a). Switching a pump may also bring on a lack, or end one.
    program.add_cost(
        weights.hard * linear.hours * _lacking(program, linear, weights, levels, controls)
    )
    _, deficit_by_control = linear.matrices(layout.deficit)
    program.add_cost(weights.hard * (deficit_by_control @ controls))

    # The model holds only while the file's rules switch their links when it expects them to.
    low, high = region.rule_levels
    for past in (low - level[1:], level[1:] - high):
        program.add_cost(BAND_PRICE * program.positive_part(past[np.isfinite(past.constant)]))

    # Starts, and the cost of moving.
    run_fraction_change = control_change[:, : len(weights.start)]
    program.add_cost((weights.starts(linear)[1] + region.integrality_penalty) * run_fraction_change)
    program.add_squares(region.proximal_weight / 2, control_change)

    solution = program.solve()
    return control_change.value(solution), level.value(solution)


def _from_slot_to_slot(flows: Affine, linear: Linear) -> Affine:
    """Each slot's change of flow, less the last slot's. The flow before the window is fixed."""
    slots = np.arange(linear.window.slots)
    later = (slots > 0)[:, None]
    counted = later | bool(linear.window.state.flows)  # no flow is known before the first step
    return counted * flows - later * flows[slots - 1]


def _lacking(
    program: QuadraticProgram, linear: Linear, weights: Objective, levels: Affine, controls: Affine
) -> Affine:
    """A variable for the metres of pressure lacking in each hydraulic step."""
    margins, junctions = weights.pressure_margins(linear), linear.at_risk
    repeated = np.tril(junctions[:, :, None] == junctions[:, None, :], -1).any(axis=2)
    watched = (margins < AMPLE_PRESSURE) & ~repeated
    lacking = program.variable((len(margins),), 0, np.where(watched.any(axis=1), np.inf, 0))
    by_level = BlockDiagonal(linear.by_level[:, linear.layout.margins])
    by_setting = BlockDiagonal(linear.by_setting[:, linear.layout.margins])
    settings = controls[:, len(weights.start) :]
    spare = margins + by_level @ levels + by_setting @ settings
    program.require((spare + lacking[:, None])[watched] >= 0)
    return lacking
