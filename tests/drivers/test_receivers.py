import numpy as np
import pytest

from drivers.contract.signals import CARRIER_HZ, PERIOD, RATE_HZ, dbm, mismatch_db, multitone
from drivers.roles import InstrumentError, UnsupportedError

SCOPES = ["keysight-infiniium", "keysight-infiniivision", "tektronix-mso"]
DURATION_S = PERIOD / RATE_HZ


def tuned(rig, driver, carrier_hz=CARRIER_HZ, **keys):
    receiver = rig.open("receiver", driver, **keys)
    receiver.tune(carrier_hz, RATE_HZ)
    receiver.set_range(-8)
    rig.play(-10, carrier_hz=carrier_hz)
    return receiver


@pytest.mark.parametrize(
    ("driver", "keys", "request_", "message"),
    [
        *((scope, {}, (5e9, RATE_HZ, 1e-4), "band edge") for scope in SCOPES),
        *((scope, {}, (5e6, RATE_HZ, 1e-4), "cannot give a band") for scope in SCOPES),
        ("keysight-infiniium", {}, (3.5e9, RATE_HZ, 3e-3), r"offers 2\.05 ms"),
        ("tektronix-mso", {}, (3.5e9, RATE_HZ, 6e-3), "offers 5 ms"),
        ("keysight-infiniivision", {}, (900e6, RATE_HZ, 2e-3), r"at 1\.25 GS/s"),
        ("keysight-infiniium", {"sample_rate_hz": 1e9}, (1e9, RATE_HZ, 1e-4), "cannot give a band"),
        ("keysight-infiniium", {"sample_rate_hz": 40e9}, (1e9, RATE_HZ, 1e-4), "sample_rate_hz"),
        ("keysight-infiniium", {"bandwidth_hz": 500e6}, (1e9, RATE_HZ, 1e-4), "band edge"),
        ("keysight-infiniium", {"max_points": 1000}, (1e9, RATE_HZ, 1e-4), "max_points"),
        ("rs-fsw", {}, (30e9, RATE_HZ, 1e-4), "carrier"),
        ("keysight-xseries", {}, (1e9, 300e6, 1e-4), "sample rate"),
        ("keysight-xseries", {}, (1e9, RATE_HZ, 0.2), "max_samples"),
    ],
)
def test_check_refuses(rig, driver, keys, request_, message):
    with pytest.raises(UnsupportedError, match=message):
        rig.open("receiver", driver, **keys).check(*request_)


@pytest.mark.parametrize(("carrier_hz", "rate_hz"), [(500e6, 1.25e9), (1e9, 2.5e9), (250e6, 1.25e9)])
def test_the_scope_rate_is_the_lowest_that_keeps_harmonics_out(rig, carrier_hz, rate_hz):
    receiver = tuned(rig, "keysight-infiniium", carrier_hz)
    receiver.capture(1e-6)
    assert receiver.read_back()["rf_sample_rate_hz"] == pytest.approx(rate_hz)


@pytest.mark.parametrize("inverted", [False, True])
def test_a_scope_behind_a_mixer(rig, inverted):
    receiver = tuned(rig, "keysight-infiniium", 28e9, if_hz=140e6, if_inverted=inverted, channel=3)
    capture = receiver.capture(DURATION_S)
    assert mismatch_db(capture.samples, capture.sample_rate_hz, multitone()) < -38
    assert capture.rf_record_v is None


@pytest.mark.parametrize("driver", SCOPES)
def test_the_rf_record_is_in_volts(rig, driver):
    capture = tuned(rig, driver, keep_rf_record=True).capture(DURATION_S)
    volts = capture.rf_record_v[: round(DURATION_S * capture.rf_sample_rate_hz)]
    assert dbm(volts) + 10 * np.log10(1000 / 50) == pytest.approx(-20, abs=0.05)
    assert abs(volts.mean()) < 1e-4


def test_a_scope_whose_format_changed_is_not_read(rig):
    """pyvisa issue 592: samples read as the wrong type hung the transfer."""
    receiver = tuned(rig, "keysight-infiniium")
    rig.lab.emulators["receiver"].state["format"] = "BYTE"
    with pytest.raises(InstrumentError, match="format 1"):
        receiver.capture(1e-5)
    assert ":WAV:DATA?" not in rig.sent()
    assert not receiver.capture(1e-5).overrange


@pytest.mark.parametrize(("driver", "hole"), [("keysight-infiniium", 31232), ("keysight-infiniivision", 0)])
def test_holes_are_never_measured(rig, driver, hole):
    receiver, scope = tuned(rig, driver), rig.lab.emulators["receiver"]
    scope.on("WAVeform:DATA?", lambda: scope._data()[:-2] + hole.to_bytes(2, "little"))
    with pytest.raises(InstrumentError, match="holes"):
        receiver.capture(1e-5)


def test_tektronix_window_follows_the_record(rig):
    """instro issue 565 (a stale window) and PyTektronixScope issue 21 (a record that got shorter)."""
    receiver = tuned(rig, "tektronix-mso", keep_rf_record=True)
    state = rig.lab.emulators["receiver"].state
    assert state["last"] == 1250
    for duration_s in (1e-4, 2e-5):
        capture = receiver.capture(duration_s)
        assert len(capture.rf_record_v) == state["points"] == state["last"]
        assert len(capture.rf_record_v) / capture.rf_sample_rate_hz == pytest.approx(duration_s, abs=2e-6)


def test_tektronix_errors_are_fetched_after_the_event_register(rig):
    receiver = tuned(rig, "tektronix-mso")
    rig.lab.emulators["receiver"].off("CH1:SCAle")
    with pytest.raises(InstrumentError, match="Undefined header"):
        receiver.set_range(0)
    assert rig.sent()[-2:] == ["*ESR?", "ALLEV?"]


@pytest.mark.parametrize("driver", SCOPES)
@pytest.mark.parametrize("ctrl_c", [False, True])
def test_a_trigger_that_never_comes_leaves_the_scope_usable(rig, driver, ctrl_c, monkeypatch):
    """Qcodes issue 1335. The emulated Infiniium also starts with interpolation on."""

    def interrupt(_):
        raise KeyboardInterrupt

    receiver, scope = tuned(rig, driver, busy_timeout_s=30 if ctrl_c else 0.2), rig.lab.emulators["receiver"]
    scope.triggers = False
    with monkeypatch.context() as patch:
        if ctrl_c:
            patch.setattr("drivers.scpi.session.time.sleep", interrupt)
        with pytest.raises(KeyboardInterrupt if ctrl_c else InstrumentError):
            receiver.capture(1e-5)
    scope.triggers = True
    rig.world.stop()  # which also spares the short limit the simulation's first compilation
    assert len(receiver.capture(1e-5).samples) == pytest.approx(200, abs=5)
    assert receiver.read_back()["rf_sample_rate_hz"] < 5.1e9


def test_fsw_reuses_its_channel(rig):
    cls, settings = rig.settings("receiver", "rs-fsw")
    for _ in range(2):
        receiver = cls(settings, rig.context, "receiver")
        receiver.tune(CARRIER_HZ, 400e6)
        assert receiver.capture(1e-5).usable_bandwidth_hz == 160e6  # the option's limit
        receiver.close()
    assert list(rig.lab.emulators["receiver"].channels) == ["Spectrum", "frfdm"]


def test_the_older_fsv_is_not_asked_for_channels(rig):
    cls, settings = rig.settings("receiver", "rs-fsw")
    rig.lab.emulators["receiver"].identity = "Rohde&Schwarz,FSV-30,1307.9002K30/000000,3.60"
    receiver = cls(settings, rig.context, "receiver")
    rig.callback(receiver.close)
    receiver.tune(CARRIER_HZ, RATE_HZ)
    assert len(receiver.capture(DURATION_S).samples) == PERIOD
    assert not [text for text in rig.sent() if text.startswith("INST")]


def test_fsw_input_protection_is_reported_and_left_tripped(rig):
    receiver = tuned(rig, "rs-fsw")
    rig.lab.emulators["receiver"].condition = 0b1000
    with pytest.raises(InstrumentError, match="disconnected its input"):
        receiver.capture(1e-5)
    assert not [text for text in rig.sent() if "PROT" in text]


def test_xseries_power_rests_on_the_analysers_own_figure(rig):
    receiver = tuned(rig, "keysight-xseries")
    for ohms in (100, 50):
        rig.lab.emulators["receiver"].ohms = ohms
        assert dbm(receiver.capture(DURATION_S).samples) == pytest.approx(-20, abs=0.02)
    rig.lab.emulators["receiver"].ohms = 75
    with pytest.raises(InstrumentError, match="do not come to"):
        receiver.capture(DURATION_S)


def test_xseries_with_a_coarse_attenuator_rounds_up(rig):
    receiver = tuned(rig, "keysight-xseries")
    rig.lab.emulators["receiver"].attenuation_step_db = 10
    assert [receiver.set_range(peak_dbm) for peak_dbm in (1, 7)] == [10, 10]
