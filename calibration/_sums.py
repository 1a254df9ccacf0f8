"""The inner loop of an amplifier's curves, apart so that numba is imported on first use."""

import numba

from waveforms.arrays import Complex, Integers, Real


def _add_up(index: Integers, sent: Complex, seen: Complex, sums: Real) -> None:
    for i in range(len(index)):
        x, y, row = numba.complex128(sent[i]), numba.complex128(seen[i]), index[i]
        sums[row, 0] += 1
        sums[row, 1] += x.real * x.real + x.imag * x.imag
        sums[row, 2] += y.real * y.real + y.imag * y.imag
        sums[row, 3] += y.real * x.real + y.imag * x.imag
        sums[row, 4] += y.imag * x.real - y.real * x.imag


add_up = numba.njit(cache=True, nogil=True)(_add_up)
