"""A waveform that comes as plain samples and is played in a loop: its rate, its band and its seam."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from waveforms.arrays import Complex
from waveforms.metrics import mean_power, papr_db

_LEAST_SYMBOLS = 4000  # bandwidth × time; a shorter loop is repeated, so that a spectrum can be taken of it
_ALIKE = 0.95  # as a correlation
_CREST_STEPS = 16  # to a sample
_PREDICTOR = 16  # samples
_SEAM_RATIO = 2.0  # in amplitude, over the greatest surprise anywhere else


@dataclass(frozen=True, eq=False)
class Loop:
    """One period, of unit mean power. Its channel is ``bandwidth_hz`` wide, about the carrier."""

    samples: Complex
    sample_rate_hz: float
    bandwidth_hz: float

    @classmethod
    def of(cls, samples: Complex, sample_rate_hz: float, bandwidth_hz: float) -> Self:
        symbols = len(samples) * bandwidth_hz / sample_rate_hz
        scaled = np.asarray(samples, complex) / np.abs(samples).max()
        scaled = (scaled / math.sqrt(mean_power(scaled))).astype(np.complex64)
        return cls(np.tile(scaled, math.ceil(_LEAST_SYMBOLS / symbols)), sample_rate_hz, bandwidth_hz)

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.sample_rate_hz

    @cached_property
    def spectrum(self) -> Complex:
        return np.asarray(fft.fft(self.samples, norm="forward"))

    @property
    def crest_db(self) -> float:
        """The PAPR of the analogue signal, whose peaks lie between the samples."""
        turn = 2j * np.pi * fft.fftfreq(len(self.samples)) / _CREST_STEPS
        return max(papr_db(fft.ifft(self.spectrum * np.exp(turn * step))) for step in range(_CREST_STEPS))

    def share_within(self, width_hz: float) -> float:
        """Of the power, in a band this wide about the carrier."""
        inside = np.abs(fft.fftfreq(len(self.samples), 1 / self.sample_rate_hz)) <= width_hz / 2
        return float(np.sum(np.abs(self.spectrum[inside]) ** 2, dtype=float)) / mean_power(self.samples)

    def width_hz(self, share: float) -> float:
        """Of the narrowest band about the carrier that holds this share of the power."""
        offsets_hz = np.abs(fft.fftfreq(len(self.samples), 1 / self.sample_rate_hz))
        order = np.argsort(offsets_hz, kind="stable")
        total = np.cumsum(np.abs(self.spectrum[order]) ** 2, dtype=float)
        return 2 * float(offsets_hz[order[np.searchsorted(total, share * total[-1])]])

    @property
    def is_sweep(self) -> bool:
        """Whether a delay does the same to it as a carrier offset, so that no receiver can tell the two apart.

        A chirp times its delayed self is a tone.
        """
        delayed = np.roll(self.samples, math.ceil(8 * self.sample_rate_hz / self.bandwidth_hz))
        power = np.abs(fft.fft(self.samples * np.conj(delayed))) ** 2
        lines = (power + np.roll(power, 1) + np.roll(power, -1))[3:-2]
        return bool(lines.max() > 0.6 * power.sum(dtype=float))

    @cached_property
    def is_own_reverse(self) -> bool:
        """Whether ``reversed`` is all but the same signal, at some delay and phase, as it is of any two tones."""
        alike = np.abs(
            fft.ifft(fft.fftshift(self.spectrum) ** 2, 2 * len(self.samples), norm="forward")
        ).max()
        return bool(alike > _ALIKE * mean_power(self.samples))

    def count_at(self, rate_hz: float) -> int:
        return round(self.duration_s * rate_hz)

    def at_rate(self, rate_hz: float) -> Self:
        """Resampled as the periodic signal that it is. A period has to be whole samples, so it may be stretched
        by half of one."""
        if rate_hz == self.sample_rate_hz:
            return self
        count = self.count_at(rate_hz)
        kept = min(count, len(self.samples))
        bins = np.arange(-(kept // 2), kept - kept // 2)
        spectrum = np.zeros(count, np.complex64)
        spectrum[bins] = self.spectrum[bins]
        samples = fft.ifft(spectrum, norm="forward")
        return replace(
            self, samples=samples / np.float32(math.sqrt(mean_power(samples))), sample_rate_hz=rate_hz
        )

    def reversed(self) -> Self:
        """With the same spectrum and amplitudes, for a predistorter to learn on. See ``is_own_reverse``."""
        return replace(self, samples=np.conj(self.samples[::-1]))


def has_seam(samples: Complex) -> bool:
    """Whether the step from the last sample to the first is more of a surprise than any inside the record.

    The surprise is the error of a linear predictor. A waveform of butted blocks has such steps throughout, and one
    more at its end is no seam.
    """
    from scipy.linalg import solve_toeplitz

    count = len(samples)
    if count < 8 * _PREDICTOR:
        return False
    signal = np.asarray(samples, complex) / np.abs(samples).max()
    lags = fft.ifft(np.abs(fft.fft(signal * np.hanning(count), 2 * count)) ** 2)[: _PREDICTOR + 1]
    lags[0] = lags[0].real * (1 + 1e-6) + 1e-12
    taps = solve_toeplitz((lags[:-1], np.conj(lags[:-1])), lags[1:])
    surprise = np.abs(fft.ifft(fft.fft(signal) * fft.fft(np.append(1, -taps), count)))
    elsewhere = max(float(surprise[_PREDICTOR:].max()), 1e-3)  # a step 60 dB under the peak spreads nothing
    return float(surprise[:_PREDICTOR].max()) > _SEAM_RATIO * elsewhere
