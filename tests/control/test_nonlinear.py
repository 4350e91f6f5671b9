"""Nonlinear MPC: its model against EPANET, its savings, its limits, and its view."""

import dataclasses
import threading
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import wdnlab
from wdnlab import NonlinearMPC
from wdnlab.control.nlp import ipopt, program
from wdnlab.control.nlp.power import power
from wdnlab.network.units import Units
from wdnlab.plots import solvers


def against_rules(scenario, controller):
    run = wdnlab.simulate(scenario, controller)
    saving = wdnlab.saving(wdnlab.simulate(scenario, wdnlab.Rules()), run)
    return run, wdnlab.scorecard(run), saving


@pytest.fixture(scope="module")
def day():
    return against_rules(wdnlab.load("eight_node"), NonlinearMPC())


def test_it_saves_and_keeps_the_limits(day):
    _, score, saving = day
    assert saving > 0.22
    assert score["safety_shortfall_m"] < 0.01
    assert score["pressure_shortfall_m"] < 0.05
    assert score["fallback_steps"] == 0


@pytest.mark.parametrize("case", ["richmond", "bwsn", "net3"])
def test_the_next_levels_are_epanets(case):
    """These have check valves, pumps in series and parallel, PRVs, and a bypass left to rules."""
    run = wdnlab.simulate(wdnlab.load(case).replace(hours=2), NonlinearMPC(horizon=4))
    expected = [decision.plan.prediction.levels[1] for decision in run.decisions]
    real = run.record.at(run.record.level, np.array([3600.0, 7200.0]))
    assert np.array(expected) == pytest.approx(real, abs=0.04)


def test_the_rounded_power_is_epanets(day):
    record, pump = day[0].record, day[0].scenario.network.pumps[0]
    running = np.flatnonzero(record.power[:, 0] > 1)
    assert len(running) > 10
    for i in running:
        drawn = power(pump, ca.DM(record.pump_flow[i, 0]), ca.DM(record.speed[i, 0]))
        assert float(drawn) == pytest.approx(record.power[i, 0], rel=0.01)


def test_it_stores_water_before_an_outage():
    scenario = wdnlab.load("net1").replace(
        hours=20, safety={"2": 35}, outages=[wdnlab.Outage("9", 15, 5)]
    )
    run, score, _ = against_rules(scenario, NonlinearMPC(horizon=12))
    assert not run.speeds.loc[15:, "9"].any()
    assert score["safety_shortfall_m"] < 0.02


def test_it_pumps_when_paid_to_but_not_into_a_full_tank():
    prices = [0.1] * 2 + [-0.1] * 10 + [0.1] * 12
    scenario = wdnlab.load("three_node").replace(hours=14, tariff=wdnlab.Tariff(prices))
    scenario = scenario.replace(min_run_minutes=0, min_rest_minutes=0)  # the plan runs unrounded
    run, score, _ = against_rules(scenario, NonlinearMPC(horizon=12))
    assert score["cost"] < 0
    assert score["fallback_steps"] == 0
    expected = np.array([decision.plan.prediction.levels[1] for decision in run.decisions])
    real = run.record.at(run.record.level, 3600.0 * np.arange(1, 15))
    assert expected == pytest.approx(real, abs=0.05)


def test_a_pump_can_be_left_to_its_rules():
    scenario = wdnlab.load("richmond_pruned").replace(hours=3, drives={"3A": "rules"})
    run = wdnlab.simulate(scenario, NonlinearMPC(horizon=6))
    assert all(set(decision.plan.pumps) == {"1A", "2A"} for decision in run.decisions)


def test_a_file_with_many_kinds_of_link():
    scenario = wdnlab.load(Path(__file__).parents[1] / "networks" / "every_unit.inp").replace(
        hours=2
    )
    run = wdnlab.simulate(scenario, NonlinearMPC(horizon=4))
    assert [decision.fallback for decision in run.decisions] == ["", ""]


def test_stop_is_obeyed_within_an_iteration():
    stop, seen = threading.Event(), []

    def progress(progress):
        if progress.trace and len(progress.trace["objective"]) >= 3:
            seen.append(len(progress.trace["objective"]))
            stop.set()

    run = wdnlab.simulate(wdnlab.load("net1"), NonlinearMPC(), progress=progress, stop=stop)
    assert (run.status, run.hours, seen) == ("stopped", 0, [3])


def test_a_solve_that_runs_out_of_time_is_shown_as_such(monkeypatch):
    monkeypatch.setattr(ipopt, "time", SimpleNamespace(monotonic=lambda: np.inf))
    run = wdnlab.simulate(wdnlab.load("eight_node").replace(hours=2), NonlinearMPC())
    for decision in run.decisions:
        assert "out of time" in (decision.fallback or decision.plan.trace["status"])
        assert decision.fallback or not decision.plan.converged
        assert decision.fallback or "time limit" in decision.plan.warning


def test_too_large_a_program_is_handed_back_with_the_reason(monkeypatch):
    monkeypatch.setattr(program, "MAX_FLOWS", 100)
    run = wdnlab.simulate(wdnlab.load("net1").replace(hours=2), NonlinearMPC())
    assert run.status == "finished"
    assert all("too large for IPOPT" in decision.fallback for decision in run.decisions)


def test_the_view_draws_the_iterations_that_ran(day):
    run = day[0]
    trace = run.decisions[3].plan.trace
    assert list(solvers.figure(run, 3, Units()).data[0].y) == trace["objective"]
    assert f"{len(trace['objective']) - 1} iterations" in solvers.caption(run, 3)
    plan = dataclasses.replace(run.decisions[3].plan, converged=False)
    failed = dataclasses.replace(run, decisions=[dataclasses.replace(run.decisions[3], plan=plan)])
    assert "did not converge" in solvers.caption(failed, 0)


@pytest.mark.parametrize("controller", [NonlinearMPC(horizon=4), wdnlab.PeriodicMPC()])
def test_without_a_tank_a_pump_slows_until_pressure_binds(tmp_path, controller):
    path = tmp_path / "direct.inp"
    path.write_text(
        "[JUNCTIONS]\nA 0 0\nB 0 0\nC 10 20\n[RESERVOIRS]\nR 0\n[PIPES]\nP B C 500 200 120\n"
        "[PUMPS]\nU R A HEAD H\n[VALVES]\nV A B 200 GPV L\n"
        "[CURVES]\nH 30 50\nL 0 0\nL 50 2\n[OPTIONS]\nUNITS LPS\n[END]\n"
    )
    scenario = wdnlab.load(path).replace(hours=4, drives={"U": "variable", "V": "variable"})
    run = wdnlab.simulate(scenario, controller)
    assert [decision.fallback for decision in run.decisions] == [""] * 4
    assert run.record.pressure.min() > scenario.min_pressure - 0.1
    assert run.record.pressure[-1] < scenario.min_pressure + 0.5
    assert run.decisions[-1].plan.valves["V"] > 0.8
    assert solvers.figure(run, 3, Units()).data


def test_it_keeps_a_ruled_bypass_open_when_that_pays():
    """Net3's rules open the bypass when tank 1 rises to 19.1 ft, and the river then flows in by
    gravity. They shut it at 17.1 ft."""
    scenario = wdnlab.load("net3").replace(hours=20)
    run, score, saving = against_rules(scenario, NonlinearMPC(horizon=12))
    assert (run.flows.loc[5:, "330"] != 0).all()  # the rules alone have opened it by then
    assert run.record.level[run.record.time > 5 * 3600, 0].min() > 17.1 * 0.3048 + 0.05
    assert saving > 0
    assert score["fallback_steps"] == 0
