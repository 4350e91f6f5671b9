"""The geometric program (29) word for word, in the variables x̂ = bˣ, for cvxpy's ``gp=True``.

It is slow, and meant for small networks: a lesson and a test use it to show that solving in
log space, as the controllers do, gives the same answer.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wdnlab.control.gp.posynomial import BASE, GPM, LEAST, Terms
from wdnlab.errors import InputError, SolveError
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.status import ACTIVE, CLOSED
from wdnlab.network.units import FOOT, Array


def solve(predictor: Predictor, linear: Linear, terms: Terms) -> tuple[Array, Array]:
    """The same result as ``posynomial.solve``, where no bound has to be broken."""
    import cvxpy

    cp: Any = cvxpy
    model, given, laws, b = predictor.model, linear.given, linear.tangents, BASE
    slots, status = linear.window.slots, linear.around.status
    if status.shape[1] != slots or (status == ACTIVE).any() or linear.balance.theta.any():
        raise InputError("The literal GP is for networks with no control valves, in whole steps.")
    head = cp.Variable((len(model.elevation), slots + 1), pos=True)  # ĥ, in feet
    flow = cp.Variable(status.shape, pos=True)  # q̂, in GPM
    speed = cp.Variable((slots, len(terms.adjustable)), pos=True)  # ŝ
    adjusted = {link: n for n, link in enumerate(predictor.outputs.settings.tolist())}
    floors, storage = model.elevation[model.tanks], linear.storage

    def hat(metres: Any) -> Any:
        return b ** (metres / FOOT)

    constraints = [head[model.tanks, 0] == hat(floors + linear.levels[0])]
    goal: list[Any] = []
    for k in range(slots):
        for link, (i, j) in enumerate(zip(model.start, model.end, strict=True)):
            if status[link, k] == CLOSED:  # the link leaves the model
                constraints += [flow[link, k] == 1]
                continue
            # (6), (8), (10): ĥᵢ ĥⱼ⁻¹ = C q̂^slope ŝ^by_setting
            constant = laws.loss[link, k] - laws.slope[link, k] * linear.around.flow[link, k]
            monomial = flow[link, k] ** (laws.slope[link, k] * GPM / FOOT)
            if link in adjusted:
                constant -= laws.by_setting[link, k] * given.setting[link, k]
                monomial *= speed[k, adjusted[link]] ** (laws.by_setting[link, k] / FOOT)
                constraints += [flow[link, k] >= 1]  # (16e)
            constraints += [head[i, k] / head[j, k] == hat(constant) * monomial]

        for node in range(len(model.network.nodes)):
            row = model.incidence[[node]].tocoo()
            inflow = math.prod(
                flow[link, k] ** sign for link, sign in zip(row.col, row.data, strict=True)
            )
            if node < model.junctions.stop:  # (4)
                constraints += [inflow == b ** (given.demand[node, k] / GPM)]
            elif (tank := node - model.tanks.start) < len(floors):  # (2), (16a)
                rise = linear.window.step * GPM / storage.area[tank] / FOOT
                constraints += [head[node, k + 1] == head[node, k] * inflow**rise]
                constraints += [head[node, k + 1] <= hat(floors[tank] + storage.top[tank])]
                constraints += [head[node, k + 1] >= hat(floors[tank] + storage.bottom[tank])]
            else:  # (16b)
                constraints += [head[node, k] == hat(given.fixed_head[tank, k])]
        for node in np.flatnonzero(np.isfinite(predictor.outputs.min_head)).tolist():  # (16a)
            constraints += [head[node, k] >= hat(predictor.outputs.min_head[node])]

        safe = hat(floors + terms.safety)
        z = [safe[t] / head[model.tanks.start + t, k + 1] for t in np.flatnonzero(terms.below[k])]
        constraints += [each >= 1 for each in z]  # (26a)
        goal += [math.prod(z)] if z else []
        if k and terms.weight and terms.exponents[k].any():  # (27)
            controls = zip(predictor.outputs.controls, terms.exponents[k], strict=True)
            roughness = math.prod((flow[u, k] / flow[u, k - 1]) ** power for u, power in controls)
            goal += [terms.weight * cp.maximum(roughness, 1)]

    constraints += [speed >= b**LEAST, speed <= np.tile(b**terms.most, (slots, 1))]  # (16c)
    program = cp.Problem(cp.Minimize(sum(goal[1:], goal[0]) if goal else 1), constraints)
    program.solve(gp=True, solver=cp.CLARABEL)
    if speed.value is None:
        raise SolveError(f"The geometric program is {program.status}.")
    speeds, heads = (np.log(x.value) / math.log(b) for x in (speed, head[model.tanks]))
    return speeds - linear.schedule.setting[:, terms.adjustable], heads.T * FOOT - floors
