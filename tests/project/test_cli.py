import json
import subprocess
import sys
import types

import faults
import pytest
from referee import replay
from studies import LIFT

from wdnlab import GPMPC, InputError, Plan
from wdnlab.cli import main
from wdnlab.study.save import open_study


@pytest.fixture
def wdnlab(capsys, tmp_path, monkeypatch):
    """Runs a command in a folder that holds lift.inp: its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lift.inp").write_text(LIFT)
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_json_and_export_agree_with_plain_epanet(wdnlab, tmp_path):
    status, out, _ = wdnlab(
        "run eight_node --hours 6 --horizon 4 --tariff day-night --demand-error 0.1 --seed 3 "
        "--export out.inp --json"
    )
    figures, truth = json.loads(out), replay((tmp_path / "out.inp").read_text())
    assert (status, figures["controller"], figures["fallback_steps"]) == (0, "gp", 0)
    for key in ("hours", "cost", "energy_kwh", "demand_m3", "stored_change_m3", "min_pressure_m"):
        assert figures[key] == pytest.approx(truth[key], rel=0.005, abs=0.01)
    for key, level in truth["tanks"]["8"].items():
        assert figures["tanks"]["8"][key] == pytest.approx(level, abs=0.005)
    assert {"pump_starts", "epanet_warnings", "solve_seconds"} < set(figures)


def test_every_option_reaches_the_run_in_the_files_units(wdnlab, tmp_path):
    (tmp_path / "demand.csv").write_text("".join(f"{h},{1 + h % 2}\n" for h in range(24)))
    status, out, _ = wdnlab(
        "run eight_node --hours 2 --step 30 --horizon 3 --max-starts 2 --set cost-weight=2 "
        "--speed variable --drive 9=fixed --safety 8=9 --min-pressure 20 --pressure 3=30 "
        "--demand-scale 0.5 --demand-pattern demand.csv --optimum --save out.wdnlab"
    )
    rules, run, best = open_study("out.wdnlab").runs
    scenario, psi = run.scenario, 0.70344
    assert (status, rules.controller, best.controller) == (0, "rules", "optimum")
    assert {"horizon": 3, "cost_weight": 2}.items() <= run.settings.items()
    assert run.scenario.max_starts == 2
    assert (scenario.step, scenario.drive("9"), scenario.demand_scale) == (1800, "fixed", 0.5)
    assert scenario.demand_pattern.values[:2] == (1, 2)
    limits = run.safety["8"], scenario.min_pressure, scenario.junction_pressure["3"]
    assert limits == pytest.approx((9 * 0.3048, 20 * psi, 30 * psi), rel=1e-4)
    assert "Possible saving caught" in out


def test_assumptions_go_to_standard_error_unless_overridden(wdnlab):
    status, out, err = wdnlab("run lift.inp --controller rules --horizon 6 --json")
    assert (status, json.loads(out)["hours"]) == (0, 24)
    assert "assumed: Pumps have a fixed speed" in err
    assert "fixed speed" not in wdnlab("run lift.inp --controller rules --speed variable")[2]


def test_a_run_that_epanet_halts_has_failed(wdnlab, tmp_path):
    (tmp_path / "halts.inp").write_text(LIFT.replace("Units", "Trials 1\nUnbalanced Stop\nUnits"))
    status, out, err = wdnlab("run halts.inp --controller rules --json")
    assert (status, json.loads(out)["status"]) == (1, "failed")
    assert "EPANET stopped" in err
    assert wdnlab("run halts.inp --horizon 2")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("none.inp", "Cannot read none.inp"),
        ("net1 --controller best", "no controller 'best'"),
        ("net1 --hours -1", "run length"),
        ("net1 --hours nan", "run length"),
        ("net1 --hours many", "--hours"),
        ("net1 --horizon 0", "horizon"),
        ("net1 --set horizon=2.5", "whole number"),
        ("net1 --set colour=red", "no setting 'colour'"),
        ("net1 --set robust=perhaps", "robust"),
        ("net1 --safety 2", "NAME=VALUE"),
        ("net1 --safety 2=deep", "--safety 2 must be a number"),
        ("net1 --safety 2=999", "150 ft"),
        ("net1 --safety X=1", "no tank 'X'"),
        ("net1 --drive 9=fast", "kind of drive 'fast'"),
        ("net1 --tariff cheap", "day-night"),
        ("net1 --export nowhere/out.inp", "folder is missing"),
        ("net1 --save .", "is a folder"),
        ("lift.inp --export ./lift.inp", "already reads"),
        ("net1 --drive 9=rules --optimum", "a pump to drive"),
        ("net1 --colour", "--colour"),
    ],
)
def test_bad_input_gets_one_message(wdnlab, arguments, words):
    status, out, err = wdnlab(f"run {arguments} --json")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_app_and_lab_pass_on_their_options(wdnlab, monkeypatch):
    calls = []

    def launch(*args, **options):
        calls.append((*map(str, args), options))
        return 0

    stand_in = types.SimpleNamespace(serve=launch, open_lab=launch)
    for name in ("wdnlab.ui.launch", "wdnlab.course.lab"):
        monkeypatch.setitem(sys.modules, name, stand_in)
    for command in ("app", "app --demo --port 9000 --no-browser --host ::1", "lab here --port 1"):
        assert wdnlab(command)[0] == 0
    assert calls == [
        ({"port": None, "browser": True, "host": "127.0.0.1", "app": "workbench"},),
        ({"port": 9000, "browser": False, "host": "::1", "app": "solver_demo"},),
        ("here", {"browser": True, "port": 1}),
    ]
    assert wdnlab("app --port 70000")[0] == 2


def test_the_module_prints_a_scorecard_on_an_ascii_console(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    command = [sys.executable, "-m", "wdnlab", "run", "three_node", "--hours", "2"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 0
    assert "Saving per m" in ended.stdout


def test_caveats_reach_the_text_and_the_json(wdnlab, tmp_path):
    (tmp_path / "free.inp").write_text(faults.text("reservoir_as_tank"))
    status, out, _ = wdnlab("run free.inp --horizon 4")
    figures = json.loads(wdnlab("run free.inp --horizon 4 --json")[1])
    assert status == 0 and figures["meaningless"]
    assert f"Caveat: {figures['caveats'][0]}" in out and "100.0" not in out
    assert figures["sources"]["TK"] == pytest.approx(1706, abs=1)
    assert figures["rules"]["sources"]["TK"] == pytest.approx(-2371, abs=1)


def test_the_origin_of_each_plan_reaches_the_json(wdnlab, monkeypatch):
    planner = types.SimpleNamespace(plan=lambda *_: Plan({"U": 1}, origin="search"))
    monkeypatch.setattr(GPMPC, "start", lambda *_: planner)
    figures = json.loads(wdnlab("run lift.inp --hours 3 --json")[1])
    assert figures["applied"] == {"search": 3, "refinement": 0, "previous": 0, "rules": 0}


def test_settle_reports_by_day_and_by_year(wdnlab):
    command = "run net1 --horizon 3 --step 240 --settle --max-days 2"
    figures, out = json.loads(wdnlab(f"{command} --json")[1]), wdnlab(command)[1]
    assert (figures["hours"], figures["settled"]) == (48, False)
    assert [(day["day"], day["counted"]) for day in figures["days"]] == [(1, False), (2, True)]
    assert figures["lasting_saving"] == figures["days"][1]["saving"]
    assert "Day 2" in out and f"{abs(figures['saving_per_year']):,.0f} a year" in out
    assert "did not settle" in out and "--settle" not in out
    assert wdnlab("run net1 --settle --optimum")[0] == wdnlab("run net1 --max-days 3")[0] == 2


def test_a_halt_gets_one_message(wdnlab, tmp_path):
    (tmp_path / "halts.inp").write_text(faults.text("unbalanced_stop"))
    status, out, err = wdnlab("run halts.inp")
    assert (status, (out + err).count("Unbalanced Continue")) == (1, 1)


@pytest.mark.parametrize("where", ["start", "plan"])
def test_an_error_in_a_built_in_controller_fails_the_run(wdnlab, monkeypatch, where):
    def broken(*_):
        raise TypeError("an unexpected keyword")

    start = broken if where == "start" else lambda *_: types.SimpleNamespace(plan=broken)
    monkeypatch.setattr(GPMPC, "start", start)
    status, out, err = wdnlab("run lift.inp --json")
    figures = json.loads(out)
    assert (status, figures["status"], figures["saving"]) == (1, "failed", None)
    assert "an error in wdnlab itself: TypeError: an unexpected keyword (test_cli.py" in err


def test_a_built_in_controller_may_refuse_a_network(wdnlab, monkeypatch):
    def refuse(*_):
        raise InputError("Use gp for this network.")

    monkeypatch.setattr(GPMPC, "start", refuse)
    assert wdnlab("run lift.inp") == (2, "", "wdnlab: Use gp for this network.\n")
