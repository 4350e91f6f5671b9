"""Switching the pipes and valves that go with a pump, once a controller has taken that pump."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping

from wdnlab.epanet.switches import find_rules
from wdnlab.epanet.toolkit import Link, Project
from wdnlab.network.elements import Action
from wdnlab.network.network import Network
from wdnlab.network.triggers import Companion, action_word, companions


class Companions:
    """The companions of a network's pumps, in a running EPANET project.

    EPANET cannot restore a control that opens or closes a valve once it has been silenced. So a
    companion that has been taken goes on following its pump, also when the pump is back with its
    rules. That is just what the companion's own rules would do.

    Args:
        project: The running project.
        network: Its network.
        index: Link → its index in EPANET.

    Attributes:
        links: Every companion's ID → its actions.
        taken: The IDs of those that have been taken from the file's rules.
    """

    def __init__(self, project: Project, network: Network, index: Mapping[str, int]) -> None:
        self.en, self.network, self._index = project, network, index
        self.links: dict[str, Companion] = {}
        self.taken: list[str] = []
        self._pumps: dict[str, set[str]] = defaultdict(set)
        self._started: dict[str, bool] = {}
        for pump, found in companions(network).items():
            for companion in found:
                self.links[companion.link] = companion
                self._pumps[companion.link].add(pump)

    def take(self, pumps: Collection[str]) -> None:
        """Silence the rules of these pumps' companions."""
        for link in self.links:
            if link not in self.taken and not self._pumps[link].isdisjoint(pumps):
                for silence, _ in list(find_rules(self.en, self._index[link])):
                    self.en.call(*silence)
                self.taken.append(link)

    def follow(self, running: Collection[str]) -> bool:
        """Set the taken companions to suit the pumps that are on, and tell if any has changed."""
        changed = False
        for link in self.taken:
            started = not self._pumps[link].isdisjoint(running)
            if started != self._started.get(link):
                self._set(self.links[link].start if started else self.links[link].stop)
                self._started[link], changed = started, True
        return changed

    def _set(self, action: Action) -> None:
        word, index = action_word(self.network, action), self._index[action.link]
        if isinstance(word, str):
            self.en.call("setlinkvalue", index, Link.STATUS, float(action.open))
        else:
            self.en.call("setlinkvalue", index, Link.SETTING, word)
