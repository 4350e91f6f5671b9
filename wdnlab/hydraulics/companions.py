"""Pipes and valves that go with a driven pump, such as an inlet valve that opens when it starts.

``network.triggers.companions`` finds them in the file's rules, and the plant switches them with
the pump. ``Model`` does the same to every snapshot that it solves.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from wdnlab.network.network import Network
from wdnlab.network.triggers import companions
from wdnlab.network.units import Array, Mask


class Companions:
    """The companions of the ``driven`` pumps.

    Attributes:
        names: Their IDs.
        links: Their rows among the links.
    """

    def __init__(self, network: Network, driven: Collection[str]) -> None:
        of_pump = companions(network) if driven else {}
        found = {each.link: each for pump in driven for each in of_pump.get(pump, ())}
        self.names, index = list(found), network.link_index
        self.links = np.array([index[name] for name in found], dtype=np.intp)
        self._pumps = np.array([index[pump] for pump in of_pump], dtype=np.intp)
        #: (companions, pumps): whether the link goes with the pump, be that driven or not.
        self._goes_with = np.array(
            [[name in {each.link for each in own} for own in of_pump.values()] for name in found]
        )
        #: (companions, 2): how each is set while its pumps rest, and while one of them runs.
        self._open = np.array([[each.stop.open, each.start.open] for each in found.values()])
        self._setting = np.array([[e.stop.setting, e.start.setting] for e in found.values()])
        #: A valve that the controller throttles keeps the openness that it is given.
        self._throttled = np.array([name in driven for name in found])[:, None]

    def follow(self, is_open: Mask, setting: Array) -> None:
        """Set the companions to suit their pumps, in two arrays of (links, snapshots)."""
        if self.names:
            runs = (self._goes_with @ is_open[self._pumps]).astype(np.intp)
            is_open[self.links] = np.take_along_axis(self._open, runs, axis=1)
            wanted = np.take_along_axis(self._setting, runs, axis=1)
            setting[self.links] = np.where(self._throttled, setting[self.links], wanted)
