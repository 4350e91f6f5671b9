"""A window's DAE, linearised about one schedule and reduced to the controls and tank levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from wdnlab.hydraulics.laws import Tangents
from wdnlab.hydraulics.model import Conditions, Solution
from wdnlab.hydraulics.storage import Storage, Trajectory, advance
from wdnlab.hydraulics.window import HydraulicSteps, Schedule, Switching, Window
from wdnlab.network.units import HOUR, Array, Indices


@dataclass(frozen=True)
class Layout:
    """Where things lie along the axes of outputs and of causes."""

    tanks: int
    controls: int  #: driven pumps and throttled valves
    adjustable: int  #: those of them with a continuous setting

    @property
    def rise(self) -> slice:
        """Output: each tank's rise in metres an hour. As a cause, each tank's level."""
        return slice(0, self.tanks)

    @property
    def cost(self) -> int:
        """Output: the cost of an hour's pumping."""
        return self.tanks

    @property
    def flows(self) -> slice:
        """Output: each control's flow."""
        return slice(self.cost + 1, self.deficit)

    @property
    def deficit(self) -> int:
        """Output: the pressure lacking at the worst junction."""
        return self.tanks + 1 + self.controls

    @property
    def margins(self) -> slice:
        """Output: the pressure to spare at each of the few junctions most at risk."""
        return slice(self.deficit + 1, None)

    @property
    def settings(self) -> slice:
        """Cause: each adjustable setting. The last cause is a factor on demand."""
        return slice(self.tanks, self.tanks + self.adjustable)


@dataclass(frozen=True, eq=False)
class Frame:
    """A window cut into hydraulic steps by a schedule, with the snapshot to solve for each."""

    window: Window
    schedule: Schedule
    ruled: Switching  #: what the file's rules are expected to do
    switching: Switching  #: the schedule's links and the ruled ones together
    steps: HydraulicSteps
    stepping: Array  #: θ by EPANET's steps alone
    point: Array  #: the levels at which the snapshots are solved
    given: Conditions


@dataclass(frozen=True, eq=False)
class Linear(Frame):
    """Each hydraulic step's outputs and their derivatives, with hydraulic steps on the first axis.

    Over a hydraulic step of length Δt, with x̃ = x + θ (x′ − x), an output adds up to

        Δt (value + slope · (x̃ − point, δsetting)) + by_duty · δduty + drift

    θ is 0 where EPANET takes the hydraulic step in one step, and nears ½ where it takes many.
    """

    layout: Layout
    storage: Storage
    value: Array
    slope: Array  #: hydraulic steps × outputs × causes
    by_run_fraction: Array  #: hydraulic steps × outputs × driven pumps, for the pumps' run fraction in the same slot
    drift: Array  #: from the file's rules switching earlier or later than was assumed
    # The full-size equations behind all this.
    around: Solution
    tangents: Tangents
    solution: Solution
    at_risk: Indices

    @cached_property
    def hours(self) -> Array:
        return np.diff(self.steps.time) / HOUR

    @cached_property
    def by_level(self) -> Array:
        return self.slope[:, :, self.layout.rise]

    @cached_property
    def by_setting(self) -> Array:
        return self.slope[:, :, self.layout.settings]

    @cached_property
    def theta(self) -> Array:
        """θ, raised beyond the first slot where closely coupled tanks would make (1) oscillate."""
        own = np.einsum("sii->si", self.by_level[:, self.layout.rise])
        stiffness = np.maximum(-2 * self.hours * own.min(axis=1, initial=0), 1)
        return np.asarray(np.maximum(self.stepping, (1 - 1 / stiffness) * (self.steps.slot > 0)))

    @cached_property
    def relief(self) -> Array:
        return self.storage.relief(self.by_level[:, self.layout.rise])

    @cached_property
    def _rolled(self) -> tuple[Array, Array]:
        rise, hours = self.layout.rise, self.hours[:, None]
        coupling = hours[..., None] * self.by_level[:, rise]
        gain = hours * self.value[:, rise] + self.drift[:, rise] - _times(coupling, self.point)
        inverse = np.linalg.inv(np.eye(self.layout.tanks) - self.theta[:, None, None] * coupling)
        carry = np.eye(self.layout.tanks) + inverse @ coupling
        start = self.storage.level(self.window.levels)
        return advance(start, carry, _times(inverse, gain), inverse @ self.relief, self.storage.top)

    @property
    def levels(self) -> Array:
        """The levels at the hydraulic steps' boundaries, if the schedule is run as it is."""
        return self._rolled[0]

    @property
    def spill(self) -> Array:
        """The metres of water that each full tank turns away in each hydraulic step."""
        return self._rolled[1]

    @property
    def path(self) -> Trajectory:
        return Trajectory(self.steps.time, self.levels)

    @cached_property
    def depths(self) -> Array:
        """The tanks' true levels at the slots' boundaries."""
        return self.storage.depth(self.levels[self.steps.first])[0]

    @cached_property
    def outputs(self) -> Array:
        """The outputs at those levels."""
        inside = self.levels[:-1] + self.theta[:, None] * np.diff(self.levels, axis=0)
        return self.value + _times(self.by_level, inside - self.point)

    @cached_property
    def totals(self) -> Array:
        """Each output summed over each slot."""
        return self.per_slot(self.hours[:, None] * self.outputs + self.drift)

    @property
    def mean_flows(self) -> Array:
        return self.totals[:, self.layout.flows] * (HOUR / self.window.step)

    @property
    def cost(self) -> float:
        return float(self.totals[:, self.layout.cost].sum())

    def per_slot(self, values: Array) -> Array:
        return np.add.reduceat(values, self.steps.first[:-1], axis=0)


def _times(matrices: NDArray[np.floating], vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
