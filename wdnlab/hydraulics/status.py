"""Valve, pump and tank logic: each link's status, from the last iterate's heads and flows.

A link is closed, open or, if it is a valve that holds its setting, active. The status decides which
equation the link obeys. The paper's (17) avoids integer variables by testing the last iterate and
using the answer in the next one. It prints only one of the tests, and EPANET's supply the rest.

Arrays are (links, snapshots). Heads are in metres and flows in m³/s.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from wdnlab.network.topology import components
from wdnlab.network.units import Array, Mask

if TYPE_CHECKING:
    from wdnlab.hydraulics.model import Conditions, Model, Solution

CLOSED, OPEN, ACTIVE = 0, 1, 2
Status = NDArray[np.int8]

#: Smaller differences than these change no status. They are EPANET's 0.0005 ft and 0.0001 ft³/s.
HEAD_TOLERANCE, FLOW_TOLERANCE = 1.524e-4, 2.83e-6


def next_status(model: Model, given: Conditions, last: Solution) -> Status:
    """Each link's status for the next iterate, given the heads, flows and statuses of the last."""
    head, flow, was = last.head, last.flow, last.status
    status = np.full(was.shape, OPEN, dtype=np.int8)

    # A pump closes when it faces more head than it can add at its speed: s² h₀ in (7).
    pumps = model.laws.pumps
    speed = np.maximum(given.setting[pumps], 1e-6)  # not 0, since h₀ may be infinite
    shutoff = model.laws.shutoff[:, None] * speed**2
    status[pumps] = -model.drop(head, pumps) <= shutoff + HEAD_TOLERANCE

    if len(links := model.check_valves):
        status[links] = check_valve(was[links] == OPEN, model.drop(head, links), flow[links])

    if len(links := model.regulators):
        # A PSV holds its inlet up as a PRV holds its outlet down, so it is a PRV with every head
        # negated and its two ends swapped.
        inlet, outlet = head[model.start[links]], head[model.end[links]]
        is_psv = model.sustains[:, None]
        open_loss = model.laws.minor[links] * flow[links] ** 2
        upstream = np.where(is_psv, -outlet, inlet) - open_loss
        downstream = np.where(is_psv, -inlet, outlet)
        target = np.where(is_psv, -1, 1) * model.targets(given)
        status[links] = pressure_valve(was[links], upstream, downstream, flow[links], target)
        status[model.never_active] = np.minimum(status[model.never_active], OPEN)

    if len(links := model.flow_valves):
        drop = model.drop(head, links)
        status[links] = flow_valve(was[links], drop, flow[links], given.setting[links])

    # A full tank's links act as check valves that only let water out, and an empty tank's as ones
    # that only let it in. A pump simply stops if it points the wrong way.
    links, inward = model.tank_links, model.inward[:, None]
    for at_limit, way in ((given.full, -inward), (given.empty, inward)):
        if at_limit.any():
            drop = model.drop(head, links)
            passes = check_valve(was[links] != CLOSED, way * drop, way * flow[links])
            is_pump = (links >= pumps.start) & (links < pumps.stop)
            passes = np.where(is_pump[:, None], way > 0, passes)
            # A link between two tanks is listed twice, and either tank can close it.
            np.multiply.at(status, links, passes | ~at_limit[model.tank_of])
    return np.asarray(status * given.open)


def check_valve(was_open: Mask, drop: Array, flow: Array) -> Mask:
    """Whether a link that passes flow one way only is open. ``drop`` is hᵢ − hⱼ along that way."""
    forward = np.where(np.abs(drop) > HEAD_TOLERANCE, drop > 0, was_open)
    return np.asarray(forward & (flow >= -FLOW_TOLERANCE))


def pressure_valve(
    was: Status, upstream: Array, downstream: Array, flow: Array, target: Array
) -> Status:
    """A pressure reducing valve (PRV), (11) and (17): active while it can hold its outlet's head.

    Args:
        was: Its last status.
        upstream: The head at its inlet, less what the valve loses when it is fully open.
        downstream: The head at its outlet.
        flow: Its flow. The valve closes if this runs backwards.
        target: The head to hold, h_set. NaN for a valve that is fixed open.
    """
    starved = upstream < target - HEAD_TOLERANCE
    too_high = downstream >= target + HEAD_TOLERANCE
    active = np.where(was == OPEN, too_high, ~starved)
    reopens = np.minimum(upstream, target) > downstream + HEAD_TOLERANCE
    passes = np.where(was == CLOSED, reopens, flow >= -FLOW_TOLERANCE)
    status = np.where(active, ACTIVE, OPEN) * passes
    return np.where(np.isnan(target), OPEN, status).astype(np.int8)


def flow_valve(was: Status, drop: Array, flow: Array, target: Array) -> Status:
    """A flow control valve (FCV), (13): active unless it would have to add head to pass its flow.

    ``drop`` is hᵢ − hⱼ, and ``target`` is q_set, or NaN for a valve that is fixed open.
    """
    able = (drop >= -HEAD_TOLERANCE) & (flow >= -FLOW_TOLERANCE) & ~np.isnan(target)
    needed = (was == ACTIVE) | (flow >= target)
    return np.where(able & needed, ACTIVE, OPEN).astype(np.int8)


def feeds_only_demand(model: Model, valve: int) -> bool:
    """Whether all the water through a valve goes to demand, and none to a node of known head.

    The demand then fixes the valve's flow, so a PSV there can hold no head. EPANET leaves it open.
    """
    zone = components(model.network, np.arange(len(model.network.links)) != valve)
    with_known_head = np.concatenate([zone[model.junctions.stop :], zone[model.laws.emitters]])
    return zone[model.end[valve]] not in with_known_head
