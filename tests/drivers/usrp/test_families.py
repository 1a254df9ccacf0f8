"""What real radios do and an obliging stand-in would not: small buffers, fixed clocks, arguments taken once."""

import time

import pytest

from drivers.roles import InstrumentError, UnsupportedError
from tests.drivers.usrp.rig import CARRIER_HZ, error_db, power_dbm, waveform

A = "type=stand-in,serial=A"


def of(product, **keys):
    address = {"address": f"{A},product={product}"}
    return {"source": address | {"gain_db": 20} | keys, "receiver": address}


def arguments(rig):
    return rig.uhd._radios["A"].arguments


def test_a_b2xx_gets_buffers_that_outlast_a_busy_host(prepared):
    rig = prepared()
    assert (arguments(rig)["num_send_frames"], arguments(rig)["num_recv_frames"]) == ("256", "256")
    rig.source.rf_on()
    assert error_db(rig.receiver.capture(0.002).samples, rig.period) < -45
    assert rig.source.faults() == 0


def test_uhds_own_buffers_underflow_and_check_says_so(prepared, caplog):
    rig = prepared(source={"address": f"{A},num_send_frames=16"})
    rig.source.check(CARRIER_HZ, 5e6, 3000, -10)
    assert "lasts 6.5 ms" in caplog.text
    assert "set num_send_frames=256" in caplog.text
    rig.source.rf_on()
    with pytest.raises(InstrumentError, match="underflow"):
        rig.receiver.capture(0.002)


def test_no_more_is_queued_than_rf_off_can_wait_for(open_rig, monkeypatch):
    monkeypatch.setattr("drivers.usrp.stand_in.streamers._PACE_S", 0)  # a buffer without end
    rig = open_rig().prepare(2e6, -20, -18)
    started_s = time.monotonic()
    rig.source.rf_on()
    time.sleep(0.4)
    assert rig.source._chain.streamer._count / 2e6 < time.monotonic() - started_s + 0.3


@pytest.mark.parametrize("second", [A, "serial=A", "type=stand-in"])
def test_arguments_in_the_second_table_of_one_radio_count(prepared, second):
    rig = prepared(source={"master_clock_hz": 20e6}, receiver={"address": f"{second},num_send_frames=512"})
    assert arguments(rig)["num_send_frames"] == "512"
    assert len([key for key in rig.context.shared if key.endswith("=A") or "frames" in key]) == 1
    assert rig.source.read_back()["master_clock_hz"] == 20e6  # set again, on the radio as opened anew


def test_arguments_that_disagree_are_refused(open_rig):
    with pytest.raises(UnsupportedError, match=r"differ in num_send_frames \(64 and 128\)"):
        open_rig({"address": f"{A},num_send_frames=64"}, {"address": f"{A},num_send_frames=128"})


@pytest.mark.parametrize("table", ["source", "receiver"])
def test_a_fixed_clock_is_chosen_on_opening_from_either_table(open_rig, table):
    tables = of("n3xx")
    tables[table] = tables[table] | {"master_clock_hz": 122.88e6}
    rig = open_rig(**tables).prepare(5.12e6, -20, -18)
    assert rig.source.read_back()["master_clock_hz"] == 122.88e6


@pytest.mark.parametrize(
    ("model", "text", "works_hz"),
    [
        ("n3xx", r"125 MHz master clock is an odd multiple.* Plan for 5\.20833333 MS/s", 125e6 / 24),
        ("x410", r"gives 5\.0155.* Set master_clock_hz = 250000000, or plan for 5\.12 MS/s", 5.12e6),
    ],
)
def test_a_rate_that_a_fixed_clock_lacks_is_refused_with_one_that_works(open_rig, model, text, works_hz):
    rig = open_rig(**of(model))
    with pytest.raises(UnsupportedError, match=text):
        rig.source.check(CARRIER_HZ, 5e6, 3000, -10)
    rig.prepare(works_hz, -20, -18).source.rf_on()
    assert rig.receiver.capture(0.001).usable_bandwidth_hz == pytest.approx(0.8 * works_hz)


def test_an_n310_receives_any_rate_with_a_flat_band(open_rig):
    rig = open_rig(**of("n3xx"))
    rig.receiver.tune(CARRIER_HZ, 5e6)
    assert rig.receiver.capture(0.001).usable_bandwidth_hz == pytest.approx(0.8 * 125e6 / 24)


def test_an_x410_has_its_own_full_scale(open_rig):
    tables = of("x410")
    rig = open_rig(tables["source"], tables["receiver"] | {"full_scale_dbm": 0})
    with pytest.raises(UnsupportedError, match=r"Set receiver\.full_scale_dbm = 12"):
        rig.receiver.check(CARRIER_HZ, 5.12e6, 0.001)
    rig = open_rig(tables["source"], tables["receiver"] | {"full_scale_dbm": 12}).prepare(5.12e6, -20, -18)
    rig.source.rf_on()
    assert power_dbm(rig.receiver.capture(3000 / 5.12e6).samples) == pytest.approx(-30, abs=0.01)


def test_a_file_for_another_family_is_refused(open_rig):
    with pytest.raises(UnsupportedError, match=r"is a X310.*--radio x3x0"):
        open_rig(**of("x3x0", model="b2xx"))


def test_a_b2xx_calibrates_its_transmitter_only_at_its_lowest_gain(prepared):
    rig = prepared()
    rig.source.rf_on()
    assert rig.source.would_retune(3.5e9, 5e6)
    assert rig.source.would_retune(CARRIER_HZ, 4e6)
    assert not rig.source.would_retune(CARRIER_HZ, 5e6)
    rig.source.load(waveform(), 5e6, 3.5e9)
    assert [gain_db for gain_db, _ in rig.uhd.calibrations] == [0, 0]
