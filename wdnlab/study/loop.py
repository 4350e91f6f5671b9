"""The closed loop: measure, plan, and let EPANET run one step (the paper's Algorithm 1)."""

from __future__ import annotations

import dataclasses
import logging
import math
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wdnlab.control.protocol import Controller, Forecast, Plan, Planner, Problem, Trace
from wdnlab.control.rules import NewRules, Rules
from wdnlab.epanet.plant import Plant
from wdnlab.epanet.reader import read_network
from wdnlab.errors import InputError, SolveError, Stopped
from wdnlab.network.edits import scenario_text
from wdnlab.network.orders import Order, State
from wdnlab.network.scenario import Scenario
from wdnlab.network.units import DAY, HOUR
from wdnlab.study.limits import Limits, find_limits
from wdnlab.study.operating import check_refill
from wdnlab.study.reference import Reference, reference
from wdnlab.study.run import Decision, Run

#: Traces of whole runs are kept up to this size; after that, steps keep their prediction only.
MAX_TRACE_BYTES = 150_000_000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """How far a run has got.

    Attributes:
        fraction: The share of the run that is done.
        trace: What the solver has done so far in the current step; None between steps.
        run: Builds the run up to now. Call it only from inside the callback.
        hours: The hours that are done.
    """

    fraction: float
    trace: Trace | None
    run: Callable[[], Run]
    hours: float


def simulate(
    scenario: Scenario,
    controller: Controller,
    *,
    progress: Callable[[Progress], None] | None = None,
    stop: threading.Event | None = None,
) -> Run:
    """Run a scenario in EPANET under a controller.

    At each control step the controller is given the measured state and a forecast, and returns a
    plan. EPANET carries out the plan for that one step.

    Args:
        scenario: What to run, from ``load``.
        controller: What decides how the pumps run, such as ``GPMPC()``. If it finds no plan for a
            step, the file's rules run that step. The same happens after an error in a controller of
            your own. An error in a built-in controller ends the run, with the status ``"failed"``.
        progress: A function that is called after each control step, and while the solver works. Its
            one argument has ``fraction``, the share of the run that is done, from 0 to 1.
        stop: An event that ends the run early when another thread sets it.

    Returns:
        The run, with its results in SI units. A run that was stopped or failed holds the hours that
        were done.

    Raises:
        InputError: If the controller refuses the network, or the scenario asks for tanks to be
            refilled and no schedule can do that.
    """
    if not isinstance(controller, Controller):
        raise InputError(f"Expected a controller, such as wdnlab.GPMPC(), not {controller!r}.")
    ruled = isinstance(controller, Rules)
    if not ruled:
        check_refill(scenario, stop)
    decisions: list[Decision] = []
    failure, fraction = "", 0.0
    with Plant(scenario, steered=not ruled or bool(scenario.outages)) as plant:

        def report(trace: Trace | None) -> None:
            nonlocal fraction
            if stop is not None and stop.is_set():
                raise Stopped
            if progress:
                # A controller that does its work before the first step says how far it has got.
                prepared = trace.get("prepared", 0) if isinstance(trace, dict) else 0
                fraction = min(max(fraction, prepared, plant.now / scenario.duration), 1)
                progress(Progress(fraction, trace, result, plant.now / HOUR))

        def result(ended: bool = False) -> Run:
            tanks = [tank.id for tank in scenario.network.tanks]
            return Run(
                scenario=scenario,
                controller=controller.name,
                label=controller.label,
                settings={key: getattr(controller, key) for key in controller.settings()},
                status="failed"
                if failure or plant.failure
                else "finished"
                if plant.finished
                else ("stopped" if ended else "running"),
                message=failure or plant.message,
                safety=dict(zip(tanks, problem.safety.tolist(), strict=True)),
                min_pressure=problem.min_pressure,
                decisions=tuple(decisions),
                record=plant.record(),
                limit_origins=limits.origins,
            )

        runs = reference(scenario, stop)
        problem, limits = _pose(scenario, runs)
        problem = dataclasses.replace(problem, report=report)
        try:
            if runs.halt and not ruled and problem.history.time[-1] < scenario.step:
                failure = runs.halt  # controllers take their scales from the rules' run
            else:
                _control(plant, problem, controller, decisions)
        except Stopped:
            pass
        except _Fault as fault:
            failure = f"{controller.label} stopped at hour {plant.now / HOUR:.2f}, {fault}"
        return result(ended=True)


def pose(scenario: Scenario, stop: threading.Event | None = None) -> Problem:
    """What a controller may know of a scenario, with the limits that it is to keep.

    Default limits come from the reference runs, so that they stay the same however long the run
    is, whatever goes wrong in it, and whichever trigger levels are tried.
    """
    return _pose(scenario, reference(scenario, stop))[0]


def _pose(scenario: Scenario, runs: Reference) -> tuple[Problem, Limits]:
    known = scenario.replace(bursts=(), seed=0)
    network = read_network(scenario_text(known, real=False))
    limits = find_limits(known, network, runs)
    lasts = DAY if "first day" in limits.origins.values() else math.inf
    problem = Problem(
        known, network, limits.safety, limits.min_pressure, runs.rules, supply_lasts=lasts
    )
    return problem, limits


class _Fault(Exception):
    """A programming error in a built-in controller. Its text says what and where."""

    def __init__(self, error: Exception) -> None:
        log.debug("An error in a built-in controller", exc_info=error)
        place = traceback.extract_tb(error.__traceback__)[-1]
        super().__init__(
            f"because of an error in wdnlab itself: {type(error).__name__}: {error} "
            f"({Path(place.filename).name}, line {place.lineno}). Check that the installed "
            "packages have the versions that wdnlab asks for, and if they do, report the error."
        )


def _is_built_in(controller: Controller) -> bool:
    return type(controller).__module__.startswith(("wdnlab.control.", "wdnlab.study."))


def _control(
    plant: Plant, problem: Problem, controller: Controller, decisions: list[Decision]
) -> None:
    scenario = plant.scenario
    window = np.arange(getattr(controller, "horizon", 24) + 1) * float(scenario.step)
    problem.report(None)
    began, traced = time.perf_counter(), 0
    built_in = _is_built_in(controller)
    planner = _start(controller, problem, built_in)
    if isinstance(planner, NewRules) and planner.text:
        plant.follow(planner.text)
    while not plant.finished:
        state = plant.state()
        plan, fallback = _decide(planner, state, Forecast(problem, state.time + window), built_in)
        traced += _size(plan.trace)
        if traced > MAX_TRACE_BYTES:
            plan = dataclasses.replace(plan, trace=None)
        decisions.append(Decision(state.time, plan, time.perf_counter() - began, fallback))
        orders = {pump: _as_order(order) for pump, order in plan.pumps.items()}
        out = [o.pump for o in scenario.outages if scenario.is_out(o.pump, state.time)]
        plant.step(orders | dict.fromkeys(out, Order(0.0)), plan.valves)
        problem.report(None)
        began = time.perf_counter()


def _start(controller: Controller, problem: Problem, built_in: bool) -> Planner:
    try:
        return controller.start(problem) if problem.pumps or problem.valves else Rules()
    except (Stopped, InputError):
        raise
    except Exception as error:
        if built_in:
            raise _Fault(error) from error
        raise


def _decide(planner: Planner, state: State, forecast: Forecast, built_in: bool) -> tuple[Plan, str]:
    """The controller's plan, or an empty one and the reason why the rules take this step."""
    try:
        plan = planner.plan(state, forecast)
        _check(plan, forecast.problem)
    except (Stopped, InputError):
        raise
    except SolveError as error:
        return Plan({}), str(error) or "The controller found no plan."
    except Exception as error:  # a student's controller may fail in any way
        # A singular matrix is a solve that failed, and no programming error.
        if built_in and not isinstance(error, np.linalg.LinAlgError):
            raise _Fault(error) from error
        return Plan({}), f"{type(error).__name__}: {error}"
    return plan, ""


def _check(plan: Plan, problem: Problem) -> None:
    if not isinstance(plan, Plan):
        raise SolveError(f"plan() must return a Plan, not {type(plan).__name__}.")
    position = {pump.id: i for i, pump in enumerate(problem.pumps)}
    for pump, entry in plan.pumps.items():
        if pump not in position:
            raise SolveError(
                f"The plan names {pump!r}, which is not a pump that the controller drives. Those "
                "pumps are listed in forecast.pumps."
            )
        order, top = _as_order(entry), problem.full_speed[position[pump]]
        if not (0 <= order.speed <= max(top, 1) + 1e-9 and 0 <= order.start <= order.end <= 1):
            raise SolveError(
                f"Pump {pump} cannot carry out {order}. The speed must be from 0 to "
                f"{max(top, 1):g}, and the times must obey 0 <= start <= end <= 1."
            )
        if not problem.variable[position[pump]] and order.speed not in (0, 1, top):
            raise SolveError(f"Pump {pump} has a fixed speed and cannot run at {order.speed:g}.")
    for valve, openness in plan.valves.items():
        if valve not in [v.id for v in problem.valves] or not 0 < openness <= 1:
            raise SolveError(
                f"Valve {valve!r} cannot be given an openness of {openness:g}. It must be a "
                "general purpose valve whose drive is 'variable', and the openness must be above "
                "0 and at most 1."
            )


def _as_order(entry: float | Order) -> Order:
    return entry if isinstance(entry, Order) else Order(float(entry))


def _size(trace: object) -> int:
    """Roughly the bytes that a trace holds."""
    if isinstance(trace, dict | list | tuple):
        return 100 + sum(map(_size, trace.values() if isinstance(trace, dict) else trace))
    return 120 + trace.nbytes if isinstance(trace, np.ndarray) else 40
