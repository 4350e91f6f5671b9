"""What each combination of pump speeds does at any tank levels, for the optimal reference."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from wdnlab.control.baseline import LEAST_SPEED
from wdnlab.control.protocol import Problem
from wdnlab.errors import InputError
from wdnlab.hydraulics.combinations import Combinations, Station
from wdnlab.hydraulics.model import Model
from wdnlab.hydraulics.outputs import CUT_OFF
from wdnlab.hydraulics.rules import Readings, RuleBook
from wdnlab.network.elements import Action
from wdnlab.network.network import Network
from wdnlab.network.scenario import Scenario
from wdnlab.network.units import Array, Indices

#: The most combinations of pump speeds. Each is tried at every point of the lattice of levels.
MOST_COMBINATIONS = 128
#: The speeds of a variable drive. Fewer would not be a fair optimum, and more gain nothing.
FEWEST_SPEEDS, MOST_SPEEDS = 4, 32
#: Hydraulics are solved at this many levels of each tank, by the number of tanks. Flows vary
#: smoothly with the levels, so they are interpolated in between.
SOLVED_LEVELS = {1: 13, 2: 5}
#: A pump that draws less than this share of its greatest power is lifting no water.
STALLED = 0.01


def speed_count(scenario: Scenario) -> int:
    """How many speeds each variable drive may be given. Refuses what the method cannot solve."""
    network = scenario.network
    drives = {p.id: scenario.drive(p.id) for p in network.pumps if scenario.drive(p.id) != "rules"}
    if len(network.tanks) not in SOLVED_LEVELS:
        raise InputError(
            f"The optimal reference needs one or two tanks, and this network has "
            f"{len(network.tanks) or 'none'}."
        )
    if not drives:
        raise InputError("The optimal reference needs a pump to drive.")
    if any(scenario.drives.get(valve.id) == "variable" for valve in network.valves):
        raise InputError("The optimal reference does not throttle valves.")
    variable = sum(drive == "variable" for drive in drives.values())
    for count in range(MOST_SPEEDS, FEWEST_SPEEDS - 1, -1):
        if (count + 1) ** variable * 2 ** (len(drives) - variable) <= MOST_COMBINATIONS:
            return count
    raise InputError(
        f"These {len(drives)} pumps have too many combinations for the optimal reference, which "
        "takes up to 7 of fixed speed or 3 of variable speed."
    )


class Tables:
    """The effects of each combination of pump speeds, at each control step and any tank levels.

    The effects are a column of each tank's inflow in m³/s, each pump's power in kW, and the least
    pressure to spare in metres. Steps that bring the same demand share their table.

    Args:
        problem: What is to be controlled.
        network: Its network, with the real demand.

    Attributes:
        edges: The steps' boundaries in seconds.
        price: (steps, all pumps): of a kWh.
        available: (steps, driven pumps): False during an outage.
        floor: (tanks,): the safety levels, but never quite empty, when EPANET shuts a tank.
        levels: For each tank, the levels at which the hydraulics are solved.
        speeds: For each driven pump, 0 and then the speeds at which it may run.
        combinations: All the pumps as one group, so that no effect is found by adding others.
    """

    def __init__(self, problem: Problem, network: Network) -> None:
        self.problem, self.network, self.model = (
            problem,
            network,
            Model(network, [pump.id for pump in problem.pumps]),
        )
        steps = math.ceil(problem.scenario.duration / problem.step)
        self.edges = np.minimum(np.arange(steps + 1.0) * problem.step, problem.scenario.duration)
        self.price = network.prices(self.edges)
        self.available = problem.available(self.edges)
        self._demand = network.demands(self.edges)
        self._sources = network.source_heads(self.edges)
        self._links = self._timed_links()
        self._tables: dict[object, Array] = {}

        tanks = network.tanks
        start = np.array([tank.initial_level for tank in tanks])
        top = np.array([tank.max_level for tank in tanks])
        self.floor = np.maximum(problem.safety, [tank.min_level + 0.01 for tank in tanks])
        low = np.minimum(np.minimum(self.floor, start), top - 0.01)
        self.levels = list(np.linspace(low, top, SOLVED_LEVELS[len(tanks)]).T)
        useful = [self._useful_speeds(pump) for pump in range(len(problem.pumps))]
        self.speeds = [np.append(0, speeds) for speeds in useful]
        self.combinations = self._combine(useful)

    def at(self, step: int, levels: Iterable[Array]) -> Array:
        """(effects, combinations, points), interpolated to the lattice of each tank's levels."""
        weights = interpolation(self.levels, lattice(levels))
        return np.asarray(self._table(step) @ weights.T.toarray())

    def of(self, step: int, combination: Indices, levels: Array) -> Array:
        """(effects, points), for a combination at each point and (tanks, points) levels."""
        table = self._table(step)
        axes = [np.arange(float(table.shape[1])), *self.levels]
        weights = interpolation(axes, np.vstack([combination, levels]))
        return np.asarray(weights @ table.reshape(len(table), -1).T).T

    def _table(self, step: int) -> Array:
        key = (self._demand[step].tobytes(), self._sources[step].tobytes(), str(self._links[step]))
        if key not in self._tables:
            self._tables[key] = self.solve(step, self.combinations, lattice(self.levels))
        return self._tables[key]

    def solve(self, step: int, combinations: Combinations, levels: Array) -> Array:
        """(effects, combinations, points), from the hydraulic model at (tanks, points) levels."""
        self.problem.report(None)
        model, index, points = self.model, self.network.link_index, np.ones(levels.shape[1])
        demand, sources = self._demand[step], self._sources[step]
        base = model.conditions(np.outer(demand, points), levels, np.outer(sources, points))
        for name, action in self._links[step].items():
            base.open[index[name]], base.setting[index[name]] = action.open, action.setting
        base.open[combinations.links], base.setting[combinations.links] = True, 1.0
        table = combinations.tabulate(base, np.tile(combinations.setting, (len(points), 1, 1)))

        solution = table.solution
        pressure = (solution.head - model.elevation[:, None])[model.junctions]
        spare = pressure - self.problem.min_pressure[:, None]
        least = spare.min(axis=0, where=demand[:, None] > 0, initial=CUT_OFF)
        effects = [
            model.incidence[model.tanks] @ solution.flow,
            model.power(table.given, solution)[0],
            np.where(solution.converged, np.maximum(least, -CUT_OFF), -CUT_OFF),
        ]
        return np.asarray(np.nan_to_num(np.vstack(effects))[:, table.column.T])

    def _combine(self, speeds: Sequence[Array]) -> Combinations:
        """Every pump off or at each of its speeds, in the order of ``lattice``."""
        links = self.model.laws.pumps.start + self.problem.driven
        stations = [Station([pump], own.tolist()) for pump, own in enumerate(speeds)]
        return Combinations(self.model, links, [stations], limit=math.inf)

    def _useful_speeds(self, pump: int) -> Array:
        """A pump's top speed, and for a variable drive others down to where it lifts no water."""
        problem, top = self.problem, self.problem.full_speed[pump]
        if not problem.variable[pump]:
            return np.array([top])
        # Try it in steps of 1%, with the others on and off, since one of those may feed it.
        trials = list(problem.full_speed[:, None])
        trials[pump] = top * np.linspace(LEAST_SPEED, 1, 71)
        combinations, busiest = self._combine(trials), int(self._demand.sum(axis=1).argmax())
        effects = self.solve(busiest, combinations, lattice(x[[0, -1]] for x in self.levels))
        power = effects[len(self.levels) + problem.driven[pump]].max(axis=1)
        lifts = power > STALLED * power.max()
        lowest = combinations.setting[:, pump].min(where=lifts, initial=0.95 * top)
        return np.linspace(top, lowest, speed_count(problem.scenario), endpoint=False)

    def _timed_links(self) -> list[dict[str, Action]]:
        """How the file's timetable sets the links that are not driven, at each step."""
        network = self.network
        book = RuleBook(
            network, [*(p.id for p in self.problem.pumps), *self.model.companions.names]
        )
        for rule in book.controls + book.rules:
            if any(clause.variable not in ("time", "clock") for clause in rule.conditions):
                link = next(a.link for a in rule.then + rule.otherwise if a.link in book.links)
                raise InputError(
                    f"The optimal reference cannot follow the rule that switches {link}: on "
                    "links that it does not drive, it follows only rules set by the clock."
                )
        ruled = (network.links[network.link_index[name]] for name in book.links)
        links = [{link.id: Action(link.id, link.open, link.setting) for link in ruled}]
        unread = np.zeros(0)
        for since, now in itertools.pairwise([-1, *self.edges[:-1]]):
            links.append(
                book.apply(Readings(since, now, unread, unread, unread, unread, links[-1]))
            )
        return links[1:]


def lattice(axes: Iterable[Array]) -> Array:
    """Every combination of one value from each axis, as (axes, points), the last fastest."""
    return np.array([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")])


def interpolation(axes: Sequence[Array], points: Array) -> sp.csr_array:
    """The matrix that interpolates values on a lattice linearly to (axes, points).

    Past the lattice's edges the values stay as they are at the edge.
    """
    count = points.shape[1]
    columns, weights = [np.zeros(count, dtype=np.int32)], [np.ones(count)]
    for axis, x in zip(axes, points, strict=True):
        position = np.interp(x, axis, np.arange(len(axis)))
        below = np.minimum(position.astype(np.int32), len(axis) - 2)
        share = position - below
        # Each axis doubles the corners that a point lies among.
        columns = [column * len(axis) + below + side for column in columns for side in (0, 1)]
        weights = [weight * part for weight in weights for part in (1 - share, share)]
    rows = np.arange(count + 1, dtype=np.int32) * len(columns)
    entries = np.column_stack(weights).ravel(), np.column_stack(columns).ravel(), rows
    return sp.csr_array(entries, shape=(count, math.prod(map(len, axes))))
