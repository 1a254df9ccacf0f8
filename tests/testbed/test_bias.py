"""The bias loop on supplies that take their time. benchmarks/bias.py has 200 such starts."""

import pytest

from benchmarks.bias import BareSupply, seeded_start, start
from drivers.emulators.outputs import Manners
from drivers.roles import InstrumentError
from tests.testbed.helpers import SMALL, run_in

WORST = Manners(lag_s=0.3, capacitance_f=1e-3, sink_a=0.005, refresh_s=0.2, step_v=0.01)


def assert_sound(found):
    assert (found.error <= found.allowed, found.peak < 1.9, found.harm) == (True, True, [])


@pytest.mark.parametrize("seed", range(20))
def test_a_seeded_start(seed):
    assert_sound(seeded_start(seed))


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


def test_ctrl_c_in_the_drains_first_step_waits_for_its_meter_before_the_shutdown(monkeypatch):
    seen, sound = [], BareSupply.measure_voltage_v

    def interrupt(supply):
        if supply.output.terminal == "drain":
            monkeypatch.setattr("testbed.live.bias.time.sleep", supply.output.world.clock.spend)
            seen.append(supply)
            raise KeyboardInterrupt
        return sound(supply)

    monkeypatch.setattr(BareSupply, "measure_voltage_v", interrupt)
    with pytest.raises(KeyboardInterrupt):
        start(Manners(), WORST, 0.5)
    assert sound(seen[0]) == 4
