"""How a fitted model behaves beside the band that it was fitted in."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from calibration.amplifiers import ModelRangeWarning, Polynomial
from waveforms import seeded
from waveforms.arrays import Complex, Real
from waveforms.metrics import db, mean_power
from waveforms.spectrum import welch

_SIZE = 0.02  # of the record's RMS
_BANDS = 128  # across the sample rate
_UNVISITED_DB = 30.0  # under the strongest band


def perturbation(record: Complex) -> Complex:
    """A small signal with a flat spectrum over the whole rate, and the same for every fit."""
    lines = np.exp(2j * np.pi * seeded.uniform(0, "perturbation", len(record)))
    return np.asarray(fft.ifft(lines, norm="ortho") * _SIZE * mean_power(record) ** 0.5)


def _band_means(lines: Complex) -> Complex:
    return np.array([band.mean() for band in np.array_split(fft.fftshift(lines), min(_BANDS, len(lines)))])


def unvisited(record: Complex) -> NDArray[np.bool_]:
    """For each band of ``gain_stray_db``, whether the record has next to no power there."""
    power = _band_means(np.abs(fft.fft(record * np.hanning(len(record)))) ** 2 + 0j).real
    return np.asarray(power < power.max() * 10 ** (-_UNVISITED_DB / 10))


def gain_stray_db(model: Polynomial, record: Complex) -> Real:
    """For bands across the rate, how far the gain for a small signal lies from the static curve's, either way.

    It is the worse of two cases: the small signal alone, and added to the record.
    """
    small, strays_db = perturbation(record), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelRangeWarning)
        for before, added in ((record, small), (0 * record, 0.01 * small)):
            gains = _band_means(fft.fft(model(before + added) - model(before)) / fft.fft(added))
            static = np.vdot(added, model.static(before + added) - model.static(before)) / np.vdot(
                added, added
            )
            strays_db.append(np.abs(20 * np.log10((np.abs(gains) + 1e-30) / (abs(static) + 1e-30))))
    return np.asarray(np.maximum(*strays_db))


def adjacent_error_db(drive: Complex, output: Complex, predicted: Complex) -> float | None:
    """The error in the worse adjacent channel over the output in the main one (ACEPR).

    The main channel is the band that holds 99 % of the drive, and its neighbours touch it. None if they do not fit.
    """
    if len(drive) < 256:
        return None
    sent, seen, error = (welch(samples, 1.0) for samples in (drive, output, output - predicted))
    total = np.cumsum(sent.density)
    low, high = np.interp(total[-1] * np.array([0.005, 0.995]), total, sent.frequencies_hz)
    centre, width = (low + high) / 2, max((high - low) / 0.99, sent.bin_hz)
    if abs(centre) + 1.5 * width > 0.5:
        return None
    worse = max(error.band_parts(centre + side * width, width).sum() for side in (-1, 1))
    return db(worse) - db(seen.band_parts(centre, width).sum())
