"""The choices that a smooth program cannot make, for `csp`, `nonlinear` and `periodic`.

Each is made by solving the window a few times and keeping the best answer:

1. when the links that are left to the file's rules switch;
2. the ceiling on power, if there is a demand charge;
3. how the plan is rounded, if the operator's limits on switching are strict.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from wdnlab.control.mixture import Mixer, Mixture, Option, S, same_timetable
from wdnlab.control.objective import CLEARANCE
from wdnlab.control.operating import SwitchLimits
from wdnlab.control.peak import Ceiling, Ceilings
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import SHORTEST, align
from wdnlab.errors import SolveError
from wdnlab.hydraulics.combinations import Combinations
from wdnlab.hydraulics.window import Window
from wdnlab.network.units import Array, Mask

#: Runs and rests of up to this share of a slot are short enough for the on/off layer to round by
#: itself. The next step makes good the difference.
SLIGHT = 0.5
#: A program over shares of a slot cannot count starts. Joining its runs up afterwards can leave a
#: pump with no start in hand while its tank runs dry, so that limit is left to `gp` and `integer`.
IGNORED = ("max_starts",)

T = TypeVar("T")


def heeded(problem: Problem) -> Problem:
    """The same problem, without the limits that are ``IGNORED``."""
    return replace(problem, scenario=problem.scenario.replace(max_starts=0))


@dataclass(frozen=True, eq=False)
class PumpBounds:
    """What the operator's limits and the demand charge leave to one solve."""

    ceiling: Ceiling
    least: Array  #: (slots, pumps): the least run fraction
    most: Array  #: (slots, pumps): the greatest

    def most_shares(self, combinations: Combinations, runs: Mask, works: Mask) -> Array:
        """(slots, combinations): the greatest share of each; infinite where there is no bound.

        Args:
            combinations: The ways to run the pumps.
            runs: (slots, combinations, pumps): the pumps that each one runs.
            works: (slots, combinations): those that can be run.
        """
        by_pump = np.where(runs, self.most[:, None], 1 - self.least[:, None])
        owns = combinations.owns[:, : runs.shape[2]]
        usable = works & self.ceiling.allowed
        most = by_pump.min(axis=2, where=owns, initial=1) * usable
        # A group must do something. If it cannot do what is asked, the on/off layer settles it.
        possible = (most @ combinations.within.T >= 1)[:, combinations.group]
        most = np.where(possible, most, usable)
        return np.where(most >= 1, np.inf, most + SHORTEST * (most > 0))  # room for the solver


class MixtureSearch:
    """Makes those choices for one run.

    Args:
        mixer: Its plans and options.
        floor: (tanks,): the level in metres that a plan should keep.
    """

    def __init__(self, mixer: Mixer, floor: Array) -> None:
        self.mixer, self.problem, self.floor = mixer, mixer.problem, floor
        economical = mixer.resting[: len(self.problem.pumps)] if mixer.continuous else None
        self.ceilings = Ceilings(self.problem, mixer.combinations, economical)

    def best(
        self,
        window: Window,
        plan: Mixture,
        solve: Callable[[Option, PumpBounds], S],
        weight: float,
        *,
        free: bool = False,
    ) -> S:
        """The best solution of a window.

        Args:
            window: The measured state and the forecast.
            plan: The last plan, moved on to this window.
            solve: Solves the program once. It may raise ``SolveError``.
            weight: The objective's weight on a unit of money.
            free: Whether the plan need not follow on from the measured state.
        """
        limits = SwitchLimits(self.problem, window.state, window.edges)
        least, most = locked_run_fractions(limits)
        if free:
            least, most = np.zeros(least.shape), np.ones(most.shape)
        bounds = PumpBounds(self.ceilings.chosen, least, most)

        option, solved = self._best_timetable(window, plan, lambda option: solve(option, bounds))
        solved = self.ceilings.choose(
            window, weight, solved, lambda ceiling: solve(option, replace(bounds, ceiling=ceiling))
        )
        if free or not (limits.whole_steps or max(limits.least_run, limits.least_rest) > SLIGHT):
            return solved
        bounds = replace(bounds, ceiling=self.ceilings.chosen)
        return self._best_rounding(limits, bounds, solved, lambda to: solve(option, to))

    def _best_timetable(
        self, window: Window, plan: Mixture, solve: Callable[[Option], S]
    ) -> tuple[Option, S]:
        """The best of ``Mixer.options``, or else of the timetable that its plan would prefer.

        An option holds each switch at the time that the last plan gave it, and a plan may then run
        pumps only to be punctual. So the best option that has a switch is solved once more without
        its bounds, and the switches that follow from that plan make one more option.
        """
        options = self.mixer.options(window, plan)
        found = _solved(options, solve)
        switching = [pair for pair in found if pair[0].switches_within.any()]
        if switching and not self.mixer.predictor.book.by_clock:
            option = min(switching, key=lambda pair: pair[1].objective)[0]
            with suppress(SolveError):  # the options that were solved will do
                preferred = self.mixer.following(
                    window, solve(option.unbounded()).plan, predicted=True
                )
                if not any(same_timetable(preferred.ruled, other.ruled) for other in options):
                    found.append((preferred, solve(preferred)))
        return min(found, key=lambda pair: pair[1].objective)

    def _best_rounding(
        self, limits: SwitchLimits, bounds: PumpBounds, relaxed: S, solve: Callable[[PumpBounds], S]
    ) -> S:
        """Round the slots to which this step commits the pumps, and solve again for the rest.

        Rounding to the nearest comes first. If that leaves tanks low, their pumps are rounded up.
        """
        asked = self.mixer.schedule(relaxed.plan).run_fraction
        late = align(asked, limits.running, np.ones(asked.shape, dtype=bool))
        committed = np.arange(len(asked))[:, None] < max(limits.least_run, limits.least_rest, 1)

        def rounded(needed: Mask | bool) -> S:
            allowed = limits.enforce(asked, late, needed)[0]
            if (np.abs(allowed - asked) * committed).max(initial=0) <= SHORTEST:
                return relaxed
            least, most = np.where(committed, allowed, [bounds.least, bounds.most])
            return solve(replace(bounds, least=least, most=most))

        found = []
        with suppress(SolveError):  # the on/off layer keeps the limits in any case
            found.append(nearest := rounded(False))
            aim = np.minimum(self.floor, relaxed.plan.path.levels) - CLEARANCE / 2
            if (low := (nearest.plan.path.levels < aim).any(axis=0)).any():
                found.append(rounded(self.problem.fills @ low))
        return min(found, key=lambda solved: solved.objective, default=relaxed)


def locked_run_fractions(limits: SwitchLimits) -> tuple[Array, Array]:
    """(slots, pumps): the least and greatest run fractions, until each pump may switch again."""
    locked = np.clip(limits.locked - np.arange(len(limits.available))[:, None], 0, 1)
    return locked * limits.running * limits.available, 1 - locked * ~limits.running


def _solved(cases: Iterable[T], solve: Callable[[T], S]) -> list[tuple[T, S]]:
    """Each case that can be solved, with its solution. If none can, the last failure is raised."""
    found, failure = [], SolveError()
    for case in cases:
        try:
            found.append((case, solve(case)))
        except SolveError as error:
            failure = error
    if not found:
        raise failure
    return found
