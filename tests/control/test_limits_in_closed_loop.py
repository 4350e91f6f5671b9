"""The operator's limits and the demand charge under each optimising controller.

Runs, rests and peaks are read from EPANET's record of the run, and not from the controllers.
"""

import dataclasses

import numpy as np
import pytest
from faults import fault, ruled

import wdnlab
from wdnlab import CSPMPC, GPMPC, IntegerMPC, NonlinearMPC, PeriodicMPC
from wdnlab.control import usual
from wdnlab.study.loop import pose

QUICK = [GPMPC(horizon=8), IntegerMPC(horizon=8), CSPMPC(horizon=8)]
ALL = [*QUICK, NonlinearMPC(horizon=8), PeriodicMPC(max_days=1)]
#: Prices that change every hour invite short runs and short rests.
RESTLESS = wdnlab.Tariff([0.1, 0.3] * 12)


def each(controllers):
    return pytest.mark.parametrize("controller", controllers, ids=lambda c: c.name)


def fixed_speed(**changes):
    return wdnlab.load("three_node").with_speed("fixed").replace(tariff=RESTLESS, **changes)


def safely(scenario, controller):
    run = wdnlab.simulate(scenario, controller)
    score = wdnlab.scorecard(run)
    assert (run.status, score["fallback_steps"]) == ("finished", 0)
    assert score["safety_shortfall_m"] < 0.05
    return run


def minutes(run):
    """The lengths of the runs, and of the rests, that both began and ended."""
    runs, rests = [], []
    for on in (run.record.speed > 0).T:
        switches = np.flatnonzero(on[1:] != on[:-1]) + 1
        lengths = np.diff(run.record.time[switches]) / 60
        runs += lengths[on[switches[:-1]]].tolist()
        rests += lengths[~on[switches[:-1]]].tolist()
    return runs, rests


def peak(run):
    return run.record.power.sum(axis=1).max()


@each([*ALL, wdnlab.TextbookGPMPC(horizon=4)])
def test_runs_and_rests_last_their_least_time(controller):
    run = safely(fixed_speed(hours=9, min_run_minutes=100, min_rest_minutes=40), controller)
    runs, rests = minutes(run)
    assert min(runs) > 99.9 and min(rests) > 39.9


@each(ALL)
def test_whole_steps_are_kept_and_the_tank_is_refilled(controller):
    run = safely(fixed_speed(hours=6, whole_steps=True, refill=True), controller)
    switches = np.diff(run.record.speed[:, 0]) != 0
    assert switches.any() and not (run.record.time[1:-1][switches] % 3600).any()
    assert run.record.level[-1] > run.record.level[0] - 0.02


@each(QUICK[1:])
def test_by_default_no_run_or_rest_is_under_ten_minutes(controller):
    scenario = fault().replace(hours=12, tariff=RESTLESS, tank_scale={"T": 0.1}, demand_scale=0.2)
    unlimited = scenario.replace(min_run_minutes=0, min_rest_minutes=0)
    free, limited = (np.concatenate(minutes(safely(s, controller))) for s in (unlimited, scenario))
    assert min(free) < 9 and min(limited) > 9.9


@each([GPMPC(horizon=12), IntegerMPC(horizon=12)])
def test_the_scenarios_limit_on_starts_is_kept(controller):
    run = safely(fixed_speed(hours=14, max_starts=2), controller)
    assert 0 < run.record.started.sum() <= 2


@each(ALL[2:])
def test_a_method_that_cannot_count_starts_says_so_and_stays_safe(controller):
    scenario = fixed_speed(hours=2, max_starts=1)
    caveats = wdnlab.caveats(ruled(scenario), safely(scenario, controller))
    assert any("cannot take" in text and "start" in text and "gp" in text for text in caveats)


@each(ALL)
def test_a_demand_charge_slows_a_variable_drive(controller):
    scenario = wdnlab.load("three_node").replace(hours=4, step_minutes=120)
    free, charged = (safely(scenario.replace(demand_charge=c), controller) for c in (0, 100))
    assert peak(charged) < 0.85 * peak(free)


@each([GPMPC(horizon=12), CSPMPC(horizon=12)])
def test_only_a_high_demand_charge_cuts_richmonds_peak(controller):
    scenario = wdnlab.load("richmond").replace(step_minutes=120)
    low, high = (safely(scenario.replace(demand_charge=c), controller) for c in (1, 10_000))
    assert peak(low) > 150
    assert peak(high) < 0.85 * 160


@each(ALL[1:])
def test_a_tank_that_drains_within_a_step_is_not_kept_filled(controller):
    run = safely(fault("high_small_tank").replace(hours=4), controller)
    assert not run.speeds.loc[1:, "UP"].any()


def test_integer_runs_part_steps_only_where_whole_ones_would_lose_to_the_rules():
    scenario = wdnlab.load("net1")
    run = safely(scenario, IntegerMPC())
    assert wdnlab.saving(ruled(scenario), run) > 0.005
    assert (run.record.time % 3600).any()


def test_a_few_unbalanced_seconds_do_not_set_the_scales():
    history = pose(fault()).history
    briefest = np.where(history.hours > 0, history.hours, np.inf).argmin()
    power = history.power.copy()
    power[briefest] = 1e9
    spoilt = dataclasses.replace(history, power=power)
    assert usual.hourly_bill(spoilt) == pytest.approx(usual.hourly_bill(history), rel=0.02)
    assert usual.highest(spoilt, power) == pytest.approx(history.power.max(axis=0), rel=0.02)
