"""Band-limited interpolation at any start and step: fractional delay, clock offset and rate change in one."""

import math
from functools import lru_cache

import numpy as np

from waveforms.arrays import Complex, Real

USABLE_FRACTION = 0.8  # of the lower of the two rates, the band is flat and free of aliases to about -90 dB
_TAPS = 32
_PHASES = 4096


@lru_cache(maxsize=8)
def _filter_bank(stretch: float) -> Real:
    """Kaiser-windowed sinc, one row for each fraction of a sample. ``stretch`` lowers its cut-off."""
    from scipy.special import i0

    from waveforms._interpolate import TAPS_AT_ONCE

    half = math.ceil(_TAPS * stretch / 2)
    phases = math.ceil(_PHASES / stretch)
    t = np.arange(1 - half, half + 1) - np.arange(phases + 1)[:, None] / phases
    bank = np.sinc(t / stretch) * i0(9.7 * np.sqrt(np.maximum(1 - (t / half) ** 2, 0)))
    spare = -half % (TAPS_AT_ONCE // 2)
    return np.pad((bank / bank.sum(axis=1, keepdims=True)).astype(np.float32), ((0, 0), (spare, spare)))


def resample(samples: Complex, start: float, step: float, count: int, *, periodic: bool = False) -> Complex:
    """The signal at positions ``start + step * arange(count)``, low-passed first when ``step`` exceeds 1.

    Outside the record the signal is zero, or repeats when ``periodic``.
    """
    from waveforms._interpolate import interpolate

    if not (step > 0 and count >= 0):  # the compiled loop would read outside the samples
        raise ValueError(f"cannot resample to {count} samples at a step of {step}")
    bank = _filter_bank(max(round(step, 2), 1.0))
    phases, taps = bank.shape[0] - 1, bank.shape[1]
    first = math.floor(start) - taps // 2 + 1
    length = math.ceil(step * count) + taps + 2
    padded = np.zeros(length, np.complex64)
    if periodic:
        inside, low = np.resize(np.roll(samples, -first), length), 0
    else:
        inside, low = samples[max(first, 0) : max(first + length, 0)], max(-first, 0)
    padded[low : low + len(inside)] = inside
    out, fraction = np.empty(count, np.complex64), float(start - math.floor(start))
    if count:
        interpolate(
            padded.ctypes.data,
            bank.ctypes.data,
            phases,
            taps,
            fraction,
            float(step),
            out.ctypes.data,
            int(count),
        )
    return out


def load_resampler() -> None:
    """Now and not on first use, so that forked workers inherit it."""
    resample(np.zeros(1, np.complex64), 0.0, 1.0, 1)


def phasor(phase_rad: Real) -> Complex:
    """exp(j·phase) in single precision, several times quicker than ``np.exp`` and good for any phase."""
    turns = phase_rad * (0.5 / np.pi)
    turns -= np.rint(turns)
    reduced = turns.astype(np.float32)
    reduced *= np.float32(2 * np.pi)
    out = np.empty(reduced.shape, np.complex64)
    out.real, out.imag = np.cos(reduced), np.sin(reduced)
    return out


def tone(cycles_per_sample: float, count: int) -> Complex:
    """exp(2πi·f·n), as the products of two short tones."""
    side, step_rad = math.isqrt(count) + 1, 2 * np.pi * cycles_per_sample
    return np.outer(phasor(np.arange(side) * (side * step_rad)), phasor(np.arange(side) * step_rad)).ravel()[
        :count
    ]
