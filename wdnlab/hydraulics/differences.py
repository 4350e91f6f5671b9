"""On/off differences: the snapshots that show what switching one link on, or off, would do.

To move a switch that lies at a slot's edge is to add a new, short hydraulic step: a copy of the
one at that edge, with the link the other way. Pumps that compete for the same flow need care,
since each alone could be spared at little loss. They are switched one after another, the most
expensive first off and the cheapest first on, and each is credited with the difference from the
snapshot before it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.hydraulics.combinations import Stations
from wdnlab.hydraulics.model import Conditions, Model
from wdnlab.hydraulics.window import HydraulicSteps, Switching
from wdnlab.network.units import Indices, Mask


@dataclass(frozen=True)
class Trials:
    """The hydraulic steps' own snapshots, followed by one trial for each difference."""

    given: Conditions
    step: Indices  #: (snapshots,): the hydraulic step that each is, or that it copies
    link: Indices  #: (trials,): the link that is switched, as a position among the switched links
    before: Indices  #: (trials,): the snapshot from which it differs by that link alone
    opens: Mask  #: (trials,): whether the link is switched on, and not off


class OnOffDifferences:
    """Makes the trials for the ``switched`` links, the first of which are the stations' pumps."""

    def __init__(self, model: Model, switched: Indices, stations: Stations) -> None:
        self.switched = switched
        self.is_pump = (switched >= model.laws.pumps.start) & (switched < model.laws.pumps.stop)
        alone = np.arange(len(stations.rank), len(switched))  # these compete with no other link
        self.competitors = np.concatenate([stations.interacting, alone])
        self.rank = np.concatenate([stations.rank, alone])

    def trials(
        self, given: Conditions, steps: HydraulicSteps, switching: Switching, wanted: Mask
    ) -> Trials:
        """Add trials to the snapshots ``given`` for the hydraulic steps.

        ``wanted`` is (slots, switched links), and marks only switches that lie at a slot's edge.
        """
        slot, link = np.nonzero(wanted)
        copied = steps.after[slot, link] - (switching.at[slot, link] >= 1)
        opens = ~steps.open[link, copied]
        # A chain is the competitors that are switched the same way in one hydraulic step.
        chain = (copied * len(self.competitors) + self.competitors[link]) * 2 + opens
        order = np.lexsort((np.where(opens, 1, -1) * self.rank[link], chain))
        link, copied, opens, chain = link[order], copied[order], opens[order], chain[order]
        place = np.arange(len(chain)) - np.searchsorted(chain, chain)

        step = np.concatenate([np.arange(len(steps.slot)), copied])
        column = len(steps.slot) + np.arange(len(copied))
        every = given.take(step)
        for back in range(place.max(initial=-1) + 1):  # its own link, then those before it
            trial = np.flatnonzero(place >= back)
            changed = link[trial - back]
            entry = (self.switched[changed], column[trial])
            every.open[entry] = opens[trial]
            every.setting[entry] += self.is_pump[changed] & (every.setting[entry] == 0)
        return Trials(every, step, link, np.where(place > 0, column - 1, copied), opens)
