"""Leaving the refinement out where it is unlikely to pay. This is not in the paper.

There are two such cases. Exploring may have gained nothing in the last few windows. Or the search's
winner may already give the orders that a refined plan would give.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.gp.fast.iterate import ReducedIterate, result_of
from wdnlab.control.gp.fast.window import ReducedWindow
from wdnlab.control.gp.record import Probe

#: The longest pause, in windows. A slot enters a window far from the present, so it is still
#: explored several times before it is run.
LONGEST_PAUSE = 4
#: Two settings this near are the same order. Each may be off by the GPs' tolerance of 0.01.
SAME_SETTING = 0.02


@dataclass
class Pause:
    """A run's memory of what its refinements have gained."""

    length: int = 0  #: the windows without exploring after the last exploration
    left: int = 0  #: those still to come
    hold: bool = True  #: every other exploration tries to keep the ruled links from switching
    #: Whether the search's winner was nearly as good as the best plan, when last compared.
    search_is_near: bool = False

    def after_exploring(self, *, gained: bool) -> None:
        """Begin the pause that follows an exploration."""
        self.length = self.left = 0 if gained else min(2 * self.length + 1, LONGEST_PAUSE)
        self.hold = not self.hold

    def end_to_hold(self) -> None:
        """A rule has just come into the plan. It is far easier to keep it out now than later."""
        self.left, self.hold = 0, True

    def confirms(self, window: ReducedWindow, winner: Probe, previous: ReducedIterate) -> bool:
        """Whether a recent plan gives the same orders for the present slot as the winner does.

        Only this slot will be run, so another refinement could hardly change what happens.

        Args:
            window: The present window.
            winner: The probe that won its binary search.
            previous: The best plan of an earlier window.
        """
        slot, new, old = age(previous, window), result_of(winner).schedule, previous.schedule
        # The later half of a plan is bent by the end of its window, so it confirms nothing.
        is_recent = slot <= LONGEST_PAUSE and slot < len(old.setting) / 2
        keeps_its_limits = window.mendable(result_of(winner)) < window.judge.margin
        is_sound = winner.ending == "converged" and keeps_its_limits
        # A peak is paid for once, so with a demand charge every slot of a plan matters now.
        if not (self.search_is_near and is_recent and is_sound) or window.weights.peak:
            return False
        same_runs = (new.run_fraction[0] == old.run_fraction[slot]).all()
        same_settings = (np.abs(new.setting[0] - old.setting[slot]) <= SAME_SETTING).all()
        return bool(same_runs and same_settings)


def age(plan: ReducedIterate, window: ReducedWindow) -> int:
    """How many slots before this window a plan was made."""
    seconds = window.window.edges[0] - plan.linear.window.edges[0]
    return round(float(seconds) / window.window.step)
