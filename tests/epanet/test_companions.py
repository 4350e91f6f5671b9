"""Pipes and valves that go with a pump."""

from dataclasses import dataclass

import numpy as np
import pytest
from faults import Idle, ruled, text
from referee import replay
from studies import network

import wdnlab
from wdnlab.network.triggers import companions
from wdnlab.study.save import study_from_bytes, study_to_bytes

FILE = text("inlet_valve_with_pump")
OWN_RULES = FILE[FILE.index("[RULES]") : FILE.index("[TIMES]")]
PUMP = "[CONTROLS]\nLINK PU OPEN IF NODE TK BELOW 2\nLINK PU CLOSED IF NODE TK ABOVE 4\n"
BYPASS = "[PIPES]\nBY SRC A 50 40 120\n"
#: Ways to write that a link goes with the pump → the link, and whether it opens with the pump.
KINDS = {
    OWN_RULES: ("V", True),
    OWN_RULES.replace(" ", "\xa0"): ("V", True),  # as pasted from a web page
    PUMP + "LINK V OPEN IF NODE TK BELOW 2\nLINK V CLOSED IF NODE TK ABOVE 4\n": ("V", True),
    PUMP + "LINK M4 OPEN IF NODE TK BELOW 2\nLINK M4 CLOSED IF NODE TK ABOVE 4\n": ("M4", True),
    PUMP + "[RULES]\nRULE a\nIF TANK TK HEAD <= 47\nTHEN VALVE V SETTING IS 5\n"
    "RULE b\nIF TANK TK LEVEL >= 4\nTHEN VALVE V STATUS IS CLOSED\n": ("V", True),
    PUMP + "[RULES]\nRULE a\nIF PUMP PU STATUS IS OPEN\nTHEN VALVE V STATUS IS OPEN\n"
    "ELSE VALVE V STATUS IS CLOSED\n": ("V", True),
    PUMP + BYPASS + "[RULES]\nRULE a\nIF PUMP PU STATUS NOT OPEN\nTHEN PIPE BY STATUS IS OPEN\n"
    "RULE b\nIF PUMP PU STATUS IS OPEN\nTHEN PIPE BY STATUS IS CLOSED\n": ("BY", False),
    BYPASS + "[RULES]\nRULE a\nIF SYSTEM CLOCKTIME < 3 PM\nTHEN PUMP PU STATUS IS OPEN\n"
    "AND PIPE BY STATUS IS CLOSED\nELSE PUMP PU STATUS IS CLOSED\n"
    "AND PIPE BY STATUS IS OPEN\n": ("BY", False),
}


def with_rules(rules):
    return network(FILE.replace(OWN_RULES, rules))


@dataclass(frozen=True)
class Fitful(wdnlab.Controller):
    """Gives random orders, and leaves every third hour and the afternoon to the rules."""

    name = "_fitful"

    def plan(self, state, forecast):
        hour = state.time // 3600
        start, end = np.sort(np.random.default_rng(hour).integers(0, 5, 2)) / 4
        return wdnlab.Plan({"PU": wdnlab.Order(1, start, end)} if hour % 3 and hour < 12 else {})


@pytest.mark.parametrize("rules", KINDS)
def test_a_companion_follows_its_pump_and_epanet_confirms_the_export(rules):
    scenario, (link, opens) = with_rules(rules), KINDS[rules]
    ((found,),) = companions(scenario.network).values()
    assert (found.link, found.start.open, found.stop.open) == (link, opens, not opens)

    run = wdnlab.simulate(scenario.replace(hours=36), Fitful())
    record, column = run.record, scenario.network.link_index[link]
    on = record.speed[:, 0] > 0
    assert on[record.time[:-1] > 12 * 3600].any()
    assert (record.pump_flow[on & (record.level[:-1, 0] < 5.99)] > 0.02).all()
    at_steps = on[np.searchsorted(record.time, np.arange(36) * 3600)]
    np.testing.assert_array_equal(record.map_status[1:, column] > 0, at_steps[1:] == opens)
    (reopened,) = study_from_bytes(study_to_bytes(run)).runs
    truth, card = replay(reopened.to_inp()), wdnlab.scorecard(run)
    assert card["cost"] == pytest.approx(truth["cost"], 1e-3)
    assert wdnlab.saving(ruled(scenario), wdnlab.simulate(scenario, Idle())) == 0


@pytest.mark.parametrize(
    "more",
    [
        "LINK V OPEN IF NODE TK BELOW 2\nLINK V CLOSED IF NODE TK ABOVE 5\n",
        "LINK V OPEN IF NODE TK BELOW 2\n",
        "LINK V OPEN IF NODE TK BELOW 2\nLINK V CLOSED IF NODE TK ABOVE 4\nLINK V 9 AT TIME 3\n",
        "LINK V OPEN IF NODE TK BELOW 2\nLINK V CLOSED IF NODE TK ABOVE 4\nLINK PU 1 AT TIME 3\n",
        "LINK BY CLOSED IF NODE TK BELOW 2\nLINK BY OPEN IF NODE TK ABOVE 4\n",
    ],
)
def test_a_link_with_a_purpose_of_its_own_is_no_companion(more):
    assert companions(with_rules(BYPASS + PUMP + more).network) == {}


def test_a_valve_that_two_pumps_share_is_open_while_either_runs():
    scenario = with_rules(
        PUMP + "[PUMPS]\nP2 SRC A HEAD hq\n[STATUS]\nP2 Closed\n[RULES]\nRULE a\n"
        "IF PUMP PU STATUS IS OPEN\nOR PUMP P2 STATUS IS OPEN\nTHEN VALVE V STATUS IS OPEN\n"
        "ELSE VALVE V STATUS IS CLOSED\n"
    )
    assert set(companions(scenario.network)) == {"PU", "P2"}

    class InTurn(wdnlab.Controller):
        name = "_in_turn"

        def plan(self, state, forecast):
            return wdnlab.Plan({"PU": 1.0 * (state.time == 3600), "P2": 1.0 * (state.time == 7200)})

    run = wdnlab.simulate(scenario.replace(hours=4), InTurn())
    assert (run.flows["V"] > 0.02).tolist() == [False, True, True, False]


def test_a_companion_follows_new_trigger_levels():
    run = ruled(
        with_rules(OWN_RULES).replace(hours=48, triggers={"PU": wdnlab.Trigger("TK", 3, 5)})
    )
    assert (run.levels["TK"].min(), run.levels["TK"].max()) == pytest.approx((3, 5), abs=0.01)
