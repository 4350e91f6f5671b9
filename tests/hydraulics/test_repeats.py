"""Remembered hydraulic steps against the same steps solved anew."""

import numpy as np
import pytest

import wdnlab
from wdnlab.control.baseline import make_predictor
from wdnlab.epanet.plant import Plant
from wdnlab.hydraulics import repeats, solver
from wdnlab.hydraulics.storage import Trajectory
from wdnlab.hydraulics.window import Schedule, Window
from wdnlab.study.loop import pose

SLOTS = 8


@pytest.mark.parametrize("remembered", [12, 800])
@pytest.mark.parametrize("case", ["bwsn", "net3", "richmond"])
def test_a_repeated_step_has_the_results_of_solving_it_again(case, remembered, monkeypatch):
    scenario, rng = wdnlab.load(case).replace(hours=SLOTS), np.random.default_rng(1)
    problem = pose(scenario)
    with Plant(scenario, steered=True) as plant:
        window = Window(problem.network, plant.state(), np.arange(SLOTS + 1.0) * scenario.step)
    monkeypatch.setattr(solver, "MANY_LINKS", np.inf)
    forgetful = make_predictor(problem)
    monkeypatch.setattr(solver, "MANY_LINKS", 0)
    monkeypatch.setattr(repeats, "STEPS", remembered)
    monkeypatch.setattr(solver, "BATCH", 5 * len(problem.network.links))
    remembering = make_predictor(problem)

    shape, moved = (SLOTS, len(problem.pumps)), 0
    run_fraction, speed = rng.choice([0, 1.0], shape), np.ones(shape)
    for _ in range(10):  # each iterate changes one run, one speed and all the levels a little
        run_fraction[rng.integers(SLOTS), rng.integers(shape[1])] = rng.choice([0, 0.4, 1])
        speed[rng.integers(SLOTS), rng.integers(shape[1])] = rng.choice([0.97, 1])
        schedule = Schedule(run_fraction.copy(), np.zeros(shape, bool), speed.copy())
        levels = window.levels - 0.1 + rng.uniform(-0.012, 0.012, (SLOTS + 1, len(window.levels)))
        wanted = rng.random(shape) < 0.7
        anew, quick = (
            each.linearise(
                window, schedule, Trajectory(window.edges, levels), None, run_fractions=wanted
            )
            for each in (forgetful, remembering)
        )
        first_slot = anew.steps.slot == 0
        assert (quick.point[first_slot] == anew.point[first_slot]).all()
        assert np.abs(quick.point - anew.point).max() <= repeats.NEAR
        moved += (quick.point != anew.point).any(axis=1).sum()
        assert quick.levels == pytest.approx(anew.levels, abs=0.01)
        assert quick.cost == pytest.approx(anew.cost, rel=1e-3)
        differences = [x.by_run_fraction[:, x.layout.rise] for x in (quick, anew)]
        assert differences[0] == pytest.approx(differences[1], rel=0.03, abs=0.01)
    assert moved > 10
