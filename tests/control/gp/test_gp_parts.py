"""The programs and the search inside GP-MPC, against the paper and their plain statements."""

import hills
import numpy as np
import pytest
import referee
from hypothesis import given
from hypothesis import strategies as st

import wdnlab
from wdnlab.control.gp import literal, posynomial, program, search
from wdnlab.control.gp.reference import FullSize
from wdnlab.control.pumps import StartLimit, runs
from wdnlab.epanet.plant import Plant
from wdnlab.hydraulics.window import Window
from wdnlab.network.topology import tanks_filled
from wdnlab.study.loop import pose


def first_window(scenario, slots):
    with Plant(scenario, steered=True) as plant:
        return plant.state(), wdnlab.Forecast(pose(scenario), np.arange(slots + 1) * 3600.0)


def test_the_on_off_grid_is_the_papers_table_v():
    price = np.array([[1.15, 1, 1, 1.025, 1.15, 1.35]] * 2).T
    safe = np.array([[True, False]] * 6)  # tank 131 has not reached its safety level
    for m, pump_172 in ((3, [0, 1, 1, 1, 0, 0]), (5, [0, 0, 1, 0, 0, 0])):
        on = search.switched_on(m, price, safe, np.eye(2, dtype=bool))
        # Slots 2 and 3 cost the same, and the paper breaks that tie the other way.
        assert on[:, 0].tolist() == pump_172
        assert on[:, 1].all()


def test_the_search_takes_the_papers_path():
    tried = []
    search.bisect(6, lambda m, bracket: tried.append((m, bracket)) or True)
    assert tried == [(0, [0, 6]), (3, [0, 6]), (5, [3, 6])]


@given(st.integers(1, 60), st.integers(0, 60))
def test_the_search_finds_the_most_slots_that_pass(right, most):
    tried = []
    search.bisect(right, lambda m, _: tried.append(m) or m <= most)
    assert max(m for m in tried if m <= most) == min(most, right - 1)
    assert len(tried) <= 2 + np.log2(right)


def test_the_pairs_are_the_papers():
    assert tanks_filled(wdnlab.load("bwsn").network) == {
        "PUMP-170": ("TANK-131",),
        "PUMP-172": ("TANK-130",),
    }


@pytest.mark.parametrize("tangent", [False, True])
def test_the_literal_gp_equals_the_log_space_solution(tangent):
    state, forecast = first_window(wdnlab.load("eight_node").replace(initial_levels={"8": 1.72}), 3)
    planner = wdnlab.PublishedGPMPC().start(forecast.problem)
    window = Window(forecast.problem.network, state, forecast.edges)
    linear, terms = planner.program(window, np.ones((3, 1)), None, tangent=tangent)
    speeds, levels = posynomial.solve(linear, terms)
    literal_speeds, literal_levels = literal.solve(planner.predictor, linear, terms)
    assert speeds.min() < -0.1
    assert speeds == pytest.approx(literal_speeds, abs=1e-4)
    assert levels == pytest.approx(literal_levels, abs=1e-4)


@pytest.mark.parametrize(
    "name", ["bwsn", "valve on a level", "tank that stands full", "volume curve", "PSV"]
)
def test_the_reduced_program_equals_the_full_size_one(name):
    scenario = wdnlab.load(name) if name == "bwsn" else hills.scenario(**hills.FEATURES[name])
    state, forecast = first_window(scenario.with_speed("variable"), 6)
    planner = wdnlab.GPMPC(iterations=3).start(forecast.problem)
    full, errors = FullSize(planner.predictor), []

    def both(*arguments):
        ours, theirs = program.solve(*arguments), full(*arguments)
        errors.append(np.abs(ours.controls - theirs.controls).max())
        return ours

    planner.solver = both
    planner.plan(state, forecast)
    assert len(errors) > 3 and max(errors) < 5e-3


def test_the_trace_is_what_ran():
    run = wdnlab.simulate(wdnlab.load("eight_node").replace(hours=3), wdnlab.GPMPC(horizon=8))
    for hour, decision in enumerate(run.decisions):
        trace, expected = decision.plan.trace, decision.plan.prediction
        assert [trace["probes"][i]["stage"] for i in (0, -1)] == ["bisect", "refine"]
        probe = trace["probes"][trace["chosen"]]
        assert np.array_equal(probe["iterates"][probe["kept"]]["levels"], expected.levels)
        assert run.levels.loc[hour + 1, "8"] == pytest.approx(expected.levels[1, 0], abs=0.005)
        last = trace["probes"][-1]["iterates"][-1]
        assert decision.plan.converged and max(last["step"], last["residual"]) <= 0.01


def test_an_unconverged_step_says_so():
    run = wdnlab.simulate(wdnlab.load("eight_node").replace(hours=1), wdnlab.GPMPC(iterations=1))
    assert wdnlab.scorecard(run)["unconverged_steps"] == 1


@pytest.mark.parametrize("case", ["three_node", "eight_node", "bwsn"])
def test_the_published_method_runs_and_stops_short_of_the_true_equations(case):
    run = wdnlab.simulate(wdnlab.load(case).replace(hours=4), wdnlab.PublishedGPMPC())
    card = wdnlab.scorecard(run)
    assert card["fallback_steps"] == 0
    assert card["cost"] == pytest.approx(referee.replay(run.to_inp())["cost"], rel=1e-4)
    probes = [probe for decision in run.decisions for probe in decision.plan.trace["probes"]]
    assert all(len(probe["iterates"]) <= 10 and probe["m"] < 6 for probe in probes)
    assert max(probe["iterates"][-1]["residual"] for probe in probes) > 0.1


@given(
    st.lists(st.sampled_from([0, 0.25, 0.5, 1]), min_size=2, max_size=30),
    st.integers(0, 2**30), st.integers(1, 3), st.integers(0, 3), st.integers(0, 23), st.booleans(),
)  # fmt: skip
def test_a_schedule_is_brought_within_the_limit_on_starts(shares, seed, most, used, hour, running):
    run_fraction = np.array(shares, dtype=float)[:, None]
    rng = np.random.default_rng(seed)
    late, available = rng.random(run_fraction.shape) < 0.5, rng.random(run_fraction.shape) < 0.95
    edges = (hour + np.arange(len(run_fraction) + 1)) * 3600.0
    run_fraction, late = StartLimit(most, edges, np.array([running]), [used]).enforce(
        run_fraction * available, late, available
    )
    begins = [a for a, _ in runs(run_fraction[:, 0], late[:, 0]) if a > 0 or not running]
    days = np.bincount([int((hour + a) // 24) for a in begins], minlength=1)
    assert days.max() <= most and days[0] <= max(most - used, 0)
    assert (
        run_fraction.min() >= 0 and run_fraction.max() <= 1 and not run_fraction[~available].any()
    )


def test_a_probe_is_excused_only_for_limits_that_all_pumps_on_break_too():
    run = wdnlab.simulate(wdnlab.load("eight_node").replace(hours=14), wdnlab.GPMPC())
    searches = [decision.plan.trace["probes"] for decision in run.decisions]
    kept = [probes for probes in searches if probes[0]["reason"] == "all limits are kept"]
    assert kept and not any("no worse" in probe["reason"] for probes in kept for probe in probes)
