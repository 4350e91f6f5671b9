"""The on/off layer: turning the mean pump flows wanted of the coming step into orders.

Each pump runs until its volume is delivered. Pumps in parallel or in series change one another's
flow, so the running times are found together, by Gauss-Newton steps on the hydraulic model. Each
part-step run is then tried at the other end of the step, where it may overlap less with a
competing pump, overlap more with the pump that feeds it, or leave no moment without pressure. Only
if pressure is still lacking, or a tank would end too low, are the flows themselves given up.
Last, a run is cut short if it would overfill a tank, or set a new peak under a demand charge.

Every schedule that is tried has first been brought within the operator's limits on switching.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from wdnlab.control import baseline, usual
from wdnlab.control.objective import CLEARANCE
from wdnlab.control.operating import SwitchLimits
from wdnlab.control.overfill import Overfill
from wdnlab.control.peak import Ceiling
from wdnlab.control.protocol import Plan, Prediction, Problem, Trace
from wdnlab.control.pumps import SHORTEST, align, on_at, snap
from wdnlab.control.violations import lacking_pressure, violations
from wdnlab.errors import SolveError
from wdnlab.hydraulics.linear import BlockDiagonal, Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.network.orders import Order, State
from wdnlab.network.units import HOUR, Array, Mask

#: A lack of pressure of fewer metres than this is within the model's error, and is let pass.
SLIGHT = 0.1
#: The fit's weights, against an error of one pump's whole flow. A metre of pressure or of level
#: outranks any flow. A change of run fraction is nearly free, and a speed changes only if need be.
METRE_WEIGHT, RUN_WEIGHT, SPEED_WEIGHT = 10.0, 0.02, 0.1
#: The most by which a speed falls, and rises, in one Gauss-Newton step. A pump that slows too
#: much stalls, and then gives no slope by which to find the way back.
SLOWER, FASTER = 0.03, 0.15
#: The fit stops when no run fraction moves by this much, which takes two or three of its steps.
SETTLED, MOST_STEPS = 2e-3, 6
#: In placing the runs, against the step's whole bill: a metre beyond a limit, a pump's whole flow
#: missed, and a start. So limits come first, then the flows, and a start must save 3% of the bill.
LIMIT_WEIGHT, FLOW_WEIGHT, START_WEIGHT = 100.0, 3.0, 0.03
#: The same for twice the power that a demand charge allows. A tenth too much is then as bad as a
#: pump's whole flow missed, or as a tank three centimetres too low.
PEAK_WEIGHT = 30.0


@dataclass(frozen=True, eq=False)
class Delivery:
    """The orders for one step, and what the model expects of them."""

    orders: dict[str, Order]
    valves: dict[str, float]  #: each throttled valve's openness
    flows: Array  #: (pumps,): the mean flows that will be delivered, in m³/s
    run_fraction: Array  #: (pumps,)
    speeds: Array  #: (pumps,)
    levels: Array  #: (tanks,): at the end of the step, in metres
    warning: str  #: a limit that will be broken all the same, in words

    def plan(self, schedule: Schedule, edges: Array, depths: Array, trace: Trace) -> Plan:
        """These orders, with a controller's ``schedule`` and levels for the slots after them."""
        speeds = np.vstack([self.speeds, schedule.speed[1:]])
        run_fraction = np.vstack([self.run_fraction, schedule.run_fraction[1:]])
        prediction = Prediction(edges, depths, speeds, run_fraction)
        return Plan(self.orders, self.valves, prediction, trace, warning=self.warning)


@dataclass(frozen=True, eq=False)
class _Request:
    """What is wanted of a step. All but ``limits`` are arguments of ``Scheduler.deliver``."""

    flows: Array
    settings: Array
    floor: Array | float
    later: Array
    ceiling: Ceiling | None
    limits: SwitchLimits

    def within_limits(self, schedule: Schedule, needed: Mask | bool = False) -> Schedule:
        """The nearest step that keeps the limits on switching, if the ``later`` slots follow it.

        The pumps that are ``needed`` are rounded towards more pumping. So are those that are to run
        for the whole of the next slot, since a rest that reached into it could cost pressure there.
        """
        on_at_the_end = on_at(schedule.run_fraction, schedule.late)[0]
        later_late = align(self.later, on_at_the_end, np.ones(self.later.shape, dtype=bool))
        runs_next = np.zeros((1 + len(self.later), self.later.shape[1]), dtype=bool)
        runs_next[1:2] = self.later[:1] >= 1
        run_fraction, late = self.limits.enforce(
            np.vstack([schedule.run_fraction, self.later]),
            np.vstack([schedule.late, later_late]),
            needed | runs_next,
        )
        # A run that is rounded away keeps its place in the step, in case it comes back.
        late = np.where(run_fraction[:1] % 1 > 0, late[:1], schedule.late)
        return Schedule(run_fraction[:1], late, schedule.setting)

    def excess_power(self, linear: Linear) -> Array:
        """(hydraulic steps,): the share by which the power is above the ceiling."""
        return self.ceiling.excess(linear) if self.ceiling else np.zeros(len(linear.hours))

    def too_low(self, linear: Linear) -> Array:
        """(tanks,): the metres below the floor at the end, or on the way if it began above."""
        on_the_way = np.minimum(self.floor, linear.levels[0]) - _lowest_levels(linear)
        return np.asarray(np.maximum(self.floor - linear.levels[-1], on_the_way))


class Scheduler:
    """Delivers mean flows through the driven pumps. Make one for a run.

    Attributes:
        resting: (controls,): each pump's most economical speed, then each valve wide open.
        rated: (pumps,): a flow typical of each, in m³/s.
        unit: The largest of those.
    """

    def __init__(self, problem: Problem, predictor: Predictor | None = None) -> None:
        self.problem, self.predictor = problem, predictor or baseline.make_predictor(problem)
        self.resting = baseline.resting_settings(problem, self.predictor)
        self.overfill = Overfill(problem, self.predictor)
        highest = usual.highest(problem.history, problem.history.pump_flow)
        rated = np.where(highest > 1e-4, highest, self.predictor.model.laws.design_flow)
        self.rated = rated[problem.driven]
        self.unit = float(self.rated.max(initial=0.005))
        # A step in which the pumps were to rest has no bill of its own to measure a cost against.
        self.holds_no_water = usual.holds_no_water(problem, self.predictor)
        self._usual_bill = usual.hourly_bill(problem.history) * problem.step / HOUR

    def follow(
        self, state: State, schedule: Schedule, flows: Array, floor: Array, ceiling: Ceiling
    ) -> Delivery:
        """Deliver the first slot of a controller's schedule and its (slots, controls) flows."""
        return self.deliver(
            state,
            flows[0, : len(self.rated)],
            later=schedule.run_fraction[1:],
            run_fraction=schedule.run_fraction[0],
            settings=schedule.setting[0],
            floor=floor,
            ceiling=ceiling,
        )

    def deliver(
        self,
        state: State,
        flows: Array,
        *,
        later: Array | None = None,
        run_fraction: Array | None = None,
        settings: Array | None = None,
        floor: Array | float = -np.inf,
        ceiling: Ceiling | None = None,
    ) -> Delivery:
        """Orders that deliver ``flows`` as nearly as the pumps and the pressure allow.

        Args:
            state: What was measured.
            flows: (pumps,): the mean flow wanted of each, in m³/s.
            later: (slots, pumps): the run fractions planned for the steps after, so that runs can
                join up and save a start. By default the pumps then rest.
            run_fraction: (pumps,): an estimate of the share of the step for which each must run.
            settings: (controls,): each pump's preferred speed, then each throttled valve's
                openness. By default they are ``resting``.
            floor: (tanks,): the level in metres that the controller means to keep. It includes
                the controller's clearance, which the step may use up.
            ceiling: The power to stay under, if there is a demand charge.
        """
        problem = self.problem
        window = Window(problem.network, state, state.time + np.array([0.0, problem.step]))
        later = np.zeros((1, len(flows))) if later is None else later
        edges = state.time + problem.step * np.arange(len(later) + 2.0)
        limits = SwitchLimits(problem, state, edges)
        settings = (self.resting if settings is None else settings).copy()
        settings[: len(flows)] = np.minimum(settings[: len(flows)], self._top_speed(ceiling))
        wanted = limits.available[0] & (flows > 1e-3 * self.rated)
        now = snap(flows / self.rated if run_fraction is None else run_fraction) * wanted
        both = np.vstack([now, later[:1]])
        joined = align(both, limits.running, np.ones(both.shape, bool))[:1]

        floor = np.where(self.holds_no_water, -np.inf, floor)
        request = _Request(flows, settings, floor, later, ceiling, limits)
        best = self._fit(window, Schedule(now[None], joined, settings[None]), request, False)
        bill = max(abs(best.cost), self._usual_bill)

        def badness(linear: Linear) -> float:
            return self._faults(linear, request, joined) + linear.cost / bill

        def best_placed(best: Linear, mind_limits: bool) -> Linear:
            """Try each part-step run at the other end of the step."""
            for pump in range(len(flows)):
                if 0 < best.schedule.run_fraction[0, pump] < 1:
                    late = best.schedule.late ^ (np.arange(len(flows)) == pump)
                    moved = replace(best.schedule, late=late)
                    best = min(best, self._fit(window, moved, request, mind_limits), key=badness)
            return best

        if (moved := best_placed(best, False)) is not best:  # one move may make room for another
            best = best_placed(moved, False)
        if lacking_pressure(best)[0] or (request.too_low(best) > CLEARANCE).any():
            best = min(best, self._fit(window, best.schedule, request, True), key=badness)
            best = best_placed(best, True)
        while (shortened := min([best, *self._shortened(best, request)], key=badness)) is not best:
            best = shortened
        if not best.around.converged.all():
            raise SolveError("The hydraulic model did not converge for this step.")
        return self._delivery(best, request)

    def _top_speed(self, ceiling: Ceiling | None) -> Array:
        return ceiling.top_speed if ceiling else self.problem.full_speed

    def _shortened(self, linear: Linear, request: _Request) -> Iterator[Linear]:
        """The step with one run cut short, for each that overfills a tank or passes the ceiling."""
        schedule, pumps = linear.schedule, len(self.rated)
        time_above = linear.hours * (request.excess_power(linear) > 0) / linear.hours.sum()
        overlap = (linear.steps.open[:pumps] @ time_above) * (schedule.run_fraction[0] < 1)
        too_high = self.overfill.metres(linear, request.limits)
        overrun = (too_high / np.maximum(_rise_by_pump(linear), 1e-6)).max(axis=1, initial=0)
        too_long = np.maximum(overlap, overrun)
        for pump in np.flatnonzero(too_long):
            # If the limits on switching round the cut away, a deeper one is rounded the other way.
            for deeper in (
                SETTLED,
                max(request.limits.least_run, request.limits.least_rest) / 2,
                1,
            ):
                shorter = schedule.run_fraction.copy()
                shorter[0, pump] = max(shorter[0, pump] - too_long[pump] - deeper, 0)
                allowed = request.within_limits(replace(schedule, run_fraction=shorter))
                if allowed.run_fraction[0, pump] < schedule.run_fraction[0, pump]:
                    near, ruled = linear.path, linear.ruled
                    yield self.predictor.linearise(
                        linear.window, allowed, near, ruled, run_fractions=True
                    )
                    break

    def _faults(self, linear: Linear, request: _Request, joined: Mask) -> float:
        """The charges on a step's broken limits, peak, missed flows and starts."""
        too_low = np.maximum(request.too_low(linear) - CLEARANCE, 0).sum()
        delivered = linear.mean_flows[0, : len(self.rated)]
        missed = (np.abs(delivered - request.flows) / self.rated).sum()
        spilt = (linear.spill @ linear.storage.area).sum() / (self.unit * self.problem.step)
        starts = (linear.schedule.late != joined).sum()
        limits = LIMIT_WEIGHT * (
            _lack(linear) + too_low + self.overfill.metres(linear, request.limits).sum()
        )
        limits += PEAK_WEIGHT * request.excess_power(linear).max()
        return float(limits + FLOW_WEIGHT * (missed + spilt) + START_WEIGHT * starts)

    def _fit(
        self, window: Window, schedule: Schedule, request: _Request, mind_limits: bool
    ) -> Linear:
        """The run fractions, and if need be the speeds, that best deliver the flows.

        Each run stays at the end of the step at which ``schedule`` has it. With ``mind_limits``,
        a limit that is seen to be broken outranks the flows from then on.
        """
        problem, predictor = self.problem, self.predictor
        variable = np.flatnonzero(problem.variable)
        schedule = request.within_limits(schedule)
        near = Trajectory(window.edges, np.tile(predictor.storage.level(window.levels), (2, 1)))
        linear = predictor.linearise(window, schedule, near, None, run_fractions=True)
        short, low_tanks = False, np.zeros(len(window.levels), dtype=bool)
        for step in range(MOST_STEPS if len(self.rated) else 0):
            problem.report(None)
            if mind_limits:
                short |= bool(lacking_pressure(linear)[0])
                low_tanks |= request.too_low(linear) > CLEARANCE
            longer, faster = self._gauss_newton_step(linear, request, short, low_tanks)
            run_fraction, setting = snap(schedule.run_fraction + longer), schedule.setting.copy()
            speeds = setting[0, variable] + faster
            setting[0, variable] = np.minimum(speeds, problem.full_speed[variable])
            needed = np.asarray(short | (_rise_by_pump(linear)[:, low_tanks] > 0).any(axis=1))
            moved = request.within_limits(Schedule(run_fraction, schedule.late, setting), needed)
            # A change of speed moves the flow about ten times as much as one of run fraction.
            moves = np.append(moved.run_fraction - schedule.run_fraction, 10 * faster)
            if step and np.abs(moves).max() < SETTLED:
                break
            schedule = moved
            near, ruled = linear.path, linear.ruled
            linear = predictor.linearise(window, schedule, near, ruled, run_fractions=True)
        return linear

    def _gauss_newton_step(
        self, linear: Linear, request: _Request, short: bool, low_tanks: Mask
    ) -> tuple[Array, Array]:
        """The changes of each run fraction and each variable speed, by bounded least squares.

        The pressure counts if it is ``short``, and so do the levels of the ``low_tanks``.
        """
        problem, layout, hours = self.problem, linear.layout, linear.window.step / HOUR
        pumps, variable = len(self.rated), np.flatnonzero(problem.variable)
        run_fraction, speed = linear.schedule.run_fraction[0], linear.schedule.speed[0, variable]

        # (outputs, run fractions and then speeds): the slopes of the step's mean outputs.
        by_speed = linear.by_setting[:, :, : len(variable)]
        by_both = [linear.by_run_fraction.sum(axis=0), np.tensordot(linear.hours, by_speed, 1)]
        slopes = np.hstack(by_both) / hours
        margins = linear.outputs[:, layout.margins]
        worst = np.arange(len(margins)), layout.margins.start + margins.argmin(axis=1)
        time_short = linear.hours * (margins.min(axis=1) < 0) / hours
        slopes[layout.deficit, pumps:] = -time_short @ by_speed[worst]

        weights = np.repeat([RUN_WEIGHT, SPEED_WEIGHT], [pumps, len(variable)])
        rows = [
            slopes[layout.flows][:pumps] / self.rated[:, None],
            METRE_WEIGHT * short * slopes[layout.deficit],
            METRE_WEIGHT * hours * slopes[layout.rise][low_tanks],
            np.diag(weights),
        ]
        errors = [
            (request.flows - linear.mean_flows[0, :pumps]) / self.rated,
            -METRE_WEIGHT * short * linear.totals[:, layout.deficit] / hours,
            METRE_WEIGHT * request.too_low(linear)[low_tanks],
            weights * np.append(np.zeros(pumps), request.settings[variable] - speed),
        ]

        # Only a broken limit starts a pump that was to rest. No pump slows while pressure lacks.
        wanted = (run_fraction > 0) | (request.flows > SHORTEST * self.rated)
        wanted |= short | low_tanks.any()
        may_run = problem.available(linear.window.edges)[0] & wanted
        slower = np.maximum(baseline.LEAST_SPEED - speed, -SLOWER) * (not short)
        # Only a broken limit, too, takes a pump past the speed that the ceiling on power allows.
        top_speed = self._top_speed(None if short or low_tanks.any() else request.ceiling)
        faster = np.clip(top_speed[variable] - speed, 0, FASTER)
        low, high = np.append(-run_fraction, slower), np.append(may_run - run_fraction, faster)
        bounds = low, np.maximum(high, low + 1e-9)  # scipy wants them to differ
        move = lsq_linear(np.vstack(rows), np.concatenate(errors), bounds, "bvls").x
        return move[:pumps], move[pumps:]

    def _delivery(self, linear: Linear, request: _Request) -> Delivery:
        problem, schedule, pumps = self.problem, linear.schedule, len(self.rated)
        flows, speeds = linear.mean_flows[0, :pumps], schedule.speed[0]
        lifts_water = flows > 1e-4 * self.rated
        if (schedule.run_fraction * ~lifts_water).any():
            useful = replace(schedule, run_fraction=schedule.run_fraction * lifts_water)
            schedule = request.within_limits(useful)
        run_fraction = schedule.run_fraction[0]
        orders = {}
        for i, pump in enumerate(problem.pumps):
            share = float(run_fraction[i])
            start, end = (1 - share, 1.0) if schedule.late[0, i] else (0.0, share)
            orders[pump.id] = Order(float(speeds[i]) if share else 0.0, start, end)
        valves = {v.id: float(schedule.setting[0, i]) for i, v in enumerate(problem.valves, pumps)}
        warning = violations(problem, linear)
        return Delivery(orders, valves, flows, run_fraction, speeds, linear.depths[-1], warning)


def _lowest_levels(linear: Linear) -> Array:
    """(tanks,): the lowest level of each in the step.

    A tank may fall until its neighbour is full, and then rise on the water that is turned away.
    """
    rise = linear.hours[:, None] * linear.outputs[:, linear.layout.rise]
    share_full = (linear.spill / np.maximum(rise, 1e-9)).max(axis=1, keepdims=True, initial=0)
    as_one_fills = linear.levels[:-1] + (1 - np.minimum(share_full, 1)) * rise
    return np.asarray(np.vstack([linear.levels, as_one_fills[share_full[:, 0] > 0]]).min(axis=0))


def _rise_by_pump(linear: Linear) -> Array:
    """(pumps, tanks): the metres that a pump adds to a tank by running for the whole step."""
    return np.asarray(linear.by_run_fraction.sum(axis=0)[linear.layout.rise].T)


def _lack(linear: Linear) -> float:
    """The metres of pressure lacking in a step: half its mean, and half its worst.

    Each hydraulic step counts at both ends. Otherwise a pump could rest for the whole step, and
    leave the lack to the next.
    """
    margins = linear.layout.margins
    by_level = BlockDiagonal(linear.by_level[:, margins])
    at_end = linear.value[:, margins] + by_level @ (linear.levels[1:] - linear.point)
    least = np.minimum(linear.outputs[:, margins], at_end).min(axis=1)
    short = np.maximum(-least - SLIGHT, 0) * (linear.hours > 0)
    return float(np.average(short, weights=linear.hours) + short.max()) / 2
