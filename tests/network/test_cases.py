"""The built-in cases against their published and replayed figures."""

import pytest
from referee import replay

import wdnlab
from wdnlab.network.cases import CASES
from wdnlab.network.edits import scenario_text


def four_days(name, **changes):
    return replay(scenario_text(wdnlab.load(name).replace(hours=96, **changes), real=True))


@pytest.mark.parametrize(
    ("name", "cost"),
    [("three_node", 480.25), ("eight_node", 514.61), ("bwsn", 2344.98), ("richmond", 57888)],
)
def test_the_rules_cost(name, cost):
    assert four_days(name)["cost"] == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize(
    ("demand", "paper", "authors_file"),
    [
        (5, 42.96, 42.27),
        (15, 150.17, 152.28),
        (25, 242.34, 240.18),
        (35, 410.32, 404.60),
        (45, 515.52, 509.36),
        (55, 618.74, 609.72),
    ],
)
def test_richmond_pruned_against_table_5(demand, paper, authors_file):
    pounds = four_days("richmond_pruned", demand_scale=demand / 25)["cost"] / 100
    assert pounds == pytest.approx(authors_file, rel=0.01)
    assert pounds == pytest.approx(paper, rel=0.02)


def test_richmond_safety_heads_and_peak():
    scenario = wdnlab.load("richmond")
    network = scenario.network
    heads = {t.id: t.elevation + scenario.safety[t.id] for t in network.tanks if t.id != "E"}
    assert heads == pytest.approx({"A": 185.15, "B": 218.03, "C": 259.4, "D": 242.28, "F": 235.9})
    peak, night = network.prices([0, 17 * 3600, 24 * 3600])
    assert (peak > 6).all() and (night < 2.5).all()


@pytest.mark.parametrize("name", CASES)
def test_every_case_runs_a_day_at_a_price(name):
    scenario = wdnlab.load(name)
    result = replay(scenario_text(scenario, real=True))
    assert result["hours"] == 24
    assert result["cost"] > 0
    assert scenario.notes
