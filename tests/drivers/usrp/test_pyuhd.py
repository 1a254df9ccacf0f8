"""The driver on real pyuhd, with the virtual radio behind it."""

import sys

import pytest

pytestmark = pytest.mark.pyuhd
COMMAND = [sys.executable, "-m", "tests.drivers.usrp.scenarios"]


@pytest.mark.parametrize(
    "scenario",
    [
        "loop one",
        "loop two",
        "faults one",
        "faults two",
        "starved",
        "late",
        "many",
        "refusals",
        "amplifier",
        "second_table",
    ],
)
def test_scenario(run_isolated, scenario):
    done = run_isolated([*COMMAND, *scenario.split()])
    assert done.returncode == 0, done.stderr


def test_an_exit_with_rf_on_neither_crashes_nor_hangs(run_isolated):
    done = run_isolated([*COMMAND, "abandoned"])
    assert (done.returncode, done.stderr) == (7, "")
