"""The operator's limits and the demand charge, as a user meets them."""

import math

import pytest
from faults import fault

import wdnlab
from wdnlab.epanet.plant import Plant


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"min_run_minutes": -1}, "least run time must be from 0 to 1440 min"),
        ({"min_rest_minutes": math.nan}, "least rest time"),
        ({"max_starts": 2.5}, "starts a day must be a whole number"),
        ({"demand_charge": "12"}, "demand charge must be a number"),
        ({"refill": "no"}, "refill must be True or False"),
    ],
)
def test_a_bad_limit_is_refused_by_name(change, words):
    with pytest.raises(wdnlab.InputError, match=words):
        fault().replace(**change)


def test_the_state_tells_when_each_pump_switched_and_the_peak_so_far():
    with Plant(fault(), steered=True) as plant:
        plant.step({"P": wdnlab.Order(0.0)}, {})
        assert (plant.state().since, plant.state().peak_kw) == ({"P": math.inf}, 0)
        plant.step({"P": wdnlab.Order(1.0, 0.25, 1.0)}, {})
        assert plant.state().since == {"P": 2700}
        plant.step({"P": wdnlab.Order(0.9, 0.0, 0.5)}, {})  # a change of speed is no switch
        plant.step({"P": wdnlab.Order(0.0)}, {})
        assert plant.state().since == {"P": 5400}
        assert plant.state().peak_kw == plant.record().power.max() > 0
