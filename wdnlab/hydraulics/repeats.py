"""Remembering hydraulic steps, so that one which comes up again need not be solved again.

From one iterate to the next most of a schedule stays as it was, and so do many of its snapshots,
except that their tank levels move a little. If no level has moved by more than ``NEAR``, the step
is simply linearised at the remembered levels. Its tangents then cover the small distance, as they
cover the distance to any other levels.
"""

from __future__ import annotations

import numpy as np

from wdnlab.hydraulics.linear import Linearised
from wdnlab.hydraulics.model import Conditions
from wdnlab.hydraulics.window import Window
from wdnlab.network.units import Array, Indices

#: The metres within which levels count as the same. A tangent's error goes with the square of this.
NEAR = 0.02
#: Anything else counts as the same if it differs by no more than rounding.
ROUNDING = 1e-9
#: How many hydraulic steps are remembered. This is enough for all the iterates of a window.
STEPS = 800


class Repeats:
    """The hydraulic steps that were solved last. Each has a *place*, and −1 stands for none.

    Args:
        switched: The links that may be set differently from one step to another.
        tanks: How many tanks there are.

    Attributes:
        point: (places, tanks): the levels at which each was solved.
        differences: For each place: the on/off differences found for it, by a name for the trial.
    """

    def __init__(self, switched: Indices, tanks: int) -> None:
        self._switched, self._next = switched, 0
        self._time = np.full(STEPS, np.nan)
        self._key = np.zeros((STEPS, 2 * len(switched) + tanks + 3))
        self._results: list[Array] = []
        self.point = np.zeros((STEPS, tanks))
        self.differences: list[dict[tuple[int, bytes], Array]] = [{} for _ in range(STEPS)]

    def describe(self, window: Window, pattern_step: Indices, given: Conditions) -> Array:
        """(steps, numbers): each step's time, and then all else but levels that sets it apart."""
        # The first slot will really be run, so it is always solved at its own levels.
        time = np.where(window.pattern_slot > 0, window.pattern_edges[:-1], np.nan)
        is_open, setting = given.open[self._switched], given.setting[self._switched]
        parts = (
            time[None, pattern_step],
            is_open,
            np.where(np.isnan(setting), -1, setting),
            1.0 * given.full - given.empty,
            given.demand.sum(axis=0, keepdims=True),
            np.full((1, len(pattern_step)), window.step),
        )
        return np.concatenate(parts).T

    def find(self, key: Array, point: Array) -> Indices:
        """(steps,): the place of a remembered step that each one repeats.

        Args:
            key: From ``describe``.
            point: (steps, tanks): the levels at which they would be solved.
        """
        step, place = (key[:, :1] == self._time).nonzero()
        near = (np.abs(point[step] - self.point[place]) <= NEAR).all(axis=1)
        step, place = step[near], place[near]
        same = (np.abs(key[step] - self._key[place]) <= ROUNDING).all(axis=1)
        places = np.full(len(key), -1)
        places[step[same]] = place[same]
        return places

    def complete(self, places: Indices, fresh: Linearised) -> Linearised:
        """The results of all the steps, given those of the steps that have no place."""
        new, old = (places < 0).nonzero()[0], (places >= 0).nonzero()[0]
        if not len(old):
            return fresh
        order = np.concatenate([new, old]).argsort()
        pairs = zip(fresh.rows(), self._results, strict=True)
        return Linearised.from_rows([np.concatenate([a, b[places[old]]])[order] for a, b in pairs])

    def remember(self, key: Array, point: Array, places: Indices, fresh: Linearised) -> None:
        """Store the steps that have no place over the oldest, and write their places in."""
        time = key[:, 0]
        new, results = (places < 0).nonzero()[0], fresh.rows()
        if not self._results:
            self._results = [np.empty((STEPS, *part.shape[1:]), part.dtype) for part in results]
        kept = (fresh.solution.converged & ~np.isnan(time[new])).nonzero()[0][:STEPS]
        steps, taken = new[kept], (self._next + np.arange(len(kept))) % STEPS
        places[(places - self._next) % STEPS < len(kept)] = -1  # these lose their place
        self._next = (self._next + len(kept)) % STEPS

        self._time[taken], self._key[taken] = time[steps], key[steps]
        self.point[taken], places[steps] = point[steps], taken
        for stored, part in zip(self._results, results, strict=True):
            stored[taken] = part[kept]
        for place in taken.tolist():
            self.differences[place] = {}
