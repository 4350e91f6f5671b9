"""Trigger levels read from a file, against the numbers that the file states."""

import hills
import numpy as np
import pytest

from wdnlab.epanet.reader import read_network
from wdnlab.hydraulics.rules import RuleBook, RuleFollower
from wdnlab.hydraulics.storage import Storage
from wdnlab.hydraulics.window import Window
from wdnlab.network.elements import Action
from wdnlab.network.orders import State
from wdnlab.network.scenario import Trigger
from wdnlab.network.triggers import as_trigger

START = "RULE on\nIF TANK Tower LEVEL < 2\nTHEN PUMP P STATUS IS OPEN\n"
STOP = "RULE off\nIF TANK Tower LEVEL > 5\nTHEN PUMP P STATUS IS CLOSED\n"
INLET = (
    "RULE open\nIF TANK Tower LEVEL <= 1\nTHEN PIPE DB STATUS IS OPEN\n"
    "RULE shut\nIF TANK Tower LEVEL >= 4\nTHEN PIPE DB STATUS IS CLOSED\n"
)


def trigger(rules):
    network = read_network(hills.text(CONTROLS="", RULES=rules))
    return as_trigger(network, network.pumps[0])


def holding(rules, level, is_open, **sections):
    network = read_network(hills.text(RULES=rules, **sections))
    follower = RuleFollower(RuleBook(network, ["P"]), Storage(network), ["P"])
    state = State(0, {"Tower": level}, {}, {}, {}, {"DB": Action("DB", is_open, np.nan)})
    return follower.holding_levels(Window(network, state, np.array([0, 3600.0])), np.array([0.25]))


@pytest.mark.parametrize("clause", ["LEVEL > 5", "HEAD >= 65", "PRESSURE > 5"])
def test_a_trigger_is_read_from_a_level_a_head_or_a_pressure(clause):
    assert trigger(START + STOP.replace("LEVEL > 5", clause)) == Trigger("Tower", 2, 5)


@pytest.mark.parametrize(
    "stop",
    [
        "",
        STOP + "ELSE PUMP P STATUS IS OPEN\n",
        STOP.replace("> 5", "= 5"),
        STOP.replace("> 5", "> 1"),
        STOP.replace("> 5", "> 5\nAND SYSTEM CLOCKTIME > 6 AM"),
        STOP.replace("TANK Tower LEVEL", "JUNCTION C PRESSURE"),
        STOP + START.replace("on", "slow").replace("STATUS IS OPEN", "SETTING IS 0.8"),
    ],
)
def test_rules_that_do_something_else_are_no_trigger(stop):
    assert trigger(START + stop) is None


def test_only_the_threshold_that_would_change_the_link_bounds_the_tank():
    low, high = holding(INLET, 3, is_open=True)
    assert low[0] < 0 and high[0] == pytest.approx(3.75)
    low, high = holding(INLET, 3, is_open=False)
    assert low[0] == pytest.approx(1.25) and high[0] > 6


def test_a_holding_level_of_a_shaped_tank_is_that_of_the_same_volume_in_a_cylinder():
    high = holding(INLET, 3, is_open=True, **hills.FEATURES["volume curve"])[1]
    assert high[0] == pytest.approx(6 * 550 / 1100 - 0.25)


def test_there_are_no_holding_levels_unless_thresholds_alone_can_hold_the_links():
    timed = "RULE night\nIF SYSTEM CLOCKTIME >= 5 AM\nTHEN PIPE DB STATUS IS CLOSED\n"
    patterned = {"PUMPS": "Q Source A HEAD curve PATTERN day"}
    assert holding("", 3, is_open=True) is None
    assert holding(INLET, 4.5, is_open=True) is None
    assert holding(INLET + timed, 3, is_open=True) is None
    assert holding(INLET + "ELSE PIPE DB STATUS IS OPEN\n", 3, is_open=True) is None
    assert holding(INLET, 3, is_open=True, more=patterned) is None
