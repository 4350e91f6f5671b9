"""A quicker way to the derivatives, for a network with many tanks.

``Model.step`` finds how every junction's head responds to every cause, which for thousands of
junctions and dozens of tanks is far more than a controller needs. Here the network is first reduced
to its *ports*: the junctions at the ends of the pumps, the controls and the tanks' links. A level
or a setting acts only at the ports, and the flows that matter follow from their heads. The other
junctions are visited only to find the few whose pressure is at risk. The result is the same.
"""

from __future__ import annotations

import numpy as np

from wdnlab.hydraulics.elimination import times
from wdnlab.hydraulics.laws import Tangents
from wdnlab.hydraulics.model import Conditions, Model, Solution
from wdnlab.hydraulics.status import OPEN
from wdnlab.network.units import Array, Indices


class Ports:
    """A network reduced to the ends of the ``watched`` links.

    Args:
        model: The network's equations.
        settings: The links whose setting is a cause.
        watched: In ascending order: those links, the tanks' links, and any others of interest.
    """

    def __init__(self, model: Model, settings: Indices, watched: Indices) -> None:
        self.model, self.settings, self.watched = model, settings, watched
        self.system = model.elimination(keep=watched)
        incidence = model.incidence[:, watched]
        self.at_core = incidence[self.system.core]  # (core, watched)
        self.at_tanks = incidence[model.tanks].toarray()  # (tanks, watched)


class PortResponse:
    """What ``model.Response`` gives a controller, but found at the ports. See that class."""

    def __init__(self, ports: Ports, given: Conditions, last: Solution, laws: Tangents) -> None:
        model, settings, watched = ports.model, ports.settings, ports.watched
        conductance = model.lines(given, last, laws)[1]
        self._factors, self._tanks = ports.system.factor(conductance), len(ports.at_tanks)
        own = self._tanks + np.arange(len(settings))

        # What each cause does to the watched links while the junctions' heads stay as they are.
        self.drop = np.zeros((len(watched), self._tanks + len(settings) + 1, conductance.shape[1]))
        self.drop[:, : self._tanks] = -ports.at_tanks.T[:, :, None]
        self.flow = conductance[watched, None] * self.drop
        by_setting = -conductance[settings] * laws.by_setting[settings]
        self.flow[watched.searchsorted(settings), own] = by_setting * (
            last.status[settings] == OPEN
        )

        # The heads at the ports then move to restore the mass balance. Only the last cause, the
        # demand, acts at the other junctions too.
        surplus = times(ports.at_core, self.flow)
        surplus[:, -1:], self._by_demand = self._factors.gather(-given.demand[:, None])
        self._head = model.solve_core(self._factors, last, surplus)
        drop = -times(ports.at_core.T, self._head)
        self.drop += drop
        self.flow += conductance[watched, None] * drop
        self._everywhere = self._spread()

    def _spread(self) -> Array:
        """Every junction's response to all the tanks together, to each setting and to demand."""
        all_tanks = self._head[:, : self._tanks].sum(axis=1, keepdims=True)
        at_ports = np.concatenate([all_tanks, self._head[:, self._tanks :]], axis=1)
        return self._factors.spread(at_ports, self._by_demand)

    def summary(self, tanks: int) -> tuple[Array, Array]:
        """See ``Response.summary``."""
        return self._everywhere[:, 0], self._everywhere[:, 1:-1]

    def at(self, junctions: Indices) -> Array:
        """See ``Response.at``."""
        rows, count = junctions.shape
        snapshots = np.arange(count)
        # A junction's head is a weighted mean of the ports' heads. Its weights are the shares in
        # which the ports would receive water that was supplied at that junction.
        supply = np.zeros((len(self._everywhere), rows, count))
        supply[junctions, np.arange(rows)[:, None], snapshots] = 1
        weights = self._factors.gather(supply)[0]
        head = (weights.T @ self._head.transpose(2, 0, 1)).transpose(1, 2, 0)
        head[:, -1] = self._everywhere[junctions, -1, snapshots]
        return np.asarray(head)
