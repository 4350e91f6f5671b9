"""The program of ``program`` at full size, stated in cvxpy: every head and flow is a variable.

It is the readable reference against which the reduced program is tested and timed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from wdnlab.control.gp.program import BAND_PRICE, SPILL_PRICE, Move, Region, at_risk
from wdnlab.control.objective import Objective
from wdnlab.errors import SolveError
from wdnlab.hydraulics.laws import SMALL_SLOPE
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.outputs import CUT_OFF
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.status import ACTIVE, CLOSED, OPEN
from wdnlab.network.units import HOUR, Array


class FullSize:
    """A solver for ``GPPlanner``. Variables are changes, with a column for each hydraulic step."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.model = predictor, predictor.model

    def __call__(self, linear: Linear, objective: Objective, region: Region) -> Move:
        import cvxpy

        cp: Any = cvxpy
        model, layout, hours = self.model, linear.layout, linear.hours
        slot, pumps = linear.steps.slot, linear.schedule.run_fraction.shape[1]
        control = cp.Variable(region.low.shape)
        level = cp.Variable(linear.levels.shape)
        inside = level[:-1] + cp.multiply(linear.balance.theta[:, None], level[1:] - level[:-1])
        head, flow, setting, constraints = self.hydraulics(linear, inside, control[slot, pumps:])
        constraints += [control >= region.low, control <= region.high]

        def total(rate: Any, outputs: slice) -> Any:
            """The change in what some outputs add up to over each hydraulic step."""
            by_run_fraction = (
                _products(linear.by_run_fraction[:, outputs], control[slot, :pumps]) if pumps else 0
            )
            return cp.multiply(hours[:, None], rate) + by_run_fraction

        # The tanks, (1).
        passing = cp.multiply(linear.solution.status != CLOSED, flow)
        rise = cp.multiply(HOUR / linear.storage.area, (model.incidence[model.tanks] @ passing).T)
        less, more = (cp.Variable(linear.spill.shape, nonneg=True) for _ in range(2))
        spilt = _products(linear.balance.relief.blocks, less) + more
        constraints += [level[1:] == level[:-1] + total(rise, layout.rise) - spilt]
        constraints += [level[0] == 0, level[1:] <= linear.storage.top - linear.levels[1:]]
        constraints += [less <= linear.spill]
        levels = linear.levels + level

        # Γ₃, (21), as its tangent.
        rows = model.laws.pumps
        _, by_flow, by_gain, by_speed = model.power(linear.given, linear.solution)
        gain = head[model.end[rows]] - head[model.start[rows]]
        power = sum(
            map(cp.multiply, (by_flow, by_gain, by_speed), (passing[rows], gain, setting[rows]))
        )
        price = linear.window.price[:, linear.steps.pattern_step]
        bill = total(
            cp.sum(cp.multiply(price, power), axis=0)[:, None], slice(layout.cost, layout.cost + 1)
        )
        discount = objective.water_value - objective.surplus_value
        stored = objective.water_value @ level[-1] - discount @ cp.pos(
            levels[-1] - objective.useful
        )
        goal = objective.cost * (cp.sum(bill) - stored)

        # Γ₁, (20a).
        for floor in objective.floors(linear):
            z = cp.Variable((linear.window.slots, layout.tanks), nonneg=True)
            constraints += [z[slot] >= floor.levels - levels[1:]]
            goal += cp.sum((z + cp.square(z)) @ floor.weight)

        # Γ₂, (20b).
        in_slot = 1.0 * (np.arange(linear.window.slots)[:, None] == slot)
        difference = np.eye(len(in_slot)) - np.eye(len(in_slot), k=-1)
        difference[0] *= bool(linear.window.state.flows)
        pumped = total(passing[self.predictor.outputs.controls].T, layout.flows)
        change = (
            objective.flow_changes(linear)
            + difference @ in_slot @ pumped * HOUR / linear.window.step
        )
        goal += cp.sum_squares(np.sqrt(objective.smoothness) * change)

        # Pressure, (15a).
        margins, lacking = objective.margins(linear), cp.Variable(len(slot), nonneg=True)
        j, which = np.nonzero(at_risk(linear, margins))
        if len(j):
            connected = np.abs(linear.value[:, layout.margins][j, which]) < CUT_OFF
            gained = cp.multiply(connected, head[linear.at_risk[j, which], j])
            constraints += [margins[j, which] + gained + lacking[j] >= 0]
        goal += objective.hard * hours @ lacking

        # Starts, spill, the file's rules and the trust region.
        charge = region.toll.copy()
        charge[:, :pumps] += objective.starts(linear)[1]
        charge[:, :pumps] += objective.hard * linear.per_slot(
            linear.by_run_fraction[:, layout.deficit]
        )
        goal += cp.sum(cp.multiply(charge, control) + cp.multiply(region.damping / 2, control**2))
        goal += SPILL_PRICE * cp.sum(2 * more - less)
        for bound, sign in zip(region.band, (1, -1), strict=True):
            if (armed := np.isfinite(bound)).any():
                beyond = sign * (bound[armed] - levels[1:][armed])
                goal += BAND_PRICE * cp.sum(cp.pos(beyond))

        program = cp.Problem(cp.Minimize(goal), constraints)
        program.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        if control.value is None:
            raise SolveError(f"The full-size program is {program.status}.")
        return Move(np.clip(control.value, region.low, region.high), levels.value)

    def hydraulics(
        self, linear: Linear, levels: Any, settings: Any
    ) -> tuple[Any, Any, Any, list[Any]]:
        """Heads, flows and settings, bound by the monomials of Table II in log space."""
        import cvxpy

        cp: Any = cvxpy
        model, status, laws = self.model, linear.around.status, linear.tangents
        head, flow = cp.Variable(linear.solution.head.shape), cp.Variable(status.shape) / 100
        links = self.predictor.outputs.settings
        setting = (
            sp.eye_array(len(status), format="csc")[:, links] @ settings.T
            if len(links)
            else np.zeros(status.shape)
        )

        # Each link: (6), (8) or (10) if open; if closed, or a valve that regulates, a mere leak.
        _, conductance = model.lines(linear.given, linear.around, laws)
        lost = -(model.incidence.T @ head) - cp.multiply(
            laws.by_setting * (status == OPEN), setting
        )
        holds = np.zeros(status.shape, dtype=bool)
        holds[model.regulators] = status[model.regulators] == ACTIVE
        scale = 1 / np.maximum(conductance, 0.01)
        constraints = [
            (cp.multiply(scale, flow) - cp.multiply(scale * conductance, lost))[~holds] == 0,
            model.incidence[model.junctions] @ flow == 0,  # (4)
            head[model.tanks] == cp.multiply(linear.storage.depth(linear.point)[1], levels).T,
        ]
        if model.tanks.stop < head.shape[0]:  # (16b)
            constraints += [head[model.tanks.stop :] == 0]
        if holds.any():  # (12)
            valve, j = np.nonzero(holds[model.regulators])
            droop = SMALL_SLOPE * flow[model.regulators[valve], j]
            constraints += [head[model.held[valve], j] + droop == 0]
        return head, flow, setting, constraints


def _products(matrices: Array, vectors: Any) -> Any:
    """Each matrix of a stack times the same row of a cvxpy matrix."""
    product = sp.block_diag(list(matrices), format="csr") @ vectors.flatten(order="C")
    return product.reshape(matrices.shape[:2], order="C")
