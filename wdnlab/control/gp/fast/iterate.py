"""An iterate of `gp`, which carries its linear model, and the levels that this model expects."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from wdnlab.control.gp.record import Iterate, Probe
from wdnlab.control.gp.watch import Snapshots
from wdnlab.hydraulics.linear import Linear
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Switching
from wdnlab.network.units import Array, Mask

#: An iterate with a residual below this many metres is near enough to the truth to be judged.
TRUSTED = 0.1


@dataclass(frozen=True)
class WarmStart:
    """A schedule to be evaluated, and where its hydraulics are expected to lie."""

    run_fraction: Array  #: (slots, pumps)
    setting: Array  #: (slots, controls)
    levels: Trajectory
    late: Mask | None = None  #: where runs lie in their slots; None to place them anew
    ruled: Switching | None = None  #: what the file's rules will do; None to estimate it anew
    follow: bool = True  #: False to take ``ruled`` as it is, whatever the levels


@dataclass(frozen=True, eq=False)
class ReducedIterate(Iterate):
    """An iterate, with the linear model about it."""

    linear: Linear
    #: The objective that it may be expected to have once its broken limits are mended.
    promise: float
    shortage: float  #: the part of its ``penalty`` that is for lacking water or pressure
    trips: bool  #: whether a tank's level makes one of the file's rules switch a link
    needed: Mask  #: (slots, pumps): whether a tank that the pump fills is low
    #: (slots, pumps): how far the operator's limits moved each run fraction from the GP's answer.
    push: Array

    @property
    def snapshots(self) -> Snapshots:
        return Snapshots(self.linear.steps.time, self.linear.given, self.linear.around)

    @property
    def penalty(self) -> float:
        """The part of the objective that mending its broken limits would remove."""
        return self.objective - self.promise

    @property
    def merit(self) -> float:
        """The objective, if it can be trusted, and otherwise infinity."""
        return self.objective if self.residual <= TRUSTED else math.inf


def as_evaluated(iterate: ReducedIterate) -> ReducedIterate:
    """The same plan as the start of a new series of GPs, without the step that led to it."""
    return replace(iterate, change=0 * iterate.change, step=0.0, solved=False, about=None)


def result_of(probe: Probe) -> ReducedIterate:
    """The result of a probe of `gp` that is known to have one."""
    assert isinstance(probe.result, ReducedIterate)
    return probe.result


def merit_of(probe: Probe) -> float:
    return result_of(probe).merit


def promise_of(probe: Probe) -> float:
    return result_of(probe).promise


def levels_after(linear: Linear, change: Array) -> Trajectory:
    """The levels that a linear model expects after a change of (slots, controls)."""
    rise_by_control = linear.step_by_control(linear.layout.rise)
    return levels_with(linear, rise_by_control @ change[linear.steps.slot])


def levels_with(linear: Linear, more: Array) -> Trajectory:
    """The levels that it expects with (hydraulic steps, tanks) more metres of inflow."""
    levels, _ = linear.balance.simulate(linear.levels[0], linear.inflow + more)
    return Trajectory(linear.steps.time, levels)
