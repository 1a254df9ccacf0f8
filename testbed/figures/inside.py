"""What the figures of one point need from its capture."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.characterisation import Curves
from captures.log import DamagedError
from testbed.config.masks import mask_of
from testbed.offline.point import Details, Point, at_connector, mask_spectrum, summarise, unmeasured
from testbed.offline.run import Run, playable_of, record_of
from testbed.playing import Playable
from testbed.records import Burst
from waveforms.arrays import Complex, Real
from waveforms.frame import DATA, FrameFormat
from waveforms.metrics import mean_power
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.measurement import Measurement
from waveforms.spectrum import Channels, Spectrum, welch

_MOST_SYMBOLS = 20000
_LEAST_SAMPLES = 16  # for a spectrum


@dataclass(frozen=True, eq=False)
class Samples:
    values: Complex  # √mW at a connector of the amplifier
    rate_hz: float


@dataclass(frozen=True, eq=False)
class Inside:
    """None is what the point does not have. Without metrics it has at most its raw output and spectrum."""

    run: Run
    point: Point
    details: Details | None = None
    drive: Samples | None = None
    output: Samples | None = None
    spectrum: tuple[Real, Real] | None = None  # hertz and mW/Hz, over the usable band
    channels: Channels | None = None
    mask: tuple[Real, Real] | None = None  # as the spectrum
    judged: tuple[Real, Real] | None = None  # the spectrum as the mask's measurement bandwidth reads it
    curves: Curves | None = None
    symbols: Complex | None = None  # [blocks, data subcarriers]
    block_step: int = 1  # of a long frame, ``symbols`` holds one block in so many
    evm_by_subcarrier: tuple[Real, Real] | None = None  # subcarriers from the carrier, and dB
    evm_in_time: tuple[Real, Real] | None = None  # seconds into ``output``, and dB

    def without_samples(self) -> "Inside":
        """Small enough to keep many."""
        return replace(self, details=None, drive=None, output=None)


def decibels(power: Real) -> Real:
    return np.asarray(10 * np.log10(power + 1e-30))


def _usable(spectrum: Spectrum, bandwidth_hz: float) -> tuple[Real, Real]:
    kept = np.abs(spectrum.frequencies_hz) <= bandwidth_hz / 2
    return spectrum.frequencies_hz[kept], spectrum.density[kept]


def _raw(run: Run, point: Point, burst: Burst) -> Inside:
    if len(burst.capture) < _LEAST_SAMPLES or not 0 < mean_power(burst.capture) < np.inf:
        return Inside(run, point)
    output = Samples(at_connector(burst.capture, burst), burst.sample_rate_hz)
    spectrum = _usable(welch(output.values, output.rate_hz), burst.usable_bandwidth_hz)
    return Inside(run, point, output=output, spectrum=spectrum)


def _evm_of_blocks(measured: Measurement, frame_format: FrameFormat) -> tuple[Real, Real]:
    """Each block's error over the mean power of all symbols, at the middle of its slot."""
    heard = measured.received.slot_index
    # The symbols are in the order in which they were heard. The samples of whole frames start with the frame.
    turn = 0 if measured.slot_index[0] == heard[0] else heard[0]
    places = (np.flatnonzero(frame_format.layout[heard] == DATA) + turn) % len(heard)
    error = np.mean(np.abs(measured.symbols - measured.sent) ** 2, axis=1) / mean_power(measured.sent)
    order, slot_s = np.argsort(places), frame_format.duration_s / len(frame_format.layout)
    return (places[order] + 0.5) * slot_s, decibels(error[order])


def _measured(run: Run, point: Point, details: Details, playable: Playable) -> Inside:
    measured = details.measurement
    rate_hz = measured.spectrum.bin_hz * len(measured.spectrum.frequencies_hz)
    inside = Inside(
        run,
        point,
        details,
        drive=Samples(details.drive, playable.sample_rate_hz),
        output=Samples(measured.samples, rate_hz),
        spectrum=_usable(measured.spectrum, measured.usable_bandwidth_hz),
        channels=measured.channels,
        curves=details.curves,
    )
    if point.mask_margin_db is not None and (mask := mask_of(run.plan.limits.mask)):
        seen = mask_spectrum(mask, measured, playable), measured.usable_bandwidth_hz
        inside = replace(inside, mask=mask.curve(*seen), judged=mask.trace(*seen))
    if not isinstance(measured, Measurement):
        error = measured.shares["error"] / measured.shares["symbols"].mean()
        times_s = (np.arange(len(error)) + 0.5) / len(error) * len(measured.samples) / rate_hz
        return replace(inside, evm_in_time=(times_s, decibels(error)))
    # Without its plug-in a scheme's symbols cannot be decoded, and for some the error cannot be told either.
    if not point.kept:
        step = -(-measured.symbols.size // _MOST_SYMBOLS)
        inside = replace(inside, symbols=measured.symbols[::step].copy(), block_step=step)
    if "evm_db" in point.kept:
        return inside
    frame_format = run.frame(point.waveform, point.modulation).format
    subcarriers = (frame_format.data_subcarriers - frame_format.numerology.subcarriers // 2).astype(float)
    return replace(
        inside,
        evm_by_subcarrier=(subcarriers, measured.evm_by_subcarrier_db),
        evm_in_time=_evm_of_blocks(measured, frame_format),
    )


def look_inside(run: Run, index: int, point: Point | None = None) -> Inside:
    """Analyses this one capture. Give its ``point`` if it is known: only that has the whole sweep's warnings."""
    try:
        record = record_of(run, index)
    except DamagedError:
        return Inside(run, run.point(index))
    try:
        playable = playable_of(run, record.setting.waveform, record.setting.modulation)
        details = run.details(index)
        if point is None or point.problem:
            point = summarise(record, playable, details, run.plan.limits)
    except (ReceiveError, DamagedError) as error:
        return _raw(run, unmeasured(index, record.setting, str(error)), record.burst)
    return _measured(run, replace(point, options=run.plan.options_of(point.waveform)), details, playable)
