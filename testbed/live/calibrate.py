"""The guided calibration: the source against a power sensor, then the receiver through a plain connection."""

import contextlib
import json
import logging
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import fft

from calibration.bench import Calibration, save_calibration
from captures.atomic import refuse_overwrite
from drivers.roles import InstrumentError
from testbed.config.plan import Analysis, Capturing, Plan
from testbed.config.setup import Setup
from testbed.live.approach import MISTAKE_DB, first_probe_dbm
from testbed.live.capturing import ranged_burst, with_noise
from testbed.live.claim import claim_bench
from testbed.live.control import Controller, take_bench
from testbed.live.file_waveforms import fit_to_bench, read_waveform
from testbed.live.headroom import starting_input_dbm
from testbed.live.interrupts import Interrupts
from testbed.live.leakage import Leakage, milliwatts
from testbed.live.preflight import LOW_PEAK_DBM, calibration_path, declared_levels, require_served
from testbed.live.rig import mode_of
from testbed.live.safety import Chain, Drive, Signal
from testbed.offline.point import examine, noise_floors
from testbed.playing import PlayedFrame
from testbed.records import Burst
from waveforms.arrays import Complex, Real
from waveforms.frame import FrameFormat, build_frame
from waveforms.metrics import db, mean_power
from waveforms.numerology import Numerology
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.equaliser import image_of
from waveforms.receiver.measurement import Measurement
from waveforms.receiver.plain import PlainMeasurement

_log = logging.getLogger("testbed")
_PLAUSIBLE_DB = (
    12.0  # further than this from the declared level is a wrong connection, not an error to correct
)
_MOST_READINGS = 8
_TONES, _PERIODS = 4096, 16
_OFFSETS = np.linspace(-0.39, 0.39, 53)  # of the sample rate
_STEPS = {
    "sensor": "Unplug the cable from the amplifier's input, and connect the power sensor to that cable.",
    "through": "Connect the amplifier's input cable straight to its output path, leaving the amplifier out.",
    "amplifier": "Put the amplifier back between the two, and the power sensor on its coupler if it has one.",
}


def _comb(sample_rate_hz: float) -> Signal:
    """Equal tones across the usable band. Their quadratic phases keep the peak low."""
    bins = fft.fftfreq(_TONES, 1 / _TONES)
    used = (np.abs(bins) <= 0.41 * _TONES) & (bins != 0)
    samples = fft.ifft(used * np.exp(1j * np.pi * bins**2 / used.sum()))
    return Signal(
        (samples / mean_power(samples) ** 0.5).astype(np.complex64), sample_rate_hz, 0.82 * sample_rate_hz
    )


def _tapered(samples: Complex) -> Complex:
    """The comb sweeps in frequency, so a hard end would mark one frequency. These ends fade over one period
    each, and their powers sum to one, so that all of the sweep counts alike."""
    periods = (np.arange(len(samples)) + 0.5) * _PERIODS / len(samples)
    window = np.sin(0.5 * np.pi * np.minimum(np.minimum(periods, _PERIODS - periods), 1))
    return np.asarray((samples - samples.mean()) * window / mean_power(window) ** 0.5)


def _band_powers(samples: Complex, rate_hz: float, offsets_hz: Real) -> Real:
    power = np.abs(fft.fft(samples - samples.mean(), norm="forward")) ** 2
    frequencies_hz, width_hz = fft.fftfreq(len(samples), 1 / rate_hz), offsets_hz[1] - offsets_hz[0]
    return np.array([power @ np.maximum(1 - np.abs(frequencies_hz - hz) / width_hz, 0) for hz in offsets_hz])


def _plausible(
    what: str, error_db: float, step: str, low_db: float = -_PLAUSIBLE_DB, cure: str = ""
) -> float:
    if not low_db <= error_db <= _PLAUSIBLE_DB:
        side = "above" if error_db > 0 else "below"
        raise InstrumentError(
            f"{what} reads {min(abs(error_db), 999):.0f} dB {side} what the bench file implies. "
            f"Check the declared levels and losses, and this step: {_STEPS[step]}{cure}"
        )
    return error_db


class _Procedure:
    def __init__(self, control: Controller, frame: PlayedFrame, capturing: Capturing, top_dbm: float) -> None:
        self.control, self.frame, self.capturing, self.top_dbm = control, frame, capturing, top_dbm
        self.signal, self.comb = Signal.of(frame), _comb(frame.sample_rate_hz)
        self._excess_db = 0.0  # that a probe saw, and that may be the source's

    def level_dbm(self, offset_db: float) -> float:
        """The declared level for the loaded waveform: the plan's top, or what a stronger source allows."""
        control, drive = self.control, self.control.drive(self.top_dbm)
        return min(self.top_dbm, control.chain.highest_input_dbm(drive) - 1) - max(offset_db, 0)

    def source_offset_db(self, frequency_hz: float) -> float:
        control, bench = self.control, self.control.rig.bench
        assert control.meter
        assert bench.power_meter
        control.load(self.signal, frequency_hz)
        most_dbm = bench.power_meter.damage_dbm - self.signal.crest_db - 3
        # First so low that the sensor survives even behind the amplifier, or a source far stronger than declared.
        level_dbm = min(self.level_dbm(0), most_dbm) - max(bench.amplifier.gain_db, _PLAUSIBLE_DB)
        control.set_range(level_dbm, control.drive(level_dbm))
        leakage_mw, clear = self._leakage_mw(frequency_hz), 0
        for _ in range(_MOST_READINGS):
            control.set_range(level_dbm, control.drive(level_dbm))
            with control.transmitting(level_dbm) as actual_dbm:
                control.wait(self.capturing.settle_s)
                reading_dbm = control.meter.read_dbm(frequency_hz)
            signal_mw = milliwatts(reading_dbm) - leakage_mw
            # Under the leakage, the reading tells only the most that the offset can be.
            offset_db = (db(signal_mw) if signal_mw > leakage_mw else reading_dbm) - actual_dbm
            if signal_mw > leakage_mw or offset_db < 0:
                # A USRP's declared output is a worst case, so it may well be much weaker.
                _plausible("power_meter: it", offset_db, "sensor", low_db=-25)
            if signal_mw > leakage_mw and (clear := clear + 1) == 2:
                return offset_db
            # The leakage's amplitude adds to the signal's at the sensor.
            room = 10 ** ((most_dbm + self.signal.crest_db) / 20) - leakage_mw**0.5
            level_dbm = min(
                self.level_dbm(offset_db), db(max(room, 1e-9) ** 2) - self.signal.crest_db - offset_db
            )
            if room <= 0 or (signal_mw <= leakage_mw and level_dbm <= actual_dbm):
                break
        raise InstrumentError(
            f"power_meter: with the source sending zeros it reads {db(leakage_mw):.1f} dBm, which hides the signal. "
            f"If that is the LO's leakage, lower source.gain_db and source.full_scale_dbm. {_STEPS['sensor']}"
        )

    def _leakage_mw(self, frequency_hz: float) -> float:
        """A radio's LO leakage, which the sensor adds to the signal and the receiver does not."""
        control = self.control
        if not (control.radio and control.meter):
            return 0.0
        with control.leaking():
            control.wait(self.capturing.settle_s)
            return milliwatts(control.meter.read_dbm(frequency_hz))

    def _take(self, duration_s: float, offset_db: float) -> Burst:
        level_dbm = self.level_dbm(max(offset_db, self._excess_db))
        burst = with_noise(
            self.control, ranged_burst(self.control, level_dbm, duration_s, self.capturing, None), duration_s
        )
        return replace(burst, input_dbm=burst.input_dbm + offset_db)

    def _probe(self, frequency_hz: float) -> None:
        """With no sensor to check the source first, a look from far down: the amplifier may still be in."""
        control, world = self.control, self.control.rig.world
        control.load(self.signal, frequency_hz)
        level_dbm = first_probe_dbm(control.chain, control.drive(self.level_dbm(0)))
        with world.aside("probe") if world else contextlib.nullcontext():
            leakage = Leakage.measure(control, self.signal, frequency_hz) if control.radio else Leakage()
            burst = ranged_burst(control, level_dbm, self.signal.duration_s, Capturing(), None, MISTAKE_DB)
        seen = leakage.seen(burst, self.signal, control.chain, frequency_hz)
        error_db = seen.receiver_dbm - seen.input_dbm if seen.found else 0.0
        self._excess_db = _plausible("receiver: it", max(error_db, 0.0), "through")

    def _shape_db(self, frequency_hz: float, offset_db: float) -> Real:
        """The response across the band, over the declared one."""
        comb, offsets_hz = self.comb, _OFFSETS * self.comb.sample_rate_hz
        self.control.load(comb, frequency_hz)
        burst = self._take(_PERIODS * comb.duration_s, offset_db)
        assert burst.noise is not None
        rate_hz = burst.sample_rate_hz
        seen = _tapered(burst.capture[: round(_PERIODS * comb.duration_s * rate_hz)])
        beside = burst.noise
        if self.control.radio:  # its LO's leakage would pass for a bump in the response
            with self.control.leaking():
                beside = _tapered(self.control.capture(_PERIODS * comb.duration_s).samples[: len(seen)])
        power = _band_powers(seen, rate_hz, offsets_hz) - _band_powers(beside, rate_hz, offsets_hz)
        inside = np.abs(offsets_hz) <= burst.usable_bandwidth_hz / 2
        if burst.overrange or not (power[inside] > 0).all():
            raise InstrumentError(f"receiver: it is overranged, or sees only noise. {_STEPS['through']}")
        gain_db = 10 * np.log10(
            power[inside] / _band_powers(comb.samples, comb.sample_rate_hz, offsets_hz)[inside]
        )
        declared_db = np.interp(offsets_hz, burst.response_hz, burst.response_db)
        return np.asarray(np.interp(offsets_hz, offsets_hz[inside], gain_db) - declared_db - burst.input_dbm)

    def _examine(
        self, frequency_hz: float, offset_db: float, shape_db: Real, detune_hz: float
    ) -> tuple[Burst, Measurement | PlainMeasurement]:
        self.control.load(self.signal, frequency_hz, detune_hz)
        burst = self._take(self.frame.capture_s(1), offset_db)
        measured_db = np.interp(burst.response_hz, _OFFSETS * self.frame.sample_rate_hz, shape_db)
        burst = replace(burst, response_db=burst.response_db + measured_db)
        try:
            return burst, examine(burst, self.frame, Analysis()).measurement
        except ReceiveError as error:
            raise InstrumentError(f"receiver: {error}. {_STEPS['through']}") from None

    def through(self, frequency_hz: float, offset_db: float) -> dict[str, Any]:
        if not self.control.meter:
            self._probe(frequency_hz)
        shape_db = self._shape_db(frequency_hz, offset_db)
        low_db = -_PLAUSIBLE_DB if self.control.meter else -2 * _PLAUSIBLE_DB
        error_db, receiver = float(np.median(shape_db)), self.control.rig.bench.receiver
        cure = ""
        if self.control.meter and (declared_dbm := getattr(receiver, "full_scale_dbm", None)) is not None:
            cure = f" If all that is right, set receiver.full_scale_dbm = {declared_dbm - error_db:.0f}."
        _plausible("receiver: it", error_db, "through", low_db, cure)
        # Tuned a little aside, the receiver's image parts from the source's.
        _, aside = self._examine(frequency_hz, offset_db, shape_db, 0.03 * self.signal.bandwidth_hz)
        estimates = aside.estimates
        image = image_of(estimates.iq_gain_db or 0.0, estimates.iq_phase_deg or 0.0)

        burst, _ = self._examine(frequency_hz, offset_db, shape_db, 0.0)
        burst = replace(burst, receiver_image=image)
        measured = examine(burst, self.frame, Analysis()).measurement
        in_band, adjacent = noise_floors(burst, measured)
        main, lower, upper = (measured.shares[band].sum() for band in ("main", "lower", "upper"))
        noise_dbm = db(in_band * main) + float(np.median(burst.response_db))
        return {
            "receiver_response_db": shape_db + db(measured.power) - burst.input_dbm,
            "receiver_image": image,
            "image_dbc": estimates.image_dbc,
            "dc_dbc": estimates.dc_dbc,
            "noise_dbm_per_hz": noise_dbm - db(self.signal.bandwidth_hz),
            "floor_evm_db": db(max(10 ** (measured.evm_db / 10) - in_band, 1e-9)),
            "floor_aclr_db": -db(max(max(lower, upper) / main - adjacent, 1e-9)),
        }


def _frame(plan: Plan, numerology: Numerology) -> PlayedFrame:
    """SLM's low peaks leave the most room for level, and it suits every numerology."""
    blocks = min(plan.payload.blocks, 200)
    return PlayedFrame(build_frame(FrameFormat("slm", "qpsk", blocks, numerology, {"candidates": 16})))


def _highest_rate_hz(setup: Setup, control: Controller) -> float:
    """Of the plan's frames, and of its files as this bench would play them."""
    plan, rates_hz = setup.require_plan(), []
    serve = partial(require_served, control, plan.sweep.frequencies_hz, LOW_PEAK_DBM)
    for name in plan.waveforms:
        if plan.is_file(name):
            file = read_waveform(plan, name, setup.plan_path.parent, _log.debug)
            rates_hz.append(fit_to_bench(file, name, plan, serve, _log.debug).sample_rate_hz)
        else:
            rates_hz.append(plan.waveform.numerology.sample_rate_hz)
    return max(rates_hz)


def calibrate_bench(
    setup: Setup, *, mock: bool = False, force: bool = False, ask: Callable[[str], object] = input
) -> Calibration:
    """Calibrate at the plan's carriers and rate, with the bias down, and store the result beside the bench file.

    ``ask`` shows a step and returns once it is done. On a simulated or mocked bench the steps do themselves.
    """
    bench, plan, mode = setup.bench, setup.require_plan(), mode_of(setup.bench, mock)
    path = calibration_path(setup, mode)
    refuse_overwrite(path, force)
    path.parent.mkdir(parents=True, exist_ok=True)
    frequencies_hz = sorted(plan.sweep.frequencies_hz)
    frame = _frame(plan, plan.waveform.numerology)
    chain, signal = Chain.of(bench, setup.bench_path.parent), Signal.of(frame)
    drives = [Drive(hz, 0.0, signal.crest_db, signal.bandwidth_hz, "calibrating") for hz in frequencies_hz]
    if plan.sweep.chooses_levels:
        top_dbm = min(starting_input_dbm(plan.sweep, chain, drive) for drive in drives)
    else:
        top_dbm = plan.sweep.top_input_dbm(bench.amplifier.gain_db)
    drives = [replace(drive, input_dbm=top_dbm) for drive in drives]
    chain.require_safe(drives)

    with (
        Interrupts() as interrupts,
        claim_bench(setup, mock, interrupts) as claim,
        take_bench(claim, chain) as control,
    ):

        def connect(what: Literal["sensor", "through"]) -> None:
            with control.waiting_for_a_person():
                if control.rig.world:
                    _log.info("%s (%s)", _STEPS[what], mode)
                    control.rig.world.connect(what)
                else:
                    ask(f"RF is off and the bias is down. {_STEPS[what]} Then press Enter. ")

        if (rate_hz := _highest_rate_hz(setup, control)) != frame.sample_rate_hz:
            numerology = plan.waveform.numerology
            symbol_s = numerology.subcarriers * numerology.oversampling / rate_hz
            frame = _frame(plan, replace(numerology, symbol_duration_s=symbol_s))
        longest_s = max(frame.capture_s(1), _PERIODS * _TONES / frame.sample_rate_hz)
        peak_dbm = top_dbm + signal.crest_db
        require_served(control, frequencies_hz, peak_dbm, frame.sample_rate_hz, len(frame.samples), longest_s)
        procedure = _Procedure(control, frame, plan.capture.model_copy(update={"averages": 1}), top_dbm)
        offsets_db = [0.0] * len(frequencies_hz)
        if control.meter:
            connect("sensor")
            control.meter.zero()
            offsets_db = [procedure.source_offset_db(hz) for hz in frequencies_hz]
        else:
            _log.warning("the bench has no [power_meter]: gain will be calibrated, but not power")
        connect("through")
        rows = [procedure.through(hz, offset) for hz, offset in zip(frequencies_hz, offsets_db, strict=True)]
        calibration = Calibration(
            date=datetime.now(UTC).isoformat(),
            mode=mode,
            instruments=json.dumps(control.identities()),
            declared=json.dumps(declared_levels(setup)),
            has_sensor=control.meter is not None,
            sample_rate_hz=frame.sample_rate_hz,
            frequencies_hz=np.array(frequencies_hz),
            source_offset_db=np.array(offsets_db),
            offsets_hz=_OFFSETS * frame.sample_rate_hz,
            **{name: np.array([row[name] for row in rows]) for name in rows[0]},
        )
        save_calibration(path, calibration)
    _log.info("Saved %s. %s", path, _STEPS["amplifier"])
    return calibration
