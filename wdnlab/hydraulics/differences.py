"""The snapshots that show what switching a pump on, or off, would do.

To move a switch that lies at a slot's edge is to add a new, short hydraulic step: a copy of the one at
that edge with the link flipped. Pumps that stand in for each other need care, since each alone
could be spared at little loss. They are flipped one after another, the most expensive first off and the
cheapest first on, and each is credited with the difference from the one before.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.hydraulics.combinations import Stations
from wdnlab.hydraulics.model import Conditions, Model
from wdnlab.hydraulics.window import HydraulicSteps, Switching
from wdnlab.network.units import Indices, Mask


@dataclass(frozen=True)
class Flips:
    """The hydraulic steps' snapshots followed by the flipped ones. Other arrays have an entry a flip."""

    given: Conditions
    segment: Indices  #: for every snapshot, the hydraulic step that it is or that it copies
    link: Indices
    before: Indices  #: the snapshot from which the flip differs by that link alone
    opens: Mask


class Flipper:
    """Flips the ``switched`` links, the first of which are the stations' pumps."""

    def __init__(self, model: Model, switched: Indices, stations: Stations) -> None:
        self.switched = switched
        self.is_pump = (switched >= model.laws.pumps.start) & (switched < model.laws.pumps.stop)
        rest = np.arange(len(stations.rank), len(switched))
        self.group, self.rank = np.r_[stations.interacting, rest], np.r_[stations.rank, rest]

    def flips(
        self, given: Conditions, steps: HydraulicSteps, switching: Switching, wanted: Mask
    ) -> Flips:
        """Flip the links that ``wanted`` (slots × links) marks, whose switches lie at an edge."""
        slot, link = np.nonzero(wanted)
        base = steps.after[slot, link] - (switching.at[slot, link] >= 1)
        opens = ~steps.open[link, base]
        chain = (base * len(self.group) + self.group[link]) * 2 + opens
        order = np.lexsort((np.where(opens, 1, -1) * self.rank[link], chain))
        link, base, opens, chain = link[order], base[order], opens[order], chain[order]

        count = len(steps.slot)
        segment, column = np.concatenate([np.arange(count), base]), count + np.arange(len(base))
        every = given.take(segment)
        depth = np.arange(len(chain)) - np.searchsorted(chain, chain)
        for back in range(depth.max(initial=-1) + 1):
            own = np.flatnonzero(depth >= back)
            flipped = (self.switched[link[own - back]], column[own])
            every.open[flipped] = opens[own]
            every.setting[flipped] += self.is_pump[link[own - back]] & (every.setting[flipped] == 0)
        return Flips(every, segment, link, np.where(depth > 0, column - 1, base), opens)
