"""What a controller learns of a network before its first step, from the model and the rules."""

from __future__ import annotations

import numpy as np

from wdnlab.control.protocol import Problem
from wdnlab.epanet.record import RUNNING
from wdnlab.hydraulics.combinations import average_day
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.network.units import HOUR, Array

#: Drives seldom go below this relative speed, and a valve below this openness is all but shut.
LEAST_SPEED, LEAST_OPENNESS = 0.3, 0.05
#: A running pump is not slowed below this share of its design flow, at which it would overheat.
LEAST_FLOW = 0.15


def setting_range(problem: Problem) -> tuple[Array, Array]:
    """(15c), (15d): the least and greatest speed of each pump, then openness of each valve."""
    valves = np.ones(len(problem.valves))
    least_speed = np.where(problem.variable, LEAST_SPEED, problem.full_speed)
    return np.r_[least_speed, LEAST_OPENNESS * valves], np.r_[problem.full_speed, valves]


def make_predictor(problem: Problem) -> Predictor:
    """The prediction model, aiming a little above each pressure limit where the rules show room."""
    limit, history = problem.min_pressure, problem.history
    aim = np.clip(history.lowest_pressure - 0.01, limit - 0.01, limit + 0.03)
    controls = [link.id for link in problem.pumps] + [link.id for link in problem.valves]
    adjustable = np.r_[problem.variable, np.ones(len(problem.valves), dtype=bool)]
    return Predictor(problem.network, controls, adjustable, aim, history.level)


def rules_schedule(
    problem: Problem, predictor: Predictor, edges: Array
) -> tuple[Array, Trajectory]:
    """The driven pumps' run fractions under the rules, repeated if need be, and the levels they gave."""
    history = problem.history
    known = (
        np.arange(max(int(history.time[-1]) // problem.step, 1) + 1).astype(float) * problem.step
    )
    slots = (edges[:-1] // problem.step).astype(int) % (len(known) - 1)
    run_fraction = history.means(np.sign(history.speed[:, problem.driven]), known)[slots]
    levels = history.at(history.level, known)[np.r_[slots, slots[-1] + 1]]
    return run_fraction, Trajectory(edges, predictor.storage.level(levels))


def resting_settings(problem: Problem, predictor: Predictor) -> Array:
    """The setting at which each control starts: an economical speed, or a valve wide open."""
    return np.concatenate([economical_speeds(problem, predictor), np.ones(len(problem.valves))])


def economical_speeds(problem: Problem, predictor: Predictor) -> Array:
    """Each pump's speed of least energy per m³ on an average day, at half its flow or more."""
    model, history = predictor.model, problem.history
    speeds = problem.full_speed.copy()
    pumps = np.flatnonzero(problem.variable)
    if not len(pumps):
        return speeds
    trials = np.linspace(speeds[pumps], LEAST_SPEED, 29).T
    given = average_day(model, history.level.mean(axis=0), trials.size)
    rows, columns = predictor.switched[pumps].repeat(trials.shape[1]), np.arange(trials.size)
    usual = np.median(history.speed, axis=0)[:, None]
    given.open[model.laws.pumps], given.setting[model.laws.pumps] = usual > 0, usual
    given.open[rows, columns], given.setting[rows, columns] = True, trials.ravel()
    solution = model.solve(given, tolerance=1e-3)
    flow = solution.flow[rows, columns].reshape(trials.shape)
    power = model.power(given, solution)[0][rows - model.laws.pumps.start, columns].reshape(
        trials.shape
    )
    deficit = predictor.outputs.values(given, solution, np.zeros((1, 1)))[:, -1].reshape(
        trials.shape
    )
    sound = (flow > np.maximum(flow[:, :1] / 2, 1e-6)) & (deficit <= deficit[:, :1] + 0.01)
    best = np.where(sound, power / np.maximum(flow, 1e-6), np.inf).argmin(axis=1)
    speeds[pumps] = trials[np.arange(len(pumps)), best]
    return speeds


def water_value(problem: Problem, day: Linear, *, cheapest: bool = False) -> Array:
    """What a metre in each tank is worth: the cost of replacing it in the next-cheapest hour.

    A pump that is needed for a third of the day will use its cheapest third, and any more water
    must come from the hour after those, or with ``cheapest``, at best from the cheapest hour.
    ``day`` is a day's model about the rules' schedule.
    """
    effects, layout = day.per_slot(day.by_run_fraction), day.layout  # slots × outputs × pumps
    rows, prices = [], []
    for pump, share in enumerate(usage(problem)):
        pumped = effects[:, layout.flows.start + pump, pump] * HOUR
        if (works := pumped > max(0.1 * pumped.max(), 1e-3)).any():
            costs = effects[works, layout.cost, pump] / pumped[works]
            stored = effects[works, layout.rise, pump].sum(axis=0) * day.storage.area
            weight = share + 0.02  # a standby pump says little of the price of water
            rows.append(weight * stored / pumped[works].sum())
            prices.append(weight * np.quantile(costs, 0 if cheapest else share))
    if not rows or not layout.tanks:
        return np.zeros(layout.tanks)
    per_m3 = np.linalg.lstsq(np.array(rows), np.array(prices), rcond=0.03)[0]
    return np.asarray(np.maximum(per_m3, 0) * day.storage.area)


def usage(problem: Problem) -> Array:
    """The share of the time for which the rules run each driven pump."""
    running = problem.history.power[:, problem.driven] > RUNNING
    return np.asarray(np.average(running, axis=0, weights=problem.history.hours))


def reserve(day: Linear) -> Array:
    """The metres that each tank would fall if the pumps rested for half of a day."""
    rise = day.layout.rise
    resting = (
        day.totals[:, rise]
        - (day.per_slot(day.by_run_fraction)[:, rise] @ day.schedule.run_fraction[..., None])[
            ..., 0
        ]
    )
    return np.asarray(np.maximum(-resting.sum(axis=0), 0) / 2)


def guarded(problem: Problem, predictor: Predictor) -> Array:
    """How far to relax each safety level that a rule on an undriven link already sits on.

    Such a tank falls to its trigger level whatever the pumps do, and it would be money wasted to
    keep it the usual clearance above.
    """
    safety, back_off = predictor.storage.level(problem.safety), np.zeros(len(problem.safety))
    for threshold in predictor.follower.thresholds:
        if not threshold.above and abs(threshold.level - safety[threshold.tank]) < 0.05:
            back_off[threshold.tank] = 0.08
    return back_off
