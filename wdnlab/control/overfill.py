"""Keeping a pump from running against a full tank.

EPANET shuts the inlet of a full tank. A pump that has no other tank to fill then moves almost no
water, at an efficiency so low that it may draw many times its usual power.
"""

from __future__ import annotations

import numpy as np

from wdnlab.control.objective import CLEARANCE
from wdnlab.control.protocol import Problem
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.predictor import Predictor
from wdnlab.network.units import Array


class Overfill:
    """The tanks that must not be filled to the top, and the pumps that could do it.

    A tank that overflows is left out, and so is one that stands full in ordinary operation.

    Attributes:
        pairs: (pumps, tanks): whether the tank is the only one that the pump fills.
        highest: (tanks,): the level in metres to stay under.
    """

    def __init__(self, problem: Problem, predictor: Predictor) -> None:
        storage, only_one = predictor.storage, problem.fills.sum(axis=1, keepdims=True) == 1
        self.pairs = problem.fills & only_one & ~storage.overflows & ~predictor.stands_full
        self.highest = storage.top - CLEARANCE / 2 * self.pairs.any(axis=0)

    def metres(self, linear: Linear) -> Array:
        """(pumps, tanks): how far a tank is too high while a pump runs, in the first slot."""
        first = slice(0, linear.steps.first[1])
        reached = linear.levels[1:][first] + np.cumsum(linear.spill[first], axis=0)
        runs = linear.steps.open[: len(self.pairs), first] & (linear.hours[first] > 0)
        return np.asarray(
            (runs[..., None] * (reached - self.highest)).max(axis=1, initial=0) * self.pairs
        )
