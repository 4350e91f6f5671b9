"""Integer MPC's stations, tables and solver, against the paper, EPANET and enumeration."""

import itertools

import numpy as np
import pytest
import referee
from town import changed, loaded

import wdnlab
from wdnlab.control.integer.milp import Milp
from wdnlab.control.integer.stations import MOST_COMBINATIONS, Combinations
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


def combinations(scenario):
    problem = pose(scenario.replace(hours=2))
    return Combinations(problem, problem.full_speed)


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
    assert len(set(trace["zone"])) == 3  # tanks A and E part the network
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


def test_unlike_pumps_are_separate_stations_and_a_crowded_zone_is_split():
    pumps = "".join(f"\nX{i} R1 J1 HEAD c{i}" for i in range(8))
    curves = "".join(f"\nc{i} {5 + i} 50" for i in range(8))
    text = changed("head 45 50", f"head 45 50{curves}", changed("HEAD head", f"HEAD head{pumps}"))
    ways = combinations(loaded(text))
    assert len(ways.stations) == 9
    assert ways.within.sum(axis=1).max() <= MOST_COMBINATIONS


def test_a_running_pump_stays_on_and_one_that_is_out_stays_off():
    identical = changed("HEAD head", "HEAD head\nPU2 R1 J1 HEAD head")
    ways = combinations(loaded(identical))
    available = np.array([[True, True], [True, False], [True, True], [True, True]])
    run_fraction = ways.run_fractions(np.eye(3)[[1, 1, 1, 2]], np.array([False, True]), available)
    assert run_fraction.tolist() == [[0, 1], [1, 0], [1, 0], [1, 1]]


@pytest.mark.parametrize("seed", range(10))
def test_the_solver_finds_the_optimum_of_a_multiple_choice_knapsack(seed):
    cost, gain = np.random.default_rng(seed).uniform(size=(2, 6, 3))
    needed, rows = 0.8 * gain.max(axis=1).sum(), np.arange(6)
    milp = Milp()
    chosen = milp.variables(cost, 0, 1, True, np.eye(3)[0])
    milp.require((1, chosen), low=1, high=1)
    milp.require((gain.ravel(), chosen.ravel()), low=needed)
    answer = milp.solve(list(chosen), 0, 60, lambda best, bound: None)
    picks = itertools.product(range(3), repeat=6)
    best = min(cost[rows, pick].sum() for pick in picks if gain[rows, pick].sum() >= needed)
    assert answer.objective == pytest.approx(best)
    assert (cost * answer.values[chosen]).sum() == pytest.approx(best)


def test_a_program_with_no_whole_solution_is_an_error():
    milp = Milp()
    chosen = milp.variables([1, 2], 0, 1, True, [1, 0])
    milp.require((1, chosen), low=1, high=1)
    milp.require(([1, -1], chosen), low=0, high=0)
    with pytest.raises(SolveError, match="no schedule"):
        milp.solve([chosen], 0, 60, lambda best, bound: None)
