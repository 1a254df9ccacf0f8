"""What the commands tell a newcomer to do next."""

import shlex

from tests.testbed.helpers import command

SMALL = ("--set", "sweep.schemes=ofdm", "--set", "payload.blocks=10")


def test_init_suggests_a_check_that_works_before_the_run(tmp_path):
    said = command("init", tmp_path / "my lab", "--rig", "vsg-analyser").stderr
    check, run = (shlex.split(line)[1:] for line in said.splitlines()[1:])
    assert (check[0], run[0]) == ("check", "run")
    assert "RF is off" in command(*check, *SMALL).stdout


def test_check_says_how_to_hold_down_a_plan_without_levels(tmp_path):
    command("init", tmp_path)
    check = ("check", tmp_path / "plan.toml", "--bench", tmp_path / "bench.toml", *SMALL)
    free = (*check, "--set", "sweep.input_dbm=false")
    assert "sweep.highest_input_dbm" in command(*free).stdout
    assert "sweep.highest_input_dbm" not in command(*free, "--set", "sweep.highest_input_dbm=6").stdout
    assert "sweep.highest_input_dbm" not in command(*check).stdout
