import errno
import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import testbed
from drivers.simulation.world import World
from tests import killing
from tests.testbed import helpers
from tests.testbed.helpers import (
    COARSE,
    NO_SEARCH,
    command,
    json_of,
    report_text,
    run_in,
    run_words,
    setup_in,
)

PLAN = (*killing.PLAN, COARSE, NO_SEARCH)
SMALL = (*helpers.SMALL, COARSE)


def test_kills_lose_nothing_and_the_resumed_run_equals_the_whole_one(tmp_path):
    whole, rng = run_in(tmp_path, *PLAN, name="whole.h5"), np.random.default_rng(1)
    for number in range(3):
        killing.kill_and_resume(
            setup_in(tmp_path, *PLAN), tmp_path / f"run{number}.h5", whole, rng, in_merge=number == 0
        )
    assert len(whole.indices) > 8  # the search's points are among them


def stop_after(count):
    def progress(done, total, what):
        if done == count:
            raise KeyboardInterrupt

    return progress


def test_resuming_refuses_a_change_and_does_nothing_twice(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *SMALL, resume=True, progress=stop_after(2))  # it never began, so it starts
    assert "--resume" in command(*run_words(tmp_path, *SMALL), status=2).stderr
    for change in ("payload.seed=2", "paths.output.loss_db=41"):
        assert (
            change.split("=")[0] in command(*run_words(tmp_path, *SMALL, change), "--resume", status=2).stderr
        )
    command(*run_words(tmp_path, *SMALL), "--resume")
    finished = (tmp_path / "run.h5").read_bytes()
    command(*run_words(tmp_path, *SMALL), "--resume")
    assert (tmp_path / "run.h5").read_bytes() == finished
    assert len(json_of("analyze", tmp_path / "run.h5")["points"]) == 6


def test_a_log_that_is_open_in_h5py_resumes(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *SMALL, progress=stop_after(2))
    with h5py.File(tmp_path / "run.h5"):
        assert len(run_in(tmp_path, *SMALL, resume=True).indices) == 6


def test_a_run_in_progress_can_be_analysed_and_reported(tmp_path):
    seen = []

    def look(done, total, what):
        seen.append(json_of("analyze", tmp_path / "run.h5"))
        if done in (0, 1):
            command("report", tmp_path / "run.h5", "-o", tmp_path / f"{done}.html")

    assert run_in(tmp_path, *SMALL, progress=look).status == "finished"
    assert [len(found["points"]) for found in seen] == list(range(7))
    assert "unfinished, with 1 of 6 points" in (tmp_path / "1.html").read_text("utf-8")


def test_a_full_disk_ends_the_run_with_rf_off_and_the_points_kept(tmp_path, monkeypatch):
    worlds, write, begin = [], Path.write_bytes, World.begin_point

    def write_until_full(path, content):
        if len(worlds) > 4:
            write(path, content[:100])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    setup_in(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(World, "begin_point", lambda world, *keys: worlds.append(world) or begin(world, *keys))
        patch.setattr(Path, "write_bytes", write_until_full)
        assert "free some space, then add --resume" in command(*run_words(tmp_path, *SMALL), status=2).stderr
    assert (worlds[0].rf_on, worlds[0].drain_v, testbed.open_log(tmp_path / "run.h5").indices) == (
        False,
        0,
        [0, 1, 2],
    )
    assert run_in(tmp_path, *SMALL, resume=True).table() == run_in(tmp_path, *SMALL, name="whole.h5").table()


def test_space_is_checked_beforehand_and_the_estimate_is_enough(tmp_path, monkeypatch):
    size = run_in(tmp_path, *SMALL, name="whole.h5").path.stat().st_size
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=int(1.95 * size)))
    assert "MB free" in command(*run_words(tmp_path, *SMALL), status=2).stderr
    assert not (tmp_path / "run.h5").exists()


def test_a_damaged_capture_is_named_and_the_rest_still_read(tmp_path):
    run = run_in(tmp_path, *SMALL)
    content = bytearray(run.path.read_bytes())
    content[content.index(run.samples(2).samples[500:520].tobytes())] ^= 1
    run.path.write_bytes(content)
    points = json_of("analyze", run.path)["points"]
    assert [point["evm_db"] is None for point in points] == [False, False, True, False, False, False]
    assert "points/00002 is damaged" in command("analyze", run.path).stdout
    assert "points/00002 is damaged" in report_text(run.path, drawn=("comparison", "evm"))
