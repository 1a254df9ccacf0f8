"""What a generator holds, judged at its emulator."""

import threading
from functools import partial

import numpy as np
import pytest

from drivers.contract.signals import CARRIER_HZ, RATE_HZ
from drivers.emulators.grammar import ScpiError
from drivers.roles import InstrumentError

both = pytest.mark.parametrize("driver", ["rs-smw", "keysight-mxg"])
DELETE = "[SOURce1]:BB:ARBitrary:WAVeform:DELete"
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


@both
def test_each_is_uploaded_once_and_only_ours_are_deleted(rig, driver):
    source = rig.open("source", driver)
    files = rig.lab.emulators["source"].files
    files |= USERS[driver]
    for cycles in (1, 2, 3, 1, 2, 3, 2):
        play(rig, source.load_and_keep, cycles)
    assert (uploads(rig), len(files)) == (3, 5)
    source.close()
    assert files.keys() == USERS[driver].keys()


@both
def test_one_offs_neither_pile_up_nor_evict(rig, driver):
    source = rig.open("source", driver)
    rig.lab.emulators["source"].capacity_bytes = 750_000  # three
    for one_off in (11, 12, 13):
        for cycles in (1, 2):
            play(rig, source.load_and_keep, cycles)
        play(rig, source.load, one_off)
    assert (uploads(rig), len(rig.lab.emulators["source"].files)) == (5, 3)


@both
def test_a_small_memory_keeps_most_of_a_sweep(rig, driver):
    source = rig.open("source", driver)
    rig.lab.emulators["source"].capacity_bytes = 750_000
    for cycles in (1, 2, 3, 4) * 3:
        play(rig, source.load_and_keep, cycles)
    assert uploads(rig) == 6  # evicting the oldest would take 12


@both
def test_a_full_memory_is_an_error(rig, driver):
    source = rig.open("source", driver)
    rig.lab.emulators["source"].capacity_bytes = 100_000
    with pytest.raises(InstrumentError, match=r"MMEM:DATA .*(Media full|Out of memory)"):
        play(rig, source.load_and_keep, 1)


@both
def test_without_a_catalogue_it_holds_one(rig, driver):
    source = rig.open("source", driver)
    emulator = rig.lab.emulators["source"]
    emulator.lack("MMEMory:CATalog")
    for cycles in (1, 2, 1):
        play(rig, source.load_and_keep, cycles)
        assert len(emulator.files) == 1
    source.close()
    assert not emulator.files


@both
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


@both
def test_a_restart_is_followed_by_a_new_upload(rig, driver):
    source = rig.open("source", driver)
    play(rig, source.load_and_keep, 1)
    rig.lab.emulators["source"].files.clear()
    rig.fail_next("drop")  # which switching off gets over without an error
    play(rig, source.load_and_keep, 1)
    assert uploads(rig) == 2


@pytest.mark.parametrize("when", ["lost selection", "front panel"])
@both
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


@both
def test_a_file_deleted_on_the_front_panel_is_uploaded_again(rig, driver, caplog):
    source = rig.open("source", driver)
    files = rig.lab.emulators["source"].files
    for cycles in (1, 2):
        play(rig, source.load_and_keep, cycles)
    del files[next(iter(files))]
    for cycles in (1, 2, 1):
        play(rig, source.load_and_keep, cycles)
    assert uploads(rig) == 3
    assert sum("*RST" in text for text in rig.sent()) == 1
    assert not caplog.records


@both
def test_a_selection_that_is_refused_again_is_an_error(rig, driver):
    def refuse(file):
        raise ScpiError(-256, "File name not found")

    source = rig.open("source", driver)
    emulator = rig.lab.emulators["source"]
    play(rig, source.load_and_keep, 1)
    emulator.on(next(key for key in emulator._table if key.endswith(("SELect", ":WAVeform"))), refuse)
    with pytest.raises(InstrumentError, match="-256"):
        play(rig, source.load_and_keep, 1)
    assert uploads(rig) == 2


@pytest.mark.parametrize("lacking", [[DELETE], [DELETE, "MMEMory:CATalog"]], ids=["catalogue", "none"])
def test_an_rs_that_cannot_delete_overwrites_one_file(rig, lacking, caplog):
    cls, settings = rig.settings("source", "rs-smw")
    emulator = rig.lab.emulators["source"]
    emulator.lack(*lacking)
    emulator.capacity_bytes = 500_000  # two
    for run in (1, 2, 3):
        source = cls(settings, rig.context, "source")
        rig.callback(source.close)
        for cycles in (1, 2, 3, 1, 1, 2):
            play(rig, source.load_and_keep, cycles)
        source.close()
        assert caplog.text.count("cannot delete") == run


def test_an_mxg_that_does_not_name_its_waveform_selects_for_every_burst(rig):
    source = rig.open("source", "keysight-mxg")
    emulator = rig.lab.emulators["source"]
    emulator.off("[SOURce]:RADio1:ARB:WAVeform?")
    play(rig, source.load_and_keep, 1)
    other = emulator.selected
    play(rig, source.load_and_keep, 2)
    emulator.selected = other
    source.rf_on()
    assert np.argmax(np.abs(np.fft.fft(rig.world._drive.samples))) == 2
    assert uploads(rig) == 2


def test_closing_does_not_wait_for_a_stalled_deletion(rig):
    source, closed, ended = rig.open("source", "rs-smw"), threading.Event(), []
    rig.lab.emulators["source"].on(DELETE, lambda file: ended.append(closed.wait(4)))
    play(rig, source.load_and_keep, 1)
    source.close()
    stalled = not ended
    closed.set()
    assert stalled
    assert "WAV:DEL" in rig.sent()[-1]


@both
def test_a_subclass_can_keep_rf_off(rig, driver):
    cls, settings = rig.settings("source", driver)

    class Interlocked(cls):
        def _switch_on(self):
            raise InstrumentError("the door is open")

    source = Interlocked(settings, rig.context, "source")
    rig.callback(source.close)
    with pytest.raises(InstrumentError, match="the door is open"):
        play(rig, source.load, 1)
    assert "rf on" not in rig.world.events
