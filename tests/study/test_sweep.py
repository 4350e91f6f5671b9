import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from studies import Timer, both

import wdnlab
from wdnlab.study import sweep as module
from wdnlab.study.sweep import pareto_front, sweep


@pytest.fixture(scope="module")
def case():
    return wdnlab.load("eight_node")


@pytest.fixture
def thread():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def test_each_point_equals_a_direct_run(case, thread):
    seen = []
    settings = {"last": np.array([14, 16]), "tank_scale": [1, 2]}
    result = sweep(case, Timer(), settings, executor=thread, progress=lambda *x: seen.append(x))
    assert seen == [(done, 4) for done in range(5)]
    for row, (last, scale) in enumerate([(14, 1), (14, 2), (16, 1), (16, 2)]):
        expected = wdnlab.saving(*both(case.replace(tank_scale={"8": scale}), Timer(last=last)))
        assert result.points[row].values == {"last": last, "tank_scale": scale}
        assert result.table["Saving per m³ (%)"][row] == pytest.approx(100 * expected)
    assert result.points[0].baseline is result.points[2].baseline
    assert all(point.run.scenario.network is case.network for point in result.points)


def test_a_crash_or_a_bad_value_loses_no_other_point(case):
    @dataclass(frozen=True)
    class _Fragile(Timer):  # local, like a class in a notebook: a worker cannot import it
        def start(self, problem):
            if self.last == 1:
                os._exit(1)
            return self if self.last != 2 else 1 / 0

    with ThreadPoolExecutor(1) as kernel_thread:
        result = kernel_thread.submit(
            sweep, case, _Fragile(), {"last": [1, 14, 2, 99, 15]}
        ).result()
    crashed, fine, raised, refused, also_fine = (point.error for point in result.points)
    assert "crashed" in crashed
    assert "ZeroDivisionError" in raised
    assert "from 0 to 24" in refused
    assert fine == also_fine == ""
    assert list(result.table["Cost"].notna()) == [False, True, False, False, True]
    assert result.pareto.any()
    assert not result.pareto[[0, 2, 3]].any()


def test_stop_ends_a_busy_worker_and_keeps_what_is_done(case, tmp_path):
    marker = str(tmp_path / "pid")

    @dataclass(frozen=True)
    class _Endless(Timer):
        def start(self, problem):
            if self.last == 1:
                Path(marker + ".new").write_text(str(os.getpid()))
                os.rename(marker + ".new", marker)
                time.sleep(3600)
            return self

    stop = threading.Event()

    def stop_once_busy(done, total):
        while done and not os.path.exists(marker):
            time.sleep(0.02)
        if done:
            stop.set()

    if len(os.sched_getaffinity(0)) < 2 if hasattr(os, "sched_getaffinity") else True:
        pytest.skip("needs two cores, and signals to look for a process")
    result = sweep(case, _Endless(), {"last": [1, 14]}, progress=stop_once_busy, stop=stop)
    assert [point.error for point in result.points] == [module.STOPPED, ""]
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path(marker).read_text()), 0)


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import wdnlab\n"
        "from wdnlab.study.sweep import sweep\n"
        "print('begun')\n"
        "class Mine(wdnlab.Controller):\n"
        "    def plan(self, state, forecast):\n"
        "        return wdnlab.Plan({})\n"
        "result = sweep(wdnlab.load('three_node'), Mine(), {'hours': [2]})\n"
        "print(result.points[0].run.controller, result.points[0].run.hours)\n"
    )
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (ended.stdout, ended.stderr) == ("begun\nMine 2.0\n", "")


def test_a_dask_cluster_gives_the_same_table(case, thread):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    arguments = case, Timer(), {"last": [14, 99, 16], "demand_scale": [1, 1.1]}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = sweep(*arguments, executor=client.get_executor()).table
    local = sweep(*arguments, executor=thread).table
    assert remote["Cost"].count() == 4
    assert remote.drop(columns="Solver time (s)").equals(local.drop(columns="Solver time (s)"))


def test_traces_share_an_allowance(case, thread, monkeypatch):
    class _Chatty(wdnlab.Controller):
        def plan(self, state, forecast):
            return wdnlab.Plan({}, trace={"x": np.zeros(1000)})

    monkeypatch.setattr(module, "MAX_TRACE_BYTES", 2 * 30_000)
    for point in sweep(case, _Chatty(), {"seed": [1, 2]}, executor=thread).points:
        assert [d.plan.trace is not None for d in point.run.decisions] == [True] * 3 + [False] * 21


def test_the_front_follows_its_definition():
    goals = np.random.default_rng(0).integers(0, 5, (60, 3)).astype(float)
    goals[:5, 0] = np.nan
    valid = [tuple(row) for row in goals[5:]]
    beaten = [any(b != a and all(np.less_equal(b, a)) for b in valid) for a in valid]
    assert list(pareto_front(goals)) == [False] * 5 + [not each for each in beaten]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "one or two"),
        ({"colour": [1]}, "no setting 'colour'"),
        ({"last": 3}, "list of values"),
        ({"last": []}, "from 1 to 1000"),
        ({"seed": range(10**12)}, "from 1 to 1000"),
        ({"hours": [2000], "seed": range(900)}, "GB"),
    ],
)
def test_a_bad_sweep_is_refused_at_once(case, settings, words):
    with pytest.raises(wdnlab.InputError, match=words):
        sweep(case, Timer(), settings)
