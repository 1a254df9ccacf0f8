"""Crest-factor reduction: a stage after any scheme or file, which trades EVM for a lower peak.

Each round takes what stands over the limit, keeps the part of it that lies in the band, and subtracts that:

    x ← x − filter(x·max(0, 1 − limit/|x|))

So nothing is added outside the band, and what was already there stays. The limit is the same for the whole frame,
as an amplifier's is. The filter lets peaks grow back a little, and they end 0.2 to 0.6 dB over the threshold.
"""

import math
from dataclasses import dataclass, replace
from numbers import Real as Number
from typing import Self

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Integers
from waveforms.loops import Loop
from waveforms.metrics import inner, mean_power
from waveforms.schemes.base import batches

MAX_THRESHOLD_DB = 20.0
_ROUNDS = 8
_LEAST_OVERSAMPLING = 4  # with less, peaks hide between the samples
COST = 2 * _ROUNDS  # in FFTs a block


def check_threshold(threshold_db: object) -> float:
    if (
        not isinstance(threshold_db, Number)
        or isinstance(threshold_db, bool)
        or not 0 <= float(threshold_db) <= MAX_THRESHOLD_DB
    ):
        raise ValueError(
            f"cfr_db must be a number from 0 to {MAX_THRESHOLD_DB:g}, in dB over the RMS, got {threshold_db!r}"
        )
    return float(threshold_db)


def excess(samples: Complex, limit: float) -> Complex:
    """What clipping at this amplitude would take away."""
    return np.asarray(samples * (1 - limit / np.maximum(np.abs(samples), limit)))


def _interpolated(rows: Complex, factor: int) -> Complex:
    if factor == 1:
        return rows
    size = rows.shape[1]
    spectrum = np.zeros((len(rows), size * factor), rows.dtype)
    spectrum[:, np.arange(size) - size // 2] = fft.fftshift(fft.fft(rows, norm="forward"), axes=1)
    return np.asarray(fft.ifft(spectrum, norm="forward"))


def reduce_crest(rows: Complex, bins: Integers, threshold_db: float) -> Complex:
    """``rows`` [count, samples] are each one period, and only their FFT ``bins`` (signed) are changed.

    The threshold is over the RMS of all rows together. The wanted signal keeps its gain, so that pilots still fit it.
    """
    ratio, rms = 10 ** (check_threshold(threshold_db) / 20), math.sqrt(mean_power(rows))
    if rms == 0:
        return rows.astype(np.complex64)
    factor = math.ceil(_LEAST_OVERSAMPLING * (np.ptp(bins) + 1) / rows.shape[1] - 0.01)
    passband = np.zeros(rows.shape[1] * factor, np.float32)
    passband[bins] = 1
    reduced = np.empty(rows.shape, np.complex64)
    for part in batches(len(rows), len(passband)):
        samples = _interpolated((rows[part] / rms).astype(np.complex64), factor)
        peaky = np.flatnonzero(np.abs(samples).max(axis=1) > ratio)
        work = samples[peaky]
        for _ in range(_ROUNDS if len(peaky) else 0):
            work -= fft.ifft(fft.fft(excess(work, ratio), overwrite_x=True) * passband, overwrite_x=True)
        samples[peaky] = work
        reduced[part] = samples[:, ::factor]
    reduced *= rows.size * rms**2 / inner(rows, reduced)
    return reduced


@dataclass(frozen=True, eq=False)
class ReducedLoop(Loop):
    """A file as it is played after crest-factor reduction. Its EVM is against the ``original``."""

    original: Loop

    def reversed(self) -> Self:
        return replace(super().reversed(), original=self.original.reversed())


def before_cfr(loop: Loop) -> Loop:
    return loop.original if isinstance(loop, ReducedLoop) else loop


def reduce_loop(loop: Loop, threshold_db: float | None) -> Loop:
    """The error stays within the loop's ``bandwidth_hz``. With no threshold, the loop is left as it is."""
    if threshold_db is None:
        return loop
    reach = min(int(loop.bandwidth_hz * loop.duration_s / 2), (len(loop.samples) - 1) // 2)
    samples = reduce_crest(loop.samples[None], np.arange(-reach, reach + 1), threshold_db)[0]
    samples /= math.sqrt(mean_power(samples))
    return ReducedLoop(samples, loop.sample_rate_hz, loop.bandwidth_hz, loop)
