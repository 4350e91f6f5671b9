"""Integer MPC's stations, tables and solver, against the paper, EPANET and enumeration."""

import itertools
import threading

import highspy
import numpy as np
import pytest
import referee
from town import changed, loaded

import wdnlab
from wdnlab.control.baseline import make_predictor
from wdnlab.control.integer.candidate import assign_pumps
from wdnlab.control.integer.milp import Budget, Milp
from wdnlab.errors import SolveError
from wdnlab.network.inp import Inp
from wdnlab.study.loop import pose

#: (n₁, n₂) → the flow into tank A in L/s, and each station's kW.
TABLE_2 = {
    (1, 0): (25.21, 46.32, 0),
    (2, 0): (30.82, 87.03, 0),
    (1, 1): (43.23, 59.52, 21.41),
    (2, 1): (57.88, 98.45, 22.19),
}


def first_trace(scenario):
    run = wdnlab.simulate(scenario.replace(hours=1), wdnlab.IntegerMPC(horizon=2))
    return run.decisions[0].plan.trace


def test_the_table_is_the_papers_table_2():
    trace = first_trace(wdnlab.load("richmond_pruned"))
    assert trace["stations"] == [["2A", "1A"], ["3A"]]
    counts = [tuple(n) for n in trace["count"]]
    for count, row in TABLE_2.items():
        c = counts.index(count)
        assert (1000 * trace["flow"][c, 0], *trace["power"][c]) == pytest.approx(row, rel=0.02)
    assert not trace["works"][counts.index((0, 1))]  # (18b): the booster cannot run alone


def test_every_row_of_richmonds_table_is_epanets():
    scenario = wdnlab.load("richmond")
    trace = first_trace(scenario)
    assert 1 < len(set(trace["zone"])) < len(trace["stations"])
    for c in np.flatnonzero(trace["works"]):
        counts = trace["count"][c].astype(int)
        on = [pumps[:n] for pumps, n in zip(trace["stations"], counts, strict=True)]
        inp = Inp(scenario.network.text)
        inp.clear("CONTROLS")
        inp.add("CONTROLS", [["LINK", p, 1, "AT", "TIME", 0] for pumps in on for p in pumps])
        real = referee.snapshot(str(inp))
        for key, slack in (("flow", 2e-5), ("power", 0.02)):
            sums = [sum(real[key][pump] for pump in pumps) for pumps in on]
            assert trace[key][c] == pytest.approx(sums, rel=0.01, abs=slack)


def test_a_running_pump_stays_on_and_one_that_is_out_stays_off():
    twins = loaded(changed("HEAD head", "HEAD head\nPU2 R1 J1 HEAD head")).replace(hours=2)
    combinations = make_predictor(pose(twins)).stations.combine([[1.0], [1.0]])
    available = np.array([[True, True], [True, False], [True, True], [True, True]])
    shares, running = np.eye(3)[[1, 1, 1, 2]], np.array([False, True])
    run_fraction = assign_pumps(combinations, shares, running, available)
    assert run_fraction.tolist() == [[0, 1], [1, 0], [1, 0], [1, 1]]


def knapsack(seed, sets, nodes=10**6, deadline=np.inf):
    """Pick one of three items from each set, to gain enough at least cost."""
    cost, gain = np.random.default_rng(seed).uniform(size=(2, sets, 3))
    needed = 0.8 * gain.max(axis=1).sum()
    milp = Milp()
    chosen = milp.variable(cost.shape, 0, 1)
    milp.make_binary(chosen, start=np.eye(3)[gain.argmax(axis=1)])
    milp.require(chosen.sum() == 1, (gain * chosen).sum().sum()[None] >= needed)
    milp.add_cost(cost * chosen)
    choices = [chosen[i] for i in range(sets)]
    answer = milp.solve(choices, Budget(0, nodes, deadline), lambda points: None)
    return answer, chosen.value(answer.values), cost, gain, needed


@pytest.mark.parametrize("seed", range(10))
def test_the_solver_finds_the_optimum_of_a_multiple_choice_knapsack(seed):
    answer, chosen, cost, gain, needed = knapsack(seed, 6)
    picks, rows = itertools.product(range(3), repeat=6), np.arange(6)
    best = min(cost[rows, pick].sum() for pick in picks if gain[rows, pick].sum() >= needed)
    assert answer.objective == pytest.approx(best)
    assert (cost * chosen).sum() == pytest.approx(best)
    assert answer.within_gap
    assert not answer.timed_out


def test_a_search_that_is_out_of_time_gives_a_whole_solution_and_says_so():
    answer, chosen, _, gain, needed = knapsack(0, 40, deadline=-np.inf)
    assert (answer.timed_out, answer.within_gap) == (True, False)
    assert set(chosen.round(6).flat) == {0, 1}
    assert (gain * chosen).sum() >= needed


def test_the_thread_that_ran_highs_resets_its_scheduler(monkeypatch):
    """Otherwise it can deadlock on Windows as it ends."""
    calls, run, reset = [], highspy.Highs.run, highspy.Highs.resetGlobalScheduler

    def noting(name, function):
        return lambda *args: calls.append((name, threading.get_ident())) or function(*args)

    monkeypatch.setattr(highspy.Highs, "run", noting("run", run))
    monkeypatch.setattr(highspy.Highs, "resetGlobalScheduler", staticmethod(noting("reset", reset)))
    knapsack(0, 6)
    assert len({thread for _, thread in calls}) == 1
    assert (calls[0][0], calls[-1][0]) == ("run", "reset")


def test_a_program_with_no_whole_solution_is_an_error():
    milp = Milp()
    chosen = milp.variable((1, 2), 0, 1)
    milp.make_binary(chosen, start=[1, 0])
    milp.require(chosen.sum() == 1, chosen[:, 0] == chosen[:, 1])
    milp.add_cost(chosen)
    with pytest.raises(SolveError, match="no schedule"):
        milp.solve([chosen[0]], Budget(0, 100, np.inf), lambda points: None)
