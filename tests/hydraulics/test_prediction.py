"""A window's prediction against what EPANET does with the same schedule."""

import dataclasses

import faults
import hills
import numpy as np
import pytest
import studies

import wdnlab
from wdnlab.control.baseline import make_predictor
from wdnlab.epanet.plant import Plant
from wdnlab.hydraulics import elimination, outputs
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.study.loop import pose

SLOTS = 10


def predict(scenario, schedule):
    problem = pose(scenario)
    with Plant(scenario, steered=True) as plant:
        window = Window(problem.network, plant.state(), np.arange(SLOTS + 1.0) * scenario.step)
    predictor, ruled = make_predictor(problem), None
    near = Trajectory(window.edges, np.tile(window.levels, (SLOTS + 1, 1)))
    for _ in range(6):
        linear = predictor.linearise(window, schedule, near, ruled, run_fractions=True)
        near, ruled = linear.path, linear.ruled
    return linear


def run(scenario, schedule):
    class _Timetable(wdnlab.Controller):
        def plan(self, state, forecast):
            k = state.time // scenario.step
            rows = zip(
                forecast.pumps,
                schedule.speed[k],
                schedule.run_fraction[k],
                schedule.late[k],
                strict=True,
            )
            return wdnlab.Plan(
                {p: wdnlab.Order(s, *((1 - d, 1) if late else (0, d))) for p, s, d, late in rows}
            )

    return wdnlab.simulate(scenario.replace(hours=SLOTS), _Timetable())


def some_schedule(pumps, seed=0):
    rng = np.random.default_rng(seed)
    run_fraction = np.ones((SLOTS, pumps))
    run_fraction[:, 0] = [0.3, 0, 0.6, 0.25, 0.5, 0.4, 1, 1, 0.7, 0.8]
    return Schedule(
        run_fraction, rng.random(run_fraction.shape) < 0.5, rng.uniform(0.94, 1, run_fraction.shape)
    )


def test_an_old_model_predicts_the_levels_from_a_later_measurement():
    """EPANET runs the pump for 12 minutes longer in the first slot than the model was told."""
    scenario = wdnlab.load("eight_node")
    planned, ran = some_schedule(1), some_schedule(1)
    ran.run_fraction[0] += 0.2
    linear, record = predict(scenario, planned), run(scenario, ran).record
    edges = linear.window.edges[1:]
    real = record.at(record.level, edges)
    measured = dataclasses.replace(linear.window.state, levels={"8": real[0, 0]})
    later = Window(scenario.network, measured, edges)
    assert np.abs(linear.path.at(edges) - real).min() > 0.05
    assert linear.path_from(later).at(edges) == pytest.approx(real, abs=0.01)


@pytest.mark.parametrize("feature", hills.FEATURES)
def test_levels_and_cost_follow_epanet(feature):
    scenario = hills.scenario(**hills.FEATURES[feature]).with_speed("variable")
    schedule = some_schedule(len(scenario.network.pumps))
    linear, real = predict(scenario, schedule), run(scenario, schedule)
    assert linear.depths == pytest.approx(
        real.record.at(real.record.level, linear.window.edges), abs=0.06
    )
    if not linear.spill[:, 0].any():
        assert linear.cost == pytest.approx(wdnlab.scorecard(real)["cost"], rel=0.01)


@pytest.mark.parametrize(("slot", "change"), [(1, 0.05), (2, 0.05), (6, -0.05)])
def test_the_derivative_in_a_duty_is_what_epanet_shows(slot, change):
    scenario, schedule = hills.scenario().with_speed("variable"), some_schedule(1)
    run_fraction = schedule.run_fraction.copy()
    run_fraction[slot] += change
    costs = [
        wdnlab.scorecard(run(scenario, s))["cost"]
        for s in (schedule, dataclasses.replace(schedule, run_fraction=run_fraction))
    ]
    linear = predict(scenario, schedule)
    expected = linear.per_slot(linear.by_run_fraction)[slot, linear.layout.cost, 0] * change
    assert expected == pytest.approx(costs[1] - costs[0], rel=0.1)


def test_power_and_its_slope_in_the_speed_are_what_epanet_shows():
    scenario, schedule = hills.scenario().with_speed("variable"), some_schedule(1)
    faster = dataclasses.replace(schedule, setting=schedule.setting + 0.005)
    linear, records = (
        predict(scenario, schedule),
        [run(scenario, s).record for s in (schedule, faster)],
    )
    power = linear.layout.power
    kwh = [record.hours @ record.power.sum(axis=1) for record in records]
    assert linear.totals[:, power].sum() == pytest.approx(kwh[0], rel=0.01)
    assert linear.pump_power.max() == pytest.approx(records[0].power.max(), rel=0.01)
    at_first = [record.power[np.flatnonzero(record.power[:, 0])[0], 0] for record in records]
    slope = linear.by_setting[np.flatnonzero(linear.pump_power[:, 0])[0], power, 0]
    assert 0.005 * slope == pytest.approx(at_first[1] - at_first[0], rel=0.05)


def test_a_zone_that_is_cut_off_shows_as_a_lack_of_pressure():
    scenario = hills.scenario(**hills.FEATURES["zone fed by a pump alone"]).with_speed("variable")
    schedule = some_schedule(2)
    schedule.run_fraction[4, 1] = 0
    linear = predict(scenario, schedule)
    assert np.flatnonzero(linear.totals[:, linear.layout.deficit] > 1).tolist() == [4]


@pytest.mark.parametrize("feature", hills.FEATURES)
def test_derivatives_found_at_the_ports_equal_those_of_the_whole_network(feature, monkeypatch):
    scenario = hills.scenario(**hills.FEATURES[feature]).with_speed("variable")
    monkeypatch.setattr(elimination, "WORTH_A_ROUND", 1)
    whole = predict(scenario, some_schedule(len(scenario.network.pumps)))
    monkeypatch.setattr(outputs, "MANY_TANKS", 0)
    monkeypatch.setattr(outputs, "MANY_JUNCTIONS", 0)
    at_ports = predict(scenario, some_schedule(len(scenario.network.pumps)))
    assert at_ports.slope == pytest.approx(whole.slope, rel=1e-4, abs=1e-5)


def with_companion(rules):
    file = faults.text("inlet_valve_with_pump")
    own = file[file.index("[RULES]") : file.index("[TIMES]")]
    return studies.network(file.replace(own, rules or own))


TRIGGERS = "[CONTROLS]\nLINK PU OPEN IF NODE TK BELOW 2\nLINK PU CLOSED IF NODE TK ABOVE 4\n"
COMPANIONS = {
    "inlet valve": "",
    "throttled inlet": TRIGGERS
    + "LINK V 300 IF NODE TK BELOW 2\nLINK V CLOSED IF NODE TK ABOVE 4\n",
    "drain that shuts": TRIGGERS
    + "[PIPES]\nBY SRC A 500 50 120\n[RULES]\nRULE a\nIF PUMP PU STATUS IS OPEN\n"
    "THEN PIPE BY STATUS IS CLOSED\nELSE PIPE BY STATUS IS OPEN\n",
}


@pytest.mark.parametrize("kind", COMPANIONS)
def test_a_companion_follows_its_pump_as_in_epanet(kind):
    scenario, schedule = with_companion(COMPANIONS[kind]), some_schedule(1)
    schedule.setting[:] = 1
    linear, real = predict(scenario, schedule), run(scenario, schedule)
    levels = real.record.at(real.record.level, linear.window.edges)
    assert linear.depths == pytest.approx(levels, abs=0.02)
    assert linear.cost == pytest.approx(wdnlab.scorecard(real)["cost"], rel=0.01)

    schedule.run_fraction[1] = 0.2  # it was off, so the derivative is an on/off difference
    longer = run(scenario, schedule).record
    gained = longer.at(longer.level, linear.window.edges)[2] - levels[2]
    by_run_fraction = linear.per_slot(linear.by_run_fraction)[1, linear.layout.rise, 0]
    assert 0.2 * by_run_fraction == pytest.approx(gained, rel=0.03)


@pytest.mark.parametrize("controller", ["GPMPC", "TextbookGPMPC", "IntegerMPC", "CSPMPC"])
def test_a_controller_fills_a_tank_through_a_valve_that_the_file_starts_shut(controller):
    scenario = with_companion(
        TRIGGERS + "LINK V OPEN IF NODE TK BELOW 2\n"
        "LINK V CLOSED IF NODE TK ABOVE 4\n[STATUS]\nV Closed\nPU Closed\n"
    )
    scenario = scenario.replace(hours=3, safety={"TK": 3.2})
    if controller == "TextbookGPMPC":
        scenario = scenario.with_speed("variable")
    result = wdnlab.simulate(scenario, getattr(wdnlab, controller)(horizon=6))
    assert not any(decision.fallback for decision in result.decisions)
    assert result.levels["TK"].iloc[-1] > 3.19


TWINS = """[JUNCTIONS]\nA 0 0\nB 20 8\n[RESERVOIRS]\nR 5
[TANKS]\nT1 45 1 0 9 14 0\nT2 45 4 0 9 14 0
[PIPES]\nup A B 900 250 120\none B T1 30 400 120\ntwo B T2 60 400 120
[PUMPS]\nP R A HEAD c\n[CURVES]\nc 30 46
[TIMES]\nDuration 24\nHydraulic Timestep {}\n[OPTIONS]\nUnits LPS\n[END]"""


@pytest.mark.parametrize("own_step", ["0:01", "0:20"])
def test_close_tanks_settle_as_they_do_when_epanet_takes_short_steps(own_step):
    schedule = some_schedule(1)
    schedule.setting[:] = 1
    scenario = studies.network(TWINS.format(own_step))
    linear = predict(scenario, schedule)  # six evaluations, from levels that are metres out
    real = run(studies.network(TWINS.format("0:01")), schedule).record
    assert linear.depths[4:] == pytest.approx(
        real.at(real.level, linear.window.edges)[4:], abs=0.05
    )
    inside = linear.balance.within(linear.levels)
    assert np.abs(inside - linear.point)[linear.steps.slot > 1].max() < 0.01


def test_a_pipe_too_narrow_for_water_leaves_no_error_in_the_laws():
    placeholders = "[JUNCTIONS]\nC 0 1\n[PIPES]\nc B C 900 0.001 120\nd A B 900 0.001 120\n[END]"
    scenario = studies.network(TWINS.format("1:00").replace("[END]", placeholders))
    linear = predict(scenario, some_schedule(1))
    assert linear.law_error.max() < 0.01
    assert (linear.solution.head[scenario.network.node_index["C"]] < -1000).all()
