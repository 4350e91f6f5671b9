"""What `integer` did in one window, as plain data for its solver view."""

from __future__ import annotations

import time
from typing import Literal, TypedDict

import numpy as np

from wdnlab.control.integer.candidate import Candidate
from wdnlab.control.integer.milp import Answer
from wdnlab.control.integer.program import Program
from wdnlab.control.protocol import Problem
from wdnlab.network.units import Array

#: The seconds between reports to the live view, which is also when Stop is heard.
REPORT_EVERY = 0.1
#: A longer record of a search is thinned.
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
    zone: Array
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
        self.problem, self.rounds = problem, list[Round]()

    def solve(self, program: Program, gap: float, seconds: float) -> Answer:
        """Solve a MILP, noting how its bounds close."""
        record = Round(search=[], nodes=0, timed_out=False)
        search, scale = record["search"], program.objective.cost
        self.rounds.append(record)
        trace = self.trace(program, program.reference)
        began = reported = time.monotonic()

        def watch(best: float, bound: float) -> None:
            nonlocal reported
            due = (now := time.monotonic()) > reported + REPORT_EVERY
            point = [now - began, best / scale, bound / scale]
            if np.isfinite(point).all() and (not search or point[1] < search[-1][1] or due):
                search.append(point)
                if len(search) > MOST_POINTS:
                    del search[1:-1:2]
            if due:
                self.problem.report(trace)
                reported = time.monotonic()

        answer = program.solve(gap, seconds, watch)
        search.append([time.monotonic() - began, answer.objective / scale, answer.bound / scale])
        record["nodes"], record["timed_out"] = answer.nodes, answer.timed_out
        return answer

    def trace(self, program: Program, candidate: Candidate) -> IntegerTrace:
        problem, ways, tables = self.problem, program.ways, program.tables
        edges = candidate.linear.window.edges
        return IntegerTrace(
            kind="integer",
            time=edges,
            price=problem.network.prices(edges)[:, problem.driven],
            stations=[[problem.pumps[i].id for i in s.pumps] for s in ways.stations],
            part_step=program.limits.small.tolist(),
            whole_slots=int(program.limits.whole.sum()),
            rounds=self.rounds,
            zone=ways.zone.astype(float),
            count=ways.count,
            speed=ways.station_speed,
            flow=tables.flow[0].copy(),
            power=tables.power[0].copy(),
            works=1.0 * tables.works[0],
            shares=candidate.shares,
            levels=candidate.linear.depths,
            cost=candidate.linear.cost,
        )
