"""Where the water really went in each of EPANET's steps, and what went wrong on the way.

EPANET's "demand" at a junction is not what its customers receive. It includes what an emitter
leaks there, and EPANET reports it in full even when no open pipe leads to the junction.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wdnlab.epanet.record import CUT_OFF, Incident
from wdnlab.epanet.toolkit import Link, Node, Project
from wdnlab.network.network import Network
from wdnlab.network.topology import components
from wdnlab.network.units import Array, Mask

#: EPANET's states of a link. Those below ``CLOSED`` are closed for the moment only.
NO_HEAD, CLOSED, ACTIVE, PAST_CURVE, NO_FLOW, NO_PRESSURE = 0, 2, 4, 5, 6, 7
#: EPANET's warnings that concern the whole network.
_WARNINGS = {1: "unbalanced", 2: "unstable"}
#: The code of the demand that a junction goes without, when demand is pressure-driven.
_DEMAND_DEFICIT = 27
#: A junction is short of water when it lacks this share. Less is within EPANET's accuracy.
_SHORT = 0.005


@dataclass(frozen=True, eq=False)
class Reading:
    """The water at one instant. Flows are in m³/s.

    Attributes:
        pressure: The head above each junction: infinite if it has no outflow to serve, and
            below ``CUT_OFF`` if no water can reach it.
        received: What all customers receive.
        water: Each field of ``Water`` → its row for this instant.
        troubles: A kind of ``Incident`` → the IDs of the elements that have it.
    """

    pressure: Array
    received: float
    water: Mapping[str, float | Array]
    troubles: Mapping[str, Sequence[str]]


class Meter:
    """Reads the water's accounts from an EPANET project that has just solved its network.

    Args:
        project: The running project.
        network: The network that it runs, with the real demand.
        nodes: EPANET's index of each of the network's nodes.
        links: The same for its links.
    """

    def __init__(
        self, project: Project, network: Network, nodes: list[int], links: list[int]
    ) -> None:
        self.en, self.network, self._nodes, self._links = project, network, nodes, links
        self._junctions = np.array([junction.id for junction in network.junctions], dtype=object)
        self._leaky = np.array([junction.emitter > 0 for junction in network.junctions], dtype=bool)
        self._sources = [network.node_index[source.id] for source in network.sources]
        self._period, self._asked = -1, np.zeros(len(network.junctions))

    def read(self, now: int, pressure: Array, warning: int) -> Reading:
        """The accounts at ``now``, given each junction's pressure head and EPANET's warning."""
        junctions, tanks = len(self.network.junctions), len(self.network.tanks)
        outflow = self.en.values(Node.DEMAND, self._nodes) * self.network.units.flow.size
        asked = self._demand(now)
        wanted = np.maximum(asked, 0)
        deficit = self._deficit(wanted)
        short = deficit > _SHORT * wanted
        negative = (pressure < 0) & (outflow[:junctions] > 0)

        isolated = pressure < CUT_OFF
        if negative.any() or short.any():  # only then is the search worth its time
            isolated |= self._disconnected(asked)
        received = np.where(isolated, 0, wanted - deficit)
        leakage = (outflow[:junctions] - (asked - deficit))[self._leaky & ~isolated]
        supply = np.concatenate([np.maximum(-asked, 0), -outflow[junctions:]])

        troubles = {
            "cut_off": self._junctions[isolated & (wanted > 0)].tolist(),
            "short": self._junctions[short & ~isolated].tolist(),
        }
        if warning:
            troubles["negative_pressure"] = self._junctions[negative & ~isolated].tolist()
            troubles |= self._link_troubles()
        if warning in _WARNINGS:
            troubles[_WARNINGS[warning]] = [""]
        water: dict[str, float | Array] = {
            "unmet": float((wanted - received).sum()),
            "leakage": float(leakage.sum()),
            "source_flow": supply[self._sources],
            "tank_inflow": outflow[junctions : junctions + tanks],
        }
        drawing = (wanted > 0) | ((outflow[:junctions] > 0) & ~isolated)
        marked = np.where(isolated, np.minimum(pressure, 2 * CUT_OFF), pressure)
        return Reading(np.where(drawing, marked, np.inf), float(received.sum()), water, troubles)

    def _demand(self, now: int) -> Array:
        """What each junction asks for. It changes only from one pattern step to the next."""
        times = self.network.times
        if (period := (now + times.pattern_start) // times.pattern_step) != self._period:
            self._period, self._asked = period, self.network.demands([now, now + 1])[0]
        return self._asked

    def _deficit(self, wanted: Array) -> Array:
        """What each junction goes without for lack of pressure."""
        deficit = np.zeros(len(wanted))
        if self.network.pressure_driven:
            for i in np.flatnonzero(wanted):
                deficit[i] = self.en.number("nodevalue", self._nodes[i], _DEMAND_DEFICIT)
        return np.asarray(np.clip(deficit * self.network.units.flow.size, 0, wanted))

    def _disconnected(self, asked: Array) -> Mask:
        """The junctions from which no open link leads to a tank, a reservoir or an inflow."""
        zone = components(self.network, self.en.values(Link.STATE, self._links) > CLOSED)
        of_junctions, of_storage = zone[: len(asked)], zone[len(asked) :]
        return ~np.isin(of_junctions, [*of_storage, *of_junctions[asked < 0]])

    def _link_troubles(self) -> dict[str, list[str]]:
        """The pumps and valves that EPANET's warnings are about."""
        first = len(self.network.pipes)
        states = self.en.values(Link.STATE, self._links[first:])
        kinds = {
            "pump_head": [NO_HEAD],
            "pump_flow": [PAST_CURVE],
            "valve": [NO_FLOW, NO_PRESSURE],
        }
        links = list(zip(self.network.links[first:], states, strict=True))
        return {
            kind: [link.id for link, state in links if state in codes]
            for kind, codes in kinds.items()
        }


class Log:
    """Gathers the troubles of successive steps into one incident for each kind and element."""

    def __init__(self) -> None:
        self._incidents: dict[tuple[str, str], Incident] = {}

    @property
    def incidents(self) -> tuple[Incident, ...]:
        return tuple(self._incidents.values())

    def add(self, troubles: Mapping[str, Sequence[str]], start: int, end: int) -> None:
        """Note the troubles of the step between two times in seconds."""
        for kind, elements in troubles.items():
            for element in dict.fromkeys(["", *elements] if elements else []):
                known = self._incidents.get((kind, element), Incident(kind, element, start, end, 0))
                seconds = known.seconds + end - start
                self._incidents[kind, element] = dataclasses.replace(
                    known, last=end, seconds=seconds
                )
