"""Correcting a linear model for the times at which the file's rules really switch their links.

The snapshots are solved for an estimate of those times. The levels that result give better times,
and the on/off differences say what that changes. This costs less than solving the snapshots again.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable

import numpy as np

from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.rules import RuleFollower
from wdnlab.network.units import Array, Mask

#: A switch that moves changes the levels, and with them the later switches. So the rules are
#: followed again if one has moved by this share of a slot, but at most this often.
SWITCH_MOVED, RULE_PASSES = 0.05, 3


class RuledLinks:
    """The links that are left to the rules, in one linear model.

    Args:
        follower: Predicts the rules.
        solved: The model for the estimated times.
        by_share: Finds a model's derivatives in the share of a slot for which a link is open, as
            (steps, outputs, switched links), where a (slots, switched links) mask is True.
    """

    def __init__(
        self, follower: RuleFollower, solved: Linear, by_share: Callable[[Linear, Mask], Array]
    ) -> None:
        self.follower, self.solved, self._find = follower, solved, by_share
        self._links = slice(solved.layout.controls, None)
        at = solved.ruled.at
        self._inside = (at > 0) & (at < 1)  # (slots, ruled links): switches inside a slot
        self._known = np.zeros(at.shape, dtype=bool)
        self._by_share = np.zeros((*solved.value.shape, at.shape[1]))
        self._rise = np.zeros((len(at), solved.layout.tanks, at.shape[1]))  # m/h, by slot

    def followed(self) -> Linear:
        """The model with the rules acting at the times that its own levels give."""
        linear = self.solved
        for _ in range(RULE_PASSES):
            assumed = linear.ruled.share_open()
            linear = self._follow_once(linear)
            if np.abs(linear.ruled.share_open() - assumed).max(initial=0) < SWITCH_MOVED:
                break
        return linear

    def _follow_once(self, linear: Linear) -> Linear:
        """Follow the rules along a model's levels, and add the effect of any change."""
        steps, solution, assumed = linear.steps, linear.solution, linear.ruled.share_open()
        mean_rise = np.diff(linear.levels[steps.first], axis=0) / linear.window.hours
        longest = np.lexsort((-linear.hours, steps.slot))[steps.first[:-1]].tolist()

        def rise(slot: int, is_open: Array) -> Array:
            moved = is_open - assumed[slot]
            if not moved.any():
                return np.asarray(mean_rise[slot])
            self._prepare(slot, moved != 0)
            return np.asarray(mean_rise[slot] + self._rise[slot] @ moved)

        def hydraulics(slot: int) -> tuple[Array, Array]:
            return solution.head[:, longest[slot]], solution.flow[:, longest[slot]]

        ruled = self.follower.follow(linear.window, linear.schedule, rise, hydraulics)
        change = (ruled.share_open() - assumed)[steps.slot, :, None]
        if not change.any():  # the levels just found still hold, so they are not found again
            same_levels = copy.copy(linear)
            object.__setattr__(same_levels, "ruled", ruled)
            return same_levels
        drift = linear.drift + (self._by_share @ change)[..., 0]
        drifted = dataclasses.replace(linear, ruled=ruled, drift=drift)
        vars(drifted)["balance"] = linear.balance  # it is slow to prepare, and has not changed
        return drifted

    def _prepare(self, slot: int, links: Mask) -> None:
        """Make sure that the derivatives of some links in a slot are known.

        Those of a switch inside a slot need no further snapshot, and are often the only ones used.
        """
        if self._known[slot, links].all():
            return
        solved = self.solved
        self._known = self._inside | (not self._inside[slot, links].all())
        wanted = np.zeros(solved.switching.at.shape, dtype=bool)
        wanted[:, self._links] = self._known
        self._by_share = self._find(solved, wanted)[:, :, self._links]
        self._rise = solved.per_slot(self._by_share[:, solved.layout.rise]) / solved.window.hours
