"""However the points are shared out, the results are the same."""

import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import testbed
from testbed import parallel
from testbed.offline.run import Run, lend_schemes
from tests.testbed.helpers import json_of, run_in
from waveforms import Scheme

ROOT = Path(__file__).parents[2]
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    plan = (
        "payload.blocks=20",
        "sweep.schemes=ofdm,clipping",
        "sweep.input_dbm=[-2,0,2,4]",
        "sweep.repeats=2",
    )
    return run_in(tmp_path_factory.mktemp("parallel"), *plan)


@pytest.fixture
def threads_used(monkeypatch):
    used, point = set(), Run.point

    def noting(run, index):
        used.add(threading.current_thread())
        return point(run, index)

    monkeypatch.setattr(Run, "point", noting)
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    return used


def python(*words, **options):
    return subprocess.Popen(
        [sys.executable, *map(str, words)], cwd=ROOT, stdout=subprocess.PIPE, text=True, **options
    )


def test_threads_give_the_live_results_to_the_bit(live, threads_used):
    assert testbed.open_log(live.path).analyze() == live.analyze()
    assert threads_used
    assert threading.current_thread() not in threads_used


@pytest.mark.parametrize("why", ["asked", "short", "large", "plug-in"])
def test_some_logs_stay_on_the_callers_thread(live, threads_used, monkeypatch, why):
    if why == "short":
        monkeypatch.setattr(Run, "indices", live.indices[:15])
    if why == "large":
        monkeypatch.setattr("captures.log.Log.size_bytes", lambda log: 16 * 60_000_000)
    run = testbed.open_log(live.path)
    if why == "plug-in":
        lend_schemes(run, {"mine": Scheme})
    run.analyze(map if why == "asked" else None)
    assert threads_used == {threading.current_thread()}


def test_points_and_details_may_be_asked_for_from_many_threads(live):
    run, indices = testbed.open_log(live.path), 2 * live.indices[:6]
    with ThreadPoolExecutor(6) as pool:
        asked = [(pool.submit(run.point, index), pool.submit(run.details, index)) for index in indices]
    alone = testbed.open_log(live.path)
    for index, (point, details) in zip(indices, asked, strict=True):
        assert point.result() == alone.point(index)
        assert np.array_equal(details.result().curves.gain_db, alone.details(index).curves.gain_db)


@linux
def test_the_command_forks_loads_no_numba_and_gives_the_serial_results(live):
    code = (
        "import atexit, os, sys; from testbed.cli import main\n"
        "forks = []; os.register_at_fork(before=lambda: forks.append(1))\n"
        "atexit.register(lambda: print(len(forks), 'numba' in sys.modules, file=sys.stderr)); main()"
    )
    printed, messages = python(
        "-c", code, "analyze", live.path, "--json", "--jobs", 3, stderr=subprocess.PIPE
    ).communicate()
    assert json.loads(printed) == json_of("analyze", live.path, "--jobs", 1)
    assert messages.splitlines()[-1] == "3 False"


@linux
def test_workers_end_with_a_parent_that_is_killed():
    code = (
        "import os, time; from testbed.parallel import Local\n"
        "Local(2, fork=True)(lambda _: (os.write(1, b'%d\\n' % os.getpid()), time.sleep(60)), range(2))"
    )
    with python("-c", code) as parent:
        workers = {int(parent.stdout.readline()) for _ in range(2)}
        assert workers == {child.pid for child in psutil.Process(parent.pid).children()}
        os.kill(parent.pid, signal.SIGKILL)
        parent.communicate(timeout=20)  # the pipe stays open while any worker lives


@linux
def test_a_worker_that_is_killed_is_a_plain_error():
    code = (
        "import os; from testbed.parallel import Local\n"
        "try: Local(2, fork=True)(lambda _: os.kill(os.getpid(), 9), range(4))\n"
        "except OSError as error: print(error)"
    )
    assert "try fewer --jobs" in python("-c", code).communicate(timeout=60)[0]


def test_a_program_with_other_threads_is_never_forked():
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(parallel.Local(2, fork=True), lambda _: os.getpid(), range(4)).result()
    assert found == 4 * [os.getpid()]
