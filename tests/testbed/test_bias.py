"""The bias loop on supplies that take their time. benchmarks/bias.py has 200 such starts."""

import pytest

import testbed
from benchmarks.bias import KINDS, BareSupply, seeded_start, start
from drivers.emulators.outputs import Manners
from drivers.roles import InstrumentError
from testbed.config.outputs import Outputs
from testbed.live.rig import Rig
from testbed.live.shutdown import Shutdown
from tests.testbed.helpers import SMALL, run_in

WORST = Manners(lag_s=0.3, capacitance_f=1e-3, sink_a=0.005, refresh_s=0.2, step_v=0.01)


def assert_sound(found):
    assert (found.error <= found.allowed, found.peak < 1.9, found.harm) == (True, True, [])


@pytest.mark.parametrize("seed", range(20))
def test_a_seeded_start(seed):
    assert_sound(seeded_start(seed))


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("seed", range(6))
def test_a_seeded_start_of_a_harder_kind(kind, seed):
    assert_sound(seeded_start(seed, kind))


@pytest.mark.parametrize("quiescent_a", [0.02, 0.01, 0.005])
def test_a_small_current_on_fine_supplies(quiescent_a):
    assert_sound(start(Manners(), Manners(), 3.0, -3.001, pinch_off_v=-3.1, quiescent_a=quiescent_a))


def test_a_lagging_gate_whose_pinch_off_is_0_v():
    assert_sound(start(WORST, Manners(), 3.0, 0.3, pinch_off_v=0, max_gate_v=2, quiescent_a=0.03))


@pytest.mark.parametrize("phase_s", [0.02, 0.3, 0.65, 0.7, 0.95])
def test_a_drain_meter_is_timed_over_a_whole_period(phase_s):
    slow = Manners(refresh_s=1.0, refresh_phase_s=phase_s)
    assert_sound(start(Manners(), slow, 3.0, pinch_off_v=-3.3, drain_v=3.3))


def test_an_ammeter_that_is_slower_than_the_voltmeter_does_not_end_off_target(monkeypatch, caplog):
    shown = {}

    def stale(supply):
        output = supply.output
        return shown.setdefault(output.world.clock.now_s // 0.9, round(output.measured_a, 3))

    monkeypatch.setattr(BareSupply, "measure_current_a", stale)
    for threshold_v in (-3.0, -3.05, -3.1):
        shown.clear()
        assert start(Manners(), Manners(), 0.5, threshold_v).error <= 0.05
    assert "raise bias.settle_s" in caplog.text


@pytest.mark.parametrize(
    "manners", [Manners(lag_s=0.06), Manners(capacitance_f=470e-6), Manners(refresh_s=0.1)]
)
@pytest.mark.parametrize("settle_s", [0, 0.05])
def test_each_manner_alone_lands_within_the_tolerance(manners, settle_s):
    assert start(manners, manners, 0.5, settle_s=settle_s).error <= 0.05


@pytest.mark.parametrize(("gate", "drain"), [(WORST, WORST), (WORST, Manners()), (Manners(), WORST)])
@pytest.mark.parametrize("threshold_v", [-3.0, -3.013, -3.029, -3.047])
def test_the_steepest_device_on_the_worst_supplies(gate, drain, threshold_v):
    assert_sound(start(gate, drain, 3.0, threshold_v))


@pytest.mark.parametrize(("a_per_v", "threshold_v", "error"), [(1.5, -3.002, 0.07), (2.0, -3.004, 0.08)])
def test_coarse_steps_end_on_the_nearest_and_say_so(a_per_v, threshold_v, error, caplog):
    coarse = Manners(step_v=0.01)
    assert start(coarse, coarse, a_per_v, threshold_v).error == pytest.approx(error, abs=0.005)
    assert "nearest step" in caplog.text


def test_steps_that_are_far_too_coarse_are_an_error():
    with pytest.raises(InstrumentError, match="resolution"):
        start(Manners(step_v=0.1), Manners(), 3.0)


def test_the_drain_stays_off_if_the_gate_never_arrives(monkeypatch):
    switched = []
    monkeypatch.setattr(BareSupply, "set_output", lambda supply, on: switched.append(supply.output.terminal))
    with pytest.raises(InstrumentError, match=r"gate: it measures 0\.00 V"):
        start(WORST, WORST, 0.5)
    assert switched == ["gate"]


def test_efficiency_is_not_taken_from_a_stale_ammeter(tmp_path):
    plan = (*SMALL, "sweep.schemes=ofdm", "capture.settle_s=0.001", "payload.blocks=4")
    old = run_in(tmp_path / "old", *plan, "simulation.instruments=old", rig="vsg-analyser").analyze()
    for point, ideal in zip(old, run_in(tmp_path / "sim", *plan).analyze(), strict=True):
        assert point.drain_efficiency_percent == pytest.approx(ideal.drain_efficiency_percent, rel=0.01)


@pytest.mark.parametrize("refresh_s", [0.2, 1.0])
@pytest.mark.parametrize("left_on", [True, False])
def test_the_shutdown_does_not_trust_a_drain_that_has_yet_to_rise(refresh_s, left_on, tmp_path, monkeypatch):
    monkeypatch.setattr("time.sleep", None)
    setup = testbed.load_setup(testbed.write_rig(tmp_path, "sim")[0])
    rig = Rig(setup.bench, tmp_path, mock=True)
    world = rig.world
    gate = rig.instruments["gate"] = BareSupply(world, "gate", Manners())
    drain = rig.instruments["drain"] = BareSupply(world, "drain", Manners(lag_s=0.3, refresh_s=refresh_s))
    for supply, voltage_v in ((gate, -5), (drain, 4)):
        supply.set_voltage(voltage_v)
        supply.set_output(True)
    drain.set_output(left_on)
    shutdown = Shutdown(Outputs.of(setup.bench, tmp_path))
    shutdown.attempt(rig.reach)
    world.clock.finish()
    seen = [event for event in world.events if event.startswith(("gate", "drain"))]
    assert (seen, shutdown.problems) == (["gate -5.000", "drain 4.000", "drain 0.000", "gate 0.000"], [])
