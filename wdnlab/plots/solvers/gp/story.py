"""One window's record, cut into the frames of a story, and what is known at each of them."""

from __future__ import annotations

from typing import Literal, NamedTuple, cast

import numpy as np

from wdnlab.control.gp.record import IterateTrace, WindowTrace
from wdnlab.control.violations import LEVEL_SLACK
from wdnlab.network.units import Mask
from wdnlab.study.run import Run

#: The story opens. Each probe then begins, iterates and has its verdict. The search has a winner,
#: other plans may follow it, and the outcome is the plan that is applied.
Scene = Literal["opening", "begin", "iterate", "verdict", "winner", "outcome"]

STAGES = {
    "previous": "Previous plan",
    "rules": "The rules",
    "refine": "Refined",
    "rehearsal": "Rehearsed",
}


class Frame(NamedTuple):
    """A moment in the story."""

    scene: Scene
    probe: int  #: the probe that it is about
    iterate: int  #: that probe's iterate on show; −1 for none
    ended: int  #: how many probes have had their verdict


class Story:
    """What a GP controller did in one control step. The record may still be growing.

    Attributes:
        frames: Every moment, in the order in which things were solved.
        is_fixed: Whether there is no speed or openness to choose.
        is_printed: Whether this is the method as printed, which ranks its probes by their cost.
    """

    def __init__(self, run: Run, step: int) -> None:
        self.run, self.step = run, step
        self.trace = cast(WindowTrace, run.decisions[step].plan.trace)
        self.probes = self.trace["probes"]
        self.slots = len(self.trace["time"]) - 1
        self.is_fixed = "variable" not in run.scenario.drives.values()
        self.is_printed = self.trace["residual_tolerance"] is None
        self.searched = [p for p, probe in enumerate(self.probes) if probe["stage"] == "bisect"]
        self.frames = self._frames()

    def _frames(self) -> list[Frame]:
        frames = [Frame("opening", 0, -1, 0)]
        winner, chosen = self.trace["winner"], self.trace["chosen"]
        for p, probe in enumerate(self.probes):
            frames.append(Frame("begin", p, -1, p))
            frames += [Frame("iterate", p, i, p) for i in range(len(probe["iterates"]))]
            if probe["ending"]:
                frames.append(Frame("verdict", p, self.kept(p), p + 1))
            if winner is not None and p == self.searched[-1]:
                frames.append(Frame("winner", winner, self.kept(winner), p + 1))
        if chosen is not None:
            frames.append(Frame("outcome", chosen, self.kept(chosen), len(self.probes)))
        return frames

    def kept(self, p: int) -> int:
        """The place of a probe's result among its iterates; −1 if it has none."""
        count = len(self.probes[p]["iterates"])
        return self.probes[p]["kept"] % count if count else -1

    def result(self, p: int) -> IterateTrace:
        """The result of a probe that has one."""
        return self.probes[p]["iterates"][self.kept(p)]

    def objective(self, p: int) -> float:
        """The quantity by which a probe that has a result was ranked."""
        return self.probes[p]["objective"] or 0.0

    def so_far(self, frame: Frame) -> list[IterateTrace]:
        """The iterates of a frame's probe, up to the one on show."""
        return self.probes[frame.probe]["iterates"][: frame.iterate + 1] if self.probes else []

    def repeats(self, p: int, i: int) -> bool:
        """Whether an iterate only evaluates the schedule of the one before it again."""
        iterates = self.probes[p]["iterates"]
        return i >= 1 and not iterates[i]["solved"] and _same_plan(iterates[i], iterates[i - 1])

    def source(self, frame: Frame) -> int:
        """The iterate whose monomials belong to a frame. For a result, the GP that made it."""
        iterates = self.so_far(frame)
        if frame.scene != "iterate":
            for i, iterate in reversed(list(enumerate(iterates))):
                if iterate["solved"] and _same_plan(iterate, iterates[-1]):
                    return i
        return frame.iterate

    def name(self, p: int) -> str:
        """Such as "m = 7". If there are several refinements, they are numbered."""
        stage = self.probes[p]["stage"]
        if stage == "bisect":
            return f"m = {self.probes[p]['m']}"
        alike = [other for other, probe in enumerate(self.probes) if probe["stage"] == stage]
        number = f" {alike.index(p) + 1}" if len(alike) > 1 else ""
        return STAGES.get(stage, "Other plan") + number

    def ranked(self, ended: int) -> list[int]:
        """Those of the first probes that compete: all but the search's failures."""
        return [
            p
            for p, probe in enumerate(self.probes[:ended])
            if probe["objective"] is not None and (probe["passed"] or p not in self.searched)
        ]

    def remaining(self, p: int, *, judged: bool) -> tuple[int, int]:
        """The least and the greatest m that are still possible, before or after a verdict."""
        probe = self.probes[p]
        left, right = probe["bracket"] or (0, 1)
        if judged and probe["m"]:
            left, right = (probe["m"], right) if probe["passed"] else (left, probe["m"])
        return left, right - 1

    def unsafe(self, p: int) -> Mask:
        """(slots, tanks): where a probe's result ends a slot below safety."""
        safety = [self.run.safety[tank.id] for tank in self.run.scenario.network.tanks]
        return np.asarray(safety - self.result(p)["levels"][1:] > LEVEL_SLACK)

    def failure(self, p: int) -> tuple[int, int] | None:
        """The slot and the tank at which a probe of the search fails, if a tank is the cause."""
        probe = self.probes[p]
        if p not in self.searched or probe["passed"] is not False:
            return None
        if probe["ending"] == "no solution" or not probe["iterates"]:
            return None
        unsafe, anyway = self.unsafe(p), self.unsafe(0)
        if unsafe.sum() <= anyway.sum():
            return None
        tank = int((unsafe.sum(axis=0) - anyway.sum(axis=0)).argmax())
        return int((unsafe & ~anyway)[:, tank].argmax()), tank

    def work(self, p: int) -> tuple[int, int]:
        """How many GPs a probe solved, and how many of its iterates needed none."""
        solved = [iterate["solved"] for iterate in self.probes[p]["iterates"]]
        return sum(solved), len(solved) - sum(solved)


def _same_plan(one: IterateTrace, other: IterateTrace) -> bool:
    same_hours = np.allclose(one["run_fraction"], other["run_fraction"])
    return same_hours and np.allclose(one["speed"], other["speed"])
