"""The resampler's inner loop, apart so that numba is imported on first use."""

import numba
import numpy as np

from waveforms.arrays import Complex, Real


def _interpolate(real: Real, imag: Real, bank: Real, start: float, step: float, out: Complex) -> None:
    phases, taps = bank.shape[0] - 1, bank.shape[1]
    for i in range(len(out)):
        position = start + step * i
        base = int(position)
        weights = bank[int((position - base) * phases + 0.5)]
        re, im = real[base : base + taps], imag[base : base + taps]
        sum_re = sum_im = np.float32(0)
        for t in range(taps):
            sum_re += weights[t] * re[t]
            sum_im += weights[t] * im[t]
        out[i] = complex(sum_re, sum_im)


interpolate = numba.njit(cache=True, nogil=True, fastmath=True)(_interpolate)
