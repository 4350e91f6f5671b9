"""Trading a demand charge against energy.

A demand charge is paid on the highest power that the pumps draw together, even for a minute.
A speed lowers that power smoothly, so the program can price it. A pump that runs for part of a
slot draws its whole power meanwhile, which no tangent shows. Which pumps run together is
therefore limited by a *cap* in kW, and ``caps`` tries several caps.
"""

from __future__ import annotations

import math

import numpy as np

from wdnlab.control.affine import Affine, LinearProgram
from wdnlab.control.objective import Objective
from wdnlab.control.pumps import snap
from wdnlab.hydraulics.linear import BlockDiagonal, Linear
from wdnlab.network.units import Array, Mask


def add_to_program(
    program: LinearProgram,
    linear: Linear,
    weights: Objective,
    levels: Affine,
    controls: Affine,
    cap: float,
) -> None:
    """Charge for the peak, and keep each slot's mean power under the cap.

    Args:
        program: The reduced GP.
        linear: The model about the last iterate.
        weights: The objective.
        levels: (steps, tanks): the change of the levels in each hydraulic step.
        controls: (slots, controls): the change of the run fractions, then of the settings.
        cap: In kW.
    """
    window, row = linear.window, slice(linear.layout.power, linear.layout.power + 1)
    unit = max(weights.peak_kw(linear), 1.0)  # the solver likes variables of about 1
    settings = controls[linear.steps.slot][:, len(weights.start) :]
    power = linear.outputs[:, row] + BlockDiagonal(linear.by_level[:, row]) @ levels
    power = power + BlockDiagonal(linear.by_setting[:, row]) @ settings
    peak = program.variable((1,), window.state.peak_kw / unit)
    program.require(peak >= power[linear.hours > 0] * (1 / unit))
    program.add_cost(weights.peak * window.slots * window.hours * unit * peak)

    if cap < math.inf:
        more_energy = linear.slot_by_control(row) @ controls
        mean_power = (linear.totals[:, row] + more_energy) * (1 / window.hours)
        program.add_cost(weights.hard * program.positive_part((mean_power - cap) * (1 / unit)))


def shed(linear: Linear, run_fraction: Array, cap: float, may_stop: Mask, needed: Mask) -> Array:
    """Stop pumps until those left in each slot may all run together. Arrays are (slots, pumps).

    The pumps that run for the shortest time go first, and those whose tanks are low go last.

    Args:
        linear: The model about the last iterate.
        run_fraction: The schedule that the GP asks for.
        cap: In kW.
        may_stop: (pumps,): False for a pump that can be slowed instead.
        needed: Where a tank that the pump fills is low.
    """
    run_fraction = snap(run_fraction)
    first, was_on = linear.steps.first[:-1], linear.schedule.run_fraction > 0
    own = np.maximum.reduceat(linear.pump_power, first, axis=0)
    if_started = linear.per_slot(linear.by_run_fraction)[:, linear.layout.power]
    power = np.where(was_on, own, if_started / linear.window.hours)
    undriven = linear.value[:, linear.layout.power] - linear.pump_power.sum(axis=1)
    total = np.maximum.reduceat(undriven, first) + (power * (run_fraction > 0)).sum(axis=1)

    for slot in np.flatnonzero(total > cap):
        for pump in np.argsort(run_fraction[slot] + needed[slot], kind="stable"):
            if total[slot] > cap and run_fraction[slot, pump] > 0 and may_stop[pump]:
                run_fraction[slot, pump] = 0
                total[slot] -= power[slot, pump]
    return run_fraction
