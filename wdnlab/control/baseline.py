"""What a controller learns of a network before its first step.

The baseline is the same scenario run under the file's own rules. It tells how large the flows and
the bill usually are, and what stored water is worth.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear

from wdnlab.control import usual
from wdnlab.control.protocol import Problem
from wdnlab.epanet.record import RUNNING
from wdnlab.hydraulics.linear import BlockDiagonal, Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.orders import State
from wdnlab.network.topology import between_pumps
from wdnlab.network.units import DAY, HOUR, WATER_WEIGHT, Array, Mask

#: Drives seldom go below this relative speed, and a valve below this openness is all but shut.
LEAST_SPEED, LEAST_OPENNESS = 0.3, 0.05
#: A running pump is not slowed below this share of its design flow, at which it would overheat.
LEAST_FLOW = 0.15
#: Plans aim this many metres above a pressure limit, to cover the error of the model.
PRESSURE_CLEARANCE = 0.03
#: Where the rules only just keep a limit, plans aim this many metres below what the rules reached.
#: A plan that does just what they did must not look like a violation.
ROUNDING = 0.01
#: A level this many metres inside a tank's range leaves the tank open.
INSIDE = 0.01
#: The speeds tried for each variable drive. They are 0.025 apart.
TRIAL_SPEEDS = 29
#: A pump that the rules never run still counts this much, as a share of the day, in valuing water.
STANDBY_SHARE = 0.02
#: There may be more tanks than pumps to tell their values apart. Tanks in one zone are therefore
#: asked to have the same value, with this small weight against a pump that is always on.
ALIKE_TANKS = 0.05
#: No pumping is taken to lose more metres than this to friction, or to be less efficient than this.
MOST_FRICTION, POOR_EFFICIENCY = 50.0, 0.4
#: A rule guards a safety level if it acts within this many metres of it.
GUARDED = 0.05
#: Such a tank may pass its safety level by this many metres: enough to let the rule act.
BACK_OFF = 0.08


def setting_range(problem: Problem) -> tuple[Array, Array]:
    """(15c), (15d): the least and greatest speed of each pump, then openness of each valve."""
    valves, full_speed = np.ones(len(problem.valves)), problem.full_speed
    least = np.where(problem.variable, LEAST_SPEED, full_speed), LEAST_OPENNESS * valves
    return np.concatenate(least), np.concatenate([full_speed, valves])


def make_predictor(problem: Problem) -> Predictor:
    """The prediction model, aiming a little above each pressure limit where the rules show room."""
    limit, history = problem.min_pressure, problem.history
    aim = np.clip(history.lowest_pressure - ROUNDING, limit - ROUNDING, limit + PRESSURE_CLEARANCE)
    controls = [link.id for link in problem.pumps] + [link.id for link in problem.valves]
    adjustable = np.r_[problem.variable, np.ones(len(problem.valves), dtype=bool)]
    predictor = Predictor(problem.network, controls, adjustable, aim, history.level)
    predictor.stands_empty |= may_run_dry(problem)
    return predictor


def may_run_dry(problem: Problem) -> Mask:
    """(tanks,): those that even the rules let run dry, and that have no safety level.

    The prediction shuts such a tank when it is empty, as EPANET does. Any other tank is predicted
    to go on falling, which shows a plan how much water it lacks.
    """
    bottom = np.array([tank.min_level for tank in problem.network.tanks]) + INSIDE
    return np.asarray((problem.history.level.min(axis=0) <= bottom) & (problem.safety <= bottom))


def rules_schedule(
    problem: Problem, predictor: Predictor, edges: Array
) -> tuple[Array, Trajectory]:
    """What the rules did in some slots. Past the end of their run, it starts again.

    Args:
        problem: The run's problem.
        predictor: Its prediction model.
        edges: The slots' boundaries in seconds.

    Returns:
        The run fractions as (slots, driven pumps), and the tank levels.
    """
    history = problem.history
    recorded = max(int(history.time[-1]) // problem.step, 1)
    known = np.arange(recorded + 1.0) * problem.step
    slots = (edges[:-1] // problem.step).astype(int) % recorded
    run_fraction = history.means(np.sign(history.speed[:, problem.driven]), known)[slots]
    levels = history.at(history.level, known)[np.r_[slots, slots[-1] + 1]]
    return run_fraction, Trajectory(edges, predictor.storage.level(levels))


def rules_day(problem: Problem, predictor: Predictor, state: State, resting: Array) -> Linear:
    """The model of a day from ``state``, about the rules' running times at ``resting_settings``.

    No tank is full or empty in it, so that it shows what each pump does when it is free to work.
    """
    edges = state.time + np.arange(0.0, DAY + 1, problem.step)
    run_fraction, levels = rules_schedule(problem, predictor, edges)
    storage = predictor.storage
    levels = Trajectory(edges, levels.levels.clip(storage.bottom + INSIDE, storage.top - INSIDE))
    setting = np.tile(resting, (len(run_fraction), 1))
    schedule = Schedule(run_fraction, np.zeros(run_fraction.shape, bool), setting)
    window = Window(problem.network, state, edges)
    return predictor.linearise(window, schedule, levels, None, run_fractions=True)


def resting_settings(problem: Problem, predictor: Predictor) -> Array:
    """The setting at which each control starts: an economical speed, or a valve wide open."""
    return np.concatenate([economical_speeds(problem, predictor), np.ones(len(problem.valves))])


def economical_speeds(problem: Problem, predictor: Predictor) -> Array:
    """Each pump's speed of least energy per m³ on an average day.

    Only speeds that give half the full flow or more, and lose no pressure, are considered.
    """
    model, history = predictor.model, problem.history
    speeds, pumps = problem.full_speed.copy(), np.flatnonzero(problem.variable)
    if not len(pumps):
        return speeds
    trials = np.linspace(speeds[pumps], LEAST_SPEED, TRIAL_SPEEDS).T  # (pumps, speeds), full first

    # One snapshot for each trial, with the other pumps running as they usually do.
    given = usual.snapshots(model, history, trials.size)
    link, snapshot = predictor.switched[pumps, None], np.arange(trials.size).reshape(trials.shape)
    given.open[link, snapshot], given.setting[link, snapshot] = True, trials
    solution = model.solve(given, tolerance=1e-3)

    flow = solution.flow[link, snapshot]
    power = model.power(given, solution)[0][link - model.laws.pumps.start, snapshot]
    outputs = predictor.outputs.values(given, solution, price=np.zeros((1, 1)))
    deficit = outputs[snapshot, predictor.layout.deficit]
    sound = (flow > np.maximum(flow[:, :1] / 2, 1e-6)) & (deficit <= deficit[:, :1] + ROUNDING)
    best = np.where(sound, power / np.maximum(flow, 1e-6), np.inf).argmin(axis=1)
    speeds[pumps] = trials[np.arange(len(pumps)), best]
    return speeds


def water_value(problem: Problem, day: Linear, *, cheapest: bool = False) -> Array:
    """The money that a metre in each tank is worth: the cost of pumping it again.

    A pump that is needed for a third of the day will use the cheapest third, so any more water
    must come from the next-cheapest hour. Each pump gives one equation: the value of the water
    that it adds to the tanks equals that cost. They are solved by least squares, with no
    value below zero.

    Args:
        problem: The run's problem.
        day: The model of ``rules_day``.
        cheapest: Value the water at its cost in the cheapest hour instead.
    """
    effects, layout = day.per_slot(day.by_run_fraction), day.layout  # (slots, outputs, pumps)
    rows, prices, most = [], [], _most_worth(problem, day)
    for pump, share in enumerate(usage(problem)):
        pumped = effects[:, layout.flows.start + pump, pump] * HOUR  # m³ in each slot
        works = pumped > max(pumped.max() / 10, 1e-3)  # the slots in which it can lift its water
        works &= effects[:, layout.cost, pump] < most.max(initial=0) * pumped  # at a sane cost
        if works.any():
            cost_of_a_m3 = effects[works, layout.cost, pump] / pumped[works]
            stored = effects[works, layout.rise, pump].sum(axis=0) * day.storage.area
            weight = share + STANDBY_SHARE
            rows.append(weight * stored / pumped[works].sum())
            prices.append(weight * np.quantile(cost_of_a_m3, 0 if cheapest else share))
    if not rows or not layout.tanks:
        return np.zeros(layout.tanks)
    network = problem.network
    zone = between_pumps(network)[len(network.junctions) + np.arange(layout.tanks)]
    together = zone[:, None] == zone
    from_the_mean = np.eye(layout.tanks) - together / together.sum(axis=1, keepdims=True)
    equations = np.vstack([rows, ALIKE_TANKS * from_the_mean])
    sides = np.append(prices, np.zeros(layout.tanks))
    per_m3 = lsq_linear(equations, sides, bounds=(0, most), method="bvls").x
    return np.asarray(per_m3 * day.storage.area)


def _most_worth(problem: Problem, day: Linear) -> Array:
    """(tanks,): the cost of lifting a m³ from the network's lowest point, in the worst way.

    A pump whose water hardly reaches a tank would otherwise give that tank an absurd value.
    """
    network = problem.network
    heads = np.array([tank.elevation + tank.max_level for tank in network.tanks])
    lift = heads - min(node.elevation for node in network.nodes) + MOST_FRICTION
    kwh = WATER_WEIGHT * lift / POOR_EFFICIENCY / HOUR
    return np.asarray(kwh * (np.abs(day.window.price).max(initial=0) or 1.0))


def usage(problem: Problem) -> Array:
    """The share of the time for which the rules run each driven pump."""
    running = problem.history.power[:, problem.driven] > RUNNING
    return np.asarray(np.average(running, axis=0, weights=problem.history.hours))


def reserve(day: Linear) -> Array:
    """The metres that each tank would fall if the pumps rested for half of a day."""
    rise = day.layout.rise
    rise_by_run_fraction = BlockDiagonal(day.per_slot(day.by_run_fraction)[:, rise])
    rise_at_rest = day.totals[:, rise] - rise_by_run_fraction @ day.schedule.run_fraction
    return np.asarray(np.maximum(-rise_at_rest.sum(axis=0), 0) / 2)


def guarded(problem: Problem, predictor: Predictor) -> Array:
    """The metres by which to relax each safety level that a rule on an undriven link guards.

    Such a tank falls to its trigger level whatever the pumps do, and it would be money wasted to
    keep it the usual clearance above.
    """
    safety, metres = predictor.storage.level(problem.safety), np.zeros(len(problem.safety))
    for threshold in predictor.follower.thresholds:
        if not threshold.above and abs(threshold.level - safety[threshold.tank]) < GUARDED:
            metres[threshold.tank] = BACK_OFF
    return metres
