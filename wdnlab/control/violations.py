"""Which limits a predicted schedule breaks, and the plan that applies its first slot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wdnlab.control.protocol import Plan, Prediction, Problem, Trace
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.window import Schedule
from wdnlab.network.network import Network
from wdnlab.network.orders import Order
from wdnlab.network.units import Array, Indices, Mask

#: A tank is unsafe when it is more than this many metres below its safety level. Less is rounding.
LEVEL_SLACK = 1e-3
#: The same for a junction's pressure, which the model predicts to about this many metres.
PRESSURE_SLACK = 0.1


@dataclass(frozen=True, eq=False)
class Violations:
    """How far a schedule is past each limit, in metres. A negative number means room to spare."""

    shortfall: Array  #: (slots, tanks): below the safety level, at the end of the slot
    lack: Array  #: (slots,): of pressure, at the worst junction
    junction: Indices  #: (slots,): that junction

    @classmethod
    def of(cls, problem: Problem, linear: Linear) -> Violations:
        """Those of the schedule about which a model is linearised."""
        return cls(problem.safety - linear.depths[1:], *_worst_pressure(linear))

    def unsafe(self, allowance: float = 0.0) -> Mask:
        """(slots, tanks): below safety by more than ``allowance``. Their number is N_fail."""
        return np.asarray(self.shortfall > LEVEL_SLACK + allowance)

    def lacking(self, allowance: float = 0.0) -> Mask:
        """(slots,): some junction lacks more pressure than ``allowance``."""
        return np.asarray(self.lack > PRESSURE_SLACK + allowance)

    def exceed(self, other: Violations, allowance: float = 0.0) -> bool:
        """Whether more limits are broken here, by more than ``allowance``, than in ``other``."""
        more_unsafe = self.unsafe(allowance).sum() > other.unsafe().sum()
        more_lacking = self.lacking(allowance).sum() > other.lacking().sum()
        return bool(more_unsafe or more_lacking)

    def in_words(self, network: Network, slots: slice = slice(None)) -> str:
        """The two worst tanks and the worst junction in some slots; empty if all is well."""
        found = []
        counts = self.unsafe()[slots].sum(axis=0)
        for tank in np.argsort(-counts, kind="stable")[:2]:
            if counts[tank]:
                name = network.tanks[tank].id
                found.append(f"tank {name} is below its safety level in {_slots(counts[tank])}")
        if count := self.lacking()[slots].sum():
            name = network.junctions[self.junction[slots][self.lack[slots].argmax()]].id
            found.append(f"junction {name} lacks pressure in {_slots(count)}")
        return "; ".join(found)


def _worst_pressure(linear: Linear) -> tuple[Array, Indices]:
    """For each slot: the most metres of pressure that a junction lacks, and that junction."""
    lack = -linear.outputs[:, linear.layout.margins]
    junction = linear.at_risk[np.arange(len(lack)), lack.argmax(axis=1)]
    worst = np.where(linear.hours > 0, lack.max(axis=1), -np.inf)
    worst_step = np.lexsort((worst, linear.steps.slot))[linear.steps.first[1:] - 1]
    return worst[worst_step], junction[worst_step]


def _slots(count: int) -> str:
    return f"{count} slot{'' if count == 1 else 's'}"


def lacking_pressure(linear: Linear) -> Mask:
    """(slots,): whether some junction is short of pressure."""
    return np.asarray(_worst_pressure(linear)[0] > PRESSURE_SLACK)


def violations(problem: Problem, linear: Linear) -> str:
    """The limits that a schedule is expected to break, in words; empty if there are none."""
    return Violations.of(problem, linear).in_words(problem.network)


def plan_of(problem: Problem, linear: Linear, trace: Trace, converged: bool) -> Plan:
    """``first_step`` for the schedule about which a model is linearised."""
    window = linear.window.edges, linear.schedule, linear.depths, Violations.of(problem, linear)
    return first_step(problem, *window, trace=trace, converged=converged)


def first_step(
    problem: Problem,
    edges: Array,
    schedule: Schedule,
    levels: Array,
    broken: Violations,
    *,
    trace: Trace,
    converged: bool,
    origin: str = "",
) -> Plan:
    """The plan that applies the first slot of a schedule.

    Args:
        problem: The run's problem.
        edges: The boundaries of the schedule's slots, in seconds.
        schedule: The controls over the window.
        levels: (slots + 1, tanks): the levels expected, in metres.
        broken: The limits that it is expected to break.
        trace: What the solver did.
        converged: Whether the solver reached its tolerance.
        origin: The stage that the schedule came from.
    """
    setting, orders = schedule.setting[0].tolist(), {}
    for i, pump in enumerate(problem.pumps):
        # A speed is rounded as an export prints it.
        speed = round(setting[i], 6) if problem.variable[i] else setting[i]
        share = float(schedule.run_fraction[0, i])
        orders[pump.id] = (
            Order(speed, 1 - share, 1) if schedule.late[0, i] else Order(speed, 0, share)
        )
    return Plan(
        pumps=orders,
        valves={valve.id: setting[i] for i, valve in enumerate(problem.valves, len(orders))},
        prediction=Prediction(edges, levels, schedule.speed, schedule.run_fraction),
        trace=trace,
        converged=bool(converged),
        warning=broken.in_words(problem.network, slice(0, 1)),
        origin=origin,
    )
