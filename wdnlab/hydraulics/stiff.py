"""Tanks that are so closely connected that their levels would swing to and fro.

If the flow between two close tanks were held for a whole hydraulic step, the lower one would end
above the higher, and the next step would undo that. Such a pattern of levels is *stiff*. A real
pair of tanks settles within the step. So here each step's outputs are taken at levels that have
already moved some way along each stiff pattern. All other patterns, such as both tanks rising
together, are left as EPANET steps them.
"""

from __future__ import annotations

import numpy as np

from wdnlab.hydraulics.linear import Linear
from wdnlab.network.units import Array, Mask

#: A pipe's head loss grows as about this power of its flow. So the chord of the flow against the
#: gap between two levels is this many times as steep as its tangent.
POWER = 1.852


def may_swing(linear: Linear) -> Mask:
    """(steps, tanks): whether a tank would overshoot its neighbour if its flow were held."""
    own_slope = linear.by_level[:, linear.layout.rise].diagonal(0, 1, 2)
    # Two equal tanks close the gap between them twice as fast as either one moves.
    return np.asarray(-2 * POWER * linear.hours[:, None] * own_slope > 1)


def settle(linear: Linear) -> None:
    """Let the stiff patterns settle within each step, by changing ``value`` and ``slope`` in place.

    The first slot will really be run, so a step of it that EPANET takes at once is left as it is.
    ``linear.settling`` is filled in too.
    """
    rise, hours, root_area = linear.layout.rise, linear.hours, np.sqrt(linear.storage.area)
    may_settle = (linear.steps.slot > 0) | (linear.stepping > 0)
    steps = (may_swing(linear).any(axis=1) & may_settle).nonzero()[0]
    if not len(steps):
        return
    value, slope, hours = (
        linear.value[steps, :, None],
        linear.slope[steps],
        hours[steps, None, None],
    )

    # The patterns are the eigenvectors of the exchange, and a rate is the share of its gap that one
    # would close in the step. Weighted by the areas, the exchange is all but symmetric.
    weighted = -hours * slope[:, rise, rise] * (root_area[:, None] / root_area)
    rate, vectors = np.linalg.eigh((weighted + weighted.transpose(0, 2, 1)) / 2)
    to_levels = vectors / root_area[:, None]
    to_patterns = vectors.transpose(0, 2, 1) * root_area

    # A pattern keeps only so much of its flow as just closes its gap. The rest is lost by moving
    # the levels along it. The θ of the tank balance does a part of this already.
    stiffness = np.maximum(POWER * (1 - linear.stepping[steps, None]) * rate, 1)
    moved = (1 - 1 / stiffness) / np.maximum(rate, 1 / POWER)
    by_rise = hours * slope[:, :, rise] @ (to_levels * moved[:, None]) @ to_patterns
    value += by_rise @ value[:, rise]
    slope += by_rise @ slope[:, rise]
    linear.settling[steps] = by_rise

    # A stiff pattern ends the step at much the same place wherever it began. The chord says so,
    # while the tangent would pass an error in one step's levels on to the next.
    steeper = (POWER - 1) * np.minimum(stiffness - 1, 1)
    slope[:, :, rise] += slope[:, :, rise] @ (to_levels * steeper[:, None]) @ to_patterns
    linear.value[steps], linear.slope[steps] = value[..., 0], slope


def settle_differences(linear: Linear, by_share: Array) -> None:
    """Change (steps, outputs, links) on/off differences in place, as ``settle`` changed values."""
    steps = np.flatnonzero(linear.settling.any(axis=(1, 2)))
    summed = slice(linear.layout.margins.start)
    if len(steps):
        by_rise = linear.settling[steps, summed]
        by_share[steps, summed] += by_rise @ by_share[steps, linear.layout.rise]
