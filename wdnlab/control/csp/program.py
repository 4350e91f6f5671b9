"""Problem 3: the linear MPC, a quadratic program in the flow model with no head in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.affine import Affine
from wdnlab.control.csp.bounds import Bounds
from wdnlab.control.csp.flows import FlowModel
from wdnlab.control.mixture import Mixer, Mixture
from wdnlab.control.mixture_search import PumpBounds
from wdnlab.control.objective import CLEARANCE, Objective
from wdnlab.control.pumps import running_now, start_slope
from wdnlab.control.quadratic import QuadraticProgram
from wdnlab.hydraulics.outputs import CUT_OFF
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.network.units import HOUR, Array

#: The price of turning away a metre at a full tank, and for each metre (up to one) by which the
#: tank was short of full in the last plan, as shares of the price of a broken limit. The first
#: only breaks ties. The second stops the program from moving water through a tank that has room.
SPILL_WHEN_FULL, SPILL_WITH_ROOM = 1e-4, 0.1


@dataclass(frozen=True)
class Result:
    """The solution of one window."""

    model: FlowModel
    pump_bounds: PumpBounds
    plan: Mixture
    flows: Array  #: (slots, controls): u, the mean flows in m³/s
    terms: Array  #: safety, smoothness and cost of (16), without their weights
    objective: float  #: their weighted sum, and the charges for any limits that are broken


class Program:
    """Minimise (16) over one window.

    Args:
        mixer: Holds the combinations and the tanks.
        model: The flow model of the window.
        objective: The weights.
        bounds: The tightened bounds. Without them this is Problem 1, which ignores pressure.
        pump_bounds: What the operator's limits and the demand charge leave to the pumps.
    """

    def __init__(
        self,
        mixer: Mixer,
        model: FlowModel,
        objective: Objective,
        bounds: Bounds | None,
        pump_bounds: PumpBounds,
    ) -> None:
        self.mixer, self.model, self.objective = mixer, model, objective
        self.storage, self.hours = mixer.predictor.storage, model.window.step / HOUR
        self.qp = qp = QuadraticProgram()
        self._shortfalls: list[tuple[Affine, Array]] = []
        self.safety = np.maximum(objective.safety_levels, self.storage.bottom)

        self.pump_bounds = pump_bounds
        most = pump_bounds.most_shares(mixer.combinations, model.runs, model.works)
        self.shares = qp.variable(most.shape, 0, most)
        qp.require((self.shares[:, None] * mixer.combinations.within).sum() == 1)
        self.level = self._tank_levels()
        self._level_limits(bounds)

        # (13c), and (23e) for pumps that are either on or off.
        lacking = CUT_OFF * model.cut_off + (model.lacking if bounds else 0)
        self.pressure_charge = objective.hard * self.hours * lacking * self.shares
        qp.add_cost(self.pressure_charge)

        within = model.balance.within(self.level)
        self.bill = model.bill + (model.cost * self.shares).sum()
        self.bill += (model.cost_by_level * within).sum()
        qp.add_cost(objective.cost * self.bill)
        self._value_stored_water()
        self._charge_starts()
        self.flow_changes = self._flow_changes()
        for change in self.flow_changes:
            qp.add_squares(1.0, np.sqrt(objective.smoothness) * change)

    def _tank_levels(self) -> Affine:
        """(23b): the levels as (slots + 1, tanks), of which the first are the measured ones."""
        qp, model, top = self.qp, self.model, self.storage.top
        last = model.option.plan.path.levels
        # The solver works best with small numbers, so its variables count from the last plan.
        low, high = np.full(last.shape, -np.inf), top - last
        low[0] = high[0] = 0
        level = last + qp.variable(last.shape, low, high)

        # A full tank turns water away, to its neighbours if it has any. The program would gladly
        # do so at any tank, so it may turn away only what could overflow along the last plan.
        within = self.mixer.combinations.within
        fastest = np.where(within, model.rise.blocks[:, :, None], -np.inf)
        fastest = fastest.max(axis=3, initial=-np.inf).sum(axis=2)
        highest = model.balance.next_level(last, model.inflow + fastest, np.zeros(fastest.shape))
        spill = qp.variable(fastest.shape, 0, np.maximum(highest - top, 0))
        lost = qp.variable(fastest.shape, 0)  # any more than that, lest there be no solution
        qp.add_cost(self._spill_price() * spill + self.objective.hard * lost)

        inflow = model.inflow + model.rise @ self.shares - lost
        qp.require(level[1:] == model.balance.next_level(level, inflow, spill))
        return level

    def _spill_price(self) -> Array:
        """(slots, tanks): the charge on a metre of water that a tank turns away."""
        model, objective, rise = self.model, self.objective, self.model.rise.blocks
        room = np.clip(self.storage.top - model.option.plan.path.levels[1:], 0, 1)
        # At a negative price it would pay to pump into a full tank that has no neighbour. Charge
        # twice the most that a metre could earn, among the combinations that do fill that tank.
        earned = np.maximum(-model.cost[:, None] / np.maximum(rise, 1e-9), 0)
        fills = rise > 0.2 * np.abs(rise).max(axis=2, keepdims=True, initial=0)
        alone = np.count_nonzero(np.abs(model.balance.exchange.blocks) > 1e-3, axis=1) <= 1
        profit = (earned * fills).max(axis=2, initial=0) * alone
        unlikely = SPILL_WHEN_FULL + SPILL_WITH_ROOM * room
        return np.asarray(objective.hard * unlikely + 2 * objective.cost * profit)

    def _level_limits(self, bounds: Bounds | None) -> None:
        """Soft limits on the levels at the slots' ends."""
        objective, storage, level = self.objective, self.storage, self.level[1:]
        for target in objective.safety_targets(self.model.window.edges):  # (13d)
            self._charge_shortfall(target.levels - level, target.weight / self.hours)
        if bounds is not None:  # (23d). A level ends one slot and begins the next.
            floor = storage.level(bounds.level.T)
            floor[:-1] = np.maximum(floor[:-1], floor[1:])
            aim = np.minimum(floor + CLEARANCE, storage.top - CLEARANCE)
            self._charge_shortfall(
                np.where(floor > storage.bottom, aim, -np.inf) - level, objective.hard
            )
        lowest, highest = self.model.option.band  # so that the rules switch links as expected
        self._charge_shortfall(lowest - level, objective.hard)
        self._charge_shortfall(level - highest, objective.hard)

    def _charge_shortfall(self, metres: Affine, weight: Array | float) -> None:
        """Charge z + z² an hour, where z is the positive part of some (slots, tanks) ``metres``."""
        within_reach = metres.constant > -2 * self.storage.top
        z = self.qp.positive_part(metres[within_reach])
        weight = self.hours * np.broadcast_to(weight, metres.shape)[within_reach]
        self.qp.add_cost(weight * z)
        self.qp.add_squares(weight, z)
        self._shortfalls.append((z, weight))

    def _value_stored_water(self) -> None:
        """Credit the water that is left at the end, as ``Objective.stored`` does."""
        objective, final = self.objective, self.level[-1]
        surplus = self.qp.positive_part(final - objective.useful)
        stored = objective.water_value * (final - surplus) + objective.surplus_value * surplus
        self.qp.add_cost(1e-6 * surplus - objective.cost * stored)  # the first term bounds it

    def _charge_starts(self) -> None:
        """A charge on each pump's running time that makes its runs join up."""
        model, pumps = self.model, self.mixer.problem.pumps
        last = self.mixer.schedule(model.option.plan).run_fraction
        slope = start_slope(last, running_now(model.window.state, pumps))
        price = np.einsum("sp,scp->sc", self.objective.start * slope, model.runs)
        self.qp.add_cost(price * self.shares)

    def _flow_changes(self) -> list[Affine]:
        """Δu in m³/s. Nothing is known of the flows before a run's first step."""
        flows, measured = self.model.flow @ self.shares, self.model.window.state.flows
        changes = [flows[1:] - flows[:-1]]
        if measured:
            changes.append(flows[0] - [measured[name] for name in self.objective.controls])
        return changes

    def solve(self) -> Result:
        """Hand the program to the solver, and read its answer."""
        mixer, objective, solution = self.mixer, self.objective, self.qp.solve()
        shares, levels = self.shares.value(solution), self.level.value(solution)
        setting = mixer.combinations.mean_setting(shares, mixer.resting)
        plan = Mixture(Trajectory(self.model.window.edges, levels), shares, setting)

        below = np.maximum(self.safety - levels[1:], 0)
        safety = self.hours * (objective.firmness * (below + below**2)).sum()
        smoothness = sum((change.value(solution) ** 2).sum() for change in self.flow_changes)
        gained = objective.stored(levels[-1]) - objective.stored(levels[0])
        cost = self.bill.value(solution).sum() - gained

        value = objective.smoothness * smoothness + objective.cost * cost
        value += self.pressure_charge.value(solution).sum()
        for shortfall, weight in self._shortfalls:
            z = shortfall.value(solution)
            value += weight @ (z + z**2)
        flows, terms = self.model.flow @ shares, np.array([safety, smoothness, cost])
        return Result(self.model, self.pump_bounds, plan, flows, terms, value)
