"""The published program (29), whose objective is the posynomial (28), solved in log space."""

from __future__ import annotations

import contextlib
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from wdnlab.errors import SolveError
from wdnlab.hydraulics.linear import Linear
from wdnlab.network.units import FOOT, HOUR, Array, Indices, Mask, Units

BASE = 1.005  #: b of (23), for heads in feet and flows in GPM
GPM = Units("GPM").flow.size
LEAST = 0.01  #: the least speed or openness: (8) has no value at 0
#: The weight on breaking a bound of (25), so that a hard scenario still has a solution.
SOFT = 100.0
#: The weight on moving a setting, just enough to settle a tie.
TIE = 1e-3


@dataclass(frozen=True)
class Terms:
    """What the last iterate decides about the objective, and the bounds on the settings."""

    safety: Array
    below: Mask  #: slots × tanks: where (26a) applies, and not (26b)
    #: Slots × controls: the exponents of Γ̂₂. They are the last Δu as a share of the largest flow,
    #: since with Δu itself in GPM the monomial would overflow.
    exponents: Array
    weight: float  #: ω
    adjustable: Indices
    most: Array


def solve(linear: Linear, terms: Terms) -> tuple[Array, Array]:
    """The best change in the adjustable settings, and the levels at the hydraulic steps' boundaries.

    Where the objective is flat, as it is while every tank is safe, the settings stay as they are.
    """
    import cvxpy

    cp: Any = cvxpy
    layout, ends = linear.layout, linear.steps.first[1:]
    setting = linear.schedule.setting[:, terms.adjustable]
    level, outputs = _affine(linear)
    flows = linear.per_slot(linear.hours[:, None, None] * outputs[:, layout.flows])
    flows *= HOUR / linear.window.step / GPM
    one = np.eye(setting.size + 1)[0]
    z = terms.below[..., None] * (terms.safety[:, None] * one - level[ends]) / FOOT
    roughness = (terms.exponents[1:, :, None] * np.diff(flows, axis=0)).sum(axis=1)
    at_least_zero = [
        (linear.storage.top[:, None] * one - level[1:]) / FOOT,  # (16a)
        (level[1:] - linear.storage.bottom[:, None] * one) / FOOT,
        outputs[:, layout.margins] / FOOT,
        flows[:, : linear.schedule.run_fraction.shape[1]],  # (16e)
        z,  # (26a)
    ]
    bounds = np.vstack([rows.reshape(-1, len(one)) for rows in at_least_zero])
    bounds = bounds[bounds[:, 0] < np.abs(bounds[:, 1:]).sum(axis=1)]  # those within reach
    if not setting.size:
        return setting, linear.levels

    low, high = LEAST - setting, terms.most - setting  # (16c), (16d)
    change = cp.Variable(setting.size, bounds=[low.ravel(), high.ravel()])

    def value(rows: Array) -> Any:
        return rows[:, 0] + rows[:, 1:] @ change

    def hat(x: Any) -> Any:
        return cp.sum(cp.exp(math.log(BASE) * x)) / math.log(BASE)

    # (28), with (27b) for α = 1.
    goal = TIE * cp.sum_squares(change)
    if terms.below.any():
        goal += hat(value(z.sum(axis=1)[terms.below.any(axis=1)]))
    if roughness.any():
        goal += terms.weight * hat(cp.pos(value(roughness)))
    if len(bounds):
        goal += SOFT * cp.sum(cp.neg(value(bounds)))
    program = cp.Problem(cp.Minimize(goal))
    for solver in (cp.CLARABEL, cp.SCS):  # with b so near 1, the first can stall
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            program.solve(solver=solver)
            break
    if change.value is None:
        raise SolveError(f"The geometric program is {program.status or 'unsolved'}.")
    best = np.clip(change.value.reshape(setting.shape), low, high)
    return best, level @ np.append(1, best)


def _affine(linear: Linear) -> tuple[Array, Array]:
    """The levels, by (2), and the outputs, as affine functions of the change in the settings.

    The last axis holds the constant and then a coefficient for each slot's each setting.
    """
    rise, count = linear.layout.rise, linear.layout.adjustable
    outputs = np.zeros((*linear.value.shape, 1 + linear.window.slots * count))
    level = np.zeros((len(outputs) + 1, linear.layout.tanks, outputs.shape[2]))
    level[0, :, 0] = linear.levels[0]
    for j, slot in enumerate(linear.steps.slot):
        by_level, hours, theta = linear.by_level[j], linear.hours[j], linear.balance.theta[j]
        outputs[j] = by_level @ level[j]
        outputs[j, :, 0] += linear.value[j] - by_level @ linear.point[j]
        outputs[j, :, 1 + slot * count : 1 + (slot + 1) * count] += linear.by_setting[j]
        implicit = np.eye(len(level[j])) - theta * hours * by_level[rise]
        step = np.linalg.solve(implicit, hours * outputs[j, rise])
        level[j + 1] = level[j] + step
        outputs[j] += theta * by_level @ step
    return level, outputs
