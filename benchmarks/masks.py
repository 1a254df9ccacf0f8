"""Bias and scatter of the mask margin on Gaussian noise of a known density, and on our frames."""

import math
from itertools import product

import numpy as np

from waveforms.arrays import Complex
from waveforms.frame import FrameFormat, build_frame
from waveforms.masks import standard_mask
from waveforms.numerology import Numerology
from waveforms.spectrum import Spectrum, welch

RATE_HZ = 80e6
RUNS = 50
# Corners in MHz, the density there in dB, and the margin against the 802.11a/g mask that follows.
SHAPES = {
    "closest at a corner": ([8, 8.5, 11, 30], [0, -25, -25, -55], 5.0),
    "closest along a plateau": ([8, 8.5], [0, -43], 3.0),
    "parallel to the mask": ([8, 8.5, 11, 20, 30], [0, -18, -18, -26, -38], -2.0),
    "with a hump": ([8, 8.5, 14, 15.5, 17], [0, -50, -50, -23, -50], -0.565),
}


def _noise(corners_mhz: list[float], levels_db: list[int], count: int, seed: int) -> Complex:
    level_db = np.interp(np.abs(np.fft.fftfreq(count, 1e6 / RATE_HZ)), corners_mhz, levels_db)
    white = np.random.default_rng(seed).standard_normal(2 * count).view(complex)
    return np.fft.ifft(white * 10 ** (level_db / 20) * count).astype(np.complex64)


def _by_highest_readings(spectrum: Spectrum) -> float:
    bands = np.convolve(spectrum.density, np.ones(round(100e3 / spectrum.bin_hz)), "same")
    offsets_mhz = np.abs(spectrum.frequencies_hz) / 1e6
    limit_db = np.interp(offsets_mhz, [9, 11, 20, 30], [0, -20, -28, -40]) + 10 * math.log10(bands.max())
    return float(np.min((limit_db - 10 * np.log10(bands))[offsets_mhz >= 9]))


def _on_frames(blocks: int, back_off_db: float) -> None:
    """Wi-Fi's grid through a Rapp amplifier. The truth is from the mean periodogram of all the payloads."""
    wifi = FrameFormat("ofdm", blocks=blocks, numerology=Numerology(64, 16, 2, 4, 3.2e-6, 5, (5, 32)))
    found, power = [], np.zeros(1)
    for seed in range(2 * RUNS):
        drive = build_frame(wifi, seed).samples * 10 ** (-back_off_db / 20)
        samples = 1e4 * drive / (1 + np.abs(drive) ** 4) ** 0.25
        found.append(
            standard_mask("wlan-ag").judge(welch(samples, RATE_HZ, periodic=True, parts=20)).margin_db
        )
        power = power + np.abs(np.fft.fftshift(np.fft.fft(samples))) ** 2
    count = len(power)
    width, below = round(count * 100e3 / RATE_HZ), np.cumsum(power)
    bands = below[width:] - below[:-width]
    mhz = np.abs(np.arange(len(bands)) + (width + 1 - count) / 2) * RATE_HZ / 1e6 / count
    margins_db = np.interp(mhz, [9, 11, 20, 30], [0, -20, -28, -40]) - 10 * np.log10(bands / bands.max())
    errors = np.array(found, float) - margins_db[mhz > 9].min()
    print(
        f"{1e3 * count / RATE_HZ:.1f} ms, frames {back_off_db:g} dB under saturation: "
        f"bias {errors.mean():+.2f} dB (target ±0.2), scatter {errors.std():.2f}",
        flush=True,
    )


def main() -> None:
    for blocks, back_off_db in product((200, 800), (2, 5, 40)):
        _on_frames(blocks, back_off_db)
    mask = standard_mask("wlan-ag")
    for count in (2**16, 2**18, 2**20):
        for name, (corners, levels, truth_db) in SHAPES.items():
            records = (_noise(corners, levels, count, seed) for seed in range(RUNS))
            spectra = [welch(record, RATE_HZ, periodic=True, parts=20) for record in records]
            errors = np.array([mask.judge(spectrum).margin_db for spectrum in spectra], float) - truth_db
            plain_db = np.mean([_by_highest_readings(spectrum) for spectrum in spectra]) - truth_db
            print(
                f"{1e3 * count / RATE_HZ:.1f} ms, {name}: bias {errors.mean():+.2f} dB (target ±0.3), scatter "
                f"{errors.std():.2f}, worst {np.abs(errors).max():.2f}; by the highest readings, bias {plain_db:+.2f}",
                flush=True,
            )
