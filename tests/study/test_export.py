import ast
import csv
import dataclasses
import io

import pandas as pd
import pytest
from referee import replay
from studies import GRAVITY, LIFT, Timer, both, eventful, network

import wdnlab
from wdnlab.study.export import to_csv, to_python


def test_the_csv_adds_up_to_epanets_figures():
    runs = both(wdnlab.load("eight_node"))
    table = pd.read_csv(io.StringIO(to_csv(runs)))
    for run in runs:
        rows, truth = table[table["Run"] == run.label], replay(run.to_inp())
        hours = rows["Duration (h)"]
        assert rows["Cost"].sum() == pytest.approx(truth["cost"], 1e-3)
        assert (rows["Pump 9 power (kW)"] * hours).sum() == pytest.approx(truth["energy_kwh"], 1e-3)
        gallons = (rows["Demand (GPM)"] * hours).sum() * 60
        assert gallons * 0.00378541 == pytest.approx(truth["demand_m3"], 1e-3)
        feet = rows["Tank 8 level (ft)"].iloc[-1]
        assert feet * 0.3048 == pytest.approx(truth["tanks"]["8"]["end_m"], abs=0.005)
    assert "Tank 8 level (m)" in to_csv(runs[0], "LPS")


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "1/2", "007"])
def test_a_label_stays_text_in_a_spreadsheet(label):
    run = dataclasses.replace(both(network(GRAVITY).replace(hours=1))[0], label=label)
    cell = list(csv.reader(io.StringIO(to_csv(run))))[1][0]
    assert cell.startswith("'") or cell.startswith("\t'")
    assert cell.replace("'", "") == label


def test_runs_of_different_networks_share_one_csv():
    runs = [both(network(text).replace(hours=2))[0] for text in (GRAVITY, LIFT)]
    table = pd.read_csv(io.StringIO(to_csv(runs))).groupby("Run")["Tank T level (ft)"].count()
    assert table.to_dict() == {"Rules": 0, "Rules (2)": len(runs[1].levels)}


def reproduce(script):
    names = {}
    exec(script, names)
    return names["run"]


@pytest.mark.parametrize("controller", [wdnlab.Rules(), wdnlab.GPMPC(horizon=3)], ids=repr)
def test_the_script_reproduces_a_run_through_the_public_interface(controller):
    run = wdnlab.simulate(eventful(), controller)
    script = to_python(run)
    again = reproduce(script)
    assert again.levels.equals(run.levels)
    assert (again.settings, again.scenario.name) == (run.settings, run.scenario.name)
    nodes = [node for node in ast.walk(ast.parse(script)) if isinstance(node, ast.Attribute)]
    assert {n.attr for n in nodes if ast.unparse(n.value) == "wdnlab"} <= set(wdnlab.__all__)


def test_a_case_is_named_and_an_upload_is_embedded():
    case = wdnlab.load("three_node").replace(hours=2, safety={}, drives={})
    upload = network('[TITLE]\nÜber """ \\N \\\n' + LIFT).replace(hours=2, name="three_node")
    for scenario in (case, upload):
        run = wdnlab.simulate(scenario, wdnlab.Rules())
        script = to_python(run)
        assert ("[PIPES]" in script) == (scenario is upload)
        again = reproduce(script)
        assert (again.to_inp(), again.safety) == (run.to_inp(), run.safety)


def test_a_students_controller_is_imported_or_asked_for(monkeypatch):
    run = wdnlab.simulate(network(LIFT).replace(hours=4), Timer(1, 3))
    assert "Paste your controller's class here" in to_python(run)
    monkeypatch.setitem(wdnlab.control.CONTROLLERS, Timer.name, Timer)
    assert reproduce(to_python(run)).speeds.equals(run.speeds)


def test_names_from_a_file_never_become_code():
    run = both(network(GRAVITY).replace(hours=1))[0]
    run = dataclasses.replace(run, controller="exit()\nexit", settings={"a=exit(),b": "')\nexit("})
    names = {n.id for n in ast.walk(ast.parse(to_python(run))) if isinstance(n, ast.Name)}
    assert "exit" not in names
