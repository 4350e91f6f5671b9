import numpy as np
import pytest
from faults import fault
from referee import replay, snapshot
from studies import Timer

import wdnlab
from wdnlab.epanet.sandbox import Sandbox, Start
from wdnlab.study.loop import pose

NO_ORDERS = [0], np.zeros((1, 0))
SCENARIOS = {
    "net3": lambda: wdnlab.load("net3").replace(demand_error=0.2),
    "outage": lambda: fault("clock_controls").replace(outages=[wdnlab.Outage("P", 2, 3)]),
    "pattern_start": lambda: fault("pattern_start"),
    "companion": lambda: fault("inlet_valve_with_pump"),
}


def assert_as_in_plain_epanet(trial, run):
    truth = replay(run.to_inp())
    assert trial.costs.sum() == pytest.approx(truth["cost"], rel=1e-4)
    ends = [truth["tanks"][tank.id]["end_m"] for tank in run.scenario.network.tanks]
    assert trial.level[-1] == pytest.approx(ends, abs=1e-3)


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_trial_of_the_rules_is_what_epanet_does_every_time(name):
    scenario = SCENARIOS[name]()
    run = wdnlab.simulate(scenario, wdnlab.Rules())
    with Sandbox(scenario, run.min_pressure, real=True) as sandbox:
        for _ in range(2):
            trial = sandbox.run(*NO_ORDERS)
            assert_as_in_plain_epanet(trial, run)
    spare = (run.record.lowest_pressure - run.min_pressure).min()
    assert trial.spare.min() == pytest.approx(np.clip(spare, -20, 20), abs=1e-3)


@pytest.mark.parametrize("name", ["net3", "companion"])
def test_orders_can_be_run_whole_or_in_two_parts(name):
    scenario = SCENARIOS[name]()
    run, pumps = wdnlab.simulate(scenario, Timer(0, 9)), [p.id for p in scenario.network.pumps]
    orders = [0, 9 * 3600], np.array([[1.0], [0.0]]).repeat(len(pumps), axis=1)
    with Sandbox(scenario, run.min_pressure, real=True, taken=pumps) as sandbox:
        whole, first = sandbox.run(*orders), sandbox.run(*orders, end=5 * 3600)
        rest = sandbox.run(*orders, start=Start(5 * 3600, first.level[-1], first.links[-1]))
    assert_as_in_plain_epanet(whole, run)
    assert rest.level[-1] == pytest.approx(whole.level[-1], abs=1e-3)


def test_a_lost_trial_is_given_up():
    scenario = wdnlab.load("eight_node")
    with Sandbox(scenario, pose(scenario).min_pressure, real=False, taken=["9"]) as sandbox:
        trial = sandbox.run([0], np.zeros((1, 1)), lost=lambda _, levels, __: levels[0] < 2)
    assert not trial.complete
    assert trial.level[-1, 0] < 2 <= trial.level[-2, 0]


def test_a_snapshot_is_what_epanet_solves():
    scenario = wdnlab.load("eight_node")
    limits = pose(scenario).min_pressure
    with Sandbox(scenario, limits, real=False, taken=["9"], ruled=False) as sandbox:
        inflow, power, *_ = sandbox.snapshot(Start(0, np.array([3.5]), np.ones(1)), np.ones(1))
    raised = wdnlab.simulate(scenario.replace(initial_levels={"8": 3.5}), wdnlab.Rules())
    truth = snapshot(raised.to_inp())
    assert (inflow, power) == pytest.approx((truth["flow"]["8"], truth["power"]["9"]), rel=1e-4)
