"""Taking a pump from the file's rules while EPANET runs, and giving it back."""

from __future__ import annotations

import ctypes as c
from collections.abc import Iterator
from typing import Any

from wdnlab.epanet.accounts import CLOSED
from wdnlab.epanet.toolkit import Count, Link, Project

_TIMER = 2
_NEVER = 2e9
_ACTIVE, _NO_SETTING = 3, -1e10  # a rule's action that leaves a pump as it is

Call = tuple[Any, ...]


class Switch:
    """Three timer controls on one link, which act just as the exported schedule will."""

    def __init__(self, project: Project, link: int) -> None:
        self.en, self.link = project, link
        self.held = False
        self.taken_at = 0  #: when the link was last taken from its rules, in seconds
        self.taken_setting = 0.0  #: its setting then; 0 if it was closed
        self._rules = list(find_rules(project, link))
        self._timers = [add_timer(project, link, 0.0, _NEVER) for _ in range(3)]

    def hold(self, settings: dict[int, float]) -> None:
        """Silence the link's rules, and give it these settings at these times."""
        if not self.held:
            closed = self.en.values(Link.STATE, [self.link])[0] == CLOSED
            setting = float(self.en.values(Link.SETTING, [self.link])[0])
            self.taken_at, self.taken_setting = min(settings), 0.0 if closed else setting
            for silence, _ in self._rules:
                self.en.call(*silence)
            self.held = True
        self._set_timers(settings)

    def release(self, setting: float | None) -> None:
        """Hand the link back to its rules: at a setting, or with None, as it is."""
        for _, restore in self._rules:
            self.en.call(*restore)
        self._set_timers({})
        if setting is not None:
            self.en.call("setlinkvalue", self.link, Link.SETTING, float(setting))
        self.held = False

    def _set_timers(self, settings: dict[int, float]) -> None:
        entries = [*settings.items(), *[(_NEVER, 0.0)] * len(self._timers)]
        for timer, (time, setting) in zip(self._timers, entries, strict=False):
            self.en.call("setcontrol", timer, _TIMER, self.link, float(setting), 0, float(time))


def add_timer(en: Project, link: int, setting: float, time: float) -> int:
    """Add a control that gives a link a setting at a time in seconds, and return its index."""
    index = c.c_int()
    en.call("addcontrol", _TIMER, link, float(setting), 0, float(time), c.byref(index))
    return index.value


def find_rules(en: Project, link: int) -> Iterator[tuple[Call, Call]]:
    """For all that acts on the link, a call that silences it and one that restores it."""
    for i in range(1, en.integer("count", Count.CONTROLS) + 1):
        control = en.get("control", i, out="iidid")
        if control[1] == link:
            yield ("setcontrol", i, _TIMER, link, 0.0, 0, _NEVER), ("setcontrol", i, *control)
    for i in range(1, en.integer("count", Count.RULES) + 1):
        _, thens, elses, _ = en.get("rule", i, out="iiid")
        for branch, count in (("thenaction", thens), ("elseaction", elses)):
            for k in range(1, count + 1):
                action = en.get(branch, i, k, out="iid")
                if action[0] == link:
                    call = (f"set{branch}", i, k)
                    yield (*call, link, _ACTIVE, _NO_SETTING), (*call, *action)
    if pattern := float(en.values(Link.PATTERN, [link])[0]):
        call = ("setlinkvalue", link, Link.PATTERN)
        yield (*call, 0.0), (*call, pattern)
