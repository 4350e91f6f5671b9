"""The EPANET library, and the reader's conversions checked against what EPANET computes."""

import math
import os
import platform
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from referee import replay, snapshot
from town import EVERY_UNIT, TOWN, adding, changed, cost, loaded, noted

import wdnlab
from wdnlab import InputError
from wdnlab.epanet import toolkit, trial
from wdnlab.epanet.reader import read_network
from wdnlab.network.units import WATER_WEIGHT


def test_threads_share_nothing_and_leave_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    texts = [changed("15        8", f"15 {demand}") for demand in range(1, 9)]
    with ThreadPoolExecutor(4) as pool:
        costs = list(pool.map(lambda text: cost(loaded(text)), texts))
    assert os.listdir(tmp_path) == []
    assert costs == pytest.approx([replay(text)["cost"] for text in texts])


def test_folders_that_are_not_ascii(tmp_path, monkeypatch):
    expected, folder = replay(TOWN)["cost"], tmp_path / "用户 é"
    folder.mkdir()
    (folder / "réseau.inp").write_text(TOWN)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    with toolkit.scratch_folder() as scratch:
        assert scratch.isascii()
    assert cost(wdnlab.load(folder / "réseau.inp")) == pytest.approx(expected)


@pytest.mark.parametrize(
    "line", ["[OPTIONS]\nHydraulics Save", '[OPTIONS]\n"HYDR" USE', "[REPORT]\nFile"]
)
def test_a_file_touches_no_other_file(line, tmp_path):
    other = tmp_path / "other"
    other.write_text("kept")
    text = adding(f"{line} {other}")
    scenario = loaded(text)
    assert "no other file" in noted(scenario, "ignored")
    assert str(other) not in wdnlab.simulate(scenario, wdnlab.Rules()).to_inp()
    with toolkit.Project(text) as project:  # even text that did not come through load
        project.call("openH")
        project.call("initH", 1)
    assert other.read_text() == "kept"


def test_an_early_halt_is_a_failed_run():
    scenario = loaded(adding("[OPTIONS]\nTrials 1\nUnbalanced Stop"))
    run = wdnlab.simulate(scenario, wdnlab.Rules())
    assert run.status == "failed"
    assert "unbalanced" in run.message.lower()


def test_a_crash_of_the_library_is_a_message(monkeypatch):
    monkeypatch.setattr(trial, "_SCRIPT", "import os; os._exit(139)")
    with pytest.raises(InputError, match="EPANET crashes"):
        loaded(TOWN)


def test_linux_on_arm_is_told_what_to_do(monkeypatch):
    own = toolkit.library_path()
    monkeypatch.delenv("WDNLAB_EPANET", raising=False)
    monkeypatch.setattr(toolkit.sys, "platform", "linux")
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    with pytest.raises(InputError, match="WDNLAB_EPANET"):
        toolkit.library_path()
    monkeypatch.setenv("WDNLAB_EPANET", own)
    assert toolkit.library_path() == own


def test_windows_on_arm_takes_the_library_that_suits_its_python(monkeypatch):
    monkeypatch.delenv("WDNLAB_EPANET", raising=False)
    monkeypatch.setattr(toolkit.sys, "platform", "win32")
    monkeypatch.setattr(platform, "machine", lambda: "ARM64")
    monkeypatch.setattr(toolkit.sysconfig, "get_platform", lambda: "win-amd64")
    assert toolkit.library_path().endswith("epanet22.dll")
    monkeypatch.setattr(toolkit.sysconfig, "get_platform", lambda: "win-arm64")
    with pytest.raises(InputError, match="x64 build of Python"):
        toolkit.library_path()


OPTIONS = ["Units LPS", "Units CMH", "Units GPM", "Pressure kPa", "Specific Gravity 1.2"]


@pytest.mark.parametrize("option", OPTIONS)
def test_what_is_read_in_si_is_what_epanet_computes(option):
    text = EVERY_UNIT[: EVERY_UNIT.index("[CONTROLS]")] + "[OPTIONS]\nUnits LPS\nAccuracy 1e-6\n"
    text += f"{option}\nDemand Multiplier 1.5\nEmitter Exponent 0.7\n"
    if option == "Units GPM":
        text = changed("PRV 25", "PRV 15", changed("PSV 20", "PSV 23.4", text))
        text = changed("POWER 8", "POWER 1", text).replace("2000 100", "2000 2")
    network, truth = read_network(text), snapshot(text)
    head, flow = truth["head"], truth["flow"]
    node = {n.id: n for n in network.nodes}
    link = {k.id: k for k in network.links}
    same = lambda value: pytest.approx(value, rel=2e-3)  # noqa: E731

    assert link["PRV"].setting == same(head["A2"] - node["A2"].elevation)
    assert link["PBV"].setting == same(head["C1"] - head["C2"])
    assert link["FCV"].setting == same(flow["FCV"])
    assert link["open"].open and math.isnan(link["open"].setting)
    assert np.interp(flow["GPV"], *np.array(link["GPV"].curve).T) == same(head["E1"] - head["E2"])
    pressure = head["LEAK"] - node["LEAK"].elevation
    assert node["LEAK"].emitter * pressure**network.emitter_exponent == same(flow["l"])
    lifted = WATER_WEIGHT * flow["constant"] * (head["K"] - head["R"])
    assert link["constant"].power == same(lifted)
    demands = dict(zip(node, network.demands([0, 1])[0], strict=False))
    assert demands | {"LEAK": flow["l"]} == same(truth["demand"])


@pytest.mark.parametrize("valve", ["PRV", "PBV", "TCV", "FCV"])
def test_a_setting_of_zero_is_not_a_fixed_status(valve):
    def read(status):
        network = read_network(adding(f"[STATUS]\n{valve} {status}", EVERY_UNIT))
        return network.links[network.link_index[valve]]

    assert read("0").open and read("0").setting == 0
    assert read("Open").open and math.isnan(read("Open").setting)
    assert not read("Closed").open and math.isnan(read("Closed").setting)


@pytest.mark.parametrize("shape", ["10 0 volume", "10 25"])
def test_tank_volumes(shape):
    text = changed("10 0 volume", shape, EVERY_UNIT)
    tank, truth = read_network(text).tanks[0], replay(text)
    change = tank.volume(truth["tanks"]["T"]["end_m"]) - tank.volume(tank.initial_level)
    assert change == pytest.approx(truth["stored_change_m3"], rel=1e-4)


def test_controls_and_rules_are_read_in_si():
    network = read_network(changed("Units LPS", "Units GPM", EVERY_UNIT))
    gpm, psi = 6.30902e-5, 0.703439
    rules = network.controls + network.rules
    values = [condition.value for rule in rules for condition in rule.conditions]
    assert values == pytest.approx(
        [3 * 3600, 55 * psi, 7 * 0.3048, 53 * psi, 29 * gpm, 5 * gpm, 5 * gpm], rel=1e-4
    )
    settings = [action.setting for rule in rules for action in rule.then]
    assert settings == pytest.approx([6 * gpm, 30 * psi, 0, 1, 30 * psi, 2 * gpm], rel=1e-4)
