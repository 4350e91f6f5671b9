"""What `integer` did in one window, as plain data for its solver view."""

from __future__ import annotations

from typing import Literal, TypedDict

from wdnlab.control.integer.candidate import Candidate
from wdnlab.control.integer.milp import Answer, Budget
from wdnlab.control.integer.program import Program
from wdnlab.control.protocol import Problem
from wdnlab.network.units import Array

#: A longer record of a search is thinned, since its small plot could show no more.
MOST_POINTS = 100


class Round(TypedDict):
    """One MILP. Objectives are in the tariff's money, and leave out a constant."""

    search: list[list[float]]  #: seconds, the best objective so far, and the bound on it
    nodes: int
    timed_out: bool


class IntegerTrace(TypedDict):
    kind: Literal["integer"]
    time: Array  #: the slots' boundaries in seconds
    price: Array  #: slots × driven pumps
    stations: list[list[str]]  #: each station's pumps
    part_step: list[bool]  #: the stations that may run for part of a step
    whole_slots: int  #: how many slots come before the relaxed tail
    rounds: list[Round]
    # The table for the first slot, with a row for each combination.
    zone: Array  #: its group
    count: Array  #: × stations: the pumps running
    speed: Array  #: × stations
    flow: Array  #: × stations
    power: Array  #: × stations
    works: Array
    # The schedule. Until the step is decided, it is the one that the search started from.
    shares: Array  #: slots × combinations
    levels: Array  #: boundaries × tanks, by the full hydraulic model
    cost: float


class Recorder:
    """Keeps one step's trace, and reports it as it grows."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rounds: list[Round] = []
        self.answers: list[Answer] = []

    def solve(self, program: Program, budget: Budget) -> Answer:
        """Solve a MILP, noting how its bounds close."""
        record = Round(search=[], nodes=0, timed_out=False)
        self.rounds.append(record)
        trace, per_money = self.trace(program, program.reference), program.objective.cost

        def watch(points: list[list[float]]) -> None:
            thinned = points[: -1 : len(points) // MOST_POINTS + 1] + points[-1:]
            record["search"] = [[t, best / per_money, low / per_money] for t, best, low in thinned]
            self.problem.report(trace)

        answer = program.solve(budget, watch)
        record["nodes"], record["timed_out"] = answer.nodes, answer.timed_out
        self.answers.append(answer)
        return answer

    def trace(self, program: Program, candidate: Candidate) -> IntegerTrace:
        """The step so far, with ``candidate`` as its schedule."""
        problem, combinations, tables = self.problem, program.combinations, program.tables
        edges = candidate.linear.window.edges
        return IntegerTrace(
            kind="integer",
            time=edges,
            price=problem.network.prices(edges)[:, problem.driven],
            stations=[[problem.pumps[i].id for i in s.members] for s in combinations.stations],
            part_step=program.limits.small.tolist(),
            whole_slots=int(program.limits.whole.sum()),
            rounds=self.rounds,
            zone=combinations.group.astype(float),
            count=combinations.count,
            speed=combinations.station_setting,
            flow=tables.flow[0].copy(),
            power=tables.power[0].copy(),
            works=1.0 * tables.works[0],
            shares=candidate.shares,
            levels=candidate.linear.depths,
            cost=candidate.linear.cost,
        )
