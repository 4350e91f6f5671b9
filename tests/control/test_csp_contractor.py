"""The contractor never cuts off a true solution, and is sharp where a closed form exists."""

import numpy as np
import pytest
import referee
from scipy.optimize import brentq

import wdnlab
from wdnlab.control.csp.contractor import Box, Contractor
from wdnlab.control.csp.examples import configuration, contract
from wdnlab.control.csp.intervals import Interval
from wdnlab.epanet.reader import read_network
from wdnlab.hydraulics.model import Model


def random_network(rng):
    """Loops, check valves, a shut pipe, an emitter, and any kind of pump, valve and tank state."""
    formula, roughness = [("H-W", 110), ("D-W", 0.2), ("C-M", 0.012)][rng.integers(3)]
    count = int(rng.integers(4, 9))
    pairs = [(f"J{rng.integers(i)}", f"J{i}", "") for i in range(1, count)]
    for _ in range(rng.integers(4)):
        a, b = rng.choice(count, 2, replace=False)
        pairs.append((f"J{a}", f"J{b}", rng.choice(["", "CV", "Closed"])))
    pairs += [("J1", "T0", ""), ("T1", f"J{count - 1}", ""), ("J2", "In", ""), ("Out", "J3", "")]
    valve = rng.choice(["PRV 35", "PSV 40", "FCV 3", "TCV 20", "PBV 2", "GPV loss"])
    pump = rng.choice(["HEAD one", "HEAD three", "HEAD many", "POWER 15"])
    lines = [
        "[JUNCTIONS]\nIn 5 0\nOut 5 1",
        *(f"J{i} {rng.uniform(0, 20)} {rng.uniform(-1, 8) * (i > 0)}" for i in range(count)),
        f"[RESERVOIRS]\nR 10\n[TANKS]\nT0 50 {rng.uniform(0.5, 5.5)} 0 6 10 0",
        f"T1 {rng.uniform(45, 55)} {rng.choice([0, 2, 4, 6])} 0 6 10 0\n[PIPES]",
        *(
            f"P{i} {a} {b} {rng.uniform(100, 900)} {rng.choice([100, 150, 250])} {roughness} "
            f"{rng.choice([0, 10])} {status}"
            for i, (a, b, status) in enumerate(pairs)
        ),
        f"[PUMPS]\nPump R J0 {pump}\n[VALVES]\nValve In Out 100 {valve} 2",
        f"[STATUS]\nPump {rng.choice(['Closed', '1', '0.9'])}",
        f"[EMITTERS]\nJ2 {rng.choice([0, 0.3])}",
        "[CURVES]\none 30 50\nthree 0 70\nthree 30 55\nthree 60 15",
        "loss 0 0\nloss 10 2\nloss 50 30",
        "many 0 70\nmany 20 62\nmany 40 45\nmany 70 5",
        f"[OPTIONS]\nUnits LPS\nHeadloss {formula}\nAccuracy 0.00001\nTrials 500\n[END]\n",
    ]
    return "\n".join(lines)


def around(values, size, rng):
    """Intervals that hold the values, from mere points to wide ones, and never centred."""
    below, above = size * rng.random((2, *values.shape)) * rng.choice([0, 0.1, 1], values.shape[1])
    return Interval(values - below, values + above)


def contracted_around(contractor, head, flow, demand, rng):
    """Contract random domains that hold these heads, with pressure limits that they just keep."""
    model = contractor.model
    level = head[model.tanks] - model.elevation[model.tanks, None]
    sources = head[model.tanks.stop : len(model.network.nodes)]
    before = contractor.box(
        around(level, 3, rng),
        around(demand, 0.2 * np.abs(demand), rng),
        around(sources, 1, rng),
        around(head[model.junctions], 20, rng).low - 1e-3,
    )
    # Narrow some flows and heads too, so that every equation has something to propagate.
    for domain, values, size in ((before.flow, flow, 0.01), (before.head, head, 5)):
        narrow = around(values, size, rng).widened(size / 1000) & domain[: len(values)]
        some = rng.random(values.shape) < rng.random(values.shape[1])
        domain.low[: len(values)][some] = narrow.low[some]
        domain.high[: len(values)][some] = narrow.high[some]
    after = contractor.contract(before)
    assert (after.head.high < before.head.high - 1).any()  # doing nothing would be sound too
    return after


def assert_holds(box: Box, head, flow):
    assert not box.empty.any()
    assert box.head[: len(head)].widened(1e-3).holds(head).all()
    assert box.flow[: len(flow)].widened(1e-6).holds(flow).all()


@pytest.mark.parametrize("seed", [*range(24), 498])  # 498: an FCV loses less than when open
def test_epanets_solution_is_never_cut_off(seed):
    rng = np.random.default_rng(seed)
    text = random_network(rng)
    network, truth = read_network(text), referee.snapshot(text)
    head = np.tile([[truth["head"][node.id]] for node in network.nodes], 12)
    flow = np.tile([[truth["flow"][link.id]] for link in network.links], 12)
    demand = np.tile(network.demands([0, 1]).T, 12)
    driven = [{}, {"Pump": 1.0}][seed % 2]
    contractor = Contractor(Model(network), driven, frozenset(driven))
    box = contracted_around(contractor, head, flow, demand, rng)
    assert_holds(box, head, flow)


@pytest.mark.parametrize("case", ["eight_node", "bwsn", "richmond", "net3"])
def test_the_models_solutions_are_never_cut_off(case):
    rng, network, count = np.random.default_rng(1), wdnlab.load(case).network, 30
    model = Model(network)
    demand = network.demands(np.arange(count + 1) * 3600).T * rng.uniform(0.5, 1.2, count)
    levels = np.array([rng.uniform(t.min_level + 0.1, t.max_level, count) for t in network.tanks])
    given = model.conditions(demand, levels, network.source_heads(np.arange(count + 1) * 3600).T)
    shape = (len(network.pumps), count)
    given.open[model.laws.pumps] = rng.random(shape) < 0.6
    given.setting[model.laws.pumps] = rng.choice([1, 1, 0.9, 0.7], shape)
    solution = model.solve(given, tolerance=1e-8)
    assert solution.converged.all()
    driven = {pump.id: 1.0 for pump in network.pumps}
    box = contracted_around(
        Contractor(model, driven, frozenset(driven)), solution.head, solution.flow, demand, rng
    )
    assert_holds(box, solution.head, solution.flow)


def hazen_williams(flow, diameter):
    return 10.667 * 1000 * flow**1.852 / 120**1.852 / diameter**4.871


def through_valve(flow, diameter):
    return hazen_williams(flow, diameter) + 5 * (flow / (np.pi * 0.075**2)) ** 2 / (2 * 9.81)


def through_pump(flow, rated):
    return hazen_williams(flow, 0.2) - 32 * (4 - (flow / rated) ** 2) / 3


@pytest.mark.parametrize("uncertainty", [0, 0.05])
def test_a_valve_or_a_pump_to_a_demand_gives_the_closed_form(uncertainty):
    least = 0.02 * (1 - uncertainty)  # a sound bound is that of the kindest demand
    valve, pump = (contract(configuration(name), 14, uncertainty) for name in ("valve", "pump"))
    assert valve.level("Tank") == pytest.approx((34 + through_valve(least, 0.2) - 34, 8), abs=0.02)
    assert pump.level("Tank") == pytest.approx((44 + through_pump(least, 0.02) - 10, 8), abs=0.02)
    assert pump.flow("Pump") == pytest.approx((least, 0.04 - least), abs=2e-5)


def test_a_demand_with_two_supplies_bounds_both_flows_and_both_tanks():
    result = contract(configuration("complex"))
    # Each passes most with its tank full, and the other must then make up the 40 L/s.
    pumped = brentq(lambda q: through_pump(q, 0.018) + 44 - 18, 0, 0.04)
    let_down = brentq(lambda q: through_valve(q, 0.175) + 44 - 52, 0, 0.04)
    for bound, exact, slack in (
        (result.flow("Pump")[0], 0.04 - let_down, 0.003),
        (result.flow("Valve")[0], 0.04 - pumped, 0.003),
        (result.level("High")[0], through_valve(0.04 - pumped, 0.175), 1),
        (result.level("Low")[0], 34 + through_pump(0.04 - let_down, 0.018), 1),
    ):
        assert 0 < exact - slack < bound <= exact  # local consistency stops short of the truth


@pytest.mark.parametrize(("shift", "kept"), [(0.05, True), (-0.05, False)])
def test_epanet_loses_the_pressure_at_the_bound(shift, kept):
    network = configuration("pump")
    level = contract(network).level("Tank")[0] + shift
    text = network.text.replace("Tank 10 6", f"Tank 10 {level}")
    assert (referee.snapshot(text)["head"]["Demand"] >= 44) == kept


def test_a_pressure_out_of_reach_leaves_no_solution():
    assert contract(configuration("valve"), min_pressure=25).after.empty.all()
