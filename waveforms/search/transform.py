"""The inverse FFT of a tile of candidates, and the small steps around it that every kernel takes.

A tile holds one candidate in each lane: float32 [N, 2, LANES]. ``rows`` holds the same candidates one after
another, complex64 [C, N rounded up to even], for picking single ones. Sample n + r/L of a block is sample n
of the transform of the block times a phase ramp, so every transform here has N points.
"""

from typing import Any

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.search import butterflies as step
from waveforms.search.jit import ZERO, inner
from waveforms.search.lanes import LANES

KEEP_SAMPLES: Any = np.int64(-1)


@inner
def transform(
    tiles: Real,
    tile: int,
    factors: Complex,
    radices: Integers,
    roots: Complex,
    work: Real,
    peaks: Real,
    peak: int,
    apart: int,
) -> None:
    """Raise peaks[peak:peak + LANES] to the peak power of IFFT(tile × factors).

    With ``KEEP_SAMPLES`` for ``peak``, leave the samples in work[:N] instead, in a fixed scrambled order.
    With ``apart`` above 0, the tile holds chirps, and the seven that follow each at steps of π/8 are done too.
    With ``apart`` below 0, Σ(|z|² − 1)⁴ is added to the values that lie −``apart`` after the peaks.
    """
    size = len(roots)
    span, groups, first, last = size, 1, 0, len(radices)
    if last > 1 and radices[0] == 8:
        span, groups, first = size >> 3, 8, 1
        if span == 8:  # the paper's N, where constant addresses save a third of the instructions
            for at in range(8):
                step.first_radix8(work, at, 8, roots, tiles, tile * size, factors)
        else:
            for at in range(span):
                step.first_radix8(work, at, span, roots, tiles, tile * size, factors)
    else:
        for at in range(size):
            step.multiply(work, at, tiles, tile * size + at, factors, at)
    fused = peak >= 0 and radices[last - 1] == 8
    for stage in range(first, last - fused):
        radix = radices[stage]
        stride = span // radix
        if radix == 8:
            step.radix8(work, groups, stride, roots)
        elif radix == 4:
            step.radix4(work, groups, stride, roots)
        elif radix == 2:
            step.radix2(work, groups, stride, roots)
        elif radix == 3:
            step.radix3(work, groups, stride, roots)
        elif radix == 5:
            step.radix5(work, groups, stride, roots)
        else:  # any other prime, as a direct sum in work[N:]
            for group in range(groups):
                for j in range(stride):
                    at, turn = group * span + j, groups * j
                    for q in range(radix):
                        step.multiply(work, size + q, work, at, roots, 0)
                    for i in range(1, radix):
                        root, advance = 0, i * groups * stride
                        for q in range(radix):
                            step.multiply_add(work, size + q, work, at + i * stride, roots, root)
                            root += advance if root + advance < size else advance - size
                    for q in range(radix):
                        step.multiply(work, at + q * stride, work, size + q, roots, turn * q)
        span, groups = stride, groups * radix
    if apart > 0:
        for group in range(groups):
            step.last_radix8_of_chirps(peaks, peak, apart, work, 8 * group)
    elif fused and apart:
        for group in range(groups):
            step.last_radix8_with_level(peaks, peak, peak - apart, work, 8 * group)
    elif fused:
        for group in range(groups):
            step.last_radix8(peaks, peak, work, 8 * group)
    elif peak >= 0:
        step.raise_peak(peaks, peak, work, size)
        if apart:
            step.raise_level(peaks, peak - apart, work, size)


@inner
def gather(tile: Real, rows: Complex, members: Integers, first: int, count: int) -> None:
    """Fill a tile from rows[members[first:first + LANES]], repeating the last member beyond ``count``."""
    for at in range(count, first + LANES):
        members[at] = members[count - 1]
    step.transpose(tile, rows, 2 * rows.shape[1], rows.shape[1] >> 1, members, first)


@inner
def product(target: Complex, a: Complex, a_row: int, b: Complex, b_row: int) -> None:
    for k in range(len(target)):
        target[k] = a[a_row, k] * b[b_row, k]


@inner
def clear(values: Real, count: int) -> None:
    """Zero as many whole tiles' worth as ``count`` needs."""
    for at in range((count + LANES - 1) & -LANES):
        values[at] = 0


@inner
def whole_peak(
    ramp_tiles: Real, factors: Complex, radices: Integers, roots: Complex, work: Real, lanes: Real
) -> Any:
    """One candidate's peak over all N·L samples: here the lanes hold the L ramps."""
    clear(lanes, len(lanes))
    for tile in range(len(ramp_tiles)):
        transform(ramp_tiles, tile, factors, radices, roots, work, lanes, ZERO, ZERO)
    power = lanes[0]
    for lane in range(1, LANES):
        power = max(power, lanes[lane])
    return power
