"""The instruments that pyserial drives."""

import pytest

from drivers.emulators import lab, servers
from drivers.roles import InstrumentError
from tests.drivers.rigs import QUICK_S


def test_korad_stray_sixth_byte_is_dropped(rig):
    """tenma-serial issue 2: 0.200 A came back as 0.2007."""
    cls, settings = rig.settings("drain", "korad")
    rig.lab.emulators["drain"].identity = "TENMA72-2540V2.0\x01"
    drain = cls(settings, rig.context, "drain")
    rig.callback(drain.close)
    drain.set_current_limit(0.2)
    drain.set_voltage(12)
    assert drain.identity() == "TENMA72-2540V2.0"
    assert drain.read_back() == {"current_limit_a": 0.2, "voltage_v": 12}


def test_korad_silence_is_an_error_not_zero_amperes(rig):
    """libsigrok pull request 210: a slow supply ignores a command that comes too soon."""
    drain = rig.open("drain", "korad", timeout_s=QUICK_S)
    rig.lab.emulators["drain"].gap_s = 60
    with pytest.raises(InstrumentError, match=r"IOUT1\? timed out.*pause_s"):
        drain.measure_current_a()


@pytest.mark.parametrize("terminator", ["", "\n"])
def test_korad_default_pause_is_long_enough(rig, terminator):
    drain = rig.open("drain", "korad", pause_s=0.08, terminator=terminator)
    drain.set_voltage(3.3)
    assert rig.lab.emulators["drain"].output.voltage_v == 3.3


def test_a_port_serves_one_role(rig):
    cls, settings = rig.settings("drain", "korad")
    rig.callback(cls(settings, rig.context, "drain").close)
    with pytest.raises(InstrumentError, match=r"gate at .*another instrument has this address"):
        cls(settings, rig.context, "gate")


def test_a_missing_port_and_a_wrong_instrument_are_named(rig, tmp_path):
    cls, settings = rig.settings("drain", "korad")
    other = rig.settings("attenuator", "adaura")[1].address
    for address, message in (
        ("", "no address"),
        (str(tmp_path / "tty"), "port failed"),
        (other, "not a Korad"),
    ):
        with pytest.raises(InstrumentError, match=f"drain.*{message}"):
            cls(settings.model_copy(update={"address": address}), rig.context, "drain")
    assert rig.context.shared == {}


def test_serial_instruments_over_a_socket_as_on_windows(rig, monkeypatch):
    monkeypatch.setattr(lab, "serve", servers.SocketServer)
    attenuator = rig.open("attenuator", "adaura", channel=3)
    assert attenuator.set_attenuation(20) == rig.world.attenuation_db == 20
    assert attenuator.identity() == "Adaura,AD-USB4AR36G95,R00000,1.13 emulated"


def test_adaura_with_a_coarser_step_than_declared_is_an_error(rig):
    attenuator = rig.open("attenuator", "adaura")
    rig.lab.emulators["attenuator"].step_db = 0.5
    with pytest.raises(InstrumentError, match=r"10\.00 dB, not 10\.25"):
        attenuator.set_attenuation(10.25)


def test_adaura_refusal_is_quoted(rig):
    attenuator = rig.open("attenuator", "adaura", timeout_s=QUICK_S)
    rig.lab.emulators["attenuator"].max_db = 60
    with pytest.raises(InstrumentError, match="Invalid command"):
        attenuator.set_attenuation(80)
