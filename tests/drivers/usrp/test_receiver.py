import contextlib
import math

import numpy as np
import pytest

from drivers.roles import InstrumentError, UnsupportedError
from drivers.simulation.truth import Simulation
from drivers.usrp.radio import wait_for
from tests.drivers.usrp.rig import CARRIER_HZ, error_db, power_dbm, waveform

SECOND_RADIO = {"address": "type=stand-in,serial=B"}
RADIOS = pytest.mark.parametrize("receiver", [{}, SECOND_RADIO], ids=["one radio", "two radios"])
SPOILERS = {
    "overflow": "'overflow'",
    "lost_packet": "packets were lost",
    "silent_gap": "missing or stale samples",
    "short_capture": "the stream ended after",
    "late_command": "'late'",
    "timeout": "'timeout'",
    "bad_packet": "'bad_packet'",
    "broken_chain": "'broken_chain'",
    "alignment": "'alignment'",
    "underflow": "the source reported",
    "underflow_in_packet": "the source reported",
    "seq_error": "the source reported",
    "seq_error_in_packet": "the source reported",
}


def assert_clean(rig, duration_s=0.003):
    capture = rig.receiver.capture(duration_s)
    assert len(capture.samples) == math.ceil(duration_s * 5e6)
    assert error_db(capture.samples, rig.period) < -45
    assert power_dbm(capture.samples) == pytest.approx(-30, abs=0.01)
    assert not capture.overrange


@RADIOS
def test_a_capture_is_the_waveform_in_milliwatts_on_any_range(prepared, receiver):
    rig = prepared(receiver=receiver)
    rig.source.rf_on()
    assert_clean(rig, 0.03)
    rig.receiver.set_range(-15)
    assert_clean(rig)
    rig.source.rf_off()
    assert power_dbm(rig.receiver.capture(0.003).samples) < -70


@RADIOS
@pytest.mark.parametrize(("fault", "cause"), SPOILERS.items())
def test_a_spoilt_capture_is_retaken_and_never_returned(prepared, receiver, fault, cause):
    rig = prepared(receiver=receiver | {"retries": 2})
    rig.source.rf_on()
    rig.uhd.inject(fault, 2)
    assert_clean(rig)
    assert rig.said().count("capture discarded") == 2
    rig.uhd.inject(fault, 3)
    with pytest.raises(InstrumentError, match=rf"receiver \(USRP.*no clean capture in 3 tries.*{cause}"):
        rig.receiver.capture(0.003)
    assert_clean(rig)


def test_surplus_samples_do_not_reach_the_next_capture(prepared):
    rig = prepared(receiver={"retries": 0})
    rig.source.rf_on()
    rig.uhd.inject("long_capture")
    assert_clean(rig)
    assert_clean(rig)


def test_a_read_that_ends_within_the_last_packet_is_not_a_short_capture(open_rig):
    rig = open_rig(receiver={"retries": 0, "lead_in_s": 0})
    rig.receiver.tune(CARRIER_HZ, 250e3)
    assert len(rig.receiver.capture(0.101).samples) == 25_250  # a read is 0.1 s


def test_a_lock_lost_during_a_capture_spoils_it(prepared):
    rig = prepared()
    rig.uhd.inject("unlocked", after=1)
    rig.receiver.capture(0.001)
    assert "discarded: the LO is not locked" in rig.said()


@pytest.mark.parametrize(("clock_source", "text"), [(None, "LO is not"), ("external", "reference is not")])
def test_tuning_waits_for_lock_but_not_for_ever(open_rig, clock_source, text):
    rig = open_rig(receiver={"timeout_s": 0.05, "clock_source": clock_source})
    rig.uhd.inject("unlocked", math.inf)
    with pytest.raises(InstrumentError, match=text):
        rig.receiver.tune(CARRIER_HZ, 5e6)


@RADIOS
def test_playback_that_dies_in_a_capture_is_restarted_but_rf_off_is_final(prepared, receiver):
    rig = prepared(receiver=receiver)
    rig.source.rf_on()
    receive = rig.world.receive

    def die_first(*arguments):
        rig.world.receive = receive
        rig.uhd.inject("send_error")
        assert wait_for(lambda: not rig.world.rf_on, 30)
        return receive(*arguments)

    rig.world.receive = die_first
    assert_clean(rig)
    assert rig.source.faults() == 1
    rig.source.rf_off()
    rig.receiver.capture(0.001)
    assert rig.world.events == ["rf on", "rf off"] * 2


@pytest.mark.parametrize(
    ("peak_dbm", "full_scale_dbm"), [(-20.5, -20), (-20, -19), (30, 5), (-200, -71), (-math.inf, -71)]
)
def test_the_range_is_the_most_sensitive_that_holds_the_peak(prepared, peak_dbm, full_scale_dbm):
    rig = prepared()
    assert rig.receiver.set_range(peak_dbm) == full_scale_dbm
    rig.receiver.tune(3.5e9, 5e6)
    assert rig.receiver.read_back()["gain_db"] == 5 - full_scale_dbm


def test_clipping_is_flagged(prepared):
    rig = prepared()
    rig.source.rf_on()
    rig.receiver.set_range(-28)
    assert rig.receiver.capture(0.002).overrange


@pytest.mark.parametrize(
    ("settings", "rate_hz", "usable_hz"),
    [
        ({"master_clock_hz": 61.44e6}, 5.12e6, 4.096e6),
        ({"master_clock_hz": 25e6}, 6.25e6, 5e6),  # not an odd fraction of the clock, which would droop
        ({"bandwidth_hz": 2e6}, 5e6, 2e6),
    ],
)
def test_a_capture_states_its_true_rate_and_usable_band(prepared, settings, rate_hz, usable_hz):
    rig = prepared(receiver=SECOND_RADIO | settings)
    rig.source.rf_on()
    capture = rig.receiver.capture(0.003)
    assert (capture.sample_rate_hz, capture.usable_bandwidth_hz) == pytest.approx((rate_hz, usable_hz))
    assert len(capture.samples) >= 0.003 * rate_hz
    assert power_dbm(capture.samples) == pytest.approx(-30, abs=0.02)


@pytest.mark.parametrize(
    ("request_", "text"),
    [((9e9, 5e6, 0.01), "LO covers"), ((1e9, 5e6, 100), "1e8 samples"), ((1e9, 50e6, 0.01), "gives 20")],
)
def test_what_cannot_be_captured_is_refused(open_rig, request_, text):
    with pytest.raises(UnsupportedError, match=text):
        open_rig(receiver={"master_clock_hz": 20e6}).receiver.check(*request_)


def test_a_capture_needs_a_carrier(open_rig):
    with pytest.raises(InstrumentError, match="Tune first"):
        open_rig().receiver.capture(0.001)


def test_corrections_are_switched_and_recorded(prepared):
    rig = prepared(receiver={"dc_correction": False})
    said = rig.said()
    assert "set_rx_dc_offset False" in said
    assert "iq_balance" not in said
    assert rig.receiver.read_back()["dc_correction"] is False


def test_one_radio_is_opened_once_and_outlives_its_first_user(prepared):
    rig = prepared(receiver={"address": " serial = A, type=stand-in"})
    assert len([key for key in rig.context.shared if "stand-in" in key]) == 1
    rig.source.close()
    assert len(rig.receiver.capture(0.001).samples) == 5000


def test_the_users_of_one_radio_must_agree_on_its_clock(open_rig):
    with pytest.raises(UnsupportedError, match="one radio but differ in master_clock_hz"):
        open_rig(source={"master_clock_hz": 40e6}, receiver={"master_clock_hz": 20e6})


def test_a_master_clock_that_moves_under_the_burst_ends_it(prepared):
    rig = prepared()
    rig.source.rf_on()
    with pytest.raises(InstrumentError, match="Tune with RF off"):
        rig.receiver.tune(CARRIER_HZ, 3e6)
    assert not rig.world.rf_on


def test_mocked_captures_are_the_same_every_time_and_take_one_draw_each(prepared):
    first, second = prepared(truth=Simulation()), prepared(truth=Simulation())
    first.source.rf_on()
    second.source.rf_on()
    first.receiver.capture(0.002)
    second.world.rng()
    np.testing.assert_array_equal(
        first.receiver.capture(0.002).samples, second.receiver.capture(0.002).samples
    )


@pytest.mark.parametrize("fault", ["error", "disconnect"])
def test_every_failed_exchange_is_an_instrument_error_and_rf_ends_off(open_rig, fault):
    def measure(rig):
        rig.prepare(5e6, -20, -18, waveform(1200)).source.rf_on()
        rig.receiver.capture(0.001)

    rig = open_rig(receiver={"dc_correction": True, "retries": 0})
    opened = rig.uhd.exchanges
    measure(rig)
    exchanges = rig.uhd.exchanges - opened
    assert exchanges > 30
    for after in range(exchanges):
        rig = open_rig(receiver={"dc_correction": True, "retries": 0})
        rig.uhd.inject(fault, after=after)
        with pytest.raises(InstrumentError, match="USRP 'type=stand-in,serial=A'"):
            measure(rig)
        with contextlib.suppress(*[InstrumentError] * (fault == "disconnect")):
            rig.close()
        assert not rig.world.rf_on
