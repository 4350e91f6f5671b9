"""Running the rules ahead from a measured state gives what the plant then does."""

import faults
import numpy as np
import pytest

import wdnlab
from wdnlab.epanet.lookahead import Lookahead
from wdnlab.epanet.plant import Plant


@pytest.mark.parametrize("name", ["bwsn", "net3", "richmond", "clock_controls", "pattern_start"])
def test_it_foresees_the_plant_under_the_rules(name):
    scenario = faults.fault(name) if "_" in name else wdnlab.load(name)
    scenario, states = scenario.replace(hours=30), []
    with Plant(scenario, steered=False) as plant:
        while not plant.finished:
            states.append(plant.state())
            plant.step({}, {})
        record, lookahead = plant.record(), Lookahead(scenario, plant.network)
    for hour in (17, 0, 5):
        edges = 3600.0 * np.arange(hour, hour + 13)
        ahead = lookahead.run(states[hour], edges)
        assert ahead.levels == pytest.approx(record.at(record.level, edges), abs=0.02)
        on = record.means(np.sign(record.speed), edges)
        assert ahead.run_fraction == pytest.approx(on, abs=0.03)
        assert ahead.energy.sum() == pytest.approx(record.means(record.power, edges).sum(), 0.01)
