"""Pumps written as in EPANET 1, and volume curves that no tank can have."""

import pytest
from referee import replay
from town import adding, changed, cost, loaded, noted

from wdnlab import InputError


@pytest.mark.parametrize("units", ["LPS", "CMH"])
@pytest.mark.parametrize(
    ("numbers", "curve"),
    [
        ("50 45", [(45, 50)]),
        ("70 50 45 20 80", [(0, 70), (45, 50), (80, 20)]),
        ("70 50 45 20 80 95", [(0, 70), (45, 50), (80, 20)]),
        ("2.5e1", []),
    ],
)
def test_a_pump_with_numbers_on_its_line_has_the_curve_that_epanet_runs(numbers, curve, units):
    text = adding(f"[OPTIONS]\nUnits {units}", changed("HEAD head", numbers))
    scenario = loaded(text)
    [pump], flow = scenario.network.pumps, scenario.network.units.flow.size
    assert [(round(q / flow, 6), round(h, 6)) for q, h in pump.curve] == curve
    assert pump.power == pytest.approx(0 if curve else 25)
    assert cost(scenario) == pytest.approx(replay(text)["cost"], rel=1e-3)
    assert "as in EPANET 1" in noted(scenario, "found")


def test_each_such_pump_gets_its_own_curve():
    pumps = loaded(changed("HEAD head", "50 45\nPU2 R1 J1 55 20")).network.pumps
    assert [pump.curve[0][1] for pump in pumps] == pytest.approx([50, 55])


def test_a_pump_line_with_three_numbers_is_refused():
    with pytest.raises(InputError, match="PU1"):
        loaded(changed("HEAD head", "70 50 45"))


def with_volumes(*volumes):
    points = "".join(f"shape {3 * i} {volume}\n" for i, volume in enumerate(volumes))
    return adding(f"[CURVES]\n{points}", changed("12       0", "12 0 shape"))


@pytest.mark.parametrize("volumes", [(1200, 700, 100), (0, 700, 600), (500, 500, 500)])
def test_a_volume_curve_that_does_not_rise_is_refused(volumes):
    with pytest.raises(InputError, match="Volume curve shape of tank T1 does not rise"):
        loaded(with_volumes(*volumes))


def test_a_volume_curve_may_do_anything_above_the_tank():
    text = with_volumes(0, 300, 700, 0)
    assert cost(loaded(text)) == pytest.approx(replay(text)["cost"], rel=1e-3)
