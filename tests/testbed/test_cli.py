import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import testbed
from testbed.cli import cli
from tests.testbed.helpers import NO_SEARCH, SMALL, command, run_in, sets

ROOT = Path(testbed.__file__).parents[1]


def python(*words, cwd=None, **environment):
    return subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize("name", cli.commands)
def test_every_help_has_an_example(name):
    assert f"Example:\n    testbed {name}" in command(name, "--help").stdout


def test_help_imports_nothing_heavy():
    code = "import sys; from testbed.cli import cli\n"
    code += "for name in cli.commands: cli([name, '--help'], standalone_mode=False)\n"
    assert (
        python(
            "-c", code + "assert not {'scipy', 'numba', 'matplotlib', 'h5py'} & set(sys.modules)"
        ).returncode
        == 0
    )


def test_the_demo_ends_with_the_table_and_the_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo").mkdir()
    out = command("demo").stdout
    assert "DA-FrFDM, all angles and slm-1560 tie for the most clean power: 31.0" in out
    assert all(words in out for words in ("full rate is DFT-spread OFDM, 0.2", "ofdm-cfr (cfr_db=9)"))
    assert (tmp_path / "demo-2" / "run.h5").stat().st_size < 116e6
    assert "SIMULATED" in out
    assert out.rstrip().endswith("report.html")
    assert sorted(path.name for path in (tmp_path / "demo-2").iterdir()) == [
        "bench.toml",
        "plan.toml",
        "report.html",
        "run.h5",
    ]
    assert "--force" in command("demo", "-o", "demo-2", status=2).stderr


def test_the_paper_command(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.paper.rivals.SIZES", (64,))
    command("paper", "-o", tmp_path, "--blocks", 10, "--jobs", 1)
    assert (tmp_path / "results.json").exists()
    assert "--force" in command("paper", "-o", tmp_path, status=2).stderr


def test_everyday_mistakes_say_what_to_do(tmp_path):
    bench, plan = testbed.write_rig(tmp_path)
    (tmp_path / "empty").mkdir()
    for words, message in [
        (["run", bench, "--bench", plan, "-o", tmp_path / "x.h5"], "goes after --bench"),
        (["run", plan, "--bench", tmp_path, "-o", tmp_path / "x.h5"], "folder"),
        (["run", plan, "--bench", bench, "-o", tmp_path], "folder"),
        (["analyze", plan], "not a log"),
        (["analyze", tmp_path / "empty"], "holds no log"),
        (["init", tmp_path], "--force"),
        (["info", tmp_path / "nothing.wv"], "nothing.wv"),
    ]:
        assert message in command(*words, status=2).stderr
    assert "Traceback" in command("analyze", plan, "--debug", status=2).stderr


def test_a_wrong_address_exits_3_and_names_the_instrument(tmp_path):
    bench, _ = testbed.write_rig(tmp_path, "vsg-analyser")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"TCPIP::127.0.0.1::{deaf.getsockname()[1]}::SOCKET"
        everyone = [
            f"{name}.address={address}" for name in ("source", "receiver", "gate", "drain", "power_meter")
        ]
        message = command("check", "--bench", bench, *sets(*everyone), status=3).stderr
    assert message.startswith("Error: source")
    assert address in message


def test_a_console_that_cannot_print_alpha(tmp_path):
    run = run_in(tmp_path, *SMALL, NO_SEARCH, "sweep.input_dbm=0", "name=α sweep")
    done = python("-m", "testbed", "analyze", run.path, PYTHONIOENCODING="ascii")
    assert (done.returncode, "? sweep" in done.stdout) == (0, True)


def test_the_users_own_files_do_not_hide_our_packages(tmp_path):
    (tmp_path / "calibration.py").write_text("raise SystemExit('the wrong one')")
    (tmp_path / "captures").mkdir()
    assert (
        python(
            "-m", "testbed", "generate", "-o", "frame", "--blocks", 2, cwd=tmp_path, PYTHONPATH=str(ROOT)
        ).returncode
        == 0
    )
    (tmp_path / "script.py").write_text("import testbed; testbed.open_log")
    assert (
        "hides frfdm-testbed's own `calibration` package"
        in python("script.py", cwd=tmp_path, PYTHONPATH=str(ROOT)).stderr
    )
    (tmp_path / "calibration.py").unlink()
    assert python("script.py", cwd=tmp_path, PYTHONPATH=str(ROOT)).returncode == 0
