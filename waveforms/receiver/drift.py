"""Smooth the phases of consecutive blocks into a drift."""

import math

import numpy as np
from scipy import fft

from waveforms.arrays import Real

_OVER_NOISE = 3.0


def smooth(values: Real, half: int = 5) -> Real:
    """A quadratic Savitzky-Golay filter, continued past the ends along their slope."""
    weights = 3 * half**2 + 3 * half - 1 - 5 * np.arange(-half, half + 1) ** 2
    return np.convolve(np.pad(values, half, "reflect", reflect_type="odd"), weights / weights.sum(), "valid")


def above_noise(phases_rad: Real, noise_rad: float) -> Real:
    """A Wiener filter by octaves, which passes nothing of an octave that noise could explain.

    Taking out a drift that is not there would put that noise into the capture.
    """
    cosines = fft.dct(phases_rad, norm="ortho")
    cosines[0], low = 0, 1
    while low < len(cosines):
        octave = cosines[low : max(2 * low, 4)]
        power = float(np.mean(octave**2))
        real = power > noise_rad**2 * _OVER_NOISE * (1 + 2 / math.sqrt(len(octave)))
        octave *= 1 - noise_rad**2 / power if real else 0
        low += len(octave)
    return np.asarray(fft.idct(cosines, norm="ortho"))
