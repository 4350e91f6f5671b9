"""The geometric program (29) for one window, with every head and flow a variable.

It is written in the logarithms of the paper's variables, which are the heads and flows themselves.
There each monomial equality is a linear equation. Arrays have a column for each time slot.
The *controls* are the pumps and valves whose speed or openness the controller sets.
"""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse as sp

from wdnlab.control.gp.monomials import Monomials
from wdnlab.control.gp.point import Bounds, Point
from wdnlab.control.objective import Objective
from wdnlab.errors import SolveError
from wdnlab.hydraulics.model import Model
from wdnlab.hydraulics.status import ACTIVE, CLOSED, OPEN
from wdnlab.network.units import HOUR, Array

cp: Any = cvxpy  # cvxpy has few type annotations

#: The solver works in litres a second, in which flows are about as large as heads in metres.
LITRE = 1e-3
#: A closed link passes this many m³/s for each metre by which the head across it *changes*. That
#: keeps the GP solvable while a wrong status cuts a junction off, and ends as the iterates settle.
LEAK = 1e-6
#: Limits on pressure, flow and level can be broken at a price, so the program is almost never
#: infeasible. These options stop the solver from giving up on one that only looks so.
PIQP_OPTIONS = {"eps_primal_inf": 1e-10, "eps_dual_inf": 1e-10}
#: The solver needs about 20 iterations to be right to a micrometre, which is exact enough.
PIQP_OPTIONS |= {"eps_abs": 1e-6, "eps_duality_gap_abs": 1e-5, "max_iter": 60}
#: Proximal weights on a speed, and on a flow as a share of the design flow, in units of a slot's
#: running cost. They stand in for the curvature of a pump's power, which its tangent leaves out.
#: Power grows about as the cube of the flow, hence the 3. The 0.4 was found by trial.
SETTING_WEIGHT, FLOW_WEIGHT = 0.4, 3.0


class GeometricProgram:
    """The variables and the constraints of (29).

    Args:
        model: The network's equations.
        last: The last iterate. ``last.given`` holds the forecast demand and the valves' settings,
            and ``last.controls`` says which links are controls.
        monomials: The laws of the links, taken at the last iterate.
        bounds: The limits (15).
        leakiness: See ``LEAK``.
    """

    def __init__(
        self,
        model: Model,
        last: Point,
        monomials: Monomials,
        bounds: Bounds,
        leakiness: float = LEAK,
    ) -> None:
        self.model, self.last, self.typical_flow = model, last, bounds.typical_flow
        self.head = head = cp.Variable(last.head.shape)  # (nodes, slots), m
        self.flow = flow = LITRE * cp.Variable(last.flow.shape)  # (links, slots), m³/s
        self.level = level = cp.Variable(last.level.shape)  # (tanks, slots + 1), m
        self.setting = setting = cp.Variable(last.setting.shape)  # (controls, slots)
        self.spill = spill = cp.Variable(level[:, 1:].shape, nonneg=True)  # m lost by a full tank

        inflow = model.incidence @ flow
        rise = cp.multiply(last.seconds / bounds.area[:, None], inflow[model.tanks])
        self.head_loss = head_loss = -model.incidence.T @ head
        control_to_link = sp.eye_array(len(last.flow), format="csc")[:, last.controls]
        self.link_setting = control_to_link @ setting  # 0 for a link that is not a control
        link_law = (
            monomials.constant
            + cp.multiply(monomials.flow_exponent, flow)
            + cp.multiply(monomials.setting_exponent, self.link_setting)
        )
        self.last_head_loss = model.drop(last.head)
        leak = leakiness * (head_loss - self.last_head_loss)

        # Line 17 of Algorithm 2 fixed each link's status, so no integer variable is needed.
        is_open, is_closed = last.status == OPEN, last.status == CLOSED
        prvs, fcvs = model.regulators, model.flow_valves
        prv_active, fcv_active = last.status[prvs] == ACTIVE, last.status[fcvs] == ACTIVE
        held_head = head[model.held]  # at the junction whose pressure each PRV holds
        set_head, set_flow = model.targets(last.given), last.given.setting[fcvs]
        reservoirs = slice(model.tanks.stop, None)

        self.constraints = {
            "measured levels": level[:, 0] == last.level[:, 0],
            "tanks (2)": level[:, 1:] == level[:, :-1] + rise - spill,
            "tank heads": head[model.tanks] == last.tank_floor + level[:, :-1],
            "junctions (4)": inflow[model.junctions] / LITRE == last.given.demand / LITRE,
            "pipes, pumps, open valves (6), (8), (10)": head_loss[is_open] == link_law[is_open],
            "closed links": flow[is_closed] / LITRE == leak[is_closed] / LITRE,
            "active PRVs (12)": held_head[prv_active] == set_head[prv_active],
            "active FCVs (14)": flow[fcvs][fcv_active] == set_flow[fcv_active],
            "tank tops (16a)": level[:, 1:] <= bounds.top[:, None],
            "reservoirs (16b)": head[reservoirs] == last.source_head,
            "least settings (16c), (16d)": setting >= bounds.least_setting[:, None],
            "most settings (16c), (16d)": setting <= bounds.most_setting[:, None],
        }

        # These bounds may be broken at a high price, so that a hard scenario still has a plan.
        min_head = bounds.min_head(last)
        limited = np.isfinite(min_head)
        lacking = cp.Variable(head.shape[1], nonneg=True)  # m, at the worst junction of each slot
        slot = np.nonzero(limited)[1]
        self.constraints["pressures (16a)"] = (
            head[model.junctions][limited] + lacking[slot] >= min_head[limited]
        )
        running = is_open[last.controls] & (bounds.least_flow[:, None] > 0)
        too_slow = cp.pos(bounds.least_flow[:, None] - flow[last.controls]) / LITRE  # (16e)
        # Only a full tank can spill. Any other spill is charged for every slot that it could help.
        false_spill = head.shape[1] * spill[~bounds.full(last)]
        self.broken_bounds = cp.sum(lacking) + cp.sum(too_slow[running]) + cp.sum(false_spill)

    def weighted_objective(self, weights: Objective) -> Any:
        """ω₁Γ₁ + ω₂Γ₂ + ω₃Γ₃ of (20), and the charge for broken bounds.

        Args:
            weights: Each ω, already divided by the scale of its term. The weight of a safety
                target also includes the length of a slot.
        """
        last, pumps = self.last, self.model.laws.pumps
        hours = last.seconds / HOUR

        # Γ₁, safety. The paper has the square alone, with which it always pays to sink a little.
        safety = 0
        for target in weights.safety_targets(last.edges):
            shortfall = cp.pos(target.levels.T - self.level[:, 1:])  # (26)
            safety += cp.sum(target.weight @ (shortfall + cp.square(shortfall)))

        # Γ₂, smoothness.
        flows = cp.hstack([last.flows_before, self.flow[last.controls]])
        flow_change = flows[:, 1:] - flows[:, :-1]  # (27a)
        smoothness = cp.sum_squares(np.sqrt(weights.smoothness) * flow_change)

        # Γ₃, cost. Power is not convex, so its tangent stands in for it, as for the links' laws.
        last_power, by_flow, by_gain, by_speed = self.model.power(last.given, last.solution)
        gain_change = (self.last_head_loss - self.head_loss)[pumps]  # a gain is minus a head loss
        power = (  # (21), in kW
            last_power
            + cp.multiply(by_flow, self.flow[pumps] - last.flow[pumps])
            + cp.multiply(by_gain, gain_change)
            + cp.multiply(by_speed, self.link_setting[pumps] - last.link_setting[pumps])
        )
        bill = hours * cp.sum(cp.multiply(last.price, power))
        # Without a value on the water that is left, every plan would end by emptying the tanks.
        # Above the level that will soon be useful, a metre is worth less.
        final = self.level[:, -1]
        surplus = cp.pos(final - weights.useful)
        stored = weights.water_value @ final - weights.surplus_discount @ surplus
        cost = weights.cost * (bill - stored + weights.stored(last.level[:, 0]))

        limits = weights.hard * hours * self.broken_bounds + weights.spill * cp.sum(self.spill)
        return safety + smoothness + cost + limits

    def proximal_term(self, weights: Objective, factor: Array | float) -> Any:
        """A charge on moving away from the last iterate, where the tangents are true.

        Args:
            weights: The objective, which gives the charge its scale.
            factor: (controls, slots): how far each weight has grown during the iteration.
        """
        last = self.last
        setting_change = self.setting - last.setting
        flow_change = (self.flow - last.flow)[last.controls] / self.typical_flow[:, None]
        curvature = SETTING_WEIGHT * setting_change**2 + FLOW_WEIGHT * flow_change**2
        return cp.sum(cp.multiply(factor * weights.control_size[:, None], curvature)) / 2

    def solve(self, objective: Any) -> Point:
        """Minimise a cvxpy expression of the variables, and return the next iterate."""
        program = cp.Problem(cp.Minimize(objective), list(self.constraints.values()))
        try:
            # An inexact solution is still a step, and the true equations will judge it.
            with warnings.catch_warnings(action="ignore"):
                if program.is_qp():
                    program.solve(cp.PIQP, **PIQP_OPTIONS)
                else:  # the printed objective has exponentials
                    program.solve(cp.CLARABEL, accept_unknown=True)
        except cp.SolverError:
            raise SolveError("The solver could not solve the geometric program.") from None
        if self.head.value is None:
            raise SolveError(f"The geometric program is {program.status.replace('_', ' ')}.")
        return self.last.moved_to(self.head, self.flow, self.level, self.setting)
