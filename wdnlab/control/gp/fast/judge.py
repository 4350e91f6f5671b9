"""Putting one number on a schedule, by which `gp` ranks it against others.

A GP pays in full for every millimetre by which a limit is missed. If schedules were ranked that
way too, the model's own error would decide which is best. So a small miss is charged only what it
would cost to mend, and the further ahead it lies the larger it may be.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wdnlab.control.gp.fast.program import BAND_PRICE
from wdnlab.control.objective import FAR_AWAY, Objective
from wdnlab.control.protocol import Problem
from wdnlab.control.pumps import count_starts, running_now, snap
from wdnlab.epanet.lookahead import Ahead
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.hydraulics.window import Window

#: Mending a broken limit costs about this share of the penalty for it.
MENDING = 0.01
#: The metres of a small miss in the first slot, which is within its clearance; how many more in
#: each slot after it, which later windows can still correct; and the most.
TOLERANCE, MORE_TOLERANCE, MOST_TOLERANCE = 0.008, 0.01, 0.05
#: The last window's plan knows nothing of this window's last slot. If that is far away, its broken
#: limits are charged only for mending, and at most this share of the rules' bill for a slot.
LAST_SLOT = 0.2
#: On a large network most slots are predicted coarsely, and are right only to about this many
#: metres. A small miss may grow to that size there.
COARSE_ERROR = 0.3
#: Even a larger miss is often only such an error. Far away, this share of its penalty counts.
COARSE_BELIEF = 0.02
#: One plan is clearly better than another by this share of the rules' bill for the window. Less is
#: within the model's own error. The second share is for a network that is predicted coarsely.
CLEARLY_BETTER, COARSELY_BETTER = 0.0025, 0.008
#: A plan that lets a tank's level switch a ruled link is charged this share of the rules' bill.
#: Such plans are less certain, and a run would otherwise dither between them and the others.
RULE_ACTS = 0.03


class Score(NamedTuple):
    """The three parts of a schedule's objective, and what it does to the file's rules."""

    promise: float  #: what it may be expected to be once the broken limits are mended
    shortage: float  #: the rest of the penalty for lacking water or pressure
    waste: float  #: the same for overfilling a tank, or coming too near to a rule's trigger
    trips: bool  #: whether a tank's level makes a rule switch a link


class Judge:
    """Scores the schedules of one window.

    Attributes:
        coarse_error: (slots,): the metres of error that the model has in any case.
        is_coarse: Whether any slot is predicted coarsely.
        margin: The least difference between two objectives that means anything.
    """

    def __init__(self, predictor: Predictor, weights: Objective, window: Window) -> None:
        self.follower, self.weights, self.window = predictor.follower, weights, window
        slot, is_coarse = np.arange(window.slots), predictor.coarse.slots(window)
        self.coarse_error = COARSE_ERROR * is_coarse
        self.is_coarse = bool(is_coarse.any())
        share = COARSELY_BETTER if self.is_coarse else CLEARLY_BETTER
        self.margin = share * window.slots * window.hours
        most = np.maximum(self.coarse_error, MOST_TOLERANCE)
        small_miss = np.minimum(TOLERANCE + MORE_TOLERANCE * slot, most)
        self._tolerances = np.array([np.zeros(window.slots), small_miss])

        # The share of the penalty for a larger miss that counts, beside its mending.
        self._rest = (1 - MENDING) * np.where(is_coarse & (slot >= FAR_AWAY), COARSE_BELIEF, 1)
        self._most_mending = np.full(window.slots, np.inf)
        must_refill = weights.refill and np.isfinite(weights.refill(window.edges)[-1]).any()
        if slot[-1] >= FAR_AWAY and not must_refill:
            self._rest[-1], self._most_mending[-1] = 0, LAST_SLOT * window.hours

    def score(self, linear: Linear) -> Score:
        """The objective of the schedule about which a model is linearised."""
        weights, tolerances = self.weights, self._tolerances
        lacking, lacking_much = weights.penalties(linear, tolerances)
        spill = np.maximum(linear.per_slot(linear.spill) - tolerances[..., None], 0)
        overfilling, overfilling_much = spill @ weights.overfill

        mending = np.minimum(MENDING * (lacking + overfilling), self._most_mending)
        promise = weights.running(linear) + mending.sum()
        waste = self._rest @ overfilling_much
        trips = False
        if self.follower.thresholds:
            trips = bool(self.follower.acting(linear.ruled).any())
            promise += RULE_ACTS * self.window.slots * self.window.hours * trips
            low, high = self.follower.band(linear)
            outside = np.maximum(low - linear.levels[1:], linear.levels[1:] - high).clip(0)
            waste += BAND_PRICE * outside.sum()
        return Score(float(promise), float(self._rest @ lacking_much), float(waste), trips)

    def at_best(self, rules: Ahead, problem: Problem) -> float:
        """The rules' objective as far as EPANET's run shows it: their bill, starts and low tanks.

        The other terms can only add to that. Far away the model may differ from EPANET, and plans
        are ranked by the model, so low tanks are left out there.
        """
        weights, edges, driven = self.weights, self.window.edges, problem.driven
        levels = weights.storage.level(rules.levels)
        bill = (problem.network.prices(edges) * rules.energy).sum()
        water_gained = weights.stored(levels[-1]) - weights.stored(levels[0])
        running = running_now(self.window.state, problem.pumps)
        starts = count_starts(snap(rules.run_fraction[:, driven]), rules.late[:, driven], running)
        objective = weights.cost * (bill - water_gained) + weights.start @ starts
        for target in weights.safety_targets(edges):
            _, lacking_much = target.penalties(levels, np.arange(len(edges) - 1), self._tolerances)
            objective += (self._rest * lacking_much)[:FAR_AWAY].sum()
        return float(objective)
