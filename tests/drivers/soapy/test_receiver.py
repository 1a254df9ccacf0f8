"""The driver on the stand-in, which has each module's habits."""

import math
import sys

import pytest

import testbed
from drivers.catalogue import CATALOGUE
from drivers.context import Context
from drivers.contract.bench import Trial
from drivers.contract.checks import CHECKS
from drivers.contract.signals import CARRIER_HZ, PERIOD, RATE_HZ, dbm, mismatch_db, multitone
from drivers.roles import InstrumentError, UnsupportedError
from drivers.soapy.receiver import SoapyReceiver
from drivers.soapy.stand_in import StandIn
from tests.testbed.helpers import QUICK_BIAS, run_in, setup_in

RADIOS = ["plutosdr", "lime", "bladerf", "hackrf"]
DURATION_S = 8 * PERIOD / RATE_HZ


def trial_of(like, **keys):
    trial = Trial(SoapyReceiver, "receiver", {"address": f"driver=stand-in,like={like}"} | keys, None)
    trial.context.soapy = StandIn(trial.world)
    return trial


def hearing(trial, carrier_hz=CARRIER_HZ):
    """A receiver that gets -20 dBm."""
    receiver = trial.open()
    receiver.tune(carrier_hz, RATE_HZ)
    receiver.set_range(-10)
    trial.play(-10)
    return receiver


@pytest.mark.parametrize("check", [check for check, _ in CHECKS["receiver"]])
@pytest.mark.parametrize("like", RADIOS)
def test_the_contract(like, check, monkeypatch):
    if like == "hackrf":  # 8 bits, with no oversampling to spread their noise
        monkeypatch.setattr("drivers.contract.checks._FAITHFUL_DB", -35.0)
    with trial_of(like) as trial:
        check(trial)


@pytest.mark.parametrize("like", RADIOS)
def test_a_capture_holds_nothing_from_before_it_was_asked_for(like):
    with trial_of(like, lead_in_s=0) as trial:
        receiver = hearing(trial)
        assert dbm(receiver.capture(DURATION_S).samples) == pytest.approx(-20, abs=0.05)
        trial.world.stop()
        assert abs(receiver.capture(DURATION_S).samples).max() < 10 ** (-45 / 20)


@pytest.mark.parametrize(
    ("like", "fault", "text"),
    [
        ("hackrf", "overflow", "OVERFLOW"),
        ("bladerf", "overflow", "OVERFLOW"),
        ("bladerf", "corruption", "CORRUPTION"),
        ("lime", "gap", "time stamps"),
        ("plutosdr", "silence", "samples came in"),
    ],
)
def test_a_spoilt_capture_is_taken_again_but_not_for_ever(like, fault, text):
    with trial_of(like, lead_in_s=0, timeout_s=0.02 if fault == "silence" else 10) as trial:
        receiver = hearing(trial)
        trial.context.soapy.inject(fault)
        assert mismatch_db(receiver.capture(DURATION_S).samples[-PERIOD:], RATE_HZ, multitone()) < -35
        assert text in "".join(trial.context.transcript.take())
        trial.context.soapy.inject(fault, math.inf)
        with pytest.raises(InstrumentError, match=f"no clean capture in 4 tries.*{text}"):
            receiver.capture(DURATION_S)


def test_a_hackrfs_gain_keeps_to_the_steps_of_its_stages():
    with trial_of("hackrf") as trial:
        receiver = hearing(trial)
        for peak_dbm in (-13, -23, -38):
            assert 0 < receiver.set_range(peak_dbm) - peak_dbm <= 2.2
            trial.play(peak_dbm)
            assert dbm(receiver.capture(DURATION_S).samples) == pytest.approx(peak_dbm - 10, abs=0.05)


def test_a_pluto_takes_the_highest_gain_that_it_has_at_the_carrier():
    with trial_of("plutosdr") as trial:
        assert hearing(trial, 5.8e9).set_range(-100) == -62


def test_a_pluto_is_wider_than_its_module_lists():
    with trial_of("plutosdr") as trial:
        assert hearing(trial).capture(DURATION_S).usable_bandwidth_hz == 16e6


def test_a_limesdr_calibrates_itself_only_when_it_is_tuned():
    with trial_of("lime") as trial:
        hearing(trial).capture(DURATION_S)
        assert trial.context.soapy.calibrations == [False]


@pytest.mark.parametrize(
    ("like", "keys", "asked", "text"),
    [
        ("hackrf", {}, (6.5e9, 5e6, 0.01), "1 to 6000 MHz"),
        ("hackrf", {}, (1e9, 40e6, 0.01), "Plan for 20 MS/s"),
        ("plutosdr", {}, (1e9, 5e6, 1), "up to 3,975,000 samples"),
        ("lime", {"antenna": "RX2"}, None, "There are: LNAL"),
        ("hackrf", {"channel": 1}, None, "no channel 1"),
        ("hackrf", {"dc_correction": False}, None, "Leave dc_correction out"),
        ("hackrf", {"address": "serial=1"}, None, "names no module"),
    ],
)
def test_what_a_radio_lacks_is_refused(like, keys, asked, text):
    with trial_of(like, **keys) as trial, pytest.raises(UnsupportedError, match=text):
        trial.open().check(*asked)


def test_a_missing_library_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    settings = SoapyReceiver.Settings(driver="soapy", address="driver=vloop", damage_dbm=0)
    with pytest.raises(InstrumentError, match="apt install python3-soapysdr"):
        SoapyReceiver(settings, Context(), "receiver")


def test_it_is_never_a_source():
    assert [role for role in CATALOGUE if "soapy" in CATALOGUE[role]] == ["receiver"]


@pytest.mark.parametrize("like", ["plutosdr", "hackrf"])
def test_a_mocked_bench_calibrates_and_agrees_with_the_simulated_one(like, tmp_path):
    plan = ("payload.blocks=20", "sweep.schemes=ofdm", "sweep.input_dbm=4", *QUICK_BIAS)
    bench, _ = testbed.write_rig(tmp_path, "usrp")
    table = f'[receiver]\ndriver = "soapy"\naddress = "driver={like}"\ndamage_dbm = -5'
    tables = bench.read_text("utf-8").split("\n\n")
    bench.write_text("\n\n".join(table if t.startswith("[receiver]") else t for t in tables), "utf-8")
    testbed.calibrate_bench(setup_in(tmp_path, *plan, "simulation.receiver_error_db=2"), mock=True)
    (point,) = run_in(tmp_path, *plan, "simulation.receiver_error_db=2").analyze()
    (simulated,) = run_in(tmp_path / "sim", *plan).analyze()
    for metric in ("output_dbm", "evm_db", "aclr_db"):
        assert getattr(point, metric) == pytest.approx(
            getattr(simulated, metric), abs=0.4 if like == "hackrf" else 0.1
        )
