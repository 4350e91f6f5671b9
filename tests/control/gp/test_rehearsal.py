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


def first_window(scenario):
    """A planner, its first window of four slots, and the plan with all pumps on."""
    problem = pose(scenario)
    planner = wdnlab.GPMPC().start(problem)
    with Plant(scenario, steered=True) as plant:
        state = plant.state()
    window = planner.window(state, wdnlab.Forecast(problem, np.arange(5) * 3600.0))
    return planner, window, window.evaluate_again(window.evaluate(window.warm_start(None)))


def test_no_pump_is_left_running_into_a_full_tank():
    scenario = with_a_booster(2.5)
    assert idle_hours(faults.ruled(scenario)) > 2
    run = wdnlab.simulate(scenario, wdnlab.GPMPC(horizon=6))
    assert idle_hours(run) < 0.05
    assert wdnlab.scorecard(run)["safety_shortfall_m"] < 0.05


def test_a_pump_that_is_blocked_for_a_few_minutes_keeps_most_of_its_hour():
    """Tank D fills after about 56 minutes. A rest of four minutes is too short to allow."""
    planner, window, all_on = first_window(with_a_booster(0.15))
    mended = planner.rehearsal.better_schedule(window, all_on, None)
    booster = [pump.id for pump in window.problem.pumps].index("Q")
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


def test_a_rehearsal_shows_a_pump_that_epanet_will_leave_without_flow():
    """Pumps Q and R have constant power and are in series. R has been running alone, and dry."""
    zone = "[JUNCTIONS]\nJ 0 0\nK 0 0\nU 0 1\n[TANKS]\nD 40 1 0 3 30 0"
    links = "[PIPES]\nKD K D 50 200 120\nDU D U 50 200 120\n[PUMPS]\nQ S J POWER 3\nR J K POWER 3"
    scenario = faults.fault(more=f"{zone}\n{links}")
    problem, on, off = pose(scenario), wdnlab.Order(1.0), wdnlab.Order(0.0)
    planner = wdnlab.GPMPC().start(problem)
    with Plant(scenario, steered=True) as plant:
        plant.step({"P": on, "Q": off, "R": on}, {})
        state = plant.state()
        plant.step({"P": on, "Q": on, "R": on}, {})
        is_dry = [plant.state().flows[pump] < 1e-5 for pump in "PQR"]
    window = planner.window(state, wdnlab.Forecast(problem, np.arange(1, 6) * 3600.0))
    all_on = window.evaluate(window.warm_start(None))
    trial = planner.rehearsal._run(window.window, all_on.schedule)
    assert trial.is_stalled[0].tolist() == is_dry == [False, True, True]


def test_a_booster_that_draws_a_tank_below_its_safety_level_is_stopped():
    """Pump Q takes more from the town's tank T than pump P can put in."""
    zone = "[JUNCTIONS]\nK 0 0\nU 0 1\n[TANKS]\nD 60 2 0 6 30 0"
    links = "[PIPES]\nKD K D 50 300 120\nDU D U 50 200 120\n[PUMPS]\nQ B K POWER 15"
    scenario = faults.fault(more=f"{zone}\n{links}").replace(safety={"T": 2.95, "D": 1})
    planner, window, all_on = first_window(scenario)
    assert all_on.levels[1, 0] < 2.8
    mended = planner.rehearsal.better_schedule(window, all_on, None)
    assert mended.run_fraction[0].tolist() == [1, 0]
