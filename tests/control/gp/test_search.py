"""Algorithm 2 against the paper, and the record that it leaves."""

import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wdnlab
from wdnlab.control.gp.record import Iterate, Recorder
from wdnlab.control.gp.search import Search, Stopping, pumps_on
from wdnlab.control.quadratic import QuadraticProgram
from wdnlab.control.violations import Violations
from wdnlab.hydraulics.window import Schedule
from wdnlab.network.topology import tanks_filled
from wdnlab.study.loop import pose

PROBLEM = pose(wdnlab.load("three_node").replace(hours=1))


def searched(slots, right, outcome):
    """The search's record, where ``outcome(slots off)`` changes a harmless iterate's fields."""

    def solve(last, on, proximal_factor):
        changes = outcome(int((~on).sum()))
        shortfall = np.full((slots, 1), changes.pop("shortfall", -1.0))
        violations = Violations(shortfall, -np.ones(slots), np.zeros(slots, int))
        zeros = np.zeros((slots, 1))
        schedule = Schedule.whole_slots(on, zeros)
        harmless = Iterate(schedule, zeros, zeros, 0, on.sum(), violations, zeros, 0, 0, True)
        return dataclasses.replace(harmless, **changes)

    record = Recorder(PROBLEM, np.arange(slots + 1) * 3600.0, "speed", (0.01, 0.01))
    Search(PROBLEM, solve, Stopping(), record).run(right)
    return record.trace


def test_the_on_off_grid_is_the_papers_table_v():
    price = np.array([[1.15, 1, 1, 1.025, 1.15, 1.35]] * 2).T
    safe = np.array([[True, False]] * 6)  # tank 131 has not reached its safety level
    for m, pump_172 in ((3, [0, 1, 1, 1, 0, 0]), (5, [0, 0, 1, 0, 0, 0])):
        on = pumps_on(m, price, safe, np.eye(2, dtype=bool))
        # Slots 2 and 3 cost the same, and the paper breaks that tie the other way.
        assert on[:, 0].tolist() == pump_172
        assert on[:, 1].all()


def test_the_search_takes_the_path_of_the_papers_figure_4():
    trace = searched(6, 6, lambda off: {})
    path = [(probe["m"], probe["bracket"]) for probe in trace["probes"]]
    assert path == [(0, [0, 6]), (3, [0, 6]), (5, [3, 6])]
    assert trace["winner"] == 2


@given(st.integers(1, 60), st.integers(0, 60))
def test_the_search_finds_the_most_slots_that_pass(slots, most):
    trace = searched(slots, slots + 1, lambda off: {"shortfall": off - most - 0.5})
    assert trace["probes"][trace["winner"]]["m"] == min(most, slots)
    assert len(trace["probes"]) <= 2 + np.log2(slots + 1)


@pytest.mark.parametrize(
    ("iterate", "ending", "iterates"),
    [
        ({"shortfall": 1.0, "residual": 0.1}, "shown to fail", 1),
        ({"shortfall": 0.1, "residual": 1.0}, "iteration limit", Stopping().iterations),
        ({"shortfall": 0.1}, "converged", 1),
    ],
)
def test_a_probe_is_cut_short_only_by_a_miss_beyond_its_own_error(iterate, ending, iterates):
    probe = searched(1, 2, lambda off: dict(iterate) if off else {})["probes"][1]
    assert (probe["ending"], len(probe["iterates"]), probe["passed"]) == (ending, iterates, False)


def test_a_probe_with_no_solution_fails_and_the_search_goes_on():
    def outcome(off):
        if off > 2:
            raise wdnlab.SolveError("infeasible")
        return {}

    trace = searched(8, 9, outcome)
    assert trace["probes"][1]["ending"] == "no solution"
    assert trace["probes"][trace["winner"]]["m"] == 2


def test_the_pairs_are_the_papers():
    assert tanks_filled(wdnlab.load("bwsn").network) == {
        "PUMP-170": ("TANK-131",),
        "PUMP-172": ("TANK-130",),
    }


@pytest.mark.parametrize("case", ["net1", "three_node"])
def test_the_record_counts_just_the_programs_that_were_solved(case, monkeypatch):
    solves, solve = [], QuadraticProgram.solve
    monkeypatch.setattr(QuadraticProgram, "solve", lambda self: solves.append(1) or solve(self))
    run = wdnlab.simulate(wdnlab.load(case).replace(hours=3), wdnlab.GPMPC())
    probes = [probe for decision in run.decisions for probe in decision.plan.trace["probes"]]
    assert sum(iterate["solved"] for p in probes for iterate in p["iterates"]) == len(solves)
    in_search = {i["solved"] for p in probes if p["stage"] == "bisect" for i in p["iterates"]}
    assert (True in in_search) == (case == "three_node")  # net1's pump has a fixed speed


@pytest.mark.parametrize("drive", ["fixed", "variable"])
def test_the_record_is_what_ran_and_says_where_it_came_from(drive):
    scenario = wdnlab.load("eight_node").replace(hours=5).with_speed(drive)
    run = wdnlab.simulate(scenario, wdnlab.GPMPC(horizon=12))
    for hour, decision in enumerate(run.decisions):
        trace, expected = decision.plan.trace, decision.plan.prediction
        probes, chosen = trace["probes"], trace["probes"][trace["chosen"]]
        assert np.array_equal(chosen["iterates"][chosen["kept"]]["levels"], expected.levels)
        assert run.levels.loc[hour + 1, "8"] == pytest.approx(expected.levels[1, 0], abs=0.005)
        source = trace["chosen"] if chosen["start"] is None else chosen["start"]
        if source == trace["winner"]:
            assert decision.plan.origin == ("search" if chosen["start"] is None else "refinement")
        else:
            assert decision.plan.origin == probes[source]["stage"]
        gained = probes[0]["objective"] - chosen["objective"]
        assert sum(trace["gains"].values()) == pytest.approx(gained)
    assert sum(wdnlab.scorecard(run)["applied"].values()) == 5


def test_an_unconverged_step_says_so():
    run = wdnlab.simulate(wdnlab.load("three_node").replace(hours=1), wdnlab.GPMPC(iterations=1))
    assert wdnlab.scorecard(run)["unconverged_steps"] == 1


def test_a_probe_is_excused_only_for_limits_that_all_pumps_on_break_too():
    run = wdnlab.simulate(wdnlab.load("eight_node").replace(hours=14), wdnlab.GPMPC())
    searches = [decision.plan.trace["probes"] for decision in run.decisions]
    kept = [probes for probes in searches if probes[0]["reason"] == "all limits are kept"]
    assert kept and not any("no worse" in probe["reason"] for probes in kept for probe in probes)


def test_a_step_is_left_untaken_only_from_a_plan_that_is_settled_and_safe():
    scenario = wdnlab.load("eight_node").replace(hours=8)
    run, untaken = wdnlab.simulate(scenario, wdnlab.GPMPC()), 0
    for probe in (p for decision in run.decisions for p in decision.plan.trace["probes"]):
        for last, new in itertools.pairwise(probe["iterates"]):
            if new["solved"] and new["step"] and new["levels"] is last["levels"]:
                untaken += 1
                assert max(new["step"], new["residual"]) <= 0.01
                assert new["levels"][1:].min() >= run.safety["8"] - 0.001
    assert untaken
