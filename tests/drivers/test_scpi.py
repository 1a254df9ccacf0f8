"""The SCPI layer, through real PyVISA, against instruments that misbehave."""

import socket
import threading
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import pyvisa

from drivers.context import Context
from drivers.instruments.rigol_dp800 import RigolDp800
from drivers.roles import InstrumentError
from drivers.scpi.blocks import read_block
from drivers.scpi.link import Link
from drivers.scpi.session import Dialect, ScpiSettings, Session
from tests.drivers.rigs import QUICK_S
from tests.drivers.transports import IDENTITY, TRANSPORTS, scripted, serving

DIALECT = Dialect("a box", "Maker,Box")
DATA = bytes(range(256)) * 4


def open_session(address, context=None, name="box", **keys):
    settings = ScpiSettings(driver="box", address=address, **{"timeout_s": 5} | keys)
    return Session(settings, context or Context(), name, DIALECT)


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def connect(replies, transport="socket", **keys):
            answer = replies if callable(replies) else scripted({b"NEXT?": b"next\n"} | replies)
            session = open_session(stack.enter_context(serving(answer, transport)), **keys)
            stack.callback(session.close)
            return session

        yield connect


@pytest.mark.parametrize("transport", TRANSPORTS)
class TestBlocks:
    @pytest.mark.parametrize("ending", [b"\n", b"\r\n", b""])
    def test_every_counted_form_with_every_ending(self, connect, transport, ending):
        """pyvisa issues 348 (no newline after the block) and 911 (the R&S and Tektronix headers)."""
        headers = [b"#41024", b"#9000001024", b"#(1024)", b"#A0000001024"]
        session = connect({b"%d?" % n: header + DATA + ending for n, header in enumerate(headers)}, transport)
        for n in range(len(headers)):
            assert session.download(f"{n}?", len(DATA)) == DATA
            assert session.query("NEXT?") == "next"

    def test_a_block_of_newlines(self, connect, transport):
        """pyvisa issue 118."""
        session = connect({b"DATA?": b"#6600000" + b"\n" * 600_001}, transport)
        assert session.download("DATA?", 600_000) == b"\n" * 600_000
        assert session.query("NEXT?") == "next"

    def test_an_indefinite_block_comes_whole(self, connect, transport):
        """opentap issue 1399."""
        session = connect({b"DATA?": b"#0" + DATA + b"\n"}, transport)
        assert session.download("DATA?", len(DATA)) == DATA
        assert session.query("NEXT?") == "next"

    @pytest.mark.parametrize(
        ("reply", "size", "message"),
        [
            (b"#41024" + DATA + b"\n", 512, "1024 bytes where 512"),
            (b"#0" + DATA + b"\n", 1000, "goes on after"),
            (b"#0" + DATA + b"\n", 2000, "early|timed out"),
            (b"#0" + DATA + b"\n", None, "known length"),
            (b"#9999999999", None, "short block"),
            (b"1.5,2.5\n", 8, "not with a binary block"),
            (b"#4-102" + DATA, 102, "length reads"),
            (b"#x" + DATA, 8, "length reads"),
        ],
        ids=lambda value: value if isinstance(value, str) else "",
    )
    def test_a_wrong_block_is_an_error_and_spoils_nothing(self, connect, transport, reply, size, message):
        session = connect({b"DATA?": reply}, transport, timeout_s=QUICK_S if "early" in message else 5)
        with pytest.raises(InstrumentError, match=message):
            session.download("DATA?", size)
        assert session.query("NEXT?") == "next"

    def test_an_upload_has_one_header(self, connect, transport):
        """pyvisa issue 679."""
        heard, answer = [], scripted({})
        session = connect(lambda message: heard.append(message) or answer(message), transport)
        heard.clear()
        session.upload('MMEM:DATA "A",', DATA * 100)
        assert b"".join(heard) == b'MMEM:DATA "A",#6102400' + DATA * 100 + b"\n*OPC;*ESR?\nSYST:ERR?\n"


def test_the_transcript_has_every_line_and_no_samples(connect):
    context = Context()
    session = connect({b"DATA?": b"#41024" + DATA + b"\n"}, context=context)
    session.download("DATA?", 1024)
    session.upload("PUT ", b"1234")
    assert [line.split(maxsplit=1)[1] for line in context.transcript.take()] == [
        f"box {line}"
        for line in (
            *("> *IDN?", "< Maker,Box,1,2.0", "> *CLS", "> *STB?", "< 0"),
            *("> DATA?", "< <1024 bytes>", "> SYST:ERR?", '< 0,"No error"'),
            *("> PUT <4 bytes>", "> *OPC;*ESR?", "< 1", "> SYST:ERR?", '< 0,"No error"'),
        )
    ]


@pytest.mark.parametrize("late", [b"1.5\n", IDENTITY, b"#14\n\xff\n\x00\n", b"1\n"])
def test_a_late_reply_is_never_the_next_answer(connect, late):
    """pyvisa-py issue 320. This instrument hands its old reply to the new connection."""
    owed = []
    replies = {b"SLOW?": lambda: owed.append(late) or b"", b"*IDN?": lambda: b"".join(owed) + IDENTITY}
    session = connect(replies, timeout_s=QUICK_S)
    with pytest.raises(
        InstrumentError, match=r"box at TCPIP::127.0.0.1::\d+::SOCKET: SLOW\? timed out.*Check"
    ):
        session.query("SLOW?")
    assert session.query("NEXT?") == "next"


def test_a_closed_connection_is_reported_as_such(connect):
    def hang_up():
        raise OSError

    session = connect({b"BYE?": hang_up})
    with pytest.raises(InstrumentError, match="closed the connection"):
        session.query("BYE?")
    assert session.query("NEXT?") == "next"


def test_ctrl_c_in_an_exchange_drops_the_connection(connect, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    session = connect({b"FIRST?": b"first\n"})
    with monkeypatch.context() as patch:
        patch.setattr(Link, "read_line", interrupt)
        with pytest.raises(KeyboardInterrupt):
            session.query("FIRST?")
    assert not session.connected
    assert session.query("NEXT?") == "next"


def test_a_stalled_upload_times_out_and_is_not_resent(connect):
    release, stalls = threading.Event(), []
    session = connect(
        {b"PUT #820000000": lambda: stalls.append(1) or release.wait(30) * b""}, timeout_s=QUICK_S
    )
    with pytest.raises(InstrumentError, match="<20000000 bytes> timed out"):
        session.upload("PUT ", b"\n" + bytes(19_999_999))
    assert session.query("NEXT?") == "next"
    release.set()
    assert stalls == [1]


def test_the_error_queue_is_read_to_its_end_or_to_a_bound(connect):
    queue = [b'-222,"Data out of range"\n', b'+628,"DAC over range"\n', b'+0,"No error"\n']
    with pytest.raises(InstrumentError, match=r"after POW 99 it reports -222.*628"):
        connect({b"SYST:ERR?": lambda: queue.pop(0)}).command("POW 99")
    assert queue == []
    with pytest.raises(InstrumentError, match="-350"):
        connect({b"SYST:ERR?": b'-350,"Queue overflow"\n'}).command("POW 0")


@pytest.mark.parametrize(("reply", "value"), [(b"1", True), (b"0", False), (b"ON", True), (b"OFF\r", False)])
def test_switch_states_in_each_spelling(connect, reply, value):
    """socs pull request 815."""
    assert connect({b"OUTP?": reply + b"\n"}).flag("OUTP?") is value


@pytest.mark.parametrize("reply", [b"maybe", b"9.91E37", b"nan", b"\xff\x00"])
def test_nonsense_is_neither_off_nor_zero(connect, reply):
    session = connect({b"X?": reply + b"\n"})
    for ask in (session.flag, session.number):
        with pytest.raises(InstrumentError, match="was answered with"):
            ask("X?")


def test_a_setting_that_did_not_take_is_an_error(connect):
    with pytest.raises(InstrumentError, match="POW reads -10, not -20"):
        connect({b"POW?": b"-1.0E+01\n"}).configure({"POW": -20})


def test_an_operation_that_never_ends_is_given_up(connect):
    session = connect({b"INIT;*OPC;*ESR?": b"0\n", b"*ESR?": b"0\n"}, busy_timeout_s=0.05)
    with pytest.raises(InstrumentError, match="had not finished"):
        session.run("INIT")


def test_an_old_error_event_does_not_end_an_operation(connect):
    polls = [b"0\n", b"1\n"]
    connect({b"INIT;*OPC;*ESR?": b"32\n", b"*ESR?": lambda: polls.pop(0)}).run("INIT")
    assert polls == []


def test_the_wrong_instrument_is_sent_nothing_but_the_question(connect):
    heard, context = [], Context()
    with pytest.raises(InstrumentError, match="'Other,Supply,1,1' is not a box"):
        connect(lambda message: heard.append(message) or b"Other,Supply,1,1\n", context=context)
    assert (heard, context.shared) == ([b"*IDN?\n"], {})


def test_another_unit_at_the_same_address_is_refused(connect):
    identities = [IDENTITY, b"Maker,Box,2,2.0\n"]
    session = connect({b"*IDN?": lambda: identities.pop(0)})
    session.distrust()
    with pytest.raises(InstrumentError, match="is now 'Maker,Box,2"):
        session.query("NEXT?")


def test_bad_addresses_name_the_instrument():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        refused = f"TCPIP::127.0.0.1::{unused.getsockname()[1]}::SOCKET"
        for address, message in (
            ("", "box: no address"),
            ("nonsense", "box at nonsense"),
            (refused, "Check the address"),
        ):
            with pytest.raises(InstrumentError, match=message):
                open_session(address)


def test_one_address_is_one_connection_until_the_last_user_leaves():
    context = Context()
    with serving(scripted({b"NEXT?": b"next\n"})) as address:
        gate, drain = (open_session(address, context, name) for name in ("gate", "drain"))
        gate.close()
        assert drain.query("NEXT?") == "next"
        with pytest.raises(InstrumentError, match="closed"):
            gate.query("NEXT?")
        drain.close()
    assert sum("*IDN?" in line for line in context.transcript.take()) == 1
    assert context.shared == {}


def test_a_long_operation_may_take_its_duration(connect):
    session = connect({b"INIT;*OPC;*ESR?": lambda: time.sleep(1.5 * QUICK_S) or b"1\n"}, timeout_s=QUICK_S)
    session.run("INIT", duration_s=5)
    assert session.connected


@pytest.mark.parametrize("transport", ["socket", "hislip"])
def test_a_sequential_command_may_hold_its_reply_for_the_busy_timeout(connect, transport):
    slow = {b"*RST;*OPC;*ESR?": lambda: time.sleep(2.2 * QUICK_S) or b"1\n"}
    session = connect(slow, transport, timeout_s=QUICK_S)
    session.run("*RST")
    assert (session.connected, session.query("NEXT?")) == (True, "next")


@pytest.mark.parametrize(
    ("replies", "options"), [({}, {}), ({b"X;*OPC;*ESR?": lambda: time.sleep(3) or b""}, {"rf_on": True})]
)
def test_but_not_if_it_was_lost_or_rf_is_on(connect, replies, options):
    with pytest.raises(InstrumentError, match=f"timed out after {QUICK_S} s"):
        connect(replies, timeout_s=QUICK_S).run("X", **options)


def test_a_setting_that_takes_effect_at_the_end_of_its_message(connect):
    held, answer = [b"1\n"], scripted({})

    def deferring(message):
        reply = held[0] if b"RATE?" in message else b"0\n" if b";" in message else answer(message)
        held[0] = b"5\n" if message.startswith(b"RATE 5") else held[0]
        return reply

    assert connect(deferring).set("RATE", 5) == 5


@pytest.mark.parametrize("transport", ["socket", "vxi11"])
@pytest.mark.parametrize(("reply", "answer"), [(b"0;7\n", "7"), (b"4\n", None), (b"", None)])
def test_an_optional_query_costs_neither_the_connection_nor_the_set_up(connect, transport, reply, answer):
    session = connect({b"*STB?;:NEW?": reply}, transport, timeout_s=QUICK_S)
    session.applied["prepared"] = True
    assert (session.optional("NEW?"), session.applied, session.query("NEXT?")) == (
        answer,
        {"prepared": True},
        "next",
    )


def test_hislip_in_overlapped_mode(connect, capsys):
    session = connect({b"DATA?": b"#41024" + DATA + b"\n"}, "hislip-overlapped", timeout_s=QUICK_S)
    assert (session.download("DATA?", 1024), session.query("NEXT?")) == (DATA, "next")
    assert capsys.readouterr().out == ""


class OtherResource:
    """A USB device behind a vendor's library. As PyVISA-py does, it reads to the end if a transfer is short."""

    resource_class, interface_type, send_end = "INSTR", pyvisa.constants.InterfaceType.usb, True
    visalib = session = None

    def __init__(self, monkeypatch, reply=b"", transfer=0):
        self.reply, self.transfer, self.writes = reply, transfer, []
        manager = SimpleNamespace(open_resource=lambda *_, **__: self)
        monkeypatch.setattr(pyvisa, "ResourceManager", lambda _: manager)

    def clear(self):
        pass

    def write_raw(self, data):
        self.writes.append((data, self.send_end))

    def read_bytes(self, count, *_, **__):
        if not self.reply:
            raise TimeoutError
        count = count if count <= self.transfer else len(self.reply)
        data, self.reply = self.reply[:count], self.reply[count:]
        return data


@pytest.mark.parametrize("transfer", [65_536, 4096])
def test_a_usb_device_that_sends_less_than_was_asked(monkeypatch, transfer):
    """pyvisa-py pull request 470."""
    OtherResource(monkeypatch, b"#71228800" + DATA * 1200 + b"\n", transfer)
    assert read_block(Link("USB", "@py", 1), 1_228_800, lambda _: None) == DATA * 1200


def test_a_vendors_library_gets_a_long_upload_in_pieces_of_one_message(monkeypatch):
    resource = OtherResource(monkeypatch)
    Link("USB", "@ivi", 1).write(DATA * 600, lambda _: None)
    assert b"".join(data for data, _ in resource.writes) == DATA * 600
    assert [end for _, end in resource.writes] == [False, False, True]


def test_a_dp800_on_rs232_gets_cr_lf():
    heard, answer = [], scripted({b"*IDN?": b"RIGOL TECHNOLOGIES,DP832,DP8,00.01.14\r\n"})
    with serving(lambda message: heard.append(message) or answer(message)) as address:
        address = f"ASRLsocket://127.0.0.1:{address.split('::')[2]}::INSTR"
        RigolDp800(RigolDp800.Settings(driver="rigol-dp800", address=address), Context(), "drain").close()
    assert heard == [b"*IDN?\r\n", b"*CLS\r\n", b"*STB?\r\n"]


def test_any_identity_is_accepted_on_request_and_with_a_warning(connect, caplog):
    session = connect({b"*IDN?": b"SOME BOX V2\n"}, any_identity=True)
    assert (session.identity, session.query("NEXT?")) == ("SOME BOX V2", "next")
    assert "at your own risk" in caplog.text
