"""Tuning the rules, one pumping station at a time, by scipy's differential evolution."""

from __future__ import annotations

import contextlib
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from scipy.optimize import Bounds, differential_evolution

from wdnlab.control.protocol import Plan, Problem, Trace
from wdnlab.control.rules import NewRules
from wdnlab.epanet.sandbox import OPEN, Sandbox, Start, Trial
from wdnlab.network.scenario import Scenario
from wdnlab.network.triggers import action_word
from wdnlab.network.units import DAY, Array
from wdnlab.study.optimum.switches import interacting
from wdnlab.study.tuned.choices import Choices
from wdnlab.study.tuned.judge import Judge, Score
from wdnlab.study.tuned.rulebook import PumpRules, as_sections, rule_texts

#: The budget. Its unit is the work of solving one node once, and each solve adds a fixed amount.
WORK, SOLVE_WORK = 28_000_000, 20
#: A small network needs no more trials than this for each number that is tuned. A large one gets at
#: least so many, unless they would take more than this many times the budget.
MOST_TRIALS, LEAST_TRIALS, MOST_OVERRUN = 120, 8, 2
#: Each station is tuned this many times, because it draws on the tanks of the others.
ROUNDS = 3
#: A run of up to this many days is tuned on its whole length.
WEEK = 7
#: The first guesses: the share of a tank's room kept in expensive hours, and the speed. Some build
#: on the file's trigger levels, if it has any, and raise them in cheap hours by the third number.
GUESSES = (
    (0.3, 1.0, None),
    (0.6, 1.0, 0.5),
    (0.1, 0.85, None),
    (0.85, 0.93, 0.1),
    (0.3, 0.75, None),
    (0.1, 1.0, None),
    (0.6, 0.85, None),
)
#: A population has this many of the best points so far. The rest are scattered about the very best,
#: by this much.
LEADERS, SCATTER = 3, 0.2
#: A trial is given up if a level or a pressure is this many metres too low. So is one that takes
#: this many times the steps of the file's rules, because its pumps switch all the time.
HOPELESS, TOO_MANY_STEPS = 0.25, 6
#: At most this many of the best sets of rules are checked over the run itself.
CHECKED = 6

#: A pump's position among the driven pumps → its point in the cube of ``Choices``.
Points = Mapping[int, Array]


class _Spent(Exception):
    """One station's share of the budget is used up."""


class Tuning:
    """The tuning of one run's rules. It sees only the forecast.

    Args:
        problem: The run's problem.
        days, effort, seed: The settings of ``TunedRules``.
    """

    def __init__(self, problem: Problem, days: int, effort: float, seed: int) -> None:
        self.problem, self.effort, scenario = problem, effort, problem.scenario
        self.random = np.random.default_rng(seed)
        run_days = math.ceil(scenario.duration / DAY)
        self.days = max(days, run_days if scenario.refill else min(run_days, WEEK))
        self.scenario = scenario.replace(hours=24 * self.days)
        self.choices = [Choices(problem, pump, self.days) for pump in range(len(problem.pumps))]
        tunable = np.array([bool(choices.axes) for choices in self.choices], dtype=bool)
        group = interacting(problem)
        self.stations = [
            np.flatnonzero(tunable & (group == g)).tolist() for g in np.unique(group[tunable])
        ]

        self.solves = self.trials = 0
        self.budget = math.inf  #: in solves
        self.files, self.judge = self._files_rules(self.scenario)
        self.best: Points = {}
        self.best_score = self.judge.files
        self.bests: list[Points] = []  #: each set of rules that was the best so far
        #: The number and the saving of each of those that kept the limits.
        self.savings: list[tuple[int, float]] = []

    def planner(self) -> NewRules:
        """Tune the rules, and hand over the best that are no worse than the file's."""
        axes = sum(len(choices.axes) for choices in self.choices)
        each = max(len(self.files.hours), 1)
        affordable = WORK / (len(self.problem.network.nodes) + SOLVE_WORK) / each
        trials = np.clip(affordable, LEAST_TRIALS * axes, MOST_TRIALS * axes)
        self.budget = self.effort * each * min(trials, MOST_OVERRUN * affordable)
        if axes and len(self.files.hours):
            self._tune()

        pumps, warning = self._checked(), ""
        if not pumps:
            why = "No rules were found that beat the file's" if axes else "No pump can be tuned"
            warning = f"{why}, so the file's rules run"
        rows = [row for pump in pumps for row in pump.rows()]
        kept = [pump.id for pump in self.problem.pumps if pump.id not in {x.pump for x in pumps}]
        trace = {**self._trace(), "prepared": 0.99, "rules": rows, "kept": kept}
        first, later = Plan({}, trace=trace, warning=warning), Plan({}, trace={"kind": "tuned"})
        return NewRules(as_sections(self.problem, pumps), first, later)

    def _tune(self) -> None:
        if len(self.stations) > 1:  # stations often gain only if they all change together
            guesses = [self._guess(self.stations, *guess) for guess in GUESSES]
            with self._trying(guesses[0]) as merit:
                for guess in guesses:
                    if self.solves < self.budget:
                        merit(guess)
        # A station's share of the budget grows with its choices and with what its pumps cost.
        spent = self.files.hours @ (self.files.power * np.abs(self.files.price))
        shares = spent[self.problem.driven] / (spent.sum() or 1)
        weights = [
            math.sqrt(
                sum(len(self.choices[pump].axes) for pump in station)
                * (0.05 + shares[station].sum())
            )
            for station in self.stations
        ]
        # Small stations go first. They draw on the large ones, whose rules must then suit theirs.
        turns = sorted(zip(weights, self.stations, strict=True)) * ROUNDS
        latest: dict[int, Array] = {}
        for turn, (weight, station) in enumerate(turns):
            if (left := self.budget - self.solves) > 0:
                share = weight / sum(weight for weight, _ in turns[turn:])
                latest |= self._evolve(station, latest, self.solves + share * left)

    def _evolve(self, station: list[int], latest: Points, until: float) -> Points:
        """Tune one station, with the others as they are, until so many solves have been made.

        ``latest`` has each station's best point of the last round, even one that was not adopted.
        """
        ends = np.cumsum([len(self.choices[pump].axes) for pump in station])
        others = dict(self.best)

        def as_points(x: tuple[float, ...]) -> Points:
            return dict(zip(station, np.split(np.array(x), ends[:-1]), strict=True))

        # The guesses are tried in every round, since the other stations have changed meanwhile.
        starts = [points for points in (self.best, latest) if station[0] in points]
        starts += [self._guess([station], *guess) for guess in GUESSES]
        # The population is small enough for about ten generations.
        size = max(min(int((until - self.solves) / len(self.files.hours) / 10), 3 * ends[-1]), 6)
        tried: dict[tuple[float, ...], float] = {}
        with self._trying({**others, **starts[0]}) as merit, contextlib.suppress(_Spent):

            def objective(x: Array) -> float:
                if tried and self.solves >= until:
                    raise _Spent
                if (point := tuple(x.round(9).tolist())) not in tried:
                    tried[point] = merit({**others, **as_points(point)})
                return tried[point]

            for points in starts:
                objective(np.concatenate([points[pump] for pump in station]))
            leaders = np.array(sorted(tried, key=tried.__getitem__)[:LEADERS])
            scatter = SCATTER * self.random.normal(size=(size - len(leaders), ends[-1]))
            differential_evolution(
                objective,
                Bounds(np.zeros(ends[-1]), np.ones(ends[-1])),
                init=np.clip(np.vstack([leaders, leaders[0] + scatter]), 0, 1),
                tol=1e-4,
                polish=False,  # the score moves in jumps, so it has no useful slope
                rng=self.random,
            )
        return as_points(min(tried, key=tried.__getitem__))

    def _guess(
        self, stations: list[list[int]], reserve: float, speed: float, lift: float | None
    ) -> Points:
        """A first guess, in which the pumps that the file uses most lead their stations."""
        points = {}
        for station in stations:
            order = sorted(station, key=lambda pump: -np.count_nonzero(self.choices[pump].speeds))
            for rank, pump in enumerate(order):
                choices = self.choices[pump]
                usual = choices.guess(reserve, speed, rank / len(station))
                own = None if lift is None else choices.like_the_file(lift)
                points[pump] = usual if own is None else own
        return points

    @contextlib.contextmanager
    def _trying(self, like: Points) -> Iterator[Callable[[Points], float]]:
        """A function that runs a trial and gives its merit, for rules on these same pumps."""
        problem, files = self.problem, self.judge.files
        # The pumps lose the file's rules here. Each trial then gives them its own.
        freed = as_sections(problem, self._rules(like)).partition("[RULES]")[0]
        with Sandbox(self.scenario, problem.min_pressure, real=False, rules=freed) as sandbox:

            def merit(points: Points) -> float:
                problem.report(self._trace())
                pumps, before = self._rules(points), sandbox.solves
                sandbox.set_rules(rule_texts(problem, pumps))
                trial = self._run(sandbox, self._start(sandbox, pumps), self._lost())
                score = self.judge.score(trial)
                # Setting up a trial takes about as long as some tens of solves.
                self.solves += sandbox.solves - before + 10
                self.trials += 1
                if score.merit(files) < self.best_score.merit(files):
                    self._note(points, score)
                return score.merit(files)

            yield merit

    def _note(self, points: Points, score: Score) -> None:
        self.best, self.best_score = points, score
        self.bests.append(points)
        if not score.unsafe and not score.broken:
            self.savings.append((self.trials, score.saving(self.judge.files)))

    def _lost(self) -> Callable[[int, list[float], float], bool]:
        """The test by which a trial is given up: it can no longer beat the best so far."""
        margin = HOPELESS + self.best_score.unsafe
        floor = (np.minimum(self.problem.safety, self.files.level[0]) - margin).tolist()
        most_steps = TOO_MANY_STEPS * len(self.files.hours)

        def lost(steps: int, levels: list[float], spare: float) -> bool:
            return steps > most_steps or spare < -margin or any(map(operator.lt, levels, floor))

        return lost

    def _start(self, sandbox: Sandbox, pumps: list[PumpRules]) -> Start:
        """The state at time 0 that the ``[STATUS]`` of these rules would give."""
        links, names = self.files.links[0].copy(), [link.id for link in sandbox.links]
        for action in itertools.chain.from_iterable(pump.first_actions() for pump in pumps):
            word = action_word(sandbox.network, action)
            links[names.index(action.link)] = OPEN * action.open if isinstance(word, str) else word
        return Start(0, self.files.level[0], links)

    def _checked(self) -> list[PumpRules]:
        """The best rules that are no worse than the file's over the run, as the plant runs it."""
        scenario, judge = self.problem.scenario, self._files_rules(self.problem.scenario)[1]
        defaults = {
            "min_run_minutes": Scenario.min_run_minutes,
            "min_rest_minutes": Scenario.min_rest_minutes,
        }
        chosen = [x for x in judge.files.broken if getattr(scenario, x) > defaults.get(x, 0)]
        # The best, and then earlier ones at growing distances, since neighbours fail alike.
        for points in [self.bests[-(2**i)] for i in range(CHECKED) if 2**i <= len(self.bests)]:
            self.problem.report(self._trace())
            pumps = self._rules(points)
            text = as_sections(self.problem, pumps)
            with Sandbox(scenario, self.problem.min_pressure, real=False, rules=text) as sandbox:
                if judge.score(self._run(sandbox)).may_replace(judge.files, chosen):
                    return pumps
        return []

    def _files_rules(self, scenario: Scenario) -> tuple[Trial, Judge]:
        with Sandbox(scenario, self.problem.min_pressure, real=False) as sandbox:
            trial = self._run(sandbox)
            return trial, Judge(self.problem, sandbox.network, trial, scenario.duration)

    def _run(
        self,
        sandbox: Sandbox,
        start: Start | None = None,
        lost: Callable[[int, list[float], float], bool] | None = None,
    ) -> Trial:
        wide_open = np.ones((1, len(self.problem.valves)))
        return sandbox.run([0], wide_open, start=start, lost=lost)

    def _rules(self, points: Points) -> list[PumpRules]:
        return [self.choices[pump].rules(points[pump]) for pump in sorted(points)]

    def _trace(self) -> Trace:
        return {
            "kind": "tuned",
            "prepared": 0.95 * min(self.solves / (self.budget or 1), 1.0),
            "days": self.days,
            "trials": self.trials,
            "savings": np.array(self.savings).reshape(-1, 2),
        }
