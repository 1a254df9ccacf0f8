"""Links drop, signals come and processes die. The proxies are the judge."""

import re
import shlex
import signal
import subprocess
import sys
import time

import pytest

import testbed
from testbed.live.processes import Process
from tests.testbed.helpers import NO_SEARCH, command, sets
from tests.wire.bench import Wire, guardian_of, wait_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
SETTLING = ("capture.settle_s=600", "sweep.input_dbm=-30")  # the second burst stays on


@pytest.fixture
def wire(tmp_path, request):
    with Wire(tmp_path, NO_SEARCH, *getattr(request, "param", ())) as wire:
        yield wire
        assert (wire.harm(), wire.down) == ([], True)


def settling(wire):
    """Wait until RF is on for the first point."""
    wait_for(lambda: wire.rf_on and time.monotonic() - wire.bursts[-1].time_s > 1.5)


@pytest.mark.parametrize("silent", [False, True])
@pytest.mark.parametrize("wire", [("source.timeout_s=2",)], indirect=True)
def test_a_gap_in_the_generators_link_is_waited_out(silent, wire):
    wire.at_burst(4, lambda: wire.proxies["source"].drop(6 if silent else 1.5, silent))
    assert "NOT BE SAFE" not in command(*wire.run_words(), status=3).stderr
    assert (wire.bias_moved_under_rf_s, len(wire.bursts)) == (None, 4)


def test_a_longer_gap_is_handed_to_the_guardian_whose_outcome_the_next_command_shows(wire):
    wire.at_burst(4, lambda: wire.proxies["source"].drop(600))
    process = wire.start(*wire.run_words())
    message = process.communicate()[1]  # which the guardian must not hold up
    assert (process.returncode, wire.rf_on, wire.drain_v) == (3, True, 0)
    assert "RF MAY STILL BE ON" in message
    assert "guardian keeps trying" in message
    assert wire.bias_moved_under_rf_s - wire.bursts[-1].time_s > 10
    wire.proxies["source"].drop(0)
    wait_for(lambda: wire.down)
    check = ["check", "--bench", wire.folder / "bench.toml", *sets(*wire.overrides)]
    wait_for(lambda: "could not switch off. RF is off." in command(*check).stderr)
    assert "guardian" not in command(*check).stderr


@pytest.mark.parametrize("wire", [SETTLING], indirect=True)
def test_the_guardian_waits_out_a_gap_too_and_lets_a_retry_have_the_bench(wire):
    process = wire.start(*wire.run_words())
    settling(wire)
    wire.proxies["source"].drop(4)
    process.kill()
    wait_for(lambda: not wire.proxies["source"].down)
    assert (
        "guardian reported: the controller is gone"
        in command(*wire.run_words("capture.settle_s=0"), "--force").stderr
    )
    assert wire.bias_moved_under_rf_s is None


def test_the_guardian_misses_no_supply_on_a_bench_that_has_none(tmp_path):
    with Wire(tmp_path, NO_SEARCH, *SETTLING) as wire:
        script = (
            "from dataclasses import replace\n"
            "bench = setup.bench.model_copy(update=dict.fromkeys(['gate', 'drain', 'bias']))\n"
            "testbed.run_plan(replace(setup, bench=bench), 'run.h5')"
        )
        wire.world.set_bias("gate", -2.8)
        wire.world.set_bias("drain", 24)
        process = wire.start(script=script)
        settling(wire)
        process.kill()
        assert process.communicate()[1].endswith("the controller is gone. RF is off.\n")
        assert not wire.rf_on


def test_a_supply_that_comes_back_late_is_still_switched_off(wire):
    wire.at_burst(4, lambda: wire.proxies["drain"].drop(600))
    assert "drain: IT MAY STILL BE ON" in command(*wire.run_words(), status=3).stderr
    assert (wire.rf_on, wire.drain_v) == (False, 24)
    wire.proxies["drain"].drop(0)
    wait_for(lambda: wire.down)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize(("name", "query"), [("source", "OUTP1?"), ("drain", "MEAS:CURR?")])
def test_a_signal_during_a_query_to_an_instrument_that_takes_one_client(number, name, query, wire):
    wire.proxies[name].one_client_frees_after_s = 1.2
    process = wire.start(*wire.run_words())
    wire.at_burst(4, lambda: (process.send_signal(number), time.sleep(0.3)), query)
    assert process.wait() == (130 if number == signal.SIGINT else -number)
    wait_for(lambda: wire.down)
    assert wire.bias_moved_under_rf_s is None


@pytest.mark.parametrize("wire", [SETTLING], indirect=True)
def test_a_forked_worker_does_not_hide_its_parents_death(wire):
    for proxy in wire.proxies.values():
        proxy.one_client_frees_after_s = 0.1
    script = (
        "import multiprocessing, time\n"
        "def progress(*_):\n"
        "    worker = multiprocessing.get_context('fork').Process(target=time.sleep, args=(300,))\n"
        "    worker.start(); print(worker.pid, flush=True)\n"
        "testbed.run_plan(setup, 'run.h5', progress=progress)"
    )
    process = wire.start(script=script)
    worker = Process.of(int(process.stdout.readline()))
    wire.callback(worker.kill)
    settling(wire)
    process.kill()
    wait_for(lambda: wire.down, 30)  # the guardian would call it a hang after 120 s
    assert worker.alive
    command(*wire.run_words("capture.settle_s=0"), "--force")


@pytest.mark.parametrize("failing", [False, True])
def test_a_signal_during_the_bias_down_ends_the_script(failing, wire):
    script = (
        "import contextlib, drivers\n"
        "for name in 'ab':\n"
        "    with contextlib.suppress(drivers.InstrumentError): testbed.run_plan(setup, name + '.h5')"
    )
    process = wire.start(script=script)
    if failing:
        wire.at_burst(4, lambda: wire.proxies["receiver"].drop(0.3))
    wire.when(lambda text: wire.bursts and text.startswith("VOLT 0.0"), lambda: process.terminate())
    assert "stopped by SIGTERM" in process.communicate()[1]
    assert not (wire.folder / "b.h5").exists()
    assert testbed.open_log(wire.folder / "a.h5").status == ("failed" if failing else "finished")


@pytest.mark.parametrize(
    "script",
    [
        "import threading\nt = threading.Thread(target=testbed.run_plan, args=(setup, 'run.h5')); t.start(); t.join()",
        "from concurrent.futures import ThreadPoolExecutor as P\n"
        "with P() as pool: pool.submit(testbed.run_plan, setup, 'run.h5').result()",
        "import asyncio, threading, time\n"
        "t = threading.Thread(target=testbed.run_plan, args=(setup, 'run.h5')); t.start()\n"
        "time.sleep(1); asyncio.run(asyncio.sleep(0)); t.join()",
    ],
    ids=["thread", "pool", "asyncio"],
)
@pytest.mark.parametrize("wire", [SETTLING], indirect=True)
def test_ctrl_c_stops_a_run_in_a_thread(script, wire):
    process = wire.start(script=script)
    settling(wire)
    bursts = len(wire.bursts)
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    assert len(wire.bursts) == bursts


@pytest.mark.parametrize(
    "script",
    [
        "import threading\nt = threading.Thread(target=testbed.run_plan, args=(setup, 'run.h5')); t.start()\n"
        "input(); testbed.switch_off(setup); print('off', flush=True); input(); t.join()",
        "def stop(*_): input(); testbed.switch_off(setup); print('off', flush=True); input()\n"
        "testbed.run_plan(setup, 'run.h5', progress=stop)",
    ],
    ids=["thread", "progress"],
)
@pytest.mark.parametrize("wire", [SETTLING], indirect=True)
def test_switch_off_stops_a_run_of_its_own_process(script, wire):
    for proxy in wire.proxies.values():
        proxy.one_client_frees_after_s = 0.1
    process = wire.start(script=script, stdin=subprocess.PIPE)
    wait_for(lambda: wire.drain_v == 24 and wire.gate_v > -3)
    print(file=process.stdin, flush=True)
    assert (process.stdout.readline(), wire.down) == ("off\n", True)
    bursts = len(wire.bursts)
    assert "with `testbed off`" in process.communicate("\n")[1]
    assert (len(wire.bursts), testbed.open_log(wire.folder / "run.h5").status) == (bursts, "interrupted")


@pytest.mark.parametrize("words", ["run_words", "off_words"])
def test_rf_left_on_behind_a_dead_link_is_warned_of_and_given_time(words, wire):
    wire.leave_on()
    wire.proxies["source"].drop(600)
    began_s = time.monotonic()
    assert "source: OUT OF REACH, SO RF MAY STILL BE ON" in command(*getattr(wire, words)(), status=3).stderr
    assert wire.bias_moved_under_rf_s - began_s > 10
    wire.proxies["source"].drop(0)
    wait_for(lambda: wire.down)


def test_a_wrong_address_on_a_cold_bench_is_a_plain_error(wire):
    wire.proxies["source"].drop(600)
    message = command(*wire.run_words(), status=3).stderr
    assert ("MAY STILL BE ON" in message, "trying again" in message, "guardian" in message) == (
        True,
        False,
        False,
    )


@pytest.mark.parametrize("wire", [SETTLING], indirect=True)
def test_the_guardians_death_ends_a_long_settling_time(wire):
    process = wire.start(*wire.run_words())
    settling(wire)
    guardian_of(process).kill()
    assert "the guardian process has gone" in process.communicate(timeout=60)[1]
    assert process.returncode == 3


@pytest.mark.parametrize("wire", [SETTLING], indirect=True)
def test_off_keeps_a_jobs_retry_out_but_not_its_own_terminal(wire):
    run = shlex.join([sys.executable, "-m", "testbed", *wire.run_words(), "--resume"])
    job = wire.spawn(["sh", "-c", f"{run} || {run}; exit $?"], start_new_session=False)
    settling(wire)
    bursts = len(wire.bursts)
    command(*wire.off_words())
    assert re.search(r"refused: this bench was stopped by \S+ .* at 20\d\d-", job.communicate()[1])
    assert (job.returncode, len(wire.bursts), wire.down) == (2, bursts, True)

    quick = [*wire.run_words("capture.settle_s=0"), "--force"]
    assert wire.start(*quick, start_new_session=False).wait() == 0
    assert wire.start(*quick).wait() == 2
    assert "Released" in wire.start(*wire.off_words(), "--release").communicate()[1]
    assert wire.start(*quick).wait() == 0


@pytest.mark.parametrize("wire", [SETTLING], indirect=True)
def test_two_offs_at_once_keep_neither_each_other_nor_the_guardian_out(wire):
    process = wire.start(*wire.run_words())
    settling(wire)
    wire.proxies["source"].drop(600)
    offs = [wire.start(*wire.off_words()) for _ in range(2)]
    assert "THE BENCH MAY NOT BE SAFE" in process.communicate()[1]
    assert process.returncode == 3
    wire.proxies["source"].drop(0)
    wait_for(lambda: wire.down, 30)
    assert [off.wait(30) for off in offs] == [0, 0]


def test_off_stops_a_run_that_has_only_just_been_started(wire):
    process = wire.start(*wire.run_words())
    process.send_signal(signal.SIGSTOP)
    time.sleep(0.05)
    assert wire.start(*wire.off_words()).wait() == 0
    process.send_signal(signal.SIGCONT)
    assert (process.wait(), wire.bursts, wire.start(*wire.run_words()).wait()) == (143, [], 2)


def test_off_on_an_idle_bench_stops_nobody(wire):
    command(*wire.off_words())
    assert wire.start(*wire.run_words()).wait() == 0


@pytest.mark.parametrize("another_user", [False, True])
@pytest.mark.parametrize("how", ["suspended", "hung"])
@pytest.mark.parametrize("wire", [SETTLING], indirect=True)
def test_off_ends_a_suspended_or_hung_run(how, another_user, wire, monkeypatch):
    if how == "suspended":
        process = wire.start(*wire.run_words())
        settling(wire)
        process.send_signal(signal.SIGSTOP)
    else:  # in a library that keeps the interpreter's lock, where no handler runs
        hang = "lambda *_: (print(flush=True), ctypes.PyDLL(None).system(b'exec sleep 100 >&- 2>&-'))"
        process = wire.start(script=f"import ctypes\ntestbed.run_plan(setup, 'run.h5', progress={hang})")
        process.stdout.readline()
    if another_user:

        def refuse(*_):
            raise PermissionError

        monkeypatch.setattr("os.kill", refuse)
    command(*wire.off_words())
    monkeypatch.undo()
    assert wire.down
    assert process.wait(30) == (143 if how == "suspended" else -signal.SIGKILL)


def bench_file(wire, *changes):
    text = (wire.folder / "bench.toml").read_text("utf-8")
    for name, proxy in wire.proxies.items():
        text = re.sub(
            rf'(\n\[{name}\].*?address = )""', rf'\1"{proxy.address}"', text, count=1, flags=re.DOTALL
        )
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (wire.folder / "bench.toml").write_text(text, "utf-8")
    return ["off", "--bench", wire.folder / "bench.toml"]


@pytest.mark.parametrize(
    "change",
    [
        ("gain_db = 30 ", "gian_db = 30 "),
        ("[power_meter] ", "[power_meter]\naddress = ''\n[sensor] "),
        ("max_input_dbm = 20", "max_input_dbm = 20 dBm"),
        ("[paths.output]", "[paths.output"),
        ('driver = "rs-fsw"', 'driver = "rs-fws"'),
        ("drain_v = 24", "drain_v = 240"),
        ("pinch_off_v = -5", "pinch_off_v = 5"),
        ("[bias]", "[bais]"),
        ("[source]", "[source]\nname = 'SMW'"),
        ("[receiver]", "receiver"),
        ("[receiver]", ""),
        ("channel = 2", 'channel = "2"'),
        ("pinch_off_v = -5 ", "pinch_off_v = -0.5\nmax_gate_v = -2V\n#"),
        ("channel = 2", "chanel = 2\ntimeout_s = -1"),
        ('driver = "rs-smw"', "driver = “rs-smw”"),
    ],
)
def test_off_works_whatever_else_is_wrong_with_the_file(change, wire):
    wire.leave_on()
    result = command(*bench_file(wire, change))
    assert ("Switching off all the same" in result.stderr, wire.bias_moved_under_rf_s) == (True, None)


@pytest.mark.parametrize(
    "change", [("channel = 2", "output = 2"), ("channel = 2", "channel = two"), ("[drain]", "[d]")]
)
def test_off_never_guesses_which_output_is_the_drain(change, tmp_path):
    with Wire(tmp_path) as wire:
        wire.leave_on()
        assert "drain: OUT OF REACH" in command(*bench_file(wire, change), status=3).stderr
        assert (wire.rf_on, wire.gate_v, wire.drain_v, wire.harm()) == (False, -5, 24, [])
