"""Dynamic programming over the levels of one or two tanks, carried out in EPANET.

The value V(k, x) is the least cost from step k and tank volumes x to the end of the run:

    V(k, x) = min over u of  cost(k, x, u) + V(k + 1, x + inflow(k, x, u) Δt)

It is found backwards on a lattice of volumes. The plant is then run forwards, each step taking
the orders that are best at the measured levels, so that the lattice's errors do not add up.
It starts pumps as often as it likes and ignores the demand charge, so it gives a bound on the bill.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wdnlab.control.protocol import Controller, Forecast, Plan, Problem
from wdnlab.epanet.reader import read_network
from wdnlab.network.edits import scenario_text
from wdnlab.network.orders import Order, State
from wdnlab.network.scenario import Scenario
from wdnlab.network.units import HOUR, Array, Indices, Mask
from wdnlab.study.loop import Progress, simulate
from wdnlab.study.optimum.goal import most_expensive_water
from wdnlab.study.optimum.tables import STALLED, Tables, interpolation, lattice, speed_count
from wdnlab.study.run import Run

#: The lattice's points times the combinations. The time and the memory of a step grow with this.
MAX_TRANSITIONS = 250_000
#: The most levels of each tank in the lattice, by the number of tanks. More change the cost by
#: less than the difference between the model and EPANET.
MAX_LEVELS = {1: 600, 2: 150}
#: With part steps, the value is found in this many parts of a step, each in one combination.
PARTS = 4
#: A pump's running time is chosen among this many: to the minute, in a step of an hour.
RUN_FRACTIONS = 60
#: With several pumps there are fewer, so that at most this many orders are weighed at a step.
MAX_ORDERS = 15_000
#: A m³ missing from a tank is charged at this many times the most expensive m³ pumped, so that it
#: never pays to break a limit.
PENALTY = 5.0
#: A pressure this many metres below its limit is within the error of the tables, and is let pass.
SLIGHT = 0.005


def dynamic_program(scenario: Scenario, final: Array, watch: Callable[[Progress], None]) -> Run:
    """The run with the least cost of energy. Raises ``InputError`` if the method does not apply.

    Args:
        scenario: What to run.
        final: (tanks,): the least levels to end on.
        watch: Is told of the progress, and may raise ``Stopped``.
    """
    speed_count(scenario)
    # A first run finds the levels that are worth resolving finely.
    program = _Program(scenario, final)

    def half(progress: Progress) -> None:
        done = (progress.fraction + bool(program.first_run)) / 2
        watch(dataclasses.replace(progress, fraction=done))

    run = simulate(scenario, _Reference(program), progress=half)
    if run.status == "finished":
        program.first_run = run
        run = simulate(scenario, _Reference(program), progress=half)
    return run


class _Program:
    """The dynamic program: the value of every state, and the policy that follows from it."""

    tables: Tables

    def __init__(self, scenario: Scenario, final: Array) -> None:
        self.network = read_network(scenario_text(scenario, real=True))
        self.tanks, self.final = self.network.tanks, final
        self.part_steps = not scenario.whole_steps
        self.first_run: Run | None = None

    def solve(self, problem: Problem) -> None:
        """Find V, working back from the end of the run."""
        if not self.first_run:
            self.tables = Tables(problem, self.network)
        tables, levels = self.tables, self._lattice_levels()
        self.axes = [tank.volume(x) for tank, x in zip(self.tanks, levels, strict=True)]
        self.floor = self._volumes(tables.floor)
        self.penalty = PENALTY * most_expensive_water(
            self.network, np.abs(tables.price).max(axis=0)
        )
        self.orders = _orders(tables.speeds, self.part_steps)

        volumes = lattice(self.axes)
        goal = np.maximum(self._volumes(self.final), self.floor)
        value = self.penalty * np.maximum(goal - volumes, 0).sum(axis=0)
        self.values, parts = [value], PARTS if self.part_steps else 1
        for step in reversed(range(len(tables.price))):
            problem.report(None)
            seconds = (tables.edges[step + 1] - tables.edges[step]) / parts
            effects = tables.at(step, levels)[:, self._allowed(step)]
            after, cost = self._advance(step, volumes[:, None], effects, seconds)
            moves = interpolation(self.axes, after.reshape(len(after), -1))
            for _ in range(parts):
                value = (cost + (moves @ value).reshape(cost.shape)).min(axis=0)
            self.values.insert(0, value.astype(np.float32))

    def plan(self, state: State, forecast: Forecast) -> Plan:
        """The orders that are best at the measured levels."""
        tables, step = self.tables, state.time // forecast.problem.step
        levels = np.array([state.levels[tank.id] for tank in self.tanks])
        speeds = tables.combinations.setting.T  # (pumps, combinations)
        effects = tables.solve(step, tables.combinations, levels[:, None])[:, :, 0]
        # A pump that runs without lifting water is of no use, and can make EPANET give up.
        power = effects[len(levels) + forecast.problem.driven]
        stalled = (speeds > 0) & (power <= STALLED * power.max(axis=1, keepdims=True))
        usable = self._allowed(step) & ~stalled.any(axis=0)

        seconds, orders = tables.edges[step + 1] - tables.edges[step], self.orders
        volumes = self._volumes(levels)
        total = np.where(usable[orders.passed].all(axis=0), 0, np.inf)
        # The effects are exact at the measured levels, and change from there as in the table.
        offset = effects - tables.at(step, levels[:, None])[:, :, 0]
        for combination, share in zip(orders.passed, orders.shares, strict=True):
            now = np.broadcast_to(self._levels(volumes), (len(levels), len(combination)))
            effect = tables.of(step, combination, now) + offset[:, combination]
            volumes, cost = self._advance(step, volumes, effect, share * seconds)
            total += cost
        best = (total + interpolation(self.axes, volumes) @ self.values[step + 1]).argmin()

        running = speeds[:, orders.passed[:, best]]  # (pumps, the parts of the step)
        whole = seconds / forecast.problem.step  # the run may end within its last step
        ends = np.append(0, np.cumsum(orders.shares[:, best])).round(9)
        edges = np.where(ends < 1, ends * whole, 1.0).tolist()
        plan = dict.fromkeys(forecast.pumps, Order(0.0))
        for pump, by_part in zip(forecast.pumps, running, strict=True):
            if len(on := np.flatnonzero(by_part)):
                plan[pump] = Order(float(by_part.max()), edges[on[0]], edges[on[-1] + 1])
        return Plan(plan)

    def _advance(
        self, step: int, volumes: Array, effects: Array, seconds: Array | float
    ) -> tuple[Array, Array]:
        """The volumes after some time with these effects, and its cost with any broken limits.

        The first axis of ``volumes`` is the tanks, and that of ``effects`` is as in ``Tables``.
        """
        tanks = len(self.tanks)
        inflow, power, spare = effects[:tanks], effects[tanks:-1], effects[-1]
        cost = np.tensordot(self.tables.price[step], power, 1) * seconds / HOUR
        after, lacking = volumes + inflow * seconds, np.maximum(-spare - SLIGHT, 0)
        for tank, volume, floor in zip(self.tanks, after, self.floor, strict=True):
            # A metre of pressure lacking counts as a metre missing from each tank.
            missing = np.maximum(floor - volume, 0) + tank.area * lacking
            cost += self.penalty * missing * (seconds > 0)
            np.minimum(volume, tank.volume(tank.max_level), out=volume)
        return after, cost

    def _allowed(self, step: int) -> Mask:
        """The combinations in which no pump that is out of service runs."""
        out = ~self.tables.available[step]
        return np.asarray(~self.tables.combinations.setting[:, out].any(axis=1))

    def _volumes(self, levels: Array | list[float]) -> Array:
        """(tanks, 1), in m³."""
        return np.array([[tank.volume(x)] for tank, x in zip(self.tanks, levels, strict=True)])

    def _levels(self, volumes: Array) -> Array:
        """The reverse, for (tanks, points)."""
        shapes = (np.array(tank.shape).T for tank in self.tanks)
        return np.array([np.interp(x, v, h) for x, (h, v) in zip(volumes, shapes, strict=True)])

    def _lattice_levels(self) -> list[Array]:
        """Each tank's levels in the lattice: closest together where the first run went."""
        tanks, levels = len(self.tanks), []
        affordable = (MAX_TRANSITIONS / len(self.tables.combinations)) ** (1 / tanks)
        count = int(min(affordable, MAX_LEVELS[tanks]))
        for i in range(tanks):
            low, high = self.tables.levels[i][[0, -1]]
            axis = np.linspace(low, high, count // 2)
            if self.first_run:
                seen = self.first_run.record.level[:, i]
                room = 0.1 * np.ptp(seen) + 0.02 * (high - low)  # the second run strays a little
                fine = np.linspace(max(seen.min() - room, low), min(seen.max() + room, high), count)
                outside = [x for x in axis[::3] if not fine[0] <= x <= fine[-1]]
                axis = np.concatenate([fine, outside, [high]])
            # The value has a kink at the safety level, and at the level to end on.
            kinks = np.clip([self.tables.floor[i], self.final[i]], low, high)
            levels.append(np.unique(np.append(axis, kinks).round(6)))
        return levels


@dataclass(frozen=True)
class _Orders:
    """Every choice of a speed and a run fraction for each pump, a column for each choice.

    The pumps start together and stop one by one, or the reverse. So a step passes through a few
    combinations, a row for each.
    """

    passed: Indices  #: the combinations passed through
    shares: Array  #: the share of the step spent in each


def _orders(speeds: list[Array], part_steps: bool) -> _Orders:
    """All the orders for one step. ``speeds`` is ``Tables.speeds``."""
    sizes = [len(own) for own in speeds]
    times = RUN_FRACTIONS if part_steps else 1
    while times > 1 and math.prod(1 + (size - 1) * times for size in sizes) > MAX_ORDERS:
        times -= 1
    # A pump's option counts its running times at each speed in turn, and −1 is off.
    option = lattice(np.arange(-1.0, (size - 1) * times) for size in sizes).astype(np.intp)
    speed_index = 1 + option // times
    run_fraction = (1 + option % times) / times
    ends = np.sort(np.vstack([run_fraction, np.ones(run_fraction.shape[1])]), axis=0)
    passed = [np.ravel_multi_index(speed_index * (run_fraction >= end), sizes) for end in ends]
    shares = np.diff(ends, axis=0, prepend=0)
    return _Orders(np.hstack([passed, passed[::-1]]), np.hstack([shares, shares[::-1]]))


@dataclass(frozen=True)
class _Reference(Controller):
    """Lets ``simulate`` run the program. Its name keeps it out of the menu."""

    program: _Program

    def start(self, problem: Problem) -> _Program:
        self.program.solve(problem)
        return self.program
