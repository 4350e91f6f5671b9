"""How far one reduced GP may move the controls, and what moving them costs.

A tangent is true only near the point where it was taken. Bounds keep each step within that
region, and a proximal weight, a charge on the square of the step, stands in for the curvature.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.baseline import LEAST_FLOW, setting_range
from wdnlab.control.objective import Objective
from wdnlab.control.protocol import Problem
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.network.units import Array, Mask

#: The most that one GP may change a speed or an openness.
LARGEST_STEP = 0.15
#: One GP may slow a pump until it loses at most this share of its flow. Near its shut-off head
#: the flow falls ever faster with the speed, and a longer step would stall it.
MOST_FLOW_LOST = 0.3
#: A pump that is on but moves less than this, in m³/s, has stalled.
NO_FLOW = 1e-7
#: A stalled pump has no slope to follow, so it is sped up by this much.
RESTART = 0.05
#: Speed controls a pump's flow if 0.01 more speed raises the flow by more than this many per cent.
#: The flow of a pump that feeds only consumers is set by their demand, and no speed can raise it.
RESPONSIVE = 2.0

# Proximal weights are in units of one slot's running cost of the pump.
#: On a run fraction. It is small, since cost and water are almost linear in a run fraction.
RUN_FRACTION_WEIGHT = 0.02
#: On a speed, and on the share by which that changes the flow. Power grows roughly as the cube of
#: the flow, which its tangent misses.
SPEED_WEIGHT, FLOW_WEIGHT = 0.4, 3.0
#: The flow's response is counted up to this, or a pump near a stall could never leave it.
MOST_SENSITIVITY = 30.0
#: On a metre of further spill. The program can spill from a tank that is not quite full, which the
#: true tank cannot. Without this weight that error stays when the controls have settled.
SPILL_WEIGHT = 0.1
#: A run fraction leaves 0 or 1 only if it would move by more than this.
LEAST_SWITCH = 0.15
#: No proximal weight can hold the iterates against a limit that cannot be kept. Once it has grown
#: by this factor, the bounds therefore close in as well.
CLOSING = 3000.0


@dataclass(frozen=True)
class TrustRegion:
    """Arrays are (slots, controls): each pump's run fraction, then each adjustable setting."""

    low: Array  #: the least change
    high: Array  #: the greatest change
    proximal_weight: Array  #: on half the square of the change
    integrality_penalty: Array  #: (slots, pumps): on the change of each run fraction
    spill_weight: float  #: on the square of any more metres that a tank turns away
    rule_levels: Array  #: the levels between which the rules act as expected: ``RuleFollower.band``


def trust_region(
    problem: Problem,
    predictor: Predictor,
    weights: Objective,
    linear: Linear,
    movable: tuple[Mask, Mask] | None,
    proximal_factor: Array | float,
) -> TrustRegion:
    """The trust region about an iterate.

    Args:
        problem: The run's problem.
        predictor: Its prediction model.
        weights: The objective, which gives the proximal weights their scale.
        linear: The model about the iterate.
        movable: (slots, pumps) twice: the run fractions that may rise, and those that may fall.
            None holds them all, as in a probe of the binary search.
        proximal_factor: How far each proximal weight has grown during the iteration.
    """
    run_fraction = linear.schedule.run_fraction
    may_rise, may_fall = movable or (False, False)
    low, high = -run_fraction * may_fall, (1 - run_fraction) * may_rise
    weight = np.tile(RUN_FRACTION_WEIGHT * weights.size, (len(low), 1))
    if len(predictor.adjustable):
        settings = _settings(problem, predictor, weights, linear)
        low, high, weight = map(np.hstack, zip((low, high, weight), settings, strict=True))
    weight = weight * proximal_factor
    closing = np.minimum(np.sqrt(CLOSING / proximal_factor), 1)
    penalty = integrality_penalty(run_fraction, weight[:, : run_fraction.shape[1]])
    return TrustRegion(
        low * closing,
        high * closing,
        weight,
        penalty,
        SPILL_WEIGHT * float(np.min(proximal_factor)),
        predictor.follower.band(linear),
    )


def integrality_penalty(run_fraction: Array, proximal_weight: Array) -> Array:
    """A linear cost that keeps a pump fully on or off unless a change clearly pays.

    Arguments and result are (slots, pumps). It is not in the paper; without it pumps start about
    half as often again.
    """
    direction = 1.0 * (run_fraction <= 0) - (run_fraction >= 1)
    return np.asarray(LEAST_SWITCH * proximal_weight * direction)


def _settings(
    problem: Problem, predictor: Predictor, weights: Objective, linear: Linear
) -> tuple[Array, Array, Array]:
    """(slots, adjustable): each setting's least and greatest change, and its proximal weight."""
    adjustable, pumps = predictor.adjustable, len(problem.pumps)
    is_pump = adjustable < pumps
    setting = linear.schedule.setting[:, adjustable]
    least, most = (bound[adjustable] for bound in setting_range(problem))
    in_use = linear.switching.share_open()[:, adjustable]

    # Each control's mean flow in m³/s, and its slope in that control's own setting.
    rows, own = linear.layout.flows.start + adjustable, np.arange(len(adjustable))
    share = linear.hours[:, None] / linear.window.hours
    flow = linear.per_slot(share * linear.value[:, rows])
    slope = linear.per_slot(share * linear.by_setting[:, rows, own])
    stalled = is_pump & (flow <= NO_FLOW)
    sensitivity = np.maximum(slope, 0) / np.maximum(flow, NO_FLOW) * (is_pump & ~stalled)

    high = np.minimum(most - setting, LARGEST_STEP)  # (16c), (16d)
    safe_step = 1 / (1 / LARGEST_STEP + sensitivity / MOST_FLOW_LOST)
    low = np.maximum(least - setting, -safe_step)
    design_flow = np.zeros(len(predictor.controls))
    design_flow[:pumps] = predictor.model.laws.design_flow[problem.driven]
    missing_flow = LEAST_FLOW * design_flow[adjustable] * in_use - flow  # (16e)
    responsive = sensitivity > RESPONSIVE
    low[responsive] = np.maximum(low[responsive], missing_flow[responsive] / slope[responsive])
    low[stalled] = RESTART

    curvature = SPEED_WEIGHT + FLOW_WEIGHT * in_use * np.minimum(sensitivity, MOST_SENSITIVITY) ** 2
    weight = weights.control_size[adjustable] * curvature
    return np.minimum(low, high) * (in_use > 0), high * (in_use > 0), weight
