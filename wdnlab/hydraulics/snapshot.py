"""The model's heads and flows at the start of a network's run, to compare with EPANET's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wdnlab.hydraulics.model import Conditions, Model
from wdnlab.hydraulics.rules import Readings, RuleBook, same
from wdnlab.hydraulics.status import HEAD_TOLERANCE
from wdnlab.network.elements import Action
from wdnlab.network.network import Network
from wdnlab.network.units import Array

#: The run's first second, as the edges between which a pattern is averaged.
FIRST_SECOND = (0, 1)
#: The most times that the snapshot is solved. Controls that undo each other would go on for ever.
MAX_SOLVES = 10


@dataclass(frozen=True)
class Snapshot:
    """One solved snapshot, without the nodes and links that the model adds for emitters."""

    head: Array  #: (nodes,) m
    flow: Array  #: (links,) m³/s
    power: Array  #: (pumps,) kW
    converged: bool


def initial_conditions(model: Model, links: Mapping[str, Action]) -> Conditions:
    """One snapshot at time 0, in which ``links`` (by ID) are set differently from the file."""
    network = model.network
    levels = np.array([tank.initial_level for tank in network.tanks])
    demand, source_heads = network.demands(FIRST_SECOND), network.source_heads(FIRST_SECOND)
    given = model.conditions(demand.T, levels[:, None], source_heads.T)
    for i, tank in enumerate(network.tanks):
        given.full[i] = levels[i] >= tank.max_level - HEAD_TOLERANCE and not tank.overflows
        given.empty[i] = levels[i] <= tank.min_level + HEAD_TOLERANCE
    for name, action in links.items():
        given.open[network.link_index[name]] = action.open
        given.setting[network.link_index[name]] = action.setting
    return given


def snapshot(network: Network, speeds: Mapping[str, float] | None = None) -> Snapshot:
    """Solve a network at time 0.

    Args:
        network: The network.
        speeds: Pump → its relative speed, or 0 for off. Other links follow the file's controls.
    """
    driven = {pump: Action(pump, speed > 0, speed) for pump, speed in (speeds or {}).items()}
    model, book = Model(network), RuleBook(network, driven)
    links = {link.id: Action(link.id, link.open, link.setting) for link in network.links}
    levels = np.array([tank.initial_level for tank in network.tanks])
    demand = network.demands(FIRST_SECOND)[0]
    head, flow = np.full(len(network.nodes), np.nan), np.full(len(network.links), np.nan)
    # A control on a junction's pressure can act only once that is known, and it then changes it.
    for solves in range(MAX_SOLVES):
        before = links
        links = book.apply(Readings(-1, 0, levels, head, flow, demand, before))
        if solves and all(same(before[name], links[name]) for name in links):
            break
        given = initial_conditions(model, links | driven)
        solution = model.solve(given)
        head, flow = solution.head[: len(head), 0], solution.flow[: len(flow), 0]
    power = model.power(given, solution)[0][:, 0]
    return Snapshot(head, flow, power, bool(solution.converged[0]))
