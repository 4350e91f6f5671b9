"""A cheaper prediction of the far slots, for networks with both many links and many pumps.

There, a slot is solved with each pump simply on or off, and a part-slot run is added as a share
of that pump's on/off difference. The differences are kept for a few windows before they are found
anew.
"""

from __future__ import annotations

import numpy as np

from wdnlab.hydraulics.window import Window
from wdnlab.network.units import Array, Mask

#: The coarse model is used above this product of links, pumps and slots, at which the exact
#: on/off differences of one window begin to take seconds.
LARGE = 1_000_000
#: The slot that will be run is always exact, and so is the one after, which it must lead into.
EXACT_SLOTS = 2
#: A difference is found anew after this many windows, since the planned levels move only slowly.
WINDOWS_KEPT = 6


class CoarseModel:
    """Says which slots are coarse, and remembers their on/off differences by their time.

    Args:
        links: How many links the network has.
        pumps: How many pumps are driven.
        outputs: How many outputs a snapshot has.
    """

    def __init__(self, links: int, pumps: int, outputs: int) -> None:
        self._size = links * pumps
        self._unknown = np.full((outputs, pumps), np.nan)
        self._effects: dict[float, Array] = {}
        self._window = (-1.0, 0)  # the start and the length of the window that they are for

    def slots(self, window: Window) -> Mask:
        """(slots,): those that are predicted coarsely."""
        return (np.arange(window.slots) >= EXACT_SLOTS) & (self._size * window.slots > LARGE)

    def known(self, window: Window) -> Mask:
        """(slots, pumps): the differences that need not be found again."""
        now = float(window.edges[0])
        if (now, window.slots) != self._window:
            self._window, old, self._effects = (now, window.slots), self._effects, {}
            for time in window.edges[:-1][self.slots(window)].tolist():
                due = (time - now) / window.step % WINDOWS_KEPT == 0  # a few slots in each window
                self._effects[time] = self._unknown.copy() if due or time not in old else old[time]
        effects = [self._effects.get(time, self._unknown) for time in window.edges[:-1].tolist()]
        return np.isfinite([effect[0] for effect in effects])

    def effects(self, window: Window, found: Array, fresh: Mask) -> Array:
        """(coarse slots, outputs, pumps): the differences, with those just found put in.

        Args:
            window: The window for which ``known`` was last asked.
            found: (slots, outputs, pumps).
            fresh: (slots, pumps): which of those were found just now.
        """
        for slot in np.flatnonzero(self.slots(window)):
            np.copyto(self._effects[window.edges[slot]], found[slot], where=fresh[slot])
        return np.asarray(np.nan_to_num(list(self._effects.values())))
