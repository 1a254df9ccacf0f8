import numpy as np
import pytest

import testbed
from drivers import InstrumentError
from drivers.simulation.instruments import SimSource, SimSupply
from testbed.live import rig as rig_module
from testbed.live.safety import Signal
from tests.testbed.helpers import (
    QUICK_BIAS,
    SMALL,
    command,
    outside_lab,
    run_in,
    run_words,
    sets,
    setup_in,
    went_down_in_order,
)


@pytest.fixture
def worlds(monkeypatch):
    made, build = [], rig_module.build_world
    monkeypatch.setattr(
        rig_module, "build_world", lambda *arguments: made.append(build(*arguments)) or made[-1]
    )
    return made


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            "sweep.input_dbm=[0,14]",
            ["amplifier.max_input_dbm = 20", "ofdm at 14 dBm", "dB, which is the attenuation needed"],
        ),
        ("sweep.output_dbm=45", ["amplifier.max_input_dbm"]),
        ("paths.output.loss_db=12.5", ["receiver.damage_dbm = 20", "add 7.5 dB of attenuation"]),
        ("paths.meter.loss_db=10", ["power_meter.damage_dbm", "add 10.0 dB"]),
        ("driver_amplifier={gain_db=10,max_input_dbm=0}", ["driver_amplifier.max_input_dbm"]),
        ("sweep.frequencies_hz=400e9", ["source"]),
    ],
)
def test_an_unsafe_plan_exits_2_and_switches_nothing_on(change, words, tmp_path):
    with outside_lab(setup_in(tmp_path, *SMALL, change, rig="vsg-analyser")) as (lab, setup):
        message = command(*run_words(tmp_path, *setup.overrides), status=2).stderr
    assert [word for word in words if word not in message] == []
    assert (lab.world.events, (tmp_path / "run.h5").exists()) == ([], False)


def test_a_predistorters_peaks_are_checked_beforehand(tmp_path):
    near_the_limit = (*SMALL, "sweep.input_dbm=13.5")
    testbed.check_bench(setup_in(tmp_path, *near_the_limit))
    with pytest.raises(testbed.UnsafeError, match="with predistortion"):
        testbed.check_bench(setup_in(tmp_path, *near_the_limit, "sweep.predistortion=true"))


def test_peaks_between_the_samples_count():
    samples = np.sqrt(2) * np.cos(np.pi * (np.arange(64) + 0.5) / 2) + 0j  # every sample has magnitude 1
    assert Signal(samples, 1.0, 0.5).crest_db == pytest.approx(3.01, abs=0.01)


def test_a_level_that_reads_back_too_high_never_goes_on(tmp_path, worlds, monkeypatch):
    monkeypatch.setattr(SimSource, "set_level", lambda self, level_dbm: level_dbm + 20)
    with pytest.raises(testbed.UnsafeError):
        run_in(tmp_path, *SMALL)
    assert "rf on" not in worlds[0].events


def test_bias_goes_up_and_down_in_order_with_the_quiescent_current_set(tmp_path, worlds):
    run_in(tmp_path, *SMALL, "bias.quiescent_a=0.137", "bias.gate_step_v=0.2")
    events = worlds[0].events
    up = events[: events.index("rf on")]
    ramp_v = (2, *range(4, 25, 4))  # the first step is halved, to time the drain's meter
    assert list(dict.fromkeys(up))[:8] == ["gate -5.000", *(f"drain {volts}.000" for volts in ramp_v)]
    assert 0.5 * (float(up[-1].split()[1]) + 3) == pytest.approx(0.137, rel=0.05)
    assert went_down_in_order(events)
    assert worlds[0].harm == []


@pytest.mark.parametrize(
    ("change", "message", "points"),
    [
        ("bias.drain_limit_a=0.27", "overcurrent", 4),
        ("simulation.amplifier.threshold_v=-5.5", "flows with the gate at", 0),
        ("simulation.amplifier.threshold_v=-1", "no voltage up to -2 V", 0),
        ("simulation.receiver_error_db=-150", "no signal", 0),
    ],
)
def test_trouble_ends_the_run_with_the_bench_off(change, message, points, tmp_path, worlds):
    with pytest.raises(InstrumentError, match=message):
        run_in(tmp_path, *SMALL, change)
    world, run = worlds[0], testbed.open_log(tmp_path / "run.h5")
    assert (world.rf_on, world.drain_v, world.gate_v, world.harm) == (False, 0, 0, [])
    assert (run.status, len(run.indices)) == ("failed", points)


def test_the_gate_stays_on_while_the_drain_holds_its_charge(tmp_path, worlds, monkeypatch):
    measure = SimSupply.measure_voltage_v

    def charged(supply):
        # Like a real supply, it reads 0 V once switched off, whatever the capacitors hold.
        return (
            24.0
            if supply._name == "drain" and supply.is_on() and "rf on" in worlds[0].events
            else measure(supply)
        )

    monkeypatch.setattr(SimSupply, "measure_voltage_v", charged)
    with pytest.raises(InstrumentError, match=r"(?s)NOT DISCHARGED.*gate: left as it is"):
        run_in(tmp_path, *SMALL, "bias.discharge_s=0.1")
    assert worlds[0].gate_v == -5


def test_a_capture_with_a_gap_in_the_playback_is_retaken_a_few_times(tmp_path, monkeypatch):
    counts = iter([0, 0, 0, 1, 1, 1, *range(2, 100)])  # the probe, the first point twice, and the second
    monkeypatch.setattr(SimSource, "faults", lambda self: next(counts))
    with pytest.raises(InstrumentError, match="gaps in 4 captures"):
        run_in(tmp_path, *SMALL, "sweep.input_dbm=-30")
    assert testbed.open_log(tmp_path / "run.h5").indices == [0]


def test_a_second_run_on_the_same_instruments_is_refused(tmp_path):
    with outside_lab(setup_in(tmp_path, *SMALL, *QUICK_BIAS, rig="vsg-analyser")) as (_, setup):
        other, messages = tmp_path / "other", []
        testbed.write_rig(other, "vsg-analyser")

        def meanwhile(done, total, what):
            if done == 1:
                messages.append(command(*run_words(other, *setup.overrides), status=2).stderr)

        assert testbed.run_plan(setup, tmp_path / "run.h5", progress=meanwhile).status == "finished"
    assert "is in use by process" in messages[0]


def test_check_shows_identities_and_margins_with_rf_off(tmp_path):
    with outside_lab(setup_in(tmp_path, *SMALL, rig="vsg-analyser")) as (lab, setup):
        out = command("check", setup.plan_path, "--bench", setup.bench_path, *sets(*setup.overrides)).stdout
        assert lab.world.events == []
    assert "SMW200A" in out
    assert next(line for line in out.splitlines() if "receiver.damage" in line).split()[1:4] == [
        "0.00",
        "20.00",
        "20.00",
    ]
    assert "amplifier input" in command("check", "--bench", setup.bench_path, "--mock").stdout


def test_unfilled_addresses_run_only_with_mock(tmp_path):
    testbed.write_rig(tmp_path, "usrp")
    assert "fill in source.address" in command(*run_words(tmp_path), status=2).stderr


def test_a_scope_refuses_what_it_cannot_capture_before_rf_goes_on(tmp_path, worlds):
    for change in ("sweep.frequencies_hz=28e9", "waveform.symbol_duration_s=2e-3"):
        with pytest.raises(ValueError, match=r"receiver|source"):
            run_in(tmp_path, "sweep.schemes=ofdm", change, rig="vsg-scope")
        assert worlds[-1].events == []


def test_an_attenuator_whose_limit_is_no_whole_step_is_set_to_the_step_under_it(tmp_path):
    def most_db(max_db):
        plan = ("payload.blocks=4", "sweep.schemes=ofdm", "sweep.input_dbm=4", f"attenuator.max_db={max_db}")
        run = run_in(tmp_path, *plan, rig="usrp", name=f"{max_db}.h5")
        return run._record(0).burst.attenuation_db

    wanted_db = most_db(95)
    assert most_db(wanted_db - 0.9) == wanted_db - 1
