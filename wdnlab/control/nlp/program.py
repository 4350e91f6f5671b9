"""The program over a window: slots in a row, a condition on their ends, and the plan it gives."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from wdnlab.control import baseline
from wdnlab.control.csp.holding import holding_levels
from wdnlab.control.csp.intervals import Interval
from wdnlab.control.nlp.ipopt import Block, Ipopt, Symbol
from wdnlab.control.nlp.modes import Modes, Snapshots
from wdnlab.control.nlp.slot import Slot, Terms
from wdnlab.control.protocol import Plan, Prediction, Trace
from wdnlab.control.scheduling import SHORTEST, Scheduler
from wdnlab.errors import SolveError
from wdnlab.hydraulics.window import Schedule, Switching, Window
from wdnlab.network.orders import State
from wdnlab.network.units import Array

#: The most flows that may have to be solved at each of IPOPT's iterations.
MAX_FLOWS = 1_000_000
#: A solve that stopped short is still used if no constraint is out by more than this.
USABLE = 0.02
#: After this many iterations IPOPT may be going in circles, so its steps are damped ever more.
PATIENCE = 30


@dataclass(frozen=True)
class Ending:
    """The price of each metre by which a tank ends above or below a target.

    With no ``target`` the window is a cycle: the levels and flows should end as they began.
    """

    target: Array | None
    above: Array
    below: Array


@dataclass(frozen=True)
class NlpTrajectory:
    """A solution, or a guess at one, with a row for each slot or each edge."""

    edges: Array
    levels: Array
    run_fraction: Array
    setting: Array  #: each pump's speed, then each throttled valve's openness
    mixture: Array  #: the time for which each set of pumps runs

    def moved(self, edges: Array, *, cyclic: bool = False) -> NlpTrajectory:
        """As a guess for a later window. Past its end it repeats, or else runs at its mean."""
        slots = len(self.run_fraction)
        at = np.round((edges[:-1] - self.edges[0]) / (edges[1] - edges[0])).astype(int)
        at = at % slots if cyclic else np.minimum(at, slots)
        rise, run_fraction, setting, mixture = (
            np.concatenate([table, table.mean(axis=0, keepdims=True)])[at]
            for table in (
                np.diff(self.levels, axis=0),
                self.run_fraction,
                self.setting,
                self.mixture,
            )
        )
        levels = np.cumsum(np.vstack([self.levels[at[0]], rise]), axis=0)
        return NlpTrajectory(edges, levels, run_fraction, setting, mixture)


@dataclass(frozen=True)
class Optimum(NlpTrajectory):
    flows: Array  #: each control's mean flow
    objective: float
    converged: bool
    ruled: Switching


class Program:
    """The nonlinear program of one run.

    Args:
        scheduler: The on/off layer, which holds the problem and its model.
        objective: A slot's cost.
        floor: The level below which a tank's shortfall is counted.
        ending: What the levels at the window's end are worth.
        cost_weight: The objective's weight on a unit of money.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        objective: Callable[[Terms], Symbol],
        floor: Array,
        ending: Ending,
        cost_weight: float,
    ) -> None:
        self.scheduler, self.problem = scheduler, scheduler.problem
        self.predictor = predictor = scheduler.predictor
        self.objective, self.floor, self.ending = objective, floor, ending
        # At a negative price it would pay to pump into a full tank, so spilling must cost more.
        lift = self.problem.history.pump_head.max(initial=50.0)
        self.spill_price = cost_weight * predictor.storage.area * lift / 100  # kWh a metre, amply
        self._slot: tuple[Slot, Block] | None = None
        self._solvers: dict[int, Ipopt] = {}

    def first_guess(self, edges: Array) -> NlpTrajectory:
        """What the rules did."""
        run_fraction, path = baseline.rules_schedule(self.problem, self.predictor, edges)
        setting = np.tile(self.scheduler.resting, (len(run_fraction), 1))
        modes = self._solver(len(run_fraction))[0].modes
        return NlpTrajectory(
            edges, path.levels, run_fraction, setting, modes.together(run_fraction)
        )

    def solve(
        self,
        state: State,
        guess: NlpTrajectory,
        seconds: float,
        trace: dict[str, Any],
        *,
        free: bool = False,
        anchor: NlpTrajectory | None = None,
    ) -> Optimum:
        """Solve the guess's window from a state, or with ``free``, from the best levels.

        What is not smooth in the model is settled along ``anchor``, or else along the guess.
        Where the file's rules switch links by the levels, it also tries keeping them from doing so.
        IPOPT's progress is written to ``trace``, and reported as it goes.
        """
        window = Window(self.problem.network, state, guess.edges)
        deadline, found, failure = time.monotonic() + seconds, [], SolveError()
        hold = holding_levels(self.problem, self.predictor, window)
        for option in [hold, None] if hold else [None]:
            try:
                optimum = self._solve(window, guess, anchor, option, free, deadline, trace)
                found.append((optimum, dict(trace)))
            except SolveError as error:
                failure = error
        if not found:
            raise failure
        optimum, its_trace = min(found, key=lambda pair: pair[0].objective)
        trace.update(its_trace)
        return optimum

    def _solve(
        self,
        window: Window,
        guess: NlpTrajectory,
        anchor: NlpTrajectory | None,
        hold: Interval | None,
        free: bool,
        deadline: float,
        trace: dict[str, Any],
    ) -> Optimum:
        problem, predictor, storage = self.problem, self.predictor, self.predictor.storage
        state, pumps = window.state, len(problem.pumps)
        slot, solver = self._solver(window.slots)
        v, adjustable = slot.variables, predictor.adjustable
        measured = guess.levels[0] if free else storage.level(window.levels)
        levels = (guess.levels + measured - guess.levels[0]).clip(storage.bottom, storage.top)
        levels[0] = measured
        anchor = anchor or replace(guess, levels=levels)
        schedule = self._schedule(anchor)
        snapshots = Snapshots(slot.modes, window, schedule, anchor.levels, anchor.mixture, hold)
        data = slot.numbers(window, snapshots, anchor.levels, schedule.setting[:, adjustable])
        schedule = self._schedule(guess)
        run_fraction, setting = schedule.run_fraction, schedule.setting
        start, stall = slot.start(
            snapshots, levels, run_fraction, setting[:, adjustable], guess.mixture
        )
        data["spill_price"] -= data["price"].min(initial=0) * self.spill_price

        # (22f) and (22g), then what is known of the window's start.
        valves = np.ones(len(problem.valves))
        least = np.r_[np.full(pumps, baseline.LEAST_SPEED), baseline.LEAST_OPENNESS * valves]
        positive = dict.fromkeys(["shares", "worst", "lack", "spill", "below", "dry", "astray"], 0)
        slowest = np.maximum(least[adjustable], stall * (adjustable < pumps))
        low = v.pack(window.slots, -np.inf, settings=slowest, **positive)
        high = v.pack(
            window.slots,
            np.inf,
            shares=np.where(snapshots.possible[:, 1:], np.inf, 0),
            settings=np.r_[problem.full_speed, valves][adjustable],
            levels=storage.top,
            spill=data.pop("most_spill"),
        )
        known = {"last_run_fraction": [state.speeds[pump.id] > 0 for pump in problem.pumps]}
        fixed: dict[str, Any] = known if free else known | {"start": levels[0]}
        if state.flows and self.ending.target is not None:
            fixed["last_flows"] = [state.flows[c] / slot.unit for c in predictor.controls]
        for name, value in fixed.items():
            low[0, v.parts[name]] = high[0, v.parts[name]] = value

        places, target = self._places(slot, window.slots), self.ending.target
        miss = levels[-1] - (levels[0] if target is None else target)
        misses = np.maximum(np.r_[miss, -miss], 0)

        def joined(table: Array, last: Array) -> Array:
            return np.hstack([table[0, : slot.carried], table[:, slot.carried :].ravel(), last])

        def read(point: Array, name: str) -> Array:
            return np.asarray(point[places[:, v.parts[name]]])

        def path(point: Array) -> Array:
            return np.vstack([read(point, "start")[:1], read(point, "levels")])

        def watch(point: Array, objective: float, violation: float) -> None:
            trace["objective"].append(objective)
            trace["violation"].append(violation)
            trace.update(
                levels=storage.depth(path(point))[0],
                run_fraction=read(point, "run_fraction").clip(0, 1),
            )
            problem.report(trace)

        trace.update(
            time=window.edges, price=data["price"], status="solving",
            pumps=[pump.id for pump in problem.pumps], variables=int(places.max()) + 1,
            guess=storage.depth(levels)[0], objective=[], violation=[],
        )  # fmt: skip
        bounds = joined(low, 0 * misses), joined(high, np.inf + misses)

        def packed(point: Array) -> Array:
            solved = slot.hydraulics(snapshots, data["theta"], point[places])
            proximal_weight = 2 ** (max(len(trace["objective"]) - PATIENCE, 0) / 8)
            return slot.data.pack(
                window.slots, **data, **solved, proximal_weight=proximal_weight
            ).ravel()

        result = solver.solve(joined(start, misses), bounds, packed, deadline, watch)
        trace["status"] = result.status
        if not result.converged and not result.violation <= USABLE:
            raise SolveError(f"IPOPT found no plan that obeys the hydraulics: {result.status}.")
        point = result.point.clip(*bounds)
        setting[:, adjustable] = read(point, "settings")
        return Optimum(
            window.edges, path(point), read(point, "run_fraction").clip(0, 1), setting,
            slot.modes.mixture(read(point, "shares"), snapshots.base),
            read(point, "flows") * slot.unit, result.objective, result.converged,
            snapshots.ruled,
        )  # fmt: skip

    def plan(self, state: State, optimum: Optimum, trace: Trace) -> Plan:
        """Hand the first slot's mean flows to the on/off layer."""
        problem, pumps = self.problem, len(self.problem.pumps)
        delivery = self.scheduler.deliver(
            state,
            optimum.flows[0, :pumps],
            upcoming=optimum.flows[:2][-1, :pumps],
            run_fraction=optimum.run_fraction[0],
            settings=optimum.setting[0],
        )
        run_fraction = np.vstack(
            [
                delivery.run_fraction,
                optimum.run_fraction[1:] * (optimum.run_fraction[1:] >= SHORTEST),
            ]
        )
        speeds = np.vstack([delivery.speeds, optimum.setting[1:, :pumps]])
        depths = self.predictor.storage.depth(optimum.levels)[0]
        return Plan(
            pumps=delivery.orders,
            valves={
                v.id: float(optimum.setting[0, i]) for i, v in enumerate(problem.valves, pumps)
            },
            prediction=Prediction(optimum.edges, depths, speeds, run_fraction),
            trace=trace,
            converged=optimum.converged,
            warning=delivery.warning,
        )

    def _schedule(self, course: NlpTrajectory) -> Schedule:
        """A trajectory's run fractions where the pumps are available, with idle ones at resting speed."""
        run_fraction, setting = (
            course.run_fraction * self.problem.available(course.edges),
            course.setting.copy(),
        )
        idle, pumps = run_fraction < SHORTEST, slice(0, run_fraction.shape[1])
        setting[:, pumps] = np.where(idle, self.scheduler.resting[pumps], setting[:, pumps])
        return Schedule(
            np.where(idle, 0, run_fraction), np.zeros(run_fraction.shape, dtype=bool), setting
        )

    def _solver(self, slots: int) -> tuple[Slot, Ipopt]:
        """Build what has not been built, unless it would be too large."""
        self._check_size(slots, len(self.problem.pumps) + 1)
        if self._slot is None:
            modes = Modes(self.problem, self.predictor)
            self._check_size(slots, len(modes.flips))
            slot = Slot(modes, self.floor, self.scheduler.unit)
            self._slot = slot, slot.block(self.objective)
        slot, block = self._slot
        if slots not in self._solvers:
            self.problem.report(None)
            places, carried = self._places(slot, slots), slot.carried
            last = places[-1, places.shape[1] - carried] + np.arange(carried + 2 * len(self.floor))
            ends = np.r_[places[0, :carried], last][None]
            self._solvers[slots] = Ipopt([(block, places), (self._ends(carried), ends)])
        return slot, self._solvers[slots]

    def _check_size(self, slots: int, modes: int) -> None:
        if (flows := slots * modes * len(self.problem.network.links)) > MAX_FLOWS:
            raise SolveError(
                f"This network is too large for IPOPT: at least {flows:,} flows "
                f"over {slots} steps. Drive fewer pumps, look less far ahead, or use GP-MPC."
            )

    @staticmethod
    def _places(slot: Slot, slots: int) -> Any:
        size = slot.variables.size
        return np.arange(slots)[:, None] * (size - slot.carried) + np.arange(size)

    def _ends(self, carried: int) -> Block:
        """The first slot's first variables, the last one's last, and the target's misses."""
        ending, tanks = self.ending, len(self.floor)
        flows = slice(tanks, tanks + len(self.predictor.controls))
        first, last, above, below = (ca.SX.sym("v", n) for n in (carried, carried, tanks, tanks))
        target = first[:tanks, 0] if ending.target is None else ending.target
        zero = [last[:tanks, 0] - target - above + below]
        zero += [last[flows, 0] - first[flows, 0]] * (ending.target is None)
        cost = ca.dot(ending.above, above) + ca.dot(ending.below, below)
        nothing = ca.SX(0, 1)
        return Block(
            ca.vertcat(first, last, above, below), nothing, cost, ca.vertcat(*zero), nothing
        )
