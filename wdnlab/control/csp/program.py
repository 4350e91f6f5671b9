"""Problem 3: the linear MPC, a quadratic program in the flow model with no head in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.csp.bounds import Bounds
from wdnlab.control.csp.flows import Course, FlowModel
from wdnlab.control.objective import CLEARANCE, Objective
from wdnlab.control.rows import QuadraticProgram
from wdnlab.hydraulics.outputs import CUT_OFF
from wdnlab.hydraulics.storage import Storage, Trajectory
from wdnlab.network.units import HOUR, Array


@dataclass(frozen=True)
class Result:
    course: Course
    flows: Array  #: slots × controls: u, the mean flows
    terms: Array  #: safety, smoothness and cost of (16), without their weights
    value: float  #: their weighted sum, and the charges for any bounds that are broken


def solve(
    model: FlowModel, storage: Storage, objective: Objective, bounds: Bounds | None
) -> Result:
    """Minimise (16). Without ``bounds`` this is Problem 1, which knows nothing of pressure."""
    modes, window, old = model.modes, model.window, model.last.path.levels
    hours, theta = window.step / HOUR, model.theta[:, None, None]
    program = QuadraticProgram()

    charge = objective.hard * hours * CUT_OFF * model.cut_off
    if bounds is not None:  # (23e), for pumps that are either on or off
        charge += objective.hard * hours * model.lacking
    price = objective.cost * model.cost + _starts(model, objective) + charge
    share = program.variables(price.shape, 0, np.where(model.possible, np.inf, 0), price)
    rows = program.zero.new(-np.ones((window.slots, len(modes.members))))
    program.zero.add(rows[:, modes.station], 1.0, share)

    # (23b). Levels are counted from the last plan's, and the first is the measured one.
    money = np.zeros(old.shape)
    money[:-1] += (1 - theta[:, 0]) * model.cost_by_level
    money[1:] += theta[:, 0] * model.cost_by_level
    money[-1] -= objective.water_value
    low, high = np.full(old.shape, -np.inf), storage.top - old
    low[0] = high[0] = 0
    level = program.variables(old.shape, low, high, objective.cost * money)
    offset = old[:-1] + theta[:, 0] * np.diff(old, axis=0) - model.point
    known = model.drift - np.diff(old, axis=0) + (model.exchange @ offset[..., None])[..., 0]
    rows, same = program.zero.new(known), np.eye(old.shape[1])
    program.zero.add_product(rows, model.rise, share)
    program.zero.add_product(rows, (1 - theta) * model.exchange + same, level[:-1])
    program.zero.add_product(rows, theta * model.exchange - same, level[1:])

    # A full tank turns water away, to its neighbours if it has any. The program would gladly do so
    # from any tank, so this is held to what could overflow along the last plan.
    fastest = np.where(modes.members, model.rise[:, :, None], -np.inf).max(axis=3).sum(axis=2)
    excess = np.maximum(old[1:] + known + fastest - storage.top, 0)
    spill = program.variables(known.shape, 0, excess, _spill_price(model, storage, objective))
    program.zero.add_product(rows, storage.relief(model.exchange), spill)
    program.zero.add(rows, -1.0, program.variables(known.shape, 0, np.inf, objective.hard))

    slacks = []

    def keep(side: int, aim: Array, weight: Array | float) -> None:
        """Hold the levels above (+1) or below (−1) an aim, at a charge of z + z² for missing it."""
        room = side * (old[1:] - aim)
        applies = room < 2 * storage.top
        z = program.variables(
            room.shape, 0, np.where(applies, np.inf, 0), hours * weight, 2 * hours * weight
        )
        rows = program.positive.new(room[applies])
        program.positive.add(rows, side, level[1:][applies])
        program.positive.add(rows, 1.0, z[applies])
        slacks.append((z, hours * weight))

    def keep_above(floor: Array, weight: Array | float) -> None:
        keep(1, np.minimum(floor + CLEARANCE, storage.top - CLEARANCE), weight)

    safety = np.maximum(objective.safety_levels, storage.bottom)
    keep_above(safety - objective.back_off, objective.safety * objective.firmness)
    if objective.safety < objective.hard:  # (13d)
        keep_above(storage.bottom, objective.hard * objective.firmness)
    if bounds is not None and (storage.bottom < bounds.level.T).any():
        # (23d). A level ends one slot and begins the next, so it must suit both.
        floor = storage.level(bounds.level.T)
        floor[:-1] = np.maximum(floor[:-1], floor[1:])
        keep_above(np.where(floor > storage.bottom, floor, -np.inf), objective.hard)
    if model.hold is not None:
        keep(1, model.hold.low, objective.hard)
        keep(-1, model.hold.high, objective.hard)

    # Water beyond what will soon be useful is worth less.
    discount = objective.cost * (objective.water_value - objective.surplus_value)
    rows = program.positive.new(objective.useful - old[-1])
    program.positive.add(rows, 1.0, program.variables(discount.shape, 0, np.inf, discount + 1e-6))
    program.positive.add(rows, -1.0, level[-1])

    # Δu. Nothing is known of the flows before the first step.
    unit, measured = np.sqrt(objective.smoothness), window.state.flows
    before = np.zeros(model.flow.shape[:2])
    before[0] = [measured.get(name, 0.0) for name in objective.controls]
    counted = slice(0 if measured else 1, None)
    rows = program.zero.new(-unit * before)
    program.zero.add(rows, -1.0, program.variables(rows.shape, curvature=2))
    program.zero.add_product(rows[counted], unit * model.flow[counted], share[counted])
    program.zero.add_product(rows[1:], -unit * model.flow[:-1], share[:-1])

    solution = program.solve()
    shares, levels = solution[share], old + solution[level]
    flows = (model.flow @ shares[..., None])[..., 0]
    short = np.maximum(safety - levels[1:], 0)
    cost = (model.cost * shares).sum() + (money[:-1] * solution[level][:-1]).sum()
    terms = [
        hours * (objective.firmness * (short + short**2)).sum(),
        (np.diff(flows, axis=0, prepend=before[:1])[counted] ** 2).sum(),
        model.bill + cost - objective.stored(levels[-1]) + objective.stored(levels[0]),
    ]
    value = objective.smoothness * terms[1] + objective.cost * terms[2] + (charge * shares).sum()
    value += sum((weight * (solution[z] + solution[z] ** 2)).sum() for z, weight in slacks)
    return Result(Course(shares, Trajectory(window.edges, levels)), flows, np.array(terms), value)


def _starts(model: FlowModel, objective: Objective) -> Array:
    """A charge on each mode that makes runs join up: the slope of Σ dₖ (1 − dₖ₋₁) in run fraction d."""
    runs = model.modes.setting[:, : len(objective.start)] > 0
    run_fraction, speeds = model.last.shares @ runs, model.window.state.speeds
    running = [[speeds[name] > 0 for name in objective.controls[: runs.shape[1]]]]
    slope = (
        1
        - np.vstack([running, run_fraction[:-1]])
        - np.vstack([run_fraction[1:], 0 * run_fraction[:1]])
    )
    # Twin pumps would otherwise share every run between them.
    seniority = 0.02 * np.arange(runs.shape[1]) / max(runs.shape[1], 1)
    return np.asarray((objective.start * (slope + seniority)) @ runs.T)


def _spill_price(model: FlowModel, storage: Storage, objective: Objective) -> Array:
    """Only a full tank turns water away, and pumping into one may never pay."""
    room = np.clip(storage.top - model.last.path.levels[1:], 0, 1)
    earned = np.maximum(-model.cost[:, None] / np.maximum(model.rise, 1e-9), 0)
    fills = model.rise > 0.2 * np.abs(model.rise).max(axis=2, keepdims=True)
    alone = np.count_nonzero(np.abs(model.exchange) > 1e-3, axis=1) <= 1
    profit = (earned * fills).max(axis=2) * alone
    return np.asarray(objective.hard * (1e-4 + 0.1 * room) + 2 * objective.cost * profit)
