"""The on/off layer: turning the mean pump flows wanted of the coming step into orders.

Each pump runs until its volume is delivered. Pumps in parallel or in series change one another's
flow, so the running times are found together, by Gauss-Newton steps on the hydraulic model. Each
part-step run is then tried at the other end of the step, where it may overlap less with a rival,
more with its feeder, or leave no moment without pressure. Only if pressure is still lacking are
the flows themselves given up for it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from wdnlab.control import baseline
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import align
from wdnlab.control.violations import lacking_pressure, violations
from wdnlab.errors import SolveError
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.orders import Order, State
from wdnlab.network.units import HOUR, Array

#: A run or a rest shorter than this share of a step is not worth a switch.
SHORTEST = 0.01
#: A lack of pressure of fewer metres than this is let pass.
SLIGHT = 0.1
#: Against an error of one pump's whole flow: a metre of pressure lacking, and a change of speed.
PRESSURE_WEIGHT, SPEED_WEIGHT = 10.0, 0.1


@dataclass(frozen=True, eq=False)
class Delivery:
    """The orders for one step, and what the model expects of them. Arrays are by driven pump."""

    orders: dict[str, Order]
    flows: Array  #: the mean flows that will be delivered
    run_fraction: Array
    speeds: Array
    levels: Array  #: of each tank at the end of the step
    warning: str  #: a limit that will be broken all the same, in words


class Scheduler:
    """Delivers mean flows through the driven pumps. Make one for a run."""

    def __init__(self, problem: Problem, predictor: Predictor | None = None) -> None:
        self.problem, self.predictor = problem, predictor or baseline.make_predictor(problem)
        self.resting = baseline.resting_settings(problem, self.predictor)
        usual = problem.history.pump_flow.max(axis=0, initial=0.0)
        rated = np.where(usual > 1e-4, usual, self.predictor.model.laws.design_flow)
        #: A flow typical of each driven pump.
        self.rated = rated[problem.driven]
        self.unit = float(self.rated.max(initial=0.005))  #: the largest of them

    def deliver(
        self,
        state: State,
        flows: Array,
        *,
        upcoming: Array | None = None,
        run_fraction: Array | None = None,
        settings: Array | None = None,
    ) -> Delivery:
        """Orders that deliver ``flows``, in m³/s, as nearly as the pumps and the pressure allow.

        Args:
            state: What was measured.
            flows: The mean flow wanted of each driven pump.
            upcoming: Their flows in the step after, so that runs can join up and save a start.
            run fraction: A first guess at the share of the step for which each must run.
            settings: Each pump's preferred speed, then each throttled valve's openness. By
                default, the most economical speed and wide open.
        """
        problem = self.problem
        window = Window(problem.network, state, state.time + np.array([0.0, problem.step]))
        settings = self.resting if settings is None else settings
        run_fraction = _whole(flows / self.rated if run_fraction is None else run_fraction)
        run_fraction = (
            run_fraction * problem.available(window.edges)[0] * (flows > 1e-3 * self.rated)
        )
        then = np.zeros(len(run_fraction)) if upcoming is None else _whole(upcoming / self.rated)
        running = np.array([state.speeds[pump.id] > 0 for pump in problem.pumps], dtype=bool)
        joined = align(
            np.array([run_fraction, then]), running, np.ones((2, len(run_fraction)), dtype=bool)
        )[:1]

        def fit(schedule: Schedule, pressure: bool) -> Linear:
            return self._fit(window, schedule, flows, settings, pressure)

        best = fit(Schedule(run_fraction[None], joined, settings[None]), False)
        bill = max(abs(best.cost), 1e-9)

        def badness(linear: Linear) -> float:
            floor = np.minimum(self.predictor.storage.level(problem.safety), linear.levels[0])
            dip = np.maximum(floor - linear.levels.min(axis=0), 0).sum()
            error = np.abs(linear.mean_flows[0, : len(flows)] - flows) / self.rated
            spilt = (linear.spill @ linear.storage.area).sum() / (self.unit * problem.step)
            starts = (linear.schedule.late != joined).sum()
            missed = error.sum() + spilt
            return float(
                100 * (_lack(linear) + dip) + 3 * missed + linear.cost / bill + 0.03 * starts
            )

        def placed(best: Linear, pressure: bool) -> Linear:
            for pump in range(len(run_fraction)):
                if 0 < best.schedule.run_fraction[0, pump] < 1:
                    late = best.schedule.late ^ (np.arange(len(run_fraction)) == pump)
                    moved = Schedule(best.schedule.run_fraction, late, best.schedule.setting)
                    best = min(best, fit(moved, pressure), key=badness)
            return best

        if (moved := placed(best, False)) is not best:  # one move may make room for another
            best = placed(moved, False)
        if lacking_pressure(best)[0]:
            best = placed(min(best, fit(best.schedule, True), key=badness), True)
        if not best.around.converged.all():
            raise SolveError("The hydraulic model did not converge for this step.")
        return self._delivery(best)

    def _fit(
        self, window: Window, schedule: Schedule, flows: Array, settings: Array, pressure: bool
    ) -> Linear:
        """The run fractions, and if need be the speeds, that best deliver the flows in these places."""
        problem, predictor, pumps = self.problem, self.predictor, len(flows)
        variable, hours = np.flatnonzero(problem.variable), window.step / HOUR
        near = Trajectory(window.edges, np.tile(predictor.storage.level(window.levels), (2, 1)))
        linear = predictor.linearise(window, schedule, near, None, run_fractions=True)
        lacking = 0.0  # the weight on pressure, from the first time that it is seen to lack
        for attempt in range(6 if pumps else 0):
            problem.report(None)
            layout, run_fraction, speed = (
                linear.layout,
                schedule.run_fraction[0],
                schedule.speed[0, variable],
            )
            by_speed = np.tensordot(linear.hours, linear.by_setting, 1)[:, : len(variable)]
            slopes = np.hstack([linear.by_run_fraction.sum(axis=0), by_speed]) / hours
            margins = linear.outputs[:, layout.margins]
            worst = np.arange(len(margins)), layout.margins.start + margins.argmin(axis=1)
            short = linear.hours * (margins.min(axis=1) < 0) / hours
            slopes[layout.deficit, pumps:] = -short @ linear.by_setting[worst][:, : len(variable)]
            lacking = max(lacking, pressure * PRESSURE_WEIGHT * lacking_pressure(linear)[0])
            weights = np.r_[np.full(pumps, 0.02), np.full(len(variable), SPEED_WEIGHT)]
            rows = [
                slopes[layout.flows][:pumps] / self.rated[:, None],
                lacking * slopes[layout.deficit],
                np.diag(weights),
            ]
            errors = [
                (flows - linear.mean_flows[0, :pumps]) / self.rated,
                -lacking * linear.totals[:, layout.deficit] / hours,
                weights * np.r_[np.zeros(pumps), settings[variable] - speed],
            ]
            free = problem.available(window.edges)[0] & ((run_fraction > 0) | (lacking > 0))
            low = np.r_[
                -run_fraction, np.maximum(baseline.LEAST_SPEED - speed, -0.03) * (not lacking)
            ]
            high = np.r_[
                free - run_fraction, np.minimum(problem.full_speed[variable] - speed, 0.15)
            ]
            bounds = low, np.maximum(high, low + 1e-9)
            move = lsq_linear(np.vstack(rows), np.concatenate(errors), bounds, "bvls").x
            run_fraction, setting = _whole(run_fraction + move[:pumps]), schedule.setting.copy()
            setting[0, variable] = np.minimum(speed + move[pumps:], problem.full_speed[variable])
            step = np.r_[run_fraction - schedule.run_fraction[0], 10 * move[pumps:]]
            if attempt and np.abs(step).max() < 2e-3:
                break
            schedule = Schedule(run_fraction[None], schedule.late, setting)
            linear = predictor.linearise(
                window, schedule, linear.path, linear.ruled, run_fractions=True
            )
        return linear

    def _delivery(self, linear: Linear) -> Delivery:
        problem, schedule = self.problem, linear.schedule
        flows, speeds = linear.mean_flows[0, : len(self.rated)], schedule.speed[0]
        run_fraction = schedule.run_fraction[0] * (
            flows > 1e-4 * self.rated
        )  # one that lifts nothing may rest
        orders = {
            pump.id: Order(speed if share else 0.0, *((1 - share, 1.0) if late else (0.0, share)))
            for pump, speed, share, late in zip(
                problem.pumps, speeds.tolist(), run_fraction.tolist(), schedule.late[0], strict=True
            )
        }
        return Delivery(
            orders, flows, run_fraction, speeds, linear.depths[-1], violations(problem, linear)
        )


def _lack(linear: Linear) -> float:
    """The pressure lacking in a step: its mean, and its worst.

    Each hydraulic step counts at both ends, or a pump could rest all step and leave the lack to the next.
    """
    margins = linear.layout.margins
    moved = (linear.levels[1:] - linear.point)[..., None]
    at_end = linear.value[:, margins] + (linear.by_level[:, margins] @ moved)[..., 0]
    least = np.minimum(linear.outputs[:, margins], at_end).min(axis=1)
    short = np.maximum(-least - SLIGHT, 0) * (linear.hours > 0)
    return float(np.average(short, weights=linear.hours) + short.max()) / 2


def _whole(run_fraction: Array) -> Array:
    return np.where(
        run_fraction < SHORTEST, 0.0, np.where(run_fraction > 1 - SHORTEST, 1.0, run_fraction)
    )
