"""Joined questions, and settings that are not sent twice."""

import pytest

from drivers.contract.signals import CARRIER_HZ, RATE_HZ, multitone
from drivers.emulators.grammar import ScpiError
from drivers.roles import InstrumentError
from drivers.scpi.joining import split


def test_a_semicolon_in_a_string_does_not_split_a_reply():
    assert split("""-221,"Conflict; it's off";1; 'a;b' """) == ['''-221,"Conflict; it's off"''', "1", "'a;b'"]


def joining(rig):
    scpi = rig.open("receiver", "rs-fsw").scpi
    scpi.try_joining()
    return scpi


def limit_joining(emulator, manner, most=1):
    """Make it fail at a message of over ``most`` questions. Returns the list of those that it gets."""
    execute, seen = emulator.execute, []

    def limited(message):
        if b"#" in message or not message.split(b";")[0].count(b"?") or message.count(b";") < most:
            return execute(message)
        if message.startswith(b"*"):
            return execute(message)
        seen.append(message)
        if manner == "lines":
            return execute(message).replace(b";", b"\n")
        reply = execute(b";".join(message.split(b";")[:most]) + b"\n") if manner == "cuts" else b""
        emulator.queue(ScpiError(-410, "Query INTERRUPTED"))
        return reply

    emulator.execute = limited
    return seen


@pytest.mark.parametrize("manner", ["ignores", "cuts", "lines"])
@pytest.mark.parametrize("driver", ["rs-smw", "keysight-mxg"])
def test_a_generator_that_cannot_join_is_asked_singly(rig, driver, manner):
    source = rig.open("source", driver, timeout_s=2)
    seen = limit_joining(rig.lab.emulators["source"], manner)
    source.rf_off()
    assert not seen
    source.load(multitone(), RATE_HZ, CARRIER_HZ)
    source.set_level(-20)
    source.rf_on()
    assert rig.world.rf_on
    assert len(seen) == 1


@pytest.mark.parametrize("manner", ["ignores", "cuts", "lines"])
def test_a_supply_that_cannot_join_is_asked_singly(rig, manner):
    drain = rig.open("drain", "keysight-e36xx", timeout_s=2)
    seen = limit_joining(rig.lab.emulators["drain"], manner)
    for _ in range(2):
        drain.check(5, 0.1)
        drain.set_voltage(0)
        with drain.reading_together(current=True, voltage=True):
            assert not drain.is_limiting()
    assert len(seen) == 1


@pytest.mark.parametrize("tried", [False, True])
def test_switching_a_supply_off_joins_nothing(rig, tried):
    drain = rig.open("drain", "keysight-e36xx", timeout_s=2)
    if tried:
        drain.check(5, 0.1)
    seen = limit_joining(rig.lab.emulators["drain"], "ignores")
    drain.set_voltage(0)
    drain.set_output(False)
    assert (drain.measure_voltage_v(), drain.is_on(), seen) == (pytest.approx(0, abs=0.1), False, [])


def test_a_reply_cut_short_after_the_trial_ends_the_joining(rig):
    scpi = joining(rig)
    seen = limit_joining(rig.lab.emulators["receiver"], "cuts")
    for count in (3, 4):
        scpi.configure({"SWE:COUN": count, "SWAP": False})
    assert len(seen) == 1


def test_a_reply_cut_short_hides_no_error(rig):
    scpi = joining(rig)
    limit_joining(rig.lab.emulators["receiver"], "cuts")
    with pytest.raises(InstrumentError, match="-222"):
        scpi.configure({"SWE:COUN": -5})


def test_an_event_register_is_not_read_a_second_time(rig):
    scpi = joining(rig)
    limit_joining(rig.lab.emulators["receiver"], "cuts")
    with (
        pytest.raises(InstrumentError, match="join_queries = false"),
        scpi.together("STAT:QUES:POW:EVEN?", "SWAP?"),
    ):
        pass


def test_an_error_in_a_group_names_its_setting(rig):
    scpi = joining(rig)
    with pytest.raises(InstrumentError, match=r"after SWE:COUN -5 it reports -222"):
        scpi.configure({"SWAP": False, "SWE:COUN": -5, "TRIG:SOUR": "IMM"})


def test_an_answer_serves_once_and_not_after_a_command(rig):
    scpi, state = joining(rig), rig.lab.emulators["receiver"].state
    with scpi.together("SWE:COUN?", "SWAP?", "FREQ:OFFS?"):
        state["sweeps"] = 3
        assert [scpi.number("SWE:COUN?"), scpi.number("SWE:COUN?")] == [10, 3]
        scpi.write("SWAP 0")
        assert not scpi.flag("SWAP?")
    with scpi.together("SWE:COUN?", "SWAP?"):
        state["sweeps"] = 4
    assert scpi.number("SWE:COUN?") == 4


def test_a_missing_answer_is_named_and_not_taken_for_the_next(rig):
    scpi = rig.open("receiver", "rs-fsw", timeout_s=2).scpi
    scpi.try_joining()
    with pytest.raises(InstrumentError, match=r": NO:SUCH\? gets no answer"):
        scpi.verify({"NO:SUCH": 10, "SWE:COUN": 10})


def test_joining_can_be_turned_off(rig):
    source = rig.open("source", "rs-smw", join_queries=False)
    source.load(multitone(), RATE_HZ, CARRIER_HZ)
    source.set_level(-20)
    source.rf_on()
    assert rig.world.rf_on
    assert not [text for text in rig.sent() if "?;:" in text and not text.startswith("*STB?")]


@pytest.mark.parametrize(
    ("name", "driver", "key", "touched"),
    [
        ("source", "rs-smw", "level", -3.0),
        ("source", "keysight-mxg", "level", -3.0),
        ("receiver", "rs-fsw", "level", -50.0),
        ("receiver", "keysight-xseries", "attenuation", 0),
        ("receiver", "keysight-infiniium", "range", 0.01),
        ("receiver", "tektronix-mso", "scale", 0.002),
    ],
)
def test_a_setting_is_sent_again_only_if_someone_has_changed_it(rig, name, driver, key, touched):
    instrument, state = rig.open(name, driver), rig.lab.emulators[name].state
    if name == "source":
        instrument.load(multitone(), RATE_HZ, CARRIER_HZ)
    apply = instrument.set_level if name == "source" else instrument.set_range
    found, wanted, start = apply(-12), state[key], rig.lab.exchanges
    assert apply(-12) == found
    assert rig.sent(start)
    assert all("?" in text.split(";")[0] for text in rig.sent(start))
    state[key] = touched
    assert (apply(-12), state[key]) == (found, wanted)


@pytest.mark.parametrize("driver", ["adaura", "scpi"])
def test_an_attenuator_is_set_again_only_if_someone_has_changed_it(rig, driver):
    cls, settings = rig.settings("attenuator", driver)
    attenuator = cls(settings, rig.context, "attenuator")
    rig.callback(attenuator.close)
    attenuator.set_attenuation(30)
    start = rig.lab.exchanges
    attenuator.set_attenuation(30)
    assert rig.sent(start) == ["status" if driver == "adaura" else "ATT?"]
    rig.lab.emulators["attenuator"].execute(b"set 1 5" if driver == "adaura" else b"ATT 5\n")
    assert rig.world.attenuation_db == 5
    assert attenuator.set_attenuation(30) == rig.world.attenuation_db == 30


@pytest.mark.parametrize("driver", ["rs-fsw", "keysight-xseries"])
def test_an_analyser_that_someone_has_retuned_takes_no_capture(rig, driver):
    receiver = rig.open("receiver", driver)
    receiver.tune(CARRIER_HZ, RATE_HZ)
    receiver.capture(1e-4)
    rig.lab.emulators["receiver"].state["centre"] += 1000
    with pytest.raises(InstrumentError, match="FREQ:CENT reads"):
        receiver.capture(1e-4)
