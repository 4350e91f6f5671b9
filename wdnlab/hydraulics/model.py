"""The algebraic part of the DAE, (18b) and (18c), solved for many snapshots at once.

Arrays have a row for each node or link, and a column for each snapshot. Emitters add one link
and one node each, after the network's own.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from wdnlab.hydraulics import status as logic
from wdnlab.hydraulics.columns import Columns
from wdnlab.hydraulics.elimination import Elimination, compact
from wdnlab.hydraulics.laws import LEAK, SMALL_FLOW, SMALL_SLOPE, Laws, Tangents
from wdnlab.hydraulics.status import ACTIVE, CLOSED, OPEN, Status
from wdnlab.network.elements import Pump
from wdnlab.network.network import Network
from wdnlab.network.topology import components
from wdnlab.network.units import FOOT, Array, Indices, Mask

#: Snapshots are solved in groups of about this many numbers, which stay in the processor's cache.
CHUNK = 120_000


@dataclass(frozen=True)
class Conditions(Columns):
    """What is given in each snapshot."""

    demand: Array  #: of each junction
    fixed_head: Array  #: of each tank, then each reservoir
    open: Mask  #: False for a link that is switched off
    setting: Array  #: a pump's speed, a valve's setting or a GPV's openness; otherwise NaN
    full: Mask  #: the tanks that accept no water
    empty: Mask  #: the tanks that give none


@dataclass(frozen=True)
class Solution(Columns):
    head: Array
    flow: Array
    status: Status
    converged: Mask  #: one for each snapshot


@dataclass(frozen=True)
class Response:
    """Derivatives of a linearised solution, as rows × causes × snapshots.

    The causes are each tank's head, the settings asked for, and a factor on all demand.
    """

    head: Array
    flow: Array  #: of the links asked for


class Model:
    """A network's equations, ready to solve."""

    def __init__(self, network: Network) -> None:
        self.network, self.laws = network, Laws(network)
        emitters = np.array(self.laws.emitters, dtype=np.intp)
        self.start = np.concatenate([network.ends[0], emitters])
        self.end = np.concatenate([network.ends[1], len(network.nodes) + np.arange(len(emitters))])
        elevation = np.array([node.elevation for node in network.nodes])
        self.elevation = np.concatenate([elevation, elevation[emitters]])
        self.junctions = slice(0, len(network.junctions))
        self.tanks = slice(self.junctions.stop, self.junctions.stop + len(network.tanks))
        links = np.arange(len(self.start))
        #: Nodes × links: +1 where a link's positive direction enters a node, −1 where it leaves.
        self.incidence = sp.csr_array(
            (np.repeat([1.0, -1.0], len(links)), (np.r_[self.end, self.start], np.tile(links, 2))),
            shape=(len(self.elevation), len(links)),
        )
        self._balance = compact(self.incidence[self.junctions])

        def valves(*kinds: str) -> Indices:
            return np.flatnonzero([getattr(link, "kind", "") in kinds for link in network.links])

        self.regulators, self.flow_valves = valves("PRV", "PSV"), valves("FCV")
        self._sustains = np.isin(self.regulators, valves("PSV"))
        inlet, outlet = self.start[self.regulators], self.end[self.regulators]
        #: The junction whose head each PRV or PSV holds.
        self.held = np.where(self._sustains, inlet, outlet)
        self._powerless = np.array([self._is_powerless(i) for i in self.regulators], dtype=bool)
        self._checks = np.flatnonzero([pipe.check_valve for pipe in network.pipes])
        at_tanks = sp.coo_array(self.incidence[self.tanks])
        self.tank_of, self.tank_links = np.array(at_tanks.coords, dtype=np.intp)
        self._fills = at_tanks.data

        # To the junctions' equations, all nodes of known head are one.
        ends = np.minimum([self.start, self.end], self.junctions.stop)
        pairs = [(a, b) for a, b in ends.T.tolist()]
        self._system = Elimination(self.junctions.stop, pairs, {*inlet.tolist(), *outlet.tolist()})
        self._inlet, self._outlet, self._held = (
            np.searchsorted(self._system.core, nodes) for nodes in (inlet, outlet, self.held)
        )
        sizes = [math.nan if isinstance(x, Pump) else x.diameter for x in network.links]
        self._first_flow = np.r_[FOOT * np.pi / 4 * np.square(sizes), np.full(len(emitters), 1e-3)]
        self._first_flow[self.laws.pumps] = self.laws.design_flow
        self._first_flow[self.laws.powered] = FOOT**3
        spare = len(emitters)
        self._open = np.array([link.open for link in network.links] + [True] * spare)
        self._setting = np.array([link.setting for link in network.links] + [math.nan] * spare)

    def _is_powerless(self, valve: int) -> bool:
        """Whether a PSV feeds only demand, which fixes its flow. EPANET leaves it open."""
        if not self._sustains[self.regulators == valve].any():
            return False
        zone = components(self.network, np.arange(len(self.network.links)) != valve)
        outlets = np.r_[zone[self.junctions.stop :], zone[self.laws.emitters]]
        return zone[self.end[valve]] not in outlets

    def conditions(self, demand: Array, levels: Array, source_heads: Array) -> Conditions:
        """Snapshots with each link as the file starts it, and no tank full or empty.

        The arrays are new, so that ``open``, ``setting``, ``full`` and ``empty`` can be filled in.
        """
        count = demand.shape[1]
        return Conditions(
            demand=demand,
            fixed_head=np.vstack([self.elevation[self.tanks, None] + levels, source_heads]),
            open=np.repeat(self._open[:, None], count, axis=1),
            setting=np.repeat(self._setting[:, None], count, axis=1),
            full=np.zeros(levels.shape, dtype=bool),
            empty=np.zeros(levels.shape, dtype=bool),
        )

    def guess(self, given: Conditions) -> Solution:
        """EPANET's cold start: 1 ft/s in every pipe, and every control valve active."""
        count = given.open.shape[1]
        status = given.open.astype(np.int8)
        for valves in (self.regulators, self.flow_valves):
            status[valves] += given.open[valves] & np.isfinite(given.setting[valves])
        status[self.regulators[self._powerless]] = given.open[self.regulators[self._powerless]]
        head = np.zeros((len(self.elevation), count))
        return Solution(head, self._first_flow[:, None] * given.open, status, np.zeros(count, bool))

    def solve(
        self,
        given: Conditions,
        start: Solution | None = None,
        tolerance: float = 1e-6,
        metres: float = 0.0,
    ) -> Solution:
        """Newton's method, until no flow moves by more than ``tolerance`` of the largest, or no
        link's law is left wrong by more than about ``metres``.

        A ``start``, such as the solution of similar snapshots, is overwritten.
        """
        solution = start or self.guess(given)
        pumps = self.laws.pumps
        starting = given.open[pumps] & (solution.flow[pumps] < SMALL_FLOW)
        self._prime(solution.flow, given, starting)
        solution.status[pumps][starting] = OPEN
        np.multiply(solution.status, given.open, out=solution.status)
        count, width = given.open.shape[1], max(CHUNK // len(self.start), 16)
        todo = np.arange(count)
        for trial in range(1, 61):
            for first in range(0, len(todo), width):
                columns = slice(first, first + width)
                chosen = columns if len(todo) == count else todo[columns]
                part = self._iterate(
                    given.take(chosen), solution.take(chosen), trial, tolerance, metres
                )
                solution.put(chosen, part)
            if not len(todo := np.flatnonzero(~solution.converged)):
                break
        return solution

    def _iterate(
        self, given: Conditions, last: Solution, trial: int, tolerance: float, metres: float
    ) -> Solution:
        laws = self.laws.tangent(last.flow, given.setting)
        new, _ = self.step(given, last, laws)
        flow = new.flow
        if len(rows := self.laws.powered):  # their law has no meaning at negative flow
            flow[rows] = np.where(flow[rows] < 0, last.flow[rows] / 2, flow[rows])
        change, size = np.abs(flow - last.flow), np.abs(flow)
        settled = change.max(axis=0) <= tolerance * size.max(axis=0) + 1e-7
        if metres:  # what a tangent misses grows as the square of the step
            missed = laws.slope * change**2 / (np.abs(last.flow) + 1e-5) * (last.status == OPEN)
            settled |= missed.max(axis=0) < 2 * metres
        if 25 < trial <= 35:
            flow = (flow + last.flow) / 2
        # As in EPANET, most links may switch only now and then, lest they do so for ever.
        proposed = self.statuses(given, new)
        status = np.where(settled | (trial <= 10 and trial % 2 == 0), proposed, last.status)
        if trial <= 25:
            status[self.regulators] = proposed[self.regulators]
        if (status != last.status).any():
            pumps, was = self.laws.pumps, last.status[self.laws.pumps]
            status[pumps] |= (was == OPEN) & (flow[pumps] > 0) & ~settled
            self._prime(flow, given, status[pumps] > was)
        return Solution(new.head, flow, status, settled & (proposed == last.status).all(axis=0))

    def _prime(self, flow: Array, given: Conditions, starting: Mask) -> None:
        """Give starting pumps a typical flow: from zero, Newton's method would overshoot."""
        pumps = self.laws.pumps
        flow[pumps] = np.where(
            starting, self._first_flow[pumps, None] * given.setting[pumps], flow[pumps]
        )

    def drop(self, head: Array) -> Array:
        """hᵢ − hⱼ for each link."""
        return head.take(self.start, 0) - head.take(self.end, 0)

    def lines(self, given: Conditions, last: Solution, laws: Tangents) -> tuple[Array, Array]:
        """Each link's equation, as flow = offset + conductance × (hᵢ − hⱼ).

        A closed link leaves the model. So does an active PRV or PSV, which holds a head instead.
        """
        passes = last.status == OPEN
        conductance = np.where(passes, 1 / laws.slope, LEAK)
        offset = (last.flow - conductance * laws.loss) * passes
        if len(valves := self.flow_valves):
            offset[valves] += np.where(last.status[valves] == ACTIVE, given.setting[valves], 0)
        return offset, conductance

    def step(
        self,
        given: Conditions,
        last: Solution,
        laws: Tangents,
        settings: Indices | None = None,
        watched: Indices | None = None,
    ) -> tuple[Solution, Response | None]:
        """Solve the linearised equations: one Newton step, if the monomials are tangents.

        With ``settings`` (links whose setting may change) and ``watched`` (links whose flow is
        wanted), the same factorisation also gives the response to each cause.
        """
        offset, conductance = self.lines(given, last, laws)
        tanks, count = len(self.network.tanks), offset.shape[1]
        causes = 0 if settings is None else tanks + len(settings) + 1
        # Right-hand side 0 is the solution itself, and the others are its derivatives.
        head = np.zeros((len(self.elevation), 1 + causes, count))
        known = head[self.junctions.stop :, 0]
        known[:] = self.elevation[self.junctions.stop :, None]
        known[: len(given.fixed_head)] = given.fixed_head
        supply = head[self.junctions].copy()
        supply[:, 0] = self._balance @ (offset + conductance * self.drop(head[:, 0])) - given.demand
        if settings is not None:
            head[self.tanks.start + np.arange(tanks), 1 + np.arange(tanks)] = 1
            pushed = -(conductance[settings] * laws.by_setting[settings])
            pushed *= last.status[settings] == OPEN
            links = np.concatenate([self.tank_links, settings])
            cause = 1 + np.concatenate([self.tank_of, tanks + np.arange(len(settings))])
            flows = np.vstack([-self._fills[:, None] * conductance[self.tank_links], pushed])
            for nodes, sign in ((self.end[links], 1), (self.start[links], -1)):
                free = nodes < self.junctions.stop
                np.add.at(supply, (nodes[free], cause[free]), sign * flows[free])
            supply[:, -1] = -given.demand

        through = np.zeros((len(self.regulators), 1 + causes, count))
        head[self.junctions] = self._system.solve(
            conductance,
            supply,
            lambda matrix, right: self._solve_core(matrix, right, given, last, through),
        )
        flow = offset + conductance * self.drop(head[:, 0])
        flow[self.regulators] += through[:, 0]
        solution = dataclasses.replace(last, head=head[:, 0], flow=flow)
        if settings is None or watched is None:
            return solution, None
        change = head[self.start[watched], 1:] - head[self.end[watched], 1:]
        change *= conductance[watched, None]
        rows, which = np.nonzero(watched[:, None] == settings)
        change[rows, tanks + which] += pushed[which]
        return solution, Response(head[:, 1:], change)

    def _solve_core(
        self, matrix: Array, right: Array, given: Conditions, last: Solution, through: Array
    ) -> Array:
        """Solve the dense core with one more unknown for each PRV or PSV: its flow, if active."""
        if not len(self.regulators):
            return np.asarray(np.linalg.solve(matrix, right), dtype=float)
        count, size, causes = right.shape
        extra = size + np.arange(len(self.regulators))
        active = (last.status[self.regulators] == ACTIVE).T
        whole, target = np.zeros((count, extra[-1] + 1, extra[-1] + 1)), self.targets(given).T
        whole[:, :size, :size] = matrix
        whole[:, self._inlet, extra], whole[:, self._outlet, extra] = 1, -1
        # A slight droop keeps a valve solvable when its head is not its own to hold.
        droop = np.where(self._sustains, -SMALL_SLOPE, SMALL_SLOPE)
        whole[:, extra, self._held], whole[:, extra, extra] = active, np.where(active, droop, 1)
        right = np.concatenate([right, np.zeros((count, len(extra), causes))], axis=1)
        right[:, extra, 0] = np.where(active, target, 0)
        solved: Any = np.linalg.solve(whole, right)
        through[:] = solved[:, size:].transpose(1, 2, 0)
        return np.asarray(solved[:, :size])

    def targets(self, given: Conditions) -> Array:
        """The head that each PRV or PSV tries to hold."""
        return np.asarray(self.elevation[self.held, None] + given.setting[self.regulators])

    def statuses(self, given: Conditions, last: Solution) -> Status:
        """Each link's next status, by the logic of ``status``."""
        head, flow, was = last.head, last.flow, last.status
        status = np.ones(was.shape, dtype=np.int8)

        def drop(links: Any) -> Array:
            return np.asarray(head[self.start[links]] - head[self.end[links]])

        pumps = self.laws.pumps
        limit = self.laws.shutoff[:, None] * np.maximum(given.setting[pumps], 1e-6) ** 2
        status[pumps] = -drop(pumps) <= limit + logic.HEAD_TOLERANCE
        if len(links := self._checks):
            status[links] = logic.check_valve(was[links] == OPEN, drop(links), flow[links])
        if len(links := self.regulators):
            inlet, outlet = head[self.start[links]], head[self.end[links]]
            target, mirror = self.targets(given), self._sustains[:, None]
            upstream = np.where(mirror, -outlet, inlet) - self.laws.minor[links] * flow[links] ** 2
            downstream, target = np.where(mirror, -inlet, outlet), np.where(mirror, -target, target)
            new = logic.pressure_valve(was[links], upstream, downstream, flow[links], target)
            new[self._powerless] = np.minimum(new[self._powerless], OPEN)
            status[links] = np.where(np.isnan(target), OPEN, new)
        if len(links := self.flow_valves):
            target = given.setting[links]
            new = logic.flow_valve(was[links], drop(links), flow[links], target)
            status[links] = np.where(np.isnan(target), OPEN, new)
        # A full tank's links are check valves that only let water out; an empty one's, in.
        links, inward = self.tank_links, self._fills[:, None]
        for limited, way in ((given.full, -inward), (given.empty, inward)):
            if limited.any():
                allowed = logic.check_valve(
                    was[links] != CLOSED, way * drop(links), way * flow[links]
                )
                pump = ((links >= pumps.start) & (links < pumps.stop))[:, None]
                np.multiply.at(
                    status, links, np.where(pump, way > 0, allowed) | ~limited[self.tank_of]
                )
        return np.asarray(status * given.open)

    def power(self, given: Conditions, solution: Solution) -> tuple[Array, Array, Array, Array]:
        """Each pump's kW, and its derivatives in flow, head gain and speed."""
        pumps = self.laws.pumps
        gain = solution.head[self.end[pumps]] - solution.head[self.start[pumps]]
        flow = solution.flow[pumps] * (solution.status[pumps] == OPEN)
        return self.laws.power(flow, gain, given.setting[pumps])

    def residual(self, given: Conditions, solution: Solution) -> Array:
        """The largest error in a link's true law, (18c), in metres, for each snapshot."""
        drop = self.drop(solution.head)
        error = np.abs(drop - self.laws.tangent(solution.flow, given.setting).loss)
        return np.asarray((error * (solution.status == OPEN)).max(axis=0))
