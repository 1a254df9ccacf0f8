"""Joined questions, and settings that are not sent twice."""

import pytest

from drivers.contract.signals import CARRIER_HZ, RATE_HZ, multitone
from drivers.roles import InstrumentError
from drivers.scpi.joining import split


def test_a_semicolon_in_a_string_does_not_split_a_reply():
    assert split("""-221,"Conflict; it's off";1; 'a;b' """) == ['''-221,"Conflict; it's off"''', "1", "'a;b'"]


def test_an_error_in_a_group_names_its_setting(rig):
    scpi = rig.open("receiver", "rs-fsw").scpi
    with pytest.raises(InstrumentError, match=r"after SWE:COUN -5 it reports -222"):
        scpi.configure({"SWAP": False, "SWE:COUN": -5, "TRIG:SOUR": "IMM"})


def test_an_answer_serves_once_and_not_after_a_command(rig):
    scpi, state = rig.open("receiver", "rs-fsw").scpi, rig.lab.emulators["receiver"].state
    with scpi.together("SWE:COUN?", "SWAP?", "FREQ:OFFS?"):
        state["sweeps"] = 3
        assert [scpi.number("SWE:COUN?"), scpi.number("SWE:COUN?")] == [10, 3]
        scpi.write("SWAP 0")
        assert not scpi.flag("SWAP?")
    with scpi.together("SWE:COUN?", "SWAP?"):
        state["sweeps"] = 4
    assert scpi.number("SWE:COUN?") == 4


def test_a_missing_answer_is_not_taken_for_the_next(rig):
    scpi = rig.open("receiver", "rs-fsw").scpi
    with pytest.raises(InstrumentError, match="join_queries = false"):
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
