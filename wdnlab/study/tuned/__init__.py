"""Tuned rules: the fair baseline, which shows what better trigger levels alone can save.

``rulebook.py`` says what a pump's rules are, ``choices.py`` which rules are tried, ``judge.py`` how
they are scored, and ``tuning.py`` how the best are found. docs/methods/tuned-rules.md has more.
"""

from __future__ import annotations

from dataclasses import dataclass

from wdnlab.control.protocol import Controller, Planner, Problem, setting
from wdnlab.study.tuned.report import NAME
from wdnlab.study.tuned.tuning import Tuning


@dataclass(frozen=True)
class TunedRules(Controller):
    """Trigger levels for cheap and expensive hours, and a speed, tuned on the forecast.

    The rules are tuned once, before the run, and EPANET then follows them as it would any others.
    They are in the file that ``Run.to_inp`` gives. If none are found that beat the file's rules,
    the file's rules run.

    Attributes:
        days: How many days of the forecast the rules are tuned on. A longer run is tuned on its
            own length, up to a week.
        effort: A factor on the number of trial runs.
        seed: Seeds the optimiser. The same seed always gives the same rules.
    """

    name = NAME
    label = "Tuned rules"
    # A trigger acts whenever the tank reaches its level, and not only as a control step begins.
    ignores = ("whole_steps",)

    days: int = setting(4, "How many days of the forecast the rules are tuned on", 1, 14)
    effort: float = setting(1.0, "A factor on the number of trial runs", 0.1, 20, log=True)
    seed: int = setting(0, "Seeds the optimiser", 0, 10**6, advanced=True)

    def start(self, problem: Problem) -> Planner:
        return Tuning(problem, self.days, self.effort, self.seed).planner()
