"""A window's equations (18), linearised about one schedule and reduced to controls and levels.

Junction heads and pipe flows follow from the controls and the tank levels, so they are eliminated.
What is left is a few *outputs* of each hydraulic step, their derivatives, and the tank balance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv

from wdnlab.hydraulics.model import Conditions, Model, Solution
from wdnlab.hydraulics.storage import Storage, Trajectory
from wdnlab.hydraulics.window import HydraulicSteps, Schedule, Switching, Window
from wdnlab.network.units import HOUR, Array, Indices


@dataclass(frozen=True)
class BlockDiagonal:
    """A sparse matrix that acts on each time step by itself, stored as (steps, rows, columns)."""

    blocks: NDArray[np.floating]

    def __matmul__(self, vectors: Any) -> Any:
        """The product with (steps, columns) of numbers or of a program's variables."""
        if isinstance(vectors, np.ndarray):
            return (self.blocks @ vectors[:, :, None])[:, :, 0]
        return (vectors[:, None] * self.blocks).sum(axis=-1)


class TankBalance:
    """The tank equation (1), for flows that depend linearly on the levels:

        x′ = x + inflow + exchange · x̃ + relief · spill,    x̃ = x + θ (x′ − x)

    x and x′ are the levels before and after a time step. ``inflow`` is the rise that does not
    depend on them, and ``spill`` is the water that full tanks turn away. All are in metres.

    Args:
        storage: The tanks.
        exchange: (steps, tanks, tanks): the rise over a step for each metre of level.
        theta: θ of each step. It is 0 if EPANET takes the step at once, and nears ½ if it takes
            many shorter ones.
        stabilise: Whether θ may be raised. Tanks that are closely connected would
            otherwise swing to and fro from step to step.
    """

    def __init__(
        self, storage: Storage, exchange: Array, theta: Array | float, stabilise: bool = True
    ) -> None:
        self.storage, self.top = storage, storage.top
        self.exchange = BlockDiagonal(exchange)
        self.theta: Array = np.full(len(exchange), theta, dtype=float)
        if stabilise:  # two equal tanks close the gap between them twice as fast as either moves
            stiffness = -2 * exchange.diagonal(0, 1, 2).min(axis=1, initial=-0.5)
            self.theta = np.maximum(theta, 1 - 1 / stiffness)
        self._is_explicit = not self.theta.any()

    @cached_property
    def relief(self) -> BlockDiagonal:
        """How each level changes for a metre that each tank turns away."""
        return BlockDiagonal(self.storage.relief(np.asarray(self.exchange.blocks, dtype=float)))

    def within(self, level: Any) -> Any:
        """x̃ as (steps, tanks), from the levels at the steps' boundaries."""
        if self._is_explicit:
            return level[:-1]
        theta = self.theta[:, None]
        return (1 - theta) * level[:-1] + theta * level[1:]

    def next_level(self, level: Any, inflow: Any, spill: Any) -> Any:
        """The right-hand side of (1). A program requires ``level[1:]`` to equal it.

        ``spill`` is None if there is none.
        """
        unspilt = level[:-1] + inflow + self.exchange @ self.within(level)
        return unspilt if spill is None else unspilt + self.relief @ spill

    def simulate(self, start: Array, inflow: Array, first: int = 0) -> tuple[Array, Array]:
        """Solve (1) step by step: the levels at the boundaries, and the spill of each step.

        ``start`` is the levels as step ``first`` begins. The levels returned begin there too.
        """
        # In terms of y = x − top, with a last entry of −1 to carry the constant, a step is one
        # product y′ = carry · y. A tank is then too full if any entry is positive.
        carry = self._carry.copy()
        carry[:, :-1, -1:] -= self._solved(inflow[:, :, None])

        level = np.concatenate([start - self.top, [-1.0]])
        levels, spill = [level], np.zeros(inflow.shape)
        for j, matrix in enumerate(carry[first:], first):
            level = matrix.dot(level)
            if max(level.tolist()) > 0:
                level[:-1] = _turn_away(level[:-1], self._solved_relief[j], spill[j])
            levels.append(level)
        return np.array(levels)[:, :-1] + self.top, spill

    @cached_property
    def _carry(self) -> Array:
        """(steps, tanks + 1, tanks + 1): the matrices of ``simulate`` without any inflow."""
        steps, tanks, _ = self.exchange.blocks.shape
        carry, exchange = (
            np.zeros((steps, tanks + 1, tanks + 1)),
            self._solved(self.exchange.blocks),
        )
        carry[:, :-1, :-1], carry[:, :-1, -1] = exchange, -exchange @ self.top
        return carry + np.eye(tanks + 1)

    @cached_property
    def _solved_relief(self) -> Array:
        return self._solved(self.relief.blocks)

    def _solved(self, change: Any) -> Array:
        """Solve (1) for x′, which is also in x̃. ``change`` is (steps, tanks, any number)."""
        return np.asarray(change if self._is_explicit else self._inverse @ change)

    @cached_property
    def _inverse(self) -> Array:
        implicit = self.theta[:, None, None] * self.exchange.blocks
        return np.asarray(np.linalg.inv(np.eye(len(self.top)) - implicit))


def _turn_away(excess: Array, relief: Array, spill: Array) -> Array:
    """Each level above its tank's top once the full tanks have spilt. ``spill`` is filled in."""
    full = [tank for tank, metres in enumerate(excess.tolist()) if metres > 0]
    while True:
        if len(full) == 1:
            spill[full[0]] = -excess[full[0]] / relief[full[0], full[0]]
        else:  # LAPACK is called directly, since numpy takes far longer to check its arguments
            spill[full] = dgesv(relief.take(full, 0).take(full, 1), -excess.take(full))[2]
        left: Array = excess + relief.dot(spill)
        filled = [tank for tank, m in enumerate(left.tolist()) if m > 0 and tank not in full]
        if not filled:  # water that one tank turns away may fill another
            return left
        full += filled


@dataclass(frozen=True)
class Layout:
    """Where things lie along the axis of outputs, and along the axis of their causes."""

    tanks: int
    controls: int  #: driven pumps and throttled valves
    adjustable: int  #: those of them with a continuous setting

    @cached_property
    def rise(self) -> slice:
        """Output: each tank's rise in metres an hour. As a cause: each tank's level."""
        return slice(0, self.tanks)

    @cached_property
    def cost(self) -> int:
        """Output: the cost of an hour's pumping."""
        return self.tanks

    @cached_property
    def flows(self) -> slice:
        """Output: each control's flow in m³/s."""
        return slice(self.cost + 1, self.deficit)

    @cached_property
    def deficit(self) -> int:
        """Output: the metres of pressure lacking at the worst junction."""
        return self.tanks + 1 + self.controls

    @cached_property
    def power(self) -> int:
        """Output: the power of all pumps together, in kW. Summed over hours, it is their kWh."""
        return self.deficit + 1

    @cached_property
    def margins(self) -> slice:
        """Output: the metres of pressure to spare at each of the few junctions most at risk."""
        return slice(self.power + 1, None)

    @cached_property
    def settings(self) -> slice:
        """Cause: each adjustable setting. The last cause, after these, is a factor on demand."""
        return slice(self.tanks, self.tanks + self.adjustable)


@dataclass(frozen=True, eq=False)
class Frame:
    """A window cut into hydraulic steps by a schedule, with the snapshot to solve for each."""

    window: Window
    schedule: Schedule
    ruled: Switching  #: what the file's rules are expected to do
    switching: Switching  #: the schedule's links and the ruled ones together
    steps: HydraulicSteps
    stepping: Array  #: (steps,): θ of ``TankBalance``, from EPANET's time steps alone
    point: Array  #: (steps, tanks): the levels at which the snapshots are solved
    given: Conditions


@dataclass(frozen=True, eq=False)
class Linearised:
    """What is found of each hydraulic step by itself."""

    solution: Solution  #: the full-size heads and flows
    value: Array  #: (steps, outputs)
    slope: Array  #: (steps, outputs, causes)
    at_risk: Indices  #: (steps, a few): the junctions of ``Layout.margins``
    law_error: Array  #: (steps,): the metres by which the solution misses the worst link's true law

    def rows(self) -> list[Any]:
        """Views of all these arrays, each with the steps on its first axis."""
        solution = [part.T for part in vars(self.solution).values()]
        return [*solution, self.value, self.slope, self.at_risk, self.law_error]

    @staticmethod
    def from_rows(rows: list[Any]) -> Linearised:
        """The reverse of ``rows``."""
        return Linearised(Solution(*[part.T for part in rows[:4]]), *rows[4:])


@dataclass(frozen=True, eq=False)
class Linear(Frame, Linearised):
    """Each hydraulic step's outputs and their derivatives.

    Over a hydraulic step of Δt hours, in which the levels are x̃, an output adds up to

        Δt (value + slope · (x̃ − point, δsetting)) + by_run_fraction · δrun_fraction + drift
    """

    layout: Layout
    storage: Storage
    #: The snapshots' own outputs, and as (steps, outputs, tanks) their slopes in the levels. Those
    #: in ``value`` and ``slope`` differ only where close tanks settle in a step: see ``stiff.py``.
    own_value: Array
    by_level: Array
    settling: Array  #: (steps, outputs, tanks): what that adds to the outputs, for a rise of 1 m/h
    #: (steps, outputs, driven pumps), for run fractions of the same slot. It is zero until it has
    #: been asked for: see ``Predictor.differentiate``.
    by_run_fraction: Array
    drift: Array  #: (steps, outputs): from rules that switch earlier or later than was assumed
    model: Model  #: the full-size equations behind all this
    driven: Indices  #: each driven pump's place among the network's pumps

    @property
    def around(self) -> Solution:
        """The heads and flows about which the model is linearised."""
        return self.solution

    @cached_property
    def hours(self) -> Array:
        """The length of each hydraulic step."""
        return (self.steps.time[1:] - self.steps.time[:-1]) / HOUR

    @cached_property
    def pump_power(self) -> Array:
        """(steps, driven pumps): each one's kW, at the levels ``point``."""
        return self.model.power(self.given, self.solution)[0][self.driven].T

    @cached_property
    def by_setting(self) -> Array:
        """(steps, outputs, adjustable): the slopes in speeds and openness."""
        return self.slope[:, :, self.layout.settings]

    def step_by_control(self, outputs: slice | int) -> BlockDiagonal:
        """How the sums of some outputs over each hydraulic step change with the controls.

        The controls are the slot's run fractions, followed by its adjustable settings.
        """
        rows = outputs if isinstance(outputs, slice) else slice(outputs, outputs + 1)
        by_setting = self.hours[:, None, None] * self.by_setting[:, rows]
        return BlockDiagonal(np.concatenate([self.by_run_fraction[:, rows], by_setting], axis=2))

    def slot_by_control(self, outputs: slice | int) -> BlockDiagonal:
        """The same for their sums over each slot."""
        return BlockDiagonal(self.per_slot(self.step_by_control(outputs).blocks))

    @cached_property
    def balance(self) -> TankBalance:
        """The tank balance, with EPANET's own θ."""
        exchange = self.hours[:, None, None] * self.slope[:, self.layout.rise, self.layout.rise]
        return TankBalance(self.storage, exchange, self.stepping, stabilise=False)

    @cached_property
    def inflow(self) -> Array:
        """(steps, tanks): ``inflow`` of the tank balance, if the schedule is run."""
        rise = self.layout.rise
        at_point = self.hours[:, None] * self.value[:, rise] + self.drift[:, rise]
        return np.asarray(at_point - self.balance.exchange @ self.point)

    @cached_property
    def _simulated(self) -> tuple[Array, Array]:
        return self.balance.simulate(self.storage.level(self.window.levels), self.inflow)

    @property
    def levels(self) -> Array:
        """(steps + 1, tanks): the levels at the steps' boundaries, if the schedule is run."""
        return self._simulated[0]

    @property
    def spill(self) -> Array:
        """(steps, tanks): the metres of water that each full tank turns away."""
        return self._simulated[1]

    @property
    def path(self) -> Trajectory:
        """The same levels, with their times."""
        return Trajectory(self.steps.time, self.levels)

    def path_from(self, later: Window) -> Trajectory:
        """The levels that the rest of the schedule would give, from a later measured state."""
        first = int(self.steps.time[:-1].searchsorted(later.edges[0]))
        levels, _ = self.balance.simulate(self.storage.level(later.levels), self.inflow, first)
        return Trajectory(self.steps.time[first:], levels)

    @cached_property
    def depths(self) -> Array:
        """(slots + 1, tanks): the tanks' true levels at the slots' boundaries."""
        return self.storage.depth(self.levels[self.steps.first])[0]

    @cached_property
    def outputs(self) -> Array:
        """(steps, outputs): the outputs at those levels."""
        moved = self.balance.within(self.levels) - self.point
        return np.asarray(self.value + BlockDiagonal(self.slope[:, :, self.layout.rise]) @ moved)

    @cached_property
    def totals(self) -> Array:
        """(slots, outputs): each output times hours, summed over each slot."""
        return self.per_slot(self.hours[:, None] * self.outputs + self.drift)

    @property
    def mean_flows(self) -> Array:
        """(slots, controls): u of the paper, in m³/s."""
        return self.totals[:, self.layout.flows] * (HOUR / self.window.step)

    @property
    def cost(self) -> float:
        """The cost of the window's pumping, in the tariff's money."""
        return float(self.totals[:, self.layout.cost].sum())

    def per_slot(self, values: NDArray[np.floating]) -> Array:
        """Sum an array with a row for each hydraulic step into a row for each slot."""
        return np.asarray(np.add.reduceat(values, self.steps.first[:-1], axis=0))
