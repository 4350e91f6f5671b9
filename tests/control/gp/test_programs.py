"""The three statements of the GP against each other, and the monomials against EPANET."""

import dataclasses

import hills
import numpy as np
import pytest
import referee

import wdnlab
from wdnlab import course
from wdnlab.control.gp import monomials
from wdnlab.control.gp.fast import program as reduced
from wdnlab.control.gp.fast.iterate import levels_after
from wdnlab.control.gp.fast.trust_region import HEADROOM, Reach, trust_region
from wdnlab.control.gp.point import Bounds, FullWindow
from wdnlab.control.gp.program import GeometricProgram, cp
from wdnlab.course import literal
from wdnlab.epanet.plant import Plant
from wdnlab.study.loop import pose


def first_window(scenario, slots):
    with Plant(scenario, steered=True) as plant:
        return plant.state(), wdnlab.Forecast(pose(scenario), np.arange(slots + 1) * 3600.0)


def test_the_tangent_converges_where_the_printed_monomials_crawl():
    scenario = wdnlab.load("eight_node")
    one_gpm = 1000 * monomials.GPM
    assert course.iterates(scenario, "tangent", 5)["error"][5] < one_gpm
    printed = course.iterates(scenario, "published", 300)["error"]
    assert printed[10] > 20 * one_gpm and printed[300] < one_gpm


@pytest.mark.parametrize("take", [monomials.printed, monomials.tangent])
def test_the_literal_gp_equals_the_log_space_solution(take):
    state, forecast = first_window(wdnlab.load("eight_node").replace(initial_levels={"8": 1.8}), 3)
    planner = wdnlab.PublishedGPMPC().start(forecast.problem)
    model, bounds = planner.predictor.model, planner.bounds
    window = FullWindow(forecast.problem, planner.predictor, bounds, state, forecast.edges)
    start = window.start_from(None, np.ones((3, 1), dtype=bool))
    laws = take(model.laws, start.flow, start.given.setting)
    program = GeometricProgram(model, start, laws, bounds)
    ours = program.solve(planner.posynomial(program))
    speeds, levels = literal.solve(planner, start, laws)
    assert ours.setting.min() < 0.9
    assert ours.setting == pytest.approx(speeds, abs=1e-4)
    assert ours.level == pytest.approx(levels, abs=1e-4)


def hourly(feature):
    """A feature network whose hydraulic step is the control step, as the full-size GP has it."""
    scenario = hills.scenario(**hills.FEATURES[feature]).with_speed("variable")
    assert scenario.network.times.hydraulic_step == 3600
    return scenario


@pytest.mark.parametrize("name", ["three_node", "eight_node", "bwsn", "plain", "FCV", "PSV"])
@pytest.mark.parametrize("off", [(), (2, 3)])
def test_the_reduced_program_has_the_solution_of_the_full_size_one(name, off):
    """Both are taken about the same iterate, with the same bounds and proximal weights."""
    slots = 6
    state, forecast = first_window(
        hourly(name) if name in hills.FEATURES else wdnlab.load(name), slots
    )
    problem = forecast.problem
    planner = wdnlab.GPMPC(horizon=slots, smoothness_weight=0.1).start(problem)
    window, predictor = planner.window(state, forecast), planner.predictor
    on = np.ones((slots, len(problem.pumps)), dtype=bool)
    on[list(off), 0] = False
    start = dataclasses.replace(window.warm_start(None), run_fraction=1.0 * on)
    start.setting[:] = 0.9
    for _ in range(5):
        about = window.evaluate(start)
        start = window.warm_start(about)
    held, reach = (np.zeros_like(on), np.zeros_like(on)), Reach("none", 1.0)
    region = trust_region(problem, predictor, window.weights, about.linear, held, reach)
    change = reduced.solve(about.linear, window.weights, region)
    levels = levels_after(about.linear, change).levels

    bounds, pumps = Bounds.of(problem, predictor), len(problem.pumps)
    full = FullWindow(problem, predictor, bounds, state, forecast.edges)
    point = full.point(on, about.schedule.setting, about.linear.levels[about.linear.steps.first])
    snapshots = predictor.model.solve(point.given)
    point = dataclasses.replace(
        point, head=snapshots.head, flow=snapshots.flow, status=snapshots.status
    )
    laws = monomials.tangent(predictor.model.laws, point.flow, point.given.setting)
    program = GeometricProgram(predictor.model, point, laws, bounds)
    step = (program.setting - point.setting).T
    program.constraints["low"] = step >= region.low[:, pumps:]
    program.constraints["high"] = step <= region.high[:, pumps:]
    program.constraints["headroom"] = program.level[:, 1:] <= bounds.top[:, None] - HEADROOM
    proximal = cp.sum(cp.multiply(region.proximal_weight[:, pumps:] / 2, cp.square(step)))
    solution = program.solve(program.weighted_objective(window.weights) + proximal)

    assert np.abs(change).max() > 0.015
    assert change[:, pumps:] == pytest.approx((solution.setting - point.setting).T, abs=2e-3)
    assert levels[about.linear.steps.first] == pytest.approx(solution.level.T, abs=5e-3)


@pytest.mark.parametrize("case", ["three_node", "eight_node", "bwsn"])
def test_the_published_method_runs_and_stops_short_of_the_true_equations(case):
    run = wdnlab.simulate(wdnlab.load(case).replace(hours=2), wdnlab.PublishedGPMPC())
    card = wdnlab.scorecard(run)
    assert card["fallback_steps"] == 0
    assert card["cost"] == pytest.approx(referee.replay(run.to_inp())["cost"], rel=1e-4)
    probes = [probe for decision in run.decisions for probe in decision.plan.trace["probes"]]
    assert all(len(probe["iterates"]) <= 10 and probe["m"] < 6 for probe in probes)
    assert max(probe["iterates"][-1]["residual"] for probe in probes) > 0.1
