import threading

import numpy as np
import pytest
from referee import replay
from studies import GRAVITY, LIFT, NO_TANK, Timer, network

import wdnlab
from wdnlab.control import CONTROLLERS
from wdnlab.study.export import to_python
from wdnlab.study.optimum import optimum


def per_m3(run):
    """Cost per m³ supplied in plain EPANET."""
    truth = replay(run.to_inp())
    return truth["cost"] / (truth["demand_m3"] + truth["stored_change_m3"])


def assert_within_limits(run):
    card = wdnlab.scorecard(run)
    assert (card["status"], card["fallback_steps"], card["hours_below_safety"]) == (
        "finished",
        0,
        0,
    )
    assert card["pressure_shortfall_m"] < 0.05
    for tank in card["tanks"].values():
        assert tank["end_m"] >= max(tank["start_m"], tank["safety_m"]) - 0.01


# The best schedules known over 96 h, found by a separate program and replayed in EPANET.
@pytest.mark.parametrize(
    ("case", "drive", "best_known"),
    [
        ("three_node", "variable", 0.263),
        ("three_node", "fixed", 0.151),
        ("eight_node", "variable", 0.293),
        ("eight_node", "fixed", 0.113),
        ("bwsn", "fixed", 0.249),
    ],
)
def test_it_is_within_half_a_point_of_the_best_known(case, drive, best_known):
    scenario = wdnlab.load(case).replace(hours=96).with_speed(drive)
    run = optimum(scenario, part_steps=drive == "variable")
    saving = 1 - per_m3(run) / per_m3(wdnlab.simulate(scenario, wdnlab.Rules()))
    assert saving == pytest.approx(best_known, abs=0.005)
    assert_within_limits(run)


def test_it_beats_the_integer_papers_cost_on_richmond_pruned():
    run = optimum(wdnlab.load("richmond_pruned").replace(hours=96), part_steps=False)
    assert per_m3(run) < 2.384  # Wang et al., Table 3 at 25 L/s
    assert_within_limits(run)


def test_a_constant_lift_costs_what_the_closed_form_says():
    scenario = network(LIFT).replace(tariff=wdnlab.Tariff((0.1, 0.3), 720), safety={"T": 4})
    run = optimum(scenario)
    assert per_m3(run) == pytest.approx(0.1 * 9.81 * 30 / 0.75 / 3600, rel=0.005)
    assert (run.controller, run.label) == ("optimum", "Optimum")
    assert not any(kind.__module__ == optimum.__module__ for kind in CONTROLLERS.values())
    assert "wdnlab.optimum(scenario" in to_python(run)


@pytest.mark.parametrize("seed", range(3))
def test_no_timer_that_keeps_the_limits_is_cheaper(seed):
    random = np.random.default_rng(seed)
    scenario = wdnlab.load("eight_node").with_speed("fixed")
    scenario = scenario.replace(
        tariff=wdnlab.Tariff(tuple(random.uniform(-0.05, 0.3, 24))),
        tank_scale={"8": random.uniform(2, 3)},
        safety={"8": 1.5},
        demand_error=0.2,
        seed=seed,
    )
    rival = wdnlab.simulate(scenario, Timer(0, 14))
    assert wdnlab.scorecard(rival)["hours_below_safety"] == 0
    assert per_m3(optimum(scenario, final_levels=rival.levels.iloc[-1])) < per_m3(rival)


def test_it_foresees_outages_and_bursts_and_keeps_a_pressure_limit():
    case = wdnlab.load("eight_node")
    free = optimum(case)
    limit = float(free.record.lowest_pressure[case.network.node_index["6"]]) + 0.5
    held = optimum(case.replace(junction_pressure={"6": limit}))
    assert_within_limits(held)
    assert per_m3(held) > per_m3(free)
    troubled = optimum(
        case.replace(outages=[wdnlab.Outage("9", 6, 3)], bursts=[wdnlab.Burst("4", 0.02, 12, 2)])
    )
    assert_within_limits(troubled)
    assert not troubled.power.loc[6:8.99].to_numpy().any()


def test_stop_is_obeyed():
    stop = threading.Event()
    stop.set()
    assert optimum(wdnlab.load("bwsn"), stop=stop).status == "stopped"


def _with(old, new):
    return network(LIFT.replace(old, new))


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (lambda: wdnlab.load("net3"), "one or two tanks, and this network has 3"),
        (lambda: network(NO_TANK), "has none"),
        (lambda: network(GRAVITY), "has none"),
        (lambda: network(LIFT).with_speed("rules"), "a pump to drive"),
        (
            lambda: _with("[PUMPS]", "[PUMPS]" + "".join(f"\n{i} R J HEAD C" for i in range(7))),
            "too many combinations",
        ),
        (
            lambda: _with("[CONTROLS]", "[CONTROLS]\nLINK P CLOSED IF NODE T ABOVE 9"),
            "rule that switches P",
        ),
    ],
)
def test_what_it_cannot_solve_is_refused(scenario, words):
    with pytest.raises(wdnlab.InputError, match=words):
        optimum(scenario())


def test_a_booster_is_never_run_too_slowly_to_lift_water():
    run = optimum(wdnlab.load("richmond_pruned").replace(hours=42).with_speed("variable"))
    assert_within_limits(run)
    record = run.record
    running = (record.speed > 0) & (record.level[:-1] < 3.36)  # a full tank shuts its inlet
    assert record.pump_flow[running].min() > 1e-3
