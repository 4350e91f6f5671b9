"""The on/off layer, judged by the flows and pressures that EPANET then gives."""

import numpy as np
import pytest

import wdnlab
from wdnlab.control.scheduling import Scheduler
from wdnlab.epanet.plant import Plant
from wdnlab.study.loop import pose


def run_step(scenario, litres, **options):
    """Deliver flows in L/s for one step: the delivery, EPANET's mean flows, and its record."""
    problem = pose(scenario)
    flows = np.array([litres.get(pump.id, 0) for pump in problem.pumps]) / 1000
    with Plant(scenario, steered=True) as plant:
        delivery = Scheduler(problem).deliver(plant.state(), flows, **options)
        plant.step(delivery.orders, {})
        record = plant.record()
    means = record.means(record.pump_flow, np.array([0.0, scenario.step]))[0] * 1000
    return delivery, dict(zip([p.id for p in scenario.network.pumps], means, strict=True)), record


@pytest.mark.parametrize(
    ("case", "litres"),
    [
        ("net1", {"9": 40}),
        ("eight_node", {"9": 20}),
        ("eight_node", {"9": 60}),  # more than its economical speed gives
        ("richmond_pruned", {"1A": 12, "2A": 16}),  # in parallel
        ("richmond_pruned", {"2A": 25, "3A": 20}),  # in series
        ("richmond", {"2A": 30, "3A": 20, "4B": 10, "5C": 1, "6D": 5, "7F": 0.3}),
    ],
)
def test_epanet_delivers_the_flows_asked_for(case, litres):
    delivery, flows, record = run_step(wdnlab.load(case), litres)
    assert flows == pytest.approx(dict.fromkeys(flows, 0) | litres, rel=0.02, abs=0.02)
    assert delivery.levels == pytest.approx(record.level[-1], abs=0.03)


def test_too_much_is_met_as_nearly_as_the_pump_can():
    delivery, flows, _ = run_step(wdnlab.load("net1"), {"9": 500})
    assert delivery.orders["9"] == wdnlab.Order(1.0, 0.0, 1.0)
    assert delivery.flows[0] * 1000 == pytest.approx(flows["9"], rel=0.01)


def test_parallel_pumps_take_turns():
    delivery, _, _ = run_step(wdnlab.load("richmond_pruned"), {"1A": 10, "2A": 10})
    first, second = sorted((delivery.orders[p] for p in ("1A", "2A")), key=lambda o: o.start)
    assert first.end <= second.start


def test_a_pump_stays_on_while_pressure_depends_on_it():
    scenario = wdnlab.load("net1")
    _, _, record = run_step(scenario, {"9": 40})
    junction = scenario.network.node_index["11"]
    limit = record.lowest_pressure[junction] + 2
    _, flows, record = run_step(scenario.replace(junction_pressure={"11": limit}), {"9": 40})
    assert record.lowest_pressure[junction] >= limit
    assert flows["9"] > 100


def test_a_flow_is_given_up_to_keep_a_tank_above_its_floor():
    scenario = wdnlab.load("net1")
    floor = run_step(scenario, {"9": 80})[2].level[-1]
    _, flows, record = run_step(scenario, {"9": 20}, floor=floor)
    assert flows["9"] == pytest.approx(80, rel=0.05)
    assert record.level[-1] == pytest.approx(floor, abs=0.03)


def test_a_low_tank_starts_a_pump_in_a_step_that_was_to_cost_nothing():
    scenario = wdnlab.load("net1")
    floor = run_step(scenario, {})[2].level[-1] + 0.5
    assert run_step(scenario, {}, floor=floor)[2].level[-1] > floor - 0.03


def test_a_run_ends_before_its_tank_is_full():
    _, flows, record = run_step(wdnlab.load("richmond"), {"5C": 4})
    assert flows["5C"] > 1
    assert 1.95 < record.level[:, 0].max() < 2  # tank C, whose top is at 2 m


def test_a_run_is_moved_rather_than_dropped_to_keep_pressure():
    """Tank B starts just high enough for the junction that it feeds, so 4B must run first."""
    scenario = wdnlab.load("richmond").replace(initial_levels={"B": 3.19})
    junction, litres = scenario.network.node_index["1302"], {"6D": 10, "4B": 24}
    limit = run_step(scenario, {"6D": 10})[2].lowest_pressure[junction]
    scenario = scenario.replace(junction_pressure={"1302": limit})
    _, flows, record = run_step(scenario, litres, later=np.ones((1, 7)))
    assert flows["4B"] == pytest.approx(24, rel=0.05)
    assert record.lowest_pressure[junction] > limit - 0.1
