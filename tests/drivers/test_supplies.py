import pytest

from drivers.context import Context
from drivers.contract.signals import CARRIER_HZ, RATE_HZ, multitone
from drivers.roles import InstrumentError, UnsupportedError
from tests.drivers.rigs import QUICK_S, Rig

E3631A = {"driver": "keysight-e36xx", "model": "E3631A"}


@pytest.fixture
def rig():
    with Rig(has_gate=True, has_drain=True) as rig:
        yield rig


def bias(gate, drain):
    for supply, voltage_v in ((gate, -5), (drain, 20)):
        supply.set_current_limit(0.5)
        supply.set_voltage(voltage_v)
        supply.set_output(True)


@pytest.mark.parametrize(
    "keys",
    [E3631A, {"driver": "keysight-e36xx", "model": "E36311A"}, {"driver": "rigol-dp800", "model": "DP831"}],
)
def test_gate_and_drain_are_sequenced_on_one_supply(rig, keys):
    """pymeasure pull request 1209: the E3631A has one switch. Every output was left at a voltage."""
    gate, drain = rig.open("gate", channel=3, **keys), rig.open("drain", channel=2, **keys)
    assert rig.lab.emulators["gate"] is rig.lab.emulators["drain"]
    with pytest.raises(UnsupportedError, match="reversed_leads"):
        gate.set_voltage(1)
    bias(gate, drain)
    drain.set_output(False)
    assert (gate.is_on(), gate.measure_voltage_v(), drain.is_on()) == (True, -5, False)
    gate.set_output(False)
    assert rig.world.events == ["gate -5.000", "drain 20.000", "drain 0.000", "gate 0.000"]
    assert not any(output.on for output in rig.lab.emulators["gate"].outputs)
    assert rig.sent().count("*IDN?") == 1
    assert "*RST" not in rig.sent()


def test_a_second_program_can_take_an_e3631a_down(rig):
    opened = [
        (*rig.settings(name, channel=channel, **E3631A), name)
        for name, channel in (("gate", 3), ("drain", 2))
    ]
    for context, first in ((rig.context, True), (Context(), False)):
        gate, drain = (cls(settings, context, name) for cls, settings, name in opened)
        rig.callback(gate.close)
        rig.callback(drain.close)
        if first:
            bias(gate, drain)
    assert drain.is_on()
    drain.set_voltage(10)
    drain.set_output(False)
    assert (gate.is_on(), rig.world.gate_v, rig.world.drain_v) == (True, -5, 0)
    gate.set_output(False)
    assert rig.world.harm == []


def test_an_e3631a_never_puts_a_voltage_on_the_wrong_output(rig):
    gate, drain = rig.open("gate", channel=1, reversed_leads=True, **E3631A), rig.open("drain", **E3631A)
    bias(gate, drain)
    gate.measure_voltage_v()
    rig.fail_next("timeout", skip=1)
    with pytest.raises(InstrumentError, match="INST:NSEL reads 1, not 2"):
        drain.set_voltage(1)
    assert (rig.world.gate_v, rig.world.drain_v) == (-5, 20)


def test_an_e3631a_on_rs232_is_put_in_remote_first(rig):
    cls, settings = rig.settings("drain", **E3631A)
    address = f"ASRLsocket://127.0.0.1:{settings.address.split('::')[2]}::INSTR"
    drain = cls(settings.model_copy(update={"address": address}), rig.context, "drain")
    rig.callback(drain.close)
    assert not drain.is_on()
    assert rig.sent()[:2] == ["SYST:REM", "*IDN?"]


def test_losing_the_drain_supply_leaves_the_rest_in_hand(rig):
    """python-vxi11 issue 27: a DP832's network port went dead."""
    gate = rig.open("gate", "keysight-e36xx", reversed_leads=True)
    drain, source = rig.open("drain", "rigol-dp800", timeout_s=QUICK_S), rig.open("source", "rs-smw")
    bias(gate, drain)
    source.load(multitone(), RATE_HZ, CARRIER_HZ)
    source.set_level(-30)
    source.rf_on()
    rig.fail_next("timeout", lasting=True)
    with pytest.raises(InstrumentError, match="drain at"):
        drain.measure_current_a()
    source.rf_off()
    with pytest.raises(InstrumentError, match="drain at"):
        drain.set_output(False)
    gate.close()
    assert (rig.world.rf_on, rig.world.gate_v, rig.world.harm) == (False, -5, [])


@pytest.mark.parametrize("driver", ["keysight-e36xx", "rigol-dp800", "korad"])
class TestEachSupply:
    @pytest.fixture
    def drain(self, rig, driver):
        drain = rig.open("drain", driver, timeout_s=QUICK_S)
        bias(rig.open("gate", "sim"), drain)
        return drain

    def test_a_trip_counts_as_limiting(self, rig, drain):
        emulator = rig.lab.emulators["drain"]
        outputs = getattr(emulator, "outputs", None) or [emulator.output]
        next(output for output in outputs if output.terminal).trip()
        assert drain.is_limiting()

    def test_switching_off_is_tried_again_and_switching_on_is_not(self, rig, drain):
        rig.fail_next("timeout")
        drain.set_output(False)
        assert rig.world.drain_v == 0
        rig.fail_next("timeout")
        with pytest.raises(InstrumentError, match="did not switch on"):
            drain.set_output(True)
        assert rig.world.drain_v == 0

    def test_a_refused_value_is_not_sent(self, rig, drain):
        start = rig.lab.exchanges
        for change, value in (
            (drain.set_voltage, -1),
            (drain.set_voltage, 40),
            (drain.set_current_limit, 30),
        ):
            with pytest.raises(UnsupportedError, match="drain"):
                change(value)
        assert rig.sent(start) == []


@pytest.mark.parametrize(
    ("driver", "key", "value"),
    [
        ("keysight-e36xx", "tracking", True),
        ("keysight-e36xx", "pair", "SER"),
        ("keysight-e36xx", "coupled", "ALL"),
        ("rigol-dp800", "tracking", True),
    ],
)
def test_outputs_tied_together_are_refused(rig, driver, key, value):
    drain = rig.open("drain", driver)
    rig.lab.emulators["drain"].state[key] = value
    with pytest.raises(UnsupportedError, match="tied to another"):
        drain.check(5, 0.1)


def test_model_and_channel_must_be_the_supplys(rig):
    with pytest.raises(InstrumentError, match="has no output 3"):
        rig.open("drain", "keysight-e36xx", model="E36234A", channel=3)
    cls, settings = rig.settings("drain", "rigol-dp800")
    with pytest.raises(InstrumentError, match="DP832, not a DP831"):
        cls(settings.model_copy(update={"model": "DP831"}), rig.context, "drain")
    assert rig.context.shared == {}
    rig.open("drain", "keysight-e36xx", model="E36234A").check(50, 5)
