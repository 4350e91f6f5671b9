import dataclasses
import io
import json
import os
import tracemalloc
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from referee import replay
from studies import GRAVITY, both, eventful, network

import wdnlab
from wdnlab.network.network import Network
from wdnlab.plots import solvers
from wdnlab.study import save
from wdnlab.study.packing import pack, unpack
from wdnlab.study.save import Study, open_study, save_study, study_from_bytes, study_to_bytes

SAMPLE = Path(__file__).parents[1] / "samples" / "version-1.wdnlab"


def assert_same(a, b):
    if isinstance(a, Network):
        assert a.text == b.text
    elif dataclasses.is_dataclass(a):
        assert type(a) is type(b)
        for entry in dataclasses.fields(a):  # so a field that the format lacks is noticed
            assert_same(getattr(a, entry.name), getattr(b, entry.name))
    elif isinstance(a, np.ndarray):
        np.testing.assert_array_equal(a, b, strict=True)
    elif isinstance(a, Mapping):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        assert type(a) is type(b)
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert a == b or (a != a and b != b)


def edited(name, change):
    """The sample, with one member rewritten."""
    file = io.BytesIO()
    with zipfile.ZipFile(SAMPLE) as source, zipfile.ZipFile(file, "w") as target:
        for member in source.namelist():
            content = source.read(member)
            target.writestr(member, change(content) if member == name else content)
    return file.getvalue()


def test_a_study_reopens_whole(tmp_path):
    scenario = eventful()
    runs = both(scenario, wdnlab.GPMPC(horizon=3)) + both(network(GRAVITY))
    assert runs[1].decisions[0].plan.trace
    study = Study(runs, scenario, "gp", {"horizon": 3})
    save_study(tmp_path / "a.wdnlab", study)
    assert_same(study, open_study(tmp_path / "a.wdnlab"))


def test_every_solver_view_of_version_1_is_still_drawn():
    study = wdnlab.open_study(SAMPLE.with_name("version-1-solvers.wdnlab"))
    kinds = [solvers.kind(run, 1) for run in study.runs[1:]]
    assert kinds == ["gp", "gp", "integer", "csp", "nonlinear", "periodic", "gp"]
    for run in study.runs[1:]:
        assert solvers.figure(run, 1, run.scenario.network.units).data and solvers.caption(run, 1)
    # The last run has a fixed-speed pump, so its probes solved no programs.
    for run, solved in ((study.runs[1], True), (study.runs[-1], False)):
        assert run.decisions[0].plan.trace["probes"][0]["iterates"][0]["solved"] is solved


def test_the_version_1_sample_opens_and_epanet_confirms_it():
    study = open_study(SAMPLE)
    assert [run.controller for run in study.runs] == ["rules", "gp", "a student's"]
    assert (study.controller, study.scenario.seed) == ("gp", 7)
    assert study.runs[1].decisions[0].plan.trace["probes"]
    assert study.runs[1].decisions[0].plan.prediction.levels.shape[1] == 1
    for scenario in (study.scenario, study.runs[1].scenario):
        assert (scenario.min_run_minutes, scenario.min_rest_minutes, scenario.peak_price) == (
            0,
            0,
            0,
        )
    for run in study.runs:
        assert wdnlab.scorecard(run)["cost"] == pytest.approx(replay(run.to_inp())["cost"], 5e-3)


def test_the_version_2_sample_opens_with_its_accounts_and_epanet_confirms_it():
    rules, timer = open_study(SAMPLE.with_name("version-2.wdnlab")).runs
    card, truth = wdnlab.scorecard(timer), replay(timer.to_inp())
    assert card["cost"] == pytest.approx(truth["cost"], 1e-4)
    assert card["leakage_m3"] > 50
    outflow = card["demand_m3"] + card["unmet_m3"] + card["leakage_m3"]
    assert outflow == pytest.approx(truth["demand_m3"], 1e-3)
    assert "junctions B and C were cut off" in wdnlab.caveats(rules, timer)[0]


LEAVES = st.one_of(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    arrays.arrays(
        st.sampled_from(["f8", "f4", "i1", "i8", "?"]), arrays.array_shapes(min_dims=0, min_side=0)
    ),
)
KEYS = st.sampled_from(["$array", "$float", "$tuple", "a", "", 1, None, (1, "b")])
TREES = st.recursive(
    LEAVES, lambda x: st.lists(x) | st.lists(x).map(tuple) | st.dictionaries(KEYS, x), max_leaves=12
)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(TREES)
def test_any_trace_survives_packing(tree):
    block = bytearray()
    text = json.dumps(pack(tree, block), allow_nan=False)
    assert_same(tree, json.loads(text, object_hook=lambda entry: unpack(entry, block)))


def test_an_odd_value_does_not_prevent_saving():
    study = study_from_bytes(study_to_bytes(Study(settings={"a": {1}, "b": np.float32(2)})))
    assert study.settings == {"a": "{1}", "b": 2}


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("format.json", b"1", b"3", "version 3.*Update wdnlab"),
        ("format.json", b"wdnlab", b"other", "not a wdnlab study"),
        ("study.json", b'"<f8"', b'"|O"', "damaged.*may not have the type"),
        ("study.json", b'"record"', b'"other"', "damaged.*'record' is missing"),
        ("study.json", b'"<f8",[', b'"<f8",[999999', "damaged"),
        ("study.json", b'"|b1",[1]', b'"|b1",[0]', "held does not fit"),
        ("study.json", b'"hours":3', b'"hours":1e99', "run length"),
    ],
)
def test_an_altered_file_is_refused_with_the_cause(name, old, new, words):
    with pytest.raises(wdnlab.InputError, match=words):
        study_from_bytes(edited(name, lambda content: content.replace(old, new)))


def test_damage_is_never_silent():
    data, intact, random = SAMPLE.read_bytes(), open_study(SAMPLE), np.random.default_rng(0)
    for position in random.integers(len(data), size=40):
        with pytest.raises(wdnlab.InputError):
            study_from_bytes(data[:position])
        flipped = data[:position] + bytes([data[position] ^ 16]) + data[position + 1 :]
        try:
            opened = study_from_bytes(flipped)
        except wdnlab.InputError:
            continue
        assert_same(intact, opened)


def test_foreign_missing_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(wdnlab.InputError, match="not a wdnlab study"):
        study_from_bytes(GRAVITY.encode())
    with pytest.raises(wdnlab.InputError, match="Cannot read"):
        open_study(tmp_path / "none.wdnlab")
    monkeypatch.setattr(save, "MAX_BYTES", SAMPLE.stat().st_size + 1)  # but it unpacks to more
    with pytest.raises(wdnlab.InputError, match="too large"):
        open_study(SAMPLE)


def test_a_study_opens_in_little_more_than_its_size_or_is_refused(tmp_path, monkeypatch):
    samples = np.random.default_rng(0).random(2_500_000)
    save_study(tmp_path / "a.wdnlab", Study(settings={"samples": samples}))
    tracemalloc.start()
    opened = open_study(tmp_path / "a.wdnlab")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(opened.settings["samples"], samples)
    assert peak < 1.3 * samples.nbytes
    monkeypatch.setenv("MEM_LIMIT", "30000000")
    with pytest.raises(wdnlab.InputError, match=r"needs about 20 MB.*can spare 15 MB"):
        open_study(tmp_path / "a.wdnlab")


def test_a_network_in_a_study_writes_no_file(tmp_path):
    option = json.dumps(f"[OPTIONS]\nHydraulics Save {tmp_path}/out\n")[1:-1].encode()
    study = study_from_bytes(edited("study.json", lambda x: x.replace(b"[OPTIONS]", option)))
    assert wdnlab.simulate(study.scenario, wdnlab.Rules()).status == "finished"
    assert not list(tmp_path.iterdir())


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.wdnlab"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(wdnlab.InputError, match="No space left"):
        save_study(path, [])
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
