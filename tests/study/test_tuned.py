import json
import threading

import numpy as np
import pytest
from faults import fault
from referee import replay
from studies import GRAVITY, NO_TANK, Timer, network

import wdnlab
from wdnlab.cli import main
from wdnlab.network.inp import Inp
from wdnlab.network.units import Units
from wdnlab.study.tuned.report import rules_table

QUICK = wdnlab.TunedRules(days=2, effort=0.2)


def both(scenario, controller=QUICK):
    return [wdnlab.simulate(scenario, each) for each in (wdnlab.Rules(), controller)]


def per_m3(run):
    """Cost per m³ supplied in plain EPANET."""
    truth = replay(run.to_inp())
    return truth["cost"] / (truth["demand_m3"] + truth["stored_change_m3"])


def assert_sound(run):
    """The run kept its limits, and its export does the same in plain EPANET."""
    card, truth = wdnlab.scorecard(run), replay(run.to_inp())
    assert (card["status"], card["hours_below_safety"]) == ("finished", 0)
    assert card["pressure_shortfall_m"] < 0.05
    assert not card["broken_limits"]
    assert truth["cost"] == pytest.approx(card["cost"], rel=1e-6)
    for name, tank in card["tanks"].items():
        assert truth["tanks"][name]["end_m"] == pytest.approx(tank["end_m"], abs=1e-4)


def test_plain_rules_save_a_quarter_on_eight_node():
    rules, tuned = both(wdnlab.load("eight_node").replace(hours=96), wdnlab.TunedRules())
    assert 1 - per_m3(tuned) / per_m3(rules) > 0.25
    assert_sound(tuned)
    exported = Inp(tuned.to_inp())
    assert not exported.rows("CONTROLS")
    # The table on screen has just the levels of the rules that ran.
    levels = {float(row[-1]) for row in exported.rows("RULES") if "LEVEL" in row}
    table = rules_table(tuned, Units("GPM"))
    assert levels == set(map(float, [*table["Start below (ft)"], *table["Stop above (ft)"]]))


@pytest.mark.parametrize("seed", range(4))
def test_they_keep_the_limits_and_are_never_worse_than_the_files_rules(seed):
    random = np.random.default_rng(seed)
    scenario = wdnlab.load(["net1", "three_node", "richmond_pruned", "eight_node"][seed]).replace(
        hours=float(random.choice([24, 36])),
        tariff=wdnlab.Tariff(tuple(random.uniform(0.02, 0.3, 6)), 240),
        min_run_minutes=45,
        min_rest_minutes=30,
        max_starts=4,
        demand_charge=float(random.choice([0, 20])),
    )
    rules, tuned = both(scenario)
    assert_sound(tuned)
    assert wdnlab.saving(rules, tuned) >= 0


def test_they_refill_the_tanks_and_meet_a_higher_safety_level():
    scenario = wdnlab.load("eight_node").replace(refill=True, safety={"8": 2.9})
    assert_sound(wdnlab.simulate(scenario, QUICK))


def test_they_never_see_the_real_demand_and_depend_only_on_their_seed():
    case = wdnlab.load("eight_node").replace(demand_error=0.3)
    troubled = case.replace(seed=5, bursts=[wdnlab.Burst("4", 0.03, 3, 4)])
    first, second = (wdnlab.simulate(each, QUICK) for each in (case, troubled))
    assert first.record.rules == second.record.rules != ""
    assert replay(second.to_inp())["cost"] == pytest.approx(wdnlab.scorecard(second)["cost"], 1e-6)


@pytest.mark.parametrize("name", ["clock_controls", "inlet_valve_with_pump", "pattern_start"])
def test_they_replace_timers_and_take_valves_along(name):
    rules, tuned = both(fault(name).replace(tariff=wdnlab.read_tariff("hourly")))
    assert_sound(tuned)
    # Where the file's rules leave customers without pressure, better ones may cost more.
    assert per_m3(tuned) < per_m3(rules) or replay(rules.to_inp())["min_pressure_m"] < 0


def test_cheap_hours_go_by_the_clock():
    scenario = fault(more="[TIMES]\nStart ClockTime 7 am")
    night = wdnlab.Tariff((1,) * 5 + (9,) * 17 + (1,) * 2)
    tuned = wdnlab.simulate(scenario.replace(tariff=night), QUICK)
    hours = rules_table(tuned, Units("LPS"))["Hours"].tolist()
    assert hours == ["cheap: 22:00–05:00", "expensive: 05:00–22:00"]


def test_a_pump_stays_off_in_an_outage():
    scenario = wdnlab.load("eight_node").replace(outages=[wdnlab.Outage("9", 3, 2)])
    tuned = wdnlab.simulate(scenario, QUICK)
    assert_sound(tuned)
    assert not tuned.power.loc[3:4.99].to_numpy().any()


def test_a_pump_with_no_tank_gets_the_least_speed_that_keeps_the_pressure():
    tuned = wdnlab.simulate(network(NO_TANK).with_speed("variable"), QUICK)
    assert 13.95 < replay(tuned.to_inp())["min_pressure_m"] < 16


@pytest.mark.parametrize("text", [NO_TANK, GRAVITY])
def test_with_nothing_to_tune_the_files_rules_run(text):
    rules, tuned = both(network(text))
    assert tuned.status == "finished"
    assert tuned.to_inp() == rules.to_inp()


def test_they_say_that_they_cannot_keep_to_whole_steps():
    runs = both(wdnlab.load("net1").replace(whole_steps=True))
    assert any("whole control steps" in caveat for caveat in wdnlab.caveats(*runs))


def test_tuning_shows_progress_and_obeys_stop():
    stop, seen = threading.Event(), []

    def watch(progress):
        seen.append(progress.fraction)
        if progress.fraction > 0.3:
            stop.set()

    run = wdnlab.simulate(wdnlab.load("net1"), QUICK, progress=watch, stop=stop)
    assert (run.status, run.hours) == ("stopped", 0)
    assert seen == sorted(seen) and len(set(seen)) > 10


def test_a_comparison_splits_the_saving_and_a_study_keeps_the_rules(tmp_path):
    scenario = wdnlab.load("eight_node")
    runs = [*both(scenario), wdnlab.simulate(scenario, Timer(0, 18))]
    column = wdnlab.compare(*runs).table["Timer"]
    assert column["Saving from better rules (%)"] == pytest.approx(100 * wdnlab.saving(*runs[:2]))
    parts = column["Saving from better rules (%)"] + column["Saving added by MPC (%)"]
    assert parts == pytest.approx(column["Saving per m³ (%)"])
    assert "Saving added by MPC (%)" not in wdnlab.compare(runs[0], runs[2]).table.index

    wdnlab.save_study(tmp_path / "s.wdnlab", wdnlab.Study(runs))
    opened = wdnlab.open_study(tmp_path / "s.wdnlab").runs[1]
    assert opened.to_inp() == runs[1].to_inp()
    assert rules_table(opened, Units()).equals(rules_table(runs[1], Units()))


def test_the_command_prints_the_rules(capsys):
    words = ["run", "eight_node", "--controller", "tuned-rules", "--set", "effort=0.1"]
    assert main(words) == 0
    assert "Start below (ft)" in capsys.readouterr().out
    assert main([*words, "--json"]) == 0
    assert "THEN PUMP 9" in json.loads(capsys.readouterr().out)["tuned_rules"]
