"""Heads and flows from demands, tank levels and settings: (18b) and (18c) of the paper's DAE.

A *snapshot* is the network at one moment. Newton's method solves many snapshots at once, and each
of its trials does three things:

1. Replace each link's law by its tangent at the last flows (``Laws.tangent``).
2. Solve these lines together with the junctions' mass balance (3) (``Model.step``).
3. Decide which links are now open, closed or active (``Model.statuses``).

Arrays have a row for each node or link, and a column for each snapshot. Heads are in metres and
flows in m³/s. Each emitter adds one link and one node, the open air, after the network's own.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from wdnlab.hydraulics.columns import Columns
from wdnlab.hydraulics.companions import Companions
from wdnlab.hydraulics.elimination import Elimination, Factors, compact
from wdnlab.hydraulics.heap import keep_freed_memory
from wdnlab.hydraulics.laws import LEAK, SMALL_FLOW, SMALL_SLOPE, Laws, Tangents
from wdnlab.hydraulics.status import ACTIVE, OPEN, Status, feeds_only_demand, next_status
from wdnlab.network.elements import Action
from wdnlab.network.network import Network
from wdnlab.network.units import Array, Indices, Mask

#: Snapshots are solved in groups of about this many numbers, which stay in the processor's cache.
CHUNK = 120_000
#: The fewest snapshots in a group. With fewer, calling numpy takes longer than its arithmetic.
MIN_GROUP = 16
#: Newton's method gives up after this many trials. Most snapshots need fewer than 15.
MAX_TRIALS = 60
#: The trials in which any link may change status though the flows have not settled, as by EPANET's
#: CHECKFREQ 2 and MAXCHECK 10. If links could switch in every trial, some would do so for ever.
STATUS_TRIALS = (2, 4, 6, 8, 10)
#: PRVs and PSVs may change status in every trial, as in EPANET, but only up to this one.
LAST_REGULATOR_TRIAL = 25
#: A snapshot that is still unsolved then is probably going round a cycle. Half steps can break it.
HALF_STEP_TRIALS = range(26, 36)
#: A pump that delivers water is closed only once its flow moves by less than this share in a trial.
PUMP_SETTLED = 0.02
#: A change of flow in m³/s that always counts as settled. It ends the trials where nothing flows.
NO_CHANGE = 1e-7
#: A junction whose head is this many metres below the ground is cut off from all water.
CUT_OFF_DEPTH = 1000.0


@dataclass(frozen=True)
class Conditions(Columns):
    """What is given in each snapshot. Each array is (rows, snapshots), with these rows."""

    demand: Array  #: junctions: m³/s
    fixed_head: Array  #: tanks, then reservoirs: m
    open: Mask  #: links: False for one that is switched off
    setting: Array  #: links: a pump's speed, a valve's setting or a GPV's openness; otherwise NaN
    full: Mask  #: tanks: True for one that accepts no water
    empty: Mask  #: tanks: True for one that gives none


@dataclass(frozen=True)
class Solution(Columns):
    """What is found in each snapshot, or an iterate on the way to it."""

    head: Array  #: (nodes, snapshots) m
    flow: Array  #: (links, snapshots) m³/s, positive from a link's start to its end
    status: Status  #: (links, snapshots)
    converged: Mask  #: (snapshots,)


@dataclass(frozen=True)
class Response:
    """The derivatives of a linearised solution in its *causes*.

    The causes are each tank's head, then the settings asked for, and last a factor on all demand.
    """

    head: Array  #: (nodes, causes, snapshots)
    drop: Array  #: (watched links, causes, snapshots), of hᵢ − hⱼ
    flow: Array  #: the same shape

    def summary(self, tanks: int) -> tuple[Array, Array]:
        """Each node's response to all the ``tanks`` rising together, and to each setting."""
        return self.head[:, :tanks].sum(axis=1), self.head[:, tanks:-1]

    def at(self, junctions: Indices) -> Array:
        """(a few, causes, snapshots), for (a few, snapshots) junctions."""
        return self.head[junctions, :, np.arange(junctions.shape[1])].transpose(0, 2, 1)


class Model:
    """A network's equations, ready to solve.

    Args:
        network: The network.
        driven: The IDs of the links that a controller drives. A pipe or a valve that the file
            switches together with one of these pumps follows it in every snapshot.

    Attributes:
        start, end: (links,) the node at each end of a link.
        elevation: (nodes,) m.
        junctions, tanks: Their rows among the nodes.
        incidence: (nodes, links): +1 where a link ends at a node, and −1 where it starts.
        tank_links, tank_of, inward: For each end of a link at a tank: the link, the tank, and +1
            if positive flow fills that tank or −1 if it drains it.
        check_valves, flow_valves: The links that are pipes with a check valve, and the FCVs.
        regulators: The links that are PRVs or PSVs (pressure sustaining valves).
        sustains, held: (regulators,) whether it is a PSV, and the junction whose head it holds.
        never_active: The links that are PSVs but cannot hold a head.
    """

    def __init__(self, network: Network, driven: Collection[str] = ()) -> None:
        keep_freed_memory()
        self.network, self.laws = network, Laws(network)
        self.companions = Companions(network, driven)
        emitters = np.array(self.laws.emitters, dtype=np.intp)
        open_air = len(network.nodes) + np.arange(len(emitters))
        self.start = np.concatenate([network.ends[0], emitters])
        self.end = np.concatenate([network.ends[1], open_air])
        elevation = np.array([node.elevation for node in network.nodes])
        self.elevation = np.concatenate([elevation, elevation[emitters]])
        self.junctions = slice(0, len(network.junctions))
        self.tanks = slice(self.junctions.stop, self.junctions.stop + len(network.tanks))
        self._open_air = slice(len(network.nodes), None)
        self._open = np.array([link.open for link in network.links] + [True] * len(emitters))
        self._setting = np.array([x.setting for x in network.links] + [np.nan] * len(emitters))

        links = np.arange(len(self.start))
        signs = np.repeat([1.0, -1.0], len(links))
        places = (np.r_[self.end, self.start], np.r_[links, links])
        self.incidence = sp.csr_array((signs, places), shape=(len(self.elevation), len(links)))
        self._balance = compact(self.incidence[self.junctions])
        self._drop = compact(-self.incidence.T)
        at_tanks = sp.coo_array(self.incidence[self.tanks])
        self.tank_of, self.tank_links = np.array(at_tanks.coords, dtype=np.intp)
        self.inward = at_tanks.data
        self._beside_tank = np.where(
            self.inward > 0, self.start[self.tank_links], self.end[self.tank_links]
        )

        kind = np.array([getattr(link, "kind", "") for link in network.links])
        self.check_valves = np.flatnonzero([pipe.check_valve for pipe in network.pipes])
        self.flow_valves = np.flatnonzero(kind == "FCV")
        self.regulators = np.flatnonzero((kind == "PRV") | (kind == "PSV"))
        self.sustains = kind[self.regulators] == "PSV"
        inlet, outlet = self.start[self.regulators], self.end[self.regulators]
        self.held = np.where(self.sustains, inlet, outlet)
        psvs = self.regulators[self.sustains]
        self.never_active = psvs[[feeds_only_demand(self, valve) for valve in psvs]]

        self._regulated = compact(self.incidence[self.junctions][:, self.regulators])
        #: For each core: where each PRV or PSV delivers its water, and which head it holds.
        self._in_core: dict[Elimination, tuple[Array, Array]] = {}
        self._system = self.elimination(keep=self.regulators)

    def hold(self, action: Action) -> None:
        """Set a link like this in all new ``conditions``, whatever the file starts it at."""
        link = self.network.link_index[action.link]
        self._open[link], self._setting[link] = action.open, action.setting

    def elimination(self, keep: Indices) -> Elimination:
        """A solver of the mass balance, whose core has the ends of these links and of the PRVs."""
        # Known heads move to the right-hand side, so the matrix sees all their nodes as one.
        ends = np.minimum([self.start, self.end], self.junctions.stop).T
        kept = ends[np.concatenate([keep, self.regulators])].ravel()
        system = Elimination(self.junctions.stop, ends.tolist(), kept.tolist())
        core, valves = system.core[:, None], self.regulators
        delivers = 1.0 * (core == self.end[valves]) - (core == self.start[valves])
        self._in_core[system] = delivers, 1.0 * (core == self.held).T
        return system

    def conditions(self, demand: Array, levels: Array, source_heads: Array) -> Conditions:
        """Snapshots with each link as the file starts it, and no tank full or empty.

        Their ``open``, ``setting``, ``full`` and ``empty`` are new arrays, for the caller to edit.

        Args:
            demand: (junctions, snapshots) m³/s.
            levels: (tanks, snapshots) m above each tank's floor.
            source_heads: (reservoirs, snapshots) m.
        """
        count = demand.shape[1]
        return Conditions(
            demand=demand,
            fixed_head=np.concatenate([self.elevation[self.tanks, None] + levels, source_heads]),
            open=self._open[:, None].repeat(count, axis=1),
            setting=self._setting[:, None].repeat(count, axis=1),
            full=np.zeros(levels.shape, dtype=bool),
            empty=np.zeros(levels.shape, dtype=bool),
        )

    def guess(self, given: Conditions) -> Solution:
        """EPANET's cold start: a typical flow in every link, and every control valve active."""
        self.companions.follow(given.open, given.setting)
        count = given.open.shape[1]
        status = given.open.astype(np.int8)  # OPEN or CLOSED
        for valves in (self.regulators, self.flow_valves):
            status[valves] *= np.where(np.isfinite(given.setting[valves]), ACTIVE, OPEN)
        status[self.never_active] = given.open[self.never_active]
        head = np.zeros((len(self.elevation), count))
        return Solution(head, self.laws.typical_flow * given.open, status, np.zeros(count, bool))

    def solve(
        self,
        given: Conditions,
        start: Solution | None = None,
        tolerance: float = 1e-6,
        metres: float = 0.0,
        resumed: Mask | bool = False,
    ) -> Solution:
        """Solve the snapshots by Newton's method. ``converged`` marks those that were solved.

        A snapshot is solved when its flows have settled and no link wants another status.

        Args:
            given: The snapshots. The driven pumps' companions are set in it.
            start: Where to begin, such as the solution of similar snapshots. It is overwritten.
            tolerance: The flows have settled if none moves by more than this share of the largest.
            metres: They have also settled if no link's law is wrong by more than about this head.
            resumed: The snapshots whose ``start`` had the same pumps switched on. A pump that
                could lift nothing there is left at rest, since that is probably still right.
        """
        solution = start or self.guess(given)
        self._prepare(given, solution, resumed)
        count, width = given.open.shape[1], max(CHUNK // len(self.start), MIN_GROUP)
        unsolved = np.arange(count)
        for trial in range(1, MAX_TRIALS + 1):
            for first in range(0, len(unsolved), width):
                group = slice(first, first + width)
                columns = group if len(unsolved) == count else unsolved[group]  # a slice is quicker
                last = solution.take(columns)
                new = self._trial(given.take(columns), last, trial, tolerance, metres)
                solution.put(columns, new)
            unsolved = (~solution.converged).nonzero()[0]
            if not len(unsolved):
                break
        return solution

    def _prepare(self, given: Conditions, solution: Solution, resumed: Mask | bool) -> None:
        """Suit a starting iterate to the links that are switched on, and to their settings."""
        if len(links := self.companions.links):
            self.companions.follow(given.open, given.setting)
            solution.status[links] = np.maximum(solution.status[links], OPEN)
        pumps = self.laws.pumps
        starting = given.open[pumps] & (solution.flow[pumps] < SMALL_FLOW)
        if starting.any():
            # A constant-power pump always lifts something, unless it has nowhere to send it.
            starting &= np.isinf(self.laws.shutoff)[:, None] | np.logical_not(resumed)
            self._prime(solution.flow, given, starting)
            solution.status[pumps][starting] = OPEN
        for valves in filter(len, (self.regulators, self.flow_valves)):  # no setting, none to hold
            solution.status[valves] = np.where(
                np.isnan(given.setting[valves]), OPEN, solution.status[valves]
            )
        solution.status[:] *= given.open  # a link that is switched off is CLOSED

    def _trial(
        self, given: Conditions, last: Solution, trial: int, tolerance: float, metres: float
    ) -> Solution:
        """One trial of ``solve``: a Newton step, the test of convergence, and new statuses."""
        tangents = self.laws.tangent(last.flow, given.setting)
        new, _ = self.step(given, last, tangents)
        flow = new.flow
        if len(rows := self.laws.powered):  # their law has no meaning at negative flow
            flow[rows] = np.where(flow[rows] < 0, last.flow[rows] / 2, flow[rows])

        change = np.abs(flow - last.flow)
        settled = change.max(axis=0) <= tolerance * np.abs(flow).max(axis=0) + NO_CHANGE
        if metres and not settled.all():
            # A tangent misses its law by ½ h″ Δq², and h″ is about slope / q. A little is added
            # to q so that a link without flow does not divide by zero.
            curvature = tangents.slope / (np.abs(last.flow) + 10 * SMALL_FLOW)
            error = curvature * change**2 * (last.status == OPEN)
            settled |= error.max(axis=0) / 2 < metres
        if trial in HALF_STEP_TRIALS:
            flow = (flow + last.flow) / 2

        wanted = self.statuses(given, new)
        agreed = (wanted == last.status).all(axis=0)
        if agreed.all():
            return Solution(new.head, flow, wanted, settled)
        status = np.where(settled | (trial in STATUS_TRIALS), wanted, last.status)
        if trial <= LAST_REGULATOR_TRIAL:
            status[self.regulators] = wanted[self.regulators]
        pumps, was = self.laws.pumps, last.status[self.laws.pumps]
        # While a pump's own flow still moves, the heads are too rough a reason to close it. One
        # that runs near its shut-off head would otherwise close and open again for ever.
        moving = ~settled | (change[pumps] > PUMP_SETTLED * flow[pumps] + NO_CHANGE)
        status[pumps] |= (was == OPEN) & (flow[pumps] > 0) & moving
        self._prime(flow, given, starting=status[pumps] > was)
        return Solution(new.head, flow, status, settled & agreed)

    def _prime(self, flow: Array, given: Conditions, starting: Mask) -> None:
        """Give starting pumps a typical flow: from zero, Newton's method would overshoot."""
        pumps = self.laws.pumps
        typical = self.laws.typical_flow[pumps] * given.setting[pumps]
        np.copyto(flow[pumps], typical, where=starting)

    def lines(self, given: Conditions, last: Solution, laws: Tangents) -> tuple[Array, Array]:
        """Each link's linearised equation, as q = offset + conductance (hᵢ − hⱼ).

        An open link follows its line in ``laws``, and an active FCV passes its setting (13). A
        closed link leaves the model. So does an active PRV or PSV, which holds a head instead (11).

        Returns:
            The offset in m³/s and the conductance in m³/s per m, each (links, snapshots).
        """
        conductance = 1 / laws.slope
        offset = last.flow - conductance * laws.loss
        not_open = last.status != OPEN
        offset[not_open], conductance[not_open] = 0, LEAK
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
        """Solve the links' lines together with the junctions' mass balance (3).

        Putting ``lines`` into (3) leaves one linear equation for each junction's head. The
        derivatives of the heads obey the same equations with other right-hand sides, so one
        factorisation gives them too.

        Args:
            given: The snapshots.
            last: The iterate through which the lines pass. Its statuses are kept.
            laws: The lines. If they are tangents, this is one step of Newton's method.
            settings: The links whose setting is a cause, if a ``Response`` is wanted.
            watched: The links whose flow is wanted in the ``Response``.

        Returns:
            The new iterate, and its response if ``settings`` and ``watched`` are given.
        """
        offset, conductance = self.lines(given, last, laws)
        junctions, count = self.junctions, offset.shape[1]
        causes = 0 if settings is None else len(self.network.tanks) + len(settings) + 1

        # Along axis 1, entry 0 is the solution and the rest are its derivatives in the causes.
        head = np.zeros((len(self.elevation), 1 + causes, count))
        head[junctions.stop : len(self.network.nodes), 0] = given.fixed_head
        head[self._open_air, 0] = self.elevation[self._open_air, None]
        # The right-hand side is the surplus of water at each junction if all their heads were 0.
        surplus = np.zeros(head.shape)
        flow = offset + conductance * (self._drop @ head[:, 0])
        surplus[junctions, 0] = self._balance @ flow - given.demand
        if settings is not None:
            by_setting = -conductance[settings] * laws.by_setting[settings]
            by_setting *= last.status[settings] == OPEN
            self._add_causes(given, conductance, settings, by_setting, head[:, 1:], surplus[:, 1:])

        if len(self.regulators):  # what they would pass if the heads that they hold were 0
            gain = self._gain(last)
            target = np.where(gain, self.targets(given), 0)
            surplus[junctions, 0] += self._regulated @ (gain * target)

        factors = self._system.factor(conductance)
        at_core, elsewhere = factors.gather(surplus[junctions])
        head[junctions] = factors.spread(self.solve_core(factors, last, at_core), elsewhere)
        flow = offset + conductance * (self._drop @ head[:, 0])
        if len(self.regulators):
            flow[self.regulators] += gain * (target - head[self.held, 0])
        solution = Solution(head[:, 0], flow, last.status, last.converged)
        if settings is None or watched is None:
            return solution, None

        # A flow responds to the heads at its ends, and to the link's own setting.
        drop = self.drop(head, watched)[:, 1:]
        flow_change = conductance[watched, None] * drop
        row, own = (watched[:, None] == settings).nonzero()
        flow_change[row, len(self.network.tanks) + own] += by_setting[own]
        return solution, Response(head[:, 1:], drop, flow_change)

    def _add_causes(
        self,
        given: Conditions,
        conductance: Array,
        settings: Indices,
        by_setting: Array,
        head: Array,
        surplus: Array,
    ) -> None:
        """Fill in what one unit of each cause does while the junctions' heads stay as they are.

        It then changes only the flows in the links that it touches. ``by_setting`` is that change
        for each of ``settings``. ``head`` and ``surplus`` are (nodes, causes, snapshots).
        """
        tanks = np.arange(len(self.network.tanks))
        head[self.tanks.start + tanks, tanks] = 1
        np.add.at(surplus, (self._beside_tank, self.tank_of), conductance[self.tank_links])
        own = np.arange(len(tanks), len(tanks) + len(settings))
        surplus[self.end[settings], own] = by_setting
        surplus[self.start[settings], own] = -by_setting
        surplus[self.junctions, -1] = -given.demand

    def _gain(self, last: Solution) -> Array:
        """(11) as a steep line: each PRV or PSV passes q = gain (target − the head that it holds).

        So the held head gives way very slightly with flow. This keeps the equations solvable when
        something else, such as a second valve, fixes the same head. The gain is (regulators,
        snapshots), and 0 for a valve that is not active.
        """
        steepness = np.where(self.sustains, -1 / SMALL_SLOPE, 1 / SMALL_SLOPE)
        return np.asarray(steepness[:, None] * (last.status[self.regulators] == ACTIVE))

    def solve_core(self, factors: Factors, last: Solution, surplus: Array) -> Array:
        """The heads of the junctions that an ``Elimination`` leaves, with the PRVs and PSVs added.

        ``surplus`` and the result are (core, right-hand sides, snapshots).
        """
        matrix = factors.matrix
        if len(self.regulators):
            delivers, holds = self._in_core[factors.system]
            matrix = matrix + (delivers * self._gain(last).T[:, None]) @ holds
        solved = np.linalg.solve(matrix, surplus.transpose(2, 0, 1))
        return np.asarray(solved.transpose(1, 2, 0), dtype=float)

    def statuses(self, given: Conditions, last: Solution) -> Status:
        """(links, snapshots): each link's status for the iterate after ``last``, as in (17)."""
        return next_status(self, given, last)

    def drop(self, head: Array, links: Indices | slice = slice(None)) -> Array:
        """hᵢ − hⱼ along each link, or along some. ``head`` has the nodes on its first axis."""
        return head.take(self.start[links], 0) - head.take(self.end[links], 0)

    def targets(self, given: Conditions) -> Array:
        """(regulators, snapshots): h_set of (11), the head that each PRV or PSV tries to hold."""
        return np.asarray(self.elevation[self.held, None] + given.setting[self.regulators])

    def power(self, given: Conditions, solution: Solution) -> tuple[Array, Array, Array, Array]:
        """Each pump's kW and its derivatives in flow, head gain and speed: see ``Laws.power``."""
        pumps = self.laws.pumps
        flow = solution.flow[pumps] * (solution.status[pumps] == OPEN)
        gain = -self.drop(solution.head, pumps)
        return self.laws.power(flow, gain, given.setting[pumps])

    def residual(self, given: Conditions, solution: Solution) -> Array:
        """(snapshots,): the largest error in the true law (18c) of any open link, in metres.

        The links of a junction that is cut off are left out, since its head means nothing. So is
        a pipe that is too narrow to pass more than a closed one.
        """
        laws = self.laws.tangent(solution.flow, given.setting)
        passes_water = (solution.status == OPEN) & (laws.slope < 1 / LEAK)
        error = np.abs(self._drop @ solution.head - laws.loss) * passes_water
        if (cut_off := solution.head < self.elevation[:, None] - CUT_OFF_DEPTH).any():
            error[cut_off[self.start] | cut_off[self.end]] = 0
        return np.asarray(error.max(axis=0))
