"""Periodic MPC: the paper's claims on its own model, and a daily cycle on EPANET."""

import numpy as np
import pytest

import wdnlab
from wdnlab import PeriodicMPC
from wdnlab.control.periodic import run_on_model
from wdnlab.network.units import DAY, Units
from wdnlab.plots import solvers
from wdnlab.plots.solvers import periodic
from wdnlab.study.loop import pose


@pytest.fixture(scope="module")
def on_model():
    return run_on_model(PeriodicMPC(), pose(wdnlab.load("richmond_pruned").replace(hours=12)))


@pytest.fixture(scope="module")
def on_epanet():
    return wdnlab.simulate(
        wdnlab.load("eight_node").replace(hours=72, step_minutes=120), PeriodicMPC()
    )


def test_the_cost_falls_to_the_planners_and_the_horizon_returns_to_a_day(on_model):
    gap = on_model["cost"] / on_model["planner"] - 1
    assert gap.iloc[0] > 0.01 > gap.iloc[-1]
    assert gap.min() > -0.002
    assert gap.diff().max() < 0.002
    assert (on_model["days"].max(), on_model["days"].iloc[-1]) == (2, 1)


def test_every_horizon_ends_where_it_began(on_epanet):
    for decision in on_epanet.decisions:
        prediction = decision.plan.prediction
        assert (prediction.time[-1] - prediction.time[0]) % DAY == 0
        assert prediction.levels[-1] == pytest.approx(prediction.levels[0], abs=0.005)


def test_epanet_settles_into_the_planners_cycle_and_saves(on_epanet):
    record, score = on_epanet.record, wdnlab.scorecard(on_epanet)
    hours = 7200.0 * np.arange(13)
    second, third = (record.at(record.level, hours + day * DAY) for day in (1, 2))
    assert third == pytest.approx(second, abs=0.1)
    assert third == pytest.approx(on_epanet.decisions[0].plan.trace["planner"]["levels"], abs=0.1)
    assert wdnlab.saving(wdnlab.simulate(on_epanet.scenario, wdnlab.Rules()), on_epanet) > 0.22
    assert score["safety_shortfall_m"] < 0.02
    assert score["fallback_steps"] == 0


def test_a_level_to_which_no_cycle_returns_still_gets_a_plan():
    scenario = wdnlab.load("net1").replace(
        hours=2, initial_levels={"2": 45}, outages=[wdnlab.Outage("9", 21, 9)]
    )
    run = wdnlab.simulate(scenario, PeriodicMPC())
    assert [decision.fallback for decision in run.decisions] == ["", ""]
    levels = run.decisions[0].plan.prediction.levels[:, 0]
    assert levels[21] > 45
    assert levels[24] < levels[0] - 1


def test_the_weights_cannot_all_be_zero():
    names = ["cost", "safety", "smoothness", "storage", "pressure"]
    with pytest.raises(wdnlab.InputError, match="five weights"):
        PeriodicMPC(**{f"{name}_weight": 0 for name in names})


def test_the_views_show_cost_and_horizon(on_model, on_epanet):
    drawn = {line.name: list(line.y) for line in periodic.convergence(on_model).data}
    assert drawn["Controller"] == on_model["cost"].tolist()
    assert set(drawn["Horizon"]) == {24, 48}
    view = {line.name: line for line in solvers.figure(on_epanet, 30, Units()).data}
    assert len(view["Controller"].y) == 31
    assert view["Planner"].y[0] == on_epanet.decisions[0].plan.trace["planner"]["cost"]
    assert "1-day cycle" in solvers.caption(on_epanet, 30)


def test_the_cost_falls_to_the_planners_where_pressure_limits_bind():
    table = run_on_model(
        PeriodicMPC(), pose(wdnlab.load("richmond").replace(step_minutes=120)), hours=8
    )
    gap = table["cost"] / table["planner"] - 1
    assert gap.iloc[0] > 0.02
    assert gap.diff().max() < 0.001
    assert abs(gap.iloc[-1]) < 0.005
    assert table["days"].iloc[-1] == 1


@pytest.mark.parametrize("level", [3.5, 5.5, 7.5])
def test_it_reaches_the_planners_cost_from_any_level(level):
    scenario = wdnlab.load("three_node").replace(step_minutes=120, initial_levels={"3": level})
    last = run_on_model(PeriodicMPC(), pose(scenario), hours=24).iloc[-1]
    assert last["cost"] == pytest.approx(last["planner"], rel=0.01)
