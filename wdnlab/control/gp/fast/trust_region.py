"""How far one reduced GP may move the controls, and what moving them costs.

A tangent is true only near the point where it was taken. Bounds keep each step within that
region, and a proximal weight, a charge on the square of the step, stands in for the curvature.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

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
#: A run fraction moves only if that gains at least this share of the pump's running cost. Without
#: it, pumping would shift to and fro between hours of the same price for gains that are not real.
#: The share grows with the proximal weights, but never so far that a broken limit stays broken.
LEAST_GAIN, MOST_GAIN = 0.01, 2.0
#: No proximal weight can hold the iterates against a limit that cannot be kept. Once it has grown
#: by this factor, the bounds therefore close in as well.
CLOSING = 3000.0
#: Plans stay this many metres below a tank's top, so that no pump runs against a full tank.
HEADROOM = 0.01
#: A tank is full for good in a hydraulic step if it turns away more than this many metres.
SPILLS = 0.005

#: The run fractions that a GP may move: none, as in a probe; those at the ends of runs; or any.
Runs = Literal["none", "ends", "any"]


@dataclass(frozen=True)
class Reach:
    """What one GP may change, and how far."""

    runs: Runs
    proximal_factor: Array | float  #: how far each proximal weight has grown
    radius: float = 1.0  #: the largest change of any control
    #: (slots, pumps): positive where an operating limit has raised a run fraction before, and
    #: negative where one has lowered it. The GP may not undo that, or it would go round a cycle.
    pushed: Array | float = 0.0
    cap: float = math.inf  #: the most kW that the pumps may draw together
    place_anew: bool = False  #: whether part-slot runs may move to the other end of their slots
    pumps: Mask | bool = True  #: (pumps,): those whose runs may move
    least_step: float = 0.0  #: a smaller step than this is not worth taking


@dataclass(frozen=True)
class TrustRegion:
    """Arrays are (slots, controls): each pump's run fraction, then each adjustable setting."""

    low: Array  #: the least change
    high: Array  #: the greatest change
    proximal_weight: Array  #: on half the square of the change
    move_price: Array  #: (slots, pumps): on the size of the change of each run fraction
    level_change: Array  #: (2, hydraulic steps + 1, tanks): the least and the greatest, in metres
    more_spill: Array  #: (hydraulic steps, tanks): the most metres more that neighbours may get
    spill_weight: float  #: on the square of the metres that a tank newly turns away
    rule_levels: Array  #: the levels between which the rules act as expected: ``RuleFollower.band``
    cap: float  #: as in ``Reach``


def trust_region(
    problem: Problem,
    predictor: Predictor,
    weights: Objective,
    linear: Linear,
    movable: tuple[Mask, Mask],
    reach: Reach,
) -> TrustRegion:
    """The trust region about an iterate.

    Args:
        problem: The run's problem.
        predictor: Its prediction model.
        weights: The objective, which gives the proximal weights their scale.
        linear: The model about the iterate.
        movable: (slots, pumps) twice: the run fractions that may rise, and those that may fall.
        reach: How far the controls may move.
    """
    run_fraction, (may_rise, may_fall) = linear.schedule.run_fraction, movable
    low, high = -run_fraction * may_fall, (1 - run_fraction) * may_rise
    weight = np.full(low.shape, RUN_FRACTION_WEIGHT * weights.size)
    if len(predictor.adjustable):
        settings = _settings(problem, predictor, weights, linear)
        low, high, weight = np.concatenate([(low, high, weight), settings], axis=2)
    factor = reach.proximal_factor * np.ones(weight.shape)
    closing = np.minimum(np.sqrt(CLOSING / factor), 1)
    low, high = np.minimum(np.maximum(closing * (low, high), -reach.radius), reach.radius)

    # A linear program cannot say that a tank spills only while it is full. It could therefore
    # keep the spill, which helps the neighbours, and lower the level too. Polishing must not.
    stays_full = (linear.spill > SPILLS) & (reach.runs == "ends")
    return TrustRegion(
        low=low,
        high=high,
        proximal_weight=weight * factor,
        move_price=np.minimum(LEAST_GAIN * factor[:, : len(weights.size)], MOST_GAIN)
        * weights.size,
        level_change=_level_change(predictor, linear, stays_full),
        more_spill=np.where(stays_full, np.inf, 0),
        spill_weight=SPILL_WEIGHT * float(factor.min()),
        rule_levels=predictor.follower.band(linear),
        cap=reach.cap,
    )


def _level_change(predictor: Predictor, linear: Linear, stays_full: Mask) -> Array:
    """(2, hydraulic steps + 1, tanks): the least and the greatest change of each level."""
    headroom = HEADROOM * (~predictor.stands_full & (linear.spill <= SPILLS))
    bounds = np.zeros((2, *linear.levels.shape))  # the first level is measured
    # A tank that stays full has a little play, or the headroom before it could not be made up.
    bounds[0, 1:] = np.where(stays_full, -2 * HEADROOM, -np.inf)
    bounds[1, 1:] = linear.storage.top - headroom - linear.levels[1:]
    return bounds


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
