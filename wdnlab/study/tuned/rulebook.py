"""One pump's tuned rules, as an ``.inp`` has them and as a person reads them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from wdnlab.control.protocol import Problem
from wdnlab.network.elements import Action, Pipe
from wdnlab.network.inp import Fields, Inp, Row, join
from wdnlab.network.triggers import Companion, action_word

MINUTES_A_DAY = 24 * 60

#: A part of the day: its first minute after midnight, and its length in minutes.
Window = tuple[int, int]


@dataclass(frozen=True)
class Band:
    """The trigger levels of the cheap hours or of the expensive ones, in the file's unit."""

    name: str  #: ``cheap``, ``expensive``, or ``any`` if the price never changes
    windows: tuple[Window, ...]
    on_below: float
    off_above: float


@dataclass(frozen=True)
class PumpRules:
    """The rules of one pump. A pump that fills no tank has no bands, and runs throughout.

    Attributes:
        pump, tank: The pump's ID, and that of the tank whose level it follows.
        speed: Its speed whenever it runs.
        running: Whether it runs as the run begins. EPANET first looks at rules a little later.
        bands: Its trigger levels.
        companions: The pipes and valves that are switched with it.
    """

    pump: str
    tank: str
    speed: float
    running: bool
    bands: tuple[Band, ...]
    companions: tuple[Companion, ...]

    def first_actions(self) -> list[Action]:
        """How the pump and its companions are set as the run begins."""
        own = Action(self.pump, self.running, self.speed * self.running)
        return [own, *(link.start if self.running else link.stop for link in self.companions)]

    def rules(self, problem: Problem) -> Iterator[list[Fields]]:
        """The rows of each rule, without the row that names it."""
        scenario = problem.scenario
        # When the hours turn, the other band may undo a switch at once. So a pump is not started
        # just before the cheap hours end, nor stopped just before they begin.
        early = {("cheap", True): scenario.min_run_minutes}
        early["expensive", False] = scenario.min_rest_minutes
        for band in self.bands:
            for first, length in band.windows:
                for start in (True, False):
                    minutes = length - math.ceil(early.get((band.name, start), 0))
                    if minutes > 0:
                        level = ("BELOW", band.on_below) if start else ("ABOVE", band.off_above)
                        tank: Fields = [
                            "IF" if minutes == MINUTES_A_DAY else "AND",
                            "TANK",
                            self.tank,
                            "LEVEL",
                            *level,
                        ]
                        yield [*_between(first, minutes), tank, *self._actions(problem, start)]

    def _actions(self, problem: Problem, start: bool) -> Iterator[Fields]:
        network = problem.network
        speed: str | float = "OPEN" if self.speed == 1 else self.speed
        words = [("PUMP", self.pump, speed if start else "CLOSED")]
        for companion in self.companions:
            is_pipe = isinstance(network.links[network.link_index[companion.link]], Pipe)
            word = action_word(network, companion.start if start else companion.stop)
            words.append(("PIPE" if is_pipe else "VALVE", companion.link, word))
        for i, (kind, link, word) in enumerate(words):
            what = "STATUS" if isinstance(word, str) else "SETTING"
            yield ["AND" if i else "THEN", kind, link, what, "IS", word]

    def rows(self) -> Iterator[dict[str, str | float | None]]:
        """The rules as rows of a table. Levels are in the file's unit."""
        own: dict[str, str | float | None] = {
            "pump": self.pump,
            "tank": self.tank,
            "speed": self.speed,
        }
        if not self.bands:
            yield own | {"hours": "all", "on_below": None, "off_above": None}
        for band in self.bands:
            spans = ", ".join(f"{_clock(first)}–{_clock(first + n)}" for first, n in band.windows)
            hours = "all" if band.name == "any" else f"{band.name}: {spans}"
            yield own | {"hours": hours, "on_below": band.on_below, "off_above": band.off_above}


def rule_texts(problem: Problem, pumps: Sequence[PumpRules]) -> list[str]:
    """The text of each rule, under a name that none of the file's own rules has."""
    taken = {row[1].upper() for row in _rule_rows(problem.network.text) if row[1:]}
    rules = [rows for pump in pumps for rows in pump.rules(problem)]
    names = (f"tuned_{i}" for i in range(1, len(rules) + len(taken) + 1))
    free = (name for name in names if name.upper() not in taken)
    return ["\n".join(map(join, [["RULE", next(free)], *rows])) for rows in rules]


def as_sections(problem: Problem, pumps: Sequence[PumpRules]) -> str:
    """The ``[STATUS]`` and ``[RULES]`` of an ``.inp``; empty if there are no pumps."""
    if not pumps:
        return ""
    status = []
    for pump in pumps:
        own, *companions = pump.first_actions()
        status.append(join([own.link, own.setting]))
        status += [join([x.link, action_word(problem.network, x)]) for x in companions]
    rules = (f"{text}\n" for text in rule_texts(problem, pumps))
    return "\n".join(["[STATUS]", *status, "", "[RULES]", *rules])


@functools.lru_cache(maxsize=1)
def _rule_rows(text: str) -> list[Row]:
    """A file's ``[RULES]``. Every trial asks for them, and a large file takes a while to split."""
    return Inp(text).rows("RULES")


def _between(first: int, minutes: int) -> list[Fields]:
    """The conditions that the clock is in a window. In EPANET, OR binds more tightly than AND."""
    last = first + minutes
    since: Fields = ["SYSTEM", "CLOCKTIME", ">=", _clock(first)]
    until: Fields = ["SYSTEM", "CLOCKTIME", "<", _clock(last)]
    if minutes == MINUTES_A_DAY:
        return []
    if first == 0 or last == MINUTES_A_DAY:
        return [["IF", *(since if first else until)]]
    return [["IF", *since], ["AND" if last < MINUTES_A_DAY else "OR", *until]]


def _clock(minutes: int) -> str:
    hour, minute = divmod(minutes if minutes == MINUTES_A_DAY else minutes % MINUTES_A_DAY, 60)
    return f"{hour:02}:{minute:02}"
