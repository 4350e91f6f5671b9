"""The current format of the study file: scenarios and runs to and from plain data.

Every key is spelt out, so that renaming a field in the code cannot change the format unnoticed.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from wdnlab.control.protocol import Plan, Prediction
from wdnlab.epanet.reader import read_network
from wdnlab.epanet.record import Incident, Record, Water
from wdnlab.epanet.trial import check_survives
from wdnlab.network.elements import Action
from wdnlab.network.guard import guard
from wdnlab.network.network import Network
from wdnlab.network.orders import Order
from wdnlab.network.profile import DemandPattern, Tariff
from wdnlab.network.scenario import Burst, Note, Outage, Scenario, Trigger
from wdnlab.study.run import Decision, Run

Data = dict[str, Any]

#: The record's arrays, and what each of their axes runs over.
RECORD = {
    "time": ("instants",),
    "level": ("instants", "tanks"),
    "volume": ("instants", "tanks"),
    "speed": ("intervals", "pumps"),
    "pump_flow": ("intervals", "pumps"),
    "pump_head": ("intervals", "pumps"),
    "power": ("intervals", "pumps"),
    "price": ("intervals", "pumps"),
    "openness": ("intervals", "throttles"),
    "valve_flow": ("intervals", "throttles"),
    "demand": ("intervals",),
    "pressure": ("intervals",),
    "lowest_pressure": ("junctions",),
    "map_head": ("steps", "nodes"),
    "map_flow": ("steps", "links"),
    "map_status": ("steps", "links"),
    "held": ("pumps",),
}

#: The same for the record's accounts of the water.
WATER = {
    "unmet": ("intervals",),
    "leakage": ("intervals",),
    "source_flow": ("intervals", "sources"),
    "tank_inflow": ("intervals", "tanks"),
}

#: The keys under which each class's plain attributes are stored.
KEYS: dict[type, Sequence[str]] = {
    Scenario: (
        *("name", "hours", "step_minutes", "drives", "safety", "min_pressure", "pairs", "seed"),
        *("junction_pressure", "demand_scale", "demand_error", "tank_scale", "initial_levels"),
        *("min_run_minutes", "min_rest_minutes", "whole_steps", "refill", "max_starts"),
        "demand_charge",
    ),
    Tariff: ("values", "minutes", "name"),
    DemandPattern: ("values", "minutes", "name"),
    Burst: ("junction", "flow", "start", "hours"),
    Outage: ("pump", "start", "hours"),
    Trigger: ("tank", "on_below", "off_above"),
    Note: ("kind", "text"),
    Run: (
        *("controller", "label", "settings", "status", "message"),
        *("safety", "min_pressure", "limit_origins"),
    ),
    Record: (*RECORD, "warnings", "rules"),
    Water: tuple(WATER),
    Incident: ("kind", "element", "first", "last", "seconds"),
    Action: ("link", "open", "setting"),
    Decision: ("time", "seconds", "fallback"),
    Plan: ("valves", "trace", "converged", "warning", "origin"),
    Prediction: ("time", "levels", "speeds", "run_fraction"),
    Order: ("speed", "start", "end"),
}


def write_scenario(scenario: Scenario, networks: list[str]) -> Data:
    """A scenario as plain data. Its network's text is added to ``networks`` unless it is there."""
    if scenario.network.text not in networks:
        networks.append(scenario.network.text)
    return _write(Scenario, scenario) | {
        "network": networks.index(scenario.network.text),
        "tariff": scenario.tariff and _write(Tariff, scenario.tariff),
        "demand_pattern": scenario.demand_pattern
        and _write(DemandPattern, scenario.demand_pattern),
        "bursts": [_write(Burst, burst) for burst in scenario.bursts],
        "outages": [_write(Outage, outage) for outage in scenario.outages],
        "triggers": {pump: _write(Trigger, rule) for pump, rule in scenario.triggers.items()},
        "notes": [_write(Note, note) for note in scenario.notes],
    }


@functools.lru_cache(maxsize=8)
def _read_network(text: str) -> Network:
    """A saved network is a user's file like any other, and passes the same checks."""
    check_survives(text := guard(text))
    return read_network(text)


def read_scenario(data: Data, networks: list[str]) -> Scenario:
    return Scenario(
        **_read(Scenario, data),
        network=_read_network(networks[data["network"]]),
        tariff=_build(Tariff, data["tariff"]),
        demand_pattern=_build(DemandPattern, data["demand_pattern"]),
        bursts=[_build(Burst, burst) for burst in data["bursts"]],
        outages=[_build(Outage, outage) for outage in data["outages"]],
        triggers={pump: _build(Trigger, rule) for pump, rule in data["triggers"].items()},
        notes=[_build(Note, note) for note in data["notes"]],
    )


def write_run(run: Run, networks: list[str]) -> Data:
    return _write(Run, run) | {
        "scenario": write_scenario(run.scenario, networks),
        "record": _write_record(run.record),
        "decisions": [_write(Decision, d) | {"plan": _write_plan(d.plan)} for d in run.decisions],
    }


def read_run(data: Data, networks: list[str]) -> Run:
    run = Run(
        **_read(Run, data),
        scenario=read_scenario(data["scenario"], networks),
        record=_read_record(data["record"]),
        decisions=tuple(
            Decision(**_read(Decision, d), plan=_read_plan(d["plan"])) for d in data["decisions"]
        ),
    )
    _check(run)
    return run


def _write_record(record: Record) -> Data:
    return _write(Record, record) | {
        "water": record.water and _write(Water, record.water),
        "incidents": [_write(Incident, incident) for incident in record.incidents],
        "companions": [[time, _write(Action, action)] for time, action in record.companions],
    }


def _read_record(data: Data) -> Record:
    return Record(
        **_read(Record, data),
        water=_build(Water, data["water"]),
        incidents=tuple(_build(Incident, incident) for incident in data["incidents"]),
        companions=tuple((time, _build(Action, action)) for time, action in data["companions"]),
    )


def _write_plan(plan: Plan) -> Data:
    return _write(Plan, plan) | {
        "pumps": {
            pump: _write(Order, order) if isinstance(order, Order) else order
            for pump, order in plan.pumps.items()
        },
        "prediction": plan.prediction and _write(Prediction, plan.prediction),
    }


def _read_plan(data: Data) -> Plan:
    return Plan(
        **_read(Plan, data),
        pumps={
            pump: _build(Order, order) if isinstance(order, dict) else order
            for pump, order in data["pumps"].items()
        },
        prediction=_build(Prediction, data["prediction"]),
    )


def _check(run: Run) -> None:
    """Refuse a run whose parts do not fit together, before a table or a plot trips over it."""
    network, record = run.scenario.network, run.record
    kinds = ("tanks", "pumps", "junctions", "nodes", "links", "sources")
    sizes = {kind: len(getattr(network, kind)) for kind in kinds} | {
        "instants": len(record.time),
        "intervals": len(record.time) - 1,
        "steps": len(record.map_head),
        "throttles": np.shape(record.openness)[-1],
    }
    for key, axes in (RECORD | (WATER if record.water else {})).items():
        values = getattr(record.water if key in WATER else record, key)
        if values.shape != tuple(sizes[axis] for axis in axes) or values.dtype.kind not in "bif":
            raise ValueError(f"a run's {key} does not fit its network")
    for incident in record.incidents:
        if [type(value) for value in vars(incident).values()] != [str, str, int, int, int]:
            raise ValueError("a run's incidents are not names and times")
    for time, action in record.companions:
        if action.link not in network.link_index or (type(time), type(action.setting)) != (
            int,
            float,
        ):
            raise ValueError("a run's companions do not fit its network")
    if not isinstance(record.rules, str):
        raise ValueError("a run's rules are not text")
    if set(run.safety) != {tank.id for tank in network.tanks}:
        raise ValueError("a run's safety levels do not fit its network")
    if run.min_pressure.shape != record.lowest_pressure.shape:
        raise ValueError("a run's pressure limits do not fit its network")
    names = (run.controller, run.label, run.message, *run.settings, *run.limit_origins.values())
    if not all(isinstance(name, str) for name in names):
        raise ValueError("a run's names are not text")


def _write(kind: type, value: object) -> Data:
    return {key: getattr(value, key) for key in KEYS[kind]}


def _read(kind: type, data: Data) -> Data:
    return {key: data[key] for key in KEYS[kind]}


def _build(kind: type, data: Data | None) -> Any:
    return None if data is None else kind(**_read(kind, data))
