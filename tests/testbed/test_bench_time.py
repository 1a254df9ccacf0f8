"""What a point costs on ``vsg-analyser``, counted at the emulators, and what must not be lost by saving."""

import itertools

import numpy as np
import pytest

import testbed
from benchmarks import bench_time, wire_meter
from drivers.emulators.lab import Lab
from drivers.roles import InstrumentError
from drivers.simulation.world import World
from testbed.live import silence
from testbed.offline.run import record_of
from tests.testbed.helpers import QUICK_BIAS, run_in

SHORT = (*QUICK_BIAS[1:4], "payload.blocks=8")
# Twins need the same range, and neither is a harder drive than the other.
TWINS = (
    *SHORT,
    *(f"schemes.{name}.type='ofdm'" for name in "abc"),
    "sweep.schemes=a,b,c",
    "sweep.input_dbm=[-4,-3]",
)


def listened(events):
    """After each burst that was a point, whether the receiver captured before the next."""
    marks = "".join(
        {"OUTP1 1": "[", "OUTP1 0": "]", "INIT:IMM": "c"}.get(text.split(";")[0], "")
        for name, text in events[events.index(("stage", "point 0")) :]
        if name in ("source", "receiver")
    )
    return ["c" in burst.partition("]")[2] for burst in marks.split("[")[1:]]


def record(folder, *overrides):
    return wire_meter.record(*testbed.write_rig(folder, "vsg-analyser"), folder / "run.h5", overrides)


def test_the_starting_plan_takes_at_most_40_messages_a_point_and_one_upload_a_waveform(tmp_path):
    events = record(tmp_path, *SHORT, "sweep.input_dbm=[-4,-3,5]")
    time = bench_time.price(events)
    assert time.counts["uploads"] == 10  # nine schemes, of which one has two tunings
    assert len(time.point_messages) == 30
    assert max(time.point_messages) <= 40
    last_bias = max(n for n, (name, _) in enumerate(events) if name == "gate")
    deletions = [n for n, (_, text) in enumerate(events) if "WAV:DEL" in text]
    assert len(deletions) == 10
    assert deletions[0] > last_bias


def test_the_prices():
    events = [
        ("source", "MMEM:DATA 'a',<500000 bytes>"),
        ("stage", "point 0"),
        ("source", "SOUR1:BB:ARB:WAV:SEL 'a';*OPC;*ESR?"),
        *[("receiver", f"DISP:WIND:TRAC:Y:RLEV {level}") for level in (-3, -3, 0)],
        ("receiver", "INIT:IMM"),
        ("power_meter", "INIT:IMM"),
        ("wait", "0.25"),
    ]
    time = bench_time.price(events)
    assert time.total_s == pytest.approx(7 * 0.005 + 2.5 + 0.3 + 2 * 0.1 + 0.8 + 0.25)
    assert time.point_messages == [6]


def test_noise_is_captured_once_for_a_range_and_every_point_holds_it(tmp_path):
    # After the last the ammeter has had no time to settle, which may be a doubt.
    assert listened(record(tmp_path, *TWINS))[-6:-1] == [True, False, False, True, False]
    run = testbed.open_log(tmp_path / "run.h5")
    noises = [record_of(run, index).burst.noise for index in run.indices]
    assert [np.array_equal(*pair) for pair in itertools.pairwise(noises)] == [True, True, False, True, True]


def test_old_noise_is_captured_again(tmp_path, monkeypatch):
    monkeypatch.setattr(silence, "_OLD_S", 0.1)
    assert listened(record(tmp_path, *TWINS))[-6:] == [True] * 6


def test_every_burst_is_listened_after_if_the_current_does_not_show_the_output(tmp_path, monkeypatch):
    monkeypatch.setattr(World, "drain_current_a", World._quiescent_a)  # class A
    assert listened(record(tmp_path, *TWINS))[-6:] == [True] * 6


@pytest.fixture
def labs(monkeypatch):
    """Those that runs start."""
    labs, start = [], Lab.__init__
    monkeypatch.setattr(Lab, "__init__", lambda lab, world: (start(lab, world), labs.append(lab))[0])
    return labs


def oscillating_after(monkeypatch, labs, point):
    """With RF off only, at 1.3 W and a drain current that is still within the drift allowed."""
    state, arriving, current_a = {"from": None}, World._arriving, World.drain_current_a

    def on(world):
        return state["from"] is not None and not world.rf_on and world.events.count("rf on") > state["from"]

    def progress(done, total, what):
        if done == point and state["from"] is None:
            state["from"] = labs[0].world.events.count("rf on")

    monkeypatch.setattr(World, "_arriving", lambda world, *args: arriving(world, *args) + 0.36 * on(world))
    monkeypatch.setattr(World, "drain_current_a", lambda world: current_a(world) * (1.5 if on(world) else 1))
    return state, progress


@pytest.mark.parametrize("point", [1, 3, 5], ids=["shared noise", "own noise", "the last"])
def test_no_burst_follows_an_oscillation(tmp_path, monkeypatch, labs, point):
    state, progress = oscillating_after(monkeypatch, labs, point)
    with pytest.raises(InstrumentError, match=r"with RF off the output is 31\.\d dBm"):
        run_in(tmp_path, *TWINS, rig="vsg-analyser", progress=progress)
    assert labs[0].world.events.count("rf on") == state["from"] + 1


def test_a_resumed_run_has_the_same_noise(tmp_path):
    def stop(done, total, what):
        if done == 2:
            raise KeyboardInterrupt

    whole = run_in(tmp_path, *TWINS, rig="vsg-analyser", name="whole.h5")
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *TWINS, rig="vsg-analyser", progress=stop)
    resumed = run_in(tmp_path, *TWINS, rig="vsg-analyser", resume=True)
    for index in whole.indices:
        first, second = record_of(whole, index).burst, record_of(resumed, index).burst
        assert np.array_equal(first.noise, second.noise)
        assert np.array_equal(first.capture, second.capture)


def test_no_time_goes_on_deleting_after_a_shutdown_with_a_problem(tmp_path, monkeypatch, labs):
    monkeypatch.setattr("testbed.live.shutdown.PATIENCE_S", 0)

    def lose_the_supply(done, total, what):
        if done == 1:
            labs[0].emulators["drain"].execute = lambda message: b"what?\n"

    quick = (f"{name}.timeout_s=0.2" for name in ("gate", "drain"))
    with pytest.raises(InstrumentError, match="MAY NOT BE SAFE"):
        run_in(tmp_path, *TWINS, *quick, rig="vsg-analyser", progress=lose_the_supply)
    assert not labs[0].world.rf_on
    assert labs[0].emulators["source"].files
