"""Interval constraint propagation over the nodal model (21): line 10 of Algorithm 1.

Each equation in turn narrows the domains of its variables to the values that the others allow.
That is sound: a point that satisfies the equations is never removed. It is not sharp, since each
equation is taken alone, and in a loop it achieves little.

Arrays have a row for each node or link of ``hydraulics.model`` and a column for each snapshot.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from wdnlab.control.csp.intervals import Interval
from wdnlab.hydraulics.model import Model
from wdnlab.network.elements import Pipe, Pump, Valve
from wdnlab.network.units import Array, Indices, Mask

#: Stand-ins for infinity, in metres and m³/s, which keep all the arithmetic finite.
ANY_HEAD, ANY_FLOW = 1e5, 1e3
#: Each equation may be out by this much, which covers rounding and a solver's tolerance.
HEAD_SLACK, FLOW_SLACK = 1e-3, 5e-6
#: A sweep carries a bound one link further, so this is more than the longest usual chain of pipes.
#: Stopping early is still sound.
MOST_SWEEPS = 150


@dataclass(frozen=True)
class Box:
    """The domains of a constraint satisfaction problem, D of section 4.2."""

    head: Interval
    flow: Interval
    demand: Interval

    @property
    def empty(self) -> Mask:
        """The snapshots that have no solution."""
        return np.asarray(self.head.empty.any(axis=0) | self.flow.empty.any(axis=0))


class Contractor:
    """The constraints of one network. A link either passes flow by its law, or is shut.

    Args:
        model: The network's equations.
        driven: Link → its top speed or openness, for links that a controller may also shut.
        adjustable: Those of them that it may run at any lower setting.
    """

    def __init__(
        self,
        model: Model,
        driven: Mapping[str, float] | None = None,
        adjustable: frozenset[str] = frozenset(),
    ) -> None:
        self.model, network, driven = model, model.network, driven or {}
        shape = (len(model.start), 1)
        #: The setting at which each link loses least head.
        self.setting = np.full(shape, np.nan)
        self.one_way, self.throttles, self.lawless, self.switched, self.closed = np.zeros(
            (5, *shape), dtype=bool
        )
        for i, link in enumerate(network.links):
            ruled = link.id in network.ruled_links and link.id not in driven
            self.setting[i] = driven.get(link.id, link.setting)
            self.switched[i] = ruled or link.id in driven
            self.closed[i] = not (link.open or self.switched[i])
            self.throttles[i] = link.id in adjustable
            if isinstance(link, Pipe):
                self.one_way[i] = link.check_valve
            elif isinstance(link, Pump):
                self.one_way[i] = self.switched[i] = True
                if ruled:
                    speeds = self._speeds(link)
                    self.setting[i], self.throttles[i] = max(speeds), len(speeds) > 1
            else:
                self._describe_valve(i, link, ruled)
        ends = np.concatenate([model.start, model.end])
        self._order = np.argsort(ends, kind="stable")
        self._linked, self._first = np.unique(ends[self._order], return_index=True)
        self._enters, self._leaves = (
            (sign * model.incidence > 0).astype(float) for sign in (1, -1)
        )

    def _speeds(self, pump: Pump) -> set[float]:
        """Every speed at which the file may run a pump."""
        network = self.model.network
        actions = (a for r in network.controls + network.rules for a in r.then + r.otherwise)
        speeds = [a.setting for a in actions if a.link == pump.id and a.open]
        speeds += [pump.setting, *network.patterns.get(pump.pattern or "", ())]
        return {speed for speed in np.nan_to_num(speeds, nan=1.0).tolist() if speed > 0} or {1.0}

    def _describe_valve(self, i: int, valve: Valve, ruled: bool) -> None:
        """A control valve loses at least what it would when wide open."""
        regulates = ruled or bool(np.isfinite(valve.setting))
        if valve.kind in ("PRV", "PSV", "FCV"):
            self.throttles[i] = regulates
        if valve.kind in ("PRV", "PSV") and regulates:
            self.switched[i], self.one_way[i] = True, not ruled
        if valve.kind == "TCV" and ruled:
            self.setting[i], self.throttles[i] = 0, True
        falls = any(np.diff([loss for _, loss in valve.curve]) < 0)
        self.lawless[i] = falls or (valve.kind == "PBV" and ruled)

    def box(
        self, level: Interval, demand: Interval, source_head: Interval, min_head: Array | float
    ) -> Box:
        """The domains before contraction, lines 1 to 7. Only ``demand`` needs all its columns.

        Args:
            level: (tanks, snapshots), in metres.
            demand: (junctions, snapshots), in m³/s.
            source_head: (reservoirs, snapshots), in metres.
            min_head: (junctions, snapshots): each one's elevation plus its pressure limit.
        """
        model = self.model
        fixed = model.elevation[:, None] + np.zeros(demand.low.shape[1])
        head = Interval(fixed, fixed.copy())
        sources = slice(model.tanks.stop, len(model.network.nodes))
        head.low[model.junctions] = np.maximum(min_head, -ANY_HEAD)
        head.high[model.junctions] = ANY_HEAD
        head.low[model.tanks] += level.low
        head.high[model.tanks] += level.high
        head.low[sources], head.high[sources] = source_head.low, source_head.high
        most = np.where(self.closed, 0.0, ANY_FLOW) + 0 * fixed[:1]
        return Box(head, Interval(-most * ~self.one_way, most).widened(FLOW_SLACK), demand)

    def contract(
        self, box: Box, setting: Array | None = None, tick: Callable[[], None] = lambda: None
    ) -> Box:
        """Sweep all the equations until no domain shrinks. ``tick`` is called at each sweep."""
        head, flow = box.head, box.flow
        law = _Law(self, self.setting if setting is None else setting, flow.low.shape)
        shut, solvable = self._drop_when_shut(head), ~box.empty
        for _ in range(MOST_SWEEPS):
            tick()
            last = Box(head, flow, box.demand)
            flow = self._continuity(flow, box.demand)
            flow, head = self._links(flow, head, law, shut)
            # A snapshot stays as it was when first found empty.
            head, flow = head.where(solvable, last.head), flow.where(solvable, last.flow)
            solvable = ~Box(head, flow, box.demand).empty
            if _shrunk(last.head, head) < HEAD_SLACK and _shrunk(last.flow, flow) < FLOW_SLACK:
                break
        return Box(head, flow, box.demand)

    def _continuity(self, flow: Interval, demand: Interval) -> Interval:
        """(4): a link's flow is what the junction's other links and its demand leave over."""
        model, enters, leaves = self.model, self._enters, self._leaves
        # How far each node's balance could fall below zero, and rise above it.
        under, over = leaves @ flow.high - enters @ flow.low, enters @ flow.high - leaves @ flow.low
        under[model.junctions] += demand.high + FLOW_SLACK
        over[model.junctions] -= demand.low - FLOW_SLACK
        under[model.junctions.stop :] = over[model.junctions.stop :] = 2 * ANY_FLOW
        return flow & Interval(
            flow.high - np.minimum(over[model.end], under[model.start]),
            flow.low + np.minimum(under[model.end], over[model.start]),
        )

    def _links(
        self, flow: Interval, head: Interval, law: _Law, shut: Interval
    ) -> tuple[Interval, Interval]:
        """(20): hᵢ − hⱼ = G(q), forwards from the flow and backwards from the heads."""
        start, end = head[self.model.start], head[self.model.end]
        drop = start - end
        passing = flow & law.flows(drop.widened(HEAD_SLACK))
        losing = drop & law.losses(passing).widened(HEAD_SLACK)
        stopped, held = flow & Interval.between(-FLOW_SLACK, FLOW_SLACK), drop & shut
        may_shut = ~(stopped.empty | held.empty)
        may_pass = ~(passing.empty | losing.empty | self.closed)
        flow = (passing | stopped).where(may_pass, stopped).where(may_shut, passing)
        drop = (losing | held).where(may_pass, held).where(may_shut, losing)
        return flow, self._at_nodes(head, end + drop, start - drop)

    def _at_nodes(self, head: Interval, starts: Interval, ends: Interval) -> Interval:
        """Intersect each node's head with what each of its links allows."""
        low, high, nodes = head.low.copy(), head.high.copy(), self._linked
        lows = np.vstack([starts.low, ends.low])[self._order]
        highs = np.vstack([starts.high, ends.high])[self._order]
        low[nodes] = np.maximum(low[nodes], np.maximum.reduceat(lows, self._first))
        high[nodes] = np.minimum(high[nodes], np.minimum.reduceat(highs, self._first))
        return Interval(low, high)

    def _drop_when_shut(self, head: Interval) -> Interval:
        """The head that each link can hold back: none, for a pipe that is always open."""
        model, tanks = self.model, self.model.network.tanks
        full, dry = np.zeros((2, *head.low.shape), dtype=bool)
        level = head[model.tanks].widened(HEAD_SLACK)
        full[model.tanks] = level.high >= _column([t.elevation + t.max_level for t in tanks])
        dry[model.tanks] = level.low <= _column([t.elevation + t.min_level for t in tanks])
        either = self.switched | self.closed
        forwards = either | full[model.end] | dry[model.start]
        backwards = either | self.one_way | full[model.start] | dry[model.end]
        shut = Interval(-2 * ANY_HEAD * backwards, 2 * ANY_HEAD * forwards).widened(HEAD_SLACK)
        return shut.where(forwards | backwards, Interval.between(4 * ANY_HEAD, -4 * ANY_HEAD))


class _Law:
    """The link laws over intervals. Loss never falls as flow grows, so the ends are enough."""

    def __init__(self, links: Contractor, setting: Array, shape: tuple[int, ...]) -> None:
        self.links, self.laws = links, links.model.laws
        self.setting = np.tile(np.broadcast_to(setting, shape), 2)
        self.at_rest = self._both_ends(np.zeros(self.setting.shape))[0]
        self.guess = np.full(self.setting.shape, 0.01)
        self.loss, self.slope = self._both_ends(self.guess)

    def _both_ends(self, flow: Array) -> tuple[Array, Array]:
        lines = self.laws.tangent(flow, self.setting)
        powered: Indices = self.laws.powered  # their head has no limit as the flow dwindles
        dwindled = (lines.loss[powered] >= 0) | (flow[powered] <= FLOW_SLACK)
        lines.loss[powered] = np.where(dwindled, -2 * ANY_HEAD, lines.loss[powered])
        return lines.loss, lines.slope

    def _envelope(self, flow: Interval, loss: Interval) -> Interval:
        """Widen the loss of a link that may be throttled or slowed, or whose law is not known."""
        links = self.links
        # A slowed pump past its curve's end, or EPANET's FCV, may lose less than the law says.
        low, eased = loss.low.copy(), np.r_[self.laws.pumps, links.model.flow_valves]
        low[eased] = np.where(links.throttles[eased], np.minimum(low[eased], 0), low[eased])
        below = links.lawless | (links.throttles & ~links.one_way & (flow.low < 0))
        above = links.lawless | (links.throttles & (links.one_way | (flow.high > 0)))
        return Interval(np.where(below, -np.inf, low), np.where(above, np.inf, loss.high))

    def losses(self, flow: Interval) -> Interval:
        loss = self._both_ends(np.hstack([flow.low, flow.high]))[0]
        return self._envelope(flow, Interval(*np.hsplit(loss, 2)))

    def flows(self, drop: Interval) -> Interval:
        """The inverse. Each end is guessed as if by a power law, and kept only if it is proved."""
        aim = drop.widened(HEAD_SLACK)
        wanted, known = np.hstack([aim.low, aim.high]) - self.at_rest, self.loss - self.at_rest
        known = np.maximum(np.abs(known), 1e-12)
        exponent = np.clip(self.slope * np.abs(self.guess) / known, 0.5, 4)
        size = np.abs(self.guess) * (np.abs(wanted) / known) ** (1 / exponent)
        self.guess = np.copysign(np.clip(size, FLOW_SLACK, ANY_FLOW), wanted)
        self.loss, self.slope = self._both_ends(self.guess)
        low, high = np.hsplit(self.guess, 2)
        at_low, at_high = np.hsplit(self.loss, 2)
        # The most that is lost at the lower guess, and the least at the higher.
        proof = self._envelope(Interval(high, low), Interval(at_high, at_low))
        return Interval(
            np.where(proof.high < drop.low, low, -np.inf),
            np.where(proof.low > drop.high, high, np.inf),
        )


def _column(values: list[float]) -> Array:
    return np.array(values).reshape(-1, 1)


def _shrunk(old: Interval, new: Interval) -> float:
    return float(np.maximum(new.low - old.low, old.high - new.high).max(initial=0))
