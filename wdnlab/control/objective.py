"""The objective ω₁Γ₁ + ω₂Γ₂ + ω₃Γ₃, (20) of the GP-MPC paper, scaled to suit any network.

Each term is summed over the window by the hour:

- Γ₁, safety: z + z² for a tank z metres below its safety level. The paper has z² alone, with
  which it always pays to sink a little below.
- Γ₂, smoothness: the squared change of each pump's flow, in units of a typical pump's flow.
- Γ₃, cost: in units of the rules' hourly bill, less the value of the water left at the end.

Pump starts, and any lack of pressure, are charged as well. ``weights.weigh`` finds the scales.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdnlab.control.pumps import count_starts, running_now, start_slope
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.storage import Storage
from wdnlab.hydraulics.window import Window
from wdnlab.network.elements import Pump
from wdnlab.network.units import Array, Indices, Mask

#: The plan keeps this many metres above each safety level, and half that in the slot that is
#: run, so that a small error in one step needs no correction in the next.
CLEARANCE = 0.02
#: Pumps may have no capacity to spare for a few hours. The forecast errors of this many earlier
#: slots are therefore taken as not yet made good.
SLOTS_TO_RECOVER = 4
#: The size of a valve in a network whose pumps are small or not driven. Any above 0 would do.
LEAST_SIZE = 0.1
#: A target this many metres below a tank's floor binds nothing. A solver needs a finite number.
NO_TARGET = 100.0
#: A margin against the model's error shrinks by this factor in each step: to a quarter in 13.
MEMORY = 0.9
#: A slot is far away if at least this many windows will plan it again.
FAR_AWAY = 6
#: A limit that no pump can keep has this share of its weight, or it would rule the plan.
GIVEN_UP = 1e-3


@dataclass(frozen=True)
class SafetyTarget:
    """A level that each tank should stay above, and the weight on falling below it."""

    levels: Array  #: (time steps, tanks): at the end of each step, in metres
    weight: Array  #: (tanks,): on z + z² in one slot

    def penalties(self, levels: Array, first: Indices, tolerance: Array) -> Array:
        """The charge in each slot, for the lowest point of each tank in it.

        Args:
            levels: (time steps + 1, tanks): at the steps' boundaries, in metres.
            first: (slots,): each slot's first time step.
            tolerance: As in ``Objective.penalties``.
        """
        worst_of_slot = np.maximum.reduceat(self.levels - levels[1:], first)
        z = np.maximum(worst_of_slot - tolerance[..., None], 0)
        return np.asarray((z + z**2) @ self.weight)


@dataclass(frozen=True)
class Objective:
    """The weights, with the scales folded in. Arrays are by tank or by driven pump."""

    safety: float  #: ω₁, per metre-hour
    smoothness: float  #: ω₂, per (m³/s)²
    cost: float  #: ω₃, per unit of money
    hard: float  #: per metre-hour of lacking pressure, or of an empty tank
    spill: float  #: per metre of water that a full tank turns away
    spill_price: Array  #: the same by tank, with a share of the water's value added
    overfill: Array  #: per metre of spill too, if a pump would then run against the full tank
    peak: float  #: per kW of the highest power, for each hour of the window
    start: Array  #: per start of each pump
    size: Array  #: each pump's share of the objective in one slot, to scale proximal weights
    idle_flow: Array  #: the flow in m³/s below which a running pump counts as lifting no water
    safety_levels: Array
    firmness: Array  #: 1, or less for a tank that even the rules leave empty
    back_off: Array  #: metres by which a tank may pass its safety level, as a file's rule guards it
    water_value: Array  #: the money that a metre in each tank is worth at the window's end
    useful: Array  #: the level above which more water would only be carried into another day
    surplus_value: Array  #: what a metre above that is worth
    #: ``operating.refill_levels`` for the times given; None if the tanks need not be refilled.
    refill: Callable[[Array], Array] | None
    demand_error: float  #: the forecast error to keep a margin against, as a share of demand
    pumps: list[Pump]  #: the driven pumps
    controls: list[str]  #: the driven pumps, then the throttled valves
    storage: Storage
    slot_hours: float
    supply_lasts: float  #: as in ``Problem``
    model_error: Array | None = None  #: metres more to keep in each tank in the second slot

    @cached_property
    def surplus_discount(self) -> Array:
        """How much less a metre is worth above the useful level than below it."""
        return self.water_value - self.surplus_value

    @cached_property
    def control_size(self) -> Array:
        """``size`` for every control. A valve can affect all the pumps, so it gets their sum."""
        valves = len(self.controls) - len(self.size)
        return np.append(self.size, np.full(valves, max(self.size.sum(), LEAST_SIZE)))

    def stored(self, levels: Array) -> float:
        """The money that the water in the tanks is worth, at these levels in metres."""
        surplus = np.maximum(levels - self.useful, 0)
        return float(self.water_value @ levels - self.surplus_discount @ surplus)

    def safety_targets(
        self, times: Array, slot: Indices | None = None, margin: Array | float = 0.0
    ) -> list[SafetyTarget]:
        """The levels of Γ₁, and any others that the tanks must reach.

        Args:
            times: The boundaries of the time steps, in seconds.
            slot: The slot of each time step. By default each is a whole slot.
            margin: (time steps, tanks): further metres to keep in hand.
        """
        slot = np.arange(len(times) - 1) if slot is None else slot
        later = slot[:, None] > 0
        margin = margin + np.where(later, CLEARANCE, CLEARANCE / 2)
        if self.model_error is not None:
            margin = margin + later * MEMORY ** (slot[:, None] - 1.0) * self.model_error

        def target(levels: Array, weight: float) -> SafetyTarget:
            aim = np.minimum(levels + margin, self.storage.top - CLEARANCE)
            return SafetyTarget(aim - self.back_off, weight * self.slot_hours * self.firmness)

        targets = [target(np.maximum(self.safety_levels, self.storage.bottom), self.safety)]
        if self.safety < self.hard:  # however little safety matters, a tank may not run dry
            targets.append(target(self.storage.bottom, self.hard))
        if self.refill and np.isfinite(refilled := self.refill(times)).any():
            top = self.storage.top - CLEARANCE / 2
            aim = np.minimum(self.storage.level(refilled.clip(0)) + margin, top)
            levels = np.where(np.isfinite(refilled), aim, self.storage.bottom - NO_TARGET)
            targets.append(SafetyTarget(levels, self.hard * self.firmness))
        return targets

    def level_margin(self, linear: Linear) -> Array | float:
        """(steps, tanks): the metres by which the forecast error could lower each tank.

        That is all of this slot's error, and half the root sum of squares of the last few slots'.
        """
        if not self.demand_error:
            return 0.0
        by_demand = linear.slope[:, linear.layout.rise, -1]
        drop = self.demand_error * np.abs(by_demand) * linear.hours[:, None]
        by_slot, slot = linear.per_slot(drop), linear.steps.slot
        earlier = np.tri(len(by_slot), k=-1) - np.tri(len(by_slot), k=-1 - SLOTS_TO_RECOVER)
        margin = (by_slot + np.sqrt(earlier @ by_slot**2) / 2)[slot]
        margin[slot == 0] = np.cumsum(drop[slot == 0], axis=0)
        return np.asarray(margin)

    def pressure_weight(self, window: Window) -> Array:
        """(slots,): the charge for an hour with a metre of pressure lacking.

        It is small far ahead if the supply fails by then in any case. Otherwise the error in the
        time of that failure would outweigh all the limits that can still be kept.
        """
        is_far = np.arange(window.slots) >= FAR_AWAY
        is_lost = window.edges[:-1] >= self.supply_lasts
        return self.hard * np.where(is_far & is_lost, GIVEN_UP, 1)

    def pressure_margins(self, linear: Linear) -> Array:
        """(steps, junctions at risk): metres to spare, less what the forecast error may take."""
        rows = linear.layout.margins
        at_stake = self.demand_error and self.demand_error * np.abs(linear.slope[:, rows, -1])
        return np.asarray(linear.outputs[:, rows] - at_stake)

    def flow_changes(self, linear: Linear) -> Array:
        """(slots, controls): Δu of (20b) in m³/s. Before the first step no flow is known."""
        flows, measured = linear.mean_flows, linear.window.state.flows
        first = [[measured[name] for name in self.controls]] if measured else flows[:1]
        return np.asarray(flows - np.concatenate([first, flows[:-1]]))

    def starts(self, linear: Linear) -> float:
        """The charge on the schedule's pump starts."""
        schedule, running = linear.schedule, running_now(linear.window.state, self.pumps)
        return float(self.start @ count_starts(schedule.run_fraction, schedule.late, running))

    def starts_slope(self, linear: Linear) -> Array:
        """(slots, pumps): the slope of that charge in each run fraction."""
        running = running_now(linear.window.state, self.pumps)
        return self.start * start_slope(linear.schedule.run_fraction, running)

    def penalties(self, linear: Linear, tolerance: Array) -> Array:
        """The part of the objective that is due to lacking water or pressure, for each slot.

        Args:
            linear: The model about a schedule.
            tolerance: (any number, slots): the metres by which a limit may be missed free of
                charge. The result has this shape too.
        """
        steps, first = linear.steps, linear.steps.first[:-1]
        free = tolerance[:, steps.slot]
        lacking = np.maximum(-self.pressure_margins(linear).min(axis=1) - free, 0) * linear.hours
        lacking += np.maximum(linear.drift[:, linear.layout.deficit] - free, 0)
        total = self.pressure_weight(linear.window) * np.add.reduceat(lacking, first, axis=1)
        for target in self.safety_targets(steps.time, steps.slot, self.level_margin(linear)):
            total += target.penalties(linear.levels, first, tolerance)
        return np.asarray(total)

    def peak_kw(self, linear: Linear) -> float:
        """The highest power that the pumps draw together, in the window or before it."""
        power = linear.outputs[linear.hours > 0, linear.layout.power]
        return float(power.max(initial=linear.window.state.peak_kw))

    def idling(self, linear: Linear) -> float:
        """The charge on pumps that run but lift no water.

        Such a pump faces a full tank, a shut valve or too high a head, and soon overheats. It is
        charged as if it were working, since EPANET may count no energy for it.
        """
        return float(linear.hours @ self.idle(linear) @ self.size / linear.window.hours)

    def idle(self, linear: Linear) -> Mask:
        """(steps, pumps): whether a pump runs but lifts no water."""
        pumps = slice(len(self.start))
        flows = linear.value[:, linear.layout.flows][:, pumps]
        return np.asarray(linear.steps.open[pumps].T & (flows < self.idle_flow))

    def idling_slope(self, linear: Linear) -> Array:
        """(slots, pumps): the slope of the charge for idling in each run fraction."""
        own_flow = linear.by_run_fraction[:, linear.layout.flows].diagonal(0, 1, 2)
        flow_gained = linear.per_slot(own_flow) / linear.window.hours
        return np.asarray(self.size * (flow_gained < self.idle_flow))

    def running(self, linear: Linear) -> float:
        """The rest of the objective: cost, smoothness, and the charges on starts and waste."""
        water_gained = self.stored(linear.levels[-1]) - self.stored(linear.levels[0])
        cost = self.cost * (linear.cost - water_gained)
        smoothness = self.smoothness * (self.flow_changes(linear) ** 2).sum()
        spill = self.spill_price @ linear.spill.sum(axis=0)
        peak = self.peak and self.peak * linear.hours.sum() * self.peak_kw(linear)
        return float(cost + smoothness + spill + peak + self.starts(linear) + self.idling(linear))
