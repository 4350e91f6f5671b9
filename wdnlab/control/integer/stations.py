"""The decisions, found from the network: stations of like pumps, and zones of stations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from wdnlab.control.protocol import Problem
from wdnlab.network.topology import components
from wdnlab.network.units import Array, Indices, Mask

#: A zone with more combinations than this is split.
MOST_COMBINATIONS = 24
#: Pumps are in parallel if at most this many pipes part their inlets, and their outlets.
MANIFOLD = 4
#: Pumps with one head curve are alike if their efficiencies differ by no more than this.
EFFICIENCY_SPREAD = 0.05
#: How many speeds a variable drive may take, from its most economical to its highest.
SPEEDS = 3

T = TypeVar("T")


@dataclass(frozen=True)
class Station:
    """Like pumps in parallel, so that it only matters how many of them run."""

    pumps: list[int]  #: positions among the driven pumps, the most efficient first
    speeds: list[float]

    @property
    def options(self) -> list[tuple[int, float]]:
        """Each number of pumps running, with their speed."""
        return [(0, 0.0), *itertools.product(range(1, len(self.pumps) + 1), self.speeds)]


class Combinations:
    """Every way to run each zone's stations, zone after zone. A zone runs one of its own at a time.

    Attributes:
        stations: All the stations, zone after zone.
        zone: The zone of each combination.
        within: Zones × combinations.
        member: Stations × driven pumps.
        sets: Combinations × driven pumps: the pumps of its zone.
        count: Combinations × stations: n, the number of pumps running.
        station_speed: Combinations × stations: the speed at which they run.
        speed: Combinations × driven pumps, if the first n of each station run.
    """

    def __init__(self, problem: Problem, economical: Array) -> None:
        zones = find_zones(problem, find_stations(problem, economical))
        self.stations = [station for zone in zones for station in zone]
        ways = [
            (z, dict(zip(map(self.stations.index, zone), options, strict=True)))
            for z, zone in enumerate(zones)
            for options in itertools.product(*(station.options for station in zone))
        ]
        pumps = np.arange(len(problem.pumps))
        self.zone: Indices = np.array([z for z, _ in ways], dtype=np.intp)
        self.within: Mask = np.arange(len(zones))[:, None] == self.zone
        self.member: Mask = np.array([np.isin(pumps, s.pumps) for s in self.stations])
        self.count = np.zeros((len(ways), len(self.stations)))
        self.station_speed = np.zeros(self.count.shape)
        self.speed = np.zeros((len(ways), len(pumps)))
        self.sets: Mask = np.zeros(self.speed.shape, dtype=bool)
        for c, (_, options) in enumerate(ways):
            for j, (n, speed) in options.items():
                self.count[c, j], self.speed[c, self.stations[j].pumps[:n]] = n, speed
                self.sets[c] |= self.member[j]
                self.station_speed[c, j] = speed

    def best(self, merit: Array) -> Array:
        """Slots × combinations: 1 for the one of greatest merit in each zone."""
        winners = np.where(self.within, merit[:, None], -np.inf).argmax(axis=2)
        return np.asarray(1.0 * (winners[:, self.zone] == np.arange(len(self.zone))))

    def nearest(self, speeds: Array) -> Array:
        """The combinations most like some slots × pumps speeds."""
        return self.best(-np.abs((speeds[:, None] * self.sets - self.speed) @ self.member.T).sum(2))

    def nested(self, shares: Array, among: Mask) -> Mask:
        """The combinations that a slot passes through if those pumps start together.

        ``shares`` says in which order they stop.
        """
        on = (self.speed > 0) & among
        order = np.argsort(-(shares @ on), kind="stable")
        off = (self.sets & among & ~on)[:, order]
        return np.asarray(~(np.logical_or.accumulate(off, axis=1) & on[:, order]).any(axis=1))

    def run_fractions(self, shares: Array, running: Mask, available: Mask) -> Array:
        """Slots × pumps: which pumps make up each n. Those already running are kept on."""
        run_fraction = np.zeros(available.shape)
        for j, station in enumerate(self.stations):
            pumps = np.array(station.pumps)
            at_least = shares @ (self.count[:, j, None] > np.arange(len(pumps)))
            last = 1.0 * running[pumps]
            for slot, able in enumerate(available[:, pumps]):
                run_fraction[slot, pumps[np.lexsort((-last, ~able))]] = at_least[slot]
                last = run_fraction[slot, pumps]
        return np.asarray(run_fraction * available)

    def speeds(self, shares: Array) -> Array:
        """Slots × pumps: the mean speed of each station while it runs, or else its least."""
        running = shares @ (self.count > 0)
        mean = shares @ self.station_speed / np.maximum(running, 1e-12)
        several = np.array([len(station.speeds) > 1 for station in self.stations])
        least = [station.speeds[0] for station in self.stations]
        return np.asarray(np.where((running > 0) & several, mean, least) @ self.member)


def find_stations(problem: Problem, economical: Array) -> list[Station]:
    """Group the driven pumps that are alike in curves, drive and tariff, and lie side by side."""
    network, pumps = problem.network, problem.pumps
    start, end = (nodes[: len(network.pipes)] for nodes in network.ends)
    graph = sp.csr_array((np.ones(len(start)), (start, end)), shape=(len(network.nodes),) * 2)
    near = np.ones((len(pumps), len(pumps)), dtype=bool)
    for nodes in network.ends:
        ends = nodes[len(network.pipes) + problem.driven]
        apart = dijkstra(graph, directed=False, indices=ends, unweighted=True, limit=MANIFOLD)
        near &= np.isfinite(apart[:, ends])
    makes = [
        (p.curve, p.power, p.price, p.price_pattern, *drive)
        for p, *drive in zip(pumps, problem.variable, problem.full_speed, strict=True)
    ]
    efficiency = [
        np.interp([flow for flow, _ in p.curve] or [0], *np.array(p.efficiency).T) for p in pumps
    ]

    def alike(a: int, b: int) -> bool:
        same = makes[a] == makes[b] and near[a, b]
        return bool(same and np.abs(efficiency[a] - efficiency[b]).max() <= EFFICIENCY_SPREAD)

    def station(group: list[int]) -> Station:
        top, least = problem.full_speed[group[0]], economical[group].max()
        several = problem.variable[group[0]] and least < top
        return Station(group, np.linspace(least, top, SPEEDS).tolist() if several else [float(top)])

    groups = _grouped(range(len(pumps)), alike)
    return [station(sorted(group, key=lambda i: -efficiency[i].mean())) for group in groups]


def find_zones(problem: Problem, stations: list[Station]) -> list[list[Station]]:
    """Group the stations that change one another's flow.

    A tank or a reservoir fixes its own head, so stations that it parts are independent. Where
    that leaves too many combinations, stations stay together only if they fill the same tanks,
    and failing that each stands alone.
    """
    network = problem.network
    start, end = network.ends
    part = components(network, np.maximum(start, end) < len(network.junctions))
    part_of = part[np.minimum(start, end)[len(network.pipes) + problem.driven]]
    tests: list[Callable[[Station, Station], bool]] = [
        lambda a, b: part_of[a.pumps[0]] == part_of[b.pumps[0]],
        lambda a, b: bool((problem.fills[a.pumps[0]] == problem.fills[b.pumps[0]]).all()),
        lambda a, b: False,
    ]
    zones = _grouped(stations, tests[0])
    for together in tests[1:]:
        zones = [
            piece
            for zone in zones
            for piece in (_grouped(zone, together) if _size(zone) > MOST_COMBINATIONS else [zone])
        ]
    return zones


def _size(zone: list[Station]) -> int:
    return math.prod(len(station.options) for station in zone)


def _grouped(items: Sequence[T], together: Callable[[T, T], bool]) -> list[list[T]]:
    groups: list[list[T]] = []
    for item in items:
        if group := next((group for group in groups if together(group[0], item)), None):
            group.append(item)
        else:
            groups.append([item])
    return groups
