"""The emulators are strict, and the lab's faults and counts are what they claim."""

import socket
import threading

import numpy as np
import pytest

from drivers.contract.signals import CARRIER_HZ, RATE_HZ
from drivers.emulators import grammar
from tests.drivers.rigs import Rig


def talk(rig, name, message):
    return rig.lab.emulators[name].execute(message + b"\n").decode().strip()


@pytest.fixture
def smw(rig):
    rig.settings("source", "rs-smw")
    talk(rig, "source", b"*RST;*CLS;UNIT:POW DBM;:POW:LIM 30;:CORR 0")
    return lambda message: talk(rig, "source", message)


@pytest.mark.parametrize(
    ("message", "number"),
    [
        (b"SOURCE1:POWER:LEVEL -10", 0),
        (b"pow -10;:freq 1e9", 0),
        (b"SOUR:POWE -10", -113),
        (b"SOUR2:POW -10", -113),
        (b"SOUR:POW:OFFS 0;SOUR:FREQ 1e9", -113),  # without its colon the second header is relative
        (b"POW", -108),
        (b"POW loud", -104),
        (b"POW 99", -222),
        (b"OUTP 2", -224),
        (b"BB:ARB:STAT 1", -221),
        (b"BB:ARB:WAV:SEL 'missing.wv'", -256),
        (b"MMEM:DATA 'x.wv',#12abcd", -161),
        (b"MMEM:DATA 'x.wv',#14a\n;,;:BB:ARB:WAV:SEL 'x.wv'", -232),
    ],
)
def test_commands_are_read_as_an_instrument_reads_them(smw, message, number):
    smw(message)
    assert int(smw(b"SYST:ERR?").split(",")[0]) == number


def test_a_message_is_not_taken_until_its_block_is_whole():
    message = b"DATA '#15;',#15a\nb\nc\n"
    assert [grammar.scan(message[:end]) for end in range(len(message))] == [None] * len(message)
    assert grammar.scan(message + b"NEXT")[1] == len(message)


@pytest.mark.parametrize(("claimed_db", "level_dbm"), [(b"0.9017", -30), (b"6.9017", -24)])
def test_the_smw_believes_the_files_level_tag(rig, smw, claimed_db, level_dbm):
    samples = bytes.fromhex("ff7f0000 0000ff7f 01800000 000000c0")
    file = b"{TYPE: SMU-WV,0}{CLOCK: 1e6}{LEVEL OFFS: %b,0}{WAVEFORM-17:#%b}" % (claimed_db, samples)
    smw(b"MMEM:DATA 'x.wv',#2%d%b;:BB:ARB:WAV:SEL 'x.wv';:BB:ARB:STAT 1;:IQ:STAT 1" % (len(file), file))
    assert smw(b"POW -30;:OUTP 1;*OPC?;:SYST:ERR?") == '1;0,"No error"'
    assert rig.world.output_dbm() == pytest.approx(level_dbm + 30, abs=0.01)


def test_a_generator_without_a_waveform_gives_a_carrier(rig, smw):
    smw(b"POW -30;:OUTP 1;*OPC?")
    assert rig.world.output_dbm() == pytest.approx(0, abs=0.01)


def test_a_client_that_dies_in_mid_message_blocks_nobody(rig):
    cls, settings = rig.settings("source", "rs-smw")
    with socket.create_connection(("127.0.0.1", int(settings.address.split("::")[2]))) as hung:
        hung.sendall(b"MMEM:DATA 'x.wv',#41000abc")
        source = cls(settings, rig.context, "source")
        rig.callback(source.close)
        source.rf_off()
    source.rf_off()
    assert rig.sent().count("OUTP1 0") == 2


def test_attach_replaces_the_address_and_shares_only_one_supplys_outputs(rig):
    def address(name, given, channel):
        return rig.settings(name, "rigol-dp800", address=given, channel=channel, visa_library="@ivi")[1]

    gate, drain, apart, clash = (
        address(*each) for each in [("gate", "a", 1), ("drain", "a", 2), ("drain", "b", 2), ("drain", "a", 1)]
    )
    assert gate.address == drain.address
    assert len({gate.address, apart.address, clash.address}) == 3
    assert gate.address.startswith("TCPIP::127.0.0.1::")
    assert gate.visa_library == "@py"
    for driver in ("sim", "usrp"):
        with pytest.raises(ValueError, match="no emulator"):
            rig.lab.attach("source", "source", gate.model_copy(update={"driver": driver}))


def test_mocked_runs_repeat_and_leave_no_thread():
    def run():
        with Rig() as rig:
            receiver = rig.open("receiver", "tektronix-mso")
            receiver.tune(CARRIER_HZ, RATE_HZ)
            rig.play(-10)
            return receiver.capture(2e-4).samples, rig.lab.commands

    (first, first_commands), (second, second_commands) = run(), run()
    assert np.array_equal(first, second)
    assert first_commands == second_commands
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("emulated")]
