"""One step of the search: a linear program that moves the switch times and the speeds.

The switches and the control steps cut a run into segments. In segment i, of length Δᵢ, the same
pumps run throughout, the levels x rise at fᵢ(x, s) and the cost grows at cᵢ(x, s), where s are the
speeds. Small changes δ then obey

    δxᵢ₊₁ − δxᵢ = fᵢ δΔᵢ + Δᵢ (∂fᵢ/∂x δx + ∂fᵢ/∂s δs)
    δcost = Σ cᵢ δΔᵢ + Δᵢ (∂cᵢ/∂x δx + ∂cᵢ/∂s δs)

where δx on the right is the mean of the segment's two ends. f, c and their slopes come from
snapshots in EPANET. The program finds the least cost within the limits and a trust region.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from wdnlab.control.affine import Affine, LinearProgram
from wdnlab.control.baseline import setting_range
from wdnlab.epanet.sandbox import Trial
from wdnlab.network.units import HOUR, Array
from wdnlab.study.optimum.goal import OVER_THE_CAP, SLIGHT, Goal
from wdnlab.study.optimum.rates import Rates
from wdnlab.study.optimum.schedule import Schedule, joined
from wdnlab.study.optimum.segments import Segments

#: A speed may change by this much for each hour of the trust region.
SPEED_PER_HOUR = 0.1
#: A pump's cost grows with about the cube of its speed, so its curvature is about this.
CURVATURE = 3.0


class SwitchProgram(LinearProgram):
    """The linear program about one schedule. Times are in hours, and money in ``goal.hour``.

    Args:
        goal: What to minimise.
        schedule: The schedule to improve.
        segments: Its segments, with those of any new runs and rests on offer.
        rates: What happens in each segment.
        trials: The schedule's runs in EPANET. The limits must hold in all of them.
        radius: The trust region: the most that a switch may move, in seconds.
        cap: The power in kW above which a segment is to be avoided.
    """

    def __init__(
        self,
        goal: Goal,
        schedule: Schedule,
        segments: Segments,
        rates: Rates,
        trials: Sequence[Trial],
        radius: float,
        cap: float,
    ) -> None:
        super().__init__()
        self.goal, self.schedule, self.trials = goal, schedule, trials
        self.switches, self.segments, self.rates = segments.switches, segments, rates
        self.radius, self.hours = radius, np.diff(segments.time) / HOUR

        self.shift = self._shifts()  #: (instants,)
        self.longer = self.shift[1:] - self.shift[:-1]  #: (segments,)
        self.level = self._levels()  #: (instants, tanks)
        self.setting = self._settings()  #: (steps, adjustable controls)
        # What each segment's rates depend on: its mean levels and its settings.
        self.mean_level = (self.level[:-1] + self.level[1:]) * 0.5
        self.own_setting = self.setting[segments.step]
        # The hours by which each tank is shut for longer, because it is full.
        self.shut = self.variable(rates.stays_full.shape, *rates.shut_range)

        self._balance_tanks()
        self._keep_levels()
        self._keep_pressures()
        self._keep_order()
        self._pay(cap)

    def solve(self) -> tuple[Schedule, float] | None:
        """The schedule that the program prefers, and its change in the bill plus its penalty."""
        constraints = []
        for equalities in (True, False):
            row, column, value, constant = self.rows(equalities=equalities)
            matrix = sp.csc_array((value, (row, column)), shape=(len(constant), self.size))
            constraints.append(
                LinearConstraint(matrix, -constant, -constant if equalities else np.inf)
            )
        result = milp(self.gradient(), constraints=constraints, bounds=Bounds(*self.bounds()))
        if result.x is None:
            return None
        switches, schedule = self.switches, self.schedule
        moved = np.rint(switches.time + HOUR * self.shift.value(result.x)[self.segments.of_switch])
        pairs, pumps = moved.astype(int).reshape(-1, 2), switches.pump[::2]
        runs = [joined(map(tuple, pairs[pumps == p].tolist())) for p in range(len(schedule.runs))]
        setting = schedule.setting.copy()
        setting[:, self.rates.adjustable] += self.setting.value(result.x)
        setting = np.clip(setting, *setting_range(self.goal.problem))
        moved_on = dataclasses.replace(schedule, runs=tuple(runs), setting=setting)
        return moved_on.with_idle_speeds(), float(result.fun) * self.goal.hour

    def _shifts(self) -> Affine:
        """How far each instant moves. A switch has its bounds, and a step's edge stays put."""
        segments, switches = self.segments, self.switches
        earlier, later = np.zeros((2, len(segments.time)))
        earlier[segments.of_switch] = np.minimum(switches.time - switches.earliest, self.radius)
        later[segments.of_switch] = np.minimum(switches.latest - switches.time, self.radius)
        earlier[segments.triggered] = later[segments.triggered] = np.inf
        back = self.variable(earlier.shape, 0, earlier / HOUR)
        forward = self.variable(later.shape, 0, later / HOUR)
        self.add_cost((back + forward) * self.goal.friction)
        return forward - back

    def _levels(self) -> Affine:
        """How the levels change. A full tank stays full, and a trigger acts at the same level."""
        segments = self.segments
        top = [tank.max_level for tank in self.goal.problem.network.tanks]
        high = np.maximum(top - segments.level, 0)
        fixed = np.vstack([np.ones(len(top), dtype=bool), self.rates.stays_full])
        fixed[segments.triggered, segments.trigger_tank] = True
        return self.variable(high.shape, np.where(fixed, 0, -np.inf), np.where(fixed, 0, high))

    def _settings(self) -> Affine:
        """How the speeds and the openness change, in the steps in which they have an effect."""
        adjustable = self.rates.adjustable
        now, reach = self.schedule.setting[:, adjustable], SPEED_PER_HOUR * self.radius / HOUR
        low, high = (bound[adjustable] for bound in setting_range(self.goal.problem))
        used = np.zeros(now.shape)
        np.add.at(
            used,
            self.segments.step,
            self.hours[:, None] * (self.segments.orders[:, adjustable] > 0),
        )
        slower = self.variable(now.shape, 0, np.clip(now - low, 0, reach) * (used > 0))
        faster = self.variable(now.shape, 0, np.clip(high - now, 0, reach) * (used > 0))
        # A linear program would push every speed to a bound, past the best. This charge is about
        # what the curvature would cost there, so it holds back the changes that would not pay.
        each = CURVATURE * (reach / 4 + self.goal.friction) / max(len(self.schedule.runs), 1)
        self.add_cost((slower + faster) * (each * used))
        return faster - slower

    def _change(self, by_level: Array, by_setting: Array) -> Affine:
        """(segments, outputs): the change in some rates, given their slopes on the last axis."""
        from_levels = (self.mean_level[:, None] * by_level).sum()
        return from_levels + (self.own_setting[:, None] * by_setting).sum()

    def _balance_tanks(self) -> None:
        rates, rise = self.rates, self.rates.rise
        faster = self._change(rates.by_level[:, rise], rates.by_setting[:, rise])
        gained = self.longer[:, None] * rates.value[:, rise] + faster * self.hours[:, None]
        gained += (self.shut[:, None] * rates.by_shutting[:, rise]).sum()
        self.require(self.level[1:] - self.level[:-1] == gained - rates.overdrawn)

    def _keep_levels(self) -> None:
        goal, time = self.goal, self.segments.time
        short, plant = map(self.segments.levels_in, self.trials)
        lowest = np.minimum(short, plant + goal.slack[1])
        aim = goal.floor(time, lowest) + goal.clearance * (time > 0)[:, None]
        room = lowest - np.minimum(aim, [tank.max_level for tank in goal.problem.network.tanks])
        # Levels that cannot fall to their limit within the trust region need no constraint.
        reach = 0.1 + 4 * self.radius / HOUR * np.abs(self.rates.value[:, self.rates.rise]).max(0)
        instant, tank = np.nonzero(room < reach)
        step = goal.step_of(time)
        missing = self.variable((step[-1] + 1, len(goal.metre)), low=0)
        self.require(
            self.level[instant, tank] + missing[step[instant], tank] >= -room[instant, tank]
        )
        self.add_cost(missing * (goal.metre / goal.hour))

    def _keep_pressures(self) -> None:
        rates, segments = self.rates, self.segments
        spare = rates.value[:, rates.spare]
        if not spare.size:
            return
        # A snapshot is at the middle of its segment. The trials know the lowest pressure in it.
        measured = np.min([segments.least(trial, trial.spare) for trial in self.trials], axis=0)
        spare = spare - spare.min(axis=1, keepdims=True) + measured[:, None]
        after = self._change(rates.by_level[:, rates.spare], rates.by_setting[:, rates.spare])
        # Pressures that cannot fall to their limit within the trust region need no constraint.
        near = np.nonzero((spare < 3 + 10 * self.radius / HOUR) & (self.hours > 0)[:, None])
        step = self.goal.step_of(segments.time[1:])
        lacking = self.variable((step[-1] + 1,), low=0)
        self.require(after[near] + lacking[step[near[0]]] >= -spare[near] - SLIGHT / 2)
        self.add_cost(lacking * (self.goal.pressure / self.goal.hour))

    def _keep_order(self) -> None:
        """Keep runs and rests long enough, and the switches of interacting pumps in their order."""
        time = self.shift[self.segments.of_switch] + self.switches.time / HOUR
        first, second, least = self.switches.gaps
        self.require(time[second] - time[first] >= least / HOUR)

    def _pay(self, cap: float) -> None:
        goal, rates, price = self.goal, self.rates, self.segments.price / self.goal.hour

        def cost(effects: Array) -> Array:
            return np.asarray(np.einsum("sp...,sp->s...", effects[:, rates.power], price))

        self.add_cost(self.longer * cost(rates.value))
        self.add_cost(self.mean_level * (cost(rates.by_level) * self.hours[:, None]))
        self.add_cost(self.own_setting * (cost(rates.by_setting) * self.hours[:, None]))
        while_shut = (goal.stall * rates.by_shutting[:, rates.stalled] + goal.shut) / goal.hour
        self.add_cost(self.shut * (cost(rates.by_shutting) + while_shut))

        # A segment that breaks a limit is charged by the hour, so that it shrinks or never begins.
        power = rates.value[:, rates.power].sum(axis=1)
        deficit = -rates.value[:, rates.spare].min(axis=1, initial=0.0) - SLIGHT
        charge = goal.stall * rates.value[:, rates.stalled] + goal.pressure * np.maximum(deficit, 0)
        charge = charge / goal.hour + OVER_THE_CAP * (power > cap)
        self.add_cost(self.longer * charge)
        self.require((self.longer + self.hours)[charge > 0] >= 0)

        if goal.peak_price and (counted := (self.hours > 0) & (power <= cap)).any():
            slopes = (
                x[:, rates.power].sum(axis=1)[:, None] for x in (rates.by_level, rates.by_setting)
            )
            higher = self.variable((1,))
            after = self._change(*slopes)[:, 0] + (power - power[counted].max())
            self.require(higher >= after[counted])
            self.add_cost(higher * (goal.peak_price / goal.hour))
