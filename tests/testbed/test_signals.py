"""The controller as a process of its own, with emulators that outlive it."""

import signal
import subprocess
import sys
import time

import pytest

import testbed
from tests.testbed.helpers import (
    NO_SEARCH,
    QUICK_BIAS,
    SMALL,
    command,
    outside_lab,
    run_words,
    sets,
    setup_in,
    went_down_in_order,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def running(tmp_path, request):
    """A run that has committed a point, and has RF on for its second."""
    slow = (*SMALL, NO_SEARCH, *QUICK_BIAS, "capture.settle_s=1", *getattr(request, "param", ()))
    with outside_lab(setup_in(tmp_path, *slow, rig="vsg-analyser")) as (lab, setup):
        words = [sys.executable, "-m", "testbed", *run_words(tmp_path, *setup.overrides)]
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
            try:
                wait_for(
                    lambda: any(tmp_path.glob("run.h5.parts/*-points-*.h5")) or process.poll() is not None
                )
                wait_for(lambda: lab.world.rf_on)
                yield process, lab.world, setup
            finally:
                process.kill()
                process.communicate()


def assert_safe(process, world, folder):
    messages = process.stderr.read()  # until the guardian has ended too
    assert (world.rf_on, world.harm, went_down_in_order(world.events)) == (False, [], True), messages
    assert testbed.open_log(folder / "run.h5").analyze()[0].evm_db < -20
    return messages


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_run_safely_even_when_repeated(name, running, tmp_path):
    process, world, _ = running
    set_bias = world.set_bias

    def again_at_each_step(*arguments):
        process.send_signal(getattr(signal, name))
        set_bias(*arguments)

    world.set_bias = again_at_each_step
    process.send_signal(getattr(signal, name))
    assert "guardian" not in assert_safe(process, world, tmp_path)
    assert process.wait() == 128 + getattr(signal, name)
    assert testbed.open_log(tmp_path / "run.h5").status == "interrupted"


def test_the_guardian_takes_over_from_a_killed_controller(running, tmp_path):
    process, world, _ = running
    process.kill()
    assert "the controller is gone. RF is off" in assert_safe(process, world, tmp_path)


@pytest.mark.parametrize("running", [("guardian.hang_s=6",)], indirect=True)
def test_the_guardian_ends_a_controller_that_hangs(running, tmp_path):
    process, world, _ = running
    process.send_signal(signal.SIGSTOP)
    assert "the controller hangs. RF is off" in assert_safe(process, world, tmp_path)
    assert process.wait() == -signal.SIGKILL


def test_off_stops_a_run(running, tmp_path):
    process, world, setup = running
    command("off", "--bench", setup.bench_path, *sets(*(o for o in setup.overrides if ".address" in o)))
    assert_safe(process, world, tmp_path)
