"""Algorithm 1: from the head equations to linear bounds on tank levels and pump flows.

Two problems are solved for each step. The whole network, with its pumps free and demand anywhere
in its interval (24), gives bounds that nothing feasible breaks. The aggregated network, with the
pumps at rest and demand at its highest, gives the levels at which pressure is sure to be kept.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from wdnlab.control.baseline import usage
from wdnlab.control.csp.contractor import HEAD_SLACK, Box, Contractor
from wdnlab.control.csp.intervals import Interval
from wdnlab.control.csp.zones import has_storage
from wdnlab.control.protocol import Problem
from wdnlab.hydraulics.columns import Columns
from wdnlab.hydraulics.laws import power_curve
from wdnlab.hydraulics.model import Model, Response, Solution
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.network.elements import Junction, Pump, Valve, minor_resistance
from wdnlab.network.network import Network
from wdnlab.network.units import DAY, Array, Indices, Mask

#: A junction depends on the tanks if its head follows theirs by at least this share. Below it, a
#: reservoir or a valve sets most of its head, and raising a tank would do little for it.
FOLLOWS = 0.5
#: The aggregated network's demand in m³/s and its valves' diameter in metres. Any would do.
UNIT = 1.0
#: The share of one step's outflow that a tank keeps above empty. It falls by about that much while
#: its pump waits for its turn in the step.
DIP = 0.25
#: Demand is looked at this many times in a step at most: every five minutes of an hour.
MOST_PARTS = 12
#: A pump that the rules run for more than this share of the time is taken to be running. Keeping a
#: tank high enough for it to rest would cost more than its few hours of rest could save.
HARDLY_RESTS = 0.8


@dataclass(frozen=True)
class Bounds(Columns):
    """x′ and u′ of (23d) and (23e), with a column for each step."""

    necessary: Array  #: (tanks, steps): the level below which no use of the pumps keeps pressure
    level: Array  #: (tanks, steps): x′min, the level to keep, in metres
    critical: Indices  #: (tanks, steps): the junction that decides it; −1 if there is none
    least_flow: Array  #: (pumps, steps): u′min, in m³/s
    most_flow: Array  #: (pumps, steps): u′max
    solvable: Mask  #: (steps,): False where the equations and pressure limits have no solution


def runout(pump: Pump, speed: float) -> float:
    """umax: the flow at which a pump adds no head. A constant-power pump has none."""
    if not pump.curve:
        return np.inf
    if law := power_curve(pump):
        return float(speed * (law[0] / law[1]) ** (1 / law[2]))
    (q0, h0), (q1, h1) = pump.curve[-2:]
    return speed * (q1 + h1 * (q1 - q0) / (h0 - h1))


def aggregated(network: Network) -> Network:
    """The conceptual network of section 6.1: each tank feeds one demand node through a valve."""
    names = [f"demand {i}" for i in range(len(network.tanks))]
    tanks = tuple(dataclasses.replace(t, id=f"tank {i}") for i, t in enumerate(network.tanks))
    return dataclasses.replace(
        network,
        junctions=tuple(Junction(name, 0.0, (), 0.0) for name in names),
        tanks=tanks,
        valves=tuple(
            Valve(name, tank.id, name, True, "TCV", 0.0, UNIT, 0.0, ())
            for tank, name in zip(tanks, names, strict=True)
        ),
        **dict.fromkeys(("reservoirs", "pipes", "pumps", "controls", "rules"), ()),  # type: ignore[arg-type]
    )


class Tightening:
    """The bounds of one run. They do not depend on the state, so each step's are found once.

    Args:
        problem: What is to be controlled.
        predictor: Its model.
        uncertainty: The half-width of the demand interval (24), as a share of the forecast.
    """

    def __init__(self, problem: Problem, predictor: Predictor, uncertainty: float) -> None:
        self.problem, self.predictor, self.uncertainty = problem, predictor, uncertainty
        network, speeds = problem.network, problem.full_speed.tolist()
        top = dict(zip(predictor.controls, speeds + [1.0] * len(problem.valves), strict=True))
        adjustable = frozenset(predictor.controls[i] for i in predictor.adjustable)
        self.whole = Contractor(predictor.model, top, adjustable)
        self.conceptual = Contractor(Model(aggregated(network))) if network.tanks else None
        self.pumps = predictor.switched[: len(speeds)]
        self.runout = np.array(list(map(runout, problem.pumps, speeds)))
        storage = predictor.storage
        # An empty tank is cut off, and the equations then say nothing of its head.
        self.levels = Interval(storage.bottom + 2 * HEAD_SLACK, storage.top + HEAD_SLACK)[:, None]
        self._known: dict[int, Bounds] = {}

    def bounds(self, edges: Array) -> Bounds:
        """The bounds over a window. Those that are missing are found a whole window at a time."""
        step = self.problem.step
        slots = (edges[:-1] // step).astype(int).tolist()
        if missing := [slot for slot in slots if slot not in self._known]:
            last = self.problem.scenario.duration // step + len(slots)
            count = max(min(len(slots), last - missing[0]), len(missing))
            found = self._solve((missing[0] + np.arange(count + 1.0)) * step)
            self._known = {slot: self._known[slot] for slot in slots if slot in self._known}
            self._known |= {missing[0] + i: found.take(slice(i, i + 1)) for i in range(count)}
        return Bounds.join([self._known[slot] for slot in slots])

    def _solve(self, edges: Array) -> Bounds:
        """Algorithm 1 for the steps between these times."""
        network, model = self.problem.network, self.predictor.model
        # Patterns may change within a step, so its interval holds all of their values.
        steps = len(edges) - 1
        parts = int(np.clip(self.problem.step // network.times.pattern_step, 1, MOST_PARTS))
        fine = np.linspace(edges[0], edges[-1], steps * parts + 1)

        def range_in_each_step(values: Array) -> Interval:
            by_step = values.reshape(steps, parts, -1)
            return Interval(by_step.min(axis=1).T, by_step.max(axis=1).T)

        demand = range_in_each_step(network.demands(fine))
        source = range_in_each_step(network.source_heads(fine))
        min_head = np.where(demand.low > 0, self.predictor.outputs.min_head[:, None], -np.inf)
        uncertain = demand.widened(self.uncertainty * np.maximum(demand.high, -demand.low))
        box = self.whole.box(self.levels, uncertain, source, min_head)
        box = self.whole.contract(box, tick=lambda: self.problem.report(None))
        necessary, solvable = self._lowest(model, box), ~box.empty
        before = Interval.between(0, self.runout[:, None])
        flow = box.flow[self.pumps] & before
        flow = flow.where(solvable & ~flow.empty, before)
        sufficient, as_forecast, critical = self._at_rest(demand.high, source.low)
        # A pump may keep a pressure far more cheaply than a tank can. The rules show where that is
        # so: they keep it with the tank lower than it would have to be if the pumps rested.
        by_rules = self._enough_for_the_rules(edges, critical)
        sufficient = np.where(by_rules < as_forecast, by_rules, sufficient)
        level = np.maximum(necessary, sufficient)
        return Bounds(necessary, level, critical, flow.low, flow.high, solvable)

    def _enough_for_the_rules(self, edges: Array, critical: Indices) -> Array:
        """(tanks, steps): the levels at which the rules kept the ``critical`` junctions' pressure.

        The level is infinite where they broke the limit, or where their run says nothing. After its
        end, its last day stands for the days that follow.
        """
        history = self.problem.history
        days_beyond = np.ceil(np.maximum(edges - history.time[-1], 0) / DAY)
        times = edges - DAY * days_beyond
        levels = np.where(times[:, None] >= 0, history.at(history.level, times), np.inf)
        kept = history.lowest_pressure >= self.problem.min_pressure
        lower_end = np.minimum(levels[:-1], levels[1:]).T
        return np.where(kept[critical] & (critical >= 0), lower_end, np.inf)

    def _lowest(self, model: Model, box: Box) -> Array:
        """The least level left to each tank; its minimum level if the box says nothing."""
        level = box.head.low[model.tanks] - model.elevation[model.tanks, None]
        raised = ~box.empty & (level > self.levels.low + HEAD_SLACK)
        return np.where(raised, level, self.predictor.storage.bottom[:, None])

    def _at_rest(self, demand: Array, source_head: Array) -> tuple[Array, Array, Indices]:
        """The levels that keep pressure with the pumps at rest.

        The network is aggregated about a snapshot. A tank's demand node stands for the junction
        that has least pressure to spare, among those that follow this tank most closely. Its valve
        loses what is lost on the way there. ``demand`` is (junctions, steps).

        Returns:
            The level at the highest demand, the level at the forecast demand, and the junction
            that decides them. Each is (tanks, steps).
        """
        model, storage = self.predictor.model, self.predictor.storage
        tanks, steps = len(model.network.tanks), np.arange(demand.shape[1])
        if self.conceptual is None:
            none = np.zeros((0, len(steps)))
            return none, none, none.astype(np.intp)
        solution, response = self._resting_snapshots(demand, source_head)

        follows = response.head[model.junctions, :tanks]  # (junctions, tanks, steps)
        together = follows.sum(axis=1)
        spare = solution.head[model.junctions] - self.predictor.outputs.min_head[:, None]
        spare /= np.maximum(together, FOLLOWS)  # in metres of tank level
        counts = (demand > 0) & (together >= FOLLOWS) & solution.converged
        closest = follows.argmax(axis=1)[:, None] == np.arange(tanks)[:, None]
        by_tank = np.where(counts[:, None] & closest, spare[:, None], np.inf)
        critical, least = by_tank.argmin(axis=0), by_tank.min(axis=0)
        serves = np.isfinite(least)
        # The loss is that which, being quadratic, has the true slope in demand.
        loss = np.maximum(-response.head[critical, -1, steps] / 2, 0) * serves
        level = self._contract_aggregated(
            self.conceptual, loss, solution.head[model.tanks] - loss - least
        )
        bottom = storage.bottom[:, None]
        critical = np.where(level > bottom, critical, -1)

        # No pressure is kept by an empty tank.
        drawn = -(model.incidence[model.tanks] @ solution.flow) * self.problem.step
        fall = np.clip(drawn / storage.area[:, None], 0, storage.top[:, None] - bottom)
        as_forecast = solution.head[model.tanks] - model.elevation[model.tanks, None] - least
        return np.maximum(level, bottom + DIP * fall * serves), as_forecast, critical

    def _resting_snapshots(self, demand: Array, source_head: Array) -> tuple[Solution, Response]:
        """Each step's hydraulics at the usual levels, with every pump that can rest at rest."""
        model, history = self.predictor.model, self.problem.history
        usual = np.average(history.level[:-1], axis=0, weights=history.hours)
        given = model.conditions(demand, np.outer(usual, np.ones(demand.shape[1])), source_head)
        given.open[model.laws.pumps] = False
        # A pump cannot rest if the rules hardly ever stop it, or if they mostly run it and there is
        # no storage beyond it.
        stored = has_storage(model.network)[model.end[self.pumps]]
        given.open[self.pumps[usage(self.problem) > np.where(stored, HARDLY_RESTS, 0.5)]] = True
        given.setting[self.pumps] = self.problem.full_speed[:, None]
        solution, nothing = model.solve(given, tolerance=1e-4), np.zeros(0, dtype=np.intp)
        tangents = model.laws.tangent(solution.flow, given.setting)
        response = model.step(given, solution, tangents, nothing, nothing)[1]
        assert response is not None
        return solution, response

    def _contract_aggregated(self, contractor: Contractor, loss: Array, min_head: Array) -> Array:
        """The least level left to each tank at the highest demand. All are (tanks, steps).

        ``loss`` is the head that its valve loses at the forecast demand, and ``min_head`` is the
        limit at its demand node.
        """
        tanks, steps = loss.shape
        # Each tank is its own problem, so that one without a solution does not void the others.
        own = np.repeat(np.eye(tanks, dtype=bool), steps, axis=1)
        peak = np.full(own.shape, UNIT * (1 + self.uncertainty))
        limit = np.where(own, np.tile(min_head, tanks), -np.inf)
        box = contractor.box(self.levels, Interval(peak, peak), Interval.between(0, 0), limit)
        setting = np.tile(loss, tanks) * own / (minor_resistance(UNIT) * UNIT**2)
        level = self._lowest(contractor.model, contractor.contract(box, setting))
        return np.asarray(level[own].reshape(tanks, steps))
