"""What passes between a controller and the plant: the measured state and the orders."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from wdnlab.network.elements import Action


@dataclass(frozen=True)
class State:
    """What is measured at the start of a control step.

    Attributes:
        time: Seconds since the run began.
        levels: Tank → its level in metres.
        speeds: Pump → its relative speed just now; 0 if it is off.
        flows: Pump or throttled valve → its mean flow over the last step, in m³/s.
        starts: Pump → how often it has started in this day of the run.
        links: Link → how it is set, for each link on which the file's rules act.
        since: Pump → the seconds since it was last switched on or off; infinite if it has not
            been switched since the run began. A switch at time 0 does not count.
        peak_kw: The highest power that all pumps together have drawn so far.
    """

    time: int
    levels: Mapping[str, float]
    speeds: Mapping[str, float]
    flows: Mapping[str, float]
    starts: Mapping[str, int]
    links: Mapping[str, Action]
    since: Mapping[str, float] = field(default_factory=dict)
    peak_kw: float = 0.0


@dataclass(frozen=True)
class Order:
    """Run a pump at ``speed`` from ``start`` to ``end``, both fractions of the control step."""

    speed: float
    start: float = 0.0
    end: float = 1.0
