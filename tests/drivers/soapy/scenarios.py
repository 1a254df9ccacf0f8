"""What test_soapysdr.py runs on real SoapySDR, in a process of its own: ``python -m ... LIKE``.

A virtual USRP sends, and a second virtual radio receives.
"""

import sys
import time

import pytest

from drivers.context import Context
from drivers.contract import check_driver
from drivers.roles import InstrumentError, UnsupportedError
from drivers.soapy.receiver import SoapyReceiver
from drivers.usrp.source import UsrpSource
from tests.drivers.usrp.rig import CARRIER_HZ, error_db, power_dbm, waveform

RATE_HZ, DURATION_S = 2.56e6, 6000 / 2.56e6


def main(like):
    address = f"driver=vloop,like={like},serial="
    assert len(check_driver(SoapyReceiver, "receiver", address=address + "C")) == 4
    context, period = Context(), waveform()
    sending = {"address": "type=soapy,driver=vloop,serial=A,fifo=1000000", "gain_db": 60, "retries": 10}
    source = UsrpSource(UsrpSource.Settings(driver="usrp", full_scale_dbm=0, **sending), context, "source")

    def open_receiver(**keys):
        keys = {"address": address + "B", "full_scale_dbm": 30, "damage_dbm": 30, "timeout_s": 0.3} | keys
        return SoapyReceiver(SoapyReceiver.Settings(driver="soapy", **keys), context, "receiver")

    def play(level_dbm):
        source.rf_off()
        source.set_level(level_dbm)
        source.rf_on()

    def captured():
        """As the controller does: a busy host may starve the source."""
        while True:
            faults, capture = source.faults(), receiver.capture(DURATION_S)
            if source.faults() == faults:
                return capture

    receiver = open_receiver(lead_in_s=0, antenna="RX2", dc_correction=False)
    source.load(period, RATE_HZ, CARRIER_HZ)
    receiver.tune(CARRIER_HZ, RATE_HZ)
    for level_dbm in (-20, -33, -27):
        play(level_dbm)
        receiver.set_range(level_dbm + 12)
        capture = captured()
        assert power_dbm(capture.samples) == pytest.approx(level_dbm, abs=0.01)
        assert error_db(capture.samples, period) < -55
        assert not capture.overrange

    for bits, report in ((32, "CORRUPTION"), (64, "STREAM_ERROR"), (2, "samples came in")):
        receiver._device.writeGPIO("FAULT", bits)
        assert error_db(captured().samples, period) < -55
        assert report in "".join(context.transcript.take())

    device, reads = receiver._device, []
    read = device.readStream

    def overflow_in_the_third_read(*arguments, **options):
        reads.append(None)
        if len(reads) == 3:
            device.writeGPIO("FAULT", 1)
        return read(*arguments, **options)

    device.readStream = overflow_in_the_third_read
    assert error_db(captured().samples, period) < -55
    assert "discarded: SoapySDR reported OVERFLOW" in "".join(context.transcript.take())

    receiver.set_range(-27)
    assert captured().overrange
    source.rf_off()
    time.sleep(0.001)  # the loop's own delay
    assert not receiver.capture(DURATION_S).samples.any()  # nothing of the last capture is left

    with pytest.raises(UnsupportedError, match="70 to 6000 MHz"):
        receiver.check(9e9, RATE_HZ, DURATION_S)
    receiver.close()
    with pytest.raises(InstrumentError, match="could not open the radio"):
        open_receiver(address="driver=absent")
    source.close()


if __name__ == "__main__":
    main(sys.argv[1])
