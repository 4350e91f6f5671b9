"""Stations, groups and their tables, against the networks' layouts and plain EPANET."""

import numpy as np
import pytest
import referee
from town import CONTROLS, changed, loaded

import wdnlab
from wdnlab.control.baseline import make_predictor
from wdnlab.hydraulics.combinations import MOST_COMBINATIONS
from wdnlab.study.loop import pose


def with_pumps(*curves):
    """The town, with one more pump beside the first for each named head curve."""
    pumps = "".join(f"\nX{i} R1 J1 HEAD {curve}" for i, curve in enumerate(curves))
    others = "".join(f"\nc{i} {20 + 3 * i} 50" for i in range(8))
    return changed("head 45 50", f"head 45 50{others}", changed("HEAD head", f"HEAD head{pumps}"))


def combine(scenario, speeds=(1.0,)):
    predictor = make_predictor(pose(scenario.replace(hours=24)))
    return predictor, predictor.stations.combine([speeds] * len(predictor.controls))


def test_richmonds_twins_are_one_station_in_a_group_with_their_booster():
    predictor, combinations = combine(wdnlab.load("richmond"))
    names = np.array(predictor.controls)
    stations = sorted(" ".join(sorted(names[row])) for row in combinations.member)
    assert stations == ["1A 2A", "3A", "4B", "5C", "6D", "7F"]
    groups = [set(names[row]) for row in np.unique(combinations.owns, axis=0)]
    assert any(group >= {"1A", "2A", "3A"} for group in groups)
    assert {"7F"} in groups  # a tank parts it from all the others


def test_unlike_pumps_are_separate_stations_and_a_crowded_group_is_split():
    _, combinations = combine(loaded(with_pumps(*(f"c{i}" for i in range(8)))))
    assert len(combinations.stations) == 9
    assert combinations.within.sum(axis=1).max() <= MOST_COMBINATIONS
    assert (combinations.owns[combinations.first].sum(axis=0) == 1).all()


def test_many_variable_drives_change_speed_together():
    scenario = loaded(with_pumps("c0", "c1")).with_speed("variable")
    _, combinations = combine(scenario, (0.8, 0.9, 1.0))
    assert len(combinations) == 1 + 7 * 3
    assert all(len(set(row[row > 0])) <= 1 for row in combinations.setting)


@pytest.mark.parametrize("seed", range(4))
def test_every_row_of_a_table_is_epanets_whichever_pumps_are_out(seed):
    text = with_pumps("head", "head", "c3")
    predictor, combinations = combine(loaded(text))
    model, network = predictor.model, predictor.model.network
    available = np.random.default_rng(seed).uniform(size=(1, 4)) > 0.3
    levels = np.array([[tank.initial_level] for tank in network.tanks])
    base = model.conditions(network.demands([0, 1]).T, levels, network.source_heads([0, 1]).T)
    table = combinations.tabulate(base, combinations.settings(available))

    assert table.works.sum() == (available[0, :3].sum() + 1) * (available[0, 3] + 1)
    for c in np.flatnonzero(table.works[0]):
        on = dict(zip(predictor.controls, table.setting[0, c] > 0, strict=True))
        assert not (table.setting[0, c] * ~available).any()
        rows = "".join(f"LINK {pump} {int(runs)} AT TIME 0\n" for pump, runs in on.items())
        real = referee.snapshot(changed(CONTROLS, rows, text))["flow"]
        flows = table.solution.flow[combinations.links, table.column[0, c]]
        assert flows == pytest.approx([real[pump] for pump in on], rel=0.002, abs=1e-5)
