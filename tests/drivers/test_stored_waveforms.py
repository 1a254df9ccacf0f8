"""What a generator holds, judged at its emulator."""

from functools import partial

import numpy as np
import pytest

from drivers.contract.signals import CARRIER_HZ, RATE_HZ
from drivers.roles import InstrumentError

pytestmark = pytest.mark.parametrize("driver", ["rs-smw", "keysight-mxg"])
COUNT = 50_000  # samples, so 200 kB
USERS = {
    "rs-smw": {"/var/user/frfdm1_mine.wv": b"x", "/var/user/frfdm2_0123456789ABCDEF.wv": b"x"},
    "keysight-mxg": {"WFM1:FRFDM_MINE": np.ones(64), "WFM1:A_FRFDM_0123456789ABCDEF": np.ones(64)},
}


def tone(cycles):
    return np.exp(2j * np.pi * cycles * np.arange(COUNT) / COUNT)


def play(rig, load, cycles):
    """Load a tone, and require that it is the one to come out."""
    load(tone(cycles), RATE_HZ, CARRIER_HZ)
    source = load.__self__
    source.set_level(-20)
    source.rf_on()
    played = rig.world._drive.samples
    source.rf_off()
    assert np.argmax(np.abs(np.fft.fft(played))) == cycles


def uploads(rig):
    return sum("MMEM:DATA" in text for text in rig.sent())


def test_each_is_uploaded_once_and_only_ours_are_deleted(rig, driver):
    source = rig.open("source", driver)
    files = rig.lab.emulators["source"].files
    files |= USERS[driver]
    for cycles in (1, 2, 3, 1, 2, 3, 2):
        play(rig, source.load_and_keep, cycles)
    assert (uploads(rig), len(files)) == (3, 5)
    source.close()
    assert files.keys() == USERS[driver].keys()


def test_one_offs_neither_pile_up_nor_evict(rig, driver):
    source = rig.open("source", driver)
    rig.lab.emulators["source"].capacity_bytes = 750_000  # three
    for one_off in (11, 12, 13):
        for cycles in (1, 2):
            play(rig, source.load_and_keep, cycles)
        play(rig, source.load, one_off)
    assert (uploads(rig), len(rig.lab.emulators["source"].files)) == (5, 3)


def test_a_small_memory_keeps_most_of_a_sweep(rig, driver):
    source = rig.open("source", driver)
    rig.lab.emulators["source"].capacity_bytes = 750_000
    for cycles in (1, 2, 3, 4) * 3:
        play(rig, source.load_and_keep, cycles)
    assert uploads(rig) == 6  # evicting the oldest would take 12


def test_a_full_memory_is_an_error(rig, driver):
    source = rig.open("source", driver)
    rig.lab.emulators["source"].capacity_bytes = 100_000
    with pytest.raises(InstrumentError, match=r"MMEM:DATA .*(Media full|Out of memory)"):
        play(rig, source.load_and_keep, 1)


def test_without_a_catalogue_it_holds_one(rig, driver):
    source = rig.open("source", driver)
    emulator = rig.lab.emulators["source"]
    emulator.lack("MMEMory:CATalog")
    for cycles in (1, 2, 1):
        play(rig, source.load_and_keep, cycles)
        assert len(emulator.files) == 1
    source.close()
    assert not emulator.files


def test_what_a_killed_run_left_is_deleted_and_never_played(rig, driver):
    cls, settings = rig.settings("source", driver)
    killed, files = cls(settings, rig.context, "source"), rig.lab.emulators["source"].files
    for cycles in (1, 2):
        play(rig, killed.load_and_keep, cycles)
    killed.leave_stored()
    killed.close()
    first, second = files
    files[first] = files[second]  # so that its name now lies
    source = cls(settings, rig.context, "source")
    rig.callback(source.close)
    play(rig, source.load_and_keep, 1)
    assert list(files) == [first]


def test_a_restart_is_followed_by_a_new_upload(rig, driver):
    source = rig.open("source", driver)
    play(rig, source.load_and_keep, 1)
    rig.lab.emulators["source"].files.clear()
    rig.fail_next("drop")  # which switching off gets over without an error
    play(rig, source.load_and_keep, 1)
    assert uploads(rig) == 2


@pytest.mark.parametrize("when", ["lost selection", "front panel"])
def test_rf_stays_off_under_the_wrong_waveform(rig, driver, when):
    source = rig.open("source", driver)
    emulator = rig.lab.emulators["source"]
    play(rig, source.load_and_keep, 1)
    other = emulator.selected
    play(rig, source.load_and_keep, 2)  # of the same length, crest factor and RMS
    if when == "front panel":
        emulator.selected, go_on = other, source.rf_on
    else:
        selecting = next(key for key in emulator._table if key.endswith(("SELect", ":WAVeform")))
        emulator.on(selecting, lambda file: None)
        go_on = partial(play, rig, source.load_and_keep, 1)
    with pytest.raises(InstrumentError, match="waveform reads"):
        go_on()
    assert rig.world.events.count("rf on") == 2
