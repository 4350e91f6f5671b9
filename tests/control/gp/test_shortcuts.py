"""`gp` leaves work out, or does it in batches, without changing its answer."""

import dataclasses

import faults
import numpy as np
import pytest
import referee

import wdnlab
from wdnlab.control.gp.fast import pause
from wdnlab.control.gp.fast.candidates import Candidates
from wdnlab.control.gp.fast.probes import ReducedSearch
from wdnlab.epanet.plant import Plant
from wdnlab.study.loop import pose


def first_window(scenario, slots=12):
    problem = pose(scenario)
    planner = wdnlab.GPMPC().start(problem)
    with Plant(scenario, steered=True) as plant:
        forecast = wdnlab.Forecast(problem, np.arange(slots + 1.0) * scenario.step)
        return planner, planner.window(plant.state(), forecast)


def is_refined(decision):
    return any(probe["stage"] == "refine" for probe in decision.plan.trace["probes"])


def cost_of_a_m3(run):
    replay = referee.replay(run.to_inp())
    return replay["cost"] / (replay["demand_m3"] + replay["stored_change_m3"])


def test_a_confirmed_winner_costs_no_more_than_a_refined_one(monkeypatch):
    scenario = wdnlab.load("three_node")
    quick = wdnlab.simulate(scenario, wdnlab.GPMPC())
    monkeypatch.setattr(pause, "SAME_SETTING", -1)  # nothing is confirmed
    thorough = wdnlab.simulate(scenario, wdnlab.GPMPC())
    refined = np.flatnonzero([is_refined(decision) for decision in quick.decisions])
    assert len(refined) < 0.6 * sum(map(is_refined, thorough.decisions))
    assert refined[0] == 0 and np.diff(refined).max() <= pause.LONGEST_PAUSE + 1
    assert cost_of_a_m3(quick) < 1.003 * cost_of_a_m3(thorough)


@pytest.mark.parametrize("case", ["eight_node", "bwsn", "richmond"])
def test_schedules_that_are_evaluated_together_have_their_own_results(case):
    _, window = first_window(wdnlab.load(case))
    _, another = first_window(wdnlab.load(case))
    rng, all_on = np.random.default_rng(0), window.warm_start(None)
    shares = rng.choice([0, 0.5, 1, 1], (4, *all_on.run_fraction.shape))
    starts = [dataclasses.replace(all_on, run_fraction=share) for share in shares]
    for finish, start in zip(window.evaluate_together(starts), starts, strict=True):
        together, alone = finish(), another.evaluate(start)
        assert together.levels == pytest.approx(alone.levels, abs=0.01)
        assert together.cost == pytest.approx(alone.cost, rel=2e-3)


@pytest.mark.parametrize("case", ["three_node", "bwsn"])  # one tank of bwsn begins too low
def test_the_rules_are_never_better_than_their_bound(case):
    planner, window = first_window(wdnlab.load(case), slots=24)
    search = ReducedSearch(window, [])
    search.run(right=25)
    rules = planner.lookahead.run(window.window.state, window.window.edges)
    candidates = Candidates(search, 20, planner.pause, planner.rehearsal)
    objective = candidates._evaluate("rules", candidates._as_the_rules(rules)).objective
    assert 0.9 * objective < window.judge.at_best(rules, window.problem) < 1.005 * objective


def test_a_failure_that_no_pump_can_prevent_weighs_little_until_it_is_near():
    """Village V has only tank W, which nothing fills. It runs dry on the second day."""
    village = "[JUNCTIONS]\nV 0 1\n[TANKS]\nW 30 4 0 5 6 0\n[PIPES]\nWV W V 50 200 120"
    _, sound = first_window(faults.fault(), slots=36)
    _, failing = first_window(faults.fault(more=village), slots=36)
    assert np.ptp(sound.weights.pressure_weight(sound.window)) == 0
    weight = failing.weights.pressure_weight(failing.window)
    assert (weight[:24] == 100).all() and (weight[24:] < 1).all()

    failing.window.edges = failing.window.edges + 30 * 3600
    weight = failing.weights.pressure_weight(failing.window)
    assert (weight[:6] == 100).all() and (weight[6:] < 1).all()
