"""Tuned rules and the optimum in the workbench."""

from test_ui import User

import wdnlab


def test_tuned_rules_are_readable_and_split_a_controllers_saving():
    user = User(wdnlab.load("eight_node").replace(hours=12))
    user.do("Views", "Compare")
    user.do("Add tuned rules")
    assert "Saving from better rules" in user.sees()
    user.do("Views", "Operation")
    user.do("Controller", "tuned-rules")
    assert "Start below (ft)" in user.sees()
    assert "THEN PUMP 9 SETTING IS" in user.sees()


def test_the_workbench_finds_the_same_optimum_as_a_program():
    user = User(wdnlab.load("three_node").replace(hours=6))
    user.do("Find the optimum")
    run = user.session.runs[-1]
    assert user.session.reference.to_inp() == wdnlab.optimum(run.scenario, runs=[run]).to_inp()
    assert "The optimum saves" in user.sees()
    user.do("Views", "Timetable")
    user.do("Timetable of", "Optimum")
