"""The stand-in is only worth having if it catches what real UHD punishes."""

import numpy as np
import pytest

from drivers.simulation.world import World
from drivers.usrp.stand_in import StandIn
from tests.drivers.usrp.rig import error_db, waveform

GOOD = np.full(1000, 0.1, np.complex64)


@pytest.fixture
def uhd():
    return StandIn(World())


def open_streamer(uhd, side):
    device, arguments = uhd.usrp.MultiUSRP("type=stand-in"), uhd.usrp.StreamArgs("fc32", "sc16")
    arguments.channels = [0]
    return device, getattr(device, f"get_{side}_stream")(arguments)


def start(uhd, device, delay_s=0.1):
    return uhd.types.TXMetadata(
        True, False, True, uhd.types.TimeSpec(device.get_time_now().get_real_secs() + delay_s)
    )


@pytest.mark.parametrize(
    ("samples", "text"),
    [
        (GOOD.astype(complex), "not complex64"),
        (GOOD[::2], "strided"),
        (GOOD[:0], "shape"),
        (GOOD.reshape(2, -1), "shape"),
        (GOOD * 11, "over full scale"),
        (GOOD * np.float32("nan"), "not finite"),
    ],
)
def test_bad_buffers_are_violations(uhd, samples, text):
    device, streamer = open_streamer(uhd, "tx")
    with pytest.raises(RuntimeError, match=text):
        streamer.send(samples, start(uhd, device))
    assert len(uhd.violations) == 1


def test_flags_and_changes_within_a_burst_are_checked(uhd):
    device, streamer = open_streamer(uhd, "tx")
    with pytest.raises(RuntimeError, match="without its start flag and time"):
        streamer.send(GOOD, uhd.types.TXMetadata())
    streamer.send(GOOD, start(uhd, device))
    with pytest.raises(RuntimeError, match="repeated within a burst"):
        streamer.send(GOOD, start(uhd, device))
    with pytest.raises(RuntimeError, match="gain was changed while sending"):
        device.set_tx_gain(10, 0)
    for _ in range(300):
        streamer.send(GOOD, uhd.types.TXMetadata())
    with pytest.raises(RuntimeError, match="do not continue the loop"):
        streamer.send(-GOOD, uhd.types.TXMetadata())


def test_a_burst_cut_short_still_reaches_the_amplifier():
    world = World()
    uhd = StandIn(world)
    device, streamer = open_streamer(uhd, "tx")  # at the highest gain, as it was left
    streamer.send(GOOD, start(uhd, device))
    streamer.send(np.zeros((1, 0), np.complex64), uhd.types.TXMetadata(end_of_burst=True))
    assert world.events == ["rf on", "rf off"]
    assert world.harm


def test_an_error_comes_on_the_call_after_the_good_samples(uhd):
    device, streamer = open_streamer(uhd, "rx")
    uhd.inject("overflow")
    types = uhd.types
    streamer.issue_stream_cmd(
        types.StreamCMD(types.StreamMode.num_done, 1000, False, start(uhd, device, 0.15).time_spec)
    )
    metadata, buffer = types.RXMetadata(), np.zeros(1000, np.complex64)
    calls = [(streamer.recv(buffer, metadata, 0.1), metadata.error_code.name) for _ in range(4)]
    assert calls == [(0, "timeout"), (500, "none"), (0, "overflow"), (0, "timeout")]


def test_a_repeating_preamble_is_not_taken_for_the_period(open_rig):
    period = np.concatenate([np.tile(waveform(1000), 100), waveform(50_000)])
    rig = open_rig().prepare(5e6, -20, -16, period)
    rig.source.rf_on()
    assert error_db(rig.receiver.capture(0.06).samples, period) < -40


def test_an_unknown_fault_is_refused(uhd):
    with pytest.raises(ValueError, match="There are: overflow"):
        uhd.inject("gremlins")
