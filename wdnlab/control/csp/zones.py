"""Aggregation, section 6.1: a zone is what stays connected without pumps and control valves."""

from __future__ import annotations

import numpy as np

from wdnlab.network.network import Network
from wdnlab.network.topology import components
from wdnlab.network.units import Indices, Mask


def zones(network: Network) -> Indices:
    """(nodes,): each node's zone, numbered from 0."""
    ruled = network.ruled_links
    pipes = [pipe.open or pipe.id in ruled for pipe in network.pipes]
    valves = [v.open and v.kind in ("TCV", "GPV") and v.id not in ruled for v in network.valves]
    return components(network, np.array(pipes + [False] * len(network.pumps) + valves, dtype=bool))


def has_storage(network: Network) -> Mask:
    """(nodes,): which share a zone with a tank or a reservoir."""
    zone = zones(network)
    return np.isin(zone, zone[len(network.junctions) :])
