"""`gp-textbook` in closed loop, judged by plain EPANET and beside `gp`."""

import hills
import numpy as np
import pytest
import referee

import wdnlab
from wdnlab import GPMPC, TextbookGPMPC


def cost_per_m3(run):
    replay = referee.replay(run.to_inp())
    return replay["cost"] / (replay["demand_m3"] + replay["stored_change_m3"])


def assert_sound(run, metres=0.005):
    """Every step converged, kept its limits, and foresaw the level that EPANET reached."""
    card = wdnlab.scorecard(run)
    assert (card["fallback_steps"], card["unconverged_steps"]) == (0, 0)
    assert card["safety_shortfall_m"] <= metres and card["pressure_shortfall_m"] <= 0.05
    for hour, decision in enumerate(run.decisions, 1):
        expected = decision.plan.prediction.levels[1]
        assert run.levels.loc[hour].to_numpy() == pytest.approx(expected, abs=metres)


@pytest.mark.parametrize(("case", "hours"), [("three_node", 12), ("eight_node", 12), ("bwsn", 3)])
def test_it_saves_about_as_much_as_gp(case, hours):
    scenario = wdnlab.load(case).replace(hours=hours)
    fast = GPMPC(horizon=6), GPMPC(horizon=6, refine=False)
    controllers = wdnlab.Rules(), TextbookGPMPC(horizon=6), *fast
    runs = [wdnlab.simulate(scenario, controller) for controller in controllers]
    rules, textbook, *costs = map(cost_per_m3, runs)
    assert textbook < 0.9 * rules or case == "bwsn"  # which first has to fill a tank
    # So few hours rest on the last level, in which gp's two forms differ by a few points.
    assert min(abs(textbook - cost) for cost in costs) / rules < 0.015
    assert_sound(runs[1], metres=0.02)


@pytest.mark.parametrize(
    ("feature", "drive"),
    [
        *((name, "variable") for name in ("plain", "check valve", "FCV", "GPV", "emitter")),
        *((name, "fixed") for name in ("parallel pumps", "small tank", "valve on the clock")),
    ],
)
def test_it_predicts_what_epanet_does(feature, drive):
    scenario = hills.scenario(**hills.FEATURES[feature]).with_speed(drive).replace(hours=2)
    assert_sound(wdnlab.simulate(scenario, TextbookGPMPC(horizon=6)))


def test_from_a_cold_start_the_residual_falls_by_orders_of_magnitude():
    run = wdnlab.simulate(wdnlab.load("bwsn").replace(hours=1), TextbookGPMPC(horizon=2))
    iterates = run.decisions[0].plan.trace["probes"][0]["iterates"]
    assert iterates[0]["residual"] > 10 and iterates[-1]["residual"] <= 0.01
    assert len(iterates) <= 20 and all(iterate["solved"] for iterate in iterates)


def first_plan(scenario, **settings):
    run = wdnlab.simulate(scenario.replace(hours=1), TextbookGPMPC(**{"horizon": 8} | settings))
    return run.decisions[0].plan


def test_each_weight_acts_on_its_own_term():
    expensive_at_first = wdnlab.Tariff([0.4] * 4 + [0.1] * 20)
    scenario = wdnlab.load("three_node").replace(initial_levels={"3": 2}, tariff=expensive_at_first)

    def terms(**weights):
        trace = first_plan(scenario, **weights).trace
        probe = trace["probes"][trace["chosen"]]
        last = probe["iterates"][-1]
        shortfall = np.maximum(scenario.safety["3"] - last["levels"], 0).sum()
        return np.array([shortfall, (np.diff(last["flows"], axis=0) ** 2).sum(), probe["cost"]])

    usual = terms(safety_weight=1)
    assert terms(safety_weight=100)[0] < 0.9 * usual[0]
    assert terms(safety_weight=1, smoothness_weight=100)[1] < 0.5 * usual[1]
    assert terms(safety_weight=1, cost_weight=100)[2] < 0.9 * usual[2]


@pytest.mark.parametrize("peak", [1, 5])
def test_pumping_leaves_the_peak_wherever_it_is(peak):
    prices = np.full(24, 0.1)
    prices[peak : peak + 2] = 0.5
    scenario = wdnlab.load("eight_node").replace(tariff=wdnlab.Tariff(prices.tolist()))
    on = first_plan(scenario).prediction.run_fraction[:, 0]
    assert len(on) == 8 and not on[peak : peak + 2].any() and on.sum() >= 4


def test_it_keeps_a_pressure_limit_and_an_outage():
    scenario = hills.scenario().with_speed("variable").replace(hours=4)
    usual = wdnlab.simulate(scenario, TextbookGPMPC(horizon=4)).pressures["C"].iloc[1:].min()
    strict = scenario.replace(hours=3, junction_pressure={"C": usual + 0.2})
    assert_sound(wdnlab.simulate(strict, TextbookGPMPC(horizon=4)))
    out = first_plan(scenario.replace(outages=[wdnlab.Outage("P", 2, 2)]))
    assert not out.prediction.run_fraction[2:4].any()


def test_it_throttles_a_valve_to_keep_water_in_the_tank():
    more = {"JUNCTIONS": "G 5 0", "RESERVOIRS": "Sink 30", "PIPES": "GS G Sink 900 80 120"}
    valve = {"VALVES": "W B G 80 GPV loss", "CURVES": "loss 0 0\nloss 10 5"}
    scenario = hills.scenario(more | valve).replace(hours=2, drives={"W": "variable"})
    scenario = scenario.replace(safety={"Tower": 5.5})  # far above its level, so every drop counts
    run = wdnlab.simulate(scenario, TextbookGPMPC(horizon=4))
    assert run.decisions[-1].plan.valves["W"] < 0.2
    assert_sound(run)


def test_it_needs_no_tank():
    pipes = hills.PARTS["PIPES"].replace("CT C Tower 300 200 120", "")
    scenario = hills.scenario(TANKS="", CONTROLS="", PIPES=pipes).with_speed("variable")
    run = wdnlab.simulate(scenario.replace(hours=2), TextbookGPMPC(horizon=2))
    assert run.speeds["P"].max() < 0.9
    assert_sound(run)


@pytest.mark.parametrize(("case", "horizon", "cause"), [("net3", 6, "330"), ("bwsn", 200, "large")])
def test_what_it_cannot_model_it_refuses_in_words_that_point_to_gp(case, horizon, cause):
    with pytest.raises(wdnlab.InputError, match=rf"{cause}.*controller gp\."):
        wdnlab.simulate(wdnlab.load(case).replace(hours=1), TextbookGPMPC(horizon=horizon))
