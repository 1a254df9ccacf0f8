"""The checks of each role. They use no ``assert``, which ``python -O`` would skip."""

import contextlib
import json
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from drivers.contract import ContractError
from drivers.contract.bench import Trial
from drivers.contract.signals import CARRIER_HZ, PERIOD, RATE_HZ, crest_db, dbm, mismatch_db, multitone
from drivers.roles import InstrumentError, UnsupportedError
from waveforms.arrays import Complex

_DURATION_S = 1.2 * PERIOD / RATE_HZ
_FAITHFUL_DB = -38.0  # what an 8-bit scope leaves of the test signal


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ContractError(what)


def _near(what: str, found: float, wanted: float, tolerance: float) -> None:
    _require(abs(found - wanted) <= tolerance, f"{what} is {found:.6g}, not {wanted:.6g}")


def _equal(what: str, found: object, wanted: object) -> None:
    _require(found == wanted, f"{what} is {found!r}, not {wanted!r}")


@contextlib.contextmanager
def _refused(kind: type[Exception], what: str) -> Iterator[None]:
    with contextlib.suppress(kind):
        yield
        raise ContractError(f"{what} must raise {kind.__name__}")


def opening_identifies_and_changes_nothing(trial: Trial) -> None:
    instrument = trial.open()
    _require(
        instrument.identity().strip() and instrument.identity().isprintable(),
        "identity must be a line of text",
    )
    json.dumps(instrument.read_back())
    instrument.close()
    instrument.close()
    _equal("what opening did to the bench", trial.world.events, [])
    _equal("what is still connected after close", trial.context.shared, {})


def plays_the_waveform_at_the_level(trial: Trial) -> None:
    source, world = trial.open(), trial.world
    for scale, count in ((1e-3, PERIOD), (40, 101)):
        period = multitone(count)
        source.check(CARRIER_HZ, RATE_HZ, count, -20 + crest_db(period))
        source.load(period * scale, RATE_HZ, CARRIER_HZ)
        for level_dbm in (-40, -20.123):
            _near("the level read back", found_dbm := source.set_level(level_dbm), level_dbm, 0.011)
            source.rf_on()
            _near("the level given", world.output_dbm() - 30, found_dbm, 0.02)
            heard, _ = world.receive(CARRIER_HZ, RATE_HZ, count, level_dbm + 5)
            _require(mismatch_db(heard, RATE_HZ, period) < _FAITHFUL_DB, "what is played is not the waveform")
            source.rf_off()
    _equal("what the bench saw", world.events, ["rf on", "rf off"] * 4)
    json.dumps(source.read_back())


def never_gives_more_than_the_level(trial: Trial) -> None:
    source, played, play = trial.open(), list[Complex](), trial.world.play

    def overhear(samples: Complex, *rest: Any) -> None:
        played.append(samples)
        play(samples, *rest)

    vars(trial.world)["play"] = overhear
    burst = multitone() * np.hanning(PERIOD)
    burst[:21] = 0
    source.load(burst, RATE_HZ, CARRIER_HZ)
    source.set_level(-30)
    source.rf_on()
    source.rf_off()
    _require(played, "rf_on played nothing")
    for samples in played:
        _near("the level, at some moment,", dbm(samples), -30, 0.02)
        _near("the PAPR", crest_db(samples), crest_db(burst), 0.02)


def loading_turns_rf_off_and_needs_a_new_level(trial: Trial) -> None:
    source = trial.open()
    source.load(multitone(), RATE_HZ, CARRIER_HZ)
    source.set_level(-30)
    source.rf_on()
    source.load(multitone(seed=1), RATE_HZ, 2 * CARRIER_HZ)
    _require(not trial.world.rf_on, "load left RF on")
    with _refused(InstrumentError, "rf_on after load, without a level,"):
        source.rf_on()
    source.set_level(-30)
    source.rf_on()
    heard, _ = trial.world.receive(2 * CARRIER_HZ, RATE_HZ, PERIOD, -25)
    _require(
        mismatch_db(heard, RATE_HZ, multitone(seed=1)) < _FAITHFUL_DB, "the new waveform is not what plays"
    )


def rf_off_works_at_once(trial: Trial) -> None:
    trial.open().rf_off()
    _equal("what the bench saw", trial.world.events, [])


def rf_on_needs_a_waveform(trial: Trial) -> None:
    with _refused(InstrumentError, "rf_on without a waveform"):
        trial.open().rf_on()
    _equal("what the bench saw", trial.world.events, [])


def refuses_a_peak_it_cannot_give(trial: Trial) -> None:
    with _refused(UnsupportedError, "check of a 45 dBm peak"):
        trial.open().check(CARRIER_HZ, RATE_HZ, PERIOD, 45)
    _equal("what the bench saw", trial.world.events, [])


def _tuned(trial: Trial) -> Any:
    receiver = trial.open()
    receiver.check(CARRIER_HZ, RATE_HZ, _DURATION_S)
    receiver.tune(CARRIER_HZ, RATE_HZ)
    return receiver


def captures_what_is_asked(trial: Trial) -> None:
    receiver, peak_dbm = _tuned(trial), -20 + crest_db(multitone()) + 1
    _require(peak_dbm <= receiver.set_range(peak_dbm) < peak_dbm + 10, "the range must just hold the peak")
    capture = receiver.capture(_DURATION_S)
    _require(len(capture.samples) >= _DURATION_S * capture.sample_rate_hz, "the capture is too short")
    _near("the sample rate", capture.sample_rate_hz, RATE_HZ, 0.1 * RATE_HZ)
    _require(
        0.5 * RATE_HZ <= capture.usable_bandwidth_hz <= capture.sample_rate_hz, "the usable band is wrong"
    )
    json.dumps(receiver.read_back())


def captures_the_signal_in_root_milliwatts(trial: Trial) -> None:
    receiver = _tuned(trial)
    receiver.set_range(-20 + crest_db(multitone()) + 1)
    trial.play(-10)
    capture = receiver.capture(_DURATION_S)
    _require(not capture.overrange, "a signal within the range is flagged as overrange")
    _near("the level", dbm(capture.samples[: round(PERIOD * capture.sample_rate_hz / RATE_HZ)]), -20, 0.05)
    _require(
        mismatch_db(capture.samples, capture.sample_rate_hz, multitone()) < _FAITHFUL_DB,
        "it is not the signal",
    )


def flags_overrange_and_then_measures_noise(trial: Trial) -> None:
    receiver = _tuned(trial)
    trial.play((full_scale_dbm := receiver.set_range(-20)) + 10)
    _require(receiver.capture(_DURATION_S).overrange, "a signal at full scale is not flagged as overrange")
    trial.world.stop()
    quiet = receiver.capture(_DURATION_S / 2)
    _require(not quiet.overrange, "the overrange flag outlasts the signal")
    _require(-130 < dbm(quiet.samples) < full_scale_dbm - 45, "with RF off the capture must be noise")


def ranges_stop_at_both_ends(trial: Trial) -> None:
    receiver = _tuned(trial)
    _require(
        -100 < receiver.set_range(-150) < receiver.set_range(80) <= 40, "set_range must return a real range"
    )


def refuses_a_record_it_cannot_hold(trial: Trial) -> None:
    with _refused(UnsupportedError, "check of a 1000 s record"):
        _tuned(trial).check(CARRIER_HZ, RATE_HZ, 1000)


def _comes_to(supply: Any, wanted_v: float) -> None:
    """A real supply takes a moment."""
    deadline_s = time.monotonic() + 2
    while (
        not abs((found_v := supply.measure_voltage_v()) - wanted_v) <= 0.05 and time.monotonic() < deadline_s
    ):
        time.sleep(0.05)
    _near("the measured voltage", found_v, wanted_v, 0.05)


def gives_its_voltage_only_when_on(trial: Trial) -> None:
    drain = trial.open()
    drain.set_output(False)
    trial.callback(drain.set_output, False)
    drain.check(12, 0.5)
    drain.set_current_limit(0.5)
    drain.set_voltage(12)
    _equal("is_on, before set_output,", drain.is_on(), False)
    _comes_to(drain, 0)
    drain.set_output(True)
    _comes_to(drain, 12)
    _equal("is_on and is_limiting", (drain.is_on(), drain.is_limiting()), (True, False))
    drain.set_voltage(0)
    _equal("is_on, at 0 V,", drain.is_on(), True)
    drain.set_voltage(5.5)
    drain.set_output(False)
    _equal("is_on and is_limiting, once off,", (drain.is_on(), drain.is_limiting()), (False, False))
    _near("the current, once off,", drain.measure_current_a(), 0, 0.002)
    json.dumps(drain.read_back())


def moves_its_terminals_only_as_asked(trial: Trial) -> None:
    gives_its_voltage_only_when_on(trial)
    _equal(
        "what the drain saw",
        trial.world.events,
        ["drain 12.000", "drain 0.000", "drain 5.500", "drain 0.000"],
    )


def gives_a_negative_gate_that_outlasts_the_driver(trial: Trial) -> None:
    gate = trial.open("gate", reversed_leads=True)
    gate.set_current_limit(0.01)
    gate.set_voltage(-4.5)
    gate.set_output(True)
    _near("the measured voltage, with reversed leads,", gate.measure_voltage_v(), -4.5, 1e-9)
    gate.close()
    _equal("what the gate saw", trial.world.events, ["gate -4.500"])


def says_when_it_limits(trial: Trial) -> None:
    drain = trial.open()
    drain.set_voltage(12)
    for limit_a, limiting in ((0.5, False), (0.05, True)):
        drain.set_current_limit(limit_a)
        drain.set_output(True)
        _equal(f"is_limiting, with 0.1 A drawn and a limit of {limit_a} A,", drain.is_limiting(), limiting)
        _near("the current", drain.measure_current_a(), min(limit_a, 0.1), 1e-6)


def refuses_what_it_cannot_give(trial: Trial) -> None:
    drain = trial.open()
    for voltage_v, current_a in ((500, 0.1), (5, 500)):
        with _refused(UnsupportedError, f"check({voltage_v}, {current_a})"):
            drain.check(voltage_v, current_a)


def rounds_up_and_refuses(trial: Trial) -> None:
    attenuator, max_db = trial.open(), trial.settings["max_db"]
    for asked_db in (min(10.1, max_db), 0, max_db):
        _require(
            asked_db <= attenuator.set_attenuation(asked_db) <= asked_db + 10, "it must take the next step up"
        )
    for asked_db in (-1, max_db + 0.1, math.nan):
        with _refused(UnsupportedError, f"set_attenuation({asked_db})"):
            attenuator.set_attenuation(asked_db)


def attenuates_as_it_says(trial: Trial) -> None:
    _equal("the attenuation read back", trial.open().set_attenuation(10.1), trial.world.attenuation_db)


def reads_mean_power(trial: Trial) -> None:
    meter = trial.open()
    meter.zero()
    _require(
        all(meter.read_dbm(CARRIER_HZ) < -65 for _ in range(5)), "after zeroing it must read next to nothing"
    )
    for level_dbm in (-10, -30):
        trial.play(level_dbm)
        _near("the reading", meter.read_dbm(CARRIER_HZ), level_dbm - 10, 0.02)


Check = Callable[[Trial], None]


def _checks(anywhere: list[Check], emulated: list[Check]) -> list[tuple[Check, bool]]:
    bare = (opening_identifies_and_changes_nothing, *anywhere)
    return [*((check, False) for check in bare), *((check, True) for check in emulated)]


# For each role, each check and whether it needs an emulator.
CHECKS = {
    "source": _checks(
        [rf_off_works_at_once, refuses_a_peak_it_cannot_give],
        [
            rf_on_needs_a_waveform,
            plays_the_waveform_at_the_level,
            never_gives_more_than_the_level,
            loading_turns_rf_off_and_needs_a_new_level,
        ],
    ),
    "receiver": _checks(
        [captures_what_is_asked, ranges_stop_at_both_ends, refuses_a_record_it_cannot_hold],
        [captures_the_signal_in_root_milliwatts, flags_overrange_and_then_measures_noise],
    ),
    "supply": _checks(
        [refuses_what_it_cannot_give, gives_its_voltage_only_when_on],
        [
            moves_its_terminals_only_as_asked,
            gives_a_negative_gate_that_outlasts_the_driver,
            says_when_it_limits,
        ],
    ),
    "attenuator": _checks([rounds_up_and_refuses], [attenuates_as_it_says]),
    "power_meter": _checks([], [reads_mean_power]),
}
