"""Welch spectra, and the power in bands of them."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Real
from waveforms.metrics import db

SEGMENT = 4096
_BATCH = 16  # segments, which the FFT takes several at a time, and which still fit the cache


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Power per hertz, kept apart for consecutive parts of the record so that its scatter can be judged."""

    frequencies_hz: Real
    parts: Real  # [parts, bins], which sum to the density

    @property
    def density(self) -> Real:
        return np.asarray(self.parts.sum(axis=0))

    @property
    def bin_hz(self) -> float:
        return float(self.frequencies_hz[1] - self.frequencies_hz[0])

    def band_parts(self, centre_hz: float, width_hz: float) -> Real:
        """Each part's power in a band. A bin on its edge counts by the share that lies inside."""
        reach_hz = width_hz / 2 + self.bin_hz
        near = slice(*np.searchsorted(self.frequencies_hz, [centre_hz - reach_hz, centre_hz + reach_hz]))
        inside = (width_hz / 2 - np.abs(self.frequencies_hz[near] - centre_hz)) / self.bin_hz + 0.5
        return np.asarray(np.einsum("pb,b->p", self.parts[:, near], inside.clip(0, 1)) * self.bin_hz)

    def occupied_bandwidth_hz(self, share: float = 0.99) -> float:
        total = np.cumsum(self.density)
        low, high = np.interp(total[-1] * np.array([1 - share, 1 + share]) / 2, total, self.frequencies_hz)
        return float(high - low)


def segment_for(rate_hz: float, bandwidth_hz: float) -> int:
    """4096 samples, or more where that would put under 200 bins in the channel."""
    return max(SEGMENT, 2 ** math.ceil(math.log2(200 * rate_hz / bandwidth_hz)))


@lru_cache(maxsize=4)
def _hann(segment: int) -> Real:
    return np.asarray(np.sin(np.pi * np.arange(segment) / segment) ** 2, np.float32)


def welch(
    samples: Complex, rate_hz: float, segment: int = SEGMENT, *, periodic: bool = False, parts: int = 1
) -> Spectrum:
    """Hann window, 50 % overlap. A ``periodic`` record wraps round, so that all of it counts alike."""
    segment = min(segment, len(samples))
    if segment < 8:
        raise ValueError(f"{len(samples)} samples are too few for a spectrum")
    if periodic:
        count = round(2 * len(samples) / segment)
        starts = ((np.arange(count) + 0.5) * len(samples) / count).astype(int)
        samples = np.concatenate([samples[len(samples) - segment // 2 :], samples, samples[:segment]])
    else:
        starts = np.arange(0, len(samples) - segment + 1, segment // 2)
    samples, window = np.asarray(samples, np.result_type(samples, np.float32)), _hann(segment)
    views = np.lib.stride_tricks.sliding_window_view(samples, segment)
    owner = ((np.arange(len(starts)) + 0.5) * parts / len(starts)).astype(int)
    power = np.zeros((parts, segment))
    for first in range(0, len(starts), _BATCH):
        rows, owners = views[starts[first : first + _BATCH]], owner[first : first + _BATCH]
        rows *= window
        rows = np.abs(fft.fft(rows, overwrite_x=True))
        rows *= rows
        edges = [0, *(np.flatnonzero(np.diff(owners)) + 1), len(owners)]
        for low, high in pairwise(edges):
            power[owners[low]] += rows[low:high].sum(0, dtype=float)
    power /= len(starts) * rate_hz * float(window @ window)
    return Spectrum(fft.fftshift(fft.fftfreq(segment, 1 / rate_hz)), fft.fftshift(power, axes=1))


@dataclass(frozen=True)
class Channels:
    """The main channel, and equally wide ones at multiples of the spacing."""

    bandwidth_hz: float
    spacing_hz: float
    centre_hz: float = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.bandwidth_hz <= self.spacing_hz * (1 + 1e-9) < math.inf:
            raise ValueError(
                f"the channel spacing ({self.spacing_hz:g} Hz) must be at least the bandwidth "
                f"({self.bandwidth_hz:g} Hz), and that above 0"
            )

    def centre_of(self, channel: int) -> float:
        return self.centre_hz + channel * self.spacing_hz

    def why_outside(self, channel: int, usable_bandwidth_hz: float) -> str | None:
        reach_hz = abs(self.centre_of(channel)) + self.bandwidth_hz / 2
        if reach_hz <= usable_bandwidth_hz / 2 * (1 + 1e-9):
            return None
        return (
            f"its band reaches {reach_hz:.4g} Hz, past the capture's usable ±{usable_bandwidth_hz / 2:.4g} Hz"
        )

    def power_parts(self, spectrum: Spectrum, channel: int) -> Real:
        return spectrum.band_parts(self.centre_of(channel), self.bandwidth_hz)

    def aclr_db(self, spectrum: Spectrum, channel: int, usable_bandwidth_hz: float) -> float | None:
        """Main over that channel (-1 is the lower adjacent), in positive dB; None outside the usable band."""
        if self.why_outside(channel, usable_bandwidth_hz):
            return None
        return db(self.power_parts(spectrum, 0).sum()) - db(self.power_parts(spectrum, channel).sum())
