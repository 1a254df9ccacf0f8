"""Bring a signal to the middle of the band, wherever in the capture it lies, and down to a low rate."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Real
from waveforms.receiver.acquisition import ReceiveError, strongest_segment
from waveforms.resample import USABLE_FRACTION, resample, tone

_GLANCE_SEGMENTS, _MOST_SEGMENTS = 32, 512
_PLAINLY = 0.9  # of the power, in the band about the carrier
_NEAR = 0.1  # of the signal's width: the low rate has room for three times this
_CUT_OFF = 0.01  # of a signal may lie outside, which costs 0.04 dB at most
_LINE_SAMPLES, _STRONG_LINE = 8192, 0.03  # of the power
_WORTH_A_TRY = 0.01  # of the strongest band's power; an amplifier's shoulders are weaker


def _band_powers(density: Real, width_bins: float) -> Real:
    return np.convolve(density, np.ones(min(2 * math.ceil(width_bins / 2) + 1, len(density))), "same")


def band_centre(frequencies: Real, density: Real, width: float) -> float:
    """The middle of the band of that width which holds the most power."""
    in_band = _band_powers(density, width / (frequencies[1] - frequencies[0]))
    return float(frequencies[in_band >= 0.98 * in_band.max()].mean())


def _density(samples: Complex, size: int, most_segments: int) -> Real:
    rows = samples[: len(samples) // size * size].reshape(-1, size)
    rows = rows[:: math.ceil(len(rows) / most_segments)] * np.hanning(size).astype(np.float32)
    return np.asarray(fft.fftshift(np.sum(np.abs(fft.fft(rows, overwrite_x=True)) ** 2, axis=0, dtype=float)))


def offsets_to_try(samples: Complex, width: float) -> Iterator[float]:
    """Where a signal of that width may lie, likeliest first. Both are in cycles a sample."""
    size = min(2 ** math.ceil(math.log2(32 / width)), len(samples) // 4)
    if size < 8:
        yield 0.0
        return
    # Most captures are plainly centred, and a glance shows it.
    frequencies, glance = fft.fftshift(fft.fftfreq(size)), _density(samples, size, _GLANCE_SEGMENTS)
    inside = glance[np.abs(frequencies) <= width / 2].sum() > _PLAINLY * glance.sum()
    if centred := inside and abs(band_centre(frequencies, glance, width)) < _NEAR * width / 2:
        yield 0.0
    for offset in _likely_offsets(frequencies, _density(samples, size, _MOST_SEGMENTS), width):
        if offset or not centred:
            yield offset


def _likely_offsets(frequencies: Real, density: Real, width: float) -> list[float]:
    size, density = len(density), np.maximum(density - np.quantile(density, 0.1), 0)
    least = _WORTH_A_TRY * _band_powers(density, width * size).max()
    offsets = []
    for _ in range(2):  # the strongest may be a neighbour, or a spur
        in_band = _band_powers(density, width * size)
        if in_band.max() > least:
            beside = np.abs(frequencies - frequencies[np.argmax(in_band)]) <= width
            centre = band_centre(frequencies, density * beside, width)
            offsets.append(centre if abs(centre) > _NEAR * width else 0.0)
            density[np.abs(frequencies - centre) <= 0.6 * width] = 0
    return list(dict.fromkeys([*offsets, 0.0]))


def tuned(samples: Complex, cycles_per_sample: float) -> Complex:
    return samples * tone(-cycles_per_sample, len(samples)) if cycles_per_sample else samples


def lowered(samples: Complex, cycles_per_sample: float, down: float) -> Complex:
    """Tuned first, since the filter of the lower rate would cut a signal that lies off centre."""
    return resample(tuned(samples, cycles_per_sample), 0.0, down, math.ceil(len(samples) / down))


def without_line(samples: Complex) -> Complex:
    """Less the strongest spectral line, if it stands out of a signal like noise and could upset the search."""
    look = samples[strongest_segment(samples, min(len(samples), _LINE_SAMPLES))]
    power = np.abs(fft.fft(look, 4 * len(look))) ** 2
    if power.max() < max(_STRONG_LINE, 60 / len(look)) * power.sum(dtype=float) / 4:
        return samples
    from scipy.ndimage import uniform_filter1d

    line = tone((int(np.argmax(power)) / len(power) + 0.5) % 1 - 0.5, len(samples))
    steady = samples * np.conj(line)
    for _ in range(2):  # the second time takes what a running mean leaves of a line that wanders
        steady = steady - uniform_filter1d(steady, len(look) // 8, mode="reflect")
    return np.asarray(steady * line)


def usable_around(offset_hz: float, bandwidth_hz: float, rate_hz: float, usable_bandwidth_hz: float) -> float:
    """The width that is usable about a signal at this offset. One that is itself cut off gets no figure."""
    reach_hz, edge_hz = abs(offset_hz) + bandwidth_hz / 2, min(usable_bandwidth_hz, rate_hz) / 2
    if reach_hz > edge_hz + _CUT_OFF * bandwidth_hz:
        raise ReceiveError(
            f"the signal reaches {reach_hz:.4g} Hz, past the capture's usable ±{edge_hz:.4g} Hz; widen the capture"
            + (", or lock the instruments to one reference" if bandwidth_hz <= 2 * edge_hz else "")
        )
    return min(usable_bandwidth_hz, USABLE_FRACTION * rate_hz) - 2 * abs(offset_hz)
