"""Which limits a predicted schedule breaks, and the plan that runs its first slot."""

from __future__ import annotations

import numpy as np

from wdnlab.control.protocol import Plan, Prediction, Problem, Trace
from wdnlab.hydraulics.linear import Linear
from wdnlab.network.orders import Order
from wdnlab.network.units import Array, Mask


def unsafe(linear: Linear, safety: Array) -> Mask:
    """Slots × tanks: below the safety level at the slot's end. Their number is N_fail."""
    return np.asarray(linear.depths[1:] < safety - 1e-3)


def lacking_pressure(linear: Linear) -> Mask:
    """The slots in which some junction is short of pressure."""
    short = (linear.outputs[:, linear.layout.margins].min(axis=1) < -0.1) & (linear.hours > 0)
    return linear.per_slot(1.0 * short) > 0


def violations(problem: Problem, linear: Linear, slots: slice = slice(None)) -> str:
    """The limits that a schedule is expected to break, in words; empty if there are none."""
    network, found = problem.network, []
    counts = unsafe(linear, problem.safety)[slots].sum(axis=0)
    for tank in np.argsort(-counts, kind="stable")[:2]:
        if counts[tank]:
            found.append(f"tank {network.tanks[tank].id} is below safety in {_slots(counts[tank])}")
    if count := lacking_pressure(linear)[slots].sum():
        within = np.isin(linear.steps.slot, np.arange(linear.window.slots)[slots])
        margins = np.where(within[:, None], linear.outputs[:, linear.layout.margins], np.inf)
        junction = network.junctions[linear.at_risk.flat[margins.argmin()]]
        found.append(f"junction {junction.id} lacks pressure in {_slots(count)}")
    return "; ".join(found)


def probe_reason(problem: Problem, linear: Linear, excused: bool) -> str:
    """Why a probe passed or failed. ``excused``: it passed by comparison with all pumps on."""
    if not (broken := violations(problem, linear)):
        return "all limits are kept"
    return f"no worse than with all pumps on: {broken}" if excused else broken


def _slots(count: int) -> str:
    return f"{count} slot{'' if count == 1 else 's'}"


def plan_of(problem: Problem, linear: Linear, trace: Trace, converged: bool) -> Plan:
    """Apply the first slot, as lines 4 to 6 of Algorithm 1 do."""
    schedule = linear.schedule
    run_fraction, late, setting = (
        schedule.run_fraction[0].tolist(),
        schedule.late[0],
        schedule.setting[0].tolist(),
    )
    return Plan(
        pumps={
            pump.id: Order(
                round(setting[i], 6) if problem.variable[i] else setting[i],
                *((1 - run_fraction[i], 1) if late[i] else (0, run_fraction[i])),
            )
            for i, pump in enumerate(problem.pumps)
        },
        valves={valve.id: setting[i] for i, valve in enumerate(problem.valves, len(run_fraction))},
        prediction=Prediction(
            linear.window.edges, linear.depths, schedule.speed, schedule.run_fraction
        ),
        trace=trace,
        converged=bool(converged),
        warning=violations(problem, linear, slice(0, 1)),
    )
