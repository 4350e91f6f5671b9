"""Linearising a window: solve each hydraulic step's snapshot, and find how it responds."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from wdnlab.hydraulics.coarse import CoarseModel
from wdnlab.hydraulics.combinations import Stations
from wdnlab.hydraulics.differences import Flipper
from wdnlab.hydraulics.laws import Tangents
from wdnlab.hydraulics.linear import Frame, Layout, Linear
from wdnlab.hydraulics.model import Model, Solution
from wdnlab.hydraulics.outputs import AT_RISK, Outputs
from wdnlab.hydraulics.rules import RuleBook, RuleFollower
from wdnlab.hydraulics.status import HEAD_TOLERANCE
from wdnlab.hydraulics.storage import Storage, Trajectory
from wdnlab.hydraulics.warm import WarmStarts
from wdnlab.hydraulics.window import Schedule, Switching, Window, cut
from wdnlab.network.network import Network
from wdnlab.network.units import HOUR, Array, Mask


class Predictor:
    """Predicts a network under a schedule for some of its pumps and valves.

    Args:
        network: The network, with its forecast demand and its prices.
        controls: The driven pumps, then the throttled valves.
        adjustable: Which of them have a continuous setting.
        min_pressure: Each junction's pressure limit.
        usual_levels: A past record of the tanks' levels, to tell which stand full or empty.
    """

    def __init__(
        self,
        network: Network,
        controls: Sequence[str],
        adjustable: Mask,
        min_pressure: Array,
        usual_levels: Array,
    ) -> None:
        self.model = model = Model(network)
        self.storage = storage = Storage(network)
        self.controls, self.book = list(controls), RuleBook(network, controls)
        names = [*controls, *self.book.links]
        self.switched = np.array([network.link_index[name] for name in names], dtype=np.intp)
        self.adjustable = np.flatnonzero(adjustable)
        self.layout = Layout(len(network.tanks), len(controls), len(self.adjustable))
        self.outputs = Outputs(
            model, storage, self.switched[: len(controls)], adjustable, min_pressure
        )
        # A tank that merely touches its top is left to the spill. One that stands there is shut.
        one_link = np.bincount(model.tank_of, minlength=len(network.tanks)) == 1
        self.stands_full = ((usual_levels > storage.top - 1e-3).mean(axis=0) > 0.1) & one_link
        self.stands_empty = (usual_levels < storage.bottom + 1e-3).mean(axis=0) > 0.2
        self._timetable: tuple[Window, Switching] | None = None
        self._warm = WarmStarts(model)
        pumps = int((self.switched[: len(controls)] < model.laws.pumps.stop).sum())
        self.follower = RuleFollower(self.book, storage, self.controls[:pumps])
        self.stations = Stations(model, self.switched[:pumps], usual_levels.mean(axis=0))
        self._coarse = CoarseModel(len(network.links), pumps, self.layout.margins.start + AT_RISK)
        self._flipper = Flipper(model, self.switched, self.stations)

    def linearise(
        self,
        window: Window,
        schedule: Schedule,
        near: Trajectory,
        ruled: Switching | None,
        *,
        run_fractions: Mask | bool,
    ) -> Linear:
        """Solve the true hydraulics of each hydraulic step at levels ``near``, and take their tangents.

        ``ruled`` is the last estimate of what the file's rules will do, if there is one. With
        ``run_fractions``, the derivatives in the pumps' run fractions are found too: all, or those marked.
        """
        if ruled is None or self.book.by_clock:
            ruled = self.expect_rules(window, schedule, near)
        run_fraction, coarse = schedule.run_fraction, self._coarse.slots(window)
        pumps, solved_for = slice(0, run_fraction.shape[1]), schedule
        wanted = np.full((window.slots, len(self.switched)), not self.book.by_clock)
        wanted[:, : len(self.controls)] = False
        wanted[:, pumps] = run_fractions
        if coarse.any():
            solved_for = dataclasses.replace(
                schedule, run_fraction=np.where(coarse[:, None], run_fraction.round(), run_fraction)
            )
            wanted[:, pumps] = (
                run_fractions | (solved_for.run_fraction != run_fraction)
            ) & ~self._coarse.known(window)
        frame = dataclasses.replace(self.frame(window, solved_for, near, ruled), schedule=schedule)

        linear, by_share = self._solve(frame, wanted)
        linear.by_run_fraction[:] = by_share[:, :, pumps]
        if coarse.any():
            effects = self._coarse.effects(
                window, linear.per_slot(linear.by_run_fraction), wanted[:, pumps]
            )
            linear.by_run_fraction[coarse[frame.steps.slot]] = 0
            linear.by_run_fraction[frame.steps.first[:-1][coarse]] = effects
            linear.drift[:] = (
                linear.by_run_fraction
                @ (run_fraction - solved_for.run_fraction)[frame.steps.slot, :, None]
            )[..., 0]
        if self.book.by_clock:
            return linear
        return self._with_rules(linear, by_share[:, :, len(self.controls) :])

    def _solve(self, frame: Frame, wanted: Mask) -> tuple[Linear, Array]:
        """The tangent model, and its derivatives in the open shares that are ``wanted``.

        Each of those is the outputs with the link open, less the outputs with it closed.
        """
        window, switching, steps = frame.window, frame.switching, frame.steps
        at_edge, count = (switching.at <= 0) | (switching.at >= 1), len(steps.slot)
        flips = self._flipper.flips(frame.given, steps, switching, wanted & at_edge)
        pattern_step = steps.pattern_step[flips.segment]
        solved = self._warm.solve(flips.given, window.pattern_edges[pattern_step], self.switched)
        around = solved.take(slice(0, count))
        linear = self.about(
            frame, around, self.model.laws.tangent(around.flow, frame.given.setting)
        )

        by_share = np.zeros((*linear.value.shape, len(self.switched)))
        summed, hours = slice(0, self.layout.margins.start), window.step / HOUR
        if len(flips.link):
            values = self.outputs.values(flips.given, solved, window.price[:, pattern_step])
            change = np.where(flips.opens, hours, -hours)[:, None] * (
                values[count:] - values[flips.before]
            )
            by_share[flips.segment[count:], summed, flips.link] = change
        slot, link = np.nonzero(~at_edge & wanted)
        if len(slot):
            after = steps.after[slot, link]
            sign = hours * (1.0 * switching.open[0, slot, link] - switching.open[1, slot, link])
            by_share[after - 1, summed, link] = sign[:, None] * linear.value[after - 1, summed]
            by_share[after, summed, link] = -sign[:, None] * linear.value[after, summed]
        return linear, by_share

    def about(self, frame: Frame, around: Solution, tangents: Tangents) -> Linear:
        """The linear model that some monomials make, with no derivatives in the run fractions."""
        price = frame.window.price[:, frame.steps.pattern_step]
        solution, value, slope, at_risk = self.outputs.linearised(
            frame.given, around, tangents, price, frame.point
        )
        return Linear(
            **vars(frame),
            layout=self.layout,
            storage=self.storage,
            value=value,
            slope=slope,
            by_run_fraction=np.zeros((*value.shape, frame.schedule.run_fraction.shape[1])),
            drift=np.zeros(value.shape),
            around=around,
            tangents=tangents,
            solution=solution,
            at_risk=at_risk,
        )

    def frame(
        self, window: Window, schedule: Schedule, near: Trajectory, ruled: Switching
    ) -> Frame:
        """Cut the window into hydraulic steps, each to be solved at the levels ``near``."""
        switching = Switching.join([schedule.switching(), ruled])
        steps = cut(window, switching)
        storage, seconds = self.storage, np.maximum(np.diff(steps.time), 1)
        theta = np.maximum(1 - self.model.network.times.hydraulic_step / seconds, 0) / 2
        ends = near.at(steps.time)
        ends[0] = storage.level(window.levels)
        inside = ends[:-1] + theta[:, None] * np.diff(ends, axis=0)
        point = np.minimum(np.maximum(inside, storage.bottom), storage.top)
        given = self.model.conditions(
            window.demand[:, steps.pattern_step],
            storage.depth(point)[0].T,
            window.source_heads[:, steps.pattern_step],
        )
        given.open[self.switched], given.setting[self.switched] = steps.open, steps.setting
        full = (ends >= storage.top - HEAD_TOLERANCE) & ~storage.overflows
        empty = ends <= storage.bottom + HEAD_TOLERANCE
        given.full[:] = (full[:-1] & self.stands_full).T
        given.empty[:] = (empty[:-1] & self.stands_empty).T
        given.full[:, 0], given.empty[:, 0] = full[0], empty[0]
        return Frame(window, schedule, ruled, switching, steps, theta, point, given)

    def expect_rules(self, window: Window, schedule: Schedule, near: Trajectory) -> Switching:
        """A first estimate of what the file's rules will do, from a guess at the levels."""
        if self.book.by_clock and self._timetable and self._timetable[0] is window:
            return self._timetable[1]
        network = self.model.network
        unknown = np.full(len(network.nodes), np.nan), np.full(len(network.links), np.nan)
        rise = np.diff(near.at(window.edges), axis=0) * (HOUR / window.step)
        ruled = self.follower.follow(window, schedule, lambda k, _: rise[k], lambda _: unknown)
        self._timetable = (window, ruled)
        return ruled

    def _with_rules(self, linear: Linear, by_share: Array) -> Linear:
        """Follow the rules along the linear model, and add the effect of any change."""
        steps, solution, rise = linear.steps, linear.solution, self.layout.rise
        hours, assumed = linear.window.step / HOUR, linear.ruled.share_open()
        mean = np.diff(linear.levels[steps.first], axis=0) / hours
        effect = linear.per_slot(by_share[:, rise]) / hours
        longest = [a + np.argmax(linear.hours[a:b]) for a, b in itertools.pairwise(steps.first)]
        ruled = self.follower.follow(
            linear.window,
            linear.schedule,
            lambda k, is_open: mean[k] + effect[k] @ (is_open - assumed[k]),
            lambda k: (solution.head[:, longest[k]], solution.flow[:, longest[k]]),
        )
        change = (ruled.share_open() - assumed)[steps.slot, :, None]
        return dataclasses.replace(
            linear, ruled=ruled, drift=linear.drift + (by_share @ change)[..., 0]
        )
