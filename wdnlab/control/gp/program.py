"""One GP of the sequence, in log space and reduced to the controls and the tank levels.

With x̂ = bˣ every monomial equality is linear in x. Junction heads and pipe flows have been
eliminated (``hydraulics.predictor``), and each variable here is a change from the last iterate.
``reference`` states the same program at full size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.objective import Objective
from wdnlab.control.rows import QuadraticProgram, Rows
from wdnlab.hydraulics.linear import Linear
from wdnlab.network.units import HOUR, Array, Indices

#: A junction with more pressure to spare than this, in metres, is not constrained.
AMPLE = 10.0
#: The charge on each metre that a full tank turns away.
SPILL_PRICE = 0.05
#: The charge on each metre past a level at which one of the file's rules would act.
BAND_PRICE = 5.0


@dataclass(frozen=True)
class Region:
    """The trust region, and the damping inside it: slots × (run fractions, then adjustable settings)."""

    low: Array
    high: Array
    damping: Array
    toll: Array  #: a linear charge that holds run fractions at 0 or 1 unless moving is clearly worth it
    band: Array  #: the levels between which the file's rules do as expected: ``RuleFollower.band``


@dataclass(frozen=True)
class Move:
    controls: Array  #: the change in the run fractions and adjustable settings
    levels: Array  #: the levels that the program expects at the hydraulic steps' boundaries


def solve(linear: Linear, objective: Objective, region: Region) -> Move:
    layout, slot, hours = linear.layout, linear.steps.slot, linear.hours
    count, pumps, theta = len(slot), linear.schedule.run_fraction.shape[1], linear.balance.theta[:, None]
    program = QuadraticProgram()

    # What each output adds up to over each hydraulic step, per unit change of a level or a control.
    by_level = hours[:, None, None] * linear.by_level
    by_control = np.concatenate(
        [linear.by_run_fraction, hours[:, None, None] * linear.by_setting], axis=2
    )

    # Γ₃ as its local monomial, the charge on starts, and the pressure lacking.
    gradient = objective.cost * by_control[:, layout.cost]
    gradient = linear.per_slot(gradient + objective.hard * by_control[:, layout.deficit])
    gradient[:, :pumps] += objective.starts(linear)[1]
    gradient += region.toll
    control = program.variables(gradient.shape, region.low, region.high, gradient, region.damping)
    money = np.zeros(linear.levels.shape)
    money[:-1] += (1 - theta) * by_level[:, layout.cost]
    money[1:] += theta * by_level[:, layout.cost]
    money[-1] -= objective.water_value
    lowest, highest = np.full(money.shape, -np.inf), linear.storage.top - linear.levels
    lowest[0] = highest[0] = 0
    level = program.variables(money.shape, lowest, highest, objective.cost * money)

    def add(kind: Rows, rows: Indices, j: Indices | slice, levels: Array, controls: Array) -> None:
        kind.add_product(rows, (1 - theta[j, None]) * levels, level[:-1][j])
        if theta.any():
            kind.add_product(rows, theta[j, None] * levels, level[1:][j])
        kind.add_product(rows, controls, control[slot[j]])

    # The tanks, (1). Water that a full tank turns away goes to others, but more of it counts as
    # lost, or the program would use tanks' inlets as valves.
    every = slice(None)
    less = program.variables(linear.spill.shape, 0, linear.spill, -SPILL_PRICE)
    more = program.variables(linear.spill.shape, 0, np.inf, SPILL_PRICE * 2)
    rows = program.zero.new(np.zeros(linear.spill.shape))
    add(program.zero, rows, every, by_level[:, layout.rise], by_control[:, layout.rise])
    program.zero.add_product(rows, -linear.balance.relief.blocks, less)
    program.zero.add(rows, -1.0, more)
    program.zero.add(rows, 1.0, level[:-1])
    program.zero.add(rows, -1.0, level[1:])

    # Water beyond what will soon be useful is worth less.
    discount = objective.cost * (objective.water_value - objective.surplus_value)
    surplus = program.variables(discount.shape, 0, np.inf, discount + 1e-6)
    rows = program.positive.new(objective.useful - linear.levels[-1])
    program.positive.add(rows, 1.0, surplus)
    program.positive.add(rows, -1.0, level[-1])

    # Γ₁: z ≥ floor − level, (26).
    for floor in objective.floors(linear):
        shape = (linear.window.slots, layout.tanks)
        z = program.variables(shape, 0, np.inf, floor.weight, 2 * floor.weight)
        rows = program.positive.new(linear.levels[1:] - floor.levels)
        program.positive.add(rows, 1.0, level[1:])
        program.positive.add(rows, 1.0, z[slot])

    # The model holds only while the file's rules switch when it expects them to.
    for bound, sign in zip(region.band, (1, -1), strict=True):
        if (armed := np.isfinite(bound)).any():
            rows = program.positive.new(sign * (linear.levels[1:] - bound)[armed])
            program.positive.add(rows, sign, level[1:][armed])
            program.positive.add(rows, 1.0, program.variables(rows.shape, 0, np.inf, BAND_PRICE))

    # Γ₂: Δu is the change in mean flow from slot to slot, (27a).
    unit = np.sqrt(objective.smoothness)
    rows = program.zero.new(unit * objective.flow_changes(linear))
    program.zero.add(rows, -1.0, program.variables(rows.shape, curvature=2))
    unit *= HOUR / linear.window.step
    counted = np.flatnonzero(slot >= (0 if linear.window.state.flows else 1))
    followed = np.flatnonzero(slot < slot[-1])
    for j, shift, sign in ((counted, 0, unit), (followed, 1, -unit)):
        terms = (sign * each[j, layout.flows] for each in (by_level, by_control))
        add(program.zero, rows[slot[j] + shift], j, *terms)

    # Pressure, (15a), with a slack for each hydraulic step.
    margins = objective.margins(linear)
    j, junction = np.nonzero(at_risk(linear, margins))
    lacking = program.variables(
        (count,), 0, np.where(np.isin(np.arange(count), j), np.inf, 0), objective.hard * hours
    )
    rows = program.positive.new(margins[j, junction, None])
    slope = linear.slope[j, layout.margins.start + junction, None]
    by_setting = np.concatenate([np.zeros((len(j), 1, pumps)), slope[..., layout.settings]], axis=2)
    add(program.positive, rows, j, slope[..., layout.rise], by_setting)
    program.positive.add(rows, 1.0, lacking[j, None])

    solution = program.solve()
    return Move(solution[control], linear.levels + solution[level])


def at_risk(linear: Linear, margins: Array) -> Array:
    """Which of the pressure margins are constrained: those that are small, each junction once."""
    junctions = linear.at_risk
    repeated = np.tril(junctions[:, :, None] == junctions[:, None, :], -1).any(axis=2)
    return np.asarray((margins < AMPLE) & ~repeated)
