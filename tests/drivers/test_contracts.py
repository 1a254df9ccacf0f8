"""What every driver of a role has to do, whatever the instrument."""

import json
import math

import numpy as np
import pytest

from drivers.catalogue import CATALOGUE
from drivers.roles import InstrumentError, UnsupportedError
from tests.drivers.rigs import CARRIER_HZ, PERIOD, RATE_HZ, crest_db, dbm, mismatch_db, multitone

DURATION_S = 1.2 * PERIOD / RATE_HZ


@pytest.mark.parametrize(
    ("role", "driver"), [(role, driver) for role in CATALOGUE for driver in CATALOGUE[role]]
)
def test_opening_identifies_and_changes_nothing(rig, role, driver):
    instrument = rig.open("drain" if role == "supply" else role, driver)
    assert len(instrument.identity()) > 8
    assert instrument.identity().isprintable()
    json.dumps(instrument.read_back())
    instrument.close()
    instrument.close()
    assert rig.world.events == []
    assert rig.context.shared == {}


class TestSource:
    @pytest.fixture(params=CATALOGUE["source"])
    def source(self, rig, request):
        return rig.open("source", request.param)

    @pytest.mark.parametrize(("scale", "count"), [(1e-3, PERIOD), (40, 101)])
    def test_plays_the_waveform_at_the_level(self, rig, source, scale, count):
        period = multitone(count)
        source.check(CARRIER_HZ, RATE_HZ, count, -20 + crest_db(period))
        source.load(period * scale, RATE_HZ, CARRIER_HZ)
        for level_dbm in (-40, -20.123):
            found_dbm = source.set_level(level_dbm)
            assert found_dbm == pytest.approx(level_dbm, abs=0.011)
            assert not rig.world.rf_on
            source.rf_on()
            assert rig.world.output_dbm() == pytest.approx(found_dbm + 30, abs=0.02)
            heard, _ = rig.world.receive(CARRIER_HZ, RATE_HZ, count, level_dbm + 5)
            assert mismatch_db(heard, RATE_HZ, period) < -38
            source.rf_off()
        assert rig.world.events == ["rf on", "rf off"] * 2
        assert source.read_back()["frequency_hz"] == pytest.approx(CARRIER_HZ, abs=1)
        json.dumps(source.read_back())

    def test_never_gives_more_than_the_level(self, rig, source, monkeypatch):
        played, play = [], rig.world.play
        monkeypatch.setattr(
            rig.world, "play", lambda samples, *rest: (played.append(samples), play(samples, *rest))
        )
        burst = multitone() * np.hanning(PERIOD) * (np.arange(PERIOD) > 20)
        source.load(burst, RATE_HZ, CARRIER_HZ)
        source.set_level(-30)
        source.rf_on()
        source.rf_off()
        assert played
        for samples in played:
            assert dbm(samples) == pytest.approx(-30, abs=0.02)
            assert crest_db(samples) == pytest.approx(crest_db(burst), abs=0.02)

    def test_loading_turns_rf_off_and_needs_a_new_level(self, rig, source):
        source.load(multitone(), RATE_HZ, CARRIER_HZ)
        source.set_level(-30)
        source.rf_on()
        source.load(multitone(seed=1), RATE_HZ, 2 * CARRIER_HZ)
        assert not rig.world.rf_on
        with pytest.raises(InstrumentError, match="source"):
            source.rf_on()
        source.set_level(-30)
        source.rf_on()
        heard, _ = rig.world.receive(2 * CARRIER_HZ, RATE_HZ, PERIOD, -25)
        assert mismatch_db(heard, RATE_HZ, multitone(seed=1)) < -38

    def test_rf_off_works_at_once_and_rf_on_does_not(self, rig, source):
        source.rf_off()
        with pytest.raises(InstrumentError, match="source"):
            source.rf_on()
        assert rig.world.events == []

    def test_refuses_a_peak_it_cannot_give(self, rig, source):
        with pytest.raises(UnsupportedError, match="source"):
            source.check(CARRIER_HZ, RATE_HZ, PERIOD, 45)
        assert rig.world.events == []


class TestReceiver:
    @pytest.fixture(params=CATALOGUE["receiver"])
    def receiver(self, rig, request):
        receiver = rig.open("receiver", request.param)
        receiver.check(CARRIER_HZ, RATE_HZ, DURATION_S)
        receiver.tune(CARRIER_HZ, RATE_HZ)
        return receiver

    def test_captures_the_signal_in_root_milliwatts(self, rig, receiver):
        peak_dbm = -20 + crest_db(multitone()) + 1
        assert peak_dbm <= receiver.set_range(peak_dbm) < peak_dbm + 10
        rig.play(-10)
        capture = receiver.capture(DURATION_S)
        assert len(capture.samples) >= DURATION_S * capture.sample_rate_hz
        assert capture.sample_rate_hz == pytest.approx(RATE_HZ, rel=0.1)
        assert 0.5 * RATE_HZ <= capture.usable_bandwidth_hz <= capture.sample_rate_hz
        assert not capture.overrange
        one_period = capture.samples[: round(PERIOD * capture.sample_rate_hz / RATE_HZ)]
        assert dbm(one_period) == pytest.approx(-20, abs=0.05)
        assert mismatch_db(capture.samples, capture.sample_rate_hz, multitone()) < -38
        json.dumps(receiver.read_back())

    def test_flags_overrange_and_then_measures_noise(self, rig, receiver):
        full_scale_dbm = receiver.set_range(-20)
        rig.play(full_scale_dbm + 10)
        assert receiver.capture(DURATION_S).overrange
        rig.world.stop()
        quiet = receiver.capture(DURATION_S / 2)
        assert not quiet.overrange
        assert -130 < dbm(quiet.samples) < full_scale_dbm - 45

    def test_ranges_stop_at_both_ends(self, receiver):
        assert -100 < receiver.set_range(-150) < receiver.set_range(80) <= 40

    def test_refuses_a_record_it_cannot_hold(self, receiver):
        with pytest.raises(UnsupportedError, match="receiver"):
            receiver.check(CARRIER_HZ, RATE_HZ, 1000)


class TestSupply:
    @pytest.fixture(
        params=[(driver, {}) for driver in CATALOGUE["supply"]] + [("keysight-e36xx", {"model": "E3631A"})],
        ids=lambda choice: choice[1].get("model", choice[0]),
    )
    def open_supply(self, rig, request):
        driver, keys = request.param
        return lambda name, **more: rig.open(name, driver, **keys, **more)

    def test_gives_its_voltage_only_when_on(self, rig, open_supply):
        drain = open_supply("drain")
        drain.check(12, 0.5)
        drain.set_current_limit(0.5)
        drain.set_voltage(12)
        assert (drain.is_on(), drain.measure_voltage_v(), rig.world.drain_v) == (False, 0, 0)
        drain.set_output(True)
        assert (drain.is_on(), drain.measure_voltage_v(), drain.is_limiting()) == (True, 12, False)
        assert drain.measure_current_a() == pytest.approx(0.1)
        drain.set_voltage(0)
        assert drain.is_on()
        drain.set_voltage(5.5)
        drain.set_output(False)
        assert (drain.is_on(), drain.measure_current_a(), drain.is_limiting()) == (False, 0, False)
        assert rig.world.events == ["drain 12.000", "drain 0.000", "drain 5.500", "drain 0.000"]
        assert drain.read_back() == {"voltage_v": 5.5, "current_limit_a": 0.5, "on": False}

    def test_reversed_leads_give_a_negative_gate_that_outlasts_the_driver(self, rig, open_supply):
        gate = open_supply("gate", reversed_leads=True)
        gate.set_current_limit(0.01)
        gate.set_voltage(-4.5)
        gate.set_output(True)
        assert gate.measure_voltage_v() == -4.5
        gate.close()
        assert rig.world.events == ["gate -4.500"]

    def test_says_when_it_limits(self, open_supply):
        drain = open_supply("drain")
        drain.set_current_limit(0.05)
        drain.set_voltage(12)
        drain.set_output(True)
        assert drain.is_limiting()
        assert drain.measure_current_a() == pytest.approx(0.05)

    @pytest.mark.parametrize(("voltage_v", "current_a"), [(500, 0.1), (5, 500)])
    def test_refuses_what_it_cannot_give(self, open_supply, voltage_v, current_a):
        with pytest.raises(UnsupportedError, match="drain"):
            open_supply("drain").check(voltage_v, current_a)


@pytest.mark.parametrize("driver", CATALOGUE["attenuator"])
def test_attenuator_rounds_up_and_refuses(rig, driver):
    attenuator = rig.open("attenuator", driver)
    for asked_db, step_db in ((10.1, 10.25), (0, 0), (95, 95)):
        assert attenuator.set_attenuation(asked_db) == step_db == rig.world.attenuation_db
    for asked_db in (-1, 95.1, math.nan):
        with pytest.raises(UnsupportedError, match="attenuator"):
            attenuator.set_attenuation(asked_db)
    assert attenuator.read_back() == {"attenuation_db": 95}


@pytest.mark.parametrize("driver", CATALOGUE["power_meter"])
def test_power_meter_reads_mean_power(rig, driver):
    meter = rig.open("power_meter", driver)
    meter.zero()
    assert all(meter.read_dbm(CARRIER_HZ) < -65 for _ in range(5))
    for level_dbm in (-10, -30):
        rig.play(level_dbm)
        assert meter.read_dbm(CARRIER_HZ) == pytest.approx(level_dbm - 10, abs=0.02)
    assert meter.read_back()["frequency_hz"] == CARRIER_HZ
