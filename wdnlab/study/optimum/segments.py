"""A run cut into segments, in each of which the same pumps run against the same demand."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.protocol import Problem
from wdnlab.epanet.sandbox import Sandbox, Trial
from wdnlab.network.triggers import read_thresholds
from wdnlab.network.units import Array, Indices
from wdnlab.study.optimum.schedule import Schedule
from wdnlab.study.optimum.switches import Switches, periods

#: A rule that acts with its tank within this many metres of its level was triggered by that tank.
TRIGGERED = 0.05


@dataclass(frozen=True, eq=False)
class Segments:
    """The instants that cut a run into segments. Some segments have no length.

    Attributes:
        switches: The switches that are among them.
        time, level: At each instant.
        of_switch: The instant of each switch.
        triggered, trigger_tank: The instants at which a tank's level made one of the file's rules
            act, and those tanks.
        middle: The second in the middle of each segment.
        step: Its control step.
        orders: (segments, controls): the settings, with 0 for a pump that is off.
        price: (segments, all pumps).
    """

    switches: Switches
    time: Array
    level: Array
    of_switch: Indices
    triggered: Indices
    trigger_tank: Indices
    middle: Indices
    step: Indices
    orders: Array
    price: Array

    def levels_in(self, trial: Trial) -> Array:
        """(instants, tanks): a trial's levels."""
        return _at(self.time, trial.time, trial.level)

    def total(self, trial: Trial, values: Array) -> Array:
        """(segments, columns): a trial's (steps, columns) values, summed over the hours."""
        so_far = np.cumsum(np.vstack([0 * values[:1], values * trial.hours[:, None]]), axis=0)
        return np.diff(_at(self.time, trial.time, so_far), axis=0)

    def least(self, trial: Trial, values: Array) -> Array:
        """(segments,): the least of a trial's (steps,) values."""
        first = np.searchsorted(trial.time, self.time[:-1], side="right") - 1
        return np.asarray(np.minimum.reduceat(values, np.minimum(first, len(values) - 1)))


class Cutter:
    """Cuts one trial after another into segments."""

    def __init__(self, problem: Problem, sandbox: Sandbox) -> None:
        self.problem, self.sandbox, network = problem, sandbox, sandbox.network
        times = periods(problem, network)
        conditions = network.prices(times), network.demands(times), network.source_heads(times)
        changes = np.r_[True, np.diff(np.hstack(conditions), axis=0).any(axis=1), True]
        self.edges = times[changes | (times % problem.step == 0)]
        column = {link.id: i for i, link in enumerate(sandbox.links)}
        self.thresholds = [
            (column[threshold.action.link], threshold.tank, threshold.level)
            for rule in network.controls + network.rules
            for threshold in read_thresholds(network, rule)
        ]

    def segments(self, schedule: Schedule, switches: Switches, trial: Trial) -> Segments:
        """Cut a trial at the switches, at the edges of the steps and where the file's rules act."""
        acts, tanks = self._rules_acting(trial)
        nudged = np.r_[switches.nudged, acts, self.edges]
        order = np.argsort(nudged, kind="stable")
        instant = np.argsort(order)
        time = np.r_[switches.time, np.rint(acts), self.edges][order]
        of_switch, of_act = np.split(
            instant[: len(switches.time) + len(acts)], [len(switches.time)]
        )

        middle = ((nudged[order][:-1] + nudged[order][1:]) / 2).astype(np.intp)
        step = middle // self.problem.step
        switched = np.zeros((len(time), len(schedule.runs)), dtype=int)
        switched[of_switch, switches.pump] = 1
        orders = schedule.setting[step]
        orders[:, : len(schedule.runs)] *= np.cumsum(switched, axis=0)[:-1] % 2
        level, price = _at(time, trial.time, trial.level), self.sandbox.prices(middle)
        triggered, tanks = of_act[tanks >= 0], tanks[tanks >= 0]
        return Segments(
            switches, time, level, of_switch, triggered, tanks, middle, step, orders, price
        )

    def _rules_acting(self, trial: Trial) -> tuple[Array, Indices]:
        """When the file's rules changed a link, and the tank that triggered each; −1 for none."""
        changed = (np.diff(trial.links, axis=0) != 0) & self.sandbox.ruled
        instants, tanks = np.flatnonzero(changed.any(axis=1)) + 1, []
        for i in instants:
            triggers = (
                tank
                for link, tank, level in self.thresholds
                if changed[i - 1, link] and abs(trial.level[i, tank] - level) < TRIGGERED
            )
            tanks.append(next(triggers, -1))
        return trial.time[instants] + 0.05, np.array(tanks, dtype=np.intp)


def _at(times: Array, known: Array, values: Array) -> Array:
    """(times, columns): values that are given at the ``known`` times, interpolated."""
    columns = [np.interp(times, known, column) for column in values.T]
    return np.array(columns).reshape(-1, len(times)).T
