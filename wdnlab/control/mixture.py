"""A plan as a mixture of pump combinations, as `csp`, `nonlinear` and `periodic` state it.

A pump that runs for half a slot loses the head of its whole flow, not of half of it. So these
controllers choose the share of each slot that is spent in each combination, and every combination
has a hydraulic snapshot of its own.

The file's rules may switch other links, such as a bypass, by a tank's level. A smooth program
cannot decide when that happens. Each window is therefore solved for a few *options*: a timetable
for those links, with the bounds on the levels that make it come true.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from wdnlab.control import baseline, usual
from wdnlab.control.objective import CLEARANCE
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import snap
from wdnlab.hydraulics.combinations import Combinations, Table
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Switching, Window, shifted_slots
from wdnlab.network.units import HOUR, Array, Mask

#: Two timetables are the same option if no switch differs by more than this share of a slot.
SAME_TIME = 0.1
#: The metres by which a tank is kept above a level at which a rule would act. It covers the error
#: of the model, and what the on/off layer lets pass.
ABOVE_TRIGGER = 0.06


@dataclass(frozen=True)
class Mixture:
    """A plan over a window."""

    path: Trajectory  #: the levels at the slots' boundaries
    shares: Array  #: (slots, combinations): the share of the slot spent in each
    setting: Array  #: (slots, controls): each pump's speed while it runs, or a valve's openness

    def shifted(self, edges: Array, *, cyclic: bool = False) -> Mixture:
        """The same plan in a later window, as a warm start. See ``shifted_slots``."""
        levels = self.path.levels
        slots = shifted_slots(self.path.time[0], len(self.shares), edges, cyclic=cyclic)
        moved = np.vstack([levels[slots[0]], np.diff(levels, axis=0)[slots]]).cumsum(axis=0)
        return Mixture(Trajectory(edges, moved), self.shares[slots], self.setting[slots])


class Solved(Protocol):
    """What a program found for one window."""

    @property
    def plan(self) -> Mixture: ...

    @property
    def objective(self) -> float: ...


S = TypeVar("S", bound=Solved)


@dataclass(frozen=True, eq=False)
class Option:
    """One way in which the links left to the rules may switch, and a plan under which they do."""

    plan: Mixture
    ruled: Switching
    band: Array  #: (2, slots, tanks): the lowest and highest levels at each slot's end
    rise: Array  #: (slots, tanks): the tanks' true rise in metres, where a link switches mid-slot

    @property
    def switches_within(self) -> Mask:
        """(slots,): whether a ruled link switches part way through."""
        return np.asarray(((self.ruled.at > 0) & (self.ruled.at < 1)).any(axis=1))

    def unbounded(self) -> Option:
        """The same timetable, without the bounds that make it come true."""
        infinite = np.full(self.rise.shape, np.inf)
        return replace(self, band=np.array([-infinite, infinite]))


@dataclass(frozen=True)
class SlotTables:
    """The hydraulics of every combination in every slot, about an option's plan."""

    window: Window
    option: Option
    table: Table
    shares: Array  #: (slots, combinations): the plan's, less those that do not work
    main: Array  #: (slots, combinations): 1 for those that run in the base snapshot
    theta: Array  #: (slots,): θ of ``TankBalance``, from EPANET's time steps alone
    point: Array  #: (slots, tanks): the levels at which the snapshots are solved
    price: Array  #: (all pumps, snapshots): of a kWh
    base: Array  #: (slots, outputs): the base snapshots' outputs, up to the pressure deficit
    values: Array  #: (slots, combinations, outputs): the same for each combination
    drift: Array  #: (slots, tanks): the metres gained because a ruled link switches mid-slot


class Mixer:
    """Makes the plans, options and tables of one run.

    Args:
        problem: What is to be controlled.
        predictor: Its model.
        combinations: The ways to run the controls.
        resting: (controls,): the most economical speed of each pump, then each valve wide open.
        continuous: Whether speeds and openness are the plan's own, and not the combinations'.
    """

    def __init__(
        self,
        problem: Problem,
        predictor: Predictor,
        combinations: Combinations,
        resting: Array,
        *,
        continuous: bool,
    ) -> None:
        self.problem, self.predictor, self.combinations = problem, predictor, combinations
        self.resting, self.continuous = resting, continuous
        self.highest = np.concatenate([problem.full_speed, np.ones(len(problem.valves))])
        history = problem.history
        times = np.arange(0.0, history.time[-1] + problem.step, problem.step)
        movement = np.abs(np.diff(history.at(history.level, times), axis=0))
        # EPANET acts the moment that a trigger level is touched, and a level also moves within a
        # step. So a held link's upper triggers are kept a usual step's movement away. The lower
        # ones need less, since the on/off layer watches how low a tank falls within the step.
        typical = np.median(movement, axis=0)
        unforeseen = problem.scenario.demand_error * movement.max(axis=0)
        self._margins = np.array([np.minimum(typical, ABOVE_TRIGGER) + unforeseen, -typical])
        self.holds_no_water = usual.holds_no_water(problem, predictor)

    def as_rules(self, edges: Array) -> Mixture:
        """What the rules did, as the plan from which the first window starts."""
        run_fraction, path = baseline.rules_schedule(self.problem, self.predictor, edges)
        return self._started_together(run_fraction, path)

    def _started_together(self, run_fraction: Array, path: Trajectory) -> Mixture:
        """The plan in which each pump runs from the start of a slot, for (slots, pumps) of it."""
        valves = np.ones((len(run_fraction), len(self.problem.valves)))
        run_fraction = np.hstack([run_fraction, valves])
        moments = np.linspace(0.025, 0.975, 20)  # a warm start needs no finer times than these
        passed = [self.combinations.nearest((run_fraction > t) * self.highest) for t in moments]
        shares = np.mean(passed, axis=0)
        return Mixture(path, shares, self.combinations.mean_setting(shares, self.resting))

    def run_fraction(self, plan: Mixture) -> Array:
        """(slots, pumps): the share of each slot for which a pump runs."""
        runs = self.combinations.settings(self.problem.available(plan.path.time)) > 0
        run_fraction = np.einsum("sc,scp->sp", plan.shares, runs)
        return np.asarray(run_fraction[:, : len(self.problem.pumps)].clip(0, 1))

    def schedule(self, plan: Mixture) -> Schedule:
        """A plan pump by pump, with each idle pump at its resting speed."""
        run_fraction, setting = snap(self.run_fraction(plan)), plan.setting.copy()
        pumps = slice(0, run_fraction.shape[1])
        setting[:, pumps] = np.where(run_fraction > 0, setting[:, pumps], self.resting[pumps])
        return Schedule(run_fraction, np.zeros(run_fraction.shape, dtype=bool), setting)

    def options(self, window: Window, plan: Mixture) -> list[Option]:
        """The different options among these three.

        1. No ruled link switches.
        2. They switch when they would under ``plan``.
        3. They switch when they would with every pump on. A program sees no gain in filling a tank
           sooner, so without this it would put off a useful switch again and again.
        """
        book = self.predictor.book
        if book.by_clock:
            return [self.following(window, plan)]
        available = self.problem.available(window.edges)
        all_on = self._started_together(available.astype(float), plan.path)
        candidates = [
            self._holding(window, plan),
            self.following(window, plan),
            self.following(window, all_on, predicted=True),
        ]
        options: list[Option] = []
        for option in candidates:
            if option and not any(same_timetable(option.ruled, o.ruled) for o in options):
                options.append(option)
        return options

    def _holding(self, window: Window, plan: Mixture) -> Option | None:
        """The option in which nothing switches, if bounds on the levels can ensure that."""
        no_margin = np.zeros(len(window.levels))
        if (triggers := self.predictor.follower.holding_levels(window, no_margin)) is None:
            return None
        now = [window.state.links[name] for name in self.predictor.book.links]
        is_open = np.tile([link.open for link in now], (2, window.slots, 1))
        setting = np.tile([link.setting for link in now], (2, window.slots, 1))
        ruled = Switching(np.ones(is_open.shape[1:]), is_open, setting)
        band = (np.array(triggers) + self._margins)[:, None].repeat(window.slots, axis=1)
        return Option(plan, ruled, band, np.zeros(band.shape[1:]))

    def following(self, window: Window, plan: Mixture, *, predicted: bool = False) -> Option:
        """The option in which the rules act as they would under a plan.

        With ``predicted`` the plan's own levels mean nothing, and are replaced.
        """
        predictor, schedule = self.predictor, self.schedule(plan)
        if not predictor.book.links:
            ruled = predictor.expect_rules(window, schedule, plan.path)
            unbounded = np.full(plan.path.levels[1:].shape, np.inf)
            return Option(plan, ruled, np.array([-unbounded, unbounded]), np.zeros(unbounded.shape))
        linear = predictor.linearise(window, schedule, plan.path, None, run_fractions=False)
        # The levels decide the switches and the switches move the levels, so look again.
        for _ in range(2 if predicted else 1):
            near, ruled = linear.path, linear.ruled
            linear = predictor.linearise(window, schedule, near, ruled, run_fractions=False)
        if predicted:
            plan = replace(plan, path=Trajectory(window.edges, linear.levels[linear.steps.first]))
        band = predictor.follower.band(linear)[:, linear.steps.first[1:] - 1]
        return Option(plan, linear.ruled, band, linear.totals[:, predictor.layout.rise])

    def tabulate(self, window: Window, option: Option) -> SlotTables:
        """Try each combination while the other groups run as they mostly do in the plan."""
        predictor, combinations, plan = self.predictor, self.combinations, option.plan
        storage, rise = predictor.storage, predictor.layout.rise
        setting = combinations.settings(self.problem.available(window.edges))
        if self.continuous:
            setting = (setting > 0) * self.schedule(plan).setting[:, None]
        main = combinations.best(np.where(combinations.enough(setting), plan.shares, -1))

        levels = plan.path.levels.clip(storage.bottom, storage.top)
        theta = predictor.stepping(np.diff(window.edges))
        point = levels[:-1] + theta[:, None] * np.diff(levels, axis=0)
        mostly = np.einsum("sc,scp->sp", main, setting)
        base = predictor.slot_conditions(window, point, mostly, option.ruled)
        # A tank that even the rules leave empty is shut where the plan has it empty, as in EPANET.
        is_empty = np.minimum(levels[:-1], levels[1:]) <= storage.bottom + 2 * CLEARANCE
        base.empty[:] = (is_empty & predictor.stands_empty | self.holds_no_water).T
        table = combinations.tabulate(base, setting)
        self.problem.report(None)

        price = self.problem.network.prices(window.edges)[table.slot].T
        outputs = predictor.outputs.values(table.given, table.solution, price)
        in_base, values = outputs[: window.slots], outputs[table.column]
        shares = self.workable(plan.shares, table.works)
        mean = in_base + np.einsum("sc,sco->so", shares, values - in_base[:, None])
        missed = option.rise - mean[:, rise] * window.step / HOUR
        drift = missed * option.switches_within[:, None]
        return SlotTables(
            window, option, table, shares, main, theta, point, price, in_base, values, drift
        )

    def workable(self, shares: Array, works: Mask) -> Array:
        """The same (slots, combinations) shares, with a group at rest in place of what fails."""
        combinations, kept = self.combinations, shares * works
        left = 1 - kept @ combinations.within.T
        return np.asarray(kept + left[:, combinations.group] * combinations.first)


def same_timetable(a: Switching, b: Switching) -> bool:
    """Whether every link begins each slot in the same state, and switches at much the same time."""
    return (
        np.array_equal(a.open[0], b.open[0])
        and np.array_equal(a.setting[0], b.setting[0], equal_nan=True)
        and np.allclose(a.at, b.at, rtol=0, atol=SAME_TIME)
    )
