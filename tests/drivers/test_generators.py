import numpy as np
import pytest

from drivers.contract.signals import CARRIER_HZ, RATE_HZ, multitone
from drivers.emulators.grammar import ScpiError
from drivers.roles import InstrumentError, UnsupportedError
from tests.drivers.rigs import QUICK_S

both = pytest.mark.parametrize("driver", ["rs-smw", "keysight-mxg"])


def ready(rig, driver, **keys):
    source = rig.open("source", driver, **keys)
    source.load(multitone(), RATE_HZ, CARRIER_HZ)
    source.set_level(-20)
    return source


@both
@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ((6.005e9, RATE_HZ, 1000, 0), "carrier"),  # inside the range as the leftover offset shows it
        ((CARRIER_HZ, 400e6, 1000, 0), "sample rate"),
        ((CARRIER_HZ, RATE_HZ, 16_000_001, 0), "max_samples"),  # odd, so it is sent twice
        ((CARRIER_HZ, RATE_HZ, 1000, 30.5), "peak"),
    ],
)
def test_check_refuses(rig, driver, request_, message):
    source = rig.open("source", driver)
    source.check(6e9, 200e6, 32_000_000, 30)
    with pytest.raises(UnsupportedError, match=message):
        source.check(*request_)


@both
def test_bad_levels_and_waveforms_are_refused(rig, driver):
    source = ready(rig, driver)
    for level_dbm in (25, -200, np.nan):  # 25 dBm is in range, but its peak is not
        with pytest.raises(UnsupportedError, match="level"):
            source.set_level(level_dbm)
    for samples in (np.zeros(600), np.full(600, np.nan), np.zeros(0), np.ones((2, 600))):
        with pytest.raises(ValueError, match="waveform"):
            source.load(samples, RATE_HZ, CARRIER_HZ)
    assert rig.world.events == []


@both
def test_the_generators_own_level_limit_is_obeyed_and_never_raised(rig, driver):
    source = ready(rig, driver)
    rig.lab.emulators["source"].state["ceiling"] = -25
    for asking in (lambda: source.set_level(-20), lambda: source.check(CARRIER_HZ, RATE_HZ, 600, -24)):
        with pytest.raises(UnsupportedError, match="level limit set on the generator"):
            asking()
    source.close()
    assert (rig.lab.emulators["source"].state["ceiling"], rig.world.events) == (-25, [])


@both
def test_stale_errors_do_not_stop_rf_off(rig, driver):
    source = ready(rig, driver)
    source.rf_on()
    for _ in range(100):
        rig.lab.emulators["source"].queue(ScpiError(-113, "Undefined header"))
    source.rf_off()
    assert not rig.world.rf_on


@both
@pytest.mark.parametrize("kind", ["timeout", "error", "drop"])
def test_rf_off_survives_one_fault_and_reports_a_dead_generator(rig, driver, kind):
    source = ready(rig, driver, timeout_s=QUICK_S)
    source.rf_on()
    rig.fail_next(kind)
    source.rf_off()
    assert not rig.world.rf_on
    source.rf_on()
    rig.fail_next(kind, lasting=True)
    with pytest.raises(InstrumentError, match=r"source at TCPIP::127\.0\.0\.1"):
        source.rf_off()


@both
@pytest.mark.parametrize(("key", "value"), [("level", -15.0), ("arb", False), ("frequency", 2e9)])
def test_rf_stays_off_if_the_front_panel_was_touched(rig, driver, key, value):
    source = ready(rig, driver)
    rig.lab.emulators["source"].state[key] = value
    with pytest.raises(InstrumentError, match="reads"):
        source.rf_on()
    assert rig.world.events == []


@both
def test_a_lost_upload_is_noticed_and_not_resent(rig, driver):
    source = ready(rig, driver)
    for seed in (1, 2, 3):  # from here on each load says the same
        start = rig.lab.exchanges
        source.load(multitone(seed=seed), RATE_HZ, CARRIER_HZ)
    rig.fail_next("timeout", skip=next(n for n, text in enumerate(rig.sent(start)) if "MMEM:DATA" in text))
    start = rig.lab.exchanges
    with pytest.raises(InstrumentError, match=r"not the file just sent|not found"):
        source.load(np.roll(multitone(), 5), RATE_HZ, CARRIER_HZ)  # the same length and crest factor
    assert sum("MMEM:DATA" in text for text in rig.sent(start)) == 1
    with pytest.raises(InstrumentError, match="needs a waveform"):
        source.set_level(-20)


def test_smw_refuses_a_peak_that_is_not_its_own(rig):
    source = ready(rig, "rs-smw")
    rig.lab.emulators["source"].on("[SOURce1]:POWer:PEP?", lambda: 0.0)
    with pytest.raises(InstrumentError, match=r"peak of 0\.00 dBm"):
        source.set_level(-20)
    with pytest.raises(InstrumentError, match="needs a waveform and a level"):
        source.rf_on()


def test_smw_second_path_spares_the_first(rig):
    ready(rig, "rs-smw", path=2, preset="path").rf_on()
    assert rig.world.rf_on
    assert not [text for text in rig.sent() if text.startswith(("*RST", "SOUR1", "OUTP1"))]


def test_smw_directory_cannot_carry_a_command(rig):
    with pytest.raises(ValueError, match="directory"):
        rig.open("source", "rs-smw", directory="/var';:OUTP 1;'")


def test_mxg_reports_an_overdriven_dac(rig):
    source = rig.open("source", "keysight-mxg", runtime_scaling_percent=100)
    source.load(np.tile([1, 1, -1, -1], 200), RATE_HZ, CARRIER_HZ)
    source.set_level(-30)
    with pytest.raises(InstrumentError, match="DAC over range"):
        source.rf_on()


def test_mxg_memory_does_not_fill_up(rig):
    source = ready(rig, "keysight-mxg")
    source.load(multitone(seed=1), RATE_HZ, CARRIER_HZ)
    assert len(rig.lab.emulators["source"].files) == 1
    source.close()
    assert rig.lab.emulators["source"].files == {}
