"""Aggregation: a network as zones, and its actuators as stations with a few modes each.

A zone is what stays connected once pumps and control valves are cut. A station is the pumps that
deliver into one zone. They change one another's flow, so they are described together.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from wdnlab.control.baseline import LEAST_OPENNESS, LEAST_SPEED, usage
from wdnlab.control.protocol import Problem
from wdnlab.network.network import Network
from wdnlab.network.topology import components
from wdnlab.network.units import Array, Indices, Mask

#: A station with more pumps than this is not tried in every combination.
FEW_PUMPS = 5


def zones(network: Network) -> Indices:
    """Each node's zone, numbered from 0."""
    return components(network, _within_zones(network))


def has_storage(network: Network, zone: Indices) -> Mask:
    """Which nodes share a zone with a tank or a reservoir."""
    return np.isin(zone, zone[len(network.junctions) :])


def _within_zones(network: Network) -> Mask:
    ruled = network.ruled_links
    pipes = [pipe.open or pipe.id in ruled for pipe in network.pipes]
    valves = [v.open and v.kind in ("TCV", "GPV") and v.id not in ruled for v in network.valves]
    return np.array(pipes + [False] * len(network.pumps) + valves, dtype=bool)


@dataclass(frozen=True)
class Modes:
    """The ways in which each station can run. It divides a step between them."""

    station: Indices  #: of each mode
    owns: Mask  #: modes × controls: the pumps, or the valve, of that station
    setting: Array  #: modes × controls: a speed or an openness; 0 if off or another station's

    @property
    def members(self) -> Mask:
        """Stations × modes."""
        return np.asarray(np.unique(self.station)[:, None] == self.station)


def find_modes(problem: Problem, economical: Array) -> Modes:
    """Every station's modes. A throttled valve is a station of its own."""
    network, count = problem.network, len(problem.pumps) + len(problem.valves)
    # A zone without storage passes on at once all that it gets, so it joins the next one.
    passes_on = ~has_storage(network, zones(network))[network.ends[0]]
    district = components(network, _within_zones(network) | passes_on)
    delivers = np.array([district[network.node_index[pump.end]] for pump in problem.pumps])
    groups = [np.flatnonzero(delivers == zone) for zone in np.unique(delivers)]
    tables = [_pump_modes(problem, pumps, economical[pumps]) for pumps in groups]
    for valve in range(len(problem.pumps), count):
        groups.append(np.array([valve]))
        tables.append(np.geomspace(1, LEAST_OPENNESS, 5)[:, None])
    station = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    owns, setting = np.zeros((len(station), count), dtype=bool), np.zeros((len(station), count))
    for i, (controls, table) in enumerate(zip(groups, tables, strict=True)):
        place = np.ix_(station == i, controls)
        owns[place], setting[place] = True, table
    return Modes(station, owns, setting)


def _pump_modes(problem: Problem, pumps: Indices, economical: Array) -> Array:
    """Combinations of pumps, with any variable drives at each of a few speeds."""
    if len(pumps) <= FEW_PUMPS:
        running = np.array(list(itertools.product((False, True), repeat=len(pumps))))
    else:  # each alone, more and more of them by merit, and what the rules use most
        merit = np.argsort(np.argsort(-usage(problem)[pumps], kind="stable"))
        used = problem.history.speed[:, problem.driven[pumps]] > 0
        used, times = np.unique(used, axis=0, return_counts=True)
        growing = merit < np.arange(len(pumps) + 1)[:, None]
        running = np.vstack([growing, np.eye(len(pumps), dtype=bool), used[np.argsort(-times)[:8]]])
    full = problem.full_speed[pumps]
    faster = np.array([-0.15, 0, 0.15, 0.35, 0.65, 1] if len(pumps) <= 3 else [0, 0.4, 1])
    speeds = np.clip(economical + faster[:, None] * (full - economical), LEAST_SPEED, full)
    return np.asarray(np.unique((running[:, None] * speeds).reshape(-1, len(pumps)), axis=0))
