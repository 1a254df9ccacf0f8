"""The viewer's answer is that of ``analyze``, however the log came to be."""

import json
import shlex
import shutil
from pathlib import Path

import h5py
import pytest

import testbed
from testbed.offline.headline import answer
from testbed.offline.run import Run
from testbed.view.reading.answers import Answers
from testbed.view.reading.following import FollowedLog
from testbed.view.reading.pace import Pace, Usage
from tests.testbed.helpers import SMALL, command, run_in

OLD = Path(__file__).parents[1] / "compatibility"


def asked(log, **question):
    log.look()
    return json.loads(
        json.dumps(Answers([log]).to(json.dumps({"about": "sweep"} | question)), allow_nan=False)
    )


def settled(log, **question):
    log.look()
    while log.unchecked:
        log.check_one()
    found = asked(log, **question)
    assert found["provisional"] is False
    return found


@pytest.mark.parametrize("name", ["v1/run.h5", "v2/run.h5", "v1/killed/killed.h5"])
def test_an_old_logs_stored_answer_is_marked_until_it_has_been_analysed(name):
    log = FollowedLog(OLD / name)
    first = asked(log, every_point=True)
    assert first["provisional"] == (len(log.points) > 2)
    assert len(first["every_point"]["rows"]) == len(Run(OLD / name).indices)
    assert settled(log)["answer"] == answer(Run(OLD / name))
    for index in (min(log.points), max(log.points)):
        assert asked(log, about="points", points=[[0, index]])["charts"][0]["panel"]


def test_stored_results_give_the_answer_without_a_capture_and_limits_move_it(tmp_path, monkeypatch):
    path = run_in(tmp_path, *SMALL, "payload.blocks=100").path
    expected = [answer(Run(path, overrides)) for overrides in ([], ["limits.evm_db=-27"])]
    monkeypatch.delattr(Run, "point")
    log = FollowedLog(path)
    assert [asked(log, limits=limits)["answer"] for limits in ({}, {"limits.evm_db": -27})] == expected
    assert expected[0] != expected[1]
    assert "limits.evm_db" in asked(log, limits={"limits.evm_db": 3})["error"]
    assert "error" in asked(log, limits={"schemes.slm.type": 1})


def test_a_log_is_followed_as_it_appears_grows_merges_resumes_and_is_replaced(tmp_path, monkeypatch):
    log, counts, analysed = FollowedLog(tmp_path / "run.h5"), [], []
    assert asked(log) == {"error": "The log does not exist yet."}
    check_one = log.check_one
    monkeypatch.setattr(log, "check_one", lambda: (analysed.append(1), check_one()))

    def look(done, total, what):
        assert "error" not in asked(log)
        counts.append(len(log.points))
        if counts == [0, 1, 2, 3]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *SMALL, progress=look)
    log.look()
    assert log.summary()["status"] == "interrupted"
    assert "has not reached a limit so far" in asked(log)["answer"]
    run = run_in(tmp_path, *SMALL, resume=True, progress=look)
    assert settled(log)["answer"] == answer(run)
    assert (counts[-1], len(analysed), log.summary()["status"]) == (6, 6, "finished")

    other = run_in(tmp_path, *SMALL, "sweep.schemes=pts", force=True)
    assert settled(log)["answer"] == answer(other)
    assert {point.scheme for point in log.points.values()} == {"pts"}
    log.path.unlink()
    assert asked(log) == {"error": "The log has been deleted or moved."}


def test_damaged_points_are_listed_and_open_with_their_reason(tmp_path):
    path = shutil.copy(OLD / "v2" / "run.h5", tmp_path / "run.h5")
    with h5py.File(path, "r+") as file:
        file["points/00001/capture"][0] = 1.0
        file["points/00002"].attrs["results"] = '{"index": "two"}'
    log = FollowedLog(path)
    found = settled(log)
    assert (found["lost"], found["answer"]) == ([1], answer(testbed.open_log(path)))
    damaged, whole = asked(log, about="points", points=[[0, 1], [0, 2]])["points"]
    assert "fails its checksum" in damaged["problem"]
    assert whole["problem"] is None
    assert "has no point 999" in asked(log, about="points", points=[[0, 999]])["error"]


def test_a_stored_nan_stays_out_of_the_news(tmp_path):
    """A page that cannot read its news has no Stop."""
    path = shutil.copy(OLD / "v2" / "run.h5", tmp_path / "run.h5")
    with h5py.File(path, "r+") as file:
        last = file["points/00002"].attrs
        last["results"] = json.dumps(json.loads(last["results"]) | {"evm_db": float("nan")})
    log = FollowedLog(path)
    log.look()
    assert json.loads(json.dumps(log.summary(), allow_nan=False))["latest"]["index"] == 1


def test_limits_are_added_and_dropped_and_the_command_shown_gives_that_answer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = FollowedLog(run_in(tmp_path, *SMALL, "limits.aclr_db=false", name="-it's here/run.h5").path)
    found = settled(log)
    assert {each["key"]: each["value_db"] for each in found["limits"]} == {
        "limits.evm_db": -29.1,
        "limits.aclr_db": None,
    }
    assert all(log.points[index].evm_db < -29.1 for index in found["best_points"])  # not the nearer miss
    moved = asked(log, limits={"limits.evm_db": None, "limits.aclr_db": 40})
    assert "within 40 dB ACLR" in moved["answer"]
    assert moved["answer"] in " ".join(command(*shlex.split(moved["command"])[1:]).stdout.split())


@pytest.mark.parametrize(("idle_cores", "share"), [(1.0, 1.0), (0.1, 0.1)])
def test_unasked_work_takes_a_tenth_of_a_core_unless_one_is_idle(idle_cores, share):
    now = Usage(0.0, 0.0, 0.0)
    pace = Pace(lambda: now)
    for _ in range(1000):
        worked_s = 0.25 if pace.rested() else 0.0
        now = Usage(now.clock_s + 0.25, now.own_s + worked_s, now.idle_s + 0.25 * idle_cores)
    assert now.own_s / now.clock_s == pytest.approx(share, abs=0.002)
