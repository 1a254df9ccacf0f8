"""What real benches do to a signal, written apart from the simulator and the receiver."""

import numpy as np
from scipy import fft, ndimage, signal


def looped(x, periods=1.15, start=1234.3, ppm=0.0):
    """A capture of ``x`` played in a loop, by a receiver whose clock is ``ppm`` fast."""
    fine = signal.resample(np.asarray(x, complex), 4 * len(x))
    places = start + np.arange(int(periods * len(x))) / (1 + ppm * 1e-6)
    return ndimage.map_coordinates(fine, [4 * places], mode="grid-wrap")  # a periodic cubic spline


def offset(x, rate_hz, offset_hz):
    return x * np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(len(x)) + 1j)


def noise(x, rate_hz, bandwidth_hz, snr_db, seed=0):
    """White noise, ``snr_db`` under a unit-power signal within its band."""
    deviation = np.sqrt(10 ** (-snr_db / 10) * rate_hz / bandwidth_hz / 2)
    return x + deviation * (np.random.default_rng(seed).standard_normal((len(x), 2)) @ [1, 1j])


def phase_walk(x, rate_hz, dbc_per_hz_at_10_khz, seed=0):
    step_rad = 2 * np.pi * 1e4 * np.sqrt(10 ** (dbc_per_hz_at_10_khz / 10) / rate_hz)
    return x * np.exp(1j * step_rad * np.cumsum(np.random.default_rng(seed).standard_normal(len(x))))


def group_delay(x, rate_hz, edge_hz, edge_rad):
    """An all-pass whose phase grows as the square of frequency."""
    return fft.ifft(fft.fft(x) * np.exp(1j * edge_rad * (fft.fftfreq(len(x), 1 / rate_hz) / edge_hz) ** 2))


def rapp(x, saturation_db, smoothness=2):
    return x / (1 + (abs(x) / 10 ** (saturation_db / 20)) ** (2 * smoothness)) ** (0.5 / smoothness)


def band_noise(samples, share, seed):
    """A periodic, unit-power signal that fills ``share`` of the sample rate, as a multicarrier signal does."""
    bins = np.random.default_rng(seed).standard_normal((samples, 2)) @ [1, 1j]
    x = fft.ifft(bins * (abs(fft.fftfreq(samples)) < share / 2))
    return x / np.sqrt(np.mean(abs(x) ** 2))
