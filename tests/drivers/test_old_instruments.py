"""Units with older firmware and fewer options, and the related models that share a command set."""

import numpy as np
import pytest

from drivers.contract.signals import CARRIER_HZ, PERIOD, RATE_HZ, dbm, mismatch_db, multitone
from drivers.roles import InstrumentError, UnsupportedError
from tests.drivers.rigs import Rig
from tests.drivers.test_generators import ready
from tests.drivers.test_procedures import EXPECTED, name_of, power_meter, source
from tests.drivers.test_receivers import SCOPES, tuned


@pytest.fixture
def old():
    with Rig("old") as rig:
        yield rig


@pytest.mark.parametrize(
    ("procedure", "driver"),
    [(source, "rs-smw"), (source, "keysight-mxg"), (power_meter, "rs-nrp"), (power_meter, "keysight-u2000")],
)
def test_old_generators_and_sensors_give_the_same_levels(old, procedure, driver):
    assert procedure(old, old.open(name_of(procedure), driver)) == pytest.approx(
        EXPECTED[procedure], abs=0.05
    )


@pytest.mark.parametrize("driver", [*SCOPES, "rs-fsw", "keysight-xseries"])
def test_old_receivers_capture_the_same_signal(old, driver):
    receiver = tuned(old, driver)
    receiver.check(CARRIER_HZ, RATE_HZ, 1e-4)
    capture = receiver.capture(PERIOD / RATE_HZ)
    assert dbm(capture.samples) == pytest.approx(-20, abs=0.05)
    assert mismatch_db(capture.samples, capture.sample_rate_hz, multitone()) < -38


def test_an_xseries_without_a_rate_command_is_given_a_bandwidth(old):
    receiver = old.open("receiver", "keysight-xseries")
    for rate_hz, taken_hz, usable_hz in ((20e6, 22.5e6, 16e6), (100e6, 45e6, 25e6)):
        receiver.check(CARRIER_HZ, rate_hz, 1e-4)
        found = receiver.read_back()
        assert (found["sample_rate_hz"], found["usable_bandwidth_hz"]) == pytest.approx((taken_hz, usable_hz))
    with pytest.raises(UnsupportedError, match="max_samples"):  # which would fit at the rate asked for
        receiver.check(CARRIER_HZ, 20e6, 0.19)


def test_an_xseries_that_reports_a_rate_but_takes_none(old):
    receiver, analyser = old.open("receiver", "keysight-xseries"), old.lab.emulators["receiver"]
    analyser.on("WAVeform:SRATe?", lambda end="": {"MIN": 10.0, "MAX": 45e6}.get(end, analyser.state["rate"]))
    receiver.tune(CARRIER_HZ, RATE_HZ)
    assert receiver.capture(1e-5).sample_rate_hz == pytest.approx(22.5e6)


def test_check_finds_a_tuning_command_that_an_analyser_rejects(rig):
    receiver = rig.open("receiver", "rs-fsw")
    rig.lab.emulators["receiver"].off("TRACe:IQ:SRATe")
    with pytest.raises(InstrumentError, match="TRAC:IQ:SRAT"):
        receiver.check(CARRIER_HZ, RATE_HZ, 1e-4)


@pytest.mark.parametrize(
    ("driver", "slow_hz", "fast_hz"),
    [("keysight-infiniium", 1.25e9, 2.5e9), ("tektronix-mso", 1.25e9, 3.125e9)],
)
@pytest.mark.parametrize("keys", [{}, {"bandwidth_hz": 4e9}])
def test_a_scope_whose_bandwidth_falls_with_its_rate_samples_faster(old, driver, slow_hz, fast_hz, keys):
    receiver = tuned(old, driver, **keys)
    receiver.capture(1e-5)
    assert receiver.read_back()["rf_sample_rate_hz"] == pytest.approx(fast_hz)
    receiver.close()
    with pytest.raises(UnsupportedError, match="bandwidth is 500 MHz, under the band edge of 508 MHz"):
        old.open("receiver", driver, sample_rate_hz=slow_hz, **keys).check(CARRIER_HZ, RATE_HZ, 1e-5)


def test_an_infiniium_that_gives_no_limits_still_refuses_a_carrier_past_them(old):
    with pytest.raises(UnsupportedError, match="bandwidth is 4000 MHz"):
        old.open("receiver", "keysight-infiniium").check(4.5e9, RATE_HZ, 1e-5)


def test_an_infiniium_that_gives_no_bandwidth_needs_it_in_the_bench_file(old):
    for keys in ({}, {"bandwidth_hz": 1e9}):
        receiver = old.open("receiver", "keysight-infiniium", **keys)
        old.lab.emulators["receiver"].lack("ACQuire:BANDwidth")
        if keys:
            receiver.check(CARRIER_HZ, RATE_HZ, 1e-5)
        else:
            with pytest.raises(UnsupportedError, match="Set bandwidth_hz"):
                receiver.check(CARRIER_HZ, RATE_HZ, 1e-5)


def test_an_overdriven_infiniium_is_overrange_whatever_code_it_stops_at(old):
    receiver = tuned(old, "keysight-infiniium")
    old.play(10)
    assert receiver.capture(1e-5).overrange
    assert 31232 in np.frombuffer(old.lab.emulators["receiver"]._data(), "<i2")


def test_smw_wideband_mode_follows_the_signal(rig):
    source, state = ready(rig, "rs-smw"), rig.lab.emulators["source"].state
    assert state["wideband"]
    source.load(multitone(), 2e6, CARRIER_HZ)
    assert not state["wideband"]


def test_an_mxg_limit_counts_only_when_it_is_enabled(rig):
    source = ready(rig, "keysight-mxg")
    rig.lab.emulators["source"].state |= {"ceiling": -25, "limited": False}
    assert source.set_level(-20) == -20


@pytest.mark.parametrize(("keys", "protected"), [({}, True), ({"search_protection": False}, False)])
def test_an_mxg_is_held_down_during_its_power_search(rig, keys, protected):
    ready(rig, "keysight-mxg", **keys)
    assert rig.lab.emulators["source"].state["protection"] is protected


@pytest.mark.parametrize(
    ("name", "driver", "identity"),
    [
        ("source", "keysight-mxg", "Agilent Technologies, E8267D, US1, C.06.10"),
        ("source", "rs-smw", "Rohde&Schwarz,SMCV100B,1432.7000K02/1,4.90"),
        *(
            ("receiver", "rs-fsw", f"Rohde&Schwarz,{model},1/1,1.5")
            for model in ("FPS-7", "FPL1003", "FSWP-26")
        ),
    ],
)
def test_related_models_are_accepted(rig, name, driver, identity):
    cls, settings = rig.settings(name, driver)
    rig.lab.emulators[name].identity = identity
    instrument = cls(settings, rig.context, name)
    rig.callback(instrument.close)
    instrument.check(CARRIER_HZ, RATE_HZ, *((512, -20) if name == "source" else (1e-4,)))
    assert name == "source" or "frfdm" in rig.lab.emulators[name].channels


@pytest.mark.parametrize(
    ("identity", "keys", "most"),
    [
        ("TENMA 72-2705 V2.0", {}, (30, 3)),
        ("TENMA 72-2710 V6.6", {}, (30, 5)),
        ("TENMA72-2550V2.0", {}, (60, 3)),
        ("KORAD KD6005P V2.2", {}, (60, 5)),
        ("S-LS-31 V2.0", {"any_identity": True}, (30, 5)),
    ],
)
def test_korads_relatives_have_their_own_ratings(rig, identity, keys, most):
    cls, settings = rig.settings("drain", "korad", **keys)
    rig.lab.emulators["drain"].identity = identity
    drain = cls(settings, rig.context, "drain")
    rig.callback(drain.close)
    drain.check(*most)
    for too_much in ((most[0] + 1, 1), (1, most[1] + 0.2)):
        with pytest.raises(UnsupportedError):
            drain.check(*too_much)


@pytest.mark.parametrize("driver", ["sim", "rigol-dp800", "keysight-e36xx", "korad"])
def test_a_supply_that_limits_does_not_hold_its_voltage(rig, driver):
    drain = rig.open("drain", driver)
    drain.set_current_limit(0.05)
    drain.set_voltage(12)
    drain.set_output(True)
    assert (drain.is_limiting(), drain.measure_voltage_v()) == (True, 6)


def test_an_old_supply_lags_charges_and_shows_it_late(old):
    gate, clock = old.open("gate", "rigol-dp800"), old.world.clock
    gate.set_current_limit(0.01)
    gate.set_voltage(5.004)
    gate.set_output(True)
    assert old.world.gate_v == 0
    clock.spend(0.25)
    assert (gate.is_limiting(), old.world.gate_v) == (True, pytest.approx(2.4, abs=0.2))
    assert gate.measure_voltage_v() < old.world.gate_v
    clock.spend(0.5)
    assert (gate.is_limiting(), gate.measure_voltage_v()) == (False, 5)


def test_a_sensor_refuses_a_carrier_without_taking_a_reading(rig):
    meter = rig.open("power_meter", "rs-nrp")
    meter.check(CARRIER_HZ)
    with pytest.raises(UnsupportedError, match="carrier"):
        meter.check(28e9)
    assert "FETC?" not in rig.sent()
