"""Every metric of one capture of a looped waveform that has no symbols to demodulate.

Its EVM is the error inside its band against what was sent. It gets the corrections that a frame gets, with the
plan's numerology setting how fine they are, so that the two compare.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Integers, Real
from waveforms.loops import Loop
from waveforms.metrics import db, inner, mean_power, papr_db
from waveforms.numerology import Numerology
from waveforms.receiver.acquisition import NoSignalError, ReceiveError, WrongSignalError, unless_swapped
from waveforms.receiver.demodulation import Estimates, ReceiverOptions
from waveforms.receiver.measurement import PARTS, SHARES
from waveforms.receiver.periods import Periods, whole_periods
from waveforms.receiver.sighting import Likeness, sight
from waveforms.receiver.tuning import usable_around
from waveforms.resample import USABLE_FRACTION
from waveforms.spectrum import Channels, Spectrum, segment_for, welch

_LEAST_ECHO = 16  # symbols on each side that the equaliser spans, if the plan's prefix is shorter
_LINES_A_TAP = 32  # a waveform of few spectral lines gets few taps, or they would fit its distortion
_LEAST_EXPLAINED = 0.6  # of the power. A hard limiter leaves over 0.78, and a false lock on two tones 0.5
_TAP_RATE = 1.25  # of the bandwidth: taps a symbol apart could not follow a response at the band's edges


@dataclass(frozen=True, eq=False)
class PlainMeasurement:
    samples: Complex  # one period of the capture, sample for sample with the loop
    power: float
    papr_db: float
    evm_db: float
    spectrum: Spectrum
    channels: Channels
    usable_bandwidth_hz: float
    shares: dict[str, Real]  # as a frame's
    estimates: Estimates
    averaged: int
    underequalised: bool  # the waveform is too simple to fit the equaliser on

    def aclr_db(self, channel: int) -> float | None:
        return self.channels.aclr_db(self.spectrum, channel, self.usable_bandwidth_hz)


class _Band:
    """The loop's spectral lines inside its channel, and the same in time, at little more than the channel's rate."""

    def __init__(self, loop: Loop, nm: Numerology, flat: bool) -> None:
        reach = min(int(loop.bandwidth_hz * loop.duration_s / 2), (len(loop.samples) - 1) // 2)
        self.bins: Integers = np.arange(-reach, reach + 1)
        self.sent = loop.spectrum[self.bins].astype(complex)
        self.size = fft.next_fast_len(math.ceil(_TAP_RATE * len(self.bins)))
        # How many independent values a fit has to go by: the lines that hold the power, while it is on.
        by_line = np.cumsum(np.sort(np.abs(self.sent) ** 2)[::-1])
        lines = (
            np.searchsorted(by_line, 0.999 * by_line[-1]) + 1
        ) / 0.955  # the share that noise needs for that
        in_time = np.abs(self.to_time(self.sent)) ** 2
        self.lines = min(
            float(lines), len(self.bins) * min(2 * in_time.mean() ** 2 / np.mean(in_time**2), 1.0)
        )
        self.echo = 0 if flat else int(min(max(nm.cp, _LEAST_ECHO), self.lines / _LINES_A_TAP / 2))

    def to_time(self, lines: Complex) -> Complex:
        spectrum = np.zeros(self.size, complex)
        spectrum[self.bins] = lines
        return np.asarray(fft.ifft(spectrum, norm="forward"))

    def to_lines(self, time: Complex) -> Complex:
        return np.asarray(fft.fft(time, norm="forward")[self.bins])

    def gain(self, seen: Complex) -> complex:
        return inner(self.sent, seen) / inner(self.sent, self.sent).real

    def response(self, seen: Complex) -> Complex:
        """H = g + Σ h[m]·exp(−2πi·f·m), with h by Wiener's equation. Where nothing was sent it stays near g."""
        from scipy.linalg import solve_toeplitz

        gain = self.gain(seen)
        if not self.echo:
            return np.full(len(seen), gain)
        half = math.ceil(_TAP_RATE * self.echo)
        lags = np.arange(-half, half + 1)
        own = self.to_time(np.abs(self.sent) ** 2 + 0j)[: len(lags)]
        own[0] = own[0].real * (1 + 1e-7)
        cross = self.to_time((seen - gain * self.sent) * np.conj(self.sent))[lags]
        taps = np.zeros(self.size, complex)
        taps[lags] = solve_toeplitz((own, np.conj(own)), cross)
        return np.asarray(gain + fft.fft(taps)[self.bins])


def _without_tones(
    seen: Complex, rotation: Complex, loop: Loop, band: _Band
) -> tuple[Complex, complex, complex | None]:
    """Y = H·X + dc·R + leakage, on the lines of the whole rate. Without a carrier offset the two are one."""
    turning = fft.fft(rotation, norm="forward")
    apart = abs(turning[0]) ** 2 < 0.8 * inner(turning, turning).real
    left, dc, leakage = seen, 0j, 0j
    for _ in range(2):  # the tones bias the first channel estimate
        residual = seen - band.gain(left[band.bins]) * loop.spectrum
        residual[band.bins] = seen[band.bins] - band.response(left[band.bins]) * band.sent
        free = slice(1 if apart else 0, None)  # the leakage takes whatever is left on the carrier
        dc = inner(turning[free], residual[free]) / (inner(turning[free], turning[free]).real + 1e-12)
        leakage = complex(residual[0] - dc * turning[0]) if apart else 0j
        left = seen - dc * turning
        left[0] -= leakage
    return left, dc, leakage if apart else None


def _without_delay(seen: Complex, band: _Band) -> Complex:
    """Moved by the τ that maximises |Σ Y·conj(X)·exp(2πi·f·τ)|, within a symbol."""
    from scipy.optimize import minimize_scalar

    products, turn = seen[band.bins] * np.conj(band.sent), 2j * np.pi * band.bins / len(band.bins)
    best = minimize_scalar(
        lambda symbols: -abs(np.sum(products * np.exp(turn * symbols))),
        bounds=(-1, 1),
        options={"xatol": 1e-5},
    )
    return np.asarray(
        seen * np.exp(2j * np.pi * fft.fftfreq(len(seen), 1 / len(seen)) * best.x / len(band.bins))
    )


def _equalised_error(seen: Complex, band: _Band, nm: Numerology, options: ReceiverOptions) -> Complex:
    """(Y − H·X) / H in time, with the share given back that the fits absorbed."""
    response = band.response(seen)
    kept = 1 - (2 * band.echo + 1) / band.lines if band.echo else 1.0
    blocks = len(band.bins) // nm.slot
    if blocks > 1 and (options.tracking or options.equaliser == "per-block"):
        edges = np.arange(blocks) * band.size // blocks
        time, model = band.to_time(seen), band.to_time(response * band.sent)
        energy = np.add.reduceat(np.abs(model) ** 2, edges)
        silent = energy < 1e-3 * energy.mean()
        gains = np.where(silent, 1, np.add.reduceat(time * np.conj(model), edges) / (energy + 1e-300))
        if options.equaliser == "per-block":
            kept *= 1 - 1 / nm.slot
        else:
            gains, kept = np.exp(1j * np.angle(gains)), kept * (1 - 0.5 / nm.slot)
        seen = band.to_lines(time / np.repeat(gains, np.diff(np.append(edges, band.size))))
        response = band.response(seen)
    model = response * band.sent
    if mean_power(model) < _LEAST_EXPLAINED * mean_power(seen):
        raise ReceiveError(
            "wrong signal: the capture does not hold this waveform, or fades more than can be equalised"
        )
    # |H|² for each subcarrier's worth of lines. In a gap of the waveform's spectrum it is the mean.
    group = np.arange(len(seen)) * min(nm.subcarriers, len(seen)) // len(seen)
    got, put = (np.bincount(group, np.abs(lines) ** 2) for lines in (model, band.sent))
    gain = (got + 0.01 * got.mean()) / (put + 0.01 * put.mean())
    return band.to_time((seen - model) / np.sqrt(gain[group] * kept))


def _part_sums(values: Real, parts: int) -> Real:
    return np.add.reduceat(values.astype(float), np.arange(parts) * len(values) // parts)


def _require_found(samples: Complex, rate_hz: float, usable_bandwidth_hz: float, likeness: Likeness) -> None:
    if not np.isfinite(samples).all():
        raise ReceiveError("the capture holds NaN or infinite samples")
    found = sight(samples, rate_hz, usable_bandwidth_hz, likeness)
    if not found.found and found.power <= found.noise:
        raise NoSignalError("no signal: the capture holds only noise; check cables, bias and carrier")
    if not found.found:
        raise WrongSignalError("wrong signal: the capture does not hold this waveform")


def measure_loop(
    samples: Complex,
    rate_hz: float,
    loop: Loop,
    likeness: Likeness,
    nm: Numerology,
    options: ReceiverOptions,
    channels: Channels,
    *,
    usable_bandwidth_hz: float = math.inf,
    segment: int | None = None,
) -> PlainMeasurement:
    """Raises ``ReceiveError`` for a capture that cannot be measured."""
    usable_hz = min(usable_bandwidth_hz, USABLE_FRACTION * min(rate_hz, loop.sample_rate_hz))
    if usable_hz < loop.bandwidth_hz * (1 - 1e-9):
        raise ReceiveError(
            f"a capture {usable_hz:g} Hz wide cannot hold a signal {loop.bandwidth_hz:g} Hz wide"
        )

    def cut_out(capture: Complex) -> Periods:
        _require_found(capture, rate_hz, usable_hz, likeness)
        block_s = nm.slot / loop.bandwidth_hz
        return whole_periods(capture, rate_hz, loop, likeness, block_s, options.tracking, options.average)

    periods = unless_swapped(cut_out, samples)
    base, offset_hz = periods.base, periods.base.cycles_per_sample * rate_hz
    usable_hz = min(usable_hz, usable_around(offset_hz, loop.bandwidth_hz, rate_hz, usable_bandwidth_hz))
    band = _Band(loop, nm, options.equaliser == "flat")
    seen = _without_delay(fft.fft(periods.samples.mean(axis=0), norm="forward").astype(complex), band)
    seen, dc, leakage = _without_tones(seen, periods.rotation.mean(axis=0), loop, band)
    output = fft.ifft(seen, norm="forward").astype(np.complex64)
    error = np.abs(_equalised_error(seen[band.bins], band, nm, options)) ** 2

    segment = segment or segment_for(loop.sample_rate_hz, channels.bandwidth_hz)
    parts = max(min(PARTS, len(output) // segment), 1)
    spectrum = welch(output, loop.sample_rate_hz, segment, periodic=True, parts=parts)
    reference, power, gain = (
        np.abs(band.to_time(band.sent)) ** 2,
        mean_power(output),
        band.gain(seen[band.bins]),
    )
    shares = (
        _part_sums(np.ones(len(output)), parts),
        _part_sums(np.abs(output) ** 2, parts),
        _part_sums(error, parts),
        _part_sums(reference, parts),
        *(channels.power_parts(spectrum, channel) for channel in (0, -1, 1)),
    )
    estimates = Estimates(
        delay_s=periods.delay_s,
        frequency_offset_hz=offset_hz,
        clock_offset_ppm=(base.stretch - 1) * 1e6,
        phase_drift_deg=base.phase_drift_deg,
        gain_db=db(abs(gain) ** 2),
        phase_deg=math.degrees(math.atan2(gain.imag, gain.real)),
        dc_dbc=db(abs(base.dc + dc) ** 2 / power),
        lo_leakage_dbc=None if leakage is None else db(abs(leakage) ** 2 / power),
        image_dbc=None,
        iq_gain_db=None,
        iq_phase_deg=None,
    )
    return PlainMeasurement(
        samples=output,
        power=power,
        papr_db=papr_db(output),
        evm_db=db(float(error.sum() / reference.sum())),
        spectrum=spectrum,
        channels=channels,
        usable_bandwidth_hz=usable_hz,
        shares=dict(zip(SHARES, shares, strict=True)),
        estimates=estimates,
        averaged=len(periods.samples),
        underequalised=options.equaliser != "flat" and band.echo < _LEAST_ECHO / 4,
    )
