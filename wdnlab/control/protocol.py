"""The protocol that every controller follows: given a state and a forecast, return a plan."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np
import pandas as pd

from wdnlab.epanet.record import Record
from wdnlab.errors import InputError
from wdnlab.network.elements import Pump, Valve
from wdnlab.network.network import Network
from wdnlab.network.orders import Order, State
from wdnlab.network.scenario import Scenario, check_range
from wdnlab.network.topology import tanks_filled
from wdnlab.network.units import HOUR, Array, Indices, Mask

MAX_HORIZON = 336
#: No pump turns faster than this relative speed. A rule that asks for more is a slip in the file.
FASTEST = 2.0

#: Where GP-MPC's plan can come from: the winner of the binary search as it stands; that winner,
#: refined; the last step's plan, refined or not; and the file's rules.
ORIGINS = ("search", "refinement", "previous", "rules")

T = TypeVar("T")

#: What a solver did, as plain data: dicts, lists, strings, numbers and numpy arrays.
Trace = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a controller may know before a run. Arrays follow the network's order.

    Attributes:
        scenario: The scenario, without the bursts and the seed that make up the real demand.
        network: The network with the scenario's tariff, forecast demand and tanks written in.
        safety: Each tank's safety level.
        min_pressure: Each junction's pressure limit; minus infinity where it has no demand.
        history: The same run under the rules, with the forecast demand.
        report: Takes the trace so far, for the live view, or None. Call it often: it raises
            ``Stopped`` when the user presses Stop.
        supply_lasts: The seconds for which the pumps can be relied on to keep the pressure limits.
            It is one day if the supply fails after that whatever they do, and otherwise infinite.
    """

    scenario: Scenario
    network: Network
    safety: Array
    min_pressure: Array
    history: Record
    report: Callable[[Trace | None], None] = lambda trace: None
    supply_lasts: float = np.inf

    @property
    def step(self) -> int:
        return self.scenario.step

    @property
    def peak_rate(self) -> float:
        """The demand charge for each kW of the peak, spread over each hour of its 30 days."""
        return self.scenario.peak_price / (30 * 24)

    @cached_property
    def driven(self) -> Indices:
        """The positions in ``network.pumps`` of the pumps that the controller drives."""
        return np.flatnonzero([self.scenario.drive(p.id) != "rules" for p in self.network.pumps])

    @cached_property
    def pumps(self) -> list[Pump]:
        """The pumps that the controller drives."""
        return [self.network.pumps[i] for i in self.driven]

    @cached_property
    def variable(self) -> Mask:
        """Which of those have a variable-speed drive."""
        return np.array([self.scenario.drive(p.id) == "variable" for p in self.pumps], dtype=bool)

    @cached_property
    def full_speed(self) -> Array:
        """Their speed when simply on, and their top speed: 1, unless the rules run them faster."""
        speeds = self.history.speed[:, self.driven]
        used = speeds.max(axis=0, initial=0.0, where=speeds <= FASTEST)
        return np.asarray(np.where(self.variable | (used == 0), np.maximum(used, 1.0), used))

    @cached_property
    def valves(self) -> list[Valve]:
        """The general purpose valves whose openness the controller sets."""
        return [v for v in self.network.valves if self.scenario.drives.get(v.id) == "variable"]

    @cached_property
    def fills(self) -> Mask:
        """Driven pumps × tanks: the paper's pump-tank pairs."""
        pairs = {**tanks_filled(self.network), **self.scenario.pairs}
        table = [[tank.id in pairs[p.id] for tank in self.network.tanks] for p in self.pumps]
        return np.array(table, dtype=bool).reshape(len(self.pumps), len(self.network.tanks))

    def available(self, edges: Array) -> Mask:
        """Intervals × driven pumps: False during an outage."""
        out = np.array([[self.scenario.is_out(p.id, t) for p in self.pumps] for t in edges[:-1]])
        return ~out.astype(bool)


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a controller expects over its horizon.

    Its tables have a row for each control step. Their index is the hours since the run began. A
    forecast never includes bursts or the forecast error.
    """

    problem: Problem
    edges: Array  #: The times at which the steps begin and end, in seconds.

    @property
    def pumps(self) -> list[str]:
        """The IDs of the pumps that the controller drives."""
        return [pump.id for pump in self.problem.pumps]

    @property
    def safety(self) -> dict[str, float]:
        """Tank ID → its safety level, in metres above its floor."""
        tanks = self.problem.network.tanks
        return {t.id: float(x) for t, x in zip(tanks, self.problem.safety, strict=True)}

    @property
    def price(self) -> pd.DataFrame:
        """The price of a kWh, with a row for each step and a column for each driven pump."""
        prices = self.problem.network.prices(self.edges)[:, self.problem.driven]
        return pd.DataFrame(prices, self.edges[:-1] / HOUR, self.pumps)

    @property
    def demand(self) -> pd.DataFrame:
        """The demand in m³/s, with a row for each step and a column for each junction."""
        network = self.problem.network
        names = [junction.id for junction in network.junctions]
        return pd.DataFrame(network.demands(self.edges), self.edges[:-1] / HOUR, names)


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a controller expects over its window, drawn ahead of "now"."""

    time: Array  #: the steps' boundaries in seconds
    levels: Array  #: boundaries × tanks
    speeds: Array  #: steps × driven pumps: the speed while running
    run_fraction: Array  #: steps × driven pumps: the share of the step for which each runs


@dataclass(frozen=True, eq=False)
class Plan:
    """A controller's decision for the next control step.

    Attributes:
        pumps: Pump ID → its relative speed for the whole step (0 is off, and 1 is full speed), or
            an ``Order`` to run for part of the step. A pump that is left out follows the file's
            rules.
        valves: ID of a throttled valve → its openness, which is above 0 and at most 1.
        prediction: The levels and speeds that the controller expects, if it looks ahead.
        trace: A record of what its solver did, for the solver view.
        converged: False if the solver stopped before it reached its tolerance.
        warning: A text that names any limit that the plan is expected to break.
        origin: For GP-MPC, the stage that the plan came from: ``"search"``, ``"refinement"``,
            ``"previous"`` or ``"rules"``.
    """

    pumps: Mapping[str, float | Order]
    valves: Mapping[str, float] = field(default_factory=dict)
    prediction: Prediction | None = None
    trace: Trace | None = None
    converged: bool = True
    warning: str = ""
    origin: str = ""


class Planner(Protocol):
    def plan(self, state: State, forecast: Forecast) -> Plan: ...


@dataclass(frozen=True)
class Setting:
    """How an interface should offer one of a controller's fields."""

    help: str = ""
    label: str = ""
    low: float | None = None
    high: float | None = None
    log: bool = False
    choices: tuple[str, ...] = ()
    advanced: bool = False


def setting(
    default: T,
    help: str,
    low: float | None = None,
    high: float | None = None,
    *,
    label: str = "",
    log: bool = False,
    choices: tuple[str, ...] = (),
    advanced: bool = False,
) -> T:
    """Declare a setting of a controller, so that it is checked and appears in the workbench.

    Args:
        default: Its default value, which is a number, a bool, or one of ``choices``.
        help: One line that says what it does.
        low: The lowest value allowed.
        high: The highest value allowed. The range is checked only if both ends are given.
        label: Its name on screen. By default this is made from the field's name.
        log: Whether its slider has a logarithmic scale.
        choices: The values allowed, for a setting that is a word.
        advanced: Whether the workbench hides it among the advanced settings.

    Returns:
        A dataclass field, as in ``share: float = setting(0.5, "What it does", 0, 1)``.
    """
    spec = Setting(help, label, low, high, log, choices, advanced)
    return field(default=default, metadata={"setting": spec})


#: Every controller by name, a student's included, in the order of their definition.
CONTROLLERS: dict[str, type[Controller]] = {}


@dataclass(frozen=True)
class Controller:
    """The base class of all controllers. A subclass is a dataclass whose fields are its settings.

    A simple controller defines ``plan``. If a controller must prepare before a run, or remember
    something from step to step, it defines ``start`` instead. ``start`` returns an object that has
    a ``plan`` method. A field called ``horizon`` sets the length of the forecast in control steps,
    which is otherwise 24.
    """

    #: The controller's name on the command line and in saved studies.
    name: ClassVar[str] = ""
    #: Its name in menus and legends.
    label: ClassVar[str] = ""
    #: The attributes of a scenario that the method cannot take into account. A caveat says so.
    ignores: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls.name = cls.__dict__.get("name", cls.__name__)
        cls.label = cls.__dict__.get("label", cls.name)
        if not cls.name.startswith("_"):
            CONTROLLERS[cls.name] = cls

    def __post_init__(self) -> None:
        defaults = {entry.name: entry.default for entry in dataclasses.fields(self)}
        for key, spec in self.settings().items():
            value, what = getattr(self, key), f"The setting {key}"
            if spec.choices and value not in spec.choices:
                raise InputError(f"{what} must be one of {', '.join(spec.choices)}, not {value!r}.")
            if spec.low is not None and spec.high is not None:
                check_range(what, value, spec.low, spec.high, whole=type(defaults[key]) is int)

    @classmethod
    def settings(cls) -> dict[str, Setting]:
        """The name of each setting → its help text, its range and how it is shown."""
        return {f.name: f.metadata.get("setting", Setting()) for f in dataclasses.fields(cls)}

    def start(self, problem: Problem) -> Planner:
        """Prepare for one run.

        Args:
            problem: All that the controller may know before the run.

        Returns:
            The object whose ``plan`` is called at each step. By default it is the controller.
        """
        return self

    def plan(self, state: State, forecast: Forecast) -> Plan:
        """Decide how the pumps run in the next control step.

        Args:
            state: What is measured now.
            forecast: The prices and demands that are expected over the horizon.

        Returns:
            The plan for this one step.

        Raises:
            SolveError: If there is no plan. The file's rules then run this step.
        """
        raise NotImplementedError(f"{type(self).__name__} must define plan(state, forecast).")


def horizon_setting(default: int = 24) -> int:
    """The ``horizon`` field, alike in all controllers that have one."""
    return setting(default, "How many control steps the controller looks ahead", 1, MAX_HORIZON)
