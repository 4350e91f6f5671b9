"""What GP-MPC's search finds, and the record of it that the solver view draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, NotRequired, TypedDict

from wdnlab.control.gp.watch import Reading, Snapshots, Watch
from wdnlab.control.protocol import Plan, Problem
from wdnlab.control.violations import Violations, first_step
from wdnlab.hydraulics.window import Schedule
from wdnlab.network.units import Array

#: A probe of the binary search, the last window's plan, the rules' schedule, a refinement, or the
#: best plan with its first slot mended after a rehearsal in EPANET.
Stage = Literal["bisect", "previous", "rules", "refine", "rehearsal"]
#: Why a probe's iterates ended.
Ending = Literal["converged", "shown to fail", "iteration limit", "no solution"]
#: The function of ``monomials.py`` that gave a GP its monomials.
MonomialKind = Literal["tangent", "printed"]

#: A probe's ``reason`` if it breaks no limit, and how it begins if the probe passes all the same.
LIMITS_KEPT, NO_WORSE = "all limits are kept", "no worse than with all pumps on: "


@dataclass(frozen=True, eq=False)
class Iterate:
    """A schedule for a window, and what the network's equations say of it."""

    schedule: Schedule
    levels: Array  #: (slots + 1, tanks), in metres
    flows: Array  #: (slots, controls): each pump's and throttled valve's mean flow, in m³/s
    cost: float  #: of the window's pumping
    objective: float  #: the quantity by which plans are ranked
    violations: Violations
    change: Array  #: (slots, settings): how each setting moved from the iterate before
    step: float  #: the size of that move
    residual: float  #: the largest error left in the true, nonlinear equations, in metres
    solved: bool  #: True if a GP was solved, and False if the hydraulics were only evaluated
    #: The heads and flows at which that GP's monomials were taken.
    about: Snapshots | None = field(default=None, kw_only=True)

    @property
    def snapshots(self) -> Snapshots | None:
        """Its own heads and flows, if it knows them."""
        return None


@dataclass(frozen=True, eq=False)
class Probe:
    """The result of one schedule's successive iterates."""

    number: int  #: its place in the window's record
    stage: Stage
    m: int | None
    result: Iterate | None  #: None if even its first GP had no solution
    ending: Ending
    passed: bool  #: whether it breaks no more limits than with all pumps on

    @property
    def solution(self) -> Iterate:
        """The result of a probe that is known to have one."""
        assert self.result is not None
        return self.result

    @property
    def objective(self) -> float:
        return self.result.objective if self.result else math.inf


class IterateTrace(TypedDict):
    """An ``Iterate`` as plain data."""

    solved: bool
    step: float
    residual: float
    objective: float
    flows: Array  #: (slots, driven pumps)
    levels: Array
    run_fraction: Array  #: (slots, driven pumps): the share of the slot for which each runs
    speed: Array  #: its speed while it runs
    links: NotRequired[Reading | None]  #: the watched links in this iterate
    about: NotRequired[Reading | None]  #: the same where its GP's monomials were taken


class ProbeTrace(TypedDict):
    """A ``Probe`` as plain data, with all its iterates."""

    stage: Stage
    m: int | None  #: the number of slots switched off, in Algorithm 2
    bracket: list[int] | None  #: Algorithm 2's [left, right] when m was chosen
    start: int | None  #: for a refinement or a rehearsal, the probe that it started from
    iterates: list[IterateTrace]
    kept: int  #: the iterate that is its result: the last, unless an earlier one was better
    cost: float | None  #: this and the next three are None while the probe is running
    objective: float | None
    ending: Ending | None
    passed: bool | None
    reason: str  #: why it passed or failed


class WindowTrace(TypedDict):
    """Everything that GP-MPC tried in one window."""

    kind: Literal["gp"]
    time: Array  #: the slots' boundaries in seconds
    price: Array  #: (slots, driven pumps)
    pumps: list[str]
    step_unit: str
    step_tolerance: float
    residual_tolerance: float | None  #: None if the method does not test its residual
    probes: list[ProbeTrace]
    winner: int | None  #: the probe that won the binary search
    chosen: int | None  #: the probe whose first slot is applied; None until the step is decided
    #: For each stage that led to that plan, in order: how far it lowered the objective.
    gains: dict[str, float]
    # Studies that release 1 saved lack the next three, and each iterate's watched links.
    monomials: NotRequired[MonomialKind]
    watched: NotRequired[list[str]]  #: the IDs of the watched links
    watched_slot: NotRequired[int]


class Recorder:
    """Builds a window's trace, and reports it to the live view as it grows.

    Args:
        problem: The run's problem.
        edges: The boundaries of the window's slots, in seconds.
        step_unit: What an iterate's step is measured in.
        tolerances: The step and the residual below which the iterates have converged.
        monomials: Which monomials the GPs use.
    """

    def __init__(
        self,
        problem: Problem,
        edges: Array,
        step_unit: str,
        tolerances: tuple[float, float],
        monomials: MonomialKind = "tangent",
    ) -> None:
        self.problem = problem
        self.price = problem.network.prices(edges)[:, problem.driven]
        self.watch = Watch(problem, edges, self.price)
        self.trace = WindowTrace(
            kind="gp",
            time=edges,
            price=self.price,
            pumps=[pump.id for pump in problem.pumps],
            step_unit=step_unit,
            step_tolerance=tolerances[0],
            residual_tolerance=tolerances[1] if math.isfinite(tolerances[1]) else None,
            probes=[],
            winner=None,
            chosen=None,
            gains={},
            monomials=monomials,
            watched=self.watch.names,
            watched_slot=self.watch.slot,
        )

    def begin(
        self,
        stage: Stage,
        *,
        m: int | None = None,
        bracket: list[int] | None = None,
        start: Probe | None = None,
    ) -> None:
        """Open the record of a probe."""
        self.trace["probes"].append(
            ProbeTrace(
                stage=stage,
                m=m,
                bracket=bracket,
                start=start.number if start else None,
                iterates=[],
                kept=-1,
                cost=None,
                objective=None,
                ending=None,
                passed=None,
                reason="",
            )
        )

    def add(self, iterate: Iterate) -> None:
        """Record one more iterate of the open probe."""
        entry = IterateTrace(
            solved=iterate.solved,
            step=iterate.step,
            residual=iterate.residual,
            objective=iterate.objective,
            flows=iterate.flows[:, : len(self.problem.pumps)].copy(),
            levels=iterate.levels,
            run_fraction=iterate.schedule.run_fraction,
            speed=iterate.schedule.speed,
            links=self.watch.read(iterate.snapshots),
            about=self.watch.read(iterate.about),
        )
        self.trace["probes"][-1]["iterates"].append(entry)
        self.problem.report(self.trace)

    def end(self, result: Iterate | None, ending: Ending, passed: bool, kept: int = -1) -> Probe:
        """Close the open probe. ``kept`` is the place of ``result`` among its iterates."""
        number = len(self.trace["probes"]) - 1
        entry = self.trace["probes"][number]
        entry["ending"], entry["passed"], entry["kept"] = ending, passed, kept
        if result:
            entry["cost"], entry["objective"] = result.cost, result.objective
        if result is None or ending == "no solution":
            entry["reason"] = "its geometric program could not be solved"
        elif not (broken := result.violations.in_words(self.problem.network)):
            entry["reason"] = LIMITS_KEPT
        elif passed and number > 0:
            entry["reason"] = NO_WORSE + broken
        else:
            entry["reason"] = broken
        self.problem.report(self.trace)
        return Probe(number, entry["stage"], entry["m"], result, ending, passed)

    def winner(self, probe: Probe) -> Probe:
        """Note the probe that won the binary search, and return it."""
        self.trace["winner"] = probe.number
        return probe

    def plan(self, chosen: Probe, *, converged: bool | None = None) -> Plan:
        """Lines 4 to 6 of Algorithm 1: the plan that applies a probe's first slot.

        Args:
            chosen: The probe to apply.
            converged: Whether the step counts as converged. By default, whether that probe did.
        """
        trace, probes = self.trace, self.trace["probes"]
        assert trace["winner"] is not None
        # A rehearsal only mends the first slot of the plan that had won.
        is_rehearsed = chosen.stage == "rehearsal"
        source = best = (probes[chosen.number]["start"] or 0) if is_rehearsed else chosen.number
        while (start := probes[source]["start"]) is not None:  # a refinement may be refined again
            source = start
        lineage = {"search": trace["winner"]}
        if source != trace["winner"]:
            lineage[probes[source]["stage"]] = source
        origin = list(lineage)[-1]
        if source != best:
            lineage["refinement"] = best
            origin = "refinement" if origin == "search" else origin
        if is_rehearsed:
            lineage["rehearsal"] = chosen.number

        before = probes[0]["objective"] or 0.0
        for stage, number in lineage.items():
            after = probes[number]["objective"] or 0.0
            trace["gains"][stage], before = before - after, after
        trace["chosen"] = chosen.number

        result = chosen.solution
        return first_step(
            self.problem,
            trace["time"],
            result.schedule,
            result.levels,
            result.violations,
            trace=trace,
            converged=chosen.ending == "converged" if converged is None else converged,
            origin=origin,
        )
