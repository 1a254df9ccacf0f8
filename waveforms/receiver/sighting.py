"""A quick look at a capture: how strong it is, and whether it is the waveform that was played.

The safety checks rest on this, so it demodulates nothing, and holds for any waveform through noise, fading,
a carrier offset and deep compression.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from waveforms.arrays import Complex
from waveforms.metrics import mean_power
from waveforms.receiver.acquisition import Fix, Pattern, acquire
from waveforms.receiver.tuning import band_centre
from waveforms.resample import resample, tone
from waveforms.spectrum import Spectrum, welch

_SYMBOLS = 3000  # bandwidth × time of a look: noise then matches the waveform by 0.5 % of its power at most
_LEAST_MATCH = 0.02  # the strongest of six Rayleigh paths carries 17 % or more
_NOISE_MATCH = 25.0  # in ``Fix.strength``, which is about 10 for noise
_FADING_DB = 4.0  # cables and filters ripple by less across the middle of a band, and multipath by far more
_FADING_BINS = 12
_ONE_PATH = 0.68  # a hard limiter leaves π/4 of the power like its input, and more within the band
_STRETCH = 1000
_NOISE_LIKE = 0.01  # the most that one line holds of a waveform whose strong match can only be the true one


@dataclass(frozen=True)
class Sighting:
    """Powers are in the capture's units."""

    found: bool  # whether the waveform is in it
    power: float  # over the noise, and scaled from the part that was seen to the whole loop
    peak: float  # of the samples seen
    likely_peak: float  # of the whole loop, at most
    noise: float  # within the waveform's band
    total: float
    stray: float  # in a spectral line, or outside the band, where the waveform has none
    fading: bool


def _line_share(samples: Complex) -> float:
    power = np.abs(fft.fft(samples * np.hanning(len(samples) + 2)[1:-1].astype(np.float32))) ** 2
    return float((power + np.roll(power, 1) + np.roll(power, -1)).max() / (power.sum(dtype=float) + 1e-300))


class Likeness:
    """What a capture is compared with: one period of a looped waveform, at twice the width of its band."""

    def __init__(self, samples: Complex, rate_hz: float, bandwidth_hz: float) -> None:
        power = fft.fftshift(np.abs(fft.fft(samples)) ** 2)
        share = np.cumsum(power, dtype=float) / power.sum(dtype=float)
        edges_hz = fft.fftshift(fft.fftfreq(len(samples), 1 / rate_hz))[
            np.searchsorted(share, [0.005, 0.995])
        ]
        self.width_hz = max(2 * float(np.abs(edges_hz).max()), bandwidth_hz)
        self.has_carrier = abs(complex(samples.mean(dtype=complex))) ** 2 > 0.05 * mean_power(samples)
        count = min(math.ceil(2 * self.width_hz / rate_hz * len(samples)), len(samples))
        self.rate_hz = rate_hz * count / len(samples)
        self.period = resample(samples, 0.0, len(samples) / count, count, periodic=True)
        self.period_s = len(samples) / rate_hz
        power = np.abs(self.period).astype(float) ** 2
        self.duty = min(
            2 * float(power.mean() ** 2 / np.mean(power**2)), 1.0
        )  # 1 for noise that never pauses
        self.look_s = self._look_samples() / self.rate_hz
        self.line_share = _line_share(np.resize(self.period, round(self.look_s * self.rate_hz)))

    def _look_samples(self) -> int:
        """Long enough to hold a fair share of the power wherever it starts, even of a waveform with gaps."""
        length, count = math.ceil(_SYMBOLS * self.rate_hz / self.width_hz), len(self.period)
        energy = np.cumsum(np.abs(np.tile(self.period, 2)) ** 2, dtype=float)
        while length < count and (energy[length:] - energy[:-length]).min() < 0.5 * length * energy[-1] / len(
            energy
        ):
            length *= 2
        return length


class _Match(NamedTuple):
    correlation: float
    strength: float
    place: float
    cycles: float

    def fix(self, segment: slice) -> Fix:
        return Fix(segment.start - self.place, self.cycles, segment, self.strength)


def _sharpened(seen: Complex, likeness: Likeness, offset: int, cycles: float) -> _Match:
    """Near this place in the loop and this carrier offset: the best match."""
    size, found = fft.next_fast_len(4 * len(seen)), []
    near = round(cycles * size) + np.arange(-8, 9)
    for place in (offset - 1 / 3, float(offset), offset + 1 / 3):
        sent = resample(likeness.period, place, 1.0, len(seen), periodic=True)
        power = np.abs(fft.fft(seen * np.conj(sent), size)) ** 2
        peak = int(near[np.argmax(power[near % size])])
        best = float(power[peak % size])
        found.append(_Match(best, best / (float(power.mean()) + 1e-30), place, (peak / size + 0.5) % 1 - 0.5))
    return max(found)


def locate(low: Complex, likeness: Likeness) -> Fix:
    """Where the loop lies in a capture at the likeness's rate.

    ``acquire`` finds the time first, from lag products, which for tones are the same at every time. It may then be
    a whole tone off. So the other order is preferred, where it does as well: the carrier offset from the two
    spectra, and then the time.
    """
    fix = acquire(low, Pattern(likeness.period), 1.0, round(likeness.look_s * likeness.rate_hz) + 2)
    seen, period = low[fix.segment], len(likeness.period)
    by_lags = _sharpened(seen, likeness, fix.segment.start - round(fix.frame_start), fix.cycles_per_sample)
    if likeness.line_share < _NOISE_LIKE and likeness.duty > 0.9 and by_lags.strength > 0.2 * len(seen):
        return by_lags.fix(fix.segment)
    size = fft.next_fast_len(4 * len(seen))
    got, put = (np.abs(fft.fft(x, size)) ** 2 for x in (seen, np.resize(likeness.period, len(seen))))
    cycles = int(np.argmax(fft.irfft(fft.rfft(got) * np.conj(fft.rfft(put)), size))) / size
    size, looped = fft.next_fast_len(period + len(seen)), np.resize(likeness.period, period + len(seen))
    along = fft.ifft(fft.fft(looped, size) * np.conj(fft.fft(seen * tone(-cycles, len(seen)), size)))
    by_spectra = _sharpened(seen, likeness, int(np.argmax(np.abs(along[:period]))), cycles)
    return (by_spectra if by_spectra.correlation > 0.9 * by_lags.correlation else by_lags).fix(fix.segment)


def _fades(seen: Complex, sent: Complex, likeness: Likeness) -> bool:
    segment = 2 * round(_FADING_BINS * likeness.rate_hz / likeness.width_hz)
    if len(seen) < 2 * segment:
        return False
    got, put = (welch(samples, likeness.rate_hz, segment) for samples in (seen, sent))
    inside = (np.abs(put.frequencies_hz) < 0.42 * likeness.width_hz) & (put.density > 0.2 * put.density.max())
    ratio = got.density[inside] / put.density[inside]
    return bool(len(ratio) and ratio.max() > ratio.min() * 10 ** (_FADING_DB / 10))


def _direct_share(seen: Complex, start: float, likeness: Likeness) -> float:
    """The share of the power that one path explains, over stretches too short for phase noise to matter."""
    edges, sent = (
        np.arange(0, len(seen), _STRETCH),
        resample(likeness.period, -start, 1.0, len(seen), periodic=True),
    )
    matched, energy = (np.add.reduceat(values, edges) for values in (seen * np.conj(sent), np.abs(sent) ** 2))
    return float(np.sum(np.abs(matched) ** 2 / (energy + 1e-20))) / (mean_power(seen) * len(seen))


def _look(samples: Complex, rate_hz: float, likeness: Likeness) -> Complex:
    look = samples[: math.ceil(likeness.look_s * rate_hz)]
    return look if likeness.has_carrier else look - samples.mean()


def _spectrum(look: Complex, rate_hz: float, likeness: Likeness) -> Spectrum:
    """Some 32 bins across the band, and enough segments that noise alone stays under twice its floor."""
    segment = 2 ** math.ceil(math.log2(32 * rate_hz / likeness.width_hz))
    return welch(look, rate_hz, max(min(segment, len(look) // 16), 8))


def sight(samples: Complex, rate_hz: float, usable_bandwidth_hz: float, likeness: Likeness) -> Sighting:
    look = _look(samples, rate_hz, likeness)
    spectrum = _spectrum(look, rate_hz, likeness)
    bins = spectrum.density * spectrum.bin_hz
    centre_hz = band_centre(spectrum.frequencies_hz, spectrum.density, likeness.width_hz)
    beside = np.abs(spectrum.frequencies_hz - centre_hz) > 0.6 * likeness.width_hz + spectrum.bin_hz
    beside &= np.abs(spectrum.frequencies_hz) < usable_bandwidth_hz / 2
    floor = float(np.quantile(bins[beside], 0.2)) if beside.sum() >= 4 else 0.0
    total = mean_power(look)
    # By the share, since a spectrum gives the ends of a record less weight than a plain mean does.
    above = np.where(bins > 2 * floor, bins - floor, 0.0) * total / (bins.sum() + 1e-300)
    power, noise = float(above.sum()), floor * likeness.width_hz / spectrum.bin_hz

    step = rate_hz / likeness.rate_hz
    low = resample(look * tone(-centre_hz / rate_hz, len(look)), 0.0, step, max(int(len(look) / step), 8))
    fix = locate(low, likeness)
    clean = power / (power + 2 * noise + 1e-300)
    active = likeness.duty * len(low)
    found = fix.strength > max(min(_NOISE_MATCH, 0.15 * active), _LEAST_MATCH * clean * active)
    found = found and power > 2 * noise  # under that it has no level to speak of

    line = _line_share(look)
    stray = line * total if line > 0.1 + 8 * likeness.line_share else 0.0
    if (outside := float(above[beside].sum())) > 0.5 * power:
        stray = max(stray, outside)
    peak = float(np.abs(samples if likeness.has_carrier else samples - samples.mean()).max()) ** 2
    likely_peak, fading = peak, False
    if found:
        sent = np.resize(np.roll(likeness.period, round(fix.frame_start)), len(low))
        power *= mean_power(likeness.period) / max(mean_power(sent), 1e-30)
        low *= tone(-fix.cycles_per_sample, len(low))
        # Paths with Doppler shifts leave the mean spectrum flat, so both signs are looked for.
        fading = clean > 0.8 and (
            _fades(low, sent, likeness)
            or _direct_share(low, fix.frame_start, likeness) < _ONE_PATH * (clean - line)
        )
        if len(samples) < likeness.period_s * rate_hz:
            likely_peak *= float(np.abs(likeness.period).max() / np.abs(sent).max()) ** 2
    return Sighting(found, power, peak, likely_peak, noise, total, stray, fading)
