"""What test_pyuhd.py runs on real pyuhd, each in a process of its own: ``python -m ... NAME ARGUMENT...``.

The virtual radio runs in real time, so a busy host adds faults of its own. Nothing here counts retakes.
"""

import sys
import time

import numpy as np
import pytest

from drivers.roles import InstrumentError, UnsupportedError
from drivers.usrp.receiver import UsrpReceiver
from drivers.usrp.source import UsrpSource
from tests.drivers.usrp.rig import CARRIER_HZ, Rig, error_db, power_dbm, waveform

RATE_HZ = 1e6
LEVEL_DBM = -20.0
DURATION_S = 0.006
FIFO_S = 0.15
UNLOCKED = 16


def open_rig(radios="one", arguments="", source=None, receiver=None):
    """The loop has unity gain at 60 dB out and 30 dB in, so dBm are the same at both connectors."""
    address = f"type=soapy,driver=vloop,fifo={FIFO_S * RATE_HZ:.0f}{arguments},serial="
    common = {"driver": "usrp", "master_clock_hz": 40e6, "start_delay_s": 0.01, "retries": 10}
    sending = {"address": address + "A", "gain_db": 60, "full_scale_dbm": 0, "lo_offset_hz": 2e6}
    receiving = {
        "address": address + ("A" if radios == "one" else "B"),
        "full_scale_dbm": 30,
        "damage_dbm": 30,
    }
    return Rig(
        UsrpSource.Settings(**common | sending | (source or {})),
        UsrpReceiver.Settings(**common | receiving | (receiver or {})),
    )


def playing(*arguments, **options):
    rig = open_rig(*arguments, **options).prepare(RATE_HZ, LEVEL_DBM, LEVEL_DBM + 12)
    rig.source.rf_on()
    return rig


def inject(rig, bits):
    for key, radio in rig.context.shared.items():
        if "vloop" in key:
            radio.device.set_gpio_attr("FAULT", "OUT", bits)


def assert_clean(rig):
    capture = rig.receiver.capture(DURATION_S)
    assert len(capture.samples) == 6000
    assert error_db(capture.samples, rig.period) < -65
    assert power_dbm(capture.samples) == pytest.approx(LEVEL_DBM, abs=0.01)


def assert_silent(rig):
    assert not rig.receiver.capture(DURATION_S).samples.any()


def loop(radios):
    settings = {"antenna": "RX2", "dc_correction": False, "iq_correction": True, "lo_offset_hz": -3e6}
    rig = playing(radios, receiver=settings | {"clock_source": "internal", "bandwidth_hz": 20e6})
    assert len([key for key in rig.context.shared if "vloop" in key]) == (1 if radios == "one" else 2)
    assert rig.source.read_back()["lo_hz"] == CARRIER_HZ + 2e6
    assert rig.receiver.read_back()["lo_hz"] == CARRIER_HZ - 3e6
    assert rig.source.identity().startswith("Ettus Research,")
    for _ in range(2):
        rig.source.rf_on()
        assert_clean(rig)
        assert error_db(rig.receiver.capture(0.25).samples, rig.period) < -65  # several reads long
        rig.source.rf_off()
        assert_silent(rig)
    rig.close()
    assert not rig.context.shared


def faults(radios):
    rig = playing(radios, receiver={"timeout_s": 0.2})
    reports = {1: "'overflow'", 2: "'timeout'", 4: "underflow ×", 32: "'bad_packet'", 64: "'broken_chain'"}
    for bits, report in (reports | {128: "seq_error ×"}).items():
        inject(rig, bits)
        assert_clean(rig)
        said = rig.said()
        assert report in said, said
        assert "capture discarded" in said

    inject(rig, 8)  # a short send
    while rig.source.radio.device.get_gpio_attr("FAULT", "READBACK"):
        time.sleep(0.01)
    assert error_db(rig.receiver.capture(2 * FIFO_S).samples, rig.period) < -65

    inject(rig, 256)  # send raises
    with pytest.raises(InstrumentError, match="playback died"):  # noqa: PT012
        while True:
            rig.source.faults()
    assert_clean(rig)

    inject(rig, UNLOCKED)
    with pytest.raises(InstrumentError, match="LO is not locked"):
        rig.receiver.capture(DURATION_S)
    rig.close()


def starved():
    """The host really stops sending for a while, within a capture."""
    rig = playing()
    chain, pauses = rig.source._chain, []

    class Pausing:
        def __init__(self, streamer):
            self.streamer, self.recv_async_msg = streamer, streamer.recv_async_msg

        def send(self, *arguments):
            time.sleep(pauses.pop() if pauses else 0)
            return self.streamer.send(*arguments)

    def pause_in_the_first_capture(text):
        if text.startswith("> capture"):
            pauses.append(FIFO_S + 0.1)
            del rig.receiver._chain.note

    chain.streamer, rig.receiver._chain.note = Pausing(chain.streamer), pause_in_the_first_capture
    assert error_db(rig.receiver.capture(FIFO_S + 0.2).samples, rig.period) < -65
    assert "discarded: the source reported an underflow" in rig.said()
    assert rig.source.faults() >= 1
    rig.close()


def late():
    """A start time that has really passed, for the burst and then for the capture."""
    rig = open_rig().prepare(RATE_HZ, LEVEL_DBM, LEVEL_DBM + 12)
    time.sleep(0.05)  # the clock starts at zero
    radio = rig.source.radio
    time_in, delays = radio.time_in, [-0.05]
    radio.time_in = lambda delay_s: time_in(delays.pop() if delays else delay_s)
    rig.source.rf_on()
    assert "time_error" in rig.said()
    delays.append(-0.05)
    assert_clean(rig)
    assert "'late'" in rig.said()
    rig.close()


def many():
    rig = playing(receiver={"start_delay_s": 0.002})
    for _ in range(300):
        assert_clean(rig)
    rig.close()


def refusals():
    rig = open_rig(source={"timeout_s": 0.05})
    with pytest.raises(UnsupportedError, match=r"gives 6\.66666667"):
        rig.source.check(CARRIER_HZ, 7e6, 3000, -10)
    with pytest.raises(UnsupportedError, match="70 to 6000 MHz"):
        rig.source.check(9e9, RATE_HZ, 3000, -10)
    rig.receiver.tune(CARRIER_HZ, 7e6)
    assert rig.receiver.capture(0.001).sample_rate_hz == pytest.approx(40e6 / 6)
    inject(rig, UNLOCKED)
    with pytest.raises(InstrumentError, match="LO is not locked"):
        rig.source.load(waveform(), RATE_HZ, CARRIER_HZ)
    rig.close()
    for source, kind, text in [
        ({"gain_db": 200}, UnsupportedError, r"0 to 89\.75"),
        ({"gain_db": 10.4}, UnsupportedError, r"gain_db = 10\.25"),
        ({"clock_source": "external", "timeout_s": 0.05}, InstrumentError, "reference is not locked"),
    ]:
        rig = open_rig(source=source)
        with pytest.raises(kind, match=text):
            rig.source.load(waveform(), RATE_HZ, CARRIER_HZ)
        rig.close()
    with pytest.raises(InstrumentError, match="could not open the radio"):
        open_rig(source={"address": "type=soapy,driver=absent"})


def amplifier():
    """With these values the loop is an amplifier of 30 dB and 40 dBm, followed by 60 dB of loss."""
    rig = open_rig(arguments=",sat=0.19953", source={"full_scale_dbm": 24}, receiver={"full_scale_dbm": 24})
    tone = np.exp(2j * np.pi * np.arange(3000) / 100)
    for input_dbm, output_dbm in [(-10, 20), (10, 40 - 1.505), (20, 40 - 0.022)]:
        rig.prepare(RATE_HZ, input_dbm, -19, tone).source.rf_on()
        assert power_dbm(rig.receiver.capture(DURATION_S).samples) + 60 == pytest.approx(output_dbm, abs=0.01)
    rig.close()


def second_table():
    """UHD would give the receiver the radio that the source has opened, without the limiter."""
    rig = open_rig(receiver={"address": "type=soapy,driver=vloop,serial=A,sat=0.1"})
    rig.prepare(RATE_HZ, -20, -10, np.exp(2j * np.pi * np.arange(3000) / 100)).source.rf_on()
    assert power_dbm(rig.receiver.capture(DURATION_S).samples) == pytest.approx(-20 - 1.505, abs=0.01)
    rig.source.rf_on(silent=True)
    assert_silent(rig)
    rig.close()


def abandoned():
    """An uncaught error with RF on and nothing closed."""
    playing()
    raise SystemExit(7)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
