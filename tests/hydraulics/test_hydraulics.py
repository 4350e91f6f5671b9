"""The snapshot model against EPANET, a sparse solver and finite differences."""

import dataclasses

import hills
import numpy as np
import pytest
import referee
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import wdnlab
from wdnlab.epanet.reader import read_network
from wdnlab.hydraulics.elimination import Elimination
from wdnlab.hydraulics.model import Model
from wdnlab.hydraulics.snapshot import initial_conditions, snapshot
from wdnlab.hydraulics.status import OPEN
from wdnlab.network.edits import remove_rules
from wdnlab.network.inp import Inp
from wdnlab.network.units import FLOW_UNITS, Units


def assert_agrees(text, speeds=None):
    network = read_network(text)
    inp = Inp(text)
    remove_rules(inp, speeds or {})
    inp.add("CONTROLS", (["LINK", p, s, "AT", "TIME", 0] for p, s in (speeds or {}).items()))
    ours, theirs = snapshot(network, speeds), referee.snapshot(str(inp))
    served = [i for i, j in enumerate(network.junctions) if theirs["demand"][j.id] > 0]
    heads = np.array([theirs["head"][node.id] for node in network.nodes])
    flows = np.array([theirs["flow"][link.id] for link in network.links])
    assert ours.converged
    assert np.abs(ours.head - heads)[served].max() < 0.05
    assert np.abs(ours.flow - flows).max() < 0.005 * np.abs(flows).max()
    assert ours.power == pytest.approx([theirs["power"][p.id] for p in network.pumps], 5e-3, 0.01)


@pytest.mark.parametrize("case", ["three_node", "eight_node", "bwsn", "net1", "net3", "richmond"])
@pytest.mark.parametrize("seed", range(3))
def test_cases_agree_with_epanet_at_given_speeds(case, seed):
    network = wdnlab.load(case).network
    rng = np.random.default_rng(seed)
    speeds = {p.id: float(rng.choice([0, 0.85, 0.92, 1])) for p in network.pumps}
    assert_agrees(network.text, speeds)


@pytest.mark.parametrize("feature", hills.FEATURES)
@pytest.mark.parametrize("speed", [0, 0.9, 1])
def test_each_feature_agrees_with_epanet(feature, speed):
    assert_agrees(hills.text(**hills.FEATURES[feature]), {"P": speed})


@pytest.mark.parametrize("level", [0, 6])
def test_a_full_or_empty_tank_is_shut(level):
    text = hills.text(TANKS=f"Tower 60 {level} 0 6 14 0")
    speed = 1.0 if level else 0.78
    assert_agrees(text, {"P": speed})
    network = read_network(text)
    assert abs(snapshot(network, {"P": speed}).flow[network.link_index["CT"]]) < 1e-6


@pytest.mark.parametrize("spare", [0.01, 0.03, 0.1])
def test_a_pump_just_below_its_shut_off_head_is_left_running(spare):
    # It lifts 50 m, beside a main so large that the pump's flow is lost in the tolerance.
    text = f"""[JUNCTIONS]\nA 0 0\nB 0 9000\n[RESERVOIRS]\nR 0\nS 50
[PIPES]\nup A S 2000 150 120\nmain S B 100 2000 120\n[PUMPS]\nP R A HEAD c
[CURVES]\nc 0 {50 + spare}\nc 30 49\nc 60 30\n[OPTIONS]\nUnits LPS\nAccuracy 1e-8\n[END]"""
    model = Model(read_network(text))
    solution = model.solve(initial_conditions(model, {}), tolerance=5e-3, metres=0.1)
    assert solution.converged[0] and solution.status[model.laws.pumps] == OPEN
    assert referee.snapshot(text)["flow"]["P"] > 0


@pytest.mark.parametrize("seed", range(30))
def test_random_grids_agree_with_epanet_in_every_unit_and_formula(seed):
    rng = np.random.default_rng(seed)
    units, formula = Units(list(FLOW_UNITS)[seed % 10]), ["H-W", "D-W", "C-M"][seed % 3]
    metre, litres = units.length.size, 1e-3 / units.flow.size
    roughness = {"H-W": 110, "D-W": 0.3 / metre, "C-M": 0.012}[formula]
    nodes = [(x, y) for x in range(5) for y in range(4)]
    inp = Inp("")
    for x, y in nodes:
        inp.add("JUNCTIONS", [[f"{x}-{y}", rng.uniform(0, 20) / metre, rng.uniform(0, 3) * litres]])
    inp.add("RESERVOIRS", [["R", 5 / metre], ["S", 62 / metre]])
    pairs = [(f"{x}-{y}", f"{x + 1}-{y}") for x, y in nodes if x < 4] + [("4-3", "S")]
    pairs += [
        (f"{x}-{y}", f"{x}-{y + 1}") for x, y in nodes if y < 3 and (not x or rng.random() < 0.6)
    ]
    for i, pair in enumerate(pairs):
        size = [rng.uniform(50, 600) / metre, rng.uniform(0.1, 0.25) / units.diameter.size]
        inp.add(
            "PIPES", [[f"p{i}", *rng.permutation(pair), *size, roughness, rng.choice([0, 5.0])]]
        )
    inp.add("PUMPS", [["P", "R", "0-0", "HEAD", "c"]])
    inp.add("CURVES", [["c", 30 * litres, 60 / metre]])
    inp.add("OPTIONS", [["Units", units.name], ["Headloss", formula], ["Accuracy", 1e-5]])
    assert_agrees(str(inp), {"P": rng.uniform(0.8, 1)})


@pytest.mark.parametrize("seed", range(10))
def test_elimination_equals_a_sparse_solver(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 150))
    pairs = [(i, int(rng.integers(i + 1, size + 1))) for i in range(size)]
    pairs += [(int(a), int(b)) for a, b in rng.integers(0, size + 1, (size // 3, 2))]
    conductance, supply = rng.uniform(0.01, 100, (len(pairs), 3)), rng.normal(size=(size, 2, 3))
    factors = Elimination(size, pairs, keep={0}).factor(conductance)
    at_core, elsewhere = factors.gather(supply)
    core = np.linalg.solve(factors.matrix, at_core.transpose(2, 0, 1)).transpose(1, 2, 0)
    heads = factors.spread(core, elsewhere)
    links = np.arange(len(pairs)).repeat(2)
    incidence = sp.csr_array(
        (np.tile([1.0, -1], len(pairs)), (np.ravel(pairs), links)), shape=(size + 1, len(pairs))
    )[:size]
    for k in range(3):
        matrix = sp.csc_array(incidence @ sp.diags_array(conductance[:, k]) @ incidence.T)
        assert heads[:, :, k] == pytest.approx(spsolve(matrix, supply[:, :, k]).reshape(size, 2))


@pytest.mark.parametrize("feature", ["plain", "multi-point pump", "PSV", "FCV", "GPV", "emitter"])
def test_responses_equal_finite_differences(feature):
    model = Model(read_network(hills.text(**hills.FEATURES[feature])))
    given, pump = initial_conditions(model, {}), model.laws.pumps.start
    base = model.solve(given, tolerance=1e-10)
    laws = model.laws.tangent(base.flow, given.setting)
    _, response = model.step(given, base, laws, np.array([pump]), np.array([pump]))
    for cause, (name, row) in enumerate([("fixed_head", 0), ("setting", pump), ("demand", ...)]):
        values = getattr(given, name).copy()
        values[row] += 1e-5 * (values[row] if name == "demand" else 1)
        moved = model.solve(dataclasses.replace(given, **{name: values}), tolerance=1e-10)
        assert response.head[:, cause] == pytest.approx((moved.head - base.head) / 1e-5, 1e-2, 1e-3)
        change = (moved.flow - base.flow)[pump] / 1e-5
        assert response.flow[0, cause] == pytest.approx(change, 1e-2, 1e-6)


def test_epanet_satisfies_the_dae():
    scenario = wdnlab.load("eight_node").replace(hours=2)
    run, dae, network = (
        wdnlab.simulate(scenario, wdnlab.Rules()),
        wdnlab.dae(scenario),
        scenario.network,
    )
    flow, head = run.flows.iloc[0], run.heads.iloc[0]

    def times(table, values):
        return table.sparse.to_dense() @ values[table.columns]

    rise = times(dae.Bu, flow) + times(dae.Bv, flow)
    assert (times(dae.A, head) + rise)["8"] == pytest.approx(run.heads.iloc[1]["8"], abs=1e-3)
    balance = (
        times(dae.Eu, flow) + times(dae.Ev, flow) + dae.Ed.to_numpy() @ network.demands([0, 1])[0]
    )
    assert np.abs(balance).max() < 1e-6
    loss = times(dae.Ex, head) + times(dae.El, head) + times(dae.Er, head)
    pipe = network.pipes[0]
    hazen_williams = (
        10.667 * pipe.length * (flow["1"] / pipe.roughness) ** 1.852 / pipe.diameter**4.871
    )
    assert loss["1"] == pytest.approx(hazen_williams, rel=1e-3)
