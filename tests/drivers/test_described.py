"""The ``scpi`` driver, against emulators that were not made from its commands."""

import pytest

from drivers.contract.signals import CARRIER_HZ
from drivers.instruments.scpi_meter import DescribedMeter
from drivers.instruments.scpi_supply import DescribedSupply
from drivers.roles import InstrumentError, UnsupportedError
from tests.drivers.rigs import DESCRIBED, QUICK_S
from tests.drivers.transports import serving


def on_a_dp832(rig, name="drain", **keys):
    wiring = {key: keys[key] for key in ("channel", "reversed_leads") if key in keys}
    address = rig.settings(name, "rigol-dp800", **wiring)[1].address
    return open_supply(rig, address, name, **keys)


def open_supply(rig, address, name="drain", **keys):
    keys = DESCRIBED["supply"] | {"timeout_s": QUICK_S} | keys
    supply = DescribedSupply(
        DescribedSupply.Settings(driver="scpi", address=address, **keys), rig.context, name
    )
    rig.callback(supply.close)
    return supply


def test_two_outputs_of_one_supply(rig):
    gate, drain = on_a_dp832(rig, "gate", reversed_leads=True), on_a_dp832(rig, channel=2)
    for supply, voltage_v in ((gate, -5), (drain, 20)):
        supply.check(voltage_v, 0.5)
        supply.set_current_limit(0.5)
        supply.set_voltage(voltage_v)
        supply.set_output(True)
    assert (gate.measure_voltage_v(), drain.measure_current_a(), drain.is_limiting()) == (-5, 0.1, False)
    rig.lab.emulators["drain"].outputs[1].trip()
    assert drain.is_limiting()
    gate.set_output(False)
    assert rig.world.events == ["gate -5.000", "drain 20.000", "drain 0.000", "gate 0.000"]


def test_commands_that_do_not_name_their_output_are_refused(rig):
    on_a_dp832(rig, "gate", output_off="OUTP OFF")
    with pytest.raises(UnsupportedError, match="its output_off is also the gate's"):
        on_a_dp832(rig, channel=2, output_off="outp off").check(5, 0.1)


def test_an_output_does_not_go_on_if_its_off_command_is_unknown(rig):
    with pytest.raises(InstrumentError, match=r"OUTPT.*Undefined header"):
        on_a_dp832(rig, output_off=":OUTPT CH1,OFF").set_output(True)
    assert rig.world.events == []


def test_without_an_error_queue_the_read_backs_still_tell(rig):
    drain = on_a_dp832(rig, get_error=None, output_off=":OUTPT CH1,OFF", set_voltage=":SOUR2:VOLT {value}")
    with pytest.raises(InstrumentError, match="reads 26 after"):
        drain.set_voltage(5)
    drain.set_output(True)
    with pytest.raises(InstrumentError, match="did not switch off"):
        drain.set_output(False)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("set_voltage", "VOLT", "{value} once"),
        ("set_voltage", "VOLT {value.__class__}", "{value} once"),
        ("set_voltage", "VOLT{0} {value}", "braces only"),
        ("set_voltage", "VOLT {value};VOLT?", "no reply is read"),
        ("output_off", "OUTP 0\nOUTP 1", "one line"),
        ("output_off", ":OUTP CH{channel},ON", "the same command"),
        ("get_output", "OUTP", "must hold one"),
        ("get_output", "OUTP? {value}", "no use for"),
        ("measure_current", "MEAS:CURR? µ", "ASCII"),
        ("setup", ["*rst"], "never reset"),
    ],
)
def test_unsound_commands_are_refused_with_the_bench_file(key, text, message):
    with pytest.raises(ValueError, match=message):
        DescribedSupply.Settings(driver="scpi", **DESCRIBED["supply"] | {key: text})


@pytest.mark.parametrize(
    ("reply", "volts"), [(b"12.00V", 12), (b"+1.2E+01 v", 12), (b"12 mV", None), (b"12,5", None)]
)
def test_a_bare_supply_with_units_in_its_replies(rig, reply, volts):
    heard, replies = [], {b"*IDN?\r\n": b"SOME DP832 V1\r\n", b"V1O? %s$(x)\r\n": reply + b"\r\n"}
    with serving(lambda message: heard.append(message) or replies.get(message, b"")) as address:
        drain = open_supply(
            rig, address, terminator="\r\n", get_error=None, measure_voltage="V{channel}O? %s$(x)"
        )
        if volts is None:
            with pytest.raises(InstrumentError, match="was answered with"):
                drain.measure_voltage_v()
        else:
            assert drain.measure_voltage_v() == volts
    assert heard == list(replies)


def test_another_instrument_is_refused(rig):
    with pytest.raises(InstrumentError, match=r"whose identity holds 'DP8\.2'"):
        on_a_dp832(rig, identity="DP8.2")


@pytest.mark.parametrize(("setup", "unit"), [("W", "W"), ("DBM", "dBm"), ("DBM", "W"), ("W", "dBm")])
def test_a_meter_reads_in_its_unit_or_not_at_all(rig, setup, unit):
    keys = DESCRIBED["power_meter"] | {"setup": ["*RST", f"UNIT:POW {setup}"], "unit": unit, "damage_dbm": 20}
    address = rig.settings("power_meter", "rs-nrp")[1].address
    meter = DescribedMeter(
        DescribedMeter.Settings(driver="scpi", address=address, **keys), rig.context, "meter"
    )
    rig.callback(meter.close)
    meter.zero()
    rig.play(-10)
    if setup == unit.upper():
        assert meter.read_dbm(CARRIER_HZ) == pytest.approx(-20, abs=0.01)
    else:
        with pytest.raises(InstrumentError, match="Check unit"):
            meter.read_dbm(CARRIER_HZ)
