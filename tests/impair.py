"""Impairments for testing the receiver, sharing nothing with the simulator or the resampler."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import resample


def impair(frame, *, start=0.0, periods=1.05, offset_hz=0.0, ppm=0.0, rate_hz=None, snr_db=None, seed=0):
    """The looped frame from sample ``start`` on, by spline interpolation of an FFT-upsampled copy."""
    x, fs = frame.samples.astype(complex), frame.sample_rate_hz
    rate_hz = rate_hz or fs
    fine = resample(x, 4 * len(x))
    n = np.arange(int(periods * len(x) * rate_hz / fs))
    y = map_coordinates(fine, [4 * (start + n * fs / rate_hz / (1 + ppm * 1e-6))], mode="grid-wrap")
    y *= np.exp(2j * np.pi * offset_hz * n / rate_hz + 1j)
    return y if snr_db is None else add_noise(y, frame, snr_db, rate_hz, seed)


def add_noise(y, frame, snr_db, rate_hz, seed=0):
    """``snr_db`` is the frame's mean power over the noise within its bandwidth."""
    power = 10 ** (-snr_db / 10) * rate_hz / frame.format.numerology.bandwidth_hz
    return y + np.random.default_rng(seed).standard_normal((len(y), 2)) @ [1, 1j] * np.sqrt(power / 2)
