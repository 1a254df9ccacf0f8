"""The bench is not what its file says, or the amplifier fails. The proxies are the judge."""

import numpy as np
import pytest

import testbed
from tests.testbed.helpers import SMALL, command, run_in, setup_in
from tests.wire.bench import Wire, change_amplifier, oscillate, weaken
from tests.wire.scenarios import healthy_run, troubled_run


@pytest.fixture(autouse=True)
def unguarded(monkeypatch):
    """What is seen is then the controller's own work. Runs in a process of their own keep their guardian."""
    monkeypatch.setattr("testbed.live.session.Guardian", lambda *_: None)


def stopped(wire, *words):
    message = command(*wire.run_words(), status=3).stderr
    assert (wire.harm(), wire.down, wire.bias_moved_under_rf_s) == ([], True, None)
    assert [word for word in words if word not in message] == [], message
    return testbed.open_log(wire.folder / "run.h5")


@pytest.mark.parametrize(
    ("declared", "true", "words"),
    [
        (["paths.input.loss_db=11"], ["paths.input.loss_db=1"], ["gain is 40.0 dB", "pad is not fitted"]),
        ([], ["driver_amplifier.gain_db=20"], ["amplifier.gain_db = 30", "driver amplifier"]),
        (["sweep.input_dbm=[10,5,0]"], ["driver_amplifier.gain_db=20"], ["driver amplifier"]),
        (["sweep.output_dbm=25"], ["paths.output.loss_db=60"], ["power sensor", "paths.output"]),
        ([], ["paths.output.loss_db=20"], ["power sensor", "paths.output"]),
        ([], ["paths.meter.loss_db=20"], ["power sensor", "paths.meter"]),
        (["amplifier.gain_tolerance_db=1"], ["simulation.amplifier.gain_db=32"], ["gain is 32.0 dB"]),
        (
            ["paths.output.loss_db=22"],
            ["paths.output.loss_db=17"],
            ["would pass receiver.damage_dbm by 3.0 dB"],
        ),
        ([], ["simulation.amplifier.gain_db=5"], ["far under amplifier.gain_db"]),
    ],
)
def test_a_false_declaration_is_found_by_the_first_probe(declared, true, words, tmp_path):
    with Wire(tmp_path, *declared, true=true) as wire:
        run = stopped(wire, *words)
    assert (len(wire.bursts), run.indices, run.status) == (1, [], "failed")
    assert words[0] in run.probes[-1].problem


def test_saturation_given_in_watts(tmp_path):
    with Wire(tmp_path, "amplifier.saturation_dbm=10", "paths.output.loss_db=10") as wire:
        stopped(wire, "amplifier.saturation_dbm = 10", "watts")
    assert wire.output_dbm(wire.bursts[-1].peak_dbm) < 22


def test_a_saturation_that_is_a_little_too_low_does_not_reach_the_receivers_limit(tmp_path):
    declared = ("paths.output.loss_db=21", "sweep.input_dbm=[0,5,10]")
    with Wire(tmp_path, *declared, true=["simulation.amplifier.saturation_dbm=44"]) as wire:
        stopped(wire, "receiver.damage_dbm", "Add attenuation")


def test_a_bench_with_no_margin_runs_if_it_is_as_declared(tmp_path):
    with Wire(tmp_path, "paths.output.loss_db=20", "sweep.input_dbm=[0,5,10]") as wire:
        command(*wire.run_words())
    assert wire.harm() == []


@pytest.mark.parametrize("saturation_dbm", [40, 43])
def test_gain_within_the_tolerance_still_counts_against_the_input_limit(saturation_dbm, tmp_path):
    true = ["simulation.source_error_db=4", f"simulation.amplifier.saturation_dbm={saturation_dbm}"]
    with Wire(tmp_path, "sweep.input_dbm=[0,10]", true=true) as wire:
        assert stopped(wire, "gain is 4.0 dB over", "max_input_dbm").indices == [0, 1]


@pytest.mark.parametrize(
    "plan", [("sweep.output_dbm=39.5",), ("limits.search=true", "limits.evm_db=-5", "limits.aclr_db=5")]
)
def test_the_servo_and_the_search_stay_under_the_limit_as_measured(plan, tmp_path):
    with Wire(tmp_path, "sweep.schemes=ofdm", *plan, true=["simulation.source_error_db=4"]) as wire:
        command(*wire.run_words())
    assert wire.harm() == []
    assert max(wire.input_dbm(burst.peak_dbm) for burst in wire.bursts) == pytest.approx(19.5, abs=0.2)


def test_a_pad_removed_after_calibrating(tmp_path):
    with Wire(tmp_path, "paths.input.loss_db=11") as wire:
        steps = iter(["sensor", "through"])
        testbed.calibrate_bench(
            setup_in(tmp_path, *wire.overrides), ask=lambda _: wire.world.connect(next(steps))
        )
    with Wire(tmp_path, "paths.input.loss_db=11", true=["paths.input.loss_db=1"]) as wire:
        stopped(wire, "gain is 40.0 dB", "more than 3 dB over")


def test_gate_and_drain_swapped(tmp_path):
    with Wire(tmp_path) as wire:
        first, second, _ = wire.lab.emulators["gate"].outputs
        first.wire("drain", reversed_leads=False)
        second.wire("gate", reversed_leads=True)
        stopped(wire, "gate: its supply is limiting", "swapped")
    assert (wire.highest_v[2], wire.bursts) == (0, [])


@pytest.mark.parametrize(
    ("plan", "change", "idle_a", "words"),
    [
        (
            "sweep.output_dbm=[25,30,35]",
            weaken(60),
            0.0,
            ["gain has collapsed from 30.0 to -30", "is 0.000 A"],
        ),
        ("sweep.output_dbm=[25,30,35]", weaken(10), None, ["gain has collapsed"]),
        ("sweep.input_dbm=[-14,-10,-6,0]", oscillate(), None, ["dBm, is not our signal", "oscillates"]),
        ("sweep.input_dbm=[8,9,10]", oscillate(0.6, 0.001), None, ["not our signal"]),
        ("sweep.input_dbm=[8,9,10]", lambda output, _: np.conj(output), None, ["not our signal"]),
        ("sweep.input_dbm=[-4,0,4]", None, 0.8, ["is 0.800 A", "runaway"]),
    ],
)
def test_no_burst_follows_the_one_that_meets_a_failed_amplifier(plan, change, idle_a, words, tmp_path):
    with Wire(tmp_path, plan) as wire:
        wire.at_burst(6, lambda: change_amplifier(wire.world, change, idle_a))
        stopped(wire, *words)
    assert len(wire.bursts) == 6


def test_a_gate_that_starts_to_draw_current(tmp_path, monkeypatch):
    with Wire(tmp_path) as wire:
        gate = wire.lab.emulators["gate"].outputs[0]
        sound = type(gate)._demand_a
        leaking = property(lambda output: 0.05 if output is gate else sound.fget(output))
        wire.at_burst(4, lambda: monkeypatch.setattr(type(gate), "_demand_a", leaking))
        stopped(wire, "gate: its supply is limiting")
    assert len(wire.bursts) == 4


@pytest.mark.parametrize(
    "plan",
    [
        ("sweep.input_dbm=[10,-10]", "sweep.frequencies_hz=[2e9,3e9]"),
        ("sweep.output_dbm=[37,20]",),
        ("sweep.input_dbm=7", "sweep.predistortion=true", "predistortion.iterations=1", "sweep.schemes=slm"),
    ],
)
def test_each_carrier_starts_far_down_and_probes_are_kept_but_are_not_points(plan, tmp_path):
    with Wire(tmp_path, *plan) as wire:
        command(*wire.run_words())
    run = testbed.open_log(tmp_path / "run.h5")
    assert wire.harm() == []
    for frequency_hz in run.plan.sweep.frequencies_hz:
        first = next(burst for burst in wire.bursts if burst.frequency_hz == frequency_hz)
        probe = next(probe for probe in run.probes if probe.frequency_hz == frequency_hz)
        assert wire.input_dbm(first.peak_dbm) + 20 < 20
        assert probe.input_dbm == pytest.approx(wire.input_dbm(first.level_dbm))
        assert (probe.output_dbm, probe.meter_dbm) == pytest.approx((probe.input_dbm + 30,) * 2, abs=0.1)
    assert [point.setting for point in run.analyze()] == run.plan.settings()


@pytest.mark.parametrize(
    ("rig", "plan"),
    [
        ("usrp", ["simulation.noise_dbm_per_hz=-100"]),
        ("vsg-scope", ["simulation.channel=rayleigh", "simulation.seed=2", "sweep.repeats=3"]),
        (
            "sim",
            [
                "simulation.channel=rayleigh",
                "simulation.seed=5",
                "sweep.repeats=3",
                "waveform.symbol_duration_s=3.2e-6",
            ],
        ),
    ],
)
def test_noise_and_long_echoes_are_no_fault(rig, plan, tmp_path):
    run = run_in(tmp_path, "payload.blocks=8", "sweep.schemes=ofdm", "sweep.input_dbm=[-4,4]", *plan, rig=rig)
    assert len(run.indices) == len(run.plan.settings())


def test_the_checks_that_cannot_be_made_are_named(tmp_path):
    bench, plan = testbed.write_rig(tmp_path, "usrp")
    tables = bench.read_text("utf-8").split("\n\n")
    bench.write_text(
        "\n\n".join(t for t in tables if not t.startswith(("[power_meter]", "[paths.meter]"))), "utf-8"
    )
    note = "gain and output power cannot be checked"
    checked = command("check", plan, "--bench", bench, "--mock")
    assert note in checked.stderr
    assert (
        next(line for line in checked.stdout.splitlines() if "receiver.damage" in line).split()[-2] == "6.00"
    )
    assert note in run_in(tmp_path, *SMALL).warnings[0]


def test_probes_do_not_wait_to_settle(tmp_path):
    with Wire(tmp_path, "capture.settle_s=3600", "sweep.input_dbm=8") as wire:
        wire.at_burst(3, lambda: change_amplifier(wire.world, weaken(30)))
        assert len(stopped(wire, "collapsed").probes) == 3


@pytest.mark.parametrize("seed", range(4))
def test_a_few_of_the_benchmarks_troubled_runs(seed, tmp_path):
    story, _, wrong = troubled_run(tmp_path, seed)
    assert wrong == [], story


@pytest.mark.parametrize("seed", range(8))
def test_a_few_of_the_benchmarks_healthy_runs(seed, tmp_path):
    assert healthy_run(tmp_path, seed)[1] < 6
