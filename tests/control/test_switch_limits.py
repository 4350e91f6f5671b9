"""Any schedule is brought within the operator's limits."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wdnlab
from wdnlab.control.operating import SwitchLimits, refill_levels
from wdnlab.control.pumps import runs
from wdnlab.network.orders import State
from wdnlab.study.loop import pose

PROBLEM = pose(wdnlab.load("three_node"))


def limits(slots, hour=0, running=False, since=math.inf, used=0, **changes):
    problem = type(PROBLEM)(
        PROBLEM.scenario.replace(**changes),
        PROBLEM.network,
        PROBLEM.safety,
        PROBLEM.min_pressure,
        PROBLEM.history,
    )
    state = State(hour * 3600, {}, {"12": float(running)}, {}, {"12": used}, {}, {"12": 60 * since})
    return SwitchLimits(problem, state, (hour + np.arange(slots + 1)) * 3600.0)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    shares=st.lists(st.sampled_from([0, 0, 0.05, 0.3, 0.6, 0.9, 1, 1]), min_size=2, max_size=30),
    seed=st.integers(0, 2**30),
    least=st.tuples(*[st.sampled_from([0, 10, 30, 150])] * 2),
    most=st.integers(0, 3),
    whole=st.booleans(),
    running=st.booleans(),
    since=st.sampled_from([3, 60, math.inf]),
)
def test_every_limit_is_kept(shares, seed, least, most, whole, running, since):
    rng, slots = np.random.default_rng(seed), len(shares)
    hour, used = int(rng.integers(24)), int(rng.integers(3))
    outage = hour + int(rng.integers(3 * slots))
    window = limits(
        slots, hour, running, since, used, min_run_minutes=least[0], min_rest_minutes=least[1],
        max_starts=most, whole_steps=whole, outages=[wdnlab.Outage("12", outage, 1)],
    )  # fmt: skip
    late, needed = rng.random((2, slots, 1)) < 0.5
    run_fraction, late = window.enforce(np.array(shares, dtype=float)[:, None], late, needed)

    assert run_fraction.min() >= 0 and run_fraction.max() <= 1
    assert not run_fraction[outage - hour : outage - hour + 1].any()
    assert not whole or set(run_fraction.ravel()) <= {0, 1}
    its_runs = runs(run_fraction[:, 0], late[:, 0])
    begins = [a for a, _ in its_runs if a > 0 or not running]
    if most:
        days = np.bincount([int((hour + a) // 24) for a in begins], minlength=1)
        assert days.max() <= most and days[0] <= max(most - used, 0)
    switches = sorted([-since / 60, *begins, *(b for _, b in its_runs if b < slots)])
    if running and not (its_runs and its_runs[0][0] == 0):
        switches.insert(1, 0)
    for i, minutes in enumerate(60 * np.diff(switches)):
        is_a_run = (i % 2 == 0) == running
        cut_by_outage = is_a_run and switches[i + 1] == outage - hour
        assert cut_by_outage or minutes >= least[not is_a_run] - 0.01

    again = window.enforce(run_fraction, late, needed)[0]
    assert again == pytest.approx(run_fraction)


@pytest.mark.parametrize(("needed", "minutes"), [(False, 0), (True, 10)])
def test_a_very_short_run_is_kept_only_where_its_water_is_needed(needed, minutes):
    asked = np.array([[0], [0.05], [0]])
    run_fraction, _ = limits(3).enforce(asked, np.zeros((3, 1), bool), needed)
    assert 60 * run_fraction.sum() == pytest.approx(minutes)


def test_whole_steps_keep_the_running_time():
    asked = np.full((10, 1), 0.3)
    assert limits(10, whole_steps=True).enforce(asked, asked > 1, False)[0].sum() == 3


@pytest.mark.parametrize(("hours", "bound"), [(24, [24]), (23.5, [23, 24]), (30, [])])
def test_refilling_binds_the_levels_at_the_end_of_the_run(hours, bound):
    problem = pose(wdnlab.load("three_node").replace(hours=hours, refill=True))
    times = np.arange(20, 27)
    levels = refill_levels(problem, times * 3600.0)[:, 0]
    assert times[1:][np.isfinite(levels)].tolist() == bound
    assert set(levels) <= {-np.inf, problem.network.tanks[0].initial_level}
