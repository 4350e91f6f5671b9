"""The daily limit on pump starts."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from wdnlab.control.pumps import StartLimit, runs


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
