"""A cheaper prediction of the far slots, for networks with both many links and many pumps.

There, a slot is solved with each pump simply on or off, and a part-slot run is added as a share of
what flipping that pump does. Those effects are kept for a few windows before they are found anew.
"""

from __future__ import annotations

import numpy as np

from wdnlab.hydraulics.window import Window
from wdnlab.network.units import Array, Mask

#: Outlines are used above this product of links, pumps and slots.
LARGE = 1_000_000
EXACT_SLOTS = 2
WINDOWS_KEPT = 6


class CoarseModel:
    def __init__(self, links: int, pumps: int, outputs: int) -> None:
        self._size, self._shape = links * pumps, (outputs, pumps)
        self._effects: dict[float, Array] = {}
        self._now = -1.0

    def slots(self, window: Window) -> Mask:
        """The slots that are only outlined."""
        return (np.arange(window.slots) >= EXACT_SLOTS) & (self._size * window.slots > LARGE)

    def known(self, window: Window) -> Mask:
        """Slots × pumps: the effects that need not be found again."""
        if (now := window.edges[0]) != self._now:
            times = window.edges[:-1][self.slots(window)]
            kept = {
                t: e for t, e in self._effects.items() if (t - now) / window.step % WINDOWS_KEPT
            }
            self._now = now
            self._effects = {t: kept.get(t, np.full(self._shape, np.nan)) for t in times.tolist()}
        unknown = np.full(self._shape, np.nan)
        return np.isfinite([self._effects.get(t, unknown)[0] for t in window.edges[:-1].tolist()])

    def effects(self, window: Window, found: Array, fresh: Mask) -> Array:
        """Outlined slots × outputs × pumps: those just ``found`` where ``fresh``, else the kept."""
        for slot in np.flatnonzero(self.slots(window)):
            np.copyto(self._effects[window.edges[slot]], found[slot], where=fresh[slot])
        return np.asarray(np.nan_to_num(list(self._effects.values())))
