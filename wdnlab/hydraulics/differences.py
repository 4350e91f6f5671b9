"""On/off differences: the snapshots that show what switching one link on, or off, would do.

To move a switch that lies at a slot's edge is to add a new, short hydraulic step: a copy of the
one at that edge, with the link the other way. Pumps that compete for the same flow need care,
since each alone could be spared at little loss. They are switched one after another, the most
expensive first off and the cheapest first on, and each is credited with the difference from the
snapshot before it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wdnlab.hydraulics.combinations import Stations
from wdnlab.hydraulics.model import Conditions, Model
from wdnlab.hydraulics.window import HydraulicSteps, Switching
from wdnlab.network.units import Array, Indices, Mask


@dataclass(frozen=True)
class Trials:
    """One trial for each difference. The trials of a chain follow one another."""

    step: Indices  #: (trials,): the hydraulic step that each copies
    link: Indices  #: (trials,): the link that is switched, as a position among the switched links
    opens: Mask  #: (trials,): whether the link is switched on, and not off
    place: Indices  #: (trials,): how many trials of its chain come before it
    open: Mask  #: (switched links, trials): which are then open
    setting: Array  #: the same shape

    def conditions(self, steps: Conditions, switched: Indices, some: Indices) -> Conditions:
        """The snapshots of some trials, given those of the hydraulic steps."""
        given = steps.take(self.step[some])
        given.open[switched], given.setting[switched] = self.open[:, some], self.setting[:, some]
        return given

    @cached_property
    def names(self) -> list[tuple[int, bytes]]:
        """For each trial, what sets it apart from any other trial of the same hydraulic step."""
        is_open, size = self.open.T.tobytes(), len(self.open)
        return [(x, is_open[i * size : (i + 1) * size]) for i, x in enumerate(self.link.tolist())]

    def with_those_before(self, some: Indices) -> Indices:
        """Some trials, and the earlier ones of their chains, in order."""
        needed = np.zeros(len(self.step), dtype=bool)
        for back in range(self.place.max() + 1):
            needed[some[self.place[some] >= back] - back] = True
        return needed.nonzero()[0]


class OnOffDifferences:
    """Makes the trials for the ``switched`` links, the first of which are the stations' pumps."""

    def __init__(self, model: Model, switched: Indices, stations: Stations) -> None:
        self.is_pump = (switched >= model.laws.pumps.start) & (switched < model.laws.pumps.stop)
        alone = np.arange(len(stations.rank), len(switched))  # these compete with no other link
        self.competitors = np.concatenate([stations.interacting, alone])
        self.rank = np.concatenate([stations.rank, alone])

    def trials(self, steps: HydraulicSteps, switching: Switching, wanted: Mask) -> Trials | None:
        """The trials for some differences, or None if none is wanted.

        ``wanted`` is (slots, switched links), and marks only switches that lie at a slot's edge.
        """
        slot, link = wanted.nonzero()
        if not len(slot):
            return None
        copied = steps.after[slot, link] - (switching.at[slot, link] >= 1)
        opens = ~steps.open[link, copied]
        # A chain is the competitors that are switched the same way in one hydraulic step.
        chain = (copied * len(self.competitors) + self.competitors[link]) * 2 + opens
        order = np.lexsort((np.where(opens, 1, -1) * self.rank[link], chain))
        link, copied, opens, chain = link[order], copied[order], opens[order], chain[order]
        place = np.arange(len(chain)) - np.searchsorted(chain, chain)

        is_open, setting = steps.open[:, copied], steps.setting[:, copied]
        for back in range(place.max() + 1):  # its own link, then those before it
            trial = (place >= back).nonzero()[0]
            changed = link[trial - back]
            is_open[changed, trial] = opens[trial]
            setting[changed, trial] += self.is_pump[changed] & (setting[changed, trial] == 0)
        return Trials(copied, link, opens, place, is_open, setting)
