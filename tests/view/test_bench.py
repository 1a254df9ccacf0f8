"""What the page is told of a bench, and what Stop may act on."""

import contextlib
import os
import platform
import shutil
import subprocess
import sys
import time

import psutil
import pytest

import testbed
from testbed.live.locks import Holder, path_of, write_note
from testbed.live.news import News
from testbed.live.processes import Process
from testbed.status import Status, status_path
from testbed.view import stop
from testbed.view.bench import WatchedBench
from tests.testbed.helpers import setup_in

UNFINISHED = {"status": "unfinished", "ended_s": 0.0}


@contextlib.contextmanager
def sleeper():
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as process:
        try:
            yield Process.of(process.pid)
        finally:
            process.kill()


def hold(key, process, purpose, token="t"):
    write_note(key, "holder", Holder(purpose=purpose, token=token, keys=[key], lineage=[process]))


def tell(log, process, **changes):
    known = {"run_id": "r", "time_s": time.time(), "host": platform.node(), "overrides": [], "mock": True}
    known |= {"process": process.number, "process_began_s": process.started_s}
    status_path(log).parent.mkdir(exist_ok=True)
    status = Status(**known | {"bench_path": str(log.parent / "bench.toml")} | changes)
    status_path(log).write_text(status.model_dump_json())


@pytest.fixture
def run(tmp_path):
    """A process that passes for the run of ``run.h5``."""
    with sleeper() as process:
        hold(str(tmp_path / "run.h5"), process, "log")
        tell(tmp_path / "run.h5", process)
        yield process


@pytest.fixture
def started(monkeypatch):
    """The commands that Stop would have run."""
    commands = []

    def note(*words, **streams):
        commands.append(list(words))
        raise OSError("only noted")

    monkeypatch.setattr(stop, "start_apart", note)
    return commands


def test_news_is_stale_when_the_run_is_silent_suspended_or_dead(tmp_path, run):
    bench = WatchedBench(log := tmp_path / "run.h5")

    def said(**changes):
        tell(log, run, **changes)
        news = bench.news(UNFINISHED)
        return news["state"], news["words"]

    assert said() == ("live", "")
    assert said(time_s=time.time() - 4)[0] == said(time_s=time.time() + 60)[0] == "stale"
    psutil.Process(run.number).suspend()
    while not run.suspended:
        time.sleep(0.01)
    assert said() == ("stale", "The run is suspended.")
    run.kill()
    while run.alive:
        time.sleep(0.01)
    assert said() == ("stale", "The run's process has died without ending its log.")
    assert not bench.news(UNFINISHED)["no_stop"]


def test_a_run_that_left_rf_on_is_told_and_can_still_be_stopped(tmp_path, run, started):
    bench = WatchedBench(log := tmp_path / "run.h5")
    tell(log, run, overrides=["source.address='a b'"], mock=False)
    bench.news(UNFINISHED)
    shutil.rmtree(status_path(log).parent)
    ending = {"status": "failed", "ended_s": time.time(), "message": "source: RF MAY STILL BE ON (timeout)"}
    assert bench.news(ending)["state"] == "unsafe"
    assert bench.news(ending | {"message": "receiver: timeout"})["state"] == "ended"
    assert bench.stop() == {}
    assert started == [
        ["-m", "testbed", "off", "--bench", str(tmp_path / "bench.toml"), "--set", "source.address='a b'"]
    ]
    assert bench.news(ending)["stop"]["succeeded"] is False


def test_stop_does_not_act_on_a_copied_or_crafted_status(tmp_path, run, started):
    shutil.copytree(tmp_path / "run.h5.parts", tmp_path / "copy.h5.parts")
    assert "refused" in WatchedBench(tmp_path / "copy.h5").stop()
    for process, host in ((run, "another"), (Process.of(os.getpid()), platform.node())):
        tell(tmp_path / "run.h5", process, host=host)
        assert "refused" in WatchedBench(tmp_path / "run.h5").stop()
    assert started == []


def test_stop_asks_before_it_ends_a_later_run(tmp_path, run, started):
    bench = WatchedBench(tmp_path / "run.h5")
    with sleeper() as later:
        hold(str(tmp_path / "elsewhere.toml"), Process.of(os.getpid()), "run")
        hold(str(tmp_path / "bench.toml"), later, "run")
        assert (bench.stop(), started) == ({"others": [later.number]}, [])
        assert bench.stop(also=[str(later.number)]) == {}
    assert len(started) == 1


def test_stop_asks_before_it_ends_the_next_run_of_the_same_script(tmp_path, run, started):
    bench = WatchedBench(log := tmp_path / "run.h5")
    hold(str(tmp_path / "bench.toml"), run, "run", "first")
    bench.news(UNFINISHED)
    status_path(log).unlink()
    hold(str(tmp_path / "bench.toml"), run, "run", "second")
    assert (bench.stop(), started) == ({"others": [run.number]}, [])


@pytest.fixture
def off_succeeds(monkeypatch):
    monkeypatch.setattr(
        stop, "start_apart", lambda *_, **__: subprocess.Popen([sys.executable, "-S", "-c", ""])
    )


def stopped(bench):
    bench.stop()
    while (outcome := bench.news(UNFINISHED)["stop"])["succeeded"] is None:
        time.sleep(0.01)
    return outcome


def test_a_stop_that_the_run_survives_is_no_success(tmp_path, run, off_succeeds):
    bench = WatchedBench(log := tmp_path / "run.h5")
    tell(log, run, overrides=["payload.blocks=9", "bias.settle_s=0"])
    assert stopped(bench)["release"] == ""  # no run was ended, so the bench refuses none
    path_of(str(tmp_path / "bench.toml"), "stopped").touch()
    assert stopped(bench)["release"].endswith("bench.toml --mock --set bias.settle_s=0 --release")
    tell(log, run)
    assert bench.news(UNFINISHED)["stop"]["succeeded"] is False


def test_a_stop_no_longer_says_off_once_another_command_has_had_the_bench(tmp_path, run, off_succeeds):
    bench = WatchedBench(tmp_path / "run.h5")
    assert stopped(bench)["succeeded"]
    status_path(bench.log).unlink()
    with sleeper() as later:
        hold(str(tmp_path / "bench.toml"), later, "run")
        news = bench.news(UNFINISHED)
        assert (news["stop"], news["others"]) == (None, [later.number])
    news = bench.news(UNFINISHED)
    assert (news["stop"], news["others"]) == (None, [])


def test_stop_names_a_linked_bench_file_as_the_run_did(tmp_path, run, started):
    """A bench file's own paths, such as a driver's, start from the link's folder."""
    setup_in(shared := tmp_path / "shared")
    (link := tmp_path / "bench.toml").symlink_to(shared / "bench.toml")
    news = News(testbed.load_setup(link), mock=True)
    hold(str(tmp_path / "run.h5"), Process.of(os.getpid()), "log")
    hold(str(link.resolve()), Process.of(os.getpid()), "run")
    news.publish(tmp_path / "run.h5", "r")
    news.close()
    assert WatchedBench(tmp_path / "run.h5").stop() == {}
    assert started == [["-m", "testbed", "off", "--bench", str(link), "--mock"]]


def test_a_failed_stop_is_shown_in_its_own_words(tmp_path, run):
    outcome = stopped(WatchedBench(tmp_path / "run.h5"))
    assert outcome["succeeded"] is False
    assert "bench.toml" in outcome["text"]
    assert outcome["text"].endswith("ended with status 2.")
