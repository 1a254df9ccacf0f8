"""What a point costs on ``vsg-analyser``, counted at the emulators, and what must not be lost by saving."""

import itertools
import signal

import numpy as np
import pytest

import testbed
from benchmarks import bench_time, wire_meter
from drivers.emulators.lab import Lab
from drivers.roles import InstrumentError
from drivers.simulation import impairments
from drivers.simulation.world import World
from testbed.live import silence
from testbed.offline.run import record_of
from tests.testbed.helpers import QUICK_BIAS, run_in

SHORT = (*QUICK_BIAS[1:4], "payload.blocks=8")
# Twins need the same range.
TWINS = (
    *SHORT,
    *(f"schemes.{name}.type='ofdm'" for name in "abc"),
    "sweep.schemes=a,b,c",
    "sweep.input_dbm=[-4,-3]",
)


def listened(events):
    """After each burst that was a point, the length of each capture before the next, in quarters of the longest."""
    bursts, length, rf_on = [], 0, False
    for _, text in events:
        command = text.split(";")[0]
        if command.startswith("TRAC:IQ:RLEN "):
            length = int(command.split()[1])
        elif command == "OUTP1 1":
            bursts.append([])
        elif command == "INIT:IMM" and bursts and not rf_on:
            bursts[-1].append(length)
        rf_on = {"OUTP1 1": True, "OUTP1 0": False}.get(command, rf_on)
    longest = max(itertools.chain(*bursts))
    return [[round(4 * length / longest) for length in lengths] for lengths in bursts]


def noises_in(run):
    return [record_of(run, index).burst.noise for index in run.indices]


def repeated(noises):
    return [np.array_equal(*pair) for pair in itertools.pairwise(noises)]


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


def test_noise_is_captured_once_for_a_range_and_every_burst_is_listened_after(tmp_path):
    assert listened(record(tmp_path, *TWINS))[-6:] == [[4], [1], [1], [4], [1], [1]]
    assert repeated(noises_in(testbed.open_log(tmp_path / "run.h5"))) == [True, True, False, True, True]


def test_old_noise_is_captured_again(tmp_path, monkeypatch):
    monkeypatch.setattr(silence, "_OLD_S", 0.1)
    assert listened(record(tmp_path, *TWINS))[-6:] == [[4]] * 6


def test_with_noise_correction_every_point_takes_its_own(tmp_path):
    assert listened(record(tmp_path, *TWINS, "analysis.noise_correction=true"))[-6:] == [[4]] * 6
    assert not any(repeated(noises_in(testbed.open_log(tmp_path / "run.h5"))))


@pytest.mark.parametrize("step_db", [0.6, -0.6])
def test_noise_that_has_changed_is_captured_again(tmp_path, monkeypatch, step_db):
    digitise, points = impairments.digitise, []

    def noisy(samples, rate_hz, full_scale_dbm, truth, rng):
        density = {"noise_dbm_per_hz": -112.0 + step_db * (len(points) > 1)}
        return digitise(samples, rate_hz, full_scale_dbm, truth.model_copy(update=density), rng)

    monkeypatch.setattr(impairments, "digitise", noisy)
    plan = (*TWINS[:-1], "sweep.input_dbm=[-4]", "payload.blocks=40")
    noises = noises_in(
        run_in(tmp_path, *plan, rig="vsg-analyser", progress=lambda *point: points.append(point))
    )
    assert repeated(noises) == [False, True]
    assert len(noises[1]) == len(noises[0])
    assert 10 * np.log10(np.var(noises[1]) / np.var(noises[0])) == pytest.approx(step_db, abs=0.1)


@pytest.fixture
def labs(monkeypatch):
    """Those that runs start."""
    labs, start = [], Lab.__init__
    monkeypatch.setattr(Lab, "__init__", lambda lab, world: (start(lab, world), labs.append(lab))[0])
    return labs


def oscillating_after(monkeypatch, labs, point):
    """With RF off only, at 1.3 W and with no change in the drain current."""
    state, arriving = {"from": None}, World._arriving

    def on(world):
        return state["from"] is not None and not world.rf_on and world.events.count("rf on") > state["from"]

    def progress(done, total, what):
        if done == point and state["from"] is None:
            state["from"] = labs[0].world.events.count("rf on")

    monkeypatch.setattr(World, "_arriving", lambda world, *args: arriving(world, *args) + 0.36 * on(world))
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

    quick = (f"{name}.timeout_s=1" for name in ("gate", "drain"))
    with pytest.raises(InstrumentError, match="MAY NOT BE SAFE"):
        run_in(tmp_path, *TWINS, *quick, rig="vsg-analyser", progress=lose_the_supply)
    assert not labs[0].world.rf_on
    assert labs[0].emulators["source"].files


def test_no_time_goes_on_deleting_when_a_signal_is_pending(tmp_path, monkeypatch, labs):
    def tell_down(news):
        if labs and "rf on" in labs[0].world.events:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("testbed.live.news.News.tell_down", tell_down)
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *TWINS[:-1], "sweep.input_dbm=[-4]", rig="vsg-analyser")
    assert not [text for _, text in labs[0].commands if "WAV:DEL" in text]
    assert testbed.open_log(tmp_path / "run.h5").status == "finished"
