"""The closed loop: what ran is what the exported file does in plain EPANET."""

import dataclasses
import threading

import hills
import numpy as np
import pytest
import referee

import wdnlab


@dataclasses.dataclass(frozen=True)
class _Random(wdnlab.Controller):
    """Random orders, and a failure at every fourth step."""

    def plan(self, state, forecast):
        rng = np.random.default_rng(state.time)
        if state.time // 3600 % 4 == 3:
            raise ZeroDivisionError("oops")
        orders = {
            p: wdnlab.Order(1.0, rng.uniform(0, 0.3), rng.uniform(0.6, 1)) for p in forecast.pumps
        }
        return wdnlab.Plan(orders, {v.id: rng.uniform(0.3, 1) for v in forecast.problem.valves})


class _Off(wdnlab.Controller):
    def plan(self, state, forecast):
        return wdnlab.Plan(dict.fromkeys(forecast.pumps, 0))


MIXED_RULE = (
    "RULE both\nIF TANK Tower LEVEL < 2.8\nTHEN PUMP P STATUS IS OPEN\n"
    "ELSE PUMP P STATUS IS CLOSED\nAND PIPE DB STATUS IS CLOSED"
)
PATTERNED = {
    "PUMPS": "P Source A HEAD curve PATTERN runs",
    "CONTROLS": "",
    "more": {"PATTERNS": "runs 1 1 0"},
}
SCENARIOS = {
    "controls": lambda: hills.scenario(),
    "a rule on a pump and a pipe": lambda: hills.scenario(CONTROLS="", RULES=MIXED_RULE),
    "a speed pattern": lambda: hills.scenario(**PATTERNED),
    "a throttled valve": lambda: hills.scenario(**hills.FEATURES["GPV"]).replace(
        drives={"V": "variable"}
    ),
    "an outage and a burst": lambda: hills.scenario().replace(
        outages=[wdnlab.Outage("P", 2, 3)], bursts=[wdnlab.Burst("C", 0.01, 7.5, 2)]
    ),
    "bwsn": lambda: wdnlab.load("bwsn"),
}


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("controller", [wdnlab.Rules(), _Random()])
def test_the_export_replays_to_the_same_scorecard(name, controller):
    run = wdnlab.simulate(SCENARIOS[name]().replace(demand_error=0.1, seed=3), controller)
    ours, theirs = wdnlab.scorecard(run), referee.replay(run.to_inp())
    for key in ("hours", "cost", "energy_kwh", "demand_m3", "stored_change_m3", "min_pressure_m"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-4, abs=0.05), key


def test_a_failing_step_is_handed_to_the_rules_and_counted():
    run = wdnlab.simulate(hills.scenario(), _Random())
    assert run.status == "finished"
    assert wdnlab.scorecard(run)["fallback_steps"] == 6
    assert run.decisions[3].fallback == "ZeroDivisionError: oops"


@pytest.mark.parametrize("name", ["controls", "a rule on a pump and a pipe", "a speed pattern"])
def test_a_controller_that_always_fails_is_the_rules(name):
    class _Broken(wdnlab.Controller):
        def plan(self, state, forecast):
            return wdnlab.Plan({"P": 0.5})

    scenario = SCENARIOS[name]()
    broken, rules = (wdnlab.simulate(scenario, c) for c in (_Broken(), wdnlab.Rules()))
    assert "fixed speed" in broken.decisions[0].fallback
    assert wdnlab.scorecard(broken)["cost"] == pytest.approx(referee.replay(rules.to_inp())["cost"])


@pytest.mark.parametrize("name", ["controls", "a rule on a pump and a pipe", "a speed pattern"])
def test_nothing_in_the_file_overrides_a_controller(name):
    run = wdnlab.simulate(SCENARIOS[name]().replace(hours=8), _Off())
    assert run.levels["Tower"].min() < 2
    assert not run.power.to_numpy().any()


def test_a_pump_left_to_its_rules_is_not_driven():
    scenario = hills.scenario(**hills.FEATURES["parallel pumps"]).replace(drives={"Q": "rules"})
    run = wdnlab.simulate(scenario, _Off())
    assert run.power["P"].max() == 0 < run.power["Q"].max()
    assert run.levels["Tower"].min() == pytest.approx(1, abs=0.01)


def test_real_demand_is_seeded_within_its_error_and_hidden_from_the_controller():
    seen = []

    class _Spy(wdnlab.Controller):
        def plan(self, state, forecast):
            seen.append(forecast.demand.iloc[0].sum())
            return wdnlab.Plan({})

    def demand(seed):
        record = wdnlab.simulate(
            hills.scenario().replace(demand_error=0.1, seed=seed), _Spy()
        ).record
        return record.means(record.demand[:, None], np.arange(25) * 3600.0)[:, 0]

    first, again, other = demand(1), demand(1), demand(2)
    pattern = np.array(hills.PARTS["PATTERNS"].replace("day", "").split(), dtype=float)
    assert seen[:24] == pytest.approx(0.029 * pattern, rel=1e-4)
    assert 0.07 < np.abs(first / seen[:24] - 1).max() <= 0.1
    assert (first == again).all() and (first != other).all()


def test_stop_returns_what_was_done():
    stop = threading.Event()
    run = wdnlab.simulate(
        hills.scenario(),
        wdnlab.GPMPC(horizon=4),
        stop=stop,
        progress=lambda p: p.fraction >= 0.25 and stop.set(),
    )
    assert (run.status, run.hours) == ("stopped", 6)
    assert referee.replay(run.to_inp())["cost"] == pytest.approx(wdnlab.scorecard(run)["cost"])
    assert wdnlab.saving(wdnlab.simulate(run.scenario, wdnlab.Rules()), run) is None


@pytest.mark.parametrize("controller", [wdnlab.Rules(), _Random()])
def test_a_run_may_end_within_a_step(controller):
    assert wdnlab.simulate(hills.scenario().replace(hours=2.5), controller).hours == 2.5


def test_hours_below_safety_equal_the_closed_form():
    scenario = hills.scenario(PATTERNS="day 1").replace(hours=3, safety={"Tower": 2.0})
    falls = 0.029 * 3600 / (np.pi * 7**2)
    card = wdnlab.scorecard(wdnlab.simulate(scenario, _Off()))
    assert card["hours_below_safety"] == pytest.approx(3 - 1.005 / falls, abs=0.001)
    assert card["safety_shortfall_m"] == pytest.approx(3 * falls - 1, abs=0.001)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"hours": 0}, "run length"),
        ({"hours": float("nan")}, "run length"),
        ({"hours": 1e6}, "run length"),
        ({"safety": {"Tower": 7}}, "from 0 to 6 m"),
        ({"safety": {"tower": 1}}, "The choices are: Tower"),
        ({"drives": {"P": "fast"}}, "kind of drive"),
        ({"demand_error": "much"}, "must be a number"),
        ({"tariff": "hourly"}, "Expected a Tariff"),
        ({"horizon": 3}, "no scenario setting"),
    ],
)
def test_an_impossible_setting_is_named(changes, words):
    with pytest.raises(wdnlab.InputError, match=words):
        hills.scenario().replace(**changes)


def test_an_unbalanced_step_puts_the_figures_in_doubt():
    scenario = hills.scenario({"OPTIONS": "Trials 2\nUnbalanced Continue"}).replace(hours=6)
    rules, steered = (wdnlab.simulate(scenario, c) for c in (wdnlab.Rules(), _Random()))
    assert rules.status == "finished" and "could not balance" in rules.message
    assert steered.message == ""
    assert "could not balance" in str(wdnlab.compare(rules, steered))
