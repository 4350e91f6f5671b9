"""The objective ω₁Γ₁ + ω₂Γ₂ + ω₃Γ₃, (20) of the GP-MPC paper, scaled to suit any network.

Each term is summed over the window by the hour:

- Γ₁, safety: z + z² for a tank z metres below its safety level. The paper has z² alone, under
  which it always pays to sink a little below.
- Γ₂, smoothness: the squared change of each pump's flow, in units of a typical pump's flow.
- Γ₃, cost: in units of the rules' hourly bill, less the value of the water left at the end.

Pump starts, and any lack of pressure, are charged besides.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.pumps import count_starts, start_slope
from wdnlab.hydraulics.linear import Linear
from wdnlab.network.units import HOUR, Array

#: The plan keeps this many metres above each safety level, and half that in the slot that is
#: run, so that a small error in one step needs no correction in the next.
CLEARANCE = 0.02


@dataclass(frozen=True)
class Floor:
    """A level for each tank at the end of each hydraulic step, and the weight on falling below it."""

    levels: Array
    weight: Array


@dataclass(frozen=True)
class Objective:
    """The weights, with the scales folded in. Arrays are by tank or by driven pump."""

    safety: float
    smoothness: float  #: per (m³/s)²
    cost: float  #: per unit of money
    hard: float  #: per metre-hour of lacking pressure, or of an empty tank
    start: Array  #: per start of each pump
    size: Array  #: each pump's share of the objective in one slot, to scale the damping
    safety_levels: Array
    firmness: Array  #: 1, or less for a tank that even the rules leave empty
    back_off: Array  #: metres by which a tank may pass its safety level, as a file's rule guards it
    water_value: Array  #: the money that a metre in each tank is worth at the window's end
    useful: Array  #: the level above which more water would only be carried into another day
    surplus_value: Array  #: what a metre above that is worth
    demand_error: float  #: the forecast error to keep a margin against
    controls: list[str]

    def floors(self, linear: Linear) -> list[Floor]:
        storage, hours = linear.storage, linear.window.step / HOUR
        clearance = np.where(linear.steps.slot == 0, 0.5, 1)[:, None] * CLEARANCE
        margin = clearance + self._error_margin(linear)

        def floor(levels: Array, weight: float) -> Floor:
            aim = np.minimum(levels + margin, storage.top - CLEARANCE)
            return Floor(aim - self.back_off, weight * hours * self.firmness)

        floors = [floor(np.maximum(self.safety_levels, storage.bottom), self.safety)]
        if self.safety < self.hard:  # however little safety matters, a tank may not run dry
            floors.append(floor(storage.bottom, self.hard))
        return floors

    def _error_margin(self, linear: Linear) -> Array | float:
        """How far the forecast error could lower each tank before the controller makes it good.

        That is all of this slot's error, and part of the last few slots', in case the pumps had
        no capacity to spare.
        """
        if not self.demand_error:
            return 0.0
        drop = self.demand_error * np.abs(linear.slope[:, linear.layout.rise, -1])
        drop *= linear.hours[:, None]
        by_slot, slot = linear.per_slot(drop), linear.steps.slot
        earlier = np.tri(len(by_slot), k=-1) - np.tri(len(by_slot), k=-5)
        margin = (by_slot + 0.5 * np.sqrt(earlier @ by_slot**2))[slot]
        margin[slot == 0] = np.cumsum(drop[slot == 0], axis=0)
        return np.asarray(margin)

    def margins(self, linear: Linear) -> Array:
        """The pressure to spare at the junctions at risk: hydraulic steps × junctions."""
        rows = linear.layout.margins
        return np.asarray(
            linear.outputs[:, rows] - self.demand_error * np.abs(linear.slope[:, rows, -1])
        )

    def flow_changes(self, linear: Linear) -> Array:
        """Δu of (20b). Nothing is known of the flows before the first step."""
        flows, before = linear.mean_flows, linear.window.state.flows
        last = np.array([[before[name] for name in self.controls]]) if before else flows[:1]
        return np.asarray(flows - np.vstack([last, flows[:-1]]))

    def starts(self, linear: Linear) -> tuple[float, Array]:
        """The charge on the schedule's pump starts, and its slope in each run fraction."""
        run_fraction, speeds = linear.schedule.run_fraction, linear.window.state.speeds
        running = np.array([speeds[name] > 0 for name in self.controls[: len(self.start)]], bool)
        starts = count_starts(run_fraction, linear.schedule.late, running)
        return float(self.start @ starts), self.start * start_slope(run_fraction, running)

    def shortfall(self, linear: Linear, floor: Floor) -> Array:
        """z for each slot and tank: the furthest that it falls below the floor."""
        below = np.maximum(floor.levels - linear.levels[1:], 0)
        return np.maximum.reduceat(below, linear.steps.first[:-1], axis=0)

    def stored(self, levels: Array) -> float:
        """The money that the water in the tanks is worth."""
        surplus = np.maximum(levels - self.useful, 0)
        return float(self.water_value @ (levels - surplus) + self.surplus_value @ surplus)

    def penalty(self, linear: Linear) -> float:
        """The part of the objective that is due to broken limits."""
        total = -self.hard * linear.hours @ self.margins(linear).min(axis=1, initial=0)
        total += self.hard * np.maximum(linear.drift[:, linear.layout.deficit], 0).sum()
        for floor in self.floors(linear):
            z = self.shortfall(linear, floor)
            total += (floor.weight * (z + z**2)).sum()
        return float(total)

    def value(self, linear: Linear) -> float:
        """The objective of the schedule about which the model is linearised."""
        gained = self.stored(linear.levels[-1]) - self.stored(linear.levels[0])
        roughness = self.smoothness * (self.flow_changes(linear) ** 2).sum()
        running = self.cost * (linear.cost - gained) + roughness + self.starts(linear)[0]
        return float(running + self.penalty(linear))
