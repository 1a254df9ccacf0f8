"""One point's results, as a function of its stored samples. The live run and ``analyze`` both call this."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
from scipy import fft

from calibration.characterisation import Curves, characterise
from testbed.config.plan import Analysis, Setting
from testbed.records import Burst, PointRecord
from waveforms.arrays import Complex
from waveforms.constellations import make_constellation
from waveforms.frame import DATA, Frame
from waveforms.metrics import db, papr_db
from waveforms.receiver import ReceiverOptions
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.measurement import Measurement, measure_frame
from waveforms.spectrum import segment_for, welch

FLOOR_MARGIN_DB = 10.0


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
    near_floor: bool = False
    target_reached: bool | None = None
    servo_captures: int | None = None
    estimates: Mapping[str, float | None] = field(default_factory=dict)
    shares: Mapping[str, list[float]] = field(default_factory=dict, repr=False)

    @property
    def setting(self) -> Setting:
        return Setting(**{item.name: getattr(self, item.name) for item in fields(Setting)})

    @property
    def group(self) -> tuple[str, str, float, bool]:
        """The curve that this point lies on."""
        return self.scheme, self.modulation, self.frequency_hz, self.predistorted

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

    measurement: Measurement
    drive: Complex
    output: Complex
    curves: Curves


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


def examine(burst: Burst, frame: Frame, analysis: Analysis, played: Complex | None = None) -> Details:
    """Raises ``ReceiveError`` for a capture that cannot be measured."""
    if burst.overrange:
        raise ReceiveError("the receiver was overranged; add attenuation before it")
    channels = analysis.channels(frame.format.numerology)
    measurement = measure_frame(
        at_connector(burst.capture, burst),
        burst.sample_rate_hz,
        frame,
        ReceiverOptions(analysis.equaliser, analysis.tracking, average=burst.averages > 1),
        bandwidth_hz=channels.bandwidth_hz,
        spacing_hz=channels.spacing_hz,
        usable_bandwidth_hz=burst.usable_bandwidth_hz,
        segment=analysis.segment,
    )
    played, output = measurement.at_frame_rate(frame, played)
    drive = played * 10 ** (burst.input_dbm / 20)
    return Details(measurement, drive, output, characterise(drive, output))


def noise_floors(burst: Burst, measurement: Measurement) -> tuple[float, float]:
    """The receiver's noise in the main and in the worse adjacent channel, over the main channel's power."""
    rate_hz, channels = burst.sample_rate_hz, measurement.channels
    assert burst.noise is not None
    noise = at_connector(burst.noise - burst.noise.mean(), burst)
    spectrum = welch(noise, rate_hz, segment_for(rate_hz, channels.bandwidth_hz))
    main, lower, upper = (channels.power_parts(spectrum, channel).sum() for channel in (0, -1, 1))
    signal = measurement.shares["main"].sum() * measurement.received.averaged
    return float(main / signal), float(max(lower, upper) / signal)


def _floors(burst: Burst, measurement: Measurement, aclr_db: float | None) -> dict[str, Any]:
    in_band, adjacent = noise_floors(burst, measurement)
    floor_evm_db = db(in_band + 10 ** ((burst.floor_evm_db or -300) / 10))
    floor_aclr_db = -db(adjacent + 10 ** (-(burst.floor_aclr_db or 300) / 10))
    near = measurement.evm_db < floor_evm_db + FLOOR_MARGIN_DB
    near |= aclr_db is not None and aclr_db > floor_aclr_db - FLOOR_MARGIN_DB
    return {
        "floor_evm_db": floor_evm_db,
        "floor_aclr_db": None if aclr_db is None else floor_aclr_db,
        "near_floor": near,
    }


def _efficiency(burst: Burst, output_mw: float) -> dict[str, Any]:
    if not (dc_w := (burst.drain_v or 0.0) * (burst.drain_a or 0.0)) > 0:
        return {}
    return {
        "dc_power_w": dc_w,
        "drain_efficiency_percent": 0.1 * output_mw / dc_w,
        "pae_percent": 0.1 * (output_mw - 10 ** (burst.input_dbm / 10)) / dc_w,
    }


def _bits(frame: Frame, measurement: Measurement) -> dict[str, Any]:
    errors, constellation = measurement.bit_errors, make_constellation(frame.format.modulation)
    if errors is None or constellation is None:
        return {"mse": measurement.mse}
    frame_bits = frame.format.blocks * len(frame.format.numerology.active) * constellation.bits_per_symbol
    return {
        "ber": errors.ratio,
        "ber_low": errors.low,
        "ber_high": errors.high,
        "bit_errors": errors.errors,
        "bits": errors.bits,
        "throughput_bit_per_s": frame_bits / frame.format.duration_s,
    }


def _warnings(
    record: PointRecord, frame: Frame, measurement: Measurement, near_floor: bool
) -> tuple[str, ...]:
    found = int(np.sum(frame.format.layout[measurement.received.slot_index] == DATA))
    outside = [measurement.channels.why_outside(side, measurement.usable_bandwidth_hz) for side in (-1, 1)]
    meter_off = (
        record.burst.meter_dbm is not None and abs(record.burst.meter_dbm - db(measurement.power)) > 0.5
    )
    messages = {
        f"within {FLOOR_MARGIN_DB:g} dB of the bench's own floor": near_floor,
        f"only {found} of {frame.format.blocks} blocks were found": found < frame.format.blocks,
        f"no ACLR: {outside[0] or outside[1]}": any(outside),
        "the predistorter found nothing to improve": bool(
            record.predistorter and not record.predistorter.rounds
        ),
        "the target output power could not be reached": record.target_reached is False,
        "the power sensor and the receiver differ by over 0.5 dB; calibrate": meter_off,
    }
    return tuple(message for message, applies in messages.items() if applies)


def unmeasured(index: int, setting: Setting, problem: str) -> Point:
    return Point(index=index, problem=problem, **vars(setting))


def summarise(record: PointRecord, frame: Frame, details: Details) -> Point:
    measurement, burst = details.measurement, record.burst
    lower_db, upper_db = measurement.aclr_db(-1), measurement.aclr_db(1)
    floors = _floors(
        burst, measurement, None if lower_db is None or upper_db is None else max(lower_db, upper_db)
    )
    return Point(
        index=record.index,
        **vars(record.setting),
        warnings=_warnings(record, frame, measurement, floors["near_floor"]),
        calibrated=burst.calibrated,
        input_dbm=burst.input_dbm,
        output_dbm=db(measurement.power),
        gain_db=db(measurement.power) - burst.input_dbm,
        meter_dbm=burst.meter_dbm,
        papr_db=papr_db(frame.samples if record.played is None else record.played),
        captured_papr_db=measurement.papr_db,
        evm_db=measurement.evm_db,
        evm_percent=100 * 10 ** (measurement.evm_db / 20),
        aclr_lower_db=lower_db,
        aclr_upper_db=upper_db,
        alternate_lower_db=measurement.aclr_db(-2),
        alternate_upper_db=measurement.aclr_db(2),
        occupied_bandwidth_hz=measurement.spectrum.occupied_bandwidth_hz(),
        side_info_error_rate=measurement.side_info_error_rate,
        p1db_dbm=details.curves.compression_dbm(1.0),
        p3db_dbm=details.curves.compression_dbm(3.0),
        target_reached=record.target_reached,
        servo_captures=record.servo_captures,
        estimates=asdict(measurement.received.estimates),
        shares={name: values.tolist() for name, values in measurement.shares.items()},
        **floors,
        **_bits(frame, measurement),
        **_efficiency(burst, measurement.power),
    )


def analyse_point(record: PointRecord, frame: Frame, analysis: Analysis) -> Point:
    try:
        return summarise(record, frame, examine(record.burst, frame, analysis, record.played))
    except ReceiveError as error:
        return unmeasured(record.index, record.setting, str(error))
