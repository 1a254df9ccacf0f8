"""One point's results, as a function of its stored samples. The live run and ``analyze`` both call this."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from calibration.characterisation import Curves, characterise
from testbed.config.axes import CurveKey, Setting
from testbed.config.limits import Limits
from testbed.config.masks import mask_of
from testbed.config.plan import Analysis, Plan
from testbed.offline import predistorted
from testbed.offline.as_played import played_aclr_db, played_levels, played_margin, played_papr_db
from testbed.offline.noise import NoiseCorrection, correct_for_noise
from testbed.playing import Playable, SymbolFigures
from testbed.records import Burst, PointRecord
from waveforms.arrays import Complex
from waveforms.masks import Mask
from waveforms.metrics import db, papr_db
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.measurement import Measurement
from waveforms.receiver.plain import PlainMeasurement
from waveforms.spectrum import SEGMENT, Spectrum, segment_for, welch

Measured = Measurement | PlainMeasurement
FLOOR_MARGIN_DB = 10.0
_LEAST_SIGNAL = 0.03  # of the noise's power, which is itself known to about 1 %
OVERRANGED = "the receiver was overranged; add attenuation before it"
UNCALIBRATED_MASK = (
    "the mask has limits in dBm, and power is uncalibrated: its margin rests on the declared losses"
)
_silences: WeakKeyDictionary[Burst, dict[int, Spectrum]] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True)
class Point:
    """A row of results; ``docs/metrics.md`` defines each. None means that a value does not apply."""

    index: int
    scheme: str
    modulation: str
    frequency_hz: float
    predistorted: bool
    level_dbm: float
    repeat: int
    kind: str
    problem: str | None = None  # why there are no metrics
    warnings: tuple[str, ...] = ()
    calibrated: bool = False
    input_dbm: float | None = None
    output_dbm: float | None = None
    gain_db: float | None = None
    meter_dbm: float | None = None
    papr_db: float | None = None
    captured_papr_db: float | None = None
    evm_db: float | None = None
    evm_percent: float | None = None
    mse: float | None = None
    aclr_lower_db: float | None = None
    aclr_upper_db: float | None = None
    alternate_lower_db: float | None = None
    alternate_upper_db: float | None = None
    occupied_bandwidth_hz: float | None = None
    ber: float | None = None
    ber_low: float | None = None
    ber_high: float | None = None
    bit_errors: int | None = None
    bits: int | None = None
    side_info_error_rate: float | None = None
    throughput_bit_per_s: float | None = None
    dc_power_w: float | None = None
    drain_efficiency_percent: float | None = None
    pae_percent: float | None = None
    p1db_dbm: float | None = None
    p3db_dbm: float | None = None
    floor_evm_db: float | None = None
    floor_aclr_db: float | None = None
    floor_measured: bool = False  # by a calibration. If not, the floor is no more than the noise
    noise_evm_db: float | None = None
    noise_aclr_db: float | None = None
    near_floor: bool = False
    target_reached: bool | None = None
    servo_captures: int | None = None
    estimates: Mapping[str, float | None] = field(default_factory=dict)
    shares: Mapping[str, list[float]] = field(default_factory=dict, repr=False)
    drain_v: float | None = None
    quiescent_a: float | None = None
    predistortion: str | None = None  # what a predistorted point played
    aclr_correction: str | None = None
    tuning: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    mask_margin_db: float | None = None
    mask_offset_hz: float | None = None  # where that margin is least
    mask_complete: bool | None = None  # whether the capture holds all of the mask
    noise_mask_db: float | None = None
    played_aclr_db: float | None = None  # of the waveform itself
    played_mask_db: float | None = None  # its margin at this power, where the point misses the mask
    mask_absolute: bool | None = None  # whether a limit in dBm applies
    kept: tuple[
        str, ...
    ] = ()  # the figures that are the live run's, since a plug-in would be needed for them

    @property
    def setting(self) -> Setting:
        return Setting(**{item.name: getattr(self, item.name) for item in fields(Setting)})

    @property
    def waveform(self) -> str:
        return self.setting.waveform

    @property
    def group(self) -> tuple[Any, ...]:
        """The curve that this point lies on."""
        return CurveKey.of(self).flat()

    @property
    def aclr_db(self) -> float | None:
        """The worse side."""
        if self.aclr_lower_db is None or self.aclr_upper_db is None:
            return None
        return min(self.aclr_lower_db, self.aclr_upper_db)

    def row(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "shares"}

    def to_json(self) -> str:
        return json.dumps(self.row(), allow_nan=False)


@dataclass(frozen=True, eq=False)
class Details:
    """The arrays behind a point. Samples are √mW at the amplifier's connectors, aligned one to one."""

    measurement: Measurement | PlainMeasurement
    drive: Complex
    output: Complex
    curves: Curves
    figures: SymbolFigures = field(default_factory=SymbolFigures)
    warnings: tuple[str, ...] = ()
    noise_correction: NoiseCorrection | None = None


def at_connector(samples: Complex, burst: Burst) -> Complex:
    """Undo the receiver's image, and the gain from the amplifier's output to the samples."""
    if image := burst.receiver_image:
        samples = samples - image * np.conj(samples)
    gain_db = burst.response_db
    if np.ptp(gain_db) < 1e-4:
        return samples * float(10 ** (-gain_db[0] / 20))
    size = fft.next_fast_len(len(samples))
    gain_db = np.interp(fft.fftfreq(size, 1 / burst.sample_rate_hz), burst.response_hz, gain_db)
    return np.asarray(
        fft.ifft(fft.fft(samples, size) * (10 ** (-gain_db / 20)).astype(np.float32))[: len(samples)]
    )


def _noise(burst: Burst) -> Complex:
    """The capture with RF off, scaled as the signal is."""
    assert burst.noise is not None
    return at_connector(burst.noise - burst.noise.mean(), burst)


def _silence(burst: Burst, segment: int = SEGMENT) -> Spectrum:
    """Its spectrum, which the power, the floors and the mask all ask for."""
    if segment not in (known := _silences.setdefault(burst, {})):
        known[segment] = welch(_noise(burst), burst.sample_rate_hz, segment)
    return known[segment]


def _less_noise(measurement: Measured, silence: Spectrum) -> Measured:
    """The receiver's noise is no output power."""
    spectrum, flat_hz = measurement.spectrum, measurement.usable_bandwidth_hz
    inside, whole = (
        float(silence.band_parts(0.0, width_hz).sum()) / measurement.averaged
        for width_hz in (flat_hz, spectrum.bin_hz * len(spectrum.frequencies_hz))
    )
    # Beyond the flat band, resampling has taken out some of it.
    beyond = float(spectrum.density.sum() * spectrum.bin_hz - spectrum.band_parts(0.0, flat_hz).sum())
    power = inside + min(whole - inside, beyond)
    if measurement.power - power < _LEAST_SIGNAL * power:
        raise ReceiveError("the signal lies too far under the receiver's noise for its power to be told")
    shares = measurement.shares | {"power": measurement.shares["power"] - power * measurement.shares["slots"]}
    return replace(measurement, power=measurement.power - power, shares=shares)


@cache
def _keep_freed_memory() -> None:
    """glibc hands large blocks back to the system, and a tenth of a point's time goes on fetching them again.

    Once it has seen a block of some size freed, it keeps up to twice that. This one is never touched.
    """
    np.empty(16 << 20, np.uint8)


def examine(burst: Burst, playable: Playable, analysis: Analysis, played: Complex | None = None) -> Details:
    """Raises ``ReceiveError`` for a capture that cannot be measured."""
    _keep_freed_memory()
    if burst.overrange:
        raise ReceiveError(OVERRANGED)
    if burst.usable_bandwidth_hz < playable.bandwidth_hz * (1 - 1e-9):
        raise ReceiveError(
            f"a capture {burst.usable_bandwidth_hz:g} Hz wide cannot hold a signal {playable.bandwidth_hz:g} Hz wide"
        )
    heard = playable.measure(at_connector(burst.capture, burst), burst, analysis, played)
    if burst.noise is not None:
        heard = replace(heard, measurement=_less_noise(heard.measurement, _silence(burst)))
    drive = heard.played * 10 ** (burst.input_dbm / 20)
    as_it_is = np.array_equal(heard.played, playable.samples)  # not predistorted, and heard once in full
    curves = characterise(drive, heard.output, played_levels(playable) if as_it_is else None)
    correction = None
    if analysis.noise_correction and burst.noise is not None:
        correction = correct_for_noise(heard.measurement, _noise(burst), burst.sample_rate_hz)
    return Details(heard.measurement, drive, heard.output, curves, heard.figures, heard.warnings, correction)


def noise_floors(burst: Burst, measurement: Measurement | PlainMeasurement) -> tuple[float, float]:
    """The receiver's noise in the main and in the worse adjacent channel, over the main channel's power."""
    rate_hz, channels = burst.sample_rate_hz, measurement.channels
    spectrum = _silence(burst, segment_for(rate_hz, channels.bandwidth_hz))
    main, lower, upper = (channels.power_parts(spectrum, channel).sum() for channel in (0, -1, 1))
    signal = measurement.shares["main"].sum() * measurement.averaged
    return float(main / signal), float(max(lower, upper) / signal)


def _with_floors(point: Point, burst: Burst, measurement: Measurement | PlainMeasurement) -> Point:
    in_band, adjacent = noise_floors(burst, measurement)
    floor_evm_db = db(in_band + 10 ** ((burst.floor_evm_db or -300) / 10))
    floor_aclr_db = -db(adjacent + 10 ** (-(burst.floor_aclr_db or 300) / 10))
    near = point.evm_db is not None and point.evm_db < floor_evm_db + FLOOR_MARGIN_DB
    measured = burst.floor_evm_db is not None
    point = replace(point, floor_evm_db=floor_evm_db, floor_measured=measured, noise_evm_db=db(in_band))
    if point.aclr_lower_db is None or point.aclr_upper_db is None:
        return replace(point, near_floor=near)
    near = near or max(point.aclr_lower_db, point.aclr_upper_db) > floor_aclr_db - FLOOR_MARGIN_DB
    return replace(point, floor_aclr_db=floor_aclr_db, noise_aclr_db=-db(adjacent), near_floor=near)


def _corrected(point: Point, correction: NoiseCorrection) -> Point:
    shares = {name: correction.shares[name].tolist() for name in ("main", "lower", "upper")}
    figures: dict[str, Any] = correction.figures
    return replace(point, aclr_correction="receiver noise", shares={**point.shares, **shares}, **figures)


def mask_spectrum(mask: Mask, measurement: Measurement | PlainMeasurement, playable: Playable) -> Spectrum:
    spectrum, samples = measurement.spectrum, measurement.samples
    duration_s = len(samples) / (spectrum.bin_hz * len(spectrum.frequencies_hz))
    periods = duration_s * playable.sample_rate_hz / len(playable.samples)
    return mask.resolved(spectrum, samples, periodic=abs(periods - round(periods)) < 1e-6)


def _with_mask(point: Point, mask: Mask, burst: Burst, playable: Playable, details: Details) -> Point:
    measurement = details.measurement
    margin = mask.judge(mask_spectrum(mask, measurement, playable), measurement.usable_bandwidth_hz)
    warnings = [*point.warnings, *margin.notes]
    if margin.margin_db is None:
        return replace(point, warnings=tuple(warnings))
    gap_db = (margin.over_noise_db(_silence(burst)) or 0.0) + db(measurement.averaged)
    # Far from the carrier there is often nothing but noise, which matters only near the mask.
    if noisy := max(gap_db, margin.margin_db) < FLOOR_MARGIN_DB:
        warnings.append(
            f"where the mask is closest, the emission is within {FLOOR_MARGIN_DB:g} dB of the noise"
        )
    if margin.absolute and not burst.calibrated:
        warnings.append(UNCALIBRATED_MASK)
    if margin.margin_db < 0:
        played = played_margin(playable, mask, db(measurement.power), measurement.usable_bandwidth_hz)
        point = replace(point, played_mask_db=played.margin_db)
    return replace(
        point,
        mask_margin_db=margin.margin_db,
        mask_offset_hz=margin.offset_hz,
        mask_complete=margin.complete,
        mask_absolute=margin.absolute,
        noise_mask_db=margin.margin_db + gap_db,
        near_floor=point.near_floor or noisy,
        warnings=tuple(warnings),
        shares={**point.shares, "allowed": margin.allowed.tolist(), "found": margin.found.tolist()},
    )


def _with_efficiency(point: Point, burst: Burst, output_mw: float) -> Point:
    if not (dc_w := (burst.drain_v or 0.0) * (burst.drain_a or 0.0)) > 0:
        return point
    return replace(
        point,
        dc_power_w=dc_w,
        drain_efficiency_percent=0.1 * output_mw / dc_w,
        pae_percent=0.1 * (output_mw - 10 ** (burst.input_dbm / 10)) / dc_w,
    )


def _with_live_figures(point: Point, record: PointRecord, names: tuple[str, ...]) -> Point:
    live = json.loads(record.results or "{}")
    point = replace(point, kept=names, **{name: live.get(name) for name in names})
    if point.evm_db is None:
        raise ReceiveError(
            live.get("problem") or "its EVM needs the scheme's plug-in, and the live run's is missing"
        )
    # The level of the error is the live run's, and its scatter over the frame is as measured now.
    error, symbols = point.shares["error"], point.shares["symbols"]
    scale = 10 ** (point.evm_db / 10) * sum(symbols) / sum(error)
    return replace(point, shares={**point.shares, "error": [scale * part for part in error]})


def _warnings(point: Point, record: PointRecord, details: Details, limits: Limits) -> tuple[str, ...]:
    measurement, meter_dbm = details.measurement, record.burst.meter_dbm
    outside = [measurement.channels.why_outside(side, measurement.usable_bandwidth_hz) for side in (-1, 1)]
    meter_off = meter_dbm is not None and abs(meter_dbm - db(measurement.power)) > 0.5
    kept = "EVM and bit errors" if "evm_db" in point.kept else "bit errors"
    floor = "the bench's own floor" if point.floor_measured else "the receiver's noise"
    messages = {
        f"within {FLOOR_MARGIN_DB:g} dB of {floor}": point.near_floor,
        **dict.fromkeys(details.warnings, True),
        f"no ACLR: {outside[0] or outside[1]}": any(outside) and limits.aclr_db is not None,
        **dict.fromkeys(predistorted.warnings_of(record), True),
        **dict.fromkeys(details.noise_correction.warnings if details.noise_correction else (), True),
        "no compression point: the AM/AM curve scatters too much, from noise, fading or the path's response": (
            details.curves.is_unsure(1.0) or details.curves.is_unsure(3.0)
        ),
        "the target output power could not be reached": record.target_reached is False,
        "the power sensor and the receiver differ by over 0.5 dB; calibrate": meter_off,
        f"{kept} are kept from the live run, with its analysis settings, since they need the scheme's plug-in": bool(
            point.kept
        ),
    }
    return tuple(message for message, applies in messages.items() if applies)


def unmeasured(index: int, setting: Setting, problem: str) -> Point:
    return Point(index=index, problem=problem, **vars(setting))


def summarise(record: PointRecord, playable: Playable, details: Details, limits: Limits) -> Point:
    measurement, burst = details.measurement, record.burst
    point = Point(
        index=record.index,
        **vars(record.setting),
        calibrated=burst.calibrated,
        input_dbm=burst.input_dbm,
        output_dbm=db(measurement.power),
        gain_db=db(measurement.power) - burst.input_dbm,
        meter_dbm=burst.meter_dbm,
        papr_db=played_papr_db(playable) if record.played is None else papr_db(record.played),
        captured_papr_db=measurement.papr_db,
        evm_db=measurement.evm_db,
        evm_percent=100 * 10 ** (measurement.evm_db / 20),
        aclr_lower_db=measurement.aclr_db(-1),
        aclr_upper_db=measurement.aclr_db(1),
        played_aclr_db=played_aclr_db(playable, measurement.channels),
        alternate_lower_db=measurement.aclr_db(-2),
        alternate_upper_db=measurement.aclr_db(2),
        occupied_bandwidth_hz=measurement.spectrum.occupied_bandwidth_hz(),
        p1db_dbm=details.curves.compression_dbm(1.0),
        p3db_dbm=details.curves.compression_dbm(3.0),
        target_reached=record.target_reached,
        servo_captures=record.servo_captures,
        predistortion=predistorted.method_of(record),
        estimates=asdict(measurement.estimates),
        shares={name: values.tolist() for name, values in measurement.shares.items()},
        **vars(details.figures),
    )
    if details.noise_correction:
        point = _corrected(point, details.noise_correction)
    if playable.kept:
        point = _with_live_figures(point, record, playable.kept)
    point = _with_efficiency(_with_floors(point, burst, measurement), burst, measurement.power)
    point = replace(point, warnings=_warnings(point, record, details, limits))
    mask = mask_of(limits.mask)
    return _with_mask(point, mask, burst, playable, details) if mask else point


def analyse_point(record: PointRecord, playable: Playable, plan: Plan) -> Point:
    try:
        details = examine(record.burst, playable, plan.analysis, record.played)
        point = summarise(record, playable, details, plan.limits)
    except ReceiveError as error:
        point = unmeasured(record.index, record.setting, str(error))
    return replace(point, options=plan.options_of(point.waveform))
