import math
import threading
import time

import numpy as np
import pytest
from pydantic import ValidationError

from drivers.context import Context
from drivers.roles import InstrumentError, UnsupportedError
from drivers.simulation.world import World
from drivers.usrp.radio import wait_for
from drivers.usrp.source import UsrpSource
from drivers.usrp.stand_in import StandIn
from tests.drivers.usrp.rig import CARRIER_HZ, error_db, waveform


@pytest.mark.parametrize("count", [3000, 150_001])
def test_rf_is_on_at_the_level_when_rf_on_returns_and_off_when_rf_off_does(open_rig, count):
    rig = open_rig(source={"lo_offset_hz": 3e6})
    rig.source.load(123 * waveform(count), 5e6, CARRIER_HZ)
    for level_dbm in (-30, -20):
        assert rig.source.set_level(level_dbm) == level_dbm
        assert not rig.world.rf_on
        rig.source.rf_on()
        rig.source.rf_on()
        assert rig.world.output_dbm() == pytest.approx(level_dbm + 30, abs=0.005)
        rig.source.rf_off()
    assert rig.world.events == ["rf on", "rf off"] * 2
    expected = {"gain_db": 70, "level_dbm": -20, "frequency_hz": CARRIER_HZ, "lo_hz": CARRIER_HZ + 3e6}
    assert rig.source.read_back().items() >= expected.items()
    assert "source > set_tx_gain 70" in rig.said()


def test_the_peak_is_held_to_max_amplitude(prepared):
    rig = prepared()
    most_dbm = 10 + 20 * math.log10(0.7)
    top_dbm = most_dbm - 20 * math.log10(np.abs(rig.period).max())
    rig.source.check(CARRIER_HZ, 5e6, 3000, most_dbm)
    with pytest.raises(UnsupportedError, match=r"Lower the level by 1\.00 dB, or raise gain_db"):
        rig.source.check(CARRIER_HZ, 5e6, 3000, most_dbm + 1)
    for level_dbm in (top_dbm + 0.01, math.nan, math.inf, -math.inf, -71):
        with pytest.raises(UnsupportedError):
            rig.source.set_level(level_dbm)
    assert rig.source.read_back()["level_dbm"] == -20
    assert rig.source.set_level(top_dbm) == top_dbm


@pytest.mark.parametrize(
    ("source", "frequency_hz", "rate_hz", "text"),
    [
        ({"master_clock_hz": 61.44e6}, 2.4e9, 5e6, r"gives 5\.12\. Set master_clock_hz"),
        ({}, 2.4e9, 100e6, "Choose another value"),
        ({}, 6.01e9, 5e6, "50 to 6000 MHz"),
        ({"lo_offset_hz": 15e6}, 2.4e9, 5e6, r"within ±1\.4e\+07"),
        ({"gain_db": 200}, 2.4e9, 5e6, r"0 to 89\.75"),
    ],
)
def test_what_the_radio_would_coerce_is_refused(open_rig, source, frequency_hz, rate_hz, text):
    rig = open_rig(source=source)
    with pytest.raises(UnsupportedError, match=text):
        rig.source.check(frequency_hz, rate_hz, 3000, -10)
    with pytest.raises(UnsupportedError, match=text):
        rig.source.load(waveform(), rate_hz, frequency_hz)
    assert not rig.world.events


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ({"gain_db": 10.4}, r"Set gain_db = 10\.25"),
        ({"lo_offset_hz": 3e6, "bandwidth_hz": 6e6}, "raise bandwidth_hz"),
        ({"address": ""}, "names no radio"),
        ({"address": " , "}, "names no radio"),
        ({"address": "192.168.10.2"}, "names no radio"),
        ({"address": "serial=,num_send_frames=64"}, "names no radio"),
        ({"channel": 2}, "0 to 1"),
        ({"antenna": "RX2"}, "There are: TX/RX"),
        ({"clock_source": "sundial"}, "There are: internal"),
        ({"master_clock_hz": 200e6}, "master_clock_rate=200000000"),
    ],
)
def test_bad_settings_are_refused_with_the_cure(prepared, source, text):
    with pytest.raises(UnsupportedError, match=text):
        prepared(source=source)


def test_an_automatic_master_clock_is_free_to_serve_any_rate(open_rig):
    rig = open_rig().prepare(7.68e6, -20, -18)
    assert rig.source.read_back()["master_clock_hz"] == 61.44e6


def test_full_scale_must_be_declared():
    with pytest.raises(ValidationError, match="full_scale_dbm"):
        UsrpSource.Settings(driver="usrp")


@pytest.mark.parametrize("samples", [[], [0, 0], [1, math.nan], [1, math.inf], [[1, 1], [1, 1]]])
def test_a_bad_waveform_is_refused_and_the_old_one_cannot_be_played(prepared, samples):
    rig = prepared()
    with pytest.raises(UnsupportedError, match="finite samples"):
        rig.source.load(np.array(samples, complex), 5e6, CARRIER_HZ)
    with pytest.raises(InstrumentError, match="needs a waveform and a level"):
        rig.source.rf_on()


def test_nothing_changes_while_sending_and_a_new_waveform_needs_a_new_level(prepared):
    rig = prepared()
    rig.source.rf_on()
    with pytest.raises(InstrumentError, match="with RF off"):
        rig.source.set_level(-10)
    with pytest.raises(InstrumentError, match="RF off first"):
        rig.source.check(CARRIER_HZ, 10e6, 3000, -10)
    rig.source.load(waveform(), 5e6, 3.5e9)
    assert not rig.world.rf_on
    with pytest.raises(InstrumentError, match="needs a waveform and a level"):
        rig.source.rf_on()


def test_checking_another_rate_does_not_change_what_is_played(prepared):
    rig = prepared()
    rig.source.check(3.5e9, 10e6, 3000, -10)
    rig.receiver.check(3.5e9, 3e6, 0.01)
    rig.source.rf_on()
    assert error_db(rig.receiver.capture(0.002).samples, rig.period) < -45


def test_a_late_burst_is_started_again_a_bounded_number_of_times(prepared):
    rig = prepared(source={"retries": 1})
    rig.uhd.inject("late_burst")
    rig.source.rf_on()
    assert rig.world.rf_on
    assert rig.source.faults() == 0
    rig.source.rf_off()
    rig.uhd.inject("late_burst", 2)
    with pytest.raises(InstrumentError, match=r"late 2 times\. Raise start_delay_s"):
        rig.source.rf_on()
    assert rig.world.events == ["rf on", "rf off"]


def test_a_send_that_takes_nothing_keeps_its_start_time_and_its_place(prepared):
    rig = prepared()
    for after in (0, 1):
        rig.uhd.inject("send_timeout", after=after)
        rig.source.rf_on()
        assert error_db(rig.receiver.capture(0.002).samples, rig.period) < -45
        rig.source.rf_off()


def test_faults_are_counted_from_rf_on(prepared):
    rig = prepared()
    for _ in range(2):
        rig.source.rf_on()
        assert rig.source.faults() == 0
        rig.uhd.underflow()
        assert (rig.source.faults(), rig.source.faults()) == (1, 1)
        rig.uhd.inject("unlocked")
        assert rig.source.faults() == 2
        rig.uhd.underflow()
        rig.source.rf_off()
        assert rig.source.faults() == 3


def test_a_dead_thread_ends_its_burst_and_is_reported(prepared):
    rig = prepared()
    rig.source.rf_on()
    rig.uhd.inject("send_error")
    assert wait_for(lambda: not rig.world.rf_on, 30)
    with pytest.raises(InstrumentError, match=r"source \(USRP .*serial=A.*playback died .*transport failed"):
        rig.source.faults()


def test_a_radio_that_takes_no_samples_is_given_up(prepared):
    rig = prepared(source={"timeout_s": 0.1})
    rig.uhd.inject("send_timeout", math.inf)
    with pytest.raises(InstrumentError, match=r"stopped taking samples|did not start"):
        rig.source.rf_on()
    rig.uhd.inject("send_timeout", 0)
    assert wait_for(lambda: not rig.source._playback.sending, 30)


def test_an_unconfirmed_rf_off_is_loud_and_can_be_repeated(prepared):
    rig = prepared()
    rig.source.rf_on()
    rig.source._chain.settings = rig.source._settings.model_copy(update={"timeout_s": 0.1})
    rig.uhd.inject("no_ack", math.inf)
    with pytest.raises(InstrumentError, match="RF off is not confirmed"):
        rig.source.rf_off()
    rig.source._chain.settings = rig.source._settings
    rig.uhd.inject("no_ack", 0)
    rig.source.rf_off()
    assert not rig.source.playing


def test_rf_off_works_before_loading_and_after_closing(open_rig):
    rig = open_rig()
    rig.source.rf_off()
    rig.close()
    rig.source.rf_off()
    assert not rig.world.events
    assert not rig.context.shared
    with pytest.raises(InstrumentError, match="once closed"):
        rig.source.load(waveform(), 5e6, CARRIER_HZ)


def test_an_interrupt_while_starting_leaves_rf_off(prepared, monkeypatch):
    rig = prepared()

    def interrupt(*_):
        assert wait_for(lambda: rig.world.rf_on, 30)
        raise KeyboardInterrupt

    monkeypatch.setattr("drivers.usrp.playback.seconds_between", interrupt)
    with pytest.raises(KeyboardInterrupt):
        rig.source.rf_on()
    assert rig.world.events == ["rf on", "rf off"]


def test_rf_off_from_another_thread_wins_over_a_start_under_way(prepared):
    rig = prepared(source={"retries": 20})
    rig.uhd.inject("late_burst", 20)
    starter = threading.Thread(target=rig.source.rf_on)
    starter.start()
    assert wait_for(lambda: "time_error" in rig.said(), 30)
    rig.source.rf_off()
    starter.join()
    time.sleep(0.02)
    assert not rig.world.rf_on
    assert not rig.source.playing


def test_a_failed_open_names_the_radio_and_holds_nothing():
    context = Context(uhd=StandIn(World()))
    settings = UsrpSource.Settings(driver="usrp", address="type=absent", full_scale_dbm=0)
    with pytest.raises(InstrumentError, match=r"source \(USRP 'type=absent'\): could not open.*Check"):
        UsrpSource(settings, context, "source")
    with pytest.raises(UnsupportedError):
        UsrpSource(settings.model_copy(update={"address": "type=stand-in", "channel": 5}), context, "source")
    assert not context.shared
