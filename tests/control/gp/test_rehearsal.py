"""Where the model and EPANET differ, `gp` still spares its pumps and keeps its limits."""

import faults
import numpy as np
import pytest

import wdnlab
from wdnlab.control.gp.fast import rehearsal
from wdnlab.epanet.plant import Plant
from wdnlab.hydraulics.storage import Storage
from wdnlab.study.loop import pose


def idle_hours(run):
    """For how long some pump was on but moved no water."""
    return run.record.hours @ ((run.record.speed > 0) & (run.record.pump_flow < 1e-5)).any(axis=1)


def with_a_booster(level):
    """The rules run pump Q all day. It fills only tank D, which is 3 m high."""
    zone = f"[JUNCTIONS]\nK 0 0\nU 0 1\n[TANKS]\nD 20 {level} 0 3 6 0"
    links = "[PIPES]\nKD K D 50 200 120\nDU D U 50 200 120\n[PUMPS]\nQ S K POWER 3"
    return faults.fault(more=f"{zone}\n{links}").replace(hours=6)


def test_no_pump_is_left_running_into_a_full_tank():
    scenario = with_a_booster(2.5)
    assert idle_hours(faults.ruled(scenario)) > 2
    run = wdnlab.simulate(scenario, wdnlab.GPMPC(horizon=6))
    assert idle_hours(run) < 0.05
    assert wdnlab.scorecard(run)["safety_shortfall_m"] < 0.05


def test_a_pump_that_is_blocked_for_a_few_minutes_keeps_most_of_its_hour():
    """Tank D fills after about 56 minutes. A rest of four minutes is too short to allow."""
    scenario = with_a_booster(0.15)
    problem = pose(scenario)
    planner = wdnlab.GPMPC().start(problem)
    with Plant(scenario, steered=True) as plant:
        window = planner.window(plant.state(), wdnlab.Forecast(problem, np.arange(5) * 3600.0))
    all_on = window.evaluate_again(window.evaluate(window.warm_start(None)))
    mended = planner.rehearsal.better_schedule(window, all_on)
    booster = [pump.id for pump in problem.pumps].index("Q")
    assert mended.run_fraction[0, booster] == pytest.approx(50 / 60)


def test_a_rehearsal_mends_what_the_model_gets_wrong(monkeypatch):
    """The model is made to believe that the tank has twice its real area."""
    build = Storage.__init__

    def too_wide(self, *arguments):
        build(self, *arguments)
        self.area = 2 * self.area

    monkeypatch.setattr(Storage, "__init__", too_wide)
    scenario = faults.fault().replace(hours=12, tariff=wdnlab.Tariff((0.3, 0.1), 720))
    shortfalls = []
    for metres in (-np.inf, np.inf):  # no plan is rehearsed, and then every one
        monkeypatch.setattr(rehearsal, "NEAR_AN_END", metres)
        run = wdnlab.simulate(scenario, wdnlab.GPMPC(horizon=6))
        shortfalls.append(wdnlab.scorecard(run)["safety_shortfall_m"])
    assert shortfalls[0] > 0.1 and shortfalls[1] < 0.05, shortfalls
