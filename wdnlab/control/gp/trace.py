"""What GP-MPC records of one window. The live view and the replay both draw this."""

from __future__ import annotations

from typing import Literal, TypedDict

from wdnlab.control.protocol import Problem
from wdnlab.hydraulics.linear import Linear
from wdnlab.network.units import Array

#: A probe of Algorithm 2, the last window's plan, the rules' schedule, or the refinement.
Stage = Literal["bisect", "previous", "rules", "refine"]


class Iterate(TypedDict):
    """One geometric program and its solution. Arrays are in SI, with a row for each slot."""

    step: float  #: how far the solution moved, in the window's ``step_unit``
    residual: float  #: the largest error left in the true, nonlinear equations, in metres
    objective: float
    flows: Array  #: each driven pump's mean flow
    levels: Array  #: each tank's level at the slots' boundaries
    run_fraction: Array  #: the share of the slot for which each pump runs
    speed: Array  #: its speed while it runs


class Probe(TypedDict):
    """One on/off grid, and the successive GPs solved for it."""

    stage: Stage
    m: int | None  #: the number of slots switched off, in Algorithm 2
    bracket: list[int] | None  #: Algorithm 2's [left, right] when m was chosen
    iterates: list[Iterate]
    kept: int  #: the iterate that is its result: the last, unless an earlier one was better
    cost: float | None  #: this and the next two are None while the probe is running
    objective: float | None
    passed: bool | None
    reason: str  #: why it passed or failed
    converged: bool


class WindowTrace(TypedDict):
    kind: Literal["gp"]
    time: Array  #: the slots' boundaries in seconds
    price: Array  #: slots × driven pumps
    pumps: list[str]
    step_unit: str
    step_tolerance: float
    residual_tolerance: float | None  #: None if the method does not test its residual
    probes: list[Probe]
    chosen: int | None  #: the probe whose first slot is applied; None until the search ends


def iterate_of(linear: Linear, step: float, residual: float, objective: float) -> Iterate:
    schedule = linear.schedule
    return Iterate(
        step=step,
        residual=float(residual),
        objective=objective,
        flows=linear.mean_flows[:, : schedule.run_fraction.shape[1]].copy(),
        levels=linear.depths,
        run_fraction=schedule.run_fraction,
        speed=schedule.speed,
    )


class Recorder:
    """Builds a window's trace, and reports it to the live view as it grows."""

    def __init__(
        self, problem: Problem, edges: Array, unit: str, step: float, residual: float | None
    ) -> None:
        self.report = problem.report
        self.trace = WindowTrace(
            kind="gp",
            time=edges,
            price=problem.network.prices(edges)[:, problem.driven],
            pumps=[pump.id for pump in problem.pumps],
            step_unit=unit,
            step_tolerance=step,
            residual_tolerance=residual,
            probes=[],
            chosen=None,
        )

    def begin(self, stage: Stage, m: int | None = None, bracket: list[int] | None = None) -> None:
        self.trace["probes"].append(
            Probe(
                stage=stage,
                m=m,
                bracket=bracket,
                iterates=[],
                kept=-1,
                cost=None,
                objective=None,
                passed=None,
                reason="",
                converged=False,
            )
        )

    def iterate(self, iterate: Iterate) -> None:
        self.trace["probes"][-1]["iterates"].append(iterate)
        self.report(self.trace)

    def end(
        self, cost: float, objective: float, converged: bool, passed: bool, why: str, kept: int = -1
    ) -> None:
        probe = self.trace["probes"][-1]
        probe["cost"], probe["objective"], probe["converged"] = cost, objective, bool(converged)
        probe["passed"], probe["reason"], probe["kept"] = bool(passed), why, kept
        self.report(self.trace)
