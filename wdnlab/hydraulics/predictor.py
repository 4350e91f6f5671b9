"""Linearising a window: solve each hydraulic step's snapshot, and find how it responds."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from wdnlab.hydraulics.coarse import CoarseModel
from wdnlab.hydraulics.combinations import Stations
from wdnlab.hydraulics.differences import OnOffDifferences
from wdnlab.hydraulics.linear import Frame, Linear, Linearised
from wdnlab.hydraulics.model import Conditions, Model, Solution
from wdnlab.hydraulics.outputs import AT_RISK, Outputs
from wdnlab.hydraulics.ruled import RuledLinks
from wdnlab.hydraulics.rules import RuleBook, RuleFollower
from wdnlab.hydraulics.solver import StepSolver
from wdnlab.hydraulics.status import HEAD_TOLERANCE
from wdnlab.hydraulics.stiff import settle, settle_differences
from wdnlab.hydraulics.storage import Storage, Trajectory
from wdnlab.hydraulics.window import Schedule, Switching, Window, cut
from wdnlab.network.network import Network
from wdnlab.network.triggers import altitude_valves
from wdnlab.network.units import HOUR, Array, Mask

#: A tank stands full if the rules keep it at its top for this share of the time, and stands empty
#: likewise. The prediction then shuts it, as EPANET does. One that merely touches its top spills.
STANDS_FULL, STANDS_EMPTY = 0.1, 0.2
#: A tank that rises more metres than this past its altitude valve is filled some other way too.
OVERSHOOT = 0.1


class Predictor:
    """Predicts a network under a schedule for some of its pumps and valves.

    Args:
        network: The network, with its forecast demand and its prices.
        controls: The driven pumps, then the throttled valves.
        adjustable: Which of them have a continuous setting.
        min_pressure: (junctions,): each one's pressure limit in metres.
        usual_levels: (times, tanks): a past record, to tell which tanks stand full or empty.

    Attributes:
        switched: The links that may switch: the controls, and then those left to the rules.
        stations: How the driven pumps affect one another.
    """

    def __init__(
        self,
        network: Network,
        controls: Sequence[str],
        adjustable: Mask,
        min_pressure: Array,
        usual_levels: Array,
    ) -> None:
        self.model = model = Model(network, controls)
        self.controls, not_ruled = list(controls), [*controls, *model.companions.names]
        # An altitude valve switches too often to be followed. It is left open, and its tank spills.
        valves = [
            valve
            for valve in altitude_valves(network)
            if valve.opened.link not in not_ruled
            and usual_levels[:, valve.tank].max() < valve.level + OVERSHOOT
        ]
        for valve in valves:
            model.hold(valve.opened)
        self.storage = storage = Storage(network, valves)
        self.book = RuleBook(network, not_ruled + [valve.opened.link for valve in valves])
        names = [*controls, *self.book.links]
        self.switched = np.array([network.link_index[name] for name in names], dtype=np.intp)
        self.adjustable = np.flatnonzero(adjustable)
        driven = self.switched[: len(controls)]
        pumps = int((driven < model.laws.pumps.stop).sum())
        self._driven = driven[:pumps] - model.laws.pumps.start
        self.outputs = Outputs(model, storage, driven, adjustable, min_pressure)
        self.layout = self.outputs.layout
        self.follower = RuleFollower(self.book, storage, self.controls[:pumps])
        self.stations = Stations(model, driven, adjustable, usual_levels.mean(axis=0))

        at_top = (usual_levels > storage.top - 1e-3).mean(axis=0)
        at_bottom = (usual_levels < storage.bottom + 1e-3).mean(axis=0)
        one_link = np.bincount(model.tank_of, minlength=len(network.tanks)) == 1
        self.stands_full = (at_top > STANDS_FULL) & one_link
        self.stands_empty = at_bottom > STANDS_EMPTY

        self._timetable: tuple[Window, Switching] | None = None
        self._solver = StepSolver(self.outputs, self.switched)
        self.coarse = CoarseModel(len(network.links), pumps, self.layout.margins.start + AT_RISK)
        self._differences = OnOffDifferences(model, self.switched, self.stations)

    def linearise(
        self,
        window: Window,
        schedule: Schedule,
        near: Trajectory,
        ruled: Switching | None,
        *,
        run_fractions: Mask | bool,
        follow: bool = True,
    ) -> Linear:
        """Solve the true hydraulics of each hydraulic step, and take their tangents.

        Args:
            window: The measured state and the forecast.
            schedule: What the controls do.
            near: An estimate of the levels, at which the snapshots are solved.
            ruled: The last estimate of what the file's rules will do, if there is one.
            run_fractions: Which derivatives in the pumps' run fractions to find: all, none, or
                those that a (slots, pumps) mask marks.
            follow: If False, the ruled links do what ``ruled`` says, whatever the levels.
        """
        if self.coarse.slots(window).any():
            linear = self._coarsely(window, schedule, near, ruled, run_fractions)
        else:
            (linear,) = self.about([self.frame(window, schedule, near, ruled)])
            if run_fractions is not False:
                self.differentiate(linear, run_fractions)
        return self.followed(linear) if follow else linear

    def followed(self, linear: Linear) -> Linear:
        """The same model, with the file's rules acting at the times that its own levels give."""
        if self.book.by_clock:
            return linear
        return RuledLinks(self.follower, linear, self._by_share).followed()

    def differentiate(self, linear: Linear, wanted: Mask | bool) -> None:
        """Fill in ``linear.by_run_fraction`` where a (slots, pumps) mask is True.

        Each derivative takes another snapshot, so they are best left until a program needs them.
        """
        window, steps, pumps = linear.window, linear.steps, slice(len(self._driven))
        coarse = self.coarse.slots(window)
        fresh = np.zeros((window.slots, len(self.switched)), dtype=bool)
        fresh[:, pumps] = wanted
        if coarse.any():
            fresh[:, pumps] &= ~self.coarse.known(window)
        linear.by_run_fraction[:] = self._by_share(linear, fresh)[:, :, pumps]
        if coarse.any():
            found = linear.per_slot(linear.by_run_fraction)
            effects = self.coarse.effects(window, found, fresh[:, pumps])
            linear.by_run_fraction[coarse[steps.slot]] = 0
            linear.by_run_fraction[steps.first[:-1][coarse]] = effects

    def _coarsely(
        self,
        window: Window,
        schedule: Schedule,
        near: Trajectory,
        ruled: Switching | None,
        wanted: Mask | bool,
    ) -> Linear:
        """Solve the coarse slots with each pump simply on or off, and add the part-slot runs."""
        run_fraction = schedule.run_fraction
        ruled = ruled or self.expect_rules(window, schedule, near)
        rounded = np.where(self.coarse.slots(window)[:, None], run_fraction.round(), run_fraction)
        frame = self.frame(window, dataclasses.replace(schedule, run_fraction=rounded), near, ruled)
        (linear,) = self.about([dataclasses.replace(frame, schedule=schedule)])
        wanted = wanted | (rounded != run_fraction)
        if wanted.any():
            self.differentiate(linear, wanted)
            left_over = (run_fraction - rounded)[frame.steps.slot, :, None]
            linear.drift[:] = (linear.by_run_fraction @ left_over)[..., 0]
        return linear

    def about(self, frames: Sequence[Frame]) -> list[Linear]:
        """The tangent model of each frame, as yet without derivatives in the run fractions.

        On a small network, several frames take little longer than one.
        """
        solved = self._solver.solve(frames, self.coarse.slots(frames[0].window))
        return list(map(self._linear, frames, solved))

    def _linear(self, frame: Frame, solved: Linearised) -> Linear:
        by_level = solved.slope[:, :, self.layout.rise].copy()
        linear = Linear(
            **vars(frame),
            **vars(solved),
            layout=self.layout,
            storage=self.storage,
            own_value=solved.value.copy(),
            by_level=by_level,
            settling=np.zeros(by_level.shape),
            by_run_fraction=np.zeros((*solved.value.shape, len(self._driven))),
            drift=np.zeros(solved.value.shape),
            model=self.model,
            driven=self._driven,
        )
        settle(linear)
        return linear

    def _by_share(self, linear: Linear, wanted: Mask) -> Array:
        """The derivatives in the share of a slot for which a link is open.

        ``wanted`` is (slots, switched links), and the result is (steps, outputs, switched links).
        Each is the outputs with the link open, less the outputs with it closed.
        """
        switching, steps, value = linear.switching, linear.steps, linear.own_value
        by_share = np.zeros((*value.shape, len(self.switched)))
        summed, hours = slice(0, self.layout.margins.start), linear.window.hours
        at_edge = (switching.at <= 0) | (switching.at >= 1)
        # A switch at a slot's edge needs a trial.
        if trials := self._differences.trials(steps, switching, wanted & at_edge):
            difference = self._solver.differences(linear, value, trials)
            sign = np.where(trials.opens, hours, -hours)
            by_share[trials.step, summed, trials.link] = sign[:, None] * difference
        slot, link = np.nonzero(~at_edge & wanted)
        if len(slot):  # a switch inside a slot lengthens one hydraulic step and shortens the next
            after = steps.after[slot, link]
            sign = hours * (1.0 * switching.open[0, slot, link] - switching.open[1, slot, link])
            by_share[after - 1, summed, link] = sign[:, None] * value[after - 1, summed]
            by_share[after, summed, link] = -sign[:, None] * value[after, summed]
        settle_differences(linear, by_share)
        return by_share

    def frame(
        self, window: Window, schedule: Schedule, near: Trajectory, ruled: Switching | None
    ) -> Frame:
        """Cut the window into hydraulic steps. The arguments are those of ``linearise``."""
        if ruled is None or self.book.by_clock:
            ruled = self.expect_rules(window, schedule, near)
        switching = schedule.switching()
        if self.book.links:
            switching = Switching.join([switching, ruled])
        steps = cut(window, switching)
        storage, theta = self.storage, self.stepping(steps.time[1:] - steps.time[:-1])
        ends = near.at(steps.time)
        ends[0] = storage.level(window.levels)
        inside = ends[:-1] + theta[:, None] * (ends[1:] - ends[:-1])
        point = np.minimum(np.maximum(inside, storage.bottom), storage.top)
        given = self.model.conditions(
            window.demand.take(steps.pattern_step, 1),
            storage.depth(point)[0].T,
            window.source_heads.take(steps.pattern_step, 1),
        )
        given.open[self.switched], given.setting[self.switched] = steps.open, steps.setting
        self.model.companions.follow(given.open, given.setting)
        full = (ends >= storage.top - HEAD_TOLERANCE) & ~storage.overflows & ~storage.has_valve
        empty = ends <= storage.bottom + HEAD_TOLERANCE
        given.full[:] = (full[:-1] & self.stands_full).T
        given.empty[:] = (empty[:-1] & self.stands_empty).T
        given.full[:, 0], given.empty[:, 0] = full[0], empty[0]
        return Frame(window, schedule, ruled, switching, steps, theta, point, given)

    def stepping(self, seconds: Array) -> Array:
        """θ of ``TankBalance`` for intervals of these lengths.

        EPANET solves the network at the start of each of its own steps. θ is the mean of those
        times, as a share of the interval.
        """
        own_step = self.model.network.times.hydraulic_step
        return np.asarray(np.maximum(1 - own_step / np.maximum(seconds, 1), 0) / 2)

    def slot_conditions(
        self, window: Window, levels: Array, setting: Array, ruled: Switching
    ) -> Conditions:
        """One snapshot for each whole slot, with its mean demand.

        Args:
            window: The slots.
            levels: (slots, tanks): the levels at which to solve.
            setting: (slots, controls): each speed or openness; 0 for a pump that is off.
            ruled: The links left to the rules. Each is in the state that it holds for longest.
        """
        network, edges = self.model.network, window.edges
        depths = self.storage.depth(levels)[0]
        given = self.model.conditions(
            network.demands(edges).T, depths.T, network.source_heads(edges).T
        )
        driven, others = np.split(self.switched, [len(self.controls)])
        given.open[driven], given.setting[driven] = setting.T > 0, setting.T
        switches_late = ruled.at >= 0.5
        given.open[others] = np.where(switches_late, ruled.open[0], ruled.open[1]).T
        given.setting[others] = np.where(switches_late, ruled.setting[0], ruled.setting[1]).T
        return given

    def pressure_to_spare(self, given: Conditions, solution: Solution) -> Array:
        """(junctions, snapshots), in metres. A consumer's limit lapses while it draws nothing."""
        spare = solution.head[self.model.junctions] - self.outputs.min_head[:, None]
        draws = given.demand > 0
        return np.where(draws | ~draws.any(axis=1, keepdims=True), spare, np.inf)

    def expect_rules(self, window: Window, schedule: Schedule, near: Trajectory) -> Switching:
        """A first estimate of what the file's rules will do, from an estimate of the levels."""
        if self.book.by_clock and self._timetable and self._timetable[0] is window:
            return self._timetable[1]
        network = self.model.network
        unknown = np.full(len(network.nodes), np.nan), np.full(len(network.links), np.nan)
        rise = np.diff(near.at(window.edges), axis=0) * (HOUR / window.step)
        ruled = self.follower.follow(window, schedule, lambda k, _: rise[k], lambda _: unknown)
        self._timetable = (window, ruled)
        return ruled
