"""The geometric program (29) word for word, in the variables x̂ = bˣ, for cvxpy's ``gp=True``.

It is slow, and meant for small networks. A lesson and a test use it to show that solving in log
space, as the controllers do, gives the same answer.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wdnlab.control.gp.monomials import BASE, GPM, Monomials
from wdnlab.control.gp.point import Point
from wdnlab.control.gp.published import PublishedPlanner
from wdnlab.errors import InputError, SolveError
from wdnlab.hydraulics.status import ACTIVE, CLOSED
from wdnlab.network.units import FOOT, Array


def solve(planner: PublishedPlanner, last: Point, laws: Monomials) -> tuple[Array, Array]:
    """Solve one GP of the published method. Its bounds are hard here, so they must be possible.

    Args:
        planner: Gives the network, the bounds and the objective's weight.
        last: The last iterate.
        laws: The monomials taken at it.

    Returns:
        The settings as (controls, slots), and the levels in metres as (tanks, slots + 1).
    """
    import cvxpy

    cp: Any = cvxpy
    model, bounds, b = planner.predictor.model, planner.bounds, BASE
    if (last.status == ACTIVE).any():
        raise InputError("The literal GP is for networks with no control valves.")
    slots, floor = last.flow.shape[1], model.elevation[model.tanks]
    head = cp.Variable((len(model.elevation), slots + 1), pos=True)  # ĥ, for heads in feet
    flow = cp.Variable(last.flow.shape, pos=True)  # q̂, for flows in GPM
    speed = cp.Variable(last.setting.shape, pos=True)  # ŝ
    control_of = {link: n for n, link in enumerate(last.controls.tolist())}
    min_head, below = bounds.min_head(last), planner.below_safety(last)
    exponents, weight = planner.smoothness_exponents(last), planner.settings.smoothness_weight

    def hat(metres: Any) -> Any:
        return b ** (metres / FOOT)

    constraints = [head[model.tanks, 0] == hat(floor + last.level[:, 0])]
    terms: list[Any] = []  # of the posynomial (28)
    for k in range(slots):
        for link, (i, j) in enumerate(zip(model.start, model.end, strict=True)):
            if last.status[link, k] == CLOSED:  # the link leaves the model
                constraints += [flow[link, k] == 1]
                continue
            monomial = hat(laws.constant[link, k])
            monomial *= flow[link, k] ** (laws.flow_exponent[link, k] * GPM / FOOT)
            if link in control_of:
                monomial *= speed[control_of[link], k] ** (laws.setting_exponent[link, k] / FOOT)
                constraints += [flow[link, k] >= 1]  # (16e)
            constraints += [head[i, k] / head[j, k] == monomial]  # (6), (8), (10)

        for node in range(len(model.network.nodes)):
            row = model.incidence[[node]].tocoo()
            links = zip(row.col, row.data, strict=True)
            inflow = math.prod(flow[link, k] ** sign for link, sign in links)
            if node < model.junctions.stop:
                constraints += [inflow == b ** (last.given.demand[node, k] / GPM)]  # (4)
                if np.isfinite(min_head[node, k]):
                    constraints += [head[node, k] >= hat(min_head[node, k])]  # (16a)
            elif (tank := node - model.tanks.start) < len(floor):
                rise = last.seconds * GPM / bounds.area[tank] / FOOT
                bottom = planner.predictor.storage.bottom[tank]
                constraints += [head[node, k + 1] == head[node, k] * inflow**rise]  # (2)
                constraints += [head[node, k + 1] <= hat(floor[tank] + bounds.top[tank])]  # (16a)
                constraints += [head[node, k + 1] >= hat(floor[tank] + bottom)]
            else:
                constraints += [head[node, k] == hat(last.given.fixed_head[tank, k])]  # (16b)

        safe = hat(floor + planner.safety)
        z = [safe[t] / head[model.tanks.start + t, k + 1] for t in np.flatnonzero(below[:, k])]
        constraints += [each >= 1 for each in z]  # (26a)
        terms += [math.prod(z)] if z else []
        if k and weight and exponents[:, k - 1].any():  # (27)
            controls = zip(last.controls, exponents[:, k - 1], strict=True)
            roughness = math.prod((flow[u, k] / flow[u, k - 1]) ** power for u, power in controls)
            terms += [weight * cp.maximum(roughness, 1)]

    for control, (least, most) in enumerate(
        zip(bounds.least_setting, bounds.most_setting, strict=True)
    ):
        constraints += [speed[control] >= b**least, speed[control] <= b**most]  # (16c), (16d)
    program = cp.Problem(cp.Minimize(sum(terms[1:], terms[0]) if terms else 1), constraints)
    program.solve(gp=True, solver=cp.CLARABEL)
    if speed.value is None:
        raise SolveError(f"The geometric program is {program.status}.")
    settings, heads = (np.log(x.value) / math.log(b) for x in (speed, head[model.tanks]))
    return settings, heads * FOOT - floor[:, None]
